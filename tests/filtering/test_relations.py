"""Linear relations that hold in every member hold after the analysis, and chance ones are not taken for them."""

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from cases import smooth_fields

import gmrf_enkf as ge
from gmrf_enkf._regression._relations import find_relations
from gmrf_enkf.filtering import _constraints
from gmrf_enkf.graphs._graph import domain_of


def meeting(A, count, rng):
    """States of very unequal spreads that meet A x = 0."""
    scales = np.exp(rng.normal(size=A.shape[1]))
    free = scipy.linalg.null_space(A * scales)
    return rng.normal(size=(count, free.shape[1])) @ free.T * scales


def laws(name, rng):
    """A graph, and the rows of the law that its states obey."""
    network = nx.gnm_random_graph(60, 75, seed=1, directed=True)
    B = nx.incidence_matrix(network, oriented=True).toarray()
    if name == "some junctions":
        return ge.line_graph(network), B[::3]
    if name == "a hand-made line graph":
        tree = nx.balanced_tree(2, 5)
        return nx.line_graph(tree), nx.incidence_matrix(
            tree, edgelist=list(nx.line_graph(tree)), oriented=True
        ).toarray()[1:31]
    if name == "demands":
        state = ge.variables({"flow": ge.line_graph(network), "demand": network})
        return state, np.hstack([B, -np.diag(rng.uniform(1, 2, 60))])
    if name == "resistances":
        state = ge.variables({"flow": ge.line_graph(network), "head": network})
        return state, np.hstack([np.diag(rng.lognormal(size=75)), B.T])
    if name == "a hub":
        return ge.line_graph(nx.star_graph(24)), np.ones((1, 24))
    if name == "a long chain":
        comb = nx.Graph([*nx.path_graph(300).edges, *((k, 300 + k) for k in range(300))])
        return ge.line_graph(comb), nx.incidence_matrix(comb, oriented=True).toarray()[:300]
    grid = ge.lattice((18, 20))
    W = grid.adjacency().toarray()
    laplacian = np.diag(W.sum(axis=1)) - W
    if name == "one cell":
        return grid, laplacian[[150]]
    if name == "harmonic":
        return grid, laplacian[W.sum(axis=1) == 4]
    rows, columns = (
        np.kron(np.diff(np.eye(18), axis=0), np.eye(20)[:-1]),
        np.kron(np.eye(18)[:-1], np.diff(np.eye(20), axis=0)),
    )
    return ge.variables({"u": grid, "v": grid}), np.hstack([columns, rows])


NAMES = "some junctions|a hand-made line graph|demands|resistances|a hub|a long chain|one cell|harmonic|no divergence"


@pytest.mark.parametrize("options", [{}, {"method": "gibbs"}, {"inflation": 1.2}], ids=str)
@pytest.mark.parametrize("name", NAMES.split("|"))
def test_a_law_that_every_member_obeys_holds_afterwards(name, options, rng):
    graph, A = laws(name, rng)
    truth, *members = 3 + meeting(A, 31, rng)
    H = np.eye(len(truth))[::7]
    after = ge.EnKF(graph, **options).analyse(np.array(members), ge.Observation(H @ truth, H, std=0.05), rng=0).ensemble
    assert np.abs((after - 3) @ A.T).max() < 1e-6
    assert ge.scores.rmse(after @ H.T, H @ truth) < 0.3 * ge.scores.rmse(members @ H.T, H @ truth)


@pytest.mark.parametrize(("count", "dtype", "tolerance"), [(6, float, 1e-7), (20, np.float32, 1e-4)])
def test_a_law_lasts_through_a_run_with_few_members_or_few_digits(count, dtype, tolerance, rng):
    graph, A = laws("a hand-made line graph", rng)
    truth, *members = meeting(A, count + 1, rng)
    H = np.eye(len(truth))[::5]
    obs = [ge.Observation(rng.normal(H @ truth, 1), H, std=1) for _ in range(30)]
    *_, last = ge.EnKF(graph).run(np.array(members, dtype), lambda x, _: x, obs)
    assert np.abs(last.ensemble @ A.T).max() < tolerance


def test_zones_stay_constant(rng):
    truth, *members = np.kron(rng.normal(size=(21, 6, 6)), np.ones((4, 4)))
    cells = [(row, column) for row in range(1, 24, 5) for column in range(2, 24, 5)]
    obs = ge.Observation.at(cells, [truth[cell] for cell in cells], std=0.1)
    after = ge.EnKF(ge.lattice((24, 24))).analyse(members, obs).ensemble
    assert np.ptp(np.reshape(after, (20, 6, 4, 6, 4)), axis=(2, 4)).max() < 1e-7


def test_a_law_holds_within_bounds(rng):
    tree = nx.balanced_tree(2, 5)
    flow = np.maximum(rng.normal(0.5, 1, (31, 63)), 0)
    for k in range(30, -1, -1):
        flow[:, k] = flow[:, 2 * k + 1] + flow[:, 2 * k + 2]
    obs = ge.Observation.at(range(0, 63, 4), flow[0, ::4], std=0.1)
    after = ge.EnKF(tree, bounds=(0, None)).analyse(flow[1:], obs).ensemble
    assert after.min() >= 0 and np.abs(after[:, :31] - after[:, 1::2] - after[:, 2::2]).max() < 1e-6


FIELDS = {
    "smooth": lambda z: z,
    "rain": lambda z: np.maximum(z - 1, 0),
    "facies": lambda z: 1.0 * (z > 0),
    "three classes": lambda z: np.digitize(z, [-0.5, 0.5]) * 1.0,
    "heavy tails": lambda z: np.exp(6 * z),
    "repeated members": lambda z: z[np.arange(len(z)) % 3],
    "two modes": lambda z: z[:, :2] @ z[:2],
}


@pytest.mark.parametrize("count", [2, 3, 4, 5, 6, 8, 12, 25])
@pytest.mark.parametrize("name", FIELDS)
def test_no_relation_is_found_by_chance(name, count, rng):
    network = nx.grid_2d_graph(60, 60)  # It is no lattice, so every set is tested in full.
    members = FIELDS[name](smooth_fields(rng, count, (60, 60), 2.5).reshape(count, -1))
    inverse = 1 / np.where(np.ptp(members, axis=0) > 0, members.std(axis=0, ddof=1), np.inf)
    assert find_relations(domain_of(network), members, members.mean(axis=0), inverse) is None


def test_a_member_with_many_held_values_is_solved_in_few_steps(rng, monkeypatch):
    monkeypatch.setattr(_constraints, "_MOST_STEPS", 10)
    G = 1e9 * sp.csr_array(np.eye(300, 302) - 2 * np.eye(300, 302, 1) + np.eye(300, 302, 2))[::2]
    G = sp.csr_array(sp.vstack([G, 1e9 * sp.csr_array(np.eye(100, 302, 5) - np.eye(100, 302, 8))]))
    W = 1e-4 ** rng.integers(0, 3, (302, 6))
    gaps = G @ (W * rng.normal(size=W.shape))
    assert np.abs(gaps - G @ _constraints._Solver(G).least_correction(W, gaps)).max() < 1e-6 * np.abs(gaps).max()
