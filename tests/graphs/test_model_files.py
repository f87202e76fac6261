"""Files shaped as WRF, ICON, MOM6, POP and MPAS write them."""

import json
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import smooth_fields
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components

import gmrf_enkf as ge

LON, LAT = np.meshgrid(np.arange(0.0, 60, 10), np.arange(0.0, 50, 10))
EAST, NORTH, DIMS = {"units": "degrees_east"}, {"units": "degrees_north"}, ("j", "i")


def seen(graph, places):
    """The mean place of the nodes that each observation sees."""
    return ge.Observation.interpolate(graph, places, np.ones(len(places)), std=1).H @ graph.coordinates


def pop():
    variables = {
        "TEMP": (DIMS, LON * 0, {"coordinates": "TLONG TLAT"}),
        "UVEL": (DIMS, LON * 0, {"coordinates": "ULAT ULONG"}),
    }
    for point, shift in ("U", 5), ("T", 0):
        variables |= {f"{point}LONG": (DIMS, LON + shift, EAST), f"{point}LAT": (DIMS, LAT + shift, NORTH)}
    return xr.Dataset(variables)


def test_a_variable_lies_where_it_says():
    opened = xr.decode_cf(pop())
    assert [ge.Graph.from_xarray(opened[name]).coordinates[0].tolist() for name in ("TEMP", "UVEL")] == [[0, 0], [5, 5]]
    for dataset in opened, pop():
        assert "at (TLONG, TLAT)" in (text := repr(ge.Graph.from_xarray(dataset))) and "at (ULONG, ULAT)" in text


def test_an_ambiguous_file_is_refused_until_the_user_chooses():
    bare = xr.decode_cf(pop()).TEMP.drop_encoding()
    with pytest.raises(ValueError, match=r"several longitudes: \['ULONG', 'TLONG'\].*coordinates="):
        ge.Graph.from_xarray(bare)
    assert ge.Graph.from_xarray(bare, coordinates=("ULAT", "ULONG")).coordinates[0].tolist() == [5, 5]
    with pytest.raises(ValueError, match="not 'XLONG'"):
        ge.Graph.from_xarray(bare, coordinates=("XLONG", "XLAT"))
    with pytest.raises(ValueError, match=r"'TLONG'.* cannot be used"):
        ge.Graph.from_xarray(bare.drop_vars(["ULONG", "ULAT", "TLAT"]))
    with pytest.raises(ValueError, match="lies at 'TLONG', which it lacks"):
        ge.Graph.from_xarray(pop().TEMP)


@pytest.mark.parametrize("order", [1, -1])
def test_true_places_go_before_nominal_axes(order):
    places = {
        "i": ("i", LON[0], EAST),
        "j": ("j", LAT[:, 0], NORTH),
        "geolon": (DIMS, LON + 2),
        "geolat": (DIMS, LAT + 1),
    }
    graph = ge.Graph.from_xarray(xr.DataArray(LON, dict([*places.items()][::order]), DIMS))
    assert graph.coordinates[0].tolist() == [2, 1]


@pytest.mark.parametrize(
    ("names", "attributes", "unit"),
    [
        (
            ("a", "b"),
            ({"standard_name": "longitude", "units": "radian"}, {"standard_name": "latitude", "units": "radian"}),
            np.pi / 180,
        ),
        (("lonCell", "latCell"), ({"units": "rad"},) * 2, np.pi / 180),
        (("a", "b"), ({"units": "degreesE"}, {"units": "degree_N"}), 1),
        (("clon", "clat"), ({}, {}), 1),
    ],
)
def test_units_are_converted(names, attributes, unit, rng):
    degrees = np.vstack([[0, 90], rng.uniform((0, -80), (360, 80), (50, 2))])
    places = {
        name: ("cell", np.float32(unit * own), attrs)
        for name, own, attrs in zip(names, degrees.T, attributes, strict=True)
    }
    dataset = xr.Dataset({"t": (("member", "cell"), np.ones((3, 51))), **places})
    for given in dataset, dataset.set_coords(names).t:
        assert_allclose(ge.Graph.from_xarray(given).coordinates, degrees, atol=1e-4)
    if unit != 1 and names[0] == "lonCell":
        with pytest.raises(ValueError, match="look like radians"):
            ge.Graph.from_xarray(dataset.drop_attrs())


