"""What `confirm` asks of one run, and what the run reports back."""

import json
from enum import StrEnum
from typing import NamedTuple

TESTS_PLUGIN = "_atomicinfer_tests"
ANY, INSIDE = "any", "inside"
"""Accesses that are no operation: whatever a line does, and the middle of the step before."""
AWAIT, SWITCH = "await", "switch"
BLOCK = "block"
"""A wait for something other than a lock."""


class Part(StrEnum):
    FIRST = "first"  # opens the window
    RIVAL = "rival"
    SECOND = "second"  # the thread is held before it


class Place(NamedTuple):
    """A step. It is found by its function and the text of its line, so it survives edits."""

    part: str
    function: str
    line: int
    text: str
    access: str
    field: str
    is_shut: bool = False
    """It holds a lock that the rival needs, so the thread must be held before it takes that."""


class Pause(NamedTuple):
    """A delay before a thread's so-manieth visit to a place. Thread 0 is any."""

    thread: int
    place: int
    visit: int
    seconds: float


class Tactic(NamedTuple):
    lead: int = 0
    """How far the first rival gets before the held thread goes on; see Lead."""
    holds_rival: bool = False
    """A rival that comes early waits for the window."""
    is_patient: bool = False
    """A pause goes on although all other threads are idle: they may be asleep."""
    skips: int = 0
    """Windows to let pass before the first is forced."""
    jitter: bool = False


class Script(NamedTuple):
    report: str
    """The file that gets a line of JSON for each Note."""
    tests: tuple[str, ...] = ()
    """The only ones that pytest is to run, if any."""
    places: tuple[Place, ...] = ()
    tactic: Tactic | None = None
    """None if the rival is to be kept out."""
    operations: tuple[str, ...] = ()
    """The functions that it is kept out of."""
    pauses: tuple[Pause, ...] = ()
    """For a control run."""
    turns: str = ""
    """How the parties give way, if they are tasks of one thread: by an await, or a switch."""
    hands_on: bool = False
    """The second step is in a callback or a task that the first party made."""

    @staticmethod
    def decode(text: bytes) -> "Script":
        report, tests, places, tactic, operations, pauses, *rest = json.loads(text)
        return Script(
            report,
            tuple(tests),
            tuple(Place(*each) for each in places),
            tactic and Tactic(*tactic),
            tuple(operations),
            tuple(Pause(*each) for each in pauses),
            *rest,
        )


class Note(StrEnum):
    STARTED = "started"
    FOUND = "found"  # the function of this place has run
    CAME = "came"  # to this place
    WINDOWS = "windows"  # at least so many have opened
    PAUSED = "paused"  # a Pause
    BARRED = "barred"  # a thread waited here for a lock of the held one
    REACHED = "reached"
    DEADLOCK = "deadlock"  # the places at which threads wait for each other; none if that is over
    TEST = "test"  # its name, and whether it failed
