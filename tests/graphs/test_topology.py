"""How a file's cells are joined, which of them are data, and what is written back."""

import pickle

import networkx as nx
import numpy as np
import pytest
import xarray as xr
from cases import smooth_fields
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components

import gmrf_enkf as ge

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MAP = {"lat": np.arange(40.0, 46), "lon": np.arange(8.0)}


def saved(graph):
    """Itself, and as it comes back from a pickle and from GraphML."""
    text = "\n".join(nx.generate_graphml(graph.to_networkx()))
    return graph, pickle.loads(pickle.dumps(graph)), ge.Graph.from_networkx(nx.parse_graphml(text))


def weights(graph, places, **options):
    return ge.Observation.interpolate(graph, places, np.ones(len(places)), std=1, **options).H


def longest_edge(graph, points):
    tails, heads = graph.adjacency().nonzero()
    return np.linalg.norm(points[tails] - points[heads], axis=1).max()


def ugrid(rng):
    """Squares of 100 m in no order, around a hole. The faces are stored across, and counted from 1."""
    order = rng.permutation(36)
    y, x = 100.0 * np.array(np.divmod(np.argsort(order), 6))
    faces = [order[k + np.array([0, 1, 7, 6])] + 1 for k in range(29) if k % 6 < 5 and k != 14]
    names = {"node_coordinates": "node_x node_y", "face_node_connectivity": "faces", "face_dimension": "face"}
    return xr.Dataset(
        {
            "stage": (("member", "node"), rng.normal(size=(9, 36)), {"mesh": "mesh"}),
            "salt": (("member", "depth", "node"), rng.normal(size=(9, 2, 36))),
            "bed": (("member", "face"), rng.normal(size=(9, 24))),
            "mesh": ((), 0, {"cf_role": "mesh_topology", **names}),
            "faces": (("corner", "face"), np.transpose(faces), {"start_index": 1}),
            "node_x": ("node", x, {"units": "m"}),
            "node_y": ("node", y, {"units": "m"}),
        },
        {"depth": [1.0, 9]},
    )


@pytest.mark.parametrize(("name", "edges"), [("stage", 60), ("salt", 2 * 60 + 36), ("bed", 36)])
def test_a_mesh_has_its_declared_faces(name, edges, rng):
    file = ugrid(rng).drop_vars({"stage", "salt", "bed"} - {name})
    for graph in saved(ge.Graph.from_xarray(file)):
        assert longest_edge(graph, graph.coordinates) == 100 and graph.adjacency().nnz == 2 * edges
        table = {"northing": [120.0, 250], "easting": [330.0, 250], "depth": 3.0, "value": [1.0, 2]}
        obs = ge.Observation.from_table(graph, table, std=1, outside="drop")
        assert_allclose((obs.H @ graph.coordinates)[0, -2:], [330, 120])
        assert name == "bed" or len(obs) == 1


def test_a_whole_ugrid_file_is_analysed(rng):
    file = ugrid(rng)
    graph = ge.Graph.from_xarray(file)
    obs = ge.Observation.from_table(graph, {"x": [100.0], "y": [300.0], "value": [1.0]}, std=0.01, variable="stage")
    found = ge.EnKF(graph).analyse(file, obs).mean
    assert found.stage[(file.node_x == 100) & (file.node_y == 300)] == pytest.approx(1, abs=0.01)
    assert {"mesh", "faces", "node_x", "node_y"} <= {*found.variables}
    assert ge.plot.field(graph, found, variable="salt").get_xlabel() == "node_x"


