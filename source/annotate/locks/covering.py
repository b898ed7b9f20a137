"""Puts the uses of some fields under one lock, and tells which alarms that ends."""

import ast
from collections import defaultdict
from collections.abc import Sequence

from msgspec.structs import replace

from atomicinfer.infer.model import Finding, Position, Step, short, whole
from atomicinfer.source.annotate.locks import sections
from atomicinfer.source.annotate.locks.choices import Lock
from atomicinfer.source.annotate.locks.sections import Section
from atomicinfer.source.annotate.locks.uses import Uses, frames, published
from atomicinfer.source.annotate.obstacles import Lines
from atomicinfer.source.annotate.recorded import Recorded
from atomicinfer.source.program.entities import Function

# In these the first party's locking may be right as it is, and only the other's is missing.
_ONE_SIDED = ("missing-lock", "data-race", "iteration-during-mutation")
_OF_SET_UP = {"check-then-act", "early-flag", "half-built-publication", "non-atomic-call"}
_FILLING = ("put", "put_item", "insert", "inside")


class Covering:
    def __init__(
        self,
        recorded: Recorded,
        lock: Lock,
        uses: Uses,
        found: tuple[Lines, Lines],
    ) -> None:
        """`found` are the lines that block or call back, and those not known to be brief."""
        self._recorded, self._lock, self._uses = recorded, lock, uses
        self._found, self._slow = found
        self._once: dict[Function, set[int]] = defaultdict(set)
        """The lines of set-up, whose result every other thread must wait for anyway."""
        self._flagged: dict[Function, set[int]] = defaultdict(set)
        """The lines of work that a flag lets run only once. Nothing else mends such a flag."""
        self.sections: list[Section] = []
        self.held = [
            Section(function, (node,))
            for function in (() if lock.is_new else recorded.bodies)
            for node in ast.walk(function.node)
            if isinstance(node, ast.With | ast.AsyncWith) and lock.is_taken_by(function, node)
        ]
        """The sections that the program has already."""

    def cover(self, alarms: Sequence[Finding]) -> dict[str, str]:
        """Chooses the sections, and says why each alarm that stays does so."""
        work = {alarm.id: self._note_set_up(alarm) for alarm in alarms}
        wanted = self._wanted(alarms)
        for position in (each for positions in work.values() for each in positions):
            if function := self._recorded.at(position):
                wanted.setdefault(function, set()).add(position.line)
        for function, lines in wanted.items():
            if not self._why_not_in(function):
                self.sections += sections.choose(function, lines, self._obstacles(function))
            elif self._lock.is_new and self._lock.owner and self._uses.checks_then_acts(function):
                reason = f"{short(function.name)} {self._why_not_in(function)}"
                return {each.id: reason for each in alarms}
        self._drop_helpers()
        every = [*self.sections, *self.held]
        hiding = [each for alarm in alarms for each in self._hiding(alarm, every)]
        stay = [each for each in alarms if not self._is_ended(each, every)]
        stay = [each for each in stay if not self._in_one(each, each.steps, hiding)]
        for alarm in alarms:  # to lock a flag without its work would only silence the alarm
            around = [{*self._around(each, every)} for each in work[alarm.id]]
            stay += [alarm] * bool(around and not set.intersection(*around))
        return {each.id: self._why(each) for each in stay}

    def _note_set_up(self, alarm: Finding) -> list[Position]:
        """If it is about a flag for work that follows in the same block: where all that is."""
        found = []
        for steps in (alarm.steps, *alarm.other_steps) if alarm.kind in _OF_SET_UP else ():
            own = [each for each in steps if each.party == steps[0].party]
            lines = defaultdict(list)
            for frame in (frame for step in own for frame in frames(alarm, step)):
                lines[self._recorded.at(frame)].append(frame.line)
            flag = own[0] if alarm.kind == "early-flag" and own[0].access == "put" else own[-1]
            last, function = flag.position, self._recorded.at(flag.position)
            if (
                function
                and flag.access == "put"
                and (end := sections.end_of_work(function, last.line))
            ):
                found += [last, replace(last, line=end)]
                lines[function].append(end)
                self._flagged[function].update(range(last.line, end + 1))
            if own[-1].access in _FILLING:
                for each, numbers in lines.items():
                    if each:
                        numbers += self._uses.calls(each)  # a stack shows the way to one step only
                        self._once[each].update(range(min(numbers), max(numbers) + 1))
        return found

    def _why_not_in(self, function: Function) -> str | None:
        lock, module = self._lock, function.module
        if place := self._recorded.off_limits.get(module.path):
            return f"is {place}"
        if lock.is_for_tasks and not isinstance(function.node, ast.AsyncFunctionDef):
            return "is no coroutine, so it cannot wait for an asyncio lock"
        if lock.spelled_in(function) is None:
            return "cannot reach a lock that the others can"
        return None

    def _obstacles(self, function: Function) -> dict[int, str]:
        slow = self._slow[function].items()
        found = {n: str(why) for n, why in slow if n not in self._once[function]}
        for line, why in self._found[function].items():
            may_call = (
                self._lock.is_new and self._lock.is_reentrant and line in self._flagged[function]
            )
            if not (may_call and why.kind == "calls back"):
                found[line] = str(why)
        for node in ast.walk(function.node):
            if isinstance(node, ast.Await | ast.AsyncFor | ast.AsyncWith):
                is_for_a_task = isinstance(node, ast.Await) and not isinstance(node.value, ast.Call)
                if is_for_a_task or not self._lock.is_for_tasks:
                    found[node.lineno] = f"awaits at line {node.lineno}"
            elif isinstance(node, ast.Yield | ast.YieldFrom):
                found[node.lineno] = f"yields at line {node.lineno}"
        return found

    def _around(self, position: Position, among: Sequence[Section]) -> list[Section]:
        function = self._recorded.at(position)
        return [each for each in among if each.function is function and position.line in each.lines]

    def _wanted(self, alarms: Sequence[Finding]) -> dict[Function, set[int]]:
        """The lines to lock."""
        recorded, lock = self._recorded, self._lock
        held = {(each.function, line) for each in self.held for line in each.lines}
        wanted: dict[Function, set[int]] = defaultdict(set)
        for function, uses in self._uses.lines.items():
            for line, locks in uses.items():
                if (function, line) not in held and not lock.is_among(locks):
                    wanted[function].add(line)
        alarms = [each for each in alarms if self._uses.fields.issuperset(whole(each.fields))]
        broken = [each for each in alarms if not self._is_unbroken(each, self.held)]
        units = {unit for each in broken if (unit := recorded.at(each.position))}
        named = (
            f for each in broken for n in each.functions for f in recorded.functions.get(n, ())
        )
        units |= {each for each in named if len(self._uses.calls(each)) > 1}
        units |= set(filter(self._uses.checks_then_acts, recorded.runs if lock.is_new else ()))
        for function in {*wanted, *units}:
            # Between its own uses and those of its callees, another thread must not come either.
            lines = {*self._uses.lines.get(function, ()), *self._uses.calls(function)}
            if lock.is_new or function in units:
                wanted[function] |= {line for line in lines if (function, line) not in held}
        for alarm in alarms:
            for step in alarm.steps:
                places = [
                    (f, each.line) for each in frames(alarm, step) if (f := recorded.at(each))
                ]
                if alarm in broken and step.party == alarm.steps[0].party:
                    places = [each for each in places if each[0] is recorded.at(alarm.position)]
                elif places and self._why_not_in(places[0][0]) and not lock.is_among(step.locks):
                    places = places[1:]  # where the lock is out of reach, the caller takes it
                else:
                    continue
                for function, line in places[:1]:
                    wanted[function].add(line)
        stepped = {(recorded.at(s.position), s.position.line) for a in alarms for s in a.steps}
        return {
            function: lines
            for function, lines in wanted.items()
            if not _is_one_test(function, lines) or (function, min(lines)) in stepped
        }

    def _drop_helpers(self) -> None:
        """A private function that is only called under the lock needs no section of its own."""
        recorded = self._recorded
        for function in {each.function: None for each in self.sections if each.function.is_private}:
            sites = [
                Position("", call.node.lineno, caller.name)
                for caller, body in recorded.bodies.items()
                for call in body.calls
                if function in recorded.callees(caller, call)[1]
            ]
            seen = {f.name for f in recorded.runs if function in recorded.recorded_callees(f)}
            others = [each for each in self.sections if each.function is not function]
            is_known = sites and seen <= {each.function for each in sites}
            if is_known and all(self._around(each, [*others, *self.held]) for each in sites):
                self.sections = others

    def _covering(self, alarm: Finding, step: Step, among: Sequence[Section]) -> set[Section]:
        function = self._recorded.at(step.position)
        found = {each for frame in frames(alarm, step) for each in self._around(frame, among)}
        return found | {each for each in among if function in each.reached(self._recorded)}

    def _in_one(self, alarm: Finding, steps: Sequence[Step], among: Sequence[Section]) -> bool:
        """Whether the first party's steps lie in one section."""
        first = (each for each in steps if each.party == steps[0].party)
        return bool(set.intersection(*(self._covering(alarm, each, among) for each in first)))

    def _is_unbroken(self, alarm: Finding, among: Sequence[Section]) -> bool:
        def is_held(steps: Sequence[Step]) -> bool:
            first = (each for each in steps if each.party == steps[0].party)
            return alarm.kind in _ONE_SIDED and all(self._lock.is_among(e.locks) for e in first)

        every = _decisive([each for each in (alarm.steps, *alarm.other_steps) if each])
        return all(is_held(steps) or self._in_one(alarm, steps, among) for steps in every)

    def _is_ended(self, alarm: Finding, among: Sequence[Section]) -> bool:
        def is_locked(step: Step) -> bool:
            function = self._recorded.at(step.position)
            return bool(
                self._lock.is_among(step.locks)
                or any(self._around(frame, among) for frame in frames(alarm, step))
                or (function and function.is_private and self._covering(alarm, step, among))
            )

        steps = [step for each in (alarm.steps, *alarm.other_steps) for step in each]
        if alarm.kind == "early-flag" and alarm.steps[0].access == "put":
            # Whoever has seen the flag under the lock comes after the work.
            flag = alarm.steps[0]
            steps = [each for each in steps if flag.party == each.party or flag.field == each.field]
        return self._is_unbroken(alarm, among) and all(map(is_locked, steps))

    def _hiding(self, alarm: Finding, among: Sequence[Section]) -> list[Section]:
        """The section that builds an object, if other threads can get the object only in it."""
        fields = published(self._recorded, alarm)
        accesses = self._recorded.analysis.accesses
        users = [each.position for each in accesses if each.field in fields and each.contended]
        building = list(self._covering(alarm, alarm.steps[0], among)) if users else []
        inside = {function for each in building for function in each.reached(self._recorded)}
        is_shut = all(self._around(e, among) or self._recorded.at(e) in inside for e in users)
        return building if is_shut else []

    def _why(self, alarm: Finding) -> str:
        for position in (alarm.position, *(step.position for step in alarm.steps)):
            function = self._recorded.at(position)
            if function is None:
                return f"{short(position.function)} is no function whose source can be read"
            if reason := self._why_not_in(function):
                return f"{short(function.name)} {reason}"
            if found := self._obstacles(function):
                _, reason = min((abs(line - position.line), why) for line, why in found.items())
                return f"{short(function.name)} {reason}"
        return "no one block can hold its steps together"


def _is_one_test(function: Function, lines: set[int]) -> bool:
    """A lone `if` gains nothing from a lock, which would be held across all its branches."""
    tests = (each for each in ast.walk(function.node) if isinstance(each, ast.If))
    return any(lines == {each.lineno} != {each.body[0].lineno} for each in tests)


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
