"""Cells that an array only lists, such as an unstructured grid's or a cubed sphere's, with or without levels."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._runtime import _memory
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._domains._mesh import Mesh
from gmrf_enkf.graphs._geometry._space import Space, undirected

_NEIGHBOURS = 6  # that a cell is joined to, as in `Graph.from_points`


def joined_points(points: Floats, spherical: bool, neighbours: int = _NEIGHBOURS, **given: Any) -> Domain:
    """Each is joined to its nearest. `given` goes to `Domain`."""
    from scipy.spatial import cKDTree

    n = len(points)
    flat = Space(spherical).flat(points)
    count = min(neighbours + 1, n)
    _memory.require(150.0 * n * count, f"A graph of {count - 1:,} neighbours a point", "Take fewer neighbours.")
    distances, nearest = cKDTree(flat).query(flat, range(1, count + 1))
    lengths = undirected(n, np.repeat(np.arange(n), count), nearest.ravel(), distances.ravel())
    return Domain(lengths, coordinates=points, space=Space(spherical), **given)


def surface_of(points: Floats, faces: Ints | None, spherical: bool, **given: Any) -> Domain:
    """Points that are joined by `faces`: rows of two, or of four that may end in −1. Else to their nearest."""
    if faces is None:
        return joined_points(points, spherical, **given)
    if faces.shape[1] == 4:
        return Mesh(points, faces[faces[:, 3] < 0, :3], faces[faces[:, 3] >= 0], spherical, **given)
    tails, heads = faces.T
    lengths = undirected(len(points), tails, heads, Space(spherical).embed(points).lengths(tails, heads))
    return Domain(lengths, coordinates=points, space=Space(spherical), **given)


class Layers(Domain):
    """The nodes of a `Grid`, whose `axes` list the cells of a surface. The other axes hold levels.

    Each node is joined to the next levels, and to the cells beside it, as `surface_of` has them.
    """

    has_cells = True

    def __init__(
        self, cells: Grid, axes: tuple[int, ...], faces: Ints | None = None, weights: sp.csr_array | None = None
    ) -> None:
        self._cells = cells
        self.axes = axes
        self.faces = faces
        self.coordinates = cells.coordinates
        self.has_barriers = faces is not None and faces.shape[1] == 4
        self._set(len(cells), Space(cells.spherical), cells.source, cells.dimensions, weights)

    def __reduce__(self) -> tuple[Any, ...]:
        return Layers, (self._cells, self.axes, self.faces, self.weights)

    @property
    def array(self) -> Grid:
        return self._cells

    @property
    def horizontal(self) -> list[int]:
        """The coordinates that place the cells. The levels' come after them on the sphere, and else before."""
        count = self.width - (len(self._cells.shape) - len(self.axes))
        return [*range(count)] if self.spherical else [*range(self.width - count, self.width)]

    @property
    def cell_places(self) -> Floats:
        """Those of all the surface's cells, in C order."""
        assert self._cells.places is not None
        grid = np.moveaxis(self._cells.places.grid[..., self.horizontal], self.axes, range(len(self.axes)))
        return np.fmax.reduce(grid.reshape(np.prod(grid.shape[: len(self.axes)]), -1, grid.shape[-1]), axis=1)

    @functools.cached_property
    def surface(self) -> tuple[Ints, Domain]:
        """The cells' indices along the `axes`, and their graph. Without faces they are only those that have a node."""
        sizes = [self._cells.shape[axis] for axis in self.axes]
        used = np.unique(self._numbers(self._cells.cells)) if self.faces is None else np.arange(np.prod(sizes))
        cells = np.column_stack(np.unravel_index(used, sizes))
        return cells, surface_of(self.cell_places[used], self.faces, self.spherical)

    def _numbers(self, cells: Ints) -> Ints:
        return np.ravel_multi_index(tuple(cells.T[[*self.axes]]), [self._cells.shape[axis] for axis in self.axes])

    def _at_every_level(self, pairs: tuple[Ints, Ints]) -> tuple[Ints, Ints]:
        """The nodes that these pairs of the surface's cells join."""
        columns = np.moveaxis(self._cells.column_grid, self.axes, range(len(self.axes)))
        tails, heads = (columns[*self.surface[0][ends].T].ravel() for ends in pairs)
        real = (tails >= 0) & (heads >= 0)
        return tails[real], heads[real]

    def edges(self) -> tuple[Ints, Ints]:
        return self.memo.get("edges", self._edges)

    def _edges(self) -> tuple[Ints, Ints]:
        pairs = [self._at_every_level(self.surface[1].edges())]
        for step in np.delete(np.eye(len(self._cells.shape), dtype=np.int32), self.axes, axis=0):
            heads = self._cells.beside(step)
            pairs.append((np.flatnonzero(heads >= 0), heads[heads >= 0]))
        tails, heads = np.hstack(pairs)
        once = sp.triu(undirected(len(self), tails, heads, np.ones(len(tails))))
        return once.row, once.col

    def shortcuts(self) -> tuple[Ints, Ints] | None:
        across = self.surface[1].shortcuts()
        return across and self._at_every_level(across)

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
