"""Tries one finding's interleavings, and lets the serial orders judge each.

A difference is a proof only if it is there again in runs from another start, and is gone when the
switch is moved across the finding's step.
"""

from collections.abc import Sequence
from typing import NamedTuple

from atomicinfer.confirm import conclusions, evidence, outcomes, proofs, wording
from atomicinfer.confirm.hazards import Hazard
from atomicinfer.confirm.operations import Extent
from atomicinfer.confirm.outcomes import Difference, Outcome
from atomicinfer.confirm.runs import Run, Runner
from atomicinfer.confirm.schedules import Interleaving
from atomicinfer.infer.model import Analysis, Finding, listed, short
from atomicinfer.tracer.scheduling.parts import Part, Sort
from atomicinfer.tracer.scheduling.plan import Ending, Note, Plan, Schedule, TurnEnd

_MOST_FOR_ALARM, _MOST_FOR_NOTE = 40, 5
_MOST_UNMET = 8  # with parties that could not be made to begin together
_MOST_DOUBTS = 4  # differences that do not stand up
# Among dozens of schedules, a test that fails one time in five often fails twice under the same.
_MORE_REPEATS = 3
_FIRST_IS_HELD = TurnEnd(0, Ending.POINT)


class Usual(NamedTuple):
    """A run with nobody held."""

    plan: Plan
    outcome: Outcome
    files: list[str]
    """Of the code on the stacks at the finding's steps."""


def _has_interleaved(run: Run, tried: Interleaving) -> bool:
    """Whether the rival took its step, on an object of the first party's, while that was held.

    Within a wide operation any step will do: a flag that is set too early turns the rival away.
    """
    if run.notes(Note.SPOILED):
        return False
    hazard = tried.hazard
    own, rival = hazard.parties
    wanted = hazard.places if tried.extent == Extent.WIDE else rival
    is_on_fields = all(place.field for place in hazard.places)
    used = {(each.party, each.object) for each in run.notes(Note.STEP)}
    held: set[int] = set()  # both may run the same code, and the rival be the one that is split
    for note, about in run.log:
        if note == Note.TURN and about.ending == Ending.END:
            held.discard(about.party)
        elif note == Note.TURN and about == _FIRST_IS_HELD:
            held.add(0)
        elif note == Note.STEP:
            place, other = hazard.places[about.place], 1 - about.party
            is_on_same_object = (other, about.object) in used or not is_on_fields
            if other in held and place in wanted and is_on_same_object:
                return True
            if about.party == 1 and place == own[0] != own[-1] and 0 in held:
                held.add(1)
    return False


def _parties_at_steps(run: Run) -> int:
    return len({each.party for each in run.notes(Note.STEP)})


def _is_own_hang(run: Run, hazard: Hazard) -> bool:
    """Each party's wait is where a thread is stuck."""
    functions = {frame.function for stack in outcomes.stuck(run) for frame in stack}
    waits = {own[-1].function for own in hazard.parties}
    return _parties_at_steps(run) == len(hazard.parties) and waits <= functions


def _is_raised(part: Part) -> bool:
    return part.sort == Sort.RAISED


def _is_raised_at_step(tried: Interleaving, difference: Difference) -> bool:
    own = {f"{place.function}:{place.line}" for place in tried.hazard.places}
    return not own.isdisjoint(map(outcomes.raised_at, difference))


def _is_fatal(part: Part) -> bool:
    return part.sort in (Sort.UNCAUGHT, Sort.TEST, Sort.STATUS)


