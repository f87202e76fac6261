"""Observed values that are linear in the state: y = H x + noise, the noise itself, and the whitened likelihood."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import (
    Bools,
    Floats,
    Ints,
    as_floats,
    as_symmetric,
    inverse_of,
    offsets_of,
    ranges,
    rows_of,
    same_pattern,
    scaled_rows,
    with_data,
)
from gmrf_enkf._domains._domain import Domain
from gmrf_enkf._parents._structure import Structure
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._threads import Memo, serial_blas
from gmrf_enkf.linalg._csr import Csr
from gmrf_enkf.linalg._factor import INTRINSIC, checked, describe_row, factorise, rounding_of
from gmrf_enkf.linalg._penalised import Penalised
from gmrf_enkf.linalg._schur import local_schur_complement, sandwich, schur_complement, submatrix
from gmrf_enkf.linalg._symbolic_analysis import analyse_pattern
from gmrf_enkf.observations._counts import Counts


@dataclass(frozen=True, eq=False)
class LinearData:
    """The values y = H x + noise that are in use, where H has the shape (values, nodes).

    `numbers` holds each value's index among those that the user gave, of which `missing` were left out.
    """

    values: Floats
    H: sp.csr_array
    noise: Noise
    numbers: Ints
    missing: int = 0
    memo: Memo = dataclasses.field(default_factory=Memo, init=False)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def given(self) -> int:
        """The number of values that the user gave, including the missing ones."""
        return len(self) + self.missing

    @property
    def variance(self) -> Floats:
        return self.noise.variance

    def likelihood(self) -> Likelihood:
        """Return the whitened form of these data, which is made only once."""
        return self.memo.get("likelihood", lambda: Likelihood(self.values, self.H, self.noise))

    def touching(self, columns: Ints) -> Ints:
        """Return the rows of H that have an entry in these columns. The cost does not grow with H's width."""

        def by_column() -> tuple[Ints, Ints]:
            order = np.argsort(self.H.indices, kind="stable")
            return self.H.indices[order], rows_of(self.H.indptr)[order]

        ordered, rows = self.memo.get("by column", by_column)
        first, stop = (np.searchsorted(ordered, columns.astype(ordered.dtype), side) for side in ("left", "right"))
        return np.unique(rows[ranges(first, stop - first)])

    def moved(self, first: int, count: int) -> LinearData:
        """Return these data for a larger state of `count` nodes, in which H's columns start at `first`."""
        return replace(self, H=sp.csr_array((self.H.data, self.H.indices + first, self.H.indptr), (len(self), count)))

    def only(self, kept: Ints, H: sp.csr_array | None = None) -> LinearData:
        """Return the values at these indices. If `H` is given, it replaces their rows of the operator."""
        H = self.H[kept] if H is None else H
        return LinearData(self.values[kept], H, _marginal_noise(self.noise, kept), self.numbers[kept], self.missing)

    def tempered(self, factors: Floats | float) -> LinearData:
        """Multiply each value's noise variance by its factor, as ES-MDA does. The correlations stay."""
        if np.all(factors == 1):
            return self
        precision, root, variance = self.noise
        scales = np.broadcast_to(factors, len(self)) ** -0.5
        precision = scaled_rows(with_data(precision, precision.data * scales[precision.indices]), scales)
        return replace(
            self, noise=Noise(precision, with_data(root, root.data * scales[root.indices]), variance * factors)
        )

    def in_units(self, offset: Floats, scale: Floats) -> LinearData:
        """Return the same data as an observation of the standardised state (x − offset) / scale.

        A node whose scale is 0 is known exactly. An independent value that sees only such nodes is dropped.
        """
        H = with_data(self.H, self.H.data * scale[self.H.indices])
        if not scale.all():
            H = H.copy()
            H.eliminate_zeros()
        values = self.values - self.H @ offset
        noise = self.noise
        useful: Bools = (np.diff(H.indptr) > 0) | (np.diff(noise.precision.indptr) > 1)
        if useful.all():
            return replace(self, values=values, H=H)
        root = noise.root[:, useful]
        noise = Noise(noise.precision[useful][:, useful], root[np.diff(root.indptr) > 0], noise.variance[useful])
        return LinearData(values[useful], H[useful], noise, self.numbers[useful], self.missing)


class Placed(NamedTuple):
    """Observed values whose H has a column for each node. If they are `counts`, `data.noise` is not used."""

    data: LinearData
    counts: Counts | None


def first_numbers(parts: Iterable[LinearData]) -> Ints:
    """Number the given values through all the parts. Return each part's first number, and then the total."""
    return offsets_of(np.array([part.given for part in parts], np.int64))


