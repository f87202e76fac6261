"""States whose nodes are not alike: a few unusual nodes, or an unrelated variable, must not decide for the rest."""

import networkx as nx
import numpy as np
import pytest
from cases import seeds, smooth_fields
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import gmrf_enkf as ge
from gmrf_enkf import gallery, scores

pytestmark = pytest.mark.filterwarnings("ignore::gmrf_enkf.OutlierWarning")
SIDE = 20
GRID = ge.lattice((SIDE, SIDE))
GAUGES = np.eye(SIDE**2)[::7]
ROWS, COLUMNS = GRID.coordinates.T


def awkward(kind):
    return lambda rng: gallery.awkward_fields(kind, SIDE, rng=rng)


matern = awkward("gaussian")
KINDS = {
    **{kind: awkward(kind) for kind in ("gaussian", "rain", "facies", "log-normal", "plume", "storm")},
    "zones": lambda rng: rng.normal(size=(26, 4))[:, (2 * (ROWS >= 10) + (COLUMNS >= 10))],
    "modes": lambda rng: rng.normal(size=(26, 4)) @ np.cos([ROWS / 7, COLUMNS / 7, ROWS / 3, (ROWS + COLUMNS) / 9]),
    "white": lambda rng: rng.normal(size=(26, SIDE**2)),
    "constant": lambda rng: np.ones((26, SIDE**2)),
    "cities": lambda rng: matern(rng) * np.exp(4 * rng.normal(size=SIDE**2)),
    "tiny": lambda rng: 1e-305 * matern(rng),
    "level": lambda rng: matern(rng) + 1e4 * rng.normal(size=(26, 1)),
    "parameters": lambda rng: rng.normal(size=(26, 40)),
}


def error_beside(kind, other, seed, is_seen):
    """The RMSE of a field of one kind beside an unrelated variable of another, and alone."""
    rng = np.random.default_rng(seed)
    x, z = KINDS[kind](rng), KINDS[other](rng)
    obs = [ge.Observation(rng.normal(GAUGES @ x[0], 0.2), GAUGES, std=0.2, variable="x")]
    alone = ge.EnKF(ge.variables({"x": GRID})).analyse({"x": x[1:]}, obs)
    if is_seen:
        H = np.eye(z.shape[1])[::3]
        obs.append(ge.Observation(rng.normal(H @ z[0], 0.1), H, std=0.1, variable="z"))
    state = ge.variables({"z": GRID if z.shape[1] == len(GRID) else z.shape[1], "x": GRID})
    both = ge.EnKF(state).analyse({"x": x[1:], "z": z[1:]}, obs)
    return [scores.rmse(analysis.ensemble["x"], x[0]) for analysis in (both, alone)]


@pytest.mark.parametrize("other", KINDS)
@pytest.mark.parametrize("is_seen", [False, True])
@settings(max_examples=3)
@given(seed=seeds)
def test_an_unrelated_variable_of_any_kind_changes_a_fields_error_by_under_a_tenth(other, is_seen, seed):
    beside, alone = error_beside("gaussian", other, seed, is_seen)
    assert beside == pytest.approx(alone, rel=0.1)


@pytest.mark.parametrize("other", ["gaussian", "white", "zones"])
def test_a_storm_keeps_its_global_share_beside_an_unrelated_variable(other):
    beside, alone = np.mean([error_beside("storm", other, seed, True) for seed in range(3)], axis=0)
    assert beside == pytest.approx(alone, rel=0.1)


def test_a_chaotic_flow_keeps_its_regions_beside_an_unrelated_variable(rng):
    p = gallery.lorenz96(10, 160, rng=0)
    enkf, members, errors = ge.EnKF(ge.variables({"x": p.graph, "z": p.graph})), p.ensemble, []
    for step, obs in enumerate(p.observations):
        forecast = {"x": p.forecast(members, step) if step else members, "z": rng.normal(size=(10, 40))}
        both = [
            ge.Observation(obs.values, np.eye(40), std=1, variable="x"),
            ge.Observation(rng.normal(size=20), np.eye(40)[::2], std=0.2, variable="z"),
        ]
        members = enkf.analyse(forecast, both, step=step).ensemble["x"]
        errors.append(scores.rmse(members, p.truth[step]))
    assert np.mean(errors[60:]) < 0.27  # Alone it has 0.21, and with shares for the whole state 1.2.


