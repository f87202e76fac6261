"""What an ensemble looks like around each node: how rough it is, and how far from Gaussian."""

from typing import NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._runtime._compile import summing_kernel
from gmrf_enkf.graphs._parents._structure import Structure

HEAVY = 3.5  # the kurtosis above which the tails count as heavy. A judgement: a Gaussian's is at most 3.
_LIGHT = 0.77  # the share of a Gaussian's kurtosis below which a node counts as two-valued. A judgement.
_LIGHT_WEIGHT = 6.0  # of that shortfall beside an excess, since a kurtosis cannot fall below 1. A judgement.
_NUGGET = 1.3  # for each unit of kurtosis beyond those, over the members. Measured: rain wants more, and fronts less.
_EXTRA_MEMBERS = 5  # added to that number, so that the smallest ensembles do not get huge nuggets. A judgement.
_ROUGH = 0.3  # 1 − the neighbours' correlation, below which the nugget fades to spare fine detail. A judgement.


class Texture(NamedTuple):
    """For each row: the mean of log (1 − correlation) over the edges around it, and its nugget.

    A node that is non-zero in one or two members, or that takes only two values, is nearly a copy of its neighbours,
    though in a new member it would not be. The nugget is a variance that the regressions add to such a node.
    """

    roughness: Floats
    nuggets: Floats


def texture(structure: Structure, data: Floats) -> Texture:
    """`data` is standardised."""
    (tails, heads, degree), (n, members) = structure.memo.get("linked edges", lambda: _edges(structure)), data.shape
    gaps, kurtosis = np.empty(len(tails)), np.empty(n)
    _measure(data, tails, heads, gaps, kurtosis)

    def at_nodes(by_tail: Floats, by_head: Floats) -> Floats:
        return np.add(np.bincount(tails, by_tail, n), np.bincount(heads, by_head, n), dtype=float)

    def smoothed(values: Floats) -> Floats:
        return (values + at_nodes(values[heads], values[tails])) / (degree + 1)

    def around(by_edge: Floats) -> Floats:
        return smoothed(at_nodes(by_edge, by_edge) / np.maximum(degree, 1))

    kurtosis, gaussian = smoothed(kurtosis * members / (members - 1) ** 2), 3 * (members - 1) / (members + 1)
    excess = np.maximum(kurtosis - HEAVY, 0) + _LIGHT_WEIGHT * np.maximum(_LIGHT * gaussian - kurtosis, 0)
    nuggets = _NUGGET * excess / (members + _EXTRA_MEMBERS)
    nuggets *= np.minimum(around(gaps) / (2 * (members - 1)) / _ROUGH, 1)
    return Texture(around(np.log(gaps + 1e-9)), nuggets)


def _edges(structure: Structure) -> tuple[Ints, Ints, Ints]:
    """The rows at the ends of the graph's edges, but for nodes that the structure isolates, and each row's degree."""
    rows, (tails, heads) = (
        structure.rows(),
        (structure.places()[ends].astype(np.int64) for ends in structure.domain.edges()),
    )
    linked = np.diff(rows.start) > 0
    linked[rows.parents] = True
    wanted = np.flatnonzero(linked[tails] & linked[heads])
    wanted = wanted[np.argsort(tails[wanted], kind="stable")]
    return tails[wanted], heads[wanted], np.bincount(np.append(tails[wanted], heads[wanted]), minlength=len(linked))


@summing_kernel
def _measure(data: Floats, tails: Ints, heads: Ints, gaps: Floats, fourth_powers: Floats) -> None:
    """Sums over the members: of the squared difference along each edge, and of each row's fourth power."""
    for edge in range(len(tails)):
        total = 0.0
        for m in range(data.shape[1]):
            total += (data[tails[edge], m] - data[heads[edge], m]) ** 2
        gaps[edge] = total
    for row in range(len(data)):
        total = 0.0
        for m in range(data.shape[1]):
            total += (data[row, m] * data[row, m]) ** 2
        fourth_powers[row] = total
