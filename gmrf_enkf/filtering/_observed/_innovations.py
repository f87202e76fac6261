"""What the observations say against the ensemble: in one analysis, and over a run."""

from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints, index_arrays
from gmrf_enkf._moments import moments
from gmrf_enkf._runtime._warn import warn
from gmrf_enkf.linalg._products import times_each
from gmrf_enkf.observations._data import LinearData

_LARGEST = 3.0  # A normalised innovation counts as no more, so that a few wild ones prove nothing. 0.3% are larger.
_MOST = 3.0  # standard errors that one step may add to the sum, so that no single step raises the alarm. A judgement.
_ENOUGH = 17.0  # the sum that raises it. A judgement: that takes at least six steps.
_SHORTFALL = 0.7  # The ensemble's variance may lack this much of itself, which is a quarter of its spread. A judgement.
_UNDERSTATED = 0.03  # So may the noise's variance, by this share. A judgement.
_ALLOWANCE = 0.35  # standard errors that are always tolerated, so that chance alone drains the sum. A judgement.


class Innovations(NamedTuple):
    """y − the mean of Hx, that mean, the members' standard deviation of Hx, and the noise's."""

    differences: Floats
    predicted: Floats
    spread: Floats
    noise: Floats

    def normalised(self, factor: float = 1.0) -> Floats:
        """In units of their expected size, once the ensemble is inflated by `factor`."""
        with np.errstate(over="ignore"):  # A fill value may be the largest number that there is.
            return self.differences / np.hypot(factor * self.spread, self.noise)

    def squares(self, factor: float) -> tuple[Floats, Floats]:
        """The squares of `normalised`, with a cap, and the ensemble's part of the 1 that is expected of each."""
        parts = (factor * self.spread / np.hypot(factor * self.spread, self.noise)) ** 2
        return np.minimum(np.abs(self.normalised(factor)), _LARGEST) ** 2, parts

    def only(self, kept: Ints) -> "Innovations":
        return Innovations(*(field[kept] for field in self))


def innovations_of(members: Floats, obs: LinearData) -> Innovations:
    mean, spread = moments(times_each((*index_arrays(obs.H), obs.H.data), members))
    return Innovations(obs.values - mean, mean, spread, np.sqrt(obs.variance))


class CusumTest:
    """Warns once when the innovations of a run stay too large. It is Page's cumulative sum test."""

    def __init__(self) -> None:
        self._evidence = 0.0
        self._warned = False

    def see(self, innovations: Innovations, factor: float, step: int) -> None:
        squares, parts = innovations.squares(factor)
        if self._warned or len(squares) == 0:
            return
        error = np.sqrt(2 / len(squares))
        tolerated = 1 + max(_SHORTFALL * parts.mean() + _UNDERSTATED, _ALLOWANCE * error)
        self._evidence = max(self._evidence + min((squares.mean() - tolerated) / error, _MOST), 0.0)
        if self._evidence > _ENOUGH:
            self._warned = True
            warn(
                f"The innovations have stayed too large up to step {step}: the ensemble is too sure of itself, as it "
                'is under a model that is slightly wrong. Use EnKF(..., inflation="adaptive") or add noise in the '
                "forecast, and check that the observations' noise is not understated."
            )
