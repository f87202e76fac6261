import math

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from cases import smooth_fields
from numpy.testing import assert_allclose, assert_array_equal

import gmrf_enkf as ge
from gmrf_enkf import Observation

pytestmark = pytest.mark.filterwarnings("error")

GRAPH = ge.lattice((12, 12))
STATES = 15 + smooth_fields(np.random.default_rng(0), 21, (12, 12))
ENSEMBLE, PLACES = STATES[:-1], [(row, column) for row in (1, 5, 9) for column in (1, 4, 7, 10)]
VALUES = np.array([STATES[-1][place] for place in PLACES])


def analyse(obs, ensemble=ENSEMBLE, **options):
    return ge.EnKF(GRAPH, **options).analyse(ensemble, obs, rng=0)


def spoiled(value, **noise):
    return Observation.at(PLACES, [np.nan, *VALUES[1:4], value, *VALUES[5:]], **(noise or {"std": 0.1}))


@pytest.mark.parametrize("value", [-999, 288.15, 59, 1e12, 9.96921e36, -1e308])
@pytest.mark.parametrize("options", [{}, {"prior": ge.ConjugatePrior()}, {"tiles": ge.Tiles(6, 4)}])
def test_an_absurd_value_is_named_and_left_out(value, options):
    with pytest.warns(ge.OutlierWarning, match=r"Observation 4 is .* left out") as caught:
        found = analyse(spoiled(value), **options)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert found.diagnostics.screened == (4,) and found.table["status"][4] == "screened"
    assert_allclose(found.ensemble, analyse(spoiled(np.nan), **options).ensemble, atol=1e-5)


def test_an_absurd_value_is_left_out_of_an_ensemble_in_chunks():
    with pytest.warns(ge.OutlierWarning, match="Observation 4 is -999"):
        found = analyse(spoiled(-999), da.from_array(ENSEMBLE, 5), tiles=ge.Tiles(6, 4))
    assert_allclose(found.ensemble, analyse(spoiled(np.nan), tiles=ge.Tiles(6, 4)).ensemble, atol=1e-5)


def test_an_absurd_value_is_left_out_of_a_history_match():
    def matched(value):
        values = [*VALUES[:4], value, *VALUES[5:]]
        obs = Observation.nonlinear(values, lambda x: x[:, *np.transpose(PLACES)], PLACES, std=0.1)
        return ge.HistoryMatch(ge.EnKF(GRAPH), ENSEMBLE, obs, rng=0).run()

    with pytest.warns(ge.OutlierWarning, match="Observation 4 is -999"):
        found = matched(-999)
    assert found.table["status"][4] == "screened"
    assert_allclose(found.ensemble, matched(np.nan).ensemble, atol=0.03)


def test_a_fill_value_is_known_by_its_spelling_where_the_spread_is_wide():
    flows, values = 3000 + 400 * (ENSEMBLE - 15), 3000 + 400 * (VALUES - 15)
    values[4] = -999
    with pytest.warns(ge.OutlierWarning, match="Observation 4 is -999"):
        assert analyse(Observation.at(PLACES, values, std=0.3 * abs(values)), flows).diagnostics.screened == (4,)


def test_an_infinite_screen_uses_all_but_fill_values():
    assert analyse(spoiled(59), screen=math.inf).mean[5, 1] > 50
    with pytest.warns(ge.OutlierWarning):
        assert analyse(spoiled(-999), screen=math.inf).diagnostics.screened == (4,)


@pytest.mark.parametrize("members", [3, 20])
@pytest.mark.parametrize("convert", [lambda celsius: celsius + 273.15, lambda celsius: 1000 * celsius])
def test_values_in_another_unit_are_refused(convert, members):
    with pytest.raises(ValueError, match=r"12 of 12 .* same units"):
        analyse(Observation.at(PLACES, convert(VALUES), std=0.1), ENSEMBLE[:members])


