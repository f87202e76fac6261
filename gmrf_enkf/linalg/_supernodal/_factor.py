"""The numeric factor, and what can be computed from it."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, offsets_of, ranges, with_data
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._blas_threads import serial_blas
from gmrf_enkf._runtime._threads import checkpoint
from gmrf_enkf.errors import NotPositiveDefiniteError
from gmrf_enkf.linalg._supernodal import _numeric, _solves
from gmrf_enkf.linalg._supernodal._selected import invert_in_place
from gmrf_enkf.linalg._supernodal._symbolic import Symbolic

_FLOPS_BETWEEN_CHECKPOINTS = 4e9
_SUSPECT_PIVOT = 1e-4  # of its diagonal entry. A factor with no smaller one is not worth the solves.
_DOUBLE, _SINGLE = 2.0**-52, 2.0**-25
INTRINSIC = (
    "An intrinsic field, such as a graph Laplacian (ICAR) or a random walk, is singular: make it with "
    "gmrf_enkf.models.icar, random_walk or intrinsic, which constrain it."
)


def describe_row(row: int) -> str:
    return (
        f"The matrix is not positive definite: it is singular, or worse, at row {row}. "
        f"Check the entries of that row. {INTRINSIC}"
    )


class Factor:
    """A[p][:, p] = L Lᵀ. `values` holds the supernodes' panels. Make one with `factorise`."""

    def __init__(self, symbolic: Symbolic, values: Floats) -> None:
        self.symbolic = symbolic
        self.values = values
        self._nodes = symbolic.storage.supernodes

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A."""
        return self.symbolic.pattern.shape

    @property
    def L(self) -> sp.csr_array:
        """The lower triangular factor of the permuted matrix."""
        nodes = self._nodes
        n = self.shape[0]
        width, below = np.diff(nodes.columns), np.diff(nodes.row_start)
        inside = np.repeat(nodes.columns[1:], width) - np.arange(n)
        beneath = np.repeat(below, width)
        indptr = offsets_of(inside + beneath)
        rows = np.empty(indptr[-1], np.int32)
        rows[ranges(indptr[:-1], inside)] = ranges(np.arange(n), inside)
        rows[ranges(indptr[:-1] + inside, beneath)] = nodes.rows[
            ranges(np.repeat(nodes.row_start[:-1], width), beneath)
        ]
        values = self.values[ranges(_numeric.diagonal_places(nodes), inside + beneath)]
        factor = sp.csc_array((values, rows, indptr), shape=self.shape).tocsr()
        factor.eliminate_zeros()
        return factor

    def logdet(self) -> float:
        """The natural logarithm of the determinant of A."""
        return 2 * float(np.log(self.values[_numeric.diagonal_places(self._nodes)]).sum())

    def inverse_diagonal(self) -> Floats:
        """The diagonal of A⁻¹, by selected inversion, in about twice the time of the factorisation."""
        return self._unpermuted(self._inverted()[_numeric.diagonal_places(self._nodes)])

    def inverse_on_pattern(self) -> sp.csr_array:
        """The entries of A⁻¹ where A has its own."""
        storage, pattern = self.symbolic.storage, self.symbolic.pattern
        values = np.zeros(pattern.nnz)
        count = storage.entry_start[-1]
        values[storage.source[:count]] = self._inverted()[storage.target[:count]]
        mirrored = with_data(pattern, values).T.tocsr().data
        return with_data(pattern, np.where(values != 0, values, mirrored))

    def _inverted(self) -> Floats:
        _memory.require(2 * self.symbolic.bytes, "Selected inversion", "Estimate the variances from samples.")
        inverse = self.values.copy()
        with serial_blas():
            invert_in_place(self._nodes, inverse, np.empty(self.symbolic.storage.workspace))
        return inverse

    def pivots(self) -> Floats:
        """The squares of L's diagonal, by the rows of A."""
        return self._unpermuted(self.values[_numeric.diagonal_places(self._nodes)]) ** 2

    def solve_rows(self, right: Floats) -> Floats:
        """A⁻¹ applied along the last axis, unchecked."""
        vectors = np.ascontiguousarray(np.atleast_2d(right).take(self.symbolic.order, axis=1))
        _solves.solve_lower(self._nodes, self.values, vectors, np.empty(self.shape[0]))
        return self.solve_upper(vectors).reshape(right.shape)

    def solve_upper(self, vectors: Floats) -> Floats:
        """Pᵀ L⁻ᵀ applied to each row, which is overwritten. It turns white noise into noise with precision A."""
        _solves.solve_upper(self._nodes, self.values, vectors, np.empty(self.shape[0]))
        return self._unpermuted(vectors)

    def _unpermuted(self, vectors: Floats) -> Floats:
        return vectors.take(self.symbolic.place, axis=-1)


def factorise(symbolic: Symbolic, data: Floats, describe: Callable[[int], str] = describe_row) -> Factor:
    """The factor of the matrix with these entries. `describe` words the error for a row at which that fails."""
    storage = symbolic.storage
    values = np.empty(storage.supernodes.panel[-1])
    work = np.empty(storage.workspace)
    floor = np.empty(len(symbolic.order))
    for first, stop in _stages(symbolic):
        checkpoint()
        failed = _numeric.factor_supernodes(storage, data, values, work, floor, first, stop)
        if failed >= 0:
            raise NotPositiveDefiniteError(describe(int(symbolic.order[failed])))
    return Factor(symbolic, values)


def _stages(symbolic: Symbolic) -> list[tuple[int, int]]:
    """Runs of supernodes short enough that Ctrl-C is noticed between them."""
    count = len(symbolic.columns) - 1
    if symbolic.flops <= _FLOPS_BETWEEN_CHECKPOINTS:
        return [(0, count)]
    spent = np.cumsum(np.square(symbolic.counts, dtype=float))[symbolic.columns[1:] - 1]
    cuts = np.flatnonzero(np.diff(spent // _FLOPS_BETWEEN_CHECKPOINTS)) + 1
    return list(pairwise([0, *cuts.tolist(), count]))


def checked(
    symbolic: Symbolic, A: sp.csr_array, describe: Callable[[int], str] = describe_row, *, rounding: float
) -> Factor:
    """The factor of a user's matrix, which may be singular."""
    with serial_blas():
        factor = factorise(symbolic, A.data, describe)
        refuse_singular(factor, A, describe, rounding)
    return factor


def rounding_of(matrix: Any) -> float:
    """The relative error that a user's entries may have."""
    return _SINGLE if getattr(matrix, "dtype", None) == np.float32 else _DOUBLE


def refuse_singular(
    factor: Factor, A: sp.csr_array, describe: Callable[[int], str], rounding: float, always: bool = False
) -> None:
    """Rounding lets many singular matrices be factored.

    Inverse iteration finds the flattest direction v. A is singular if rounding its entries could explain vᵀAv.
    That does not depend on the units of the rows, nor on how large some of the eigenvalues are.
    """
    diagonal = A.diagonal()
    if not always and (factor.pivots() > _SUSPECT_PIVOT * diagonal).all():
        return
    root = np.sqrt(diagonal)
    scaled = np.random.default_rng(0).standard_normal(len(root))
    for _ in range(3):
        scaled = root * factor.solve_rows(root * scaled)
        scaled /= np.abs(scaled).max()
    v = scaled / root
    if not v @ (A @ v) > rounding * (np.abs(v) @ (abs(A) @ np.abs(v))):
        raise NotPositiveDefiniteError(describe(int(np.abs(scaled).argmax())))
