"""Pictures of a value for each node: `field` and `correlations`, and the ways in which they draw values."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from matplotlib.lines import Line2D

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._domains._composite import Variables
from gmrf_enkf._domains._domain import Domain, Mesh
from gmrf_enkf._domains._grid import Grid
from gmrf_enkf._domains._space import beside, eastward
from gmrf_enkf._ensembles._alignment import as_one_state, one_variable
from gmrf_enkf.fields._gmrf import GMRF, field_of
from gmrf_enkf.graphs._graph import domain_of
from gmrf_enkf.plot._globe import Globe, clip_to_globe, is_cartopy, on_plane, seam_of
from gmrf_enkf.plot._layering import factor_nodes, layer_axes, layering_of, shown_factor
from gmrf_enkf.plot._structure import mark
from gmrf_enkf.plot._style import BLUE, GREY, LAND, axes, marker_area, plain, scatter, set_title
from gmrf_enkf.plot._view import View, by_factor, is_network, shown_coordinates, view_of, view_of_variable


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

    The values of a `line_graph` colour the edges of its network.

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
        An (x, y) for each node, in the place of its coordinates. For a line graph or several variables, a dict may
        place the nodes of the network instead.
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
    whole = domain_of(graph)
    domain, values = one_variable(whole, variable, values)
    label = plain(variable) if variable is not None and label == "value" else label
    state = as_one_state(domain, values, "values")
    view = view_of_variable(whole, domain, pos, polygons)
    shown, title = _shown(domain, view, layer)
    if isinstance(domain, Grid) and _is_sliced(layer):
        view = View(view.xy, ("column", "row"), downward=True, indexed=True, layers=view.layers)
    while by_factor(domain, pos, polygons):
        domain, state, layer = _in_factor(domain, state, layer)
        shown = (view := view_of(domain, pos, polygons)).of_layer(domain, layer)[0]
    gridded = isinstance(domain, Grid) and view.layers is not None
    if gridded and len(domain.shape) == 1:
        along = np.arange(domain.shape[0]) * domain.spacing[0] if domain.places is None else domain.places.grid[:, 0]
        _draw_line(ax := axes(ax), along, domain.to_grid(state), centred, style)
        ax.set(xlabel=plain(view.names[0]), ylabel=label)
    else:
        style = {"cmap": "RdBu_r", **_around_zero(state, style)} if centred else style
        has_land = domain.has_barriers and (gridded or (centred and not view.polygons and _is_surface(domain, view)))
        ax, view = view.axes(ax, LAND if has_land else "none")
        if gridded:
            drawn = _draw_lattice(ax, domain, view, state, _as_index(domain, layer), style)
        else:
            drawn = _draw_scattered(ax, domain, view, state, shown, style)
        clip_to_globe(ax, drawn)
        _colour_bar(ax, drawn, label)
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
        An (x, y) for each node, in the place of its coordinates. For a line graph or several variables, a dict may
        place the nodes of the network instead.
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
    values: Any = np.divide(covariances, std * std[column], out=np.full(len(std), np.nan), where=std * std[column] > 0)
    own = domain
    name = domain.label(column)
    if isinstance(domain, Variables):
        variable = (name[0] if name[0] in domain.fields else domain.main) if variable is None else variable
        own = domain.fields.get(name[0], domain)
        column = column - domain.spans[name[0]].start
    values = np.clip(values, -1, 1)
    shown, shown_values = one_variable(domain, variable, values)
    view = view_of_variable(domain, shown, pos, polygons)
    if shown is own and layer is None and view.layers:
        layer = view.layers.of_node(column)
    style = {"label": "correlation", "centred": True, **({} if "norm" in style else {"vmin": -1, "vmax": 1}), **style}
    if isinstance(domain, Variables):
        values = {
            key: values[span].squeeze() if domain.parts[key] is None else values[span]
            for key, span in domain.spans.items()
        }
    ax = field(model.graph, values, layer=layer, variable=variable, pos=pos, polygons=polygons, ax=ax, **style)
    if shown is own:
        mark(ax, _place(ax, own, view, column, shown_values[column]), name, 110)
    elif isinstance(domain, Variables) and own is not domain and domain.incidence(name[0], variable) is not None:
        mark(ax, view_of_variable(domain, own, pos, polygons).on(ax).xy[column], name, 110)
    title = _shown(shown, view, layer)[1]
    other = f" of {plain(variable)}" * (isinstance(domain, Variables) and variable != name[0])
    set_title(ax, f"Correlation{other} with node {plain(name)}" + f", in {title}" * bool(title))
    return ax


def _place(ax: Axes, domain: Domain, view: View, column: int, value: float) -> Any:
    """Return the point at which `field` draws a node."""
    x, y = view.on(ax).xy[column]
    return x, value if isinstance(domain, Grid) and len(domain.shape) == 1 and view.layers else y


def _is_sliced(layer: Any) -> bool:
    """Return whether `layer` indexes a lattice's array directly, as ``np.s_[:, 3]`` does for a section."""
    return isinstance(layer, tuple) and any(isinstance(each, slice) or each is Ellipsis for each in layer)


