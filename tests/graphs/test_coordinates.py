"""What coordinates mean: whatever a file and a table call them, a value lands in its true place or is refused."""

import pickle
import sys

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gmrf_enkf as ge

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CONTAINERS = {
    "dict": dict,
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "arrow": pa.table,
    "records": lambda columns: pd.DataFrame(columns).to_records(index=False),
    "series": lambda columns: {
        name: pd.Series(own).sample(frac=1, random_state=len(name)) for name, own in columns.items()
    },
}
# The ways to write a true coordinate: a name, its attributes, and what the true value is multiplied by.
EASTS = {
    True: [("lon", {}, 1), ("XLONG", {"units": "degrees longitude"}, 1), ("a", {"units": "degrees_west"}, -1)],
    False: [
        ("easting", {"units": "m"}, 1),
        ("x", {"units": "km"}, 1e-3),
        ("a", {"axis": "X", "units": "ft"}, 1 / 0.3048),
    ],
}
NORTHS = {
    True: [("Latitude", {}, 1), ("b", {"standard_name": "latitude", "units": "radians"}, np.pi / 180)],
    False: [("Northing", {"units": "m"}, 1), ("b", {"standard_name": "projection_y_coordinate", "units": "km"}, 1e-3)],
}
VERTICALS = {
    "length": [
        ("depth", {"units": "m"}, -1),
        ("z", {"units": "cm", "positive": "up"}, 100),
        ("z_t", {"units": "m"}, 1),
        ("level", {"units": "km", "positive": "down"}, -1e-3),
        ("c", {"standard_name": "altitude", "units": "feet"}, 1 / 0.3048),
    ],
    "pressure": [
        ("plev", {"units": "Pa"}, -1000),
        ("level", {"units": "millibars"}, -10),
        ("c", {"standard_name": "sea_water_pressure", "units": "dbar"}, -0.1),
    ],
    "index": [("level", {"standard_name": "model_level_number"}, -1)],
}


def written(rng, spherical, quantity):
    return [ways[rng.integers(len(ways))] for ways in (EASTS[spherical], NORTHS[spherical], VERTICALS[quantity])]


def true_places(rng, layout):
    """East from 10 to 11, north from 40 to 41, and up from about −90 to −10."""
    east, north = (xr.DataArray(np.linspace(0, 1, 7), dims=dim) for dim in "ij")
    up = xr.DataArray([-90.0, -60, -40, -10], dims="k")
    if layout == "cells":
        east, north = (
            xr.DataArray(each.values.ravel() + rng.normal(0, 0.01, 49), dims="i") for each in xr.broadcast(east, north)
        )
    if layout in ("curved", "terrain"):
        east, north = east + 0.05 * north, north - 0.05 * east
    return 10 + east, 40 + north, up * (1 + 0.3 * east * north) if layout == "terrain" else up


@pytest.mark.parametrize("seed", range(150))
def test_a_linear_field_is_met_exactly_or_refused(seed):
    rng = np.random.default_rng(seed)
    spherical, layout = bool(rng.integers(2)), rng.choice(["straight", "curved", "terrain", "cells"])
    quantities = rng.choice([*VERTICALS], 2, p=[0.6, 0.3, 0.1]) if seed % 3 == 0 else [rng.choice([*VERTICALS][:2])] * 2
    true, slopes = true_places(rng, layout), rng.normal(size=3) * [1, 1, 0.02]
    ways = written(rng, spherical, quantities[0])
    places = {name: (own * size).assign_attrs(attrs) for own, (name, attrs, size) in zip(true, ways, strict=True)}
    field = sum(slope * own for slope, own in zip(slopes, true, strict=True)).assign_coords(places)
    field = field.transpose(*rng.permutation(field.dims)).isel(
        {dim: np.s_[:: rng.choice([1, -1])] for dim in field.dims}
    )
    graph = ge.Graph.from_xarray(field, coordinates=[*rng.permutation([*places])])
    if seed % 2:
        graph = ge.Graph.from_networkx(nx.parse_graphml("\n".join(nx.generate_graphml(graph.to_networkx()))))

    rows = rng.uniform((10.2, 40.2, -85), (10.8, 40.8, -15), (20, 3))
    columns, units = {"value": rows @ slopes}, {}
    ways = written(rng, spherical, quantities[1])
    for column in rng.permutation(3):
        name, attrs, size = ways[column]
        columns[name] = xr.DataArray(rows[:, column] * size, dims="row", attrs=attrs)
        units |= {name: attrs["units"]} if "units" in attrs else {}
    container = rng.choice([*CONTAINERS, *["xarray"] * 4])
    if container == "xarray":
        table, units = xr.Dataset({**columns, "value": ("row", columns["value"])}), None
    else:
        table = CONTAINERS[container]({name: np.asarray(own) for name, own in columns.items()})
    # Without its attributes, a bare letter says too little, and so does a "level" that grows downward.
    told = container == "xarray" or not {"a", "b", "c", "level"} & {*columns}
    try:
        obs = ge.Observation.from_table(pickle.loads(pickle.dumps(graph)), table, std=1, units=units)
    except ValueError:
        assert not (told and quantities[0] == quantities[1] != "index")
        return
    assert quantities[0] == quantities[1] or "level" in columns
    assert_allclose(obs.H @ field.values.ravel(), obs.values, atol=1e-3 if spherical else 1e-9)


