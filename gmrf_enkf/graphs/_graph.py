"""The public graphs and the functions that make them. Each checks its input and wraps a `Domain`."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from gmrf_enkf._arrays import Bools, Floats, Ints, as_count, read_only
from gmrf_enkf._domains._composite import Extended, Numbers, Product, Variables, in_one_space
from gmrf_enkf._domains._domain import Domain, Mesh
from gmrf_enkf._domains._grid import Grid, Layers, Places
from gmrf_enkf._domains._line_graph import LineGraph, line_graph_on
from gmrf_enkf._domains._space import Space
from gmrf_enkf._labels._axes import axes_from, plain_axes
from gmrf_enkf._readers._arrays import is_pysal, read_adjacency, read_grid, read_mesh, read_points
from gmrf_enkf._readers._networkx import read_graph, read_line_graph, with_weights, write_graph
from gmrf_enkf._readers._xarray import read_xarray
from gmrf_enkf._runtime import nx
from gmrf_enkf._runtime._pickling import Stored

_wrappers: WeakValueDictionary[Domain, Graph] = WeakValueDictionary()


class Graph(Stored):
    """The nodes of a state, with their labels, their edges and perhaps their coordinates.

    Make one with `lattice`, `line_graph`, `variables` or a ``from_`` method: the constructor is private. Node i is
    column i of an ensemble. A graph never changes, and supports ``len``, ``in`` and iteration over its labels. Wherever
    a graph is asked for, a networkx graph or libpysal's weights serve too.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.Graph.from_adjacency([[0, 1], [1, 0]], labels="ab").nodes
    ['a', 'b']
    """

    _INTERNAL = ("_domain",)

    def __init__(self, domain: Domain) -> None:
        self._domain, _wrappers[domain] = domain, self

    @staticmethod
    def from_networkx(g: nx.Graph) -> Graph:
        """Read a networkx graph, and keep its labels and their order.

        Direction and self-loops are dropped, and the shortest of parallel edges counts. What `to_networkx` made of a
        lattice, a mesh or several variables is that again, also after GraphML, unless its edges or places were changed.
        Periodic seams then stay for as long as an edge crosses them.

        Parameters
        ----------
        g : networkx.Graph
            A node's "pos" is its coordinates, which are (longitude, latitude) in degrees if ``g.graph["spherical"]`` is
            true. In a graph with a "crs", as osmnx makes and saves it, a node's "x" and "y" serve too. An edge's
            "length" defaults to the distance between its ends, or else to 1. Its "weight" is kept for `models`.

        Returns
        -------
        Graph
            The same nodes and edges.

        Raises
        ------
        ValueError
            If only some nodes have a "pos", or a "length" is negative or infinite.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> import networkx as nx
        >>> ge.Graph.from_networkx(nx.path_graph("abc"))
        Graph of 3 nodes and 2 edges, without coordinates
        """
        return graph_of(read_graph(g))

    @staticmethod
    def from_points(
        coordinates: ArrayLike,
        *,
        spherical: bool = False,
        labels: Iterable[Hashable] | None = None,
        neighbours: int = 6,
    ) -> Graph:
        """Join scattered points to their nearest neighbours.

        Parameters
        ----------
        coordinates : array_like of shape (nodes, dimensions)
            The places, in one unit along all axes. Named columns of any table are matched and converted.
        spherical : bool, default False
            Whether the places are (longitude, latitude) in degrees. Lengths are then chords of the unit sphere.
        labels : iterable of hashable, optional
            A distinct label for each node. The default is a table's own index, or else 0, 1, 2, and so on.
        neighbours : int, default 6
            How many of its nearest points each is joined to.

        Returns
        -------
        Graph
            A node for each point.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.Graph.from_points([[10, 60], [11, 59], [5, 62]], spherical=True)
        Graph of 3 nodes and 3 edges, on the sphere
        """
        return graph_of(read_points(coordinates, spherical, labels, neighbours))

    @staticmethod
    def from_adjacency(
        matrix: Any, *, labels: Iterable[Hashable] | None = None, coordinates: ArrayLike | None = None
    ) -> Graph:
        """Make an edge of length 1 for each non-zero entry off the diagonal of a matrix.

        Parameters
        ----------
        matrix : array_like or sparse matrix of shape (nodes, nodes), or libpysal weights
            Its entries are kept as the edges' weights, for `models`.
        labels : iterable of hashable, optional
            A distinct label for each node. The default is a table's index or libpysal's ids, or else 0, 1, 2, and so
            on.
        coordinates : array_like of shape (nodes, dimensions), optional
            The nodes' places.

        Returns
        -------
        Graph
            A node for each row.

        Examples
        --------
        >>> import numpy as np
        >>> import gmrf_enkf as ge
        >>> ge.Graph.from_adjacency(np.eye(4, k=1))
        Graph of 4 nodes and 3 edges, without coordinates
        """
        return graph_of(read_adjacency(matrix, labels, coordinates))

    @staticmethod
    def from_mesh(points: ArrayLike, cells: Any, *, spherical: bool = False) -> Graph:
        """Join a mesh's vertices by the sides of its triangles, quadrilaterals or tetrahedra.

        Nearness then goes round the holes in the mesh, and interpolation follows its cells.

        Parameters
        ----------
        points : array_like of shape (nodes, dimensions)
            The vertices, in up to three dimensions.
        cells : array_like of int, of shape (cells, corners)
            Each cell's corners, as positions in `points` that count from 0. In a mixed mesh the spare ones are −1,
            masked or lacking. A polygon with over four must have them in order round it, and is cut into triangles.
            A cell that is listed twice counts once.
        spherical : bool, default False
            Whether the points are (longitude, latitude) in degrees.

        Returns
        -------
        Graph
            A node for each vertex, labelled by a table's own index or else by its number.

        Raises
        ------
        ValueError
            If a corner is no vertex, cells overlap, or an array looks transposed.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.Graph.from_mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])
        Mesh of 4 nodes and 2 triangles, in 2 dimensions
        """
        return graph_of(read_mesh(points, cells, spherical))

    @staticmethod
    def from_xarray(
        array: Any, *, member_dim: str | None = None, coordinates: Iterable[Hashable] | None = None, mask: Any = None
    ) -> Graph:
        """Read the lattice of a DataArray, or the `variables` of a Dataset.

        With a longitude and a latitude, the coordinates are (longitude, latitude, any others), and a longitude that
        goes all round is periodic. Otherwise the coordinates follow the dimensions. They are found by the CF
        and UGRID conventions, and the graph's ``repr`` says what each was taken to be.

        Parameters
        ----------
        array : xarray.DataArray or xarray.Dataset
            One state or an ensemble. Cells that are always NaN or outside the valid range, or False in a boolean array,
            are masked. A dimension of members or of times is no part of the state.
        member_dim : str, optional
            The name of the members' dimension in an xarray object, where it is not a usual one such as "member".
        coordinates : sequence of str, optional
            The names of the coordinates to take, where there are several, such as ``("XLONG", "XLAT")``. A vertical one
            may vary from column to column, as in ``("lon", "lat", "z_rho")``.
        mask : array_like of bool, or a dict of those by variable, optional
            True where a cell is part of the state. It may lack dimensions, as a coast lacks the levels.

        Returns
        -------
        Graph
            A `Lattice`, a mesh, a graph of stations or of unstructured cells, or several variables.

        Raises
        ------
        ValueError
            If the coordinates are ambiguous. The message names the candidates.

        Examples
        --------
        >>> import numpy as np
        >>> import gmrf_enkf as ge
        >>> import xarray as xr
        >>> places = {"lat": [-30, 30], "lon": [0, 90]}
        >>> ge.Graph.from_xarray(xr.DataArray(np.ones((2, 2)), places))
        Lattice of shape (2, 2) with 4 nodes on the sphere, at (lon, lat): longitude in degrees, latitude in degrees
        """
        return graph_of(read_xarray(array, member_dim, coordinates, mask))

    def to_networkx(self) -> nx.Graph:
        """Convert to networkx, for editing, drawing or saving.

        Returns
        -------
        networkx.Graph
            With "pos" on its nodes, where there are coordinates, and "length" and any "weight" on its edges.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.lattice(2, spacing=5).to_networkx().edges[(0,), (1,)]
        {'length': 5.0}
        """
        return with_weights(
            write_graph(self._domain, self._domain.lengths, directed=False, attribute="length"), self._domain
        )

    @property
    def nodes(self) -> list[Any]:
        """The nodes' labels, in the order of an ensemble's columns."""
        return self._domain.nodes

    @property
    def coordinates(self) -> Floats | None:
        """Each node's place, as a read-only array of the shape (nodes, dimensions), or None."""
        return None if self._domain.coordinates is None else read_only(self._domain.coordinates)

    @property
    def spherical(self) -> bool:
        """Whether the coordinates start with (longitude, latitude) in degrees."""
        return self._domain.spherical

    def adjacency(self) -> sp.csr_array:
        """Give the adjacency matrix.

        Returns
        -------
        scipy.sparse.csr_array of bool, of shape (nodes, nodes)
            A new symmetric matrix, which is True where two nodes share an edge.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.lattice(3).adjacency().nnz
        4
        """
        return self._domain.adjacency()

    def index(self, node: Hashable) -> int:
        """Find the column of an ensemble that holds a node.

        Parameters
        ----------
        node : hashable
            The node's label.

        Returns
        -------
        int
            The node's position in `nodes`.

        Raises
        ------
        ValueError
            If there is no such node.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.lattice((2, 3)).index((1, 0))
        3
        """
        return self._domain.index(node)

    def indices(self, nodes: Iterable[Any]) -> Ints:
        """Find the columns of an ensemble that hold some nodes.

        Parameters
        ----------
        nodes : iterable of hashable, or array_like of bool
            The nodes' labels, or a mask with an entry for each node or for each cell of a lattice.

        Returns
        -------
        numpy.ndarray of int
            A column for each. Those of a set come sorted.

        Raises
        ------
        ValueError
            If a label is no node's.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.lattice((2, 3)).indices([(1, 0), (0, 2)])
        array([3, 2])
        """
        return self._domain.indices(self._domain.listed(nodes))

    def __len__(self) -> int:
        return len(self._domain)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.nodes)

    def __contains__(self, node: Hashable) -> bool:
        try:
            self.index(node)
        except (TypeError, ValueError):
            return False
        return True

    def __repr__(self) -> str:
        return repr(self._domain)

    def _saved(self) -> dict[str, Any]:
        return plain_domain(self._domain, graph_of)

    def _load(self, value: dict[str, Any]) -> None:
        Graph.__init__(self, domain_from(value, domain_of))


