"""Meshes, lattices with real coordinates, and distance round barriers."""

import io
import itertools
import pickle

import iris_sample_data
import networkx as nx
import numpy as np
import pytest
import xarray as xr
from scipy.spatial import Delaunay

import gmrf_enkf as ge


def weights(graph, places, **options):
    return ge.Observation.interpolate(graph, places, np.zeros(len(places)), std=1, **options).H


def quads(rows, columns):
    firsts = columns * np.arange(rows - 1)[:, None] + np.arange(columns - 1)
    return firsts.reshape(-1, 1) + np.array([0, columns, columns + 1, 1])


def warped(rows=7, columns=9):
    i, j = np.indices((rows, columns))
    return np.stack([i + 0.8 * j + 0.3 * np.sin(j), j + 0.3 * np.cos(i)], axis=-1)


def vectors(degrees):
    lon, lat = np.radians(np.moveaxis(degrees, -1, 0))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def through_graphml(g):
    nx.write_graphml(g, file := io.BytesIO())
    return nx.parse_graphml(file.getvalue())


@pytest.mark.parametrize("stretch", [(1, 1), (1, 1, 1), (1e-3, 1e4, 1e4)])
def test_simplices_interpolate_by_their_barycentric_weights(rng, stretch):
    points = rng.random((40, len(stretch)))
    cells = Delaunay(points).simplices
    chosen, shares = cells[rng.integers(len(cells), size=50)], rng.dirichlet(np.ones(cells.shape[1]), 50)
    expected = np.zeros((50, 40))
    np.put_along_axis(expected, chosen, shares, 1)
    points = points * stretch + 5e3 * np.array(stretch)
    assert np.allclose(weights(ge.Graph.from_mesh(points, cells), expected @ points).toarray(), expected, atol=1e-7)


def test_a_mesh_interpolates_in_its_own_cells_and_not_delaunays():
    mesh = ge.Graph.from_mesh([[-3, 0], [0, 1], [3, 0], [0, -1]], [[0, 1, 2], [0, 2, 3]])
    assert np.allclose(weights(mesh, [[0, 0]]).toarray(), [[0.5, 0, 0.5, 0]])


@pytest.mark.parametrize("kind", ["round", "crossed", "lattice"])
def test_curved_quadrilaterals_interpolate_bilinearly(rng, kind):
    grid, cells = warped(), quads(7, 9)
    (s, t), chosen, expected = rng.random((2, 60)), cells[rng.integers(len(cells), size=60)], np.zeros((60, 63))
    np.put_along_axis(expected, chosen, np.column_stack([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t]), 1)
    graph = ge.Graph.from_mesh(grid.reshape(-1, 2), cells if kind == "round" else cells[:, [0, 1, 3, 2]])
    graph = ge.lattice((7, 9), coordinates=grid) if kind == "lattice" else graph
    assert np.allclose(weights(graph, expected @ graph.coordinates).toarray(), expected, atol=1e-6)
    assert (graph.adjacency() != ge.lattice((7, 9)).adjacency()).nnz == 0
    with pytest.raises(ValueError, match=r"Observation 1, at \(40.0, 2.0\), is outside"):
        weights(graph, [[5, 3], [40, 2]])


def test_a_spherical_mesh_interpolates_over_the_pole_and_the_date_line(rng):
    from scipy.spatial import ConvexHull

    points = np.column_stack([rng.uniform(-180, 180, 200), np.degrees(np.arcsin(rng.uniform(-1, 1, 200)))])
    mesh = ge.Graph.from_mesh(points, ConvexHull(vectors(points)).simplices, spherical=True)
    places = np.array([[0, 90], [180, 3], [-179.9, -40], [350, -89]])
    found = weights(mesh, places) @ vectors(points)
    assert np.allclose(found / np.linalg.norm(found, axis=1, keepdims=True), vectors(places), atol=1e-8)


