"""What the filter adds to a sparse model S, as hidden nodes that are parents of the state's.

    C = (1 − regional − whole) S + regional Σ_r diag(w_r) P diag(w_r) + whole Σ_k diag(v_k) P diag(v_k) + E

P is the sample covariance, w_r holds the weights of region r, and E is a diagonal of extra variances. v_k holds the
weights of block k, within which P is not localised. As a rule there is one block, whose weights are all 1.

So the state is the sparse model's, scaled, plus V h. V has a column for each state in each region and each block, and
one for each entry of E. The kernels take the blocks as further regions.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Floats, Ints, index_arrays, offsets_of
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._compile import kernel
from gmrf_enkf._runtime._threads import Memo
from gmrf_enkf.linalg import _lanes
from gmrf_enkf.linalg._covariance import Additions
from gmrf_enkf.linalg._lanes import load, store, zero_like
from gmrf_enkf.linalg._triangular import Csr


@dataclass(frozen=True, eq=False)
class Blend:
    """`data` holds the standardised states by rows, `extra` each row's E, and `regions` a column w_r for each region.

    `blocks` has a column v_k for each block, and is None if `whole` is 0. In a block, a lane's P leaves its own
    member out.
    """

    data: Floats
    extra: Floats
    regional: float = 0.0
    regions: sp.csr_array | None = None
    whole: float = 0.0
    blocks: sp.csr_array | None = None
    memo: Memo = dataclasses.field(default_factory=Memo, init=False)

    @property
    def share(self) -> float:
        return self.regional + self.whole

    def additions(self, K: Csr, members: Sequence[int]) -> Additions:
        """For lanes that each hold one of these members, or −1 for none."""
        dtype = K[2].dtype
        count = self.data.shape[1]
        start, seen, values = self.memo.get(f"K V {dtype.char}", lambda: self._seen_by(K))
        weights = np.full((len(members), len(start) - 1, count), self.regional / (count - 1))
        of_blocks = weights[:, self._region_count :]
        for lane, member in enumerate(members if self.whole else ()):
            of_blocks[lane] = self.whole / (count - 1 - (member >= 0))
            if member >= 0:  # Its own weight is negative, since leaving moves the mean along it.
                of_blocks[lane, :, member] /= 1 - count
        rows = np.flatnonzero(self.extra).astype(np.int32)
        scale = _lanes.pack([[1 - self.share]], dtype)
        lanes = _lanes.pack(weights.reshape(len(members), -1), dtype)
        return Additions(scale, rows, self.extra[rows].astype(dtype), start, seen, values, lanes)

    def add_to(self, states: Floats, hidden: Floats) -> None:
        """x ← x + V h, for the states' hidden nodes."""
        if self.share:
            regions = self._regions()
            _add_regions(*index_arrays(regions), regions.data, self.data, hidden, states)

    def root(self, member: int) -> sp.csr_array:
        """The matrix that turns white noise into this member's hidden nodes."""
        count = self.data.shape[1]
        roots = [sp.eye_array(self._region_count * count) * np.sqrt(self.regional / (count - 1))]
        if self.blocks is not None:
            others = 1.0 * (np.arange(count) != member)
            centring = np.diag(others) - np.outer(others, others) / others.sum()
            roots += [sp.csr_array(centring * np.sqrt(self.whole / (others.sum() - 1)))] * self.blocks.shape[1]
        return sp.csr_array(sp.block_diag([*roots, sp.diags_array(np.sqrt(self.extra[self.extra > 0]))]))

    def columns(self) -> sp.csr_array:
        """V, for drawing and for the direct solvers."""

        def make() -> sp.csr_array:
            entries = self._regions().T.tocoo()
            n, count = self.data.shape
            ends = np.repeat(entries.col, count), (entries.row[:, None] * count + np.arange(count)).ravel()
            values = (entries.data[:, None] * self.data[entries.col]).ravel()
            members = sp.csr_array((values, ends), shape=(n, entries.shape[0] * count))
            return sp.csr_array(sp.hstack([members, sp.eye_array(n, format="csr")[:, np.flatnonzero(self.extra)]]))

        return self.memo.get("V", make)

    @property
    def _region_count(self) -> int:
        return 0 if self.regions is None else self.regions.shape[1]

    def _regions(self) -> sp.csr_array:
        """Return the columns of `regions`, followed by those of `blocks`."""
        if self.blocks is None:
            return sp.csr_array((len(self.data), 0)) if self.regions is None else self.regions
        if self.regions is None:
            return self.blocks
        return self.memo.get("regions", lambda: sp.csr_array(sp.hstack([self.regions, self.blocks], "csr")))

    def _seen_by(self, K: Csr) -> tuple[Ints, Ints, Floats]:
        """The rows of each K V_r that are not 0."""
        nothing = np.empty(0, np.int32), np.empty((0, 0), K[2].dtype)
        if not self.share:
            return np.zeros(1, np.int64), *nothing
        regions = (*index_arrays(self._regions()), self._regions().data)
        count = self._regions().shape[1]
        ends = np.zeros(count, np.int64)
        _see_regions(K, regions, self.data, ends, np.full(count, -1), *nothing)
        start = offsets_of(ends)
        size = float(start[-1]) * self.data.shape[1] * K[2].itemsize
        _memory.require(size, "The localised sample covariance", "Use EnKF(..., tiles=Tiles(size, halo)).")
        rows = np.empty(start[-1], np.int32)
        values = np.zeros((start[-1], self.data.shape[1]), K[2].dtype)
        _see_regions(K, regions, self.data, start[:-1].copy(), np.full(count, -1), rows, values)
        return start, rows, values


@kernel
def _see_regions(K: Csr, regions: Csr, data: Floats, ends: Ints, last: Ints, rows: Ints, values: Floats) -> None:
    """Append each row of K V_r to those of its region, at `ends`. Without room for `rows`, it only counts them."""
    k_start, k_columns, k = K
    w_start, w_regions, w = regions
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
