"""The data inside `report.html`: the contract between `pagebuilder` and the scripts.

Sets, fields, functions, owners and files are each listed once and referred to by index, and the
most numerous records are arrays, so that the page grows no faster than the code.
"""

from typing import Literal

import msgspec
from msgspec import Struct

from atomicinfer.infer.model import Confidence, OwnerKind, Severity
from atomicinfer.reports.advice import Level
from atomicinfer.reports.html.layout import Drawing

Role = Literal["member", "non-atomic", "constant", "other"]
Place = tuple[int, int]
"""A file and a line in it, 0 if unknown."""
Position = tuple[int, Place]
"""A function and a line in it."""


class File(Struct):
    path: str
    lines: list[str] | None
    """None if the source was not recorded."""


class Function(Struct):
    name: str
    place: Place | None
    single_threaded: bool


class Use(Struct, array_like=True):
    function: int
    place: Place
    writes: bool
    locks: list[str]
    count: int
    contended: bool


class Witness(Struct):
    user: int
    used_at: Place
    writer: int
    written_at: Place
    observed: bool


class Field(Struct):
    name: str
    label: str
    owner: int
    role: Role
    set: int | None
    uses: list[Use]
    witnesses: list[Witness]


class Tie(Struct, array_like=True):
    function: int
    fields: list[int]


class Set(Struct):
    id: str
    owner: int
    fields: list[int]
    guard: list[str]
    ties: list[Tie]
    count: int
    confidence: Confidence


class Alias(Struct):
    field: int
    target: int
    sets: list[int]
    elements: bool
    ambiguous: bool
    count: int
    confidence: Confidence


class Unit(Struct):
    function: int
    parameter: str
    set: int
    count: int
    confidence: Confidence


class MatrixRow(Struct, array_like=True):
    function: int
    reads: list[int]
    writes: list[int]


class Suggestion(Struct):
    method: int | None
    lines: list[str]


class View(Struct, array_like=True):
    name: str
    reads: list[int]
    writes: list[int]
    functions: list[int]
    incompatible: list[int]
    """Among the views of its owner."""


class ViewLock(Struct, array_like=True):
    views: list[int]
    reader: int | None


class Guard(Struct):
    function: int
    condition: str
    fields: list[int]
    place: Place
    suggested: bool
    declaration: str


class Owner(Struct):
    name: str
    module: str
    label: str
    kind: OwnerKind
    place: Place | None
    extent: tuple[int, int, int] | None = None
    """The file, first line and last line of the definition."""
    fields: list[int] = msgspec.field(default_factory=list)
    """Set by set, then the non-atomic fields, the constants and the rest."""
    sets: list[int] = msgspec.field(default_factory=list)
    aliases: list[int] = msgspec.field(default_factory=list)
    aliased_by: list[int] = msgspec.field(default_factory=list)
    units: list[Unit] = msgspec.field(default_factory=list)
    """Those for its sets, and those among its own functions."""
    single_threaded: list[int] = msgspec.field(default_factory=list)
    matrix: list[MatrixRow] = msgspec.field(default_factory=list)
    suggestions: list[Suggestion] = msgspec.field(default_factory=list)
    views: list[View] = msgspec.field(default_factory=list)
    lock_plan: list[ViewLock] = msgspec.field(default_factory=list)
    view_graph: Drawing | None = None
    """A node for each view. None if it has no edge, or too many."""
    guards: list[Guard] = msgspec.field(default_factory=list)


class Party(Struct):
    thread: str
    stack: list[Position]
    locks: tuple[str, ...]


class Step(Struct):
    party: int
    action: str
    position: Position
    locks: tuple[str, ...]


class Confirmation(Struct):
    outcome: str
    title: str
    effect: str
    turns: tuple[str, ...]
    """The schedule of a proof."""


class Finding(Struct):
    id: str
    kind: str
    title: str
    meaning: str
    severity: Severity
    observed: bool
    needs_free_threading: bool
    confirmation: Confirmation | None
    suppressed: bool
    fields: tuple[str, ...]
    """By name, since they can be locks."""
    owners: list[int]
    message: str
    fix: str
    position: Position
    parties: list[Party]
    steps: list[Step]
    created: Position | None


class AliasGraph(Struct):
    drawing: Drawing
    owners: list[int]
    """One for each node."""


class LockOrder(Struct):
    held: int
    taken: int
    in_cycle: bool
    positions: list[Position]


class LockGraph(Struct):
    drawing: Drawing
    locks: list[str]
    """One for each node."""
    orders: list[LockOrder]
    drawn: list[int]
    """The order that each edge stands for."""


class Note(Struct):
    level: Level
    title: str
    action: str
    details: list[str | int]
    """Sentences, or functions."""


class Verdict(Struct, array_like=True):
    names: list[tuple[str, str]]
    """Each as it is defined, and as users import it."""
    safety: str
    label: str
    detail: str
    finding: str | None


class Audit(Struct):
    title: str
    coverage: str
    summary: list[str]
    tables: list[tuple[str, str, list[Verdict]]]
    """A heading, a tally and the rows."""
    unreached: tuple[str, ...]
    markdown: list[str]
    """Its lines: a line break within a text would be spelled out."""


class Page(Struct):
    title: str
    headline: str
    banner: str | None
    """What the reader must know before anything else."""
    about: list[str]
    figures: list[tuple[int, str]]
    things_to_try: tuple[str, ...]
    trust: list[Note]
    seeks_findings: bool
    """False if the rules do not look for any, so that none proves nothing."""
    findings: list[Finding]
    """The most severe first, then the suppressed ones."""
    alias_graph: AliasGraph | None
    lock_graph: LockGraph | None
    owners: list[Owner]
    sets: list[Set]
    fields: list[Field]
    aliases: list[Alias]
    functions: list[Function]
    files: list[File]
    audit: Audit | None