def test_a_place_in_a_hole_is_refused_and_one_at_its_rim_is_not():
    cells = quads(9, 9).reshape(8, 8, 4)
    hole = np.pad(np.ones((4, 4), bool), 2)
    mesh = ge.Graph.from_mesh(np.argwhere(np.ones((9, 9))), cells[~hole])
    assert np.allclose(weights(mesh, [[2.1, 3.5]]) @ mesh.coordinates, [[2, 3.5]])
    with pytest.raises(ValueError, match="outside the mesh's cells"):
        weights(mesh, [[4, 4]])
    assert weights(mesh, [[4, 4]], outside="drop").shape == (0, 81)


@pytest.mark.parametrize("last", [[1, 4, 2], [1, 4, 2, -1], [1, 4, 2, 2], [1, 4, 2, np.nan]])
def test_a_mixed_mesh(last):
    mesh = ge.Graph.from_mesh([[0, 0], [1, 0], [1, 1], [0, 1], [2, 0.5]], [[0, 1, 2, 3], last])
    assert "1 triangles and 1 quadrilaterals" in repr(mesh) and mesh.adjacency().nnz == 12
    assert np.allclose(weights(mesh, [[0.5, 0.5], [1.5, 0.5]]).toarray(), [[0.25] * 4 + [0], [0, 0.25, 0.25, 0, 0.5]])


def test_a_curved_surface_of_quadrilaterals_is_not_taken_for_tetrahedra():
    xy = warped().reshape(-1, 2)
    assert "quadrilaterals" in repr(ge.Graph.from_mesh(np.column_stack([xy, np.sin(xy.prod(axis=1))]), quads(7, 9)))


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (np.eye(3), [[1, 2, 3]], "Subtract 1"),
        (np.eye(3), [[0, 1, -2]], "Cell 0 has the corner -2"),
        (np.eye(3), [[0, 1, 1.5]], "corner 1.5"),
        (np.ones((2, 9)), [[0, 1, 2]], "Transpose"),
        (np.eye(3), np.zeros((3, 8)), "Transpose"),
        (np.eye(3), [], "3 or more corners"),
    ],
)
def test_bad_meshes_are_refused(points, cells, message):
    with pytest.raises(ValueError, match=message):
        ge.Graph.from_mesh(points, cells)


def test_uneven_levels_interpolate_linearly_in_their_coordinates(rng):
    axes = np.array([900.0, 700, 200, 50]), np.array([0.0, 1, 5]), np.array([7e6, 7e6 + 10])
    graph = ge.lattice((4, 3, 2), coordinates=axes)
    places = rng.uniform([50, 0, 7e6], [900, 5, 7e6 + 10], (30, 3))
    assert graph.coordinates.tolist() == list(map(list, itertools.product(*axes)))
    assert np.allclose(weights(graph, places) @ graph.coordinates, places, rtol=0, atol=1e-6)
    with pytest.raises(ValueError, match="outside the lattice"):
        weights(graph, [[1100, 1, 7e6]])


def test_a_periodic_axis_with_coordinates_joins_its_seam_and_a_ring_has_none():
    line = ge.lattice(4, coordinates=[10, 12, 14, 16], periodic=True)
    assert np.allclose(weights(line, [17.5, 1.5]).toarray(), [[0.75, 0, 0, 0.25]] * 2)
    assert {length for *_, length in line.to_networkx().edges(data="length")} == {2}
    radius, angle = np.meshgrid([2.0, 3, 4], np.arange(24) * np.pi / 12, indexing="ij")
    ring = ge.lattice((3, 24), coordinates=(radius * np.cos(angle), radius * np.sin(angle)), periodic=(False, True))
    assert np.allclose(weights(ring, [[2.5, -0.2]]) @ ring.coordinates, [[2.5, -0.2]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spherical": True}, "needs coordinates"),
        ({"coordinates": np.zeros((3, 2, 2))}, r"must have \(2, 3, dimensions\)"),
        ({"coordinates": np.full((2, 3, 2), np.nan)}, "active cell"),
        ({"coordinates": np.full((2, 3, 2), 100), "spherical": True}, "latitude within"),
        ({"coordinates": np.zeros((2, 3, 2)), "spacing": 2}, "not both"),
    ],
)
def test_bad_coordinates_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ge.lattice((2, 3), **options)


