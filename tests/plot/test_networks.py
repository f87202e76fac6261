"""Pictures of networks and of several variables, and what no picture may depend on."""

from itertools import pairwise

import matplotlib as mpl
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from matplotlib.collections import LineCollection, PathCollection
from numpy.testing import assert_allclose, assert_array_equal

import gmrf_enkf as ge


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def network(placed=True):
    g = nx.MultiDiGraph(nx.grid_2d_graph(5, 6).edges)
    g.add_edge((0, 1), (0, 0))
    nx.set_node_attributes(g, {cell: cell for cell in g if placed}, "pos")
    return g


def state_of(g):
    return ge.variables({"head": g, "flow": ge.line_graph(g), "demand": g})


def coloured(ax):
    (drawn,) = (each for each in ax.collections if each.get_array() is not None)
    return drawn


def pixels(ax):
    ax.figure.canvas.draw()
    return np.array(ax.figure.canvas.buffer_rgba())


@pytest.mark.parametrize("placed", ["coordinates", "layout", "pos"])
def test_each_edge_is_a_line_between_its_ends_in_the_colour_of_its_value(placed, rng):
    g = network(placed == "coordinates")
    options = {"pos": nx.circular_layout(g)} if placed == "pos" else {}
    values = {"head": np.zeros(30), "flow": rng.permutation(50), "demand": np.zeros(30)}
    nodes, edges = (coloured(ge.plot.field(state_of(g), values, variable=name, **options)) for name in ("head", "flow"))
    places = dict(zip(g, nodes.get_offsets(), strict=True))
    edge_of = dict(zip(values["flow"], g.edges, strict=True))
    for line, value in zip(edges.get_segments(), edges.get_array(), strict=True):
        assert_allclose(line[[0, -1]], [places[end] for end in edge_of[value][:2]], atol=1e-6)
    assert len(np.unique([line[1].round(6) for line in edges.get_segments()], axis=0)) >= 50 - 3 * (placed == "pos")


@pytest.mark.parametrize("graph", [ge.line_graph(network(False)), ge.line_graph(ge.lattice((4, 5), periodic=True))])
def test_a_line_graph_alone_is_drawn_as_its_network(graph):
    assert len(coloured(ge.plot.correlations(ge.models.car(graph, 0.9), graph.nodes[3])).get_segments()) == len(graph)
    for ax in (
        ge.plot.neighbourhood(design := ge.Neighbourhood.nearest(graph, 3), graph.nodes[3]),
        ge.plot.levels(design),
    ):
        assert any(isinstance(each, LineCollection) and len(each.get_segments()) > 5 for each in ax.collections)


def test_edges_go_on_a_globe(rng):
    line = ge.line_graph(ge.Graph.from_points(rng.uniform((-180, -80), (180, 80), (200, 2)), spherical=True))
    ax = ge.plot.field(line, line.coordinates[:, 1])
    assert isinstance(ax, ge.plot.Globe) and pixels(ax).any()
    assert max(np.ptp(each[:, 0]) for each in coloured(ax).get_segments()) <= 180


@pytest.mark.parametrize("placed", [False, True])
def test_a_neighbourhood_shows_the_network_and_tells_the_variables_apart(placed):
    design = ge.Neighbourhood.default(state_of(network(placed)))
    node = design.order[-1]
    ax = ge.plot.neighbourhood(design, node)
    assert any(isinstance(each, LineCollection) and len(each.get_segments()) > 10 for each in ax.collections)
    filled = {each.get_label(): each for each in ax.collections if isinstance(each, PathCollection)}
    for name in "head", "flow", "demand":
        assert len(filled[name].get_offsets()) == sum(parent[0] == name for parent in design.parents(node))
    assert len({tuple(filled[name].get_facecolor()[0]) for name in ("head", "flow", "demand")}) == 3


