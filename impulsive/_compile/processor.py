"""What this machine can do."""

import os
from functools import cache
from importlib.util import find_spec
from typing import Any

import jax


def cores() -> int:
    available = getattr(os, "sched_getaffinity", None)
    return len(available(0)) if available else os.cpu_count() or 1


def wants_generated_code() -> bool:
    return os.environ.get("IMPULSIVE_ONE_KERNEL") != "0" and _can_generate()


@cache
def _can_generate() -> bool:
    return os.name == "posix" and find_spec("llvmlite") is not None and _is_cpu()


def _is_cpu() -> bool:
    return jax.default_backend() == "cpu"


@cache
def features() -> Any:
    import llvmlite.binding as llvm

    return llvm.get_host_cpu_features()


@cache
def vector_lanes() -> int:
    """How many doubles fill a vector register."""
    return 8 if features().get("avx512f") else 4 if features().get("avx2") else 2
