"""What a Gaussian update keeps for free, on random graphs, operators and noises. No rule is switched off."""

from typing import NamedTuple

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from cases import seeds, smooth_fields
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import shortest_path
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

import gmrf_enkf as ge
from gmrf_enkf import scores

pytestmark = pytest.mark.filterwarnings("ignore::gmrf_enkf.OutlierWarning")
GRAPHS = "lattice", "points", "mesh", "network"
OPERATORS = "nodes", "interpolation", "averages", "repeats"
NOISES = "independent", "correlated", "common bias"
graphs, noises = st.sampled_from(GRAPHS), st.sampled_from(NOISES)
operators = st.lists(st.sampled_from(OPERATORS), min_size=1, max_size=3)


class World(NamedTuple):
    """`listed(order)` is the same graph with its nodes in that order."""

    graph: ge.Graph
    listed: object
    covariance: np.ndarray

    def draw(self, rng, count):
        return rng.standard_normal((count, len(self.graph))) @ np.linalg.cholesky(self.covariance).T


def world(rng, kind):
    shape = tuple(rng.integers(10, 15, 2))
    points = np.argwhere(np.ones(shape)) + (kind != "lattice") * rng.uniform(-0.4, 0.4, (np.prod(shape), 2))
    cells, length = Delaunay(points).simplices, rng.uniform(1.5, 8)
    network = nx.connected_watts_strogatz_graph(len(points), 4, 0.1, seed=int(rng.integers(1000)))

    def listed(order):
        if kind == "network":
            (found := nx.Graph()).add_nodes_from(order.tolist())
            found.add_edges_from(network.edges)
            return ge.Graph.from_networkx(found)
        if kind == "points":
            return ge.Graph.from_points(points[order])
        return ge.Graph.from_mesh(points[order], np.argsort(order)[cells])

    graph = ge.lattice(shape) if kind == "lattice" else listed(np.arange(len(points)))
    if kind == "network":
        root = np.linalg.inv(nx.laplacian_matrix(network).toarray() + np.eye(len(points)) / length)
        return World(graph, listed, root @ root / np.mean(root**2) / len(root))
    apart = cdist(points, points) / length
    return World(graph, listed, np.exp(-apart) * (1 + rng.integers(2) * apart) + 1e-9 * np.eye(len(points)))


def operator(rng, graph, kinds):
    hops = shortest_path(sp.csr_matrix(graph.adjacency()), unweighted=True)

    def rows(kind):
        near = hops[rng.choice(len(graph), rng.integers(4, 30), replace=False)]
        weights = {
            "nodes": near == 0,
            "interpolation": (near <= 1) * rng.random(near.shape),
            "averages": near[:8] <= 2,
            "repeats": np.repeat(near[:3] == 0, 12, axis=0),
        }[kind]
        return weights / weights.sum(axis=1, keepdims=True)

    return np.vstack([rows(kind) for kind in kinds])


def noise(rng, count, kind):
    covariance = np.diag(rng.uniform(0.05, 0.5) ** 2 * rng.uniform(0.5, 2, count))
    if kind == "correlated":
        covariance += 0.2 * rng.uniform(0.5, 0.99) ** np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    return covariance + (kind == "common bias") * rng.choice([0.25, 100])


def twin(seed, graph, kinds, noisy, members):
    """The world, the members, and the observation's values, H and covariance."""
    rng = np.random.default_rng(seed)
    found = world(rng, graph)
    H = operator(rng, found.graph, kinds)
    R = noise(rng, len(H), noisy)
    states = found.draw(rng, members + 1)
    return found, states[1:], (H @ states[0] + np.linalg.cholesky(R) @ rng.standard_normal(len(H)), H, R)


def analyse(graph, members, y, H, R, **options):
    return ge.EnKF(graph, **options).analyse(members, ge.Observation(y, H, covariance=R))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("noisy", NOISES)
@settings(max_examples=12)
@given(seed=seeds, graph=graphs, kinds=operators)
def test_many_members_give_the_kalman_filter(noisy, seed, graph, kinds):
    found, members, (y, H, R) = twin(seed, graph, kinds, noisy, 300)
    C, analysis = found.covariance, analyse(found.graph, members, y, H, R)
    gain = np.linalg.solve(H @ C @ H.T + R, H @ C).T
    posterior = C - gain @ H @ C
    spread = np.sqrt(posterior.diagonal())
    # Given y, an estimate's mean square error is the posterior's variance plus its squared distance from the mean.
    assert np.hypot(rms(spread), rms(analysis.mean - gain @ y)) < 1.1 * rms(spread)
    assert rms(analysis.std) == pytest.approx(rms(spread), rel=0.15)
    seen = np.sqrt(np.diag(H @ posterior @ H.T))
    assert rms((analysis.ensemble @ H.T).std(axis=0, ddof=1) / seen) == pytest.approx(1, abs=0.15)


