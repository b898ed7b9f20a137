"""Tries one finding's interleavings, and lets the serial orders judge each.

A difference is a proof only if it is there again in runs from another start, and is gone when the
switch is moved across the finding's step.
"""

from collections.abc import Sequence

from atomicinfer.confirm import evidence, outcomes, proofs
from atomicinfer.confirm.hazards import Hazard
from atomicinfer.confirm.operations import Extent
from atomicinfer.confirm.outcomes import Difference, Outcome
from atomicinfer.confirm.runs import Run, Runner
from atomicinfer.confirm.schedules import Interleaving
from atomicinfer.infer.model import Analysis, Confirmation, Finding, Proof, listed, short
from atomicinfer.tracer.scheduling.outcome import FIELD
from atomicinfer.tracer.scheduling.plan import Ending, Note, Plan, Schedule

_MOST_FOR_ALARM, _MOST_FOR_NOTE = 40, 5
_MOST_UNMET = 8  # with parties that could not be made to begin together
_MOST_DOUBTS = 4  # differences that do not stand up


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
    objects = [{each[2] for each in run.notes(Note.STEP) if each[0] == role} for role in (0, 1)]
    held: set[int] = set()  # both may run the same code, and the rival be the one that is split
    for note, about in run.log:
        if note == Note.TURN and about[1] == Ending.END:
            held.discard(about[0])
        elif note == Note.TURN and about[:2] == (0, Ending.POINT):
            held.add(0)
        elif note == Note.STEP:
            role, place, subject = about[0], hazard.places[about[1]], about[2]
            if (
                1 - role in held
                and place in wanted
                and (subject in objects[1 - role] or not is_on_fields)
            ):
                return True
            if role == 1 and place == own[0] != own[-1] and 0 in held:
                held.add(1)
    return False


def _is_own_hang(run: Run, hazard: Hazard) -> bool:
    """Each party's wait is where a thread is stuck."""
    functions = [{frame.function for frame in stack} for stack in outcomes.stuck(run)]
    has_steps = {about[0] for about in run.notes(Note.STEP)} == set(range(len(hazard.parties)))
    waits = (own[-1].function for own in hazard.parties)
    return has_steps and all(any(wait in each for each in functions) for wait in waits)


def _place_of(failure: str) -> str:
    """The function and line, if it is an exception of an operation."""
    return failure.rpartition(" ")[2]


def _is_raised(failure: str) -> bool:
    return outcomes.sort_of(failure) == outcomes.RAISED


def _is_fatal(failure: str) -> bool:
    return outcomes.sort_of(failure) in (outcomes.UNCAUGHT, outcomes.TEST, outcomes.STATUS)


