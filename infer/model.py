"""The analysis: what `analysis.json` holds, `atomicinfer.analyze` returns and reports render.

A field is named `module.Class.attribute`, `module.global` or `module.function.<locals>.variable`;
the part before its last dot is its owner. The contents of a container go by the name of the field
that holds it. A column is `table.column`, a condition over rows is `table`, and a key is `redis.`
or `cache.` and the code that makes it. Every list without an order of its own is sorted.
"""

import hashlib
from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import Any, Final, Literal

from msgspec import Struct

FORMAT: Final = "atomicinfer-analysis"
VERSION: Final = 1

Rules = Literal["evidence", "paper"]
Confidence = Literal["high", "medium", "low"]
Severity = Literal["error", "warning", "note"]
Outcome = Literal["failed", "reached", "not-reached", "not-tried"]
OwnerKind = Literal["class", "module", "function", "store"]
Database = Literal["postgresql", "mysql", "sqlite"]
Isolation = Literal["read-committed", "repeatable-read", "serializable"]

PROMOTED: Final = ("atomicity-violation", "order-violation")
"""The kinds that `confirm` gives to notes and suspects that fail."""
CONSTRUCTORS: Final = frozenset({"__init__", "__new__", "__post_init__", "__setstate__"})


class Position(Struct, frozen=True, order=True):
    """A line of code. `file` is the `path` of a source, if the source was available."""

    file: str
    line: int
    function: str


class Source(Struct, frozen=True, order=True):
    """A file as it was when it ran."""

    path: str
    """Relative to the working directory of the recording, or absolute if outside it."""
    recorded_at: str
    text: str
    """Decoded, without a byte-order mark, and with every line end as a line feed."""


class Owner(Struct, frozen=True, order=True):
    """A class, a module, a function with closure variables, or a table or other store.

    `line` is 0 if unknown.
    """

    name: str
    kind: OwnerKind
    file: str
    line: int


class Access(Struct, frozen=True, order=True):
    """A line that uses a field of a shared object."""

    field: str
    position: Position
    writes: bool
    locks: tuple[str, ...]
    """The locks held there every time."""
    count: int
    contended: bool = True
    """Another thread competes with it; it is not just setting up, or reading the outcome."""


class Tie(Struct, frozen=True, order=True):
    """Why fields share a set: a function uses them together."""

    function: str
    fields: tuple[str, ...]


class AtomicSet(Struct, frozen=True, order=True):
    """Fields that must change together."""

    id: str
    owner: str
    fields: tuple[str, ...]
    guarded_by: tuple[str, ...]
    """The names of the one lock that guards the set; empty if there is none."""
    ties: tuple[Tie, ...]
    count: int
    """Accesses behind the annotation."""
    confidence: Confidence


class Alias(Struct, frozen=True, order=True):
    """A field whose set extends into the object that it holds."""

    field: str
    target: str
    target_sets: tuple[str, ...]
    elements: bool
    """The field holds a container, and the targets are its elements."""
    ambiguous: bool
    """Several sets match. The user ignores the alias, picks one set, or merges them."""
    count: int
    confidence: Confidence


class UnitOfWork(Struct, frozen=True, order=True):
    """A function that must run atomically for a set of one of its parameters, or of a store."""

    function: str
    parameter: str
    """Empty for a set of columns or keys."""
    set: str
    count: int
    confidence: Confidence


class Witness(Struct, frozen=True, order=True):
    """Why a field is non-atomic: another thread writes it while a function uses it."""

    field: str
    access: Position
    write: Position
    observed: bool
    """It happened in the recording, rather than only being possible."""


class Party(Struct, frozen=True):
    """One thread's or task's part in a finding."""

    thread: str
    stack: tuple[Position, ...]
    """Innermost frame first."""
    locks: tuple[str, ...]
    is_task: bool = False


class Step(Struct, frozen=True):
    """One step of an interleaving."""

    party: int
    """An index into the finding's `threads`."""
    action: str
    """What the thread does, such as "reads Cart.total"."""
    position: Position
    locks: tuple[str, ...]
    access: str = ""
    """For `confirm`: the event, as `dump` names it; or "any"; or "inside" the party's last step;
    or "await" or "switch", where it gives way to other tasks of its thread."""
    field: str = ""
    """What it accesses; for those two, what it leaves to a callback, if anything."""


class Confirmation(Struct, frozen=True):
    """What came of forcing a finding's interleaving."""

    outcome: Outcome
    effect: str
    """How the program failed, or what stood in the way."""