def test_so_are_those_of_one_variable_among_several():
    enkf = ge.EnKF(ge.variables({"t": GRAPH, "s": GRAPH}))
    obs = [
        Observation.at(GRAPH.nodes, STATES[-1].ravel(), std=0.1, variable="s"),
        Observation.at(PLACES, VALUES + 273.15, std=0.1, variable="t"),
    ]
    with pytest.raises(ValueError, match="same units"):
        enkf.analyse({"t": ENSEMBLE, "s": ENSEMBLE[::-1]}, obs)


def test_an_ensemble_that_is_far_too_narrow_still_gets_its_values():
    narrow = STATES[0] + 0.005 * (ENSEMBLE - 15)
    found = analyse(Observation.at(PLACES, VALUES, std=0.01), narrow)
    assert np.median(np.abs(found.diagnostics.innovations)) > 30 and found.diagnostics.screened == ()


def test_a_list_of_observations_is_numbered_through():
    with pytest.warns(ge.OutlierWarning, match=r"Observation 16 is -9999,.*1 cannot be right either \(4\)"):
        analyse([spoiled(-999), None, spoiled(-9999)])


@pytest.mark.parametrize("land", [0, -999])
@pytest.mark.parametrize("chunked", [False, True])
def test_an_interpolation_that_mixes_in_land_is_refused(land, chunked):
    members = np.where(np.arange(12) < 3, land, ENSEMBLE)
    obs = Observation.interpolate(GRAPH, [(5, 2.9), (5, 6.5)], STATES[-1, 5, [3, 6]], std=0.1)
    with pytest.raises(ValueError, match=r"Observation 0 is interpolated in part .* mask="):
        analyse(obs, da.from_array(members) if chunked else members, tiles=ge.Tiles(6, 4))


def test_an_interpolation_beside_a_fixed_boundary_is_used():
    heads = 10 - np.arange(5) + 0.05 * np.random.default_rng(0).normal(size=(21, 5)) * [0, 1, 1, 1, 0]
    obs = Observation.interpolate(ge.lattice(5), [0.5], [heads[0, :2].mean()], std=0.001)
    assert ge.EnKF(ge.lattice(5)).analyse(heads[1:], obs).mean[1] == pytest.approx(heads[0, 1], abs=0.005)


def labelled(members, **attributes):
    return xr.DataArray(members, dims=("member", "y", "x"), attrs=attributes)


FILLS = [(-999, {}), (1e20, {}), (0, {}), (30, {"valid_max": 25.0}), (14.5, {"missing_value": 14.5})]


@pytest.mark.parametrize(("fill", "attributes"), FILLS)
@pytest.mark.parametrize("chunked", [False, True])
def test_a_fill_value_in_the_members_is_treated_as_nan(fill, attributes, chunked):
    offset = 273.15 * (fill == 0)
    obs = Observation.at(PLACES, VALUES + offset, std=0.1)

    def analysed(where, value):
        members = labelled(ENSEMBLE + offset, **attributes)
        members[where] = value
        return analyse(obs, members.chunk() if chunked else members, tiles=ge.Tiles(6, 4))

    with pytest.raises(ValueError, match=r"Member 3 of ensemble is .* at node \(7, 8\), which .* fill value"):
        analysed((3, 7, slice(8, 11)), fill)
    with pytest.warns(ge.FailedMemberWarning, match=r"\[3\]"):
        found, expected = analysed(3, fill), analysed(3, np.nan)
    assert found.diagnostics.failed_members == (3,) and (found.ensemble[3] == fill).all()
    assert_array_equal(found.mean, expected.mean)


@pytest.mark.parametrize(("fill", "attributes"), [FILLS[0], FILLS[3]])
@pytest.mark.parametrize("chunked", [False, True])
def test_a_fill_value_in_an_archive_is_refused(fill, attributes, chunked):
    members, archive = labelled(ENSEMBLE[:5]), labelled(ENSEMBLE[5:].copy(), **attributes)
    archive[2, 7, 8] = fill
    with pytest.raises(ValueError, match=r"State 2 of archive is .* at node \(7, 8\)"):
        ge.EnKF(GRAPH, tiles=ge.Tiles(6, 4)).analyse(members.chunk() if chunked else members, None, archive=archive)


