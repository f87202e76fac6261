"""Running groups of members, or tiles, on threads, on an executor or on a Dask cluster."""

import sys
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, TypeVar

from gmrf_enkf._runtime._threads import thread_map, use_workers

Result = TypeVar("Result")

_WAITING = 64  # tasks that may wait at least, so that an adaptive cluster has cause to grow


def check_executor(executor: Any) -> None:
    """Refuse a value of ``executor=`` that is neither None, an `Executor` nor a Dask client."""
    if executor is not None and not isinstance(executor, Executor) and not is_dask(executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or a dask.distributed.Client, not {executor!r}"
        )


def run_each(
    make: Callable[[int], Callable[[], Result]], count: int, executor: Any, advance: Callable[[int], object]
) -> list[Result]:
    """Run the tasks `make(0)` to `make(count − 1)` on the executor, or else on threads, and return their results.

    A task holds all that it needs, so Dask can rerun it whichever worker dies. Tasks are made only shortly before their
    turn, to save memory. `advance(1)` is called for each that ends.
    """

    def finished(result: Result) -> Result:
        advance(1)
        return result

    if executor is None:
        return thread_map(lambda number: finished(make(number)()), range(count))
    threads = sum(executor.nthreads().values()) if is_dask(executor) else getattr(executor, "_max_workers", 0)
    options, waiting, results = {"pure": False} if is_dask(executor) else {}, deque[Any](), []
    try:
        for number in range(count):
            waiting.append(executor.submit(on_one_thread, make(number), **options))
            if len(waiting) > max(4 * threads, _WAITING):
                results.append(finished(waiting.popleft().result()))
        while waiting:
            results.append(finished(waiting.popleft().result()))
    finally:
        for future in waiting:
            future.cancel()
    return results


def on_one_thread(task: Callable[..., Result], *arguments: Any) -> Result:
    """Run a task without threads of its own, since the executor decides how many cores are busy."""
    with use_workers(1):
        return task(*arguments)


def is_dask(executor: Any) -> bool:
    """Return whether an executor is a Dask client, without importing Dask."""
    return "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client)
