"""networkx graphs as arrays, and back. It is imported only when it is needed, since networkx is slow to load."""

from numbers import Real
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, as_floats, rows_of
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._geometry._space import Space, as_coordinates, shortest, undirected
from gmrf_enkf.graphs._readers._graphml import LITERAL_LABELS, Numbers, from_text, labels_are_literal
from gmrf_enkf.graphs._readers._records import as_recorded, record_of, weights_record


def read_graph(g: nx.Graph, *, edges_matter: bool = True) -> Domain:
    """A DAG's edges are not its graph's, so there they do not matter to what kind of graph it is."""
    g = from_text(g)
    labels, spherical = list(g), bool(g.graph.get("spherical"))
    points = _positions(g, spherical)
    tails, heads = _edge_columns(g, {label: column for column, label in enumerate(labels)})
    lengths = np.array(as_floats([length for *_, length in g.edges(data="length", default=np.nan)], 'The "length"'))
    if (wrong := (lengths < 0) | np.isinf(lengths)).any():
        edge = labels[tails[wrong.argmax()]], labels[heads[wrong.argmax()]]
        raise ValueError(
            f'The edge {edge!r} has the "length" {lengths[wrong.argmax()]}; it must be 0 or more, and finite'
        )
    missing, periods = np.isnan(lengths), None
    if points is None:
        lengths[missing] = 1.0
    else:
        flat = Space(spherical).flat(points)
        gaps = np.abs(flat[tails] - flat[heads])
        periods = None if spherical else _periods(g.graph, points, gaps)
        gaps = gaps if periods is None else shortest(gaps, periods)
        lengths[missing] = np.linalg.norm(gaps[missing], axis=1)
    space, weights = Space(spherical and points is not None, periods), _weights(g) if edges_matter else None
    plain = Domain(undirected(len(labels), tails, heads, lengths), labels, points, space, weights=weights)
    return as_recorded(g.graph, plain, edges_matter)


def _weights(g: nx.Graph) -> sp.csr_array | None:
    """The "weight" of each edge as networkx counts it: 1 if it has none, and summed over parallel edges.

    One that is no number is NaN, which only the models mind.
    """
    weights = np.array([w if isinstance(w, Real) else np.nan for *_, w in g.edges(data="weight", default=1)], float)
    if (weights == 1).all() and not g.is_multigraph():
        return None
    ends = _edge_columns(g, {label: column for column, label in enumerate(g)})
    matrix = sp.csr_array((weights, ends), shape=(len(g), len(g)))
    return matrix if g.is_directed() else sp.csr_array(matrix + matrix.T)


def _periods(record: dict[str, Any], points: Floats, gaps: Floats) -> Floats | None:
    """The recorded periods of the axes whose seam an edge still crosses."""
    try:
        periods = (
            record.get("periods")
            or ("masked_places" not in record) * np.multiply(record["shape"], record["spacing"]) * record["periodic"]
        )
        periods = np.broadcast_to(np.array(periods, float), points.shape[1])
    except (KeyError, TypeError, ValueError):
        return None
    joined = (np.ptp(points, axis=0) < periods) & (gaps > periods / 2).any(axis=0)
    return np.where(joined, periods, np.inf) if joined.any() else None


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
    return as_coordinates(
        list(positions.values()), spherical, layered=bool({"shape", "variables", "factors"} & set(g.graph))
    )


def write_graph(domain: Domain, edges: sp.csr_array, *, directed: bool, attribute: str | None = None) -> nx.Graph:
    """The nodes, with an edge from the column to the row of each entry off the diagonal."""
    labels, points, record = domain.nodes, domain.coordinates, record_of(domain)
    record = {key: Numbers(value) if isinstance(value, tuple) else value for key, value in record.items()}
    if "shape" not in record and labels_are_literal(labels):
        record[LITERAL_LABELS] = Numbers((True,))
    g = nx.DiGraph(**record) if directed else nx.Graph(**record)
    if points is None:
        g.add_nodes_from(labels)
    else:
        positions = map(Numbers, points.tolist())
        g.add_nodes_from((label, {"pos": position}) for label, position in zip(labels, positions, strict=True))
    rows = rows_of(edges.indptr)
    wanted = rows != edges.indices if directed else rows > edges.indices
    entries = zip(edges.indices[wanted].tolist(), rows[wanted].tolist(), edges.data[wanted].tolist(), strict=True)
    g.add_edges_from((labels[i], labels[j], {attribute: value} if attribute else {}) for i, j, value in entries)
    return g


def with_weights(g: nx.Graph, domain: Domain) -> nx.Graph:
    """Put a domain's weights on the edges. Those that differ by direction go in the graph's record."""
    if (weights := domain.weights) is None:
        return g
    if (weights != weights.T).nnz:
        g.graph["weights"] = Numbers(weights_record(domain)["weights"])
        return g
    labels, tails, heads = domain.nodes, rows_of(domain.lengths.indptr), domain.lengths.indices
    for tail, head, weight in zip(
        tails, heads, np.ravel(weights[tails, heads]).tolist() if len(tails) else [], strict=True
    ):
        g.edges[labels[tail], labels[head]]["weight"] = weight
    return g
