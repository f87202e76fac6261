"""What the observations say against the ensemble."""

from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints, index_arrays
from gmrf_enkf._moments import moments
from gmrf_enkf.linalg._products import times_each
from gmrf_enkf.observations._data import LinearData


class Innovations(NamedTuple):
    """y − the mean of Hx, that mean, the members' standard deviation of Hx, and the noise's."""

    differences: Floats
    predicted: Floats
    spread: Floats
    noise: Floats

    def normalised(self, factor: Floats | float = 1.0) -> Floats:
        """In units of their expected size, once the ensemble is inflated by `factor`."""
        with np.errstate(over="ignore"):  # A fill value may be the largest number that there is.
            return self.differences / np.hypot(factor * self.spread, self.noise)

    def only(self, kept: Ints) -> "Innovations":
        return Innovations(*(field[kept] for field in self))


def innovations_of(members: Floats, obs: LinearData) -> Innovations:
    mean, spread = moments(times_each((*index_arrays(obs.H), obs.H.data), members))
    return Innovations(obs.values - mean, mean, spread, np.sqrt(obs.variance))
