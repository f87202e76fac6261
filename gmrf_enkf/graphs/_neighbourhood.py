"""The public sequential neighbourhood. It checks its input and wraps a `Structure`."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Ints, as_count
from gmrf_enkf._domains._composite import Variables
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._domains._grid import Grid
from gmrf_enkf._ensembles._alignment import by_nodes
from gmrf_enkf._ensembles._in_memory import ArrayForm
from gmrf_enkf._moments import has_spread
from gmrf_enkf._parents._dag import Dag, from_stencil
from gmrf_enkf._parents._learning import default_structure, learn_structure
from gmrf_enkf._parents._nearest import ChosenParents, Metric, as_order, nearest_by_matrix, nearest_parents
from gmrf_enkf._parents._structure import Distance, Structure
from gmrf_enkf._readers._networkx import read_digraph, write_digraph, write_graph
from gmrf_enkf._runtime import nx
from gmrf_enkf._runtime._pickling import Stored
from gmrf_enkf._runtime._threads import Memo
from gmrf_enkf.graphs._graph import Graph, domain_of, graph_of

_wrappers: WeakValueDictionary[Structure, Neighbourhood] = WeakValueDictionary()


class Bounds(NamedTuple):
    """Upper bounds on the cost of a neighbourhood, as `Neighbourhood.bounds` gives them.

    Attributes
    ----------
    entries : int
        A bound on the number of entries in the precision matrix Q.
    bandwidth : int
        A bound on Q's bandwidth, in the lattice's C order.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> chain = ge.Neighbourhood.from_stencil(ge.lattice(4), [(-1,)])
    >>> chain.bounds().bandwidth
    1
    """

    entries: int
    bandwidth: int


class Neighbourhood(Stored):
    """A sequential neighbourhood: an order of a graph's nodes, and for each node some earlier ones as its parents.

    A model regresses each node k on its parents Λ_k. Its precision matrix Q then has an entry for each pair of nodes
    that are parent and child, or parents of one child. Make one with `default`, `from_stencil`, `nearest`, `learn` or
    `from_networkx`: the constructor is private.

    References
    ----------
    H. Gryvill and H. Tjelmeland, "A sparse matrix formulation of model-based ensemble Kalman filter", Statistics and
    Computing, 2023. doi:10.1007/s11222-023-10228-0

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> chain = ge.Neighbourhood.from_stencil(ge.lattice(4), [(-1,)])
    >>> chain.parents((2,)), chain.markov_blanket((2,))
    ([(1,)], [(1,), (3,)])
    """

    _INTERNAL = ("_structure", "_graph")

    def __init__(self, structure: Structure) -> None:
        self._structure, self._graph, _wrappers[structure] = structure, graph_of(structure.domain), self

    @classmethod
    def default(
        cls,
        graph: Graph | nx.Graph,
        ensemble: Any = None,
        *,
        member_dim: str | None = None,
        designs: Mapping[Hashable, Neighbourhood] | None = None,
    ) -> Neighbourhood:
        """Make the neighbourhood that ``EnKF(graph)`` uses for an ensemble.

        The parents are the 12 nearest earlier nodes in a max-min order. Nearness goes round masked cells and the holes
        in a mesh. On a lattice or a mesh, the members tell how the axes compare. On a network with coordinates, they
        tell whether nearness goes by those or along the edges. A node without spread has no edges. Among `variables`,
        the filter also drops the edges of a node that follows exactly from other variables.

        Parameters
        ----------
        graph : Graph or networkx.Graph
            The graph of the state.
        ensemble : array_like of shape (members, nodes) or (members, n1, n2, ...), optional
            The members, as `EnKF.analyse` takes them. Without them, a usual step along each axis counts alike.
        member_dim : str, optional
            The name of the members' dimension in an xarray object, where it is not a usual one such as "member".
        designs : dict of Neighbourhood, optional
            For any of several variables, a neighbourhood on that variable's own graph. The variable keeps its order and
            its parents. Its parents in other variables, and the other variables' own, are the default ones.

        Returns
        -------
        Neighbourhood
            Without `designs`, a filter on it gives this ensemble the default filter's analysis.

        Raises
        ------
        ValueError
            If `designs` names no field of the state, or a design's nodes are not its variable's.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
        >>> design = ge.Neighbourhood.default(p.graph, p.ensemble)
        >>> len(design.parents(design.order[-1]))
        12
        """
        domain = domain_of(graph)
        members = None if ensemble is None else ArrayForm(ensemble, domain, member_dim).values
        varying = np.ones(len(domain), bool) if members is None else has_spread(members)
        own = None if designs is None else _designs_by_variable(domain, designs)
        return cls(default_structure(domain, members, varying, Memo(), own))

    @classmethod
    def from_stencil(cls, graph: Graph | nx.Graph, offsets: Iterable[Any]) -> Neighbourhood:
        """Take the cells at fixed offsets as the parents, on a lattice in C order.

        Parents that are outside or masked are dropped. Across a periodic seam an offset can reach a later cell. That
        edge is reversed, so the seam stays joined.

        Parameters
        ----------
        graph : Lattice
            The graph of the state.
        offsets : iterable of tuple of int
            From a cell to its parents, in cells. The first non-zero entry of each is negative. See `stencils`.

        Returns
        -------
        Neighbourhood
            In the lattice's own order.

        Raises
        ------
        TypeError
            If the graph is no lattice.
        ValueError
            If an offset points forward.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.Neighbourhood.from_stencil(ge.lattice((3, 3)), [(-1, 0), (0, -1)]).parents((1, 1))
        [(0, 1), (1, 0)]
        """
        if not isinstance(domain := domain_of(graph), Grid):
            raise TypeError("A stencil needs a lattice. On other graphs use Neighbourhood.nearest.")
        return cls(Structure(domain, from_stencil(domain, offsets)))

    @classmethod
    def nearest(
        cls,
        graph: Graph | nx.Graph,
        k: int,
        *,
        order: str | Iterable[Any] = "maxmin",
        distance: Any = None,
    ) -> Neighbourhood:
        """Take each node's nearest earlier nodes as its parents.

        Parameters
        ----------
        graph : Graph or networkx.Graph
            The graph of the state.
        k : int
            The number of parents. Among `variables` it counts a node's own variable. The node also gets k/3 parents in
            each of three other variables, and every global parameter.
        order : {"maxmin", "natural", "rcm", "band"} or iterable of hashable, default "maxmin"
            In the max-min order each next node is the farthest from those before it. The others are the graph's own,
            reverse Cuthill-McKee (two names), or your sequence of all labels.
        distance : {"straight", "path"}, or array_like or sparse matrix of shape (nodes, nodes), optional
            By the coordinates, or along paths that go round masked cells and holes. The default is "path" on a mesh and
            on a graph without coordinates, and "straight" on all others. In your own matrix, row i says how far each
            node is from node i. A pair that is infinitely far apart, or that a sparse matrix lacks, is never joined.

        Returns
        -------
        Neighbourhood
            In that order.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ge.Neighbourhood.nearest(ge.lattice(5), 2, order="natural").parents((4,))
        [(3,), (2,)]
        """
        domain = domain_of(graph)
        count = as_count(k, "k")
        sequence = as_order(domain, order)
        if not isinstance(distance, str | None):
            return cls(
                Structure(domain, nearest_by_matrix(domain, count, sequence, by_nodes(domain, distance, "distance")))
            )
        if distance not in ("straight", "path", None):
            raise ValueError(f'distance must be "straight" or "path", or a matrix, not {distance!r}')
        if distance == "straight" and domain.coordinates is None:
            raise ValueError('distance="straight" needs a graph with coordinates')

        def metric(part: Domain) -> Metric:
            return Metric(part.is_mesh if distance is None else distance == "path")

        dag, detours = nearest_parents(domain, count, sequence, np.ones(len(domain), bool), metric)
        return cls(Structure(domain, dag, Distance(detours)))

    @classmethod
    def learn(cls, graph: Graph | nx.Graph, ensemble: Any, k: int, *, member_dim: str | None = None) -> Neighbourhood:
        """Take the nearest earlier nodes as the parents, where nodes are near if the members are alike at them.

        So the parents follow streaks, channels and layers. What the members cannot tell is left to the geometry.

        Parameters
        ----------
        graph : Graph or networkx.Graph
            The graph of the state.
        ensemble : array_like of shape (members, nodes) or (members, n1, n2, ...)
            The members. A labelled array is aligned with the graph, and several variables come as a dict or a Dataset.
        k : int
            The number of parents.
        member_dim : str, optional
            The name of the members' dimension in an xarray object, where it is not a usual one such as "member".

        Returns
        -------
        Neighbourhood
            In a max-min order under the learnt distance.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> p = ge.gallery.paper_linear(8, steps=2, rng=0)
        >>> len(ge.Neighbourhood.learn(p.graph, p.ensemble, 3).parents((4, 4)))
        3
        """
        domain = domain_of(graph)
        count = as_count(k, "k")
        return cls(learn_structure(domain, ArrayForm(ensemble, domain, member_dim).values, count))

    @classmethod
    def from_networkx(cls, digraph: nx.DiGraph, *, graph: Graph | nx.Graph | None = None) -> Neighbourhood:
        """Read a directed acyclic graph.

        Parameters
        ----------
        digraph : networkx.DiGraph
            With an edge from each parent to its child. As far as the edges allow, the order follows the nodes' "rank"
            where they have one, and otherwise the order in which the digraph lists them.
        graph : Graph or networkx.Graph, optional
            The graph of the state. By default that is the graph that `to_networkx` recorded, or else the digraph's own
            nodes and edges.

        Returns
        -------
        Neighbourhood
            With those parents.

        Raises
        ------
        ValueError
            If there is a cycle. The message names it.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> import networkx as nx
        >>> ge.Neighbourhood.from_networkx(nx.DiGraph([("spring", "mill")])).parents("mill")
        ['spring']
        """
        if not (hasattr(digraph, "is_directed") and digraph.is_directed()):
            raise TypeError("Expected a networkx DiGraph. For an undirected graph use Neighbourhood.nearest.")
        return cls(read_digraph(digraph, None if graph is None else domain_of(graph)))

    @property
    def graph(self) -> Graph:
        """The graph whose nodes these are."""
        return self._graph

    @property
    def order(self) -> list[Any]:
        """The labels in the sequential order, in which every node comes after its parents."""
        return self._labels(self._structure.dag.order)

    def parents(self, node: Hashable) -> list[Any]:
        """List the nodes that a node is regressed on: the paper's Λ_k.

        Parameters
        ----------
        node : hashable
            The node's label.

        Returns
        -------
        list
            Their labels, nearest first.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> chain = ge.Neighbourhood.from_stencil(ge.lattice(4), [(-1,)])
        >>> chain.parents((2,))
        [(1,)]
        """
        return self._labels(self._structure.parents_of(self._graph.index(node)))

    def children(self, node: Hashable) -> list[Any]:
        """List the nodes that have a node as a parent.

        Parameters
        ----------
        node : hashable
            The node's label.

        Returns
        -------
        list
            Their labels.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> chain = ge.Neighbourhood.from_stencil(ge.lattice(4), [(-1,)])
        >>> chain.children((2,))
        [(3,)]
        """
        return self._labels(self._structure.children_of(self._graph.index(node)))

    def markov_blanket(self, node: Hashable) -> list[Any]:
        """List a node's parents, its children and their other parents: the paper's ∂k, without k.

        Given these, the node is independent of all others.

        Parameters
        ----------
        node : hashable
            The node's label.

        Returns
        -------
        list
            Their labels.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> chain = ge.Neighbourhood.from_stencil(ge.lattice(4), [(-1,)])
        >>> chain.markov_blanket((2,))
        [(1,), (3,)]
        """
        children = self._structure.children_of(k := self._graph.index(node))
        blanket = np.concatenate([children, *map(self._structure.parents_of, [k, *children])])
        return self._labels(np.setdiff1d(blanket, [k]))

    def bounding_box(self, node: Hashable) -> list[Any]:
        """List the nodes in the smallest box of a lattice that holds a node and its parents: the paper's Ψ_k.

        Parameters
        ----------
        node : hashable
            The node's label.

        Returns
        -------
        list
            Their labels.

        Raises
        ------
        TypeError
            If the graph is no lattice.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ten = ge.Neighbourhood.from_stencil(ge.lattice((9, 9)), ge.stencils.TEN)
        >>> len(ten.bounding_box((4, 4)))
        15
        """
        grid, low, high = self._boxes("bounding_box")
        k = self._graph.index(node)
        return self._labels(grid.box(low[k], high[k]))

    def envelope(self, node: Hashable) -> list[Any]:
        """List the nodes in all the bounding boxes that hold a node: the paper's Ω_k. They include its Markov blanket.

        Parameters
        ----------
        node : hashable
            The node's label.

        Returns
        -------
        list
            Their labels.

        Raises
        ------
        TypeError
            If the graph is no lattice.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ten = ge.Neighbourhood.from_stencil(ge.lattice((9, 9)), ge.stencils.TEN)
        >>> len(ten.envelope((4, 4)))
        45
        """
        grid, low, high = self._boxes("envelope")
        k = self._graph.index(node)
        inside = np.where(grid.periodic, (grid.cells[k] - low) % grid.shape, grid.cells[k] - low)
        holders = np.flatnonzero(((inside >= 0) & (inside <= high - low)).all(axis=1))
        return self._labels(np.unique(np.concatenate([grid.box(low[t], high[t]) for t in holders])))

    def bounds(self) -> Bounds:
        """Bound the cost of the precision matrix Q on a lattice, as the paper's Appendix B does.

        In two dimensions Q has at most (2u + 1)(2v + 1)n entries, and a bandwidth of at most su + v. Here u and v are
        the largest extents of the bounding boxes, s is the length of a row, and n is the number of nodes.

        Returns
        -------
        Bounds
            The named tuple (entries, bandwidth).

        Raises
        ------
        TypeError
            If the graph is no lattice.

        References
        ----------
        H. Gryvill and H. Tjelmeland, "A sparse matrix formulation of model-based ensemble Kalman filter", Statistics
        and Computing, 2023. doi:10.1007/s11222-023-10228-0

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> ten = ge.Neighbourhood.from_stencil(ge.lattice((9, 9)), ge.stencils.TEN)
        >>> ten.bounds()
        Bounds(entries=3645, bandwidth=22)
        """
        grid, low, high = self._boxes("bounds")
        extents = (high - low).max(axis=0)
        shape = np.array(grid.shape)
        strides = np.append(np.cumprod(shape[:0:-1])[::-1], 1)
        reach = np.where(np.array(grid.periodic) & (extents > 0), shape - 1, extents)
        return Bounds(int(np.prod(2 * extents + 1)) * len(grid), int(reach @ strides))

    def pattern(self) -> sp.csr_array:
        """Give the pattern of the precision matrix Q.

        Returns
        -------
        scipy.sparse.csr_array of bool, of shape (nodes, nodes)
            A new matrix with its diagonal, in the graph's order.

        Raises
        ------
        TooLargeError
            If a node has so many parents that the pattern would not fit in memory.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> chain = ge.Neighbourhood.from_stencil(ge.lattice(4), [(-1,)])
        >>> chain.pattern().nnz
        10
        """
        return self._structure.pattern().copy()

    def to_networkx(self) -> nx.DiGraph:
        """Convert to networkx, for editing, drawing or saving.

        Returns
        -------
        networkx.DiGraph
            With an edge from each parent to its child. A node's "rank" is its position in the order, and an edge's
            "rank" is its position among the child's parents. An edge that goes round a barrier has a "detour", which is
            its length over that of the straight line. The state's graph is recorded too, so `from_networkx` gives a
            design with the same analysis.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> chain = ge.Neighbourhood.from_stencil(ge.lattice(4), [(-1,)])
        >>> chain.to_networkx().number_of_edges()
        3
        """
        return write_digraph(self._structure)

    def moral_graph(self) -> nx.Graph:
        """Give the undirected graph of the precision matrix Q.

        Returns
        -------
        networkx.Graph
            It joins each node to its parents, and those to each other.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> chain = ge.Neighbourhood.from_stencil(ge.lattice(4), [(-1,)])
        >>> chain.moral_graph().has_edge((2,), (1,))
        True
        """
        return write_graph(self._structure.domain, self._structure.pattern(), directed=False)

    def __len__(self) -> int:
        return len(self._graph)

    def __repr__(self) -> str:
        counts = np.diff(self._structure.dag.start)
        return (
            f"Neighbourhood on a {self._graph!r}\n"
            f"  edges    {counts.sum():,}\n"
            f"  parents  {counts.mean():.1f} on average, at most {counts.max():,}"
        )

    def _labels(self, columns: Ints) -> list[Any]:
        return self._structure.domain.labels_of(columns)

    def _boxes(self, method: str) -> tuple[Grid, Ints, Ints]:
        """Return the lattice and the corners of every bounding box, or refuse `method` on any other graph."""
        if not isinstance(grid := self._structure.domain, Grid):
            raise TypeError(f"{method} is made of boxes, so it needs a lattice. markov_blanket works on any graph.")
        return grid, *self._structure.boxes(grid)

    def _saved(self) -> dict[str, Any]:
        own = self._structure
        whole = own.whole and neighbourhood_of(own.whole)
        return {
            "graph": self._graph,
            **own.dag._asdict(),
            **own.distance._asdict(),
            "whole": whole,
            "training": own.training,
        }

    def _load(self, value: dict[str, Any]) -> None:
        dag = Dag(value["start"], value["parents"], value["order"])
        distance = Distance(value["detours"], value["scales"], value.get("by_hops", False))
        whole = value["whole"] and structure_of(value["whole"])
        Neighbourhood.__init__(self, Structure(domain_of(value["graph"]), dag, distance, whole, value["training"]))


def _designs_by_variable(domain: Domain, designs: Any) -> dict[Hashable, ChosenParents]:
    """Check the user's ``designs``, and return each in the columns of its variable's graph."""
    if not isinstance(designs, Mapping):
        raise TypeError('designs must map variables\' names to neighbourhoods, as in {"head": downhill}')
    found = {}
    for name, design in designs.items():
        if not (isinstance(domain, Variables) and name in domain.fields):
            fields = (
                f"its fields are {[*domain.fields]}" if isinstance(domain, Variables) else "it has only one variable"
            )
            raise ValueError(f"designs names {name!r}, which is no field of the state: {fields}")
        structure, part = structure_of(design), domain.fields[name]
        if strays := set(structure.domain.nodes) ^ set(part.nodes):
            raise ValueError(
                f"The design of {name!r} must be made on that variable's own graph, but only one of the two has the "
                f"node {min(strays, key=repr)!r}"
            )
        own = structure.cropped(part, structure.domain.find(part.nodes))
        found[name] = ChosenParents(own.dag, own.distance.detours)
    return found


def neighbourhood_of(structure: Structure) -> Neighbourhood:
    """Return the public neighbourhood of a structure. That is the user's own object, while anyone holds it."""
    return _wrappers.get(structure) or Neighbourhood(structure)


def structure_of(given: Any) -> Structure:
    """Return the structure behind a `Neighbourhood`, and refuse anything else."""
    if not isinstance(given, Neighbourhood):
        raise TypeError(f"Expected a Neighbourhood, not {type(given).__name__}. See Neighbourhood.nearest.")
    return given._structure  # noqa: SLF001
