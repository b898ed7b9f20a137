"""The classes and functions of a program, and the annotations that they carry."""

from __future__ import annotations

import ast
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from atomicinfer.infer.model import CONSTRUCTORS
from atomicinfer.infer.reading.syntax import Definition, dotted, first_line
from atomicinfer.runtime._classes.declarations import IMPLICIT_SET, mangled
from atomicinfer.source.program.imports import Imports

ALL = "*"
"""Stands for every set of an object."""


@dataclass(eq=False)
class Module:
    path: str
    name: str
    """A package's ends in `.__init__`."""
    tree: ast.Module
    predicate_lines: set[int] = field(default_factory=set)
    """Those of the lambdas in guards."""

    @property
    def imported_as(self) -> str:
        return self.name.removesuffix(".__init__")

    @cached_property
    def imports(self) -> Imports:
        return Imports(self.tree, self.name)


@dataclass(eq=False)
class SetDeclaration:
    name: str
    fields: tuple[str, ...]
    line: int = 0
    """0 for one that `annotate` is about to write, here and in the other declarations."""


@dataclass(eq=False)
class AliasDeclaration:
    field: str
    targets: tuple[str, ...]
    elements: bool
    line: int = 0


@dataclass(eq=False)
class ViewDeclaration:
    name: str
    reads: frozenset[str]
    writes: frozenset[str]
    methods: frozenset[str]
    """The preferred ones too."""
    preferred: frozenset[str]
    incompatible: frozenset[str] | None
    line: int

    def plus(self, other: ViewDeclaration) -> ViewDeclaration:
        mine, theirs = self.incompatible, other.incompatible
        return ViewDeclaration(
            self.name,
            self.reads | other.reads,
            self.writes | other.writes,
            self.methods | other.methods,
            self.preferred | other.preferred,
            None if mine is None or theirs is None else mine | theirs,
            other.line,
        )


@dataclass(frozen=True)
class UnitDeclaration:
    parameter: str
    names: tuple[str, ...]
    own: bool
    """Written as `unit_of_work`, rather than as `unit_for`."""
    line: int = 0


class Mention(NamedTuple):
    """A member of a class that a decorator names."""

    name: str
    line: int


@dataclass
class Protection:
    """An atomic set as one class sees it, with what the class inherits."""

    key: str
    """The class that first declares it, `#`, and its name there."""
    names: list[str]
    fields: set[str]


