"""One graph of waiting, and its cycles.

A node is a lock, or something that one thread awaits of another, such as its end. An edge says that
whoever has the one, or is to provide it, first waits for the other.
"""

from collections.abc import Iterator
from itertools import combinations, islice, pairwise, product
from math import prod

import networkx as nx

from atomicinfer.infer.catalog import Catalog
from atomicinfer.infer.observations import Cycle, Evidence, Nesting
from atomicinfer.infer.replay.order import Clock
from atomicinfer.infer.replay.threads import Call, Held, Thread, example
from atomicinfer.tracefile.events import Awaited

MAX_VARIANTS = 8  # of one edge
MAX_OUTER = 8  # held locks that get an edge; those further out reach it by way of them
MAX_SEARCHES = 5000  # edges from which a way back is looked for
MAX_CHOICES = 4096  # combinations of variants tried for one cycle
MAX_TAKES = 64  # locks remembered for one thread
_UNTRIED = "not checked for deadlock"


def sort_of(awaited: int) -> str:
    return Awaited(awaited).name.lower() if awaited else ""


class Wait:
    """A thread's wait, with no time-out."""

    def __init__(self, thread: Thread, name: str) -> None:
        self.thread = thread
        self.name = name
        self.call: Call | None = self.thread.call
        self.held: Held | None = self.thread.held
        self.number = self.awaited = self.site = self.slot = self.tick = 0
        self.is_inner = self.is_interrupted = False

    def node(self) -> int:
        return -(self.number << 4 | self.awaited) if self.awaited else self.number

    def locks(self) -> tuple[str, ...]:
        return () if self.held is None else self.held.names.names


class Variant:
    """One way in which an edge came about."""

    def __init__(self, wait: Wait, signature: int, nesting: Nesting) -> None:
        self.wait = wait
        self.thread: int = self.wait.thread.number
        self.site: int = self.wait.site
        self.signature = signature
        self.nesting = nesting
        held = self.wait.held
        self.held = set[int]() if held is None else {each.lock for each in held.sections()}
        self.clock = Clock()  # what its thread came after