class Lattice(Graph):
    """A graph whose nodes are the active cells of an array, labelled by index tuples in C order.

    Make one with `lattice`: the constructor is private.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.lattice((2, 3)).shape
    (2, 3)
    """

    _domain: Grid

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array, with its inactive cells."""
        return self._domain.shape

    @property
    def mask(self) -> Bools:
        """A read-only array of that shape, which is True on the active cells. A halo's copy of one is not."""
        return read_only(self._domain.mask)

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Whether each axis wraps around."""
        return self._domain.periodic

    @property
    def spacing(self) -> tuple[float, ...]:
        """The distance between cells along each axis. It is 1 on a lattice that was given its coordinates."""
        return self._domain.spacing

    def to_grid(self, values: ArrayLike, fill: float = np.nan) -> Floats:
        """Spread a value for each node over the lattice's array.

        Parameters
        ----------
        values : array_like of shape (..., nodes)
            One state, or several.
        fill : float, default NaN
            The value of the inactive cells.

        Returns
        -------
        numpy.ndarray of shape (..., n1, n2, ...)
            The last axes have the lattice's `shape`.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.lattice(3, mask=[True, False, True]).to_grid([4, 5])
        array([ 4., nan,  5.])
        """
        return self._domain.to_grid(values, fill)

    def from_grid(self, grid: ArrayLike) -> Floats:
        """Pick the active cells out of the lattice's array.

        Parameters
        ----------
        grid : array_like of shape (..., n1, n2, ...)
            One state or several, whose last axes have the lattice's `shape`.

        Returns
        -------
        numpy.ndarray of shape (..., nodes)
            A value for each node.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.lattice(3, mask=[True, False, True]).from_grid([4, 0, 5])
        array([4., 5.])
        """
        return self._domain.from_grid(grid)


def graph_of(domain: Domain) -> Graph:
    """Return the public graph of a domain. That is the user's own object, for as long as anyone holds it."""
    return _wrappers.get(domain) or (Lattice if isinstance(domain, Grid) else Graph)(domain)


