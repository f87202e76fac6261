"""What holds after any update under the adaptive prior: no growth, precise observations, and exact relations."""

import numpy as np
import pytest
import xarray as xr
from cases import observe, seeds, smooth_fields
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import gmrf_enkf as ge
from gmrf_enkf import scores
from gmrf_enkf._regression._relations import find_relations
from gmrf_enkf.filtering._calibration import Widening, guard, standardised
from gmrf_enkf.graphs._graph import domain_of
from gmrf_enkf.observations._data import stacked

pytestmark = pytest.mark.filterwarnings("ignore::gmrf_enkf.OutlierWarning")
SHAPE = (18, 20)
GRID = ge.lattice(SHAPE)
ROOT = np.linalg.cholesky((1 + (APART := cdist(GRID.coordinates, GRID.coordinates) / 3)) * np.exp(-APART))
kinds = st.sampled_from(["sparse", "blurred", "dense", "mean", "correlated", "many"])
sizes = st.sampled_from([3, 5, 12, 40])
methods = pytest.mark.parametrize("method", ["shared", "gibbs"])


def uneven_fields(rng, count):
    """Their spread has holes, and they may be skewed."""
    fields = smooth_fields(rng, count, (9, 10), rng.uniform(0.5, 2)).reshape(count, -1)
    return (np.exp(fields) if rng.random() < 0.3 else fields) * np.where(rng.random(90) < 0.1, 0.02, 1)


def test_the_guard_takes_the_step_that_leaves_the_least_variance(rng):
    prior, change = rng.standard_normal((2, 8, 200))
    change -= rng.uniform(-0.5, 1.5, 200) * prior
    steps, nothing = np.linspace(0, 1, 2001), stacked([], 200)
    best = steps[(prior + steps[:, None, None] * change).var(axis=1).argmin(axis=0)]
    given = standardised(prior, np.ones(200, bool), nothing), prior + change, prior + change, np.ones(200)
    assert_allclose(guard(*given, Widening())[0], prior + best * change, atol=2e-3)
    removed = 1 - (prior + best * change).var(axis=0) / prior.var(axis=0)
    widened = guard(*given, Widening(0.1, 0.2))[0].std(axis=0) / prior.std(axis=0)
    assert_allclose(widened, np.sqrt(1 - removed) * (1 + 0.1 * removed + 0.2 * removed**3), atol=1e-4)


@methods
@given(seed=seeds, kind=kinds, members=sizes, iterations=st.sampled_from([1, 3]))
def test_no_spread_grows(method, seed, kind, members, iterations):
    rng = np.random.default_rng(seed)
    truth, *fields = uneven_fields(rng, members + 1)
    obs = observe(rng, kind, truth * rng.choice([1, 5]))[0]
    found = ge.EnKF(ge.lattice((9, 10)), method).analyse(fields, obs, rng=0, iterations=iterations)
    assert (found.std <= (1 + 1e-9) * np.std(fields, axis=0, ddof=1)).all()


@methods
@given(seed=seeds, kind=kinds, members=sizes, std=st.sampled_from([1e-3, 1e-6]))
def test_a_very_precise_observation_is_met(method, seed, kind, members, std):
    rng = np.random.default_rng(seed)
    truth, *fields = uneven_fields(rng, members + 1)
    H = observe(rng, kind, truth)[2]
    # Three members can make the model sure of a node to 1e-3 of its spread, and then lie far outside that model.
    std, most = (1e-7, 1e-5) if members == 3 else (std, 8 * std)
    found = ge.EnKF(ge.lattice((9, 10)), method).analyse(fields, ge.Observation(H @ truth, H, std=std), rng=0)
    assert np.abs((found.ensemble - truth) @ H.T).max() < most
    assert (found.std <= (1 + 1e-9) * np.std(fields, axis=0, ddof=1)).all()


