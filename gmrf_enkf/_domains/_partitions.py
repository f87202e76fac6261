"""Cutting a graph into parts: the blocks of the paper's block update, and the tiles of a large state."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from gmrf_enkf._arrays import Bools, Floats, Ints, as_count, ranges
from gmrf_enkf._domains._composite import Variables
from gmrf_enkf._domains._domain import Domain, Mesh
from gmrf_enkf._domains._grid import Grid, Places
from gmrf_enkf._domains._space import beside
from gmrf_enkf._runtime._pickling import Stored


class BlockSets(NamedTuple):
    """A block and its two expansions, as `Block.blocks` gives them.

    Attributes
    ----------
    C : list
        The nodes whose update is kept.
    D : list
        The nodes that are updated, which include C.
    E : list
        The nodes that are not taken as known, which include D.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.Block(2, 1, 1).blocks(ge.lattice(9))[0].D
    [(0,), (1,), (2,)]
    """

    C: Any
    D: Any
    E: Any


def make_blocks(domain: Domain, size: int, u: int, v: int, partition: Sequence[Any] | None) -> list[BlockSets]:
    """Return each block's sets as sorted columns. A lattice's own blocks grow as boxes, and all others by hops."""
    if (collocation := domain.collocation()) is not None:
        if (collocation.hosts < 0).any():
            raise ValueError(
                f"No block can hold {domain.label(int(collocation.hosts.argmin()))!r}, which has no place. "
                "Use the Whitened or the Optimal update."
            )
        if partition is None or not isinstance(domain, Variables):
            guests = sp.csr_array(
                (np.ones(len(domain)), (collocation.hosts, np.arange(len(domain)))),
                (len(collocation.base), len(domain)),
            )
            blocks = make_blocks(collocation.base, size, u, v, partition)
            return [BlockSets(*(np.sort(guests[columns].indices) for columns in sets)) for sets in blocks]
    if partition is None and isinstance(domain, Grid):
        corners = np.unique(domain.cells // size, axis=0) * size
        return [
            BlockSets(*(domain.box(low - margin, high + margin) for margin in (0, u, u + v)))
            for low, high in zip(corners, np.minimum(corners + size, domain.shape) - 1, strict=True)
        ]
    cores = balanced_partition(domain.adjacency(), size) if partition is None else _checked_partition(domain, partition)
    middles = [grow(domain, core, u) for core in cores]
    return [BlockSets(core, middle, grow(domain, middle, v)) for core, middle in zip(cores, middles, strict=True)]


def _checked_partition(domain: Domain, partition: Iterable[Any]) -> list[Ints]:
    """Return the user's blocks as sorted columns, and refuse them unless they hold each node once."""
    cores = [np.sort(domain.indices(domain.listed(block))) for block in partition]
    counts = np.bincount(np.concatenate([np.empty(0, np.int64), *cores]), minlength=len(domain))
    if (counts != 1).any():
        column = int(np.argmax(counts != 1))
        raise ValueError(
            f"partition must hold each node once, but holds {domain.label(column)!r} {counts[column]} times"
        )
    return [core for core in cores if len(core)]


def grow(domain: Domain, columns: Ints, hops: int) -> Ints:
    """Return the nodes within `hops` steps of these. On a lattice a step may be diagonal, so that a box stays a box."""
    for _ in range(min(hops, len(domain))):
        if isinstance(domain, Grid):
            cells = domain.cells[columns]
            for step in np.eye(len(domain.shape), dtype=np.int32):
                cells = np.concatenate([cells - step, cells, cells + step])
            reached = domain.at(cells)
        else:
            edges = domain.lengths
            reached = edges.indices[ranges(edges.indptr[columns], edges.indptr[columns + 1] - edges.indptr[columns])]
        before, columns = len(columns), np.union1d(columns, reached[reached >= 0])
        if len(columns) == before:
            break
    return columns