class Trial:
    def __init__(
        self, finding: Finding, analysis: Analysis, runner: Runner, idle: set[str]
    ) -> None:
        self.finding, self._analysis, self._runner = finding, analysis, runner
        self._is_alarm = evidence.is_alarm(finding)
        self._fields = evidence.watched(finding, analysis)
        self._idle, self._unread = idle, idle & set(finding.fields)
        self._others = evidence.others_steps(finding, analysis)
        self._serials: dict[tuple[Schedule, Hazard, bool], Run] = {}
        self._apart: set[Schedule] = set()  # the starts at which the parties did not meet
        self._judged: set[Hazard] = set()
        self._tries = self._held = self._doubts = 0
        self._remark = self._obstacle = ""
        self._has_met = False
        self.proved: tuple[Hazard, str, Proof] | None = None
        self.is_order_violation = False

    def _plan(self, tried: Interleaving, schedule: Schedule) -> Plan:
        return self._base._replace(
            places=tried.hazard.places,
            operations=(),
            schedule=schedule,
            fields=self._fields,
            is_ordered=self._is_alarm,
            has_changes=self._is_alarm or evidence.is_about_event(tried.hazard),
            limit=self._base.limit + 2 * schedule.patience,
        )

    def _run(self, tried: Interleaving, schedule: Schedule, *, is_repeat: bool = False) -> Run:
        return self._runner.run(self._plan(tried, schedule), is_repeat=is_repeat)

    def _serial(self, tried: Interleaving, first: int, *, is_repeat: bool = False) -> Run:
        key = tried.serial(first), tried.hazard, is_repeat
        if key not in self._serials:
            self._serials[key] = self._run(tried, key[0], is_repeat=is_repeat)
        return self._serials[key]

    def _orders(self, tried: Interleaving, runs: int) -> list[list[Outcome]]:
        """Parties that cannot be made to meet have only the order in which they come."""
        return [
            [outcomes.of(self._serial(tried, first, is_repeat=bool(at))) for at in range(runs)]
            for first in range(1 + tried.schedule.meets)
        ]

    def _difference(self, tried: Interleaving, forced: Sequence[Outcome]) -> Difference:
        if any(
            _place_of(key) in self._others
            for key in {*forced[0].failures} - {*self._usual.failures}
        ):
            self._remark = "what went wrong is at another finding's step"
            return {}
        counts = evidence.counting(self.finding, self._analysis, tried, self._idle)
        has_values = (counts("\t") or bool(self._unread)) and bool(forced[0].values)
        if not has_values and not outcomes.new_failure(forced, [self._usual], counts):
            return {}
        orders = self._orders(tried, len(forced))
        others = [self._usual, *(each for runs in orders for each in runs)]
        if failure := outcomes.new_failure(forced, others, counts):
            return failure
        if not has_values or len(orders) < 2:
            return {}
        if all(each.is_followed for runs in orders for each in runs):
            self._judged.add(tried.hazard)
        unread = {f"{FIELD} {field}\t" for field in self._unread}
        difference = outcomes.new_values(forced, orders, counts, is_joint=self._is_alarm)
        if not difference and outcomes.new_values(
            forced, orders, unread.__contains__, is_joint=False
        ):
            self._remark = f"{listed(self._unread)} goes wrong, but nothing reads it"
            self._doubts += _MOST_DOUBTS * self._unread.issuperset(self.finding.fields)
        return difference

    def _is_of_its_steps(self, tried: Interleaving, difference: Difference) -> bool:
        own = {f"{place.function}:{place.line}" for place in tried.hazard.places}
        if not tried.control or not own.isdisjoint(map(_place_of, difference)):
            return True
        return not outcomes.shows(outcomes.of(self._run(tried, tried.control)), difference)

    def _prove(
        self, tried: Interleaving, schedule: Schedule, difference: Difference, effect: str
    ) -> None:
        proof = proofs.make(self._plan(tried, schedule), difference, self._files)
        self.proved = tried.hazard, effect, proof

    def _judge(self, tried: Interleaving, run: Run) -> None:
        forced = [outcomes.of(run)]
        if not self._difference(tried, forced):
            return
        self._doubts += 1
        self._orders(tried, 2)  # first, so that a clock cannot agree with itself by chance
        again = self._run(tried, tried.schedule, is_repeat=True)
        difference = self._difference(tried, [*forced, outcomes.of(again)])
        if not difference or not _has_interleaved(again, tried):
            self._remark = self._remark or "what differed did not do so again"
        elif not self._is_of_its_steps(tried, difference):
            self._remark = "what differed does so also with its steps kept together"
        else:
            serials = [runs[0] for runs in self._orders(tried, 1)]
            functions = [each.operation.function for each in tried.schedule.parties]
            self._prove(
                tried, tried.schedule, difference, outcomes.in_words(difference, serials, functions)
            )

    def _judge_hang(self, tried: Interleaving, run: Run) -> None:
        hangs_anyway = outcomes.HANG in map(outcomes.sort_of, self._usual.failures)
        if _is_own_hang(run, tried.hazard) and not hangs_anyway:
            self._held += 1
            if _is_own_hang(self._run(tried, tried.schedule, is_repeat=True), tried.hazard):
                difference = dict([next(iter(outcomes.of(run).failures.items()))])
                self._prove(
                    tried, tried.schedule, difference, outcomes.in_words(difference, [], [])
                )
        elif [ending for _, ending, _ in run.notes(Note.TURN)[:1]] == [Ending.POINT]:
            self._held += len({about[0] for about in run.notes(Note.STEP)}) > 1

    def _judge_order(self, tried: Interleaving) -> None:
        """Nothing orders the two, so it is a bug if the program dies of one of their orders.

        An order that a sleep or a time-out brings about is taken to be meant.
        """
        for first in (1, 0):
            run = self._serial(tried, first)
            is_natural = not run.notes(Note.TIMER) and not any(
                e == Ending.GAVE_UP for _, e, _ in run.notes(Note.TURN)
            )
            if not (run.notes(Note.RAISED) and is_natural):
                continue
            orders = self._orders(tried, 2)
            others = [self._usual, *orders[1 - first]]
            raised = outcomes.new_failure(orders[first], others, _is_raised)
            if raised and outcomes.new_failure(orders[first], others, _is_fatal):
                who = short(tried.schedule.parties[first].operation.function)
                self._prove(
                    tried,
                    tried.serial(first),
                    raised,
                    f"{outcomes.in_words(raised, [], [])}, if {who} comes first",
                )
                self.is_order_violation = True
                return

    def _attempt(self, tried: Interleaving) -> bool:
        """Whether the parties met, and the first then came to its switch."""
        self._tries += 1
        run = self._run(tried, tried.schedule)
        self._has_met = bool(run.notes(Note.MET))
        for cause in run.notes(Note.FAULT):
            self._obstacle = f"the scheduler broke down ({cause})"
            return True
        barred = [where for _, ending, where in run.notes(Note.TURN) if ending == Ending.BARRED]
        if tried.hazard.is_hang:
            self._judge_hang(tried, run)
        elif _has_interleaved(run, tried):
            self._held += 1
            self._judge(tried, run)
            is_bare = all(len(each) == 1 for each in tried.hazard.parties)
            if is_bare and tried.schedule.meets and not self.proved:
                self._judge_order(tried)
        if barred:
            self._obstacle = (
                f"the rival waits in {short(barred[0])} for a lock that the held thread has"
            )
        return self._has_met and (0, Ending.POINT, "") in run.notes(Note.TURN)

    def search(
        self, interleavings: list[Interleaving], census: Run, plan: Plan, files: list[str]
    ) -> None:
        """`census` ran under `plan`, with nobody held."""
        self._base, self._usual, self._files = plan, outcomes.of(census), files
        most = _MOST_FOR_ALARM if self._is_alarm else _MOST_FOR_NOTE
        done, loose = set(), 0
        while interleavings and self._tries < most and self._doubts < _MOST_DOUBTS:
            tried = interleavings.pop(0)
            is_needless = tried.extent == Extent.NARROW and tried.hazard in self._judged
            is_apart = {tried.start, tried.schedule} & self._apart
            if is_apart and self._is_alarm and not tried.hazard.is_hang:
                tried = tried.loosened()
            if is_needless or tried.start in self._apart or (tried.hazard, tried.schedule) in done:
                continue
            loose += not (tried.schedule.meets or tried.hazard.is_hang)
            if loose > _MOST_UNMET and not tried.schedule.meets:
                continue
            done.add((tried.hazard, tried.schedule))
            if not self._attempt(tried):
                self._apart.add(tried.schedule if self._has_met else tried.start)
                interleavings.insert(1, tried)
            if self.proved:
                return

    def confirmation(self, obstacle: str, stop: str) -> Confirmation:
        """`stop` says why there may have been fewer attempts than planned."""
        then = f"; then {stop}" * bool(stop)
        if self.proved:
            return Confirmation("failed", self.proved[1])
        if self._held:
            count = f"{self._held} interleaving{'s' * (self._held > 1)}"
            remark = self._remark or "the program fails anyway" * bool(self._usual.failures)
            return Confirmation(
                "reached", f"it held in {count}" + f"; {remark}" * bool(remark) + then
            )
        if self._tries:
            obstacle = (
                self._obstacle
                or "no other thread or task came to the same object while one was held"
            )
        if obstacle:
            return Confirmation("not-reached", obstacle + then)
        return Confirmation("not-tried", stop)
