"""Holding BLAS to one thread while the library's own threads call it.

OpenBLAS has one limit for the whole process, and threadpoolctl lets only the thread that took it give it back. Analyses
may overlap and end in any order, so a thread of its own keeps the limit for as long as any of them runs.
"""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import ClassVar

from threadpoolctl import ThreadpoolController


@functools.cache
def _libraries() -> list[ThreadpoolController]:
    blas = ThreadpoolController().select(user_api="blas")
    return [blas.select(filepath=library.filepath) for library in blas.lib_controllers]


def _threaded() -> list[ThreadpoolController]:
    return [library for library in _libraries() if (library.lib_controllers[0].num_threads or 1) > 1]


@contextmanager
def _limit() -> Iterator[None]:
    """Limit what this thread may. A library that another thread controls is let go at once, or it would be reset."""
    with ExitStack() as held:
        for library in _threaded():
            with ExitStack() as trial:
                count = library.lib_controllers[0].num_threads
                trial.enter_context(library.limit(limits=1))
                if library not in _threaded():
                    _Shared.taken.append(entry := (library, count))
                    held.callback(_Shared.taken.remove, entry)
                    held.push(trial.pop_all())
        yield


class _Keeper(threading.Thread):
    def __init__(self) -> None:
        super().__init__(name="gmrf_enkf BLAS", daemon=True)
        self.holding, self.done = threading.Event(), threading.Event()

    def run(self) -> None:
        try:
            with _limit():
                self.holding.set()
                self.done.wait()
        finally:
            self.holding.set()


class _Hold(threading.local):
    depth = 0


class _Shared:
    lock, users = threading.Lock(), 0
    keeper: _Keeper | None = None
    taken: ClassVar[list[tuple[ThreadpoolController, int]]] = []  # each limited library, and the threads that it had


_hold = _Hold()


def _after_fork() -> None:
    """A pool may fork its workers during an analysis. They have no keeper, and would hold the limit for good."""
    for library, count in _Shared.taken:
        library.lib_controllers[0].set_num_threads(count)
    _Shared.lock, _Shared.users, _Shared.keeper, _hold.depth = threading.Lock(), 0, None, 0
    _Shared.taken.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextmanager
def _kept() -> Iterator[None]:
    with _Shared.lock:
        _Shared.users += 1
    try:
        with _Shared.lock:
            if _Shared.keeper is None and _threaded():
                _Shared.keeper = _Keeper()
                _Shared.keeper.start()
                _Shared.keeper.holding.wait()
        yield
    finally:
        with _Shared.lock:
            _Shared.users -= 1
            if _Shared.users == 0 and (keeper := _Shared.keeper):
                _Shared.keeper = None
                keeper.done.set()
                keeper.join()


@contextmanager
def serial_blas() -> Iterator[None]:
    """The caller limits what the keeper cannot: a library with a limit for each thread, or one under its control."""
    with ExitStack() as stack:
        if _hold.depth == 0:
            stack.enter_context(_kept())
            stack.enter_context(_limit())
        _hold.depth += 1
        try:
            yield
        finally:
            _hold.depth -= 1
