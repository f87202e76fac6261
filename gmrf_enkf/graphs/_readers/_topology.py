"""Checking an array's adjacency against its places: cells that repeat others, and rows that do not go on."""

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf.graphs._domains._places import are_copies

_SAME_PLACE = 1e-4  # degrees, which is more than single precision rounds a longitude by


def repeated_cells(places: Floats, active: Bools, state: Floats, across: list[int]) -> Ints | None:
    """The cells that hold the place and the value of another, such as halos, over those others, as flat indices.

    `places` holds longitudes and latitudes, which vary along the axes `across`. Of equal cells the innermost stays.
    """
    index: Ints = np.moveaxis(np.arange(active.size).reshape(active.shape), across, range(len(across)))
    shape = index.shape[: len(across)]
    index = index.reshape(int(np.prod(shape)), -1)
    live = active.ravel()[index]
    used = np.flatnonzero(live.any(axis=1))
    degrees = places.reshape(active.size, -1)[index[used, live[used].argmax(axis=1)], :2]
    steps = np.rint(degrees / _SAME_PLACE).astype(np.int64)
    keys = steps[:, 0] % round(360 / _SAME_PLACE) * round(400 / _SAME_PLACE) + steps[:, 1]
    cells = np.column_stack(np.unravel_index(used, shape))
    inside = np.minimum(np.minimum(cells, np.subtract(shape, 1) - cells), 3).sum(axis=1)
    order = np.lexsort((-inside, keys))
    firsts = order[np.searchsorted(keys[order], keys[order])]
    copies, originals = index[used[order[order != firsts]]], index[used[firsts[order != firsts]]]
    equal = are_copies(*(np.where(active.ravel()[each], state.ravel()[each], np.nan) for each in (copies, originals)))
    kept = equal.all(axis=1, keepdims=True) & active.ravel()[copies]
    return np.array([copies[kept], originals[kept]]) if kept.any() else None


def is_broken(points: Floats, active: Bools, axis: int) -> bool:
    """Whether, at some index along an axis, most rows turn by over 60°, as where one face of a cube follows another."""
    steps = np.diff(np.moveaxis(np.where(active[..., None], points, np.nan), axis, 0), axis=0)
    lengths = np.linalg.norm(steps, axis=-1)
    known = np.minimum(lengths[1:], lengths[:-1]) > 1e-6 * np.nanmax(lengths, initial=0)
    turning = known & (np.einsum("...i,...i->...", steps[1:], steps[:-1]) < 0.5 * lengths[1:] * lengths[:-1])
    others = tuple(range(1, known.ndim))
    return bool((turning.sum(axis=others) > np.maximum(known.sum(axis=others), known[:1].size / 4) / 2 + 1).any())