def _shown(domain: Domain, view: View, layer: Any) -> tuple[Bools, str]:
    """Return a mask of the nodes to draw, and the title that names their layer."""
    if isinstance(domain, Grid) and view.layers and _is_sliced(layer):
        return np.ones(len(domain), bool), ""
    return view.of_layer(domain, layer)


def _in_factor(product: Any, state: Floats, layer: Any) -> tuple[Domain, Floats, Any]:
    """Return the factor that is shown, the state on it at one node of the other, and the rest of `layer`."""
    side, shown = shown_factor(product)
    layers = layering_of(product)
    first, *rest = layers.key(layers.chosen(layer))
    return shown, state[factor_nodes(product)[1 - side] == first], tuple(rest) or None


def _as_index(grid: Domain, layer: Any) -> tuple[Any, ...]:
    """Return a layer as an index into the lattice's array."""
    if _is_sliced(layer):
        return tuple(layer)
    layers = layering_of(grid)
    index = dict(zip(layer_axes(grid), layers.key(layers.chosen(layer)), strict=True))
    return tuple(index.get(axis, slice(None)) for axis in range(len(grid.array.shape)))


# ----------------------------------------------------------------------------------------------------------------------
# The ways to draw values: as a line, an image, or filled regions and points, with their colour scale.


def _draw_line(ax: Axes, along: Any, values: Floats, centred: bool, style: dict[str, Any]) -> None:
    """Draw the values of a one-dimensional lattice. The style's colour limits become the vertical range."""
    style = normalize_kwargs(_around_zero(values, style) if centred else style, Line2D)
    norm, _ = style.pop("norm", None), style.pop("cmap", None)
    low, high = (style.pop(end, getattr(norm, end, None)) for end in ("vmin", "vmax"))
    ax.plot(along, values, **{"color": BLUE, **style})
    if isinstance(norm, str):
        ax.set_yscale(norm)
    if low is not None or high is not None:
        ax.set_ylim(low, high)


def _draw_lattice(ax: Axes, grid: Any, view: View, state: Floats, index: Any, style: dict[str, Any]) -> Any:
    """Draw a layer of a lattice, as an image or as cells. Masked cells show the ground, and NaN is white."""
    image = grid.to_grid(state)[index]
    if image.ndim != 2:
        raise ValueError(f"layer must leave two axes of the shape {grid.shape}, but is {index!r}")
    blank = np.isnan(image) & grid.mask[index] & grid.has_barriers
    if _is_mapped(grid) and not view.indexed and "extent" not in style:
        cells = _draw_cells(ax, grid, view, index, state, style)
        if blank.any() and not cells.get_cmap().get_bad()[3]:
            cells.set_cmap(cells.get_cmap().with_extremes(bad="white"))
        return cells
    rows, columns = image.shape
    down, across = grid.spacing[-2:]
    if "extent" in style or "origin" in style:
        style = {"aspect": down / across, **style}
    else:
        style = {"extent": (-across / 2, (columns - 0.5) * across, (rows - 0.5) * down, -down / 2), **style}
        view.label(ax)
    style = {"origin": "upper", **style}  # The extent assumes it, whatever matplotlib's settings say.
    drawn = ax.imshow(image, **{"interpolation": "nearest", **style})
    if blank.any():
        placed = {key: style[key] for key in ("extent", "origin", "aspect", "transform") if key in style}
        ax.imshow(np.dstack([np.ones((*blank.shape, 3)), blank]), interpolation="nearest", zorder=-0.5, **placed)
    return drawn


def _draw_scattered(ax: Axes, domain: Domain, view: View, state: Floats, shown: Bools, style: dict[str, Any]) -> Any:
    """Draw the values of a graph that is no lattice, as filled regions, coloured edges, a shaded mesh or points."""
    drawn: Any
    style = normalize_kwargs(style, PathCollection)
    xy = view.xy[shown]
    if view.polygons:
        limits = style.pop("vmin", None), style.pop("vmax", None)
        style = {"edgecolor": "grey", "linewidth": 0.3, **style}
        drawn = view.regions(shown, array=np.ma.masked_invalid(state[shown]), **style)
        drawn.set_clim(*limits)
        ax.add_collection(drawn)
        ax.autoscale_view()
    elif view.lines is not None:
        drawn = _draw_edges(ax, view.segments()[shown], state[shown], style)
    elif not _is_surface(domain, view) or (drawn := _draw_triangles(ax, domain, view, state, style)) is None:
        view.draw_ground(ax, domain, shown)
        outline = {"edgecolor": "grey", "linewidth": 0.3 * (len(xy) < 2000)}
        area = marker_area(len(xy) or 1) * (0.6 if is_network(domain) else 2)  # A network's edges must show too.
        drawn = scatter(ax, xy[:, 0], xy[:, 1], area, c=state[shown], **{**outline, **style})
        ax.update_datalim(view.xy)
    view.fix_aspect(ax, view.xy)
    view.label(ax)
    return drawn


