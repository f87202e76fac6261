"""Pictures of sets of nodes: neighbourhoods, blocks and the levels of an order."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Hashable
from itertools import pairwise
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.patches import FancyArrowPatch

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._domains._composite import Variables
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._domains._grid import Grid
from gmrf_enkf._domains._line_graph import LineGraph
from gmrf_enkf._regression._levels import level_ends
from gmrf_enkf.filtering._updates import Block, block_sets
from gmrf_enkf.graphs._graph import domain_of
from gmrf_enkf.graphs._neighbourhood import Neighbourhood, structure_of
from gmrf_enkf.plot._globe import Globe, is_cartopy
from gmrf_enkf.plot._style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    SKY,
    VERMILION,
    axes,
    colours_of,
    is_narrow,
    legend,
    marker_area,
    plain,
    scatter,
    set_title,
)
from gmrf_enkf.plot._view import View, view_of

_MOST_PANELS = 16
_LABEL_WIDTH = 24  # letters in a line of the legend, beyond which it would squeeze the picture
_FEWEST_COLOURS = 6  # in the picture of an order
_Sets = list[tuple[Ints, dict[str, Any]]]


def neighbourhood(
    neighbourhood: Neighbourhood,
    node: Hashable,
    *,
    layer: int | tuple[int, ...] | None = None,
    pos: Any = None,
    polygons: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a node's Markov blanket, with an arrow from each of its parents.

    On a lattice in C order, as under a stencil, its bounding box and its envelope come too. A network's edges lie
    underneath, and each of several variables has its own colour.

    Parameters
    ----------
    neighbourhood : Neighbourhood
        The parents of each node.
    node : hashable
        The node's label.
    layer : int or tuple of int, optional
        The level or the time to draw, as for `field`. By default each that is involved has a panel.
    pos : dict, table or array_like of shape (nodes, 2), optional
        An (x, y) for each node, in the place of its coordinates. For a line graph or several variables, a dict may
        place the nodes of the network instead.
    polygons : dict, table or sequence, optional
        A region for each node: a shapely or GeoJSON geometry, or an array of corners.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ten = ge.Neighbourhood.from_stencil(ge.lattice((9, 9)), ge.stencils.TEN)
    >>> ax = ge.plot.neighbourhood(ten, (4, 4))
    """
    structure = structure_of(neighbourhood)
    sets = _Sets()
    domain = structure.domain
    column = structure.domain.index(node)
    if isinstance(domain, Grid) and (np.diff(structure.dag.order) > 0).all():
        box = {"marker": "s", "grow": 3}
        sets.append((domain.indices(neighbourhood.envelope(node)), {"label": "Ω, envelope", "color": "#D6ECF8", **box}))
        sets.append((domain.indices(neighbourhood.bounding_box(node)), {"label": "Ψ, box", "color": "#F7D999", **box}))
    blanket = domain.indices(neighbourhood.markov_blanket(node))
    parents = structure.parents_of(column)
    by_variable = isinstance(domain, Variables) and polygons is None
    if isinstance(domain, Variables) and by_variable:
        sets += _sets_by_variable(domain, blanket, parents)
    else:
        sets.append((blanket, {"label": "∂, Markov blanket", "color": BLUE, "grow": 1.3, "least": 44}))
        sets.append((parents, {"label": "Λ, parents", "color": VERMILION, "marker": "D", "grow": 0.35, "least": 12}))
    ax = axes(ax)
    title = "filled: Λ, parents\nopen: the rest of ∂,\nthe Markov blanket" if by_variable else None
    xy, shown = _draw_sets(ax, domain, view_of(domain, pos, polygons), column, sets, layer, title)
    for parent in parents[shown[parents] & shown[column]]:
        look: Any = {"arrowstyle": "-|>", "mutation_scale": 8, "shrinkB": 6}
        look["color"] = "#555555" if by_variable else VERMILION if polygons is None else "black"
        look["linewidth"] = 0.5 if by_variable else 0.8
        ax.add_artist(FancyArrowPatch(xy[parent], xy[column], connectionstyle="arc3,rad=0.15", **look))
    return ax


