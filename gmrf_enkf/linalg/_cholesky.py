"""The sparse Cholesky factor as users see it."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from gmrf_enkf._arrays import (
    Floats,
    Ints,
    as_count,
    as_csr,
    as_finite,
    as_symmetric,
    read_only,
    rows_of,
    same_pattern,
    sum_keeping_zeros,
    with_data,
)
from gmrf_enkf._labels._axes import Axes, axes_from, plain_axes
from gmrf_enkf._labels._containers import square
from gmrf_enkf._labels._entries import rows_as
from gmrf_enkf._runtime._pickling import Stored
from gmrf_enkf._runtime._threads import use_workers
from gmrf_enkf.linalg._csr import is_symmetric
from gmrf_enkf.linalg._factor import Factor, checked, rounding_of
from gmrf_enkf.linalg._symbolic_analysis import Symbolic, analyse_pattern


class Cholesky(Stored):
    """The factorisation ``A[p][:, p] = L @ L.T`` of a sparse positive definite matrix A.

    Make one with `cholesky`: the constructor is private.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> factor = ge.linalg.cholesky([[4.0, 2.0], [2.0, 2.0]])
    >>> factor.shape, factor.nnz
    ((2, 2), 3)
    """

    _INTERNAL = ("_factor", "_rows", "_workers")

    def __init__(self, factor: Factor, rows: Axes = (), workers: int | None = None) -> None:
        self._factor, self._rows = factor, rows  # Labelled arguments follow the labels of A's rows.
        self._workers = workers

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A, which is (n, n)."""
        return self._factor.shape

    @property
    def nnz(self) -> int:
        """The number of entries in L, with its diagonal."""
        return self._factor.symbolic.nnz

    @property
    def permutation(self) -> Ints:
        """The elimination order p, of the shape (n,)."""
        return read_only(self._factor.symbolic.asked)

    @property
    def L(self) -> sp.csr_array:
        """The lower triangular factor of the permuted matrix, as a new sparse matrix."""
        symbolic, L = self._factor.symbolic, self._factor.L
        if symbolic.asked is symbolic.order:
            return L
        positions = symbolic.position[symbolic.asked]
        return L[positions][:, positions].sorted_indices()

    def solve(self, b: ArrayLike) -> Floats:
        """Solve A x = b.

        Parameters
        ----------
        b : array_like of shape (n,) or (n, columns)
            The right-hand sides. Labelled rows are aligned with those of A.

        Returns
        -------
        numpy.ndarray
            x, with the shape and the order of b.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> factor = ge.linalg.cholesky([[4.0, 2.0], [2.0, 2.0]])
        >>> factor.solve([8.0, 6.0]).round(12)
        array([1., 2.])
        """
        given, undo = rows_as(b, self._rows, "b", "A")
        right = as_finite(given.toarray() if sp.issparse(given) else given, "b")
        if right.ndim not in (1, 2) or len(right) != self.shape[0]:
            raise ValueError(f"b must have {self.shape[0]} rows, as the matrix has, but has the shape {right.shape}")
        return self._factor.solve_rows(right.T).T[undo]

    def logdet(self) -> float:
        """Give the natural logarithm of the determinant of A.

        Returns
        -------
        float
            Twice the sum of the logarithms of L's diagonal.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> factor = ge.linalg.cholesky([[4.0, 2.0], [2.0, 2.0]])
        >>> round(factor.logdet(), 4)  # log 4
        1.3863
        """
        return self._factor.logdet()

    def inverse_diagonal(self) -> Floats:
        """Give the diagonal of the inverse of A, by selected inversion, in about twice the time of the factorisation.

        Returns
        -------
        numpy.ndarray of shape (n,)
            In the order of A's rows.

        References
        ----------
        H. Rue and L. Held, "Gaussian Markov Random Fields: Theory and Applications", 2005.

        Examples
        --------
        >>> import gmrf_enkf as ge
        >>> factor = ge.linalg.cholesky([[4.0, 2.0], [2.0, 2.0]])
        >>> factor.inverse_diagonal().round(12)
        array([0.5, 1. ])
        """
        return self._factor.inverse_diagonal()

    def refactor(self, A: Any) -> Cholesky:
        """Factor another matrix with the same ordering and symbolic analysis. This factor stays as it is.

        Parameters
        ----------
        A : array_like or sparse matrix of shape (n, n)
            Symmetric and positive definite, with no entry outside the first matrix's pattern.

        Returns
        -------
        Cholesky
            The factor of the new matrix.

        Raises
        ------
        ValueError
            If A has an entry outside the pattern.
        NotPositiveDefiniteError
            If A is indefinite or singular.

        Examples
        --------
        >>> import numpy as np
        >>> import gmrf_enkf as ge
        >>> factor = ge.linalg.cholesky([[4.0, 2.0], [2.0, 2.0]])
        >>> factor.refactor(np.eye(2)).logdet()
        0.0
        """
        A = square(A, list(self._rows), "A", "the factor's matrix")[0]
        symbolic, rounding = self._factor.symbolic, rounding_of(A)
        if not (_is_plain_csr(A) and same_pattern(A, symbolic.pattern) and is_symmetric(A)):
            A = _spread_over(symbolic.pattern, as_symmetric(A, "A"))
        with use_workers(self._workers):
            return Cholesky(checked(symbolic, A, rounding=rounding), self._rows, self._workers)

    def __repr__(self) -> str:
        symbolic = self._factor.symbolic
        return (
            f"Cholesky factor of a {self.shape[0]:,} × {self.shape[0]:,} matrix\n"
            f"  entries in A  {symbolic.pattern.nnz:,}\n"
            f"  entries in L  {self.nnz:,}\n"
            f"  supernodes    {len(symbolic.columns) - 1:,}\n"
            f"  operations    {symbolic.flops:.3g}\n"
            f"  memory        {self._factor.values.nbytes / 2**20:,.1f} MiB"
        )

    def _saved(self) -> dict[str, Any]:
        symbolic = self._factor.symbolic
        arrays = {name: getattr(symbolic, name) for name in ("pattern", "order", "columns", "counts", "asked")}
        return {**arrays, "panels": self._factor.values, "rows": plain_axes(self._rows), "workers": self._workers}

    def _load(self, value: dict[str, Any]) -> None:
        columns = value["columns"]
        symbolic = Symbolic(
            value["pattern"], value["order"], columns, value["counts"], np.diff(columns), value.get("asked")
        )
        self._workers = value.get("workers")
        self._factor, self._rows = Factor(symbolic, value["panels"]), axes_from(value["rows"])


