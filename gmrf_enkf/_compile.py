"""How every numba kernel is compiled: cached on disk, free of the GIL, and announced."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Widens an index inside a kernel, so that what it calls is compiled for one integer type only.
wide: Callable[[Any], int] = cast(Any, np.int64)

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def _compile(function: Function, **options: Any) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:  # Neither the install nor the user's cache folder can be written to.
        return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def kernel(function: Function) -> Function:
    """Compile a function with numba when it is first called."""
    return _compile(function)


def summing_kernel(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered, so that they use vector instructions. NaN still propagates."""
    return _compile(function, fastmath={"reassoc", "contract"})


class _Notice(event.Listener):
    """Says once that the pause is compilation. Loading a kernel from the cache raises no event."""

    given = False

    def on_start(self, started: Any) -> None:
        if not self.given and (started.data["dispatcher"].py_func.__module__ or "").startswith("gmrf_enkf."):
            self.given = True
            logging.getLogger("gmrf_enkf").warning(
                "gmrf_enkf: compiling kernels for this machine. This takes up to a minute; later runs reuse them."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())
