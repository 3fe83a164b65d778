"""The cores and memory that this process may use. psutil gives the host's, also in a container or a batch job."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

_MEMBERSHIPS = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")
# What the kernel cannot reclaim, as cgroup v2 and v1 call it. Their usage figures count cached files too.
_HELD = [("anon", "shmem"), ("total_rss", "total_shmem")]


class Memory(NamedTuple):
    total: int
    available: int


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _groups("cpu"):
        match _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us") + _numbers(
            group / "cpu.cfs_period_us"
        ):
            case [quota, period] if quota > 0 and period > 0:
                cores = min(cores, -(-quota // period))
    return cores


def usable_memory() -> Memory:
    host = psutil.virtual_memory()
    total, available = host.total, host.available
    for group in _groups("memory"):
        for limit in _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes"):
            total, available = min(total, limit), min(available, max(limit - _held(group), 0))
    return Memory(total, available)


def _groups(controller: str) -> tuple[Path, ...]:
    return _present(controller, _MOUNT, _text(_MEMBERSHIPS))


@functools.lru_cache(8)
def _present(controller: str, mount: Path, memberships: str) -> tuple[Path, ...]:
    """Those with a limit's file. Each run and each file asks, and the search takes longer than the reading."""
    groups = dict.fromkeys(_possible(controller, mount, memberships))
    return tuple(group for group in groups if any(group.glob(f"{controller}.*")))


def _possible(controller: str, mount: Path, memberships: str) -> Iterator[Path]:
    """The folders of this process's cgroups and of all above them, whose limits apply too.

    A container may have its own cgroup mounted as the root, and still be told the host's path to it.
    """
    yield from (mount, mount / controller)
    for line in memberships.splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            own = PurePosixPath(path.lstrip("/"))
            yield from (mount / controllers / group for group in (own, *own.parents))


def _held(group: Path) -> int:
    counts = dict(line.partition(" ")[::2] for line in _text(group / "memory.stat").splitlines())
    return max(sum(int(counts.get(name, 0)) for name in names) for names in _HELD)


def _numbers(file: Path) -> list[int]:
    """Empty if there is no such file, or it says "max"."""
    with contextlib.suppress(ValueError):
        return [int(word) for word in _text(file).split()]
    return []


def _text(file: Path) -> str:
    with contextlib.suppress(OSError), open(file, encoding="utf-8", errors="replace") as stream:
        return stream.read()
    return ""