@pytest.mark.parametrize("other", ["zones", "storm"])
def test_the_other_half_of_a_lattice_does_not_decide_for_a_field(other, rng):
    grid, H, errors = ge.lattice((2 * SIDE, SIDE)), np.kron(np.eye(2), GAUGES), []
    for _ in range(4):
        field, noise = matern(rng), rng.normal(0, 0.2, len(H))
        for half in KINDS[other](rng), matern(rng):
            states = np.hstack([field, half])
            found = ge.EnKF(grid).analyse(states[1:], ge.Observation(H @ states[0] + noise, H, std=0.2))
            errors.append(scores.rmse(found.ensemble[:, : SIDE**2], field[0]))
    assert np.mean(errors[::2]) < 1.1 * np.mean(errors[1::2])


def test_identical_nodes_do_as_well_as_nearly_identical_ones(rng):
    errors = []
    for _ in range(4):
        x = (
            gallery.awkward_fields("gaussian", 10, rng=rng)
            .reshape(26, 10, 10)
            .repeat(2, 1)
            .repeat(2, 2)
            .reshape(26, -1)
        )
        obs = ge.Observation(rng.normal(GAUGES @ x[0], 0.1), GAUGES, std=0.1)
        members = [x[1:] + jitter * rng.normal(size=x[1:].shape) for jitter in (0, 0.003)]
        errors.append([scores.rmse(ge.EnKF(GRID).analyse(each, obs).ensemble, x[0]) for each in members])
    identical, jittered = np.mean(errors, axis=0)
    assert identical < 1.05 * jittered


@pytest.mark.parametrize("method", ["shared", "gibbs"])
@pytest.mark.parametrize(("count", "members", "correlation"), [(2, 400, 0.6), (10, 25, 0.95), (40, 25, 0.95)])
def test_coincident_points_get_the_kalman_filters_spread(count, members, correlation, method, rng):
    x = rng.multivariate_normal(np.zeros(count), correlation + (1 - correlation) * np.eye(count), members)
    enkf = ge.EnKF(ge.Graph.from_points(np.zeros((count, 2))), method)
    for node in 0, count - 1:
        found = enkf.analyse(x, ge.Observation.at([node], [1.0], std=0.2), rng=0)
        assert found.std[node] == pytest.approx((1 / x[:, node].var(ddof=1) + 25) ** -0.5, rel=0.1)


@pytest.mark.parametrize("method", ["shared", "gibbs"])
@pytest.mark.parametrize("length", [3, 30, 3000])
def test_a_piece_of_a_graph_that_is_not_connected_stays_as_it_is(length, method, rng):
    graph = nx.disjoint_union(nx.path_graph(30), nx.path_graph(30))
    root = np.linalg.cholesky(np.exp(-abs(np.subtract.outer(range(30), range(30))) / length))
    truth, *members = (rng.standard_normal((31, 2, 30)) @ root.T).reshape(31, 60)
    found = ge.EnKF(graph, method).analyse(members, ge.Observation.at([5, 25], truth[[5, 25]], std=0.1), rng=0)
    assert_allclose(found.ensemble[:, 30:], np.array(members)[:, 30:], atol=1e-12)
    assert abs(found.mean[5] - truth[5]) < 0.2


def test_a_tail_of_subnormal_numbers_is_as_one_of_zeros(rng):
    grid = ge.lattice((50, 8))
    plumes = np.exp(-np.square(grid.coordinates - rng.normal(4, 1, (20, 1, 2))).sum(axis=-1) / 2)
    assert ((plumes > 0) & (plumes < np.finfo(float).tiny)).any()
    obs = ge.Observation.at([(4, 4)], [0.8], std=0.05)
    found, clean = (ge.EnKF(grid).analyse(np.where(plumes < least, 0, plumes), obs) for least in (0, 1e-280))
    assert_allclose(found.mean, clean.mean, atol=0.05)  # The nodes that vary differ, and so do their parents.


