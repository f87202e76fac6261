"""A dask-backed ensemble as chunks that each hold all members, and back in the form in which it came."""

from collections.abc import Iterator, Mapping
from typing import Any

import dask.array as da
import numpy as np

from gmrf_enkf._arrays import Ints
from gmrf_enkf.graphs._domains._domain import Domain
from gmrf_enkf.graphs._domains._grid import Grid
from gmrf_enkf.graphs._domains._variables import Variables
from gmrf_enkf.graphs._states._forms import Form, Part, check_counts, masked_grid
from gmrf_enkf.graphs._states._layout import Layout


class ChunkedPart(Part):
    """`array` is the arranged dask array, with all members in each chunk."""

    def _take(self, given: Any) -> None:
        source = da.asanyarray(given)
        name = self.name
        if source.dtype.kind not in "biuf":
            raise ValueError(f"{name} must hold real numbers, not {source.dtype}")
        self.array: Any = self.arrangement.apply(source)
        self._grid = masked_grid(self.array.shape, self.domain, name)
        self._chunks = source.chunks

    def cut(self, side: int) -> None:
        """Choose the chunks. A lattice's are boxes of this side."""
        boxed = isinstance(self.domain, Grid) and self.array.shape[-len(self.domain.shape) :] == self.domain.shape
        self.array = self.array.rechunk({0: -1, **dict.fromkeys(range(1, self.array.ndim), side if boxed else "auto")})
        self._ends = [np.append(0, np.cumsum(sizes)) for sizes in self.array.chunks[1:]]

    def pieces(self, columns: Ints) -> Iterator[tuple[tuple[int, ...], Ints, Ints]]:
        """For each chunk with some of these columns: its index, their offsets in it, and their places."""
        places = np.flatnonzero((columns >= self.columns.start) & (columns < self.columns.stop))
        nodes = columns[places] - self.columns.start
        cells = np.unravel_index(nodes if self._grid is None else self._grid.flat_of(nodes), self.array.shape[1:])
        blocks = [np.searchsorted(ends, own, "right") - 1 for ends, own in zip(self._ends, cells, strict=True)]
        offsets = np.zeros(len(nodes), np.int64)
        for ends, block, own in zip(self._ends, blocks, cells, strict=True):
            offsets = offsets * (ends[block + 1] - ends[block]) + own - ends[block]
        numbers = np.ravel_multi_index(tuple(blocks), self.array.numblocks[1:])
        order = np.argsort(numbers, kind="stable")
        for run in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(order) else ():
            yield tuple(int(block[run[0]]) for block in blocks), offsets[run], places[run]

    def nodes_in(self, index: tuple[int, ...]) -> tuple[Ints, Ints]:
        """The offsets of a chunk's active cells, and their columns."""
        box = np.ix_(*(np.arange(ends[i], ends[i + 1]) for ends, i in zip(self._ends, index, strict=True)))
        nodes = np.ravel_multi_index(box, self.array.shape[1:]).ravel()
        nodes = nodes if self._grid is None else self._grid.columns_of(nodes)
        return np.flatnonzero(nodes >= 0), nodes[nodes >= 0].astype(np.int64) + self.columns.start

    def as_given(self, array: Any) -> Any:
        """A dask array that lies as `array` does, with the axes and the chunks that came."""
        return self.arrangement.undo(self.with_copies(self.array, array)).rechunk(self._chunks)  # type: ignore[attr-defined]

    def as_state(self, state: Any, is_difference: bool) -> Any:
        """In the chunks that a member came in."""
        dim = self.arrangement.dims[0]
        found = super().as_state(state, is_difference)
        chunks = self._chunks[:dim] + self._chunks[dim + 1 :]
        return found.rechunk(chunks) if self.labelled is None else found.copy(data=found.data.rechunk(chunks))


def chunked_form(
    ensemble: Any, domain: Domain, member_dim: str | None, layout: Layout | None, side: int
) -> Form[ChunkedPart]:
    if isinstance(domain, Variables) and not isinstance(ensemble, Mapping):
        raise ValueError("A chunked ensemble of several variables must be a dict or a Dataset")
    form = Form(ensemble, domain, member_dim, layout, ChunkedPart, lazily=True)
    check_counts({key: part.array for key, part in form.parts.items()})
    for part in form.parts.values():
        part.cut(side)
    return form
