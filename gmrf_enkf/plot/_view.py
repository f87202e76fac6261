"""Where each node is drawn: at its coordinates, at the user's places or polygons, or in a computed layout."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sized
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse as sp
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PatchCollection
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import AutoLocator, FuncFormatter, MaxNLocator
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial.distance import cdist

from gmrf_enkf._arrays import Bools, Floats, Ints, as_finite, inverse_of, offsets_of
from gmrf_enkf._domains._composite import Product, Variables
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._domains._grid import Grid, Layers
from gmrf_enkf._domains._line_graph import LineGraph
from gmrf_enkf._domains._space import beside
from gmrf_enkf._ensembles._alignment import at_nodes
from gmrf_enkf._labels._containers import is_labelled
from gmrf_enkf._labels._coordinates import EAST, NORTH
from gmrf_enkf.plot._globe import Globe, central_longitude, frame_globe, is_cartopy, needs_globe, on_plane, seam_of
from gmrf_enkf.plot._layering import Layering, factor_nodes, layering_of, one_layer, shown_factor
from gmrf_enkf.plot._style import GREY, SpacedTicks, axes, plain

_MOST_EDGES = 6_000
_BEND = 0.3  # how far parallel edges bend apart, in half their length
_POLAR = 70.0  # degrees of latitude, beyond which a node's surroundings are seen from above


class View(NamedTuple):
    """The place (x, y) of each node in a picture, with the axes' names and periods.

    `downward` means that y grows downwards, as an image's rows do. `indexed` means that the axes count cells.
    """

    xy: Floats
    names: tuple[str, str] = ("x", "y")
    periods: tuple[float, float] = (np.inf, np.inf)
    downward: bool = False
    indexed: bool = False
    polygons: list[Path] | None = None
    aspect: float = 1.0
    layers: Layering | None = None  # None if the user placed every node
    lines: Floats | None = None  # of a line graph: each edge's tail, middle and head, less `xy`, as (nodes, 3, 2)

    @property
    def spherical(self) -> bool:
        return self.names == ("longitude", "latitude") and self.periods[0] == 360

    def axes(self, ax: Axes | None, ground: str = "none") -> tuple[Axes, View]:
        """Return axes for all the nodes, and the view on them. New axes are a `Globe` if the graph needs one."""
        ax = axes(ax, Globe if self.spherical and needs_globe(self.xy) else Axes)
        if isinstance(ax, Globe) and not self.spherical:
            raise ValueError("A Globe needs a graph on the sphere, without pos= or polygons=")
        if isinstance(ax, Globe):
            frame_globe(ax, self.xy, ground)
        elif ground != "none":
            ax.set_facecolor(ground)
        return ax, self.on(ax)

    def on(self, ax: Axes) -> View:
        """Return the view as these axes draw it. Cartopy's axes take places on the sphere in their own projection."""
        if self.spherical and is_cartopy(ax):
            xy = on_plane(ax, self.xy)[0]
            lines = None if self.lines is None else on_plane(ax, self.segments())[0] - xy[:, None]
            return View(xy, layers=self.layers, lines=lines)
        return self.in_one_piece(seam_of(ax))

    def segments(self) -> Floats:
        """Return the points of each edge of a line graph, in the shape (nodes, 3, 2)."""
        return self.xy[:, None] + cast(Floats, self.lines)

    def in_one_piece(self, seam: float | None = None) -> View:
        """Shift longitudes to lie east of the `seam`, or else so that no region is parted.

        The aspect is set so that shapes are true at the middle latitude. A view that is not on the sphere stays as it
        is.
        """
        if not self.spherical:
            return self
        centre = central_longitude(self.xy[:, 0]) if seam is None else seam + 180
        middle = np.radians(self.xy[:, 1].min() + self.xy[:, 1].max()) / 2
        return self._replace(xy=beside(self.xy, [centre, 0], np.array(self.periods)), aspect=1 / np.cos(middle))

    def of_layer(self, domain: Domain, layer: Any) -> tuple[Bools, str]:
        """Return a mask of the nodes in the user's `layer`, and the layer's name.

        If the user placed the nodes and named no layer, all of them are shown.
        """
        layers = self.layers or (one_layer(domain) if layer is None else layering_of(domain))
        number = layers.chosen(layer)
        return layers.numbers == number, layers.name(number)

    def around(self, column: int) -> View:
        """Return the view centred on a node, with any seam or date line as far from it as can be."""
        centre = self.xy[column]
        xy = self.xy
        if self.spherical and abs(centre[1]) > _POLAR:
            names = "degrees east of the node", "degrees north of the node"
            return View(_from_above(xy, centre), names, layers=self.layers)
        xy = beside(xy, centre, np.array(self.periods))
        return self._replace(xy=xy, aspect=1 / np.cos(np.radians(centre[1])) if self.spherical else 1.0)

    def name_ticks_as(self, ax: Axes, original: View) -> None:
        """Label the ticks beyond a seam with the places that the nodes have in the `original` view."""
        for axis, period, places in zip((ax.xaxis, ax.yaxis), self.periods, original.xy.T, strict=True):
            if period < np.inf:
                low = -180.0 * (places.min() < 0) if self.spherical else places.min()
                axis.set_major_formatter(_wrapped(low, period))
                if period == 360:
                    locator = SpacedTicks if axis is ax.xaxis else MaxNLocator
                    axis.set_major_locator(locator(6, steps=[1, 2, 3, 6, 10]))

    def label(self, ax: Axes) -> None:
        """Name the axes, and set their ticks and their direction."""
        ax.set(xlabel=plain(self.names[0]), ylabel=plain(self.names[1]))
        if self.indexed or type(ax.xaxis.get_major_locator()) is AutoLocator:  # The user's own ticks stay.
            ax.xaxis.set_major_locator(SpacedTicks(integer=self.indexed))
        if self.indexed:
            ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
        if self.names[0] == "layout x":
            ax.set(xticks=[], yticks=[])
        if not self.names[1]:
            ax.set_yticks([])
        elif self.downward and not ax.yaxis_inverted():
            ax.invert_yaxis()

    def fix_aspect(self, ax: Axes, shown: Floats) -> None:
        """Make the axes true to scale, unless that would leave only a sliver."""
        if isinstance(ax, Globe) or is_cartopy(ax):
            return
        width, height = np.ptp(shown, axis=0)
        ax.set_aspect(self.aspect if width / 12 <= height <= 12 * width and self.names[1] else "auto")

    def regions(self, shown: Bools, **style: Any) -> PatchCollection:
        """Return the polygons of the nodes that are `shown`, as one collection."""
        return PatchCollection([PathPatch(path) for path in itertools.compress(self.polygons or (), shown)], **style)

    def moved(self, shifts: Floats) -> View:
        """Return the view with each node shifted by its own row of `shifts`."""
        paths = self.polygons and [
            Path(path.vertices + shift, path.codes) for path, shift in zip(self.polygons, shifts, strict=True)
        ]
        return self._replace(xy=self.xy + shifts, polygons=paths)

    def draw_ground(self, ax: Axes, domain: Domain, near: Bools) -> None:
        """Draw the background: the regions, or else the edges of the `near` nodes if they are few.

        No edge is drawn across a seam or between layers.
        """
        layered = self.layers is not None and bool(self.layers.shape)
        if self.polygons:
            look: Any = {"facecolor": "#F4F4F4", "edgecolor": "#CCCCCC", "linewidth": 0.6, "zorder": 0}
            ax.add_collection(self.regions(near | (not layered), **look))
            return
        network, first = domain, 0
        if isinstance(domain, Variables) and domain.fields:
            network, first = domain.fields[domain.main], domain.spans[domain.main].start
        if self.lines is not None:
            segments: Any = self.segments()[near]
        elif isinstance(network, Grid | Variables):
            return
        else:
            ends = first + np.transpose(network.edges())
            ends = ends[near[ends].sum(axis=1) > layered]
            segments = self.xy[ends[np.ptp(self.layers.numbers[ends], axis=1) == 0] if self.layers else ends]
            segments = segments[(np.ptp(segments, axis=1) < np.divide(self.periods, 2)).all(axis=1)]
        if len(segments) <= _MOST_EDGES or is_network(network):
            look = (
                {"colors": GREY, "linewidths": 1.0} if is_network(network) else {"colors": "#DDDDDD", "linewidths": 0.6}
            )
            ax.add_collection(LineCollection(segments, zorder=0, **look), autolim=False)


