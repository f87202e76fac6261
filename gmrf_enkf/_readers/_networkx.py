"""Graphs and neighbourhoods as networkx's graphs, and back, also by way of GraphML."""

from __future__ import annotations

import ast
import contextlib
import re
import sys
from collections.abc import Hashable, Iterator
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, as_floats, inverse_of, rows_of, same_pattern
from gmrf_enkf._domains._composite import Numbers, Product, Variables, factor_columns
from gmrf_enkf._domains._domain import Domain, Mesh
from gmrf_enkf._domains._grid import Grid, Layers, Places
from gmrf_enkf._domains._line_graph import LineGraph, line_graph_on
from gmrf_enkf._domains._space import Space, as_coordinates, shortest, undirected
from gmrf_enkf._labels._axes import Axes, Axis
from gmrf_enkf._parents._dag import from_edges
from gmrf_enkf._parents._structure import Distance, Structure
from gmrf_enkf._readers._arrays import read_grid
from gmrf_enkf._runtime import nx

# The names of a "crs" whose x and y are degrees: WGS 84 by its codes, and any in PROJ's or WKT's words.
_DEGREES = re.compile(
    r"^(\+init=)?(epsg:)?4326$|^(ogc:)?crs84$|^wgs ?84$|\+proj=longlat|^geog(cs|crs)\[", re.IGNORECASE
)


def read_graph(g: nx.Graph, *, edges_matter: bool = True) -> Domain:
    """Return the domain of a networkx graph. Unless its `edges_matter`, as in a DAG, its record gives its kind."""
    g = from_text(g)
    plain, _ = _plain_graph(g)
    plain.weights = _weights(g) if edges_matter else None
    return as_recorded(g.graph, plain, edges_matter)


def read_line_graph(g: nx.Graph) -> LineGraph:
    """Return the line graph of a networkx graph, with a node for each of `g.edges` in that order."""
    g = from_text(g)
    network, lengths = _plain_graph(g)
    return line_graph_on(network, list(g.edges), lengths)


def _plain_graph(g: nx.Graph) -> tuple[Domain, Floats]:
    """Return the nodes, places and edges of a networkx graph as a plain domain, and the length of each of `g.edges`."""
    labels = list(g)
    points, spherical = _positions(g)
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
    return Domain(undirected(len(labels), tails, heads, lengths), labels, points, Space(spherical, periods)), lengths


def _weights(g: nx.Graph) -> sp.csr_array | None:
    """Return the "weight" of each edge as networkx counts it: 1 if it has none, and summed over parallel edges.

    If no edge has a weight, a pair of nodes gets the larger of its two directions' counts, since a one-way street
    beside a two-way one says nothing of a direction. A weight that is no number is NaN, which only the models mind.
    """
    given = [weight for *_, weight in g.edges(data="weight")]
    weights = np.array([1.0 if weight is None else _as_number(weight) for weight in given])
    if (weights == 1).all() and not g.is_multigraph():
        return None
    ends = _edge_columns(g, {label: column for column, label in enumerate(g)})
    matrix = sp.csr_array((weights, ends), shape=(len(g), len(g)))
    if not g.is_directed():
        return sp.csr_array(matrix + matrix.T)
    return sp.csr_array(matrix.maximum(matrix.T)) if all(weight is None for weight in given) else matrix


def _as_number(value: Any) -> float:
    """Return a number, or the one that a text spells, as files may hold it. Anything else is NaN."""
    with suppress(TypeError, ValueError):
        return float(value) if isinstance(value, Real | str) else np.nan
    return np.nan


def _periods(record: dict[str, Any], points: Floats, gaps: Floats) -> Floats | None:
    """Return the recorded periods of the axes whose seam an edge still crosses, or None."""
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
    """Return the columns of each edge's tail and head."""
    ends = np.array([(columns[tail], columns[head]) for tail, head in g.edges()], np.int64).reshape(-1, 2)
    return ends[:, 0], ends[:, 1]


