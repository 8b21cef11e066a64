"""The cores and the memory that this process may use."""

import contextlib
import functools
import os
from pathlib import Path

import psutil

from heqcore.errors import InputError


def available_cores() -> int:
    """The cores that this process may run on, or OMP_NUM_THREADS if that is fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cores, int(limit)) if limit.isdecimal() and int(limit) > 0 else cores


@functools.cache
def memory_limit() -> int:
    """The bytes of this machine's memory, or of its container or batch job if that has fewer."""
    limits = [psutil.virtual_memory().total]
    root = Path("/sys/fs/cgroup")
    groups = [root]
    with contextlib.suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().strip().rpartition(":/")[2])
        groups += [root / group for group in (own, *own.parents)]
    for file in (root / "memory/memory.limit_in_bytes", *(group / "memory.max" for group in groups)):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)


def check_fit(needed: int, what: str, limit: int | None = None, hint: str = "") -> None:
    limit = limit or memory_limit()
    if needed > limit:
        raise InputError(
            f"{what} will not fit in memory: the run needs about {needed / 1e9:,.1f} GB, "
            f"and the limit is {limit / 1e9:,.1f} GB{hint}"
        )
