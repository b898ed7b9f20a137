"""What replay found out, in static names, so that traces merge in any order.

The names of the fields are the keys of saved observations.
"""

from typing import Any, Self, TypeVar

from msgspec import Struct, field

from atomicinfer.infer.model import Party, Position
from atomicinfer.tracefile.events import Manner, Op

STATEFUL, VALUE = "<stateful>", "<value>"

_IN_PAIRS = ("finaliser", "signal", "exposed")
_WRITES = frozenset({Op.PUT, Op.DELETE, *range(Op.PUT_ITEM, Op.RESULT)})

K = TypeVar("K")
V = TypeVar("V")


class Facts(Struct, frozen=True, order=True):
    """What the source says of one access."""

    is_tested: bool = False
    """It is read as a flag: for truth, or against a constant."""
    is_awaited: bool = False
    is_dereferenced: bool = False
    stores_constant: bool = False
    stores_flag: bool = False
    """A constant other than a number."""
    stores_none: bool = False
    stores_clock: bool = False
    stores_argument: bool = False
    keeps_stored: bool = False
    """The function goes on with the value whether or not it was stored."""
    is_checked: bool = False
    """It is tested or compared, and not only returned."""
    is_returned: bool = False
    is_demanded: bool = False
    """It goes into something that fails if there are too few items, such as `min`."""
    is_handled: bool = False
    """A failed look-up is caught."""
    survives_resizing: bool = False
    """A RuntimeError is caught."""
    has_constant_key: bool = False
    key: str = ""
    """That key, if it is a string that could be an attribute's name."""
    is_top: bool = False
    """It is `items[-1]`, or a `pop()` whose result is dropped."""
    is_sole_loop: bool = False
    """If it iterates, then once in each call."""
    is_on_new: bool = False
    """Its object comes from a call of a class in the same function."""
    seeming_lock: str = ""
    """What an enclosing `with` names, if that sounds like a lock."""
    is_by_thread: bool = False
    """Its key comes from the thread's identity."""


class Relation(Struct, frozen=True, order=True):
    """What the source says of two accesses. All but `adjacent` take the first to be a read."""

    feeds: bool = False
    """The second stores something computed from the first."""
    selects: bool = False
    """The first gives the second its key or index."""
    governs: bool = False
    """The first decides whether the second runs."""
    meets: bool = False
    """One statement uses both."""
    compares: bool = False
    """The first is compared with something, rather than tested for presence."""
    orders: bool = False
    claims: bool = False
    """The first decides on other work besides."""
    precedes_work: bool = False
    """Some of that work comes after the second."""
    memoises: bool = False
    """What the first finds is returned."""
    stores_argument: bool = False
    is_handled: bool = False
    """A failure of the second is caught."""
    adjacent: bool = False
    """No other work lies between them, or they store parts of the same thing."""
    restores: bool = False
    """The second puts back what the first read, after the thread's own change."""
    brackets: bool = False
    """The second is in the exit of a `with` statement, and the first in its entry."""
    is_own_id: bool = False
    """The first is compared with the thread's own identity."""
    is_uninterrupted: bool = False
    """No call, loop or wait lies between them, so threads cannot switch there under the GIL."""
    protection: str = ""
    """In a store: the name of the argument by which no rival can harm them, if there is one."""
    is_constrained: bool = False
    """The second inserts a row, and a unique constraint makes the check of the first again."""


class Stored(Struct, frozen=True, order=True):
    """How a use of rows or keys is made. It has no `client` if the use is of memory."""

    client: str = ""
    store: str = ""
    """As in a Finding."""
    is_relative: bool = False
    """The store computes the new value from the old, in one step."""
    is_written_back: bool = False
    """It saves a column that the code did not change."""
    is_picked: bool = False
    """The store chose the rows: the query names no one row."""
    is_extreme: bool = False
    """It reads the row with the highest or the lowest value of a column."""
    sought: tuple[str, ...] = ()
    """If it looks for a row that it then inserts: the columns that it looks by."""


class Use(Struct, frozen=True, order=True, cache_hash=True):
    """An access in the source, with the locks that were held there."""

    field: str
    op: int
    position: Position
    column: int
    locks: tuple[str, ...]
    """Outermost first."""
    container: str
    """The kind of container, or "list" for one that may change under an iterator; in a store,
    "rows", "column" or "key"; else empty."""
    keyed: bool
    published_at: tuple[Position, ...]
    """Where its object was made visible, if this write is still building it; else empty."""
    facts: Facts
    manner: int = Manner.PLAIN
    published_in: str = ""
    """The field that the object was stored in there."""
    stored: Stored = Stored()

    @property
    def writes(self) -> bool:
        return self.op in _WRITES


