"""What a worker does with the chunks of a dask-backed ensemble. A chunk has the members along its first axis."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, as_floats
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf.filtering._calibration._bounds import Limits
from gmrf_enkf.filtering._observed._screen import mixed_rows
from gmrf_enkf.filtering._tally import narrowing
from gmrf_enkf.filtering._tiling._tiled import Mosaic, Packed
from gmrf_enkf.graphs._states._fill_values import Fill, find_fill


class Survey(NamedTuple):
    """For each member in one chunk: whether it is all NaN, or anywhere not finite; its excess, and its largest size.

    `fill` is a value in the chunk that looks like a file's fill value, if there is one.
    """

    lost: Bools
    faulty: Bools
    excess: Floats
    largest: Floats
    fill: Fill | None


def take(offsets: Packed, working: Ints | slice, chunk: Any) -> Floats:
    return as_floats(chunk.reshape(len(chunk), -1).take(offsets.array(), axis=1), "ensemble")[working]


def survey(offsets: Packed, limits: Limits | None, chunk: Any) -> Survey:
    values = take(offsets, slice(None), chunk)
    excess = np.zeros(len(values)) if limits is None else limits.excess(values).max(axis=1, initial=0)
    largest = np.abs(values).max(axis=1, initial=0)
    sound = np.flatnonzero(np.isfinite(largest))
    fill = find_fill(values[sound])
    return Survey(
        np.isnan(values).sum(axis=1) == values.shape[1],
        ~np.isfinite(largest),
        excess,
        largest,
        fill and fill._replace(member=int(sound[fill.member])),
    )


def join(places: list[Packed], *pieces: Floats) -> Floats:
    """A tile's members, from their pieces in several chunks."""
    members = np.empty((len(pieces[0]), sum(piece.shape[1] for piece in pieces)))
    for own, piece in zip(places, pieces, strict=True):
        members[:, own.array()] = piece
    return members


def look(H: sp.csr_array, kinds: Packed, count: int, members: Floats) -> tuple[Floats, Floats]:
    """Each row's mean, spread, whether it sees any, and `mixed_rows`; and the widest range of each variable."""
    widest = np.zeros(count)
    np.maximum.at(widest, kinds.array(), np.ptp(members, axis=0))
    return np.array([*moments((H @ members.T).T), abs(H) @ has_spread(members), mixed_rows(H, members)]), widest


def changes_at(places: Packed, result: tuple[Floats, Any]) -> Floats:
    return result[0].take(places.array(), axis=1)


def assemble(
    offsets: Packed,
    working: Ints,
    bounds: Limits | None,
    tiles: list[tuple[Packed, Packed]],
    chunk: Any,
    *changes: Floats,
) -> tuple[Any, Floats]:
    """The chunk with the tiles' changes, and the sums for `seam`. Inactive cells and failed members pass through."""
    result = chunk.astype(np.float64, order="C")
    sums = np.zeros(2)
    if len(cells := offsets.array()):
        mosaic = Mosaic(take(offsets, working, chunk))
        for (own, weights), change in zip(tiles, changes, strict=True):
            mosaic.add(np.searchsorted(cells, own.array()), weights.array(), change)
        members, sums = mosaic.finish()
        if bounds:
            bounds.impose(members)
        result.reshape(len(result), -1)[np.ix_(working, cells)] = members
    return result, sums


def narrowed(offsets: Packed, working: Ints, before: Any, after: Any) -> Floats:
    return narrowing(take(offsets, working, before), moments(take(offsets, working, after))[1]).sum(axis=1)


def moment(which: int, offsets: Packed, working: Ints, chunk: Any) -> Floats:
    """The mean or the standard deviation. Inactive cells are NaN."""
    state = np.full(chunk.shape[1:], np.nan)
    state.flat[offsets.array()] = moments(take(offsets, working, chunk))[which]
    return state
