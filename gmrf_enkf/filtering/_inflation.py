"""Inflation: widening the forecast before an update, by the user's factors or by learnt ones.

A user's factor multiplies every anomaly of its variable. A learnt factor says how much wider the *predictions* of the
observed values should be, and the innovations say nothing of any other direction. So it widens the forecast mainly
along the directions that the observations see, and afterwards each node gives back what the update did not use.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, as_floats, index_arrays
from gmrf_enkf._domains._composite import Variables, spans_of
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf._rules import BEYOND_DOUBT
from gmrf_enkf._runtime._messages import warn
from gmrf_enkf.filtering._observed import Innovations
from gmrf_enkf.linalg._csr import times_each
from gmrf_enkf.observations._data import LinearData, independent_noise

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


def nodes_seen(obs: LinearData, domain: Domain, prediction_nodes: Ints) -> Ints:
    """Return the first node that each value sees, or −1. A prediction counts as its node in `prediction_nodes`."""
    H = obs.H
    nodes = np.append(H.indices, -1)[H.indptr[:-1]].astype(np.int64, copy=False)
    nodes[H.indptr[:-1] == H.indptr[1:]] = -1
    predicted = nodes >= len(domain)
    nodes[predicted] = prediction_nodes[nodes[predicted] - len(domain)]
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
    prediction_nodes: Ints,
    update: Callable[[LinearData], Floats],
) -> Widened | None:
    """Widen the forecast so that each value's predictions grow by their learnt factor. Return None if none should.

    `forecast` holds the members, each followed by its predictions at `prediction_nodes`. `update(obs)` gives its
    analysis.

    Let δ be the increment of the anomalies z in an update whose noise is as large as the members' own spread. The new
    anomalies are u (z − β δ). u is the small factor that applies everywhere, and β makes up the rest.
    """
    predictions = times_each((*index_arrays(obs.H), obs.H.data), forecast)
    factors = np.broadcast_to(inflation.at(domain, nodes_seen(obs, domain, prediction_nodes)), len(obs))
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
    variables = np.append(
        variables_of(domain, np.arange(len(domain))), np.full(len(prediction_nodes), len(spans_of(domain)))
    )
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
    increments = update(replace(obs, values=mean, noise=independent_noise(noise))) - forecast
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
    """Return the members' standard deviation of each row of H x."""
    return moments(times_each((*index_arrays(H), H.data), members))[1]


# ----------------------------------------------------------------------------------------------------------------------
# Learning from the innovations, step by step, whether the ensemble needs inflation and how much.
#
# Each variable learns by itself, from the values that see it:
#
# 1. Innovations that are too large can mean an ensemble that is too narrow, or a noise that is understated. Inflation
#   would do harm in the second case. An error in the state persists from step to step and noise does not, so the
#   innovations' correlation with those of the last step gives a factor on the noise's variance.
# 2. A cumulative sum test (Page, 1954) switches the inflation on once the innovations stay too large for that noise.
# 3. A scalar Kalman filter then follows θ, the log of the variance that the innovations ask for over the forecast's.

# The members may lack this part of their variance without being inflated for it, as far as the observations are
# precise. Measured: 0 costs a right model between fixed gauges 16%, and 0.7 overlooks a lasting bias.
_TOLERATED = 0.4

# The factor on the noise's variance. It only weighs the evidence, and the update keeps the user's noise.
_TRACKED = 64  # nodes of a variable whose last innovations are kept. They give a correlation to 1/8 in each step.
_HASH = 2654435761  # 2³² over the golden ratio, which scatters the nodes' numbers
_PERSISTENCE = 0.5  # the least part of an error in the state that is taken to outlast a step. A judgement.
_UNDERSTATED = math.log(4)  # Only innovations that alternate in sign can raise its log beyond this. A judgement.
_NOISE_RANGE = -0.3, 5.0  # of its log. A judgement: chance may cancel below 0, as for θ.
_NOISE_IGNORED = 0.1  # of its log, which is about its sampling error with 40 values a step
_NOISE_MEMORY = 50  # steps. A judgement.
_WEAK_NOISE = 0.05  # keeps the step finite where the noise is a small part of the innovations. A judgement.

# The cumulative sum, in standard errors.
_MOST = 3.0  # that one step may add, so that no single step raises the alarm. A judgement.
_ALARM = 15.0  # the sum that raises it. A judgement: that takes at least five steps.
_SLACK = 0.03  # the part by which the squared innovations may always be too large. A judgement.
_ALLOWANCE = 0.35  # that is always tolerated, so that chance alone drains the sum. A judgement.
_NOISY = 3 * _ALARM  # the sum under the user's own noise that gives a warning, if there has been no alarm. A judgement.
_WARNED = -1.0  # stands in the place of a sum that has given its warning

