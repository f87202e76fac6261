"""Where each node is drawn, and the axes that go with that."""

from __future__ import annotations

import itertools
from collections.abc import Sized
from typing import Any, NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PatchCollection
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, MaxNLocator

from gmrf_enkf._arrays import Bools, Floats
from gmrf_enkf._labels._coordinates import EAST, NORTH
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._domains._layers import Layers
from gmrf_enkf.graphs._domains._product import Product
from gmrf_enkf.graphs._domains._variables import Variables
from gmrf_enkf.graphs._geometry._space import beside
from gmrf_enkf.plot._globe import Globe, central_longitude, frame_globe, is_cartopy, needs_globe, on_plane, seam_of
from gmrf_enkf.plot._layering import Layering, factor_nodes, layering_of, one_layer, shown_factor
from gmrf_enkf.plot._layout import layout
from gmrf_enkf.plot._regions import read_polygons, read_positions
from gmrf_enkf.plot._style import axes

_MOST_EDGES = 6_000
_POLAR = 70.0  # degrees of latitude, beyond which a node's surroundings are seen from above


class View(NamedTuple):
    """Each node's (x, y), and the axes' names and periods. Rows run `downward`, and `indexed` axes count cells."""

    xy: Floats
    names: tuple[str, str] = ("x", "y")
    periods: tuple[float, float] = (np.inf, np.inf)
    downward: bool = False
    indexed: bool = False
    polygons: list[Path] | None = None
    aspect: float = 1.0
    layers: Layering | None = None  # None if the user placed every node

    @property
    def spherical(self) -> bool:
        return self.names == ("longitude", "latitude") and self.periods[0] == 360

    def axes(self, ax: Axes | None, ground: str = "none") -> tuple[Axes, View]:
        """Axes for all the nodes, which are a map of the world if that suits them, and the view on those."""
        ax = axes(ax, Globe if self.spherical and needs_globe(self.xy) else Axes)
        if isinstance(ax, Globe) and not self.spherical:
            raise ValueError("A Globe needs a graph on the sphere, without pos= or polygons=")
        if isinstance(ax, Globe):
            frame_globe(ax, self.xy, ground)
        elif ground != "none":
            ax.set_facecolor(ground)
        return ax, self.on(ax)

    def on(self, ax: Axes) -> View:
        """As these axes draw it. Those of cartopy take places on the sphere in their own projection."""
        if self.spherical and is_cartopy(ax):
            return View(on_plane(ax, self.xy)[0], layers=self.layers)
        return self.in_one_piece(seam_of(ax))

    def in_one_piece(self, seam: float | None = None) -> View:
        """On the sphere: east of the `seam`, or else with no region parted, and true to shape at the middle."""
        if not self.spherical:
            return self
        centre = central_longitude(self.xy[:, 0]) if seam is None else seam + 180
        middle = np.radians(self.xy[:, 1].min() + self.xy[:, 1].max()) / 2
        return self._replace(xy=beside(self.xy, [centre, 0], np.array(self.periods)), aspect=1 / np.cos(middle))

    def of_layer(self, domain: Domain, layer: Any) -> tuple[Bools, str]:
        """The nodes of a user's `layer`, and its name. By default, all that the user has placed are shown."""
        layers = self.layers or (one_layer(domain) if layer is None else layering_of(domain))
        number = layers.chosen(layer)
        return layers.numbers == number, layers.name(number)

    def around(self, column: int) -> View:
        """With any seam or date line as far from this node as can be."""
        centre = self.xy[column]
        xy = self.xy
        if self.spherical and abs(centre[1]) > _POLAR:
            names = "degrees east of the node", "degrees north of the node"
            return View(_from_above(xy, centre), names, layers=self.layers)
        xy = beside(xy, centre, np.array(self.periods))
        return self._replace(xy=xy, aspect=1 / np.cos(np.radians(centre[1])) if self.spherical else 1.0)

    def name_ticks_as(self, ax: Axes, plain: View) -> None:
        """Beyond a seam, the ticks show the places that the nodes really have."""
        for axis, period, places in zip((ax.xaxis, ax.yaxis), self.periods, plain.xy.T, strict=True):
            if period < np.inf:
                low = -180.0 * (places.min() < 0) if self.spherical else places.min()
                axis.set_major_formatter(_wrapped(low, period))
                if period == 360:
                    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 3, 6, 10]))

    def label(self, ax: Axes) -> None:
        ax.set(xlabel=self.names[0], ylabel=self.names[1])
        for axis in (ax.xaxis, ax.yaxis) if self.indexed else ():
            axis.set_major_locator(MaxNLocator("auto", integer=True))
        if self.names[0] == "layout x":
            ax.set(xticks=[], yticks=[])
        if not self.names[1]:
            ax.set_yticks([])
        elif self.downward and not ax.yaxis_inverted():
            ax.invert_yaxis()

    def fix_aspect(self, ax: Axes, shown: Floats) -> None:
        """True to scale, unless that would leave a sliver."""
        if isinstance(ax, Globe) or is_cartopy(ax):
            return
        width, height = np.ptp(shown, axis=0)
        ax.set_aspect(self.aspect if width / 12 <= height <= 12 * width and self.names[1] else "auto")

    def regions(self, shown: Bools, **style: Any) -> PatchCollection:
        return PatchCollection([PathPatch(path) for path in itertools.compress(self.polygons or (), shown)], **style)

    def moved(self, shifts: Floats) -> View:
        """With each node shifted by its own row."""
        paths = self.polygons and [
            Path(path.vertices + shift, path.codes) for path, shift in zip(self.polygons, shifts, strict=True)
        ]
        return self._replace(xy=self.xy + shifts, polygons=paths)

    def draw_ground(self, ax: Axes, domain: Domain, near: Bools) -> None:
        """The regions, or else the edges of the near nodes if they are few. None is drawn across a seam or a layer."""
        layered = self.layers is not None and bool(self.layers.shape)
        if self.polygons:
            look: Any = {"facecolor": "#F4F4F4", "edgecolor": "#CCCCCC", "linewidth": 0.6, "zorder": 0}
            ax.add_collection(self.regions(near | (not layered), **look))
        elif not isinstance(domain, Grid | Variables):
            ends = np.transpose(domain.edges())
            ends = ends[near[ends].sum(axis=1) > layered]
            ends = ends[np.ptp(self.layers.numbers[ends], axis=1) == 0] if self.layers else ends
            segments: Any = self.xy[ends]
            segments = segments[(np.ptp(segments, axis=1) < np.divide(self.periods, 2)).all(axis=1)]
            if len(segments) <= _MOST_EDGES:
                ax.add_collection(LineCollection(segments, colors="#DDDDDD", linewidths=0.6, zorder=0), autolim=False)