def test_real_extremes_are_no_fill_values(rng):
    cases = rng.poisson(0.3, (20, 12, 12)).astype(float)
    cases[3, 4, 4:6] = 500
    zones = np.exp(rng.normal(size=(20, 2, 2))).repeat(6, axis=1).repeat(6, axis=2)
    zones[3, :6, :6] *= 1000
    stale = labelled(ENSEMBLE, valid_range=[271.0, 310.0])
    for members in cases, zones, stale:
        assert_array_equal(analyse(None, members).ensemble, members)
    zones[3, :6, :6] *= 1e5
    with pytest.warns(ge.OutlierWarning, match="Member 3 .* far from every other value"):
        analyse(None, zones)


@pytest.mark.parametrize("chunked", [False, True])
def test_a_value_that_can_have_no_effect_is_not_reported_as_used(chunked):
    members = np.where(np.arange(12) == 1, 15, ENSEMBLE)
    members, tiles = (da.from_array(members), ge.Tiles(6, 4)) if chunked else (members, None)
    found = analyse(Observation.at([(5, 1), (5, 4)], [15.05, 15], std=0.1), members, tiles=tiles)
    assert found.table["status"].tolist() == ["ignored", "used"] and found.diagnostics.observations == 1
    with pytest.warns(ge.OutlierWarning, match="Observation 1 is 16, .* no effect"):
        analyse(Observation.at([(5, 4), (5, 1)], [15, 16], std=0.1), members, tiles=tiles)


def test_a_known_node_still_tells_of_the_noise_that_it_shares():
    obs = Observation.at([(5, 1), (5, 4)], [15.2, 15], covariance=0.01 * (np.eye(2) + 3))
    assert analyse(obs, np.where(np.arange(12) == 1, 15, ENSEMBLE)).table["status"].tolist() == ["used", "used"]


def test_a_shower_on_a_dry_node_is_not_absurd():
    rain = 5 * np.maximum(ENSEMBLE - 16, 0)
    rain[:, 5, 4] *= 1e-3
    assert analyse(Observation.at([(5, 4)], [6], std=0.1), rain).diagnostics.innovations[0] > 50
    assert analyse(Observation.at([(5, 4)], [6], std=0.001), rain).mean[5, 4] == pytest.approx(6, abs=0.1)
    with pytest.warns(ge.OutlierWarning):
        analyse(Observation.at([(5, 4)], [-999], std=0.1), np.where(np.arange(12) == 4, 0, rain))


@pytest.mark.parametrize(
    "noise", [{"std": 0.1}, {"covariance": 0.01 * (np.eye(12) + 0.5)}], ids=["white", "correlated"]
)
@pytest.mark.parametrize("value", [22, -999, 9.96921e36, -1e308])
def test_screening_is_as_if_the_value_were_missing(value, noise):
    found = analyse(spoiled(value, **noise), screen=5, gibbs_iterations=1)
    expected = analyse(spoiled(np.nan, **noise), screen=5, gibbs_iterations=1)
    assert_allclose(found.ensemble, expected.ensemble, atol=1e-5)
    assert_allclose(found.diagnostics.innovations, expected.diagnostics.innovations)
    assert (found.diagnostics.screened, expected.diagnostics.screened) == ((4,), ())
    assert "10 used, 1 missing, 1 screened out" in repr(found)


def test_screening_most_observations_out_is_not_silent():
    with pytest.warns(ge.OutlierWarning, match="left out 12 of 12"):
        found = analyse(Observation.at(PLACES, VALUES + 273.15, std=0.1), screen=5)
    assert_array_equal(found.ensemble, ENSEMBLE)


@pytest.mark.parametrize("screen", [0, -1, "yes", True])
def test_a_wrong_screen(screen):
    with pytest.raises(ValueError, match="screen must be a positive number"):
        ge.EnKF(GRAPH, screen=screen)
