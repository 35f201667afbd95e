"""Whether another user could have written a file. Code from such a place is never run."""

import ctypes
import os
import re
import stat
import sys
from pathlib import Path

# In Windows' language for permissions: the owner, and the rights that change nothing.
_OWNERS = frozenset(["CO", "OW"])
_HARMLESS = frozenset(["GR", "GX", "FR", "FX", "RC", "CC", "SW", "WP", "LO"])
_HARMLESS_BITS = 0xA01200A9
_ADMINISTRATORS = frozenset(["SY", "BA"])


def is_private(path: Path, status: os.stat_result) -> bool:
    if sys.platform != "win32":
        is_shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        return status.st_uid in (0, os.geteuid()) and not is_shared
    home = os.environ.get("USERPROFILE")
    trusted = writers(_permissions(Path(home))) if home else set()
    return writers(_permissions(path)) <= (trusted - {"WD", "AU", "BU"}) | _OWNERS | _ADMINISTRATORS


def writers(permissions: str) -> set[str]:
    """Who may change a file that has these permissions, in Windows' own notation (SDDL)."""
    found = set(re.findall(r"^O:(S-[-\d]+|\w\w)", permissions))
    if "D:" not in permissions or "NO_ACCESS_CONTROL" in permissions:
        return found | {"WD"}  # everyone
    for kind, rights, who in re.findall(r"\((\w+);\w*;(\w*);[^;]*;[^;]*;([^;)]+)", permissions):
        if rights.startswith("0x"):
            may_write = bool(int(rights, 16) & ~_HARMLESS_BITS)
        else:
            may_write = not _HARMLESS.issuperset(re.findall("..", rights))
        if may_write and kind.endswith("A"):  # which allows, where "D" denies
            found.add(who)
    return found


def _permissions(path: Path) -> str:
    if sys.platform != "win32":
        raise NotImplementedError
    security, owner_and_list = ctypes.windll.advapi32, 0b101
    descriptor, text = ctypes.c_void_p(), ctypes.c_wchar_p()
    results = None, None, None, None, ctypes.byref(descriptor)
    security.GetNamedSecurityInfoW(str(path), 1, owner_and_list, *results)
    if descriptor:
        as_text = security.ConvertSecurityDescriptorToStringSecurityDescriptorW
        as_text(descriptor, 1, owner_and_list, ctypes.byref(text), None)
    found = text.value or ""
    for memory in descriptor, text:
        ctypes.windll.kernel32.LocalFree(memory)
    return found
