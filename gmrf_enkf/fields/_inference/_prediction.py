"""The variances of linear functions of a field, and each observed value's distribution given the others."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, offsets_of, ranges, rows_of, sum_keeping_zeros
from gmrf_enkf._runtime._blas_threads import serial_blas
from gmrf_enkf._runtime._threads import spans
from gmrf_enkf.fields._field import DENSE_ENTRIES, Field
from gmrf_enkf.fields._inference._informed import Informed
from gmrf_enkf.fields._inference._laplace import inform
from gmrf_enkf.linalg._supernodal._factor import Factor, factorise
from gmrf_enkf.observations._data import LinearData, Placed, stacked
from gmrf_enkf.observations._likelihood import pattern_of_gram
from gmrf_enkf.observations._noise import independent

_FEW = 16  # rows, for which solves cost less than a selected inversion. A judgement.
_WIDEST = 256  # entries in a row, whose pairs are looked up. A judgement: a wider one costs more than a solve.
_SOLVE = 10  # Measured: a solve takes as long as about this many of an inversion's operations for each entry of L.
_CANCELLED = 1e-7  # A sum below this share of its terms has lost half its digits, and is found another way.
_FAINTEST = 1e-30  # the precision that stands for none, in a count that tells nothing


def row_variances(field: Field, H: sp.csr_array) -> Floats:
    """The diagonal of H Σ Hᵀ."""
    variances, terms = _summed(field, H)
    doubtful = np.flatnonzero(variances < _CANCELLED * terms)
    variances[doubtful] = _by_solves(field, H[doubtful])
    return np.maximum(variances, 0)


def _summed(field: Field, H: sp.csr_array) -> tuple[Floats, Floats]:
    """Those variances, and the size of the terms that each is a sum of."""
    variances, terms = np.zeros((2, H.shape[0]))
    narrow = np.flatnonzero(np.diff(H.indptr) <= _WIDEST)
    with serial_blas():
        if (factor := _factor_with_pairs(field, rows := H[narrow])) is None:
            narrow = narrow[:0]
        else:
            variances[narrow], terms[narrow] = _quadratic_forms(factor.inverse_on_pattern(), rows)
            if field.constraints:
                variances[narrow] += field.correction().change_in_variances(rows)
        rest = np.setdiff1d(np.arange(H.shape[0]), narrow)
        variances[rest] = _by_solves(field, H[rest])
    return variances, terms


def _factor_with_pairs(field: Field, H: sp.csr_array) -> Factor | None:
    """A factor whose matrix stores every pair of nodes that share a row, unless a solve for each row costs less."""
    if H.shape[0] <= _FEW:
        return None
    Q, own = sum_keeping_zeros(field.definite(), pattern_of_gram(H)), field.analysis(field.precision)
    symbolic = own if Q.nnz == field.precision.nnz else field.analysis(Q)
    if symbolic.flops > _SOLVE * own.nnz * H.shape[0]:
        return None
    return field.factor() if symbolic is own else factorise(symbolic, Q.data, field.describe)


def _quadratic_forms(S: sp.csr_array, H: sp.csr_array) -> Floats:
    """h S hᵀ for each row h, and the same with every term positive."""
    found = np.zeros((2, H.shape[0]))
    for first, stop in spans(H.shape[0], max(DENSE_ENTRIES // max(int(np.diff(H.indptr).max()), 1) ** 2, 1)):
        if (part := H[first:stop]).nnz:
            rows, widths = rows_of(part.indptr), np.diff(part.indptr)
            left, right = np.repeat(np.arange(part.nnz), widths[rows]), ranges(part.indptr[rows], widths[rows])
            terms = part.data[left] * part.data[right] * S[part.indices[left], part.indices[right]]
            found[:, first:stop] = [np.bincount(rows[left], each, stop - first) for each in (terms, np.abs(terms))]
    return found


def _by_solves(field: Field, H: sp.csr_array) -> Floats:
    blocks = (H[first:stop].toarray() for first, stop in spans(H.shape[0], max(DENSE_ENTRIES // len(field), 1)))
    return np.concatenate([[], *(np.einsum("ij,ij->i", rows, field.covary(rows)) for rows in blocks)])


def leave_one_out(field: Field, parts: list[Placed]) -> tuple[Floats, Floats]:
    """The mean and the variance of each value, given the others.

    Counts stand as the Gaussian values that give their Laplace approximation, which stays as it is when one leaves.
    """
    mode = inform(field, parts).posterior().mean if any(counts for _, counts in parts) else field.mean
    data = stacked([_as_gaussian(part, mode) for part in parts], len(field))
    informed = Informed(field, data.likelihood())
    precisions, slopes, explained = _held_out(informed, data)
    means, variances = data.values - slopes / precisions, 1 / precisions
    for (own, counts), first in zip(parts, offsets_of(np.array([len(each) for each, _ in parts])), strict=False):
        if counts:
            span, eta = slice(first, first + len(own)), own.H @ mode
            spread = np.maximum(explained[span], 0) * data.variance[span] / precisions[span]
            means[span], variances[span] = counts.moments(eta - spread * counts.slopes(eta)[0], spread)
    return means, variances


def _as_gaussian(part: Placed, mode: Floats) -> LinearData:
    if part.counts is None:
        return part.data
    slopes, weights = part.counts.slopes(eta := part.data.H @ mode)
    variance = 1 / np.maximum(weights, _FAINTEST)
    return replace(part.data, values=eta + slopes * variance, noise=independent(variance))


def _held_out(informed: Informed, data: LinearData) -> tuple[Floats, Floats, Floats]:
    """With C the covariance of the values: the diagonal of C⁻¹ = R − R H Σ̃ HᵀR, C⁻¹(y − Hμ), and what R lost."""
    R, root = data.noise.precision, data.noise.root
    explained, terms = _summed(informed.posterior(), sp.csr_array(R @ data.H))
    precisions, slopes = R.diagonal() - explained, informed.misfit @ root
    doubtful = np.flatnonzero(precisions < _CANCELLED * np.maximum(terms, R.diagonal()))
    precisions[doubtful], slopes[doubtful] = _without_cancelling(informed, root, doubtful)
    explained[doubtful] = (R.diagonal() - precisions)[doubtful]
    return precisions, slopes, explained


def _without_cancelling(informed: Informed, root: sp.csr_array, values: Ints) -> Floats:
    """The same for values that are far more precise than the others predict them, by a solve for each.

    vᵀC⁻¹v is the least of uᵀQu + |root v − K u|², which is a sum of squares, and which an error in u hardly changes.
    """
    found, Q, columns = np.empty((2, len(values))), informed.prior.precision, root.T.tocsr()
    pull = Q @ informed.shift
    with serial_blas():
        for place, value in enumerate(values):
            u = informed.response(innovation := columns[[value]].toarray()[0])
            misfit = innovation - informed.likelihood.K @ u
            found[:, place] = u @ (Q @ u) + misfit @ misfit, u @ pull + misfit @ informed.misfit
    return found