# The belief about θ is Gaussian.
_FIRST_VARIANCE = 0.1  # at the start. A judgement: the factor is then known to about 16%.
_DRIFT = 3e-4  # what each step adds to that variance. A judgement: in 100 steps the factor can drift by about 9%.
_LOWEST = -0.5  # θ. A judgement: noise may cancel below 0, but a lucky stretch must not delay a later rise for long.
_HIGHEST = 4.6  # θ, at which the factor is 10. A judgement.
_LONGEST_STEP = 0.5  # of θ, since Fisher scoring overshoots when it is far off. A judgement.
_MOST_INFORMATION = 20.0  # of a step, since a dense network's innovations are far from independent. A judgement.
# A running mean follows the log variance that was applied. Between two of its values, a margin on θ sets in.
_RARE = 0.02  # A judgement: a factor of 1.01, which sampling error alone asks for.
_USUAL = 0.06  # A judgement: a factor of 1.03, which a right model seldom asks for.
_FORGETTING = 0.01  # the weight of each step in that mean. A judgement: it remembers about 100 steps.
_MARGIN = 0.5  # on θ, under the weakest observations. Measured: 0 costs Lorenz-96 with a wrong forcing 8%.

Option = float | Literal["adaptive"] | dict[Hashable, float] | None


def as_option(value: Any, domain: Domain) -> Option:
    """Check the user's ``EnKF(inflation=)``, and return a copy of it."""
    if value is None:
        return None
    if isinstance(value, str) and value == "adaptive":
        return "adaptive"
    if not isinstance(value, Mapping):
        return _as_factor(value, 'inflation must be a positive number or "adaptive", a dict of numbers, or None')
    if not isinstance(domain, Variables):
        raise ValueError("A dict of inflations needs a state of several variables. Give one number.")
    for name in value:
        domain.span(name)
    return {
        name: _as_factor(own, f"The inflation of {name!r} must be a positive number") for name, own in value.items()
    }


def _as_factor(value: Any, demand: str) -> float:
    """Return a fixed factor as a float, or raise an error that states the `demand`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{demand}, not {value!r}")
    return float(value)


class Belief(NamedTuple):
    """What the innovations have shown of one variable so far."""

    theta: float = 0.0  # the mean of the belief about θ
    variance: float = _FIRST_VARIANCE  # of that belief
    usual: float = 0.0  # the running mean of the log variance that was applied
    factor: float = 1.0  # on the spread, at the last step
    evidence: float = 0.0  # the cumulative sum. From _ALARM on, the inflation is on for good.
    unexplained: float = 0.0  # the same sum under the user's own noise, which decides on a warning
    log_noise: float = 0.0  # the log of the factor on the noise's variance
    pairs: float = 0.0  # how many steps could be compared with the one before

    @property
    def noise(self) -> float:
        """The log of the factor on the noise's variance, as far as it is beyond chance."""
        return max(self.log_noise - _NOISE_IGNORED, 0)


_FIELDS = len(Belief._fields)
_VARIANCE, _FACTOR, _EVIDENCE = map(Belief._fields.index, ("variance", "factor", "evidence"))


