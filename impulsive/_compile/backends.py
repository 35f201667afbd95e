"""Whether this process generates code at all, and what is said when an attempt fails."""

import os
import warnings
from functools import cache

import jax

# What llvmlite, the linker and ctypes raise.
FAILURES = ImportError, OSError, RuntimeError, AttributeError


def wants_generated_code() -> bool:
    return os.environ.get("IMPULSIVE_ONE_KERNEL") != "0"


@cache
def obstacle() -> str | None:
    """Why no code can be generated here, if none can. It loads LLVM to find out."""
    if (backend := jax.default_backend()) != "cpu":
        return f"JAX computes on the {backend.upper()}."
    try:
        from impulsive._compile.running import linker

        linker.runtime()
    except FAILURES as error:
        return failure("LLVM could not be loaded", error)
    return None


def failure(what: str, error: Exception) -> str:
    """The reason for a fallback that nobody could have foreseen. It is also a warning."""
    reason = f"{what} ({type(error).__name__}: {str(error).strip()[:300]})."
    remedy = "Reinstall or upgrade llvmlite and impulsive."
    warnings.warn(f"{reason} XLA runs the job, which is slower. {remedy}", stacklevel=2)
    return reason
