"""The value behind `Neighbourhood`: a DAG, and the patterns that follow from it."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from gmrf_enkf._arrays import Bools, Floats, Ints, inverse_of, offsets_of, ranges, rows_of, with_data
from gmrf_enkf._domains._composite import Extended, Variables
from gmrf_enkf._domains._domain import Domain, among
from gmrf_enkf._domains._grid import Grid
from gmrf_enkf._domains._regions import Geography, geography_of
from gmrf_enkf._domains._space import periodic_tree
from gmrf_enkf._parents._dag import Dag, gathered, isolate, renumbered
from gmrf_enkf._parents._nearest import hops_of, path_lengths
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._threads import Memo, spans


class Distance(NamedTuple):
    """How distance was measured in choosing the parents: see `ChosenParents` and `Metric`. The prior follows it.

    `by_hops` says that the edges' lengths came from a mere layout, so that each edge counts as one step instead.
    """

    detours: sp.csr_array | None = None
    scales: Floats | None = None
    by_hops: bool = False


class Edges(NamedTuple):
    """The rows at the ends of the graph's edges, and each row's degree."""

    tails: Ints
    heads: Ints
    degrees: Ints

    def at_nodes(self, for_tails: Floats, for_heads: Floats) -> Floats:
        """Sum, at each row, what the edges give to their tails and to their heads."""
        count = len(self.degrees)
        return np.add(np.bincount(self.tails, for_tails, count), np.bincount(self.heads, for_heads, count), dtype=float)

    def smoothed(self, values: Floats) -> Floats:
        """Average values over each row and its neighbours."""
        return (values + self.at_nodes(values[self.heads], values[self.tails])) / (self.degrees + 1)


@dataclass(frozen=True, eq=False)
class Structure:
    """A DAG on a domain's nodes.

    `whole` is the user's own structure, where this one lacks the edges of nodes without spread. `training` holds the
    k that it was learnt with, and the fingerprints of the members that it was learnt from.
    """

    domain: Domain
    dag: Dag
    distance: Distance = dataclasses.field(default_factory=Distance)
    whole: Structure | None = None
    training: tuple[int, frozenset[int]] = 0, frozenset()
    memo: Memo = dataclasses.field(default_factory=Memo, init=False)

    def __len__(self) -> int:
        return len(self.domain)

    def parents_of(self, column: int) -> Ints:
        """Return the columns of a node's parents, nearest first."""
        return self.dag.parents[self.dag.start[column] : self.dag.start[column + 1]]

    def children_of(self, column: int) -> Ints:
        """Return the columns of a node's children."""
        children = self.memo.get("children", lambda: self.matrix().T.tocsr())
        return children.indices[children.indptr[column] : children.indptr[column + 1]]

    def matrix(self) -> sp.csr_array:
        """Return the boolean matrix that has an entry at each (child, parent)."""
        start, parents, _ = self.dag
        return sp.csr_array((np.ones(len(parents), bool), parents, start), shape=(len(self), len(self)), copy=True)

    def pattern(self) -> sp.csr_array:
        """Return the pattern of the precision matrix Q, which is that of the moral graph with its diagonal."""
        return self.memo.get("pattern", self._moralise)

    def boxes(self, grid: Grid) -> tuple[Ints, Ints]:
        """Return the low and the high corner of each node's bounding box Ψ, without wrapping."""

        def corners() -> tuple[Ints, Ints]:
            children = rows_of(self.dag.start)
            reached = grid.cells[children] + grid.offsets(children, self.dag.parents)
            low, high = grid.cells.astype(np.int64), grid.cells.astype(np.int64)
            np.minimum.at(low, children, reached)
            np.maximum.at(high, children, reached)
            return low, high

        return self.memo.get("boxes", corners)

    def _moralise(self) -> sp.csr_array:
        """Join each node's family into a clique, after checking that the result fits in memory."""
        sizes = np.diff(self.dag.start) + 1.0
        hub = self.domain.label(int(sizes.argmax()))
        _memory.require(
            24 * max(sizes.max() ** 2, 2 * sizes.sum()),
            f"Q, in which the {sizes.max() - 1:,.0f} parents of node {hub!r} all meet,",
            "Give that node fewer parents, or make it a parent of the others.",
        )
        families = sp.csr_array(self.matrix() + sp.eye_array(len(self), dtype=bool, format="csr"))
        return (families.T.tocsr() @ families).T.tocsr()  # It is symmetric, and transposing sorts the rows.

    def rows(self) -> Dag:
        """Return the DAG as the kernels read it, with the nodes renumbered as rows: see `renumbered`."""
        return self.memo.get("rows", lambda: renumbered(self.domain, self.dag, self.distance.scales))

    def row_of_node(self) -> Ints:
        """Return the row of each node, which is the inverse of `rows().order`."""
        return self.memo.get("row of node", lambda: inverse_of(self.rows().order))

    def edges(self) -> Edges:
        """Return the graph's own edges between rows, but for those of nodes that this structure isolates."""

        def make() -> Edges:
            tails, heads = (self.row_of_node()[ends].astype(np.int64) for ends in self.domain.edges())
            linked = np.diff(self.rows().start) > 0
            linked[self.rows().parents] = True
            wanted = np.flatnonzero(linked[tails] & linked[heads])
            wanted = wanted[np.argsort(tails[wanted], kind="stable")]
            degrees = np.bincount(np.append(tails[wanted], heads[wanted]), minlength=len(self))
            return Edges(tails[wanted], heads[wanted], degrees)

        return self.memo.get("edges", make)

    def geography(self) -> Geography:
        """Return the paths that regions are made from. They go round barriers, under this structure's scales."""

        def lengths_of(domain: Domain) -> sp.csr_array:
            if self.distance.by_hops:
                return hops_of(domain)
            lengths, _, unit = path_lengths(domain, self.distance.scales)
            return with_data(lengths, lengths.data * unit)

        return self.memo.get(
            "geography", lambda: geography_of(self.domain, lengths_of, self.rows().order, self.dag.order)
        )

    def pieces(self) -> sp.csr_array:
        """Return a column for each piece of the state, which is 1 in the piece's rows.

        No path and no parent leads from one piece to another. A node without a place joins all pieces into one.
        """

        def make() -> sp.csr_array:
            geography = self.geography()
            labels = np.zeros(len(self), np.int64)
            count, of_hosts = connected_components(geography.lengths(), directed=False)
            if count > 1 and (geography.hosts >= 0).all():
                start, parents, _ = self.rows()
                labels = of_hosts[geography.hosts]
                links = sp.csr_array((np.ones(len(parents)), (labels[rows_of(start)], labels[parents])), (count, count))
                labels = connected_components(links, directed=False)[1][labels]
            return sp.csr_array((np.ones(len(self)), labels, np.arange(len(self) + 1)), (len(self), labels.max() + 1))

        return self.memo.get("pieces", make)

    def among(self, wanted: Bools) -> Structure:
        """Return the structure without the edges of the nodes that are not wanted."""
        return Structure(self.domain, isolate(self.dag, wanted), self.distance, self)

    def cropped(self, domain: Domain, columns: Ints) -> Structure:
        """Return the structure on the graph of these columns, without the parents that lie outside it."""
        start, parents, order = self.dag
        detours = self.distance.detours
        sorter = np.argsort(columns)
        counts = start[columns + 1] - start[columns]
        theirs = parents[ranges(start[columns], counts)]
        inside = np.isin(theirs, columns)
        own = sorter[np.searchsorted(columns, theirs[inside], sorter=sorter)].astype(np.int32)
        sequence = np.argsort(self.memo.get("ranks", lambda: inverse_of(order))[columns]).astype(np.int32)
        distance = self.distance._replace(detours=among(detours, columns))
        return Structure(domain, Dag(offsets_of(inside)[offsets_of(counts)], own, sequence), distance)


