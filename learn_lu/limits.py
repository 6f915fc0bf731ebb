"""Refuse work that the memory cannot hold."""

import contextlib
import math
import os
from pathlib import Path

from learn_lu.errors import InputError


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work that cannot fit, before the system kills the process for it."""
    available = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        available = min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if needed > available:
        raise InputError(
            f"{what} would need about {format_bytes(needed)} of memory, but this machine has "
            f"{format_bytes(available)}. {remedy}"
        )


def format_bytes(count: float) -> str:
    power = min(int(math.log(max(count, 1), 1000)), 5)
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
