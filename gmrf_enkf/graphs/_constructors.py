"""The functions that make a lattice, and a state of several variables."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

from numpy.typing import ArrayLike

from gmrf_enkf._arrays import as_count
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._variables import Numbers, in_one_space
from gmrf_enkf.graphs._graph import Graph, Lattice, domain_of
from gmrf_enkf.graphs._readers._arrays import read_grid


def lattice(
    shape: int | Sequence[int],
    *,
    mask: ArrayLike | None = None,
    periodic: bool | Sequence[bool] = False,
    spacing: float | Sequence[float] = 1.0,
    coordinates: Any = None,
    spherical: bool = False,
) -> Lattice:
    """Make a lattice in any dimension, with edges along its axes.

    Parameters
    ----------
    shape : int or sequence of int
        The number of cells along each axis.
    mask : array_like of bool, optional
        Of that shape, and True on the active cells. By default all are. If it is a DataArray, labelled states are
        aligned with it.
    periodic : bool or sequence of bool, default False
        Whether every axis, or each, wraps around.
    spacing : float or sequence of float, default 1.0
        The distance between cells, along every axis or along each.
    coordinates : array_like of shape (n1, n2, ..., dimensions), or a vector for each axis, optional
        Each cell's place, for uneven levels or a curved grid. It replaces `spacing`.
    spherical : bool, default False
        Whether a place is (longitude, latitude) in degrees, perhaps followed by a depth in any unit.

    Returns
    -------
    Lattice
        A node for each active cell.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.lattice((2, 2), mask=[[True, False], [True, True]]).nodes
    [(0, 0), (1, 0), (1, 1)]
    """
    return Lattice(read_grid(shape, mask, periodic, spacing, coordinates, spherical))


def variables(graphs: Mapping[Any, Any]) -> Graph:
    """Join several variables into one state.

    The variables lie in one space. A surface's coordinates (y, x) are matched with the last two of a volume's (z, y,
    x), and on the sphere longitude and latitude come first in both. Graphs without coordinates are matched by their
    labels.

    Parameters
    ----------
    graphs : dict
        For each variable's name its graph, or None for a global parameter, which is a single number. A whole
        number gives a vector of so many global parameters.

    Returns
    -------
    Graph
        Its nodes are labelled (name, label). Its ensembles are dicts or Datasets.

    Raises
    ------
    ValueError
        If two variables lie nowhere near each other.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.variables({"h": ge.lattice(2), "drag": None}).nodes
    [('h', (0,)), ('h', (1,)), ('drag', None)]
    """
    if not isinstance(graphs, Mapping) or not graphs:
        raise TypeError(
            'variables takes a dict with a graph, a size or None for each name, such as {"h": grid, "drag": None}'
        )
    parts: dict[Hashable, Domain | None] = {}
    converted: dict[int, Domain] = {}  # Variables on one networkx graph share its domain.
    for name, graph in graphs.items():
        if graph is None:
            parts[name] = None
        elif isinstance(graph, Real):
            parts[name] = Numbers(as_count(graph, f"The size of {name!r}", 1))
        else:
            parts[name] = converted[id(graph)] = converted.get(id(graph)) or domain_of(graph)
    return Graph(in_one_space(parts))
