"""What a worker does with the chunks of a dask-backed ensemble. A chunk has the members along its first axis."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, as_floats
from gmrf_enkf._labels._cf import Validity
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf.filtering._calibration._bounds import Bounds, Limits
from gmrf_enkf.filtering._observed._screen import coast_of
from gmrf_enkf.filtering._tally import narrowing
from gmrf_enkf.filtering._tiling._tiled import Mosaic, Packed
from gmrf_enkf.graphs._states._extent import Extent, extent_of


class Survey(NamedTuple):
    """For each member in one chunk: whether it is all NaN, or anywhere not finite; its excess, and its largest size."""

    lost: Bools
    faulty: Bools
    excess: Floats
    largest: Floats


def take(offsets: Packed, working: Ints | slice, chunk: Any) -> Floats:
    return as_floats(chunk.reshape(len(chunk), -1).take(offsets.array(), axis=1), "ensemble")[working]


def survey(offsets: Packed, limits: Limits | None, chunk: Any) -> Survey:
    values = take(offsets, slice(None), chunk)
    excess = np.zeros(len(values)) if limits is None else limits.excess(values).max(axis=1, initial=0)
    largest = np.abs(values).max(axis=1, initial=0)
    return Survey(np.isnan(values).sum(axis=1) == values.shape[1], ~np.isfinite(largest), excess, largest)


def extent(offsets: Packed, working: Ints | slice, validity: Validity | None, chunk: Any) -> Extent | None:
    """Return the extent of the working members in one chunk, whose active cells count from 0. NaN gives None."""
    values = take(offsets, working, chunk)
    return extent_of(values, validity=validity) if np.isfinite(values).all() else None


def join(places: list[Packed], *pieces: Floats) -> Floats:
    """A tile's members, from their pieces in several chunks."""
    members = np.empty((len(pieces[0]), sum(piece.shape[1] for piece in pieces)))
    for own, piece in zip(places, pieces, strict=True):
        members[:, own.array()] = piece
    return members


def look(H: sp.csr_array, members: Floats) -> Floats:
    """Return rows with a column for each value: its predictions' mean and spread, whether it acts, and its `Coast`."""
    return np.array([*moments((H @ members.T).T), abs(H) @ has_spread(members), *coast_of(H, members)])


def changes_at(places: Packed, result: tuple[Floats, Any]) -> Floats:
    return result[0].take(places.array(), axis=1)


def assemble(
    offsets: Packed,
    working: Ints,
    bounds: Bounds,
    tiles: list[tuple[Packed, Packed]],
    chunk: Any,
    *changes: Floats,
) -> tuple[Any, Floats]:
    """The chunk with the tiles' changes, and the sums for `seam`. Inactive cells and failed members pass through."""
    result = chunk.astype(np.float64, order="C")
    sums = np.zeros(2)
    if len(cells := offsets.array()):
        mosaic = Mosaic(forecast := take(offsets, working, chunk))
        for (own, weights), change in zip(tiles, changes, strict=True):
            mosaic.add(np.searchsorted(cells, own.array()), weights.array(), change)
        members, sums = mosaic.finish()
        if limits := bounds.on(forecast):
            limits.impose(members)
        result.reshape(len(result), -1)[np.ix_(working, cells)] = members
    return result, sums


def narrowed(offsets: Packed, working: Ints, before: Any, after: Any) -> Floats:
    return narrowing(take(offsets, working, before), moments(take(offsets, working, after))[1]).sum(axis=1)


def moment(which: int, offsets: Packed, working: Ints, chunk: Any) -> Floats:
    """The mean or the standard deviation. Inactive cells are NaN."""
    state = np.full(chunk.shape[1:], np.nan)
    state.flat[offsets.array()] = moments(take(offsets, working, chunk))[which]
    return state