def globe(rng, longitudes):
    coordinates = {"depth": [5.0, 20, 200], "lat": np.arange(75.0, -80, -15), "lon": longitudes}
    array = xr.DataArray(rng.standard_normal((6, 3, 11, len(longitudes))), coordinates, ("member", *coordinates))
    array[:, 1:, 2, 3] = array[0] = np.nan
    return array


@pytest.mark.parametrize(
    "longitudes", [np.arange(0.0, 360, 20), np.arange(-180.0, 180, 20), np.arange(100, 460, 20) % 360]
)
def test_from_xarray_reads_a_globe(rng, longitudes):
    array = globe(rng, longitudes)
    graph = ge.Graph.from_xarray(array)
    assert (graph.shape, graph.periodic, graph.spherical, len(graph)) == ((3, 11, 18), (False, False, True), True, 592)
    found = weights(graph, [[355, -20, 50], [-185, -20, 50]]) @ graph.from_grid(array[1])
    wrapped = array[1].assign_coords(lon=array.lon % 360).sortby("lon")
    wrapped = xr.concat([wrapped, wrapped.isel(lon=0).assign_coords(lon=360)], "lon")
    assert np.allclose(found, wrapped.interp(lon=[355, 175], lat=-20, depth=50))


def test_a_region_is_not_periodic_and_an_ensemble_is_aligned_with_its_graph(rng):
    array = globe(rng, np.arange(-60.0, 200, 20))[1:]
    graph = ge.Graph.from_xarray(array.rename(member="run"), member_dim="run")
    obs = ge.Observation.interpolate(graph, [[310, 10, 5]], [1.0], std=0.1)
    plain, turned = (ge.EnKF(graph).analyse(each, obs, rng=0).mean for each in (array, array.sortby("lat").T))
    assert graph.periodic == (False,) * 3
    xr.testing.assert_equal(plain, turned.T.sel(lat=plain.lat))
    with pytest.raises(ValueError, match="outside"):
        weights(graph, [[250, 10, 5]])


def test_from_xarray_reads_flat_grids_and_stations():
    flat = ge.Graph.from_xarray(xr.DataArray(np.ones((2, 3, 2)), {"y": [0.0, 5, 20]}, ("time", "y", "x")))
    assert flat.shape == (3, 2) and flat.coordinates[-1].tolist() == [20, 1] and not flat.spherical
    places = {"latitude": ("site", [0, 10, 20]), "longitude": ("site", [5, 90, 30])}
    stations = ge.Graph.from_xarray(xr.DataArray(np.ones(3), places, "site"))
    assert stations.spherical and stations.coordinates[1].tolist() == [90, 10]
    with pytest.raises(TypeError, match="DataArray"):
        ge.Graph.from_xarray(np.ones(3))


def test_the_orca_grid_interpolates_in_degrees_and_is_joined_along_its_fold(rng):
    graph = ge.Graph.from_xarray(xr.load_dataset(f"{iris_sample_data.path}/orca2_votemper.nc").votemper)
    places = np.array([[-150, 0], [179.9, -50], [80.3, -30], [0, 89.9], [170, 80], [-30, 45]])
    assert graph.periodic == (False, True)
    assert np.abs(weights(graph, places) @ vectors(graph.coordinates) - vectors(places)).max() < 1e-3
    with pytest.raises(ValueError, match="masked cells"):
        weights(graph, [[20, 20]])
    neighbourhood = ge.EnKF(graph).neighbourhood
    on_the_fold = [(147, column) for column in range(180) if (147, column) in graph][-20:]
    assert any(abs(parent[1] - cell[1]) > 40 for cell in on_the_fold for parent in neighbourhood.parents(cell)[:3])


