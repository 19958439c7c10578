"""What this process may use of the machine: its cores and its memory."""

import contextlib
import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import joblib
import psutil

OWN_GROUPS, GROUP_MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


class Share(NamedTuple):
    """This process among the MPI ranks of its machine."""

    place: int = 0
    processes: int = 1
    on_my_cores: int = 1
    """How many of them, this one included, may run on the same cores."""


ALONE = Share()


def my_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


@functools.cache
def _cores_within_quota(bound: int) -> int:
    """joblib counts the least of the `bound` cores and a container's quota."""
    return int(joblib.cpu_count())


def usable_cores(share: Share) -> int:
    """Bound cores are divided among the ranks bound to them, and a quota among all the ranks."""
    bound = len(my_cores())
    cores = bound // share.on_my_cores
    if (quota := _cores_within_quota(bound)) < bound:
        cores = min(cores, quota // share.processes)
    return max(1, cores)


class _GroupFiles(NamedTuple):
    """Where a version of Linux's control groups keeps its figures."""

    mount: str
    limit: str
    usage: str
    cache_prefix: str


_VERSION_1 = _GroupFiles("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
_VERSION_2 = _GroupFiles("", "memory.max", "memory.current", "")


def _room_in_group(folder: Path, files: _GroupFiles) -> int:
    """The usage counts cached files, which the kernel gives up on demand."""
    room = int((folder / files.limit).read_text())
    with contextlib.suppress(OSError):
        room -= int((folder / files.usage).read_text())
        figures = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        for kind in ("active_file", "inactive_file"):
            room += int(figures.get(files.cache_prefix + kind, 0))
    return room


def _room_in_groups() -> Iterator[int]:
    """Of this process's control group and each above it, where one has a limit."""
    for line in OWN_GROUPS.read_text().splitlines() if OWN_GROUPS.exists() else []:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        files, group = _VERSION_1 if controllers else _VERSION_2, Path(path.lstrip("/"))
        for level in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # no such level, or "max"
                yield _room_in_group(GROUP_MOUNT / files.mount / level, files)


def _room_in_process() -> Iterator[int]:
    """Only Linux enforces these limits."""
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for limit, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (cap := process.rlimit(limit)[0]) != psutil.RLIM_INFINITY:
                yield cap - size


def free_memory() -> int:
    """The least of what the system, the control groups and the process's limits leave."""
    return max(0, min([psutil.virtual_memory().available, *_room_in_groups(), *_room_in_process()]))
