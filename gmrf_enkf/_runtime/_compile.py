"""How every numba kernel is compiled: cached on disk, free of the GIL, and announced."""

import functools
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from gmrf_enkf._runtime._pipeline import INNER, OUTER

Function = TypeVar("Function", bound=Callable[..., Any])

# Widens an index inside a kernel, so that what it calls is compiled for one integer type only.
wide: Callable[[Any], int] = cast(Any, np.int64)


@register_jitable(inline="always")
def span(first: int, stop: int) -> range:
    """`range` for a kernel's inner loop. Its indices are unsigned, so numba need not allow for negative ones."""
    return range(np.uint64(first), np.uint64(stop))


_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


if numba.config.DISABLE_JIT:
    raise ImportError(
        "gmrf_enkf cannot run with NUMBA_DISABLE_JIT set: its kernels use vector instructions that exist only once "
        "they are compiled. Unset that variable."
    )


def _digest_of_kernels() -> str:
    """A fingerprint of every file that holds a kernel or extends numba."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    compiled = (source for source in sources if b"kernel\ndef " in source.replace(b"\r", b"") or b"numba." in source)
    return hashlib.sha256(b"".join(compiled)).hexdigest()


_DIGEST = _digest_of_kernels()


def _compile(function: Function, **options: Any) -> Function:
    """numba stamps a cached kernel with its own file alone, though the machine code holds all that the kernel calls.

    An upgrade leaves the cache in place, so the stamp must cover every kernel. Where it cannot, nothing is cached.
    """
    options = {**_OPTIONS, **options}
    try:
        compiled = numba.njit(cache=True, **options, **OUTER)(function)
        index = compiled._cache._cache_file  # noqa: SLF001
        index._source_stamp = index._source_stamp, _DIGEST, numba.config.BOUNDSCHECK  # noqa: SLF001
    except (RuntimeError, AttributeError):  # No folder can be written to, or numba keeps its stamp elsewhere.
        compiled = numba.njit(**options, **OUTER)(function)
    both: Any = functools.update_wrapper(functools.partial(compiled), function)
    both.inner = numba.njit(**options, **INNER)(function) if INNER else compiled  # It is what other kernels call.
    both._numba_type_ = numba.typeof(both.inner)
    return cast(Function, both)


def kernel(function: Function) -> Function:
    """Compile a function with numba when it is first called."""
    return _compile(function)


def inlined_kernel(function: Function) -> Function:
    """Like `kernel`, for a small step of an inner loop, where passing the arrays would cost more than the work."""
    return _compile(function, forceinline=True)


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
