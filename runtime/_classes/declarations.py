"""What the decorators declare, and where a class keeps it."""

from collections.abc import Iterable
from typing import NamedTuple, TypeVar

from .._guards.formulas import Formula

DECLARED = "__atomicinfer_declared__"
LAYOUT = "__atomicinfer_layout__"
UNIT = "__atomicinfer_unit__"
IMPLICIT_SET = "guards"


class AtomicSet(NamedTuple):
    name: str
    fields: frozenset[str]
    debug: bool


class Alias(NamedTuple):
    field: str
    sets: tuple[str, ...]
    elements: bool


class View(NamedTuple):
    name: str
    reads: frozenset[str]
    writes: frozenset[str]
    methods: frozenset[str]
    preferred: frozenset[str]
    incompatible: frozenset[str] | None
    debug: bool


class Guard(NamedTuple):
    method: str
    formula: Formula
    timeout: float | None
    apart: bool = False  # from the method's body, so the method may be missing


class Action(NamedTuple):
    method: str


Declaration = AtomicSet | Alias | View | Guard | Action
_D = TypeVar("_D", bound=Declaration)


def declare(cls: type, declaration: Declaration) -> None:
    # In the class's namespace, which dataclass(slots=True) copies to the class that it makes.
    setattr(cls, DECLARED, (declaration, *vars(cls).get(DECLARED, ())))
    setattr(cls, LAYOUT, None)


def declared(cls: type, kind: type[_D]) -> list[_D]:
    """The declarations on `cls` itself, from the top decorator down."""
    return [each for each in vars(cls).get(DECLARED, ()) if isinstance(each, kind)]


def inherited(cls: type, kind: type[_D]) -> list[_D]:
    return [each for base in reversed(cls.__mro__) for each in declared(base, kind)]


def mangled(name: str, class_name: str) -> str:
    stem = class_name.lstrip("_")
    return f"_{stem}{name}" if stem and name[:2] == "__" and name[-2:] != "__" else name


def unknown(kind: str, name: str, class_name: str, known: Iterable[str]) -> ValueError:
    choices = ", ".join(map(repr, sorted(known))) or "none"
    return ValueError(f"{class_name} has no {kind} {name!r}; it has {choices}")
