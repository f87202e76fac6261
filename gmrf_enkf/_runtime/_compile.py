"""How every numba kernel is compiled: cached on disk, free of the GIL, and announced."""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.caching import IndexDataCacheFile
from numba.core.registry import CPUDispatcher
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Widens an index inside a kernel, so that what it calls is compiled for one integer type only.
wide: Callable[[Any], int] = cast(Any, np.int64)


@register_jitable(inline="always")
def span(first: int, stop: int) -> range:
    """Return a `range` for a kernel's inner loop. Its indices are unsigned, so numba skips the test for a sign."""
    return range(np.uint64(first), np.uint64(stop))


_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


if numba.config.DISABLE_JIT:
    raise ImportError(
        "gmrf_enkf cannot run with NUMBA_DISABLE_JIT set: its kernels use vector instructions that exist only once "
        "they are compiled. Unset that variable."
    )


def _digest_of_kernels() -> str:
    """Return a hash of every source file that holds a kernel or extends numba."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    compiled = (source for source in sources if b"kernel\ndef " in source.replace(b"\r", b"") or b"numba." in source)
    return hashlib.sha256(b"".join(compiled)).hexdigest()


_DIGEST = _digest_of_kernels()


class _CacheFiles(IndexDataCacheFile):
    """The files that cache one kernel. Each holds the stamp and the signature that its code was compiled for.

    numba numbers these files without a lock. Two processes that compile different signatures at once can therefore
    leave an index that points at the other's code. Such a file counts as missing, so the kernel is compiled again.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (self._source_stamp, key, data))

    def load(self, key: Any) -> Any:
        found = super().load(key)
        return found[2] if found and found[:2] == (self._source_stamp, key) else None


class _Kernel(CPUDispatcher):
    """A compiled function through which Ctrl-C arrives as itself.

    numba runs Python code to return an array. If Ctrl-C lands in that code, numba wraps it in a `SystemError`.
    """

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        try:
            return super().__call__(*arguments, **named)
        except SystemError as error:
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__:
                cause = cause.__cause__
            raise cause from None


def _compile(function: Function, **options: Any) -> Function:
    """Wrap a function so that numba compiles it on first use, and caches it under a stamp that covers every kernel.

    numba's own stamp covers the kernel's file alone, though the machine code holds all that the kernel calls. After an
    upgrade the cache would then serve stale code.
    """
    compiled = numba.njit(**_OPTIONS, **options)(function)
    compiled.__class__ = _Kernel
    try:
        compiled.enable_caching()
    except RuntimeError:  # numba found no folder that it can write to.
        return compiled
    cache = compiled._cache  # noqa: SLF001
    stamp = _DIGEST, numba.config.BOUNDSCHECK, cache._cache_file._source_stamp  # noqa: SLF001
    cache._cache_file = _CacheFiles(cache.cache_path, cache._impl.filename_base, stamp)  # noqa: SLF001
    return compiled


def kernel(function: Function) -> Function:
    """Compile a function with numba when it is first called."""
    return _compile(function)


def inlined_kernel(function: Function) -> Function:
    """Compile a small step of an inner loop into its callers, since passing it arrays would cost more than its work."""
    return _compile(function, forceinline=True)


def summing_kernel(function: Function) -> Function:
    """Compile a kernel whose sums may be reordered, so that they use vector instructions. NaN still propagates."""
    return _compile(function, fastmath={"reassoc", "contract"})


class _Notice(event.Listener):
    """A listener that tells the user once that a pause is compilation. Loading from the cache raises no event."""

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
