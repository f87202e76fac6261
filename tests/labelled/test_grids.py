"""Grids whose dimensions are swapped or reversed, masks that lie deep in a container, and results that are saved."""

import dask.array
import netCDF4
import numpy as np
import pytest
import xarray as xr
from cases import smooth_fields
from numpy.testing import assert_allclose, assert_array_equal

import gmrf_enkf as ge
from gmrf_enkf import Observation, scores

ENKF, COORDS = ge.EnKF(ge.lattice((6, 6))), {"lat": 50.1 + np.arange(6) / 10, "lon": np.arange(6) / 3}
STATES = xr.DataArray(285 + smooth_fields(np.random.default_rng(0), 7, (6, 6), 1), COORDS, ("member", "lat", "lon"))
ENSEMBLE, TRUTH = STATES[:-1], STATES[-1]
SEEN = TRUTH.where(np.isin(np.arange(36).reshape(6, 6), [4, 8, 33]))
OBS = Observation.at(SEEN.notnull().values, TRUTH.values.ravel()[[4, 8, 33]], std=0.1)
TURNS = {
    "swapped": lambda array: array.transpose(..., "lon", "lat"),
    "descending": lambda array: array.sortby("lat", ascending=False),
    "both, in single precision": lambda array: array.assign_coords(lat=array.lat.astype("f4"))[..., ::-1, :].T,
    "rolled": lambda array: array.roll(lon=2, roll_coords=True),
}


@pytest.fixture(params=TURNS)
def turn(request):
    return TURNS[request.param]


def analyse(ensemble=ENSEMBLE, obs=OBS, enkf=ENKF):
    return enkf.analyse(ensemble, obs, rng=0)


@pytest.mark.parametrize("form", ["mask", "stacked", "placed", "identity"])
def test_observations_follow_the_ensemble(form, turn):
    seen, once = turn(SEEN), ge.EnKF(ENKF.graph, gibbs_iterations=1)
    obs = {
        "mask": lambda: Observation.at(seen.notnull(), seen.values[seen.notnull().values], std=0.1),
        "stacked": lambda: Observation.at(seen.notnull(), seen.stack(cell=seen.dims).dropna("cell")[::-1], std=0.1),
        "placed": lambda: Observation.at(seen.notnull(), seen.values[seen.notnull().values], std=0.1).on(ENKF.graph),
        "identity": lambda: Observation(seen, np.eye(36), std=SEEN * 0 + 0.1),
    }[form]()
    assert_allclose(analyse(obs=obs, enkf=once).ensemble, analyse(enkf=once).ensemble, atol=1e-5)


def test_a_forecast_may_come_back_turned(turn):
    *_, found = ENKF.run(ENSEMBLE, lambda members, t: turn(members + 0.1), [OBS, OBS], rng=0)
    *_, expected = ENKF.run(ENSEMBLE, lambda members, t: members + 0.1, [OBS, OBS], rng=0)
    xr.testing.assert_allclose(found.ensemble, expected.ensemble, rtol=1e-7)


def test_a_forecast_may_drop_the_labels_or_be_a_list():
    last = ENSEMBLE.transpose(..., "member")
    *_, found = ENKF.run(last, lambda members, t: np.asarray(members), [None, OBS, None], rng=0)
    *_, expected = ENKF.run(ENSEMBLE, lambda members, t: [one.T for one in members], [None, OBS], rng=0)
    assert_array_equal(np.moveaxis(found.ensemble, -1, 0), expected.ensemble)
    assert_array_equal(expected.ensemble, ENKF.analyse(ENSEMBLE, OBS, rng=0, step=1).ensemble)


def test_scores_and_bounds_follow_the_ensemble(turn):
    for score in (scores.rmse, scores.crps, scores.coverage, scores.rank_histogram):
        assert_allclose(score(ENSEMBLE, turn(TRUTH)), score(ENSEMBLE.values, TRUTH.values))
        assert_allclose(score(turn(ENSEMBLE).rename(member="k"), TRUTH), score(ENSEMBLE.values, TRUTH.values))
    for name in ("member", "k"):
        assert scores.spread(ENSEMBLE.T.rename(member=name)) == pytest.approx(scores.spread(ENSEMBLE.values))
    assert scores.ks_statistic(ENSEMBLE, turn(ENSEMBLE)).max() == 0
    lowest, cold = ENSEMBLE.min("member"), Observation(TRUTH.values.ravel() - 2, np.eye(36), std=0.1)
    found, expected = (
        analyse(obs=cold, enkf=ge.EnKF(ENKF.graph, bounds=(end, None))) for end in (turn(lowest), lowest)
    )
    assert (expected.ensemble == lowest).any() and (found.ensemble == expected.ensemble).all()


