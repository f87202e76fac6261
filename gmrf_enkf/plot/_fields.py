"""Pictures of a value for each node."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gmrf_enkf._arrays import Bools, Floats
from gmrf_enkf.fields._gmrf import GMRF, field_of
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._domains._variables import Variables
from gmrf_enkf.graphs._graph import domain_of, graph_of
from gmrf_enkf.graphs._states._alignment import as_one_state, one_variable
from gmrf_enkf.plot._cells import is_surface
from gmrf_enkf.plot._globe import clip_to_globe
from gmrf_enkf.plot._layering import factor_nodes, layer_axes, layering_of, shown_factor
from gmrf_enkf.plot._structure import mark
from gmrf_enkf.plot._style import LAND, axes, set_title
from gmrf_enkf.plot._values import around_zero, colour_bar, draw_lattice, draw_line, draw_scattered
from gmrf_enkf.plot._view import View, by_factor, view_of


def field(
    graph: Any,
    values: Any,
    *,
    label: str = "value",
    centred: bool = False,
    layer: int | tuple[int, ...] | None = None,
    variable: Hashable = None,
    pos: Any = None,
    polygons: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a value for each node: as a line, filled cells or regions, or coloured points, as suits the graph.

    Parameters
    ----------
    graph : Graph or networkx.Graph
        The graph of the state.
    values : array_like of shape (nodes,)
        One state, in any form that a member can have. NaN is left blank, and masked cells are grey.
    label : str, default "value"
        The name on the colour bar, or on a line's vertical axis.
    centred : bool, default False
        Whether to use a diverging scale around 0.
    layer : int or tuple of int, optional
        The level or the time to draw: an index along a lattice's leading axes, along the time of a `models.separable`
        field, or among the heights of points in a volume. The default is the middle.
    variable : hashable, optional
        Which of several variables to draw.
    pos : dict, table or array_like of shape (nodes, 2), optional
        An (x, y) for each node, in the place of its coordinates.
    polygons : dict, table or sequence, optional
        A region for each node: a shapely or GeoJSON geometry, or an array of corners.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made, with a `Globe` for a graph that covers the world or a pole.
        A cartopy axes gives its own projection.
    **style
        Keywords for matplotlib, such as ``vmin`` and ``cmap``. On a line, ``vmin``, ``vmax`` and ``norm`` set the
        vertical range. An arrow on the colour bar tells of values beyond its end.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ax = ge.plot.field(ge.lattice((20, 20)), ge.gallery.paper_fields(20, 1, rng=0)[0], centred=True)
    """
    domain, values = one_variable(domain_of(graph), variable, values)
    label = str(variable) if variable is not None and label == "value" else label
    state = as_one_state(domain, values, "values")
    view = view_of(domain, pos, polygons)
    shown, title = _shown(domain, view, layer)
    if isinstance(domain, Grid) and _is_sliced(layer):
        view = View(view.xy, ("column", "row"), downward=True, indexed=True, layers=view.layers)
    while by_factor(domain, pos, polygons):
        domain, state, layer = _in_factor(domain, state, layer)
        shown = (view := view_of(domain, pos, polygons)).of_layer(domain, layer)[0]
    gridded = isinstance(domain, Grid) and view.layers is not None
    if gridded and len(domain.shape) == 1:
        along = np.arange(domain.shape[0]) * domain.spacing[0] if domain.places is None else domain.places.grid[:, 0]
        draw_line(ax := axes(ax), along, domain.to_grid(state), centred, style)
        ax.set(xlabel=view.names[0], ylabel=label)
    else:
        style = {"cmap": "RdBu_r", **around_zero(state, style)} if centred else style
        has_land = domain.has_barriers and (gridded or (centred and not view.polygons and is_surface(domain, view)))
        ax, view = view.axes(ax, LAND if has_land else "none")
        if gridded:
            drawn = draw_lattice(ax, domain, view, state, _as_index(domain, layer), style)
        else:
            drawn = draw_scattered(ax, domain, view, state, shown, style)
        clip_to_globe(ax, drawn)
        colour_bar(ax, drawn, label)
    if title:
        set_title(ax, title)
    return ax