@pytest.mark.parametrize("form", ["whole", "tiles", "chunks"])
@pytest.mark.parametrize("halo", [(1, 1), (0, 1)])
def test_halo_cells_are_one_node(halo, form, rng):
    lon, lat = np.meshgrid(np.pad(np.arange(0.0, 360, 15), halo, "wrap"), np.arange(-30.0, 31, 10))
    fields = np.pad(smooth_fields(rng, 12, (7, 24), 1.5), ((0, 0), (0, 0), halo), "wrap")
    members = xr.DataArray(fields, {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}, ("member", "j", "i"))
    for graph in saved(ge.Graph.from_xarray(members)):
        assert len(graph) == 7 * 24 and graph.index((3, halo[0])) == graph.index((3, halo[0] + 24))
        assert graph.adjacency().nnz == 2 * (7 * 24 + 6 * 24)
    obs = ge.Observation.interpolate(graph, [[352.5, 0]], [2.0], std=0.01)
    assert_allclose(sorted(graph.coordinates[obs.H.indices, 0]), [0, 345])
    enkf = ge.EnKF(graph, tiles=None if form == "whole" else ge.Tiles(13, 8))
    found = enkf.analyse(members.chunk() if form == "chunks" else members, obs)
    for values in found.ensemble.values, found.mean.values, found.std.values:
        assert_array_equal(values[..., 24:], values[..., : sum(halo)])
    assert found.mean[3, halo[0] + 23 : halo[0] + 25].values.mean() == pytest.approx(2, abs=0.02)
    assert len(ge.Graph.from_xarray(members + 0.1 * members.i)) == lon.size  # Cells that differ are no copies.


@pytest.mark.parametrize("stacked", [False, True])
def test_a_cubed_sphere_is_joined_across_its_faces(stacked, rng):
    a, b = np.meshgrid(*[np.tan(np.radians(np.arange(-41.25, 45, 7.5)))] * 2)
    one = np.ones_like(a)
    faces = [(one, a, b), (-a, one, b), (-b, a, one), (-one, -b, -a), (b, -one, -a), (b, a, -one)]
    x, y, z = cells = (np.swapaxes(faces, 0, 1) / np.sqrt(1 + a**2 + b**2)).reshape(
        3, *((72,) if stacked else (6, 12)), 12
    )
    dims = ("face", "j", "i")[stacked:]
    places = {"lon": (dims, np.degrees(np.arctan2(y, x))), "lat": (dims, np.degrees(np.arcsin(z)))}
    ships, points = rng.uniform((0, -90), (360, 90), (200, 2)), cells.reshape(3, -1).T
    for graph in saved(ge.Graph.from_xarray(xr.DataArray(x, places, dims))):
        assert connected_components(graph.adjacency())[0] == 1 and longest_edge(graph, points) < 0.25
        assert_allclose(weights(graph, ships) @ z.ravel(), np.sin(np.radians(ships[:, 1])), atol=0.01)