def _positions(g: nx.Graph) -> tuple[Floats | None, bool]:
    """Return the nodes' coordinates, or None if they have none, and whether those lie on the sphere.

    They are each node's "pos". In a graph with a "crs", as osmnx makes it, they may be its "x" and "y" instead.
    """
    positions, spherical = dict(g.nodes(data="pos")), bool(g.graph.get("spherical"))
    lacking = [node for node, position in positions.items() if position is None]
    if len(lacking) == len(positions):
        if (crs := g.graph.get("crs")) is None or not all({"x", "y"} <= own.keys() for own in g.nodes.values()):
            return None, False
        spherical = getattr(crs, "is_geographic", bool(_DEGREES.search(str(crs))))
        return as_coordinates([(own["x"], own["y"]) for own in g.nodes.values()], spherical), spherical
    if lacking:
        raise ValueError(f'The node {lacking[0]!r} has no "pos", though others have. Give it to every node or to none.')
    layered = bool({"shape", "variables", "factors", "edge_lengths"} & set(g.graph))
    return as_coordinates(list(positions.values()), spherical, layered), spherical


def write_graph(domain: Domain, edges: sp.csr_array, *, directed: bool, attribute: str | None = None) -> nx.Graph:
    """Return a networkx graph of the nodes, with an edge from the column to the row of each entry off the diagonal."""
    labels, points, record = [*map(_portable, domain.nodes)], domain.coordinates, record_of(domain)
    record = {key: TextTuple(value) if isinstance(value, tuple) else value for key, value in record.items()}
    if "shape" not in record and labels_are_literal(labels):
        record[LITERAL_LABELS] = TextTuple((True,))
    if any(isinstance(label, _NestedLabel) for label in labels):
        record[NESTED_LABELS] = True
    g = nx.DiGraph(**record) if directed else nx.Graph(**record)
    if points is None:
        g.add_nodes_from(labels)
    else:
        positions = map(TextTuple, points.tolist())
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
        g.graph["weights"] = TextTuple(weights_record(domain)["weights"])
        return g
    labels, tails, heads = domain.nodes, rows_of(domain.lengths.indptr), domain.lengths.indices
    for tail, head, weight in zip(
        tails, heads, np.ravel(weights[tails, heads]).tolist() if len(tails) else [], strict=True
    ):
        g.edges[labels[tail], labels[head]]["weight"] = weight
    return g


# ----------------------------------------------------------------------------------------------------------------------
# Neighbourhoods as networkx's directed graphs, and back.


def read_digraph(digraph: nx.DiGraph, domain: Domain | None) -> Structure:
    """Return the structure of a DiGraph, on the given domain or else on the graph that the DiGraph records."""
    digraph = from_text(digraph)
    domain = _recorded_graph(digraph) if domain is None else domain
    columns = dict(zip(digraph, domain.indices(list(digraph)).tolist(), strict=True))
    order = _sequential_order(digraph, columns)
    order = np.concatenate([order, np.setdiff1d(np.arange(len(domain), dtype=np.int32), order)])
    edges = [(parent, child, own) for child in digraph for parent, own in digraph.pred[child].items()]
    parents, children = np.array([(columns[tail], columns[head]) for tail, head, _ in edges], np.int64).reshape(-1, 2).T
    ratios = as_floats([own.get("detour", 1.0) for *_, own in edges], 'The "detour"')
    ranks = as_floats([own.get("rank", np.inf) for *_, own in edges], 'The "rank"')
    detours = sp.csr_array((ratios[ratios > 1], (children[ratios > 1], parents[ratios > 1])), (len(domain),) * 2)
    scales, embedding = np.array(digraph.graph.get("scales", ()), float), domain.embedding()
    fit = embedding is not None and len(scales) == embedding.directions[-1] + 1
    distance = Distance(detours if detours.nnz else None, scales if fit else None, bool(digraph.graph.get("by_hops")))
    return Structure(domain, from_edges(domain, parents, children, order, ranks), distance)


