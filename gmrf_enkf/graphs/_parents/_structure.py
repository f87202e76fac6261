"""The value behind `Neighbourhood`: a DAG, and the patterns that follow from it."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gmrf_enkf._arrays import Bools, Floats, Ints, inverse_of, offsets_of, ranges, rows_of, with_data
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._threads import Memo
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._parents._dag import Dag, isolate, renumbered
from gmrf_enkf.graphs._parents._nearest import path_lengths
from gmrf_enkf.graphs._regions._overlap import Geography, geography_of


class Distance(NamedTuple):
    """How distance was measured in choosing the parents: see `Chosen` and `Metric`. The prior measures it alike."""

    detours: sp.csr_array | None = None
    scales: Floats | None = None


class Edges(NamedTuple):
    """The rows at the ends of the graph's edges, and each row's degree."""

    tails: Ints
    heads: Ints
    degrees: Ints

    def at_nodes(self, for_tails: Floats, for_heads: Floats) -> Floats:
        """The sums of what each edge gives to its two ends."""
        count = len(self.degrees)
        return np.add(np.bincount(self.tails, for_tails, count), np.bincount(self.heads, for_heads, count), dtype=float)

    def smoothed(self, values: Floats) -> Floats:
        """The mean over each row and its neighbours."""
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
        return self.dag.parents[self.dag.start[column] : self.dag.start[column + 1]]

    def children_of(self, column: int) -> Ints:
        children = self.memo.get("children", lambda: self.matrix().T.tocsr())
        return children.indices[children.indptr[column] : children.indptr[column + 1]]

    def matrix(self) -> sp.csr_array:
        start, parents, _ = self.dag
        return sp.csr_array((np.ones(len(parents), bool), parents, start), shape=(len(self), len(self)), copy=True)

    def pattern(self) -> sp.csr_array:
        return self.memo.get("pattern", self._moralise)

    def boxes(self, grid: Grid) -> tuple[Ints, Ints]:
        """The corners of every Ψ, not wrapped."""

        def corners() -> tuple[Ints, Ints]:
            children = rows_of(self.dag.start)
            reached = grid.cells[children] + grid.offsets(children, self.dag.parents)
            low, high = grid.cells.astype(np.int64), grid.cells.astype(np.int64)
            np.minimum.at(low, children, reached)
            np.maximum.at(high, children, reached)
            return low, high

        return self.memo.get("boxes", corners)

    def _moralise(self) -> sp.csr_array:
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
        """The DAG as the kernels read it: see `renumbered`."""
        return self.memo.get("rows", lambda: renumbered(self.domain, self.dag, self.distance.scales))

    def places(self) -> Ints:
        """The row of each node."""
        return self.memo.get("places", lambda: inverse_of(self.rows().order))

    def edges(self) -> Edges:
        """The graph's own, but for those of nodes that this structure isolates."""

        def make() -> Edges:
            tails, heads = (self.places()[ends].astype(np.int64) for ends in self.domain.edges())
            linked = np.diff(self.rows().start) > 0
            linked[self.rows().parents] = True
            wanted = np.flatnonzero(linked[tails] & linked[heads])
            wanted = wanted[np.argsort(tails[wanted], kind="stable")]
            degrees = np.bincount(np.append(tails[wanted], heads[wanted]), minlength=len(self))
            return Edges(tails[wanted], heads[wanted], degrees)

        return self.memo.get("edges", make)

    def geography(self) -> Geography:
        """Its paths go round barriers, and are measured under this structure's scales."""

        def lengths_of(domain: Domain) -> sp.csr_array:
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
        return Structure(self.domain, isolate(self.dag, wanted), self.distance, self)

    def cropped(self, domain: Domain, columns: Ints) -> Structure:
        """On the graph of these columns, without the parents that lie outside."""
        start, parents, order = self.dag
        detours, scales = self.distance
        sorter = np.argsort(columns)
        counts = start[columns + 1] - start[columns]
        theirs = parents[ranges(start[columns], counts)]
        inside = np.isin(theirs, columns)
        own = sorter[np.searchsorted(columns, theirs[inside], sorter=sorter)].astype(np.int32)
        sequence = np.argsort(self.memo.get("ranks", lambda: inverse_of(order))[columns]).astype(np.int32)
        distance = Distance(None if detours is None else detours[columns][:, columns], scales)
        return Structure(domain, Dag(offsets_of(inside)[offsets_of(counts)], own, sequence), distance)
