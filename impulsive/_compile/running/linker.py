"""Object files become code in this process. `runtime.ll` is the first."""

import ctypes
import itertools
from collections.abc import Iterable
from functools import cache
from importlib.resources import files
from threading import RLock
from typing import Any

import llvmlite.binding as llvm

from impulsive._compile.running import assembler, platforms
from impulsive._compile.running.cores import cores

_FROM_PYTHON = """PyThread_start_new_thread PyEval_SaveThread PyEval_RestoreThread
PyErr_CheckSignals PyTuple_GetItem PyObject_GetBuffer PyBuffer_Release""".split()
_FOR_CODE = "impulsive_poll", "impulsive_handle"
_FOR_PYTHON = "impulsive_call", "impulsive_idle_cores", "impulsive_interrupts", "impulsive_when_hot"

_lock = RLock()
_numbers = itertools.count()


def linked(image: bytes, imports: Iterable[str]) -> Any:
    """A module's library, which gives the address of each name. The code lives as long as it."""
    addresses = {name: platforms.address_of(name) for name in imports}
    addresses |= {name: runtime()[name] for name in _FOR_CODE}
    return _linked(image, addresses, ("run", "handler", "layouts"))


def runtime() -> Any:
    with _lock:
        return _runtime()


def variable(name: str) -> ctypes.c_int64:
    """One of the runtime's."""
    return ctypes.c_int64.from_address(runtime()[name])


@cache
def entry() -> Any:
    # Of Python's kind, so that an exception from a signal handler is raised on return.
    kind = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.py_object, ctypes.c_int64)
    return kind(runtime()["impulsive_call"])


@cache
def _runtime() -> Any:
    text = files(__package__).joinpath("runtime.ll").read_text(encoding="utf-8")
    image = assembler.assembled(text + platforms.runtime_text(), assembler.QUICK)
    imports = {name: platforms.address_of(f"python.{name}") for name in _FROM_PYTHON}
    library = _linked(image, imports, _FOR_CODE + _FOR_PYTHON)
    ctypes.c_int64.from_address(library["impulsive_idle_cores"]).value = cores()
    return library


@cache
def _linker() -> Any:
    assembler.target(assembler.QUICK)
    # The older linker maps code and constants separately, and aborts if they land 2 GB apart.
    return llvm.create_lljit_compiler(use_jit_link=not platforms.IS_WINDOWS)


def _linked(image: bytes, imports: dict[str, int], exports: tuple[str, ...]) -> Any:
    builder = llvm.JITLibraryBuilder().add_object_img(image).add_current_process()
    for symbol, address in (platforms.system_symbols() | imports).items():
        builder.import_symbol(symbol, address)
    for symbol in exports:
        builder.export_symbol(symbol)
    return builder.link(_linker(), f"library{next(_numbers)}")
