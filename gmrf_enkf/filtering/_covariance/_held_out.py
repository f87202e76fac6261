"""The share of the other members' covariance that estimates a held-out member best."""

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, root_sum_of_squares
from gmrf_enkf._regression._centre import centre_of
from gmrf_enkf.filtering._covariance._localisation import effective_dimension, useful_dimension, whole_gram
from gmrf_enkf.filtering._covariance._training import Training
from gmrf_enkf.filtering._updates._blend import Blend
from gmrf_enkf.filtering._updates._one_model import Solves
from gmrf_enkf.observations._likelihood import Likelihood
from gmrf_enkf.observations._noise import independent

_SHARES = np.array([[0.0, 0.15, 0.55, 0.9], [0.97, 0.99, 0.998, 0.9995]])  # The shares of a row are tried together.
_PROMISING = 1.1  # times the least error, within which the next row is tried. Measured: more changes no score.
_MOST_HELD_OUT = 8  # members, and at most a third of all. With four shares they fill two groups of lanes.
_SHARPEST = 30.0  # the spread over the noise above which an observation counts as no more precise, to save steps
_TOLERANCE = 0.05  # of the solves. A judgement: the errors that are compared are far larger.


def held_out_share(training: Training) -> float:
    """Some members are observed as the truth is, and estimated under a sparse model that was fitted without them.

    An ensemble that fills more than the `useful_dimension` gets 0, since its members then say little of each other.
    """
    (n, count), structure = training.states.shape, training.structure
    if effective_dimension(whole_gram(training.states, training.counted)) >= useful_dimension(count):
        return 0.0
    size = min(_MOST_HELD_OUT, count // 3)
    held = np.arange(size) * count // size
    model = centre_of(training.prior, np.delete(training.states, held, axis=1))
    truths = training.states[:, held] * (count / (count - 1))  # They are measured from the mean of the others.
    K = _blunted(training)
    values = K @ truths[structure.places()] + np.random.Generator(np.random.SFC64(1)).standard_normal(
        (K.shape[0], size)
    )
    likelihood = Likelihood(values[:, 0], K, independent(np.ones(len(values))))
    blend, weights = Blend(training.states, 1.0, np.zeros(n)), _weights(training)
    errors: list[float] = []
    for shares in _SHARES:
        innovations, members = np.tile(values.T, (len(shares), 1)), np.tile(held, len(shares))
        solves = Solves(
            structure, model, likelihood, np.empty((n, 0)), innovations, _TOLERANCE, blend, members, shares.repeat(size)
        )
        estimates = solves.everything().reshape(n, -1, size)
        errors += (weights @ np.abs(estimates - truths[:, None]).sum(axis=2)).tolist()
        if errors[-1] > _PROMISING * min(errors):
            break
    return float(_SHARES.flat[np.argmin(errors)])


def _blunted(training: Training) -> sp.csr_array:
    """K, with one row for the direct observations of each node, and no row sharper than `_SHARPEST`."""
    K, order = training.obs.likelihood().by_rows(training.structure)
    K = sp.csr_array(K[::-1], (len(order), len(training.states)))
    direct = K.indptr[:-1][np.diff(K.indptr) == 1]
    entries = np.sqrt(np.bincount(K.indices[direct], K.data[direct] ** 2, K.shape[1]))
    nodes = np.flatnonzero(entries)
    merged = sp.csr_array((entries[nodes], nodes, np.arange(len(nodes) + 1)), (len(nodes), K.shape[1]))
    K = sp.vstack([merged, K[np.flatnonzero(np.diff(K.indptr) > 1)]], "csr")
    spreads = root_sum_of_squares(K @ training.states) / np.sqrt(training.states.shape[1] - 1)
    entries = K.data * np.repeat(_SHARPEST / np.maximum(spreads, _SHARPEST), np.diff(K.indptr))
    return sp.csr_array((entries, training.structure.rows().order[K.indices], K.indptr), K.shape)


def _weights(training: Training) -> Floats:
    """Of each row's error: its spread over the mean spread of its variable. So nearly constant nodes do not decide."""
    order, kinds = training.structure.rows().order, training.structure.domain.variable_index()
    spread, kind = training.scale[order] * training.counted, 0 * order if kinds is None else kinds.numbers[order]
    means = np.bincount(kind, spread) / np.maximum(np.bincount(kind, training.counted), 1)
    return np.divide(spread, means[kind], out=spread, where=training.counted)
