"""The cores and the memory that this process may use."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from heqcore.errors import InputError

_OWN_PROCESS = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")


def allowed_cores() -> int:
    """The cores that this process may run on, or its container's or batch job's CPU quota if that is less."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _control_groups("cpu"):
        # Microseconds of CPU time, and the period that they are for: in one file in v2, and in two in v1.
        match _numbers(group / "cpu.max", group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"):
            case [quota, period]:
                limits.append(math.ceil(quota / period))
    return min(limits)


def available_cores() -> int:
    """The allowed cores, or OMP_NUM_THREADS if that is fewer."""
    cores = allowed_cores()
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cores, int(limit)) if limit.isdecimal() and int(limit) > 0 else cores


def shared_memory_limit() -> int:
    """The bytes that this process and its children may take together: the machine's, or their cgroup's."""
    limits = [psutil.virtual_memory().total]
    for group in _control_groups("memory"):
        limits += _numbers(group / "memory.max", group / "memory.high", group / "memory.limit_in_bytes")
    return min(limits)


@functools.cache
def memory_limit() -> int:
    """The bytes that one process may take: the shared limit, or less under ``ulimit -v`` or ``-d``."""
    limits = [shared_memory_limit()]
    if sys.platform != "win32":
        import resource

        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of all those above it, since the limits of each apply."""
    yield from (_CGROUPS, _CGROUPS / controller)
    for line in _lines(_OWN_PROCESS / "cgroup"):
        _, controllers, own = line.split(":", 2)
        # v1 has a tree for each set of controllers, and v2 one tree, on the line that names none.
        if controllers and controller not in controllers.split(","):
            continue
        for top, folder in _mounts(controller if controllers else ""):
            if PurePosixPath(own).is_relative_to(top):
                group = PurePosixPath(own).relative_to(top)
                yield from (folder / level for level in (group, *group.parents))


def _mounts(controller: str) -> Iterator[tuple[str, Path]]:
    """Where a v1 controller's tree, or with "" the v2 tree, may be: the group at the top, and its folder.

    The usual place comes first. A container may have only its own part of a tree, and a site another place.
    """
    yield "/", _CGROUPS / controller
    for line in _lines(_OWN_PROCESS / "mountinfo"):
        match line.split():
            case [_, _, _, top, folder, *_, "-", "cgroup2", _, _] if not controller:
                yield top, Path(folder)
            case [_, _, _, top, folder, *_, "-", "cgroup", _, options] if controller in options.split(","):
                yield top, Path(folder)


def _numbers(*files: Path) -> list[int]:
    """The positive numbers in those of the files that exist. "No limit" is written as max or -1."""
    words = [word for file in files for line in _lines(file) for word in line.split()]
    return [int(word) for word in words if word.isdecimal() and int(word) > 0]


def _lines(file: Path) -> list[str]:
    with contextlib.suppress(OSError):
        return file.read_text(errors="replace").strip().splitlines()
    return []


def check_fit(needed: int, what: str, limit: int | None = None, hint: str = "") -> None:
    limit = limit or memory_limit()
    if needed > limit:
        raise InputError(
            f"{what} will not fit in memory: the run needs about {needed / 1e9:,.1f} GB, "
            f"and the limit is {limit / 1e9:,.1f} GB{hint}"
        )
