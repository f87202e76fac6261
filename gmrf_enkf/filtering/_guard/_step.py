"""Shortening an update where the members contradict the model, and widening what the fit narrowed."""

from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf.observations._data import LinearData

_POWER = 4  # Measured: with 1, a persistent state's error is a quarter larger, and single analyses are no better.
_STILL = 1e-12  # A smaller change in the deviations, beside themselves, is rounding and shows nothing.


class Widening(NamedTuple):
    """Where the part f of a node's variance was removed, deviations grow by √lacking (1 + linear f + steep f⁴)."""

    linear: float = 0.0
    steep: float = 0.0
    lacking: float = 1.0


def guard(prior: Floats, updated: Floats, widening: Widening, obs: LinearData) -> Floats:
    """At each node, take the part of the update that leaves the least variance, and at most all of it.

    Under a right model that part is at least 1. The widening then stops at the prior's variance, and at what the node's
    own observations would leave of it. `obs` is in standardised units.
    """
    direct, result = np.diff(obs.H.indptr) == 1, np.empty(prior.shape)
    entries = obs.H.indptr[:-1][direct]
    precisions = np.bincount(obs.H.indices[entries], obs.H.data[entries] ** 2 / obs.variance[direct], prior.shape[1])
    ceilings = 1 / np.maximum(1 / widening.lacking + precisions, 1)
    _guard(np.ascontiguousarray(prior), np.ascontiguousarray(updated), widening, ceilings, result)
    return result


@kernel
def _guard(prior: Floats, updated: Floats, widening: Widening, ceilings: Floats, out: Floats) -> None:
    count, z, change = len(prior), np.empty(len(prior)), np.empty(len(prior))
    for i in range(prior.shape[1]):
        mean = shift = unit = 0.0
        for m in range(count):
            z[m], change[m] = prior[m, i] - prior[0, i], updated[m, i] - prior[m, i]
            mean, shift, unit = mean + z[m] / count, shift + change[m] / count, max(unit, abs(z[m]))
        before = along = length = 0.0
        for m in range(count):  # In this unit the squares neither overflow nor underflow.
            z[m], change[m] = z[m] - mean, change[m] - shift
            a, b = z[m] / unit, change[m] / unit
            before, along, length = before + a * a, along - a * b, length + b * b
        step = min(max(along / length, 0.0), 1.0) if length > _STILL**2 * before else 1.0
        removed = min(max(step * (2 * along - step * length) / before, 0.0), 1.0) if unit else 0.0
        factor = np.sqrt(widening.lacking) * (1 + widening.linear * removed + widening.steep * removed**_POWER)
        wider = max(min(factor, np.sqrt(ceilings[i] / max(1 - removed, _STILL))) - 1, 0.0)
        for m in range(count):
            out[m, i] = prior[m, i] + step * (shift + change[m]) + wider * (z[m] + step * change[m])
