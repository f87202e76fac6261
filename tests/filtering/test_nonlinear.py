"""Non-linear observations, and iterations."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import smooth_fields
from scipy.spatial.distance import cdist

import gmrf_enkf as ge

GRID = ge.lattice((12, 14))
CELLS = GRID.nodes[::5]
ROWS, COLUMNS = np.transpose(CELLS)


def at_cells(ensemble):
    return np.asarray(ensemble)[..., ROWS, COLUMNS]


def squashed(ensemble):
    return np.tanh(1.5 * at_cells(ensemble))


def analyse(ensemble, obs, iterations=1, **options):
    return ge.EnKF(GRID, **options).analyse(ensemble, obs, rng=0, iterations=iterations)


@pytest.fixture
def twin(rng):
    fields = smooth_fields(rng, 21, GRID.shape)
    return fields[:-1], fields[-1]


@pytest.mark.parametrize("at", [CELLS, None, np.isin(np.arange(168), np.arange(0, 168, 5)).reshape(12, 14)])
@pytest.mark.parametrize("noise", [{"std": 0.1}, {"covariance": 0.01 * np.eye(34) + 0.005}])
def test_a_linear_function_acts_as_its_matrix(twin, at, noise):
    ensemble, truth = twin
    direct = analyse(ensemble, ge.Observation.at(CELLS, at_cells(truth), **noise))
    found = analyse(ensemble, ge.Observation.nonlinear(at_cells(truth) + 7, lambda x: at_cells(x) + 7, at, **noise))
    assert np.allclose(found.ensemble, direct.ensemble, atol=1e-4)
    assert np.allclose(found.diagnostics.innovations, direct.diagnostics.innovations)


@pytest.mark.parametrize("width", [1.0, 3.0])
def test_a_blur_scores_about_as_its_matrix(rng, width):
    H, scores = np.exp(-cdist(CELLS, GRID.coordinates, "sqeuclidean") / width**2), []
    H /= H.sum(axis=1, keepdims=True)
    for _ in range(6):
        fields = ge.gallery.awkward_fields("gaussian", 14, rng=rng)[:, :168]
        values = rng.normal(H @ fields[-1], 0.1)
        both = ge.Observation(values, H, std=0.1), ge.Observation.nonlinear(values, lambda x: x @ H.T, CELLS, std=0.1)
        scores.append([ge.scores.crps(analyse(fields[:-1], obs).ensemble, fields[-1]) for obs in both])
    assert np.mean(scores, axis=0)[1] < 1.08 * np.mean(scores, axis=0)[0]


def test_iterations_match_a_squashed_field_better(twin):
    ensemble, truth = twin
    obs = ge.Observation.nonlinear(squashed(truth), squashed, CELLS, std=0.05)
    once, four = (ge.scores.crps(analyse(ensemble, obs, count).ensemble, truth) for count in (1, 4))
    assert four < 0.9 * once and once < 0.7 * ge.scores.crps(ensemble, truth)


@pytest.mark.parametrize("iterations", [1, 4])
def test_iterations_keep_a_linear_problem_calibrated(rng, iterations):
    r = cdist(GRID.coordinates, GRID.coordinates) / 2
    C, H = (1 + r) * np.exp(-r), np.eye(168)[::5]
    gain, ratios = np.linalg.solve(H @ C @ H.T + 0.09 * np.eye(34), H @ C).T, []
    for _ in range(4):
        fields = rng.standard_normal((41, 168)) @ np.linalg.cholesky(C).T
        obs = ge.Observation(rng.normal(H @ fields[-1], 0.3), H, std=0.3)
        found, spread = analyse(fields[:-1], obs, iterations), np.sqrt(np.diag(C - gain @ H @ C).mean())
        ratios.append([np.sqrt(np.mean(found.std**2)) / spread, np.std(found.mean - gain @ obs.values) / spread])
    width, gap = np.mean(ratios, axis=0)
    assert 0.92 < width < 1.08 and gap < 0.3


def test_parameters_alone_reach_the_exact_posterior(rng):
    A, truth = rng.standard_normal((30, 3)), np.array([1.0, -1, 0.5])
    values, ensemble = rng.normal(A @ truth, 0.5), dict(zip("abc", rng.standard_normal((3, 200)), strict=True))
    obs = ge.Observation.nonlinear(values, lambda p: np.column_stack(list(p.values())) @ A.T, std=0.5)
    found = ge.EnKF(ge.variables(dict.fromkeys("abc"))).analyse(ensemble, obs, rng=0, iterations=2)
    covariance = np.linalg.inv(np.eye(3) + A.T @ A / 0.25)
    assert np.allclose(list(found.mean.values()), covariance @ A.T @ values / 0.25, atol=0.03)
    assert np.allclose(list(found.std.values()), np.sqrt(covariance.diagonal()), rtol=0.15)


def test_a_curve_is_fitted_by_its_parameters(rng):
    def curve(p):
        return np.multiply.outer(p["size"], np.ones(40)) * np.exp(-np.multiply.outer(p["rate"], np.linspace(0, 3, 40)))

    obs = ge.Observation.nonlinear(rng.normal(curve({"size": 2.6, "rate": 1.5}), 0.05), curve, std=0.05)
    ensemble = {"size": rng.normal(2, 0.5, 40), "rate": rng.normal(1, 0.3, 40)}
    found = ge.EnKF(ge.variables(dict.fromkeys(ensemble))).analyse(ensemble, obs, rng=0, iterations=4)
    assert abs(found.mean["rate"] - 1.5) < 3 * found.std["rate"] < 0.2 and abs(found.mean["size"] - 2.6) < 0.1


def test_a_value_without_a_place_moves_the_whole_field(twin):
    def total(x):
        return np.exp(x / 2).mean(axis=(1, 2))

    before = total(twin[0])
    obs = ge.Observation.nonlinear(target := before.mean() + 1.5 * before.std(), total, std=0.1 * before.std())
    after = total(analyse(twin[0], obs, 4).ensemble)
    assert abs(after.mean() - target) < 0.4 * before.std() and after.std() < 0.5 * before.std()


def test_a_long_history_at_each_place_counts_in_full(twin):
    def history(x):
        return np.repeat(squashed(x), 25, axis=-1)

    ensemble, truth = twin
    many = ge.Observation.nonlinear(history(truth), history, np.repeat(CELLS, 25, axis=0), std=0.5)
    one = ge.Observation.nonlinear(squashed(truth), squashed, CELLS, std=0.1)
    first, second = (analyse(ensemble, obs) for obs in (many, one))
    assert np.std(first.mean - second.mean) < 0.1 and np.isclose(first.std.mean(), second.std.mean(), rtol=0.1)


def test_predictions_may_be_an_array_and_mix_with_linear_values_and_missing_ones(twin):
    ensemble, truth = twin
    values, linear = squashed(truth), ge.Observation.at([(1, 1), (5, 5)], [np.nan, truth[5, 5]], std=0.01)
    values[2], values[4], predictions = np.nan, 50, squashed(ensemble)
    predictions[:, 2] = np.nan
    first, second = (
        analyse(ensemble, [linear, ge.Observation.nonlinear(values, predict, CELLS, std=0.1)], screen=6)
        for predict in (squashed, predictions)
    )
    assert np.array_equal(first.ensemble, second.ensemble) and abs(first.mean[5, 5] - truth[5, 5]) < 0.01
    found = first.diagnostics
    assert (found.observations, found.missing_observations, found.screened) == (33, 2, (6,))


def test_predict_gets_a_copy_in_the_users_form_and_its_labels_are_followed(twin):
    ensemble, truth = twin
    names = [f"well {number}" for number in range(34)]
    array = xr.DataArray(ensemble, {"member": np.arange(20)}, ("member", "y", "x")).transpose("x", "y", "member")

    def predict(given):
        found = xr.DataArray(squashed(given.transpose("member", "y", "x")), {"member": given.member, "well": names})
        given[:] = 0
        return found[::-1, ::-1].T

    expected = analyse(ensemble, ge.Observation.nonlinear(squashed(truth), squashed, CELLS, std=0.1), 2).ensemble
    obs = ge.Observation.nonlinear(xr.DataArray(squashed(truth), {"well": names}), predict, CELLS, std=0.1)
    assert np.allclose(analyse(array, obs, 2).ensemble.T, expected, atol=1e-4)
    table, at = pd.DataFrame(squashed(ensemble), columns=names).iloc[:, ::-1], pd.Series(CELLS, names)[::-1]
    first, second = (
        analyse(ensemble, ge.Observation.nonlinear(pd.Series(squashed(truth), names), *given, std=0.1)).ensemble
        for given in ((table, at), (squashed, CELLS))
    )
    assert np.allclose(first, second, atol=1e-4)


@pytest.mark.parametrize("call", [1, 3])
def test_a_member_without_predictions_has_failed(twin, call):
    (ensemble, truth), calls = twin, []

    def predict(x):
        calls.append(found := squashed(x))
        found[4, 7 if len(calls) == call else slice(0)] = np.nan
        return found

    with pytest.warns(ge.FailedMemberWarning, match=r"\[4\] have predictions"):
        found = analyse(ensemble, ge.Observation.nonlinear(squashed(truth), predict, CELLS, std=0.1), 3)
    assert len(calls) == 3 and found.diagnostics.failed_members == (4,)
    assert (found.ensemble[4] == ensemble[4]).all() == (call == 1)
    assert np.allclose(found.mean, np.delete(found.ensemble, 4, 0).mean(axis=0)) and found.std.mean() < 0.5


def test_the_simulator_only_sees_members_within_bounds(twin):
    ensemble, truth = (np.exp(each) for each in twin)
    obs = ge.Observation.nonlinear(np.sqrt(at_cells(truth)), lambda x: np.sqrt(at_cells(x)), CELLS, std=0.05)
    found = analyse(ensemble, obs, 4, bounds=(0, None), inflation="adaptive")
    assert found.ensemble.min() >= 0 and ge.scores.rmse(np.sqrt(at_cells(found.ensemble)), obs.values) < 0.1


@pytest.mark.parametrize(
    "options",
    [{"update": ge.Optimal()}, {"update": ge.Block(6, 3, 3)}, {"prior": ge.ConjugatePrior(alpha=2, beta=100, sigma=1)}],
)
def test_other_updates_and_priors(twin, options):
    obs = ge.Observation.nonlinear(squashed(twin[1]), squashed, CELLS, std=0.1)
    found, default = (ge.scores.rmse(analyse(twin[0], obs, **each).ensemble, twin[1]) for each in (options, {}))
    assert found < 0.56 and default < 0.46 and ge.scores.rmse(*twin) > 0.7


def test_on_a_graph_without_coordinates(rng):
    fields, at = smooth_fields(rng, 31, (60,)), range(0, 60, 3)
    obs = ge.Observation.nonlinear(np.exp(fields[-1, at]), lambda x: np.exp(x[:, at]), at, std=0.1)
    found = ge.EnKF(nx.cycle_graph(60)).analyse(fields[:-1], obs, rng=0, iterations=4)
    assert ge.scores.rmse(found.ensemble, fields[-1]) < 0.3


def test_predictions_that_do_not_vary_change_nothing(twin):
    found = analyse(twin[0], ge.Observation.nonlinear([1.0], np.zeros((20, 1)), std=1))
    assert np.array_equal(found.ensemble, twin[0])


@pytest.mark.parametrize(
    ("predict", "at", "iterations", "message"),
    [
        (lambda x: squashed(x).T, None, 1, r"shape \(34, 20\), but must have \(20, 34\).*transposed"),
        (lambda x: squashed(x)[0], None, 1, "every member"),
        (lambda x: squashed(x)[:, 1:], None, 1, r"must have \(20, 34\)"),
        (lambda x: None, None, 1, "returned None"),
        (lambda x: squashed(x) * np.nan, None, 1, "No member has a finite prediction for value 0"),
        (np.ones((19, 34)), None, 1, r"must have \(20, 34\)"),
        (np.ones((20, 3)), None, 1, r"must have \(members, 34\)"),
        (np.ones((20, 34)), None, 4, "must be a function"),
        (squashed, CELLS[1:], 1, "at has 33 nodes"),
        (squashed, [(50, 50)] * 34, 1, "unknown node"),
        (squashed, None, 0, "iterations must be"),
    ],
)
def test_bad_input_is_named(twin, predict, at, iterations, message):
    with pytest.raises(ValueError, match=message):
        analyse(twin[0], ge.Observation.nonlinear(np.zeros(34), predict, at, std=1), iterations)


def test_a_field_refuses_a_nonlinear_observation():
    with pytest.raises(TypeError, match="only a filter"):
        ge.GMRF(0, np.eye(2)).posterior(ge.Observation.nonlinear([1.0], np.sum, std=1))
