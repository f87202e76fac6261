"""Conversion to and from networkx, which is imported only when it is needed."""

from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, as_floats, rows_of, same_pattern
from gmrf_enkf.graphs._graph import Graph, as_coordinates, on_unit_sphere, undirected
from gmrf_enkf.graphs._lattice import Lattice, lattice


def read_graph(g: nx.Graph, *, edges_matter: bool = True) -> Graph:
    """See `Graph.from_networkx`. A DAG's edges are not its graph's, so they do not stop it from being a lattice."""
    if not isinstance(g, nx.Graph):
        raise TypeError(f"Expected a networkx graph, not {type(g).__name__}")
    labels, spherical = list(g), bool(g.graph.get("spherical"))
    points = _positions(g, spherical)
    tails, heads = _edge_columns(g, {label: column for column, label in enumerate(labels)})
    lengths = np.array(as_floats([length for *_, length in g.edges(data="length", default=np.nan)], 'The "length"'))
    if (wrong := (lengths < 0) | np.isinf(lengths)).any():
        edge = labels[tails[wrong.argmax()]], labels[heads[wrong.argmax()]]
        raise ValueError(
            f'The edge {edge!r} has the "length" {lengths[wrong.argmax()]}; it must be 0 or more, and finite'
        )
    missing = np.isnan(lengths)
    if points is None:
        lengths[missing] = 1.0
    else:
        space = on_unit_sphere(points) if spherical else points
        lengths[missing] = np.linalg.norm(space[tails[missing]] - space[heads[missing]], axis=1)
    graph = Graph(undirected(len(labels), tails, heads, lengths), labels, points, spherical and points is not None)
    original = _recorded_lattice(g, graph)
    if original is not None and (not edges_matter or same_pattern(original._lengths, graph._lengths)):
        return original
    return graph


def _edge_columns(g: nx.Graph, columns: dict[Any, int]) -> tuple[Ints, Ints]:
    """The tail and the head of each edge."""
    ends = np.array([(columns[tail], columns[head]) for tail, head in g.edges()], np.int64).reshape(-1, 2)
    return ends[:, 0], ends[:, 1]


def _positions(g: nx.Graph, spherical: bool) -> Floats | None:
    positions = dict(g.nodes(data="pos"))
    lacking = [node for node, position in positions.items() if position is None]
    if len(lacking) == len(positions):
        return None
    if lacking:
        raise ValueError(f'The node {lacking[0]!r} has no "pos", though others have. Give it to every node or to none.')
    return as_coordinates(list(positions.values()), spherical)


def _recorded_lattice(g: nx.Graph, graph: Graph) -> Lattice | None:
    """The lattice that `g` was written from, if its nodes still are cells of it, in order and in place."""
    if not {"shape", "periodic", "spacing"} <= g.graph.keys():
        return None
    try:
        whole = lattice(g.graph["shape"], periodic=g.graph["periodic"], spacing=g.graph["spacing"])
        part = whole._subgraph(whole.indices(list(g)))
    except (TypeError, ValueError):
        return None
    unmoved = np.array_equal(np.asarray(part.coordinates), np.asarray(graph.coordinates))
    return part if isinstance(part, Lattice) and unmoved and part.nodes == graph.nodes else None


def write_graph(graph: Graph, edges: sp.csr_array, *, directed: bool, attribute: str | None = None) -> nx.Graph:
    """The graph's nodes, with an edge from the column to the row of each entry off the diagonal."""
    g, labels = nx.DiGraph() if directed else nx.Graph(), graph.nodes
    if graph.coordinates is None:
        g.add_nodes_from(labels)
    else:
        positions = map(tuple, graph.coordinates.tolist())
        g.add_nodes_from((label, {"pos": position}) for label, position in zip(labels, positions, strict=True))
    if graph.spherical:
        g.graph["spherical"] = True
    if isinstance(graph, Lattice):
        g.graph.update(shape=graph.shape, periodic=graph.periodic, spacing=graph.spacing)
    rows = rows_of(edges.indptr)
    wanted = rows != edges.indices if directed else rows > edges.indices
    entries = zip(edges.indices[wanted].tolist(), rows[wanted].tolist(), edges.data[wanted].tolist(), strict=True)
    g.add_edges_from((labels[i], labels[j], {attribute: value} if attribute else {}) for i, j, value in entries)
    return g


def sequential_order(digraph: nx.DiGraph, columns: dict[Any, int]) -> Ints:
    """The columns with parents before children, as close to the nodes' "rank", or else their columns, as can be."""
    ranks = dict(digraph.nodes(data="rank", default=len(columns)))
    try:
        order = nx.lexicographical_topological_sort(digraph, key=lambda node: (ranks[node], columns[node]))
        return np.array([columns[node] for node in order], np.int32)
    except nx.NetworkXUnfeasible:
        cycle = [edge[0] for edge in nx.find_cycle(digraph)]
        path = " → ".join(map(repr, [*cycle, cycle[0]]))
        raise ValueError(f"A neighbourhood must have no cycle, but has {path}. Remove one of these edges.") from None
