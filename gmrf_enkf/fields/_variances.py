"""The variances of linear functions of a field."""

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, index_arrays, sum_keeping_zeros
from gmrf_enkf._runtime._blas_threads import serial_blas
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import spans
from gmrf_enkf.fields._field import DENSE_ENTRIES, Field
from gmrf_enkf.linalg._supernodal._factor import Factor, factorise
from gmrf_enkf.linalg._triangular import Csr
from gmrf_enkf.observations._likelihood import pattern_of_gram

_FEW = 16  # rows, for which solves cost less than a selected inversion. A judgement.
_WIDEST = 1024  # entries in a row, whose pairs are looked up. A judgement: a wider one costs more than a solve.
_SOLVE = 10  # Measured: a solve takes as long as about this many of an inversion's operations for each entry of L.
CANCELLED = 1e-7  # A sum below this share of its terms has lost half its digits, and is found another way.


def row_variances(field: Field, H: sp.csr_array) -> Floats:
    """The diagonal of H Σ Hᵀ."""
    field, H = field.seen_through(H)
    variances, terms = summed_variances(field, H)
    doubtful = np.flatnonzero(variances < CANCELLED * terms)
    variances[doubtful] = _by_solves(field, H[doubtful])
    return np.maximum(variances, 0)


def summed_variances(field: Field, H: sp.csr_array) -> tuple[Floats, Floats]:
    """Those variances, and the size of the terms that each is a sum of."""
    variances, terms = np.zeros((2, H.shape[0]))
    narrow = np.flatnonzero(np.diff(H.indptr) <= _WIDEST)
    with serial_blas():
        if (factor := _factor_with_pairs(field, rows := H[narrow])) is None:
            narrow = narrow[:0]
        else:
            S = factor.inverse_on_pattern()
            rows.sum_duplicates()
            variances[narrow], terms[narrow] = _quadratic_forms(
                (*index_arrays(S), S.data), (*index_arrays(rows), rows.data)
            )
            if field.constraints:
                variances[narrow] += field.correction().change_in_variances(rows)
        rest = np.setdiff1d(np.arange(H.shape[0]), narrow)
        variances[rest] = _by_solves(field, H[rest])
    return variances, terms


def _factor_with_pairs(field: Field, H: sp.csr_array) -> Factor | None:
    """A factor whose matrix stores every pair of nodes that share a row, unless a solve for each row costs less."""
    if H.shape[0] <= _FEW:
        return None
    Q = sum_keeping_zeros(field.definite(), pattern_of_gram(H))
    own = field.analysis(field.precision)
    symbolic = own if Q.nnz == field.precision.nnz else field.analysis(Q)
    if symbolic.flops > _SOLVE * own.nnz * H.shape[0]:
        return None
    return field.factor() if symbolic is own else factorise(symbolic, Q.data, field.describe)


@kernel
def _quadratic_forms(S: Csr, H: Csr) -> Floats:
    """h S hᵀ for each row h, and the same with every term positive. S is symmetric, and the rows of both are sorted."""
    s_start, s_columns, s = S
    h_start, h_columns, h = H
    found = np.zeros((2, len(h_start) - 1))
    for row in range(len(h_start) - 1):
        for p in range(h_start[row], h_start[row + 1]):
            at = s_start[h_columns[p]]
            stop = s_start[h_columns[p] + 1]
            for q in range(p, h_start[row + 1]):
                if s_columns[at] != h_columns[q]:
                    at += np.searchsorted(s_columns[at:stop], h_columns[q])
                term = (1 + (q > p)) * h[p] * h[q] * s[at]
                found[0, row] += term
                found[1, row] += abs(term)
                at += 1
    return found


def _by_solves(field: Field, H: sp.csr_array) -> Floats:
    blocks = (H[first:stop].toarray() for first, stop in spans(H.shape[0], max(DENSE_ENTRIES // len(field), 1)))
    return np.concatenate([[], *(np.einsum("ij,ij->i", rows, field.covary(rows)) for rows in blocks)])
