"""Tiles, in memory and as dask arrays."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from cases import smooth_fields
from numpy.testing import assert_allclose
from scipy.spatial import Delaunay

import gmrf_enkf as ge
from gmrf_enkf._domains._partitions import tiles_of
from gmrf_enkf._runtime import _memory
from gmrf_enkf.graphs._graph import domain_of
from gmrf_enkf.observations._observation import combine

SHAPE = 22, 30
MASK = np.hypot(*(np.indices(SHAPE) - 10)) > 3
GRID, TILES = ge.lattice(SHAPE, mask=MASK, periodic=(False, True)), ge.Tiles(10, 6)
POINTS = np.indices(SHAPE).reshape(2, -1).T + np.random.default_rng(0).uniform(-0.2, 0.2, (660, 2))
GRAPHS = {
    "plain": (ge.lattice(SHAPE), TILES),
    "periodic": (ge.lattice(SHAPE, periodic=True, spacing=3.0), TILES),
    "a halo that goes all round": (ge.lattice(SHAPE, periodic=True), ge.Tiles(16, 8)),
    "coordinates": (ge.lattice(SHAPE, periodic=True, coordinates=[np.arange(22.0), 5 + np.arange(30.0)]), TILES),
    "mesh": (ge.Graph.from_mesh(POINTS, Delaunay(POINTS).simplices), ge.Tiles(150, 5)),
    "points": (ge.Graph.from_points(POINTS), ge.Tiles(150, 5)),
    "no coordinates": (ge.Graph.from_networkx(nx.grid_2d_graph(*SHAPE)), ge.Tiles(150, 7)),
    "stencil": (ge.Neighbourhood.from_stencil(ge.lattice(SHAPE, periodic=True), ge.stencils.TEN), TILES),
    "designed": (ge.Neighbourhood.nearest(ge.Graph.from_points(POINTS), 10), ge.Tiles(150, 5)),
}


@pytest.fixture
def twin(rng):
    fields = np.where(MASK, smooth_fields(rng, 17, SHAPE, 1.5), np.nan)
    return fields[1:], fields[0], ge.Observation.at(GRID.nodes[::4], fields[0][MASK][::4], std=0.2)


def analyse(ensemble, obs, graph=GRID, iterations=1, **options):
    return ge.EnKF(graph, **{"tiles": TILES, **options}).analyse(ensemble, obs, rng=0, iterations=iterations)


@pytest.mark.parametrize("name", GRAPHS)
def test_tiles_match_the_whole_analysis_on_every_kind_of_graph(name, rng):
    (graph, tiles), ratios = GRAPHS[name], []
    for _ in range(3):  # One truth's ratio has a standard deviation of 0.03.
        fields = smooth_fields(rng, 21, SHAPE, 1.5).reshape(21, -1)
        obs = ge.Observation(fields[0, ::4], np.eye(660)[::4], std=0.2)
        whole, tiled = (analyse(fields[1:], obs, graph, tiles=own) for own in (None, tiles))
        ratios.append(ge.scores.crps(tiled.ensemble, fields[0]) / ge.scores.crps(whole.ensemble, fields[0]))
    assert np.mean(ratios) < 1.06
    assert tiled.diagnostics.spread_ratio == pytest.approx(whole.diagnostics.spread_ratio, rel=0.1)
    assert 0 < tiled.diagnostics.seam < 1 and whole.diagnostics.seam == 0
    assert_allclose(
        analyse(da.from_array(fields[1:], 100), obs, graph, tiles=tiles).ensemble, tiled.ensemble, atol=1e-12
    )


def test_the_blend_is_a_weighted_mean_that_falls_through_half_the_halo():
    class AddsItsSize:
        def apply(self, field, x, obs, rng=None):
            return x + len(field)

    ensemble, obs = np.random.default_rng(0).standard_normal((5, 16)), ge.Observation.at([5, 11], [0, 0], std=1)
    options = {"tiles": ge.Tiles(10, 6), "update": AddsItsSize(), "prior": ge.ConjugatePrior()}
    with pytest.warns(UserWarning, match="larger halo"):
        found = analyse(ensemble, obs, ge.lattice(16), **options)
    first, second = np.clip((13 - np.arange(16)) / 4, 0, 1), np.clip((np.arange(16) - 6) / 4, 0, 1)
    assert_allclose(found.mean - ensemble.mean(axis=0), (16 * first + 12 * second) / (first + second))
    shared = first * second / (first + second) ** 2
    assert found.diagnostics.seam == pytest.approx(
        4 * np.sqrt(shared @ ensemble.var(axis=0, ddof=1) ** -1 / shared.sum())
    )


def test_news_crosses_a_periodic_seam(twin):
    ensemble, obs = twin[0], ge.Observation.at([(5, 29)], [3.0], std=0.1)
    assert (analyse(ensemble, obs).mean - ensemble.mean(axis=0))[5, 0] > 2


def test_the_workers_do_not_change_the_result(twin):
    ensemble, _, obs = twin
    expected = analyse(ensemble, obs, workers=1).ensemble
    with ThreadPoolExecutor(3) as pool:
        for given in (ensemble, da.from_array(ensemble)):
            for options in ({"workers": 5}, {"executor": pool}):
                assert_allclose(analyse(given, obs, **options).ensemble, expected, rtol=0, atol=1e-13)
    enkf = pickle.loads(pickle.dumps(ge.EnKF(GRID, tiles=TILES)))
    assert np.array_equal(enkf.analyse(ensemble, obs, rng=0).ensemble, expected, equal_nan=True)


@pytest.mark.parametrize("periodic", [False, True])
def test_staggered_variables_and_a_surface(rng, periodic):
    def grid(*axes):
        return ge.lattice([*map(len, axes)], coordinates=axes, periodic=[False] * (len(axes) - 1) + [periodic])

    z, y, x = np.arange(2.0), np.arange(12.0), np.arange(30.0)
    state = ge.variables(
        {"h": ge.lattice((12, 30), periodic=(False, periodic)), "u": grid(y, x + 0.5), "t": grid(z, y, x)}
    )
    h = smooth_fields(rng, 21, (12, 30), 1.5)
    both = {"h": h, "u": np.roll(h, -1, axis=2) - h, "t": h[:, None] + 0.2 * smooth_fields(rng, 21, (2, 12, 30))}
    ensemble, cells = {name: values[1:] for name, values in both.items()}, list(np.ndindex(12, 30))[::2]
    obs = ge.Observation.at(cells, h[0].ravel()[::2], std=0.05, variable="h")
    whole, tiled = (analyse(ensemble, obs, state, tiles=tiles) for tiles in (None, ge.Tiles(12, 5)))
    lazy = analyse({**ensemble, "u": da.from_array(ensemble["u"], 7)}, obs, state, tiles=ge.Tiles(12, 5))
    for name, values in both.items():
        assert ge.scores.crps(tiled.ensemble[name], values[0]) < 1.15 * ge.scores.crps(whole.ensemble[name], values[0])
        assert_allclose(lazy.ensemble[name], tiled.ensemble[name], atol=1e-10)
        assert lazy.diagnostics.variables[name].spread_ratio == pytest.approx(
            tiled.diagnostics.variables[name].spread_ratio
        )


def test_non_linear_observations_and_iterations(twin):
    ensemble, truth, _ = twin
    obs = ge.Observation.nonlinear(
        np.tanh(truth[MASK][::4]), lambda x: np.tanh(x[:, MASK][:, ::4]), GRID.nodes[::4], std=0.1
    )
    whole, tiled = (analyse(ensemble, obs, iterations=2, tiles=tiles).ensemble for tiles in (None, TILES))
    assert ge.scores.crps(tiled, truth) < 1.08 * ge.scores.crps(whole, truth)
    with pytest.raises(ValueError, match="in memory"):
        analyse(da.from_array(ensemble), obs)


def test_a_tile_without_observations_is_inflated_as_the_whole_would_be(twin):
    ensemble, obs = twin[0], ge.Observation.at([(0, 15)], [0.0], std=1)
    assert_allclose(analyse(ensemble, obs, inflation=1.5).std[21], 1.5 * ensemble.std(axis=0, ddof=1)[21])
    for given in (ensemble, da.from_array(ensemble)):
        assert_allclose(analyse(given, None, inflation=1.5).ensemble, ensemble)


def test_what_no_tile_can_hold_is_refused_by_name(twin):
    ensemble, _, obs = twin
    mean = ge.Observation([np.nan, 0.0], np.ones((2, len(GRID))) / len(GRID), std=1)
    for given in (ensemble, da.from_array(ensemble)):
        with pytest.raises(ValueError, match=f"No tile can hold observation {len(obs) + 1}, which reaches"):
            analyse(given, [obs, mean])
    with pytest.raises(ValueError, match="observation 1, which has no place"):
        analyse(ensemble, ge.Observation.nonlinear([0, 0], ensemble[:, 0, :2], [(0, 0), None], std=1))
    with pytest.raises(ValueError, match="No tile can hold 'drag'"):
        ge.EnKF(ge.variables({"h": GRID, "drag": None}), tiles=TILES)
    with pytest.raises(TypeError, match="Tiles"):
        ge.EnKF(GRID, tiles=50)
    with pytest.raises(ValueError, match="size must"):
        ge.Tiles(0, 1)


def test_tiles_fit_where_the_whole_does_not(twin, monkeypatch):
    ensemble, _, obs = twin
    monkeypatch.setattr(_memory, "capacity", lambda: 600_000)
    with pytest.raises(ge.TooLargeError, match="tiles="):
        analyse(ensemble, obs, tiles=None, workers=1)
    assert analyse(ensemble, obs, tiles=ge.Tiles(8, 4), workers=1).diagnostics.spread_ratio < 0.5


def test_a_labelled_chunked_ensemble_comes_back_as_it_came(twin):
    ensemble, _, obs = twin
    ensemble[3], labels = np.nan, {"y": np.arange(22.0), "x": np.arange(30.0)}
    graph = ge.lattice(SHAPE, mask=xr.DataArray(MASK, labels), periodic=(False, True))
    given = xr.DataArray(ensemble.clip(-1).astype("f4"), labels, ("member", "y", "x"), attrs={"units": "K"})
    given = given.transpose("x", "member", "y").isel(y=slice(None, None, -1))
    observed = [obs, ge.Observation.at([(2, 2)], [-999.0], std=1)]
    options = {"bounds": (-1, None), "screen": 9, "inflation": "adaptive", "iterations": 2}
    with pytest.warns(ge.FailedMemberWarning, match=r"\[3\]"):
        eager, lazy = (analyse(own, observed, graph, **options) for own in (given, given.chunk(x=7, member=1)))
    assert lazy.ensemble.chunks == given.chunk(x=7, member=1).chunks and lazy.mean.chunks and lazy.ensemble.min() == -1
    for name in ("ensemble", "mean", "std"):
        xr.testing.assert_allclose(getattr(lazy, name), getattr(eager, name), atol=1e-10)
    assert lazy.ensemble.attrs == given.attrs and lazy.diagnostics.screened == (len(obs),)
    assert_allclose(lazy.inflation, eager.inflation)
    for name in ("innovations", "failed_members", "constant_nodes", "spread_ratio", "share", "seam", "solver_steps"):
        assert_allclose(getattr(lazy.diagnostics, name), getattr(eager.diagnostics, name))


def test_a_run_reads_each_chunk_once_and_never_the_whole(twin):
    ensemble, _, obs = twin
    sizes = []

    def model(chunk):
        sizes.append(chunk.size)
        return 0.9 * chunk

    def forecast(members, step):
        return members.map_blocks(model, meta=members._meta)

    enkf, masked = ge.EnKF(GRID, tiles=TILES), np.ma.masked_invalid(ensemble)
    *_, lazy = enkf.run(da.from_array(masked, (16, 11, 15), asarray=False), forecast, [obs] * 3, rng=0)
    *_, eager = enkf.run(masked, lambda members, step: 0.9 * members, [obs] * 3, rng=0)
    found = lazy.ensemble.compute()
    assert sizes == [16 * 11 * 15] * 8 and np.array_equal(found.mask, masked.mask)
    assert_allclose(found[:, MASK], eager.ensemble[:, MASK], atol=1e-9)


def test_faults_in_chunks_are_named(twin):
    ensemble, _, obs = twin
    with pytest.warns(ge.OutlierWarning, match="Observation 0 is -999"):
        analyse(da.from_array(ensemble), ge.Observation.at([(0, 0)], [-999.0], std=1), tiles=ge.Tiles(30, 0))
    ensemble[2, 15, 25] = -9
    with pytest.raises(ValueError, match=r"Member 2 of ensemble is -9 at node \(15, 25\)"):
        analyse(da.from_array(ensemble), obs, bounds=(-8, None))
    ensemble[2, 15, 25] = np.nan
    with pytest.raises(ValueError, match=r"Member 2 of ensemble is nan .* at node \(15, 25\)"):
        analyse(da.from_array(ensemble), obs)
    with pytest.raises(ValueError, match="has the shape"):
        analyse(da.from_array(ensemble[:, 1:]), obs)


def test_a_forecast_may_work_in_place_on_chunks(twin):
    def shift(chunk):
        chunk += 1
        return chunk

    members, enkf = np.nan_to_num(twin[0]), ge.EnKF(ge.variables({"h": GRID}), tiles=TILES)
    given = xr.Dataset({"h": (("member", "y", "x"), members)}).chunk(y=10, x=10)
    first, second = enkf.run(
        given, lambda x, t: x.copy(data={"h": x.h.data.map_blocks(shift, dtype=float)}), [None] * 2
    )
    assert_allclose(first.ensemble.h, members)
    assert_allclose(second.ensemble.h, members + 1)


def test_chunks_allow_the_rounding_at_a_bound_that_memory_does(twin):
    rain = np.abs(twin[0])
    rain[:, :10, :10], rain[2, 1, 1] = 0, -1e-17
    assert_allclose(*(analyse(each, None, bounds=(0, None)).ensemble for each in (rain, da.from_array(rain))))
    rain[2, 1, 1] = -1e-9
    with pytest.raises(ValueError, match=r"Member 2 of ensemble is -1e-09 at node \(1, 1\)"):
        analyse(da.from_array(rain), None, bounds=(0, None))


def test_the_mean_has_the_chunks_that_came(twin):
    given = xr.DataArray(np.nan_to_num(twin[0]), {"y": np.arange(22.0), "x": np.arange(30.0)}, ("member", "y", "x"))
    turned = given.sortby("y", ascending=False).transpose("x", "member", "y").chunk(y=8, x=13)
    found = analyse(turned, None, ge.Graph.from_xarray(given))
    assert found.mean.chunks == found.std.chunks == turned.isel(member=0).chunks
    xr.testing.assert_allclose(found.mean, turned.mean("member"))


def test_without_an_update_nothing_is_inflated(twin):
    ensemble, obs = twin[0], ge.Observation.at([(3, 3)], [0.0], std=1)
    ensemble[:, 3, 3] = 0.0
    for given, tiles in (ensemble, None), (ensemble, TILES), (da.from_array(ensemble), TILES):
        assert_allclose(analyse(given, obs, tiles=tiles, inflation=1.5).ensemble, ensemble)


@pytest.mark.parametrize("lattice", [True, False])
def test_a_surface_updates_the_deepest_layer(lattice, rng):
    surface, volume = ge.lattice((8, 8)), ge.lattice((14, 8, 8))
    h = smooth_fields(rng, 21, (8, 8), 1.2)
    both = {"h": h.reshape(21, -1), "t": (h[:, None] + 0.2 * smooth_fields(rng, 21, volume.shape)).reshape(21, -1)}
    state = ge.variables({"h": surface, "t": volume if lattice else ge.Graph.from_points(volume.coordinates)})
    obs = ge.Observation(h[0].ravel(), np.eye(64), std=0.05, variable="h")
    members = {name: values[1:] for name, values in both.items()}
    whole, tiled = (
        ge.scores.rmse(analyse(members, obs, state, tiles=tiles).ensemble["t"][:, -64:], both["t"][0, -64:])
        for tiles in (None, ge.Tiles(4 if lattice else 200, 2))
    )
    assert tiled < 1.2 * whole < 0.5 * h[0].std()


def test_a_lattice_of_a_billion_nodes_takes_no_room():
    tracemalloc.start()
    try:
        grid = ge.lattice((32_000, 32_000))
        state = ge.variables({"h": grid, "u": grid})
        ge.EnKF(state, tiles=ge.Tiles(100, 8), bounds={"h": (0, None)})
        obs = combine(ge.Observation.at([(3, 4), (31_999, 9)], [1, 2], std=1, variable="u"), domain_of(state))
        tile = next(iter(tiles_of(domain_of(state), 100, 8, keep=False)))
        assert obs.touching(tile.columns).tolist() == [0] and len(tile.columns) == 2 * 108**2
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("memory", [0.0, 0.3, 0.999])
def test_a_tiles_noise_is_the_marginal_one(memory):
    lags = np.abs(np.subtract.outer(np.arange(900), np.arange(900)))
    precision = sp.diags_array([-memory, 1 + memory**2, -memory], offsets=[-1, 0, 1], shape=lags.shape)
    data = combine(ge.Observation(np.zeros(900), np.eye(900), precision=precision), domain_of(ge.lattice(900)))
    kept = np.r_[400:420, 425:430]
    marginal = np.linalg.inv(np.linalg.inv(precision.toarray())[np.ix_(kept, kept)])
    assert_allclose(data.only(kept).noise.precision.toarray(), marginal, atol=1e-9)