def correlations(
    model: GMRF,
    node: Hashable,
    *,
    layer: int | tuple[int, ...] | None = None,
    variable: Hashable = None,
    pos: Any = None,
    polygons: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw one node's correlation with every other.

    Parameters
    ----------
    model : GMRF
        The field. To see what a design implies, take ``POMM.fit(design, ensemble)``.
    node : hashable
        The node's label.
    layer : int or tuple of int, optional
        The level or the time to draw, as for `field`. The default is the node's own.
    variable : hashable, optional
        Which of several variables to draw. The default is the node's own.
    pos : dict, table or array_like of shape (nodes, 2), optional
        An (x, y) for each node, in the place of its coordinates.
    polygons : dict, table or sequence, optional
        A region for each node: a shapely or GeoJSON geometry, or an array of corners.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.
    **style
        The other keywords of `field`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ax = ge.plot.correlations(ge.models.matern(ge.lattice((20, 20)), 6.0), (8, 8))
    """
    if not isinstance(model, GMRF):
        raise TypeError(f"Expected a field, not {type(model).__name__}. For a design use POMM.fit(design, ensemble).")
    domain = field_of(model).domain
    column = model.graph.index(node)
    std = np.sqrt(model.variances())
    covariances = field_of(model).covary(np.eye(1, len(domain), column))[0]
    values = np.divide(covariances, std * std[column], out=np.full(len(std), np.nan), where=std * std[column] > 0)
    own = domain
    name = domain.label(column)
    if isinstance(domain, Variables):
        variable = (name[0] if name[0] in domain.fields else domain.main) if variable is None else variable
        own = domain.fields.get(name[0], domain)
        column = column - domain.spans[name[0]].start
    shown, values = one_variable(domain, variable, values)
    view = view_of(shown, pos, polygons)
    if shown is own and layer is None and view.layers:
        layer = view.layers.of_node(column)
    style = {"label": "correlation", "centred": True, **({} if "norm" in style else {"vmin": -1, "vmax": 1}), **style}
    ax = field(graph_of(shown), values, layer=layer, pos=pos, polygons=polygons, ax=ax, **style)
    if shown is own:
        mark(ax, _place(ax, own, view, column, values[column]), name, 110)
    title = _shown(shown, view, layer)[1]
    set_title(ax, f"Correlation with node {name}" + f", in {title}" * bool(title))
    return ax


def _place(ax: Axes, domain: Domain, view: View, column: int, value: float) -> Any:
    """Where `field` draws a node."""
    x, y = view.on(ax).xy[column]
    return x, value if isinstance(domain, Grid) and len(domain.shape) == 1 and view.layers else y


def _is_sliced(layer: Any) -> bool:
    """Whether this indexes a lattice's array in a way of its own, as ``np.s_[:, 3]`` does for an upright section."""
    return isinstance(layer, tuple) and any(isinstance(each, slice) or each is Ellipsis for each in layer)


def _shown(domain: Domain, view: View, layer: Any) -> tuple[Bools, str]:
    if isinstance(domain, Grid) and view.layers and _is_sliced(layer):
        return np.ones(len(domain), bool), ""
    return view.of_layer(domain, layer)


def _in_factor(product: Any, state: Floats, layer: Any) -> tuple[Domain, Floats, Any]:
    """The factor that is shown, the state on it at one node of the other, and what is left of `layer`."""
    side, shown = shown_factor(product)
    layers = layering_of(product)
    first, *rest = layers.key(layers.chosen(layer))
    return shown, state[factor_nodes(product)[1 - side] == first], tuple(rest) or None


def _as_index(grid: Domain, layer: Any) -> tuple[Any, ...]:
    """A layer as an index into the lattice's array."""
    if _is_sliced(layer):
        return tuple(layer)
    layers = layering_of(grid)
    index = dict(zip(layer_axes(grid), layers.key(layers.chosen(layer)), strict=True))
    return tuple(index.get(axis, slice(None)) for axis in range(len(grid.array.shape)))