def is_graph(given: Any) -> bool:
    """Return whether something is one of our graphs, a networkx graph or libpysal's weights."""
    return isinstance(given, Graph) or hasattr(given, "is_multigraph") or is_pysal(given)


def as_graph(graph: Any) -> Graph:
    """Return a `Graph` for one of our graphs, a networkx graph or libpysal's weights, and refuse anything else."""
    if not is_graph(graph):
        raise TypeError(
            f"Expected a Graph, a networkx graph or libpysal's weights, not {type(graph).__name__}. "
            "Make one with lattice, Graph.from_points or Graph.from_adjacency."
        )
    if isinstance(graph, Graph):
        return graph
    return Graph.from_adjacency(graph) if is_pysal(graph) else Graph.from_networkx(graph)


def domain_of(graph: Any) -> Domain:
    """Return the domain behind anything that `as_graph` takes."""
    return as_graph(graph)._domain  # noqa: SLF001


# ----------------------------------------------------------------------------------------------------------------------
# The functions that make a lattice, and a state of several variables.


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
        Each cell's place, for uneven levels, dates or a curved grid. It replaces `spacing`.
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


def line_graph(network: Any) -> Graph:
    """Make the graph of a network's edges, for a state such as the flow in each pipe or street.

    Two edges are neighbours if they meet at a node, whatever their directions. An edge lies half way between its ends:
    along paths, and in space if the network has coordinates. So `variables` can join values on the nodes with values on
    the edges, and the pictures draw the latter as lines.

    Parameters
    ----------
    network : networkx.Graph or Graph
        The network, which may be directed and may have parallel edges. It is read as by `Graph.from_networkx`.

    Returns
    -------
    Graph
        A node for each edge, labelled and ordered as ``network.edges``: (u, v), or (u, v, key) in a multigraph. For a
        `Graph` those are the edges of its `to_networkx`.

    Raises
    ------
    ValueError
        If the network has no edges.

    Examples
    --------
    >>> import networkx as nx
    >>> import gmrf_enkf as ge
    >>> ge.line_graph(nx.DiGraph([("well", "tower"), ("tower", "town")])).nodes
    [('well', 'tower'), ('tower', 'town')]
    """
    if hasattr(network, "is_multigraph"):
        return Graph(read_line_graph(network))
    domain = domain_of(network)
    tails, heads = domain.edges()
    tails, heads = np.unique(np.sort([tails, heads], axis=0)[:, tails != heads], axis=1)
    return Graph(line_graph_on(domain, list(zip(domain.labels_of(tails), domain.labels_of(heads), strict=True))))