def stacked(parts: list[LinearData], columns: int) -> LinearData:
    """Stack sets of data whose noises are independent of each other, and number the values through all of them."""
    if len(parts) == 1:
        return parts[0]
    if not parts:
        return LinearData(np.empty(0), sp.csr_array((0, columns)), independent_noise(np.empty(0)), np.empty(0, int))
    firsts = first_numbers(parts)[:-1]
    return LinearData(
        np.concatenate([part.values for part in parts]),
        sp.csr_array(sp.vstack([part.H for part in parts], "csr")),
        _stacked_noise([part.noise for part in parts]),
        np.concatenate([first + part.numbers for first, part in zip(firsts, parts, strict=True)]),
        sum(part.missing for part in parts),
    )


# ----------------------------------------------------------------------------------------------------------------------
# The noise, which users give as a variance, a standard deviation, a covariance or a precision.


class Noise(NamedTuple):
    """Gaussian noise: its sparse precision R, a root with rootᵀ root = R, and the variance of each value."""

    precision: sp.csr_array
    root: sp.csr_array
    variance: Floats

    @property
    def is_independent(self) -> bool:
        return bool(self.precision.nnz == len(self.variance))


def diagonal(values: Floats) -> sp.csr_array:
    """Return the CSR matrix with this diagonal. Zeros are stored too."""
    size = len(values)
    return sp.csr_array((values, np.arange(size, dtype=np.int32), np.arange(size + 1, dtype=np.int32)), (size, size))


def independent_noise(variance: Floats) -> Noise:
    """Return independent noise with these variances."""
    return Noise(diagonal(1 / variance), diagonal(variance**-0.5), variance)


def read_noise(used: Bools, **given: Any) -> Noise:
    """Check the user's noise, and return that of the values in use. `used` is a mask in the values' shape."""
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
    return independent_noise(variance)


def _correlated(name: str, matrix: sp.csr_array, kept: Ints, count: int, rounding: float) -> Noise:
    """Check a covariance or precision matrix for `count` values, and return the noise of those that are `kept`."""
    if matrix.shape != (count, count):
        raise ValueError(f"{name} has the shape {matrix.shape}, but there are {count} observations")
    if len(kept) == 0:
        return independent_noise(np.empty(0))

    def describe(observation: int) -> str:
        return (
            f"The noise's {name} is not positive definite: it is singular, or worse, at observation {observation}. "
            "Check that row, or add a small positive diagonal."
        )

    matrix.eliminate_zeros()
    rows = np.arange(count) if name == "precision" else kept
    part = submatrix(matrix, rows, rows)
    checked(analyse_pattern(part), part, lambda row: describe(rows[row]), rounding=rounding)
    if name == "precision":  # Leaving values out marginalises over them.
        precision = schur_complement(matrix, kept, describe)
    else:
        precision = sandwich(
            part,
            diagonal(np.ones(len(kept))),
            lambda row: describe(kept[row]),
            "The inverse of the noise's covariance",
            "Give the noise as a sparse precision.",
        )
    return noise_from_precision(precision, lambda row: describe(kept[row]))


def noise_from_precision(precision: sp.csr_array, describe: Callable[[int], str] = describe_row) -> Noise:
    """Return the noise with this precision. `describe` words the error if a row's pivot is not positive."""
    if precision.nnz == precision.shape[0] and (precision.diagonal() > 0).all():
        return independent_noise(1 / precision.data)
    factor = factorise(analyse_pattern(precision), precision.data, describe)
    return Noise(precision, factor.L[inverse_of(factor.symbolic.order)].T.tocsr(), factor.inverse_diagonal())


def _marginal_noise(noise: Noise, kept: Ints) -> Noise:
    """Return the marginal noise of the values at these indices."""
    if noise.is_independent or len(kept) == 0:
        return independent_noise(noise.variance[kept])
    return noise_from_precision(local_schur_complement(noise.precision, kept))


def _stacked_noise(noises: list[Noise]) -> Noise:
    """Join the noises of several sets of values that are independent of each other."""
    precisions, roots, variances = zip(*noises, strict=True)
    if all(noise.is_independent for noise in noises):
        return independent_noise(np.concatenate(variances))
    return Noise(sp.csr_array(sp.block_diag(precisions)), sp.csr_array(sp.block_diag(roots)), np.concatenate(variances))


# ----------------------------------------------------------------------------------------------------------------------
# The whitened form d = K x + white noise. With rootᵀ root = R, it has d = root y and K = root H, so KᵀK = HᵀRH.


@dataclass(frozen=True, eq=False)
class PatternKey:
    """A cache key that is equal for matrices with the same sparsity pattern on the same graph."""

    matrix: sp.csr_array
    domain: Domain

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PatternKey) and self.domain is other.domain and same_pattern(self.matrix, other.matrix)


