"""The ways to draw values: as a line, an image, or filled regions and points, with their colour scale."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import PathCollection
from matplotlib.lines import Line2D

from gmrf_enkf._arrays import Bools, Floats
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.plot._cells import draw_cells, draw_triangles, is_mapped, is_surface
from gmrf_enkf.plot._style import BLUE, marker_area, scatter
from gmrf_enkf.plot._view import View


def draw_line(ax: Axes, along: Any, values: Floats, centred: bool, style: dict[str, Any]) -> None:
    style = normalize_kwargs(around_zero(values, style) if centred else style, Line2D)
    norm, _ = style.pop("norm", None), style.pop("cmap", None)
    low, high = (style.pop(end, getattr(norm, end, None)) for end in ("vmin", "vmax"))
    ax.plot(along, values, **{"color": BLUE, **style})
    if isinstance(norm, str):
        ax.set_yscale(norm)
    if low is not None or high is not None:
        ax.set_ylim(low, high)


def draw_lattice(ax: Axes, grid: Any, view: View, state: Floats, index: Any, style: dict[str, Any]) -> Any:
    """Masked cells show the ground, and NaN on the others is white."""
    image = grid.to_grid(state)[index]
    if image.ndim != 2:
        raise ValueError(f"layer must leave two axes of the shape {grid.shape}, but is {index!r}")
    blank = np.isnan(image) & grid.mask[index] & grid.has_barriers
    if is_mapped(grid) and not view.indexed and "extent" not in style:
        cells = draw_cells(ax, grid, view, index, state, style)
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
    drawn = ax.imshow(image, **{"interpolation": "nearest", **style})
    if blank.any():
        placed = {key: style[key] for key in ("extent", "origin", "aspect", "transform") if key in style}
        ax.imshow(np.dstack([np.ones((*blank.shape, 3)), blank]), interpolation="nearest", zorder=-0.5, **placed)
    return drawn


def draw_scattered(ax: Axes, domain: Domain, view: View, state: Floats, shown: Bools, style: dict[str, Any]) -> Any:
    """Filled regions, a filled mesh or points."""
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
    elif not is_surface(domain, view) or (drawn := draw_triangles(ax, domain, view, state, style)) is None:
        view.draw_ground(ax, domain, shown)
        outline = {"edgecolor": "grey", "linewidth": 0.3 * (len(xy) < 2000)}
        drawn = scatter(ax, xy[:, 0], xy[:, 1], 2 * marker_area(len(xy) or 1), c=state[shown], **{**outline, **style})
        ax.update_datalim(view.xy)
    view.fix_aspect(ax, view.xy)
    view.label(ax)
    return drawn


def colour_bar(ax: Axes, drawn: Any, label: str) -> None:
    """It ends in an arrow where values lie beyond it."""
    drawn.autoscale_None()
    values = np.ma.masked_invalid(drawn.get_array()).compressed()
    low, high = drawn.get_clim()
    slack = 1e-9 * (high - low) if len(values) else 0.0
    below, above = len(values) and values.min() < low - slack, len(values) and values.max() > high + slack
    extend = "both" if below and above else "min" if below else "max" if above else None
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.02, 0, 0.025, 1)), label=label, extend=extend)


def around_zero(state: Floats, style: dict[str, Any]) -> dict[str, Any]:
    """The style, with the ends of its scale that it leaves open set around 0."""
    norm = style.get("norm")
    given = [abs(end) for end in (style.get("vmin"), style.get("vmax")) if end is not None]
    reach = max(given, default=0) or float(np.abs(state[np.isfinite(state)]).max(initial=0)) or 1.0
    if norm is None or isinstance(norm, str):  # matplotlib takes ends beside a scale's name, but not beside a norm.
        return {**style, **{key: end for key, end in (("vmin", -reach), ("vmax", reach)) if style.get(key) is None}}
    norm = norm if norm.scaled() else copy.deepcopy(norm)
    norm.autoscale_None([-reach, reach])
    return {**style, "norm": norm}
