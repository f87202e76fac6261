"""Observed averages that the members already know better than the sparse model does."""

from dataclasses import replace

import numpy as np

from gmrf_enkf._arrays import Floats, scaled_rows
from gmrf_enkf._regression._centre import centre_of
from gmrf_enkf._regression._models import Models, Parameters
from gmrf_enkf._runtime._threads import thread_map
from gmrf_enkf.filtering._covariance._surprise import predictions
from gmrf_enkf.filtering._covariance._training import Training
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._triangular import Csr, add_product, solve_forward
from gmrf_enkf.observations._noise import independent

_DRAWS = 32  # A judgement: they give a standard deviation to an eighth.


def with_narrow_averages(
    training: Training, predicted: Floats, share: float, centre: Parameters | None = None
) -> Training:
    """A refitted model forgets that an average is narrow, and would narrow it again.

    So the noise's variance grows by the factor by which the model's variance of the average exceeds the members'.
    The model has this `share` of their own covariance.
    """
    obs = apart = training.obs
    if not (averages := np.diff(obs.H.indptr) > 1).any():
        return training
    if not obs.noise.is_independent:  # Whitening would mix the averages.
        apart = replace(obs, noise=independent(obs.variance))
        predicted = predictions(training._replace(obs=apart))
    K, order = apart.likelihood().by_rows(training.structure)
    members, model = np.empty((2, len(obs)))
    members[order] = np.einsum("ij,ij->i", predicted, predicted)
    model[order] = _variances(K, Models(training.structure, 1, centre or centre_of(training.prior), np.float32))
    model = (1 - share) * model + share * members
    if not (narrow := averages & (model > members)).any():
        return training
    factors = np.sqrt(np.divide(members, model, out=np.ones(len(obs)), where=narrow))
    H = scaled_rows(obs.H, factors)
    return training._replace(obs=replace(obs, H=H, values=obs.values * factors))


def _variances(K: Csr, models: Models) -> Floats:
    """The diagonal of K S Kᵀ, from draws whose noise is random signs."""
    matrices, unit = models.matrices, np.abs(K[2]).max(initial=1e-300)
    single, stds = (*K[:2], (K[2] / unit).astype(np.float32)), np.sqrt(matrices.diagonal)[:, None]

    def squares(seed: int) -> Floats:
        draws, seen = _lanes.zeros(len(stds), np.float32), _lanes.zeros(len(K[0]) - 1, np.float32)
        signs = np.unpackbits(np.random.default_rng(seed).integers(256, size=draws.size // 8, dtype=np.uint8))
        np.multiply(2 * signs.view(np.int8).reshape(draws.shape) - 1, stds, out=draws)
        solve_forward(matrices, draws)
        add_product(single, draws, 1.0, seen, seen)
        return np.einsum("ij,ij->i", seen, seen).astype(float)

    return np.sum(thread_map(squares, range(_DRAWS // _lanes.width_of(np.float32))), axis=0) * (unit**2 / _DRAWS)
