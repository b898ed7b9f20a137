"""Places a directed graph in columns from left to right, the same way every time.

Nodes take the even columns and the labels of edges the odd ones. An edge has a slot of its own in
every column that it crosses, so it never runs through a node or a label.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Final, NamedTuple

from msgspec import Struct

from atomicinfer.infer import graphs

# In pixels; `graph.css` sets the type to match.
_LETTER: Final = 7.3
_NODE_HEIGHT: Final = 32
_MARGIN: Final = 16
_GAP: Final = 30
_MOST_LETTERS: Final = 36
_SWEEPS: Final = 4
# Past this many slots, edges go straight from their labels to their ends.
_MOST_SLOTS: Final = 5000

Point = tuple[int, int]


class Link(NamedTuple):
    """An edge to place, between indexes of nodes."""

    source: int
    target: int
    label: str


class Node(Struct):
    label: str
    centre: Point
    size: Point


class Edge(Struct):
    source: int
    target: int
    label: str
    label_at: Point
    points: list[Point]
    """From source to target. The line is level at each."""


class Drawing(Struct):
    """Nodes and edges are in the order in which they were given."""

    size: Point
    nodes: list[Node]
    edges: list[Edge]


@dataclass(eq=False)
class _Slot:
    column: int
    width: float
    height: float
    """With the room around it."""
    x: float = 0
    y: float = 0
    before: list["_Slot"] = field(default_factory=list)
    after: list["_Slot"] = field(default_factory=list)


def draw(labels: Sequence[str], links: Sequence[Link]) -> Drawing:
    """Parts that are not connected go one below the other, the largest first."""
    labels = [_clipped(label) for label in labels]
    links = [link._replace(label=_clipped(link.label)) for link in links]
    edges = [link[:2] for link in links]
    ranks = _ranks(len(labels), edges)
    parts = graphs.components([*((index,) for index in range(len(labels))), *edges])
    nodes = [
        _Slot(2 * ranks[index], len(label) * _LETTER + 24, _NODE_HEIGHT + 14)
        for index, label in enumerate(labels)
    ]
    routed = sum(abs(nodes[a].column - nodes[b].column) for a, b, _ in links) <= _MOST_SLOTS
    chains = [_chain(nodes[a], nodes[b], label, routed) for a, b, label in links]
    width, top = 0.0, float(_MARGIN)
    for part in sorted(map(sorted, parts), key=len, reverse=True):
        members = set(part)
        slots = [nodes[index] for index in part]
        for link, chain in zip(links, chains, strict=True):
            if link.source in members:
                slots += chain[1:-1]
        right, top = _place(slots, top)
        width = max(width, right)
    return Drawing(
        (round(width), round(top + _MARGIN / 2)),
        [
            Node(label, (round(slot.x), round(slot.y)), (round(slot.width), _NODE_HEIGHT))
            for label, slot in zip(labels, nodes, strict=True)
        ],
        [_edge(link, chain, nodes) for link, chain in zip(links, chains, strict=True)],
    )


def _clipped(label: str) -> str:
    return label if len(label) <= _MOST_LETTERS else "…" + label[1 - _MOST_LETTERS :]


def _ranks(count: int, edges: Sequence[tuple[int, int]]) -> dict[int, int]:
    """Each node comes after those that point to it, but for the edges that close a cycle."""
    targets, sources = graphs.successors(edges), graphs.successors((b, a) for a, b in edges)
    order = list(graphs.postorder(targets, range(count)))[::-1]
    ranks: dict[int, int] = {}
    for node in order:
        earlier = [ranks[each] for each in sources[node] + targets[node] if each in ranks]
        ranks[node] = max(earlier, default=-1) + 1
    # A node that nothing points to moves up to its targets, which keeps its edges short.
    for node in order:
        if targets[node] and not sources[node]:
            ranks[node] = min(ranks[each] for each in targets[node]) - 1
    return ranks


def _chain(source: _Slot, target: _Slot, label: str, routed: bool) -> list[_Slot]:
    """The slots of an edge from left to right: a node, the label, bends and the other node."""
    left, right = sorted((source, target), key=lambda slot: slot.column)
    bends = range(left.column + 2, right.column) if routed else ()
    chain = [left, _Slot(left.column + 1, len(label) * _LETTER, 28)]
    chain += [_Slot(column, 0, 12) for column in bends]
    for a, b in pairwise(chain if left is right else [*chain, right]):
        a.after.append(b)
        b.before.append(a)
    return [*chain, right]


def _place(slots: list[_Slot], top: float) -> tuple[float, float]:
    """Place one connected part below `top`. Returns its right and bottom edges."""
    by_column: dict[int, list[_Slot]] = defaultdict(list)
    for slot in slots:
        by_column[slot.column].append(slot)
    columns = [by_column[number] for number in sorted(by_column)]
    left = float(_MARGIN)
    for column in columns:
        width = max(slot.width for slot in column)
        for slot in column:
            slot.x = left + width / 2
            # One width for all, so that an edge turns only between columns.
            slot.width = width
        # A wide fan needs more room, or its edges merge.
        left += width + _GAP + min(3 * len(column), 70)
        _stack(column, [])
    for _ in range(_SWEEPS):
        for column in reversed(columns):
            _stack(column, [slot.after for slot in column])
        for column in columns:
            _stack(column, [slot.before for slot in column])
    shift = top - min(slot.y - slot.height / 2 for slot in slots)
    for slot in slots:
        slot.y += shift
    right = max(slot.x + slot.width / 2 for slot in slots) + _MARGIN
    return right, max(slot.y + slot.height / 2 for slot in slots) + _MARGIN / 2


def _stack(column: list[_Slot], neighbours: list[list[_Slot]]) -> None:
    """Put each slot as near the middle of its neighbours as it can be without overlap."""
    for slot, near in zip(column, neighbours, strict=False):
        if near:
            slot.y = sum(each.y for each in near) / len(near)
    column.sort(key=lambda slot: slot.y)
    bottoms = accumulate(slot.height for slot in column)
    offsets = [bottom - slot.height / 2 for slot, bottom in zip(column, bottoms, strict=True)]
    # Slots that would overlap join a block, which sits at the mean of their wishes.
    blocks: list[tuple[float, int]] = []
    for slot, offset in zip(column, offsets, strict=True):
        total, count = slot.y - offset, 1
        while blocks and blocks[-1][0] / blocks[-1][1] > total / count:
            earlier, size = blocks.pop()
            total, count = total + earlier, count + size
        blocks.append((total, count))
    starts = [total / count for total, count in blocks for _ in range(count)]
    for slot, start, offset in zip(column, starts, offsets, strict=True):
        slot.y = start + offset


def _edge(link: Link, chain: list[_Slot], nodes: list[_Slot]) -> Edge:
    left, label, right = chain[0], chain[1], chain[-1]

    def port(node: _Slot, side: int, towards: float) -> tuple[float, float]:
        # Edges fan out along the side of a node, so that two arrows do not share a point.
        return node.x + side * node.width / 2, node.y + max(-10, min(10, (towards - node.y) / 2))

    if left is right:
        start, end = left.x + left.width / 2, label.x - label.width / 2 - 10
        points = [(start, left.y - 8), (end, label.y - 8), (end, label.y + 8), (start, left.y + 8)]
        label_at = round(label.x), round(label.y + 4)
    else:
        points = [port(left, 1, label.y)]
        for slot in chain[1:-1]:
            points += [(slot.x - slot.width / 2, slot.y), (slot.x + slot.width / 2, slot.y)]
        points.append(port(right, -1, chain[-2].y))
        label_at = round(label.x), round(label.y - 5)
    if left is not nodes[link.source]:
        points.reverse()
    return Edge(*link, label_at, [(round(x), round(y)) for x, y in points])