def is_network(domain: Domain) -> bool:
    """Return whether a graph has so few edges, as pipes and streets do, that they are its shape and must be seen."""
    return isinstance(domain, LineGraph) or (type(domain) is Domain and domain.lengths.nnz < 4 * len(domain))


def view_of(domain: Domain, pos: Any = None, polygons: Any = None) -> View:
    """Return the view by the user's places or polygons, or else the graph's coordinates, or else a layout.

    All layers lie on top of each other.
    """
    if by_factor(domain, pos, polygons):
        side, shown = shown_factor(cast(Product, domain))
        own = view_of(shown, pos, polygons)
        nodes = factor_nodes(cast(Product, domain))[side]
        paths = own.polygons and [own.polygons[node] for node in nodes]
        lines = None if own.lines is None else own.lines[nodes]
        return own._replace(xy=own.xy[nodes], polygons=paths, layers=layering_of(domain), lines=lines)
    if polygons is not None:
        paths, centres = _read_polygons(domain, polygons)
        return View(centres if pos is None else _read_positions(domain, pos), polygons=paths)
    if isinstance(pos, Mapping) and domain.label(0) not in pos:  # It places the nodes of the network underneath.
        if isinstance(domain, LineGraph):
            return _along_edges(domain, View(_read_positions(domain.network(), pos)))
        if isinstance(domain, Variables) and domain.fields:
            return _of_variables(domain, View(_read_positions(domain.fields[domain.main], pos)))
    if pos is not None:
        return View(_read_positions(domain, pos))
    return _own_view(domain)._replace(layers=layering_of(domain))


