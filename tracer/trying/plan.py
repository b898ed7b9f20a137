"""What `confirm` asks of one run of an audit's tests, and what that run reports back."""

from linecache import getline
from types import FrameType
from typing import NamedTuple

from atomicinfer.tracer.scheduling.plan import Place, as_data

CALL, BEGUN, REPORT, CHECKED = "call", "begun", "report", "checked"
"""The notes: a Sighted; the id of a case; a Report; and whether an emitted test fails."""

Line = tuple[str, str]
"""The name of a function and the text of a line in it, which stay the same when lines move."""
Stop = tuple[str, str, str, int]
"""As in `interleave`: a place, and a visit there."""


def line_of(place: Place) -> Line:
    return place.function.rpartition(".")[2], place.text


def line_at(frame: FrameType) -> Line:
    return frame.f_code.co_name, getline(frame.f_code.co_filename, frame.f_lineno).strip()


@as_data
class CallId(NamedTuple):
    """Finds a call or a request again in the next run of the tests."""

    test: str
    function: str
    """Empty for a request."""
    number: int
    """Among the test's calls of that function."""


@as_data
class Request(NamedTuple):
    method: str
    path: str
    fields: tuple[tuple[str, str], ...]
    """The strings of its environ; or its query and then its headers."""
    body: str


@as_data
class Sighted(NamedTuple):
    """A call or a request that came to steps of the cases, in a survey."""

    id: CallId
    lines: tuple[Line, ...]
    request: Request | None = None

    def takes(self, steps: tuple[Place, ...]) -> bool:
        return all(line_of(each) in self.lines for each in steps)


@as_data
class Case(NamedTuple):
    """A finding to try."""

    id: str
    hazards: tuple[tuple[tuple[Place, ...], ...], ...]
    """For each interleaving, the steps of the party that is interrupted and those of its rival."""
    fields: tuple[str, ...]
    has_state: bool
    """The final values of its fields may prove it, and not only what the calls give."""
    most_runs: int
    tables: tuple[str, ...]
    calls: tuple[CallId, ...] = ()
    """Those to try it with."""
    rivals: tuple[Sighted, ...] = ()
    """The other requests to try each against."""

    def lines(self) -> set[Line]:
        return {line_of(place) for hazard in self.hazards for steps in hazard for place in steps}


@as_data
class AuditPlan(NamedTuple):
    packages: tuple[str, ...] = ()
    cases: tuple[Case, ...] = ()
    tests: tuple[str, ...] = ()
    limit: float = 0
    is_survey: bool = False
    """The run tries nothing, and only tells which calls come to the cases' steps."""
    is_for_requests: bool = False
    emits: bool = False
    check: str = ""
    """An emitted test to run in place of the program."""
    path: tuple[str, ...] = ()
    """The `sys.path` for that."""


@as_data
class Script(NamedTuple):
    """A proof as source."""

    imports: tuple[str, ...]
    set_up: tuple[str, ...]
    bodies: tuple[tuple[str, ...], ...]
    observed: str
    """An expression over `results`, which no serial order gives the same value."""
    turns: tuple[tuple[object, ...], ...]


@as_data
class Words(NamedTuple):
    effect: str
    turns: tuple[str, ...]


@as_data
class Failure(NamedTuple):
    """How a case was proved."""

    hazard: int
    plain: Words
    """Without any value of the tests'."""
    quoting: Words
    """The same with the values, for the terminal and the emitted test."""
    scripts: tuple[Script, ...] = ()
    """The shortest first. Which of them fails without the tests is yet to be seen."""
    unwritable: str = ""
    """Why there is no script."""
    path: tuple[str, ...] = ()
    """The `sys.path` of the tests."""


@as_data
class Report(NamedTuple):
    """What has come of a case so far."""

    id: str
    obstacle: str
    held: int = 0
    """How many interleavings ran."""
    failure: Failure | None = None
