"""An analysis by tiles of an ensemble that stays in Dask's chunks. This file is imported only for such an ensemble."""

from __future__ import annotations

import pickle
import sys
import threading
import uuid
import warnings
import zlib
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import cloudpickle
import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask.array.utils import meta_from_array
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from gmrf_enkf._arrays import Bools, Floats, Ints, as_floats
from gmrf_enkf._domains._composite import spans_of
from gmrf_enkf._ensembles._fill_values import Extent, extent_of, joined
from gmrf_enkf._ensembles._forms import ChunkedPart, Layout, chunked_form
from gmrf_enkf._ensembles._in_memory import (
    ALL_FILL,
    GivenArchive,
    all_nan,
    check_enough,
    check_finite,
    filled_members,
    refuse_fills,
    warn_of_failed,
)
from gmrf_enkf._labels._containers import is_chunked, is_data_array, is_dataset
from gmrf_enkf._labels._coordinates import Validity
from gmrf_enkf._moments import has_spread, moments
from gmrf_enkf._runtime import _memory
from gmrf_enkf._runtime._executors import is_dask, on_one_thread
from gmrf_enkf.filtering._constraints import Bounded, GivenAndFound, Limits, is_rounding
from gmrf_enkf.filtering._inflation import NO_INFLATION
from gmrf_enkf.filtering._observed import (
    Augmented,
    Coast,
    Innovations,
    MembersAgainstValues,
    Predicted,
    check_coast,
    coast_of,
)
from gmrf_enkf.filtering._settings import Iteration, Settings, Tally, narrowing
from gmrf_enkf.filtering._tiles import Mosaic, Packed, Tiling, pack, seam
from gmrf_enkf.filtering._transforms import Means
from gmrf_enkf.observations._data import LinearData
from gmrf_enkf.observations._unplaced import Unplaced


