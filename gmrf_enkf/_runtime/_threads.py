"""Running kernels on threads: a parallel map that stops promptly, and values that threads share."""

from __future__ import annotations

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

import loky
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


_BLOCK = 2**16  # values that `over_spans` hands over at once
_FEWEST_BLOCKS = 8  # that are worth starting threads for


class _Context(threading.local):
    """A thread's own number of workers, and the event that tells it to stop."""

    workers: int | None = None
    stop: threading.Event | None = None


_context = _Context()
_cores = functools.cache(loky.cpu_count)  # It heeds the process's affinity and any CPU quota.


def worker_count() -> int:
    """Return the number of threads that `thread_map` would use here."""
    return _context.workers or _cores()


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
    """Apply a function to each item, on threads. An error or Ctrl-C stops the others at their next `checkpoint`.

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
    """A store for values that are made once and shared among threads. A pickled memo arrives empty."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._values: dict[str, tuple[object, Any]] = {}

    def get(self, name: str, make: Callable[[], Result], key: object = None) -> Result:
        """Return the value called `name`. It is made if it is missing, or if it was made for another `key`."""
        with self._lock:
            if name not in self._values or self._values[name][0] != key:
                self._values[name] = key, make()
            return self._values[name][1]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()


# ----------------------------------------------------------------------------------------------------------------------
# Holding BLAS to one thread while the library's own threads call it.

_blas = functools.cache(lambda: ThreadpoolController().select(user_api="blas"))
_blas_lock = threading.Lock()
_holds: list[Any] = []  # an entry for each open `serial_blas`. Each is the first one's limit, which can undo itself.


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread within this block.

    Most builds of BLAS have one limit for the whole process, and analyses may overlap and end in any order. With a bare
    `threadpool_limits`, the last to end would restore the 1 that it found. So the last restores what the first found.
    """
    with _blas_lock:
        _holds.append(_holds[0] if _holds else _blas().limit(limits=1))
    try:
        with _blas().limit(limits=1):  # Builds on OpenMP have a limit for each thread.
            yield
    finally:
        with _blas_lock:
            first = _holds.pop()
            if not _holds:
                with first:  # Leaving this block restores the threads, and lets other threads set limits again.
                    pass


def _release_after_fork() -> None:
    """Give BLAS its threads back in a process that a pool has forked during an analysis."""
    global _blas_lock
    _blas_lock = threading.Lock()
    while _holds:
        _holds.pop().restore_original_limits()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_release_after_fork)
