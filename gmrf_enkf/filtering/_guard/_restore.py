"""Restoring what holds among several nodes, after each was scaled alone."""

import functools
import operator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, moments
from gmrf_enkf._regression._models import Parameters
from gmrf_enkf.filtering._guard._relations import Relations
from gmrf_enkf.filtering._updates._one_model import Solves
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._parents._dag import Dag
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.observations._data import LinearData
from gmrf_enkf.observations._likelihood import Likelihood
from gmrf_enkf.observations._noise import independent

_TOLERANCE = 0.03  # of the solves, in units of the noise, as in the update itself
_MISSED = 0.05  # a sum's distance from its target, in units of the noise, that is worth mending. A judgement.
_LEAST_REACH = 3.0  # the least spread of such a sum over its noise, at which nine tenths are mended. A judgement.
_FIRMNESS = 30.0  # a node's spread over the noise with which it is held at a smaller one. A judgement.
_ROUNDS = 12  # of narrowing. Measured: the property tests need at most 8.
_EXCESS = 1e-10  # of a node's spread over the prior's, which is taken away without regard to the rest


class Standardised(NamedTuple):
    """The prior members, their moments, and the observations in those units. A node without spread has `inverse` 0."""

    members: Floats
    mean: Floats
    spread: Floats
    inverse: Floats
    obs: LinearData

    def rows(self, members: Floats) -> Floats:
        """Other members in these units, with a row for each node."""
        return np.ascontiguousarray(((members - self.mean) * self.inverse).T)


def standardised(members: Floats, varying: Bools, obs: LinearData) -> Standardised:
    mean, spread = moments(members)
    inverse = np.divide(1, spread, out=np.zeros(len(spread)), where=varying)
    return Standardised(members, mean, spread * varying, inverse, obs.in_units(mean, spread * varying))


def restore(
    prior: Standardised, updated: Floats, members: Floats, relations: list[Relations], derived: sp.csr_array | None
) -> None:
    """Move the guarded `members`, in place, as little as it takes.

    The relations and exact balances then hold, each observed sum is what the plain update made it in
    `updated`, and no node is wider than in the `prior`. Well known nodes, such as those observed directly, hardly move.
    """
    obs, n = prior.obs, len(prior.mean)
    if not (relations or derived is not None or (np.diff(obs.H.indptr) > 1).any()):
        return
    spread = (moments(members)[1] * prior.inverse + 1e-12) * (prior.spread > 0)
    projectors = [each.projector(spread**2) for each in relations]
    if derived is not None:
        derived = sp.block_diag([derived, sp.eye_array(n - derived.shape[0])], "csr")
        projectors.insert(0, sp.diags_array(prior.inverse) @ derived @ sp.diags_array(prior.spread))
    projector = functools.reduce(operator.matmul, projectors, sp.eye_array(n, format="csr"))
    K, root = sp.diags_array(obs.variance**-0.5) @ obs.H, sp.csr_array(projector @ sp.diags_array(spread))
    seen = sp.csr_array(K @ root)
    sums, reach = np.diff(seen.indptr) > 1, np.sqrt(seen.multiply(seen).sum(axis=1))
    K, (before, plain, state) = (
        sp.csr_array(K)[np.flatnonzero(sums)],
        map(prior.rows, (prior.members, updated, members)),
    )
    state = before + projector @ (state - before)
    targets = _targets(K @ before, K @ plain, (obs.values / np.sqrt(obs.variance))[sums])
    gaps, reach = targets - K @ state, reach[sums]
    missed = np.sqrt(np.square(gaps).mean(axis=1)) > _MISSED
    if not (projectors or missed.any()):
        return
    rows = np.flatnonzero(missed | (reach > 1))
    weights = sp.diags_array(np.maximum(_LEAST_REACH / reach[rows], 1))
    K = sp.csr_array(weights @ K[rows])
    state += _least_change(K, root, weights @ gaps[rows])
    _narrow(state, K, root, spread)
    np.copyto(members, prior.mean + prior.spread * state.T, where=prior.spread > 0)


def _narrow(state: Floats, K: sp.csr_array, root: sp.csr_array, spread: Floats) -> None:
    """Bring each row's spread down to 1, in place, by changes that `root` allows and K does not see.

    A row that is too wide is observed to be narrower, by more in each round, and is held there.
    """
    held = np.zeros(len(state), bool)
    for number in range(1, _ROUNDS + 1):
        widths = np.maximum(state.std(axis=1, ddof=1), 1)
        if widths.max() < 1 + _EXCESS:
            break
        held |= widths > 1
        pins = sp.diags_array(_FIRMNESS / spread[held]) @ sp.eye_array(len(state), format="csr")[np.flatnonzero(held)]
        gaps = pins @ _rescaling(state, np.maximum(1 - 2**number * (widths - 1), 0.5) / widths)
        gaps = np.vstack([np.zeros((K.shape[0], state.shape[1])), gaps])
        change = _least_change(sp.csr_array(sp.vstack([K, pins])), root, gaps)
        state += change - change.mean(axis=1, keepdims=True)
    state += _rescaling(state, 1 / np.maximum(state.std(axis=1, ddof=1), 1))


def _rescaling(state: Floats, factors: Floats) -> Floats:
    """The change that multiplies each row's deviations by its factor."""
    return (state - state.mean(axis=1, keepdims=True)) * (factors[:, None] - 1)


def _targets(before: Floats, updated: Floats, innovations: Floats) -> Floats:
    """The whitened sums. One that the update left wider than its own value alone would, gets what that would give.

    That keeps a sum in which the members agree, such as a conserved total, although the sparse model is unsure of it.
    """
    prior = before.var(axis=1, ddof=1, keepdims=True)
    alone = prior / (1 + prior) * innovations[:, None] + before / np.sqrt(1 + prior)
    return np.where(updated.var(axis=1, ddof=1, keepdims=True) > prior / (1 + prior), alone, updated)


def _least_change(K: sp.csr_array, root: sp.csr_array, gaps: Floats) -> Floats:
    """The Kalman gain for the covariance root rootᵀ, times columns of whitened innovations."""
    seen = sp.csr_array(K @ root)
    if (n := len(used := np.unique(seen.indices))) == 0:
        return np.zeros((root.shape[0], gaps.shape[1]))
    dag = Dag(np.zeros(n + 1, np.int64), np.empty(0, np.int32), np.arange(n, dtype=np.int32))
    white = Structure(Domain(sp.csr_array((n, n))), dag), Parameters(np.zeros(n), np.empty(0), np.ones(n))
    likelihood = Likelihood(np.zeros(K.shape[0]), seen[:, used], independent(np.ones(K.shape[0])))
    return root[:, used] @ Solves(*white, likelihood, np.empty((n, 0)), gaps.T, _TOLERANCE).everything()