@pytest.mark.parametrize(
    ("dim", "times"),
    [
        ("Time", None),
        ("ocean_time", xr.date_range("2000", periods=1, calendar="noleap", use_cftime=True)),
        ("record", xr.date_range("2000", periods=1, calendar="360_day", use_cftime=True)),
        ("record", xr.Variable("record", [3.0], {"units": "days since 2000-01-01"})),
    ],
)
@pytest.mark.parametrize("chunked", [False, True])
def test_a_time_is_no_place_and_comes_back(dim, times, chunked, rng):
    places = {"XLONG": ((dim, *DIMS), (LON + LAT / 9)[None]), "XLAT": ((dim, *DIMS), LAT[None])}
    places |= {} if times is None else {dim: times}
    members = xr.DataArray(smooth_fields(rng, 9, (5, 6), 1)[None], places, (dim, "member", *DIMS))
    graph, options = ge.Graph.from_xarray(members), {"tiles": ge.Tiles(4, 2)}
    obs, enkf = (
        ge.Observation.interpolate(graph, [[30 + 20 / 9, 20]], [1.0], std=0.01),
        ge.EnKF(graph, bounds=(members.min("member") - 9, None), **options),
    )
    found = enkf.analyse(members.chunk() if chunked else members, obs)
    assert graph.shape == (5, 6) and found.ensemble.sizes == members.sizes and found.mean.dims == (dim, *DIMS)
    assert_allclose(found.ensemble[0], enkf.analyse(members[0], obs).ensemble, atol=1e-9)
    assert found.mean.values[0, 2, 3] == pytest.approx(1, abs=0.02)


def test_places_that_move_are_refused():
    places = {"lon": (("time", *DIMS), [LON, LON + 1]), "lat": (DIMS, LAT)}
    with pytest.raises(ValueError, match="'lon' differs between times"):
        ge.Graph.from_xarray(xr.DataArray([LON, LON], places, ("time", *DIMS)))


def layered(rng, dims=("member", "depth", "cell")):
    places = {"lon": ("cell", rng.uniform(0, 20, 120)), "lat": ("cell", rng.uniform(40, 55, 120)), "depth": [5, 15, 60]}
    members = xr.DataArray(np.zeros((13, 3, 120)), places, ("member", "depth", "cell"))
    for _ in range(12):
        phase = np.pi * xr.DataArray(rng.uniform(0, 2, 13), dims="member")
        members += np.cos(
            rng.normal(0, 0.2) * members.lon + rng.normal(0, 0.2) * members.lat + members.depth / 90 + phase
        )
    return members.where((members.depth < 60) | (members.lon > 5)).transpose(*dims)


@pytest.mark.parametrize("tiles", [None, ge.Tiles(150, 4)])
@pytest.mark.parametrize("dims", [("member", "depth", "cell"), ("member", "cell", "depth")])
def test_levels_over_cells(dims, tiles, rng):
    truth, members = (fields := layered(rng, dims))[0], fields[1:]
    graph, places = ge.Graph.from_xarray(members), [[10, 47, 10], [12, 50, 40]]
    assert len(graph) == truth.count() and connected_components(graph.adjacency())[0] == 1
    assert_allclose(seen(graph, places), places, atol=0.1)
    table = truth.isel(cell=slice(None, None, 4), depth=[1]).to_dataframe("value")
    found = ge.EnKF(graph, tiles=tiles).analyse(
        members.transpose("cell", ...), ge.Observation.from_table(graph, table, std=0.05)
    )
    assert ge.scores.rmse(found.ensemble, truth) < 0.5 * ge.scores.rmse(members, truth)
    assert found.mean.isnull().equals(truth.isnull().transpose(*found.mean.dims))


