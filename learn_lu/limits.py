"""Refuse work that the memory cannot hold."""

import contextlib
import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path

from learn_lu.errors import InputError

_PROCESS = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work that cannot fit, before the system kills the process for it."""
    available, source = min(_memory_limits())
    if needed > available:
        raise InputError(
            f"{what} would need about {format_bytes(needed)} of memory, but {source} "
            f"{format_bytes(available)}. {remedy}"
        )


def format_bytes(count: float) -> str:
    count = min(count, 1e300)
    power = min(int(math.log(max(count, 1), 1000)), 5)
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def _memory_limits() -> Iterator[tuple[int, str]]:
    """Each bound in bytes, and what sets it."""
    page = os.sysconf("SC_PAGE_SIZE")
    yield os.sysconf("SC_PHYS_PAGES") * page, "this machine has"
    for limit in _cgroup_limits():
        yield limit, "the job or container (its cgroup) is limited to"
    # The libraries have already taken gigabytes of address space, which these limits count.
    for kind, flag, column in ((resource.RLIMIT_AS, "-v", 0), (resource.RLIMIT_DATA, "-d", 5)):
        limit, used = resource.getrlimit(kind)[0], 0
        if limit != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError):
                used = int((_PROCESS / "statm").read_text().split()[column]) * page
            yield max(limit - used, 0), f"`ulimit {flag}` leaves"


def _cgroup_limits() -> Iterator[int]:
    """Those of this process's group and of all above it: Slurm limits the job, not the task."""
    try:
        lines = (_PROCESS / "cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers:
            root, file = _CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, file = _CGROUPS / controllers, "memory.limit_in_bytes"
        else:
            continue
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            # A group with no limit has no such file, or holds "max".
            with contextlib.suppress(OSError, ValueError):
                yield int((root / folder / file).read_text())
