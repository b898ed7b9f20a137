"""What the report's graphs hold: aliases, the order of locks, and incompatible views."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from itertools import count
from pathlib import PureWindowsPath
from typing import Final

from atomicinfer.infer import graphs
from atomicinfer.infer.model import LockEdge, Position
from atomicinfer.reports.html import layout, page
from atomicinfer.reports.text import short_names

_MOST_PLAIN_EDGES: Final = 40
# A denser graph of views cannot be read, and more in all would outweigh the rest of the report.
_MOST_VIEW_EDGES: Final = 30
_MOST_VIEW_EDGES_IN_ALL: Final = 5000

Pair = tuple[str, str]


def alias_graph(
    aliases: Sequence[page.Alias], fields: Sequence[page.Field], owners: Sequence[page.Owner]
) -> page.AliasGraph | None:
    """An edge for each alias, in order."""
    if not aliases:
        return None
    ends = [(fields[alias.field].owner, alias.target) for alias in aliases]
    members = sorted({owner for pair in ends for owner in pair})
    nodes = {owner: index for index, owner in enumerate(members)}
    links = [
        layout.Link(nodes[a], nodes[b], fields[alias.field].label + "[…]" * alias.elements)
        for (a, b), alias in zip(ends, aliases, strict=True)
    ]
    labels = short_names([owners[each].name for each in members], 1)
    return page.AliasGraph(layout.draw(labels, links), members)


def lock_graph(
    edges: Sequence[LockEdge], position: Callable[[Position], page.Position]
) -> page.LockGraph | None:
    """An edge for each pair of locks, however many lines take them."""
    if not edges:
        return None
    by_pair: dict[Pair, list[LockEdge]] = defaultdict(list)
    for edge in sorted(edges, key=lambda each: (not each.in_cycle, each)):
        by_pair[edge.held, edge.taken].append(edge)
    locks = sorted({lock for pair in by_pair for lock in pair})
    nodes = {lock: index for index, lock in enumerate(locks)}
    implied = _implied(by_pair) if len(by_pair) > _MOST_PLAIN_EDGES else set()
    orders, links, drawn = [], [], []
    for index, ((held, taken), group) in enumerate(by_pair.items()):
        first = group[0]
        positions = [position(each.position) for each in group]
        orders.append(page.LockOrder(nodes[held], nodes[taken], first.in_cycle, positions))
        if first.in_cycle or (held, taken) not in implied:
            label = f"{PureWindowsPath(first.position.file).name}:{first.position.line}"
            label += f" +{len(group) - 1}" if len(group) > 1 else ""
            links.append(layout.Link(nodes[held], nodes[taken], label))
            drawn.append(index)
    return page.LockGraph(layout.draw(short_names(locks, 2), links), locks, orders, drawn)


def draw_views(owners: Sequence[page.Owner]) -> None:
    """Give the owners their incompatibility graphs, the smallest first."""
    room = _MOST_VIEW_EDGES_IN_ALL
    for owner in sorted(owners, key=lambda each: len(_conflicts(each))):
        pairs = _conflicts(owner)
        if 0 < len(pairs) <= min(room, _MOST_VIEW_EDGES):
            room -= len(pairs)
            owner.view_graph = _view_graph(owner, pairs)


def _conflicts(owner: page.Owner) -> list[tuple[int, int]]:
    return [(a, b) for a, view in enumerate(owner.views) for b in view.incompatible if a <= b]


def _view_graph(owner: page.Owner, pairs: list[tuple[int, int]]) -> layout.Drawing:
    """Each edge is labelled with the first lock that keeps its ends apart."""
    # The edges have no direction. Pointing them along a colouring takes the fewest columns.
    neighbours = graphs.successors(edge for a, b in pairs for edge in ((a, b), (b, a)))
    colours: dict[int, int] = {}
    for view in sorted(neighbours, key=lambda each: -len(neighbours[each])):
        taken = set(map(colours.get, neighbours[view]))
        colours[view] = next(each for each in count() if each not in taken)
    links = []
    for a, b in pairs:
        locks = (
            f"L{number}"
            for number, lock in enumerate(owner.lock_plan, 1)
            if a in lock.views and b in lock.views and not a == b == lock.reader
        )
        left, right = (a, b) if colours[a] > colours[b] else (b, a)
        links.append(layout.Link(left, right, next(locks, "")))
    return layout.draw([view.name for view in owner.views], links)


def _implied(pairs: Collection[Pair]) -> set[Pair]:
    """The pairs that follow from longer paths."""
    import networkx as nx

    condensed = nx.condensation(nx.DiGraph(list(pairs)))
    part = condensed.graph["mapping"]
    needed = nx.transitive_reduction(condensed)
    return {
        (a, b) for a, b in pairs if part[a] != part[b] and not needed.has_edge(part[a], part[b])
    }
