import networkx as nx
import numpy as np
import pytest
from cases import random_dag, random_pomm, seeds
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import gmrf_enkf as ge
from gmrf_enkf._runtime import _memory


def with_distances(kind, rng):
    """A graph, and the distance between every two of its nodes."""
    if kind == "lattice":
        graph = ge.lattice((9, 14), mask=rng.random((9, 14)) < 0.85, periodic=(False, True), spacing=(1.5, 1))
        gaps = np.abs(graph.coordinates[:, None] - graph.coordinates)
        return graph, np.hypot(gaps[..., 0], np.minimum(gaps[..., 1], 14 - gaps[..., 1]))
    if kind == "points":
        points = rng.random((150, 3))[rng.integers(150, size=150)]  # Some coincide.
        return ge.Graph.from_points(points), cdist(points, points)
    if kind == "sphere":
        degrees = rng.uniform((-180, -90), (180, 90), (120, 2))
        lon, lat = np.radians(degrees).T
        cosine = np.outer(np.sin(lat), np.sin(lat)) + np.outer(np.cos(lat), np.cos(lat)) * np.cos(lon[:, None] - lon)
        return ge.Graph.from_points(degrees, spherical=True), 1 - cosine
    g = nx.gnm_random_graph(90, 100, seed=1)  # It has several pieces, and isolated nodes.
    nx.set_edge_attributes(g, {edge: rng.integers(1, 4) for edge in g.edges}, "length")
    return ge.Graph.from_networkx(g), nx.floyd_warshall_numpy(g, weight="length")


@pytest.mark.parametrize("order", ["maxmin", "natural", "rcm", "own"])
@pytest.mark.parametrize("kind", ["lattice", "points", "sphere", "paths"])
def test_nearest_matches_brute_force(kind, order, rng):
    graph, distances = with_distances(kind, rng)
    own = [graph.nodes[i] for i in rng.permutation(len(graph))]
    neighbourhood = ge.Neighbourhood.nearest(graph, 5, order=own if order == "own" else order)
    sequence = graph.indices(neighbourhood.order)
    assert sorted(sequence) == list(range(len(graph)))
    assert neighbourhood.order == {"own": own, "natural": graph.nodes}.get(order, neighbourhood.order)
    for rank, node in enumerate(neighbourhood.order):
        parents, earlier = (
            graph.indices(neighbourhood.parents(node)),
            np.sort(distances[sequence[rank], sequence[:rank]]),
        )
        assert len(set(parents)) == len(parents) and set(parents) <= set(sequence[:rank])
        np.testing.assert_allclose(distances[sequence[rank], parents], earlier[earlier < np.inf][:5], atol=1e-9)
        if order == "maxmin" and rank:
            gaps = distances[np.ix_(sequence[rank:], sequence[:rank])].min(axis=1)
            assert gaps[0] == pytest.approx(gaps.max(), abs=1e-9)


@given(seeds, st.integers(1, 25))
def test_the_pattern_is_the_moral_graph_and_the_support_of_q(seed, n):
    rng = np.random.default_rng(seed)
    dag = random_dag(rng, n)
    neighbourhood, moral = ge.Neighbourhood.from_networkx(dag), nx.moral_graph(dag)
    assert set(map(frozenset, neighbourhood.moral_graph().edges)) == set(map(frozenset, moral.edges))
    assert all(set(neighbourhood.markov_blanket(node)) == set(moral[node]) for node in dag)
    assert all(set(neighbourhood.children(node)) == set(dag[node]) for node in dag)
    assert set(neighbourhood.to_networkx().edges) == set(dag.edges)
    assert np.array_equal(neighbourhood.pattern().toarray(), random_pomm(rng, neighbourhood).precision.toarray() != 0)


def test_the_papers_sets_and_bounds():
    ten = ge.Neighbourhood.from_stencil(ge.lattice((15, 17)), ge.stencils.TEN)
    expected = {(0, -1), (0, -2), *((-1, j) for j in range(-2, 3)), *((-2, j) for j in range(-1, 2))}
    assert set(ten.parents((7, 8))) == {(7 + i, 8 + j) for i, j in expected}
    assert ten.parents((0, 1)) == [(0, 0)]
    assert ten.bounding_box((7, 8)) == [(i, j) for i in range(5, 8) for j in range(6, 11)]
    assert ten.envelope((7, 8)) == [(i, j) for i in range(5, 10) for j in range(4, 13)]
    assert ten.bounds() == (5 * 9 * 15 * 17, 2 * 17 + 4)


