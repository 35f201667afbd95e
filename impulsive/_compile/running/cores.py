"""How many threads this process may keep busy."""

import ctypes
import os
import sys
from functools import cache
from pathlib import Path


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
    limits = []
    for line in _words(root / "proc/self/cgroup"):
        if line.count(":") < 2:
            continue
        _, controllers, group = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        top = root / "sys/fs/cgroup" / ("cpu" if controllers else "")
        # Any group above may set the limit, and a container sees its own as the top one.
        for folder in (own := Path(group.lstrip("/"))), *own.parents:
            words = [word for name in names for word in _words(top / folder / name)]
            if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
                limits.append(max(int(words[0]) // int(words[1]), 1))
    return min(limits, default=None)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(encoding="ascii", errors="replace").split()
    except OSError:
        return []
