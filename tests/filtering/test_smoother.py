"""The lagged smoother, against the dense Kalman smoother, and on every kind of state."""

import pickle

import dask.array as da
import networkx as nx
import numpy as np
import pytest
import xarray as xr
from cases import smooth_fields
from numpy.testing import assert_allclose, assert_array_equal

import gmrf_enkf as ge

SHAPE = 12, 14
GRID = ge.lattice(SHAPE, periodic=True)
H = np.eye(len(GRID))[::3]


@pytest.fixture
def z(rng):
    """A truth and 30 members, at an earlier step."""
    return smooth_fields(rng, 31, SHAPE, 2).reshape(31, -1)


def moved(states, cells=2):
    return np.roll(states.reshape(-1, *SHAPE), cells, axis=2).reshape(states.shape)


def seen(state, **options):
    return ge.Observation(H @ state, H, std=0.1 * state.std(), **options)


def gain(smoothed, earlier):
    return ge.scores.rmse(smoothed, earlier[0]) / ge.scores.rmse(earlier[1:], earlier[0])


def test_many_members_give_the_dense_kalman_smoother(rng):
    size, count = 16, 600
    ring = np.abs(np.subtract.outer(*[np.arange(size)] * 2))
    climate = np.exp(-np.minimum(ring, size - ring) / 3)
    model, root, gauges = 0.9 * np.roll(np.eye(size), 1, axis=0), np.linalg.cholesky(climate), np.eye(size)[::2]
    values = rng.normal(size=(4, len(gauges)))

    # All four states at once are a linear function of four independent fields.
    powers = [
        [np.linalg.matrix_power(model, max(t - s, 0)) * (t >= s) * (0.4 if s else 1) for s in range(4)]
        for t in range(4)
    ]
    prior = np.block(powers) @ np.kron(np.eye(4), climate) @ np.block(powers).T
    whole = np.kron(np.eye(4), gauges)
    K = prior @ whole.T @ np.linalg.inv(whole @ prior @ whole.T + 0.25 * np.eye(len(whole)))
    mean, std = K @ values.ravel(), np.sqrt(np.diag(prior - K @ whole @ prior))

    def forecast(members, step):
        return members @ model.T + 0.4 * rng.normal(size=members.shape) @ root.T

    observations = [ge.Observation(each, gauges, std=0.5) for each in values]
    first = rng.normal(size=(count, size)) @ root.T
    *_, last = ge.EnKF(ge.lattice(size, periodic=True)).run(first, forecast, observations, lag=3)
    found = np.hstack([*last.past[::-1], last.ensemble])
    assert np.sqrt(np.mean(((found.mean(axis=0) - mean) / std) ** 2)) < 0.25
    assert_allclose(found.std(axis=0), std, rtol=0.15)


@pytest.mark.parametrize("options", [{}, {"method": "gibbs"}, {"tiles": ge.Tiles(7, 5)}, {"inflation": "adaptive"}])
def test_a_state_that_has_moved_is_smoothed_and_the_filter_keeps_its_bits(z, options):
    now, given = moved(z), z[1:].copy()
    alone = ge.EnKF(GRID, **options).analyse(now[1:], seen(now[0]), rng=0)
    both = ge.EnKF(GRID, **options).analyse(now[1:], seen(now[0]), rng=0, past=[given])
    assert_array_equal(both.ensemble, alone.ensemble)
    assert_array_equal(given, z[1:])
    assert alone.past == () and gain(both.past[0], z) < 0.5
    assert_array_equal(pickle.loads(pickle.dumps(both)).past[0], both.past[0])


def test_a_past_that_has_nothing_to_do_with_today_is_hardly_moved(z, rng):
    other = smooth_fields(rng, 31, SHAPE, 2).reshape(31, -1)
    (found,) = ge.EnKF(GRID).analyse(z[1:], seen(z[0]), past=[other[1:]]).past
    assert gain(found, other) < 1.02 and ge.scores.spread(found) > 0.95 * ge.scores.spread(other[1:])


def test_the_past_is_not_inflated_and_rests_without_observations(z):
    enkf = ge.EnKF(GRID, inflation=1.5)
    assert_array_equal(enkf.analyse(z[1:], None, past=[z[1:]]).past[0], z[1:])
    vague = ge.Observation(H @ z[0], H, std=1e4)
    assert_allclose(enkf.analyse(z[1:], vague, past=[z[1:]]).past[0], z[1:], atol=1e-3)


@pytest.mark.parametrize("transform", [None, "log", "censored"])
def test_bounds_and_transforms_hold_in_the_past(z, transform):
    earlier = np.exp(z) if transform == "log" else np.maximum(z, 0)
    now = moved(earlier, 1)
    (found,) = (
        ge.EnKF(GRID, bounds=(0, None), transform=transform).analyse(now[1:], seen(now[0]), past=[earlier[1:]]).past
    )
    assert gain(found, earlier) < 0.7 and (found.min() > 0 if transform == "log" else found.min() == 0)