def write_digraph(structure: Structure) -> nx.DiGraph:
    """Return a structure as a DiGraph, with all that `read_digraph` needs to give the same analysis."""
    domain, (start, parents, order), (detours, scales, by_hops) = structure.domain, structure.dag, structure.distance
    digraph, labels = write_graph(domain, structure.matrix(), directed=True), domain.nodes
    nx.set_node_attributes(digraph, dict(zip(labels, inverse_of(order).tolist(), strict=True)), "rank")
    for edge, (child, parent) in enumerate(zip(rows_of(start).tolist(), parents.tolist(), strict=True)):
        digraph.edges[labels[parent], labels[child]]["rank"] = edge - int(start[child])
    if detours is not None:
        long = detours.multiply(structure.matrix()).tocoo()
        for child, parent, ratio in zip(long.row, long.col, long.data.tolist(), strict=True):
            digraph.edges[labels[parent], labels[child]]["detour"] = ratio
    digraph.graph |= {} if scales is None else {"scales": TextTuple(scales.tolist())}
    digraph.graph |= {"by_hops": True} if by_hops else {}
    if not (isinstance(domain, Grid) and domain.edited is None):  # A lattice's record gives its edges already.
        own = domain.lengths.tocoo()
        once = own.row < own.col
        digraph.graph["graph_edges"] = TextTuple(_plain([each[once].tolist() for each in (own.row, own.col, own.data)]))
        nx.set_node_attributes(digraph, dict(zip(labels, range(len(labels)), strict=True)), "column")
    return digraph


def _recorded_graph(digraph: nx.DiGraph) -> Domain:
    """Return the graph of a DiGraph's nodes, with the edges that `write_digraph` recorded between them.

    A node that the record does not know, as in a DiGraph of the user's own, is joined by the DiGraph's edges instead.
    """
    if "graph_edges" not in digraph.graph:
        return read_graph(digraph, edges_matter=False)
    labels = {column: label for label, column in digraph.nodes(data="column") if column is not None}
    g, known = nx.Graph(**digraph.graph), set(labels.values())
    g.add_nodes_from(digraph.nodes(data=True))
    g.add_edges_from((tail, head) for tail, head in digraph.edges() if not {tail, head} <= known)
    for tail, head, length in zip(*digraph.graph["graph_edges"], strict=True):
        if tail in labels and head in labels:
            g.add_edge(labels[tail], labels[head], length=length)
    return read_graph(g)


def _sequential_order(digraph: nx.DiGraph, columns: dict[Any, int]) -> Ints:
    """Order the columns with parents first, and otherwise by the nodes' "rank", or else as the DiGraph lists them."""
    ranks = digraph.nodes(data="rank", default=len(columns))
    keys = {node: (rank, position) for position, (node, rank) in enumerate(ranks)}
    try:
        order = nx.lexicographical_topological_sort(digraph, key=keys.get)
        return np.array([columns[node] for node in order], np.int32)
    except nx.NetworkXUnfeasible:
        cycle = [edge[0] for edge in nx.find_cycle(digraph)]
        path = " → ".join(map(repr, [*cycle, cycle[0]]))
        raise ValueError(f"A neighbourhood must have no cycle, but has {path}. Remove one of these edges.") from None


# ----------------------------------------------------------------------------------------------------------------------
# What a networkx graph records beside its nodes and edges, so that a lattice, a mesh or variables come back.

Record = dict[str, Any]


def record_of(domain: Domain) -> Record:
    """Return the record of a domain's kind, of its source array's axes, and of its coordinates' names."""
    labelled = {"axes": domain.source, "dimensions": domain.dimensions}
    return _kind_of(domain) | {key: tuple(map(_plain_axis, axes)) for key, axes in labelled.items() if axes}


