"""Shortening an update where the members contradict the model, and widening what the fit narrowed."""

from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, for_kernels
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import over_spans
from gmrf_enkf.filtering._calibration._standardised import Standardised

_POWER = 4  # Measured: with 1, a persistent state's error is a quarter larger, and single analyses are no better.
_LOOSEST = 2.0  # times the spread that its own observations would leave, which no node exceeds. A judgement.
_STILL = 1e-12  # A smaller change in the deviations, beside themselves, is rounding and shows nothing.


class Widening(NamedTuple):
    """Where the part f of a node's variance was removed, deviations grow by √lacking (1 + linear f + steep f⁴)."""

    linear: float = 0.0
    steep: float = 0.0
    lacking: float = 1.0
    most: float = 1.0  # of the prior's spread


def guard(prior: Standardised, updated: Floats, widening: Widening, steady: Floats | None = None) -> Floats:
    """At each node, take the part of the update that leaves the least variance, and at most all of it.

    Under a right model that part is at least 1. The widening then stops at the prior's variance, and at what the node's
    own observations would leave of it. Where the update has random noise in it, the part is judged on a `steady` one.
    """
    obs, result = prior.obs, np.empty(updated.shape)
    direct = np.diff(obs.H.indptr) == 1
    entries = obs.H.indptr[:-1][direct]
    precisions = np.bincount(obs.H.indices[entries], obs.H.data[entries] ** 2 / obs.variance[direct], len(prior.mean))
    ceilings = 1 / np.maximum(1 / widening.lacking + precisions, 1)

    steady = updated if steady is None else steady
    arrays = for_kernels(prior.members), for_kernels(updated), for_kernels(steady), prior.mean, prior.inverse
    over_spans(
        lambda nodes: _guard(*arrays, ceilings, widening, nodes.start, nodes.stop, result),
        len(ceilings),
        4 * len(result),
    )
    return result


@kernel
def _guard(
    prior: Floats,
    updated: Floats,
    steady: Floats,
    mean: Floats,
    inverse: Floats,
    ceilings: Floats,
    widening: Widening,
    first: int,
    stop: int,
    out: Floats,
) -> None:
    count = len(prior)
    for i in range(np.uint64(first), np.uint64(stop)):
        origin, shift, moved, along, length = steady[0, i] - prior[0, i], 0.0, 0.0, 0.0, 0.0
        for m in range(count):  # The changes are measured from the first member's, so that little cancels.
            z, change = (prior[m, i] - mean[i]) * inverse[i], (steady[m, i] - prior[m, i] - origin) * inverse[i]
            shift, moved = shift + (updated[m, i] - prior[m, i]), moved + change
            along, length = along - z * change, length + change * change
        shift, along = shift / count, along / (count - 1)
        length = (length - moved**2 / count) / (count - 1)
        step = min(max(along / length, 0.0), 1.0) if length > _STILL**2 else 1.0
        removed = min(max(step * (2 * along - step * length), 0.0), 1.0)
        factor = np.sqrt(widening.lacking) * (1 + widening.linear * removed + widening.steep * removed**_POWER)
        left = 0.0  # 1 − removed, without the cancelling
        for m in range(count):
            left += ((prior[m, i] - mean[i] + step * (updated[m, i] - prior[m, i] - shift)) * inverse[i]) ** 2
        room = np.sqrt((count - 1) / left)  # the factor that gives the prior's spread
        ceiling = room * np.sqrt(ceilings[i])
        wider = min(max(min(factor, ceiling), 1.0), _LOOSEST * ceiling, room * widening.most) - 1 if left else 0.0
        for m in range(count):
            change = updated[m, i] - prior[m, i]
            out[m, i] = prior[m, i] + step * change + wider * (prior[m, i] - mean[i] + step * (change - shift))
