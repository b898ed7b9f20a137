"""What a class and its bases declare, checked and put together.

Stacked decorators may refer to one another, so this waits until the class is first used.
"""

from collections.abc import Iterable, Iterator
from types import FunctionType

from .._guards.formulas import formula_of
from .._guards.history import Evaluator
from .._views.locks import Modes
from .._views.plan import hazards, plan
from .declarations import (
    IMPLICIT_SET,
    LAYOUT,
    UNIT,
    Action,
    Alias,
    AtomicSet,
    Guard,
    View,
    declared,
    inherited,
    mangled,
    unknown,
)


class Layout:
    """It has no reference to its class, which could keep an instance alive."""

    def __init__(self, cls: type, *, of_class: bool = False) -> None:
        """With `of_class`, it is for the class itself, which has only the sets."""
        self.class_id = id(cls)
        self.class_name = cls.__name__
        self._lineage = [base.__name__ for base in cls.__mro__]
        self.sets: dict[str, frozenset[str]] = {}
        self._synonyms: dict[str, str] = {}
        for each in inherited(cls, AtomicSet):
            self._add_set(each)
        if of_class:
            cls = object  # which declares nothing
        self.guards = _guards_of(cls)
        self.evaluator = Evaluator({name: each.formula for name, each in self.guards.items()})
        if self.guards and not self.sets:
            # A guard may read any field, so the set keeps the holders of views out too.
            viewed = frozenset[str]().union(*(v.reads | v.writes for v in inherited(cls, View)))
            self._add_set(AtomicSet(IMPLICIT_SET, viewed, False))
        self.set_of = {field: name for name, fields in self.sets.items() for field in fields}

        self.aliases: dict[str, list[Alias]] = {}
        self.element_aliases: dict[str, list[Alias]] = {}  # by set
        for alias in inherited(cls, Alias):
            if alias.field not in self.set_of:
                raise ValueError(
                    f"the alias {self.class_name}.{alias.field} is in no atomic set;"
                    " name the field in @atomic_set"
                )
            self.aliases.setdefault(alias.field, []).append(alias)
            if alias.elements:
                self.element_aliases.setdefault(self.set_of[alias.field], []).append(alias)
        self.actions = [*dict.fromkeys(each.method for each in inherited(cls, Action))]

        self.views: dict[str, View] = {}
        for view in inherited(cls, View):
            self._add_view(view)
        self.modes = self._plan_locks(inherited(cls, View))
        self.preferred = {m: view.name for view in inherited(cls, View) for m in view.preferred}

        debugged = {self._synonyms[each.name] for each in inherited(cls, AtomicSet) if each.debug}
        self.checked = {field for name in debugged for field in self.sets[name]}
        self.checked.update(*(v.reads | v.writes for v in self.views.values() if v.debug))
        for names, scope in _named_by_units(cls):
            self.select(names, scope)

    def find(self, name: str, scope: str = "") -> str | None:
        """The set that code in the class `scope` means by `name`."""
        for class_name in (scope, *self._lineage):
            if found := self._synonyms.get(mangled(name, class_name)):
                return found
        return None

    def select(self, names: tuple[str, ...], scope: str = "") -> Iterable[str]:
        """The sets called `names`, or all for none."""
        found = []
        for name in names:
            if (each := self.find(name, scope)) is None:
                raise unknown("atomic set", name, self.class_name, self.sets)
            found.append(each)
        return found or self.sets

    def _add_set(self, new: AtomicSet) -> None:
        extended = [
            name
            for name, fields in self.sets.items()
            if fields & new.fields or self._synonyms.get(new.name) == name
        ]
        name = extended[0] if extended else new.name
        self.sets[name] = new.fields.union(*(self.sets[each] for each in extended))
        for each in extended[1:]:
            del self.sets[each]
        self._synonyms = {a: name if b in extended else b for a, b in self._synonyms.items()}
        self._synonyms[new.name] = name

    def _add_view(self, new: View) -> None:
        if self.find(new.name):
            raise ValueError(f"{new.name!r} is both a view and an atomic set of {self.class_name}")
        if old := self.views.get(new.name):
            # A subclass may only widen a view (4.3), so its declaration adds to the inherited one.
            both = None
            if old.incompatible is not None and new.incompatible is not None:
                both = old.incompatible | new.incompatible
            new = View(
                new.name,
                old.reads | new.reads,
                old.writes | new.writes,
                old.methods | new.methods,
                old.preferred | new.preferred,
                both,
                old.debug or new.debug,
            )
        self.views[new.name] = new

    def _plan_locks(self, declarations: list[View]) -> dict[str, Modes]:
        reads = {name: view.reads for name, view in self.views.items()}
        writes = {name: view.writes for name, view in self.views.items()}
        # A set that shares a field with a view is also a view, which writes all its members.
        viewed = frozenset[str]().union(*reads.values(), *writes.values())
        writes |= {name: fields for name, fields in self.sets.items() if fields & viewed}
        incompatible = hazards(reads, writes)
        for name, view in self.views.items():
            if view.incompatible is not None:
                incompatible[name] = set()
        for view in declarations:
            for other in sorted(view.incompatible or ()):
                if other not in self.views:
                    raise unknown("view", other, self.class_name, self.views)
                incompatible[view.name].add(other)
        modes = {name: Modes(frozenset({name})) for name in incompatible}
        for index, clique in enumerate(plan(incompatible)):
            for name in clique.views:
                lock = 1 << index
                exclusive = 0 if name == clique.reader else lock
                modes[name] = modes[name].plus(Modes(locks=lock, exclusive=exclusive))
        return modes


def _guards_of(cls: type) -> dict[str, Guard]:
    guards: dict[str, Guard] = {}
    for base in reversed(cls.__mro__):
        for new in reversed(declared(base, Guard)):
            guards[new.method] = _overriding(new, guards.get(new.method))
    return guards


def _overriding(new: Guard, old: Guard | None) -> Guard:
    if all(part.operator != "super_guard" for part in new.formula.parts()):
        return new
    earlier = old.formula if old else formula_of(True)
    return new._replace(
        formula=new.formula.rewritten(lambda f: earlier if f.operator == "super_guard" else f),
        timeout=old.timeout if old and new.timeout is None else new.timeout,
    )


def _named_by_units(cls: type) -> Iterator[tuple[tuple[str, ...], str]]:
    for member in vars(cls).values():
        parts = (member.fget, member.fset, member.fdel) if type(member) is property else (member,)
        for part in parts:
            if isinstance(part, FunctionType) and (unit := vars(part).get(UNIT)) and unit.sets:
                yield unit.sets, unit.scope


def in_use(cls: type) -> bool:
    """Whether it is too late to declare more, for the class or for a subclass."""
    return vars(cls).get(LAYOUT) is not None or any(map(in_use, type.__subclasses__(cls)))


def layout_of(cls: type) -> Layout:
    layout: Layout | None = getattr(cls, LAYOUT, None)
    if layout is None or layout.class_id != id(cls):
        layout = Layout(cls)
        setattr(cls, LAYOUT, layout)
    return layout
