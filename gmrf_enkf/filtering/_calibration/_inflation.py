"""Inflation: widening the forecast before an update, by the user's factors or by learnt ones.

A user's factor multiplies every anomaly of its variable. A learnt factor says how much wider the *predictions* of the
observed values should be, and the innovations say nothing of any other direction. So it widens the forecast mainly
along the directions that the observations see, and afterwards each node gives back what the update did not use.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, index_arrays
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._variables import spans_of
from gmrf_enkf.linalg._products import times_each
from gmrf_enkf.observations._data import LinearData
from gmrf_enkf.observations._noise import independent

# The part of a learnt factor that multiplies all anomalies, whether or not they are observed.
# Measured: 1 costs a lasting bias 4%, and 1.1 does harm to towns and area averages under too little model noise.
_EVERYWHERE = 1.04
_REMOVED = 1 - 0.5**0.5  # the part of an anomaly that an update removes, if the noise is as large as the spread
_LONGEST = 3.0  # times the β that independent values need, where the guard has left next to no δ. A judgement.


class Inflation(NamedTuple):
    """The factors on the spread, by variable, which are either the user's or `learnt`. Variables not named have 1."""

    factors: Mapping[Hashable, float]
    learnt: bool = False

    @property
    def is_none(self) -> bool:
        """Whether every factor is 1."""
        return all(factor == 1 for factor in self.factors.values())

    def at(self, domain: Domain, nodes: Ints) -> Floats | float:
        """Return the factor at each of these nodes, or one number if all variables agree.

        The node −1 stands for a prediction without a place. It gets the largest factor.
        """
        factors = [self.factors.get(name, 1.0) for name in spans_of(domain)]
        if min(factors) == max(factors):
            return factors[0]
        return np.where(nodes < 0, max(factors), np.take(factors, variables_of(domain, nodes)))


NO_INFLATION = Inflation({})


def variables_of(domain: Domain, nodes: Ints) -> Ints:
    """Return the number of each node's variable. The node −1 counts as one of the first variable."""
    return np.searchsorted([span.stop for span in spans_of(domain).values()], nodes, "right")


def nodes_seen(obs: LinearData, domain: Domain, places: Ints) -> Ints:
    """Return the first node that each value sees, or −1. A prediction counts as its node in `places`."""
    H = obs.H
    nodes = np.append(H.indices, -1)[H.indptr[:-1]].astype(np.int64, copy=False)
    nodes[H.indptr[:-1] == H.indptr[1:]] = -1
    predicted = nodes >= len(domain)
    nodes[predicted] = places[nodes[predicted] - len(domain)]
    return nodes


def scaled(members: Floats, varying: Bools, factors: Floats | float) -> Floats:
    """Return the members, of the shape (members, columns), with each varying column's anomalies times its factor."""
    mean = members.mean(axis=0)
    return np.where(varying & (factors != 1), mean + factors * (members - mean), members)


class Widened(NamedTuple):
    """A forecast under a learnt inflation, and what `give_back` needs to know of that.

    `growth` is the factor on each column's spread along the observed directions. `inflated` holds the values whose
    predictions were to be widened, and `variables` the number of each column's variable.
    """

    members: Floats
    forecast: Floats
    growth: Floats
    inflated: LinearData
    variables: Ints

    def give_back(self, analysed: Floats) -> None:
        """Narrow, in place, the nodes at which the inflation would otherwise pile up from step to step.

        As a rule no node may end wider than its forecast. But under a model that lacks noise the spread has to grow in
        each analysis. So a node may grow as much as the predictions that see its variable have, as far as it took part
        in widening them. A node that is observed directly has no limit, since its own observation holds it.
        """
        H = self.inflated.H
        before = moments(self.forecast)[1]
        mean, after = moments(analysed)
        net = np.log(_spreads_of(H, analysed) / _spreads_of(H, self.forecast) + 1e-300)
        seen = self.variables[H.indices[H.indptr[:-1]]]
        count = self.variables.max() + 1
        of_predictions = np.exp(np.bincount(seen, net, count) / np.maximum(np.bincount(seen, minlength=count), 1))
        limits = before * np.maximum(np.minimum(of_predictions[self.variables], self.growth), 1)
        limits[H.indices[H.indptr[:-1][np.diff(H.indptr) == 1]]] = np.inf
        wide = np.flatnonzero(after > limits)
        analysed[:, wide] = mean[wide] + limits[wide] / after[wide] * (analysed[:, wide] - mean[wide])


