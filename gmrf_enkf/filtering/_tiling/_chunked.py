"""A dask-backed ensemble, during an analysis by tiles."""

import warnings
from collections.abc import Callable, Hashable
from functools import partial
from operator import itemgetter
from typing import Any

import dask
import numpy as np
from dask.array.utils import meta_from_array

from gmrf_enkf._arrays import Bools, Floats, Ints
from gmrf_enkf._runtime._executors import on_one_thread
from gmrf_enkf.filtering._calibration._bounds import Bounded, Bounds, Limits, is_rounding
from gmrf_enkf.filtering._members import Predicted
from gmrf_enkf.filtering._observed._augmented import Augmented
from gmrf_enkf.filtering._observed._innovations import Innovations
from gmrf_enkf.filtering._observed._screen import Coast, Comparison, check_coast
from gmrf_enkf.filtering._settings import Iteration, Settings
from gmrf_enkf.filtering._tally import Tally
from gmrf_enkf.filtering._tiling import _chunk_tasks
from gmrf_enkf.filtering._tiling._chunk_graph import Arrays, ChunkGraph, Index, chunk_key, chunks_of, scheduling
from gmrf_enkf.filtering._tiling._cluster import client_of, detached
from gmrf_enkf.filtering._tiling._tiled import Packed, Tiling, pack, seam, without_inflation
from gmrf_enkf.graphs._domains._variables import spans_of
from gmrf_enkf.graphs._states._archive import GivenArchive, refuse_fills
from gmrf_enkf.graphs._states._chunks import ChunkedPart, chunked_form
from gmrf_enkf.graphs._states._ensemble import (
    ALL_FILL,
    all_nan,
    check_enough,
    check_finite,
    filled_members,
    warn_of_failed,
)
from gmrf_enkf.graphs._states._extent import Extent, joined
from gmrf_enkf.graphs._states._layout import Layout
from gmrf_enkf.observations._unplaced import Unplaced


