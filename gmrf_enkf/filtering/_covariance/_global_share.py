"""The share of the sample covariance over the whole domain, by leave-one-out cross-validation.

Some states lie nearly in the span of the others, as a storm of a few parameters does. Two numbers tell, and both
follow from M × M matrices, for all states at once:

- ε is the part of a state that the others do not span, after the sparse model has whitened it.
- q is the variance that an update without this share leaves, over the error of an estimate from the others alone.

The rest of the covariance keeps the share ε / (1 + (q / ε)ᵏ).
"""

import functools

import numpy as np
from scipy.linalg import helmert

from gmrf_enkf._arrays import Floats, offsets_of, ranges
from gmrf_enkf._regression._models import Parameters
from gmrf_enkf._rules import LEAST_SHARE
from gmrf_enkf.filtering._covariance._training import Training, effective_dimension, evenly
from gmrf_enkf.linalg._products import times

_ROWS = 512  # that q is the median of, which they give to a few per cent
_LEAST_REST = 5e-4  # of the covariance, so that it has full rank, and a precise observation is met


def global_share(
    training: Training, model: Parameters, gram: Floats, changes: list[Floats], regional: float, sharpness: float
) -> float:
    """What the share exceeds the `regional` one by, scaled to run from 0 to 1.

    `gram` is YᵀY, for the whitened predictions Y, and `changes` holds the groups of lanes that the update gave.
    """
    # States that fill their own dimensions say little of each other, beyond what regions take. Fading saves time there.
    fading = min(3 - 2 * (1 + regional) * effective_dimension(training.gram) / training.most_dimensions, 1)
    if fading <= 0:
        return 0.0
    rows = evenly(training.sample, _ROWS)
    states = training.states[rows]
    updated = states + np.hstack([group[rows] for group in changes])[:, : states.shape[1]]
    left = np.square(updated).sum(axis=1) / (states.shape[1] - 1)
    ratio = np.median(left / (_errors_from_the_others(states, gram) + 1e-300))
    unspanned = _unspanned(_whitened(training, model))
    rest = unspanned / (1 + min(ratio / unspanned, 1e9) ** sharpness)
    return float(fading * np.clip(1 - rest / (1 - max(regional, LEAST_SHARE)), 0, 1 - _LEAST_REST))


def _errors_from_the_others(states: Floats, gram: Floats) -> Floats:
    """For each row, the mean square error when a state is observed, and estimated under the others' covariance.

    With A = (I + YᵀY)⁻¹ on deviations, the error of state m is Z A e_m / A_mm. The noise adds Z A (I − A) Zᵀ / (M − 1).
    """
    count = states.shape[1]
    values, vectors = _spectrum(gram)
    kept = 1 / (1 + values)
    along = states @ vectors
    missed = (along * kept) @ vectors.T / (vectors**2 @ kept)
    return np.square(missed).sum(axis=1) * (count - 1) / count**2 + along**2 @ (kept * (1 - kept)) / (count - 1)


def _whitened(training: Training, model: Parameters) -> Floats:
    """Φ^-½ (I − A) Z, in the rows of the sample."""
    start, parents, _ = training.structure.rows()
    rows = training.sample
    counts = start[rows + 1] - start[rows]
    edges = ranges(start[rows], counts)
    expected = times((offsets_of(counts), parents[edges], model.weights[edges]), training.states)
    return (training.states[rows] - expected) / np.sqrt(model.phi[rows])[:, None]


def _unspanned(states: Floats) -> float:
    """The part of a state's square that lies outside the others' span. What they span by chance counts as outside."""
    rows, count = states.shape
    values, vectors = _spectrum(states.T @ states)
    distances = 1 / (vectors**2 @ (1 / (values + 1e-12 * values[-1] + 1e-300)))
    outside = distances.sum() / (values.sum() + 1e-300) * (1 - 1 / count) ** 2
    return min(float(outside) + count / rows, 1.0)


def _spectrum(gram: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues and eigenvectors of the Gram matrix of deviations, but for the constant vector."""
    contrasts = _contrasts(len(gram))
    values, vectors = np.linalg.eigh(contrasts @ gram @ contrasts.T)
    return np.maximum(values, 0), contrasts.T @ vectors


_contrasts = functools.lru_cache(1)(helmert)
