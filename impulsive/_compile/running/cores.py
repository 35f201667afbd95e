"""How many threads this process may keep busy."""

import ctypes
import os
import sys
from functools import cache
from pathlib import Path

from impulsive._core.cgroups import limits


def cores() -> int:
    return max(min(_allowed(), _own_quota() or sys.maxsize), 1)


def _allowed() -> int:
    """The cores that the process may be run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    if sys.platform == "win32":
        own, whole = ctypes.c_size_t(), ctypes.c_size_t()
        masks = ctypes.byref(own), ctypes.byref(whole)
        ctypes.windll.kernel32.GetProcessAffinityMask(ctypes.c_void_p(-1), *masks)
        if 0 < own.value != whole.value:
            return own.value.bit_count()
    return os.cpu_count() or 1


@cache
def _own_quota() -> int | None:
    return quota(Path("/"))


def quota(root: Path) -> int | None:
    """The whole cores' worth of time that Linux's control groups allow, as in a container."""
    found = limits(root, "cpu", "cpu.max", ["cpu.cfs_quota_us", "cpu.cfs_period_us"])
    return min((max(own[0] // own[1], 1) for own in found if len(own) == 2), default=None)
