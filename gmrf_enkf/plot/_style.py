"""What the pictures share: colours, axes, and where nodes are drawn."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from gmrf_enkf._arrays import Floats, Ints, rows_of
from gmrf_enkf.graphs._graph import Graph
from gmrf_enkf.graphs._lattice import Lattice

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, VERMILION, SKY, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#BBBBBB"

_MOST_EDGES = 3_000


def axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="compressed")[1] if ax is None else ax


def legend_beside(ax: Axes) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, borderaxespad=0)


def positions(graph: Graph) -> Floats:
    """Each node's (x, y). Further lattice axes are drawn obliquely, and a graph without coordinates is laid out."""
    if isinstance(graph, Lattice):
        cells = graph._cells.astype(float)
        if cells.shape[1] == 1:
            return np.column_stack([cells, np.zeros(len(graph))])
        depth = (
            np.ravel_multi_index(tuple(graph._cells.T[:-2]), graph.shape[:-2]) if cells.shape[1] > 2 else np.zeros(1)
        )
        return cells[:, :-3:-1] + (0.7 * depth / (depth.max() + 1))[:, None]
    if graph.coordinates is not None:
        return np.column_stack([graph.coordinates, np.zeros(len(graph))])[:, :2]
    return graph._memo.get("layout", lambda: _layout(graph))


def _layout(graph: Graph) -> Floats:
    import networkx as nx

    g = nx.from_scipy_sparse_array(graph.adjacency().astype(float))
    small = len(graph) <= 300 and nx.is_connected(g)
    places = nx.kamada_kawai_layout(g) if small else nx.spring_layout(g, seed=0)
    return np.array([places[node] for node in range(len(graph))])


def label_axes(ax: Axes, graph: Graph) -> None:
    if isinstance(graph, Lattice):
        flat = len(graph.shape) == 1
        ax.set(xlabel="index" if flat else "column", ylabel="" if flat else "row")
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
        if flat:
            ax.set_yticks([])
        elif not ax.yaxis_inverted():
            ax.invert_yaxis()
    elif graph.coordinates is None:
        ax.set(xlabel="layout x", ylabel="layout y", xticks=[], yticks=[])
    else:
        ax.set(xlabel="longitude" if graph.spherical else "x", ylabel="latitude" if graph.spherical else "y")


def draw_edges(ax: Axes, graph: Graph, xy: Floats) -> None:
    """The edges of a graph that is not a lattice, if they are few. None is drawn across the date line."""
    if isinstance(graph, Lattice) or graph._lengths.nnz > 2 * _MOST_EDGES:
        return
    tails, heads = rows_of(graph._lengths.indptr), graph._lengths.indices
    shown = (tails < heads) & ~(graph.spherical & (np.abs(xy[tails, 0] - xy[heads, 0]) > 180))
    segments: Any = np.stack([xy[tails[shown]], xy[heads[shown]]], axis=1)
    ax.add_collection(LineCollection(segments, colors="#DDDDDD", linewidths=0.6, zorder=0))


def marker_area(count: int) -> float:
    return float(np.clip(12_000 / count, 1, 90))


def draw_sets(ax: Axes, graph: Graph, layers: list[tuple[Ints, dict[str, Any]]]) -> Axes:
    """Sets of nodes over the graph, later ones on top. A lattice is cropped to them and a margin."""
    xy = positions(graph)
    near = np.ones(len(graph), bool)
    if isinstance(graph, Lattice):
        drawn = xy[np.concatenate([columns for columns, _ in layers])]
        near = ((xy >= drawn.min(axis=0) - 2) & (xy <= drawn.max(axis=0) + 2)).all(axis=1)
    area = marker_area(int(near.sum()))
    draw_edges(ax, graph, xy)
    ax.scatter(xy[near, 0], xy[near, 1], s=area / 4, color=GREY, linewidths=0)
    for columns, style in layers:
        options = {"linewidths": 0, **style}
        ax.scatter(xy[columns, 0], xy[columns, 1], s=area * options.pop("grow", 1), **options)
    if not (isinstance(graph, Lattice) and len(graph.shape) == 1):
        ax.set_aspect("equal")
    label_axes(ax, graph)
    legend_beside(ax)
    for handle in ax.get_legend().legend_handles:  # type: ignore[union-attr]
        handle.set_sizes([70])  # type: ignore[union-attr]
    return ax