def widen_observed(
    inflation: Inflation,
    forecast: Floats,
    varying: Bools,
    obs: LinearData,
    domain: Domain,
    places: Ints,
    update: Callable[[LinearData], Floats],
) -> Widened | None:
    """Widen the forecast so that each value's predictions grow by their learnt factor. Return None if none should.

    `forecast` holds the members, each followed by its predictions at `places`. `update(obs)` gives its analysis.

    Let δ be the increment of the anomalies z in an update whose noise is as large as the members' own spread. The new
    anomalies are u (z − β δ). u is the small factor that applies everywhere, and β makes up the rest.
    """
    predictions = times_each((*index_arrays(obs.H), obs.H.data), forecast)
    factors = np.broadcast_to(inflation.at(domain, nodes_seen(obs, domain, places)), len(obs))
    telling = has_spread(predictions)
    if len(rows := np.flatnonzero(telling & (factors > 1))) == 0:
        return None
    everywhere = min(factors[telling].min(), _EVERYWHERE)
    inflated = obs.only(rows)
    rest = factors[rows] / everywhere
    members, growth = forecast, np.ones(forecast.shape[1])
    if rest.max() > 1:
        members = _along_increments(forecast, inflated, predictions[:, rows], rest, update)
        growth = np.divide(moments(members)[1], moments(forecast)[1], out=growth, where=varying)
    variables = np.append(variables_of(domain, np.arange(len(domain))), np.full(len(places), len(spans_of(domain))))
    return Widened(scaled(members, varying, everywhere), forecast, growth, inflated, variables)


def _along_increments(
    forecast: Floats, obs: LinearData, predictions: Floats, factors: Floats, update: Callable[[LinearData], Floats]
) -> Floats:
    """Return the members with the anomalies z − β δ, under which the `predictions` are wider by these `factors`.

    One β serves the whole state. A value with a smaller factor than the others gets a larger noise in the update, and
    so a smaller δ.
    """
    mean, spread = moments(predictions)
    removed = _REMOVED * np.maximum((factors - 1) / (factors.max() - 1), 1e-6)
    noise = np.maximum(spread**2 / ((1 - removed) ** -2 - 1), 1e-300)
    increments = update(replace(obs, values=mean, noise=independent(noise))) - forecast
    increments -= increments.mean(axis=0)
    # The values explain 1/M of any node's variance by chance. Widening along that would make the correlation real.
    explained = np.square(moments(increments)[1] / (_REMOVED * moments(forecast)[1] + 1e-300))
    increments *= np.clip(len(forecast) * explained - 1, 0, 1)
    y = (predictions - mean) / spread
    dy = times_each((*index_arrays(obs.H), obs.H.data), increments) / spread
    # β is the positive root of Σ (y − β dy)² = Σ (factors y)².
    along, length, lacking = -np.vdot(y, dy), np.vdot(dy, dy), (len(y) - 1) * (factors**2 - 1).sum()
    beta = lacking / (along + np.sqrt(along**2 + length * lacking)) if along > 0 else 0.0
    return forecast - min(beta, _LONGEST * (factors.max() - 1) / _REMOVED) * increments


def _spreads_of(H: sp.csr_array, members: Floats) -> Floats:
    return moments(times_each((*index_arrays(H), H.data), members))[1]
