"""The states that train the covariance, in the units of the prior that was fitted to them."""

from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats
from gmrf_enkf._regression._posterior import Posterior
from gmrf_enkf.filtering._covariance._control import ControlProblem
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.observations._data import LinearData


class Training(NamedTuple):
    """States, and the regressions fitted to them. `counted` marks the rows that vary and stand for the state."""

    prior: Posterior
    counted: Bools
    obs: LinearData

    @property
    def structure(self) -> Structure:
        return self.prior.structure

    @property
    def states(self) -> Floats:
        """(x − offset) / scale, with the rows of `structure.rows()` and a column for each state."""
        return self.prior.data

    @property
    def scale(self) -> Floats:
        return self.prior.scale


def training_of(problem: ControlProblem, prior: Posterior) -> Training:
    return Training(prior, problem.counted[prior.structure.rows().order], in_units(problem, prior.offset, prior.scale))


def in_units(problem: ControlProblem, offset: Floats, scale: Floats) -> LinearData:
    """The observations of (x − offset) / scale. A node without spread is known."""
    return problem.obs.in_units(np.where(problem.varying, offset, problem.members[0]), scale * problem.varying)
