"""Untidy input gives the result of clean input, and wrong input a clear error."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from cases import smooth_fields
from numpy.testing import assert_allclose, assert_array_equal

import gmrf_enkf as ge
from gmrf_enkf import Observation, scores
from gmrf_enkf.observations import _data

GRAPH = ge.lattice((7, 8))
STATES = np.rint(100 * smooth_fields(np.random.default_rng(0), 11, (7, 8)))  # whole numbers, so every type holds them
ENSEMBLE, TRUTH = STATES[:-1], STATES[-1]
PLACES = [(1, 1), (2, 6), (5, 3), (6, 7), (4, 0)]
VALUES = np.array([TRUTH[place] for place in PLACES])
OBS = Observation.at(PLACES, VALUES, std=10)
FILTERS = {
    "default": lambda: ge.EnKF(GRAPH),
    "paper": lambda: ge.EnKF(ge.Neighbourhood.nearest(GRAPH, 3), prior=ge.ConjugatePrior(), update=ge.Optimal()),
    "block": lambda: ge.EnKF(GRAPH, update=ge.Block(4, 2, 2)),
}


def analyse(ensemble=ENSEMBLE, obs=OBS, graph=GRAPH, **options):
    return ge.EnKF(graph).analyse(ensemble, obs, rng=0, **options)


@pytest.mark.parametrize("form", ["float32", "int", "list", "fortran", "view", "mapped", "flat", "big-endian"])
def test_any_array(form, tmp_path):
    np.save(tmp_path / "ensemble.npy", ENSEMBLE)
    given = {
        "float32": ENSEMBLE.astype(np.float32),
        "int": ENSEMBLE.astype(np.int16),
        "list": ENSEMBLE.tolist(),
        "fortran": np.asfortranarray(ENSEMBLE),
        "view": np.repeat(ENSEMBLE, 2, axis=2)[..., ::2],
        "mapped": np.load(tmp_path / "ensemble.npy", mmap_mode="r"),
        "flat": np.asfortranarray(ENSEMBLE.reshape(10, -1)),
        "big-endian": ENSEMBLE.astype(">f8"),
    }[form]
    assert_array_equal(analyse(given).ensemble, analyse().ensemble.reshape(np.shape(given)))
    assert_array_equal(np.ravel(given), ENSEMBLE.ravel())


@pytest.mark.parametrize("form", ["nan", "junk", "masked"])
def test_inactive_cells_come_back_as_they_came(form):
    active = np.ones((7, 8), bool)
    active[:2, 3:5] = False
    graph, given = ge.lattice((7, 8), mask=active), np.where(active, ENSEMBLE, np.nan if form == "nan" else -999)
    given = np.ma.masked_equal(given, -999) if form == "masked" else given
    found = analyse(given, graph=graph)
    assert_array_equal(found.ensemble[:, active], analyse(ENSEMBLE[:, active], graph=graph).ensemble)
    assert_array_equal(np.ma.getdata(found.ensemble)[:, ~active], np.ma.getdata(given)[:, ~active])
    assert_array_equal(np.ma.getmaskarray(found.ensemble), np.ma.getmaskarray(given))
    assert np.isnan(np.ma.getdata(found.mean)[~active]).all()


@pytest.mark.parametrize("name", ["member", "run"])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_data_arrays(axis, name):
    dims = ["y", "x"]
    dims.insert(axis, name)
    coords = {name: np.arange(10), "y": np.arange(7.0), "time": 3}
    given = xr.DataArray(np.moveaxis(ENSEMBLE, 0, axis), coords, dims, "height", {"units": "m"})
    found = analyse(given)
    xr.testing.assert_identical(found.ensemble, given.copy(data=np.moveaxis(analyse().ensemble, 0, axis)))
    xr.testing.assert_allclose(found.mean, found.ensemble.mean(name))
    assert scores.crps(found.ensemble, found.mean.copy(data=TRUTH)) == scores.crps(analyse().ensemble, TRUTH)
    last = list(ge.EnKF(GRAPH).run(given, lambda ensemble, t: ensemble + 1, [OBS, OBS]))[-1]
    assert last.ensemble.dims == given.dims


def test_an_unclear_member_dimension_can_be_named():
    given = xr.DataArray(ENSEMBLE[:7].transpose(1, 0, 2), dims=("a", "b", "c"))
    with pytest.raises(ValueError, match="member_dim="):
        analyse(given)
    assert_array_equal(analyse(given, member_dim="b").ensemble.transpose("b", ...), analyse(ENSEMBLE[:7]).ensemble)


def test_a_failed_member_is_left_out():
    with pytest.warns(ge.FailedMemberWarning, match=r"\[3\]") as caught:
        found = analyse(np.insert(ENSEMBLE, 3, np.nan, axis=0))
    assert caught[0].filename == __file__
    assert_array_equal(found.ensemble, np.insert(analyse().ensemble, 3, np.nan, axis=0))
    assert_array_equal(found.mean, analyse().mean)
    assert found.diagnostics.failed_members == (3,)


@pytest.mark.parametrize("name", FILTERS)
def test_nodes_without_spread_stay_even_if_observed(name):
    enkf, frozen, other = FILTERS[name](), ENSEMBLE.copy(), ENSEMBLE.copy()
    frozen[:, 0], other[:, 0] = 271.35, 0.0
    found = enkf.analyse(frozen, OBS, rng=0)
    assert_array_equal(found.ensemble[:, 0], frozen[:, 0])
    assert found.diagnostics.constant_nodes == 8
    contradicted = enkf.analyse(other, [OBS, Observation.at([(0, 2)], [50], std=1e-3)], rng=0)
    assert_allclose(contradicted.ensemble[:, 1:], found.ensemble[:, 1:], atol=1e-3)


def test_nodes_without_spread_act_as_if_they_were_masked():
    frozen, active = ENSEMBLE.copy(), np.ones((7, 8), bool)
    frozen[:, 0], active[0] = 271.35, False
    masked = ge.lattice((7, 8), mask=active)
    # Both get one order, since the filter's own depends on the graph's outline.
    designs = (ge.Neighbourhood.from_stencil(graph, ge.stencils.TEN) for graph in (GRAPH, masked))
    assert_allclose(*(ge.EnKF(design).analyse(frozen, OBS).ensemble[:, 1:] for design in designs), atol=1e-3)


def test_a_known_node_counts_in_a_mixed_observation():
    frozen, H = ENSEMBLE.copy(), np.eye(56)[0] + np.eye(56)[20]
    frozen[:, 0, 0] = 40
    assert_allclose(
        analyse(frozen, Observation(70, H, std=5)).ensemble,
        analyse(frozen, Observation(30, np.eye(56)[20], std=5)).ensemble,
    )


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("case", ["all but one", "duplicates", "identical nodes"])
def test_degenerate_ensembles(case, name):
    ensemble = ENSEMBLE.copy()
    if case == "all but one":
        ensemble[1:, :2, :2] = 0
    elif case == "duplicates":
        ensemble[5:] = ensemble[:5]
    else:
        ensemble[:, :, 1] = ensemble[:, :, 0]
    found = FILTERS[name]().analyse(ensemble, OBS, rng=0)
    assert np.abs(found.ensemble).max() < (2 if name != "paper" else 10) * np.abs(ensemble).max()
    assert max(abs(found.mean[place] - TRUTH[place]) for place in PLACES[1:]) < 30


@pytest.mark.parametrize("distinct", [1, 7])
def test_coincident_points(distinct):
    graph = ge.Graph.from_points(np.arange(56) // 8 % distinct)
    found = analyse(ENSEMBLE.reshape(10, -1), Observation(TRUTH.ravel()[::3], np.eye(56)[::3], std=10), graph)
    assert scores.rmse(found.ensemble, TRUTH.ravel()) < 0.6 * scores.rmse(ENSEMBLE, TRUTH)


def test_missing_values_are_left_out_and_counted():
    found = analyse(obs=Observation.at([(0, 0), *PLACES], [np.nan, *VALUES], std=10))
    assert_array_equal(found.ensemble, analyse().ensemble)
    assert (found.diagnostics.observations, found.diagnostics.missing_observations) == (5, 1)


@pytest.mark.parametrize(
    "obs", [None, [], [None], Observation.at([], [], std=1), Observation.at([(0, 0)], [np.nan], std=1)]
)
def test_no_observations(obs):
    found = ge.EnKF(GRAPH, inflation=2).analyse(ENSEMBLE, obs)
    assert_array_equal(found.ensemble, ENSEMBLE)
    assert not np.shares_memory(found.ensemble, ENSEMBLE) and "0 used" in repr(found)


def test_several_observations_are_all_used():
    parts = [Observation.at(PLACES[:2], VALUES[:2], std=10), None, Observation.at(PLACES[2:], VALUES[2:], std=10)]
    assert_array_equal(analyse(obs=parts).ensemble, analyse().ensemble)
    once = ge.EnKF(GRAPH, gibbs_iterations=1, update=ge.Whitened())  # Later rounds draw noise for each observation.
    repeated = Observation.at(PLACES * 16, np.tile(VALUES, 16), std=40)
    assert_allclose(
        once.analyse(ENSEMBLE, repeated, rng=0).ensemble, once.analyse(ENSEMBLE, OBS, rng=0).ensemble, atol=1e-3
    )


def test_a_global_mean_never_forms_a_dense_matrix(monkeypatch):
    p = ge.gallery.paper_linear(40, 8, 1, rng=0)
    monkeypatch.setattr(_data, "_gram", None)
    obs = Observation(0.3, sp.csr_array(np.full((1, 1600), 1 / 1600)), std=1e-6)
    assert_allclose(analyse(p.ensemble, obs, p.graph).ensemble.mean(axis=1), 0.3, atol=1e-5)


@pytest.mark.parametrize("std", [1e-4, 1e8])
@pytest.mark.parametrize("share", [1, 5])
def test_extreme_noise(share, std):
    H = np.eye(56)[::share]
    found = analyse(obs=Observation(H @ TRUTH.ravel(), H, std=std)).ensemble.reshape(10, -1)
    expected = TRUTH.ravel()[::share] if std < 1 else ENSEMBLE.reshape(10, -1)[:, ::share]
    assert np.abs(found[:, ::share] - expected).max() < 1e-3


def test_untidy_networkx_labels():
    clean, names = nx.convert_node_labels_to_integers(nx.grid_2d_graph(7, 8)), [f"s{99 - i}" for i in range(56)]
    untidy = nx.MultiGraph(nx.relabel_nodes(clean, dict(enumerate(names))))
    untidy.add_edges_from([("s99", "s99"), ("s99", "s98")])
    found = analyse(ENSEMBLE.reshape(10, -1), Observation.at(["s90"], [3], std=10), untidy)
    assert_array_equal(
        found.ensemble, analyse(ENSEMBLE.reshape(10, -1), Observation.at([9], [3], std=10), clean).ensemble
    )


def spoiled(index, value):
    ensemble = ENSEMBLE.copy()
    ensemble[index] = value
    return ensemble


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: analyse(ENSEMBLE.reshape(10, -1).T), "transposed"),
        (lambda: analyse(np.moveaxis(ENSEMBLE, 0, -1)), "transposed"),
        (lambda: analyse(TRUTH), "single state"),
        (lambda: analyse(ENSEMBLE[:, :-1]), r"needs \(members, 7, 8\) or \(members, 56\)"),
        (lambda: analyse(ENSEMBLE[:2]), "at least 3 members"),
        (lambda: analyse([[1, 2], [3]]), "rectangular"),
        (lambda: analyse(spoiled((4, 2, 3), np.nan)), r"Member 4 .* nan .* node \(2, 3\)"),
        (lambda: analyse(spoiled((4, 2, 3), np.inf)), r"Member 4 .* inf .* node \(2, 3\)"),
        (lambda: analyse(spoiled((slice(None), 2, 3), np.nan)), "mask="),
        (lambda: analyse(obs=Observation([1], np.ones(55), std=1)), "H has 55 columns"),
        (lambda: analyse(obs=Observation.at([(7, 0)], [1], std=1)), r"\(7, 0\) is not a node"),
        (lambda: analyse(obs=VALUES), "obs must be an Observation"),
        (lambda: ge.EnKF(GRAPH).analyse(ENSEMBLE, OBS, rng=-1), "rng must be"),
        (lambda: ge.EnKF(np.eye(3)), "Expected a Graph"),
        (lambda: ge.EnKF(GRAPH, update=ge.Optimal), r"Optimal\(\)"),
        (lambda: ge.EnKF(GRAPH, prior="vague"), "method fit"),
        (lambda: ge.EnKF(GRAPH, workers=0), "workers"),
        (lambda: ge.EnKF(GRAPH, executor=4), "executor must be"),
        (lambda: list(ge.EnKF(GRAPH).run(ENSEMBLE, lambda x, t: x[1:], [None, OBS])), r"forecast returned .* step 1"),
        (lambda: list(ge.EnKF(GRAPH).run(ENSEMBLE, lambda x, t: None, [None, OBS])), "forecast returned None"),
    ],
)
def test_wrong_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
