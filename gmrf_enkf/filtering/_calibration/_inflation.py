"""Widening the ensemble before an update: by a fixed factor, or by one that is learnt from the innovations."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, as_floats, rows_of
from gmrf_enkf._moments import moments
from gmrf_enkf.filtering._observed._innovations import Innovations
from gmrf_enkf.observations._data import LinearData

# The belief about θ, the log of the variance that the innovations ask for over the forecast's, is Gaussian.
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
_MARGIN = 0.3  # on θ, under the weakest observations. A judgement.


def as_inflation(value: Any) -> float | Literal["adaptive"]:
    if isinstance(value, str) and value == "adaptive":
        return "adaptive"
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f'inflation must be a positive number or "adaptive", not {value!r}')
    return float(value)


@dataclass(frozen=True)
class Fixed:
    """Multiplies every deviation from the mean by `factor`."""

    factor: float

    @property
    def state(self) -> Floats | None:
        return None

    def learn(self, innovations: Innovations) -> "Fixed":
        return self

    def widen(self, members: Floats, varying: Bools) -> Floats:
        if self.factor == 1:
            return members
        mean = members.mean(axis=0)
        return np.where(varying, mean + self.factor * (members - mean), members)

    def confine(self, posterior: Floats, forecast: Floats, varying: Bools, obs: LinearData) -> None:
        """Take the inflation back, in place, where it had no business. A fixed one is meant for every node."""


@dataclass(frozen=True)
class Adaptive(Fixed):
    """A factor that follows the innovations, by a Kalman filter on θ."""

    mean: float
    variance: float
    running_mean: float

    @property
    def state(self) -> Floats:
        return np.array([self.factor, self.mean, self.variance, self.running_mean])

    def learn(self, innovations: Innovations) -> "Adaptive":
        """One step of Fisher scoring. θ may be negative, though the factor is not below 1, so that noise cancels."""
        squares, parts = innovations.squares(np.exp(self.mean / 2))
        if not parts.any():
            return self
        score = float(parts @ (squares - 1)) / 2
        information = float(parts @ parts) / 2
        weight = _MOST_INFORMATION / max(information, _MOST_INFORMATION)
        variance = 1 / (1 / min(self.variance + _DRIFT, _FIRST_VARIANCE) + weight * information)
        step = np.clip(variance * weight * score, -_LONGEST_STEP, _LONGEST_STEP)
        mean = float(np.clip(self.mean + step, _LOWEST, _HIGHEST))
        # A model that needs inflation step after step is biased. Its errors persist, and weak observations then do
        # better with more spread than the innovations ask for.
        weakness = 1 - 2 * information / parts.sum()
        logarithm = max(mean + weakness * _MARGIN * np.clip((self.running_mean - _RARE) / (_USUAL - _RARE), 0, 1), 0)
        running_mean = self.running_mean + _FORGETTING * (min(logarithm, 2 * _USUAL) - self.running_mean)
        return Adaptive(float(np.exp(logarithm / 2)), mean, float(variance), float(running_mean))

    def confine(self, posterior: Floats, forecast: Floats, varying: Bools, obs: LinearData) -> None:
        """A node keeps no more of the inflation than the update took away again, so its spread cannot run off.

        One that is observed directly may keep the cube of that: as it widens, its observation holds it harder.
        """
        if self.factor == 1:
            return
        mean, after = moments(posterior)
        before = moments(forecast)[1]
        narrowing = self.factor * before[varying] / np.maximum(after[varying], 1e-9 * before[varying])
        allowed = narrowing * np.clip(narrowing, 1, self.factor) ** (2 * _directness(obs, before)[varying])
        kept = np.minimum(allowed / self.factor, 1)
        for member in posterior:
            member[varying] = mean[varying] + kept * (member[varying] - mean[varying])


def resume(inflation: float | Literal["adaptive"], state: Any) -> Fixed:
    """The inflation as it stood after the last analysis, whose `Analysis.inflation` is `state`."""
    if inflation != "adaptive":
        if state is not None:
            raise ValueError('inflation= takes the state of EnKF(..., inflation="adaptive"), but this filter has none')
        return Fixed(inflation)
    if state is None:
        return Adaptive(1.0, 0.0, _FIRST_VARIANCE, 0.0)
    values = as_floats(state, "inflation")
    if values.shape != (4,) or not (np.isfinite(values).all() and values[0] >= 1 and values[2] > 0):
        raise ValueError(f"inflation must be the array that an earlier analysis.inflation gave, not {state!r}")
    return Adaptive(*values.tolist())


def _directness(obs: LinearData, spread: Floats) -> Floats:
    """For each node, the largest part that it has in any one observation."""
    sizes = np.abs(obs.H.data) * spread[obs.H.indices]
    rows = rows_of(obs.H.indptr)
    parts = np.zeros(len(spread))
    np.maximum.at(parts, obs.H.indices, sizes / np.maximum(np.bincount(rows, sizes), 1e-300)[rows])
    return parts
