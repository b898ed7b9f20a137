"""Whether some sections under one lock end an alarm."""

from collections.abc import Sequence

from atomicinfer.infer.model import Finding, Position, Step
from atomicinfer.source.annotate.locks.lock import Lock
from atomicinfer.source.annotate.locks.sections import Section
from atomicinfer.source.annotate.locks.uses import frames, interrupted, published
from atomicinfer.source.annotate.recorded import Recorded

# In these the interrupted party's locking may be right as it is, and only the other's is missing.
_ONE_SIDED = ("missing-lock", "data-race", "iteration-during-mutation")


class Exclusion:
    """What a lock keeps apart, if it is held in just these sections."""

    def __init__(self, recorded: Recorded, lock: Lock, sections: Sequence[Section]) -> None:
        self._recorded, self._lock, self._sections = recorded, lock, sections

    def around(self, position: Position) -> set[Section]:
        function = self._recorded.at(position)
        return {e for e in self._sections if e.function is function and position.line in e.lines}

    def _on_stack(self, alarm: Finding, step: Step) -> set[Section]:
        """Those around the step, or around a call that is known to have led to it."""
        return {each for frame in frames(alarm, step) for each in self.around(frame)}

    def _leading_to(self, alarm: Finding, step: Step) -> set[Section]:
        """Also those with a call that may lead to the step."""
        function = self._recorded.at(step.position)
        calling = {each for each in self._sections if function in each.reached(self._recorded)}
        return self._on_stack(alarm, step) | calling

    def holds_together(self, alarm: Finding, steps: Sequence[Step]) -> bool:
        """Whether the interrupted party's steps lie in one section."""
        return bool(set.intersection(*(self._leading_to(alarm, e) for e in interrupted(steps))))

    def is_unbroken(self, alarm: Finding) -> bool:
        """Whether, in each interleaving, the interrupted party holds the lock throughout."""

        def was_held(steps: Sequence[Step]) -> bool:
            held = (self._lock.is_among(each.locks) for each in interrupted(steps))
            return alarm.kind in _ONE_SIDED and all(held)

        every = _decisive([each for each in (alarm.steps, *alarm.other_steps) if each])
        return all(was_held(steps) or self.holds_together(alarm, steps) for steps in every)

    def _is_locked(self, alarm: Finding, step: Step) -> bool:
        function = self._recorded.at(step.position)
        return bool(
            self._lock.is_among(step.locks)
            or self._on_stack(alarm, step)
            or (function and function.is_private and self._leading_to(alarm, step))
        )

    def ends(self, alarm: Finding) -> bool:
        steps = [step for each in (alarm.steps, *alarm.other_steps) for step in each]
        if alarm.kind == "early-flag" and alarm.steps[0].access == "put":
            # Whoever has seen the flag under the lock comes after the work.
            flag = alarm.steps[0]
            steps = [each for each in steps if flag.party == each.party or flag.field == each.field]
        return self.is_unbroken(alarm) and all(self._is_locked(alarm, each) for each in steps)

    def hiding(self, alarms: Sequence[Finding]) -> "Exclusion":
        """Only the sections that build an object, if other threads can get it only under the lock.

        No rival can see such an object while it is built, though its later uses take no lock.
        """
        recorded = self._recorded
        found: list[Section] = []
        for alarm in alarms:
            fields = published(recorded, alarm)
            accesses = (each for each in recorded.analysis.accesses if each.contended)
            if users := [each.position for each in accesses if each.field in fields]:
                building = self._leading_to(alarm, alarm.steps[0])
                inside = {function for each in building for function in each.reached(recorded)}
                if all(self.around(each) or recorded.at(each) in inside for each in users):
                    found += building
        return Exclusion(recorded, self._lock, found)


def _decisive(interleavings: Sequence[Sequence[Step]]) -> list[Sequence[Step]]:
    """Without those in which a look-up precedes a removal that a test of the size decides on.

    A cache evicts other entries than the one that it missed, so the look-up need not be held.
    """
    evictions = {each[-1].position.function for each in interleavings if each[0].access == "size"}
    return [
        each
        for each in interleavings
        if (each[0].access, each[-1].access) not in (("find", "remove"), ("find", "discard"))
        or each[-1].position.function not in evictions
    ]
