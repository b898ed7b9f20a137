"""One graph of waiting, and its cycles.

A node is a lock, or something that one thread awaits of another, such as its end. An edge says that
whoever has the one, or is to provide it, first waits for the other.
"""

from collections.abc import Iterator
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from itertools import combinations, islice, pairwise, product
from math import prod
from typing import Any

from atomicinfer.infer.observations import Cycle, Evidence, Nesting
from atomicinfer.infer.reading.reader import Reading
from atomicinfer.infer.replay.order import Clock
from atomicinfer.infer.replay.room import Room
from atomicinfer.infer.replay.threads import Call, Held, Thread, example
from atomicinfer.infer.scanning.catalog import Catalog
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
    """A thread's wait, with no time-out or a long one."""

    def __init__(self, thread: Thread, name: str) -> None:
        self.thread = thread
        self.name = name
        self.call: Call | None = self.thread.call
        self.held: Held | None = self.thread.held
        self.number = self.awaited = self.site = self.slot = self.tick = 0
        self.known: list[Any] = _NONE  # what its thread came after
        self.is_inner = self.is_interrupted = self.is_reentrant = self.is_timed = False
        self.gives_way = False  # a task may wait so without stopping its thread
        self.lender: Room | None = None  # of the item that it puts back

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
        thread = self.wait.thread
        self.host: int = _host(thread)
        self.is_task = thread.turns is not None
        self.recurs = False  # it took the lock in the loop in which it provides
        self.gives_way = False  # others of its host can run while it has the one node
        self.lender: Room | None = self.wait.lender
        # If a finaliser made it: when its thread had last done anything else.
        is_final = thread.interrupt is not None and not thread.handles_signal
        self.finalised_after: int = thread.active if is_final else -1
        # What its thread came after, the first time and the last.
        self.first, self.last = Clock(), Clock()
        self.first.known = self.wait.known
        self.tick = 0  # the last time

    def repeat(self, wait: Wait, gives_way: bool) -> None:
        self.last.known, self.tick = wait.known, wait.tick
        self.gives_way |= gives_way
        self.lender = wait.lender and self.lender


def _host(thread: Thread) -> int:
    """The thread or job that runs a task, or else itself."""
    return thread.clock.loop or thread.number