class Learning(NamedTuple):
    """The user's `option`, and what earlier steps have taught.

    `table` has a row for each variable. It holds the fields of a `Belief`, then the tracked nodes, padded with −1, and
    then the normalised innovation that each had when the variable was last observed.
    """

    option: Option
    domain: Domain
    table: Floats

    @staticmethod
    def start(given: Any, domain: Domain) -> Learning:
        """Return the state before the first step, under the user's ``EnKF(inflation=given)``."""
        option = as_option(given, domain)
        table = np.zeros((len(spans_of(domain)), _FIELDS + 2 * _TRACKED))
        table[:, :_FIELDS] = Belief(evidence=_ALARM * (option == "adaptive"))
        table[:, _FIELDS : _FIELDS + _TRACKED] = -1
        return Learning(option, domain, table)

    @property
    def is_learnt(self) -> bool:
        """Whether the factors are learnt. Under the user's own factors the innovations are only watched."""
        return self.option is None or self.option == "adaptive"

    @property
    def inflation(self) -> Inflation:
        """The factors as they stand."""
        names = spans_of(self.domain)
        if isinstance(self.option, dict):
            return Inflation(self.option)
        if isinstance(self.option, float):
            return Inflation(dict.fromkeys(names, self.option))
        return Inflation(dict(zip(names, self.table[:, _FACTOR].tolist(), strict=True)), learnt=True)

    def as_array(self) -> Floats | None:
        """Return `Analysis.inflation`: the largest factor and then the table, or None if nothing is learnt."""
        return np.append(max(self.inflation.factors.values()), self.table) if self.is_learnt else None

    def from_array(self, given: Any) -> Learning:
        """Return the state that an earlier `Analysis.inflation` describes.

        Up to format 4 that array had four entries: the factor, θ, its variance and the running mean, for all variables.
        """
        if not self.is_learnt:
            raise ValueError("inflation= takes the state of a learnt inflation, but this filter has none")
        values = as_floats(given, "inflation")
        table = self.table.copy()
        if values.shape == (4,):
            factor, theta, variance, usual = values
            table[:, :_FIELDS] = Belief(theta, variance, usual, factor, evidence=_ALARM)
        elif values.shape == (1 + table.size,):
            table[:] = values[1:].reshape(table.shape)
        else:
            table[:] = np.nan
        if not (np.isfinite(table).all() and (table[:, _FACTOR] >= 1).all() and (table[:, _VARIANCE] > 0).all()):
            raise ValueError(
                "inflation must be the whole array that an earlier analysis.inflation gave, for a state with the same "
                f"variables, not {np.array2string(values, threshold=8)}. Give a fixed factor to EnKF(inflation=)."
            )
        if self.option == "adaptive":
            table[:, _EVIDENCE] = np.maximum(table[:, _EVIDENCE], _ALARM)
        return self._replace(table=table)

    def after(self, innovations: Innovations, nodes: Ints, members: int, step: int) -> Learning:
        """Return the state once these innovations are known. `nodes` holds a node that each value sees, or −1."""
        table = self.table.copy()
        fixed = {} if self.is_learnt else self.inflation.factors
        variables = np.where(innovations.spread > 0, variables_of(self.domain, nodes), -1)
        for number, name in enumerate(spans_of(self.domain)):
            if len(rows := np.flatnonzero(variables == number)) == 0:
                continue
            belief = Belief(*table[number, :_FIELDS].tolist())
            tracked = table[number, _FIELDS:].reshape(2, _TRACKED)
            own = _Ratios.of(
                innovations if len(rows) == len(nodes) else innovations.only(rows), members, fixed.get(name, 1.0)
            )
            sizes, parts = own.normalised(max(belief.theta, 0), belief.log_noise)
            lagged = _lagged_product(tracked, nodes[rows], sizes)
            if lagged is not None:
                belief = _with_noise(belief, sizes, parts, lagged)
            if belief.evidence < _ALARM or not self.is_learnt:
                belief = self._warned(_with_evidence(belief, own, lagged or 0.0), name, step)
            if belief.evidence >= _ALARM and self.is_learnt:
                belief = _with_factor(belief, own)
            table[number, :_FIELDS] = belief
        return self._replace(table=table)

    def _warned(self, belief: Belief, name: Hashable, step: int) -> Belief:
        """Warn once of innovations that stay too large, if the filter will not inflate for them."""
        is_narrow = belief.evidence >= _ALARM
        is_due = not self.is_learnt if is_narrow else belief.unexplained >= _NOISY
        if belief.unexplained == _WARNED or not is_due:
            return belief
        if is_narrow:
            cause = (
                "The ensemble is too sure of itself, as it is under a wrong model. Leave inflation= out of EnKF, so "
                "that it is learnt, or add noise in the forecast."
            )
        else:
            cause = (
                "They do not persist from step to step, so the observations seem to be noisier than is stated, and the "
                "ensemble was not inflated for them. Check their noise."
            )
        whose = "" if name is None else f" of {name!r}"
        warn(f"The innovations{whose} have stayed too large up to step {step}. {cause}")
        return belief._replace(unexplained=_WARNED)


class _Ratios(NamedTuple):
    """The innovations, and the variance that the members expect of them beside the noise, in units of the noise."""

    innovations: Floats
    variances: Floats

    @staticmethod
    def of(innovations: Innovations, members: int, factor: float) -> _Ratios:
        """Scale the innovations of M `members`, whose spread the user's `factor` multiplies.

        The members' mean and variance are estimates. Under a right model an innovation's square, over that variance,
        therefore has the mean (1 + 1/M)(M − 1)/(M − 3), and the variances are multiplied by that.
        """
        allowance = (1 + 1 / members) * (members - 1) / max(members - 3, 1)
        spread = np.minimum(factor * innovations.spread / innovations.noise, 1e100)  # Its square must not overflow.
        return _Ratios(innovations.raw / innovations.noise, allowance * spread**2)

    def normalised(self, theta: float, log_noise: float) -> tuple[Floats, Floats]:
        """Return each innovation over its expected size, and the ensemble's part of the expected square.

        The ensemble's variance counts exp(theta) times, and the noise's exp(log_noise) times. An innovation is capped,
        so that a few wild ones prove nothing.
        """
        own = math.exp(theta) * self.variances
        expected = own + math.exp(log_noise)
        return np.minimum(np.maximum(self.innovations / np.sqrt(expected), -BEYOND_DOUBT), BEYOND_DOUBT), own / expected


