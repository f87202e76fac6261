"""Nearest earlier cells on an evenly spaced lattice, by looking at the cells around each, nearest first.

In a max-min order the cell of rank r finds k of them within about k n / r cells, which sums to k n log n.
"""

import numpy as np

from gmrf_enkf._arrays import Floats, Ints, inverse_of, offsets_of
from gmrf_enkf._runtime._compile import kernel, wide
from gmrf_enkf._runtime._threads import spans, thread_map
from gmrf_enkf.graphs._geometry._kdtree import keep_if_nearer

_PAST = np.iinfo(np.int32).max  # the rank of a cell that is in no order


def nearest_earlier(shape: tuple[int, ...], unit: Floats, cells: Ints, order: Ints, k: int) -> tuple[Ints, Ints]:
    """As the k-d tree's, for points at these rows of indices. A step is its axis's `unit` long. No axis wraps."""
    steps, squares = _stencil(shape, unit, 4 * np.sqrt(k * np.prod(shape)))
    margins = np.abs(steps).max(axis=0)
    padded = np.add(shape, 2 * margins)
    strides = padded.prod() // np.cumprod(padded)
    places = (cells + margins) @ strides
    ranks = np.full(padded.prod(), _PAST, np.int32)
    ranks[places] = inverse_of(order)
    start = offsets_of(np.minimum(ranks[places], k))
    found = np.empty(start[-1], np.int32)
    search = ranks, steps @ strides, squares, cells[order] * unit, found, k
    thread_map(lambda span: _scan(places[slice(*span)], start[span[0] :], *search), spans(len(cells), 16384))
    return start, order[found]


def _stencil(shape: tuple[int, ...], unit: Floats, size: float) -> tuple[Ints, Floats]:
    """The steps within the least ball whose box has this size, shortest first, and their squared lengths."""
    radius = unit.min()
    limits = np.subtract(shape, 1)
    while (
        np.prod(2 * (reach := np.minimum(radius // unit, limits).astype(int)) + 1.0) < size and (reach < limits).any()
    ):
        radius *= 1.2
    steps = np.argwhere(np.ones(2 * reach + 1, bool)) - reach
    squares = np.square(steps * unit).sum(axis=1).astype(np.float32).astype(float)  # Rounding must not break ties.
    order = np.argsort(squares, kind="stable")
    order = order[squares[order] < radius**2 * (1 - 1e-6) if (reach < limits).any() else slice(None)]
    return steps[order], squares[order]


@kernel
def _scan(
    places: Ints, start: Ints, ranks: Ints, offsets: Ints, squares: Floats, points: Floats, out: Ints, k: int
) -> None:
    """Where the stencil holds too few, a cell is compared with all earlier ones, which are then few."""
    distances = np.empty(k)
    for i in range(len(places)):
        place = places[i]
        rank = ranks[place]
        best = out[start[i] : start[i + 1]]
        seen = 0
        for p in range(k):
            distances[p] = np.inf
        for step in range(len(offsets) if len(best) else 0):
            other = ranks[np.uint64(place + offsets[step])]
            if other < rank:
                if squares[step] > distances[len(best) - 1]:
                    break
                keep_if_nearer(distances, best, squares[step], wide(other))
                seen += 1
        if seen >= len(best):
            continue
        for p in range(k):
            distances[p] = np.inf
        for earlier in range(rank):
            total = 0.0
            for axis in range(points.shape[1]):
                total += (points[earlier, axis] - points[rank, axis]) ** 2
            keep_if_nearer(distances, best, np.float64(np.float32(total)), wide(earlier))
