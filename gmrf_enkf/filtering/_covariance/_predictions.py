"""The states' predictions of the observations, and the variance that the innovations show them to lack."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Bools, Floats, offsets_of, rows_of
from gmrf_enkf._rules import BEYOND_DOUBT
from gmrf_enkf.filtering._covariance._training import Training
from gmrf_enkf.linalg._products import times
from gmrf_enkf.linalg._triangular import Csr
from gmrf_enkf.observations._data import LinearData
from gmrf_enkf.observations._noise import independent

_NEVER = 5.0  # standard deviations of the noise, which chance exceeds once in two million values
_MANY = 10  # innovations that it takes to show a bias of the whole ensemble. A judgement.
_MEDIAN_OF_CHI_SQUARED = 0.455  # with one degree of freedom
_CHANCE = 2.0  # standard errors of a shortfall that are ignored. Measured: 1 costs Lorenz-96 5%, and 3 a wrong one 15%.


class Predictions(NamedTuple):
    """In units of the noise: K, the innovations d, Y = K Z / √(M − 1), and the variances in Y's rows."""

    K: Csr
    innovations: Floats
    deviations: Floats
    variances: Floats

    @property
    def signal(self) -> Floats:
        """The states' part of each value's variance, from 0 for one that says nothing to 1 for an exact one."""
        return self.variances / (1 + self.variances)

    def only(self, values: Bools) -> "Predictions":
        """Return the predictions of the marked values."""
        start, columns, entries = self.K
        lengths = np.diff(start)
        kept = values.repeat(lengths)
        K = offsets_of(lengths[values]), columns[kept], entries[kept]
        return Predictions(K, self.innovations[values], self.deviations[values], self.variances[values])

    def times(self, precision: float) -> "Predictions":
        """With the deviations that they would have, if the noise's precision were so many times as large."""
        if precision == 1:
            return self
        return self._replace(deviations=self.deviations * np.sqrt(precision), variances=self.variances * precision)


def predict(training: Training, obs: LinearData) -> Predictions:
    likelihood = replace(obs).likelihood()  # A copy, so that K is not kept through the solves.
    K = likelihood.by_rows(training.structure)
    Y = times(K, training.states, (training.states.shape[1] - 1) ** -0.5)
    return Predictions(K, likelihood.d, Y, np.einsum("ij,ij->i", Y, Y))


def predict_apart(training: Training, obs: LinearData, variance: Floats) -> Predictions:
    """As if the noise were independent, with these variances. Whitening would mix values from different places."""
    return predict(training, replace(obs, noise=independent(variance)))


def outlier_variances(predicted: Predictions, rows: int, weight: float) -> Floats:
    """Where a value lies far outside the ensemble, the nodes that it sees are wider than the states show.

    Without that, a node that is nearly dry in every state would pass on a shower to its neighbours as hundreds of
    standard deviations. If most values are far off, the ensemble is biased, and they are no outliers.
    """
    extra = np.zeros(rows)
    squares = predicted.innovations**2
    largest = BEYOND_DOUBT**2 * predicted.variances + _NEVER**2
    if not (squares > largest).any():
        return extra
    usual = np.median(np.append(squares / (1 + predicted.variances), np.zeros(_MANY))) / _MEDIAN_OF_CHI_SQUARED
    excess = weight * np.maximum(squares - max(usual, 1) * largest, 0) / predicted.deviations.shape[1]
    start, columns, entries = predicted.K
    values = rows_of(start)
    lengths = np.maximum(np.bincount(values, entries**2, len(excess)), 1e-200)
    np.maximum.at(extra, columns, (excess / lengths)[values])
    return extra


def shortfall(predicted: Predictions) -> float:
    """The part of their variance that the states lack beyond chance, by one step of Fisher scoring."""
    signal = predicted.signal
    expected = 1 + predicted.variances
    squares = np.minimum(predicted.innovations**2 / expected, _NEVER**2)
    # The innovations are as correlated as the states make them, which `gram` allows for.
    gram = (predicted.deviations * (signal / expected)[:, None]).T @ predicted.deviations
    error = np.sqrt(2 * (signal**2 @ (1 - signal**2) + np.square(gram).sum()))
    return max(float(signal @ (squares - 1) - _CHANCE * error), 0) / (float(signal @ signal) + 1e-300)
