"""The model that all members share, and the solves that update them under it."""

from typing import NamedTuple, cast

import numpy as np

from gmrf_enkf._regression._centre import centre_of
from gmrf_enkf._regression._posterior import Posterior
from gmrf_enkf.filtering._guard._step import Widening
from gmrf_enkf.filtering._setup._fit import Fitted
from gmrf_enkf.filtering._shared._averages import with_narrow_averages
from gmrf_enkf.filtering._shared._held_out import held_out_share
from gmrf_enkf.filtering._shared._regions import localise
from gmrf_enkf.filtering._shared._surprise import extra_variances, predictions, shortfall
from gmrf_enkf.filtering._updates._blend import Blend
from gmrf_enkf.filtering._updates._one_model import Solves
from gmrf_enkf.graphs._regions._overlap import regions_of

# The members were in the fit, so the update narrows them too much. These mend that, over the root of their number.
_SPARSE_INBREEDING = 1.1  # Measured: with 10 members it takes the spread over the error from 0.8 to 1 on real fields.
_OWN_INBREEDING = 0.7  # Measured on Lorenz-96: 0 costs a third with 7 members, and 0.9 costs 3% with 20.


class Shared(NamedTuple):
    """The solves have a lane for each member and then one for the mean."""

    solves: Solves
    radius: float
    widening: Widening


def shared_job(fitted: Fitted, tol: float) -> Shared:
    """The members' covariance joins by regions, unless held-out members ask for a larger share of the whole."""
    structure, count, centre = fitted.structure, fitted.data.shape[1], centre_of(cast(Posterior, fitted.prior))
    predicted = predictions(fitted)
    (radius, local), whole = localise(fitted, predicted), held_out_share(fitted)
    radius, local = (np.inf, 0.0) if whole > local else (radius, local)
    regions = (
        structure.memo.get("regions", lambda: regions_of(structure.geography(), radius), radius) if local else None
    )
    blend = Blend(fitted.data, local or whole, extra_variances(fitted, predicted), regions)
    likelihood, members = (
        with_narrow_averages(fitted, predicted, blend.share, centre).obs.likelihood(),
        np.append(np.arange(count), -1),
    )
    solves = Solves(structure, centre, likelihood, fitted.data, likelihood.d[None], tol, blend, members)
    linear, steep = _OWN_INBREEDING * local, _SPARSE_INBREEDING * (1 - blend.share)
    lacking = local * shortfall(fitted, predicted) if local else 0.0
    return Shared(solves, radius, Widening(linear / np.sqrt(count), steep / np.sqrt(count), 1 + lacking))