@pytest.mark.parametrize("level", [1e3, 1e4, 1e6])
def test_a_large_common_level_is_no_relation(level, rng):
    grid = ge.lattice((12, 12))
    root = np.linalg.cholesky(np.exp(-cdist(grid.coordinates, grid.coordinates) / 4))
    truth, *members = rng.normal(size=(31, 144)) @ root.T + level * rng.normal(size=(31, 1))
    seen = rng.permutation(144)[:20]
    found = ge.EnKF(grid).analyse(members, ge.Observation(truth[seen], np.eye(144)[seen], std=0.1))
    assert np.abs(found.mean - truth)[seen].max() < 0.3 and found.std[seen].max() < 0.15


@pytest.mark.parametrize("spoilt", "hu")
def test_a_few_giant_nodes_do_not_hide_a_balance(spoilt, rng):
    errors = []
    for _ in range(3):
        h = matern(rng)
        states = {"h": h, "u": np.gradient(h.reshape(26, SIDE, SIDE), axis=1).reshape(26, -1) + 0.03 * matern(rng)}
        obs = ge.Observation(rng.normal(GAUGES[8:] @ h[0], 0.1), GAUGES[8:], std=0.1, variable="h")
        for size in 0, 1e4:
            members = {name: each[1:].copy() for name, each in states.items()}
            members[spoilt][:, [3, 30]] += size * rng.normal(size=(25, 2))
            found = ge.EnKF(ge.variables({"h": GRID, "u": GRID})).analyse(members, obs).ensemble["u"]
            errors.append(scores.rmse(found[:, ROWS > 5], states["u"][0, ROWS > 5]))
    assert np.mean(errors[1::2]) < 1.1 * np.mean(errors[::2])


@pytest.mark.parametrize("total", [np.mean, lambda fields, axis: 7 - 0.3 * fields.sum(axis=axis)])
def test_a_global_variable_that_is_a_fields_total_stays_so(total, rng):
    truth, *members = matern(rng)
    enkf, state = (
        ge.EnKF(ge.variables({"x": GRID, "all": None})),
        {"x": members, "all": total(np.array(members), axis=1)},
    )
    obs = ge.Observation(GAUGES @ truth, GAUGES, std=0.1, variable="x")
    found, alone = enkf.analyse(state, obs).ensemble, ge.EnKF(ge.variables({"x": GRID})).analyse({"x": members}, obs)
    assert_allclose(found["all"], total(found["x"], axis=1), atol=1e-6)
    assert scores.rmse(found["x"], truth) < 1.05 * scores.rmse(alone.ensemble["x"], truth)


def test_the_spread_between_fixed_gauges_keeps_up_with_the_error(rng):
    H, found = np.eye(len(GRID))[rng.choice(len(GRID), 16, replace=False)], []
    for _ in range(3):
        enkf, states = ge.EnKF(GRID), np.zeros((21, len(GRID)))
        for step in range(50):
            noise = smooth_fields(rng, 21, (SIDE, SIDE), 5) + 0.4 * smooth_fields(rng, 21, (SIDE, SIDE), 1.5)
            states += noise.reshape(21, -1)
            states[1:] = enkf.analyse(states[1:], ge.Observation(rng.normal(H @ states[0], 0.3), H, std=0.3)).ensemble
            found += [(scores.spread(states[1:]), scores.rmse(states[1:], states[0]))] * (step >= 25)
    spread, error = np.mean(found, axis=0)
    assert 0.75 < spread / error < 1.1


def test_the_order_of_unrelated_variables_in_the_observations_changes_nothing(rng):
    states = {"x": matern(rng), "z": KINDS["storm"](rng)}
    enkf, members = ge.EnKF(ge.variables(dict.fromkeys(states, GRID))), {name: x[1:] for name, x in states.items()}
    obs = [ge.Observation(GAUGES @ x[0], GAUGES, std=0.2, variable=name) for name, x in states.items()]
    one, other = (enkf.analyse(members, each) for each in (obs, obs[::-1]))
    assert_allclose(one.mean["z"], other.mean["z"], atol=0.02)
    assert_array_equal(one.ensemble["x"], ge.EnKF(enkf.graph, workers=1).analyse(members, obs).ensemble["x"])
