"""What the covariance is learnt from: the control variables, the standardised states, and their predictions.

The *control variables* are the state less its balances, together with any further nodes that stand for the predictions
of non-linear observations. The sparse model is fitted to them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, offsets_of, rows_of
from gmrf_enkf._domains._composite import Extended
from gmrf_enkf._moments import has_spread
from gmrf_enkf._parents._structure import Structure, extended
from gmrf_enkf._regression._balance import Balance
from gmrf_enkf._regression._linearised import Linearised, linearise
from gmrf_enkf._regression._posterior import Posterior
from gmrf_enkf._rules import BEYOND_DOUBT
from gmrf_enkf._runtime._threads import Memo
from gmrf_enkf.linalg._csr import Csr, times
from gmrf_enkf.observations._data import LinearData, independent_noise


class Archive(NamedTuple):
    """Further states of the shape (states, nodes). A `memo` that lasts through a run keeps what is learnt from them."""

    states: Floats
    memo: Memo


class ControlVariables(NamedTuple):
    """A forecast and its observations, written in control variables. As a rule those are the state itself."""

    structure: Structure  # the neighbourhood among the control variables
    members: Floats  # of the shape (members, control variables)
    varying: Bools  # marks those that have spread
    of_state: Bools  # marks those that have spread and stand for nodes of the state, and not for predictions
    obs: LinearData
    back: sp.csr_array | None  # turns their increments into those of the state and its predictions
    linear: LinearData  # the observations that are linear in the state itself, as given or as the members show
    first_member: Floats  # in the state's own variables
    archive: Archive | None = None

    def to_state(self, increments: Floats) -> Floats:
        """Turn increments of the shape (members, control variables) into those of the state and its predictions."""
        return increments if self.back is None else np.ascontiguousarray((self.back @ increments.T).T)

    def obs_in_units(self, offset: Floats, scale: Floats) -> LinearData:
        """Return the observations of (x − offset) / scale, in which a node without spread counts as known."""
        return self.obs.in_units(np.where(self.varying, offset, self.members[0]), scale * self.varying)


def to_control_variables(
    structure: Structure,
    balance: Balance | None,
    members: Floats,
    varying: Bools,
    obs: LinearData,
    prediction_nodes: Ints,
) -> ControlVariables:
    """Write a forecast and its observations in control variables.

    `members` has the shape (members, columns): the state, and then its predictions, which lie at `prediction_nodes`.
    Under a balance B the state is x = (I + B) r, and the control variables are the residuals r. The predictions become
    J x + U c, and the components c are further control variables.
    """
    count = len(structure)
    state = members[:, :count]
    free = varying[:count]
    if balance is None and len(prediction_nodes) == 0:
        return ControlVariables(
            structure, members, varying, of_state=varying, obs=obs, back=None, linear=obs, first_member=state[0]
        )
    nodes, moving = (state, free) if balance is None else (balance.residuals, balance.varying)
    linear = obs
    back = sp.eye_array(count, format="csr") + (0 if balance is None else balance.matrix)
    if len(prediction_nodes):
        # A prediction that was screened out, or that no member differs in, needs no node.
        weights = (abs(obs.H).T @ obs.variance**-0.5 * varying)[count:]
        predictions = members[:, count:] * (weights > 0)
        noise = 1 / np.where(weights > 0, weights, 1)
        found = linearise(structure.domain, state, free, predictions, prediction_nodes, noise)
        linear = _linear_part(obs, members, found)
        back = sp.block_array([[back, None], [found.of_state @ back, found.of_components]], format="csr")
        if len(found.nodes):
            structure = extended(structure, found.nodes, moving)
            nodes = np.hstack([nodes, found.components])
            moving = np.append(moving, has_spread(found.components))
    H = sp.csr_array(obs.H @ back)
    H.sum_duplicates()
    values = obs.values - obs.H @ members.mean(axis=0) + H @ nodes.mean(axis=0)
    of_state = moving & (np.arange(len(moving)) < count)
    obs = replace(obs, H=H, values=values)
    return ControlVariables(
        structure,
        nodes,
        moving,
        of_state=of_state,
        obs=obs,
        back=sp.csr_array(back),
        linear=linear,
        first_member=state[0],
    )


def _linear_part(obs: LinearData, members: Floats, found: Linearised) -> LinearData:
    """Return the values whose predictions need no component of their own, with an H on the state alone."""
    count = found.of_state.shape[1]
    mean = members.mean(axis=0)
    non_linear = np.append(np.zeros(count), abs(found.of_components).sum(axis=1))
    kept = np.flatnonzero(abs(obs.H) @ non_linear == 0)
    H = sp.csr_array(obs.H[kept] @ sp.vstack([sp.eye_array(count), found.of_state], "csr"))
    H.resize((len(kept), len(mean)))
    return LinearData((obs.values - obs.H @ mean)[kept] + H @ mean, H, independent_noise(obs.variance[kept]), kept)


# ----------------------------------------------------------------------------------------------------------------------
# The standardised states that train the covariance, and the sample of rows that stands for them.

ROWS_A_STATE = 8  # that stand for a region. A judgement: their dimension then exceeds the states' by far.
REGIONS = 6  # that stand for the domain. A judgement.
FEWEST_ROWS = 16  # of the sample, in a variable or a sector of the domain that is judged by itself. A judgement.
_FILLED = 0.4  # the part of the states' dimensions that a region may fill. Measured: 0.33 costs chaos up to 5%.
_GOLDEN = (5**0.5 - 1) / 2


class Training(NamedTuple):
    """The regressions of the sparse model, with the standardised states that they were fitted to.

    `of_state` marks the rows that have spread and stand for nodes of the state. `sample` lists some of those, spread
    evenly over the domain, and `gram` is the M × M matrix ZᵀZ over that sample. `group` is 0 for the whole state, and
    otherwise numbers a group of variables, so that each has its own memos.
    """

    regressions: Posterior
    of_state: Bools
    sample: Ints
    gram: Floats
    group: int = 0

    def only(self, rows: Bools, group: int) -> Training:
        """Return the training in which only these rows stand for the state and are sampled."""
        sample = self.sample[rows[self.sample]]
        states = self.states[sample]
        return Training(self.regressions, self.of_state & rows, sample, states.T @ states, group)

    @property
    def structure(self) -> Structure:
        return self.regressions.structure

    @property
    def states(self) -> Floats:
        """The standardised anomalies Z, of the shape (rows, states), in the order of `structure.rows()`."""
        return self.regressions.data

    @property
    def variables(self) -> Ints:
        """The number of each row's variable."""
        index = self.structure.domain.variable_index()
        return np.zeros(len(self.structure), np.int64) if index is None else index.numbers[self.structure.rows().order]

    @property
    def has_predictions(self) -> bool:
        """Whether some rows stand for the predictions of non-linear observations."""
        return isinstance(self.structure.domain, Extended)

    @property
    def most_dimensions(self) -> float:
        """The effective dimension up to which the sample covariance is trusted."""
        return _FILLED * (len(self.gram) + 1)