def kinds_of_graph():
    land = np.where(np.arange(63).reshape(7, 9, 1) % 11 > 0, warped(), np.nan)
    sphere = ge.lattice((7, 9), coordinates=land, mask=~np.isnan(land[..., 0]), spherical=True)
    mesh = ge.Graph.from_mesh(warped().reshape(-1, 2), quads(7, 9))
    return {
        "sphere": sphere,
        "globe": ge.Graph.from_xarray(globe(np.random.default_rng(0), np.arange(0.0, 360, 60))),
        "ring": ge.lattice(4, coordinates=[10, 12, 14, 16], periodic=True),
        "mesh": mesh,
        "layers": ge.variables({"T": ge.lattice((2, 3, 4), periodic=True), "h": ge.lattice((3, 4)), "c": None}),
        "on a mesh": ge.variables({"a": mesh, "b": mesh}),
        "on the sphere": ge.variables({"c": None, "a": sphere}),
        "regions": ge.variables({"a": nx.path_graph("xyz"), "b": nx.path_graph("zy")}),
    }


@pytest.mark.parametrize("store", [lambda g: g, through_graphml, lambda g: pickle.loads(pickle.dumps(g))])
@pytest.mark.parametrize("kind", kinds_of_graph())
def test_every_kind_of_graph_comes_back_from_networkx(kind, store):
    graph = kinds_of_graph()[kind]
    for again in (ge.Graph.from_networkx(store(graph.to_networkx())), pickle.loads(pickle.dumps(graph))):
        assert type(again) is type(graph) and repr(again) == repr(graph) and again.nodes == graph.nodes
        assert nx.utils.graphs_equal(again.to_networkx(), graph.to_networkx())


def test_an_edited_mesh_is_a_plain_graph():
    g = kinds_of_graph()["mesh"].to_networkx()
    g.remove_edge(0, 1)
    assert type(again := ge.Graph.from_networkx(g)) is ge.Graph and not again.adjacency()[0, 1]


@pytest.mark.parametrize("slanting", [False, True])
def test_parents_by_path_are_the_nearest_round_a_wall(slanting):
    mask = np.ones((9, 9), bool)
    mask[range(7), range(7) if slanting else 4] = False
    graph, g = ge.lattice(mask.shape, mask=mask), nx.Graph()
    for a, b in itertools.combinations(graph.nodes, 2):
        if np.abs(np.subtract(a, b)).max() == 1 and (mask[a[0], b[1]] or mask[b[0], a[1]]):
            g.add_edge(a, b, weight=np.hypot(*np.subtract(a, b)))
    far, found = dict(nx.all_pairs_dijkstra_path_length(g)), ge.Neighbourhood.nearest(graph, 5, distance="path")
    order, digraph = found.order, found.to_networkx()
    for rank, node in enumerate(order):
        expected = sorted(far[node][other] for other in order[:rank])[:5]
        assert np.allclose([far[node][parent] for parent in found.parents(node)], expected)
    detours = nx.get_edge_attributes(digraph, "detour")
    assert detours and all(
        abs(far[a][b] / np.hypot(*np.subtract(a, b)) - ratio) < 0.01 for (a, b), ratio in detours.items()
    )
    assert nx.get_edge_attributes(ge.Neighbourhood.from_networkx(digraph).to_networkx(), "detour") == detours


def test_a_bad_distance_is_refused():
    with pytest.raises(ValueError, match='"straight" or "path"'):
        ge.Neighbourhood.nearest(ge.lattice(3), 1, distance="round")
    with pytest.raises(ValueError, match="needs a graph with coordinates"):
        ge.Neighbourhood.nearest(nx.path_graph(3), 1, distance="straight")
