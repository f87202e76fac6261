import pickle

import networkx as nx
import numpy as np
import pytest

import gmrf_enkf as ge


def edges(g):
    return set(map(frozenset, g.edges()))


@pytest.mark.parametrize("periodic", [(False, False, False), (True, False, True)])
def test_a_lattice_is_networkxs_grid(periodic, rng):
    mask = rng.random((3, 4, 5)) < 0.8
    graph = ge.lattice(mask.shape, mask=mask, periodic=periodic)
    assert graph.nodes == list(map(tuple, np.argwhere(mask).tolist()))
    assert edges(graph.to_networkx()) == edges(nx.grid_graph((5, 4, 3), periodic[::-1]).subgraph(graph.nodes))


def test_short_periodic_axes_have_no_loops_or_double_edges():
    assert ge.lattice((1, 2), periodic=True).adjacency().toarray().tolist() == [[False, True], [True, False]]


def test_a_lattice_survives_networkx_and_pickle(rng):
    graph = ge.lattice((4, 5), mask=rng.random((4, 5)) < 0.8, periodic=(False, True), spacing=(2, 0.5))
    for back in (ge.Graph.from_networkx(graph.to_networkx()), pickle.loads(pickle.dumps(graph))):
        assert (back.nodes, back.periodic, back.spacing) == (graph.nodes, (False, True), (2, 0.5))
    edited = graph.to_networkx()
    edited.remove_edge(*next(iter(edited.edges)))
    assert edges(ge.Graph.from_networkx(edited).to_networkx()) == edges(edited)


def test_grids_and_vectors(rng):
    graph = ge.lattice((2, 2), mask=[[1, 0], [1, 1]])
    np.testing.assert_array_equal(graph.to_grid([1, 2, 3]), [[1, np.nan], [2, 3]])
    assert graph.from_grid([[1, 9], [2, 3]]).tolist() == [1, 2, 3]
    assert graph.indices(np.array([[1, 1], [0, 0]])).tolist() == [2, 0]
    assert (1, 0) in graph and (0, 1) not in graph
    assert ge.lattice(5).index(3) == ge.lattice(5).index((3,)) == 3


def test_untidy_networkx_graphs():
    g = nx.MultiDiGraph()
    g.add_nodes_from(["z", (1, 2), 7, frozenset("ab")])
    g.add_edges_from([("z", 7, {"length": 3}), (7, "z", {"length": 2}), (7, 7), ((1, 2), 7)])
    graph = ge.Graph.from_networkx(g)
    assert graph.nodes == list(g)
    assert sorted(length for *_, length in graph.to_networkx().edges(data="length")) == [1, 2]


def test_points_and_adjacency():
    graph = ge.Graph.from_points([[179, 0], [-179, 0], [170, 0]], spherical=True, labels="abc", neighbours=1)
    assert edges(graph.to_networkx()) == {frozenset("ab"), frozenset("ac")}
    assert ge.Graph.from_networkx(graph.to_networkx()).spherical
    assert edges(ge.Graph.from_adjacency([[5, 1, 0], [0, 0, 0], [0, 0, 0]]).to_networkx()) == {frozenset((0, 1))}


def partly_placed():
    g = nx.path_graph(2)
    g.nodes[0]["pos"] = (0, 0)
    return g


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ge.lattice((3, 0)), "shape"),
        (lambda: ge.lattice((3, 3), mask=np.ones((3, 2))), "mask has the shape"),
        (lambda: ge.lattice((3, 3), mask=np.zeros((3, 3))), "active"),
        (lambda: ge.lattice((3, 3), periodic=(True,)), "periodic"),
        (lambda: ge.lattice((3, 3), spacing=0), "spacing"),
        (lambda: ge.lattice((3, 3)).index((3, 0)), r"\(3, 0\) is not a node"),
        (lambda: ge.lattice((3, 3)).index((-1, 0)), "not a node"),
        (lambda: ge.lattice((3, 3)).index((0.5, 0)), "not a node"),
        (lambda: ge.lattice((3, 3)).index(4), r"look like \(0, 0\)"),
        (lambda: ge.lattice((3, 3)).indices([(0, 0), (1,)]), r"\(1,\) is not a node"),
        (lambda: ge.Graph.from_points([[0, 100]], spherical=True), "latitude"),
        (lambda: ge.Graph.from_points([[0, np.nan]]), "finite"),
        (lambda: ge.Graph.from_points([0, 1], labels="aa"), "distinct"),
        (lambda: ge.Graph.from_networkx(nx.Graph()), "at least one node"),
        (lambda: ge.Graph.from_networkx(partly_placed()), 'node 1 has no "pos"'),
        (lambda: ge.Graph.from_networkx(nx.Graph([(0, 1, {"length": -1})])), r"edge \(0, 1\)"),
    ],
)
def test_wrong_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
