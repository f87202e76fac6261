"""Running kernels on threads: a parallel map that stops promptly, and values that threads share."""

import functools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

from gmrf_enkf._runtime._cgroups import cpu_limit

Item = TypeVar("Item")
Result = TypeVar("Result")


_BLOCK = 2**16  # values that `over_spans` hands over at once
_FEWEST_BLOCKS = 8  # that are worth starting threads for


class _Context(threading.local):
    workers: int | None = None
    stop: threading.Event | None = None


_context, _quota = _Context(), functools.cache(cpu_limit)


def worker_count() -> int:
    """The number of threads that `thread_map` would use here."""
    if _context.workers is not None:
        return _context.workers
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, _quota()))


@contextmanager
def use_workers(count: int | None) -> Iterator[None]:
    """Set the calling thread's `worker_count`. None leaves it as it is."""
    before = _context.workers
    _context.workers = before if count is None else count
    try:
        yield
    finally:
        _context.workers = before


def checkpoint() -> None:
    """Abandon this thread's work if its `thread_map` has failed or was interrupted. Call it between kernels."""
    if _context.stop is not None and _context.stop.is_set():
        raise CancelledError


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map` on threads. The first error, or Ctrl-C, stops the others at their next `checkpoint`.

    Where there are fewer items than workers, a `thread_map` inside `function` uses those left over.
    """
    items = list(items)
    count = min(worker_count(), len(items))
    if count <= 1:
        return [function(item) for item in items]
    stop, share = threading.Event(), -(-worker_count() // count)
    threads: list[threading.Thread] = []

    def enter() -> None:
        threads.append(threading.current_thread())
        _context.workers, _context.stop = share, stop

    pool = ThreadPoolExecutor(count, "gmrf_enkf", enter)
    try:
        futures = [pool.submit(function, item) for item in items]
        pending = set(futures)
        while pending:
            done, pending = wait(pending, 0.1, FIRST_EXCEPTION)  # An endless wait ignores Ctrl-C on Windows.
            for future in done:
                future.result()
            checkpoint()
        return [future.result() for future in futures]
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
        for thread in threads:  # The pool does not know of one that Ctrl-C caught it starting.
            thread.join()


def spans(total: int, length: int) -> list[tuple[int, int]]:
    """Cut `range(total)` into (first, stop) pairs of at most `length` items."""
    return [(first, min(first + length, total)) for first in range(0, total, length)]


def over_spans(function: Callable[[slice], object], total: int, values_each: float) -> None:
    """Call a function on slices of `range(total)` whose values stay in the cache, on threads if they are many."""
    slices = [slice(*span) for span in spans(total, 1 + int(_BLOCK / max(values_each, 1)))]
    if len(slices) < _FEWEST_BLOCKS:
        for each in slices:
            function(each)
        return
    count = worker_count()
    runs = (slices[len(slices) * i // count : len(slices) * (i + 1) // count] for i in range(count))
    thread_map(lambda run: [*map(function, run)], runs)


class Memo:
    """Values that threads share and that are made once. A pickled memo arrives empty."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._values: dict[str, tuple[object, Any]] = {}

    def get(self, name: str, make: Callable[[], Result], key: object = None) -> Result:
        """The value called `name`. It is made anew when `key` differs from the last one."""
        with self._lock:
            if name not in self._values or self._values[name][0] != key:
                self._values[name] = key, make()
            return self._values[name][1]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()
