"""What the filter adds to a sparse model S, as hidden nodes that are parents of the state's.

    C = (1 − share) S + share Σ_r diag(w_r) P diag(w_r) + E

P is the members' covariance, w_r holds the weights of region r, and E is a diagonal of extra variances. So the state is
the sparse model's, scaled, plus V h. V has a column for each member in each region, and one for each entry of E.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, index_arrays, offsets_of
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import Memo
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._covariance import Additions
from gmrf_enkf.linalg._lanes import load, store, zero_like
from gmrf_enkf.linalg._triangular import Csr


@dataclass(frozen=True, eq=False)
class Blend:
    """`data` is the standardised ensemble by rows, and `extra` holds each row's extra variance.

    `regions` has a column w_r for each region. Without it there is one, and a lane's P leaves its own member out.
    """

    data: Floats
    share: float
    extra: Floats
    regions: sp.csr_array | None = None
    memo: Memo = dataclasses.field(default_factory=Memo, init=False)

    @property
    def directions(self) -> Floats:
        return self.data if self.share else self.data[:, :0]

    def additions(self, K: Csr, members: Sequence[int], shares: Any = None) -> Additions:
        """For lanes that each hold one of these members, or −1 for none, and perhaps have `shares` of their own."""
        dtype, count, rows = K[2].dtype, self.directions.shape[1], np.flatnonzero(self.extra).astype(np.int32)
        start, seen, values = self.memo.get(f"K V {dtype}", lambda: self._seen_by(K))
        shares = np.broadcast_to(self.share if shares is None else shares, len(members))
        weights = np.full((len(members), count), 1 / (self.data.shape[1] - 1))
        for lane, member in enumerate(members):
            if count and self._leaves_out(member):  # Its weight is negative, since leaving moves the mean along it.
                weights[lane], weights[lane, member] = 1 / (count - 2), -1 / ((count - 1) * (count - 2))
        scale, weights = _lanes.pack(1 - shares[:, None], dtype), _lanes.pack(shares[:, None] * weights, dtype)
        return Additions(scale, rows, self.extra[rows].astype(dtype), start, seen, values, weights)

    def add_to(self, states: Floats, hidden: Floats) -> None:
        """x ← x + V h, for the members' hidden nodes."""
        if self.share:
            regions = self._regions()
            _add_regions(*index_arrays(regions), regions.data, self.data, hidden, states)

    def root(self, member: int, share: float | None = None) -> sp.csr_array:
        """The matrix that turns white noise into this member's hidden nodes, perhaps under a `share` of its own."""
        share = self.share if share is None else share
        count, white = self.directions.shape[1], np.eye(self.directions.shape[1])
        if count and self._leaves_out(member):
            white[:, member] = white[member] = 0.0
            white -= np.outer(white.sum(axis=1), white.sum(axis=0)) / (count - 1)
        white *= np.sqrt(share / max(count - 1 - self._leaves_out(member), 1))
        blocks = [sp.csr_array(white)] * self._regions().shape[1]
        return sp.csr_array(sp.block_diag([*blocks, sp.diags_array(np.sqrt(self.extra[self.extra > 0]))]))

    def columns(self) -> sp.csr_array:
        """V, for drawing and for the direct solvers."""

        def make() -> sp.csr_array:
            entries, (n, count) = self._regions().T.tocoo(), self.directions.shape
            ends = np.repeat(entries.col, count), (entries.row[:, None] * count + np.arange(count)).ravel()
            values = (entries.data[:, None] * self.directions[entries.col]).ravel()
            members = sp.csr_array((values, ends), shape=(n, entries.shape[0] * count))
            return sp.csr_array(sp.hstack([members, sp.eye_array(n, format="csr")[:, np.flatnonzero(self.extra)]]))

        return self.memo.get("V", make)

    def _leaves_out(self, member: int) -> bool:
        return self.regions is None and member >= 0

    def _regions(self) -> sp.csr_array:
        if self.regions is not None:
            return self.regions
        n = len(self.data)
        return self.memo.get("everywhere", lambda: sp.csr_array(np.ones((n, 1))))

    def _seen_by(self, K: Csr) -> tuple[Ints, Ints, Floats]:
        """The rows of each K V_r that are not 0."""
        if not self.share:
            return np.zeros(1, np.int64), np.empty(0, np.int32), np.empty((0, 0), K[2].dtype)
        regions, count = (*index_arrays(self._regions()), self._regions().data), self._regions().shape[1]
        ends, rows, values = np.zeros(count, np.int64), np.empty(0, np.int32), np.empty((0, 0), K[2].dtype)
        _see_regions(K, regions, self.data, ends, np.full(count, -1), rows, values)
        start = offsets_of(ends)
        rows, values = np.empty(start[-1], np.int32), np.zeros((start[-1], self.data.shape[1]), K[2].dtype)
        _see_regions(K, regions, self.data, start[:-1].copy(), np.full(count, -1), rows, values)
        return start, rows, values


@kernel
def _see_regions(K: Csr, regions: Csr, data: Floats, ends: Ints, last: Ints, rows: Ints, values: Floats) -> None:
    """Append each row of K V_r to those of its region, at `ends`. Without room for `rows`, it only counts them."""
    (k_start, k_columns, k), (w_start, w_regions, w) = K, regions
    for i in range(len(k_start) - 1):
        for p in range(k_start[i], k_start[i + 1]):
            for q in range(w_start[k_columns[p]], w_start[k_columns[p] + 1]):
                r = w_regions[q]
                ends[r], last[r] = ends[r] + (last[r] != i), i
                if len(rows):
                    rows[ends[r] - 1], weight, row, out = i, k[p] * w[q], data[k_columns[p]], values[ends[r] - 1]
                    for m in range(len(row)):
                        out[m] += weight * row[m]


@kernel
def _add_regions(start: Ints, regions: Ints, weights: Floats, data: Floats, hidden: Floats, states: Floats) -> None:
    for i in range(len(data)):
        for p in range(start[i], start[i + 1]):
            total = zero_like(states)
            for m in range(data.shape[1]):
                total += data[i, m] * load(hidden, regions[p] * data.shape[1] + m)
            store(states, i, load(states, i) + weights[p] * total)