def weights_record(domain: Domain) -> Record:
    """Record weights that cannot go on the edges: the number of nodes, and each weight's row, column and value."""
    if domain.weights is None:
        return {}
    entries = domain.weights.tocoo()
    return {"weights": (len(domain), *map(_plain, (entries.row.tolist(), entries.col.tolist(), entries.data.tolist())))}


def _plain_axis(axis: Axis) -> tuple[Any, ...]:
    return _plain((axis.name, None if axis.labels is None else list(axis.labels), *axis[2:]))


def _plain(value: Any) -> Any:
    """Turn a value into tuples, text and finite numbers, which any file holds. Labels such as dates become text."""
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    value = value.item() if isinstance(value, np.generic) else value
    return (
        value
        if value is None or type(value) in (bool, int) or (type(value) is float and np.isfinite(value))
        else str(value)
    )


def _kind_of(domain: Domain) -> Record:
    """Return the record of what a lattice, a mesh, a product or variables have beside their nodes and edges."""
    if isinstance(domain, Layers):
        faces = {} if domain.faces is None else {"faces": _plain(domain.faces.tolist())}
        return {**_kind_of(domain.array), "unstructured": domain.axes, **faces}
    periods = domain.space.periods
    record: Record = {} if periods is None else {"periods": tuple(np.nan_to_num(periods, posinf=0).tolist())}
    record = {"spherical": True} if domain.spherical else record
    if isinstance(domain, Grid):
        own = {"shape": domain.shape, "periodic": domain.periodic, "spacing": domain.spacing}
        if domain.places is None:
            return own
        masked = domain.places.grid[~domain.mask].ravel().tolist()  # They shape the cells along a coast.
        record |= {} if domain.copies is None else {"copies": _plain(domain.copies.tolist())}
        return {**own, **record, "masked_places": tuple(None if np.isnan(value) else value for value in masked)}
    if isinstance(domain, Mesh):
        record.update({name: tuple(map(tuple, getattr(domain, name).tolist())) for name in ("simplices", "quads")})
        record |= {} if isinstance(domain.labels, range) else {"vertices": tuple(map(str, domain.labels))}
    if isinstance(domain, LineGraph):
        record["edge_lengths"] = _plain(domain.edge_lengths.tolist())
        record |= {} if domain.end_places is None else {"end_places": _plain(domain.end_places.ravel().tolist())}
    if isinstance(domain, Product):  # each factor's number of nodes and of coordinates, and its record
        record["factors"] = tuple((len(part), part.width, tuple(record_of(part).items())) for part in domain.factors)
    if isinstance(domain, Variables):  # each one's name, its number of coordinates if it is a field, and its record
        record["variables"] = tuple(
            (name, None, () if part is None else (("numbers", len(part)),))
            if part is None or name not in domain.fields
            else (name, part.width, tuple((record_of(part) | weights_record(part)).items()))
            for name, part in domain.parts.items()
        )
    return record


def as_recorded(record: Record, plain: Domain, edges_matter: bool) -> Domain:
    """Return the domain that wrote the record if it has the nodes of `plain`, and its edges if those matter."""
    with suppress(KeyError, IndexError, TypeError, ValueError):
        count, rows, columns, values = record["weights"]
        if count == len(plain) and plain.weights is None and edges_matter:
            plain.weights = sp.csr_array((np.array(values, float), (rows, columns)), shape=(count, count))
    with suppress(TypeError, ValueError):
        plain.dimensions = _axes(record, "dimensions")
        source = _axes(record, "axes")
        if (
            len(source) == 1
            and "shape" not in record
            and set(plain.nodes) <= {*range(len(source[0].labels or plain.nodes))}
        ):
            plain.source = (source[0].taken(np.array(plain.nodes)),)
    for read in (_layers, _grid, _mesh, _line_graph, _product, _variables):
        with suppress(KeyError, IndexError, TypeError, ValueError):  # The record is another kind's, or a user's own.
            if (found := read(record, plain, edges_matter)) is not None:
                return found
    return plain


