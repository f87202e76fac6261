"""Interpolating in the vertical, where each column of a grid may have levels of its own."""

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._runtime._threads import spans
from gmrf_enkf.graphs._domains._grid import Grid

_ROUNDED = 1e-3  # the part of a step by which a level may lie beyond the last
_AT_SURFACE = 0.75  # steps from 0, within which a level is the middle of a layer that ends there. A judgement.
_AT_ONCE = 2**10  # places, whose columns then stay in the cache


def level_range(levels: Floats) -> tuple[Floats, Floats]:
    """For each row of sorted levels, which may end in NaN. A field changes fast with the level, so none lies beyond.

    But a layer at the surface reaches to 0.
    """
    last = np.maximum(np.isfinite(levels).sum(axis=1, keepdims=True) - 1, 0)
    ends = np.take_along_axis(levels, np.hstack([0 * last, last]), 1)
    inner = np.take_along_axis(levels, np.hstack([np.minimum(last, 1), np.maximum(last - 1, 0)]), 1)
    steps = np.where(last > 0, np.abs(inner - ends), np.abs(ends) + 1)
    at_surface = (np.abs(ends) <= _AT_SURFACE * steps) & (last > 0)
    low = np.where(at_surface[:, 0], np.minimum(ends[:, 0], 0), ends[:, 0])
    high = np.where(at_surface[:, 1], np.maximum(ends[:, 1], 0), ends[:, 1])
    return low - _ROUNDED * steps[:, 0], high + _ROUNDED * steps[:, 1]


def in_columns(grid: Grid, cells: Ints, weights: Floats, levels: dict[int, int], places: Floats) -> tuple[Ints, Floats]:
    """Nodes and weights, from the columns around each place. `levels` gives the axis of each vertical coordinate.

    `cells` has the shape (places, columns, axes), and `weights` holds the horizontal ones.
    """
    assert grid.places is not None
    found = []
    for first, stop in spans(len(places), _AT_ONCE):
        own, parts = cells[first:stop], weights[first:stop]
        for coordinate, axis in levels.items():
            others = np.moveaxis(np.delete(own, axis, -1), -1, 0)
            lines = np.moveaxis(grid.places.grid[..., coordinate], axis, -1)[*others]
            indices, parts = _between_levels(lines, parts, places[first:stop, coordinate])
            own = np.hstack([own, own])
            own[..., axis] = indices
        columns = grid.at(own.reshape(-1, len(grid.shape))).reshape(parts.shape)
        found.append((columns, parts * (columns >= 0)))
    return np.vstack([columns for columns, _ in found]), np.vstack([parts for _, parts in found])


def _between_levels(lines: Floats, weights: Floats, targets: Floats) -> tuple[Ints, Floats]:
    """The levels on both sides of each target in each column, and their weights.

    Where a column does not reach so far, as on a slope, all take the levels at the place itself. Beyond those it is
    outside. Either way a field that is linear in the places is met exactly.
    """
    known = weights[..., None] * np.isfinite(lines)
    with np.errstate(invalid="ignore"):
        at_place = (known * np.nan_to_num(lines)).sum(axis=1) / known.sum(axis=1)
    low, high = level_range(np.sort(at_place))
    inside = (low <= targets) & (targets <= high)
    gaps = lines - targets[:, None, None]
    reaching: Bools = ((gaps <= 0).any(axis=2) & (gaps >= 0).any(axis=2) | (weights == 0)).all(axis=1)
    gaps = np.where(reaching[:, None, None], gaps, (at_place - targets[:, None])[:, None])
    sides = np.where(gaps <= 0, -gaps, np.inf), np.where(gaps > 0, gaps, np.inf)
    below, above = (np.minimum(side.min(axis=-1), 1e300) for side in sides)
    weights = weights * inside[:, None]
    shares = np.hstack([weights * above, weights * below] / np.maximum(below + above, 1e-300))
    return np.hstack([side.argmin(axis=-1) for side in sides]), shares
