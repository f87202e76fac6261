"""The prior members in units of their own spread, in which the guard works."""

from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats
from gmrf_enkf._moments import moments, standardised_rows
from gmrf_enkf.observations._data import LinearData


class Standardised(NamedTuple):
    """The prior members, their moments, and the observations in those units. A node without spread has `inverse` 0."""

    members: Floats
    mean: Floats
    spread: Floats
    inverse: Floats
    obs: LinearData

    def rows(self, members: Floats) -> Floats:
        """Other members in these units, with a row for each node."""
        return standardised_rows(members, self.mean, self.inverse, np.arange(len(self.mean)))


def standardised(members: Floats, varying: Bools, obs: LinearData) -> Standardised:
    mean, spread = moments(members)
    inverse = np.divide(1, spread, out=np.zeros(len(spread)), where=varying)
    return Standardised(members, mean, spread * varying, inverse, obs.in_units(mean, spread * varying))
