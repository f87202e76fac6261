"""Observed values that are linear in the state."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats, Ints, offsets_of, ranges, rows_of, scaled_rows, with_data
from gmrf_enkf._runtime._threads import Memo
from gmrf_enkf.observations import _noise
from gmrf_enkf.observations._counts import Counts
from gmrf_enkf.observations._likelihood import Likelihood
from gmrf_enkf.observations._noise import Noise


@dataclass(frozen=True, eq=False)
class LinearData:
    """values = H x + noise. `numbers` holds each value's number among those given, of which `missing` were left out."""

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
        """How many values there were, with the missing ones."""
        return len(self) + self.missing

    @property
    def variance(self) -> Floats:
        return self.noise.variance

    def likelihood(self) -> Likelihood:
        return self.memo.get("likelihood", lambda: Likelihood(self.values, self.H, self.noise))

    def touching(self, columns: Ints) -> Ints:
        """The rows of H that have an entry in these columns. Nothing here grows with H's number of columns."""

        def by_column() -> tuple[Ints, Ints]:
            order = np.argsort(self.H.indices, kind="stable")
            return self.H.indices[order], rows_of(self.H.indptr)[order]

        ordered, rows = self.memo.get("by column", by_column)
        first, stop = (np.searchsorted(ordered, columns.astype(ordered.dtype), side) for side in ("left", "right"))
        return np.unique(rows[ranges(first, stop - first)])

    def moved(self, first: int, count: int) -> LinearData:
        """With H's columns placed from `first` on, among `count`."""
        return replace(self, H=sp.csr_array((self.H.data, self.H.indices + first, self.H.indptr), (len(self), count)))

    def only(self, kept: Ints, H: sp.csr_array | None = None) -> LinearData:
        """These values alone, perhaps seen through another H."""
        H = self.H[kept] if H is None else H
        return LinearData(self.values[kept], H, _noise.subset(self.noise, kept), self.numbers[kept], self.missing)

    def tempered(self, factors: Floats | float) -> LinearData:
        """With each value's variance times its factor. The noise's correlations stay."""
        if np.all(factors == 1):
            return self
        precision, root, variance = self.noise
        scales = np.broadcast_to(factors, len(self)) ** -0.5
        precision = scaled_rows(with_data(precision, precision.data * scales[precision.indices]), scales)
        return replace(
            self, noise=Noise(precision, with_data(root, root.data * scales[root.indices]), variance * factors)
        )

    def in_units(self, offset: Floats, scale: Floats) -> LinearData:
        """The observation of (x − offset) / scale. Nodes of scale 0 are known, and values that see only them go."""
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
    """Values on a graph. If they are `counts`, the noise of `data` means nothing."""

    data: LinearData
    counts: Counts | None


def first_numbers(parts: Iterable[LinearData]) -> Ints:
    """Where each set's values start when they are numbered through all, and then where the last one's end."""
    return offsets_of(np.array([part.given for part in parts], np.int64))


def stacked(parts: list[LinearData], columns: int) -> LinearData:
    """Several sets with independent noise as one, numbered through all."""
    if len(parts) == 1:
        return parts[0]
    if not parts:
        return LinearData(np.empty(0), sp.csr_array((0, columns)), _noise.independent(np.empty(0)), np.empty(0, int))
    firsts = first_numbers(parts)[:-1]
    return LinearData(
        np.concatenate([part.values for part in parts]),
        sp.csr_array(sp.vstack([part.H for part in parts], "csr")),
        _noise.stack([part.noise for part in parts]),
        np.concatenate([first + part.numbers for first, part in zip(firsts, parts, strict=True)]),
        sum(part.missing for part in parts),
    )
