"""Restoring what holds among several nodes, after each was scaled alone."""

import functools
import operator

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, index_arrays, scaled_rows, with_data
from gmrf_enkf._moments import moments
from gmrf_enkf._regression._models import Parameters
from gmrf_enkf._runtime._compile import summing_kernel
from gmrf_enkf._runtime._threads import over_spans
from gmrf_enkf.filtering._calibration._relations import Relations
from gmrf_enkf.filtering._calibration._standardised import Standardised
from gmrf_enkf.filtering._updates._one_model import Solves
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._parents._dag import Dag
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.linalg._products import times
from gmrf_enkf.observations._likelihood import Likelihood
from gmrf_enkf.observations._noise import diagonal, independent

_TOLERANCE = 0.03  # of the solves, in units of the noise, as in the update itself
_MISSED = 0.05  # a sum's distance from its target, in units of the noise, that is worth mending. A judgement.
_LEAST_REACH = 3.0  # the least spread of such a sum over its noise, at which nine tenths are mended. A judgement.
_FIRMNESS = 30.0  # a node's spread over the noise with which it is held at a smaller one. A judgement.
_ROUNDS = 12  # of narrowing, after which what is left is scaled away. A judgement.
_EXCESS = 1e-10  # of a node's spread over the prior's, which is taken away without regard to the rest


def restore(
    prior: Standardised, updated: Floats, members: Floats, relations: list[Relations], derived: sp.csr_array | None
) -> None:
    """Move the guarded `members`, in place, as little as it takes.

    The relations and exact balances then hold, each observed sum is what the plain update made it in
    `updated`, and no node is wider than in the `prior`. Well known nodes, such as those observed directly, hardly move.
    """
    obs = prior.obs
    if not ((exact := bool(relations) or derived is not None) or (np.diff(obs.H.indptr) > 1).any()):
        return
    K = scaled_rows(obs.H, obs.variance**-0.5)
    gaps = times(arrays := (*index_arrays(K), K.data), prior.rows(updated))
    _hold_back(obs.values / np.sqrt(obs.variance), times(arrays, prior.rows(prior.members)), gaps)
    state = prior.rows(members)
    spread = (moments(members)[1] * prior.inverse + 1e-12) * (prior.spread > 0)
    root = diagonal(spread)
    if exact:
        projector, before = _projector(prior, spread, relations, derived), prior.rows(prior.members)
        state, root = before + projector @ (state - before), sp.csr_array(projector @ root)
    gaps -= times(arrays, state)
    seen = sp.csr_array(K @ root) if exact else with_data(K, K.data * spread[K.indices])
    sums = np.diff(seen.indptr) > 1
    missed = sums & (np.einsum("ij,ij->i", gaps, gaps) > len(members) * _MISSED**2)
    if not (exact or missed.any()):
        return
    reach = np.sqrt(with_data(seen, seen.data**2) @ np.ones(len(spread)))
    rows = np.flatnonzero(missed | sums & (reach > 1))
    weights = diagonal(np.maximum(_LEAST_REACH / reach[rows], 1))
    K, gaps = sp.csr_array(weights @ K[rows]), weights @ gaps[rows]
    _move(state, K, root, gaps)
    _narrow(state, K, root, spread)

    def write(nodes: slice) -> None:
        varies = prior.spread[nodes] > 0
        np.copyto(members[:, nodes], prior.mean[nodes] + prior.spread[nodes] * state[nodes].T, where=varies)

    over_spans(write, len(state), 2 * len(members))


def _spreads(state: Floats) -> Floats:
    return state.std(axis=1, ddof=1)


def _projector(
    prior: Standardised, spread: Floats, relations: list[Relations], derived: sp.csr_array | None
) -> sp.csr_array:
    """What makes a standardised change keep the exact balances and the relations."""
    projectors = [each.projector(spread**2) for each in relations]
    if derived is not None:
        derived = sp.block_diag([derived, sp.eye_array(len(spread) - derived.shape[0])], "csr")
        projectors.insert(0, diagonal(prior.inverse) @ derived @ diagonal(prior.spread))
    return functools.reduce(operator.matmul, projectors)


def _narrow(state: Floats, K: sp.csr_array, root: sp.csr_array, spread: Floats) -> None:
    """Bring each row's spread down to 1, in place, by changes that `root` allows and K does not see.

    A row that is too wide is observed to be narrower, by more in each round, and is held there.
    """
    held, widths = np.empty(0, np.int64), np.maximum(_spreads(state), 1)
    for number in range(1, _ROUNDS + 1):
        if widths.max() < 1 + _EXCESS:
            break
        held = np.union1d(held, np.flatnonzero(widths > 1))
        pins = sp.csr_array((_FIRMNESS / spread[held], held, np.arange(len(held) + 1)), (len(held), len(state)))
        factors = np.maximum(1 - 2**number * (widths[held] - 1), 0.5) / widths[held]
        gaps = np.vstack(
            [np.zeros((K.shape[0], state.shape[1])), pins.data[:, None] * _rescaling(state[held], factors)]
        )
        moved = _move(state, sp.csr_array(sp.vstack([K, pins])), root, gaps, keep_means=True)
        widths[moved] = np.maximum(_spreads(state[moved]), 1)
    state[widths > 1] += _rescaling(state[widths > 1], 1 / widths[widths > 1])


def _rescaling(state: Floats, factors: Floats) -> Floats:
    """The change that multiplies each row's deviations by its factor."""
    return (state - state.mean(axis=1, keepdims=True)) * (factors[:, None] - 1)


@summing_kernel
def _hold_back(innovations: Floats, before: Floats, targets: Floats) -> None:
    """A whitened sum that the update left wider than its own value alone would, gets what that would give.

    That keeps a sum in which the members agree, such as a conserved total, although the sparse model is unsure of it.
    """
    count = before.shape[1]
    for i in range(len(before)):
        prior = total = squares = 0.0
        for m in range(count):
            change = targets[i, m] - targets[i, 0]
            prior, total, squares = prior + before[i, m] ** 2, total + change, squares + change**2
        left = 1 / (1 + prior / (count - 1))  # of the prior's variance
        if (squares - total**2 / count) / (count - 1) > 1 - left:
            for m in range(count):
                targets[i, m] = (1 - left) * innovations[i] + np.sqrt(left) * before[i, m]


def _move(state: Floats, K: sp.csr_array, root: sp.csr_array, gaps: Floats, keep_means: bool = False) -> Ints:
    """Add the Kalman gain for the covariance root rootᵀ, times the whitened `gaps`. Return the rows that moved."""
    seen = sp.csr_array(K @ root)
    if (n := len(used := np.unique(seen.indices))) == 0:
        return used
    dag = Dag(np.zeros(n + 1, np.int64), np.empty(0, np.int32), np.arange(n, dtype=np.int32))
    white = Structure(Domain(sp.csr_array((n, n))), dag), Parameters(np.zeros(n), np.empty(0), np.ones(n))
    likelihood = Likelihood(np.zeros(K.shape[0]), seen[:, used], independent(np.ones(K.shape[0])))
    moved = np.flatnonzero(np.diff((root := root[:, used]).indptr))
    change = root[moved] @ Solves(*white, likelihood, np.empty((n, 0)), gaps.T, _TOLERANCE).everything()
    state[moved] += change - keep_means * change.mean(axis=1, keepdims=True)
    return moved