def test_gathered_points_lie_on_their_map():
    land = np.array([0, 3, 9, 20, 47])
    file = xr.Dataset(
        {"soil": (("member", "point"), np.ones((3, 5)))}, {**MAP, "point": ("point", land, {"compress": "lat lon"})}
    )
    assert_array_equal(ge.Graph.from_xarray(file).coordinates, np.column_stack([land % 8, 40 + land // 8]))
    with pytest.raises(ValueError, match="whole Dataset"):
        ge.Graph.from_xarray(file.soil)


def test_a_gap_is_judged_by_the_spacing_around_it(rng):
    fine, coarse = np.mgrid[0:20:0.5, 0:20:0.5].reshape(2, -1).T, np.mgrid[24:300:4, -60:60:4].reshape(2, -1).T
    points = np.vstack([fine[np.hypot(*(fine - 10).T) > 3], coarse])
    graph = ge.Graph.from_points(points + rng.uniform(-0.05, 0.05, points.shape), spherical=True)
    obs = ge.Observation.interpolate(graph, [[10, 10], [102, 2], [3.2, 3.2]], [1, 2, 3], std=1, outside="drop")
    assert obs.values.tolist() == [2, 3]


def ice(rng, land, **attributes):
    values = 0.5 + 0.1 * smooth_fields(rng, 9, (6, 8))
    values[..., :2] = land
    return xr.DataArray(values, MAP, ("member", "lat", "lon"), "ice", attributes)


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("attributes", [{"valid_range": [0.0, 1]}, {"valid_min": 0.0}], ids=str)
def test_what_is_not_valid_is_masked_and_stays_missing(attributes, chunked, rng):
    members = ice(rng, -1, **attributes)
    graph = ge.Graph.from_xarray(members)
    obs = ge.Observation.interpolate(graph, [[1.7, 42]], [0.5], std=0.1)
    found = ge.EnKF(graph, tiles=ge.Tiles(8, 2)).analyse(members.chunk() if chunked else members, obs).ensemble
    assert len(graph) == 36 and found.isnull().equals(members == -1) and not found.attrs
    members[3, 2, 4] = -1
    with pytest.warns(ge.OutlierWarning, match="1 values outside"):
        ge.Graph.from_xarray(members)
    with pytest.warns(UserWarning, match="out of date"):
        assert len(ge.Graph.from_xarray((members - 273).assign_attrs(attributes))) == 48


def test_a_packed_range_is_unpacked():
    packed = {"scale_factor": 0.01, "add_offset": 273.0, "valid_range": np.int16([-300, 4500])}
    file = xr.decode_cf(xr.Dataset({"sst": ("lon", np.int16([-301, -300, 4500, 4501]), packed)}))
    assert ge.Graph.from_xarray(file.sst).mask.tolist() == [False, True, True, False]


@pytest.mark.parametrize("chunked", [False, True])
def test_land_held_as_zero_is_refused_until_it_is_masked(chunked, rng):
    def analyse(members, **options):
        graph = ge.Graph.from_xarray(members, **options)
        obs = ge.Observation.interpolate(graph, [[5.5, 42], [1.7, 42]], [0.5, 0.5], std=0.1)
        ge.EnKF(graph, tiles=ge.Tiles(8, 2)).analyse(members.chunk() if chunked else members, obs)
        return len(graph)

    members = ice(rng, 0)
    with pytest.raises(ValueError, match=r"Observation 1 is interpolated in part.*mask="):
        analyse(members)
    sea = members.lon > 1
    for mask in sea, sea[::-1], sea.values, (members[0] > 0).transpose():
        assert analyse(members, mask=mask) == 36
    assert analyse(members.where(members > 0.5, 0)) == 48  # Where members are dry too, 0 is a value.
    assert len(ge.Graph.from_xarray(xr.Dataset({"a": members, "b": members}), mask={"b": sea})) == 48 + 36
    for wrong in np.ones(5), sea.rename(lon="x"):
        with pytest.raises(ValueError, match="mask has the"):
            ge.Graph.from_xarray(members, mask=wrong)


def test_aids_are_no_state_and_what_goes_out_names_only_what_it_has(rng, tmp_path):
    lon, lat = np.meshgrid(MAP["lon"], MAP["lat"])
    dims, aids = ("j", "i"), {"cell_measures": "area: area", "ancillary_variables": "error", "grid_mapping": "crs"}
    places = {
        f"{point}{name}": (dims, values + shift)
        for point, shift in (("t", 0), ("u", 0.5))
        for name, values in (("lon", lon), ("lat", lat))
    }
    files = [
        xr.Dataset(
            {
                "t": (dims, t, {"coordinates": "tlon tlat", **aids}),
                "u": (dims, t**2, {"coordinates": "ulon ulat"}),
                "area": (dims, 1 + lat),
                "error": (dims, abs(t)),
                "flag": (dims, np.int8(t > 0), {"flag_values": [0, 1]}),
                "crs": ((), 0, {"grid_mapping_name": "latitude_longitude"}),
                **places,
            }
        )
        for t in smooth_fields(rng, 9, (6, 8))
    ]
    members = xr.concat(map(xr.decode_cf, files), "member", data_vars="all")
    graph = ge.Graph.from_xarray(members)
    found = ge.EnKF(graph).analyse(members, ge.Observation.at([(2, 2)], [1.0], std=0.3, variable="t"))
    assert len(graph) == 2 * 48 and found.ensemble.flag.equals(members.flag)
    for part in "ensemble", "mean", "std":
        getattr(found, part).to_netcdf(tmp_path / part)
        written = xr.load_dataset(tmp_path / part, decode_coords=False)
        assert (written.t.coordinates, written.u.coordinates) == ("tlon tlat", "ulon ulat")
        assert written[written.t.grid_mapping].grid_mapping_name == "latitude_longitude" and "area" in written
        assert ("error" in written) == ("ancillary_variables" in written.t.attrs) == (part == "ensemble")
