"""Sparse matrices times an ensemble that has a row for each node, or for each member."""

import numpy as np

from gmrf_enkf._arrays import Floats, for_kernels
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import over_spans
from gmrf_enkf.linalg._triangular import Csr


def times(K: Csr, x: Floats, factor: float = 1.0) -> Floats:
    """factor K x. It is several times faster than SciPy's, and runs on threads."""
    start, columns, entries = K
    out = np.zeros((len(start) - 1, x.shape[1]))

    def fill(rows: slice) -> None:
        _add_rows((start[rows.start :], columns, entries), x, factor, out[rows])

    over_spans(fill, len(out), x.shape[1])
    return out


@kernel
def _add_rows(K: Csr, x: Floats, factor: float, out: Floats) -> None:
    """Three entries at a time, so that a row of `out` is seldom written."""
    start, columns, entries = K
    for i in range(len(out)):
        row = out[i]
        last = start[i + 1] - 1
        for p in range(start[i], last + 1, 3):
            q, r = min(p + 1, last), min(p + 2, last)
            a = factor * entries[p]
            b = factor * entries[q] * (q > p)
            c = factor * entries[r] * (r > q)
            first = x[columns[p]]
            second = x[columns[q]]
            third = x[columns[r]]
            for m in range(len(row)):
                row[m] += a * first[m] + b * second[m] + c * third[m]


def times_each(K: Csr, members: Floats) -> Floats:
    """K times each member, from an ensemble with a row for each member, and in the same form."""
    members, out = for_kernels(members), np.empty((len(members), len(K[0]) - 1))
    over_spans(lambda fours: _by_fours(K, members, out, fours.start, fours.stop), -(-len(out) // 4), len(K[1]))
    return out


@kernel
def _by_fours(K: Csr, members: Floats, out: Floats, first: int, stop: int) -> None:
    start, columns, entries = K
    last = len(members) - 1
    for four in range(4 * first, 4 * stop, 4):
        k = min(four + 1, last)
        m = min(four + 2, last)
        n = min(four + 3, last)
        w = members[four]
        x = members[k]
        y = members[m]
        z = members[n]
        for i in range(len(start) - 1):
            a = b = c = d = 0.0
            for p in range(np.uint64(start[i]), np.uint64(start[i + 1])):
                j = np.uint64(columns[p])
                entry = entries[p]
                a = a + entry * w[j]
                b = b + entry * x[j]
                c = c + entry * y[j]
                d = d + entry * z[j]
            out[four, i], out[k, i], out[m, i], out[n, i] = a, b, c, d
