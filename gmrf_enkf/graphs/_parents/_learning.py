"""Learning from an ensemble how far apart nodes are.

Choosing each node's parents by its own correlations would fit the noise of a few members. Instead, the correlations
are pooled over all pairs of near nodes that lie alike, and become the lengths of edges. Paths average what noise is
left.
"""

import functools
import zlib

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf._runtime._threads import spans
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._variables import Variables
from gmrf_enkf.graphs._geometry._space import undirected
from gmrf_enkf.graphs._parents._default import learn_scales
from gmrf_enkf.graphs._parents._joint import nearest_parents
from gmrf_enkf.graphs._parents._nearest import Metric
from gmrf_enkf.graphs._parents._pairs import Pairs, near_pairs
from gmrf_enkf.graphs._parents._structure import Distance, Structure

_CANDIDATES = 48  # near nodes of each, which on a plane reach about 4 cells. A judgement.
_WEAKEST = 0.15  # Lower correlations count as this one. A judgement: with 25 members, a correlation's noise is 0.2.
_TIES = 0.3  # the weight of the geometry, which settles what the members leave open. A judgement.
_DOUBT = 20  # pairs. The mean of a group of this many is shrunk by half. A judgement.


def learn_structure(domain: Domain, members: Floats, k: int) -> Structure:
    """Variables on one graph share what they teach."""
    fields = (
        [(part, domain.spans[name]) for name, part in domain.fields.items()]
        if isinstance(domain, Variables)
        else [(domain, slice(None))]
    )

    @functools.cache
    def metric(part: Domain) -> Metric:
        return Metric(True, None, _lengths(part, [members[:, span] for own, span in fields if own is part]))

    dag = nearest_parents(domain, k, "maxmin", np.ones(len(domain), bool), metric).dag
    distance = Distance(None, learn_scales(domain, members, has_spread(members)))
    return Structure(domain, dag, distance, training=(k, frozenset(map(_fingerprint, members))))


def without(structure: Structure, held_out: Floats, others: Floats) -> Structure:
    """The design without what it has learnt from the held-out members."""
    k, seen = structure.training
    return structure if seen.isdisjoint(map(_fingerprint, held_out)) else learn_structure(structure.domain, others, k)


def _fingerprint(member: Floats) -> int:
    return zlib.crc32(member.astype(np.float32).tobytes())


def _lengths(domain: Domain, ensembles: list[Floats]) -> sp.csr_array:
    pairs = near_pairs(domain, _CANDIDATES, learn_scales(domain, ensembles[0], has_spread(ensembles[0])))
    correlations = np.clip(np.abs(np.tanh(_shrunk(pairs, ensembles))), _WEAKEST, 1 - 1e-12)
    # In a smooth field, −log ρ grows as the square of the distance.
    lengths = np.sqrt(-np.log(correlations)) * (1 + _TIES * pairs.distances)
    return undirected(len(domain), pairs.tails, pairs.heads, lengths)


def _shrunk(pairs: Pairs, ensembles: list[Floats]) -> Floats:
    """Fisher's z of each pair: the mean of the pairs that lie alike, and a part of its own departure from that.

    That part is as large as the two halves of the ensemble agree on such departures, so it assumes no distribution.
    """
    half = len(ensembles[0]) // 2
    z, first, second = (
        _fisher(pairs, [members[part] for members in ensembles])
        for part in (slice(None), slice(half), slice(half, None))
    )
    expected = _means(z, pairs.rings, 0)
    expected += _means(z - expected, pairs.offsets, _DOUBT)
    first, second = (own - _means(own, pairs.offsets, 0) for own in (first, second))
    agreed = _means(first * second, pairs.offsets, _DOUBT)
    trust = np.clip(agreed / np.maximum(_means(np.square(first + second) / 4, pairs.offsets, 0), 1e-12), 0, 1)
    return expected + trust * np.nan_to_num(z - expected)


def _means(values: Floats, groups: Ints, zeros: int) -> Floats:
    """For each value, the mean of its group without any NaN, and with so many zeros added."""
    known = np.isfinite(values)
    return (np.bincount(groups, np.where(known, values, 0)) / np.maximum(np.bincount(groups, known) + zeros, 1))[groups]


def _fisher(pairs: Pairs, ensembles: list[Floats]) -> Floats:
    """artanh of each pair's correlation, as a mean over the ensembles. It is NaN where a node has no spread."""
    total, counts = np.zeros((2, len(pairs.tails)))
    for members in ensembles if len(ensembles[0]) > 2 else ():
        mean, std = moments(members)
        unit = (members - mean) / np.where(has_spread(members), std * np.sqrt(len(members) - 1), np.nan)
        unit = np.ascontiguousarray(unit.T)
        for first, stop in spans(len(total), 2**14):
            rho = np.einsum("ij,ij->i", unit[pairs.tails[first:stop]], unit[pairs.heads[first:stop]])
            total[first:stop] += np.arctanh(np.clip(np.nan_to_num(rho), -1 + 1e-12, 1 - 1e-12))
            counts[first:stop] += np.isfinite(rho)
    return total / np.where(counts, counts, np.nan)
