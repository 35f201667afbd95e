"""How much memory this process may use."""

import ctypes
import os
import sys
from functools import cache
from pathlib import Path

from impulsive._core.cgroups import limits


@cache
def memory() -> int:
    """In bytes."""
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which begins with its own size
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return status[1]
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min(physical, allowance(Path("/")) or physical)


def allowance(root: Path) -> int | None:
    """The bytes that Linux's control groups allow."""
    found = limits(root, "memory", "memory.max", ["memory.limit_in_bytes"])
    return min((own[0] for own in found), default=None)
