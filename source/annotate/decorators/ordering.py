"""The order in which the annotated program would take its own locks and the runtime's.

A node is a lock of the program, or an atomic set together with those that aliases join to it. All
instances of a class share a node, so a set taken under itself is a cycle too.
"""

from __future__ import annotations

import ast
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import networkx as nx

from atomicinfer.source.annotate.recorded import Recorded
from atomicinfer.source.program.bodies import Call, Context, Hold, Path, Taking
from atomicinfer.source.program.coverage import Coverage, Holds
from atomicinfer.source.program.entities import ALL, Class, Function
from atomicinfer.source.program.kinds import Container

_Entry = tuple[Function, Holds]
"""A function, and what its caller already holds of its parameters."""


class Cycle(NamedTuple):
    locks: list[str]
    sets: set[str]
    """The keys of the sets in it."""
    functions: list[Function]
    """Units of work on it: first those that take a lock while holding a set."""


def bind(receiver: Path | None, call: Call, callee: Function) -> dict[str, Path]:
    """The caller's path for each parameter of the callee."""
    names = list(callee.parameters)
    bound: dict[str, Path | None] = {}
    if names and ("classmethod" in callee.decorators or (callee.receiver and receiver)):
        bound[names.pop(0)] = receiver
    elif names and callee.is_constructor:
        names.pop(0)
    bound |= {
        name: call.arguments.get(name) or call.arguments.get(at) for at, name in enumerate(names)
    }
    return {name: path for name, path in bound.items() if path}


