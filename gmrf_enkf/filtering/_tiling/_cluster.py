"""What chunks need of a Dask cluster beside task graphs: sending data apart from them, and forgetting them."""

import pickle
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

from gmrf_enkf._runtime._executors import is_dask


def client_of(array: Any) -> Any:
    """The client whose cluster holds a persisted array, or None."""
    client = getattr(next(iter(array.dask.values())), "client", None)
    return client if is_dask(client) else None


def send(client: Any, function: Callable[..., Any]) -> Any:
    """A future that `call_sent` can call. Unlike scattered data, it outlives the worker that holds it."""
    return client.submit(bytes, zlib.compress(cloudpickle.dumps(function), 1), pure=False)


def call_sent(sent: bytes, *arguments: Any) -> Any:
    return pickle.loads(zlib.decompress(sent))(*arguments)


def detached(client: Any, array: Any) -> Any:
    """A persisted array as plain data, so that the scheduler can forget the tasks that made it. No chunk moves."""
    from distributed import Queue, futures_of

    name, chunks = f"analysis-{uuid.uuid4().hex}", futures_of(array)
    # The scheduler never forgets a queue's name, so one serves every step.
    queue = Queue(f"gmrf_enkf-{client.id}-{threading.get_ident()}", client)
    client.gather(
        [client.submit(_hand_over, queue.name, (name, *chunk.key[1:]), chunk, pure=False) for chunk in chunks]
    )
    futures = [future for future in queue.get(batch=True) if future.key[0] == name]
    return da.Array(
        {future.key: future for future in futures}, name, array.chunks, meta=da.utils.meta_from_array(array)
    )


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
            "The cluster lost chunks of the ensemble, most likely with a worker that died. It cannot make them again, "
            "since a run keeps no history. Start from the last analysis that you saved, with run(..., start=)."
        ) from error
