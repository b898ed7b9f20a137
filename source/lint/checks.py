"""The static checks of "Views: Synthesizing Fine-Grained Concurrency Control", 4.2 and 4.3."""

import builtins
import sys
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from itertools import combinations_with_replacement
from pathlib import Path
from typing import NamedTuple

from atomicinfer.source.lint.inheritance import broken_promises
from atomicinfer.source.lint.suspensions import awaits_while_holding
from atomicinfer.source.program import declarations, files
from atomicinfer.source.program.coverage import Coverage
from atomicinfer.source.program.entities import ALL, Class, Function, Module, ViewDeclaration
from atomicinfer.source.program.escapes import escapes
from atomicinfer.source.program.kinds import Container, Kinds

_Found = Iterator[tuple[int, str, str]]
"""Lines, messages and codes."""

_BASES_WITHOUT_FIELDS = frozenset({"object", "ABC", "Generic", "Protocol"})


class Problem(NamedTuple):
    file: str
    line: int
    message: str
    code: str

    def __str__(self) -> str:
        return f"{self.file}:{self.line}: {self.message} [{self.code}]"


def _load(path: Path) -> Module:
    tree = files.parse(files.decode(files.read(path), path), str(path))
    return Module(str(path), files.module_name(path), tree)


def lint(paths: Iterable[Path]) -> list[Problem]:
    program = declarations.read(map(_load, files.find(paths)))
    checker = _Checker(Kinds(program))
    found = {
        Problem(owner.module.path, *each)
        for owner in program.classes
        for each in checker.check_class(owner)
    } | {
        Problem(function.module.path, *each)
        for function in program.functions
        for each in checker.check_function(function)
    }
    found |= {
        Problem(module.path, line, message, "held-across-await")
        for module in program.modules
        for line, message in awaits_while_holding(program, module)
    }
    return sorted(found)


def _unknown(
    line: int, what: str, names: Iterable[str], known: Iterable[str], place: str
) -> _Found:
    choices = sorted(known)
    for name in sorted(set(names) - {ALL, *choices}):
        hint = "".join(f"; did you mean {each!r}?" for each in get_close_matches(name, choices, 1))
        yield line, f"{place} has no {what} {name!r}{hint}", f"unknown-{what.split()[0]}"