def view_of_variable(state: Domain, variable: Domain, pos: Any, polygons: Any) -> View:
    """Return the view of one variable's graph. Without coordinates, a network's edges share the layout of its nodes."""
    if isinstance(state, Variables) and isinstance(variable, LineGraph) and pos is None and polygons is None:
        main = state.fields[state.main]
        if variable.coordinates is None and (ends := variable.ends_in(main)) is not None and ends.min() >= 0:
            return _along_edges(variable, view_of(main), ends)._replace(layers=one_layer(variable))
    return view_of(variable, pos, polygons)


def _along_edges(line: LineGraph, junctions: View, ends: Ints | None = None) -> View:
    """Return the view of a line graph, given that of its junctions and each edge's `ends` among those.

    Edges that join the same two junctions, such as a street's two directions, bend apart so that each can be seen.
    """
    ends = line.ends if ends is None else ends
    tails = junctions.xy[ends[:, 0]]
    half = (beside(junctions.xy[ends[:, 1]], tails, np.array(junctions.periods)) - tails) / 2
    _, pair, counts = np.unique(np.sort(ends, axis=1) @ [len(junctions.xy), 1], return_inverse=True, return_counts=True)
    turn = inverse_of(np.argsort(pair, kind="stable")) - offsets_of(counts)[pair] - (counts[pair] - 1) / 2
    bend = _BEND * (turn * np.sign(ends[:, 1] - ends[:, 0]))[:, None] * half[:, ::-1] * [-1, 1]
    return junctions._replace(xy=tails + half + bend, lines=np.stack([-half - bend, 0 * half, half - bend], axis=1))


def by_factor(domain: Domain, pos: Any, polygons: Any) -> bool:
    """Return whether this is a product that is drawn as one of its factors.

    Any places and polygons then belong to that factor's nodes.
    """
    given = [each for each in (pos, polygons) if isinstance(each, Sized)]
    return isinstance(domain, Product) and not any(len(each) == len(domain) for each in given)


