"""A table of observations in, and a table that accounts for each of them out."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import smooth_fields
from numpy.testing import assert_allclose, assert_array_equal

import gmrf_enkf as ge

H = xr.DataArray(
    smooth_fields(np.random.default_rng(0), 15, (10, 12), 1.5),
    {"lat": np.arange(10.0), "lon": np.arange(12.0)},
    ("member", "lat", "lon"),
)
MEMBERS = xr.Dataset({"h": H, "t": H * xr.DataArray([1.0, 0.5], {"depth": [10.0, 20]}) + 0.1 * H.roll(member=1)})
GRAPH, FLAT = ge.Graph.from_xarray(MEMBERS), ge.Graph.from_xarray(H)
CSV = """station,Lat,depth,lon,what,value,std
a,2,,3,h,0.5,0.1
b,4,20,5,t,,0.1
c,40,,3,h,0.5,0.2
d,7,10,9,t,-0.5,0.1
e,,,3,h,0.7,
f,8,,1,h,90,0.1
"""


def table(text=CSV, **options):
    return pd.read_csv(io.StringIO(text), **options)


def observed(rows=None, graph=GRAPH, **options):
    return ge.Observation.from_table(
        graph, table() if rows is None else rows, **{"variable": "what", "outside": "drop", **options}
    )


@pytest.mark.parametrize("iterations", [1, 2])
@pytest.mark.parametrize("form", ["whole", "tiles", "chunks"])
def test_every_value_has_its_row(form, iterations):
    enkf = ge.EnKF(GRAPH, screen=9, inflation=1.1, tiles=None if form == "whole" else ge.Tiles(6, 4))
    given, spare = (
        MEMBERS.chunk() if form == "chunks" else MEMBERS,
        ge.Observation.at([(3, 3)], [50.0], std=1, variable="h"),
    )
    found = enkf.analyse(given, [spare.withheld(), None, observed()], iterations=iterations)
    rows, places = pd.DataFrame(found.table), {0: ("h", 3, 3), 1: ("h", 2, 3), 4: ("t", 7, 9), 6: ("h", 8, 1)}
    assert rows.status.tolist() == ["withheld", "used", "missing", "outside", "used", "outside", "screened"]
    assert_allclose(rows.value, [50, *table().value])
    assert_allclose(rows.noise_std[[0, 1, 4, 6]], [1, 0.1, 0.1, 0.1])
    for prefix, ensemble in ("prior_", MEMBERS), ("", found.ensemble):
        for row, (name, lat, lon) in places.items():
            own = ensemble[name].sel(lat=lat, lon=lon, **({"depth": 10} if name == "t" else {})).values
            assert_allclose(rows.loc[row, [f"{prefix}mean", f"{prefix}std"]].tolist(), [own.mean(), own.std(ddof=1)])
    assert rows["mean"].isna().tolist() == rows.status.isin(["missing", "outside"]).tolist()
    assert (found.diagnostics.screened, found.diagnostics.missing_observations) == ((6,), 3)
    xr.testing.assert_identical(found.ensemble, enkf.analyse(given, observed(), iterations=iterations).ensemble)


@pytest.mark.parametrize("tiles", [None, ge.Tiles(6, 4)])
def test_a_simulator_runs_again_only_if_the_table_is_read(tiles):
    def predict(members):
        calls.append(1)
        return np.tanh(members.values[:, [2, 7, 5], [3, 9, 5]])

    calls, enkf, cells = [], ge.EnKF(FLAT, tiles=tiles), [(2, 3), (7, 9), (5, 5)]
    obs = ge.Observation.nonlinear([0.3, np.nan, -0.2], predict, cells, std=0.05)
    found = enkf.analyse(H, obs, iterations=2)
    assert len(calls) == 2
    expected = obs.predict(FLAT, found.ensemble)
    found.ensemble[:] = 0
    for each in found, pickle.loads(pickle.dumps(found)):
        assert_allclose(each.table["mean"][[0, 2]], expected.mean(axis=0))
        assert_allclose(each.table["prior_std"][[0, 2]], obs.predict(FLAT, H).std(axis=0, ddof=1))
    given = ge.Observation.nonlinear([0.3, np.nan, -0.2], predict(H), cells, std=0.05)
    assert np.isnan(enkf.analyse(H, given).table["mean"]).all()
    held = enkf.analyse(H, [given.withheld(), obs.withheld()]).table
    assert_allclose(held["prior_mean"][:3], held["prior_mean"][3:])
    assert np.isnan(held["mean"][:3]).all() and held["status"].tolist() == ["withheld", "missing", "withheld"] * 2


def test_nothing_assimilates_what_is_withheld():
    held = pickle.loads(pickle.dumps(ge.Observation.at([(3, 3)], [5.0], std=0.1).withheld().on(FLAT)))
    assert not ge.models.matern(ge.lattice((10, 12)), 3).posterior(held).mean.any()
    xr.testing.assert_identical(ge.gallery.LETKF(FLAT, 2).analyse(H, held, keep_form=True), H)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: observed(outside="raise"), r"Observation 2, at \(3.0, 40.0\), is outside"),
        (lambda: observed(table().drop(2), outside="raise"), "Observation 3, .* has no place"),
        (lambda: observed(value="obs"), r"no column for 'obs'. Its columns are \['station', 'Lat'"),
        (lambda: observed(table().drop(columns="depth")), "no column for the coordinate 'depth'"),
        (lambda: observed(table().rename(columns={"Lat": "lat_a", "station": "lat_b"})), "several columns"),
        (lambda: observed(table().rename(columns={"depth": "pressure"})), "holds a pressure, but .* are a depth"),
        (lambda: observed(graph=ge.Graph.from_xarray(MEMBERS.drop_vars("depth").rename(depth="k"))), "only numbered"),
        (lambda: observed(variable=None), r"which of \['h', 't'\]"),
        (lambda: observed(table().replace("t", "salt")), "Row 3 of table sees 'salt'"),
        (lambda: observed(graph=FLAT), "the graph has only one"),
        (
            lambda: observed(table(CSV.replace(",", ";").replace(".", ","), sep=";")),
            "'value' holds text, such as '0,5'",
        ),
        (lambda: observed(table(CSV.replace(",", ";"))), "separator"),
        (lambda: observed(table().head(1), ge.lattice((10, 12))), "coordinates="),
    ],
)
def test_a_wrong_table_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_tables_of_any_kind():
    rows, expected = table().rename(columns={"Lat": "north", "lon": "east"}), observed().H.toarray()
    for given in (
        rows.set_index("north"),
        rows.to_dict("list"),
        rows.to_xarray(),
        rows.convert_dtypes(),
        rows.to_records(),
    ):
        assert_array_equal(observed(given, coordinates=["east", "north", "depth"]).H.toarray(), expected)
    assert len(observed(table().head(0))) == 0
    assert_array_equal(observed(table().head(1), variable="h", std=0.1).H.toarray(), expected[:1])


def test_predictions_bring_in_an_earlier_time():
    earlier, truth, members = H[1:], H[0].roll(lon=2), H[1:].roll(lon=2)
    obs = ge.Observation.at(cells := FLAT.nodes[::5], H[0].values.ravel()[::5], std=0.05)
    assert_array_equal(obs.predict(FLAT, earlier.transpose()), earlier.values.reshape(14, -1)[:, ::5])
    window = ge.Observation.nonlinear(obs.values, obs.predict(FLAT, earlier), cells, variance=obs.variance)
    right, wrong = (ge.scores.crps(ge.EnKF(FLAT).analyse(members, each).ensemble, truth) for each in (window, obs))
    assert right < 0.7 * wrong


def test_each_variable_gets_its_score():
    truth, ensemble = (
        MEMBERS.isel(member=0).assign(area=H[0] * 0),
        MEMBERS.isel(member=slice(1, None)).assign(area=H[0] * 0),
    )
    for score in ge.scores.crps, ge.scores.rmse, ge.scores.coverage, ge.scores.spread_over_error:
        assert score(ensemble, truth) == {name: score(ensemble[name], truth[name]) for name in "ht"}
    assert ge.scores.spread(ensemble) == ge.scores.spread({name: ensemble[name].values for name in "ht"})
    with pytest.raises(TypeError, match="dict or a Dataset too"):
        ge.scores.crps(ensemble, truth.h)


def test_the_letkf_can_return_the_form_that_it_got():
    letkf, obs = ge.gallery.LETKF(GRAPH, 3), observed(table().head(4))
    forms = MEMBERS, {name: MEMBERS[name].values for name in "ht"}
    found, plain = (letkf.analyse(each, obs, keep_form=True) for each in forms)
    assert_allclose(letkf.analyse(MEMBERS, obs)[:, :120], found.h.values.reshape(15, -1))
    assert found.sizes == MEMBERS.sizes and found.h.sel(lat=2, lon=3).mean() == pytest.approx(0.5, abs=0.05)
    assert_array_equal(plain["t"], found.t)