class Ordering:
    def __init__(self, recorded: Recorded, coverage: Coverage) -> None:
        self.recorded, self.coverage, self.kinds = recorded, coverage, recorded.kinds
        self.graph: nx.DiGraph[str] = nx.DiGraph()
        self.causes: dict[tuple[str, str], list[Function]] = defaultdict(list)
        self.node_of = self._join_aliases()
        self._steps: dict[_Entry, tuple[set[str], list[_Entry]]] = {}
        self._callers: dict[Function, list[Function]] = defaultdict(list)
        for caller in recorded.runs:
            for callee in recorded.recorded_callees(caller):
                self._callers[callee].append(caller)
        self.graph.add_edges_from((each.held, each.taken) for each in recorded.analysis.lock_order)
        for function in self.kinds.bodies:
            self._add_nestings(function)
            self._add_entries_under_locks(function)

    def cycles(self) -> Iterator[Cycle]:
        """Those that pass through a set; the others were there before."""
        for nodes in sorted(map(sorted, nx.strongly_connected_components(self.graph))):
            sets = {key for key, node in self.node_of.items() if node in nodes}
            edges = sorted(self.graph.subgraph(nodes).edges)
            if sets and edges:
                edges.sort(key=lambda edge: edge[0] not in sets)
                yield Cycle(nodes, sets, [each for edge in edges for each in self.causes[edge]])

    def _join_aliases(self) -> dict[str, str]:
        joined: nx.Graph[str] = nx.Graph()
        for owner in self.recorded.program.classes:
            joined.add_nodes_from(each.key for each in owner.sets())
            for alias in owner.declared_aliases:
                target, outer = self.kinds.field(owner, alias.field), owner.set_of(alias.field)
                while isinstance(target, Container):
                    target = target.element
                if outer and isinstance(target, Class):
                    inner = (each for name in alias.targets for each in target.sets_named(name))
                    joined.add_edges_from((outer.key, each.key) for each in inner)
        return {key: min(group) for group in nx.connected_components(joined) for key in group}

    def _nodes(self, function: Function, wanted: Holds, held: Holds = frozenset()) -> set[str]:
        """The nodes of `wanted`, but for those that are only taken again."""
        return {
            self.node_of[each.key]
            for path, name in wanted
            if (owner := self.kinds.class_of(function, path))
            for each in owner.sets_named(name)
            if not self.coverage.holds_set(function, held, path, each)
        }

    def _entries(self, function: Function, call: Call, held: Holds) -> Iterator[_Entry]:
        receiver, callees = self.recorded.callees(function, call)
        for callee in callees:
            passed = {
                ((parameter,), each.names[0])
                for parameter, path in bind(receiver, call, callee).items()
                if (owner := self.kinds.class_of(callee, (parameter,)))
                for each in owner.sets()
                if self.coverage.holds_set(function, held, path, each)
                or (held and self._is_new(function, path))
            }
            if callee.is_constructor and callee.receiver:
                passed.add(((callee.receiver,), ALL))
            yield callee, frozenset(passed)

    def _is_new(self, function: Function, path: Path) -> bool:
        """Nobody else can hold the lock of an object that a unit of work has just made."""
        is_local = len(path) == 1 and path[0] not in function.parameters
        return is_local and self.kinds.class_of(function, path) is not None

    def _unseen_entries(self, function: Function, held: Holds) -> Iterator[_Entry]:
        """Recorded calls that the source does not show, such as callbacks and operators.

        An accessor or operator of an object that is held is only re-entered.
        """
        run, written = self.recorded.runs.get(function), self.recorded.written_callees(function)
        for callee in self.recorded.recorded_callees(function):
            if not run or callee in written or callee.name not in run.calls_other:
                continue
            owner, receiver = callee.owner, callee.receiver
            paths = [
                path
                for path in self.kinds.bodies[function].paths.values()
                if (kind := self.kinds.class_of(function, path)) and owner in kind.lineage
            ]
            passed: set[Hold] = set()
            if owner and receiver and paths:
                for each in owner.sets():
                    if all(self.coverage.holds_set(function, held, path, each) for path in paths):
                        passed.add(((receiver,), each.names[0]))
            yield callee, frozenset(passed)

    def _taken_by(self, function: Function, taking: Taking, held: Holds) -> set[str]:
        locks = {self.recorded.lock_name(function, taking.lock)} if taking.lock else set()
        return locks | self._nodes(function, taking.holds, held | taking.context.holds)

    def _step(self, entry: _Entry) -> tuple[set[str], list[_Entry]]:
        """What one function takes anew, and what it enters."""
        function, given = entry
        declared, body = self.coverage.declared(function), self.kinds.bodies[function]
        taken, held = self._nodes(function, declared, given), given | declared
        if run := self.recorded.runs.get(function):
            taken.update(run.takes)
        for taking in body.takings:
            taken |= self._taken_by(function, taking, held)
        entries = list(self._unseen_entries(function, held))
        for call in body.calls:
            if not call.context.deferred:
                entries += self._entries(function, call, held | call.context.holds)
        return taken, entries

    def _taken(self, entries: list[_Entry]) -> set[str]:
        taken: set[str] = set()
        pending, seen = list(entries), set(entries)
        while pending:
            entry = pending.pop()
            if entry not in self._steps:
                self._steps[entry] = self._step(entry)
            taken |= self._steps[entry][0]
            pending += set(self._steps[entry][1]) - seen
            seen.update(self._steps[entry][1])
        return taken

    def _add(self, held: set[str], taken: set[str], *causes: Function) -> None:
        for edge in ((a, b) for a in held for b in taken):
            self.graph.add_edge(*edge)
            self.causes[edge] += causes

    def _add_nestings(self, function: Function) -> None:
        body, declared = self.kinds.bodies[function], self.coverage.declared(function)
        if own := self._nodes(function, declared):
            self._add(own, self._taken([(function, declared)]), function)

        def inner(context: Context) -> set[str]:
            locks = {self.recorded.lock_name(function, path) for path in context.locks}
            return locks | self._nodes(function, context.holds)

        for entry in self.coverage.entries(function):
            for taking in body.takings:
                self._add(inner(taking.context), self._taken_by(function, taking, entry))
            for call in body.calls:
                if held := inner(call.context):
                    entries = list(self._entries(function, call, entry | call.context.holds))
                    self._add(held, self._taken(entries), *(callee for callee, _ in entries))

    def _add_entries_under_locks(self, function: Function) -> None:
        """A recorded call under a lock takes the unit's sets there, unless its caller has them."""
        run, declared = self.recorded.runs.get(function), self.coverage.declared(function)
        if run is None or not declared:
            return
        runs = self.recorded.runs
        for lock in run.entered_under:
            given: list[Holds] = []
            for caller in self._callers[function]:
                takes = runs[caller].takes if self._may_lock_around(caller, function) else ()
                if lock in (*takes, *runs[caller].entered_under):
                    given += self._given(caller, function) or [frozenset()]
            for holds in given or [frozenset()]:
                self._add({lock}, self._nodes(function, declared, holds), function)

    def _may_lock_around(self, caller: Function, callee: Function) -> bool:
        """Itself, rather than only inside the functions that it calls."""
        nodes = caller.nodes
        if any(getattr(node, "attr", "") in ("acquire", "enter_context") for node in nodes):
            return True
        inside = {each for node in nodes if isinstance(node, ast.With) for each in ast.walk(node)}
        calls = self.kinds.bodies[caller].calls
        sites = {call.node for call in calls if callee in self.recorded.callees(caller, call)[1]}
        return bool(inside & sites if sites else inside)

    def _given(self, caller: Function, callee: Function) -> list[Holds]:
        found = []
        for held in self.coverage.entries(caller):
            entries = list(self._unseen_entries(caller, held))
            for call in self.kinds.bodies[caller].calls:
                entries += self._entries(caller, call, held | call.context.holds)
            given = [holds for each, holds in entries if each is callee]
            if (
                not given
                and callee.receiver
                and callee.name in self.recorded.runs[caller].calls_own
            ):
                own = (name for path, name in held if path == (caller.receiver,))
                given = [frozenset(((callee.receiver,), name) for name in own)]
            found += given
        return found
