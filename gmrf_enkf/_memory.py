"""Refusing work that cannot fit in memory."""

import ctypes
import functools
import os
import sys
from pathlib import Path

from gmrf_enkf.errors import TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def capacity() -> int:
    """The bytes that one job may plan on: nine tenths of the machine's memory, or of its container's."""
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its own size comes first, the physical memory next.
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        total = status[1]
    else:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (limit := path.read_text().strip()).isdigit():
            total = min(total, int(limit))
    return int(0.9 * total)


def require(size: float, what: str, alternative: str) -> None:
    """Raise `TooLargeError` unless `size` bytes fit."""
    if size > capacity():
        raise TooLargeError(
            f"{what} needs {size / 2**30:,.1f} GiB, and {capacity() / 2**30:,.1f} GiB can be had here. {alternative}"
        )