@dataclass(eq=False)
class Class:
    module: Module
    qualname: str
    node: ast.ClassDef
    bases: list[Class] = field(default_factory=list)
    foreign_bases: list[str] = field(default_factory=list)
    methods: list[Function] = field(default_factory=list)
    declared_sets: list[SetDeclaration] = field(default_factory=list)
    declared_aliases: list[AliasDeclaration] = field(default_factory=list)
    declared_views: list[ViewDeclaration] = field(default_factory=list)
    declared_guards: list[Mention] = field(default_factory=list)
    events: list[Mention] = field(default_factory=list)
    tree_links: list[Mention] = field(default_factory=list)
    """What its inherited and collection attributes follow."""
    keeps_history: bool = False
    is_opaque: bool = False
    """Some declaration is computed, so that it cannot be read."""

    @property
    def name(self) -> str:
        return f"{self.module.imported_as}.{self.qualname}"

    @cached_property
    def lineage(self) -> list[Class]:
        """Itself and then its ancestors, each before its own bases."""
        order = [self, *(each for base in self.bases for each in base.lineage)]
        return list(dict.fromkeys(reversed(order)))[::-1]

    @property
    def outside_bases(self) -> set[str]:
        """The last part of the name of each ancestor that is in none of the files."""
        return {name.rpartition(".")[2] for each in self.lineage for name in each.foreign_bases}

    def mangle(self, name: str) -> str:
        return mangled(name, self.node.name)

    def as_written(self, name: str) -> str:
        """How the class's own code spells an attribute."""
        plain = name.removeprefix(f"_{self.node.name.lstrip('_')}")
        return plain if self.mangle(plain) == name else name

    def method(self, name: str, *, inherited: bool = False) -> list[Function]:
        """The nearest definitions of a name; a property has several."""
        for each in self.lineage[inherited:]:
            if found := [method for method in each.methods if method.attribute == name]:
                return found
        return []

    def sets(self) -> list[Protection]:
        found: list[Protection] = []
        for owner in reversed(self.lineage):
            for declared in owner.declared_sets:
                # Other classes may spell a private name as its own class does.
                names = list(dict.fromkeys([declared.name, owner.as_written(declared.name)]))
                for each in found:
                    if declared.name in each.names or each.fields & set(declared.fields):
                        each.names += names
                        each.fields.update(declared.fields)
                        break
                else:
                    key = f"{owner.name}#{declared.name}"
                    found.append(Protection(key, names, set(declared.fields)))
        if not found and (guarding := [each for each in self.lineage if each.declared_guards]):
            viewed = {name for view in self.views().values() for name in view.reads | view.writes}
            found.append(Protection(f"{guarding[-1].name}#{IMPLICIT_SET}", [IMPLICIT_SET], viewed))
        return found

    def guards(self, method: str) -> bool:
        return any(name == method for each in self.lineage for name, _ in each.declared_guards)

    def monitors(self, method: str) -> bool:
        """The method has a guard, or a guard names it as an event."""
        is_event = any(name == method for each in self.lineage for name, _ in each.events)
        return is_event or self.guards(method)

    def set_of(self, attribute: str) -> Protection | None:
        return next((each for each in self.sets() if attribute in each.fields), None)

    def sets_named(self, name: str) -> list[Protection]:
        return [each for each in self.sets() if name == ALL or name in each.names]

    def aliases(self) -> list[AliasDeclaration]:
        return [alias for each in self.lineage for alias in each.declared_aliases]

    def views(self) -> dict[str, ViewDeclaration]:
        """A subclass's declaration adds to the view that it inherits."""
        found: dict[str, ViewDeclaration] = {}
        for view in (view for each in reversed(self.lineage) for view in each.declared_views):
            found[view.name] = found[view.name].plus(view) if view.name in found else view
        return found

    def protects(self, attribute: str) -> bool:
        in_view = any(attribute in view.reads | view.writes for view in self.views().values())
        return in_view or self.set_of(attribute) is not None


@dataclass(eq=False)
class Function:
    module: Module
    qualname: str
    node: Definition
    owner: Class | None
    """The class that it is a method of."""
    context: Class | None
    """The class that mangles its private names."""
    units: list[UnitDeclaration] = field(default_factory=list)
    is_predicate: bool = False
    """A guard runs it, with all the sets of its first argument held."""

    @property
    def name(self) -> str:
        return f"{self.module.imported_as}.{self.qualname}"

    @cached_property
    def attribute(self) -> str:
        return self.mangle(self.node.name)

    @cached_property
    def parameters(self) -> dict[str, ast.expr | None]:
        """With their type annotations."""
        given = self.node.args
        every = (*given.posonlyargs, *given.args, *given.kwonlyargs)
        return {each.arg: each.annotation for each in every}

    @property
    def first_parameter(self) -> str | None:
        return next(iter(self.parameters), None)

    @cached_property
    def nodes(self) -> list[ast.AST]:
        """Its whole syntax tree, with the functions inside it."""
        return list(ast.walk(self.node))

    @cached_property
    def decorators(self) -> set[str]:
        """The last part of each one's name."""
        named = (d.func if isinstance(d, ast.Call) else d for d in self.node.decorator_list)
        return {dotted(each).rpartition(".")[2] for each in named}

    @cached_property
    def receiver(self) -> str | None:
        """What an instance method calls `self`."""
        is_static = self.decorators & {"staticmethod", "classmethod"}
        is_static_by_name = self.node.name in ("__new__", "__init_subclass__", "__class_getitem__")
        if self.owner is None or is_static or is_static_by_name:
            return None
        return self.first_parameter

    @property
    def is_constructor(self) -> bool:
        """Or a finaliser: no other thread has the object then either."""
        return self.owner is not None and self.node.name in {*CONSTRUCTORS, "__del__"}

    @property
    def is_private(self) -> bool:
        name = self.node.name
        return self.receiver is not None and name.startswith("_") and not name.endswith("__")

    @property
    def first_line(self) -> int:
        return first_line(self.node)

    def mangle(self, name: str) -> str:
        return self.context.mangle(name) if self.context else name