def test_polygons_are_cells():
    points = [[0, 0], [1, -0.5], [2, 0], [2, 1], [1, 0.4], [0, 1], [3, 0], [3, 1]]  # The hexagon has a dent.
    for cells in [[0, 1, 2, 3, 4, 5], [2, 6, 7, 3]], [[0, 1, 2, 3, 4, 5], [2, 6, 7, 3, 3, 3]]:
        mesh = ge.Graph.from_mesh(points, cells)
        assert_allclose(seen(mesh, [[1, 0], [0.2, 0.7], [2.5, 0.5]]), [[1, 0], [0.2, 0.7], [2.5, 0.5]], atol=1e-9)
        assert not mesh.adjacency()[3, 5]
    with pytest.raises(ValueError, match="do not go round"):
        ge.Graph.from_mesh(points, [[0, 2, 1, 5, 3]])


@pytest.mark.parametrize("turn", [1, -1])
@pytest.mark.parametrize(("first", "seam"), [(0, 0), (-180, 180)])
def test_a_region_across_the_seam_is_one(first, seam, turn):
    world = xr.DataArray(np.ones((4, 360)), {"lat": np.arange(4), "lon": np.arange(first, first + 360)[::turn]})
    graph = ge.Graph.from_xarray(world.where(abs((world.lon - seam + 180) % 360 - 180) < 10, drop=True))
    rows, columns = graph.adjacency().nonzero()
    east = (graph.coordinates[:, 0] - seam + 180) % 360 - 180
    assert np.abs(east[rows] - east[columns]).max() == 1 and connected_components(graph.adjacency())[0] == 1
    places = np.array([-0.5, 8.75, -9.3, 9.7, 100])
    obs = ge.Observation.interpolate(graph, np.column_stack([seam + places, [1] * 5]), places, std=1, outside="drop")
    assert_allclose(obs.H @ east, [-0.5, 8.75, -9])


@pytest.mark.parametrize("dims", [("x", "y"), ("xu", "y"), ("y", "xu"), ("x", "y", "z"), ("y", "z", "x")])
def test_variables_are_joined_by_the_names_of_their_dimensions(dims, rng):
    h = xr.DataArray(smooth_fields(rng, 15, (9, 9), 1.2), dims=("member", "y", "x"))
    u = 2 * h + 0.05 * rng.standard_normal(h.shape)
    u = (u.expand_dims(z=2) if "z" in dims else u.rename(x="xu") if "xu" in dims else u).transpose("member", *dims)
    ensemble, obs = xr.Dataset({"h": h, "u": u}), ge.Observation.at([(1, 7)], [1.0], std=0.01, variable="h")
    found = ge.EnKF(ge.Graph.from_xarray(ensemble)).analyse(ensemble, obs).mean.u
    assert_allclose(found.isel(y=1, x=7, xu=7, missing_dims="ignore"), 2, atol=0.15)


AIR = xr.DataArray(
    np.zeros((2, 21, 21)),
    {"level": [850.0, 500], "latitude": np.arange(0.0, 61, 3), "longitude": np.arange(0.0, 61, 3)},
)


@pytest.mark.parametrize(
    "names", [("lat", "lon", "level"), ("Latitude", "LON", "pressure"), ("obs_lat", "obs_lon", "p"), ("y", "x", "lev")]
)
def test_columns_go_by_their_meaning(names):
    table = pd.DataFrame([[51.0, 12, 850]], columns=names)
    air = AIR.assign_coords(level=AIR.level.assign_attrs(units="hPa"))
    for order in [0, 1, 2], [2, 0, 1], [1, 2, 0]:
        assert_allclose(seen(ge.Graph.from_xarray(air), table.iloc[:, order]), [[12, 51, 850]])


