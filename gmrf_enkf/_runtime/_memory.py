"""Refusing work that cannot fit in memory."""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from gmrf_enkf.errors import TooLargeError


def capacity() -> int:
    """Return the bytes that one job may plan on: nine tenths of the machine's memory, or of what its limits allow."""
    return int(0.9 * min(_installed(), _address_space()))


@functools.cache
def _installed() -> float:
    """Return the bytes of physical memory, or the limit of this process's control group if that is lower."""
    return min(psutil.virtual_memory().total, cgroup_limit())


def _address_space() -> float:
    """Return the bytes that are left under `ulimit -v` and `ulimit -d`, which only Linux enforces.

    Libraries and threads take much of those limits before any array does.
    """
    if sys.platform != "linux":
        return math.inf
    import resource

    left = math.inf
    for kind, field in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left = min(left, max(limit - getattr(psutil.Process().memory_info(), field), 0))
    return left


def require(size: float, what: str, alternative: str) -> None:
    """Raise a `TooLargeError` that names `what` and an `alternative`, unless `size` bytes fit in memory."""
    if size > capacity():
        raise TooLargeError(
            f"{what} needs {size / 2**30:,.1f} GiB, and {capacity() / 2**30:,.1f} GiB can be had here. {alternative}"
        )


# ----------------------------------------------------------------------------------------------------------------------
# The memory limit of a Linux control group, which containers and batch systems such as Slurm set.


def cgroup_limit(root: Path = Path("/")) -> float:
    """Return the bytes that the process's control groups allow it, or infinity."""
    names = "memory.max", "memory.limit_in_bytes"
    limits = [_words(folder / name) for folder in _folders(root) for name in names]
    return min((int(words[0]) for words in limits if words and words[0].isdigit()), default=math.inf)


def _folders(root: Path) -> Iterator[Path]:
    """Yield the folders of the process's own control group and of those above it, in both versions of cgroups."""
    groups = [line.split(":", 2) for line in _lines(root / "proc/self/cgroup")]
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, system = (part.split() for part in line.partition(" - "))
        if system[0] == "cgroup2" or (system[0] == "cgroup" and "memory" in system[-1].split(",")):
            wanted, top = "" if system[0] == "cgroup2" else "memory", root / mount[4].lstrip("/")
            yield top
            for _, controllers, group in groups:
                if wanted in controllers.split(",") and PurePosixPath(group).is_relative_to(mount[3]):
                    inner = PurePosixPath(group).relative_to(mount[3])
                    yield from (top / part for part in (inner, *inner.parents))


def _lines(path: Path) -> list[str]:
    """Return a file's lines, or none if it cannot be read."""
    with suppress(OSError):
        return path.read_text("utf-8", "replace").splitlines()
    return []


def _words(path: Path) -> list[str]:
    return " ".join(_lines(path)).split()