class MembersInChunks:
    """The `Members` of a dask-backed ensemble. Its `arrays` are on the workers, and are read once."""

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
        self.bounded = settings.bounds_in(form.layout.frame)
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
        """Refuse an archive that holds fill values, and otherwise return it."""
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
            task = partial(extent, graph.once(offsets), working, parts[name].validity)
            keys.append(graph.add(task, chunk_key(arrays[name], index)))
        extents: dict[Hashable, Extent | None] = dict.fromkeys(parts)
        for (name, index), own in zip(chunks, graph.listed(keys)().compute(**self._options), strict=True):
            extents[name] = joined(extents[name], own and own.at(parts[name].nodes_in(index)[1]))
        return [extents[name] for name in spans_of(self._settings.domain)]

    def keep_within(self, found: Bounded) -> None:
        self._found = found

    def _bounds_at(self, columns: Ints) -> GivenAndFound:
        return GivenAndFound(self._limits_at(columns), self._found and self._found.at(columns))

    def _limits_at(self, columns: Ints) -> Limits | None:
        return self.bounded and self.bounded.at(columns)

    def _check(self) -> None:
        """Leave out the members that have failed, and refuse values that are not finite or are outside the bounds."""
        graph = ChunkGraph(*self.arrays.values())
        chunks = []
        keys = []
        for name, index, offsets, columns in chunks_of(self._parts):
            work = partial(survey, graph.once(offsets), self._limits_at(columns))
            chunks.append((name, index))
            keys.append(graph.add(work, chunk_key(self.arrays[name], index)))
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
        values = take(pack(offsets), self._working, self.arrays[name].blocks[(0, *index)].compute(**self._options))

        def label(column: int) -> Any:
            return self._settings.domain.label(int(columns[column]))

        check_finite(values, self._working, label)
        if limits := self._limits_at(columns):
            limits.check(values, self._working, label, largest)

    def predict(self, observed: Augmented) -> None:
        if len(observed.prediction_nodes):
            raise ValueError(
                "A non-linear observation needs an ensemble that is in memory. Call compute() on it first."
            )

    def compare(self, observed: Augmented) -> MembersAgainstValues:
        obs = observed.obs
        mean, spread, acting, *coast = self._by_value(obs, 6, lambda H, rows: partial(look, H))
        self._acting = obs.numbers[acting > 0]
        innovations = Innovations(obs.values - mean, mean, spread, np.sqrt(obs.variance))
        comparison = MembersAgainstValues(
            innovations, acting > 0, self._extents, observed.kinds(obs.H.indices), self.count
        )
        check_coast(obs, observed.interpolated, Coast(*coast), comparison)
        return comparison

    def latent_moments(self, obs: LinearData, means: Means) -> Floats:
        return self._by_value(obs, 2, lambda H, rows: partial(means.only(rows).latent_moments, H))

    def _by_value(self, obs: LinearData, count: int, work: Callable[[sp.csr_array, Ints], Any]) -> Floats:
        """Return `count` numbers for each value, from the members in the first tile that holds it.

        `work` takes a tile's part of H and the numbers of those rows, and gives the function of the tile's members.
        """
        graph = ChunkGraph(*self.arrays.values())
        tiling = Tiling(self._settings, obs, np.empty(0, np.int64), keep=False)
        waiting = np.ones(len(obs), bool)
        rows, keys = [], []
        for tile in tiling.tiles():
            held = tiling.held(tile)
            rows.append(held[waiting[held]])
            waiting[held] = False
            members = graph.gather(self._parts, self.arrays, tile.columns, self._working)
            keys.append(graph.add_apart(work(tiling.matrix(tile, rows[-1]), rows[-1]), members))
        found = np.zeros((count, len(obs)))
        for own, values in zip(rows, graph.listed(keys)().compute(**self._options), strict=True):
            found[:, own] = values
        return found

    def update(self, iteration: Iteration, tally: Tally, last: bool) -> None:
        """Compute the updated chunks, and leave them where Dask keeps them. In a run they forget how they were made."""
        if not np.isin(iteration.obs.numbers, self._acting).any():
            iteration = iteration._replace(inflation=NO_INFLATION)  # Where there is no update, nothing is inflated.
        archived = (part.array for part in self._archive.values())
        graph = ChunkGraph(*self.arrays.values(), *self._forecast.values(), *archived)
        increments, tallies = self._add_tiles(graph, iteration)
        blocks: dict[Hashable, dict[Index, Any]] = {name: {} for name in self._parts}
        seams = []
        sums = {name: list[Any]() for name in self._parts}
        for name, index, cells, columns in chunks_of(self._parts):
            own = increments.get((name, index), [])
            offsets = graph.once(cells)
            bounds = self._bounds_at(columns)
            tiles = [tile for tile, _ in own]
            work = partial(assemble, offsets, self._working, bounds, tiles)
            both = graph.add(work, chunk_key(self.arrays[name], index), *(key for _, key in own))
            blocks[name][0, *index] = block = graph.add(itemgetter(0), both)
            seams.append(graph.add(itemgetter(1), both))
            if last and len(columns):
                before = chunk_key(self._forecast[name], index)
                sums[name].append(graph.add(partial(narrowed, offsets, self._working), before, block))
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
        """Return a function that predicts these values from the present chunks, in another pass over them."""
        arrays = {name: self._parts[name].as_given(array) for name, array in self.arrays.items()}
        return partial(_predicted, self._settings, self._form.as_ensemble(arrays), self._form.layout, parts)

    def result(self) -> tuple[Any, Any, Any, dict[Hashable, Floats]]:
        """Return the ensemble, its lazy mean and standard deviation, and each variable's sums of `narrowing`."""
        form = self._form
        arrays = {name: self._parts[name].as_given(array) for name, array in self.arrays.items()}
        mean = form.as_state(self._moment(0))
        std = form.as_state(self._moment(1), is_difference=True)
        return form.as_ensemble(arrays), mean, std, self._sums

    def _add_tiles(
        self, graph: ChunkGraph, iteration: Iteration
    ) -> tuple[dict[tuple[Hashable, Index], list[tuple[tuple[Packed, Packed], Any]]], list[Any]]:
        """Add a task for each tile to the graph.

        Return, for each chunk, the offsets, the weights and the key of each tile's increments there. Also return the
        keys of the tiles' tallies.
        """
        increments: dict[tuple[Hashable, Index], list[tuple[tuple[Packed, Packed], Any]]] = {}
        tiling = Tiling(self._settings, iteration.obs, iteration.prediction_nodes, keep=False)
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
                for index, offsets, positions in part.pieces(tile.columns[kept]):
                    key = graph.add(partial(increments_at, graph.once(positions)), result)
                    weights = graph.once(tile.weights[kept][positions])
                    increments.setdefault((name, index), []).append(((graph.once(offsets), weights), key))
        return increments, tallies

    def _moment(self, which: int) -> Arrays:
        """Return lazy arrays of the members' mean if `which` is 0, or of their standard deviation if it is 1."""
        graph = ChunkGraph(*self.arrays.values())
        blocks = {name: dict[Index, Any]() for name in self._parts}
        for name, index, offsets, _ in chunks_of(self._parts):
            work = partial(moment, which, graph.once(offsets), self._working)
            blocks[name][index] = graph.add(work, chunk_key(self.arrays[name], index))
        return {
            name: graph.array(blocks[name], old.chunks[1:], np.empty((0,) * (old.ndim - 1)))()
            for name, old in self.arrays.items()
        }


