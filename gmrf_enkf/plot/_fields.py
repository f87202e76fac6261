"""Pictures of a value for each node."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import PathCollection
from matplotlib.lines import Line2D

from gmrf_enkf._arrays import Bools, Floats
from gmrf_enkf.fields._gmrf import GMRF, field_of
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._domains._variables import Variables
from gmrf_enkf.graphs._graph import domain_of, graph_of
from gmrf_enkf.graphs._states._alignment import as_one_state, one_variable
from gmrf_enkf.plot._cells import draw_cells, draw_triangles, is_mapped, is_surface
from gmrf_enkf.plot._globe import clip_to_globe, seam_of
from gmrf_enkf.plot._layering import factor_nodes, layer_axes, layering_of, shown_factor
from gmrf_enkf.plot._structure import mark
from gmrf_enkf.plot._style import BLUE, LAND, axes, marker_area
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
    state, view = as_one_state(domain, values, "values"), view_of(domain, pos, polygons)
    shown, title = _shown(domain, view, layer)
    while by_factor(domain, pos, polygons):
        domain, state, layer = _in_factor(domain, state, layer)
        shown = (view := view_of(domain, pos, polygons)).of_layer(domain, layer)[0]
    gridded = isinstance(domain, Grid) and view.layers is not None
    if gridded and len(domain.shape) == 1:
        along = np.arange(domain.shape[0]) * domain.spacing[0] if domain.places is None else domain.places.grid[:, 0]
        _line(ax := axes(ax), along, domain.to_grid(state), centred, style)
        ax.set(xlabel=view.names[0], ylabel=label)
    else:
        style = {"cmap": "RdBu_r", **_around_zero(state, style)} if centred else style
        has_land = domain.has_barriers and (gridded or (centred and not view.polygons and is_surface(domain, view)))
        ax, view = view.axes(ax, LAND if has_land else "none")
        if gridded:
            drawn = _lattice(ax, domain, view, state, _as_index(domain, layer), style)
        else:
            drawn = _scattered(ax, domain, view, state, shown, style)
        clip_to_globe(ax, drawn)
        _colour_bar(ax, drawn, label)
    if title:
        ax.set_title(title)
    return ax
    style = {"cmap": "RdBu_r", **_around_zero(state, style)} if centred else style
    drawn = _lattice(ax, domain, view, state, layer, style) if gridded else _scattered(ax, domain, view, state, style)
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.02, 0, 0.025, 1)), label=label)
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
    domain, column, std = field_of(model).domain, model.graph.index(node), np.sqrt(model.variances())
    covariances = field_of(model).covary(np.eye(1, len(domain), column))[0]
    values = np.divide(covariances, std * std[column], out=np.full(len(std), np.nan), where=std * std[column] > 0)
    own, name = domain, domain.label(column)
    if isinstance(domain, Variables):
        variable = (name[0] if name[0] in domain.fields else domain.main) if variable is None else variable
        own, column = domain.fields.get(name[0], domain), column - domain.spans[name[0]].start
    shown, values = one_variable(domain, variable, values)
    view = view_of(shown, pos, polygons)
    if shown is own and layer is None and view.layers:
        layer = view.layers.of_node(column)
    style = {"label": "correlation", "centred": True, **({} if "norm" in style else {"vmin": -1, "vmax": 1}), **style}
    ax = field(graph_of(shown), values, layer=layer, pos=pos, polygons=polygons, ax=ax, **style)
    if shown is own:
        mark(ax, _place(ax, own, view, column, values[column]), name, 110)
    title = _shown(shown, view, layer)[1]
    ax.set_title(f"Correlation with node {name}" + f", in {title}" * bool(title))
    return ax


def _place(ax: Axes, domain: Domain, view: View, column: int, value: float) -> Any:
    """Where `field` draws a node."""
    x, y = view.in_one_piece(seam_of(ax)).xy[column]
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
    (side, shown), layers = shown_factor(product), layering_of(product)
    first, *rest = layers.key(layers.chosen(layer))
    return shown, state[factor_nodes(product)[1 - side] == first], tuple(rest) or None


def _as_index(grid: Domain, layer: Any) -> tuple[Any, ...]:
    """A layer as an index into the lattice's array."""
    if _is_sliced(layer):
        return tuple(layer)
    layers = layering_of(grid)
    index = dict(zip(layer_axes(grid), layers.key(layers.chosen(layer)), strict=True))
    return tuple(index.get(axis, slice(None)) for axis in range(len(grid.array.shape)))


