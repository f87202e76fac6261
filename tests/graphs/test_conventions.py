"""Heights, datums, valid ranges, meshes, dates and covariates are read as their conventions define them."""

import datetime
import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial import Delaunay

import gmrf_enkf as ge

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MAP = {"lat": np.arange(5.0), "lon": np.arange(4.0)}


def seen(graph, table, **options):
    table = table.assign(value=1.0) if hasattr(table, "assign") else {**table, "value": [1.0]}
    return (ge.Observation.from_table(graph, table, std=1, **options).H @ graph.coordinates)[0]


def levels(name, values, **attrs):
    return ge.Graph.from_xarray(xr.DataArray(np.zeros((len(values), 5, 4)), {name: (name, values, attrs), **MAP}))


def test_height_above_the_ground_is_not_altitude():
    graph, place = levels("z", [10.0, 100, 1000], standard_name="height", units="m"), {"lon": [1], "lat": [2]}
    for name in "altitude", "height_asl", "Elevation (m)":
        with pytest.raises(ValueError, match=r"from sea level.*from the ground"):
            seen(graph, {**place, name: [900]})
    assert_allclose(seen(graph, {**place, "altitude": [900], "height": [100]}), [1, 2, 100])


def test_a_single_level_needs_no_column():
    assert_allclose(seen(levels("height", [2.0], units="m"), {"lon": [1.5], "lat": [2]}), [1.5, 2, 2])


@pytest.mark.parametrize("units", ["Degs", "DEGREES", "arc_degree", "decimal_degrees", "Degrees North"])
def test_spellings_of_degrees(units):
    field = xr.DataArray(np.zeros((5, 4)), {**MAP, "lat": ("lat", MAP["lat"], {"units": units})})
    graph = ge.Graph.from_xarray(field)
    assert graph.spherical and graph.coordinates[-1].tolist() == [3, 4]


def test_degrees_south_and_unknown_angles():
    def graph(units):
        return ge.Graph.from_xarray(
            xr.DataArray(np.zeros((5, 4)), {**MAP, "lat": ("lat", MAP["lat"], {"units": units})})
        )

    assert [graph(units).coordinates[-1, 1] for units in ("degrees_S", "deg S", "°S", "degrees_south")] == [-4] * 4
    for units in "turns", "degS":
        with pytest.raises(ValueError, match="no known angle"):
            graph(units)


def test_named_axes_go_before_longitudes_and_scrip_names_are_not_rotated():
    lon, lat = np.meshgrid(np.arange(4.0), 50 + np.arange(5.0))
    places = {"rlat": MAP["lat"], "rlon": MAP["lon"]}
    places |= {"grid_center_lon": (("rlat", "rlon"), lon), "grid_center_lat": (("rlat", "rlon"), lat)}
    field = xr.DataArray(lon, places, ("rlat", "rlon"))
    assert ge.Graph.from_xarray(field).coordinates[-1].tolist() == [3, 54]
    assert ge.Graph.from_xarray(field, coordinates=("rlon", "rlat")).coordinates[-1].tolist() == [4, 3]


