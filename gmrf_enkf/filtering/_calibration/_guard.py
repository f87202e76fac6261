"""Shortening an update where the members contradict the model, and inflating against inbreeding."""

from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, for_kernels, offsets_of, ranges
from gmrf_enkf._moments import moments
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import over_spans
from gmrf_enkf.observations._data import LinearData

_POWER = 3  # Measured: 2 costs area averages 4%, and 4 leaves a state with gauges a tenth narrower.
_STILL = 1e-12  # A smaller change in the deviations, beside themselves, is rounding and shows nothing.


class Standardised(NamedTuple):
    """The prior members and their moments. A node without spread has 0 for its `spread`, and for the `inverse`.

    `precisions` holds that of each node's direct observations, in these units. Of those with correlated noise only the
    best counts, since their precisions do not add up.
    """

    members: Floats
    mean: Floats
    spread: Floats
    inverse: Floats
    precisions: Floats


def standardised(members: Floats, varying: Bools, obs: LinearData) -> Standardised:
    mean, spread = moments(members)
    spread *= varying
    seen = obs.H.indptr if varying.all() else offsets_of(varying[obs.H.indices])[obs.H.indptr]
    direct = np.flatnonzero(np.diff(seen) == 1)
    lengths = np.diff(obs.H.indptr)[direct]
    entries = ranges(obs.H.indptr[direct], lengths)
    nodes = obs.H.indices[entries]
    each = (obs.H.data[entries] * spread[nodes]) ** 2 / obs.variance[direct].repeat(lengths)
    alone = (np.diff(obs.noise.precision.indptr)[direct] == 1).repeat(lengths)
    precisions = np.zeros(len(spread))
    np.maximum.at(precisions, nodes, each * ~alone)
    precisions += np.bincount(nodes, each * alone, len(spread))
    inverse = np.divide(1, spread, out=np.zeros(len(spread)), where=varying)
    return Standardised(members, mean, spread, inverse, precisions)


class Widening(NamedTuple):
    """Where the part f of a node's variance was removed, deviations grow by overall (1 + linear f + steep f³).

    No node ends wider than `most` times what its direct observations alone would leave, or the prior.
    """

    linear: float = 0.0
    steep: float = 0.0
    overall: float = 1.0
    most: float = 1.0


def guard(
    prior: Standardised, updated: Floats, steady: Floats, slack: Floats, widening: Widening
) -> tuple[Floats, Floats]:
    """The members after the guarded step and the widening, and each node's spread then, over the prior's.

    A node takes `slack` times the part of its update that leaves the least variance, and at most all. Under a right
    model that part is at least 1. Up to a slack of 2 no variance grows. The part is judged on the `steady` update.
    """
    members = np.empty(updated.shape)
    spreads = np.empty(len(slack))
    arrays = for_kernels(prior.members), for_kernels(updated), for_kernels(steady), prior.mean, prior.inverse
    ceilings = widening.most / np.sqrt(np.maximum(widening.overall**-2 + prior.precisions, 1))
    over_spans(
        lambda nodes: _guard(*arrays, slack, ceilings, widening, nodes.start, nodes.stop, members, spreads),
        len(slack),
        4 * len(members),
    )
    return members, spreads


@kernel
def _guard(
    prior: Floats,
    updated: Floats,
    steady: Floats,
    mean: Floats,
    inverse: Floats,
    slack: Floats,
    ceilings: Floats,
    widening: Widening,
    first: int,
    stop: int,
    out: Floats,
    spreads: Floats,
) -> None:
    count = len(prior)
    for i in range(np.uint64(first), np.uint64(stop)):
        # With z the deviation and δ its steady change: −Σzδ and Σδ², over M − 1.
        origin = steady[0, i] - prior[0, i]  # Changes are measured from the first member's, so that little cancels.
        shift = moved = along = length = 0.0
        for m in range(count):
            change = (steady[m, i] - prior[m, i] - origin) * inverse[i]
            shift += updated[m, i] - prior[m, i]
            moved += change
            along -= (prior[m, i] - mean[i]) * inverse[i] * change
            length += change * change
        shift /= count
        along /= count - 1
        length = (length - moved**2 / count) / (count - 1)
        step = min(max(slack[i] * along / length, 0.0), 1.0) if length > _STILL**2 and slack[i] < np.inf else 1.0

        # The spread that this step leaves, and the factor that widens it.
        squares = 0.0
        for m in range(count):
            squares += ((prior[m, i] - mean[i] + step * (updated[m, i] - prior[m, i] - shift)) * inverse[i]) ** 2
        left = np.sqrt(squares / (count - 1))
        removed = max(1 - left**2, 0.0)
        factor = widening.overall * (1 + widening.linear * removed + widening.steep * removed**_POWER)
        factor = min(factor, ceilings[i] / left) if left else 1.0
        spreads[i] = factor * left
        for m in range(count):
            change = updated[m, i] - prior[m, i]
            out[m, i] = prior[m, i] + step * change + (factor - 1) * (prior[m, i] - mean[i] + step * (change - shift))