def test_a_level_outside_is_refused_as_that():
    for level in 1020, 860, 400:
        with pytest.raises(ValueError, match="outside the graph's levels, which run from 500 to 850"):
            seen(ge.Graph.from_xarray(AIR), [[12, 51, level]])
    sea = ge.Graph.from_xarray(AIR.assign_coords(level=[5, 15]))
    assert_allclose(seen(sea, [[12, 51, 0]]), [[12, 51, 5]])


def through_graphml(graph):
    return ge.Graph.from_networkx(nx.parse_graphml("\n".join(nx.generate_graphml(graph.to_networkx()))))


def through_json(graph):
    return ge.Graph.from_networkx(
        nx.adjacency_graph(
            nx.adjacency_data(graph.to_networkx())
            | {"graph": [*json.loads(json.dumps(graph.to_networkx().graph)).items()]}
        )
    )


@pytest.mark.parametrize("load", [through_graphml, through_json, lambda graph: pickle.loads(pickle.dumps(graph))])
@pytest.mark.parametrize("kind", ["grid", "variables", "layers", "stations", "coordinates"])
def test_a_saved_graph_aligns_as_before(kind, load, rng):
    members = xr.DataArray(
        smooth_fields(rng, 9, (5, 6), 1), {"lat": LAT[:, 0], "lon": LON[0]}, ("member", "lat", "lon")
    )
    if kind in ("layers", "stations"):
        members = layered(rng).assign_coords(cell=[f"c{i}" for i in range(120)])
        members = members if kind == "layers" else members[:, 0]
    members = xr.Dataset({"a": members, "b": members**2}) if kind == "variables" else members
    graph = (
        ge.lattice((5, 6), coordinates=[members.lat, members.lon])
        if kind == "coordinates"
        else ge.Graph.from_xarray(members)
    )
    turned, loaded = (
        members.isel(lat=slice(None, None, -1), cell=slice(None, None, -1), missing_dims="ignore"),
        load(graph),
    )
    obs = ge.Observation.at(graph.nodes[:1], [2.0], std=0.1)
    assert repr(loaded) == repr(graph)
    xr.testing.assert_allclose(
        ge.EnKF(loaded).analyse(turned, obs).mean.reindex_like(members),
        ge.EnKF(graph).analyse(members, obs).mean,
        atol=1e-6,
    )


@pytest.mark.parametrize("sums", [1, [[2], [5], [3]]])
def test_a_saved_graph_keeps_its_weights(sums):
    graph = ge.Graph.from_adjacency(np.divide([[0, 2, 0], [2, 0, 3], [0, 3, 0]], sums))
    assert_allclose(*(ge.models.car(each, 0.5).precision.toarray() for each in (graph, through_graphml(graph))))


def test_a_named_range_is_labels():
    values = pd.DataFrame({"node": range(3), "level": [10.0, 11, 12]}).set_index("node")["level"]
    assert ge.GMRF(values, np.eye(3), graph=nx.path_graph([2, 0, 1])).mean.tolist() == [12, 10, 11]


@pytest.mark.parametrize("fill", [9999900.0, -999.0, 1e20, -32767.0])
@pytest.mark.parametrize("chunked", [False, True])
def test_a_fill_value_in_some_members_is_named(fill, chunked, rng):
    members = xr.DataArray(2000 + 100 * smooth_fields(rng, 9, (8, 8)), dims=("member", "y", "x"))
    members[:, 0, 0], enkf = fill, ge.EnKF(ge.lattice((8, 8)), tiles=ge.Tiles(8, 0))
    enkf.analyse(members, None)  # It does no harm where every member has it.
    members[4, 2, 7] = fill
    with pytest.raises(ValueError, match=r"Member 4 of ensemble is .* at node \(2, 7\), which is a fill value"):
        enkf.analyse(members.chunk() if chunked else members, None)