class Waiting:
    def __init__(self, catalog: Catalog, evidence: Evidence) -> None:
        self._catalog = catalog
        self._evidence = evidence
        self._after: dict[int, dict[int, list[Variant]]] = {}
        self._before: dict[int, set[int]] = {}
        self._made_at: dict[int, int] = {}
        self._crowded: set[int] = set()  # the lists of variants that left some out

    def request(self, wait: Wait, made_at: int) -> None:
        innermost = held = wait.held
        while held is not None and innermost is not None:
            if innermost.count - held.count == MAX_OUTER:
                return
            section = held.section
            if section.lock != wait.number:  # to wait for a notice is to give that lock up
                variant = self._variant(section.lock, wait, innermost.signature)
                if variant is None and self._has_room(section.lock, wait, innermost.signature):
                    nesting = self.nesting(wait, section.name, section.site, 0)
                    variant = self._add(section.lock, Variant(wait, innermost.signature, nesting))
                    self._made_at[wait.node()] = made_at
                    if wait.site and not (wait.awaited or wait.is_inner):
                        edge = section.name, wait.name, nesting.example.stack[0]
                        self._evidence.lock_order.add(edge)
                if variant is not None and wait.awaited:
                    variant.clock.known = wait.thread.clock.known
            held = held.outer

    def take(self, thread: Thread, wait: Wait) -> None:
        """Remember a lock that it took, in case somebody waits for it."""
        if thread.takes is None or len(thread.takes) >= MAX_TAKES:
            thread.takes = {}
        thread.takes[wait.number] = wait

    def provide(self, thread: Thread, node: int, name: str) -> None:
        for wait in () if thread.takes is None else thread.takes.values():
            variant = self._variant(node, wait, 0)
            if variant is not None:
                variant.wait = wait
            elif self._has_room(node, wait, 0):
                self._add(node, Variant(wait, 0, self.nesting(wait, name, 0, -node & 15)))

    def _variants(self, node: int, wait: Wait) -> list[Variant]:
        edges = self._after.get(node)
        variants = None if edges is None else edges.get(wait.node())
        return _NONE if variants is None else variants

    def _variant(self, node: int, wait: Wait, signature: int) -> Variant | None:
        for variant in self._variants(node, wait):
            is_alike = variant.signature == signature and variant.site == wait.site
            if is_alike and variant.thread == wait.thread.number:
                return variant
        return None

    def _has_room(self, node: int, wait: Wait, signature: int) -> bool:
        """Two threads of a kind are enough for any cycle."""
        variants, alike = self._variants(node, wait), 0
        for variant in variants:
            alike += variant.signature == signature and variant.site == wait.site
        if alike < 2 and len(variants) == MAX_VARIANTS:
            self._crowded.add(id(variants))
        return alike < 2 and len(variants) < MAX_VARIANTS

    def _add(self, node: int, variant: Variant) -> Variant:
        later = variant.wait.node()
        self._after.setdefault(node, {}).setdefault(later, []).append(variant)
        self._before.setdefault(later, set()).add(node)
        return variant

    def nesting(self, wait: Wait, held: str, held_at: int, provides: int) -> Nesting:
        shown = example(self._catalog, wait.thread.number, wait.call, wait.site)
        position = shown.stack[-1] if provides else self._catalog.site(held_at).position
        sorts = sort_of(wait.awaited), sort_of(provides)
        return Nesting(held, wait.name, position, wait.locks(), shown, *sorts)

    def forget(self, node: int) -> None:
        """What is gone stays in the graph only if it can be on a cycle."""
        if self._after.get(node) and self._before.get(node):
            return
        for later in self._after.pop(node, ()):
            self._before[later].discard(node)
        for earlier in self._before.pop(node, ()):
            del self._after[earlier][node]
        self._made_at.pop(node, None)

    def _cycles(self) -> Iterator[list[int]]:
        """For each edge, a shortest cycle through it."""
        graph: nx.DiGraph[int] = nx.DiGraph()
        graph.add_edges_from((a, b) for a, later in self._after.items() for b in later)
        for component in nx.strongly_connected_components(graph):
            if len(component) > 1:
                knot = graph.subgraph(component).copy()
                if len(knot.edges) > MAX_SEARCHES:
                    self._evidence.note_cap(f"locks nested in over {MAX_SEARCHES:,} ways", _UNTRIED)
                for held, taken in islice(knot.edges, MAX_SEARCHES):
                    yield [held, *nx.shortest_path(knot, taken, held)]

    def note_cycle(self, nestings: list[Nesting], nodes: list[int], observed: bool) -> None:
        """It begins with a thread that holds a lock, and `nodes` are what each has."""
        first = nestings.index(min(nestings, key=_rank))
        made_at = self._made_at.get(nodes[first])
        created_at = (self._catalog.site(made_at).position,) if made_at else ()
        self._evidence.cycles.add(
            Cycle((*nestings[first:], *nestings[:first]), observed, created_at)
        )

    def finish(self) -> None:
        for nodes in self._cycles():
            ways = [self._after[held][taken] for held, taken in pairwise(nodes)]
            found = list(filter(_can_deadlock, islice(product(*ways), MAX_CHOICES)))
            is_crowded = not self._crowded.isdisjoint(map(id, ways))
            if (is_crowded or prod(map(len, ways)) > MAX_CHOICES) and not found:
                self._evidence.note_cap("a cycle of locks was taken in too many ways", _UNTRIED)
            for choice in found[:MAX_VARIANTS]:
                self.note_cycle([variant.nesting for variant in choice], nodes, False)


_NONE: list[Variant] = []


def _rank(nesting: Nesting) -> tuple[bool, bool, Nesting]:
    return bool(nesting.provides), not nesting.awaits, nesting


def _is_too_late(waiter: Variant, provider: Variant) -> bool:
    """Whether the provider had surely got its lock before the waiter began to wait."""
    return waiter.wait.awaited > 0 and waiter.clock.covers(provider.wait.slot, provider.wait.tick)


def _can_deadlock(choice: tuple[Variant, ...]) -> bool:
    """It takes a thread for each edge, and no lock that two of them must hold."""
    return (
        any(variant.site for variant in choice)
        and all(
            a.thread != b.thread and a.held.isdisjoint(b.held) for a, b in combinations(choice, 2)
        )
        and not any(_is_too_late(a, b) for a, b in pairwise((*choice, choice[0])))
    )