def air(level=("plev", [1e5, 85e3, 5e4, 500.0], {"units": "Pa"})):
    return xr.DataArray(np.zeros((4, 5, 6)), {level[0]: level, "lat": np.arange(40.0, 45), "lon": np.arange(6.0)})


def seen(graph, table, **options):
    obs = ge.Observation.from_table(
        graph, {"value": np.ones(len(next(iter(table.values())))), **table}, std=1, **options
    )
    return obs.H @ graph.coordinates


def test_a_refusal_names_both_coordinates_and_the_way_out():
    graph, place = ge.Graph.from_xarray(air()), {"lat": [42], "lon": [3]}
    assert repr(graph).endswith("at (lon, lat, plev): longitude in degrees, latitude in degrees, pressure in Pa")
    with pytest.raises(ValueError, match=r"'height' holds a height.*'plev' are a pressure in Pa.*coordinates="):
        seen(graph, {**place, "height": [900]})
    with pytest.raises(ValueError, match=r"'pressure' has no units, and looks like hPa.*'plev'.*units="):
        seen(graph, {**place, "pressure": [850]})
    for name, options in ("pressure", {"units": {"pressure": "hPa"}}), ("Pressure (hPa)", {}), ("pres_mb", {}):
        assert_allclose(seen(graph, {**place, name: [850]}, **options), [[3, 42, 85e3]])
    with pytest.raises(ValueError, match="no known length"):
        seen(graph, {**place, "pressure": [850]}, units={"pressure": "furlongs"})
    assert seen(graph, {**place, "height": [900]}, coordinates=("lon", "lat", "height"))[0, 2] == pytest.approx(900)
    with pytest.raises(ValueError, match=r"'height_m' holds a height in m.*'plev' are a pressure"):
        seen(graph, {**place, "height_m": [900]}, coordinates=("lon", "lat", "height_m"))
    with pytest.raises(ValueError, match=r"do not say what they are.*coordinates="):
        seen(ge.Graph.from_xarray(air(("lev", [10.0, 30, 70, 99]))), {**place, "height": [50]})


@pytest.mark.parametrize("container", ["dict", "pandas", "polars", "arrow", "records"])
def test_places_go_by_name_in_every_container(container):
    columns = CONTAINERS[container](
        {"lat": np.array([40.0, 41, 44]), "plev_hPa": np.full(3, 850.0), "lon": np.array([1.0, 5, 2])}
    )
    graph = ge.Graph.from_xarray(air())
    assert_allclose(
        ge.Observation.interpolate(graph, columns, np.ones(3), std=1).H @ graph.coordinates[:, 1:],
        [[40, 85e3], [41, 85e3], [44, 85e3]],
    )
    stations = CONTAINERS[container]({"lat_rad": np.radians([40.0, 41]), "lon": np.array([1.0, 5])})
    assert_allclose(ge.Graph.from_points(stations, spherical=True).coordinates, [[1, 40], [5, 41]])


def test_names_that_do_not_tell_or_that_conflict_are_refused():
    graph = ge.Graph.from_xarray(air()[0].drop_vars("plev"))
    with pytest.raises(ValueError, match=r"no column for the coordinate 'lon'.*'p', 'q'"):
        ge.Observation.interpolate(graph, pd.DataFrame({"p": [1.0], "q": [41.0]}), [1], std=1)
    with pytest.raises(ValueError, match="'easting' holds a projected x"):
        ge.Graph.from_points(pd.DataFrame({"easting": [1.0, 2], "northing": [3.0, 4]}), spherical=True)
    with pytest.raises(ValueError, match="within ±720"):
        ge.Graph.from_points([[-999, 0], [1, 1]], spherical=True)


def test_a_selected_level_counts():
    graph, sounding = ge.Graph.from_xarray(air().sel(plev=5e4)), {"lat": [42] * 3, "lon": [1, 2, 3]}
    assert repr(graph).endswith("at plev = 50000: pressure in Pa")
    assert_allclose(seen(graph, {**sounding, "pres_hPa": [850, 500, 200]}, outside="drop"), [[2, 42]])
    with pytest.raises(ValueError, match=r"Observation 0 has level = 85000, but the graph lies at plev = 50000"):
        seen(graph, {**sounding, "level": [85e3, 5e4, 2e4]})
    for name in "height", "altitude":
        with pytest.raises(ValueError, match=f"'{name}'.*cannot be compared"):
            seen(graph, {**sounding, name: [900, 900, 900]})
    assert len(seen(graph, {**sounding, "level": [1, 2, 3]}, coordinates=("lon", "lat"))) == 3
    screen = ge.Graph.from_xarray(air()[0].drop_vars("plev").assign_coords(height=2.0))
    assert len(seen(screen, {**sounding, "height": [1.5, 2, 80], "elevation": [300, 9, 0]}, outside="drop")) == 2