class Proof(Struct, frozen=True):
    """The schedule that made a finding fail."""

    turns: tuple[str, ...]
    """The schedule in words."""
    plan: dict[str, Any]
    """The same for `confirm`, which searches anew if it cannot follow this."""
    shows: dict[str, str]
    """The parts of the outcome that no serial order gave."""
    files: tuple[str, ...]
    digest: str
    """Of those files, since with other code the same outcome could be right."""


class Finding(Struct, frozen=True):
    """A hole in the locking. Errors and warnings are alarms."""

    id: str
    """Stays the same when lines move."""
    kind: str
    severity: Severity
    observed: bool
    """The interleaving happened in the recording; otherwise it is predicted."""
    fields: tuple[str, ...]
    """An item with a constant key is listed after its container, as `app.stats.hits`."""
    functions: tuple[str, ...]
    message: str
    fix: str
    position: Position
    """The line to change."""
    threads: tuple[Party, ...]
    steps: tuple[Step, ...]
    created_at: Position | None
    """Where the object was made, or first seen by traced code."""
    needs_free_threading: bool = False
    """With the GIL, threads cannot switch between its steps."""
    excuse: str | None = None
    """For a note, the name of the reason why it is no alarm."""
    other_steps: tuple[tuple[Step, ...], ...] = ()
    """Other interleavings with the same cause."""
    tests: tuple[str, ...] = ()
    """The test functions that reached it; empty if that is not known."""
    confirmation: Confirmation | None = None
    shared_because: str | None = None
    """If an audit found it, rather than real threads: why its object counts as shared."""
    proof: Proof | None = None
    is_set_up: bool = False
    """One of its calls looks like set-up, which a program makes before it starts threads."""
    store: str = ""
    """If it is about rows or keys: what it assumes, such as "PostgreSQL at READ COMMITTED"."""
    is_in_requests: bool = False
    """An audit found it between requests."""

    @property
    def has_failed(self) -> bool:
        return self.confirmation is not None and self.confirmation.outcome == "failed"


class LockEdge(Struct, frozen=True, order=True):
    """A lock taken while another was held."""

    held: str
    taken: str
    position: Position
    in_cycle: bool


class View(Struct, frozen=True, order=True):
    """What some units of work read and write of their owner."""

    owner: str
    name: str
    reads: tuple[str, ...]
    writes: tuple[str, ...]
    functions: tuple[str, ...]
    incompatible: tuple[str, ...]


class ViewLock(Struct, frozen=True, order=True):
    """One lock of the plan for an owner's views: a clique of their incompatibility graph."""

    owner: str
    views: tuple[str, ...]
    reader: str | None
    """The view that takes it for reading, if it is a read-write lock."""


class Function(Struct, frozen=True, order=True):
    """How a function that uses shared fields, or calls one that does, was seen to run."""

    name: str
    position: Position
    """Of its first line, which may be a decorator's."""
    sets: tuple[str, ...]
    """The sets of its own object that it uses, itself or through helpers called outside loops."""
    is_thread_body: bool
    blocks: bool
    """It, or something that it calls, waits for another thread, a socket or a process."""
    takes: tuple[str, ...]
    """The locks that it, or something that it calls, takes."""
    entered_under: tuple[str, ...]
    """The locks that some call of it began under."""
    calls_own: tuple[str, ...]
    """The methods that it calls on its own object."""
    calls_other: tuple[str, ...]
    """The other functions that it calls."""


class Guard(Struct, frozen=True, order=True):
    """A condition that a function waits for."""

    function: str
    condition: str
    fields: tuple[str, ...]
    position: Position
    suggested: bool
    """The code does not wait for it; it only held in every call that was recorded."""
    declaration: str
    """The decorator of `atomicinfer.runtime` that says the same; empty if there is none."""


class Recording(Struct, frozen=True):
    """How much the traces show, and so how far to trust the analysis."""

    programs: tuple[str, ...]
    pythons: tuple[str, ...]
    runs: int
    processes: int
    threads: int
    """The most threads that ran traced code in one process."""
    shared_objects: int
    problems: tuple[str, ...]
    """Why the analysis is not complete, a sentence each."""
    single_threaded: tuple[str, ...]
    """Methods of the owners that no more than one thread of a process ran, constructors aside."""
    caveats: tuple[str, ...] = ()
    """What a complete analysis may still lack, a sentence each."""
    tasks: int = 0
    """The jobs of pools, asyncio tasks, callbacks and greenlets that ran traced code."""


class Scope(Struct, frozen=True):
    """What an audit is asked for."""

    packages: tuple[str, ...]
    shared: tuple[str, ...] = ()
    """The classes whose instances threads are meant to share."""


