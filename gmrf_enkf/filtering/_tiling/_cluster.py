"""What chunks need of a Dask cluster beside task graphs: sending data apart from them, and forgetting them."""

import pickle
import sys
import threading
import uuid
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np

from gmrf_enkf._labels._containers import is_chunked, is_data_array, is_dataset
from gmrf_enkf._runtime import _memory


def gathered(values: Any) -> Any:
    """A state or an ensemble whose chunks are in this process, and no longer on a cluster that may close."""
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
    """The client whose cluster holds an array's data, or None."""
    futures = sys.modules["distributed"].futures_of(array) if "distributed" in sys.modules else ()
    return futures[0].client if futures else None


def send(client: Any, function: Callable[..., Any]) -> Any:
    """A future that `call_sent` can call. Unlike scattered data, it outlives the worker that holds it."""
    return client.submit(bytes, zlib.compress(cloudpickle.dumps(function), 1), pure=False)


def call_sent(sent: bytes, *arguments: Any) -> Any:
    return pickle.loads(zlib.decompress(sent))(*arguments)


def detached(client: Any, array: Any) -> Any:
    """A persisted array without its history, which the scheduler can then forget.

    Each chunk stays on its worker as plain data, and the array is made of copies on other workers. Whichever worker
    dies, a copy is either still there, or Dask makes it again.
    """
    from distributed import Queue, futures_of

    name = f"analysis-{uuid.uuid4().hex}"
    # The scheduler never forgets a queue's name, so one serves every step.
    queue = Queue(f"gmrf_enkf-{client.id}-{threading.get_ident()}", client)
    chunks = futures_of(array)
    client.gather([client.submit(_hand_over, queue.name, (name, *each.key[1:]), each, pure=False) for each in chunks])
    originals = {future.key: future for future in queue.get(batch=True) if future.key[0] == name}
    copies = {(f"copy-{name}", *key[1:]): copy for key, copy in _copied(client, originals).items()}
    return da.Array(originals | copies, f"copy-{name}", array.chunks, meta=da.utils.meta_from_array(array))


def _copied(client: Any, originals: dict[Any, Any]) -> dict[Any, Any]:
    """A copy of each on another worker, if there is one.

    The original itself must not travel, since Dask would then drop either replica. So a task beside it passes it on.
    """
    from distributed import wait

    workers = sorted(client.nthreads())
    homes = client.who_has(list(originals.values()))
    copies = {}
    for number, (key, original) in enumerate(originals.items()):
        home = [*homes.get(key, ())]
        others = [worker for worker in workers if worker not in home] or workers
        passed = client.submit(same, original, workers=home, allow_other_workers=True, pure=False)
        away = others[number % len(others)]
        copies[key] = client.submit(
            same, passed, key=(f"copy-{key[0]}", *key[1:]), workers=away, allow_other_workers=True
        )
    wait(list(copies.values()))
    return copies


def same(value: Any) -> Any:
    return value


def _hand_over(queue: str, key: tuple[Any, ...], chunk: np.ndarray) -> None:
    """A task that scatters keeps the data on its own worker. The queue holds it until the client takes it."""
    from distributed import Queue, get_client

    client = get_client()
    (future,) = client.scatter({key: chunk}).values()
    Queue(queue, client).put(future)


@contextmanager
def explaining_losses() -> Iterator[None]:
    try:
        yield
    except CancelledError as error:
        raise CancelledError(
            "The cluster lost chunks of the ensemble and their copies, most likely with workers that died. A run keeps "
            "no history to make them again. Start from the last analysis that you saved, with run(..., start=)."
        ) from error
