"""Refusing work that cannot fit in memory."""

import ctypes
import functools
import math
import os
import sys
from pathlib import Path

from gmrf_enkf._runtime._cgroups import memory_limit
from gmrf_enkf.errors import TooLargeError


def capacity() -> int:
    """The bytes that one job may plan on: nine tenths of the machine's memory, or of what its limits allow."""
    return int(0.9 * min(_installed(), _address_space()))


@functools.cache
def _installed() -> float:
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its own size comes first, the physical memory next.
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return status[1]
    return min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), memory_limit())


def _address_space() -> float:
    """What is left under `ulimit -v` and `ulimit -d`. Libraries and threads take much of that before any array does."""
    if sys.platform != "linux":  # Other systems do not enforce them.
        return math.inf
    import resource

    left = math.inf
    for kind, field in (resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pages = int(Path("/proc/self/statm").read_text().split()[field])
            left = min(left, max(limit - pages * resource.getpagesize(), 0))
    return left


def require(size: float, what: str, alternative: str) -> None:
    """Raise `TooLargeError` unless `size` bytes fit."""
    if size > capacity():
        raise TooLargeError(
            f"{what} needs {size / 2**30:,.1f} GiB, and {capacity() / 2**30:,.1f} GiB can be had here. {alternative}"
        )
