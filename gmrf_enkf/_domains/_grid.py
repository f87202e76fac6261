"""Lattices in any dimension, with masks, periodic axes and real coordinates, and grids that only list their cells."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from gmrf_enkf._arrays import Bools, Floats, Ints, as_array, as_floats, as_labels, offsets_of, read_only
from gmrf_enkf._domains._domain import Domain, Mesh, among
from gmrf_enkf._domains._space import Space, eastward, undirected
from gmrf_enkf._labels._axes import Axes, node_labels
from gmrf_enkf._runtime import _memory


class Grid(Domain):
    """The value behind `Lattice`. Its nodes are the active cells of an array, labelled by index tuples in C order.

    `edited` replaces the spacing on the edges, where a user has changed them, and `places` does so everywhere. Arrays
    over all nodes are made only on demand, so a lattice that is analysed in chunks takes no room.
    """

    has_cells = True

    def __init__(
        self,
        mask: Bools,
        periodic: tuple[bool, ...],
        spacing: tuple[float, ...],
        source: Axes = (),
        edited: sp.csr_array | None = None,
        places: Places | None = None,
        weights: sp.csr_array | None = None,
    ) -> None:
        self.mask = read_only(mask)
        self.shape = mask.shape
        self.periodic = periodic
        self.spacing = spacing
        size = int(np.count_nonzero(mask)) if any(mask.strides) else mask.size
        self.edited = edited
        self.places = places
        self.has_barriers = size < mask.size
        periods = np.where(periodic, np.multiply(mask.shape, spacing), np.inf) if any(periodic) else None
        space = Space(False, periods) if places is None else Space(places.spherical, places.periods(periodic))
        self._set(size, space, source, () if places is None else places.names, weights)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the lattice without its cached arrays, so that a task for a worker stays small."""
        return Grid, (self.mask, self.periodic, self.spacing, self.source, self.edited, self.places, self.weights)

    def to_grid(self, values: ArrayLike, fill: float = np.nan) -> Floats:
        """Turn values of the shape (..., nodes) into (..., *shape), with `fill` on the inactive cells."""
        array = as_floats(self.aligned(values, "values", 1), "values")
        if array.shape[-1:] != (len(self),):
            raise ValueError(f"The last axis of values must hold the {len(self)} nodes, but the shape is {array.shape}")
        grid = np.full(array.shape[:-1] + self.shape, float(fill))
        grid[..., self.column_grid >= 0] = array[..., self.column_grid[self.column_grid >= 0]]
        return grid

    def from_grid(self, grid: ArrayLike) -> Floats:
        """Turn values of the shape (..., *shape) into (..., nodes)."""
        array = as_floats(self.aligned(grid, "grid", len(self.shape)), "grid")
        if array.shape[-len(self.shape) :] != self.shape:
            raise ValueError(f"The last axes of grid must be {self.shape}, but the shape is {array.shape}")
        return array[..., self.mask]

    def flagged(self, flags: Bools) -> Ints:
        return self.find(np.argwhere(flags)) if flags.shape == self.shape else super().flagged(flags)

    def find(self, nodes: Any) -> Ints:
        """Return the columns of cells that are given as index tuples, or as the rows of an array."""
        nodes = nodes if isinstance(nodes, list) else as_array(nodes)
        cells = self.as_cells(nodes.tolist() if isinstance(nodes, np.ndarray) and nodes.dtype == object else nodes)
        outside = ((cells < 0) | (cells >= self.shape)).any(axis=1)
        if outside.any():
            raise self.unknown(tuple(cells[outside.argmax()].tolist()))
        columns = self.nodes_at(np.ravel_multi_index(tuple(cells.T), self.shape))
        if (columns < 0).any():
            raise ValueError(
                f"{tuple(cells[columns.argmin()].tolist())} is a masked cell, not a node. "
                "Leave it out, or check that the mask is True on the active cells."
            )
        return columns

    def as_cells(self, nodes: NDArray[Any] | list[Any]) -> Ints:
        """Check the labels of cells, and return them as whole numbers of the shape (cells, axes)."""
        dimensions = len(self.shape)
        if len(nodes) == 0:
            return np.empty((0, dimensions), np.int64)
        try:
            cells = np.asarray(nodes)
        except ValueError:
            raise self.unknown(next((node for node in nodes if np.shape(node) != (dimensions,)), nodes[0])) from None
        cells = cells[:, None] if dimensions == cells.ndim == 1 else cells
        if cells.shape[1:] != (dimensions,) or cells.dtype.kind not in "iuf":
            raise self.unknown(np.asarray(nodes[0]).tolist())
        whole = (np.isfinite(cells) & (cells == np.rint(cells))).all(axis=1)
        if not whole.all():
            raise self.unknown(tuple(cells[whole.argmin()].tolist()))
        return cells.astype(np.int64)

    def __repr__(self) -> str:
        axes = [axis for axis, periodic in enumerate(self.periodic) if periodic and axis not in self.cuts]
        text = f"Lattice of shape {self.shape} with {len(self):,} nodes" + " on the sphere" * self.spherical
        return text + (f", periodic along the axes {axes}" if axes else "") + self.coordinate_names()

    def names(self, table: bool) -> list[tuple[Sequence[Hashable], bool]]:
        """List the ways to name the cells. On a line, only a table may use indices: a DataArray holds places."""
        line = [(self.flat.tolist(), False)] if table and len(self.shape) == 1 else []
        return [(self.nodes, False), *line]

    @property
    def array(self) -> Grid:
        return self

    @property
    def width(self) -> int:
        return len(self.shape) if self.places is None else self.places.grid.shape[-1]

    @functools.cached_property
    def _runs(self) -> tuple[Ints, Ints]:
        """The runs of active cells: where each starts in the flattened array, and the offsets of their columns."""
        if not self.has_barriers:
            return np.zeros(1, np.int64), np.array([0, len(self)])
        ends = np.flatnonzero(np.diff(self.mask.ravel(), prepend=False, append=False))
        return ends[::2], offsets_of(ends[1::2] - ends[::2])

    def columns_of(self, flat: Ints) -> Ints:
        """Return the columns of these entries of the flattened array, with −1 for an inactive one."""
        starts, offsets = self._runs
        run = np.searchsorted(starts, flat, "right") - 1
        columns = offsets[run] + flat - starts[run]
        return np.where((run >= 0) & (columns < offsets[run + 1]), columns, -1)

    @property
    def copies(self) -> Ints | None:
        """Two rows of flat indices: the cells that repeat a node, as a halo does, and those nodes' own cells."""
        return None if self.places is None else self.places.copies

    def nodes_at(self, flat: Ints) -> Ints:
        """Return the columns of these entries of the flattened array, where a copy stands for its node."""
        return self.columns_of(flat) if self.copies is None else self.column_grid.ravel()[flat]

    def flat_of(self, columns: Ints) -> Ints:
        """Return the entries of the flattened array that hold these columns."""
        starts, offsets = self._runs
        run = np.searchsorted(offsets, columns, "right") - 1
        return starts[run] + columns - offsets[run]

    def cells_of(self, columns: Ints) -> Ints:
        """Return the indices of these columns' cells, in the shape (columns, axes)."""
        return np.column_stack(np.unravel_index(self.flat_of(columns), self.shape))

    @functools.cached_property
    def flat(self) -> Ints:
        """The entry of the flattened array that holds each node."""
        return np.flatnonzero(self.mask)

    @functools.cached_property
    def cells(self) -> Ints:
        """The indices of each node's cell, of the shape (nodes, axes)."""
        self.require_room(20 * len(self.shape), "An array of the indices")
        return np.argwhere(self.mask).astype(np.int32, order="C")

    @functools.cached_property
    def column_grid(self) -> Ints:
        """An array of the lattice's shape with each cell's column, or −1 for an inactive cell."""
        self.require_room(16 * self.mask.size / len(self), "An array of the columns")
        grid = np.full(self.shape, -1, np.int32)
        grid[self.mask] = np.arange(len(self))
        if self.copies is not None:
            grid.flat[self.copies[0]] = grid.flat[self.copies[1]]
        return grid

    @functools.cached_property
    def coordinates(self) -> Floats:  # type: ignore[override]
        return read_only(self.cells * np.array(self.spacing) if self.places is None else self.places.grid[self.mask])

    @functools.cached_property
    def lengths(self) -> sp.csr_array:  # type: ignore[override]
        if self.edited is not None:
            return self.edited
        tails, heads, axes = self.along_axes()
        if self.places is None or (embedding := self.embedding()) is None:
            return undirected(len(self), tails, heads, np.array(self.spacing)[axes])
        return undirected(len(self), tails, heads, embedding.lengths(tails, heads))

    def along_axes(self) -> tuple[Ints, Ints, Ints]:
        """Return the tail, the head and the axis of each edge."""
        self.require_room(140 * len(self.shape), "A list of the edges")
        steps = np.eye(len(self.shape), dtype=np.int32)
        heads = np.array([self.beside(step) for step in (steps if self.copies is None else (*steps, *-steps))])
        axes, tails = np.nonzero(heads >= 0)
        return tails, heads[axes, tails], axes % len(steps)

    def sorted_nodes(self) -> Ints:
        return np.arange(len(self))

    def edges(self) -> tuple[Ints, Ints]:
        tails, heads, axes = self.along_axes()
        if self.copies is not None:  # An edge to a copy may come from either end, or from both.
            pairs = sp.triu(undirected(len(self), tails, heads, np.ones(len(tails))))
            return pairs.row, pairs.col
        once = (tails < heads) | (np.array(self.shape)[axes] > 2)  # A short ring would double an edge, or make a loop.
        return tails[once], heads[once]

    def shortcuts(self) -> tuple[Ints, Ints] | None:
        """Return the diagonals of squares, but none between two masked corners, since a slanting wall must hold."""
        if self.edited is not None:
            return None
        tails, heads = ([ends] for ends in self._folds())
        for first, second in itertools.combinations(np.eye(len(self.shape), dtype=np.int32), 2):
            for step in (second, -second):
                across, *beside = (self.beside(offset) for offset in (first + step, first, step))
                tails.append(np.flatnonzero((across >= 0) & (np.maximum(*beside) >= 0)))
                heads.append(across[tails[-1]])
        return np.concatenate(tails), np.concatenate(heads)

    def _folds(self) -> tuple[Ints, Ints]:
        """Pair the border's cells that are far apart in the array but touch on the sphere, as at a tripolar fold."""
        from scipy.spatial import cKDTree

        if not self.spherical or (embedding := self.embedding()) is None:
            return np.empty(0, np.int64), np.empty(0, np.int64)
        outer = ((self.cells == 0) | (self.cells == np.array(self.shape) - 1)) & ~np.array(self.periodic)
        border = np.flatnonzero(outer[:, -2:].any(axis=1))
        longest = embedding.longest_edges(*self.edges())
        distances, nearest = cKDTree(embedding.points[border]).query(embedding.points[border], range(1, 7))
        tails, slots = np.nonzero(distances <= 1.2 * longest[border, None])
        tails, heads = border[tails], border[nearest[tails, slots]]
        apart = np.abs(self.offsets(tails, heads)).max(axis=1, initial=0) > 6
        return tails[apart], heads[apart]

    def at(self, cells: Ints) -> Ints:
        """Return the columns of these cells after wrapping, with −1 for a cell that is outside or inactive."""
        indices = [index % size for index, size in zip(cells.T, self.shape, strict=True)]
        columns = self.column_grid[tuple(indices)]
        for axis in np.flatnonzero(np.logical_not(self.periodic)):
            columns[indices[axis] != cells[:, axis]] = -1
        return columns

    @functools.cached_property
    def cuts(self) -> dict[int, int]:
        """The index after which the region ends, for each periodic axis that holds a region cropped across its seam."""
        if self.places is None or not self.spherical:
            return {}
        found = {axis: cut_in(self.places.grid[..., 0], axis) for axis, wraps in enumerate(self.periodic) if wraps}
        return {axis: cut for axis, cut in found.items() if cut is not None}

    def in_one_piece(self, array: NDArray[Any]) -> NDArray[Any]:
        """Roll an array over the cells so that each cut lies at the end of its axis."""
        return np.roll(array, [-cut - 1 for cut in self.cuts.values()], [*self.cuts]) if self.cuts else array

    def beside(self, step: Ints) -> Ints:
        """Return each node's neighbour by a step of at most one cell along each axis, or −1. No step crosses a cut."""
        columns = np.roll(self.column_grid, -step, tuple(range(len(step))))
        for axis in np.flatnonzero(step).tolist():
            if (last := self.cuts.get(axis, None if self.periodic[axis] else -1)) is not None:
                np.moveaxis(columns, axis, 0)[(last + (step[axis] < 0)) % self.shape[axis]] = -1
        columns = columns[self.mask]
        return columns if self.copies is None else np.where(columns == np.arange(len(self)), -1, columns)

    def box(self, low: Ints, high: Ints) -> Ints:
        """Return the sorted columns of the active cells from `low` to `high`, both included."""
        axes = [
            np.unique(np.arange(first, last + 1) % size) if periodic else np.arange(max(first, 0), min(last + 1, size))
            for first, last, size, periodic in zip(low, high, self.shape, self.periodic, strict=True)
        ]
        columns = self.columns_of(np.ravel_multi_index(np.ix_(*axes), self.shape).ravel())
        return columns[columns >= 0]

    def offsets(self, tails: Ints, heads: Ints) -> Ints:
        """Return the steps in cells from each tail to its head, the short way round."""
        steps = self.cells[heads] - self.cells[tails]
        shape = np.array(self.shape)
        return np.where(self.periodic, (steps + shape // 2) % shape - shape // 2, steps)

    def labels_of(self, columns: Ints) -> list[Any]:
        return list(map(tuple, self.cells_of(columns).tolist()))

    def subdomain(self, columns: Ints) -> Domain:
        if (np.diff(columns) < 0).any():
            return super().subdomain(columns)
        mask = np.zeros(self.shape, bool)
        mask.flat[self.flat[columns]] = True
        edited, weights = among(self.edited, columns), among(self.weights, columns)
        return Grid(mask, self.periodic, self.spacing, self.source, edited, self.places, weights)

    def search_points(self, scales: Floats | None = None) -> tuple[Floats, Floats] | None:
        if self.places is not None:
            return super().search_points(scales)
        unit = self.unit(scales)
        return self.cells * unit, np.where(self.periodic, self.shape * unit, np.inf)

    def unit(self, scales: Floats | None) -> Floats:
        """Return the length of a step along each axis, over the shortest."""
        unit = np.array(self.spacing) * (1 if scales is None else scales)
        return unit / unit.min() if scales is None else np.round(unit / unit.min(), 6)


# ----------------------------------------------------------------------------------------------------------------------
# The real coordinates of a lattice's cells.

_CUT = 2.5  # times any other step in longitude, above which a step is a gap in the grid. A judgement.


class Places(NamedTuple):
    """The coordinates of a lattice's cells. `grid` has the shape (*shape, dimensions), and may be NaN on masked cells.

    `names` labels its last axis. `copies` has two rows of flat indices: the cells that repeat others, such as halos,
    and those others.
    """

    grid: Floats
    spherical: bool
    names: Axes = ()
    copies: Ints | None = None

    def periods(self, periodic: tuple[bool, ...]) -> Floats | None:
        """Return each coordinate's period, or None if none has one.

        A coordinate has a period if it jumps at the seam of a periodic axis. Round a ring or on the sphere it does not.
        """
        periods = np.full(self.grid.shape[-1], np.inf)
        for axis in np.flatnonzero(periodic) if not self.spherical else ():
            rows = np.moveaxis(self.grid, axis, 0).reshape(self.grid.shape[axis], -1, len(periods))
            if len(rows) < 2:
                continue
            step = (rows[1] - rows[0] + rows[-1] - rows[-2]) / 2
            known = np.isfinite(step).all(axis=1)
            if known.any():
                jump = np.abs(np.median((rows[-1] - rows[0] + step)[known], axis=0))
                if jump.max() > 1.5 * np.median(np.linalg.norm(step[known], axis=1)):
                    periods[jump.argmax()] = jump.max()
        return periods if np.isfinite(periods).any() else None


def are_copies(first: Floats, second: Floats) -> Bools:
    """Mark where values are equal but for rounding in single precision."""
    return np.isclose(first, second, rtol=1e-6, atol=0, equal_nan=True)


def goes_round(longitude: Floats, axis: int) -> bool:
    """Return whether the rows along an axis lack no more than a step of the full circle."""
    steps = eastward(np.diff(np.moveaxis(longitude, axis, 0), axis=0))
    if len(steps) < 2:
        return False
    reach = np.abs(steps.sum(axis=0)) + 1.5 * np.abs(steps[[0, -1]]).max(axis=0)
    return bool((reach >= 360).sum() > np.isfinite(reach).sum() / 2)


def cut_in(longitude: Floats, axis: int) -> int | None:
    """Return the index after which a region's east end meets its west end, if it was cropped across the seam."""
    rows = np.moveaxis(longitude, axis, 0).reshape(longitude.shape[axis], -1)
    if len(rows) < 3 or len(known := np.flatnonzero(np.isfinite(rows).all(axis=0))) == 0:
        return None
    line = rows[:, known[len(known) // 2]]
    steps = np.roll(line, -1) - line
    steps = (steps * np.sign(np.median(eastward(steps)))) % 360
    second, widest = np.sort(steps)[-2:]
    return int(steps.argmax()) if widest > _CUT * second and steps.sum() < 361 and steps[-1] < widest else None


# ----------------------------------------------------------------------------------------------------------------------
# Cells that an array only lists, such as an unstructured grid's or a cubed sphere's, with or without levels.

_NEIGHBOURS = 6  # that a cell is joined to, as in `Graph.from_points`


def joined_points(points: Floats, spherical: bool, neighbours: int = _NEIGHBOURS, **given: Any) -> Domain:
    """Return the graph in which each point is joined to its nearest `neighbours`. `given` goes to `Domain`."""
    from scipy.spatial import cKDTree

    n = len(points)
    flat = Space(spherical).flat(points)
    count = min(neighbours + 1, n)
    _memory.require(150.0 * n * count, f"A graph of {count - 1:,} neighbours a point", "Take fewer neighbours.")
    # A k-d tree cannot split the points at one place, and would search them all. The first few there are enough.
    order = np.lexsort(flat.T)
    few = np.sort(np.append(order[:count], order[count:][(flat[order[count:]] != flat[order[:-count]]).any(axis=1)]))
    distances, nearest = cKDTree(flat[few]).query(flat, range(1, count + 1))
    lengths = undirected(n, np.repeat(np.arange(n), count), few[nearest.ravel()], distances.ravel())
    return Domain(lengths, coordinates=points, space=Space(spherical), **given)


def surface_of(points: Floats, faces: Ints | None, spherical: bool, **given: Any) -> Domain:
    """Return the graph of points that are joined by `faces`, or to their nearest if there are none.

    A face is a row of two points, or of four of which the last may be −1.
    """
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
        """The coordinates that place the cells. The levels' come after them on the sphere, and otherwise before."""
        count = self.width - (len(self._cells.shape) - len(self.axes))
        return [*range(count)] if self.spherical else [*range(self.width - count, self.width)]

    @property
    def cell_places(self) -> Floats:
        """The horizontal coordinates of all the surface's cells, in C order."""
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
        """Return the number, on the surface, of the cell that each of these nodes' cells lies under."""
        return np.ravel_multi_index(tuple(cells.T[[*self.axes]]), [self._cells.shape[axis] for axis in self.axes])

    def _at_every_level(self, pairs: tuple[Ints, Ints]) -> tuple[Ints, Ints]:
        """Return the pairs of nodes that these pairs of the surface's cells join, at every level."""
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
        if self._stations is None or isinstance(next(iter(labels := as_labels(nodes)), ()), tuple):
            return self._cells.find(nodes)
        return self._cells.find(self._stations.find(labels))

    @functools.cached_property
    def _stations(self) -> Domain | None:
        """The graph of all places along a single labelled axis, so that those that are not masked keep their labels."""
        labels = node_labels(self.source)
        return None if labels is None else Domain(sp.csr_array((len(labels),) * 2), labels)

    def flagged(self, flags: Bools) -> Ints:
        return self._cells.flagged(flags)

    def labels_of(self, columns: Ints) -> list[Any]:
        return self._cells.labels_of(columns)

    def names(self, table: bool) -> list[tuple[Sequence[Hashable], bool]]:
        return self._cells.names(table)