class MembersInChunks:
    """See `Members`. The ensemble is on the workers, in `arrays`. It is read once, and checked as it is."""

    def __init__(
        self,
        settings: Settings,
        ensemble: Any,
        member_dim: str | None,
        layout: Layout | None,
        archive: GivenArchive | None = None,
    ) -> None:
        assert settings.tiles is not None
        self._form = form = chunked_form(ensemble, settings.domain, member_dim, layout, settings.tiles.size)
        self._settings = settings
        self._parts = form.parts
        self._options = scheduling(settings)
        self.frame = form.layout.frame
        self.bounded = settings.bounds(form.layout.frame)
        self._found: Bounded | None = None
        self._in_run = layout is not None
        (self.arrays,) = dask.persist({name: part.array for name, part in form.parts.items()}, **self._options)
        self._forecast: Arrays = self.arrays
        self._check()
        self._archive: dict[Hashable, ChunkedPart] = {}
        if archive:
            chunked = partial(chunked_form, archive.given, settings.domain, None, side=settings.tiles.size)
            self._archive = archive.memo.get("chunks", lambda: self._checked(archive.opened(self.frame, chunked).parts))

    @property
    def count(self) -> int:
        return len(self._working)

    def _checked(self, archive: dict[Hashable, ChunkedPart]) -> dict[Hashable, ChunkedPart]:
        arrays = {name: part.array for name, part in archive.items()}
        refuse_fills(self._extents_of(archive, arrays, slice(None)), self._settings.domain.label)
        return archive

    def _extents_of(
        self, parts: dict[Hashable, ChunkedPart], arrays: Arrays, working: Ints | slice
    ) -> list[Extent | None]:
        """Return each variable's extent, from one pass over the chunks."""
        graph = ChunkGraph(*arrays.values())
        chunks, keys = [], []
        for name, index, offsets, _ in chunks_of(parts):
            chunks.append((name, index))
            task = partial(_chunk_tasks.extent, graph.once(offsets), working, parts[name].validity)
            keys.append(graph.add(task, chunk_key(arrays[name], index)))
        extents: dict[Hashable, Extent | None] = dict.fromkeys(parts)
        for (name, index), own in zip(chunks, graph.listed(keys)().compute(**self._options), strict=True):
            extents[name] = joined(extents[name], own and own.at(parts[name].nodes_in(index)[1]))
        return [extents[name] for name in spans_of(self._settings.domain)]

    def keep_within(self, found: Bounded) -> None:
        self._found = found

    def _bounds_at(self, columns: Ints) -> Bounds:
        return Bounds(self._limits_at(columns), self._found and self._found.at(columns))

    def _limits_at(self, columns: Ints) -> Limits | None:
        return self.bounded and self.bounded.at(columns)

    def _check(self) -> None:
        graph = ChunkGraph(*self.arrays.values())
        chunks = []
        keys = []
        for name, index, offsets, columns in chunks_of(self._parts):
            survey = partial(_chunk_tasks.survey, graph.once(offsets), self._limits_at(columns))
            chunks.append((name, index))
            keys.append(graph.add(survey, chunk_key(self.arrays[name], index)))
        found = dict(zip(chunks, graph.listed(keys)().compute(**self._options), strict=True))
        lost = {name: np.all([found[chunk].lost for chunk in chunks if chunk[0] == name], 0) for name in self._parts}
        self._working = np.arange(len(next(iter(self.arrays.values()))))
        self.failed = self._working[:0]
        self._leave_out(*all_nan(lost))
        for chunk, each in found.items():
            if each.faulty[self._working].any():
                self._explain(*chunk, np.inf)
        self._extents = self._extents_of(self._parts, self.arrays, self._working)
        while (failed := filled_members(self._extents, self._working, self._settings.domain.label)).any():
            self._leave_out(failed, ALL_FILL)
            self._extents = self._extents_of(self._parts, self.arrays, self._working)
        largest = dict.fromkeys(self._parts, 0.0)
        for (name, _), each in found.items():
            largest[name] = max(largest[name], each.largest[self._working].max())
        for (name, index), each in found.items():
            if not is_rounding(each.excess, largest[name])[self._working].all():
                self._explain(name, index, largest[name])

    def _leave_out(self, failed: Bools, fault: str) -> None:
        """Set aside the marked ones among the working members, of which `fault` is true."""
        numbers, self._working = self._working[failed], self._working[~failed]
        self.failed = np.union1d(self.failed, numbers)
        check_enough(self._working, numbers, fault)
        warn_of_failed(numbers, fault)

    def _explain(self, name: Hashable, index: Index, largest: float) -> None:
        """Fetch a faulty chunk, and raise the error that names its member and its node."""
        offsets, columns = self._parts[name].nodes_in(index)
        values = _chunk_tasks.take(
            pack(offsets), self._working, self.arrays[name].blocks[(0, *index)].compute(**self._options)
        )

        def label(column: int) -> Any:
            return self._settings.domain.label(int(columns[column]))

        check_finite(values, self._working, label)
        if limits := self._limits_at(columns):
            limits.check(values, self._working, label, largest)

    def predict(self, observed: Augmented) -> None:
        if len(observed.places):
            raise ValueError(
                "A non-linear observation needs an ensemble that is in memory. Call compute() on it first."
            )

    def compare(self, observed: Augmented) -> Comparison:
        """Each value is compared with the members in the first tile that holds it."""
        graph = ChunkGraph(*self.arrays.values())
        obs = observed.obs
        tiling = Tiling(self._settings, obs, observed.places, keep=False)
        waiting = np.ones(len(obs), bool)
        rows, keys = [], []
        for tile in tiling.tiles():
            held = tiling.held(tile)
            rows.append(held[waiting[held]])
            waiting[held] = False
            look = partial(_chunk_tasks.look, tiling.matrix(tile, rows[-1]))
            keys.append(graph.add_apart(look, graph.gather(self._parts, self.arrays, tile.columns, self._working)))
        found = np.zeros((6, len(obs)))
        for own, values in zip(rows, graph.listed(keys)().compute(**self._options), strict=True):
            found[:, own] = values
        mean, spread, acting, *coast = found
        self._acting = obs.numbers[acting > 0]
        innovations = Innovations(obs.values - mean, mean, spread, np.sqrt(obs.variance))
        comparison = Comparison(innovations, acting > 0, self._extents, observed.kinds(obs.H.indices), self.count)
        check_coast(obs, observed.interpolated, Coast(*coast), comparison)
        return comparison

    def update(self, iteration: Iteration, tally: Tally, last: bool) -> None:
        """The result is computed, and stays where Dask keeps it. In a run it forgets how it was made."""
        if not np.isin(iteration.obs.numbers, self._acting).any():
            iteration = without_inflation(iteration)
        archived = (part.array for part in self._archive.values())
        graph = ChunkGraph(*self.arrays.values(), *self._forecast.values(), *archived)
        changes, tallies = self._add_tiles(graph, iteration)
        blocks: dict[Hashable, dict[Index, Any]] = {name: {} for name in self._parts}
        seams = []
        sums = {name: list[Any]() for name in self._parts}
        for name, index, cells, columns in chunks_of(self._parts):
            own = changes.get((name, index), [])
            offsets = graph.once(cells)
            bounds = self._bounds_at(columns)
            tiles = [tile for tile, _ in own]
            assemble = partial(_chunk_tasks.assemble, offsets, self._working, bounds, tiles)
            both = graph.add(assemble, chunk_key(self.arrays[name], index), *(key for _, key in own))
            blocks[name][0, *index] = block = graph.add(itemgetter(0), both)
            seams.append(graph.add(itemgetter(1), both))
            if last and len(columns):
                before = chunk_key(self._forecast[name], index)
                sums[name].append(graph.add(partial(_chunk_tasks.narrowed, offsets, self._working), before, block))
        arrays = {
            name: graph.array(blocks[name], old.chunks, meta_from_array(old, dtype=float))
            for name, old in self.arrays.items()
        }
        lists = [graph.listed(keys) for keys in (tallies, seams, *sums.values())]
        self.arrays, results = dask.persist(
            {name: make() for name, make in arrays.items()}, [make() for make in lists], **self._options
        )
        # With no reference left here, the workers drop each chunk of the forecast as soon as it has served.
        del graph, arrays, lists
        self._forecast = {} if last else self._forecast
        tallies, seams, *totals = dask.compute(*results, **self._options)
        tally.add_tiles(tallies, seam(sum(seams, np.zeros(2))))
        self._sums = {name: sum(own, np.zeros(3)) for name, own in zip(sums, totals, strict=True)}
        if last and self._in_run and (client := client_of(next(iter(self.arrays.values())))):
            self.arrays = {name: detached(client, array) for name, array in self.arrays.items()}

    def predicted(self, parts: list[Unplaced]) -> Callable[[], list[Predicted]]:
        """It takes another pass over the chunks, and holds on to the present ones alone."""
        arrays = {name: self._parts[name].as_given(array) for name, array in self.arrays.items()}
        return partial(_predicted, self._settings, self._form.as_ensemble(arrays), self._form.layout, parts)

    def result(self) -> tuple[Any, Any, Any, dict[Hashable, Floats]]:
        """The mean and the standard deviation are lazy."""
        form = self._form
        arrays = {name: self._parts[name].as_given(array) for name, array in self.arrays.items()}
        mean = form.as_state(self._moment(0))
        std = form.as_state(self._moment(1), is_difference=True)
        return form.as_ensemble(arrays), mean, std, self._sums

    def _add_tiles(
        self, graph: ChunkGraph, iteration: Iteration
    ) -> tuple[dict[tuple[Hashable, Index], list[tuple[tuple[Packed, Packed], Any]]], list[Any]]:
        """For each chunk: the offsets, weights and key of each tile's changes there. And the keys of the work."""
        changes: dict[tuple[Hashable, Index], list[tuple[tuple[Packed, Packed], Any]]] = {}
        tiling = Tiling(self._settings, iteration.obs, iteration.places, keep=False)
        tallies = []
        for number, tile in enumerate(tiling.tiles()):
            task = tiling.task(number, tile, iteration, self._bounds_at(tile.columns))
            states = [graph.gather(self._parts, self.arrays, tile.columns, self._working)]
            if self._archive:
                archived = {name: part.array for name, part in self._archive.items()}
                states.append(graph.gather(self._archive, archived, tile.columns, slice(None)))
            result = graph.add_apart(partial(on_one_thread, task), *states)
            kept = tile.weights > 0
            tallies.append(graph.add(itemgetter(1), result))
            for name, part in self._parts.items():
                for index, offsets, places in part.pieces(tile.columns[kept]):
                    key = graph.add(partial(_chunk_tasks.changes_at, graph.once(places)), result)
                    weights = graph.once(tile.weights[kept][places])
                    changes.setdefault((name, index), []).append(((graph.once(offsets), weights), key))
        return changes, tallies

    def _moment(self, which: int) -> Arrays:
        graph = ChunkGraph(*self.arrays.values())
        blocks = {name: dict[Index, Any]() for name in self._parts}
        for name, index, offsets, _ in chunks_of(self._parts):
            moment = partial(_chunk_tasks.moment, which, graph.once(offsets), self._working)
            blocks[name][index] = graph.add(moment, chunk_key(self.arrays[name], index))
        return {
            name: graph.array(blocks[name], old.chunks[1:], np.empty((0,) * (old.ndim - 1)))()
            for name, old in self.arrays.items()
        }


def _predicted(settings: Settings, ensemble: Any, layout: Layout, parts: list[Unplaced]) -> list[Predicted]:
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The analysis has given them.
        members = MembersInChunks(settings, ensemble, None, layout)
        members.predict(observed := Augmented(parts, settings.domain, members.frame, 1))
        found = members.compare(observed).innovations
    return [(observed.obs.numbers, found.predicted, found.spread)]
