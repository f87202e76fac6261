"""The default design, users' own distances, covariances along paths, and users' own priors and updates."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from cases import seeds, smooth_fields
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gmrf_enkf as ge

GRID = ge.lattice((12, 12))


class Scaled:
    def fit(self, neighbourhood, ensemble):
        assert ensemble.ndim == 2 and ensemble.std(axis=0).all()
        self.fitted = ge.ConjugatePrior(alpha=2, beta=2 / ensemble.var(axis=0), sigma=0.1).fit(neighbourhood, ensemble)
        return self

    def draw(self, member, auxiliary, rng):
        return self.fitted.draw(member, auxiliary, rng)


def problem(rng, kind):
    members = smooth_fields(rng, 12, (12, 12))
    if kind == "stretched":
        members = np.repeat(members[:, :2], 6, axis=1) + 0.05 * members
    if kind == "constant":
        members[:, 4:7, 4:7] = 3.0
    if kind != "variables":
        return GRID, 280 + 5 * members, ge.Observation.at(GRID.nodes[::5], np.full(29, 281.0), std=1)
    both = {
        "a": 280 + 5 * members,
        "b": 0.01 * (members + 0.2 * smooth_fields(rng, 12, (12, 12))),
        "c": members[:, 0, 0],
    }
    obs = ge.Observation.at(GRID.nodes[::5], np.full(29, 281.0), std=1, variable="a")
    return ge.variables({"a": GRID, "b": GRID, "c": None}), both, obs


def flat(ensemble):
    parts = ensemble.values() if isinstance(ensemble, dict) else [ensemble]
    return np.hstack([part.reshape(len(part), -1) for part in parts])


@pytest.mark.parametrize("kind", ["plain", "stretched", "constant", "variables"])
def test_the_default_design_gives_the_default_analysis(kind, rng):
    graph, members, obs = problem(rng, kind)
    design = ge.Neighbourhood.default(graph, members)
    assert_array_equal(*(flat(ge.EnKF(on).analyse(members, obs).ensemble) for on in (graph, design)))
    if kind != "variables":
        assert (design.order == ge.Neighbourhood.default(graph).order) == (kind == "plain")
    assert ge.Neighbourhood.default(graph).order == ge.EnKF(graph).neighbourhood.order


def test_a_graph_is_compared_as_its_default_design(rng):
    graph, members, obs = problem(rng, "stretched")
    found = ge.compare({"graph": graph, "design": ge.Neighbourhood.default(graph, members)}, members, obs=obs)
    assert found["graph"] == found["design"] == ge.compare(graph, members)["default"]
    assert found["graph"].crps == found["design"].crps


def test_a_comparison_is_a_table_with_named_columns(rng):
    graph, members, obs = problem(rng, "constant")
    designs = {k: ge.Neighbourhood.nearest(graph, k) for k in (0, 4)}
    found = ge.compare(designs, members, obs=obs, prior=Scaled())
    table = pd.DataFrame(found.table).set_index("design")
    costs = "edges", "entries", "bandwidth", "fill"
    assert list(table) == [*costs, "log_likelihood", "crps", "standard_error", "behind", "behind_standard_error"]
    assert table.log_likelihood.isna().all() and table.edges.tolist() == [0, found[4].edges]
    assert_allclose(table.behind, [found[0].crps / found[4].crps - 1, 0])
    assert "CRPS" in repr(found) and ge.plot.comparison(found).get_ylabel() == "held-out CRPS"
    assert pd.DataFrame(ge.compare(designs).table).crps.isna().all()
    with pytest.raises(TypeError, match="brackets"):
        ge.compare(designs, members, prior=Scaled)


@given(seeds, st.integers(0, 6), st.booleans(), st.sampled_from(["maxmin", "natural"]))
def test_the_parents_are_the_nearest_by_the_users_distances(seed, k, sparse, order):
    rng = np.random.default_rng(seed)
    far = rng.uniform(1, 2, (25, 25))
    far[np.tril(rng.random((25, 25)) < 0.4)] = np.inf
    far = np.maximum(far, far.T) if sparse else far
    given = sp.csr_array(np.triu(np.where(far < np.inf, far, 0))) if sparse else far
    design = ge.Neighbourhood.nearest(nx.empty_graph(25), k, order=order, distance=given)
    ranked = design.order
    assert sorted(ranked) == [*range(25)]
    for rank, node in enumerate(ranked):
        assert (
            design.parents(node) == sorted((j for j in ranked[:rank] if far[node, j] < np.inf), key=far[node].item)[:k]
        )
        if order == "maxmin" and rank and not sparse:
            gaps = far[np.ix_(ranked[rank:], ranked[:rank])].min(axis=1)
            assert gaps[0] == gaps.max()


def test_labelled_distances_are_aligned_and_bad_ones_refused():
    graph, far = nx.path_graph("abc"), pd.DataFrame([[0, 1, 5], [1, 0, 9], [5, 9, 0]], [*"abc"], [*"abc"])
    assert ge.Neighbourhood.nearest(graph, 1, order="natural", distance=far.iloc[::-1, [1, 0, 2]]).parents("c") == ["a"]
    for wrong, message in [(-far, "from 'a' to 'b' is -1"), ([1, 5, 9], "squareform"), (np.triu(far), "triangle")]:
        with pytest.raises(ValueError, match=message):
            ge.Neighbourhood.nearest(graph, 1, distance=wrong)


@given(seeds, st.booleans())
def test_a_covariance_of_path_lengths_is_exact_with_all_parents(seed, cycles):
    rng = np.random.default_rng(seed)
    g = nx.disjoint_union(nx.random_labeled_tree(14, seed=seed), nx.cycle_graph(6) if cycles else nx.empty_graph(2))
    nx.set_edge_attributes(g, dict(zip(g.edges, rng.uniform(0.5, 3, len(g.edges)), strict=True)), "length")
    expected, nodes = 2 * np.exp(-nx.floyd_warshall_numpy(g, weight="length") / 4), [*range(len(g))]
    everyone = ge.Neighbourhood.nearest(g, 99, distance=np.ones((len(g), len(g))), order=rng.permutation(len(g)))
    designs = [everyone] if cycles else [everyone, ge.Neighbourhood.nearest(g, 1, order=[*nx.dfs_tree(g, 0), 14, 15])]
    for design in designs:
        found = ge.POMM.from_covariance(design, lambda d: 2 * np.exp(-d / 4), distance="path")
        assert_allclose(found.covariance(nodes), expected, atol=1e-10)


@pytest.mark.parametrize("kind", ["plain", "constant", "variables"])
@pytest.mark.parametrize("bent", [False, True])
def test_an_own_update_can_work_in_the_ensembles_units(kind, bent, rng):
    graph, members, obs = problem(rng, kind)
    before, met = flat(members), []

    class Shifted:
        def apply(self, field, x, obs, rng=None):
            state = pickle.loads(pickle.dumps(field)).unstandardise(x)
            met.append(state[: len(graph)].copy())
            state[: len(graph)] += 0.1 * before.std(axis=0)
            return field.standardise(state)

    extra = ge.Observation.nonlinear([0.0], lambda members: np.sin(flat(members)[:, 9:10]), std=0.1) if bent else None
    after = flat(ge.EnKF(graph, update=Shifted(), workers=1).analyse(members, [obs, extra], rng=0).ensemble)
    assert_allclose(met, before, rtol=1e-7, atol=1e-9)
    assert_allclose(after, before + 0.1 * before.std(axis=0), rtol=1e-7, atol=1e-9)