def _own_view(domain: Domain) -> View:
    """Return the view that a graph gives by itself, from its cells, its coordinates or a layout."""
    if isinstance(domain, Variables) and (domain.placed or _lie_on_the_main_one(domain)):
        return _of_variables(domain, view_of(domain.fields[domain.main]))
    if isinstance(domain, LineGraph) and (domain.end_places is not None or domain.coordinates is None):
        return _along_edges(domain, _own_view(domain.network()))
    if isinstance(domain, Grid) and domain.places is None:
        return _of_cells(domain)
    if domain.coordinates is None:
        return View(domain.memo.get("layout", lambda: layout(domain)), ("layout x", "layout y"))
    columns, names = shown_coordinates(domain)
    xy = np.column_stack([domain.coordinates, np.zeros(len(domain))])[:, columns]
    if domain.spherical:
        return View(xy, names, (360.0, np.inf))
    periods = np.append(np.full(domain.width, np.inf) if domain.space.periods is None else domain.space.periods, np.inf)
    return View(xy, names, tuple(periods[columns]))


def shown_coordinates(domain: Domain) -> tuple[list[int], tuple[str, str]]:
    """Return the indices of the coordinates that run to the right and up, and their names.

    On a lattice the last runs to the right, as the last axis of an image does. On the sphere the longitude does.
    """
    if domain.spherical:
        return [0, 1], ("longitude", "latitude")
    known = domain.coordinate_labels()
    width = domain.width
    if width == 1:
        return [0, 1], (str(known[0]) if known else "x", "")
    columns = [width - 1, width - 2] if isinstance(domain, Grid) else [0, 1]
    if {EAST, NORTH} <= set(roles := [each.role for each in domain.described]):
        columns = [roles.index(EAST), roles.index(NORTH)]
    elif isinstance(domain, Layers):
        columns = domain.horizontal[:2]
    names = known or ([f"coordinate {i}" for i in range(width)] if isinstance(domain, Grid) else "xy")
    return columns, (str(names[columns[0]]), str(names[columns[1]]))


def _of_cells(grid: Grid) -> View:
    """Return the view of a lattice without coordinates: its last two axes, times their spacing."""
    plain = set(grid.spacing[-2:]) == {1.0}
    periods = np.where(grid.periodic, np.multiply(grid.shape, grid.spacing), np.inf)
    if len(grid.shape) == 1:
        xy = np.column_stack([grid.cells * grid.spacing[0], np.zeros(len(grid))])
        return View(xy, ("index" if plain else "x", ""), (periods[0], np.inf), indexed=plain)
    xy = grid.cells[:, :-3:-1] * np.array(grid.spacing[:-3:-1])
    return View(xy, ("column", "row") if plain else ("x", "y"), (periods[-1], periods[-2]), True, plain)


def _lie_on_the_main_one(state: Variables) -> bool:
    """Return whether every node of every field has a node of the main variable to be drawn at."""
    return bool(state.fields) and all(state.anchors(name, state.main, near=False).min() >= 0 for name in state.fields)


def _of_variables(state: Variables, main: View) -> View:
    """Return the view of several variables, given the main one's. Global parameters lie in a corner.

    Each variable is shifted a little, so that nodes at one place can be told apart. On a network they are not, since
    they would leave its edges.
    """
    network = state.fields[state.main]
    step = np.ptp(main.xy, axis=0) / np.sqrt(len(main.xy))
    xy = np.tile(main.xy.min(axis=0) - step, (len(state), 1))
    for number, (name, span) in enumerate(state.spans.items()):
        part = state.fields.get(name)
        if isinstance(part, LineGraph) and (ends := part.ends_in(network)) is not None and ends.min() >= 0:
            xy[span] = _along_edges(part, main, ends).xy
        elif part is not None and part is not network and state.placed and main.layers is not None:
            xy[span] = view_of(part).xy
        elif part is not None:
            hosts = state.anchors(name, state.main, near=False)
            xy[span] = np.where(hosts[:, None] >= 0, main.xy[hosts], xy[span])
        xy[span] += 0.6 * step * number / len(state.spans) * (part is None or not is_network(network))
    lines = None
    if main.lines is not None:
        lines = np.zeros((len(state), 3, 2))
        lines[state.spans[state.main]] = main.lines
    return main._replace(xy=xy, lines=lines)