class Waiting:
    def __init__(self, catalog: Catalog, reading: Reading, evidence: Evidence) -> None:
        self._catalog = catalog
        self._reading = reading
        self._evidence = evidence
        self._after: dict[int, dict[int, list[Variant]]] = {}
        self._before: dict[int, set[int]] = {}
        self._made_at: dict[int, int] = {}
        self._crowded: set[int] = set()  # the lists of variants that left some out

    def request(self, wait: Wait, made_at: int, new_at: int) -> None:
        """It cannot wait under a lock that it has held since `new_at`."""
        innermost = held = wait.held
        turns = wait.thread.turns
        while held is not None and innermost is not None:
            if innermost.count - held.count == MAX_OUTER:
                return
            section = held.section
            # To wait for a notice is to give that lock up.
            if section.lock != wait.number and section.start > new_at:
                variant = self._variant(section.lock, wait, innermost.signature)
                if variant is None and self._has_room(section.lock, wait, innermost.signature):
                    nesting = self.nesting(wait, section.name, section.site, 0)
                    variant = self._add(section.lock, Variant(wait, innermost.signature, nesting))
                    self._made_at[wait.node()] = made_at
                    if wait.site and not (wait.awaited or wait.is_inner):
                        edge = section.name, wait.name, nesting.example.stack[0]
                        self._evidence.lock_order.add(edge)
                if variant is not None:
                    has_paused = turns is not None and turns.paused > section.start
                    variant.repeat(wait, wait.gives_way or has_paused)
            held = held.outer

    def take(self, thread: Thread, wait: Wait) -> None:
        """Remember a lock that it took, in case somebody waits for it."""
        if thread.takes is None or len(thread.takes) >= MAX_TAKES:
            thread.takes = {}
        thread.takes[wait.number] = wait

    def provide(self, thread: Thread, node: int, name: str) -> None:
        for wait in () if thread.takes is None else thread.takes.values():
            variant = self._variant(node, wait, 0)
            if variant is None and self._has_room(node, wait, 0):
                variant = self._add(node, Variant(wait, 0, self.nesting(wait, name, 0, -node & 15)))
                variant.recurs = self._is_in_running_loop(wait)
            if variant is not None:
                variant.repeat(wait, True)

    def _is_in_running_loop(self, take: Wait) -> bool:
        """What a worker needed for one round it may need for any, though this one did without."""
        call, site = take.call, take.site
        while call is not None and not call.is_running:
            site, call = call.site, call.caller
        return call is not None and self._reading.in_loop(self._catalog.site(site))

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
        """Two threads of a kind are enough for any cycle, or two tasks and another host's."""
        variants, alike, host, is_mixed = self._variants(node, wait), 0, 0, False
        for variant in variants:
            if variant.signature == signature and variant.site == wait.site:
                is_mixed |= alike > 0 and variant.host != host
                alike, host = alike + 1, variant.host
        is_needed = alike < 2 or not (is_mixed or host == _host(wait.thread))
        if is_needed and len(variants) == MAX_VARIANTS:
            self._crowded.add(id(variants))
        return is_needed and len(variants) < MAX_VARIANTS

    def _add(self, node: int, variant: Variant) -> Variant:
        later = variant.wait.node()
        self._after.setdefault(node, {}).setdefault(later, []).append(variant)
        self._before.setdefault(later, set()).add(node)
        return variant

    def nesting(self, wait: Wait, held: str, held_at: int, provides: int) -> Nesting:
        shown = example(self._catalog, wait.thread.number, wait.call, wait.site)
        position = shown.stack[-1] if provides else self._catalog.position(held_at)
        sorts = sort_of(wait.awaited), sort_of(provides)
        return Nesting(held, wait.name, position, wait.locks(), shown, *sorts, wait.is_timed)

    def forget(self, node: int) -> None:
        """What is gone stays in the graph only if it can be on a cycle."""
        if self._after.get(node) and self._before.get(node):
            for later in list(self._after[node]):
                self._drop_finalisers(node, later)
            for earlier in list(self._before[node]):
                self._drop_finalisers(earlier, node)
            if self._after[node] and self._before[node]:
                return
        for later in self._after.pop(node, ()):
            self._before[later].discard(node)
        for earlier in self._before.pop(node, ()):
            del self._after[earlier][node]
        self._made_at.pop(node, None)

    def _drop_finalisers(self, held: int, taken: int) -> None:
        """One of the locks is gone. If it went with a finaliser's object, nobody else had it."""
        variants = self._after[held][taken]
        for variant in variants[:]:
            if variant.finalised_after == variant.wait.thread.active:
                variants.remove(variant)
        if not variants:
            del self._after[held][taken]
            self._before[taken].discard(held)

    def _cycles(self) -> Iterator[list[int]]:
        """For each edge, a shortest cycle through it."""
        with suppress(CycleError):
            TopologicalSorter(self._after).prepare()
            return
        import networkx as nx  # slow to import, and there is seldom a cycle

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
        created_at = (self._catalog.position(made_at),) if made_at else ()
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


_NONE: list[Any] = []


def _rank(nesting: Nesting) -> tuple[bool, bool, Nesting]:
    return bool(nesting.provides), not nesting.awaits, nesting


def _can_wait_for(waiter: Variant, other: Variant) -> bool:
    """Whether the first can be kept waiting while the second, which has what it wants, waits."""
    if waiter.lender is not None and waiter.lender.is_pool():
        return False
    if not waiter.wait.awaited:
        return not (waiter.wait.is_reentrant and waiter.host == other.host)
    # Not if the provider had surely got its lock before, or came for it only after the wait.
    is_too_late = not other.recurs and waiter.last.covers(other.wait.slot, other.tick)
    return not (is_too_late or other.first.covers(waiter.wait.slot, waiter.tick))


def _can_overlap(one: Variant, other: Variant) -> bool:
    """They must hold no lock in common, and of one host's tasks one must give way."""
    if one.thread == other.thread or not one.held.isdisjoint(other.held):
        return False
    take_turns = one.is_task and other.is_task and (one.gives_way or other.gives_way)
    return one.host != other.host or take_turns


def _can_deadlock(choice: tuple[Variant, ...]) -> bool:
    return (
        any(variant.site for variant in choice)
        and all(_can_overlap(a, b) for a, b in combinations(choice, 2))
        and all(_can_wait_for(a, b) for a, b in pairwise((*choice, choice[0])))
    )
