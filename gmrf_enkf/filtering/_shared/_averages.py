"""Observed averages that the members already know better than the sparse model does."""

from dataclasses import replace
from typing import cast

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import root_sum_of_squares, rows_of, with_data
from gmrf_enkf._regression._centre import centre_of
from gmrf_enkf._regression._models import Models, Parameters
from gmrf_enkf._regression._posterior import Posterior
from gmrf_enkf.filtering._setup._fit import Fitted
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._triangular import solve_forward


def with_narrow_averages(fitted: Fitted, share: float, centre: Parameters | None = None) -> Fitted:
    """A refitted model forgets that an average is narrow, and would narrow it again.

    So the noise's variance grows by the factor by which the model's variance of the average exceeds the members'.
    The model has this `share` of their own covariance.
    """
    obs, structure = fitted.obs, fitted.structure
    if not (averages := np.diff(obs.H.indptr) > 1).any():
        return fitted
    models = Models(structure, 1, centre or centre_of(cast(Posterior, fitted.prior)), np.float32)
    draws = _lanes.zeros(len(structure), np.float32)
    signs = np.unpackbits(np.random.default_rng(0).integers(256, size=draws.size // 8, dtype=np.uint8))
    np.multiply(signs.reshape(draws.shape) - np.float32(0.5), 2 * np.sqrt(models.matrices.diagonal)[:, None], out=draws)
    solve_forward(models.matrices, draws)
    H = sp.csr_array((obs.H.data, structure.places()[obs.H.indices], obs.H.indptr), obs.H.shape)
    model = root_sum_of_squares(H @ draws) / np.sqrt(draws.shape[1])
    members = root_sum_of_squares(H @ fitted.data) / np.sqrt(fitted.data.shape[1] - 1)
    model = np.hypot(np.sqrt(1 - share) * model, np.sqrt(share) * members)
    if not (narrow := averages & (model > members)).any():
        return fitted
    factors = np.divide(members, model, out=np.ones(len(obs)), where=narrow)
    H = with_data(obs.H, obs.H.data * factors[rows_of(obs.H.indptr)])
    return fitted._replace(obs=replace(obs, H=H, values=obs.values * factors))