def training_of(regressions: Posterior, of_state: Bools) -> Training:
    """Draw the sample of rows for these regressions. `of_state` marks nodes, and not rows.

    The sample follows the sequential order, so the numbering of the nodes does not matter.
    """
    structure = regressions.structure
    size = REGIONS * ROWS_A_STATE * regressions.data.shape[1]

    def sample() -> Ints:
        order = structure.dag.order
        return structure.row_of_node()[evenly(order[of_state[order]], size)]

    rows = structure.memo.get("sample", sample, (size, of_state.tobytes()))
    states = regressions.data[rows]
    return Training(regressions, of_state[structure.rows().order], rows, states.T @ states)


def effective_dimension(gram: Floats) -> Any:
    """Return (Σλ)² / Σλ² over the eigenvalues λ of each Gram matrix along the last two axes."""
    return gram.trace(0, -2, -1) ** 2 / (np.einsum("...ij,...ij->...", gram, gram) + 1e-300)


def evenly(items: Ints, most: int) -> Ints:
    """Pick at most `most` of the items, by steps of the golden ratio, which follow no period that they may have."""
    if len(items) <= most:
        return items
    return items[(np.arange(1, most + 1) * _GOLDEN % 1 * len(items)).astype(np.int64)]


# ----------------------------------------------------------------------------------------------------------------------
# The states' predictions of the observations, and the variance that the innovations show them to lack.

