import pickle

import numpy as np
import pytest
from scipy.stats import ks_2samp

import gmrf_enkf as ge
from gmrf_enkf import scores


def test_scores_match_their_definitions(rng):
    ensemble, truth = rng.standard_normal((7, 4, 5)), rng.standard_normal((4, 5))
    pairs = np.abs(ensemble[:, None] - ensemble).sum(axis=(0, 1)) / (2 * 7 * 6)
    rmse = np.sqrt(np.mean((ensemble.mean(axis=0) - truth) ** 2))
    assert scores.crps(ensemble, truth) == pytest.approx(np.mean(np.abs(ensemble - truth).mean(axis=0) - pairs))
    assert scores.rmse(ensemble, truth) == pytest.approx(rmse)
    assert scores.spread_over_error(ensemble, truth) == pytest.approx(
        np.sqrt(ensemble.var(axis=0, ddof=1).mean()) / rmse
    )


def test_a_calibrated_ensemble_scores_as_one(rng):
    ensemble, truth = rng.standard_normal((19, 40_000)), rng.standard_normal(40_000)
    assert scores.crps(ensemble, truth) == pytest.approx(1 / np.sqrt(np.pi), rel=0.01)
    assert scores.coverage(ensemble, truth, 0.8) == pytest.approx(0.8, abs=0.01)
    np.testing.assert_allclose(scores.rank_histogram(ensemble, truth), 2000, rtol=0.08)
    np.testing.assert_allclose(scores.rank_histogram(0 * ensemble, 0 * truth), 2000, rtol=0.08)
    assert scores.rank_histogram([[1], [2], [3]], [2.5]).tolist() == [0, 0, 1, 0]


def test_ks_matches_scipy_with_ties(rng):
    first, second = rng.integers(6, size=(9, 30)), rng.integers(6, size=(12, 30))
    np.testing.assert_allclose(scores.ks_statistic(first, second), ks_2samp(first, second, method="asymp").statistic)


def test_inactive_cells_and_failed_members_are_left_out(rng):
    ensemble, truth = rng.standard_normal((6, 5)), rng.standard_normal(5)
    expected = scores.crps(ensemble[1:, 1:], truth[1:])
    ensemble[0] = ensemble[:, 0] = np.nan
    assert scores.crps(ensemble, truth) == pytest.approx(expected)
    with pytest.raises(ValueError, match="truth has the shape"):
        scores.rmse(ensemble, truth[1:])
    ensemble[2, 2] = np.nan
    with pytest.raises(ValueError, match="finite"):
        scores.rmse(ensemble, truth)


def test_a_prediction_is_scored_as_a_gaussian(rng):
    field = ge.GMRF(45.0, np.diag(rng.uniform(0.5, 2, 50)))
    truth, members = np.where(np.arange(50) == 3, np.nan, field.sample(rng=rng) + 0.5), field.sample(40_000, rng)
    mean, std = prediction = pickle.loads(pickle.dumps(field.predict(np.eye(50))))
    assert isinstance(prediction, tuple) and (mean == 45).all() and ge.scores.spread(prediction) > std.min()
    for score in ge.scores.crps, ge.scores.rmse, ge.scores.spread_over_error, ge.scores.coverage:
        assert score(prediction, truth) == pytest.approx(score(members, truth), rel=0.025)
    with pytest.raises(TypeError, match="needs members"):
        ge.scores.rank_histogram(prediction, truth)
