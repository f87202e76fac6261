"""The graph of a network's edges, which holds values such as flows, and how it lies on the network's own nodes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, read_only
from gmrf_enkf._domains._domain import Domain, among
from gmrf_enkf._domains._space import Space, beside, on_unit_sphere, undirected
from gmrf_enkf._runtime import _memory

Edge = tuple[Hashable, ...]  # (tail, head), or (tail, head, key) among parallel edges


class LineGraph(Domain):
    """A node for each edge of a network. Two of them are joined if their edges meet at a *junction*.

    `ends` holds the junction at each edge's tail and head, in the shape (edges, 2). `edge_lengths` holds each edge's
    own length, and `end_places` the coordinates of its two ends, in the shape (edges, 2, dimensions). A node lies half
    way along its edge, unless its `coordinates` are given.
    """

    def __init__(
        self,
        labels: Sequence[Edge],
        edge_lengths: Floats,
        end_places: Floats | None,
        space: Space,
        coordinates: Floats | None = None,
        weights: sp.csr_array | None = None,
    ) -> None:
        if len(labels) == 0:
            raise ValueError("The network has no edges, so there is nothing to make a line graph of")
        numbers: dict[Hashable, int] = {}
        self.ends = np.array([[numbers.setdefault(end, len(numbers)) for end in edge[:2]] for edge in labels])
        self.junctions = list(numbers)
        self.edge_lengths = edge_lengths
        self.end_places = None if end_places is None else read_only(end_places)
        if coordinates is None and end_places is not None:
            coordinates = _midpoints(end_places, space)
        super().__init__(self._path_lengths(), labels, coordinates, space, weights=weights)

    def __repr__(self) -> str:
        return f"Line graph of {len(self):,} edges between {len(self.junctions):,} nodes, {self.where()}"

    def at_junctions(self) -> sp.csr_array:
        """Return the boolean matrix of the shape (junctions, edges) that marks the edges at each junction."""
        edges = np.arange(len(self.ends)).repeat(2)
        return sp.csr_array((np.ones(len(edges), bool), (self.ends.ravel(), edges)))

    def network(self) -> Domain:
        """Return the graph of the junctions."""

        def make() -> Domain:
            lengths = undirected(len(self.junctions), self.ends[:, 0], self.ends[:, 1], self.edge_lengths)
            if self.end_places is None:
                return Domain(lengths, self.junctions)
            firsts = np.unique(self.ends, return_index=True)[1]
            return Domain(lengths, self.junctions, self.end_places.reshape(self.ends.size, -1)[firsts], self.space)

        return self.memo.get("network", make)

    def _path_lengths(self) -> sp.csr_array:
        """Join each two edges that meet, by a path through half of each."""
        touching = self.at_junctions()
        degrees = np.diff(touching.indptr).astype(float)
        _memory.require(
            80 * degrees @ degrees,
            f"A line graph, in which the {degrees.max():,.0f} edges at {self.junctions[degrees.argmax()]!r} all meet,",
            "Split that node into several.",
        )
        pairs = sp.triu(touching.T @ touching, 1, "coo")
        halves = self.edge_lengths / 2
        return undirected(len(halves), pairs.row, pairs.col, halves[pairs.row] + halves[pairs.col])

    def ends_in(self, other: Domain) -> Ints | None:
        """Return the other graph's column at each edge's tail and head, or None if it is not this network.

        An end that the other graph lacks gets −1. Equal labels alone could be chance, so most of the edges between the
        shared labels must be the other graph's edges too.
        """
        columns = {label: column for column, label in enumerate(other.nodes)}
        ends = np.array([columns.get(junction, -1) for junction in self.junctions])[self.ends]
        tails, heads = ends[(ends >= 0).all(axis=1)].T
        joined = len(tails) and np.mean(other.adjacency()[tails, heads] | (tails == heads)) > 0.5
        return ends if joined else None

    def subdomain(self, columns: Ints) -> LineGraph:
        places, points = (None if each is None else each[columns] for each in (self.end_places, self.coordinates))
        weights = among(self.weights, columns)
        return LineGraph(self.labels_of(columns), self.edge_lengths[columns], places, self.space, points, weights)

    def unknown(self, label: Any) -> ValueError:
        """Return the error for a label that is no edge's. A reversed edge is refused, since a flow has a sign."""
        if isinstance(label, tuple) and (turned := (*label[1::-1], *label[2:])) in self._columns:
            return ValueError(f"The edge {label!r} is listed as {turned!r}. Use that, and mind the sign of a flow.")
        return super().unknown(label)


def line_graph_on(network: Domain, edges: Sequence[Edge], lengths: Floats | None = None) -> LineGraph:
    """Return the line graph of these edges of a network. By default their lengths are the network's own."""
    ends = network.find([end for edge in edges for end in edge[:2]]).reshape(-1, 2)
    if lengths is None:
        lengths = np.ravel(network.lengths[ends[:, 0], ends[:, 1]]) if len(edges) else np.empty(0)
    places = None if network.coordinates is None else np.asarray(network.coordinates)[ends]
    return LineGraph(edges, lengths, places, network.space)


def as_line_graph(graph: Domain, network: Domain) -> LineGraph | None:
    """Return a plain graph as a line graph if all its labels are edges of the network, as in `networkx.line_graph`.

    Return None if they are not. The graph keeps its order, and any coordinates and weights of its own.
    """
    edges: Any = graph.labels
    if type(graph) is not Domain or not all(isinstance(edge, tuple) and len(edge) in (2, 3) for edge in edges):
        return None
    if not {end for edge in edges for end in edge[:2]} <= set(network.nodes):
        return None
    tails, heads = network.find([end for edge in edges for end in edge[:2]]).reshape(-1, 2).T
    if not np.all(network.adjacency()[tails, heads] | (tails == heads)):
        return None
    line = line_graph_on(network, edges)
    if graph.coordinates is None:
        return LineGraph(edges, line.edge_lengths, line.end_places, line.space, weights=graph.weights)
    places = line.end_places if (graph.width, graph.spherical) == (network.width, network.spherical) else None
    return LineGraph(edges, line.edge_lengths, places, graph.space, graph.coordinates, graph.weights)


def _midpoints(end_places: Floats, space: Space) -> Floats:
    """Return the place half way along each edge, the short way round a periodic axis or the sphere."""
    tails, heads = end_places[:, 0], end_places[:, 1]
    middle = (tails + (heads if space.periods is None else beside(heads, tails, space.periods))) / 2
    if space.spherical:
        x, y, z = (on_unit_sphere(tails) + on_unit_sphere(heads)).T[:3]
        middle[:, 0] = beside(np.degrees(np.arctan2(y, x)), tails[:, 0], 360.0)
        middle[:, 1] = np.degrees(np.arctan2(z, np.hypot(x, y)))
    return middle
