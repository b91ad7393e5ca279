"""The cores and memory that this process may use. In a container, `os` and psutil report the whole node's."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

PROC = Path("/proc/self")
THREADS_VARIABLE = "OMP_NUM_THREADS"
MEMORY_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")


def usable_cores() -> int:
    """The least of the CPU affinity, every cgroup quota and OMP_NUM_THREADS.

    A pod that requests cores without limiting them has no quota, and is told its share by that variable.
    """
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    asked = os.environ.get(THREADS_VARIABLE, "")
    if asked.isdecimal() and int(asked):
        limits.append(int(asked))
    for group in _cgroups("cpu"):
        v1 = [*_words(group / "cpu.cfs_quota_us"), *_words(group / "cpu.cfs_period_us")]
        match _words(group / "cpu.max") or v1:
            case [quota, period] if quota.isdecimal():  # no limit is "max" in v2 and -1 in v1
                limits.append(math.ceil(int(quota) / int(period)))
    return min(limits)


def total_memory() -> int:
    """The bytes of the machine, or of the tightest cgroup limit."""
    limits = [limit for group in _cgroups("memory") for limit in _numbers(group, *MEMORY_LIMITS)]
    return min([psutil.virtual_memory().total, *limits])


def available_memory() -> int:
    """The bytes that can still be allocated, on the machine and within every cgroup limit."""
    free = [psutil.virtual_memory().available]
    for group in _cgroups("memory"):
        limits = _numbers(group, *MEMORY_LIMITS)
        used = sum(_numbers(group, "memory.current", "memory.usage_in_bytes"))
        free += [limit - max(used - _page_cache(group), 0) for limit in limits]
    return max(min(free), 0)


def thread_limit() -> dict[str, str]:
    """The variable that keeps PyTorch and BLAS to the usable cores, where they would take more."""
    cores = usable_cores()
    default = psutil.cpu_count(logical=False) or os.cpu_count() or 1
    return {THREADS_VARIABLE: str(cores)} if cores < default else {}


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of its visible ancestors, whose limits all apply."""
    memberships = [line.split(":", 2) for line in _text(PROC / "cgroup").splitlines()]
    paths = {name: PurePosixPath(path) for _, names, path in memberships for name in names.split(",")}
    for line in _text(PROC / "mountinfo").splitlines():
        mount, _, filesystem = (part.split(" ") for part in line.partition(" - "))
        if filesystem[0] == "cgroup2":
            path = paths.get("")
        elif filesystem[0] == "cgroup" and controller in filesystem[-1].split(","):
            path = paths.get(controller)
        else:
            continue
        # A container is often given only its own part of the hierarchy, with `root` at the mount point.
        root, mount_point = map(_unescaped, mount[3:5])
        own = path.relative_to(root) if path and path.is_relative_to(root) else PurePosixPath()
        yield from (Path(mount_point, group) for group in (own, *own.parents))


def _page_cache(group: Path) -> int:
    """It counts as used, but the kernel frees it on demand. v1 has the descendants' only under `total_`."""
    words = _words(group / "memory.stat")
    stat = dict(zip(words[::2], words[1::2], strict=False))
    return sum(int(stat.get(f"total_{key}", stat.get(key, 0))) for key in ("active_file", "inactive_file"))


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _numbers(group: Path, *names: str) -> list[int]:
    return [int(word) for name in names for word in _words(group / name) if word.isdecimal()]


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    with suppress(OSError):  # not Linux, or a file of the other cgroup version
        return os.fsdecode(path.read_bytes())
    return ""
