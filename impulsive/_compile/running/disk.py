"""The cache on disk. Whatever goes wrong with it, the only cost is time.

An entry is a file: a checksum of its name and its contents, and then a pickle.
"""

import hashlib
import os
import pickle
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from impulsive._compile.running import privacy

_ROOM = 2**28  # bytes; about 2,000 kernels
_ENDING = ".impulsive"

_written = [_ROOM]  # bytes, since the folder was last measured


def get(key: str) -> Any:
    """What was kept under `key`, or None."""
    try:
        if (path := _path(key)) is None:
            return None
        with path.open("rb") as file:
            if not privacy.is_private(path, os.fstat(file.fileno())):
                return None
            checksum, data = file.read(32), file.read()
        if checksum != _checksum(path, data):
            return None
        with suppress(OSError):
            os.utime(path)  # what was used last is dropped last
        return pickle.loads(data)
    except (OSError, pickle.UnpicklingError, AttributeError, ImportError):
        return None


def keep(key: str, value: Any) -> None:
    with suppress(OSError, pickle.PicklingError):
        if (path := _path(key, create=True)) is None:
            return
        data = pickle.dumps(value)
        # Another process sees the whole entry or none.
        handle, draft = tempfile.mkstemp(_ENDING, dir=path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(path, data) + data)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        _written[0] += len(data)
        if _written[0] > _ROOM // 16:
            _written[0] = 0
            _trim(path.parent)


def folder() -> Path | None:
    if (chosen := os.environ.get("IMPULSIVE_CACHE_DIR")) is not None:
        return Path(os.path.expanduser(chosen)) if chosen else None
    usual = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform, "~/.cache")
    variable = {"win32": "LOCALAPPDATA", "darwin": ""}.get(sys.platform, "XDG_CACHE_HOME")
    bases = Path(os.environ.get(variable, "")), Path(os.path.expanduser(usual))
    return next((base / "impulsive" for base in bases if base.is_absolute()), None)


def _path(key: str, create: bool = False) -> Path | None:
    if (place := folder()) is None or (setting := _setting()) is None:
        return None
    if create:
        place.mkdir(0o700, parents=True, exist_ok=True)
    if not privacy.is_private(place, place.stat()):
        return None
    return place / (hashlib.sha256(setting + key.encode()).hexdigest()[:40] + _ENDING)


def _checksum(path: Path, data: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + data).digest()


@cache
def _setting() -> bytes | None:
    """All but its key that an entry depends on; None if the library's source is not to be had."""
    import llvmlite.binding as llvm

    package = Path(__file__).parents[2]
    sources = sorted(path for pattern in ("*.py", "*.ll") for path in package.rglob(pattern))
    if Path(__file__).with_suffix(".py") not in sources:
        return None
    versions = jax.__version__, jaxlib.__version__, np.__version__, llvm.llvm_version_info
    processor = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    digest = hashlib.sha256(repr((versions, processor, llvm.get_process_triple())).encode())
    with suppress(AttributeError, ValueError, OSError):  # it decides the vector functions
        digest.update(repr(os.confstr("CS_GNU_LIBC_VERSION")).encode())
    for path in sources:
        digest.update(path.read_bytes())
    return digest.digest()


def _trim(place: Path) -> None:
    """Drop the oldest entries, until what is written before the next look will fit."""
    entries = []
    for entry in os.scandir(place):
        with suppress(OSError):
            if entry.name.endswith(_ENDING):
                entries.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > _ROOM - _ROOM // 16:
            with suppress(OSError):
                os.unlink(path)