# ----------------------------------------------------------------------------------------------------------------------
# A neighbourhood with further nodes, which come before the state's fields and are parents of the nodes near them.

_NEAREST = 4  # further nodes that are parents of a node. A judgement: about those of the cell that it lies in.
_FIRST_NODES = 32  # of the order, which stand for wide regions. They are the adaptive prior's first level.
_FOR_THE_FIRST = 24  # further nodes that are parents of each of those. A judgement: twice the default parents.
_MOST_PATHS = 5e7  # nodes times further nodes, up to which nearness goes round barriers


def extended(structure: Structure, nodes: Ints, varying: Bools) -> Structure:
    """Return the structure with a further node at each of these sorted `nodes`, for the components of predictions.

    The state's global nodes come first in the order, then the further nodes, and then the rest. A further node at −1
    has only the global nodes as parents, and no children. Only the first few at one node have children, so that a
    node's parents do not all lie at one place.
    """
    base = structure.domain
    start, parents, order = structure.dag
    detours, scales, _ = structure.distance
    domain = Extended(base, nodes)
    count = len(base)
    leading = np.logical_and.accumulate(domain.variable_index().everywhere[order])
    main = np.arange(len(nodes)) - np.searchsorted(nodes, nodes) < _NEAREST
    unplaced = count + np.flatnonzero(nodes < 0)
    placed, minor = (count + np.flatnonzero((nodes >= 0) & kind) for kind in (main, ~main))
    placed = placed[np.argsort(inverse_of(order)[domain.hosts[placed]], kind="stable")]
    placed = np.random.default_rng(0).permutation(placed)
    sequence = np.concatenate([order[leading], unplaced, placed, minor, order[~leading]])
    rank = inverse_of(sequence)
    wanted = np.append(varying, np.ones(len(nodes), bool))
    edges = [(rows_of(start), parents)]
    if len(placed):
        near = placed[_nearest_sources(base, domain.hosts[placed], min(_FOR_THE_FIRST, len(placed)), scales)][
            domain.hosts
        ]
        first = rank < leading.sum() + len(nodes) + _FIRST_NODES * (
            len(base.fields) if isinstance(base, Variables) else 1
        )
        real = (rank[near] < rank[:, None]) & (wanted & ~domain.variable_index().everywhere)[:, None]
        real &= np.cumsum(real, axis=1) <= np.where(first, _FOR_THE_FIRST, _NEAREST)[:, None]
        edges.append((np.nonzero(real)[0], near[real]))
    for column in order[leading & varying[order]]:
        edges.append((count + np.arange(len(nodes)), np.full(len(nodes), column)))
    if detours is not None:
        detours = sp.csr_array(sp.block_diag([detours, sp.csr_array((len(nodes),) * 2)]))
    return Structure(domain, gathered(len(domain), edges, sequence), structure.distance._replace(detours=detours))


def _nearest_sources(domain: Domain, sources: Ints, k: int, scales: Floats | None) -> Ints:
    """Return, for each node, the numbers of the k nearest sources."""
    space = domain.search_points(scales)
    if space is not None and not (domain.has_barriers and len(domain) * len(sources) <= _MOST_PATHS):
        points, periods = space
        return periodic_tree(points[sources], periods if np.isfinite(periods).any() else None).query(
            points, range(1, k + 1)
        )[1]
    distances = np.empty((len(domain), 0))
    nearest = np.empty((len(domain), 0), np.int64)
    for first, stop in spans(len(sources), _FOR_THE_FIRST):
        distances = np.hstack([distances, dijkstra(domain.lengths, indices=sources[first:stop]).T])
        nearest = np.hstack([nearest, np.broadcast_to(np.arange(first, stop), (len(domain), stop - first))])
        kept = np.argsort(distances, axis=1, kind="stable")[:, :k]
        distances, nearest = np.take_along_axis(distances, kept, 1), np.take_along_axis(nearest, kept, 1)
    return nearest
