import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import LogNorm, SymLogNorm
from scipy.spatial import Delaunay

import gmrf_enkf as ge

POINTS = np.random.default_rng(0).random((30, 2))
GRAPHS = {
    "line": ge.lattice(30),
    "sheet": ge.lattice((6, 5)),
    "volume": ge.lattice((2, 3, 5)),
    "points": ge.Graph.from_points(np.random.default_rng(0).uniform(-80, 80, (30, 2)), spherical=True),
    "masked": ge.lattice((6, 6), mask=np.arange(36).reshape(6, 6) % 6 != 2, periodic=True, spacing=(2, 3)),
    "mesh": ge.Graph.from_mesh(POINTS, Delaunay(POINTS).simplices),
    "globe": ge.Graph.from_mesh(POINTS * [360, 150] - [180, 75], Delaunay(POINTS).simplices, spherical=True),
    "abstract": ge.Graph.from_networkx(nx.disjoint_union(nx.path_graph(29), nx.empty_graph(1))),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(ax, label):
    return next(len(points.get_offsets()) for points in ax.collections if points.get_label().startswith(label))


@pytest.mark.parametrize("name", GRAPHS)
def test_every_picture_on_every_kind_of_graph(name, rng):
    graph, ensemble = GRAPHS[name], rng.standard_normal((9, 30))
    neighbourhood, node, update = ge.Neighbourhood.nearest(graph, 3), graph.nodes[13], ge.Block(3, 1, 1)
    figure, axes = plt.subplots(9)
    returned = [
        ge.plot.neighbourhood(neighbourhood, node, ax=axes[0]),
        ge.plot.block(graph, update, node, ax=axes[1]),
        ge.plot.field(graph, ensemble[0], centred=True, ax=axes[2]),
        ge.plot.cross_section(graph, ensemble, graph.nodes[:5], truth=ensemble[0], observed=ensemble[1], ax=axes[3]),
        ge.plot.rank_histogram(ensemble[1:], ensemble[0], ax=axes[4]),
        ge.plot.pattern(neighbourhood, ax=axes[5]),
        ge.plot.factor(neighbourhood, ax=axes[6]),
        ge.plot.levels(neighbourhood, ax=axes[7]),
        ge.plot.correlations(ge.POMM.fit(neighbourhood, ensemble), node, ax=axes[8]),
    ]
    figure.canvas.draw()
    assert returned == list(axes) and all(ax.get_xlabel() for ax in axes)
    assert drawn(axes[0], "∂") == len(neighbourhood.markov_blanket(node))
    assert drawn(axes[1], "C") == next(len(block.C) for block in update.blocks(graph) if node in block.C)
    assert len(axes[0].patches) == len(neighbourhood.parents(node))
    assert [drawn(axes[i], "node") for i in (0, 1, 8)] == [1, 1, 1] and drawn(axes[7], "26 to 30") == 5
    np.testing.assert_allclose(
        np.ma.masked_invalid(axes[3].lines[0].get_ydata()).compressed(), ensemble.mean(axis=0)[:5]
    )


@pytest.mark.parametrize("pixels", [60, 10])
@pytest.mark.parametrize("ordering", ["natural", "fill"])
def test_patterns_show_the_true_entries(ordering, pixels, rng):
    from cases import random_precision

    Q = random_precision(rng, 60, 0.03)
    factor = ge.linalg.cholesky(Q, ordering=ordering)
    permuted = Q[factor.permutation][:, factor.permutation]
    for draw, matrix in ((ge.plot.pattern, permuted), (ge.plot.factor, factor.L)):
        shares = (matrix.toarray() != 0).reshape(pixels, 60 // pixels, pixels, -1).mean(axis=(1, 3))
        image = draw(Q, ordering=factor.permutation, pixels=pixels).images[0]
        np.testing.assert_allclose(image.get_array().filled(0), shares)


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize(
    ("style", "limits"),
    [
        ({"vmin": -3, "vmax": 40, "cmap": "magma"}, (-3, 40)),
        ({"centred": True}, (-30, 30)),
        ({"centred": True, "vmax": 5}, (-5, 5)),
        ({"centred": True, "norm": SymLogNorm(1)}, (-30, 30)),
        ({"centred": True, "norm": "symlog"}, (-30, 30)),
        ({"norm": LogNorm(1, 100), "alpha": 0.5}, (1, 100)),
    ],
)
def test_keywords_set_the_scale(name, style, limits):
    ax = ge.plot.field(GRAPHS[name], np.arange(1.0, 31), **style)
    ax.figure.canvas.draw()
    assert (ax.get_ylim() if name == "line" else [*ax.collections, *ax.images][-1].get_clim()) == limits


def test_keywords_may_have_their_short_names():
    assert ge.plot.field(GRAPHS["line"], np.ones(30), c="red", lw=3).lines[0].get_color() == "red"
    for style in ({"ec": "k", "lw": 2}, {"edgecolors": "k", "linewidths": 2}):
        points = ge.plot.field(GRAPHS["points"], np.ones(30), **style).collections[-1]
        assert points.get_edgecolor().tolist() == [[0, 0, 0, 1]] and list(points.get_linewidth()) == [2]


def test_bands_do_not_mix_their_colours(rng):
    graph, ensemble = GRAPHS["line"], rng.standard_normal((9, 30))
    ax = ge.plot.cross_section(graph, ensemble, graph.nodes)
    ge.plot.cross_section(graph, ensemble, graph.nodes, color="red", ax=ax)
    assert [band.get_facecolor()[0, 3] > 0 for band in ax.collections] == [True, False]


def offsets(ax, label):
    return next(np.array(points.get_offsets()) for points in ax.collections if points.get_label().startswith(label))


def test_a_neighbourhood_is_cropped_and_centred_across_a_seam():
    graph = ge.lattice((60, 60), periodic=True)
    design = ge.EnKF(graph).neighbourhood
    node = next(node for node in design.order[::-1] if node[1] == 0)
    ax = ge.plot.neighbourhood(design, node)
    assert np.abs(offsets(ax, "∂") - node[::-1]).max() <= 6 and np.ptp(ax.get_xlim()) < 16
    assert ax.xaxis.get_major_formatter()(-2) == "58"
    assert "Ω, envelope" not in ax.get_legend_handles_labels()[1]
    stencil = ge.Neighbourhood.from_stencil(graph, ge.stencils.TEN)
    assert drawn(ge.plot.neighbourhood(stencil, node), "Ω") == len(stencil.envelope(node))


def test_the_date_line_and_the_pole_part_no_neighbours():
    points = [[179, 10], [-179, 11], [178, 9], [0, 89], [170, 88], [-90, 88]]
    design = ge.Neighbourhood.nearest(ge.Graph.from_points(points, spherical=True), 1, order="natural")
    np.testing.assert_allclose(offsets(ge.plot.neighbourhood(design, 1), "Λ"), [[-181, 10]])
    assert np.linalg.norm(offsets(ge.plot.neighbourhood(design, 4), "Λ")) == pytest.approx(2.99, abs=0.01)


def test_correlations_are_the_fields():
    field = ge.models.car(GRAPHS["volume"], 0.9)
    covariance = np.linalg.inv(field.precision.toarray())
    expected = covariance[7] / np.sqrt(covariance[7, 7] * covariance.diagonal())
    ax = ge.plot.correlations(field, (0, 1, 2))
    np.testing.assert_allclose(ax.images[0].get_array(), expected.reshape(2, 3, 5)[0])
    assert offsets(ax, "node").tolist() == [[2, 1]]


def test_a_pattern_is_drawn_as_it_is_given():
    lower, design = np.tri(5, k=-1), ge.Neighbourhood.nearest(GRAPHS["sheet"], 2)
    order = design.graph.indices(design.order)
    for given, options, expected, title in (
        (lower, {}, lower, "Matrix: 10 entries, natural order"),
        (lower[:3], {}, lower[:3], "Matrix: 3 entries"),
        (lower, {"zoom": ((2, 5), slice(1, 3))}, lower[2:, 1:3], "Matrix"),
        (nx.path_graph(3), {}, np.eye(3, k=1) + np.eye(3, k=-1), "Adjacency"),
        (
            design,
            {"ordering": "sequential", "zoom": (4, 9)},
            design.pattern()[order[4:9]][:, order[4:9]].toarray(),
            "seq",
        ),
    ):
        ax = ge.plot.pattern(given, **options)
        np.testing.assert_array_equal(ax.images[0].get_array().filled(0), expected)
        assert title in ax.get_title()
    with pytest.raises(ValueError, match="zoom must"):
        ge.plot.pattern(lower, zoom=(7, 9))


def test_places_and_polygons_follow_their_labels():
    graph, square = nx.path_graph("abc"), np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    places = {"c": (2, 5), "a": (0, 1), "b": (1, 3)}
    for pos in (places, pd.DataFrame(places).T, [places[node] for node in "abc"]):
        assert ge.plot.field(graph, [1, 2, 3], pos=pos).collections[-1].get_offsets().tolist() == [
            [0, 1],
            [1, 3],
            [2, 5],
        ]
    shapes = {node: {"type": "Polygon", "coordinates": [square + place]} for node, place in places.items()}
    for polygons in (shapes, pd.Series(shapes), [square + places[node] for node in "abc"]):
        regions = ge.plot.field(graph, [1, 2, 3], polygons=polygons, vmax=9).collections[-1]
        assert [path.vertices.min(axis=0).tolist() for path in regions.get_paths()] == [[0, 1], [1, 3], [2, 5]]
        assert regions.get_clim() == (1, 9)
    assert offsets(ge.plot.block(graph, ge.Block(1, 1, 0), "c", polygons=shapes), "node").tolist() == [[2.5, 5.5]]
    with pytest.raises(ValueError, match="pos lacks the node 'b'"):
        ge.plot.field(graph, [1, 2, 3], pos={"a": (0, 0)})


@pytest.mark.parametrize(("side", "numbered"), [(30, False), (12, True), (34, True)])
def test_a_grid_without_coordinates_is_unfolded(side, numbered):
    g = nx.grid_2d_graph(side, side)
    g = nx.convert_node_labels_to_integers(g) if numbered else g
    xy = np.reshape(ge.plot.field(g, np.zeros(side**2)).collections[-1].get_offsets(), (side, side, 2))
    turns = np.linalg.det(np.stack([np.diff(xy, axis=0)[:, 1:], np.diff(xy, axis=1)[1:]], axis=-1))
    assert abs(np.sign(turns).mean()) > 0.99


def test_a_lattice_is_drawn_in_its_coordinates():
    assert ge.plot.field(GRAPHS["masked"], np.ones(30)).images[0].get_extent() == [-1.5, 16.5, 11, -1]


def test_a_section_names_its_nodes_and_leaves_out_the_land(rng):
    graph, ensemble = GRAPHS["masked"], rng.standard_normal((9, 30))
    for columns in (range(6), (0, 1, 3, 4, 5)):
        ax = ge.plot.cross_section(graph, ensemble, [(0, column) for column in columns])
        np.testing.assert_allclose(ax.lines[0].get_ydata(), graph.to_grid(ensemble.mean(axis=0))[0])
        assert ax.xaxis.get_major_formatter()(3) == "(0, 3)" and len(ax.collections[0].get_paths()) == 2
    ax = ge.plot.cross_section(nx.path_graph("abc"), ensemble[:, :3], ["c", "a"])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["c", "a"]


def test_a_comparison_shows_skill_against_cost(rng):
    graph, ensemble = GRAPHS["sheet"], rng.standard_normal((9, 30))
    designs = {k: ge.Neighbourhood.nearest(graph, k) for k in (1, 3)}
    found = ge.compare(designs, ensemble, obs=ge.Observation.at([(0, 0)], [0.0], std=1))
    ax = ge.plot.comparison(found, cost="fill")
    assert [bar[0].get_xydata().tolist() for bar in ax.containers] == [[[d.fill, d.crps]] for d in found.values()]
    with pytest.raises(ValueError, match="no skill"):
        ge.plot.comparison(ge.compare(designs))


STACK = ge.models.stack({"trend": ge.models.flat(2), "space": ge.models.icar(ge.lattice((20, 20)))})
DESIGN = ge.Neighbourhood.nearest(ge.lattice((20, 20)), 8)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: ge.plot.neighbourhood(DESIGN, (10, 10)),
        lambda: ge.plot.levels(DESIGN),
        lambda: ge.plot.factor(STACK),
        lambda: ge.plot.correlations(ge.models.car(ge.lattice((3, 12, 12)), 0.9), (0, 10, 10), layer=2),
        lambda: ge.plot.cross_section(ge.lattice(30), POINTS.T, range(30), truth=POINTS[:, 0], observed=POINTS[:, 1]),
    ],
)
def test_pictures_fit_a_journal_s_column(draw):
    with plt.rc_context({"figure.figsize": (3.5, 3)}):
        ax = draw()
    ax.figure.canvas.draw()
    whole, room = ax.figure.get_tightbbox(), ax.figure.bbox_inches.padded(0.03)
    assert room.contains(*whole.p0) and room.contains(*whole.p1) and ax.get_position().width > 0.45
    step = 72 / ax.figure.dpi * ax.bbox.width / np.ptp(ax.get_xlim())
    assert all(each.get_sizes().max() < step**2 for each in ax.collections if len(each.get_offsets()) > 1)


def test_blocks_are_named_and_regions_are_filled():
    for draw in ge.plot.pattern, ge.plot.factor:
        assert [text.get_text() for text in draw(STACK).get_legend().get_texts()] == ["trend", "space"]
    design = ge.Neighbourhood.nearest(ge.lattice((10, 7)), 3)
    squares = [np.add(cell, [[0, 0], [0, 1], [1, 1], [1, 0]]) for cell in design.graph.nodes]
    ground, *runs = (len(each.get_paths()) for each in ge.plot.levels(design, polygons=squares).collections)
    assert ground == sum(runs) == 70 and sum(runs[:3]) == 32
    parents = ge.plot.neighbourhood(design, design.order[-1], polygons=squares).collections[2]
    assert len(parents.get_paths()) == 3