def view_of(domain: Domain, pos: Any = None, polygons: Any = None) -> View:
    """The user's places or polygons, or else the graph's coordinates, or else a layout. Layers lie on each other."""
    if by_factor(domain, pos, polygons):
        side, shown = shown_factor(cast(Product, domain))
        own = view_of(shown, pos, polygons)
        nodes = factor_nodes(cast(Product, domain))[side]
        paths = own.polygons and [own.polygons[node] for node in nodes]
        return own._replace(xy=own.xy[nodes], polygons=paths, layers=layering_of(domain))
    if polygons is not None:
        paths, centres = read_polygons(domain, polygons)
        return View(centres if pos is None else read_positions(domain, pos), polygons=paths)
    if pos is not None:
        return View(read_positions(domain, pos))
    return _own_view(domain)._replace(layers=layering_of(domain))


def by_factor(domain: Domain, pos: Any, polygons: Any) -> bool:
    """Whether this is a product that is drawn as one of its factors, to which any places and polygons then belong."""
    given = [each for each in (pos, polygons) if isinstance(each, Sized)]
    return isinstance(domain, Product) and not any(len(each) == len(domain) for each in given)


def _own_view(domain: Domain) -> View:
    if isinstance(domain, Variables) and domain.placed:
        return _of_variables(domain)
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
    """The coordinates that run to the right and up, and their names.

    On a lattice the last runs to the right, as the last axis of an image does. On the sphere the longitude does.
    """
    if domain.spherical:
        return [0, 1], ("longitude", "latitude")
    known = domain.dimensions[0].labels if domain.dimensions else None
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
    """The last two axes, times their spacing."""
    plain = set(grid.spacing[-2:]) == {1.0}
    periods = np.where(grid.periodic, np.multiply(grid.shape, grid.spacing), np.inf)
    if len(grid.shape) == 1:
        xy = np.column_stack([grid.cells * grid.spacing[0], np.zeros(len(grid))])
        return View(xy, ("index" if plain else "x", ""), (periods[0], np.inf), indexed=plain)
    xy = grid.cells[:, :-3:-1] * np.array(grid.spacing[:-3:-1])
    return View(xy, ("column", "row") if plain else ("x", "y"), (periods[-1], periods[-2]), True, plain)


def _of_variables(state: Variables) -> View:
    """Each variable is shifted a little, so that nodes at one place can be told apart. Globals lie in a corner."""
    views = {name: view_of(part) for name, part in state.fields.items()}
    main = views[state.main]
    step = np.ptp(main.xy, axis=0) / np.sqrt(len(main.xy))
    xy = np.tile(main.xy.min(axis=0) - step, (len(state), 1))
    for number, (name, span) in enumerate(state.spans.items()):
        xy[span] = (views[name].xy if name in views else xy[span]) + 0.6 * step * number / len(state.spans)
    return main._replace(xy=xy)


def _from_above(degrees: Floats, centre: Floats) -> Floats:
    """The azimuthal equidistant projection."""
    turn, latitude = np.radians(degrees - [centre[0], 0]).T
    own = np.radians(centre[1])
    east = np.cos(latitude) * np.sin(turn)
    north = np.cos(own) * np.sin(latitude) - np.sin(own) * np.cos(latitude) * np.cos(turn)
    up = np.sin(own) * np.sin(latitude) + np.cos(own) * np.cos(latitude) * np.cos(turn)
    distance = np.degrees(np.arctan2(np.hypot(east, north), up))
    bearing = np.arctan2(east, north)
    return np.column_stack([distance * np.sin(bearing), distance * np.cos(bearing)])


def _wrapped(low: float, period: float) -> FuncFormatter:
    return FuncFormatter(lambda place, _: f"{round((place - low) % period + low, 9):g}".replace("-", "−"))