def _from_above(degrees: Floats, centre: Floats) -> Floats:
    """Project places on the sphere about a centre, by the azimuthal equidistant projection."""
    turn, latitude = np.radians(degrees - [centre[0], 0]).T
    own = np.radians(centre[1])
    east = np.cos(latitude) * np.sin(turn)
    north = np.cos(own) * np.sin(latitude) - np.sin(own) * np.cos(latitude) * np.cos(turn)
    up = np.sin(own) * np.sin(latitude) + np.cos(own) * np.cos(latitude) * np.cos(turn)
    distance = np.degrees(np.arctan2(np.hypot(east, north), up))
    bearing = np.arctan2(east, north)
    return np.column_stack([distance * np.sin(bearing), distance * np.cos(bearing)])


def _wrapped(low: float, period: float) -> FuncFormatter:
    """Return a formatter that labels ticks within the one period that starts at `low`."""
    return FuncFormatter(lambda place, _: f"{round((place - low) % period + low, 9):g}".replace("-", "−"))


# ----------------------------------------------------------------------------------------------------------------------
# What users give for each node, to draw it by: a place or a polygon.


def _for_each_node(domain: Domain, given: Any, name: str) -> list[Any]:
    """List one item for each node, from a dict by label, a labelled container or a sequence in order."""
    if isinstance(given, Mapping):
        if lacking := [node for node in domain.nodes if node not in given]:
            raise ValueError(f"{name} lacks the node {lacking[0]!r}")
        return [given[node] for node in domain.nodes]
    given = given.geometry if hasattr(given, "geometry") else given
    items = list(at_nodes(domain, None, np.arange(len(domain)), given, ()) if is_labelled(given) else given)
    if len(items) != len(domain):
        raise ValueError(f"{name} has {len(items)} entries, but the graph has {len(domain)} nodes")
    return items


def _read_positions(domain: Domain, pos: Any) -> Floats:
    """Check the user's ``pos``, and return it in the shape (nodes, 2)."""
    xy = as_finite([getattr(place, "coords", [place])[0] for place in _for_each_node(domain, pos, "pos")], "pos")
    if xy.shape != (len(domain), 2):
        raise ValueError(f"pos must hold an (x, y) for each node, but has the shape {xy.shape}")
    return xy


def _read_polygons(domain: Domain, polygons: Any) -> tuple[list[Path], Floats]:
    """Return each node's outline, and the centre of that region's largest part."""
    paths, centres = [], []
    for node, shape in zip(domain.nodes, _for_each_node(domain, polygons, "polygons"), strict=True):
        rings = list(_rings(shape))
        if not rings:
            raise ValueError(f"polygons must hold a polygon for each node, but has {shape!r} for {node!r}")
        paths.append(Path.make_compound_path(*(Path(np.vstack([ring, ring[0]]), closed=True) for ring in rings)))
        centres.append(_centre(max(rings, key=lambda ring: _crossings(ring).sum())))
    return paths, np.array(centres)


def _rings(shape: Any) -> Iterator[Floats]:
    """Yield the rings of a geometry. Outlines go anticlockwise and holes clockwise, so that holes stay empty."""
    shape = getattr(shape, "__geo_interface__", shape)
    if isinstance(shape, Mapping):
        corners = shape.get("coordinates", ())
        parts = {"Polygon": [corners], "MultiPolygon": corners}.get(shape["type"])
    else:
        parts = [[shape]] if np.ndim(shape) == 2 else None
    for part in parts or ():
        for number, corners in enumerate(part):
            ring = as_finite(corners, "polygons")[:, :2]
            yield ring if (_crossings(ring).sum() > 0) == (number == 0) else ring[::-1]


def _crossings(ring: Floats) -> Floats:
    """Return the terms of the shoelace formula, which sum to twice a ring's signed area."""
    x, y = (ring - ring[0]).T
    return np.asarray(x * np.roll(y, -1) - np.roll(x, -1) * y)


