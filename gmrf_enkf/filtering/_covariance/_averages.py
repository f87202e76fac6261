"""Observed averages that the states know better than the covariance does.

A sparse model that is fitted anew forgets that an average is narrow, and would narrow it again in every iteration or
cycle. So the noise's covariance grows by the factor by which C's variance of the average exceeds the states'.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._regression._models import Models, Parameters
from gmrf_enkf._rules import BEYOND_DOUBT
from gmrf_enkf._runtime._threads import thread_map
from gmrf_enkf.filtering._covariance._predictions import Predictions
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._triangular import Csr, add_product, solve_forward
from gmrf_enkf.observations._data import LinearData

_DRAWS = 32  # A judgement: they give a standard deviation to an eighth.


def excess_variances(structure: Structure, model: Parameters, obs: LinearData, predicted: Predictions) -> Floats:
    """For each value, the sparse model's variance of it over the states', or 1 where that may be chance.

    Values with correlated noise get one factor, from the traces of K S Kᵀ and Y Yᵀ. That keeps a common bias common.
    """
    averages = np.diff(obs.H.indptr) > 1
    if not averages.any():
        return np.ones(len(obs))
    blocks, of_rows = _blocks(obs)
    count = blocks.max() + 1
    expected = np.bincount(of_rows, _variances(structure, model, predicted.K), count)
    found = np.bincount(of_rows, predicted.variances, count)
    logs = np.log((expected + 1e-300) / (found + 1e-30 * expected + 1e-300))
    error = np.sqrt(2 / (predicted.deviations.shape[1] - 1) + 2 / _DRAWS)
    credit = np.clip(logs / error - BEYOND_DOUBT + 1, 0, 1) * (np.bincount(blocks, averages) > 0)
    return np.exp(credit * logs)[blocks]


def _blocks(obs: LinearData) -> tuple[Ints, Ints]:
    """The block of correlated noise that each value belongs to, and each whitened row."""
    if obs.noise.is_independent:
        return np.arange(len(obs)), np.arange(len(obs))
    blocks = connected_components(obs.noise.precision, directed=False)[1]
    root = obs.noise.root
    return blocks, blocks[root.indices[root.indptr[:-1]]]


def _variances(structure: Structure, model: Parameters, K: Csr) -> Floats:
    """The diagonal of K S Kᵀ, from draws whose noise is random signs."""
    matrices = Models(structure, 1, model, np.float32).matrices
    unit = np.abs(K[2]).max(initial=1e-300)
    single = (*K[:2], (K[2] / unit).astype(np.float32))
    stds = np.sqrt(matrices.diagonal)[:, None]

    def squares(bits: Ints) -> Floats:
        draws = _lanes.zeros(len(stds), np.float32)
        np.multiply(2 * np.unpackbits(bits).view(np.int8).reshape(draws.shape) - 1, stds, out=draws)
        solve_forward(matrices, draws)
        seen = _lanes.zeros(len(K[0]) - 1, np.float32)
        add_product(single, draws, 1.0, seen, seen)
        return np.einsum("ij,ij->i", seen, seen).astype(float)

    groups = structure.memo.get("random signs", lambda: _random_bits(structure))
    return np.sum(thread_map(squares, groups), axis=0) * (unit**2 / _DRAWS)


def _random_bits(structure: Structure) -> Ints:
    """For each group of lanes and each row, a bit a lane. They follow the sequential order, not the numbering."""
    width = _lanes.width_of(np.float32)
    bits = np.random.default_rng(0).integers(256, size=(_DRAWS // width, len(structure), width // 8), dtype=np.uint8)
    bits[:, structure.places()[structure.dag.order]] = bits.copy()
    return bits