def _sets_by_variable(state: Variables, blanket: Ints, parents: Ints) -> _Sets:
    """Give each variable's parents filled markers in its colour, and the rest of its blanket open ones.

    Variables on one graph get ever smaller markers, so that those at one place lie inside each other.
    """
    sets = _Sets()
    earlier: Counter[Domain | None] = Counter()
    for (name, span), colour in zip(state.spans.items(), colours_of(len(state.spans)), strict=True):
        part = state.parts[name]
        size = 0.3 ** earlier[part]
        earlier[part] += 1
        look = {"marker": "s" if isinstance(part, LineGraph) else "o", "grow": size, "least": max(44 * size, 6)}
        own, rest = (
            each[(each >= span.start) & (each < span.stop)] for each in (parents, np.setdiff1d(blanket, parents))
        )
        ring = {"facecolors": "white", "edgecolors": colour, "linewidths": 1.0}
        sets.append((rest, {**look, **ring} | ({} if len(own) else {"label": plain(name)})))
        sets.append((own, {**look, "color": colour, "label": plain(name)}))
    return sets


def block(
    graph: Any,
    update: Block,
    node: Hashable,
    *,
    layer: int | tuple[int, ...] | None = None,
    pos: Any = None,
    polygons: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the block C that holds a node, with its expansions D and E.

    Parameters
    ----------
    graph : Graph or networkx.Graph
        The graph of the state.
    update : Block
        The update whose blocks are meant.
    node : hashable
        The node's label.
    layer : int or tuple of int, optional
        The level or the time to draw, as for `field`. By default each that is involved has a panel, or
        among more than 16 the node's own is drawn.
    pos : dict, table or array_like of shape (nodes, 2), optional
        An (x, y) for each node, in the place of its coordinates. For a line graph or several variables, a dict may
        place the nodes of the network instead.
    polygons : dict, table or sequence, optional
        A region for each node: a shapely or GeoJSON geometry, or an array of corners.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ax = ge.plot.block(ge.lattice((30, 30)), ge.Block(10, 2, 2), (15, 15))
    """
    domain = domain_of(graph)
    column = domain.index(node)
    C, D, E = next(sets for sets in block_sets(update, domain) if column in sets.C)
    sets: _Sets = [
        (np.setdiff1d(E, D), {"label": "E, marginalised", "color": SKY, "marker": "^"}),
        (np.setdiff1d(D, C), {"label": "D, updated", "color": ORANGE}),
        (C, {"label": "C, kept", "color": GREEN, "marker": "s"}),
    ]
    view = view_of(domain, pos, polygons)
    if layer is None and view.layers and len(np.unique(view.layers.numbers[E])) > _MOST_PANELS:
        layer = view.layers.of_node(column)
    _draw_sets(ax := axes(ax), domain, view, column, sets, layer)
    return ax


def levels(
    neighbourhood: Neighbourhood,
    *,
    layer: int | tuple[int, ...] | None = None,
    pos: Any = None,
    polygons: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the nodes by their rank in the sequential order, from dark to light.

    The colour changes at each level that `AdaptivePrior` learns apart, and at least after each sixth of the nodes.

    Parameters
    ----------
    neighbourhood : Neighbourhood
        The parents of each node.
    layer : int or tuple of int, optional
        The level or the time to draw, as for `field`. By default each has a panel, or among more than
        16 the middle one is drawn.
    pos : dict, table or array_like of shape (nodes, 2), optional
        An (x, y) for each node, in the place of its coordinates. For a line graph or several variables, a dict may
        place the nodes of the network instead.
    polygons : dict, table or sequence, optional
        A region for each node: a shapely or GeoJSON geometry, or an array of corners.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ax = ge.plot.levels(ge.Neighbourhood.nearest(ge.lattice((20, 20)), 4))
    """
    structure = structure_of(neighbourhood)
    domain = structure.domain
    order = structure.dag.order
    view = view_of(domain, pos, polygons)
    runs = _runs_of(len(order))
    is_map = isinstance(ax, Globe) or is_cartopy(ax)
    if layer is None and view.layers and 1 < np.prod(view.layers.shape) <= _MOST_PANELS and not is_map:
        ax = axes(ax)
        view = view.in_one_piece()
        shown = np.ones(len(domain), bool)
        title = ""
        view.label(ax)
        view = _apart(ax, view, shown, 0.06 * np.ptp(view.xy, axis=0).max())[0]
    else:
        ax, view = view.axes(ax)
        shown, title = view.of_layer(domain, layer)
        view.label(ax)
    view.draw_ground(ax, domain, shown)
    colours = plt.get_cmap("viridis")(np.linspace(0, 0.9, len(runs)))
    for number, ((first, stop), colour) in enumerate(zip(runs, colours, strict=True)):
        nodes = order[first:stop][shown[order[first:stop]]]
        finest = marker_area(shown.sum() or 1)
        level_end, *later = (end for end in level_ends(len(order), len(order)) if end >= stop)
        area = min(marker_area(shown[order[:level_end]].sum() or 1), finest * 2.5 ** len(later))
        look = {"color": colour, "linewidths": 0, "zorder": 2 - number / len(runs), "rasterized": stop > 1e4}
        _draw_nodes(ax, view, nodes, area, label=f"{first + 1:,} to {stop:,}", **look)
    view.fix_aspect(ax, view.xy)
    if is_narrow(ax):  # A legend beneath would take half the panel's height.
        scale = ScalarMappable(BoundaryNorm([0, *(stop for _, stop in runs)], len(runs)), ListedColormap(colours))
        ax.figure.colorbar(scale, cax=ax.inset_axes((1.02, 0, 0.04, 1)), label="rank in the order")
    else:
        legend(ax, "rank in the order")
    if title:
        set_title(ax, title)
    return ax


def _runs_of(count: int) -> list[tuple[int, int]]:
    """Cut an order at the adaptive prior's levels, and then cut each level that holds over a sixth of it evenly."""
    ends = [0]
    for first, stop in pairwise(level_ends(count, count)):
        parts = min(-(-_FEWEST_COLOURS * (stop - first) // count), stop - first)
        ends += [first + (stop - first) * (part + 1) // parts for part in range(parts)]
    return list(pairwise(ends))


def mark(ax: Axes, place: Any, label: Any, area: float = 160) -> None:
    """Mark one node with a star."""
    look: Any = {"marker": "*", "color": "black", "edgecolors": "white", "linewidths": 0.6, "zorder": 4}
    ax.scatter(
        place[0],
        place[1],
        s=area,
        label=textwrap.fill(f"node {plain(label)}", _LABEL_WIDTH, break_long_words=False, break_on_hyphens=False),
        **look,
    )


def _draw_sets(
    ax: Axes, domain: Domain, whole: View, column: int, sets: _Sets, layer: Any, key: str | None = None
) -> tuple[Floats, Bools]:
    """Draw sets of nodes around one node, with later sets on top, and crop the axes to them.

    Return the place of every node, and a mask of those that are shown. `key` is the legend's title.
    """
    if isinstance(ax, Globe) or (whole.spherical and is_cartopy(ax)):
        raise ValueError(
            "The sets around a node are drawn as seen from above it, so give plain axes and no Globe or map"
        )
    involved = np.concatenate([[column], *(columns for columns, _ in sets)]).astype(np.int64)
    view = whole.around(column)
    margin = np.ptp(view.xy[involved], axis=0) * 0.06 + 1.5 * _steps(domain, view, column)
    view.label(ax)
    if layer is None and view.layers and np.ptp(view.layers.numbers[involved]):
        view, near = _apart(ax, view, involved, margin)
    else:
        shown, title = view.of_layer(domain, view.layers.of_node(column) if layer is None and view.layers else layer)
        low, high, near = _box(view, involved, margin)
        near &= shown
        _crop(ax, view, low, high)
        view.name_ticks_as(ax, whole)
        set_title(ax, title or ax.get_title())
    xy = view.xy
    area = marker_area(int(near.sum()) or 1)
    view.draw_ground(ax, domain, near)
    if not view.polygons:
        scatter(ax, xy[near, 0], xy[near, 1], area / 4, color=GREY, linewidths=0, rasterized=bool(near.sum() > 1e4))
    for columns, style in sets:
        options = {"linewidths": 0, **style}
        columns = columns[near[columns]]
        size = max(area * options.pop("grow", 1), options.pop("least", 0))
        if len(columns):
            _draw_nodes(ax, view, columns, size, **options)
    if near[column]:
        mark(ax, xy[column], domain.label(column))
    if ax.get_legend_handles_labels()[0]:
        legend(ax, key)
    return xy, near


def _draw_nodes(ax: Axes, view: View, nodes: Ints, area: float, **style: Any) -> None:
    """Draw some nodes as markers, or as filled regions if the view has polygons."""
    if not view.polygons:
        scatter(ax, view.xy[nodes, 0], view.xy[nodes, 1], area, **style)
        return
    shown = np.isin(np.arange(len(view.xy)), nodes)
    ax.add_collection(view.regions(shown, facecolor=style["color"], edgecolor="white", linewidth=0.5))
    ax.fill([], [], color=style["color"], label=style["label"])


def _box(view: View, nodes: Any, margin: Any) -> tuple[Floats, Floats, Bools]:
    """Return the two corners of a box around some nodes, and a mask of all the nodes that lie in it."""
    low, high = view.xy[nodes].min(axis=0) - margin, view.xy[nodes].max(axis=0) + margin
    return low, high, ((view.xy >= low) & (view.xy <= high)).all(axis=1)


def _crop(ax: Axes, view: View, low: Floats, high: Floats) -> None:
    """Limit the axes to the box between two corners."""
    ax.set(xlim=(low[0], high[0]), ylim=(high[1], low[1]) if view.downward else (low[1], high[1]))
    view.fix_aspect(ax, np.array([low, high]))


def _apart(ax: Axes, view: View, nodes: Any, margin: Any) -> tuple[View, Bools]:
    """Frame a panel for each layer that holds any of these nodes. Return the view on the panels, and their nodes."""
    assert view.layers is not None
    low, high, near = _box(view, nodes, margin)
    numbers = np.unique(view.layers.numbers[nodes])
    size = high - low
    up = -1 if view.downward else 1
    across = int(np.clip(np.ceil(np.sqrt(len(numbers) * size[1] * view.aspect / size[0])), 1, len(numbers)))
    rows, places = np.divmod(np.arange(len(numbers)), across)
    shifts = np.column_stack([1.06 * size[0] * places, -up * (size[1] + 0.06 * across * size[0] / view.aspect) * rows])
    for number, shift in zip(numbers, shifts, strict=True):
        x, y = (low + shift + size * [[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]).T
        ax.plot(x, y, color=GREY, linewidth=0.8, clip_on=False)
        look: Any = {"textcoords": "offset points", "fontsize": "x-small", "annotation_clip": False}
        ax.annotate(
            view.layers.name(number), np.add(shift, (low[0], (low if view.downward else high)[1])), (0, 2), **look
        )
    ends = zip(view.names, view.xy[near].min(axis=0), view.xy[near].max(axis=0), strict=True)
    across_label, up_label = (f"{plain(name)} {first:.3g} to {last:.3g}, in each" for name, first, last in ends)
    ax.set(xticks=[], yticks=[], frame_on=False, xlabel=across_label, ylabel=up_label)
    _crop(ax, view, low + shifts.min(axis=0), high + shifts.max(axis=0))
    panels = np.minimum(np.searchsorted(numbers, view.layers.numbers), len(numbers) - 1)
    return view.moved(shifts[panels]), near & (numbers[panels] == view.layers.numbers)


def _steps(domain: Domain, view: View, column: int) -> Any:
    """Return how far a node's edges typically reach along each axis of the picture."""
    row = domain.lengths[[column]].indices
    gaps = np.abs(view.xy[row] - view.xy[column])
    steps = np.array([np.median(gap[gap > 0]) if gap.any() else 0.0 for gap in gaps.T])
    return np.where(steps > 0, steps, steps.max() or 1.0)