def _predicted(settings: Settings, ensemble: Any, layout: Layout, parts: list[Unplaced]) -> list[Predicted]:
    """Return the mean and the spread of a chunked ensemble's predictions of these values."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The analysis has given them.
        members = MembersInChunks(settings, ensemble, None, layout)
        members.predict(observed := Augmented(parts, settings.domain, members.frame, 1))
        found = members.compare(observed).innovations
    return [(observed.obs.numbers, found.predicted, found.spread)]


# ----------------------------------------------------------------------------------------------------------------------
# Dask's task graphs over the chunks and the tiles of an ensemble.

Arrays = dict[Hashable, Any]
Index = tuple[int, ...]


class ChunkGraph:
    """A Dask task graph under construction. Its tasks may use the chunks of the `sources`, and each other."""

    def __init__(self, *sources: Any) -> None:
        self._client = client_of(sources[0])
        self._sources = sources
        self._name = f"gmrf_enkf-{uuid.uuid4().hex}"
        self._tasks: dict[Any, Any] = {}
        self._known: dict[Packed, Packed] = {}

    def add(self, function: Callable[..., Any], *keys: Any) -> Any:
        """Add a task that calls the function with the results of these keys, and return its own key."""
        key = (
            f"{getattr(getattr(function, 'func', function), '__name__', 'tile').strip('_')}-{self._name[-32:]}",
            len(self._tasks),
        )
        self._tasks[key] = (function, *keys)
        return key

    def add_apart(self, function: Callable[..., Any], *keys: Any) -> Any:
        """Add a task whose function holds observations. To a cluster that travels on its own, and not in the graph."""
        if self._client is None:
            return self.add(function, *keys)
        sent = send(self._client, function)
        self._tasks[sent.key] = sent
        return self.add(call_sent, sent.key, *keys)

    def once(self, values: Any) -> Packed:
        """Pack an array, or return an equal one that the graph holds already. On a lattice nearly all repeat."""
        return self._known.setdefault(packed := pack(values), packed)

    def gather(self, parts: dict[Hashable, ChunkedPart], arrays: Arrays, columns: Ints, working: Ints | slice) -> Any:
        """Add tasks that collect the working members at these columns, and return the key of the result."""
        positions, pieces = [], []
        for name, part in parts.items():
            for index, offsets, own in part.pieces(columns):
                positions.append(self.once(own))
                pieces.append(self.add(partial(take, self.once(offsets), working), chunk_key(arrays[name], index)))
        return self.add(partial(join, positions), *pieces)

    def array(self, keys: dict[Index, Any], chunks: Any, meta: Any) -> Callable[[], Any]:
        """Return a function that makes a dask array of these tasks. Call it once all tasks have been added."""
        name = f"{_REPLICATED}-{uuid.uuid4().hex}"
        layer = {(name, *index): (same, key) for index, key in keys.items()}

        def make() -> Any:
            graph = self._graph()
            whole = HighLevelGraph({**graph.layers, name: layer}, {**graph.dependencies, name: {self._name}})
            return da.Array(whole, name, chunks, meta=meta)

        return make

    def listed(self, keys: list[Any]) -> Callable[[], Any]:
        """Return a function that makes a lazy list of these tasks' results. Call it once all tasks have been added."""
        key = self.add(_as_list, *keys)
        return lambda: Delayed(key, self._graph(), layer=self._name)

    def _graph(self) -> Any:
        return HighLevelGraph.from_collections(self._name, self._tasks, self._sources)


def chunk_key(array: Any, index: Index) -> Any:
    """Return Dask's key of the chunk with this index, which holds all members."""
    return array.name, 0, *index


