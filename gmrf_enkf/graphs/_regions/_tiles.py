"""Cutting a graph into tiles that overlap."""

from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._domains._variables import Variables
from gmrf_enkf.graphs._regions._blocks import balanced_partition, grow
from gmrf_enkf.graphs._regions._crop import crop

_TOKEN = 1e-12  # the weight just beyond the ramp, where a tile may write the slope of what it changed within


class Tile(NamedTuple):
    """Its own graph, the state's column of each of its nodes, and their weights: 1 in the core, and less outside."""

    domain: Domain
    columns: Ints
    weights: Floats


def tiles_of(domain: Domain, size: int, halo: int, keep: bool = True) -> Iterable[Tile]:
    """Unless asked to `keep` them, a lattice's tiles are made one at a time, and take no room."""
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
    if isinstance(domain, Variables):
        yield from _cut_variables(domain, size, halo)
        return
    for columns, weights in _regions(domain, size, halo):
        part, order = crop(domain, columns, _centre(domain, columns, weights), keep_origin=False)
        yield Tile(part, columns[order], weights[order])


def _cut_variables(state: Variables, size: int, halo: int) -> Iterator[Tile]:
    """The largest variable is cut, and the others' nodes go with their nearest in it.

    A surface bears on all that lies under it, so a lattice's columns stay whole.
    """
    check_placed(state)
    main = state.fields[state.main]
    guests = {part: _Guest.of(state, name) for name, part in state.fields.items() if part is not main}
    for columns, weights in _regions(main, size, halo, uncut=np.ptp([*map(state.depth, state.fields)])):
        centre = _centre(main, columns, weights)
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
    """For each node of the largest variable: the nodes of another that go with it, and a surface's above it."""

    hosted: sp.csr_array
    above: Ints | None

    @staticmethod
    def of(state: Variables, name: Hashable) -> "_Guest":
        hosts = state.anchors(name, state.main, near=False)
        count = len(state.fields[state.main])
        hosted = sp.csr_array((np.ones(len(hosts)), (hosts, np.arange(len(hosts)))), (count, len(hosts)))
        return _Guest(hosted, state.anchors(state.main, name) if state.depth(name) < state.depth(state.main) else None)

    def among(self, columns: Ints, weights: Floats) -> tuple[Ints, Any]:
        """Its sorted nodes in a tile, and their weights. Those that only lie above the tile have none."""
        hosted = sp.coo_array(self.hosted[columns])
        above = columns[:0] if self.above is None else self.above[columns]
        nodes = np.union1d(hosted.col, above[above >= 0])
        return nodes, np.bincount(np.searchsorted(nodes, hosted.col), weights[hosted.row], len(nodes))


def _regions(domain: Domain, size: int, halo: int, uncut: int = 0) -> Iterator[tuple[Ints, Floats]]:
    """Sorted columns, with weights that fall to 0 half way through the halo. The first `uncut` axes stay whole."""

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


def _centre(domain: Domain, columns: Ints, weights: Floats) -> Floats:
    """The middle of the core's bounding box. A core crosses no seam."""
    core = columns[weights == 1]
    if isinstance(domain, Grid):
        cells = domain.cells_of(core)
        points = cells * np.array(domain.spacing) if domain.places is None else domain.places.grid[tuple(cells.T)]
    else:
        points = np.zeros((1, 1)) if domain.coordinates is None else domain.coordinates[core]
    return (points.min(axis=0) + points.max(axis=0)) / 2
