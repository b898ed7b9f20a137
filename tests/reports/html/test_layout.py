from itertools import combinations

import pytest

from atomicinfer.infer.model import LockEdge, Position
from atomicinfer.reports.html.graphs import lock_graph
from atomicinfer.reports.html.layout import Link, draw

GRAPHS = {
    "loop": [(0, 0)],
    "pair": [(0, 1), (1, 0), (0, 1)],
    "apart": [(0, 1), (2, 3), (3, 4), (2, 4)],
    "star": [(0, node) for node in range(1, 100)],
    "ring": [(node, (node + 1) % 100) for node in range(100)],
    "tangle": [(node, (node * step + 1) % 100) for node in range(100) for step in (3, 7)],
}


def drawn(pairs):
    labels = ["n" * (1 + node % 9) for node in range(max(map(max, pairs)) + 1)]
    return draw(labels, [Link(*pair, "field") for pair in pairs])


def within(point, centre, size):
    return all(abs(p - c) <= s / 2 + 1 for p, c, s in zip(point, centre, size, strict=True))


@pytest.mark.parametrize("name", GRAPHS)
def test_nodes_stay_apart_and_edges_join_their_ends(name):
    drawing = drawn(GRAPHS[name])
    assert drawing == drawn(GRAPHS[name])
    for a, b in combinations(drawing.nodes, 2):
        assert not within(a.centre, b.centre, map(sum, zip(a.size, b.size, strict=True)))
    middle = [side / 2 for side in drawing.size]
    for edge in drawing.edges:
        for index, point in ((edge.source, edge.points[0]), (edge.target, edge.points[-1])):
            assert within(point, drawing.nodes[index].centre, drawing.nodes[index].size)
        assert all(within(point, middle, drawing.size) for point in edge.points)


def test_edges_point_right_where_there_is_no_cycle():
    assert all(edge.points[0] < edge.points[-1] for edge in drawn(GRAPHS["apart"]).edges)


def test_a_dense_lock_order_is_drawn_without_what_it_implies():
    locks = [f"m.lock{number:02}" for number in range(20)]
    edges = [LockEdge(*pair, Position("m.py", 1, "m.f"), False) for pair in combinations(locks, 2)]
    graph = lock_graph(edges, lambda position: (0, (0, position.line)))
    assert (len(graph.orders), len(graph.drawing.edges)) == (190, 19)