def chunks_of(parts: dict[Hashable, ChunkedPart]) -> Iterator[tuple[Hashable, Index, Ints, Ints]]:
    """Yield each chunk's variable and index, the offsets of its active cells, and their columns in the state."""
    for name, part in parts.items():
        for index in np.ndindex(*part.array.numblocks[1:]):
            yield name, index, *part.nodes_in(index)


def scheduling(settings: Settings) -> dict[str, Any]:
    """Return the keywords for `dask.compute`. Without an executor Dask chooses: the current client, or threads."""
    threads = {} if settings.workers is None or dask.base.get_scheduler() else {"num_workers": settings.workers}
    scheduler = settings.executor
    if is_dask(client := getattr(scheduler, "_client", None)):  # It is from `get_executor`, and cannot hold chunks.
        scheduler = client
    return {"optimize_graph": False, **(threads if scheduler is None else {"scheduler": scheduler})}


def _as_list(*values: Any) -> list[Any]:
    return list(values)


# ----------------------------------------------------------------------------------------------------------------------
# What a worker does with the chunks of a dask-backed ensemble. A chunk has the members along its first axis.


class Survey(NamedTuple):
    """What one chunk shows of each member."""

    lost: Bools  # whether it is all NaN
    faulty: Bools  # whether it is anywhere not finite
    excess: Floats  # how far it oversteps the bounds
    largest: Floats  # its largest absolute value


def take(offsets: Packed, working: Ints | slice, chunk: Any) -> Floats:
    """Return the working members at a chunk's active cells, in the shape (members, cells)."""
    return as_floats(chunk.reshape(len(chunk), -1).take(offsets.array(), axis=1), "ensemble")[working]


def survey(offsets: Packed, limits: Limits | None, chunk: Any) -> Survey:
    """Look through one chunk for members that have failed or that overstep the limits."""
    values = take(offsets, slice(None), chunk)
    excess = np.zeros(len(values)) if limits is None else limits.excess(values).max(axis=1, initial=0)
    largest = np.abs(values).max(axis=1, initial=0)
    return Survey(np.isnan(values).sum(axis=1) == values.shape[1], ~np.isfinite(largest), excess, largest)


def extent(offsets: Packed, working: Ints | slice, validity: Validity | None, chunk: Any) -> Extent | None:
    """Return the extent of the working members in one chunk, whose active cells count from 0. NaN gives None."""
    values = take(offsets, working, chunk)
    return extent_of(values, validity=validity) if np.isfinite(values).all() else None


def join(positions: list[Packed], *pieces: Floats) -> Floats:
    """Put a tile's members together from their pieces in several chunks."""
    members = np.empty((len(pieces[0]), sum(piece.shape[1] for piece in pieces)))
    for own, piece in zip(positions, pieces, strict=True):
        members[:, own.array()] = piece
    return members


def look(H: sp.csr_array, members: Floats) -> Floats:
    """Return rows with a column for each value: its predictions' mean and spread, whether it acts, and its `Coast`."""
    return np.array([*moments((H @ members.T).T), abs(H) @ has_spread(members), *coast_of(H, members)])


def increments_at(positions: Packed, result: tuple[Floats, Any]) -> Floats:
    """Return these columns of a tile's result."""
    return result[0].take(positions.array(), axis=1)


def assemble(
    offsets: Packed,
    working: Ints,
    bounds: GivenAndFound,
    tiles: list[tuple[Packed, Packed]],
    chunk: Any,
    *increments: Floats,
) -> tuple[Any, Floats]:
    """Return the chunk with the tiles' increments added, and the sums for `seam`. Other cells and members stay."""
    result = chunk.astype(np.float64, order="C")
    sums = np.zeros(2)
    if len(cells := offsets.array()):
        mosaic = Mosaic(forecast := take(offsets, working, chunk))
        for (own, weights), own_increments in zip(tiles, increments, strict=True):
            mosaic.add(np.searchsorted(cells, own.array()), weights.array(), own_increments)
        members, sums = mosaic.finish()
        if limits := bounds.on(forecast):
            limits.impose(members)
        result.reshape(len(result), -1)[np.ix_(working, cells)] = members
    return result, sums


def narrowed(offsets: Packed, working: Ints, before: Any, after: Any) -> Floats:
    """Return the sums of `narrowing` over one chunk."""
    return narrowing(take(offsets, working, before), moments(take(offsets, working, after))[1]).sum(axis=1)


