"""Fitting the prior, and putting the analysis in the units that it chose."""

from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats
from gmrf_enkf._regression._models import Parameters
from gmrf_enkf._regression._posterior import Posterior, members_by_rows, with_stand_ins
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._threads import worker_count
from gmrf_enkf.fields._gmrf import field_of
from gmrf_enkf.fields._pomm import POMM
from gmrf_enkf.fields._sequential import Sequential, Units
from gmrf_enkf.filtering._setup._control import ControlProblem
from gmrf_enkf.filtering._setup._settings import Settings
from gmrf_enkf.graphs._neighbourhood import Neighbourhood, neighbourhood_of
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.observations._data import LinearData
from gmrf_enkf.priors._protocols import FittedPrior, Reporting
from gmrf_enkf.priors._regressions import posterior_of


class UsersPrior(NamedTuple):
    """A fitted prior that draws through its public method, and the neighbourhood that it was given."""

    fitted: FittedPrior
    neighbourhood: Neighbourhood

    def draw(self, member: int, auxiliary: Floats, rng: np.random.Generator) -> Parameters:
        drawn = self.fitted.draw(member, auxiliary, rng)
        if not (isinstance(drawn, POMM) and drawn.neighbourhood is self.neighbourhood):
            raise TypeError("A fitted prior's draw must return a POMM on the neighbourhood that fit was given")
        return cast(Sequential, field_of(drawn)).parameters


class Fitted(NamedTuple):
    """The ensemble as offset + scale × data. `data` has the rows of `structure.rows()`, and a column for each member.

    `obs` is in those units. `prior` is a `Posterior` if that was fitted to these very members, and can so draw for a
    group of them at once. `counted` marks the rows that vary and stand for the state. A user's own update gets
    `units`.
    """

    structure: Structure
    data: Floats
    offset: Floats
    scale: Floats
    obs: LinearData
    prior: Posterior | UsersPrior
    learnt: tuple[Any, ...]
    counted: Bools
    units: Units | None

    @property
    def standardised(self) -> bool:
        """Whether every node has mean 0 and variance 1, as under `AdaptivePrior`."""
        return isinstance(self.prior, Posterior) and self.prior.settings.standardised


def fit_prior(settings: Settings, problem: ControlProblem) -> Fitted:
    (structure, members, varying, obs, *_), n = problem, len(problem.structure)
    _require_memory(settings, structure, len(members), len(obs))
    values, neighbourhood = with_stand_ins(members, varying), neighbourhood_of(structure)
    fitted = settings.prior.fit(neighbourhood, values)
    prior = posterior_of(fitted)
    if prior is not None and (settings.shared or prior.was_fitted_to(structure, values)):
        data, offset, scale = prior.data, prior.offset, prior.scale
    else:
        prior, data, offset, scale = None, members_by_rows(structure, values), np.zeros(n), np.ones(n)
    obs = obs.in_units(np.where(varying, offset, members[0]), scale * varying)
    learnt, counted = (
        tuple(cast(Reporting, fitted).learnt) if settings.shared or isinstance(fitted, Reporting) else (),
        problem.counted[structure.rows().order],
    )
    units = None if settings.update.is_ours else _units(problem, data[structure.places(), 0], scale * varying)
    return Fitted(
        structure, data, offset, scale, obs, prior or UsersPrior(fitted, neighbourhood), learnt, counted, units
    )


def _units(problem: ControlProblem, first: Floats, scale: Floats) -> Units:
    """They take the `first` member's data to its state. The components of predictions are only rescaled."""
    count, mixing = len(problem.first), None
    if problem.back is not None:
        mixing = sp.csr_array(sp.vstack([problem.back[:count], sp.eye_array(len(first), format="csr")[count:]]))
    return Units(np.append(problem.first, problem.members[0, count:]), first, scale, mixing)


def _require_memory(settings: Settings, structure: Structure, members: int, observations: int) -> None:
    """Beside the members, each group at work holds its lanes, and under the sampler a model in each."""
    width = _lanes.width_of(np.float32 if settings.shared else np.float64)
    groups = min(worker_count(), -(-members // width)) if settings.executor is None else 0
    edges, lanes = len(structure.dag.parents), 9 * len(structure) + 6 * observations
    _memory.require(
        members * (32.0 * len(structure) + 12.0 * observations)
        + groups * 64.0 * (lanes + edges * (not settings.shared)),
        f"An analysis of {len(structure):,} nodes on {max(groups, 1)} threads",
        "Use EnKF(..., tiles=Tiles(size, halo)), or smaller tiles, or fewer workers.",
    )