def _centre(ring: Floats) -> Floats:
    """Return the centroid of a ring."""
    terms = _crossings(ring)
    return ring[0] + terms @ (ring + np.roll(ring, -1, axis=0) - 2 * ring[0]) / (3 * terms.sum() or 1.0)


# ----------------------------------------------------------------------------------------------------------------------
# Places for the nodes of a graph that has no coordinates.

_PIVOTS = 50  # the nodes from which path lengths are measured
_SMALL = 1_000  # the most nodes whose layout is refined, since the cost of that is cubic
_STRESS_STEPS = 100  # of that refinement. A judgement: the picture then no longer changes.


def layout(domain: Domain) -> Floats:
    """Place the nodes of a graph without coordinates, in the shape (nodes, 2).

    Labels that are the indices of a grid serve as places. Otherwise each component is laid out by its path lengths, and
    the components are packed in rows.
    """
    if (cells := _cells(domain)) is not None:
        return cells[:, ::-1] * [1, -1]
    adjacency = sp.csr_matrix(domain.adjacency(), dtype=float)
    component = connected_components(adjacency, directed=False)[1]
    groups = np.split(np.argsort(component, kind="stable"), np.cumsum(np.bincount(component))[:-1])
    xy, corner, height = np.empty((len(domain), 2)), np.zeros(2), 0.0
    for nodes in sorted(groups, key=len, reverse=True):
        own = _unfolded(adjacency[nodes][:, nodes]) if len(nodes) > 2 else np.eye(2)[: len(nodes)]
        own = (own - own.min(axis=0)) * np.sqrt(len(nodes) - 1) / (np.ptp(own, axis=0).max() or 1.0)
        if corner[0] > 1.2 * np.sqrt(len(domain)):
            corner, height = np.array([0, corner[1] + height]), 0.0
        xy[nodes], height = own + corner, max(height, own[:, 1].max() + 1)
        corner[0] += own[:, 0].max() + 1
    return xy


def _cells(domain: Domain) -> Floats | None:
    """Return the labels as places if they are pairs of numbers whose edges mostly join adjacent cells, or None."""
    labels = domain.nodes
    if not all(
        isinstance(node, tuple) and len(node) == 2 and all(isinstance(i, Real) for i in node) for node in labels
    ):
        return None
    cells, (tails, heads) = np.array(labels, float), domain.edges()
    return cells if len(tails) and np.mean(np.abs(cells[tails] - cells[heads]).max(axis=1) <= 1) > 0.75 else None


def _unfolded(adjacency: sp.csr_matrix) -> Floats:
    """Lay out one component so that distances follow path lengths, by Brandes and Pich's pivot scaling.

    That keeps the path lengths from a few pivots. A small graph is then refined to keep all of them.
    """

    rows, nearest = [], np.full(adjacency.shape[0], np.inf)
    for _ in range(min(_PIVOTS, len(nearest))):
        rows.append(dijkstra(adjacency, indices=int(nearest.argmax()), unweighted=True))
        nearest = np.minimum(nearest, rows[-1])
    squares = np.square(rows) - np.square(rows).mean(axis=0)
    _, sizes, directions = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)
    xy = directions[:2].T * np.sqrt(sizes[:2])
    xy = xy / np.abs(xy).max()
    xy += np.random.default_rng(0).normal(0, 0.1 / np.sqrt(len(xy)), xy.shape)  # Twins would coincide.
    if len(xy) > _SMALL:
        return np.asarray(xy)
    return _least_stress(dijkstra(adjacency, unweighted=True), xy)


def _least_stress(paths: Floats, xy: Floats) -> Floats:
    """Move points until their distances follow the path lengths, by stress majorisation (Gansner, Koren and North)."""
    inverses = np.divide(1, paths, out=np.zeros(paths.shape), where=paths > 0)
    solve = np.linalg.inv(np.diag(np.square(inverses).sum(axis=1)) - inverses**2 + 1 / len(xy))
    for _ in range(_STRESS_STEPS):
        pulls = inverses / np.maximum(cdist(xy, xy), 1e-9)
        xy = solve @ (pulls.sum(axis=1, keepdims=True) * xy - pulls @ xy)
    return xy