def _colour_bar(ax: Axes, drawn: Any, label: str) -> None:
    """It ends in an arrow where values lie beyond it."""
    drawn.autoscale_None()
    values, (low, high) = np.ma.masked_invalid(drawn.get_array()).compressed(), drawn.get_clim()
    slack = 1e-9 * (high - low) if len(values) else 0.0
    below, above = len(values) and values.min() < low - slack, len(values) and values.max() > high + slack
    extend = "both" if below and above else "min" if below else "max" if above else None
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.02, 0, 0.025, 1)), label=label, extend=extend)


def _lattice(ax: Axes, grid: Any, view: View, state: Floats, index: Any, style: dict[str, Any]) -> Any:
    """Masked cells show the ground, and NaN on the others is white."""
    image = grid.to_grid(state)[index]
    if image.ndim != 2:
        raise ValueError(f"layer must leave two axes of the shape {grid.shape}, but is {index!r}")
    blank = np.isnan(image) & grid.mask[index] & grid.has_barriers
    if is_mapped(grid) and "extent" not in style:
        cells = draw_cells(ax, grid, view, index, state, style)
        if blank.any() and not cells.get_cmap().get_bad()[3]:
            cells.set_cmap(cells.get_cmap().with_extremes(bad="white"))
        return cells
    (rows, columns), (down, across) = image.shape, grid.spacing[-2:]
    if "extent" in style or "origin" in style:
        style = {"aspect": down / across, **style}
    else:
        style = {"extent": (-across / 2, (columns - 0.5) * across, (rows - 0.5) * down, -down / 2), **style}
        view.label(ax)
    drawn = ax.imshow(image, **{"interpolation": "nearest", **style})
    if blank.any():
        placed = {key: style[key] for key in ("extent", "origin", "aspect", "transform") if key in style}
        ax.imshow(np.dstack([np.ones((*blank.shape, 3)), blank]), interpolation="nearest", zorder=-0.5, **placed)
    return drawn


def _scattered(ax: Axes, domain: Domain, view: View, state: Floats, shown: Bools, style: dict[str, Any]) -> Any:
    """Filled regions, a filled mesh or points."""
    drawn: Any
    style, xy = normalize_kwargs(style, PathCollection), view.xy[shown]
    if view.polygons:
        limits = style.pop("vmin", None), style.pop("vmax", None)
        style = {"edgecolor": "grey", "linewidth": 0.3, **style}
        drawn = view.regions(shown, array=np.ma.masked_invalid(state[shown]), **style)
        drawn.set_clim(*limits)
        ax.add_collection(drawn)
        ax.autoscale_view()
    elif not is_surface(domain, view) or (drawn := draw_triangles(ax, domain, view, state, style)) is None:
        view.draw_ground(ax, domain, shown)
        outline = {"edgecolor": "grey", "linewidth": 0.3 * (len(xy) < 2000)}
        drawn = ax.scatter(
            xy[:, 0], xy[:, 1], c=state[shown], **{"s": 2 * marker_area(len(xy) or 1), **outline, **style}
        )
        ax.update_datalim(view.xy)
    view.fix_aspect(ax, view.xy)
    view.label(ax)
    return drawn


def _around_zero(state: Floats, style: dict[str, Any]) -> dict[str, Any]:
    """The style, with the ends of its scale that it leaves open set around 0."""
    norm = style.get("norm")
    given = [abs(end) for end in (style.get("vmin"), style.get("vmax")) if end is not None]
    reach = max(given, default=0) or float(np.abs(state[np.isfinite(state)]).max(initial=0)) or 1.0
    if norm is None or isinstance(norm, str):  # matplotlib takes ends beside a scale's name, but not beside a norm.
        return {**style, **{key: end for key, end in (("vmin", -reach), ("vmax", reach)) if style.get(key) is None}}
    norm = norm if norm.scaled() else copy.deepcopy(norm)
    norm.autoscale_None([-reach, reach])
    return {**style, "norm": norm}


def _line(ax: Axes, along: Any, values: Floats, centred: bool, style: dict[str, Any]) -> None:
    style = normalize_kwargs(_around_zero(values, style) if centred else style, Line2D)
    norm, _ = style.pop("norm", None), style.pop("cmap", None)
    low, high = (style.pop(end, getattr(norm, end, None)) for end in ("vmin", "vmax"))
    ax.plot(along, values, **{"color": BLUE, **style})
    if isinstance(norm, str):
        ax.set_yscale(norm)
    if low is not None or high is not None:
        ax.set_ylim(low, high)
