"""Refuses sections that could make the program hang, or run before their lock is made."""

import ast
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import networkx as nx

from atomicinfer.infer.model import Finding, short
from atomicinfer.infer.reading.syntax import last_name
from atomicinfer.source.annotate.locks import making
from atomicinfer.source.annotate.locks.covering import Covering
from atomicinfer.source.annotate.locks.lock import Lock
from atomicinfer.source.annotate.locks.sections import Section
from atomicinfer.source.annotate.recorded import Recorded
from atomicinfer.source.program.bodies import Path
from atomicinfer.source.program.entities import Function


class Part(NamedTuple):
    """What a patch does with one lock."""

    name: str
    lock: Lock
    sections: list[Section]
    alarms: list[Finding]
    """Those that it ends."""


class Unfit(Exception):
    """Why a lock will not do."""


class Safety:
    def __init__(self, recorded: Recorded) -> None:
        self._recorded = recorded
        self.parts: list[Part] = []
        self._order: nx.DiGraph[str] = nx.DiGraph()
        self._order.add_edges_from((each.held, each.taken) for each in recorded.analysis.lock_order)
        self._under: dict[Function, set[tuple[Function, Path]]] = {}
        """The locks that the source shows a function to be called under."""
        for function, body in recorded.bodies.items():
            for taking in body.takings:
                for outer in taking.context.locks if taking.lock else ():
                    names = (
                        recorded.lock_name(function, each or ()) for each in (outer, taking.lock)
                    )
                    self._order.add_edge(*names)
            for call in body.calls:
                for callee in recorded.reached(function, [call]) if call.context.locks else ():
                    locks = {(function, each) for each in call.context.locks}
                    self._under.setdefault(callee, set()).update(locks)

    @cached_property
    def _interrupting(self) -> set[Function]:
        """What finalisers and signal handlers call. They may run in a thread that has the lock."""
        names = {"__del__"}
        for node in (n for each in self._recorded.program.modules for n in ast.walk(each.tree)):
            if isinstance(node, ast.Call) and last_name(node.func) in ("signal", "finalize", "ref"):
                names.update(last_name(n) for each in node.args[1:2] for n in ast.walk(each))
        return self._recorded.reached_from(e for e in self._recorded.bodies if e.node.name in names)

    def add(self, part: Part) -> None:
        self._order.add_edges_from(self._edges(part))
        self.parts.append(part)

    def new_locks(self) -> list[Lock]:
        """In the order in which to define them: one that is taken under another comes first.

        `fork` takes the global ones, from the last defined to the first. It must not hold an inner
        lock while it waits for an outer one.
        """
        locks = {each.lock.names: each.lock for each in self.parts if each.lock.is_new}
        new = {name for names in locks for name in names if name in self._order}

        def inner(lock: Lock) -> set[str]:
            return {e for name in lock.names & new for e in nx.descendants(self._order, name)} & new

        return sorted(locks.values(), key=lambda each: len(inner(each)))

    def check(self, part: Part, covering: Covering) -> None:
        """Raises Unfit."""
        if not part.lock.is_reentrant:
            self._require_no_reentry(part, covering.existing)
        if part.lock.is_per_instance:
            self._require_one_instance(part)
        if not part.lock.is_new:
            self._require_prompt_holders(part.lock, covering)
            if early := making.too_early(self._recorded, part.lock, part.sections):
                raise Unfit(f"{short(early.function.name)} may run before the lock is made")
        self._require_no_cycle(part)

    def _require_prompt_holders(self, lock: Lock, covering: Covering) -> None:
        """A new waiter hangs if the holder waits for it, or calls back into it."""
        seen_under = (locks for lines in covering.uses.lines.values() for locks in lines.values())
        if lock.is_reentrant and any(map(lock.is_among, seen_under)):
            return  # the fields' users wait for it already
        for section in covering.existing:
            unknown = {} if lock.is_reentrant else covering.slow[section.function]
            for line, reason in (unknown | covering.blocking[section.function]).items():
                if line in section.lines:
                    raise Unfit(f"{short(section.function.name)} holds the lock as it {reason}")

    def _require_no_cycle(self, part: Part) -> None:
        edges = sorted(each for each in self._edges(part) if not self._order.has_edge(*each))
        graph = self._order.copy()
        graph.add_edges_from(edges)
        for outer, inner in edges:
            if nx.has_path(graph, inner, outer):
                other = inner if outer in part.lock.names else outer
                raise Unfit(f"a lock would add a lock-order cycle with {short(other)}")

    def _require_one_instance(self, part: Part) -> None:
        """Two threads could take the locks of two instances in opposite orders."""
        recorded = self._recorded
        alike = (each for each in (*self.parts, part) if each.lock.names == part.lock.names)
        sections = [section for each in alike for section in each.sections]
        locking = {each.function for each in sections}
        for section in sections:
            under = [(section.function, section.calls(recorded))]
            under += [(each, recorded.bodies[each].calls) for each in section.reached(recorded)]
            for function, calls in under:
                others = (e for e in calls if not e.target or e.target[:-1] != (function.receiver,))
                if recorded.reached(function, others) & locking:
                    raise Unfit(f"{short(function.name)} would lock two instances")

    def _require_no_reentry(self, part: Part, existing: Sequence[Section]) -> None:
        recorded, lock = self._recorded, part.lock
        new = {each.function for each in part.sections}
        takers = {
            function
            for function in recorded.bodies
            if any(lock.is_taken_by(function, node) for node in function.nodes)
        }
        twice = [each for each in existing if each.reached(recorded) & new]
        for section in part.sections:
            function = section.function
            own = [each for each in existing if each.function is function]
            if (
                section.reached(recorded) & (new | takers)
                or function in self._interrupting
                or any(section.overlap(each) for each in own)
                or (function in takers and not own)  # by `acquire()`
                or any(lock.is_called(path[-1]) for _, path in self._under.get(function, ()))
            ):
                twice.append(section)
        if twice:
            raise Unfit(f"{short(twice[0].function.name)} would take the lock twice")

    def _edges(self, part: Part) -> set[tuple[str, str]]:
        """What its sections add to the lock order: each lock, with one that is taken under it."""
        recorded, names, edges = self._recorded, part.lock.names, set()
        for section in part.sections:
            reached = section.reached(recorded)
            outer, inner = self._locks_around(section, part.lock, reached)
            for earlier, other in ((p.lock, each) for p in self.parts for each in p.sections):
                overlap = section.overlap(other)
                is_inside = overlap == len(section.lines)
                if overlap and not is_inside and overlap != len(other.lines):
                    raise Unfit(f"its block would straddle that of {earlier.text}")
                if other.function in reached or (overlap and not is_inside):
                    inner |= earlier.names
                if is_inside or section.function in other.reached(recorded):
                    outer |= earlier.names
            if not part.lock.is_reentrant and not names.isdisjoint(outer | inner):
                raise Unfit(f"{short(section.function.name)} would take the lock twice")
            edges |= {(a, b) for a in outer - names for b in names}
            edges |= {(a, b) for a in names for b in inner - names}
        return edges

    def _locks_around(
        self, section: Section, lock: Lock, reached: set[Function]
    ) -> tuple[set[str], set[str]]:
        """The program's locks that may be held at its start, and those that it may take."""
        recorded, function, runs = self._recorded, section.function, self._recorded.runs
        outer = set(self._under.get(function, ()))
        inner = {(f, t.lock) for f in reached for t in recorded.bodies[f].takings if t.lock}
        ends = {n.lineno: n.end_lineno for n in function.nodes if isinstance(n, ast.With)}
        for taking in recorded.bodies[function].takings:
            end = ends.get(taking.line) or section.lines.stop
            if taking.lock and taking.line in section.lines:
                inner.add((function, taking.lock))
            elif taking.lock and taking.line < section.lines.start <= end:
                outer.add((function, taking.lock))

        def named(paths: set[tuple[Function, Path]]) -> set[str]:
            return {
                recorded.lock_name(f, path) for f, path in paths if not lock.is_called(path[-1])
            }

        seen_outer = runs[function].entered_under if function in runs else ()
        seen_inner = (name for each in reached if each in runs for name in runs[each].takes)
        return named(outer).union(seen_outer), named(inner).union(seen_inner)
