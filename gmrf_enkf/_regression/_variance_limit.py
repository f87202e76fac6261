"""Measuring a drawn model's spread, and holding it near the ensemble's. The lanes are members."""

import numpy as np

from gmrf_enkf._arrays import Floats
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf.linalg._lanes import WIDTH, if_above, load, splat, sqrt, store
from gmrf_enkf.linalg._triangular import Triangular

PROBES = 6  # draws that estimate a variance. A judgement: that tells a factor of 6 from 1, and they fit in registers.
_WIDEST = 6.25  # the variance, in the ensemble's, above which a node is held back. A judgement: 2.5 times its spread.


@kernel
def limit_variances(matrices: Triangular, intercepts: Floats, probes: Floats) -> None:
    """Estimate each node's variance from a few draws, and shrink the regression of a node that is too wide.

    Parents come first, so a node sees them as they were shrunk, and no excess can grow down a chain. `probes` is room
    for the draws.
    """
    start, columns, weights, diagonal = matrices
    bits, total = np.uint64(1), np.empty((1, WIDTH))
    for i in range(len(intercepts)):
        a = b = c = d = e = f = splat(0.0)
        for p in range(start[i], start[i + 1]):
            weight, j = load(weights, p), PROBES * np.int64(columns[np.uint64(p)])
            a, b, c = a + weight * load(probes, j), b + weight * load(probes, j + 1), c + weight * load(probes, j + 2)
            d, e = d + weight * load(probes, j + 3), e + weight * load(probes, j + 4)
            f += weight * load(probes, j + 5)
        variance = load(diagonal, i) + (a * a + b * b + c * c + d * d + e * e + f * f) * (1 / PROBES)
        store(total, 0, variance)
        wide = False
        for lane in range(WIDTH):
            wide |= total[0, lane] > _WIDEST

        factor, std = splat(1.0), sqrt(load(diagonal, i))
        if wide:
            factor = if_above(variance, _WIDEST, sqrt(_WIDEST / variance), 1.0)
            store(diagonal, i, load(diagonal, i) * factor * factor)
            store(intercepts, i, load(intercepts, i) * factor)
            for p in range(start[i], start[i + 1]):
                store(weights, p, load(weights, p) * factor)
        # Random signs serve as the noise. Knuth's linear congruential generator gives them in its top bits.
        bits = bits * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        for probe, value in enumerate((a, b, c, d, e, f)):
            sign = 1.0 - 2.0 * ((bits >> np.uint64(63 - probe)) & np.uint64(1))
            store(probes, PROBES * i + probe, factor * (value + sign * std))
