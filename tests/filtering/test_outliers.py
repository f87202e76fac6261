import numpy as np
import pytest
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


@pytest.mark.parametrize("value", [-999, 288.15, 59])
def test_an_absurd_value_is_named(value):
    with pytest.warns(ge.OutlierWarning, match=rf"Observation 4 is {value},.*screen=") as caught:
        analyse(spoiled(value))
    assert len(caught) == 1 and caught[0].filename == __file__


def test_a_list_of_observations_is_numbered_through():
    with pytest.warns(ge.OutlierWarning, match=r"Observation 16 is -9999,.*1 cannot be right either \(4\)"):
        analyse([spoiled(-999), None, spoiled(-9999)])


def test_a_value_that_leaves_no_analysis_is_refused():
    with pytest.raises(ValueError, match=r"No analysis is possible. Observation 4 is 9.96921e\+36"):
        analyse(spoiled(9.96921e36))


def test_a_failure_is_laid_to_the_outlier():
    with pytest.warns(ge.OutlierWarning), pytest.raises(ge.ConvergenceError, match=r"likely cause. Observation 4 is"):
        analyse(spoiled(1e12), prior=ge.ConjugatePrior())


def test_a_fill_value_in_the_ensemble_is_noticed():
    land = np.where(np.arange(12) < 3, -999, ENSEMBLE)
    with pytest.warns(ge.OutlierWarning, match=r"is 15.5, .* the members' -86"), pytest.warns(match="with mask="):
        analyse(Observation.interpolate(GRAPH, [(5, 2.9)], [15.5], std=0.1), land)


def test_a_shower_on_a_dry_node_is_not_absurd():
    rain = 5 * np.maximum(ENSEMBLE - 16, 0)
    rain[:, 5, 4] *= 1e-3
    assert analyse(Observation.at([(5, 4)], [6], std=0.1), rain).diagnostics.innovations[0] > 50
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