@settings(max_examples=60)
@given(seed=seeds, graph=graphs, kinds=operators, noisy=noises, count=st.sampled_from([6, 12, 25, 60]))
def test_what_says_nothing_moves_nothing(seed, graph, kinds, noisy, count):
    found, members, (y, H, R) = twin(seed, graph, kinds, noisy, count)
    rng, plain = np.random.default_rng(seed), analyse(found.graph, members, y, H, R)
    values, nodes, units = rng.permutation(len(y)), rng.permutation(H.shape[1]), 10 ** rng.uniform(-6, 6)
    idle = ge.Observation([0.0, 3.0], np.eye(H.shape[1])[nodes[:2]], std=1e8)
    means = {
        "members": analyse(found.graph, rng.permutation(members), y, H, R).mean,
        "values": analyse(found.graph, members, y[values], H[values], R[values][:, values]).mean,
        "idle": ge.EnKF(found.graph).analyse(members, [idle, ge.Observation(y, H, covariance=R)]).mean,
        "units": analyse(found.graph, members * units, y, H / units, R).mean / units,
    }
    if graph != "lattice":
        means["nodes"] = analyse(found.listed(nodes), members[:, nodes], y, H[:, nodes], R).mean[np.argsort(nodes)]
    moved = {name: rms(mean - plain.mean) / rms(plain.std) for name, mean in means.items()}
    assert max(moved.values()) < 0.03, moved


@settings(max_examples=15)
@given(seed=seeds, kinds=operators, noisy=noises, count=st.sampled_from([8, 25]))
def test_nor_does_it_among_variables_and_predictions(seed, kinds, noisy, count):
    found, a, (y, H, R) = twin(seed, "lattice", kinds, noisy, count)
    rng, state = np.random.default_rng(seed), ge.variables({"a": found.graph, "b": found.graph, "c": None})
    b, at = np.tanh(a) + 0.3 * found.draw(rng, count), rng.choice(a.shape[1], 10, replace=False)

    def mean(order=slice(None), unit=1.0, at=at):
        members = {"a": a[order], "b": unit * b[order], "c": unit * a[order, 0]}
        places = [found.graph.nodes[node] for node in at]
        bent = ge.Observation.nonlinear(np.sin(at), lambda x: x["a"][:, at] ** 2, places, std=1, variable="a")
        analysis = ge.EnKF(state).analyse(members, [ge.Observation(y, H, covariance=R, variable="a"), bent])
        return [np.array([each["a"], each["b"] / unit]) for each in (analysis.mean, analysis.std)]

    plain, spread = mean()
    for other, _ in mean(order=rng.permutation(count)), mean(unit=1e5), mean(at=at[::-1]):
        assert rms(other - plain) < 0.03 * rms(spread)


@settings(max_examples=30)
@given(seed=seeds, graph=graphs, kinds=operators, noisy=noises, count=st.sampled_from([3, 8, 25]), data=st.data())
def test_no_node_ends_wider_than_its_prior(seed, graph, kinds, noisy, count, data):
    found, members, (y, H, R) = twin(seed, graph, kinds, noisy, count)
    rng = np.random.default_rng(seed)
    members = data.draw(st.sampled_from([np.positive, np.exp, np.sign]))(members)
    members *= np.exp(data.draw(st.sampled_from([0, 1])) * rng.standard_normal(H.shape[1]))
    bounds = data.draw(st.sampled_from([None, (members.min(), members.max())]))
    analysis = analyse(found.graph, members, y, H, R * data.draw(st.sampled_from([1, 1e-6])), bounds=bounds)
    assert (analysis.std <= (1 + 1e-9) * members.std(axis=0, ddof=1) + 1e-12).all()


