"""A task's recent dealings with stores."""

from collections import deque
from collections.abc import Hashable
from typing import Any, NamedTuple

from atomicinfer.infer.observations import Stored, Use
from atomicinfer.infer.replay.threads import Call
from atomicinfer.infer.stores.accesses import Access

MAX_RECENT = 64  # statements, and uses of models' attributes, remembered for one task

Values = dict[str, int]
"""The opaque value that each of some columns has."""


class Place(NamedTuple):
    """A site, in one call of its function."""

    call: Call | None
    site: int


class Hold(NamedTuple):
    """One hold on a lock of any sort. A store's locks go by name, whichever row they are on."""

    lock: Hashable
    name: str
    section: object
    """Tells it from another hold on the same lock."""
    table: str = ""
    """If it is on rows."""
    rows: Values | None = None
    is_shared: bool = False
    """Rivals can have it too, but none of them can then write those rows."""


class Sent(NamedTuple):
    """An access as it ran."""

    access: Access
    name: str
    """Of its table or key."""
    values: Values
    place: Place | None
    """None if no code that is analysed made it."""
    time: int
    stored: Stored
    holds: tuple[Hold, ...]
    waits: tuple[Hold, ...]
    """The locks that it takes for its own length."""
    snapshot: object
    """Its transaction, if that fails on a row which another has changed since it began."""
    watch: object
    """The WATCH that it comes under."""
    paused: int
    """How often its task had given way by then."""
    is_handled: bool = False

    def kept_until(self, later: "Sent") -> list[Hold]:
        """The holds that last all the way to the later access."""
        sections = [each.section for each in later.holds]
        return [each for each in self.holds if each.section in sections]


class Touch(NamedTuple):
    """A use of a model's attribute; with no column, an object that is to be inserted or deleted."""

    table: str
    column: str
    place: Place
    holds: tuple[Hold, ...] = ()
    paused: int = 0
    since: int = 0
    """When the task first used the object."""


class Recent:
    def __init__(self, *, is_request: bool) -> None:
        self.is_request = is_request
        self.objects: dict[int, int] = {}
        """When each instance of a model was first used."""
        self.reads: deque[Sent] = deque(maxlen=MAX_RECENT)
        self.writes: deque[tuple[Sent, list[Place]]] = deque(maxlen=MAX_RECENT // 8)
        """Each with the places where the code asked for it."""
        self.looks: dict[tuple[str, str, int], Touch] = {}
        """The last read of each model's attribute, by its table, column and site."""
        self.changes: list[Touch] = []
        """Those that no statement has sent yet."""
        self.checks: deque[Any] = deque(maxlen=MAX_RECENT // 8)
        """The pairs in which a read decided on a write, and so may decide on further writes."""
        self.inserted: dict[str, int] = {}
        """When a row was last put into each table."""
        self.changed: deque[tuple[Use, Sent, Place]] = deque(maxlen=MAX_RECENT // 4)
        """The columns and keys that it wrote, the latest first."""

    def note_change(self, touch: Touch) -> None:
        self.changes = [*self.changes[-MAX_RECENT:], touch]


def overlap(one: Values, other: Values) -> bool:
    """Whether one row or key can have both."""
    return all(other.get(column, value) == value for column, value in one.items())
