"""Filling the holes that sampling error and fixed gauges leave in the spread.

The sparse model has the states' spreads and a smooth correlation. So from a gauge in a hole its gain overshoots at
the wide nodes around. D S D does not, where D is each node's filled spread over its own. Filtering an ensemble's
variances is usual (Raynaud, Berre and Desroziers, 2009), and a morphological closing keeps their steps and slopes.
"""

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._regression._models import Parameters
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf.filtering._covariance._training import Training

_DEEPEST = 4.0  # the largest entry of D, for a node with next to no spread. Measured: 99 changes no score by 1%.
# The spread may be this many times as rough as sampling error explains, and still be filled in full. Fixed gauges make
# it rougher step by step. Measured: 1.5 leaves temperature between stations a tenth narrower, and 4 gains little more.
_MARGIN = 3.0
_EQUAL = 1e-9  # a difference in log spread, or in a squared correlation, that is rounding
_MEAN_LOG_OF_CHI_SQUARED = -1.27  # with one degree of freedom


def hole_filling(training: Training, sweeps: int) -> tuple[Floats, Floats]:
    """log D, and for each row the weight from 0 to 1 with which its variable's holes were filled."""
    tails, heads, _ = training.structure.edges()
    logs = np.log(training.prior.scale)[training.structure.rows().order]
    weights = _due_to_sampling(training, logs) * (sweeps > 0)
    closed = -_dilated(tails, heads, -_dilated(tails, heads, logs, sweeps), sweeps)
    return weights * np.minimum(closed - logs, np.log(_DEEPEST)), weights


def rescale(training: Training, model: Parameters, filling: Floats) -> None:
    """S becomes D S D, in place. `filling` is log D."""
    _scale(*training.structure.rows()[:2], np.exp(filling), model.weights, model.phi)


def _due_to_sampling(training: Training, logs: Floats) -> Floats:
    """For each row, the part of its variable's roughness in the log spread that sampling error explains.

    Between Gaussian nodes with the correlation ρ, that error has the variance (1 − ρ²) / (M − 2). A geometric mean
    overlooks a few holes. Where each node has a scale of its own, as towns do, the part is near 0.
    """
    start, parents, _ = training.structure.rows()
    variables = training.variables
    rows = training.sample[start[training.sample + 1] > start[training.sample]]
    rows = rows[variables[rows] == variables[parents[start[rows]]]]
    nearest = parents[start[rows]]
    freedom = training.states.shape[1] - 1
    correlations = np.einsum("ij,ij->i", training.states[rows], training.states[nearest]) / freedom
    steps = np.minimum(np.abs(logs[rows] - logs[nearest]), np.log(_DEEPEST))
    squares = ((freedom - 1) * steps**2 + 1e-12) / (1 - correlations**2 + 1e-9)
    telling = (steps > _EQUAL) | (correlations**2 < 1 - _EQUAL)  # A copy of its parent says nothing of the roughness.
    totals, counts = (
        np.bincount(variables[rows], each, variables.max() + 1) for each in (telling * np.log(squares), telling)
    )
    parts = _MARGIN * np.exp(_MEAN_LOG_OF_CHI_SQUARED - totals / np.maximum(counts, 1))
    return np.minimum(parts, counts > 0)[variables]


@kernel
def _dilated(tails: Ints, heads: Ints, values: Floats, sweeps: int) -> Floats:
    """So many sweeps of the maximum over each row and its neighbours."""
    for _ in range(sweeps):
        before = values
        values = before.copy()
        for edge in range(len(tails)):
            tail = np.uint64(tails[edge])
            head = np.uint64(heads[edge])
            values[tail] = max(values[tail], before[head])
            values[head] = max(values[head], before[tail])
    return values


@kernel
def _scale(start: Ints, parents: Ints, D: Floats, weights: Floats, phi: Floats) -> None:
    """In D S D the weight from j to k grows by D_k / D_j, and φ_k by D_k²."""
    for k in range(len(D)):
        phi[k] *= D[k] * D[k]
        for edge in range(np.uint64(start[k]), np.uint64(start[k + 1])):
            weights[edge] *= D[k] / D[np.uint64(parents[edge])]
