"""Pictures of volumes, of space by time and of the sphere, and what must be visible in a picture."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pyproj
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial import Delaunay

import gmrf_enkf as ge

POINTS = np.random.default_rng(0).random((12, 2))
MESH = ge.Graph.from_mesh(POINTS, Delaunay(POINTS).simplices)
CELLS = {"lon": ("cell", 40 * POINTS[:, 0]), "lat": ("cell", 40 * POINTS[:, 1]), "depth": [0, 10, 50]}
GRID = {"lat": [0, 10, 20], "lon": [0, 10, 20, 30], "depth": [0, 10, 50]}
FIRST, LAST = np.repeat(range(3), 12), np.tile(range(3), 12)


def product(first, second):
    return ge.models.separable(ge.models.iid(first), ge.models.iid(second)).graph


# Each has 3 layers of 12 nodes.
LAYERED = {
    "lattice": (ge.lattice((3, 3, 4)), FIRST),
    "time by mesh": (product(ge.lattice(3), MESH), FIRST),
    "mesh by time": (product(MESH, ge.lattice(3)), LAST),
    "time by regions": (product(ge.lattice(3), nx.cycle_graph(12)), FIRST),
    "points": (ge.Graph.from_points(np.c_[np.tile(POINTS, (3, 1)), FIRST]), FIRST),
    "levels over cells": (ge.Graph.from_xarray(xr.DataArray(np.ones((3, 12)), CELLS, ("depth", "cell"))), FIRST),
    "depth last": (ge.Graph.from_xarray(xr.DataArray(np.ones((3, 4, 3)), GRID)), LAST),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def values_in(ax):
    drawn = next(each for each in (*ax.images, *ax.collections) if each.get_array() is not None)
    return set(np.ma.compressed(drawn.get_array()).tolist())


def points_in(ax, label=""):
    return np.vstack([each.get_offsets() for each in ax.collections if each.get_label().startswith(label)])


def colour_at(ax, place):
    ax.figure.canvas.draw()
    x, y = ax.transData.transform(place)
    return np.array(ax.figure.canvas.buffer_rgba())[::-1][int(y), int(x), :3] / 255


@pytest.mark.parametrize("name", LAYERED)
def test_every_picture_of_nodes_draws_the_layer_that_is_asked_for(name):
    (graph, layers), state = LAYERED[name], np.arange(36)
    for layer, number in ((None, 1), (0, 0), (-1, 2)):
        ax = ge.plot.field(graph, state, layer=layer)
        assert values_in(ax) == set(state[layers == number]) and ax.get_title().startswith(f"layer {number}")
    design, node = ge.Neighbourhood.nearest(graph, 35, order="natural"), graph.nodes[-1]
    assert len(points_in(ge.plot.levels(design, layer=0), tuple("123456789"))) == 12
    assert len(points_in(ge.plot.neighbourhood(design, node, layer=0), "∂")) == 12
    assert len(points_in(ge.plot.block(graph, ge.Block(partition=[graph.nodes]), node, layer=1), "C")) == 12
    own, other = (ge.plot.correlations(ge.models.iid(graph), node, layer=layer) for layer in (None, 0))
    assert values_in(own) == {0, 1} and values_in(other) == {0} and "layer 2" in own.get_title()
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        ge.plot.field(graph, state, layer=3)


@pytest.mark.parametrize("name", LAYERED)
def test_a_neighbourhood_shows_its_layers_apart(name):
    graph, layers = LAYERED[name]
    ax = ge.plot.neighbourhood(ge.Neighbourhood.nearest(graph, 35, order="natural"), graph.nodes[-1])
    places, frames = points_in(ax, "∂"), [line.get_path().get_extents() for line in ax.lines]
    assert [[frame.contains(*place) for frame in frames] for place in places] == (
        layers[:-1, None] == range(3)
    ).tolist()


@pytest.mark.parametrize("graph", [ge.lattice(12), ge.lattice((3, 4)), MESH, nx.path_graph(12)])
def test_a_flat_graph_refuses_a_layer(graph):
    design = ge.Neighbourhood.nearest(graph, 2)
    for draw in (
        lambda: ge.plot.field(graph, np.ones(12), layer=0),
        lambda: ge.plot.field(graph, np.ones(12), layer=0, pos=POINTS),
        lambda: ge.plot.levels(design, layer=0),
        lambda: ge.plot.neighbourhood(design, design.order[0], layer=0),
    ):
        with pytest.raises(ValueError, match="only one layer"):
            draw()


def test_places_and_polygons_serve_a_layer():
    graph, square = LAYERED["time by regions"][0], np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    assert values_in(ge.plot.field(graph, range(36), layer=2, polygons=square + POINTS[:, None])) == {*range(24, 36)}
    everywhere = np.random.default_rng(0).random((36, 2))
    assert len(values_in(ge.plot.field(graph, range(36), pos=everywhere))) == 36
    assert values_in(ge.plot.field(LAYERED["lattice"][0], range(36), pos=everywhere, layer=0)) == {*range(12)}
    assert values_in(ge.plot.field(LAYERED["lattice"][0], range(36), layer=np.s_[:, 0, :])) == {
        *np.r_[:4, 12:16, 24:28]
    }


def test_a_cloud_is_cut_into_slabs_and_a_landscape_is_not(rng):
    points = rng.random((512, 3))
    slabs = [values_in(ge.plot.field(ge.Graph.from_points(points), points[:, 2], layer=layer)) for layer in range(8)]
    assert_allclose(np.concatenate([sorted(slab) for slab in slabs]), np.sort(points[:, 2]))
    points[:, 2] = 0.3 * np.sin(points[:, 0])
    assert len(values_in(ge.plot.field(ge.Graph.from_points(points), points[:, 2]))) == 512


def sphere(lon, lat):
    return ge.Graph.from_xarray(xr.DataArray(np.ones((len(lat), len(lon))), {"lat": lat, "lon": lon}))


@pytest.mark.parametrize(
    ("west", "lat", "projection"),
    [
        (-180, range(-85, 90, 10), "eqearth"),
        (0, range(-85, 90, 10), "eqearth +lon_0=180"),
        (0, range(45, 90, 10), "laea +lat_0=90"),
        (-180, range(-85, -40, 10), "laea +lat_0=-90"),
    ],
)
def test_the_world_gets_an_equal_area_projection_that_takes_degrees(west, lat, projection, rng):
    graph = sphere(west + np.arange(5, 360, 10), lat)
    ax, places = ge.plot.field(graph, state := rng.random(len(graph))), graph.coordinates
    assert isinstance(ax, ge.plot.Globe)
    for node in rng.choice(np.flatnonzero(np.abs(places[:, 1]) < 70), 3):
        assert_allclose(colour_at(ax, places[node]), ax.collections[-1].to_rgba(state[node])[:3], atol=0.01)
    found, expected = ax.transData.transform(places), np.transpose(pyproj.Proj(f"+proj={projection} +R=1")(*places.T))
    assert_allclose(*((xy - xy.mean(axis=0)) / xy[:, 0].std() for xy in (found, expected)), atol=1e-6)
    assert_allclose((ax.transData.inverted().transform(found) - places + 1) % 360, 1, atol=1e-3)
    assert_allclose(ge.plot.field(graph, state, ax=plt.subplots()[1]).get_xlim(), [west, west + 360])


def test_a_region_across_greenwich_is_drawn_in_one_piece():
    graph = sphere([0, 10, 20, 340, 350], [40, 50, 60])
    ax = ge.plot.field(graph, np.arange(15))
    assert_allclose(ax.get_xlim(), [-25, 25])
    assert_allclose(colour_at(ax, (-10, 50)), ax.collections[0].to_rgba(9)[:3], atol=0.01)


def test_land_differs_from_zero_and_from_a_missing_value():
    graph = ge.lattice((3, 3), mask=np.arange(9).reshape(3, 3) != 4)
    ax = ge.plot.field(graph, [0, np.nan, 1, 0, 0, 0, 0, 0], centred=True)
    zero, missing, land = (colour_at(ax, place) for place in ((0, 0), (1, 0), (1, 1)))
    assert (zero - land).min() > 0.25 and missing.min() == 1


@pytest.mark.parametrize(("style", "extend"), [({}, "neither"), ({"vmax": 5}, "max"), ({"vmin": 1, "vmax": 5}, "both")])
def test_a_colour_bar_tells_of_values_beyond_it(style, extend):
    assert ge.plot.field(MESH, range(12), **style).collections[-1].colorbar.extend == extend


@pytest.mark.parametrize("size", [150, 5000])
def test_a_lone_entry_is_visible_in_a_small_picture(size, rng):
    rows, columns = np.append(rng.integers(size, size=(2, 9)), [[0], [size - 1]], axis=1)
    ax = plt.subplots(figsize=(1.5, 1.5))[1]
    ge.plot.pattern(sp.eye_array(size) + sp.csr_array((np.ones(10), (rows, columns)), shape=(size, size)), ax=ax)
    bins = min(size, 200)
    for place in (np.c_[columns, rows] * bins // size + 0.5) * size / bins - 0.5:
        assert colour_at(ax, place).mean() < 0.55


def test_a_section_through_a_mesh_runs_by_distance(rng):
    ax = ge.plot.cross_section(MESH, rng.random((5, 12)), [3, 0, 7], truth=np.zeros(12))
    for line in ax.lines:
        assert_allclose(line.get_xdata(), np.cumsum([0, *np.linalg.norm(np.diff(POINTS[[3, 0, 7]], axis=0), axis=1)]))
    stations = ge.Graph.from_points([[170, 0], [-170, 0], [-170, 30]], spherical=True)
    assert_allclose(ge.plot.cross_section(stations, rng.random((5, 3)), [0, 1, 2]).lines[0].get_xdata(), [0, 20, 50])


def test_a_legend_lists_only_what_can_be_seen():
    chain = ge.Neighbourhood.nearest(nx.path_graph(4), 1, order="natural")
    assert [label[0] for label in ge.plot.neighbourhood(chain, 0).get_legend_handles_labels()[1]] == ["∂", "n"]
    blanket, parents, _ = ge.plot.neighbourhood(chain, 3).get_legend_handles_labels()[0]
    assert blanket.get_sizes()[0] > 3 * parents.get_sizes()[0]


def test_a_section_by_longitude_is_no_map():
    section = xr.DataArray(np.ones((3, 36)), {"depth": [0, 100, 900], "longitude": np.arange(0, 360, 10)})
    ax = ge.plot.field(ge.Graph.from_xarray(section), np.arange(108))
    assert not isinstance(ax, ge.plot.Globe) and max(ax.get_ylim()) > 900


def test_a_globe_refuses_what_would_not_be_in_degrees():
    places = np.random.default_rng(0).uniform((-180, -80), (180, 80), (200, 2))
    ax = ge.plot.field(ge.Graph.from_points(places, spherical=True), places[:, 1])
    limits = ax.get_xlim(), ax.get_ylim()
    for call in (
        lambda: ax.axhline(60),
        lambda: ax.axvspan(0, 9),
        lambda: ax.set_xlim(0, 9),
        lambda: ax.set(ylim=(0, 9)),
        lambda: ax.set_yticks([0]),
    ):
        with pytest.raises(TypeError, match="cannot work in degrees"):
            call()
    ax.start_pan(100, 100, 1)
    ax.drag_pan(1, None, 200, 150)
    ax.figure.canvas.draw()
    assert not ax.can_zoom() and not ax.can_pan() and limits == (ax.get_xlim(), ax.get_ylim())
    ax.clear()
    assert ge.plot.field(ge.Graph.from_points(places, spherical=True), places[:, 1], ax=ax) is ax


@pytest.mark.parametrize("kind", ["points", "mesh", "lattice"])
def test_cartopy_axes_get_their_own_projection(kind):
    import cartopy.crs as ccrs
    import matplotlib.pyplot as plt

    graph = ge.Graph.from_xarray(xr.DataArray(np.ones((9, 9)), {"lat": np.arange(50.0, 59), "lon": np.arange(-4.0, 5)}))
    places, projection = graph.coordinates, ccrs.LambertConformal(0, 54)
    if kind != "lattice":
        cells = Delaunay(places).simplices
        graph = (
            ge.Graph.from_mesh(places, cells, spherical=True)
            if kind == "mesh"
            else ge.Graph.from_points(places, spherical=True)
        )
    ax = ge.plot.field(graph, places[:, 0], ax=plt.subplots(subplot_kw={"projection": projection})[1])
    drawn, expected = ax.collections[-1], projection.transform_points(ccrs.PlateCarree(), *places.T)[:, :2]
    if kind == "points":
        found = drawn.get_offsets()
    else:
        found = np.array(
            [path.vertices[:4].mean(axis=0) if kind == "lattice" else path.vertices[0] for path in drawn.get_paths()]
        )
    assert np.linalg.norm(found[:, None] - expected, axis=2).min(axis=1).max() < 1000  # metres
    assert np.allclose(ax.get_xlim(), [expected[:, 0].min(), expected[:, 0].max()], atol=1e5)