def test_what_is_no_place_or_no_value_is_left_out():
    graph = ge.Graph.from_xarray(air()[0])
    table = xr.Dataset({"lon": ("n", [1.0, -999, 2, 3, 4]), "lat": ("n", [41.0, 41, 99.9, 41, 41])})
    table["value"] = "n", [1.0, 2, 3, 99, -1], {"valid_max": 50, "missing_value": -1}
    with pytest.warns(ge.OutlierWarning, match=r"1 values outside its .*valid_max"):
        assert ge.Observation.from_table(graph, table, std=1, outside="drop").values.tolist() == [1]
    assert len(ge.Observation.interpolate(graph, [[-999, 41], [1, 41]], [1, 2], std=1, outside="drop")) == 1


def test_profiles_are_flattened_and_series_aligned():
    graph = ge.Graph.from_xarray(air(("pres", [0.0, 50, 200, 500], {"units": "dbar"})))
    floats = xr.Dataset(coords={"LATITUDE": ("prof", [42.5, 41]), "LONGITUDE": ("prof", [2.0, 4])})
    floats["PRES"] = ("level", "prof"), [[10.0, 20], [100, 200], [400, np.nan]], {"units": "decibar"}
    floats["TEMP"] = ("prof", "level"), [[1.0, 2, 3], [4, 5, np.nan]]
    obs = ge.Observation.from_table(graph, floats, value="TEMP", std=1)
    assert_allclose(obs.H @ graph.coordinates[:, [0, 2]], [[2, 10], [2, 100], [2, 400], [4, 20], [4, 200]])
    stations = pd.DataFrame({"lon": [1.0, 2], "lat": 41.0, "pres": 5.0}, ["a", "b"])
    with pytest.raises(ValueError, match=r"the column 'lon' .* lacks 'c'"):
        ge.Observation.from_table(graph, {**stations, "value": pd.Series({"a": 1.0, "c": 2.0})}, std=1)


MAPS = {
    "rotated": (
        {
            "grid_mapping_name": "rotated_latitude_longitude",
            "grid_north_pole_longitude": 180.0,
            "grid_north_pole_latitude": 75.0,
        },
        ("rlon", np.arange(350.0, 371, 5), "degrees"),
        ("rlat", np.arange(-10.0, 11, 5), "degrees"),
        [[0, 15], [0, 20]],
        [[360, 0], [360, 5]],
    ),
    "UTM": (
        pyproj.CRS("EPSG:32632").to_cf(),
        ("x", np.arange(480.0, 521, 10), "km"),
        ("y", np.arange(-20.0, 21, 10), "km"),
        [[9, 0]],
        [[500, 0]],
    ),
}


@pytest.mark.parametrize("kind", MAPS)
def test_longitudes_reach_a_grid_through_its_mapping(kind, monkeypatch):
    mapping, *axes, degrees, expected = MAPS[kind]
    places = {name: (name, values, {"units": units}) for name, values, units in axes}
    file = xr.Dataset({"t": ([*places], np.ones((5, 5)), {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}, places)
    table, graph = dict(zip(("lon", "lat"), np.transpose(degrees), strict=True)), ge.Graph.from_xarray(file)
    for each in graph, ge.Graph.from_networkx(nx.parse_graphml("\n".join(nx.generate_graphml(graph.to_networkx())))):
        assert_allclose(seen(each, table), expected, atol=1e-6)
    with pytest.raises(ValueError, match="without a grid mapping"):
        seen(ge.Graph.from_xarray(file.t), table)
    monkeypatch.setitem(sys.modules, "pyproj", None)
    with pytest.raises(ValueError, match='"projections"'):
        seen(graph, table)


def test_terrain_is_followed_within_each_column_and_down_to_the_floor():
    floor = xr.DataArray([[20.0, 100, 200]] * 3, {"lat": [40.0, 41, 42], "lon": [0.0, 1, 2]})
    z = (xr.DataArray([-1, -0.5, -0.2, -0.01], dims="s") * floor).assign_attrs(units="m", positive="up")
    graph = ge.Graph.from_xarray((0 * z).assign_coords(z_rho=z), coordinates=("lon", "lat", "z_rho"))
    table = {"lon": [1.5, 0.5, 0.5, 1.5], "lat": [41.0] * 4, "depth": [50, 55, 65, 0], "value": [1.0, 2, 3, 4]}
    obs = ge.Observation.from_table(graph, table, std=1, outside="drop")
    assert obs.values.tolist() == [1, 2, 4]
    assert_allclose((obs.H @ graph.coordinates[:, 2])[:2], [-50, -55])
    for lon in 1, 2:
        assert obs.H[[0]] @ (graph.coordinates[:, 2] * (graph.coordinates[:, 0] == lon)) == pytest.approx(-25)