@settings(max_examples=15)
@given(seed=seeds, members=sizes, noise=st.sampled_from([0, 0.1]), seen=st.sampled_from("hu"))
def test_both_hold_among_variables_in_balance(seed, members, noise, seen):
    rng = np.random.default_rng(seed)
    h = smooth_fields(rng, members + 1, (9, 10), 1.2)
    fields = {"h": h, "u": np.diff(h, axis=2) + noise * rng.standard_normal((members + 1, 9, 9))}
    state, H = ge.variables({"h": ge.lattice((9, 10)), "u": ge.lattice((9, 9))}), np.eye(fields[seen][0].size)[::7]
    obs = ge.Observation(H @ fields[seen][0].ravel(), H, std=1e-4, variable=seen)
    found = ge.EnKF(state).analyse({name: each[1:] for name, each in fields.items()}, obs)
    assert np.abs(found.ensemble[seen].reshape(members, -1) @ H.T - obs.values).max() < 8e-4
    assert all((found.std[name] <= (1 + 1e-9) * fields[name][1:].std(axis=0, ddof=1)).all() for name in fields)


@pytest.mark.parametrize("options", [{}, {"method": "gibbs"}, {"update": ge.Stochastic()}])
def test_a_persistent_state_with_fixed_gauges_does_not_diverge(options, rng):
    at, enkf = rng.choice(len(GRID), 15, replace=False), ge.EnKF(GRID, **options)
    free, members = np.zeros((16, len(GRID))), np.zeros((15, len(GRID)))
    for step in range(50):
        noise = (smooth_fields(rng, 16, SHAPE, 4) + 0.4 * smooth_fields(rng, 16, SHAPE, 1.5)).reshape(16, -1)
        free += noise
        obs = ge.Observation(rng.normal(free[0, at], 0.3), np.eye(len(GRID))[at], std=0.3)
        members = enkf.analyse(members + noise[1:], obs, rng=0, step=step).ensemble
    assert scores.rmse(members, free[0]) < 0.7 * scores.rmse(free[1:], free[0])