class Deployment(Struct, frozen=True):
    """The database that the code is meant for, as far as the user has said."""

    database: Database | None = None
    isolation: Isolation | None = None


Safety = Literal[
    "unsafe",
    "configured",
    "racy-cache",
    "guarded",
    "no-race",
    "unchanged",
    "confined",
    "not-exercised",
]


class Verdict(Struct, frozen=True, order=True):
    """How safe a public class or module, or a piece of global state, is to share."""

    name: str
    kind: Literal["class", "module", "global"]
    safety: Safety
    detail: str
    """Why it is unsafe, which locks guard it, what changes, or what configures it."""
    finding: str | None = None
    """The id of the alarm, if it is shared by nature or by request."""
    public_name: str = ""
    """A shorter name that users import it by, if there is one."""
    supposed: str | None = None
    """The id of the alarm that there would be, if it were shared."""
    fields: tuple[str, ...] = ()
    """What changes in it, if no race was found there."""
    outcome: Outcome | None = None
    """What came of trying that alarm."""


class Audit(Struct, frozen=True):
    """What a package's own tests say of its thread safety."""

    scope: Scope
    verdicts: tuple[Verdict, ...]
    public: int
    """How many public functions and methods the modules that ran have."""
    unreached: tuple[str, ...]
    """Those of them that did not run."""
    set_up: tuple[str, ...] = ()
    """The calls to make before threads start, as a user writes them."""
    unsafe_calls: tuple[str, ...] = ()
    """Likewise, those that race on global state."""
    supposed: tuple[Finding, ...] = ()
    """The alarms behind the verdicts on classes that nothing says are shared."""
    requests: int = 0
    """How many ran code of the packages, if they are a web service."""


class Analysis(Struct, frozen=True, kw_only=True):
    """Everything inferred from a group of traces."""

    format: Literal["atomicinfer-analysis"] = FORMAT
    version: int = VERSION
    rules: Rules
    complete: bool
    events: int
    recording: Recording
    atomic_sets: tuple[AtomicSet, ...] = ()
    aliases: tuple[Alias, ...] = ()
    units_of_work: tuple[UnitOfWork, ...] = ()
    non_atomic: tuple[str, ...] = ()
    constants: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    """The most severe first."""
    suppressed: tuple[Finding, ...] = ()
    """Findings that a comment or the configuration silences."""
    views: tuple[View, ...] = ()
    lock_plan: tuple[ViewLock, ...] = ()
    guards: tuple[Guard, ...] = ()
    witnesses: tuple[Witness, ...] = ()
    lock_order: tuple[LockEdge, ...] = ()
    owners: tuple[Owner, ...] = ()
    functions: tuple[Function, ...] = ()
    accesses: tuple[Access, ...] = ()
    sources: tuple[Source, ...] = ()
    audit: Audit | None = None
    suspects: tuple[Finding, ...] = ()
    """What only `confirm` looks at. One that is made to fail moves to `findings`."""
    deployment: Deployment = Deployment()
    edition: int = 0
    """Of the rules that made it. A later edition may find more in the same program."""


class Breach(Struct, frozen=True, order=True):
    """An access that breaks an accepted set: it lacks the guard, or else it was interleaved."""

    position: Position
    field: str
    atomic_set: AtomicSet
    lacks_guard: bool


def alarms_among(findings: Iterable[Finding]) -> list[Finding]:
    return [each for each in findings if each.severity != "note"]


def fingerprint(kind: str, names: Iterable[str]) -> str:
    """The id of a finding."""
    digest = hashlib.sha256("\n".join(sorted(set(names))).encode()).hexdigest()
    return f"{kind}-{digest[:10]}"


def owner_of(field: str) -> str:
    """The class, module or function that a field belongs to."""
    return field.rpartition(".")[0].removesuffix(".<locals>")


def whole(fields: Collection[str]) -> list[str]:
    """A finding's fields, without the items that they hold."""
    return [each for each in fields if owner_of(each) not in fields]


def attribute_of(field: str) -> str:
    """A field's name without its owner."""
    return field.rpartition(".")[2]


@lru_cache(1 << 12)
def short(name: str) -> str:
    """The last parts of a name: enough to find it by."""
    hidden = ("<locals>", "<genexpr>", "<lambda>", "__init__")
    *parents, last = name.split(".")
    parts = [part for part in parents if part not in hidden] + [last] * (last not in hidden[:-1])
    return ".".join(parts[-2:])


def listed(names: Iterable[str]) -> str:
    *most, last = sorted(set(map(short, names)))
    return f"{', '.join(most)} and {last}" if most else last
