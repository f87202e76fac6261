"""An observation in whitened form, d = Kx + white noise, so that KᵀK = HᵀRH."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, same_pattern, scaled_rows, with_data
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._threads import Memo
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._parents._structure import Structure
from gmrf_enkf.linalg._penalised import Penalised
from gmrf_enkf.linalg._supernodal._factor import INTRINSIC, factorise
from gmrf_enkf.linalg._supernodal._symbolic import analyse_pattern
from gmrf_enkf.linalg._triangular import Csr
from gmrf_enkf.observations._noise import Noise


@dataclass(frozen=True, eq=False)
class PatternKey:
    """Equal for matrices with the same pattern on the same graph."""

    matrix: sp.csr_array
    domain: Domain

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PatternKey) and self.domain is other.domain and same_pattern(self.matrix, other.matrix)


class Likelihood:
    """K and d, and the forms of them that the solvers need. Each is made once, for all members."""

    def __init__(self, values: Floats, H: sp.csr_array, noise: Noise) -> None:
        self._values = values
        self._H = H
        self._noise = noise
        self._memo = Memo()
        self.d = noise.root @ values

    @functools.cached_property
    def K(self) -> sp.csr_array:
        return self._whitened()

    def _whitened(self) -> sp.csr_array:
        root = self._noise.root
        return scaled_rows(self._H, root.data) if self._noise.is_independent else sp.csr_array(root @ self._H)

    def by_rows(self, structure: Structure, dtype: Any = np.float64) -> Csr:
        """K for states that are arranged as `structure.rows()` is."""
        K = self._H if self._noise.is_independent else self.K
        columns = self._memo.get("by rows", lambda: structure.places()[K.indices], structure)
        entries = self._memo.get(
            "entries", lambda: self._whitened().data.astype(dtype, copy=False), np.dtype(dtype).char
        )
        return K.indptr.astype(np.int64, copy=False), columns, entries

    def through(self, matrix: sp.csr_array) -> "Likelihood":
        """The likelihood of z, where x = matrix z."""
        return Likelihood(self._values, sp.csr_array(self._H @ matrix), self._noise)

    def information(self) -> sp.csr_array:
        """HᵀRH in full."""
        return _gram(self._H, self._noise.precision)

    def logdet(self) -> float:
        """That of R."""
        R = self._noise.precision
        if R.nnz == R.shape[0]:
            return float(np.log(R.data).sum())
        return self._memo.get("logdet", lambda: factorise(analyse_pattern(R), R.data).logdet())

    def system(self, Q: sp.csr_array, domain: Domain) -> Penalised:
        """The direct solver for Q + HᵀRH, for every Q with this pattern. Q may have hidden nodes after the graph's."""

        def label(column: int) -> object:
            return domain.label(column) if column < len(domain) else "hidden"

        return self._memo.get("system", lambda: self.new_system(Q, label), PatternKey(Q, domain))

    def new_system(self, Q: sp.csr_array, label: Callable[[int], object]) -> Penalised:
        describe = functools.partial(describe_breakdown, label)
        wide = _wide_rows(self.K) if len(_wide_rows(self._H)) else np.empty(0, np.int64)
        if len(wide) == 0:
            return Penalised(Q, self.K, self.information(), wide, describe)
        _memory.require(48.0 * len(wide) * Q.shape[0], f"A solve with {len(wide):,} wide rows of H", "Use Whitened.")
        narrow = self.K[np.setdiff1d(np.arange(len(self.d)), wide)]
        return Penalised(Q, self.K, _gram(narrow, sp.eye_array(narrow.shape[0], format="csr")), wide, describe)


def describe_breakdown(label: Callable[[int], object], column: int) -> str:
    return (
        f"The precision is not positive definite: it is singular, or worse, at node {label(column)!r}. "
        f"If it is your own, check that row. {INTRINSIC} If it was drawn, use more members, fewer parents or "
        "AdaptivePrior, or give very precise observations a larger variance."
    )


def _wide_rows(H: sp.csr_array) -> Ints:
    """The rows that would fill a factor, such as a global mean, if they are few enough to treat apart."""
    n = H.shape[1]
    wide = np.flatnonzero(np.diff(H.indptr) > max(64, 4 * np.sqrt(n)))
    return wide if len(wide) <= n / 8 else wide[:0]


def pattern_of_gram(H: sp.csr_array) -> sp.csr_array:
    """Stored zeros wherever HᵀH can have an entry."""
    ones = with_data(H, np.ones(H.nnz, bool))
    widths = np.diff(H.indptr).astype(float)
    _memory.require(40 * min(widths @ widths, float(H.shape[1]) ** 2), "HᵀH", "Give each row of H fewer entries.")
    pattern = (ones.T.tocsr() @ ones).T.tocsr()  # It is symmetric, and transposing sorts the rows.
    return with_data(pattern, np.zeros(pattern.nnz))


def _gram(H: sp.csr_array, R: sp.csr_array) -> sp.csr_array:
    """HᵀRH, with a symmetric pattern even where terms cancel."""
    widths = np.diff(H.indptr).astype(float)
    entries = min(widths @ (with_data(R, np.ones(R.nnz)) @ widths), float(H.shape[1]) ** 2)
    _memory.require(40 * entries, "HᵀRH", "Filter with the Whitened update, which does not form it.")
    product = H.T.tocsr() @ (R @ H)
    return sp.csr_array((product + product.T) / 2).sorted_indices()
