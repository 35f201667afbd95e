"""What generated code needs from each operating system and processor."""

import ctypes
import platform
import sys
from functools import cache
from typing import Any

from impulsive._compile.pauses import uncollected

IS_WINDOWS = sys.platform == "win32"

# As in XLA, subnormal numbers count as zero. Arithmetic on them is a hundred times slower.
_X86_FLAGS = """
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
define private void @restore_flags(i32 %flags) {
  %place = alloca i32
  store i32 %flags, ptr %place
  call void @llvm.x86.sse.ldmxcsr(ptr %place)
  ret void
}
define private i32 @flush_subnormals() {
  %place = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %place)
  %flags = load i32, ptr %place
  %flushing = or i32 %flags, 32832
  call void @restore_flags(i32 %flushing)
  ret i32 %flags
}"""
_OTHER_FLAGS = """
define private void @restore_flags(i32 %flags) { ret void }
define private i32 @flush_subnormals() { ret i32 0 }"""

# `now` is in nanoseconds. `nap` gives up the processor, and is told how often it has before.
_POSIX_TIME = """
declare i32 @usleep(i32)
declare i32 @clock_gettime(i32, ptr)
define private i64 @now() {
  %time = alloca {i64, i64}
  call i32 @clock_gettime(i32 0, ptr %time)
  %seconds = load i64, ptr %time
  %part.at = getelementptr i64, ptr %time, i64 1
  %part = load i64, ptr %part.at
  %whole = mul i64 %seconds, 1000000000
  %sum = add i64 %whole, %part
  ret i64 %sum
}
define private void @nap(i64 %before) {
  call i32 @usleep(i32 20)
  ret void
}"""
# The shortest sleep lasts 15 milliseconds here, so a short wait only yields.
_WINDOWS_TIME = """
declare void @Sleep(i32)
declare i64 @GetTickCount64()
define private i64 @now() {
  %milliseconds = call i64 @GetTickCount64()
  %nanoseconds = mul i64 %milliseconds, 1000000
  ret i64 %nanoseconds
}
define private void @nap(i64 %before) {
  %is_long = icmp sgt i64 %before, 100000
  %milliseconds = zext i1 %is_long to i32
  call void @Sleep(i32 %milliseconds)
  ret void
}"""
# Without these the linker looks in the process. LLVM itself calls those from `memcpy` on.
_ON_WINDOWS = {
    "kernel32": "Sleep GetTickCount64",
    "ucrtbase": "malloc free memcpy memmove memset floor ceil round floorf ceilf roundf",
    "ntdll": "__chkstk",
}
# glibc's vector functions, by the doubles in a vector. They are 3 to 8 times faster than a call for
# each lane, and right to 4 units in the last place.
_VECTOR_ABI = {8: ("e", "avx512f"), 4: ("d", "avx2")}


def runtime_text() -> str:
    """The functions that `runtime.ll` leaves out."""
    flags = _X86_FLAGS if is_x86() else _OTHER_FLAGS
    return flags + (_WINDOWS_TIME if IS_WINDOWS else _POSIX_TIME)


@cache
def is_x86() -> bool:
    return IS_WINDOWS or platform.machine() == "x86_64"


@cache
def features() -> Any:
    import llvmlite.binding as llvm

    return llvm.get_host_cpu_features()


def vector_lanes() -> int:
    """How many doubles fill a vector register."""
    return 8 if features().get("avx512f") else 4 if features().get("avx2") else 2


def has_mask_registers() -> bool:
    return bool(features().get("avx512f"))


def can_fuse() -> bool:
    """Whether a product and a sum are one instruction."""
    return not is_x86() or bool(features().get("fma"))


@cache
def vector_function(name: str, arity: int, width: int) -> str | None:
    """The name of the C library's version of a function for a vector of doubles, if it has one."""
    letter, feature = _VECTOR_ABI.get(width, ("", ""))
    vector = f"_ZGV{letter}N{width}{'v' * arity}_{name}"
    try:
        return vector if features().get(feature) and address_of(f"vector.{vector}") else None
    except (OSError, AttributeError):
        return None


@cache
def system_symbols() -> dict[str, int]:
    if not IS_WINDOWS:
        return {}
    pairs = [(library, name) for library, names in _ON_WINDOWS.items() for name in names.split()]
    return {name: _address(_library(library)[name]) for library, name in pairs}


@cache
def address_of(symbol: str) -> int:
    """Of a function that generated code names as `library.function`."""
    library, name = symbol.split(".")
    if library == "lapack":
        return _lapack(name)
    if library == "python":
        return _address(ctypes.pythonapi[name])
    if library == "vector":
        return _address(_library("libmvec.so.1")[name])
    return _address(_library("ucrtbase" if IS_WINDOWS else None)[name])


_library = cache(ctypes.CDLL)


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _lapack(name: str) -> int:
    with uncollected():
        from scipy.linalg import cython_lapack

    capsule = cython_lapack.__pyx_capi__[name]
    text, pointer, thing = ctypes.c_char_p, ctypes.c_void_p, ctypes.py_object
    name_of = ctypes.PYFUNCTYPE(text, thing)(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = ctypes.PYFUNCTYPE(pointer, thing, text)(("PyCapsule_GetPointer", ctypes.pythonapi))
    return address_of(capsule, name_of(capsule))