class _Checker:
    def __init__(self, kinds: Kinds) -> None:
        self.kinds = kinds
        self.coverage = Coverage(kinds)
        self.set_from_outside = {
            path[-1]
            for function, body in kinds.bodies.items()
            for path, *_ in body.stores
            if len(path) > 1 and path[:-1] != (function.receiver,)
        }

    def _family(self, owner: Class) -> list[Class]:
        """A mixin may name what only its subclasses, or their other bases, define."""
        heirs = [owner, *self.kinds.program.descendants(owner)]
        return [each for heir in heirs for each in heir.lineage]

    def _is_open(self, owner: Class) -> bool:
        """It may have members that the files given do not show."""
        is_opaque = any(each.is_opaque for each in owner.lineage)
        return is_opaque or bool(owner.outside_bases - _BASES_WITHOUT_FIELDS)

    def _unknown_sets(
        self, line: int, owner: Class | None, names: Iterable[str], what: str = "set"
    ) -> _Found:
        if owner is None:
            return
        family = self._family(owner)
        # A class from a library, such as Thread, brings fields but hardly any sets.
        if any(each.is_opaque for each in family) or self._has_unseen_base(owner):
            return
        known = {name for each in family for found in each.sets() for name in found.names}
        if what != "set":
            known |= {view.name for each in family for view in each.declared_views}
        yield from _unknown(line, what, names, known, owner.qualname)

    def _has_unseen_base(self, owner: Class) -> bool:
        tops = {name.partition(".")[0] for each in owner.lineage for name in each.foreign_bases}
        return bool(tops - sys.stdlib_module_names - set(dir(builtins)))

    def check_class(self, owner: Class) -> _Found:
        yield from self._members(owner)
        yield from self._aliases(owner)
        yield from self._overlaps(owner)
        yield from self._hazards(owner)
        for line, message in broken_promises(self.coverage, owner):
            yield line, message, "inheritance"

    def _members(self, owner: Class) -> _Found:
        if self._has_unseen_base(owner):
            return
        family, place = self._family(owner), owner.qualname
        fields = {name for each in family for name in self.kinds.fields[each]}
        methods = {method.attribute for each in family for method in each.methods}
        fields |= self.set_from_outside
        if self._is_open(owner):
            fields |= {
                use.path[-1]
                for each in family
                for method in each.methods
                for use in self.kinds.bodies[method].uses
            }
        else:
            for name, line in (*owner.declared_guards, *owner.events):
                yield from _unknown(line, "method", [name], methods, place)
            for name, line in owner.tree_links:
                yield from _unknown(line, "field", [name], fields | methods, place)
        for declared in owner.declared_sets:
            yield from _unknown(declared.line, "field", declared.fields, fields, place)
        for view in owner.declared_views:
            yield from _unknown(view.line, "field", view.reads | view.writes, fields, place)
            yield from _unknown(view.line, "method", view.methods, methods, place)
            if not any(each.is_opaque for each in family):
                views = [each.name for relative in family for each in relative.declared_views]
                yield from _unknown(view.line, "view", view.incompatible or (), views, place)

    def _aliases(self, owner: Class) -> _Found:
        for alias in owner.declared_aliases:
            is_certain = not self._has_unseen_base(owner) and not owner.is_opaque
            if is_certain and not owner.set_of(alias.field):
                message = f"the alias {alias.field!r} is in no atomic set of {owner.qualname}"
                yield alias.line, message, "unknown-field"
            target = self.kinds.field(owner, alias.field)
            if alias.elements and isinstance(target, Container):
                target = target.element
            if isinstance(target, Class):
                yield from self._unknown_sets(alias.line, target, alias.targets)

    def _overlaps(self, owner: Class) -> _Found:
        seen: set[str] = set()
        for declared in owner.declared_sets:
            for name in sorted(seen.intersection(declared.fields)):
                yield declared.line, f"{owner.qualname}.{name} is in two atomic sets", "overlap"
            seen.update(declared.fields)

    def _hazards(self, owner: Class) -> _Found:
        for a, b in combinations_with_replacement(owner.views().values(), 2):
            own = [view for view in (a, b) if view.name in {v.name for v in owner.declared_views}]
            clash = a.writes & (b.reads | b.writes) | b.writes & a.reads
            if own and clash and _are_compatible(a, b):
                who = f"views {a.name!r} and {b.name!r} are compatible"
                who = f"view {a.name!r} is compatible with itself" if a is b else who
                fields = ", ".join(sorted(clash))
                yield (
                    own[-1].line,
                    f"{who}, but one holder writes {fields} as another uses it",
                    "hazard",
                )

    def check_function(self, function: Function) -> _Found:
        yield from self._units(function)
        yield from self._calls(function)
        for line, message in escapes(self.kinds, function):
            yield line, message, "escape"
        gaps = list(self.coverage.gaps(function))
        written = {(gap.use.line, gap.use.path) for gap in gaps if gap.writes}
        for use, owner, _ in gaps:
            verb = "writes" if (use.line, use.path) in written else "reads"
            what = f"{function.qualname} {verb} {owner.qualname}.{use.path[-1]}"
            if found := owner.set_of(use.path[-1]):
                message = f"{what} outside a unit of work for the set {found.names[0]!r}"
                yield use.line, message, "outside-set"
            else:
                yield use.line, f"{what} without a view that allows it", "outside-view"

    def _units(self, function: Function) -> _Found:
        body = self.kinds.bodies[function]
        for unit in function.units:
            yield from _unknown(
                unit.line, "parameter", [unit.parameter], function.parameters, function.qualname
            )
            owner = self.kinds.class_of(function, (unit.parameter,))
            yield from self._unknown_sets(unit.line, owner, unit.names, "set or view")
            for path, value, _ in body.stores:
                if path == (unit.parameter,) and value:
                    message = (
                        f"{unit.parameter} is assigned, but the lock stays with the old object"
                    )
                    yield value.lineno, message, "reassigned"
        for taking in body.takings:
            for path, name in taking.holds:
                owner = self.kinds.class_of(function, path)
                what = "view or set" if owner and owner.views() else "set or view"
                yield from self._unknown_sets(taking.line, owner, [name], what)

    def _calls(self, function: Function) -> _Found:
        for call in self.kinds.bodies[function].calls:
            if not call.target or len(call.target) < 2:
                continue
            path, name = call.target[:-1], call.target[-1]
            owner = self.kinds.class_of(function, path)
            views = [v for v in owner.views().values() if name in v.methods] if owner else []
            if not owner or not views or any(name in view.preferred for view in views):
                continue
            if not all(
                any(name in view.methods for view in self.coverage.held_views(owner, holds, path))
                for holds in self.coverage.ways_to(function, path, call.context)
            ):
                needed = " or ".join(repr(view.name) for view in views)
                message = f"{function.qualname} calls {name}() without the view {needed}"
                yield call.node.lineno, message, "outside-view"


def _are_compatible(a: ViewDeclaration, b: ViewDeclaration) -> bool:
    """For two views with a hazard. One that declares nothing has its hazards inferred."""
    if a.incompatible is None or b.incompatible is None:
        return False
    return b.name not in a.incompatible and a.name not in b.incompatible