def _axes(record: Record, key: str) -> Axes:
    """Read labelled axes from a record."""
    found = _plain(record.get(key, ()))
    return tuple(Axis(name, None if labels is None else list(labels), *rest) for name, labels, *rest in found)


def _layers(record: Record, plain: Domain, edges_matter: bool) -> Domain | None:
    """Rebuild listed cells with levels from their record, if `plain` still fits that."""
    axis = record["unstructured"]
    cells = _grid(record, plain, False)
    if cells is None:
        return None
    faces = np.array(record["faces"], np.int64) if "faces" in record else None
    layers = Layers(cells.array, tuple(np.ravel(axis).tolist()), faces, plain.weights)
    return layers if not edges_matter or _same_lengths(layers.lengths, plain.lengths) else plain


def _grid(record: Record, plain: Domain, edges_matter: bool) -> Domain | None:
    """Rebuild a lattice from its record, if the nodes of `plain` are still its cells, in order and in place."""
    whole = read_grid(record["shape"], periodic=record["periodic"], spacing=record["spacing"])
    if not isinstance(part := whole.subdomain(whole.indices(plain.nodes)), Grid):
        return None
    places = _places(record, part.mask, plain) if "masked_places" in record else None
    source = _axes(record, "axes")
    grid = Grid(part.mask, part.periodic, part.spacing, source, places=places, weights=plain.weights)
    if not np.array_equal(grid.coordinates, np.asarray(plain.coordinates)) or grid.nodes != plain.nodes:
        return None
    if not edges_matter or _same_lengths(grid.lengths, plain.lengths):
        return grid
    edited = Grid(part.mask, part.periodic, part.spacing, source, plain.lengths, places, plain.weights)
    return edited if same_pattern(grid.lengths, plain.lengths) else None


def _places(record: Record, mask: Bools, plain: Domain) -> Places:
    """Rebuild the coordinates of all of a lattice's cells, the masked ones too."""
    points = np.asarray(plain.coordinates)
    masked = np.array(record["masked_places"], float)
    grid = np.full((*mask.shape, points.shape[1]), np.nan)
    grid[mask] = points
    if masked.size == grid[~mask].size:  # It is not, once a user has removed nodes.
        grid[~mask] = masked.reshape(-1, points.shape[1])
    copies = np.array(record["copies"], np.int64) if "copies" in record else None
    return Places(grid, plain.spherical, plain.dimensions, copies)


def _mesh(record: Record, plain: Domain, edges_matter: bool) -> Domain | None:
    """Rebuild a mesh from its record, if `plain` still has its vertices and edges."""
    simplices, quads = (np.array(record[name], np.int64) for name in ("simplices", "quads"))
    if plain.coordinates is None or [*map(str, plain.nodes)] != [*map(str, record.get("vertices", range(len(plain))))]:
        return None
    simplices = simplices if len(simplices) else simplices.reshape(0, 3)
    given = {"weights": plain.weights, "source": plain.source, "dimensions": plain.dimensions}
    given["labels"] = plain.nodes if "vertices" in record or plain.nodes != [*range(len(plain))] else None
    mesh = Mesh(np.array(plain.coordinates), simplices, quads.reshape(-1, 4), plain.spherical, **given)
    return mesh if not edges_matter or _same_lengths(mesh.lengths, plain.lengths) else None


def _line_graph(record: Record, plain: Domain, edges_matter: bool) -> Domain | None:
    """Rebuild a line graph from its record, if `plain` still has its nodes and edges."""
    lengths = np.array(record["edge_lengths"], float).reshape(len(plain))
    places = np.array(record["end_places"], float).reshape(len(plain), 2, -1) if "end_places" in record else None
    line = LineGraph(plain.nodes, lengths, places, plain.space, plain.coordinates, plain.weights)
    return line if not edges_matter or _same_lengths(line.lengths, plain.lengths) else None


def _same_lengths(first: sp.csr_array, second: sp.csr_array) -> bool:
    """Return whether two matrices of lengths are equal but for rounding."""
    return same_pattern(first, second) and np.allclose(first.data, second.data, rtol=1e-9, atol=0)