def variables(graphs: Mapping[Any, Any]) -> Graph:
    """Join several variables into one state.

    The variables lie in one space. A surface's coordinates (y, x) are matched with the last two of a volume's (z, y,
    x), and on the sphere longitude and latitude come first in both. Graphs without coordinates are matched by their
    labels. A variable on a network's edges, from `line_graph` or from networkx's function of that name, lies between
    the variables on that network's nodes.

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
        If two variables lie nowhere near each other, or share labels that do not seem to name the same nodes.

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


# ----------------------------------------------------------------------------------------------------------------------
# Domains as the plain state of a pickle. One that lies inside another is stored as a public graph.


def plain_domain(domain: Domain, wrap: Callable[[Domain], Any]) -> dict[str, Any]:
    """Describe a domain by arrays and builtin types. `wrap` turns a domain inside it into a public graph."""
    state: dict[str, Any] = {"weights": domain.weights, "spherical": domain.spherical}
    state.update(source=plain_axes(domain.source), dimensions=plain_axes(domain.dimensions))
    if isinstance(domain, Variables):
        sizes = {name: part and len(part) for name, part in domain.parts.items()}
        return {**state, "parts": sizes | {name: wrap(part) for name, part in domain.fields.items()}}
    if isinstance(domain, Extended):
        return {**state, "base": wrap(domain.base), "hosts": domain.hosts[len(domain.base) :]}
    if isinstance(domain, Product):
        return {**state, "factors": tuple(map(wrap, domain.factors))}
    if isinstance(domain, Layers):
        return {**state, "cells": wrap(domain.array), "axis": domain.axes, "faces": domain.faces}
    if isinstance(domain, Grid):
        state.update(mask=domain.mask, periodic=domain.periodic, spacing=domain.spacing, lengths=domain.edited)
        return {**state, "places": domain.places and domain.places.grid, "copies": domain.copies}
    if isinstance(domain, Mesh):
        state.update(labels=domain.labels)
        return {**state, "coordinates": domain.coordinates, "simplices": domain.simplices, "quads": domain.quads}
    if isinstance(domain, LineGraph):
        state.update(edge_lengths=domain.edge_lengths, end_places=domain.end_places)
    state.update(lengths=domain.lengths, labels=domain.labels, coordinates=domain.coordinates)
    return {**state, "periods": domain.space.periods}


def domain_from(state: dict[str, Any], unwrap: Callable[[Any], Domain]) -> Domain:
    """Make a domain again from what `plain_domain` returned. `unwrap` takes the domain out of a public graph."""
    weights, spherical = state["weights"], state["spherical"]
    source, dimensions = axes_from(state["source"]), axes_from(state["dimensions"])
    if "parts" in state:
        parts = state["parts"].items()
        return Variables(
            {name: Numbers(part) if isinstance(part, int) else part and unwrap(part) for name, part in parts}, weights
        )
    if "base" in state:
        return Extended(unwrap(state["base"]), state["hosts"])
    if "factors" in state:
        return Product(unwrap(state["factors"][0]), unwrap(state["factors"][1]), weights)
    if "axis" in state:
        return Layers(
            unwrap(state["cells"]).array, tuple(np.ravel(state["axis"]).tolist()), state.get("faces"), weights
        )
    if "mask" in state:
        places = (
            None if state["places"] is None else Places(state["places"], spherical, dimensions, state.get("copies"))
        )
        return Grid(state["mask"], state["periodic"], state["spacing"], source, state["lengths"], places, weights)
    given: dict[str, Any] = {"source": source, "dimensions": dimensions, "weights": weights}
    if "simplices" in state:
        return Mesh(
            state["coordinates"], state["simplices"], state["quads"], spherical, labels=state.get("labels"), **given
        )
    labels, points, space = state["labels"], state["coordinates"], Space(spherical, state["periods"])
    if "edge_lengths" in state:
        return LineGraph(labels, state["edge_lengths"], state["end_places"], space, points, weights)
    return Domain(state["lengths"], labels, points, space, **given)
