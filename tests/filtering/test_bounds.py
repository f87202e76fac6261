import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gmrf_enkf as ge
from gmrf_enkf import gallery, scores

GRAPH = ge.lattice((16, 16))


def problem(kind, seed=0):
    return gallery.snapshot_test(GRAPH, gallery.awkward_fields(kind, 16, rng=seed), observed=0.15, noise=0.2, rng=seed)


def analyse(p, ensemble=None, **options):
    return ge.EnKF(GRAPH, **options).analyse(p.ensemble if ensemble is None else ensemble, p.observations[0], rng=0)


@pytest.mark.parametrize(("kind", "upper"), [("rain", None), ("front", 1), ("facies", 1)])
def test_bounds_hold_and_beat_clipping(kind, upper):
    p = problem(kind)
    bounded, free = analyse(p, bounds=(0, upper)), analyse(p, bounds=(None, None)).ensemble
    assert free.min() < 0 and bounded.ensemble.min() == 0 and bounded.ensemble.max() <= (upper or np.inf)
    np.testing.assert_allclose(bounded.mean, bounded.ensemble.mean(axis=0), atol=1e-12)
    for score in (scores.crps, scores.rmse):
        assert score(bounded.ensemble, p.truth[0]) < score(np.clip(free, 0, upper), p.truth[0])


def test_bounds_that_are_not_reached_change_nothing():
    p = problem("gaussian")
    assert_array_equal(analyse(p, bounds=(-50, np.inf)).ensemble, analyse(p).ensemble)


def test_each_node_may_have_its_own_and_inflation_may_overstep():
    p = problem("gaussian")
    lower, upper = p.ensemble.min(axis=0), p.ensemble.max(axis=0)
    found = analyse(p, bounds=(lower.reshape(16, 16), upper.tolist()), inflation=2).ensemble
    assert (found >= lower).all() and (found <= upper).all() and (found == lower).any() and (found == upper).any()


def test_inactive_cells_and_failed_members_are_not_judged():
    p, active = problem("rain"), np.arange(256).reshape(16, 16) > 15
    ensemble = np.where(active, p.ensemble.reshape(-1, 16, 16), -999)
    ensemble[2] = np.nan
    enkf = ge.EnKF(ge.lattice((16, 16), mask=active), bounds=(np.where(active, 0, np.nan), None))
    with pytest.warns(ge.FailedMemberWarning):
        assert_array_equal(enkf.analyse(ensemble, None).ensemble, ensemble)
    ensemble[7, 3, 4] = -0.5
    with (
        pytest.warns(ge.FailedMemberWarning),
        pytest.raises(ValueError, match=r"Member 7 .* -0.5 at node \(3, 4\), outside the bounds \(0, inf\)"),
    ):
        enkf.analyse(ensemble, None)


def test_a_prior_may_overstep_by_rounding():
    p = problem("facies")
    untidy = (0.1 * p.ensemble).astype(np.float32) - 1e-17
    assert untidy.astype(float).max() > 0.1 and untidy.min() < 0
    found = ge.EnKF(GRAPH, bounds=(0, 0.1)).analyse(untidy, None).ensemble
    assert found.min() >= 0 and found.max() <= 0.1 and np.abs(found - untidy).max() < 1e-8


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (0, "a pair"),
        ((0, 1, 2), "a pair"),
        ((1, 0), r"are \(1, 0\)"),
        ((np.inf, None), r"are \(inf, inf\)"),
        ((np.nan, 1), "lower bound is NaN"),
        ((0, np.ones(5)), "upper bound has the shape"),
        (("dry", None), "real numbers"),
    ],
)
def test_wrong_bounds(bounds, message):
    with pytest.raises(ValueError, match=message):
        ge.EnKF(GRAPH, bounds=bounds)


@pytest.mark.parametrize(("kind", "upper"), [("rain", None), ("facies", 1)])
def test_a_floor_or_a_ceiling_on_which_many_members_lie_is_kept(kind, upper):
    p = problem(kind)
    assert_array_equal(analyse(p).ensemble, analyse(p, bounds=(0, upper)).ensemble)


@pytest.mark.parametrize("chunked", [False, True])
def test_a_found_floor_holds_in_tiles_and_spares_land(chunked):
    truth, *rain = gallery.awkward_fields("rain", 16, rng=0).reshape(-1, 16, 16)
    rain = np.where(np.arange(16) < 2, -999, rain)
    cells = np.argwhere(np.ones((4, 4))) * 4 + 2
    obs = ge.Observation.at(cells, truth[*cells.T], std=0.2)
    found = ge.EnKF(ge.lattice((16, 16)), tiles=ge.Tiles(8, 4)).analyse(da.from_array(rain) if chunked else rain, obs)
    members = np.asarray(found.ensemble)
    assert members[..., 2:].min() == 0 and (members[..., :2] == -999).all()


@pytest.mark.parametrize(
    ("values", "is_kept"), [([-0.3] + [0] * 39, True), ([-1] + [0] * 39, False), ([-0.2] * 40, False)]
)
def test_values_beyond_a_floor_lift_it(values, is_kept):
    p = problem("rain")
    obs = ge.Observation(values, np.eye(256)[:240:6], std=0.1)
    assert (ge.EnKF(p.graph).analyse(p.ensemble, obs).ensemble.min() == 0) == is_kept


def test_a_duplicated_member_makes_no_floor(rng):
    members = rng.normal(size=(20, 1)).repeat(8, axis=1)
    members[0] = members.min()
    value = members.min() - 0.3
    assert ge.EnKF(ge.lattice(8)).analyse(members, ge.Observation.at([3], [value], std=0.1)).mean[3] < members.min()


def test_a_large_variable_excuses_no_other(rng):
    members = {"pressure": 1e14 * rng.uniform(1, 2, (5, 4)), "rain": rng.uniform(-1, 1, (5, 4))}
    enkf = ge.EnKF(ge.variables(dict.fromkeys(members, ge.lattice(4))), bounds={"rain": (0, None)})
    with pytest.raises(ValueError, match=r"at node \('rain', .* outside the bounds"):
        enkf.analyse(members, None)