class Example(Struct, frozen=True, order=True):
    thread: str
    stack: tuple[Position, ...]
    is_task: bool = False
    entry: str = ""
    """The outermost function, which a long stack leaves out."""

    def party(self, locks: tuple[str, ...]) -> Party:
        return Party(self.thread, self.stack, locks, self.is_task)


class UseSummary(Struct, frozen=True):
    count: int
    after_sharing: bool
    """It ran when a second thread had touched the object."""
    on_receiver: bool
    """It ran in a method of the object."""
    own_locks: frozenset[str]
    """The held locks that are fields of the same object."""
    stores: frozenset[str]
    """Of each object that it stored as soon as it was made: its class, STATEFUL or VALUE."""
    unprepared: bool = True
    """It ran, among other threads, without its own thread having just written there."""
    locks_inside: bool = False
    """The untraced code that made the access took a lock."""
    paused_at: tuple[Position, ...] = ()
    """Where its task gave way since it made the object that this write still builds, if it did."""

    def join(self, other: Self) -> "UseSummary":
        return UseSummary(
            self.count + other.count,
            self.after_sharing or other.after_sharing,
            self.on_receiver or other.on_receiver,
            self.own_locks | other.own_locks,
            self.stores | other.stores,
            self.unprepared or other.unprepared,
            self.locks_inside or other.locks_inside,
            max(self.paused_at, other.paused_at),
        )


class Root(Struct, frozen=True, order=True, cache_hash=True):
    """Why an audit takes an object to be shared: it is this, or is reached from it."""

    why: str
    """One of "global", "default", "lock", "asked", "service" and "store"; or "supposed", if
    nothing says that it is."""
    name: str
    """Of the module, class or function."""

    @property
    def is_global(self) -> bool:
        return self.why in ("global", "default")


class Conflict(Struct, frozen=True, order=True):
    """Two threads' accesses to one location, of which at least one writes; `first <= second`."""

    first: Use
    second: Use
    common: tuple[str, ...]
    """The locks that both held: the same objects, not only the same names."""
    concurrent: bool
    """No start, join or hand-off ordered them."""
    same_item: bool
    """False if they are only known to be in the same container."""
    callers: tuple[str, str] = ("", "")
    """For each side that reads, what called its function; else empty."""
    turns: str = ""
    """For tasks of one thread, where alone they give way: at an "await" or a "switch"."""
    claims: tuple[tuple[str, ...], tuple[str, ...]] = ((), ())
    """The flags that each of those had tested and set, and its locks."""
    roots: tuple[Root, ...] = ()
    """One, if they are calls in an audit."""
    building: str = ""
    """A call that writes here, of a function that an import or a constructor calls too."""
    is_in_requests: bool = False


class ConflictSummary(Struct, frozen=True, order=True):
    """An occurrence of a conflict."""

    first: Example
    second: Example
    created_at: tuple[Position, ...]
    premature: bool
    """A read came before the write that was to finish building its object."""
    path: tuple[str, ...] = ()
    """In an audit, the fields that lead to the object."""

    def join(self, other: Self) -> "ConflictSummary":
        return min(self, other, key=lambda summary: (not summary.premature, summary))


class Pause(Struct, frozen=True, order=True):
    """Where a task gives way to the others of its thread, or could, in the middle of a pair."""

    position: Position
    claims: tuple[str, ...]
    """What it had claimed at every pause there."""
    is_woken: bool
    """The future that it waited for was set by a step that changed what it had read."""
    is_handed_on: bool
    """The second is in a callback or task that the step of the first made."""


class Pair(Struct, frozen=True, order=True, cache_hash=True):
    """Two accesses by one thread to the fields of one object, in one operation."""

    first: Use
    second: Use
    position: Position
    """Of the second, or the call that leads to it, in the innermost function that ran both."""
    held: tuple[str, ...]
    """The locks held all the way from the first to the second."""
    same_location: bool
    together: bool
    """That function is a unit of work for both, not a thread body or a loop over units."""
    relation: Relation
    caller: str = ""
    """What called the function of the first, unless that ran both."""
    pauses: tuple[Pause, ...] = ()
    """The last, if there is any."""


