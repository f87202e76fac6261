"""Sparse matrices times an ensemble that has a row for each node, and their rows in a new order."""

import numpy as np

from gmrf_enkf._arrays import Floats, Ints, for_kernels, offsets_of
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import over_spans
from gmrf_enkf.linalg._triangular import Csr


def times(K: Csr, x: Floats) -> Floats:
    """K x. It is several times faster than SciPy's, and runs on threads."""
    (start, columns, entries), out = K, np.zeros((len(K[0]) - 1, x.shape[1]))
    over_spans(lambda rows: _add_rows((start[rows.start :], columns, entries), x, out[rows]), len(out), x.shape[1])
    return out


@kernel
def _add_rows(K: Csr, x: Floats, out: Floats) -> None:
    """Three entries at a time, so that a row of `out` is seldom written."""
    start, columns, entries = K
    for i in range(len(out)):
        row, last = out[i], start[i + 1] - 1
        for p in range(start[i], last + 1, 3):
            q, r = min(p + 1, last), min(p + 2, last)
            a, b, c = entries[p], entries[q] * (q > p), entries[r] * (r > q)
            first, second, third = x[columns[p]], x[columns[q]], x[columns[r]]
            for m in range(len(row)):
                row[m] += a * first[m] + b * second[m] + c * third[m]


def reordered(K: Csr, order: Ints, scales: Floats, places: Ints) -> Csr:
    """The rows in this order, each times its scale, with each column moved to its place."""
    found = offsets_of(np.diff(K[0])[order]), np.empty(len(K[1]), np.int32), np.empty(len(K[1]))
    over_spans(lambda rows: _copy_rows(K, order[rows], scales, places, (found[0][rows], *found[1:])), len(order), 16)
    return found


@kernel
def _copy_rows(K: Csr, order: Ints, scales: Floats, places: Ints, out: Csr) -> None:
    for i, row in enumerate(order):
        for p in range(K[0][row], K[0][row + 1]):
            q = out[0][i] + p - K[0][row]
            out[1][q], out[2][q] = places[K[1][p]], scales[row] * K[2][p]


def times_each(K: Csr, members: Floats) -> Floats:
    """K times each member, from an ensemble with a row for each member, and in the same form."""
    members, out = for_kernels(members), np.empty((len(members), len(K[0]) - 1))
    over_spans(lambda fours: _by_fours(K, members, out, fours.start, fours.stop), -(-len(out) // 4), len(K[1]))
    return out


@kernel
def _by_fours(K: Csr, members: Floats, out: Floats, first: int, stop: int) -> None:
    (start, columns, entries), last = K, len(members) - 1
    for four in range(4 * first, 4 * stop, 4):
        k, m, n = min(four + 1, last), min(four + 2, last), min(four + 3, last)
        w, x, y, z = members[four], members[k], members[m], members[n]
        for i in range(len(start) - 1):
            a = b = c = d = 0.0
            for p in range(np.uint64(start[i]), np.uint64(start[i + 1])):
                j, entry = np.uint64(columns[p]), entries[p]
                a, b, c, d = a + entry * w[j], b + entry * x[j], c + entry * y[j], d + entry * z[j]
            out[four, i], out[k, i], out[m, i], out[n, i] = a, b, c, d