def test_the_ensemble_follows_a_labelled_mask(turn):
    water = TRUTH.copy(data=np.arange(36).reshape(6, 6) > 2)
    graph, ensemble = ge.lattice((6, 6), mask=water), ENSEMBLE.where(water)
    found, expected = (analyse(given, enkf=ge.EnKF(graph)) for given in (turn(ensemble), ensemble))
    for name in ("ensemble", "mean", "std"):
        xr.testing.assert_identical(getattr(found, name), turn(getattr(expected, name)))
    assert_array_equal(graph.from_grid(turn(ENSEMBLE)), ENSEMBLE.values[:, water])


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        (TRUTH.assign_coords(lon=np.arange(6) / 3 - 1), "along 'lon' .* in part"),
        (TRUTH.assign_coords(lat=-TRUTH.lat), "are not those of"),
    ],
)
def test_other_coordinates_are_refused(truth, message):
    with pytest.raises(ValueError, match=message):
        scores.rmse(ENSEMBLE, truth)


@pytest.mark.parametrize("form", ["dask", "list", "nested", "list of dask", "netCDF4", "DataArray of dask"])
def test_masks_are_kept(form):
    masked = np.ma.masked_equal(np.where(np.arange(6)[:, None, None] == 3, -999, ENSEMBLE), -999)
    with netCDF4.Dataset("memory.nc", "w", diskless=True) as file, pytest.warns(ge.FailedMemberWarning):
        dims = [file.createDimension(name, 6).name for name in ENSEMBLE.dims]
        file.createVariable("t", "f8", dims, fill_value=-999.0)[:] = masked
        lazy = dask.array.from_array(masked, asarray=False)
        given = {
            "dask": lazy,
            "list": list(masked),
            "nested": [list(member) for member in masked],
            "list of dask": list(lazy),
            "netCDF4": file["t"],
            "DataArray of dask": xr.DataArray(lazy, dims=dims),
        }[form]
        expected, (ran,) = analyse(masked), ENKF.run(given, lambda members, t: members, [OBS], rng=0, start=1)
        assert ran.diagnostics.failed_members == (3,)
        assert_array_equal(analyse(given).mean, expected.mean)
        assert scores.rmse(given, TRUTH.values) == scores.rmse(masked, TRUTH.values) < 3
        assert Observation(given, np.eye(216), std=1).missing == 36


def test_a_result_from_a_packed_file_saves_unchanged(tmp_path):
    packing = {"dtype": "int16", "scale_factor": np.ptp(ENSEMBLE.values) / 6e4, "add_offset": 285, "_FillValue": -32768}
    stored = ENSEMBLE.rename("t").assign_attrs(units="K", valid_range=np.array([-100, 100], "i2"))
    stored.to_netcdf(tmp_path / "in.nc", encoding={"t": {**packing, "chunksizes": (1, 6, 6)}})
    analysis = analyse(xr.load_dataarray(tmp_path / "in.nc"))
    for result in (analysis.ensemble, analysis.mean, analysis.std):
        result.to_netcdf(tmp_path / "out.nc")
        xr.testing.assert_identical(xr.load_dataarray(tmp_path / "out.nc"), result)
        with netCDF4.Dataset(tmp_path / "out.nc") as file:
            assert file["t"].units == "K" and not np.ma.is_masked(file["t"][:])


def masked_obs(seen):
    return Observation.at(seen.notnull(), seen.values[seen.notnull().values], std=0.1)


def test_stacked_and_gridded_arrays_meet(turn):
    once, seen = ge.EnKF(ENKF.graph, gibbs_iterations=1), turn(SEEN)
    expected = analyse(enkf=once).mean.values
    stacked = analyse(ENSEMBLE.stack(cell=("lat", "lon")), masked_obs(seen), once)
    assert_allclose(stacked.mean, expected.ravel(), atol=1e-5)
    flat = seen.assign_coords({dim: seen[dim].astype(float).round(5) for dim in ["lat"]}).stack(cell=seen.dims)
    rounded = ENSEMBLE.assign_coords(lat=ENSEMBLE.lat.round(5))
    assert_allclose(analyse(rounded, masked_obs(flat), once).mean, expected, atol=1e-5)


def test_a_labelled_mean_or_the_first_mask_sets_the_frame(turn):
    field = ge.GMRF(TRUTH, np.eye(36), graph=ENKF.graph)
    assert_allclose(field.logpdf(turn(ENSEMBLE)), field.logpdf(ENSEMBLE.values))
    assert_allclose(field.posterior(masked_obs(turn(SEEN + 1))).mean, field.posterior(masked_obs(SEEN + 1)).mean)
    found = analyse(ENSEMBLE.values, [masked_obs(SEEN), masked_obs(turn(SEEN))])
    assert_allclose(np.sort(found.diagnostics.innovations)[::2], np.sort(analyse().diagnostics.innovations))


def test_unequal_sizes_tell_swapped_dimensions_apart():
    narrow, enkf, obs = ENSEMBLE[:, :4], ge.EnKF(ge.lattice((4, 6))), Observation.at([(0, 5)], [286], std=0.1)
    xr.testing.assert_identical(analyse(narrow.T, obs, enkf).ensemble, analyse(narrow, obs, enkf).ensemble.T)