@methods
@pytest.mark.parametrize(("side", "iterations"), [(10, 1), (10, 4), (5, 4)])
def test_averages_get_the_exact_spread(method, side, iterations, rng):
    truth, *members = rng.standard_normal((31, len(GRID))) @ ROOT.T
    blocks = np.unique((GRID.coordinates // side) @ [10, 1], return_inverse=True)[1]
    H = (blocks == np.arange(blocks.max() + 1)[:, None]) / np.bincount(blocks)[:, None]
    exact = np.linalg.inv(np.linalg.inv(H @ ROOT @ ROOT.T @ H.T) + np.eye(len(H)) / 0.05**2).diagonal() ** 0.5
    obs = ge.Observation(rng.normal(H @ truth, 0.05), H, std=0.05)
    found = ge.EnKF(GRID, method).analyse(members, obs, rng=0, iterations=iterations)
    assert 0.8 < (found.ensemble @ H.T).std(axis=0, ddof=1).mean() / exact.mean() < 1.25


def test_a_precise_observation_conserves_a_total(rng):
    fields = rng.standard_normal((21, len(GRID))) @ ROOT.T
    fields += 5 - fields.mean(axis=1, keepdims=True)
    gauges = ge.Observation(fields[0, ::11], np.eye(len(GRID))[::11], std=0.1)
    total = ge.Observation(5.0 * len(GRID), np.ones(len(GRID)), std=1e-6)
    free, kept = (ge.EnKF(GRID).analyse(fields[1:], obs).ensemble for obs in (gauges, [gauges, total]))
    assert np.abs(kept.sum(axis=1) - 5 * len(GRID)).max() < 1e-5 < 1 < np.abs(free.sum(axis=1) - 5 * len(GRID)).max()
    assert scores.rmse(kept, fields[0]) < 1.05 * scores.rmse(free, fields[0])


def shares(rng, kind, count=16):
    """Three values at each site, and the weights under which they sum to 1."""
    values = np.exp(1.5 * smooth_fields(rng, 3 * count, SHAPE, 2)).reshape(count, 3, *SHAPE)
    weights = rng.uniform(1, 2, (3, *SHAPE)) if kind == "weighted" else np.ones((3, *SHAPE))
    if kind == "one-hot":
        values = values == values.max(axis=1, keepdims=True)
    if kind == "sparse":
        values = np.where(values > 1, values, [[[1]], [[0]], [[0]]])
    values = values / (weights * values).sum(axis=1, keepdims=True)
    return values.astype(np.float32) if kind == "single" else values, weights


@pytest.mark.parametrize("form", ["axis", "last axis", "variables", "tiles", "gibbs"])
@pytest.mark.parametrize("bounds", [None, (0, 1)])
@pytest.mark.parametrize("kind", ["plain", "weighted", "single", "sparse", "one-hot"])
def test_a_relation_at_a_site_still_holds(kind, bounds, form, rng):
    (truth, *members), weights = shares(rng, kind)
    members = xr.DataArray(np.array(members), dims=("member", "kind", "y", "x"))
    cells = [(row, column) for row in range(1, 18, 4) for column in range(1, 20, 4)]
    values = [truth[0][cell] for cell in cells]
    if form == "variables":
        given = members.assign_coords(kind=list("abc")).to_dataset("kind")
        graph, obs = ge.variables(dict.fromkeys("abc", GRID)), ge.Observation.at(cells, values, std=0.02, variable="a")
    else:
        given = members.transpose(..., "kind") if form == "last axis" else members
        places = [(*cell, 0) if form == "last axis" else (0, *cell) for cell in cells]
        graph, obs = ge.Graph.from_xarray(given), ge.Observation.at(places, values, std=0.02)
    options = {"tiles": {"tiles": ge.Tiles(10, 4)}, "gibbs": {"method": "gibbs"}}.get(form, {})
    found = ge.EnKF(graph, bounds=bounds, **options).analyse(given, obs, rng=0).ensemble
    found = (found.to_dataarray("kind") if form == "variables" else found).transpose(*members.dims).values
    assert_allclose((weights * found).sum(axis=1), 1, atol=1e-5 if kind == "single" else 1e-8)
    assert scores.rmse(found[:, 0], truth[0]) < 0.9 * scores.rmse(members.values[:, 0], truth[0])
    assert bounds is None or 0 <= found.min() <= found.max() <= 1


@given(seed=seeds, members=st.sampled_from([4, 6, 12]))
def test_ties_are_no_relation(seed, members):
    fields = np.maximum(smooth_fields(np.random.default_rng(seed), members, (5, 5, 5), 0.8) - 0.8, 0).reshape(
        members, -1
    )
    assert not find_relations(
        domain_of(ge.lattice((5, 5, 5))),
        fields,
        fields.mean(axis=0),
        1 / np.where(fields.any(axis=0), fields.std(axis=0), np.inf),
    )


@pytest.mark.parametrize("at", [None, [(9, 9)]])
def test_a_linear_function_of_the_whole_domain_acts_as_its_matrix(at, rng):
    members = rng.standard_normal((30, len(GRID))) @ ROOT.T
    function = ge.Observation.nonlinear([1.0], lambda x: 2 * x.mean(axis=1, keepdims=True), at, std=0.05)
    matrix = ge.Observation(1.0, np.full(len(GRID), 2 / len(GRID)), std=0.05)
    assert_allclose(*(ge.EnKF(GRID).analyse(members, obs).ensemble for obs in (function, matrix)), atol=0.01)


def test_the_maximum_of_the_domain_is_never_ignored(rng):
    for _ in range(6):
        members = rng.standard_normal((40, len(GRID))) @ ROOT.T
        before = members.max(axis=1)
        obs = ge.Observation.nonlinear([before.mean() + before.std()], lambda x: x.max(axis=1, keepdims=True), std=0.05)
        assert ge.EnKF(GRID).analyse(members, obs).ensemble.max(axis=1).mean() > before.mean() + 0.02 * before.std()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_spread_of_one_rounding_is_none(dtype, rng):
    members = (280 + smooth_fields(rng, 12, SHAPE)).astype(np.float32)
    members[:, :, :5] = np.float32(271.35) + np.spacing(np.float32(271.35)) * (rng.random((12, 18, 5)) < 0.3)
    obs = ge.Observation.at([(10, 2), (10, 12)], [272.0, 280.5], std=0.1)
    found = ge.EnKF(GRID).analyse(members.astype(dtype), obs)
    assert np.array_equal(found.ensemble[:, :, :5], members[:, :, :5]) and found.diagnostics.constant_nodes == 90
