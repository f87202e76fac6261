"""What the innovations say of the ensemble: that it is too narrow at some nodes, or as a whole."""

import numpy as np

from gmrf_enkf._arrays import Floats, rows_of
from gmrf_enkf.filtering._covariance._training import Training
from gmrf_enkf.linalg._products import times

_SURPRISING = 3.0  # normalised innovations, in units of their usual size. Measured: 2 and 4 score within 1% of it.
_NEVER = 5.0  # standard deviations of the noise, which chance exceeds once in two million values
_WEIGHT = 0.25  # of the excess, as a member. Measured: 1 costs rain and the log-normal field 2%, and 0 the plume 4%.
_MANY = 10  # innovations that it takes to show a bias of the whole ensemble. A judgement.
_MOST_USUAL = 9.0  # the largest mean square that such a bias excuses. A judgement.
_BEYOND_DOUBT = 2.0  # standard errors. Measured: 1 costs Lorenz-96 5%, and 3 costs it 15% under a wrong forcing.
_MEDIAN_OF_CHI_SQUARED = 0.455  # with one degree of freedom


def predictions(training: Training) -> Floats:
    """K z / √(M − 1), with a column for each member, and with K's rows as the kernels order them."""
    (start, columns, entries), _ = training.obs.likelihood().by_rows(training.structure)
    return times((start, columns, entries / np.sqrt(training.states.shape[1] - 1)), training.states)


def extra_variances(training: Training, predicted: Floats) -> Floats:
    """Where an observation is far outside the ensemble, the nodes that it sees are wider than the members show.

    Without that, a node that is nearly dry in every member would pass on a shower to its neighbours as hundreds of
    standard deviations.
    """
    (start, columns, entries), order = training.obs.likelihood().by_rows(training.structure)
    variances, extra = np.einsum("ij,ij->i", predicted, predicted), np.zeros(len(training.states))
    squares = training.obs.likelihood().d[order] ** 2
    if not (squares > _SURPRISING**2 * variances + _NEVER**2).any():
        return extra
    typical = np.median(np.append(squares / (variances + 1), np.zeros(_MANY))) / _MEDIAN_OF_CHI_SQUARED
    expected = np.clip(typical, 1, _MOST_USUAL) * (_SURPRISING**2 * variances + _NEVER**2)
    excess = _WEIGHT * np.maximum(squares - expected, 0) / predicted.shape[1]
    if excess.any():
        rows = rows_of(start)
        np.maximum.at(extra, columns, (excess / np.maximum(np.bincount(rows, entries**2, len(excess)), 1e-200))[rows])
    return extra


def shortfall(training: Training, predicted: Floats) -> float:
    """The part of their variance that the members lack beyond doubt, by one step of Fisher scoring."""
    variances = np.einsum("ij,ij->i", predicted, predicted)
    order, parts = training.obs.likelihood().by_rows(training.structure)[1], variances / (1 + variances)
    squares = np.minimum(training.obs.likelihood().d[order] ** 2 / (1 + variances), _NEVER**2)
    gram = (predicted * (parts / (1 + variances))[:, None]).T @ predicted
    # The innovations are as correlated as the members make them, which `gram` allows for.
    chance = np.sqrt(2 * (parts**2 @ (1 - parts**2) + np.square(gram).sum()))
    return max(parts @ (squares - 1) - _BEYOND_DOUBT * chance, 0) / max(parts @ parts, 1e-300)