def _lagged_product(tracked: Floats, nodes: Ints, sizes: Floats) -> float | None:
    """Return the mean product of a node's normalised innovation with its last one, or None if no node has both.

    `tracked` has a row of nodes and a row of their last innovations. It is overwritten with some of this step's
    `nodes` and `sizes`. A hash chooses them, so that they stay the same while other values come and go.
    """
    if len(nodes) > _TRACKED:
        lots = nodes * _HASH % 2**32
        kept = np.argpartition(lots, _TRACKED)[:_TRACKED]
        nodes, sizes = nodes[kept], sizes[kept]
    if np.array_equal(nodes, tracked[0, : len(nodes)]) and nodes.min() >= 0:  # The same nodes, as is usual.
        product = float(sizes @ tracked[1, : len(nodes)]) / len(nodes)
        tracked[1, : len(nodes)] = sizes
        tracked[0, len(nodes) :] = -1
        return product
    now = dict(zip(nodes.tolist(), sizes.tolist(), strict=True))
    now.pop(-1, None)
    products = [size * now[node] for node, size in zip(*tracked.tolist(), strict=True) if node in now]
    tracked[:, : len(now)] = [*now], [*now.values()]
    tracked[:, len(now) :] = [[-1], [0]]
    return sum(products) / len(products) if products else None


def _with_noise(belief: Belief, sizes: Floats, parts: Floats, lagged: float) -> Belief:
    """Move the factor on the noise towards the part of the innovations' excess that does not persist.

    `sizes` and `parts` are as `_Ratios.normalised` gives them, and `lagged` is the `_lagged_product`.
    """
    excess = float(sizes @ sizes) / len(sizes) - 1
    if belief.log_noise >= _UNDERSTATED:
        excess = min(excess, 0)
    transient = excess - lagged / _PERSISTENCE
    of_noise = 1 - parts.sum() / len(parts)
    change = _clipped(transient * of_noise / (of_noise**2 + _WEAK_NOISE), -2, 2) / min(belief.pairs + 4, _NOISE_MEMORY)
    return belief._replace(log_noise=_clipped(belief.log_noise + change, *_NOISE_RANGE), pairs=belief.pairs + 1)


def _with_evidence(belief: Belief, ratios: _Ratios, lagged: float) -> Belief:
    """Add this step's excess to both cumulative sums. Innovations that persist count as an excess too."""

    def excess(log_noise: float) -> float:
        sizes, parts = ratios.normalised(0, log_noise)
        error = math.sqrt(2 / len(sizes))
        tolerated = 1 + max(_TOLERATED * parts.sum() / len(parts) + _SLACK, _ALLOWANCE * error)
        return min((float(sizes @ sizes) / len(sizes) + lagged - tolerated) / error, _MOST)

    plain = excess(0)
    evidence = max(belief.evidence + (excess(belief.noise) if belief.noise else plain), 0)
    unexplained = _WARNED if belief.unexplained == _WARNED else max(belief.unexplained + plain, 0)
    return belief._replace(evidence=evidence, unexplained=unexplained)


def _with_factor(belief: Belief, ratios: _Ratios) -> Belief:
    """Take one step of Fisher scoring on θ. θ may be negative, so that chance cancels, but the factor is at least 1."""
    sizes, parts = ratios.normalised(belief.theta, belief.noise)
    score = float(parts @ (sizes**2 - 1)) / 2
    information = float(parts @ parts) / 2
    weight = _MOST_INFORMATION / max(information, _MOST_INFORMATION)
    variance = 1 / (1 / min(belief.variance + _DRIFT, _FIRST_VARIANCE) + weight * information)
    if abs(change := variance * weight * score) > _LONGEST_STEP:  # θ is still far off, and no better known than before.
        change, variance = math.copysign(_LONGEST_STEP, change), belief.variance
    theta = _clipped(belief.theta + change, _LOWEST, _HIGHEST)
    strength = 2 * information / (parts.sum() + 1e-300)  # of the observations, from 0 for weak ones to 1 for exact ones
    # Precise observations are followed closely anyway, so a small θ is ignored. That fades out by twice the tolerance.
    tolerated = _clipped(2 * _TOLERATED * strength - theta, 0, _TOLERATED * strength)
    # A model that needs inflation step after step is biased. Its errors persist, and weak observations then do better
    # with more spread than the innovations ask for.
    margin = (1 - strength) * _MARGIN * _clipped((belief.usual - _RARE) / (_USUAL - _RARE), 0, 1)
    applied = max(theta - tolerated + margin, 0)
    usual = belief.usual + _FORGETTING * (min(applied, 2 * _USUAL) - belief.usual)
    return belief._replace(theta=theta, variance=variance, usual=usual, factor=math.exp(applied / 2))


def _clipped(value: float, lowest: float, highest: float) -> float:
    return min(max(value, lowest), highest)
