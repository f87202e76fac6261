"""Products that keep their factors' geometry, libpysal's weights, and meshes with bad cells."""

import pickle

import libpysal
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull, Delaunay

import gmrf_enkf as ge

WALLED = ge.Graph.from_mesh([[0, 0], [0.99, -2], [0.99, 3], [1.01, 0.5], [2, 0], [2, 1]], [[0, 1, 2], [3, 4, 5]])
CORNERS = np.vstack([np.eye(3), -np.eye(3)])
GLOBE = ge.Graph.from_mesh(
    [[0, 0], [90, 0], [0, 90], [180, 0], [-90, 0], [0, -90]], ConvexHull(CORNERS).simplices, spherical=True
)
STATIONS = ge.Graph.from_points([[170, 0], [-170, 0], [175, 10], [-175, 12]], spherical=True)
RING = ge.lattice(4, periodic=True)


def product(first, second):
    return ge.models.separable(*(ge.models.car(graph, 0.5) for graph in (first, second))).graph


def weights(graph, place):
    return ge.Observation.interpolate(graph, [place], [0.0], std=1).H.toarray()[0]


def through_graphml(graph):
    return ge.Graph.from_networkx(nx.parse_graphml("".join(nx.generate_graphml(graph.to_networkx()))))


@pytest.mark.parametrize(
    "stored", [lambda graph: graph, lambda graph: pickle.loads(pickle.dumps(graph)), through_graphml]
)
@pytest.mark.parametrize(("space", "place"), [(WALLED, [0.9, 0.5]), (GLOBE, [-170, 20]), (STATIONS, [179, 4])])
def test_a_product_interpolates_in_each_factor(space, place, stored):
    in_time, in_space = weights(RING, [3.25]), weights(space, place)
    assert_allclose(weights(stored(product(space, RING)), [*place, 3.25]), np.kron(in_space, in_time))
    graph = stored(product(RING, space))
    assert_allclose(weights(graph, [*place, 3.25] if space.spherical else [3.25, *place]), np.kron(in_time, in_space))
    assert graph.spherical == space.spherical and graph.nodes[1] == (0, 1)


def test_a_place_outside_a_product_is_told_by_its_factor():
    graph = product(ge.lattice(3), WALLED)
    for place, message in [
        ([9, 0.9, 0.5], "first factor, is outside the lattice"),
        ([1, 9, 9], "second.*mesh's cells"),
    ]:
        with pytest.raises(ValueError, match=message):
            weights(graph, place)
    assert len(ge.Observation.interpolate(graph, [[9, 0.9, 0.5], [1, 0.9, 0.5]], [0, 0], std=1, outside="drop")) == 1


@pytest.mark.parametrize("tiles", [None, ge.Tiles(12, 2)])
def test_a_products_walls_hold_in_the_filter(tiles, rng):
    graph, members = product(ge.lattice(6), WALLED), rng.standard_normal((10, 36))
    for design in (ge.Neighbourhood.default(graph, members), ge.Neighbourhood.nearest(graph, 5)):
        assert all((child[1] < 3) == (parent[1] < 3) for child in graph for parent in design.parents(child))
    found = ge.EnKF(graph, "gibbs", update=ge.Optimal(), tiles=tiles)
    moved = [
        found.analyse(members, ge.Observation.at([(2, 1)], [y], std=0.5), rng=0).mean.reshape(6, 6) for y in (0, 1)
    ]
    assert moved[1][2, 1] > moved[0][2, 1] + 0.3
    assert_allclose(moved[0][:, 3:], moved[1][:, 3:], atol=1e-6)


@pytest.mark.parametrize("modern", [False, True])
def test_libpysals_weights_serve_as_a_graph(modern, rng):
    given = libpysal.weights.lat2W(3, 4, id_type="string")
    given = libpysal.graph.Graph.from_W(given) if modern else given
    graph = ge.Graph.from_adjacency(given)
    assert (graph.adjacency() != ge.lattice((3, 4)).adjacency()).nnz == 0 and graph.nodes[1] == "id1"
    assert (
        ge.Neighbourhood.nearest(given, 2).graph.nodes == ge.GMRF(0, np.eye(12), graph=given).graph.nodes == graph.nodes
    )
    members, obs = rng.standard_normal((9, 12)), ge.Observation.at(["id5"], [1.0], std=0.1)
    assert_allclose(*(ge.EnKF(on).analyse(members, obs).mean for on in (given, graph)))
    assert (
        ge.compare(given)["default"] == ge.compare(graph)["default"]
        and "34 entries" in ge.plot.pattern(given).get_title()
    )


@pytest.mark.parametrize("kind", ["nearest", "ring"])
def test_standardised_weights_are_restored(kind, rng):
    ring = libpysal.weights.W({i: [(i - 1) % 9, (i + 1) % 9] for i in range(9)})
    given = ring if kind == "ring" else libpysal.weights.KNN(rng.random((30, 2)), k=4)
    binary, modern = ge.models.icar(given).precision.toarray(), libpysal.graph.Graph.from_W(given).transform("r")
    given.transform = "r"
    for form in (given, modern, *[given.sparse] * (kind == "nearest")):
        assert_allclose(ge.models.icar(form).precision.toarray(), binary)
    assert_allclose(ge.models.icar(sum(np.roll(np.eye(7), k, 1) for k in (1, 2)) / 2).precision.diagonal(), 4)
    assert_allclose(ge.models.icar(nx.to_numpy_array(nx.cycle_graph(5)) / 2).precision.diagonal(), 1)


def variances(points):
    return ge.models.matern(ge.Graph.from_mesh(points, Delaunay(points).simplices), 5.0).variances()


@pytest.mark.parametrize("decimals", [3, 4, 6, 9, 13])
def test_slivers_on_a_meshs_rim_change_nothing(decimals):
    turn, grid = np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]]), ge.lattice((21, 21))
    found, expected = variances(np.round(grid.coordinates @ turn, decimals)), variances(grid.coordinates)
    assert_allclose(found[220], 1, rtol=0.1)
    assert_allclose(found[np.r_[3:18, 423:438]].mean(), expected[np.r_[3:18, 423:438]].mean(), rtol=0.05)


@pytest.mark.parametrize("gap", [1e-2, 1e-5, 1e-9])
def test_nodes_that_nearly_coincide_are_as_one(gap):
    points = np.vstack([ge.lattice((21, 21)).coordinates, [10 + gap, 10 + gap / 3]])
    field = ge.models.matern(ge.Graph.from_mesh(points, Delaunay(points).simplices), 5.0)
    covariance = field.covariance([220, 441])
    assert_allclose(covariance, 1, rtol=0.1)
    assert covariance[0, 1] > 0.999 * np.sqrt(covariance[0, 0] * covariance[1, 1])
