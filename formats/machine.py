"""The memory and cores that this process may use, which can be far less than the machine has."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

from dba_cli.formats import launcher

PROCESS = Path("/proc/self")


def gibibytes(size: float) -> str:
    return f"{size / 2**30:,.2f} GiB"


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of the process's cgroup and of its ancestors, in either version. Any of them may set a limit."""
    try:
        groups = [line.split(":", 2) for line in (PROCESS / "cgroup").read_text().splitlines()]
        mounts = [line.split() for line in (PROCESS / "mountinfo").read_text(errors="replace").splitlines()]
    except OSError:
        return
    for _, controllers, path in groups:
        for mount in mounts:
            kind, options = mount[-3], mount[-1].split(",")
            if (kind == "cgroup2" and not controllers) or (
                kind == "cgroup" and controller in options and controller in controllers.split(",")
            ):
                own = PurePosixPath(path)
                inside = own.relative_to(mount[3]) if own.is_relative_to(mount[3]) else PurePosixPath()
                yield from (Path(mount[4], part) for part in (inside, *inside.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Nothing where a file is absent or says that there is no limit."""
    with suppress(OSError, ValueError):
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
        return numbers if min(numbers) > 0 else []
    return []


@cache
def _resident_limit() -> int:
    """For all ranks on this host together."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        import psutil

        limits = [psutil.virtual_memory().total]
    for folder in _control_groups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(folder, name)
    return min(limits)


def _virtual_limits() -> dict[str, int]:
    """By psutil's name for what each limits."""
    try:
        import resource
    except ImportError:
        return {}
    limits = {
        "vms": resource.getrlimit(resource.RLIMIT_AS)[0],
        "data": resource.getrlimit(resource.RLIMIT_DATA)[0],
    }
    return {name: limit for name, limit in limits.items() if limit != resource.RLIM_INFINITY}


def address_space_is_limited() -> bool:
    return bool(_virtual_limits())


def usable_memory() -> int:
    """In bytes."""
    return min([_resident_limit() // launcher.ranks_on_host, *_virtual_limits().values()])


def fits(size: float) -> bool:
    """Say whether this many more bytes can be had."""
    virtual = _virtual_limits()
    if not virtual and size < usable_memory() / 100:
        return True  # without the time that psutil takes to load
    import psutil

    used = psutil.Process().memory_info()
    limits = virtual | {"rss": _resident_limit() // launcher.ranks_on_host}
    return all(getattr(used, name, used.vms) + size <= limit for name, limit in limits.items())


def core_set() -> set[int]:
    """The cores on which the process may run."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    import psutil

    with suppress(AttributeError, psutil.Error):  # macOS has no affinity
        return set(psutil.Process().cpu_affinity())
    return set(range(os.cpu_count() or 1))


@cache
def core_quota() -> float:
    """Find how many cores' time the ranks on this host may take together."""
    quotas = [math.inf]
    for folder in _control_groups("cpu"):
        if pair := _numbers(folder, "cpu.max") or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            quotas.append(pair[0] / pair[1])
    return min(quotas)


def available_cores() -> int:
    return max(1, math.floor(min(len(core_set()), core_quota() / launcher.ranks_on_host + 0.5)))
