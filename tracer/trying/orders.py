"""What `confirm` asks of one run of the tests, and what that reports back."""

from typing import NamedTuple

from atomicinfer.tracer.scheduling.plan import Place, as_data

CALL, BEGUN, SETTLED, CHECKED = "call", "begun", "settled", "checked"
"""The notes: a Sighted; the id of a case; a Settled; and the outcomes of an emitted test."""

Stop = tuple[str, str, str, int]
"""As in `interleave`: a place, and a visit there."""
Key = tuple[str, str, int]
"""A call: its test, its function, and how many such calls that test had made before. A request has
no function."""


@as_data
class Request(NamedTuple):
    method: str
    path: str
    fields: tuple[tuple[str, str], ...]
    """The strings of its environ; or its query and then its headers."""
    body: str


@as_data
class Sighted(NamedTuple):
    key: Key
    lines: tuple[tuple[str, str], ...]
    """The function and text of each step that it came to."""
    request: Request | None = None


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
    calls: tuple[Key, ...] = ()
    """Those to try it with."""
    rivals: tuple[Sighted, ...] = ()
    """The other requests to try each against."""
    tables: tuple[str, ...] = ()


@as_data
class Order(NamedTuple):
    """With no `calls` in its cases, a run only tells which calls come to their steps."""

    packages: tuple[str, ...] = ()
    cases: tuple[Case, ...] = ()
    tests: tuple[str, ...] = ()
    limit: float = 0
    is_survey: bool = False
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
class Settled(NamedTuple):
    id: str
    outcome: str
    effect: str
    """Without any value of the tests'."""
    turns: tuple[str, ...] = ()
    quoted_effect: str = ""
    """The same with the values, for the terminal alone."""
    quoted_turns: tuple[str, ...] = ()
    hazard: int = 0
    scripts: tuple[Script, ...] = ()
    """The shortest first. Which of them fails without the tests is yet to be seen."""
    unwritable: str = ""
    path: tuple[str, ...] = ()


def unproved(name: str, held: int, obstacle: str) -> Settled:
    if held:
        return Settled(name, "reached", f"it held in {held} interleaving{'s' * (held > 1)}")
    return Settled(name, "not-reached", obstacle)