class PairSummary(Struct, frozen=True):
    """The occurrences of a pair."""

    observed: bool
    """Another thread wrote in between or, if the first is a write, came at all."""
    repeated: bool
    example: Example
    between: frozenset[Use] = frozenset()
    """What other threads did to the location of the first before the second came."""

    def join(self, other: Self) -> "PairSummary":
        return PairSummary(
            self.observed or other.observed,
            self.repeated or other.repeated,
            min(self.example, other.example),
            self.between | other.between,
        )


class Promise(Struct, frozen=True, order=True):
    """A flag is stored before its work, and a thread that finds it set goes on to use that work."""

    pair: Pair
    """The flag and the work, which may be in different objects."""
    test: Use
    use: Use


class IndirectUse(Struct, frozen=True, order=True):
    """An access to an object that the field `holder` of another holds."""

    holder: str
    elements: bool
    use: Use
    in_method: bool
    """It ran inside a method of the holding object."""
    lock: str
    """A held lock that is a field of the holding object, if any."""


class ParameterUse(Struct, frozen=True, order=True):
    function: str
    parameter: str
    use: Use


class Nesting(Struct, frozen=True, order=True):
    """A wait for `taken` by a thread that holds `held`, or is to provide it."""

    held: str
    taken: str
    held_at: Position
    locks: tuple[str, ...]
    example: Example
    awaits: str = ""
    """What is awaited of `taken`, such as its "end", unless that is a lock."""
    provides: str = ""
    """Likewise for `held`."""
    is_timed: bool = False
    """The wait ends by itself, but only after seconds."""


class Cycle(Struct, frozen=True, order=True):
    nestings: tuple[Nesting, ...]
    observed: bool
    """The threads did wait for each other."""
    created_at: tuple[Position, ...]


class Link(Struct, frozen=True, order=True):
    """A thread that waits, with no time-out."""

    example: Example
    locks: tuple[str, ...]
    name: str
    awaits: str
    """As in a Nesting."""
    holders: tuple[Example, ...]
    """Who has it, and where that took it, if anybody has."""


class Stall(Struct, frozen=True, order=True):
    """Waits that never ended, each for the thread of the next."""

    links: tuple[Link, ...]
    ending: str
    """The last waits for "itself", "nobody", or a thread that has "ended" or is "running"."""
    is_total: bool
    """Every other thread that the program started was waiting too."""
    stop: str
    """The process was "interrupted", "stopped" or "timed out", or else ended by itself."""


class Hold(Struct, frozen=True, order=True):
    """A use of a lock that can leave a thread waiting for good."""

    sort: str
    """A "finaliser" or "signal" handler takes it, and so does the second party; there is a "leak";
    it is "exposed" by a fork while the second party uses it; a child takes it as "inherited"."""
    lock: str
    parties: tuple[Example, ...]
    label: int
    """For the last two: tells the lock from others of its name."""


class Closing(Struct, frozen=True, order=True):
    """A thread went on because an Event was not set, and another set it."""

    name: str
    test: Example
    setter: Example


class Trespass(Struct, frozen=True, order=True):
    """A thread's use of a loop, or of a loop's object, that is not its own."""

    field: str
    parties: tuple[Example, ...]
    """That thread and, for an object, a task that waits for it."""


class CallEdge(Struct, frozen=True, order=True):
    caller: str
    """Empty for untraced code."""
    callee: str
    is_own: bool
    """Both are methods of one object."""
    in_loop: bool
    """Looked up only for a call that is its own or under a lock."""
    locks: tuple[str, ...]


class Wait(Struct, frozen=True, order=True):
    """A call of `wait` or `wait_for`, on what may be a Condition, in a function that ran."""

    position: Position
    receiver: str
    """The last name of what it is called on."""
    condition: str
    """What must hold for the function to go on; empty if the source does not say."""
    lines: tuple[int, int]
    """The first and last line of that condition."""
    is_rechecked: bool


class Calling(Struct):
    """How functions ran, by their names."""

    functions: set[Position] = field(default_factory=set, name="places")
    edges: set[CallEdge] = field(default_factory=set)
    takes: set[tuple[str, str]] = field(default_factory=set)
    parameter_uses: set[ParameterUse] = field(default_factory=set)
    blocks: set[str] = field(default_factory=set)
    thread_bodies: set[str] = field(default_factory=set)
    waits: set[Wait] = field(default_factory=set)
    histories: dict[tuple[str, tuple[str, ...]], int] = field(default_factory=dict)
    """How often a method began after just these methods had changed its object."""
    tests: set[tuple[str, str, bool]] = field(default_factory=set)
    """A function that shared something during a test, and if it ran beside the test's thread."""


