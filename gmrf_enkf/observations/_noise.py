"""Observation noise, from any of the four ways in which it can be given."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, as_floats, as_symmetric, inverse_of
from gmrf_enkf._runtime._blas_threads import serial_blas
from gmrf_enkf.linalg._schur import local_schur_complement, sandwich, schur_complement, submatrix
from gmrf_enkf.linalg._supernodal._factor import checked, describe_row, factorise, rounding_of
from gmrf_enkf.linalg._supernodal._symbolic import analyse_pattern


class Noise(NamedTuple):
    """A precision R, a matrix with rootᵀ root = R, and the variance of each observation."""

    precision: sp.csr_array
    root: sp.csr_array
    variance: Floats

    @property
    def is_independent(self) -> bool:
        return bool(self.precision.nnz == len(self.variance))


def diagonal(values: Floats) -> sp.csr_array:
    size = len(values)
    return sp.csr_array((values, np.arange(size, dtype=np.int32), np.arange(size + 1, dtype=np.int32)), (size, size))


def independent(variance: Floats) -> Noise:
    return Noise(diagonal(1 / variance), diagonal(variance**-0.5), variance)


def read_noise(used: Bools, **given: Any) -> Noise:
    """The noise of the observations that are `used`, which has the shape of the values."""
    named = {name: value for name, value in given.items() if value is not None}
    if len(named) != 1:
        raise ValueError(f"Give exactly one of variance, std, covariance and precision, not {list(named) or 'none'}")
    name, value = named.popitem()
    kept = np.flatnonzero(used)
    if name in ("covariance", "precision") and (sp.issparse(value) or np.shape(value) == (used.size, used.size)):
        with serial_blas():
            return _correlated(name, as_symmetric(value, name), kept, used.size, rounding_of(value))
    array = as_floats(value, name)
    if array.size != 1 and array.shape not in (used.shape, (used.size,)):
        hint = " For correlated noise give covariance or precision." if array.ndim == 2 else ""
        raise ValueError(f"{name} has the shape {array.shape}, but there are {used.size} observations.{hint}")
    array = np.broadcast_to(array.ravel(), used.size)[kept]
    with np.errstate(all="ignore"):
        variance = array**2 if name == "std" else 1 / array if name == "precision" else array
        valid = (array > 0) & np.isfinite(variance) & np.isfinite(1 / variance)
    if not valid.all():
        raise ValueError(
            f"{name} must be positive and finite, but is {array[valid.argmin()]:g} for observation "
            f"{kept[valid.argmin()]}. Give a nearly exact one a small variance. A NaN value leaves one out."
        )
    return independent(variance)


def _correlated(name: str, matrix: sp.csr_array, kept: Ints, count: int, rounding: float) -> Noise:
    if matrix.shape != (count, count):
        raise ValueError(f"{name} has the shape {matrix.shape}, but there are {count} observations")
    if len(kept) == 0:
        return independent(np.empty(0))

    def describe(observation: int) -> str:
        return (
            f"The noise's {name} is not positive definite: it is singular, or worse, at observation {observation}. "
            "Check that row, or add a small positive diagonal."
        )

    matrix.eliminate_zeros()
    rows = np.arange(count) if name == "precision" else kept
    part = submatrix(matrix, rows, rows)
    checked(analyse_pattern(part), part, lambda row: describe(rows[row]), rounding=rounding)
    if name == "precision":
        precision = schur_complement(matrix, kept, describe)
    else:
        precision = sandwich(
            part,
            diagonal(np.ones(len(kept))),
            lambda row: describe(kept[row]),
            "The inverse of the noise's covariance",
            "Give the noise as a sparse precision.",
        )
    return from_precision(precision, lambda row: describe(kept[row]))


def from_precision(precision: sp.csr_array, describe: Callable[[int], str] = describe_row) -> Noise:
    if precision.nnz == precision.shape[0] and (precision.diagonal() > 0).all():
        return independent(1 / precision.data)
    factor = factorise(analyse_pattern(precision), precision.data, describe)
    return Noise(precision, factor.L[inverse_of(factor.symbolic.order)].T.tocsr(), factor.inverse_diagonal())


def subset(noise: Noise, kept: Ints) -> Noise:
    """The noise of some of the observations."""
    if noise.is_independent or len(kept) == 0:
        return independent(noise.variance[kept])
    return from_precision(local_schur_complement(noise.precision, kept))


def stack(noises: list[Noise]) -> Noise:
    """The noise of several sets that are independent of each other."""
    precisions, roots, variances = zip(*noises, strict=True)
    if all(noise.is_independent for noise in noises):
        return independent(np.concatenate(variances))
    return Noise(sp.csr_array(sp.block_diag(precisions)), sp.csr_array(sp.block_diag(roots)), np.concatenate(variances))
