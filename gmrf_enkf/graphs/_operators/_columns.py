"""Interpolating in the vertical, where each column of a grid may have levels of its own."""

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._runtime._threads import spans
from gmrf_enkf.graphs._domains._grid import Grid

_ROUNDED = 1e-3  # the part of a step by which a level may lie beyond the last
_AT_SURFACE = 0.75  # steps from 0, within which a level is the middle of a layer that ends there. A judgement.
_NO_LEVEL = 1e150  # the distance to a level that is not there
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
    levels, gaps = _on_both_sides(lines, targets)
    short = ((gaps == _NO_LEVEL).any(axis=0) & (weights != 0)).any(axis=1)
    known = weights[short, :, None] * np.isfinite(lines[short])
    with np.errstate(invalid="ignore"):
        at_place = (known * np.nan_to_num(lines[short])).sum(axis=1) / known.sum(axis=1)
    levels[:, short], gaps[:, short] = _on_both_sides(at_place[:, None], targets[short])
    low, high = level_range(np.sort(at_place))
    inside = ~short
    inside[short] = (low <= targets[short]) & (targets[short] <= high)
    shares = weights * inside[:, None] * gaps[::-1] / gaps.sum(axis=0)
    return np.hstack([*levels]), np.hstack([*shares])


def _on_both_sides(lines: Floats, targets: Floats) -> tuple[Ints, Floats]:
    """The nearest levels below and above, and their distances, with the shape (2, places, columns)."""
    gaps = lines - targets[:, None, None]
    sides = np.where(gaps <= 0, -gaps, _NO_LEVEL), np.where(gaps >= 0, gaps, _NO_LEVEL)
    levels = np.array([side.argmin(axis=-1) for side in sides])
    nearest = [np.take_along_axis(side, own[..., None], -1)[..., 0] for side, own in zip(sides, levels, strict=True)]
    return levels, np.maximum(nearest, 1 / _NO_LEVEL)