def cholesky(A: Any, *, ordering: str | ArrayLike = "fill", workers: int | None = None) -> Cholesky:
    """Factor a symmetric positive definite matrix.

    Parameters
    ----------
    A : array_like or sparse matrix of shape (n, n)
        Both triangles must be given.
    ordering : {"fill", "degree", "dissection", "natural", "rcm", "band"} or array_like of int, default "fill"
        The order of elimination. "degree" is approximate minimum degree, "dissection" is nested dissection, "natural"
        is the rows' own order, and "rcm" or "band" is reverse Cuthill-McKee. "fill" takes the one with the fewest
        operations, among those that could save more time than it takes to try them. A permutation is used as it is.
    workers : int, optional
        The number of threads, here and in `Cholesky.refactor`. The default is the cores that the process may use. The
        result does not depend on it.

    Returns
    -------
    Cholesky
        The supernodal factor.

    Raises
    ------
    NotPositiveDefiniteError
        If A is indefinite, or singular within the rounding of its entries.
    TooLargeError
        If the factor would not fit in memory.

    References
    ----------
    P. Amestoy, T. Davis and I. Duff, "An approximate minimum degree ordering algorithm", 1996.

    A. George, "Nested dissection of a regular finite element mesh", 1973.

    Examples
    --------
    >>> import gmrf_enkf as ge
    >>> ge.linalg.cholesky([[4.0, 2.0], [2.0, 2.0]], ordering="natural").L.toarray()
    array([[2., 0.],
           [1., 1.]])
    """
    A, rows = square(A, [], "A", "")
    matrix = as_csr(A, "A")
    if matrix.shape[0] != matrix.shape[1] or not is_symmetric(matrix):  # That test is quicker than a transpose.
        matrix = as_symmetric(matrix, "A")
    if matrix.shape[0] == 0:
        raise ValueError("A must have at least one row")
    with use_workers(workers := None if workers is None else as_count(workers, "workers", 1)):
        return Cholesky(checked(analyse_pattern(matrix, ordering), matrix, rounding=rounding_of(A)), (rows,), workers)


def _is_plain_csr(A: Any) -> bool:
    """Return whether the kernels can read A as it is, without a copy."""
    return sp.issparse(A) and A.format == "csr" and A.dtype == np.float64 and A.data.flags.behaved


def _spread_over(pattern: sp.csr_array, A: sp.csr_array) -> sp.csr_array:
    """Return A with stored zeros wherever else the pattern has an entry, and refuse entries outside it."""
    if A.shape != pattern.shape:
        raise ValueError(f"A has the shape {A.shape}, but the factor's matrix has {pattern.shape}")
    A.eliminate_zeros()
    result = sum_keeping_zeros(A, with_data(pattern, np.zeros(pattern.nnz)))
    if result.nnz != pattern.nnz:
        extra = with_data(A, np.ones(A.nnz, bool)) > pattern
        raise ValueError(
            f"A[{rows_of(extra.indptr)[0]}, {extra.indices[0]}] is outside the pattern that was analysed. "
            "Call cholesky(A) for a new pattern."
        )
    return result