@settings(max_examples=8)
@given(seed=seeds, graph=graphs, kinds=operators, noisy=noises)
def test_a_state_that_persists_does_not_diverge(seed, graph, kinds, noisy):
    rng = np.random.default_rng(seed)
    found = world(rng, graph)
    H = operator(rng, found.graph, kinds)
    R, enkf = noise(rng, len(H), noisy), ge.EnKF(found.graph)
    truth, members, C, errors = np.zeros(H.shape[1]), np.zeros((20, H.shape[1])), 0.0, []
    for _ in range(30):
        truth, C = truth + found.draw(rng, 1)[0], C + found.covariance
        y = H @ truth + np.linalg.cholesky(R) @ rng.standard_normal(len(H))
        members = enkf.analyse(members + found.draw(rng, 20), ge.Observation(y, H, covariance=R)).ensemble
        C -= C @ H.T @ np.linalg.solve(H @ C @ H.T + R, H @ C)
        errors.append(scores.rmse(members, truth) / np.sqrt(C.diagonal().mean()))
    assert np.mean(errors[15:]) < 2  # of the Kalman filter's


SHAPE = (24, 26)
GRID = ge.lattice(SHAPE)
options = pytest.mark.parametrize(
    "options",
    [
        {"tiles": tiles, "inflation": inflation, "bounded": bounded}
        for tiles in (None, ge.Tiles(9, 6))
        for inflation in (1.0, 1.15, "adaptive")
        for bounded in (False, True)
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)


def filtered(graph, members, obs, bounds, tiles, inflation, bounded):
    enkf = ge.EnKF(graph, tiles=tiles, inflation=inflation, bounds=bounds if bounded else None)
    return enkf.analyse(members, obs, inflation=[1.2, 0.4, 0.01, 0.1] if inflation == "adaptive" else None).ensemble


def gauges(rng, truth, variable):
    """In a corner, so that some tiles see none, or everywhere."""
    cells = np.argwhere(rng.random(rng.choice([(6, 6), truth.shape])) < 0.15)
    return ge.Observation.at(cells, truth[*cells.T], std=rng.choice([0.01, 0.2]) * truth.std(), variable=variable)


@options
@settings(max_examples=3)
@given(seed=seeds, side=st.sampled_from([2, 3]))
def test_precise_sums_hold(options, seed, side):
    rng = np.random.default_rng(seed)
    truth, *members = np.exp(smooth_fields(rng, 16, SHAPE, rng.uniform(1, 3)))
    corners = rng.choice(np.argwhere(np.ones((6, 6))) * 4, 20, replace=False)
    H = ((GRID.coordinates >= corners[:, None]) & (GRID.coordinates < corners[:, None] + side)).all(axis=2)
    obs = [ge.Observation(H @ truth.ravel(), 1.0 * H, std=1e-5), gauges(rng, truth, None)]
    found = filtered(GRID, members, obs, (0, None), **options)
    assert np.abs((found - truth).reshape(15, -1) @ H.T).max() < 1e-4
    assert found.min() >= 0 or not options["bounded"]


@options
@settings(max_examples=3)
@given(seed=seeds)
def test_shares_sum_to_one(options, seed):
    rng = np.random.default_rng(seed)
    shares = np.exp(1.5 * smooth_fields(rng, 48, SHAPE, rng.uniform(1, 3))).reshape(3, 16, *SHAPE)
    shares /= shares.sum(axis=0)
    state, members = ge.variables(dict.fromkeys("abc", GRID)), dict(zip("abc", shares[:, 1:], strict=True))
    found = np.array([*filtered(state, members, gauges(rng, shares[0, 0], "a"), (0, 1), **options).values()])
    assert np.abs(found.sum(axis=0) - 1).max() < 1e-8
    assert 0 <= found.min() <= found.max() <= 1 or not options["bounded"]


@options
@settings(max_examples=3)
@given(seed=seeds, staggered=st.booleans(), seen=st.sampled_from("hu"))
def test_an_exact_balance_holds(options, seed, staggered, seen):
    def wind(h):
        return 9.8 * (np.diff(h, axis=-1) if staggered else np.gradient(h, axis=-2))

    rng = np.random.default_rng(seed)
    h = np.exp(0.7 * smooth_fields(rng, 16, SHAPE, rng.uniform(1.5, 3)))
    states = {"h": h, "u": wind(h)}
    state = ge.variables({"h": GRID, "u": ge.lattice(states["u"].shape[1:])})
    members, obs = {name: each[1:] for name, each in states.items()}, gauges(rng, states[seen][0], seen)
    found = filtered(state, members, obs, {"h": (0, None)}, **options)
    assert np.abs(found["u"] - wind(found["h"])).max() < 1e-6 * states["u"].std()
    assert found["h"].min() >= 0 or not options["bounded"]
