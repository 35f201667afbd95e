"""Whether this process generates code at all, and what is said when an attempt fails."""

import os
import warnings
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from typing import Any

import jax

_TESTED = "JAX 0.10 to 0.12, and llvmlite 0.50"


def wants_generated_code() -> bool:
    return os.environ.get("IMPULSIVE_ONE_KERNEL") != "0"


def on_the_cpu() -> AbstractContextManager[Any]:
    """Where JAX has a GPU, it is not used unasked: a loop of small steps is far slower there."""
    is_chosen = jax.config.jax_default_device is not None  # type: ignore[attr-defined]
    if wants_generated_code() and not is_chosen and jax.default_backend() != "cpu":
        with suppress(RuntimeError):  # JAX_PLATFORMS leaves the CPU out
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return nullcontext()


def is_on_the_cpu() -> bool:
    """Whether JAX would now run a call on NumPy's arrays there."""
    chosen = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen) == "cpu"


@cache
def obstacle() -> str | None:
    """Why no code can be generated here, if none can. It loads LLVM to find out."""
    try:
        from impulsive._compile.running import linker

        linker.runtime()
    except Exception as error:
        return failure("LLVM could not be loaded", error)
    return None


def failure(what: str, error: Exception) -> str:
    """The reason for a fallback that nobody could have foreseen. It is also a warning.

    A later JAX or llvmlite may break the generator by any exception at all.
    """
    reason = f"{what} ({type(error).__name__}: {str(error).strip()[:300]})."
    warnings.warn(
        f"{reason} XLA runs the job, which is slower. This release was tested with {_TESTED}, and "
        f"here JAX is {jax.__version__}. Upgrade impulsive, or install those.",
        stacklevel=2,
    )
    return reason