def _draw_edges(ax: Axes, segments: Floats, values: Floats, style: dict[str, Any]) -> LineCollection:
    """Colour a network's edges. A grey rim keeps pale ones visible, and the largest values lie on top."""
    style = {"linewidth": float(np.clip(50 / np.sqrt(len(values) or 1), 0.8, 3.5)), "capstyle": "round", **style}
    limits = style.pop("vmin", None), style.pop("vmax", None)
    order = np.argsort(np.nan_to_num(np.abs(values)), kind="stable")
    if np.ndim(style["linewidth"]):
        style["linewidth"] = np.asarray(style["linewidth"])[order]
    rim = LineCollection([*segments[order]], colors=GREY, linewidths=np.add(style["linewidth"], 0.7), capstyle="round")
    drawn = LineCollection([*segments[order]], array=np.ma.masked_invalid(values[order]), **style)
    drawn.set_clim(*limits)
    for lines in rim, drawn:
        ax.add_collection(lines, autolim=not isinstance(ax, Globe))
    ax.autoscale_view()
    return drawn


def _colour_bar(ax: Axes, drawn: Any, label: str) -> None:
    """Add the colour bar, which ends in an arrow where values lie beyond it."""
    drawn.autoscale_None()
    values = np.ma.masked_invalid(drawn.get_array()).compressed()
    low, high = drawn.get_clim()
    slack = 1e-9 * (high - low) if len(values) else 0.0
    below, above = len(values) and values.min() < low - slack, len(values) and values.max() > high + slack
    extend = "both" if below and above else "min" if below else "max" if above else None
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.02, 0, 0.025, 1)), label=label, extend=extend)


def _around_zero(state: Floats, style: dict[str, Any]) -> dict[str, Any]:
    """Return the style, with any ends of its scale that it leaves open set symmetrically around 0."""
    norm = style.get("norm")
    given = [abs(end) for end in (style.get("vmin"), style.get("vmax")) if end is not None]
    reach = max(given, default=0) or float(np.abs(state[np.isfinite(state)]).max(initial=0)) or 1.0
    if norm is None or isinstance(norm, str):  # matplotlib takes ends beside a scale's name, but not beside a norm.
        return {**style, **{key: end for key, end in (("vmin", -reach), ("vmax", reach)) if style.get(key) is None}}
    norm = norm if norm.scaled() else copy.deepcopy(norm)
    norm.autoscale_None([-reach, reach])
    return {**style, "norm": norm}


# ----------------------------------------------------------------------------------------------------------------------
# The cells of a lattice or a mesh, filled, in their real coordinates.

_WIDEST = 45.0  # degrees of longitude. A wider cell holds a pole, and has no outline on this map.


def _is_mapped(domain: Domain) -> bool:
    """Return whether this is a lattice with real coordinates in at least two dimensions."""
    return isinstance(domain, Grid) and domain.places is not None and min(len(domain.shape), domain.width) > 1


def _is_surface(domain: Domain, view: View) -> bool:
    """Return whether this is a mesh of which no part hides another."""
    return isinstance(domain, Mesh) and (
        domain.width == 2 or (domain.simplices.shape[1] == 3 and view.layers is not None and not view.layers.shape)
    )


def _draw_triangles(ax: Axes, mesh: Any, view: View, state: Floats, style: dict[str, Any]) -> Any:
    """Shade a mesh's triangles. Return None, and draw nothing, if gaps would hide some known values."""
    flat = mesh.simplices if mesh.simplices.shape[1] == 3 else np.empty((0, 3), np.int64)
    triangles = np.vstack([flat, mesh.quads[:, :3], mesh.quads[:, [0, 2, 3]]])
    known = np.isfinite(state)
    used = np.isin(np.arange(len(state)), triangles)
    triangles = triangles[known[triangles].all(axis=1)]
    if len(triangles) == 0 or len(np.unique(triangles)) < np.count_nonzero(known & used):
        return None
    corners = view.xy[triangles]
    if view.spherical and (seam_of(ax) is not None or not isinstance(ax, Globe)):
        corners, triangles = _round_the_globe(corners, triangles)
    corners, plane = on_plane(ax, corners) if view.spherical else (corners, {})
    if mesh.spherical and is_cartopy(ax):
        whole = _are_whole(ax, corners)
        corners, triangles = corners[whole], triangles[whole]
    style = {"shading": "gouraud", "triangles": np.arange(triangles.size).reshape(-1, 3), **plane, **style}
    drawn = ax.tripcolor(corners[..., 0].ravel(), corners[..., 1].ravel(), state[triangles].ravel(), **style)
    if not plane and not is_cartopy(ax):
        low = view.xy[triangles].min(axis=(0, 1))
        high = view.xy[triangles].max(axis=(0, 1))
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    return drawn


