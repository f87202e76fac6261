"""Levels over the cells of an unstructured grid on the sphere."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._geometry._space import Space, on_unit_sphere, undirected

_NEIGHBOURS = 6  # that a cell is joined to, as in `Graph.from_points`


class Layers(Domain):
    """The nodes of a `Grid`, whose `axis` lists scattered cells. Each is joined to its nearest and the next levels."""

    has_cells = True

    def __init__(self, cells: Grid, axis: int, weights: sp.csr_array | None = None) -> None:
        self._cells, self.axis, self.coordinates = cells, axis, cells.coordinates
        self._set(len(cells), Space(True), cells.source, cells.dimensions, weights)

    def __reduce__(self) -> tuple[Any, ...]:
        return Layers, (self._cells, self.axis, self.weights)

    @property
    def array(self) -> Grid:
        return self._cells

    @functools.cached_property
    def surface(self) -> tuple[Ints, Floats]:
        """The cells that have a node, by their index along the axis, and their longitudes and latitudes."""
        used, firsts = np.unique(self._cells.cells[:, self.axis], return_index=True)
        return used, self._cells.coordinates[firsts, :2]

    def edges(self) -> tuple[Ints, Ints]:
        return self.memo.get("edges", self._edges)

    def _edges(self) -> tuple[Ints, Ints]:
        from scipy.spatial import cKDTree

        (used, places), cells, n = self.surface, self._cells.cells, len(self)
        points = on_unit_sphere(places)
        nearest = used[cKDTree(points).query(points, range(1, min(_NEIGHBOURS + 1, len(used)) + 1))[1]]
        steps = np.eye(cells.shape[1], dtype=np.int32)
        heads = [self._cells.at(cells + step) for step in np.delete(steps, self.axis, axis=0)]
        for others in nearest[np.searchsorted(used, cells[:, self.axis])].T:
            heads.append(self._cells.at(np.where(steps[self.axis], others[:, None], cells)))
        tails, joined = np.tile(np.arange(n), len(heads)), np.concatenate(heads)
        pairs = sp.triu(undirected(n, tails[joined >= 0], joined[joined >= 0], np.ones((joined >= 0).sum())))
        return pairs.row, pairs.col

    @functools.cached_property
    def lengths(self) -> sp.csr_array:  # type: ignore[override]
        embedding = self.embedding()
        assert embedding is not None
        return undirected(len(self), *self.edges(), embedding.lengths(*self.edges()))

    def find(self, nodes: Any) -> Ints:
        return self._cells.find(nodes)

    def flagged(self, flags: Bools) -> Ints:
        return self._cells.flagged(flags)

    def labels_of(self, columns: Ints) -> list[Any]:
        return self._cells.labels_of(columns)

    def names(self, table: bool) -> list[tuple[Sequence[Hashable], bool]]:
        return self._cells.names(table)
