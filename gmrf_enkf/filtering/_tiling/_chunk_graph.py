"""Dask's task graphs over the chunks and the tiles of an ensemble."""

import uuid
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from gmrf_enkf._arrays import Ints
from gmrf_enkf._runtime._executors import is_dask
from gmrf_enkf.filtering._settings import Settings
from gmrf_enkf.filtering._tiling import _chunk_tasks
from gmrf_enkf.filtering._tiling._cluster import call_sent, client_of, same, send
from gmrf_enkf.filtering._tiling._tiled import Packed, pack
from gmrf_enkf.graphs._states._chunks import ChunkedPart

Arrays = dict[Hashable, Any]
Index = tuple[int, ...]


class ChunkGraph:
    """Tasks that are being gathered. They may use the chunks of the `sources`, and each other."""

    def __init__(self, *sources: Any) -> None:
        self._client = client_of(sources[0])
        self._sources = sources
        self._name = f"gmrf_enkf-{uuid.uuid4().hex}"
        self._tasks: dict[Any, Any] = {}
        self._known: dict[Packed, Packed] = {}

    def add(self, function: Callable[..., Any], *keys: Any) -> Any:
        """The key of a new task, which calls the function with the results of these."""
        key = (
            f"{getattr(getattr(function, 'func', function), '__name__', 'tile').strip('_')}-{self._name[-32:]}",
            len(self._tasks),
        )
        self._tasks[key] = (function, *keys)
        return key

    def add_apart(self, function: Callable[..., Any], *keys: Any) -> Any:
        """`add`, for a function that holds observations. To a cluster it travels on its own, and not in the graph."""
        if self._client is None:
            return self.add(function, *keys)
        sent = send(self._client, function)
        self._tasks[sent.key] = sent
        return self.add(call_sent, sent.key, *keys)

    def once(self, values: Any) -> Packed:
        """The array, packed. If an equal one is in the graph already it is that, and on a lattice nearly all repeat."""
        return self._known.setdefault(packed := pack(values), packed)

    def gather(self, parts: dict[Hashable, ChunkedPart], arrays: Arrays, columns: Ints, working: Ints | slice) -> Any:
        """The key of the working members at these columns. Only the pieces that it needs leave their workers."""
        places, pieces = [], []
        for name, part in parts.items():
            for index, offsets, own in part.pieces(columns):
                places.append(self.once(own))
                pieces.append(
                    self.add(partial(_chunk_tasks.take, self.once(offsets), working), chunk_key(arrays[name], index))
                )
        return self.add(partial(_chunk_tasks.join, places), *pieces)

    def array(self, keys: dict[Index, Any], chunks: Any, meta: Any) -> Callable[[], Any]:
        """What makes an array of these tasks, once all tasks are there."""
        name = f"analysis-{uuid.uuid4().hex}"
        layer = {(name, *index): (same, key) for index, key in keys.items()}

        def make() -> Any:
            graph = self._graph()
            whole = HighLevelGraph({**graph.layers, name: layer}, {**graph.dependencies, name: {self._name}})
            return da.Array(whole, name, chunks, meta=meta)

        return make

    def listed(self, keys: list[Any]) -> Callable[[], Any]:
        """The same for a list of small results."""
        key = self.add(_as_list, *keys)
        return lambda: Delayed(key, self._graph(), layer=self._name)

    def _graph(self) -> Any:
        return HighLevelGraph.from_collections(self._name, self._tasks, self._sources)


def chunk_key(array: Any, index: Index) -> Any:
    return array.name, 0, *index


def chunks_of(parts: dict[Hashable, ChunkedPart]) -> Iterator[tuple[Hashable, Index, Ints, Ints]]:
    """Each chunk's variable and index, the offsets of its active cells, and their columns."""
    for name, part in parts.items():
        for index in np.ndindex(*part.array.numblocks[1:]):
            yield name, index, *part.nodes_in(index)


def scheduling(settings: Settings) -> dict[str, Any]:
    """The keywords for `dask.compute`. Without an executor, Dask's own choice holds: the current client, or threads."""
    threads = {} if settings.workers is None or dask.base.get_scheduler() else {"num_workers": settings.workers}
    scheduler = settings.executor
    if is_dask(client := getattr(scheduler, "_client", None)):  # It is from `get_executor`, and cannot hold chunks.
        scheduler = client
    return {"optimize_graph": False, **(threads if scheduler is None else {"scheduler": scheduler})}


def _as_list(*values: Any) -> list[Any]:
    return list(values)