def projected(mapping, centre, units, step):
    axes = {
        name: (
            name,
            middle + step * np.arange(-20, 21),
            {"standard_name": f"projection_{name}_coordinate", "units": units},
        )
        for name, middle in zip("yx", centre[::-1], strict=True)
    }
    return ge.Graph.from_xarray(
        xr.Dataset({"h": (("y", "x"), np.zeros((41, 41)), {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}, axes)
    )


@pytest.mark.parametrize(
    ("code", "units", "station"),
    [(27700, "m", (-0.1, 51.5)), (27572, "m", (2.5, 47)), (2263, "US survey foot", (-74, 40.7))],
)
def test_a_station_is_in_wgs84_whatever_the_grids_datum_meridian_and_units(code, units, station):
    centre = pyproj.Transformer.from_crs(4326, code, always_xy=True).transform(*station)
    graph = projected(pyproj.CRS(code).to_cf(), centre, units, 25.0)
    assert_allclose(seen(graph, {"lon": [station[0]], "lat": [station[1]]}), centre[::-1], rtol=0, atol=0.1)
    points = gpd.GeoDataFrame(geometry=gpd.points_from_xy([station[0]], [station[1]]), crs=4326)
    assert_allclose(seen(graph, points.to_crs(3857)), centre[::-1], rtol=0, atol=0.1)


def test_longitudes_on_another_datum_are_converted():
    crs = pyproj.CRS(4277)  # OSGB36
    places = {"lat": 51.5 + 1e-3 * np.arange(-5, 6), "lon": 1e-3 * np.arange(-5, 6), "crs": ((), 0, crs.to_cf())}
    graph = ge.Graph.from_xarray(xr.DataArray(np.zeros((11, 11)), places, ("lat", "lon")))
    expected = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(0, 51.5)
    assert expected[0] > 1e-3
    assert_allclose(seen(graph, {"lon": [0.0], "lat": [51.5]}), expected, rtol=0, atol=1e-6)


def test_a_false_easting_has_the_units_of_the_axes():
    mapping = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [46.0, 49.0]}
    mapping |= {"longitude_of_central_meridian": 13.0, "latitude_of_projection_origin": 47.5}
    graph = projected({**mapping, "false_easting": 400.0, "false_northing": 300.0}, (400, 400), "km", 20.0)
    assert_allclose(seen(graph, {"lon": [13.0], "lat": [47.5]}), [300, 400])


def test_only_a_modifier_keeps_a_variable_out_of_the_state():
    names = {"theta": "Potential Temperature", "error": "air_temperature standard_error"}
    data = xr.Dataset(
        {name: (("lat", "lon"), np.zeros((5, 4)), {"standard_name": own}) for name, own in names.items()}, MAP
    )
    assert {name for name, _ in ge.Graph.from_xarray(data)} == {"theta"}


def test_a_valid_range_drops_no_table_and_no_map():
    graph, places = (
        ge.Graph.from_xarray(xr.DataArray(np.zeros((5, 4)), MAP)),
        {"lon": ("n", [1.5, 2]), "lat": ("n", [2.0, 2])},
    )
    with pytest.raises(ValueError, match=r"mostly outside its .*valid_range"):
        ge.Observation.from_table(
            graph, xr.Dataset({"value": ("n", [7.0, 17], {"valid_range": [271.0, 310]}), **places}), std=1
        )
    attrs = {"_Unsigned": "true", "valid_range": np.int16([0, -6]), "scale_factor": 0.5, "_FillValue": np.int16(-1)}
    table = xr.decode_cf(xr.Dataset({"value": ("n", np.int16([100, -100]), attrs), **places}))
    assert ge.Observation.from_table(graph, table, std=1).values.tolist() == [50, (2**16 - 100) / 2]
    with pytest.warns(UserWarning, match="out of date"):
        assert len(ge.Graph.from_xarray(xr.DataArray(np.arange(20.0).reshape(5, 4), MAP, attrs={"valid_max": 3}))) == 20


POINTS = np.random.default_rng(0).uniform(0, 10, (60, 3))


@pytest.mark.parametrize("width", [2, 3])
def test_cells_count_once_and_may_not_overlap(width):
    points, cells = POINTS[:, :width], Delaunay(POINTS[:, :width]).simplices
    repeated = ge.Graph.from_mesh(points, np.vstack([cells, cells[:20, ::-1]]))
    assert_allclose(*(ge.models.matern(mesh, 3).variances() for mesh in (repeated, ge.Graph.from_mesh(points, cells))))
    with pytest.raises(ValueError, match="VTK"):
        ge.Graph.from_mesh(points, np.insert(cells, 0, width + 1, axis=1))
    with pytest.raises(ValueError, match="overlap"):
        ge.Graph.from_mesh(points, np.vstack([cells, Delaunay(points[:50]).simplices]))


def faces(x, y, corners, attrs=({}, {}), **mesh):
    mesh |= {"cf_role": "mesh_topology", "node_coordinates": "a b", "face_node_connectivity": "f"}
    data = {
        "mesh": ((), 0, mesh),
        "f": (("face", "corner"), corners),
        "a": ("node", x, attrs[0]),
        "b": ("node", y, attrs[1]),
    }
    return ge.Graph.from_xarray(xr.Dataset({**data, "h": ("face", np.zeros(len(corners)), {"mesh": "mesh"})}))


def test_ugrid_faces_are_joined_by_their_sides_and_lie_within_their_corners():
    fan = [[0, 1, 2, 2], [0, 2, 3, 3], [0, 3, 4, 4], [0, 4, 1, 1]]
    flat = faces([0.0, 1, 0, -1, 0], [0.0, 0, 1, 0, -1], fan, face_coordinates="absent_x absent_y")
    assert {(a[1], b[1]) for a, b in flat.to_networkx().edges} == {(0, 1), (1, 2), (2, 3), (0, 3)}
    attrs = [{"standard_name": name, "units": "radians"} for name in ("longitude", "latitude")]
    polar = faces(np.radians([0, 0, 90, 180, -90]), np.radians([90, 80, 80, 80, 80]), np.array(fan)[:, :3], attrs)
    assert_allclose(polar.coordinates[:, 0] % 360, [45, 135, 225, 315])
    assert ((polar.coordinates[:, 1] > 80) & (polar.coordinates[:, 1] < 90)).all()


DAYS = pd.date_range("2020-01-01", periods=10)


@pytest.mark.parametrize("space", ["mesh", "lattice"])
def test_a_product_with_time_goes_by_names_and_takes_dates(space):
    if space == "mesh":
        graph = ge.Graph.from_mesh(pd.DataFrame(POINTS[:, :2], columns=["X", "Y"]), Delaunay(POINTS[:, :2]).simplices)
    else:
        graph = ge.Graph.from_xarray(xr.DataArray(np.zeros((9, 9)), {"X": np.arange(9.0), "Y": np.arange(9.0)}))
    steps, dated = ge.models.ar1(10, 0.5), ge.models.car(ge.lattice(10, coordinates=DAYS), 0.5)
    by_step, by_date = (
        pickle.loads(pickle.dumps(ge.models.separable(own, ge.models.car(graph, 0.5)).graph)) for own in (steps, dated)
    )
    row = pd.DataFrame({"Y": [5.0], "X": [4.0], "time": [7.0]})
    assert_allclose(seen(by_step, row), [7, 4, 5])
    obs = ge.Observation.interpolate(by_step, row.rename(columns={"time": "year"}), [1], std=1)
    assert_allclose(obs.H @ by_step.coordinates, [[7, 4, 5]])
    assert_allclose(seen(by_date, row.assign(time=DAYS[7])) - by_date.coordinates[0] * [1, 0, 0], [7, 4, 5])
    for wrong, table in (by_step, row.assign(time=DAYS[7])), (by_date, row):
        with pytest.raises(ValueError, match="dates"):
            seen(wrong, table)


def test_kriging_takes_dates_in_any_resolution():
    days, values = pd.date_range("2020-01-01", periods=40), np.sin(np.arange(40) / 5)
    model = ge.krige(pd.Series(days), values, smoothness=1.5)
    in_japan = days.tz_localize("UTC").tz_convert(datetime.timezone(datetime.timedelta(hours=9)))
    for targets in days.to_numpy("M8[D]"), [*days.date], in_japan, pl.DataFrame({"day": days.to_numpy()}):
        assert_allclose(model.predict(targets).mean, values, atol=1e-3)
    with pytest.raises(ValueError, match="must hold dates"):
        model.predict([3.0])


def test_kriging_takes_longitudes_as_the_sphere_and_points_in_any_system():
    table = pd.DataFrame({"lat": 40 + POINTS[:, 1], "lon": 175 + POINTS[:, 0]})
    values = np.sin(POINTS[:, :2] / 2).sum(axis=1)
    expected = ge.krige(ge.Graph.from_points(table, spherical=True), values).predict(table + 0.3).mean
    model = ge.krige(table.assign(lon=(table.lon + 180) % 360 - 180), values)
    points = gpd.GeoDataFrame({"name": "a"}, table.index, geometry=gpd.points_from_xy(table.lon, table.lat), crs=4326)
    moved = points.translate(0.3, 0.3)
    for found in (
        model.predict(table + 0.3),
        model.predict(moved.to_crs(32660)),
        ge.krige(points, values).predict(moved),
    ):
        assert_allclose(found.mean, expected, atol=1e-4)
    with pytest.raises(ValueError, match="centroid"):
        ge.krige(points.to_crs(32660).buffer(1), values)


@pytest.mark.parametrize(
    "table",
    [
        lambda soil: pd.DataFrame({"soil": pd.Categorical(soil)}),
        lambda soil: pa.table({"soil": pa.array(soil).dictionary_encode()}),
        lambda soil: pl.DataFrame({"soil": [f"0{code}" for code in soil]}),
        lambda soil: np.array(["clay", "loam", "sand", "silt"])[np.subtract(soil, 1)],
    ],
)
def test_each_class_of_a_covariate_has_an_effect(table):
    soil = 1 + np.arange(60) % 3
    values = np.array([0.0, 5, 1])[soil - 1] + np.sin(POINTS[:, 0])
    model = pickle.loads(pickle.dumps(ge.krige(POINTS[:, :2], values, table(soil))))
    by_hand = ge.krige(POINTS[:, :2], values, np.column_stack([soil == 2, soil == 3]))
    assert_allclose(model.coefficients, by_hand.coefficients)
    assert_allclose(model.predict([[5, 5]] * 2, table([3, 2])), by_hand.predict([[5, 5]] * 2, [[0, 1], [1, 0]]))
    with pytest.raises(ValueError, match="the model knows only"):
        model.predict([[5, 5]], table([4]))


def test_numbers_that_were_read_as_text_are_no_classes():
    with pytest.raises(ValueError, match="If they are numbers, convert them"):
        ge.krige(POINTS[:, :2], POINTS[:, 2], {"depth": ["1,5", "2,5"] * 30})


def test_a_raster_without_a_name_is_aligned():
    table = pd.DataFrame(POINTS[:, :2], columns=["x", "y"])
    model = ge.krige(table, 5 * table.y + 0.1 * np.sin(table.x), table.y.to_numpy())
    raster = xr.DataArray(np.add.outer(np.arange(9.0), np.zeros(9)), {"y": np.arange(9.0), "x": np.arange(9.0)})
    for given in raster[::-1], raster.T:
        assert_allclose(model.predict(ge.Graph.from_xarray(raster), given).mean, 5 * raster.values.ravel(), atol=0.5)
