import dense
import networkx as nx
import numpy as np
import pytest
from cases import observe, random_dag, random_pomm, seeds, smooth_fields
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gmrf_enkf as ge
from gmrf_enkf._runtime import _memory
from gmrf_enkf.filtering import _solve
from gmrf_enkf.linalg import _krylov, _penalised

KINDS = ["sparse", "blurred", "dense", "correlated", "precise", "many", "mean"]


def make_field(kind, rng):
    if kind == "lattice":
        return random_pomm(rng, ge.Neighbourhood.from_stencil(ge.lattice((11, 12)), ge.stencils.TEN))
    if kind == "irregular":
        return random_pomm(rng, ge.Neighbourhood.nearest(ge.Graph.from_points(rng.random((120, 2))), 6))
    ensemble = smooth_fields(rng, 25, (12, 12), 4.0)
    return (
        ge.AdaptivePrior().fit(ge.Neighbourhood.nearest(ge.lattice((12, 12)), 12), ensemble).draw(0, ensemble[0], rng)
    )


@pytest.mark.parametrize("observed", KINDS)
@pytest.mark.parametrize("kind", ["lattice", "irregular", "smooth"])
def test_exact_updates_match_the_dense_ones(kind, observed, rng):
    pomm = make_field(kind, rng)
    x, truth = pomm.sample(2, rng)
    obs, y, H, R = observe(rng, observed, truth)
    plain = ge.GMRF(pomm.mean, pomm.precision, graph=pomm.graph)
    for update, reference in ((ge.Optimal(), dense.optimal), (ge.Whitened(), dense.whitened)):
        expected = reference(x, pomm.mean, pomm.precision.toarray(), y, H, R)
        for field in (pomm, plain):
            assert dense.relative_error(update.apply(field, x, obs) - x, expected - x) < 1e-5


@pytest.mark.parametrize("observed", KINDS)
@pytest.mark.parametrize("kind", ["lattice", "smooth"])
def test_optimal_matches_when_products_serve_the_top_of_the_spectrum(kind, observed, rng, monkeypatch):
    monkeypatch.setattr(_penalised, "_CHEAP_PRODUCTS", 0)
    field = make_field(kind, rng)
    x, truth = field.sample(2, rng)
    obs, *arrays = observe(rng, observed, truth)
    expected = dense.optimal(x, field.mean, field.precision.toarray(), *arrays)
    assert dense.relative_error(ge.Optimal().apply(field, x, obs) - x, expected - x) < 1e-5


def test_a_tighter_tolerance_is_met(rng):
    field = make_field("lattice", rng)
    x, (obs, *arrays) = field.sample(rng=rng), observe(rng, "blurred", field.mean)
    for update, reference in ((ge.Optimal, dense.optimal), (ge.Whitened, dense.whitened)):
        expected = reference(x, field.mean, field.precision.toarray(), *arrays)
        assert dense.relative_error(update(tol=1e-11).apply(field, x, obs), expected) < 1e-10


@settings(max_examples=12)
@given(seeds, st.integers(4, 12), st.sampled_from([ge.Optimal(), ge.Whitened()]))
def test_b_maps_the_prior_covariance_to_the_posterior(seed, n, update):
    rng = np.random.default_rng(seed)
    field = random_pomm(rng, ge.Neighbourhood.from_networkx(random_dag(rng, n, 0.4)))
    obs, _, H, R = observe(rng, "dense", field.mean)
    centre, Q = update.apply(field, field.mean, obs), field.precision.toarray()
    B = np.column_stack([update.apply(field, field.mean + step, obs) - centre for step in np.eye(n)])
    assert dense.relative_error(B @ np.linalg.solve(Q, B.T), np.linalg.inv(Q + H.T @ R @ H)) < 1e-5


@pytest.mark.parametrize("update", [ge.Whitened(), ge.Stochastic(), ge.Optimal(), ge.Block(2, 2, 1)], ids=repr)
@pytest.mark.parametrize("as_pomm", [True, False])
def test_prior_samples_become_kalman_samples(update, as_pomm, rng):
    field = random_pomm(rng, ge.Neighbourhood.nearest(ge.lattice(4), 2))
    field = field if as_pomm else ge.GMRF(field.mean, field.precision, graph=field.graph)
    (obs, y, H, R), Q = observe(rng, "dense", field.mean + 1), field.precision.toarray()
    moved = np.array([update.apply(field, x, obs, rng) for x in field.sample(400, rng)])
    white = (moved - dense.posterior_mean(field.mean, Q, y, H, R)) @ np.linalg.cholesky(Q + H.T @ R @ H)
    assert_allclose(white.mean(axis=0), 0, atol=0.18)
    assert_allclose(np.cov(white.T), np.eye(4), atol=0.22)


@pytest.mark.parametrize("std", [1e-6, 1e-3, 1e3, 1e6])
@pytest.mark.parametrize("observed", ["sparse", "blurred", "mean"])
@pytest.mark.parametrize("kind", ["irregular", "smooth"])
def test_noise_of_any_size(kind, observed, std, rng):
    pomm = make_field(kind, rng)
    x, truth = pomm.sample(2, rng)
    H = np.unique(observe(rng, observed, truth)[2], axis=0)
    y = rng.normal(H @ truth, std)
    G = (np.eye(len(x)) - pomm.weights.toarray()) / np.sqrt(pomm.conditional_variances)[:, None]
    expected = dense.whitened_by_root(x, pomm.mean, G, y, H, std)
    found = ge.Whitened().apply(pomm, x, ge.Observation(y, H, std=std))
    assert dense.relative_error(found - x, expected - x) < 1e-5
    assert np.abs(H @ (found - expected)).max() < 0.01 * std
    assert np.abs(H @ ge.Optimal().apply(pomm, x, ge.Observation(y, H, std=std)) - y).max() < 10 * std


