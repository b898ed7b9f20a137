"""Which uses of protected fields lie outside every unit of work and view that allows them."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from atomicinfer.source.program.bodies import ELEMENT, Context, Hold, Path, Use
from atomicinfer.source.program.entities import ALL, Class, Function, Protection, ViewDeclaration
from atomicinfer.source.program.kinds import Container, Kinds

Holds = frozenset[Hold]


class Gap(NamedTuple):
    use: Use
    owner: Class
    writes: bool


class Coverage:
    """It reads the declarations as they are when it is asked, so `annotate` can try some out."""

    def __init__(self, kinds: Kinds) -> None:
        self.kinds = kinds
        self._callers: dict[Function, list[tuple[Function, Context]]] = defaultdict(list)
        self.exposed: set[Function] = set()
        """Private methods that something other than their own object may call."""
        private: dict[str, list[Function]] = defaultdict(list)
        for function in kinds.bodies:
            if function.is_private:
                private[function.attribute].append(function)
        for caller in kinds.bodies:
            self._note_mentions(caller, private)

    def _note_mentions(self, caller: Function, private: dict[str, list[Function]]) -> None:
        body = self.kinds.bodies[caller]
        called = {(call.target, call.node.func.lineno) for call in body.calls}
        for use in body.uses:
            owner = self.kinds.class_of(caller, use.path[:-1])
            for helper in private.get(use.path[-1], ()):
                assert helper.owner
                if (
                    owner
                    and owner not in helper.owner.lineage
                    and helper.owner not in owner.lineage
                ):
                    continue
                is_call = (use.path, use.line) in called or "property" in helper.decorators
                if is_call and use.path[:-1] == (caller.receiver,):
                    self._callers[helper].append((caller, use.context))
                else:
                    self.exposed.add(helper)

    def declared(self, function: Function) -> Holds:
        return frozenset(
            ((unit.parameter,), name) for unit in function.units for name in unit.names
        )

    def entries(self, function: Function) -> list[Holds]:
        """What is held on entry, for each way of entering. Construction needs nothing: no entry."""
        receiver = function.receiver
        if receiver is None:
            subject = list(function.parameters)[: function.is_predicate]
            return [self.declared(function) | {((name,), ALL) for name in subject}]

        def on_self(method: Function, holds: Holds) -> Holds:
            own = ((path, name) for path, name in holds if path[0] == method.receiver)
            return frozenset(((receiver, *path[1:]), name) for path, name in own)

        # Walks from a private helper up to the methods that the outside calls.
        found: set[Holds] = set()
        pending = [(function, self.declared(function))]
        seen = set(pending)
        while pending:
            method, holds = pending.pop()
            if method.owner is None or method.is_constructor:
                continue
            if views := [v for v in method.owner.views().values() if method.attribute in v.methods]:
                found |= {holds | {((receiver,), view.name)} for view in views}
            elif not self.is_helper(method):
                found.add(holds)
            else:
                if method.is_predicate:
                    found.add(holds | {((receiver,), ALL)})
                for caller, context in self._callers[method]:
                    if context.deferred:
                        found.add(holds | on_self(caller, context.holds))
                        continue
                    state = caller, holds | on_self(caller, self.declared(caller) | context.holds)
                    if state not in seen:
                        seen.add(state)
                        pending.append(state)
        return sorted(found, key=sorted)

    def is_helper(self, method: Function) -> bool:
        """Only ever called by its own object, or by a guard of it."""
        callers = self._callers.get(method, ())
        is_called = method.is_predicate or any(caller is not method for caller, _ in callers)
        return is_called and method not in self.exposed and not self.kinds.bodies[method].suspends

    def ways(self, function: Function, context: Context) -> list[Holds]:
        """What is held at a place in a function, for each way of getting there."""
        if context.deferred:
            return [context.holds]
        return [entry | context.holds for entry in self.entries(function)]

    def holds_set(self, function: Function, holds: Holds, path: Path, wanted: Protection) -> bool:
        """Whether a set of the object at `path` is held, directly or through an alias."""
        if any(held == path and name in (ALL, *wanted.names) for held, name in holds):
            return True
        holder = path
        while holder[-1] == ELEMENT:
            holder = holder[:-1]
        owner = self.kinds.class_of(function, holder[:-1]) if len(holder) > 1 else None
        if owner is None or (outer := owner.set_of(holder[-1])) is None:
            return False
        return any(
            (alias.field, alias.elements) == (holder[-1], holder != path)
            and not set(alias.targets).isdisjoint([ALL, *wanted.names])
            for alias in owner.aliases()
        ) and self.holds_set(function, holds, holder[:-1], outer)

    def held_views(self, owner: Class, holds: Holds, path: Path) -> list[ViewDeclaration]:
        views = owner.views().values()
        return [view for view in views if (path, view.name) in holds or (path, ALL) in holds]

    def ways_to(self, function: Function, path: Path, context: Context) -> list[Holds]:
        """The ways on which the object at `path` may be shared."""
        if path[0] not in function.parameters:
            return []  # a local object may be new, or its threads may have ended
        ways = self.ways(function, context)
        if not ways and path[0] != function.receiver:
            return [self.declared(function) | context.holds]
        return ways

    def gaps(self, function: Function) -> Iterator[Gap]:
        for use in self.kinds.bodies[function].uses:
            path, attribute = use.path[:-1], use.path[-1]
            owner = self.kinds.class_of(function, path)
            if owner is None or not owner.protects(attribute):
                continue
            kind = self.kinds.field(owner, attribute)
            if use.indirect and not isinstance(kind, Container):
                continue
            writes = use.rebinds or (use.mutates and not isinstance(kind, Class))
            if not all(
                self._allows(function, holds, owner, use.path, writes)
                for holds in self.ways_to(function, path, use.context)
            ):
                yield Gap(use, owner, writes)

    def _allows(self, at: Function, holds: Holds, owner: Class, field: Path, writes: bool) -> bool:
        path, attribute = field[:-1], field[-1]
        protection = owner.set_of(attribute)
        if protection and self.holds_set(at, holds, path, protection):
            return True
        return any(
            attribute in (view.writes if writes else view.reads | view.writes)
            for view in self.held_views(owner, holds, path)
        )