def moment(which: int, offsets: Packed, working: Ints, chunk: Any) -> Floats:
    """Return one chunk of the members' mean if `which` is 0, or of their spread if it is 1. Inactive cells are NaN."""
    state = np.full(chunk.shape[1:], np.nan)
    state.flat[offsets.array()] = moments(take(offsets, working, chunk))[which]
    return state


# ----------------------------------------------------------------------------------------------------------------------
# What chunks need of a Dask cluster beside task graphs: sending data apart from them, and forgetting them.


_REPLICATED = "gmrf_enkf-two-copy"  # how the keys of a run's chunks begin


def gathered(values: Any) -> Any:
    """Return a state or an ensemble with its chunks in this process, and no longer on a cluster that may close."""
    if isinstance(values, dict):
        return {name: gathered(part) for name, part in values.items()}
    if not (is_chunked(values) and client_of(values)):
        return values
    _memory.require(
        3.0 * values.nbytes, "A pickle of this analysis", "Save it by chunks: analysis.ensemble.to_zarr(...)."
    )
    with explaining_losses():
        if is_dataset(values):
            return values.assign({name: gathered(part).variable for name, part in values.items()})
        array = values.data if is_data_array(values) else values
        array = da.from_array(array.compute(scheduler=client_of(array)), array.chunks, asarray=False)
    return values.copy(data=array) if is_data_array(values) else array


def client_of(array: Any) -> Any:
    """Return the client whose cluster holds an array's data, or None."""
    futures = sys.modules["distributed"].futures_of(array) if "distributed" in sys.modules else ()
    return futures[0].client if futures else None


def send(client: Any, function: Callable[..., Any]) -> Any:
    """Send a function to the cluster, as a future for `call_sent`. Unlike scattered data, it outlives a lost worker."""
    return client.submit(bytes, zlib.compress(cloudpickle.dumps(function), 1), pure=False)


def call_sent(sent: bytes, *arguments: Any) -> Any:
    """Call a function that `send` has packed."""
    return pickle.loads(zlib.decompress(sent))(*arguments)


def detached(client: Any, array: Any) -> Any:
    """Return a persisted array without its history, which the scheduler can then forget.

    Each chunk stays on its worker as plain data, and Dask replicates it on a second one. So either may be lost.
    """
    from distributed import Queue, futures_of

    name = f"{_REPLICATED}-{uuid.uuid4().hex}"
    # The scheduler never forgets a queue's name, so one serves every step.
    queue = Queue(f"gmrf_enkf-{client.id}-{threading.get_ident()}", client)
    chunks = futures_of(array)
    client.gather([client.submit(_hand_over, queue.name, (name, *each.key[1:]), each, pure=False) for each in chunks])
    kept = {future.key: future for future in queue.get(batch=True) if future.key[0] == name}
    client.run_on_scheduler(_spare_replicas)
    client.replicate(list(kept.values()), n=2)
    return da.Array(kept, name, array.chunks, meta=da.utils.meta_from_array(array))


def _spare_replicas(dask_scheduler: Any) -> None:
    """Make the scheduler leave one more replica of a run's chunks. It otherwise drops all but one within seconds."""
    from distributed.active_memory_manager import ReduceReplicas

    class SparingReplicas(ReduceReplicas):
        def run(self) -> Any:
            spared = set()
            for drop in super().run():
                if drop.ts in spared or _REPLICATED not in str(drop.ts.key):
                    yield drop
                spared.add(drop.ts)

    manager = dask_scheduler.extensions["amm"]
    for policy in [each for each in manager.policies if type(each) is ReduceReplicas]:
        manager.policies.remove(policy)
        manager.add_policy(SparingReplicas())


def same(value: Any) -> Any:
    """Return the value unchanged. As a task, this makes a copy under a new key."""
    return value


def _hand_over(queue: str, key: tuple[Any, ...], chunk: np.ndarray) -> None:
    """Scatter a chunk from its own worker, which keeps it there, and leave its future in the queue for the client."""
    from distributed import Queue, get_client

    client = get_client()
    (future,) = client.scatter({key: chunk}).values()
    Queue(queue, client).put(future)


@contextmanager
def explaining_losses() -> Iterator[None]:
    """Turn the error of a cluster that has lost chunks into one that tells the user how to go on."""
    try:
        yield
    except CancelledError as error:
        raise CancelledError(
            "The cluster lost chunks of the ensemble and their copies, most likely with workers that died. A run keeps "
            "no history to make them again. Start from the last analysis that you saved, with run(..., start=)."
        ) from error
