"""Finds the cycles in the order in which threads take locks."""

from collections.abc import Iterator
from itertools import combinations, islice, pairwise, product
from math import prod

import networkx as nx

from atomicinfer.infer.catalog import Catalog
from atomicinfer.infer.observations import Cycle, Evidence, Nesting
from atomicinfer.infer.replay.threads import Held, Thread, example

MAX_VARIANTS = 8  # of one edge between two locks
MAX_OUTER = 8  # held locks that get an edge; those further out reach it by way of them
MAX_SEARCHES = 5000  # edges from which a way back is looked for
MAX_CHOICES = 4096  # combinations of variants tried for one cycle
_UNTRIED = "not checked for deadlock"


class Variant:
    """One way in which a lock was asked for while another was held."""

    def __init__(self, thread: int, signature: int, site: int, held: set[int], nesting: Nesting):
        self.thread = thread
        self.signature = signature
        self.site = site
        self.held = held
        self.nesting = nesting


class LockOrder:
    def __init__(self, catalog: Catalog, evidence: Evidence) -> None:
        self._catalog = catalog
        self._evidence = evidence
        self._after: dict[int, dict[int, list[Variant]]] = {}
        self._before: dict[int, set[int]] = {}
        self._made_at: dict[int, int] = {}
        self._nestings: dict[tuple[str, str, int, int, int], Nesting] = {}
        self._crowded: set[int] = set()  # the lists of variants that left some out
        self.blocked: dict[int, int] = {}  # from a thread to the lock that it is waiting for

    def request(self, thread: Thread, lock: int, name: str, site: int, made_at: int) -> None:
        self.blocked[thread.number] = lock
        innermost = held = thread.held
        while held is not None and innermost is not None:
            if innermost.count - held.count == MAX_OUTER:
                return
            edges = self._after.get(held.section.lock)
            if edges is None:
                edges = self._after[held.section.lock] = {}
            variants = edges.get(lock)
            if variants is None:
                variants = edges[lock] = []
                self._before.setdefault(lock, set()).add(held.section.lock)
                self._made_at[lock] = made_at
            if self._is_new(variants, thread.number, innermost.signature, site):
                others = {section.lock for section in innermost.sections()}
                nesting = self._nesting(thread, held, name, site)
                variants.append(Variant(thread.number, innermost.signature, site, others, nesting))
            held = held.outer

    def _is_new(self, variants: list[Variant], thread: int, signature: int, site: int) -> bool:
        """Two threads of a kind are enough for any cycle."""
        alike = 0
        for variant in variants:
            if variant.signature == signature and variant.site == site:
                alike += 2 if variant.thread == thread else 1
        if alike < 2 and len(variants) == MAX_VARIANTS:
            self._crowded.add(id(variants))
        return alike < 2 and len(variants) < MAX_VARIANTS

    def _nesting(self, thread: Thread, held: Held, name: str, site: int) -> Nesting:
        section = held.section
        key = section.name, name, section.site, site, thread.number
        if key not in self._nestings:
            shown = example(self._catalog, thread.number, thread.call, site)
            held_at = self._catalog.site(section.site).position
            self._nestings[key] = Nesting(section.name, name, held_at, thread.locks.names, shown)
            if site:
                self._evidence.lock_order.add((section.name, name, shown.stack[0]))
        return self._nestings[key]

    def forget(self, lock: int) -> None:
        """A lock that is gone stays in the graph only if it can be on a cycle."""
        if self._after.get(lock) and self._before.get(lock):
            return
        for later in self._after.pop(lock, ()):
            self._before[later].discard(lock)
        for earlier in self._before.pop(lock, ()):
            del self._after[earlier][lock]
        self._made_at.pop(lock, None)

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

    def finish(self) -> None:
        for locks in self._cycles():
            edges = list(pairwise(locks))
            ways = [self._after[held][taken] for held, taken in edges]
            found = list(filter(_can_deadlock, islice(product(*ways), MAX_CHOICES)))
            is_cut = prod(map(len, ways)) > MAX_CHOICES or not self._crowded.isdisjoint(
                map(id, ways)
            )
            if is_cut and not found:
                self._evidence.note_cap("a cycle of locks was taken in too many ways", _UNTRIED)
            for choice in found[:MAX_VARIANTS]:
                stuck = all(
                    self.blocked.get(variant.thread) == taken
                    for variant, (_, taken) in zip(choice, edges, strict=True)
                )
                nestings = [variant.nesting for variant in choice]
                first = nestings.index(min(nestings))
                made_at = self._made_at.get(locks[first])
                self._evidence.cycles.add(
                    Cycle(
                        (*nestings[first:], *nestings[:first]),
                        stuck,
                        (self._catalog.site(made_at).position,) if made_at else (),
                    )
                )


def _can_deadlock(choice: tuple[Variant, ...]) -> bool:
    """It takes a thread for each edge, and no lock that two of them must hold."""
    return any(variant.site for variant in choice) and all(
        a.thread != b.thread and a.held.isdisjoint(b.held) for a, b in combinations(choice, 2)
    )