@pytest.mark.parametrize("observed", ["blurred", "mean"])
def test_a_stalled_krylov_solve_falls_back_or_explains(observed, rng, monkeypatch):
    ensemble, graph = smooth_fields(rng, 6, (10, 10)), ge.lattice((10, 10))
    obs = observe(rng, observed, ensemble[0].ravel())[0]
    enkf = ge.EnKF(graph, gibbs_iterations=3, gibbs_tol=1e-6, update=ge.Whitened())
    expected = enkf.analyse(ensemble, obs, rng=0)
    monkeypatch.setattr(_krylov, "_FREE_STEPS", 3)
    assert_allclose(enkf.analyse(ensemble, obs, rng=0).ensemble, expected.ensemble, atol=1e-5)
    monkeypatch.setattr(_solve, "_MOST_STEPS", 3)
    found = enkf.analyse(ensemble, obs, rng=0)
    assert (expected.diagnostics.cholesky_fallbacks, found.diagnostics.cholesky_fallbacks) == (0, 6 * 4)
    assert_allclose(found.ensemble, expected.ensemble, atol=1e-5)

    field = make_field("lattice", rng)
    obs, state = observe(rng, observed, field.mean + 1)[0], field.sample(rng=rng)
    monkeypatch.setattr(_memory, "capacity", lambda: 10)
    with pytest.raises(ge.ConvergenceError, match=r"(?s)after 3 steps.*larger variance"):
        ge.Whitened().apply(field, state, obs)


def columns(update, graph):
    return [tuple(map(graph.indices, sets)) for sets in update.blocks(graph)]


@pytest.mark.parametrize("observed", ["sparse", "blurred", "correlated", "mean", "corner"])
@pytest.mark.parametrize("kind", ["lattice", "irregular"])
def test_block_matches_algorithm_2(kind, observed, rng):
    field, update = make_field(kind, rng), ge.Block(4 if kind == "lattice" else 20, 1, 1)
    x, truth = field.sample(2, rng)
    obs, y, H, R = observe(rng, observed, truth)
    if observed == "corner":
        y, H, R = y[:1], np.eye(len(x))[:1], np.eye(1)
        obs = ge.Observation(y, H, precision=R)
    expected = dense.block(x, field.mean, field.precision.toarray(), y, H, R, columns(update, field.graph))
    found = update.apply(field, x, obs)
    assert dense.relative_error(found - x, expected - x) < 1e-5
    assert np.array_equal(found == x, expected == x) and (found == x).any() == (observed == "corner")


def test_one_block_is_optimal(rng):
    field = make_field("lattice", rng)
    x, obs = field.sample(rng=rng), observe(rng, "correlated", field.mean)[0]
    for update in (ge.Block(), ge.Block(partition=[field.graph.nodes])):
        assert_allclose(update.apply(field, x, obs), ge.Optimal().apply(field, x, obs), atol=1e-9)


def test_boxes_on_a_masked_periodic_lattice():
    mask = np.ones((7, 9), bool)
    mask[1, 8] = mask[4:, :4] = False
    graph = ge.lattice(mask.shape, mask=mask, periodic=(False, True))
    blocks = ge.Block(4, 1, 1).blocks(graph)
    assert len(blocks) == 5
    for found, rows, wrapped in zip(blocks[0], (4, 5, 6), (range(4), [8, *range(5)], [7, 8, *range(6)]), strict=True):
        assert set(found) == {(i, j) for i in range(rows) for j in wrapped if mask[i, j]}
    assert ge.Block(u=1, v=1, partition=[block.C for block in blocks]).blocks(graph)[0] == blocks[0]


@pytest.mark.parametrize(
    "g", [nx.random_geometric_graph(600, 0.08, seed=1), nx.grid_2d_graph(20, 30), nx.cycle_graph(400)]
)
def test_blocks_on_a_graph_are_connected_and_balanced(g):
    blocks = ge.Block(50, 1, 2).blocks(g)
    assert sorted(node for block in blocks for node in block.C) == sorted(g)
    for C, D, E in blocks:
        hops = nx.multi_source_dijkstra_path_length(g, set(C))
        assert nx.is_connected(g.subgraph(C)) and 33 <= len(C) <= 75
        assert (set(D), set(E)) == tuple({node for node in hops if hops[node] <= reach} for reach in (1, 3))


def test_awkward_graphs_are_still_partitioned():
    g = nx.disjoint_union(nx.star_graph(200), nx.empty_graph(2))
    assert sorted(len(block.C) for block in ge.Block(20).blocks(g)) == [1, 1, 201]


def test_wrong_input():
    field, obs = ge.GMRF(0, np.eye(3)), ge.Observation.at([0], [1], std=1)
    for make, message in (
        (lambda: ge.Optimal(tol=0), "tol must be"),
        (lambda: ge.Block(0), "size must be"),
        (lambda: ge.Block(partition=[[0, 1], [1, 2]]).apply(field, np.zeros(3), obs), "holds 1 2 times"),
        (lambda: ge.Whitened().apply(field, np.zeros(4), obs), "x has the shape"),
        (lambda: ge.Whitened().apply(field, [0, np.nan, 0], obs), "x must be finite"),
    ):
        with pytest.raises(ValueError, match=message):
            make()
