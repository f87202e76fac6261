"""Calibration, step 4 of the default filter: the guard, and the widening against inbreeding.

Both act node by node. The guard shortens an update where the members contradict the model. The widening makes up for a
gain that was estimated from the very members that it updates.
"""

from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, for_kernels, offsets_of, ranges
from gmrf_enkf._moments import moments
from gmrf_enkf._regression._balance import Balance
from gmrf_enkf._rules import Rules
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import over_spans
from gmrf_enkf.filtering._inflation import Widened
from gmrf_enkf.observations._data import LinearData

_POWER = 3  # Measured: 2 costs area averages 4%, and 4 leaves a state with gauges a tenth narrower.
_STILL = 1e-12  # A smaller change in the anomalies, beside themselves, is rounding and shows nothing.


class InflatedForecast(NamedTuple):
    """The members that an update starts from, of the shape (members, columns), after any inflation."""

    members: Floats
    varying: Bools  # marks the columns that have spread
    balance: Balance | None  # between the variables, if there are several
    widened: Widened | None  # under a learnt inflation, what it takes to give the unused part back


class Calibrated(NamedTuple):
    """The calibrated members, of the shape (members, columns), with what restoring their constraints needs."""

    members: Floats
    spreads: Floats  # each column's, over its forecast's
    forecast: "Standardised"
    updated: Floats  # the members as the Gaussian update left them
    obs: LinearData  # the observations that are linear in the state
    balance: Balance | None


def calibrate(
    forecast: InflatedForecast,
    updated: Floats,
    obs: LinearData,
    widening: "Widening",
    rules: Rules,
    *,
    hole_weights: Floats | None = None,
    steady: Floats | None = None,
) -> Calibrated:
    """Apply the guard and the widening to the `updated` members, and give back any inflation that was not used.

    `hole_weights` holds the weight w with which each node's hole in the spread was filled. The guard allows 1 + w times
    its usual step there. If the update drew random numbers, `steady` holds one that did not, and the guard judges that.
    """
    before = standardised(forecast.members, forecast.varying, obs)
    slack = np.full(len(forecast.varying), 1.0 if rules.guard else np.inf)
    if hole_weights is not None:
        slack[: len(hole_weights)] += hole_weights
    members, spreads = guard(before, updated, updated if steady is None else steady, slack, widening)
    if forecast.widened:
        forecast.widened.give_back(members)
    return Calibrated(members, spreads, before, updated, obs, forecast.balance)


class Standardised(NamedTuple):
    """The forecast's members and their moments. A node without spread has 0 for its `spread`, and for the `inverse`.

    `precisions` holds the precision of each node's direct observations, in units of its spread. Among values with
    correlated noise only the best counts, since their precisions do not add up.
    """

    members: Floats
    mean: Floats
    spread: Floats
    inverse: Floats
    precisions: Floats


def standardised(members: Floats, varying: Bools, obs: LinearData) -> Standardised:
    """Return the moments of members of the shape (members, columns), and the precision of their direct observations."""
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

    No node ends wider than `most` times what its direct observations alone would leave, or than its forecast. The
    guard goes by the members alone, so it gives way by the `archive_weight`. The limit does not, since any growth that
    it allowed would compound over a run.
    """

    linear: Floats | float = 0.0
    steep: Floats | float = 0.0
    chance: Floats | float = 0.0
    overall: Floats | float = 1.0
    most: float = 1.0
    archive_weight: float = 0.0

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
    forecast: Standardised, updated: Floats, steady: Floats, slack: Floats, widening: Widening
) -> tuple[Floats, Floats]:
    """Return the members after the guarded step and the widening, and each node's spread over its forecast's.

    With z a member's anomaly and δ its increment, the step −Σzδ / Σδ² leaves the least variance at a node. Under a
    right model that step is at least 1. A node takes `slack` times that part of its update, and at most all of it. Up
    to a slack of 2 no variance grows. The step is judged on the `steady` update.
    """
    members = np.empty(updated.shape)
    spreads = np.empty(len(slack))
    before, after, steady = map(for_kernels, (forecast.members, updated, steady))

    def of_nodes(nodes: slice) -> None:
        units = forecast.mean[nodes], forecast.inverse[nodes]
        steps = np.ones(len(units[0]))
        along, length, _, _ = _products(before, steady, nodes.start, *units, steps)
        judged = (length > _STILL**2) & (slack[nodes] < np.inf)
        steps[judged] = np.clip(slack[nodes][judged] * along[judged] / length[judged], 0, 1)
        steps += widening.archive_weight * (1 - steps)
        _, _, variances, shift = _products(before, after, nodes.start, *units, steps)
        left = np.sqrt(variances)
        own = widening.at(nodes)
        ceilings = own.most / np.sqrt(np.maximum(own.overall**-2 + forecast.precisions[nodes], 1))
        factors = np.where(left > 0, _widened(left, ceilings, own, len(members)), 1)
        spreads[nodes] = factors * left
        _move(before, after, nodes.start, steps, forecast.mean[nodes] + steps * shift, factors - 1, members)

    over_spans(of_nodes, len(slack), len(members))
    return members, spreads


def _widened(left: Floats, ceilings: Floats, widening: Widening, count: int) -> Floats:
    """Return the factor on each node's anomalies. `left` is its spread over its forecast's, and `count` is M."""
    removed = np.maximum(1 - left**2, 0)
    growth = removed * (widening.linear + widening.steep * removed ** (_POWER - 1))
    growth += widening.chance * np.square(np.square(1 - removed)) * np.minimum(removed, 1 / count)
    return np.minimum(widening.overall * (1 + growth), ceilings / np.maximum(left, 1e-100))


@kernel
def _products(before: Floats, after: Floats, first: int, mean: Floats, inverse: Floats, steps: Floats) -> Floats:
    """Return four sums over the members, for each of the nodes from `first` on.

    With z a standardised anomaly, δ its increment and s the node's step, the first three are −Σzδ, Σδ² and Σ(z + sδ)²,
    each over M − 1. The last is the increment of the mean, in the state's units.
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
            increment = (new[i] - old[i] - shift[i]) * inverse[i]
            along[i] -= weight * z * increment
            length[i] += weight * increment * increment
            left[i] += weight * (z + steps[i] * increment) ** 2
    return sums


@kernel
def _move(before: Floats, after: Floats, first: int, steps: Floats, mean: Floats, growth: Floats, out: Floats) -> None:
    """Take these steps from `before` towards `after`, and add `growth` times the anomalies about the new `mean`."""
    for m in range(len(before)):
        old = before[m, first:]
        new = after[m, first:]
        row = out[m, first:]
        for i in range(len(mean)):
            moved = old[i] + steps[i] * (new[i] - old[i])
            row[i] = moved + growth[i] * (moved - mean[i])
