"""An archive of further states, which trains the covariance."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from cases import smooth_fields
from numpy.testing import assert_allclose

import gmrf_enkf as ge
from gmrf_enkf.filtering import _covariance

SHAPE = 14, 16
MASK = np.hypot(*(np.indices(SHAPE) - 6)) > 2
GRID = ge.lattice(SHAPE, mask=MASK)
SCALES = np.exp(np.sin(np.arange(16) / 2))


@pytest.fixture
def twin(rng):
    fields = np.where(MASK, SCALES * smooth_fields(rng, 66, SHAPE, 1.5), np.nan)
    return fields[1:6], ge.Observation.at(GRID.nodes[::6], fields[0][MASK][::6], std=0.2), fields[6:]


def test_five_members_with_an_archive_come_near_the_kalman_filter(rng):
    points = GRID.coordinates
    apart = np.linalg.norm(points[:, None] - points, axis=2) / 2
    scales = np.exp(np.sin(points[:, 1] / 2))
    C = np.outer(scales, scales) * (1 + apart) * np.exp(-apart)
    H = np.eye(len(C))[::9]
    gain = C @ H.T @ np.linalg.inv(H @ C @ H.T + 0.04 * np.eye(len(H)))
    gaps = []
    for _ in range(8):
        states = rng.multivariate_normal(np.zeros(len(C)), C, 206, method="cholesky")
        members, obs = states[1:6], ge.Observation(rng.normal(H @ states[0], 0.2), H, std=0.2)
        exact = members.mean(axis=0) + gain @ (obs.values - H @ members.mean(axis=0))
        both = [ge.EnKF(GRID).analyse(members, obs, archive=given) for given in (states[6:], None)]
        gaps.append([np.square(each.mean - exact).mean() for each in both])
        assert both[0].diagnostics.archive > 0.6 and both[1].diagnostics.archive == 0
    informed, alone = np.sqrt(np.mean(gaps, axis=0))
    assert informed < 0.5 * alone and "archive" in repr(both[0])


@pytest.mark.parametrize("width", [0.01, 6])
def test_an_archive_of_another_kind_gets_little_weight_and_does_little_harm(rng, width):
    ratios = []
    for _ in range(4):
        truth, *members = smooth_fields(rng, 21, SHAPE, 1.5)
        obs = ge.Observation.at(GRID.nodes[::6], truth[MASK][::6], std=0.2)
        archive = smooth_fields(rng, 60, SHAPE, width) * np.exp(rng.standard_normal(SHAPE))
        misled, alone = (ge.EnKF(GRID).analyse(members, obs, archive=given) for given in (archive, None))
        ratios.append(ge.scores.crps(misled.ensemble, truth) / ge.scores.crps(alone.ensemble, truth))
        assert misled.diagnostics.archive < 0.15
    assert np.mean(ratios) < 1.03


def test_only_the_deviations_count_in_any_size_and_order(twin):
    members, obs, archive = twin
    expected = ge.EnKF(GRID).analyse(members, obs, archive=archive).ensemble
    for other in 1e3 * archive + 50 * SCALES, archive[::-1], list(archive), archive[:, MASK]:
        assert_allclose(ge.EnKF(GRID).analyse(members, obs, archive=other).ensemble, expected, atol=5e-3)


def test_an_archive_without_spread_changes_nothing_and_a_constant_node_little(twin):
    members, obs, archive = twin
    enkf = ge.EnKF(GRID)
    assert_allclose(enkf.analyse(members, obs, archive=0 * archive).ensemble, enkf.analyse(members, obs).ensemble)
    whole = enkf.analyse(members, obs, archive=archive)
    archive[:, 1, 1] = 3
    assert np.nanmean(np.abs(enkf.analyse(members, obs, archive=archive).mean - whole.mean)) < 0.03


def test_each_variable_is_scaled_by_itself(rng):
    def draw(count):
        height = smooth_fields(rng, count, SHAPE, 1.5)
        return {"h": height, "u": np.gradient(height, axis=1) + 0.1 * smooth_fields(rng, count, SHAPE)}

    members, archive = ({**draw(count), "drag": rng.normal(size=count)} for count in (6, 50))
    enkf = ge.EnKF(ge.variables({"h": GRID, "u": GRID, "drag": None}))
    obs = ge.Observation.at(GRID.nodes[::6], draw(1)["h"][0][MASK][::6], std=0.2, variable="h")
    found = enkf.analyse(members, obs, archive=archive)
    assert found.diagnostics.archive > 0.5
    for name, factor in ("u", 1e-3), ("h", 30):
        other = enkf.analyse(members, obs, archive={**archive, name: factor * archive[name]})
        assert_allclose(other.mean["u"], found.mean["u"], atol=5e-3)


def test_labels_align_the_archive_with_the_members(twin):
    members, obs, archive = twin
    coords = {"y": np.arange(14.0), "x": np.arange(16.0)}
    labelled = xr.DataArray(members, coords, ("member", "y", "x"))
    years = xr.DataArray(archive, coords, ("time", "y", "x")).transpose("x", "time", "y")[::-1]
    found = ge.EnKF(GRID).analyse(labelled, obs, archive=years).ensemble
    assert_allclose(found, ge.EnKF(GRID).analyse(members, obs, archive=archive).ensemble, atol=1e-9)
    with pytest.raises(ValueError, match="archive"):
        ge.EnKF(GRID).analyse(labelled, obs, archive=years.assign_coords(x=years.x + 0.5))


def test_tiles_in_memory_and_in_chunks(twin):
    members, obs, archive = twin
    enkf = ge.EnKF(GRID, tiles=ge.Tiles(8, 6))
    tiled = enkf.analyse(members, obs, archive=archive)
    whole, alone = (ge.EnKF(GRID).analyse(members, obs, archive=given).mean for given in (archive, None))
    assert np.nanstd(tiled.mean - whole) < 0.5 * np.nanstd(alone - whole) and tiled.diagnostics.archive > 0.8
    for given in archive, da.from_array(archive, 7):
        assert_allclose(enkf.analyse(da.from_array(members, 6), obs, archive=given).ensemble, tiled.ensemble, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"transform": "log"}])
def test_a_run_fits_the_archive_once(twin, monkeypatch, options):
    members, obs, archive = twin
    fits, fit = [], _covariance.fit_adaptive
    monkeypatch.setattr(_covariance, "fit_adaptive", lambda *given, **more: fits.append(1) or fit(*given, **more))
    enkf = ge.EnKF(GRID, **options)
    members, archive = np.exp(members / 2), np.exp(archive / 2)
    obs = ge.Observation(np.exp(obs.values / 2), obs.on(GRID).H, std=0.3)
    *_, last = enkf.run(members, lambda *_: members, [obs] * 3, archive=archive)
    assert len(fits) == 1
    assert_allclose(last.ensemble, enkf.analyse(members, obs, archive=archive).ensemble)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_faulty_archive_is_named(twin, lazy):
    members, obs, archive = twin
    enkf = ge.EnKF(GRID, tiles=ge.Tiles(8, 6) if lazy else None)
    holed = archive.copy()
    holed[7, 1, 2] = np.nan
    faults = {"State 7 of archive is nan.*node": holed, "archive.*at least 3": archive[:2], "archive": archive[:, 1:]}
    for message, given in faults.items():
        with pytest.raises(ValueError, match=message):
            enkf.analyse(da.from_array(members) if lazy else members, obs, archive=given)


def test_what_cannot_use_an_archive_says_so(twin):
    members, obs, archive = twin
    with pytest.raises(ValueError, match="needs the default filter"):
        ge.EnKF(GRID, method="gibbs").analyse(members, obs, archive=archive)
    bent = ge.Observation.nonlinear([1.0], lambda x: x[:, :1, 0] ** 2, [(0, 0)], std=1)
    with pytest.raises(ValueError, match="non-linear"):
        ge.EnKF(GRID).analyse(members, bent, archive=archive)


def test_the_spread_of_a_state_that_persists_does_not_run_away(twin):
    members, obs, archive = twin
    spreads = [each.std for each in ge.EnKF(GRID).run(members, lambda x, t: x, [obs] * 60, archive=archive)]
    assert np.nanmax(np.diff(spreads, axis=0)) < 1e-9


def test_a_few_nodes_at_which_the_archive_is_unlike_the_members_do_not_spoil_it(rng):
    grid, H, losses = ge.lattice((24, 24)), np.eye(576)[75::5], []
    for _ in range(6):
        truth, *states = ge.gallery.awkward_fields("gaussian", 24, 66, rng=rng).reshape(66, 24, 24)
        spoilt = np.array(states[5:])
        spoilt[:, :3] = spoilt[:, :3, :1]
        for archive in spoilt, states[5:]:
            found = ge.EnKF(grid).analyse(states[:5], ge.Observation(H @ truth.ravel(), H, std=0.2), archive=archive)
            losses.append(ge.scores.crps(found.ensemble[:, 8:], truth[8:]))
    assert np.mean(losses[::2]) < 1.06 * np.mean(losses[1::2])