class Auditing(Struct):
    """What an audit sees besides."""

    public: set[str] = field(default_factory=set)
    """The package's public functions and methods."""
    classes: set[str] = field(default_factory=set)
    modules: set[str] = field(default_factory=set)
    """Its public ones, likewise."""
    ran: set[str] = field(default_factory=set)
    lineages: set[tuple[str, str]] = field(default_factory=set)
    """Each class whose instances outlived a call, with itself and with each base."""
    configured: set[tuple[str, str]] = field(default_factory=set)
    """A piece of global state, and a function that sets it up."""
    matched: set[str] = field(default_factory=set)
    """The classes to share that were found."""
    exports: set[tuple[str, str]] = field(default_factory=set)
    """A class or function, and a shorter name that users can import it by."""
    bases: set[tuple[str, str]] = field(default_factory=set)
    """A class and a base of it in the package, by their source."""
    plain: set[str] = field(default_factory=set)
    """The classes that define no method."""
    requests: int = 0


class Evidence(Struct):
    uses: dict[Use, UseSummary] = field(default_factory=dict)
    conflicts: dict[Conflict, ConflictSummary] = field(default_factory=dict)
    pairs: dict[Pair, PairSummary] = field(default_factory=dict)
    indirect: set[IndirectUse] = field(default_factory=set, name="covers")
    contested: set[str] = field(default_factory=set)
    """Fields that hold the same object in two different owners."""
    lock_names: set[tuple[str, str]] = field(default_factory=set)
    """A lock's first name, and each of its names."""
    lock_order: set[tuple[str, str, Position]] = field(default_factory=set)
    cycles: set[Cycle] = field(default_factory=set)
    calling: Calling = field(default_factory=Calling)
    shared_objects: int = 0
    reentrant: set[str] = field(default_factory=set)
    """The locks that a thread may take again."""
    caveats: set[str] = field(default_factory=set)
    awaited_locks: set[str] = field(default_factory=set)
    """Those that are taken with `async with`."""
    trespasses: set[Trespass] = field(default_factory=set)
    stalls: set[Stall] = field(default_factory=set)
    holds: set[Hold] = field(default_factory=set)
    auditing: Auditing = field(default_factory=Auditing)
    closings: set[Closing] = field(default_factory=set)
    promises: set[Promise] = field(default_factory=set)

    def note_cap(self, excess: str, fate: str) -> None:
        self.caveats.add(f"{excess}; the rest were {fate}")

    def validate(self) -> None:
        """Raise ValueError unless it holds together as replay's own does. For loaded files."""
        uses = {use for c in self.conflicts for use in (c.first, c.second)}
        uses |= {use for pair in self.pairs for use in (pair.first, pair.second)}
        uses |= {use for p in self.promises for use in (p.pair.first, p.pair.second, p.test, p.use)}
        uses |= {each.use for each in self.indirect}
        uses |= {each.use for each in self.calling.parameter_uses}
        nestings = [nesting for cycle in self.cycles for nesting in cycle.nestings]
        groups = [each.parties for each in self.trespasses] + [h.parties for h in self.holds]
        groups += [(each.test, each.setter) for each in self.closings]
        groups += [(link.example, *link.holders) for each in self.stalls for link in each.links]
        if not (
            uses <= self.uses.keys()
            and all(Op.GET <= use.op < Op.RESULT for use in self.uses)
            and all(c.first.field == c.second.field for c in self.conflicts)
            and all(parties and all(each.stack for each in parties) for parties in groups)
            and all(len(each.parties) > 1 for each in self.holds if each.sort in _IN_PAIRS)
            and all(s.links and (s.ending == "nobody" or s.links[-1].holders) for s in self.stalls)
            and all(cycle.nestings for cycle in self.cycles)
            and all(each.example.stack for each in nestings)
        ):
            raise ValueError("they contradict each other")


def add(table: dict[K, V], key: K, value: V) -> None:
    """Counts add up, and summaries join."""
    known: Any = table.get(key)
    if known is not None:
        value = known + value if type(value) is int else known.join(value)
    table[key] = value


def merge(into: Struct, other: Struct) -> None:
    """Field by field, and the same in any order."""
    for name in into.__struct_fields__:
        match getattr(into, name), getattr(other, name):
            case set() as mine, theirs:
                mine |= theirs
            case dict() as mine, theirs:
                for key, value in theirs.items():
                    add(mine, key, value)
            case int() as mine, theirs:
                setattr(into, name, mine + theirs)
            case Struct() as mine, theirs:
                merge(mine, theirs)
