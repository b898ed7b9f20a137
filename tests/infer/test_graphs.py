"""The walks agree with networkx, which they stand in for."""

import networkx as nx
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from atomicinfer.infer import graphs

NODES = range(8)
EDGES = st.lists(st.tuples(st.sampled_from(NODES), st.sampled_from(NODES)), max_size=14)


@seed(1)
@settings(deadline=None, database=None)
@given(EDGES)
def test_they_agree_with_networkx(edges):
    theirs = nx.DiGraph()
    theirs.add_nodes_from(NODES)
    theirs.add_edges_from(edges)
    ours = graphs.successors(edges)
    assert list(graphs.postorder(ours, NODES)) == list(nx.dfs_postorder_nodes(theirs))
    assert all(graphs.descendants(ours, n) - {n} == nx.descendants(theirs, n) for n in NODES)
    assert graphs.components(edges) == list(nx.connected_components(nx.Graph(edges)))


def test_a_long_chain_needs_no_deep_stack():
    chain = graphs.successors((each, each + 1) for each in range(5000))
    assert len(graphs.descendants(chain, 0)) == 5000