_NEVER = 5.0  # standard deviations of the noise, which chance exceeds once in two million values
_MANY = 10  # innovations that it takes to show a bias of the whole ensemble. A judgement.
_MEDIAN_OF_CHI_SQUARED = 0.455  # with one degree of freedom
_CHANCE = 2.0  # standard errors of a shortfall that are ignored. Measured: 1 costs Lorenz-96 5%, and 3 a wrong one 15%.


class Predictions(NamedTuple):
    """The observed values and the states' predictions of them, in units of the noise."""

    K: Csr  # the whitened operator, on standardised rows
    innovations: Floats  # d
    anomalies: Floats  # Y = K Z / √(M − 1), of the shape (values, states)
    variances: Floats  # v, the sum of squares in each row of Y

    @property
    def signal(self) -> Floats:
        """The states' part v / (1 + v) of each value's variance: 0 if it says nothing, and 1 if it is exact."""
        return self.variances / (1 + self.variances)

    def only(self, values: Bools) -> Predictions:
        """Return the predictions of the marked values."""
        start, columns, entries = self.K
        lengths = np.diff(start)
        kept = values.repeat(lengths)
        K = offsets_of(lengths[values]), columns[kept], entries[kept]
        return Predictions(K, self.innovations[values], self.anomalies[values], self.variances[values])

    def times(self, precision: float) -> Predictions:
        """Return the predictions as they would be if the noise's precision were so many times as large."""
        if precision == 1:
            return self
        return self._replace(anomalies=self.anomalies * np.sqrt(precision), variances=self.variances * precision)


def predict(training: Training, obs: LinearData) -> Predictions:
    """Whiten the observations, and apply them to the training's states."""
    likelihood = replace(obs).likelihood()  # A copy, so that K is not kept through the solves.
    K = likelihood.by_rows(training.structure)
    Y = times(K, training.states, (training.states.shape[1] - 1) ** -0.5)
    return Predictions(K, likelihood.d, Y, np.einsum("ij,ij->i", Y, Y))


def predict_apart(training: Training, obs: LinearData, variance: Floats) -> Predictions:
    """Predict as if the noise were independent with these variances. Whitening would mix values from far apart."""
    return predict(training, replace(obs, noise=independent_noise(variance)))


def outlier_variances(predicted: Predictions, rows: int, weight: float) -> Floats:
    """Return the diagonal E: extra variance at the nodes that a value far outside the ensemble sees.

    Without that, a node that is nearly dry in every state would pass on a shower to its neighbours as hundreds of
    standard deviations. If most values are far off, the ensemble is biased, and they are no outliers.
    """
    extra = np.zeros(rows)
    squares = predicted.innovations**2
    largest = BEYOND_DOUBT**2 * predicted.variances + _NEVER**2
    if not (squares > largest).any():
        return extra
    usual = np.median(np.append(squares / (1 + predicted.variances), np.zeros(_MANY))) / _MEDIAN_OF_CHI_SQUARED
    excess = weight * np.maximum(squares - max(usual, 1) * largest, 0) / predicted.anomalies.shape[1]
    start, columns, entries = predicted.K
    values = rows_of(start)
    lengths = np.maximum(np.bincount(values, entries**2, len(excess)), 1e-200)
    np.maximum.at(extra, columns, (excess / lengths)[values])
    return extra


def shortfall(predicted: Predictions) -> float:
    """Return ℓ, the part of their variance that the states lack beyond chance, by one step of Fisher scoring."""
    signal = predicted.signal
    expected = 1 + predicted.variances
    squares = np.minimum(predicted.innovations**2 / expected, _NEVER**2)
    # The innovations are as correlated as the states make them, which `gram` allows for.
    gram = (predicted.anomalies * (signal / expected)[:, None]).T @ predicted.anomalies
    error = np.sqrt(2 * (signal**2 @ (1 - signal**2) + np.square(gram).sum()))
    return max(float(signal @ (squares - 1) - _CHANCE * error), 0) / (float(signal @ signal) + 1e-300)
