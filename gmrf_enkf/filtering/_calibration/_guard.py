"""Shortening an update where the members contradict the model, and inflating against inbreeding."""

from typing import Any, NamedTuple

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
    """The inflation against inbreeding. Where the part f of a node's variance was removed, its anomalies grow by

        overall (1 + linear f + steep f³ + chance (1 − f)⁴ min(f, 1 / M))

    The last term returns what a gain that is fitted to M members removes by chance, at nodes that the observations
    hardly inform. On a state that persists between fixed gauges, that loss would add up from step to step.

    No node ends wider than `most` times what its direct observations alone would leave, or the prior. The guard goes by
    the members alone, so it gives way by the weight that is `borrowed` from an archive. The limit does not, since any
    growth that it allowed would compound over a run.
    """

    linear: Floats | float = 0.0
    steep: Floats | float = 0.0
    chance: Floats | float = 0.0
    overall: Floats | float = 1.0
    most: float = 1.0
    borrowed: float = 0.0

    def at(self, nodes: slice) -> "Widening":
        """Return the widening of these nodes.

        The first four fields are numbers, or else have an entry for each node. The columns of predictions, which follow
        the nodes, then take the last entry. Their update is not kept.
        """
        if not isinstance(self.overall, np.ndarray):
            return self
        columns = np.arange(nodes.start, nodes.stop)
        fields: list[Any] = [each.take(columns, mode="clip") if isinstance(each, np.ndarray) else each for each in self]
        return Widening(*fields)


def guard(
    prior: Standardised, updated: Floats, steady: Floats, slack: Floats, widening: Widening
) -> tuple[Floats, Floats]:
    """The members after the guarded step and the widening, and each node's spread then, over the prior's.

    A node takes `slack` times the part of its update that leaves the least variance, and at most all. Under a right
    model that part is at least 1. Up to a slack of 2 no variance grows. The part is judged on the `steady` update.
    """
    members = np.empty(updated.shape)
    spreads = np.empty(len(slack))
    before, after, steady = map(for_kernels, (prior.members, updated, steady))

    def of_nodes(nodes: slice) -> None:
        units = prior.mean[nodes], prior.inverse[nodes]
        steps = np.ones(len(units[0]))
        along, length, _, _ = _products(before, steady, nodes.start, *units, steps)
        judged = (length > _STILL**2) & (slack[nodes] < np.inf)
        steps[judged] = np.clip(slack[nodes][judged] * along[judged] / length[judged], 0, 1)
        steps += widening.borrowed * (1 - steps)
        _, _, variances, shift = _products(before, after, nodes.start, *units, steps)
        left = np.sqrt(variances)
        own = widening.at(nodes)
        ceilings = own.most / np.sqrt(np.maximum(own.overall**-2 + prior.precisions[nodes], 1))
        factors = np.where(left > 0, _widened(left, ceilings, own, len(members)), 1)
        spreads[nodes] = factors * left
        _move(before, after, nodes.start, steps, prior.mean[nodes] + steps * shift, factors - 1, members)

    over_spans(of_nodes, len(slack), len(members))
    return members, spreads


def _widened(left: Floats, ceilings: Floats, widening: Widening, count: int) -> Floats:
    """Return the factor on each node's anomalies. `left` is its spread over its prior's, and `count` is M."""
    removed = np.maximum(1 - left**2, 0)
    growth = removed * (widening.linear + widening.steep * removed ** (_POWER - 1))
    growth += widening.chance * np.square(np.square(1 - removed)) * np.minimum(removed, 1 / count)
    return np.minimum(widening.overall * (1 + growth), ceilings / np.maximum(left, 1e-100))


@kernel
def _products(before: Floats, after: Floats, first: int, mean: Floats, inverse: Floats, steps: Floats) -> Floats:
    """For the nodes from `first` on, with z a deviation, δ its change and s the step: −Σzδ, Σδ² and Σ(z + sδ)².

    They are in standardised units and over M − 1. A last row holds the change in the mean, in the state's units.
    """
    sums = np.zeros((4, len(mean)))
    along = sums[0]
    length = sums[1]
    left = sums[2]
    shift = sums[3]
    for m in range(len(before)):
        old, new = before[m, first:], after[m, first:]
        for i in range(len(mean)):
            shift[i] += (new[i] - old[i]) * (1 / len(before))
    weight = 1 / (len(before) - 1)
    for m in range(len(before)):
        old, new = before[m, first:], after[m, first:]
        for i in range(len(mean)):
            z = (old[i] - mean[i]) * inverse[i]
            change = (new[i] - old[i] - shift[i]) * inverse[i]
            along[i] -= weight * z * change
            length[i] += weight * change * change
            left[i] += weight * (z + steps[i] * change) ** 2
    return sums


@kernel
def _move(before: Floats, after: Floats, first: int, steps: Floats, mean: Floats, growth: Floats, out: Floats) -> None:
    """Take these steps from `before` towards `after`, and add `growth` times the deviations from the new `mean`."""
    for m in range(len(before)):
        old = before[m, first:]
        new = after[m, first:]
        row = out[m, first:]
        for i in range(len(mean)):
            moved = old[i] + steps[i] * (new[i] - old[i])
            row[i] = moved + growth[i] * (moved - mean[i])