@pytest.mark.parametrize("count", [3, 50, 1000])
def test_no_colour_holds_much_of_an_order(count):
    ax = ge.plot.levels(ge.Neighbourhood.nearest(ge.lattice(count), 1, order="natural"))
    sizes = [len(each.get_offsets()) for each in ax.collections]
    assert sum(sizes) == count and max(sizes) <= -(-count // 6)


def test_the_strip_shows_every_variable():
    names = [f"v{number}" for number in range(9)]
    state = ge.variables(dict.fromkeys(names, nx.path_graph(200)))
    ax = ge.plot.pattern(ge.Neighbourhood.nearest(state, 1), ordering="sequential")
    above = pixels(ax)[::-1][int(ax.bbox.y1) + 1 :, :, :3] / 255
    colours = [mpl.colors.to_rgb(handle.get_color()) for handle in ax.get_legend().legend_handles]
    shown = [(np.abs(above - colour).max(axis=2) < 0.02).sum() for colour in colours]
    assert len(set(colours)) == 9 and min(shown) > 0.9 * ax.bbox.width


def test_a_comparison_shows_each_variable(rng):
    state = state_of(network())
    members, obs = ge.models.car(state, 0.9).sample(12, rng), ge.Observation(np.zeros(11), np.eye(110)[::10], std=0.3)
    found = ge.compare({"default": state, "none": ge.Neighbourhood.nearest(state, 0)}, members, obs=obs)
    ax = ge.plot.comparison(found)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["all", "head", "flow", "demand"]
    scores = np.array([[design.crps, *design.variables.values()] for design in found.values()])
    assert_allclose(
        [bars.lines[0].get_xdata().astype(float) for bars in ax.containers], scores / scores.min(axis=0) - 1, atol=1e-12
    )


@pytest.mark.parametrize("name", ["US$ 5 to US$ 9", "cost_$_a_$", "_old"])
def test_labels_stay_text(name, rng):
    chain = nx.path_graph([name, "b", "c"])
    state, members = ge.variables({name: chain, "other": chain}), rng.normal(size=(10, 6))
    design, obs = ge.Neighbourhood.nearest(state, 2), ge.Observation([0.0], np.eye(1, 6), std=1)
    by_name = {name: members[:, :3], "other": members[:, 3:]}
    for ax in (
        ge.plot.neighbourhood(design, (name, name)),
        ge.plot.correlations(ge.POMM.fit(design, members), (name, name)),
        ge.plot.pattern(design),
        ge.plot.comparison(ge.compare({name: design}, members)),
        ge.plot.comparison(ge.compare({name: design}, members, obs=obs)),
        ge.plot.cross_section(state, by_name, list(chain), variable=name),
    ):
        pixels(ax)
        drawn = [text._preprocess_math(text.get_text()) for text in ax.figure.findobj(mpl.text.Text)]
        own = [is_mathematics for text, is_mathematics in drawn if name in " ".join(text.split())]
        assert own and not any(own)


@pytest.mark.parametrize("picture", ["field", "pattern", "factor"])
def test_no_picture_depends_on_the_origin_of_images(picture):
    values = np.triu(np.arange(36.0).reshape(6, 6))
    masked = ge.lattice((6, 6), mask=values != 3), np.where(values == 4, np.nan, values)
    found = []
    for origin in "upper", "lower":
        with mpl.rc_context({"image.origin": origin}):
            found.append(pixels(getattr(ge.plot, picture)(*(masked if picture == "field" else [values]))))
    assert_array_equal(*found)


@pytest.mark.parametrize("width", [2.5, 6.4])
@pytest.mark.parametrize("picture", ["neighbourhood", "levels", "pattern"])
def test_ticks_do_not_overlap(picture, width, rng):
    points = ge.Graph.from_points(rng.uniform((488_000, 3_614_000), (489_000, 3_616_200), (2000, 2)))
    design, ax = ge.Neighbourhood.nearest(points, 6), plt.subplots(figsize=(width, 4), layout="compressed")[1]
    options = {"neighbourhood": {"node": design.order[-1]}, "pattern": {"zoom": (1500, 1900)}}.get(picture, {})
    pixels(getattr(ge.plot, picture)(design, ax=ax, **options))
    low, high = ax.get_xlim()
    boxes = [each.get_window_extent() for each in ax.get_xticklabels() if low <= each.get_position()[0] <= high]
    assert boxes and all(left.x1 < right.x0 for left, right in pairwise(boxes))


def test_a_chain_is_laid_out_straight():
    xy = coloured(ge.plot.field(nx.path_graph(500), np.arange(500))).get_offsets()
    assert np.linalg.norm(xy[0] - xy[-1]) > 0.95 * np.linalg.norm(np.diff(xy, axis=0), axis=1).sum()