def _product(record: Record, plain: Domain, edges_matter: bool) -> Domain | None:
    """Rebuild a product from its factors' records, if `plain` still has its nodes and edges."""
    (_, width, first), (size, other, second) = record["factors"]
    rows = (slice(None, None, size), slice(size))
    labels = plain.nodes
    parts = []
    for side, columns in enumerate(factor_columns(width, other, dict(second).get("spherical", False))):
        own = dict((first, second)[side])
        nodes = rows[side]
        inner = [(label[side],) if len(own.get("shape", ())) == 1 else label[side] for label in labels[nodes]]
        points = None if plain.coordinates is None else np.array(plain.coordinates[nodes, columns])
        parts.append(
            as_recorded(
                own, _plain_part(plain.lengths[nodes][:, nodes], inner, points, "spherical" in own, own), edges_matter
            )
        )
    whole = Product(parts[0], parts[1], plain.weights)
    unchanged = whole.nodes == labels and np.array_equal(np.asarray(whole.coordinates), np.asarray(plain.coordinates))
    return whole if unchanged and (not edges_matter or _same_lengths(whole.lengths, plain.lengths)) else None


def _variables(record: Record, plain: Domain, edges_matter: bool) -> Domain | None:
    """Rebuild a state of several variables from their records, if `plain` still has its nodes and edges."""
    parts: dict[Hashable, Domain | None] = {}
    for name, width, own in record["variables"]:
        if width is None:
            parts[name] = Numbers(dict(own)["numbers"]) if own else None
        else:
            parts[name] = as_recorded(dict(own), _part(plain, name, width, dict(own)), edges_matter)
    whole = Variables(parts, plain.weights)
    unchanged = whole.nodes == plain.nodes and (not edges_matter or same_pattern(whole.lengths, plain.lengths))
    return whole if unchanged else None


def _part(plain: Domain, name: Hashable, width: int, record: Record) -> Domain:
    """Cut one variable's plain graph out of the whole."""
    labels = plain.nodes
    columns = np.array([column for column, label in enumerate(labels) if label[0] == name], np.int64)
    inner = [labels[column][1] for column in columns]
    points = None
    if plain.coordinates is not None:
        points = plain.coordinates[columns][:, slice(width) if plain.spherical else slice(-width, None)]
    return _plain_part(plain.lengths[columns][:, columns], inner, points, plain.spherical, record)


def _plain_part(
    lengths: sp.csr_array, labels: list[Any], points: Floats | None, spherical: bool, record: Record
) -> Domain:
    """Return a plain graph in the space that its record gives."""
    periods = np.array([period or np.inf for period in record["periods"]]) if "periods" in record else None
    space = Space(spherical and points is not None, periods)
    return Domain(lengths, None if labels == [*range(len(labels))] else labels, points, space)


# ----------------------------------------------------------------------------------------------------------------------
# What lets a networkx graph go through GraphML or JSON, which hold no tuples, and come back as it was.

LITERAL_LABELS = "literal_labels"  # the graph's attribute which says that labels like "7" were numbers or tuples
NESTED_LABELS = "nested_labels"  # the graph's attribute which says that JSON may hold a label's inner tuples as text
_INNER = "tuple "  # what such a text starts with
_TUPLES = (
    "shape",
    "periodic",
    "spacing",
    "periods",
    "masked_places",
    "vertices",
    "simplices",
    "quads",
    "variables",
    "factors",
    "axes",
    "dimensions",
    "weights",
    "unstructured",
    "faces",
    "copies",
    "edge_lengths",
    "end_places",
    "graph_edges",
    "scales",
    LITERAL_LABELS,
)


