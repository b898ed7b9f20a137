"""The side tables of a trace: what its numbers stand for."""

import io
import tokenize
from dataclasses import dataclass, field
from itertools import repeat
from operator import itemgetter
from typing import Annotated, Literal

from msgspec import Meta, Struct

from atomicinfer.tracefile.events import Layout

SiteId = Annotated[int, Meta(ge=1, lt=1 << Layout.SITE_BITS)]
Span = tuple[int, int, int, int]
"""Line, column, end line and end column, in bytes of UTF-8; the last three are 0 if unknown."""


class _Note(Struct, frozen=True, tag_field="note", tag=str.lower):
    pass


class Process(_Note, frozen=True):
    program: str
    directory: str
    include: tuple[str, ...]
    run: int
    seed: int
    jitter: bool
    python: str
    is_child: bool = False


class Name(_Note, frozen=True):
    id: int
    text: str


class Source(_Note, frozen=True):
    path: str
    latin1: str
    """The file's bytes, a character each."""

    def text(self) -> str:
        raw = self.latin1.encode("latin-1", "replace").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        try:
            encoding, _ = tokenize.detect_encoding(io.BytesIO(raw).readline)
            return raw.decode(encoding, "replace")
        except (SyntaxError, LookupError, ValueError):
            return raw.decode("utf-8", "replace")


class Move(Struct, frozen=True, array_like=True):
    """A step of a stack machine, in the outline of a function without source.

    The verbs: load, store or delete, each with local, field, attribute or item; constant, null,
    call, compare, not, compute, copy, swap, branch, jump, return and raise.
    """

    verb: str
    text: str
    pops: Annotated[int, Meta(ge=0)]
    pushes: int
    site: int
    target: int
    """The move that it may go to, or -1."""
    is_handled: bool


class Code(_Note, frozen=True):
    entry: SiteId
    module: str
    name: str
    path: str
    line: int
    parameters: tuple[str, ...]
    cells: tuple[str, ...]
    """Its variables that closures capture."""
    is_body: bool
    """Of a module or a class."""
    suspends: bool
    sites: tuple[tuple[SiteId, int, int, int, int], ...]
    """An id and a Span each."""
    outline: tuple[Move, ...] = ()


class Class(_Note, frozen=True):
    id: int
    module: str
    name: str
    kind: Literal[
        "object", "sequence", "mapping", "set", "lock", "cell", "array", "handle", "generator"
    ]
    bases: tuple[int, ...]
    """The rest of its method resolution order."""
    fields: tuple[str, ...]
    """Those that its own body or methods assign."""
    is_value: bool = False
    """Its instances compare and hash by value, and so are taken never to change."""
    is_bound: bool = True
    """Its module had it under its name when it was first seen; else it was still being made."""


class Module(_Note, frozen=True):
    id: int
    name: str


class Thread(_Note, frozen=True):
    id: int
    name: str


class Task(_Note, frozen=True):
    """One that the program gave a name."""

    id: int
    name: str


class Statement(_Note, frozen=True):
    """SQL or a command of Redis. `$n` stands for its parameter, and `#n` for its literal, that
    is operand n. "STAGE table" says that an ORM will insert or delete a row there."""

    id: int
    client: str
    database: str
    text: str
    begins: bool = False
    """It opens a transaction if none is open. A command of Redis is queued in a pipeline."""
    isolation: str = ""
    """The level that its client was told to use, if any."""
    is_handled: bool = False
    """The client catches the violation of a constraint."""


class Model(_Note, frozen=True):
    """A class whose instances stand for rows."""

    id: int
    table: str
    columns: dict[str, str]
    """By attribute."""
    unique: tuple[tuple[str, ...], ...]
    """The primary key first."""


class Problem(_Note, frozen=True):
    text: str


class Caveat(_Note, frozen=True):
    text: str


Note = (
    Caveat
    | Process
    | Name
    | Source
    | Code
    | Class
    | Module
    | Thread
    | Task
    | Statement
    | Model
    | Problem
)


@dataclass
class Tables:
    process: Process | None = None
    names: dict[int, str] = field(default_factory=dict)
    sources: dict[str, Source] = field(default_factory=dict)
    sites: dict[int, Code] = field(default_factory=dict)
    codes: list[Code] = field(default_factory=list)
    classes: dict[int, Class] = field(default_factory=dict)
    modules: dict[int, str] = field(default_factory=dict)
    threads: dict[int, str] = field(default_factory=dict)
    tasks: dict[int, str] = field(default_factory=dict)
    statements: dict[int, Statement] = field(default_factory=dict)
    models: dict[int, Model] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    _spans: dict[int, Span] = field(default_factory=dict)

    def add(self, note: Note) -> None:
        match note:
            case Process():
                self.process = note
            case Name():
                self.names[note.id] = note.text
            case Source():
                self.sources[note.path] = note
            case Code():
                self.codes.append(note)
                self.sites[note.entry] = note
                self.sites.update(zip(map(itemgetter(0), note.sites), repeat(note)))
            case Class():
                self.classes[note.id] = note
            case Module():
                self.modules[note.id] = note.name
            case Thread():
                self.threads[note.id] = note.name
            case Task():
                self.tasks[note.id] = note.name
            case Statement():
                self.statements[note.id] = note
            case Model():
                self.models[note.id] = note
            case Problem():
                self.problems.append(note.text)
            case Caveat():
                self.caveats.append(note.text)

    def span(self, site: int) -> Span:
        if site not in self._spans:
            code = self.sites[site]
            self._spans[code.entry] = code.line, 0, 0, 0
            self._spans.update((each[0], each[1:]) for each in code.sites)
        return self._spans[site]

    def thread_name(self, number: int) -> str:
        return self.threads.get(number, f"thread {number}")