class Likelihood:
    """The whitened values d and operator K, in each form that a solver needs. Each is made once for all members."""

    def __init__(self, values: Floats, H: sp.csr_array, noise: Noise) -> None:
        self._values = values
        self._H = H
        self._noise = noise
        self._memo = Memo()
        self.d = noise.root @ values

    @functools.cached_property
    def K(self) -> sp.csr_array:
        """The whitened operator, of the shape (values, nodes)."""
        return self._whitened()

    def _whitened(self) -> sp.csr_array:
        root = self._noise.root
        return scaled_rows(self._H, root.data) if self._noise.is_independent else sp.csr_array(root @ self._H)

    def by_rows(self, structure: Structure, dtype: Any = np.float64) -> Csr:
        """Return K's CSR arrays for the kernels, with its columns numbered as in `structure.rows()`."""
        K = self._H if self._noise.is_independent else self.K
        columns = self._memo.get("by rows", lambda: structure.row_of_node()[K.indices], structure)
        entries = self._memo.get(
            "entries", lambda: self._whitened().data.astype(dtype, copy=False), np.dtype(dtype).char
        )
        return K.indptr.astype(np.int64, copy=False), columns, entries

    def through(self, matrix: sp.csr_array) -> Likelihood:
        """Return the likelihood of z, where the state is x = matrix z."""
        return Likelihood(self._values, sp.csr_array(self._H @ matrix), self._noise)

    def information(self) -> sp.csr_array:
        """Return HᵀRH, which the data add to the state's precision."""
        return _gram(self._H, self._noise.precision)

    def logdet(self) -> float:
        """Return the log determinant of the noise's precision R."""
        R = self._noise.precision
        if R.nnz == R.shape[0]:
            return float(np.log(R.data).sum())
        return self._memo.get("logdet", lambda: factorise(analyse_pattern(R), R.data).logdet())

    def system(self, Q: sp.csr_array, domain: Domain) -> Penalised:
        """Return the direct solver of Q + HᵀRH. It is cached, and serves every Q with this sparsity pattern.

        Q may have hidden nodes after those of the graph.
        """

        def label(column: int) -> object:
            return domain.label(column) if column < len(domain) else "hidden"

        return self._memo.get("system", lambda: self.new_system(Q, label), PatternKey(Q, domain))

    def new_system(self, Q: sp.csr_array, label: Callable[[int], object]) -> Penalised:
        """Make the direct solver of Q + HᵀRH. `label` names a column's node in an error.

        Rows of H that would fill the factor stay out of it, and are added by a low-rank correction.
        """
        describe = functools.partial(describe_breakdown, label)
        wide = _wide_rows(self.K) if len(_wide_rows(self._H)) else np.empty(0, np.int64)
        if len(wide) == 0:
            return Penalised(Q, self.K, self.information(), wide, describe)
        _memory.require(48.0 * len(wide) * Q.shape[0], f"A solve with {len(wide):,} wide rows of H", "Use Whitened.")
        narrow = self.K[np.setdiff1d(np.arange(len(self.d)), wide)]
        return Penalised(Q, self.K, _gram(narrow, sp.eye_array(narrow.shape[0], format="csr")), wide, describe)


def describe_breakdown(label: Callable[[int], object], column: int) -> str:
    """Word the error for a factorisation that met a pivot that is not positive at this column."""
    return (
        f"The precision is not positive definite: it is singular, or worse, at node {label(column)!r}. "
        f"If it is your own, check that row. {INTRINSIC} If it was drawn, use more members, fewer parents or "
        "AdaptivePrior, or give very precise observations a larger variance."
    )


def _wide_rows(H: sp.csr_array) -> Ints:
    """Return the rows that would fill a factor, such as a global mean, if they are few enough to treat apart."""
    n = H.shape[1]
    wide = np.flatnonzero(np.diff(H.indptr) > max(64, 4 * np.sqrt(n)))
    return wide if len(wide) <= n / 8 else wide[:0]


def pattern_of_gram(H: sp.csr_array) -> sp.csr_array:
    """Return a matrix with a stored zero wherever HᵀH can have an entry."""
    ones = with_data(H, np.ones(H.nnz, bool))
    widths = np.diff(H.indptr).astype(float)
    _memory.require(40 * min(widths @ widths, float(H.shape[1]) ** 2), "HᵀH", "Give each row of H fewer entries.")
    pattern = (ones.T.tocsr() @ ones).T.tocsr()  # It is symmetric, and transposing sorts the rows.
    return with_data(pattern, np.zeros(pattern.nnz))


def _gram(H: sp.csr_array, R: sp.csr_array) -> sp.csr_array:
    """Return HᵀRH. Its pattern is symmetric even where terms cancel."""
    widths = np.diff(H.indptr).astype(float)
    entries = min(widths @ (with_data(R, np.ones(R.nnz)) @ widths), float(H.shape[1]) ** 2)
    _memory.require(40 * entries, "HᵀRH", "Filter with the Whitened update, which does not form it.")
    product = H.T.tocsr() @ (R @ H)
    return sp.csr_array((product + product.T) / 2).sorted_indices()
