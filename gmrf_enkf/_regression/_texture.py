"""What an ensemble looks like around each node: how rough it is, and how far from Gaussian."""

from typing import Any, NamedTuple

import numpy as np

from gmrf_enkf._arrays import Floats, Ints
from gmrf_enkf._rules import TAILS
from gmrf_enkf._runtime._compile import summing_kernel
from gmrf_enkf.graphs._parents._structure import Structure

_ROUGH = 0.3  # 1 − the neighbours' correlation, below which the nugget fades to spare fine detail. A judgement.


class Texture(NamedTuple):
    """For each row: the mean of log (1 − correlation) over the edges around it, and its nugget.

    A node that is non-zero in one or two members, or that takes only two values, is nearly a copy of its neighbours,
    though in a new member it would not be. The nugget is a variance that the regressions add to such a node.
    """

    roughness: Floats
    nuggets: Floats


def texture(structure: Structure, data: Floats, nugget: float) -> Texture:
    """`data` is standardised. `nugget` is the rule's constant."""
    edges = structure.edges()
    count, members = data.shape
    gaps = np.empty(len(edges.tails))
    fourth_powers = np.empty(count)
    _measure(data, edges.tails, edges.heads, gaps, fourth_powers)

    def around(by_edge: Floats) -> Floats:
        return edges.smoothed(edges.at_nodes(by_edge, by_edge) / np.maximum(edges.degrees, 1))

    ratios = tail_ratio(edges.smoothed(fourth_powers), members)
    excess = np.maximum(np.maximum(ratios, 1 / ratios) - TAILS, 0) * (_gaussian_kurtosis(members) - 1)
    fading = np.minimum(around(gaps) / (2 * (members - 1)) / _ROUGH, 1)
    return Texture(around(np.log(gaps + 1e-9)), nugget * np.minimum(excess / members, 1) * fading)


def tail_ratio(fourth_powers: Any, members: int) -> Any:
    """(kurtosis − 1) over a Gaussian's, from Σz⁴ over standardised members. It is near 0 for two values."""
    kurtosis = fourth_powers * members / (members - 1) ** 2
    return (np.maximum(kurtosis - 1, 0) + 1e-6) / (_gaussian_kurtosis(members) - 1 + 1e-6)


def _gaussian_kurtosis(members: int) -> float:
    """The expected sample kurtosis."""
    return 3 * (members - 1) / (members + 1)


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