class _WrittenAsText(type):
    """A metaclass whose classes pass for `str` in the one place where networkx's GraphML writer looks a type up.

    That writer has no hook for tuples, yet "pos" must stay a tuple for networkx's drawing. To all other code such a
    class is itself, and networkx is left as it is.
    """

    def __hash__(cls) -> int:
        return hash(str)

    def __eq__(cls, other: object) -> bool:
        asker = sys._getframe(1).f_globals.get("__name__")
        return cls is other or (other is str and asker == nx.readwrite.graphml.__name__)


class TextTuple(tuple[Any, ...], metaclass=_WrittenAsText):
    """A tuple that GraphML writes as text. It is pickled as a plain one, so that stored graphs do not need us."""

    __slots__ = ()

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return tuple, (tuple(self),)

    def __deepcopy__(self, memo: Any) -> TextTuple:
        return self


class _NestedLabel(tuple[Any, ...]):
    """A label that holds tuples, such as ("depth", (0, 0)). To all code but the `json` module it is a plain tuple.

    networkx cannot read JSON in which an edge's end is a list of lists. So `json` is shown the inner tuples as text,
    which `from_text` turns back.
    """

    __slots__ = ()

    def __iter__(self) -> Iterator[Any]:
        parts = super().__iter__()
        if sys._getframe(1).f_globals.get("__name__") != "json.encoder":  # noqa: SLF001
            return parts
        return (_INNER + repr(part) if isinstance(part, tuple) else part for part in parts)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return tuple, (tuple(self),)

    def __deepcopy__(self, memo: Any) -> _NestedLabel:
        return self


def _portable(label: Any) -> Any:
    """Return an equal label that GraphML and JSON can hold. NumPy's numbers and texts become Python's own."""
    if isinstance(label, np.number | np.bool_ | np.str_) and not isinstance(label, np.timedelta64):
        return label.item()
    if type(label) not in (tuple, _NestedLabel):
        return label
    parts = tuple(map(_portable, label))
    return _NestedLabel(parts) if any(isinstance(part, tuple) for part in parts) else parts


def _with_inner_tuples(label: Any) -> Any:
    """Return a label as it was before JSON turned its inner tuples into text."""
    if not isinstance(label, tuple):
        return label
    is_inner = (isinstance(part, str) and part.startswith(f"{_INNER}(") for part in label)
    return tuple(_literal(part[len(_INNER) :]) if inner else part for part, inner in zip(label, is_inner, strict=True))


def _literal(text: Any) -> Any:
    """Return the number or the tuple that a text spells, or else the text."""
    if isinstance(text, str) and text[:1] in tuple("(-.0123456789"):
        with contextlib.suppress(ValueError, SyntaxError, TypeError):
            value = ast.literal_eval(text)
            hash(value)
            return value
    return text


def labels_are_literal(labels: list[Hashable]) -> bool:
    """Return whether some labels are no text, and reading them back as literals would spoil none that is."""
    texts = [label for label in labels if isinstance(label, str)]
    return len(texts) < len(labels) and all(_literal(text) is text for text in texts)


def from_text(g: nx.Graph) -> nx.Graph:
    """Return a graph as it was before a file turned its tuples into text. Any other graph is returned as it is."""
    if not isinstance(g, nx.Graph):
        raise TypeError(f"Expected a networkx graph, not {type(g).__name__}")
    if g.graph.get(NESTED_LABELS) and any(_with_inner_tuples(label) != label for label in g):
        g = nx.relabel_nodes(g, _with_inner_tuples)
    textual = [
        key for key in _TUPLES if isinstance(_literal(g.graph.get(key)), tuple) and isinstance(g.graph[key], str)
    ]
    if not textual and not any(isinstance(position, str) for _, position in g.nodes(data="pos")):
        return g
    g = nx.relabel_nodes(g, _literal) if {"shape", LITERAL_LABELS} & set(textual) else g.copy()
    g.graph.update({key: _literal(g.graph[key]) for key in textual})
    for _, attributes in g.nodes(data=True):
        if "pos" in attributes:
            attributes["pos"] = _literal(attributes["pos"])
    return g
