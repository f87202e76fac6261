"""Running groups of members, or tiles, on threads, on an executor or on a Dask cluster."""

import itertools
import os
import sys
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any, Protocol, TypeVar

from gmrf_enkf._runtime._threads import thread_map, use_workers, worker_count

Collect = Callable[[Sequence[int], Any], None]
Result = TypeVar("Result")

_WAITING = 64  # tiles at least, so that an adaptive cluster has cause to grow
_SENDINGS = 5  # of the job to a cluster that keeps losing every copy of it


class Grouped(Protocol):
    """Work that is sent once to each process, and done for one group of members after another."""

    def groups(self) -> list[list[int]]: ...

    def run(self, members: Sequence[int]) -> Any: ...


def check_executor(executor: Any) -> None:
    if executor is not None and not isinstance(executor, Executor) and not is_dask(executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or a dask.distributed.Client, not {executor!r}"
        )


def run_groups(job: Grouped, executor: Any, workers: int | None, collect: Collect) -> None:
    """Pass each group and its outcome to `collect`, as they finish."""
    if executor is None:
        thread_map(lambda group: collect(group, job.run(group)), job.groups())
    elif is_dask(executor):
        _on_cluster(job, executor, collect)
    else:
        _on_executor(job, executor, workers, collect)


def run_each(
    make: Callable[[int], Callable[[], Result]], count: int, executor: Any, advance: Callable[[int], object]
) -> list[Result]:
    """The results of the tasks that `make` gives for the numbers up to `count`.

    A task holds all that it needs, so Dask can rerun it whichever worker dies. Only a few wait at any time.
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
    """The executor decides how many cores are busy."""
    with use_workers(1):
        return task(*arguments)


def is_dask(executor: Any) -> bool:
    return "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client)


def _task(job: Grouped, groups: list[list[int]]) -> list[Any]:
    with use_workers(1):  # The executor decides how many cores are busy.
        return [job.run(group) for group in groups]


def _on_executor(job: Grouped, executor: Executor, workers: int | None, collect: Collect) -> None:
    """An executor cannot broadcast, so each of its processes gets one task, and with it one copy of the job."""
    groups = job.groups()
    count = workers or getattr(executor, "_max_workers", None) or worker_count()
    count = len(groups) if isinstance(executor, ThreadPoolExecutor) else min(count, len(groups))
    tasks = {executor.submit(_task, job, groups[first::count]): groups[first::count] for first in range(count)}
    try:
        while tasks:
            for future in wait(tasks, 0.1, FIRST_COMPLETED).done:
                for group, outcome in zip(tasks.pop(future), future.result(), strict=True):
                    collect(group, outcome)
    finally:
        for future in tasks:
            future.cancel()


def _on_cluster(job: Grouped, client: Any, collect: Collect) -> None:
    """Dask reruns the tasks of a worker that dies. If the job itself is lost with it, the job is sent again."""
    from distributed import as_completed

    remaining = job.groups()
    for _ in range(_SENDINGS):
        # An adaptive cluster starts a worker only for a task, and keeps it only while it holds a result.
        awake = client.submit(os.getpid, pure=False)
        try:
            awake.result()
            (sent,) = client.scatter([job], hash=False)  # Workers fetch it from each other, as they need it.
        except (OSError, CancelledError):  # A worker died as it was being sent to.
            continue
        # Without a hint, every task would go to the one worker that has the job.
        workers = itertools.cycle(list(client.nthreads()) or [None])
        tasks = {
            client.submit(_task, sent, [group], pure=False, workers=hint, allow_other_workers=bool(hint)): group
            for group, hint in zip(remaining, workers, strict=False)
        }
        try:
            for future in as_completed(list(tasks), loop=client.loop):
                with suppress(CancelledError):
                    collect(tasks[future], future.result()[0])
                    remaining.remove(tasks[future])
        finally:
            client.cancel([*tasks, sent])
        if not remaining:
            return
    raise CancelledError(
        f"The cluster lost the work on the members {remaining[0]} {_SENDINGS} times. "
        "Its workers may be running out of memory: see their logs, and give them more."
    )