def balanced_partition(adjacency: sp.csr_array, size: int) -> list[Ints]:
    """Cut a graph into connected blocks of about `size` nodes, by bisection. A piece with no even cut stays whole."""
    piece = connected_components(adjacency, directed=False)[1]
    pieces = np.split(np.argsort(piece, kind="stable"), np.cumsum(np.bincount(piece))[:-1])
    blocks, waiting = [], [(columns, adjacency, columns) for columns in pieces]
    while waiting:
        columns, outer, inside = waiting.pop()
        parts = round(len(columns) / size)
        if parts > 1:
            edges = outer[inside][:, inside]
            side = _bisect(edges, round(len(columns) * (parts // 2) / parts))
            if min(side.sum(), (~side).sum()) >= size / 4:
                waiting += [(columns[half], edges, np.flatnonzero(half)) for half in (side, ~side)]
                continue
        blocks.append(columns)
    return sorted(blocks, key=lambda block: block[0])


def _bisect(edges: sp.csr_array, target: int) -> Bools:
    """Mark one of two connected sides of a graph, with close to `target` nodes.

    Nodes are sorted by how much nearer they are to one far end than to the other, which keeps every first few
    connected. What that cuts off from the other side joins them. The evenest of a few such cuts wins.
    """
    hops = [dijkstra(edges, indices=0, unweighted=True)]
    nearest = hops[0]
    for attempt in range(4):
        hops.append(dijkstra(edges, indices=int(nearest.argmax()), unweighted=True))
        nearest = np.minimum(nearest, hops[-1]) if attempt else hops[-1]
    sides = []
    for near, far in ((1, 2), (2, 1), (3, 4), (4, 3), (1, 3), (3, 2)):
        rest = np.lexsort((hops[near], hops[near] - hops[far]))[target:]
        piece = connected_components(edges[rest][:, rest], directed=False)[1]
        sides.append(np.ones(edges.shape[0], bool))
        sides[-1][rest[piece == np.bincount(piece).argmax()]] = False
        if sides[-1].sum() <= 1.02 * target:
            break
    return min(sides, key=np.sum)


# ----------------------------------------------------------------------------------------------------------------------
# Cutting a graph into tiles that overlap.

_TOKEN = 1e-12  # the weight just beyond the ramp, where a tile may write the slope of what it changed within


class Tile(NamedTuple):
    """One tile: its own graph, the state's column of each of its nodes, and their weights, which are 1 in the core."""

    domain: Domain
    columns: Ints
    weights: Floats


def tiles_of(domain: Domain, size: int, halo: int, keep: bool = True) -> Iterable[Tile]:
    """Return a graph's tiles. Unless asked to `keep` them, a lattice makes them one at a time, to save memory."""
    if not keep and isinstance(domain.fields.get(domain.main) if isinstance(domain, Variables) else domain, Grid):
        return _cut(domain, size, halo)
    return domain.memo.get("tiles", lambda: list(_cut(domain, size, halo)), (size, halo))


def check_placed(domain: Domain) -> None:
    """Refuse a state with a node that no tile can hold."""
    if not isinstance(domain, Variables):
        return
    if unplaced := [name for name in domain.parts if name not in domain.fields]:
        raise ValueError(
            f"No tile can hold {unplaced[0]!r}, which has no place. Filter without tiles, or make it a field."
        )
    for name, part in domain.fields.items():
        if part is not domain.fields[domain.main] and (hosts := domain.anchors(name, domain.main, False)).min() < 0:
            raise ValueError(f"No tile can hold {(name, part.label(int(hosts.argmin())))!r}, which has no place")


def _cut(domain: Domain, size: int, halo: int) -> Iterator[Tile]:
    """Yield the tiles one at a time."""
    if isinstance(domain, Variables):
        yield from _cut_variables(domain, size, halo)
        return
    for columns, weights in _regions(domain, size, halo):
        part, order = crop(domain, columns, _core_centre(domain, columns, weights), keep_origin=False)
        yield Tile(part, columns[order], weights[order])


def _cut_variables(state: Variables, size: int, halo: int) -> Iterator[Tile]:
    """Cut the largest variable into tiles, and put each node of the others in the tile of its nearest node there.

    A surface bears on all that lies under it, so a lattice's columns stay whole.
    """
    check_placed(state)
    main = state.fields[state.main]
    guests = {part: _Guest.of(state, name) for name, part in state.fields.items() if part is not main}
    for columns, weights in _regions(main, size, halo, uncut=np.ptp([*map(state.depth, state.fields)])):
        centre = _core_centre(main, columns, weights)
        own = dict[Domain, Tile]()
        held = {main: (columns, weights)} | {part: guest.among(columns, weights) for part, guest in guests.items()}
        for part, (nodes, shares) in held.items():
            if len(nodes):
                cropped, order = crop(part, nodes, centre, keep_origin=bool(guests))
                own[part] = Tile(cropped, nodes[order], shares[order])
        found = {name: own[part] for name, part in state.fields.items() if part in own}
        parts: dict[Hashable, Domain | None] = {name: tile.domain for name, tile in found.items()}
        yield Tile(
            Variables(parts),
            np.concatenate([tile.columns + state.spans[name].start for name, tile in found.items()]),
            np.concatenate([tile.weights for tile in found.values()]),
        )


class _Guest(NamedTuple):
    """How a smaller variable lies on the largest: the nodes that each host has, and the surface's node above each."""

    hosted: sp.csr_array
    above: Ints | None

    @staticmethod
    def of(state: Variables, name: Hashable) -> _Guest:
        hosts = state.anchors(name, state.main, near=False)
        count = len(state.fields[state.main])
        hosted = sp.csr_array((np.ones(len(hosts)), (hosts, np.arange(len(hosts)))), (count, len(hosts)))
        return _Guest(hosted, state.anchors(state.main, name) if state.depth(name) < state.depth(state.main) else None)

    def among(self, columns: Ints, weights: Floats) -> tuple[Ints, Any]:
        """Return the guest's sorted nodes in a tile, and their weights. Nodes that only lie above the tile get 0."""
        hosted = sp.coo_array(self.hosted[columns])
        above = columns[:0] if self.above is None else self.above[columns]
        nodes = np.union1d(hosted.col, above[above >= 0])
        return nodes, np.bincount(np.searchsorted(nodes, hosted.col), weights[hosted.row], len(nodes))


def _regions(domain: Domain, size: int, halo: int, uncut: int = 0) -> Iterator[tuple[Ints, Floats]]:
    """Yield each tile's sorted columns, with weights that reach 0 half way through the halo.

    The axes in `uncut` stay whole.
    """

    def taper(distances: Ints) -> Floats:
        end = (halo + 1) // 2 + 1
        return np.maximum(1 - distances / end, _TOKEN * ((distances == end) & (end < halo)))

    if isinstance(domain, Grid):
        sizes = np.where(np.arange(len(domain.shape)) < min(uncut, len(domain.shape) - 1), domain.shape, size)
        for corner in np.ndindex(*-(-np.array(domain.shape) // sizes)):
            low = np.multiply(corner, sizes)
            high = np.minimum(np.add(corner, 1) * sizes, domain.shape) - 1
            cells = domain.cells_of(columns := domain.box(low - halo, high + halo))
            before, after = (np.where(domain.periodic, gap % domain.shape, gap) for gap in (low - cells, cells - high))
            distances = np.where(domain.periodic, np.minimum(before, after), np.maximum(before, after))
            weights = taper(distances * ((cells < low) | (cells > high))).prod(axis=1)
            if (weights == 1).any():
                yield columns, weights
        return
    for core in balanced_partition(domain.adjacency(), size):
        rings = [core]
        for _ in range(min(halo, len(domain))):
            rings.append(grow(domain, rings[-1], 1))
        yield rings[-1], taper(np.sum([~np.isin(rings[-1], ring) for ring in rings], axis=0))


def _core_centre(domain: Domain, columns: Ints, weights: Floats) -> Floats:
    """Return the middle of the bounding box of a tile's core, which crosses no seam."""
    core = columns[weights == 1]
    if isinstance(domain, Grid):
        cells = domain.cells_of(core)
        points = cells * np.array(domain.spacing) if domain.places is None else domain.places.grid[tuple(cells.T)]
    else:
        points = np.zeros((1, 1)) if domain.coordinates is None else domain.coordinates[core]
    return (points.min(axis=0) + points.max(axis=0)) / 2


# ----------------------------------------------------------------------------------------------------------------------
# A part of a graph as a graph of the same kind, whose size does not depend on the whole's.


class _Walled(Domain):
    """A part of a product, which is no product itself, but whose paths must still keep to its edges."""

    has_barriers = True


def crop(domain: Domain, columns: Ints, centre: Floats, keep_origin: bool) -> tuple[Domain, Ints]:
    """Return the graph of these sorted columns, and the order in which it has them.

    A lattice is cut to a box. Its coordinates run on across a seam, on the side of `centre`. One that has only a
    spacing starts again from 0, unless it must `keep_origin`.
    """
    if isinstance(domain, Grid):
        return _crop_lattice(domain, columns, centre, keep_origin)
    if isinstance(domain, Mesh):
        cells = (
            np.searchsorted(columns, own[np.isin(own, columns).all(axis=1)]) for own in (domain.simplices, domain.quads)
        )
        return Mesh(np.asarray(domain.coordinates)[columns], next(cells), next(cells), domain.spherical), np.arange(
            len(columns)
        )
    part = domain.subdomain(columns)
    if domain.has_barriers:
        part = _Walled(part.lengths, part.labels, part.coordinates, part.space)
    return part, np.arange(len(columns))


def _crop_lattice(grid: Grid, columns: Ints, centre: Floats, keep_origin: bool) -> tuple[Grid, Ints]:
    """Cut a lattice down to the box around these columns, in which all other cells are masked."""
    cells = grid.cells_of(columns)
    axes, periodic = zip(*map(_run, cells.T, grid.shape, grid.periodic), strict=True)
    inner = (cells - [axis[0] for axis in axes]) % grid.shape
    mask, order = np.zeros([*map(len, axes)], bool), np.lexsort(inner.T[::-1])
    mask[tuple(inner.T)] = True
    edited = None if grid.edited is None else grid.edited[columns[order]][:, columns[order]].sorted_indices()
    if grid.places is None and not keep_origin:
        return Grid(mask, periodic, grid.spacing, edited=edited), order
    if grid.places is None:
        places = Places(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1) * np.array(grid.spacing), False)
    else:
        places = Places(grid.places.grid[np.ix_(*axes)], grid.spherical)
    whole = places.periods(periodic)
    for axis, period in enumerate(() if grid.space.periods is None else grid.space.periods):
        if period < np.inf and (whole is None or whole[axis] == np.inf):
            places.grid[..., axis] = beside(places.grid[..., axis], centre[axis - grid.width], period)
    return Grid(mask, periodic, (1.0,) * mask.ndim, edited=edited, places=places), order


def _run(indices: Ints, size: int, periodic: bool) -> tuple[Ints, bool]:
    """Return the shortest run along an axis that holds these indices, and whether it goes all round."""
    used = np.unique(indices)
    gaps = np.diff(used, prepend=used[-1] - size)
    first = int(gaps.argmax()) if periodic else 0
    return (used[first] + np.arange(size + 1 - gaps[first])) % size, periodic and len(used) == size


# ----------------------------------------------------------------------------------------------------------------------
# The setting that cuts a state into tiles.


@dataclass(frozen=True)
class Tiles(Stored):
    """The setting that analyses a state in overlapping parts, each alone.

    A tile is analysed with its halo and the observations there. In the halo's inner half, neighbouring tiles are
    blended.

    Parameters
    ----------
    size : int
        On a lattice, the side of a tile in cells. On other graphs, about how many nodes a tile has. A volume that has
        a surface beside it is not cut along its depth.
    halo : int
        How many cells, or on other graphs how many hops, a tile reaches beyond that. It must reach as far as an
        observation tells of other nodes.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> enkf = ge.EnKF(ge.lattice((400, 400)), tiles=ge.Tiles(100, 12))
    """

    size: int
    halo: int

    def __post_init__(self) -> None:
        as_count(self.size, "size", 1)
        as_count(self.halo, "halo")