def _are_whole(ax: Any, outlines: Floats) -> Bools:
    """Return whether each cell is visible in a cartopy projection, and is not torn across the map's edge."""
    return np.ptp(outlines[..., 0], axis=1) < np.ptp(ax.projection.x_limits) / 2


def _round_the_globe(corners: Floats, triangles: Ints) -> tuple[Floats, Ints]:
    """Repeat the triangles that cross the date line on both sides, and drop those around a pole."""
    across = np.ptp(corners[..., 0], axis=1) > 180
    corners[..., 0] = beside(corners[..., 0], corners[..., 0].max(axis=1, keepdims=True), 360)
    corners = np.vstack([corners, corners[across] - [360, 0]])
    triangles = np.vstack([triangles, triangles[across]])
    whole = np.ptp(corners[..., 0], axis=1) < 180
    return corners[whole], triangles[whole]


def _draw_cells(ax: Axes, grid: Grid, view: View, layer: Any, state: Floats, style: dict[str, Any]) -> PolyCollection:
    """Fill a lattice's cells at their real coordinates. `layer` indexes its array, and leaves two axes."""
    assert grid.places is not None
    places, columns = (grid.in_one_piece(each)[layer] for each in (grid.places.grid, grid.column_grid))
    centres = places[..., shown_coordinates(grid)[0]]
    shown = columns >= 0
    if not is_cartopy(ax):
        centres[shown] = view.xy[columns[shown]]
    outlines = _outlines(centres, grid.spherical)
    shown &= np.isfinite(outlines).all(axis=(2, 3))
    shown &= np.ptp(outlines[..., 0], axis=2) < (_WIDEST if grid.spherical else np.inf)
    outlines = outlines[shown]
    values = state[columns[shown]]
    if (seam := seam_of(ax)) is not None:  # A cell across the map's edge is drawn on both sides.
        turns = 360.0 * (outlines[..., 0].min(axis=1) < seam) - 360.0 * (outlines[..., 0].max(axis=1) > seam + 360)
        across = np.flatnonzero(turns)
        outlines = np.vstack([outlines, outlines[across] + turns[across, None, None] * [1, 0]])
        values = np.append(values, values[across])
    outlines, plane = on_plane(ax, outlines) if grid.spherical else (outlines, {})
    if grid.spherical and is_cartopy(ax):
        whole = _are_whole(ax, outlines)
        outlines, values = outlines[whole], values[whole]
    style = {"edgecolors": "face", "linewidths": 0.2, **plane, **style}
    limits = style.pop("vmin", None), style.pop("vmax", None)
    cells = PolyCollection(list(outlines), array=values, **style)
    cells.set_clim(*limits)
    ax.add_collection(cells)
    if is_cartopy(ax):
        ax.autoscale_view(tight=True)
    elif not plane and len(outlines):
        ax.autoscale(tight=True)
        ax.set_aspect(view.aspect if grid.spherical or 0.2 < np.divide(*np.ptp(outlines, axis=(0, 1))) < 5 else "auto")
    view.label(ax)
    return cells


def _outlines(centres: Floats, spherical: bool) -> Floats:
    """Return four corners for each cell, in the shape (rows, columns, 4, 2).

    A corner is the mean of the four centres around it. Beyond the border, the centres are continued in a straight line.
    """
    rows, columns = centres.shape[:2]
    padded = np.pad(centres, ((1, 1), (1, 1), (0, 0)), constant_values=np.nan)

    def towards(row: int, column: int) -> Floats:
        steps = padded[1 + row : 1 + row + rows, 1 + column : 1 + column + columns] - centres
        if spherical:
            steps[..., 0] = eastward(steps[..., 0])
        return steps

    def known(first: Floats, second: Floats) -> Floats:
        return np.where(np.isnan(first), second, first)

    corners = []
    for row, column in ((-1, -1), (-1, 1), (1, 1), (1, -1)):
        down = known(towards(row, 0), -towards(-row, 0))
        across = known(towards(0, column), -towards(0, -column))
        corners.append(centres + (down + across + known(towards(row, column), down + across)) / 4)
    return np.stack(corners, axis=2)