@pytest.mark.parametrize("periodic", [False, (False, True), True])
def test_the_envelope_and_the_bounds_hold(periodic, rng):
    graph = ge.lattice((9, 11), mask=rng.random((9, 11)) < 0.9, periodic=periodic)
    ten = ge.Neighbourhood.from_stencil(graph, ge.stencils.TEN)
    assert nx.is_directed_acyclic_graph(ten.to_networkx())
    assert all(set(ten.markov_blanket(node)) <= set(ten.envelope(node)) for node in graph)
    rows, columns = ten.pattern().nonzero()
    assert len(rows) <= ten.bounds().entries and (rows - columns).max() <= ten.bounds().bandwidth


def test_a_periodic_seam_stays_joined():
    ring = ge.Neighbourhood.from_stencil(ge.lattice(6, periodic=True), [-1])
    assert set(ring.parents(5)) == {(4,), (0,)}


def test_stencils():
    assert len(ge.stencils.box(1, ndim=3)) == 13
    assert set(ge.stencils.ball(np.sqrt(5))) == set(ge.stencils.TEN)
    assert set(ge.stencils.ball((1, 2))) == {(-1, 0), (0, -1), (0, -2)}


def test_an_edited_dag_comes_back():
    original = ge.Neighbourhood.nearest(ge.lattice((5, 5)), 3)
    dag, (first, *_, last) = original.to_networkx(), original.order
    unchanged = ge.Neighbourhood.from_networkx(dag)
    assert unchanged.order == original.order and unchanged.graph.shape == (5, 5)
    assert all(unchanged.parents(node) == original.parents(node) for node in dag)
    dag.add_edge(first, last)
    assert first in ge.Neighbourhood.from_networkx(dag).parents(last)


def test_wrong_input():
    graph = ge.lattice((3, 3))
    with pytest.raises(ValueError, match="'a' → 'b' → 'c' → 'a'"):
        ge.Neighbourhood.from_networkx(nx.DiGraph(["ab", "bc", "ca", "cd"]))
    with pytest.raises(ValueError, match=r"\(0, 1\) points forward"):
        ge.Neighbourhood.from_stencil(graph, [(-1, 0), (0, 1)])
    with pytest.raises(ValueError, match="2 whole numbers"):
        ge.Neighbourhood.from_stencil(graph, [(-1, 0, 0)])
    with pytest.raises(ValueError, match=r"lacks \(2, 2\)"):
        ge.Neighbourhood.nearest(graph, 2, order=graph.nodes[:-1])
    with pytest.raises(TypeError, match="needs a lattice"):
        ge.Neighbourhood.from_stencil(nx.path_graph(3), [(-1,)])


def test_a_huge_family_is_refused(monkeypatch):
    hub = ge.Neighbourhood.from_networkx(nx.DiGraph((leaf, "hub") for leaf in range(3000)))
    monkeypatch.setattr(_memory, "capacity", lambda: 2**26)
    with pytest.raises(ge.TooLargeError, match="3,000 parents of node 'hub'"):
        hub.pattern()
    with pytest.raises(ge.TooLargeError, match="'hub' on its 3,000 parents"):
        ge.EnKF(hub).analyse(np.arange(3 * 3001).reshape(3, -1), ge.Observation.at([0], [1], std=1))


def test_the_kernels_rows_put_parents_first_and_neighbours_together():
    grid = ge.lattice((64, 64))
    start, parents, order = ge.Neighbourhood.nearest(grid, 12)._structure.rows()
    assert (parents < np.repeat(np.arange(64 * 64), np.diff(start))).all()
    assert np.median(np.linalg.norm(np.diff(grid.coordinates[order], axis=0), axis=1)) < 3


@pytest.mark.parametrize(
    ("shape", "spacing", "kept"),
    [((400,), 1, 1), ((31, 27), 1, 1), ((40, 30), (1, 16), 1), ((9, 2, 12), (3, 1, 2), 1), ((60, 50), 1, 0.05)],
)
def test_a_lattices_parents_are_the_nearest_earlier_cells(shape, spacing, kept, rng):
    graph = ge.lattice(shape, spacing=spacing, mask=rng.random(shape) < kept)
    design = ge.Neighbourhood.nearest(graph, 7, distance="straight")
    order = graph.indices(design.order)
    for rank, node in enumerate(design.order):
        squares = np.square(graph.coordinates[order[:rank]] - graph.coordinates[order[rank]]).sum(axis=1)
        assert graph.indices(design.parents(node)).tolist() == order[np.argsort(squares, kind="stable")[:7]].tolist()
