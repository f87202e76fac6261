"""Restoring what holds among several nodes, after the guard, the inflation and the bounds have each acted on one.

Precise sums, relations and exact balances are all rows of one system G x = t, for each member x in standardised units.
Each row is scaled so that it may be missed by 1.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, index_arrays, scaled_rows, with_data
from gmrf_enkf._moments import moments, standardised_rows
from gmrf_enkf._regression._balance import Balance
from gmrf_enkf._rules import BEYOND_DOUBT
from gmrf_enkf.filtering._calibration._bounds import Limits
from gmrf_enkf.filtering._calibration._guard import Standardised
from gmrf_enkf.filtering._calibration._projection import ROUNDING, project
from gmrf_enkf.filtering._calibration._relations import find_relations, find_totals
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.linalg._products import times_each
from gmrf_enkf.observations._data import LinearData

_OF_THE_NOISE = 0.03  # by which a sum may be missed, as in the update itself
_NEGLIGIBLE = 0.03  # of the analysis's spread, by which the forecast may miss a relation. It is the update's tolerance.
_FREE = 1e4  # prior variances or spreads, which stands for no restraint


class Constraints(NamedTuple):
    """G and t on the `nodes` that they involve, which are as free to move as their `variances` say.

    A node that is `derived` from others gets that much more: it follows them, as far as its own observation allows.
    """

    prior: Standardised
    nodes: Ints
    G: sp.csr_array
    targets: Floats
    variances: Floats
    derived: Floats
    lower: Floats
    upper: Floats

    def restore(self, members: Floats) -> None:
        """Move the members, in place, until these hold within the bounds. No node gets wider than its prior."""
        state = self._rows(members)
        freedom = self.variances + self.derived
        project(state, self.G, self.targets, freedom, self.lower, self.upper, np.sqrt(np.maximum(self.variances, 1)))
        members[:, self.nodes] = self.prior.mean[self.nodes] + self.prior.spread[self.nodes] * state.T

    def weighted(self, forecast: Floats, members: Floats, weights: Floats) -> Floats:
        """A tile's change times its `weights`, and mended, so that the constraints hold in the sum over all tiles.

        The tile gives its part of each row's change, and takes its part of the room that the bounds leave.
        """
        own = weights[self.nodes]
        origin = self._rows(forecast)
        change = self._rows(members) - origin
        unit = origin.std(axis=1, keepdims=True)  # Tiles agree on the forecast's spread, but not on the inflated one.
        below = np.clip(origin - self.lower, ROUNDING * unit, _FREE * unit)
        above = np.clip(self.upper - origin, ROUNDING * unit, _FREE * unit)
        targets = self.G @ change
        targets *= _parts(self.G, own, targets > 0, below, above)
        change *= own[:, None]
        freedom = own * self.variances + self.derived * (own > 0)
        lower = np.where(np.isinf(self.lower), -np.inf, -below * own[:, None])
        upper = np.where(np.isinf(self.upper), np.inf, above * own[:, None])
        project(change, self.G, targets, freedom, lower, upper, np.full(len(own), np.inf))
        found = (members - forecast) * weights
        found[:, self.nodes] = self.prior.spread[self.nodes] * change.T
        return found

    def _rows(self, members: Floats) -> Floats:
        return standardised_rows(members, self.prior.mean, self.prior.inverse, self.nodes)


def find_constraints(
    domain: Domain,
    prior: Standardised,
    balance: Balance | None,
    obs: LinearData,
    updated: Floats,
    spreads: Floats,
    limits: Limits | None,
) -> Constraints | None:
    """`updated` holds the members after the Gaussian update, and `spreads` each node's part of its prior's by now."""
    varying = prior.spread > 0
    derived = np.zeros(len(varying))
    exact = [_negligible(rows, prior, spreads) for rows in find_relations(domain, prior.members, varying)]
    for column, row in find_totals(domain, prior.members, prior.spread):
        derived[column] = 1 / (1 / _FREE + prior.precisions[column])
        exact.append(_negligible(row, prior, spreads))
    if balance is not None and (columns := np.flatnonzero(varying[: len(domain)] & ~balance.varying)).size:
        derived[columns] = 1 / (1 / _FREE + prior.precisions[columns])
        rows = balance.inverse_rows(columns)
        entries = rows.data * prior.spread[rows.indices]
        exact.append(sp.csr_array((entries, rows.indices, rows.indptr), (len(columns), len(varying))))
    blocks = [scaled_rows(rows, 1 / (ROUNDING * np.sqrt(rows.power(2).sum(axis=1)))) for rows in exact if rows.nnz]
    changes = [np.zeros((rows.shape[0], len(updated))) for rows in blocks]
    if sums := _precise_sums(prior, obs, updated, np.maximum(spreads, derived > 0)):
        blocks.append(sums[0])
        changes.append(sums[1])
    if not blocks:
        return None
    G = sp.csr_array(sp.vstack(blocks, "csr"))
    nodes = np.flatnonzero(np.bincount(G.indices, G.data != 0))
    G = G[:, nodes]
    targets = np.vstack(changes) + G @ standardised_rows(prior.members, prior.mean, prior.inverse, nodes)
    ends = (-np.inf, np.inf) if limits is None else limits.at(nodes)
    lower, upper = (((end - prior.mean[nodes]) * prior.inverse[nodes])[:, None] for end in ends)
    return Constraints(prior, nodes, G, targets, spreads[nodes] ** 2 + ROUNDING**2, derived[nodes], lower, upper)


def _negligible(relations: sp.csr_array, prior: Standardised, spreads: Floats) -> sp.csr_array:
    """Keep the relations that the forecast misses by far less than the `spreads` that the update has left.

    A relation is found by being tiny beside the forecast's spread. But so is the relief of a field whose common level
    is very uncertain, and observations that fix the level must be free to change that relief.
    """
    entries = relations.data * prior.inverse[relations.indices]
    misses = moments(times_each((*index_arrays(relations), entries), prior.members))[1]
    return relations[np.flatnonzero(misses <= _NEGLIGIBLE * np.sqrt(relations.power(2) @ spreads**2))]


def _precise_sums(
    prior: Standardised, obs: LinearData, updated: Floats, spreads: Floats
) -> tuple[sp.csr_array, Floats] | None:
    """The rows of G for values that nodes with these `spreads` could miss by far, and the update's change in each.

    If that leaves a value wider than its own observation alone would, it is nearer to what that would give. So a total
    in which all members agree is kept, although the sparse model is unsure of it.
    """
    noise = np.sqrt(obs.variance)
    reach = with_data(obs.H, np.abs(obs.H.data)) @ (spreads * prior.spread) / noise
    rows = np.flatnonzero(reach > BEYOND_DOUBT)
    if len(rows) == 0:
        return None
    K = scaled_rows(obs.H[rows], 1 / noise[rows])
    before, after = (times_each((*index_arrays(K), K.data), each) for each in (prior.members, updated))
    mean = before.mean(axis=0)
    left = 1 / (1 + before.var(axis=0, ddof=1))
    alone = mean + (1 - left) * (obs.values[rows] / noise[rows] - mean) + np.sqrt(left) * (before - mean)
    trust = np.minimum((1 - left) / (after.var(axis=0, ddof=1) + 1e-300), 1)
    scales = 1 / (_OF_THE_NOISE + ROUNDING * reach[rows])
    G = scaled_rows(with_data(K, K.data * prior.spread[K.indices]), scales)
    return G, (scales * (alone + trust * (after - alone) - before)).T


def _parts(G: sp.csr_array, weights: Floats, rising: Bools, below: Floats, above: Floats) -> Floats:
    """Each row's mean weight, with each value counted by its room to move that row's way.

    So if the bounds allow a row's whole change, they allow each tile's part.
    """
    positive = with_data(G, np.maximum(G.data, 0))
    negative = with_data(G, np.maximum(-G.data, 0))

    def total(below: Floats, above: Floats) -> Floats:
        return np.where(rising, positive @ above + negative @ below, positive @ below + negative @ above)

    return total(below * weights[:, None], above * weights[:, None]) / total(below, above)
