"""Updating many parameters without a place by simulated values.

No distance says which values such a parameter may depend on. Once the parameters are as many as the members, the
members can fit any values by chance, and that fit leaves the parameters further from the truth than they were. So each
member is moved by regressions that were fitted to *other* members. Their errors on it are then real errors. Those
choose among the regressions, and they are the spread that is left.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import softmax

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._domains._composite import Variables
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf.observations._data import LinearData

_FOLDS = 10  # into which the members are split
_RIDGES = 0.0, 0.03, 0.3, 3.0  # the parts of a value's variance among the members that are added to its noise
_SELECTED = 1, 4, 16  # the numbers of best correlated values that a localised regression takes
_FITS = 20  # steps of expectation maximisation, for the prior weights of the regressions
_ENTRIES = 2**22  # of the arrays for one block of parameters, which bounds the memory


def crowded_parameters(domain: Domain, members: Floats) -> Ints:
    """Return the columns of the varying parameters without a place, or none if the members are enough for them."""
    spans = (
        [s for name, s in domain.spans.items() if name not in domain.fields] if isinstance(domain, Variables) else []
    )
    columns = np.concatenate([np.empty(0, np.int64), *(np.arange(span.start, span.stop) for span in spans)])
    columns = columns[has_spread(members[:, columns])]
    return columns if len(columns) >= len(members) else columns[:0]


def regressed(parameters: Floats, members: Floats, obs: LinearData) -> Floats:
    """Return the `parameters`, of the shape (members, parameters), after an update by values that see `members`."""
    likelihood = obs.likelihood()
    predicted = (likelihood.K @ members.T).T
    residuals = (likelihood.d - predicted)[:, has_spread(predicted)]
    if residuals.size == 0:
        return parameters
    mean, spread = moments(parameters)
    standardised = (parameters - mean) / spread
    size = max(_ENTRIES // max(residuals.shape[1], max(_SELECTED) * len(members)), 1)
    blocks = np.array_split(np.arange(len(mean)), -(-len(mean) // size))
    return mean + spread * np.hstack([_averaged(standardised[:, block], residuals) for block in blocks])


def _averaged(z: Floats, residuals: Floats) -> Floats:
    """Move standardised parameters by an average of the regressions, each weighted by how well it predicts them.

    A regression that leaves the variance v has the likelihood v^(−M/2). Its prior weight is shared by all parameters,
    and is fitted to them. The first regression has no terms, and so leaves a parameter as it is.
    """
    count = len(z)
    increments = np.zeros((1 + len(_RIDGES) * (1 + len(_SELECTED)), *z.shape))
    noises = np.zeros((len(increments), z.shape[1]))  # the variances that the values' noise passes on
    for held in (np.arange(count) % min(_FOLDS, count) == fold for fold in range(min(_FOLDS, count))):
        for number, (increment, noise) in enumerate(_regressions(z[~held], residuals[~held], residuals[held]), 1):
            increments[number, held] = increment
            noises[number] += noise * held.mean()
    logs = -count / 2 * np.log((z + increments).var(axis=1, ddof=1) + noises + 1e-300)
    weights = np.full(logs.shape, 1 / len(logs))
    for _ in range(_FITS):
        weights = softmax(logs + np.log(weights.mean(axis=1, keepdims=True) + 1e-300), axis=0)
    moved = z + np.einsum("rp,rmp->mp", weights, increments)
    mean, spread = moments(moved)
    wanted = np.minimum(np.sqrt(spread**2 + (weights * noises).sum(axis=0)), 1)
    return mean + (moved - mean) * wanted / np.maximum(spread, 1e-300)


def _regressions(z: Floats, residuals: Floats, of_held: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Fit each ridge regression to these members, and yield the increments of the held members and the noise's part.

    The residuals y − h(x) are whitened. With the predictions' covariance P, the gain is cov(z, h) (P + N)⁻¹, where the
    diagonal N is 1 plus the ridge times the diagonal of P.
    """
    root = np.sqrt(len(z) - 1)
    Z, Y = (z - z.mean(axis=0)) / root, (residuals.mean(axis=0) - residuals) / root
    variances = np.square(Y).sum(axis=0)
    for ridge in _RIDGES:
        scales = (1 + ridge * variances) ** -0.5
        U, sizes, V = np.linalg.svd(Y * scales, full_matrices=False)
        V, terms = V * scales, (sizes / (1 + sizes**2))[:, None] * (U.T @ Z)
        yield of_held @ V.T @ terms, (terms * (V @ V.T @ terms)).sum(axis=0)
    covariances = Z.T @ Y
    most = min(max(_SELECTED), Y.shape[1])
    ranks = -np.square(covariances) / (1 + variances)
    best = np.argpartition(ranks, most - 1, axis=1)[:, :most]
    best = np.take_along_axis(best, np.take_along_axis(ranks, best, axis=1).argsort(axis=1), axis=1)
    for chosen in (best[:, :size] for size in _SELECTED):
        own = Y.T[chosen]
        P, wanted = own @ own.transpose(0, 2, 1), np.take_along_axis(covariances, chosen, axis=1)[..., None]
        for ridge in _RIDGES:
            N = (1 + max(ridge, 1e-12) * variances[chosen])[..., None] * np.eye(chosen.shape[1])
            gains = np.linalg.solve(P + N, wanted)[..., 0]
            yield np.einsum("mpk,pk->mp", of_held[:, chosen], gains), np.square(gains).sum(axis=1)