class Trials:
    """Of one finding."""

    def __init__(
        self, finding: Finding, analysis: Analysis, unread: set[str], runner: Runner, usual: Usual
    ) -> None:
        self._finding, self._runner, self._usual = finding, runner, usual
        self._evidence = evidence.Evidence(finding, analysis, unread)
        self._serials: dict[tuple[Schedule, Hazard], list[list[Outcome]]] = {}
        self._judged: set[Hazard] = set()  # their values could be compared with both orders'
        self._held = self._doubts = 0
        self._remark = ""
        self._obstacle = "no other thread or task came to the same object while one was held"
        self._proved: Finding | None = None

    def _plan(self, tried: Interleaving, schedule: Schedule) -> Plan:
        is_alarm = self._evidence.is_alarm
        return self._usual.plan._replace(
            places=tried.hazard.places,
            schedule=schedule,
            fields=self._evidence.fields,
            is_ordered=is_alarm,
            has_changes=is_alarm or tried.hazard.is_about_event,
            limit=self._usual.plan.limit + 2 * schedule.patience,
        )

    def _run(self, tried: Interleaving, schedule: Schedule, *, is_repeat: bool = False) -> Run:
        return self._runner.run(self._plan(tried, schedule), is_repeat=is_repeat)

    def _orders(self, tried: Interleaving) -> list[list[Outcome]]:
        """The runs so far of each. Parties that cannot meet have only the order they come in."""
        key = tried.start, tried.hazard
        if key not in self._serials:
            firsts = (0, 1) if tried.schedule.meets else (0,)
            self._serials[key] = [[outcomes.of(self._run(tried, tried.serial(e)))] for e in firsts]
        return self._serials[key]

    def _repeat_orders(self, tried: Interleaving) -> None:
        for first, runs in enumerate(self._orders(tried)):
            runs.append(outcomes.of(self._run(tried, tried.serial(first), is_repeat=True)))

    def _difference(self, tried: Interleaving, forced: Sequence[Outcome]) -> Difference:
        known, usual = self._evidence, self._usual.outcome
        new = forced[0].failures.keys() - usual.failures.keys()
        if any(outcomes.raised_at(each) in known.others_steps for each in new):
            self._remark = "what went wrong is at another finding's step"
            return {}
        counts = known.counting(tried)
        has_values = forced[0].values and (known.has_values(tried) or known.unread)
        if not has_values and not outcomes.new_failure(forced, [usual], counts):
            return {}
        orders = self._orders(tried)
        serial = [each for runs in orders for each in runs]
        if failure := outcomes.new_failure(forced, [usual, *serial], counts):
            return failure
        if not has_values or len(orders) < 2:
            return {}
        if all(each.is_followed for each in serial):
            self._judged.add(tried.hazard)
        if difference := outcomes.new_values(forced, orders, counts, is_joint=known.is_alarm):
            return difference
        figures = {Part(Sort.FIELD, field) for field in known.unread}
        if outcomes.new_values(forced, orders, figures.__contains__, is_joint=False):
            self._remark = f"{listed(known.unread)} goes wrong, but nothing reads it"
            if known.is_all_unread:  # no other schedule can do better
                self._doubts = _MOST_DOUBTS
        return {}

    def _is_of_its_steps(self, tried: Interleaving, difference: Difference) -> bool:
        if not tried.control or _is_raised_at_step(tried, difference):
            return True
        return not outcomes.of(self._run(tried, tried.control)).shows(difference)

    def _is_no_chance(self, tried: Interleaving, schedule: Schedule, found: Difference) -> bool:
        runs = (self._run(tried, schedule, is_repeat=True) for _ in range(_MORE_REPEATS))
        return _is_raised_at_step(tried, found) or all(outcomes.of(e).shows(found) for e in runs)

    def _prove(
        self, tried: Interleaving, schedule: Schedule, difference: Difference, effect: str
    ) -> None:
        proof = proofs.make(self._plan(tried, schedule), difference, self._usual.files)
        is_serial = schedule != tried.schedule
        self._proved = conclusions.failed(
            self._finding, tried.hazard, effect, proof, is_order_violation=is_serial
        )

    def _judge(self, tried: Interleaving, run: Run) -> None:
        forced = [outcomes.of(run)]
        if not self._difference(tried, forced):
            return
        self._doubts += 1
        again = self._run(tried, tried.schedule, is_repeat=True)
        forced.append(outcomes.of(again))
        difference = self._difference(tried, forced) if _has_interleaved(again, tried) else {}
        if difference:
            # The orders thus run both before the repeat and after it. If a clock has moved on since
            # their first runs, or the program has begun to fail anyway, they show that too.
            self._repeat_orders(tried)
            difference = self._difference(tried, forced)
        if not difference:
            self._remark = self._remark or "what differed did not do so again"
        elif not self._is_of_its_steps(tried, difference):
            self._remark = "what differed does so also with its steps kept together"
        elif not self._is_no_chance(tried, tried.schedule, difference):
            self._remark = "what differed did not do so every time"
        else:
            serials = [runs[0] for runs in self._orders(tried)]
            effect = wording.effect(difference, serials, tried.schedule)
            self._prove(tried, tried.schedule, difference, effect)

    def _judge_hang(self, tried: Interleaving, run: Run) -> None:
        if _is_own_hang(run, tried.hazard) and outcomes.HANG not in self._usual.outcome.failures:
            self._held += 1
            if _is_own_hang(self._run(tried, tried.schedule, is_repeat=True), tried.hazard):
                words = outcomes.of(run).failures[outcomes.HANG]
                self._prove(tried, tried.schedule, {outcomes.HANG: words}, words)
        elif _parties_at_steps(run) > 1:
            self._held += any(each.ending == Ending.POINT for each in run.notes(Note.TURN)[:1])

    def _judge_order(self, tried: Interleaving) -> None:
        """Nothing orders the two, so it is a bug if the program dies of one of their orders.

        An order that a sleep or a time-out brings about is taken to be meant.
        """
        orders = self._orders(tried)
        for first in (1, 0):
            own = orders[first]
            if own[0].is_timed or not any(map(_is_raised, own[0].failures)):
                continue
            if len(own) == 1:
                self._repeat_orders(tried)
            others = [self._usual.outcome, *orders[1 - first]]
            raised = outcomes.new_failure(own, others, _is_raised)
            is_fatal = raised and outcomes.new_failure(own, others, _is_fatal)
            if is_fatal and self._is_no_chance(tried, tried.serial(first), raised):
                who = short(tried.schedule.parties[first].operation.function)
                (words,) = raised.values()
                self._prove(tried, tried.serial(first), raised, f"{words}, if {who} comes first")
                return

    def _attempt(self, tried: Interleaving) -> Schedule | None:
        """Gives what has turned out to be impossible, if anything: its start, if the parties did
        not meet, or its schedule, if the first party did not come to its switch."""
        run = self._run(tried, tried.schedule)
        if faults := run.notes(Note.FAULT):
            self._obstacle = f"the scheduler broke down ({faults[0]})"
            return None
        if tried.hazard.is_hang:
            self._judge_hang(tried, run)
        elif _has_interleaved(run, tried):
            self._held += 1
            self._judge(tried, run)
            is_one_step_each = all(len(each) == 1 for each in tried.hazard.parties)
            if is_one_step_each and tried.schedule.meets and not self._proved:
                self._judge_order(tried)
        turns = run.notes(Note.TURN)
        if barred := [short(each.where) for each in turns if each.ending == Ending.BARRED]:
            self._obstacle = f"the rival waits in {barred[0]} for a lock that the held thread has"
        if not run.notes(Note.MET):
            return tried.start
        return None if _FIRST_IS_HELD in turns else tried.schedule

    def search(self, interleavings: list[Interleaving]) -> None:
        """An alarm's interleaving that cannot be followed gets a second try, loosened."""
        is_alarm = self._evidence.is_alarm
        most = _MOST_FOR_ALARM if is_alarm else _MOST_FOR_NOTE
        done: set[tuple[Hazard, Schedule]] = set()
        impossible: set[Schedule] = set()
        unmet = 0
        while interleavings and len(done) < most and self._doubts < _MOST_DOUBTS:
            tried = interleavings.pop(0)
            hazard = tried.hazard
            if {tried.start, tried.schedule} & impossible and is_alarm and not hazard.is_hang:
                tried = tried.loosened()
            is_needless = tried.extent == Extent.NARROW and hazard in self._judged
            if is_needless or tried.start in impossible or (hazard, tried.schedule) in done:
                continue
            unmet += not (tried.schedule.meets or hazard.is_hang)
            if unmet > _MOST_UNMET and not tried.schedule.meets:
                continue
            done.add((hazard, tried.schedule))
            if schedule := self._attempt(tried):
                impossible.add(schedule)
                interleavings.insert(1, tried)
            if self._proved:
                return

    def conclusion(self, stop: str = "") -> Finding:
        """`stop` says why there may have been fewer attempts than planned."""
        if self._proved:
            return self._proved
        fails_anyway = "the program fails anyway" if self._usual.outcome.failures else ""
        remarks = (self._remark or fails_anyway) if self._held else "", stop and f"then {stop}"
        return conclusions.unproved(self._finding, self._held, self._obstacle, *remarks)