def test_several_variables_on_a_network_keep_their_total_and_their_parameter(rng):
    graph = nx.path_graph([f"town {number}" for number in range(40)])
    ill, rate = np.cumsum(rng.normal(size=(31, 40)), axis=1), rng.normal(size=31)
    states = [{"ill": x[1:], "well": 100 - x[1:], "rate": rate[1:]} for x in (ill, ill + 3 * rate[:, None])]
    obs = ge.Observation(ill[0] + 3 * rate[0], np.eye(40), std=0.2, variable="ill")
    found = ge.EnKF(ge.variables({"ill": graph, "well": graph, "rate": None})).analyse(states[1], obs, past=states[:1])
    assert_allclose(found.past[0]["ill"] + found.past[0]["well"], 100, rtol=1e-8)
    assert_allclose(found.past[0]["rate"], found.ensemble["rate"], atol=0.05)
    assert gain(found.past[0]["ill"], ill) < 0.5


def test_a_labelled_past_is_aligned_and_comes_back_in_its_own_form(z, rng):
    mask = rng.random(SHAPE) > 0.1
    graph, labels = (
        ge.lattice(SHAPE, mask=mask),
        {"member": np.arange(100, 130), "y": np.arange(12), "x": np.arange(14)},
    )
    earlier, now = (xr.DataArray(np.where(mask, x[1:].reshape(-1, *SHAPE), np.nan), labels) for x in (z, moved(z, 1)))
    obs = ge.Observation(moved(z, 1)[0][mask.ravel()], np.eye(len(graph)), std=0.2)
    turned = earlier.isel(member=rng.permutation(30), y=slice(None, None, -1)).transpose("x", "member", "y")
    plain, other = (ge.EnKF(graph).analyse(now, obs, past=[each]).past[0] for each in (earlier, turned))
    assert other.dims == turned.dims and not plain.equals(earlier)
    xr.testing.assert_allclose(other, plain.reindex_like(turned).transpose(*turned.dims))


def test_a_member_that_fails_stays_as_it_was_in_the_past(z):
    now, older = moved(z), z[1:].copy()
    now[4], older[7] = np.nan, np.nan
    with pytest.warns(ge.FailedMemberWarning) as heard:
        found = ge.EnKF(GRID).analyse(now[1:], seen(now[0]), past=[z[1:], older])
    without = ge.EnKF(GRID).analyse(np.delete(now[1:], 3, 0), seen(now[0]), past=[np.delete(z[1:], 3, 0)])
    assert_allclose(np.delete(found.past[0], 3, 0), without.past[0], atol=1e-12)
    assert len(heard) == 1 and all(np.array_equal(each[3], z[4]) for each in found.past)
    assert np.isnan(found.past[1]).any(axis=1).tolist() == [member == 7 for member in range(30)]


def test_a_run_smooths_and_restarts_to_the_same_bits():
    p = ge.gallery.lorenz96(20, 80, rng=0)
    whole = list(ge.EnKF(p.graph).run(p.ensemble, p.forecast, p.observations, lag=5))
    assert [len(each.past) for each in whole[:7]] == [0, 1, 2, 3, 4, 5, 5]
    errors = [[ge.scores.rmse(x, p.truth[t]) for x in (whole[t].ensemble, whole[t + 5].past[4])] for t in range(30, 75)]
    assert np.mean(errors, axis=0)[1] < 0.9 * np.mean(errors, axis=0)[0]
    saved = pickle.loads(pickle.dumps(whole[70]))
    options = {"start": 71, "lag": 5, "past": saved.past, "inflation": saved.inflation}
    *_, last = ge.EnKF(p.graph).run(saved.ensemble, p.forecast, p.observations[71:], **options)
    assert_array_equal([last.ensemble, *last.past], [whole[-1].ensemble, *whole[-1].past])


@pytest.mark.parametrize("graph", [ge.lattice(1), nx.empty_graph(5), nx.star_graph(30), ge.variables({"p": 4})])
def test_the_smallest_states_and_ensembles_are_smoothed(graph, rng):
    members = rng.normal(size=(3, len(graph)))
    found = ge.EnKF(graph).analyse(members, ge.Observation([1.0], np.eye(len(graph))[:1], std=0.5), past=[members])
    assert_allclose(found.past[0][:, 0], found.ensemble[:, 0], atol=0.02)


def test_bad_input_is_named_before_any_work(z):
    enkf, obs = ge.EnKF(GRID, tiles=ge.Tiles(7, 4), bounds=(-9, 9)), seen(z[0])
    for past, error, words in [
        ([z, z[1:]], ValueError, r"past\[1\].* 30 members, but today's has 31"),
        ([z[:, 1:]], ValueError, r"past\[0\]"),
        ([z + 20], ValueError, r"past\[0\].*outside the bounds"),
        ([da.from_array(z)], ValueError, "in memory"),
        (z, TypeError, "list of earlier ensembles"),
    ]:
        with pytest.raises(error, match=words):
            enkf.analyse(z, obs, past=past)
        with pytest.raises(error, match=words):
            enkf.run(z, lambda members, step: members, [obs], lag=2, past=past)
    for ensemble, options, words in (da.from_array(z), {"lag": 1}, "in memory"), (z, {"past": [z]}, "lag must be"):
        with pytest.raises(ValueError, match=words):
            enkf.run(ensemble, lambda members, step: members, [obs], **options)
    with pytest.raises(ValueError, match="lag"):
        enkf.run(z, lambda members, step: members, [obs], lag=-1)
