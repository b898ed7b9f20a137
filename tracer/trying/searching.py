"""What the search for a proof is like, whether its parties are calls or requests."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from time import monotonic
from typing import Any

from atomicinfer.tracer.scheduling.parts import Part
from atomicinfer.tracer.scheduling.plan import Notebook
from atomicinfer.tracer.trying.plan import BEGUN, REPORT, AuditPlan, CallId, Case, Failure, Report
from atomicinfer.tracer.trying.sandbox import Sandbox

_ROUNDS = 4  # of all three ways before a proof, or the toss of a coin would often pass for one

Outcome = dict[Part, str]


class Progress:
    """Of one case."""

    def __init__(self, case: Case, obstacle: str) -> None:
        self.case, self.obstacle = case, obstacle
        self.left = set(case.calls)
        self.runs = self.held = 0


class Agent(ABC):
    """Traces the tests. It stops them before the calls that the cases name, and tries those."""

    def __init__(self, plan: AuditPlan, note: Notebook, parties: str) -> None:
        """`parties` is the word for them."""
        self._plan, self._note, self._sandbox = plan, note, Sandbox()
        self._lines = {line for case in plan.cases for line in case.lines()}
        self._surveyed = {function for function, _ in self._lines if plan.is_survey}
        obstacle = f"no two {parties} of the tests could be interleaved at its steps"
        self._open = [Progress(case, obstacle) for case in plan.cases if case.calls]
        self._deadline = monotonic() + plan.limit

    @abstractmethod
    def begin_test(self, name: str) -> None: ...

    def _due(self, call: CallId) -> list[Progress]:
        return [each for each in self._open if call in each.left]

    def _is_late(self) -> bool:
        return monotonic() > self._deadline

    def _try(self, progress: Progress, call: CallId, search: Callable[[], Failure | None]) -> None:
        case = progress.case
        progress.left.remove(call)
        self._note(BEGUN, case.id)
        failure = search()
        if failure or not progress.left or progress.runs >= case.most_runs:
            self._open.remove(progress)
        self._note(REPORT, Report(case.id, progress.obstacle, progress.held, failure))


class Trial(ABC):
    """Two parties, which start each run from the present state of the process."""

    def __init__(self, progress: Progress, sandbox: Sandbox, limit: float) -> None:
        """`limit` is the seconds for one run."""
        self._progress, self._case = progress, progress.case
        self._sandbox, self._limit = sandbox, limit
        self._serials: tuple[list[Outcome], list[Outcome]] = [], []

    @abstractmethod
    def _serial(self, first: int) -> Outcome:
        """Runs the parties one after the other."""

    @abstractmethod
    def _differing(self, ways: Sequence[Outcome], control: Outcome) -> list[Part]:
        """The parts that set the first way apart from the two others, and from the control."""

    def _run(self, function: Callable[[], object]) -> Any:
        self._progress.runs += 1
        return self._sandbox.run(function, self._limit)

    def _outcome_of(self, play: Callable[[], Outcome | None]) -> Outcome:
        """Empty if the parties did not keep to their schedule."""
        found = self._run(lambda: {str(part): value for part, value in (play() or {}).items()})
        return {Part.parse(part): value for part, value in found.items()}

    def _run_serially(self) -> None:
        for first, runs in enumerate(self._serials):
            runs.append(self._serial(first))

    def _difference(self, forced: Sequence[Outcome], control: Outcome) -> list[Outcome]:
        ways = [forced, *self._serials]
        steady = [p for p in forced[0] if all(len({o.get(p) for o in runs}) == 1 for runs in ways)]
        agreed = [{part: runs[0][part] for part in steady if part in runs[0]} for runs in ways]
        parts = self._differing(agreed, control)
        return [{part: way.get(part, "") for part in parts} for way in agreed] if parts else []

    def _judge(
        self, outcome: Outcome, repeat: Callable[[], Outcome], control: Callable[[], Outcome]
    ) -> list[Outcome]:
        """If it is a proof, the parts of an interleaving's outcome and each order's that show it.

        `repeat` runs the interleaving again. `control` switches before the first step instead,
        which must not do the same harm.
        """
        self._progress.held += 1
        if not self._serials[0]:
            self._run_serially()
        forced = [outcome]
        if not self._difference(forced, {}):
            return []
        forced.append(repeat())
        if not self._difference(forced, {}) or not self._difference(forced, early := control()):
            return []
        # The orders thus run both before a repeat and after it. A clock that has moved on since
        # their first runs makes them disagree with themselves, and so proves nothing.
        for _ in range(_ROUNDS):
            forced.append(repeat())
            self._run_serially()
            if not (difference := self._difference(forced, early)):
                break
        return difference
