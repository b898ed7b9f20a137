"""What `confirm` asks of one run, and what the run reports back."""

import json
from enum import StrEnum
from posix import O_APPEND, O_WRONLY, close, open, write
from typing import Any, NamedTuple, TypeVar

_T = TypeVar("_T", bound=type)

TESTS_PLUGIN = "_atomicinfer_tests"
PLAN, NOTES, OUTPUT, ERRORS, ASK, TELL = "plan", "notes", "output", "errors", "ask", "tell"
"""The files in the folder of a run. The last two are the pipes of its fork server."""
ANY, INSIDE = "any", "inside"
"""Accesses that are no one event: whatever a line does, and the middle of the step before."""
QUANTUM = 20_000
"""For how many moments a thread runs before the next one may. A *moment* is an instruction, a
call or a return in traced code."""


class Place(NamedTuple):
    """A step. It is found by its function and the text of its line, so it survives edits."""

    function: str
    line: int
    text: str
    access: str
    field: str


class Operation(NamedTuple):
    """A call of a function, or else one pass through some of its lines."""

    function: str
    defined_at: int
    first: int = 0
    last: int = 0
    is_round: bool = False
    """Of a loop, so that it also ends where it begins again."""


class Party(NamedTuple):
    operation: Operation
    name: str
    """Of its thread or task, by who made it and in what order; empty for any other."""
    visit: int = 1
    resumption: int = 0
    """The step of a task in which the operation begins."""


class Event(StrEnum):
    STEP = "step"  # before it
    AFTER = "after"  # a step
    INSIDE = "inside"  # a step that is a call
    LOCK = "lock"  # before it takes one
    PAUSE = "pause"  # a task gives way
    END = "end"


class Point(NamedTuple):
    """An event of an operation: the first of its sort at that place, or a later one."""

    event: str
    place: Place | None = None
    number: int = 1


END = Point(Event.END)


class Turn(NamedTuple):
    party: int
    until: Point = END


class Schedule(NamedTuple):
    parties: tuple[Party, ...]
    turns: tuple[Turn, ...]
    meets: bool
    """The first turn waits until all parties are about to begin, so every order has one start."""
    is_cooperative: bool
    """The parties are tasks of one thread, and are held only where they have given way."""
    bystanders: tuple[str, ...]
    """Other tasks that would run these operations."""
    patience: float
    """The seconds for which a party is held while the others get no further."""


class Plan(NamedTuple):
    """With no schedule, a run takes a census of `operations`; with none of those, a survey."""

    places: tuple[Place, ...]
    tests: tuple[str, ...] = ()
    quantum: int = QUANTUM
    operations: tuple[Operation, ...] = ()
    schedule: Schedule | None = None
    fields: tuple[str, ...] = ()
    """Their final values are part of the outcome."""
    is_ordered: bool = False
    """So is the order of the lists there."""
    has_changes: bool = False
    """So are the other containers that the operations use."""
    limit: float = 0
    """The seconds after which the run is taken to hang, if any."""


class Ending(StrEnum):
    """Of a turn."""

    POINT = "point"
    END = "end"
    BARRED = "barred"  # by a lock of a party that is held
    GAVE_UP = "gave up"


class Note(StrEnum):
    STARTED = "started"
    FOUND = "found"  # the function of this place has run
    VISIT = "visit"  # a Visit
    INSTANCE = "instance"  # an Instance
    MET = "met"  # all parties have come to their operations
    TURN = "turn"  # a TurnEnd
    STEP = "step"  # a Taken
    RAISED = "raised"  # the party, and the exception that ended its operation
    VALUES = "values"  # by the `str` of their Part
    DISTURBED = "disturbed"  # somebody else changed the fields
    SPOILED = "spoiled"  # a party was cancelled or timed out, perhaps just because it was held
    TIMER = "timer"  # a sleep or a time-out ended while a party was held
    STUCK = "stuck"  # the stacks of threads that cannot go on; none if that is over
    WAITING = "waiting"  # the stacks at the time limit
    TEST_BEGINS = "test begins"  # the name of its function
    TEST = "test"  # its name, and whether it failed
    WARNING = "warning"  # its text, which is how pytest tells of a thread's exception
    FAULT = "fault"  # an exception of the scheduler's own


class TurnEnd(NamedTuple):
    party: int
    ending: str
    where: str = ""
    """The function in which it is barred."""


class Taken(NamedTuple):
    """A step, in a trial."""

    party: int
    place: int
    object: int


class Frame(NamedTuple):
    function: str
    defined_at: int
    file: str
    line: int
    offset: int


class Visit(NamedTuple):
    """Of a party to a step, in a survey."""

    party: str
    place: int
    stack: tuple[Frame, ...]
    """The outermost frame first."""


class Sighting(NamedTuple):
    """An event of an operation, in a census."""

    event: str
    place: int
    number: int
    object: int
    key: int


class Instance(NamedTuple):
    """One run of an operation, in a census."""

    party: Party
    thread: str
    born: float
    """When its thread or task was made."""
    start: float
    end: float
    events: tuple[Sighting, ...]


_PLANNED = Place, Operation, Party, Point, Turn, Schedule, Plan
_NOTED = TurnEnd, Taken, Frame, Visit, Sighting, Instance
_TYPES: dict[str, Any] = {each.__name__: each for each in (*_PLANNED, *_NOTED)}


def as_data(cls: _T) -> _T:
    """Lets another module's record go to and from a run."""
    _TYPES[cls.__name__] = cls
    return cls


def to_data(value: Any) -> Any:
    """For JSON, with the names of types and fields."""
    if type(value) in _TYPES.values():
        return {"type": type(value).__name__} | {k: to_data(v) for k, v in value._asdict().items()}
    return list(map(to_data, value)) if type(value) in (tuple, list) else value


def from_data(data: Any) -> Any:
    if type(data) is dict and "type" in data:
        return _TYPES[data["type"]](**{k: from_data(v) for k, v in data.items() if k != "type"})
    return tuple(map(from_data, data)) if type(data) in (tuple, list) else data


class Notebook:
    """Appends notes to the file that `confirm` reads, a line of JSON each."""

    def __init__(self, folder: str) -> None:
        self._path = f"{folder}/{NOTES}"

    def __call__(self, note: str, about: object = None) -> None:
        line = json.dumps([note, to_data(about)]) + "\n"
        try:
            file = open(self._path, O_WRONLY | O_APPEND)
            write(file, line.encode())
            close(file)
        except OSError:  # the program has given up its rights, or outlived `confirm`
            pass
