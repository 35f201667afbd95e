"""A solve's `seed` and `dt`, checked and in the integrator's terms."""

import secrets
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import as_real, is_numeric, is_traced, is_transformed
from impulsive._core.failures import is_repeated
from impulsive._core.system import System
from impulsive._integrate.problem import Argument, Seed
from impulsive._tracing.places import warn_the_user

BIAS_BOUND = 1 / 200  # of the step under noise, on a mean or a spread, as a share of the spread


class CoarseStepWarning(UserWarning):
    """The step under noise is too long for the bound on the bias."""


def new_seed() -> int:
    if is_transformed() or is_repeated():
        raise ValueError(
            "This system is random, so under jit, vmap or grad, or in an objective, it needs a "
            "seed: a new one would be drawn once, and frozen. Pass seed=, or call ensemble."
        )
    return secrets.randbits(53)  # which survives being kept as a float


def seed_of(
    seed: Any, run: Argument | int = 0, salt: Argument | int = 0, is_halved: Argument = False
) -> Seed:
    if isinstance(seed, Seed):
        return seed
    whole = lambda x: x.astype(np.uint32) if is_traced(x) else np.asarray(x, np.uint32)
    return Seed(_words(seed), whole(run), whole(salt), whole(is_halved))


def _words(seed: Any) -> Argument:
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if getattr(seed, "shape", None) == (2,) and seed.dtype == np.uint32:
        return seed if is_traced(seed) else np.asarray(seed)
    if is_traced(seed) and not jnp.ndim(seed):
        seed = jax.lax.stop_gradient(seed).astype(int)
        high = seed >> 32 if seed.dtype.itemsize == 8 else 0 * seed
        return jnp.stack([high, seed]).astype(np.uint32)
    is_number = is_numeric(seed) and not np.ndim(seed) and not isinstance(seed, bool | complex)
    if not (is_number and 0 <= seed < 2.0**64 and seed == int(seed)):
        raise ValueError(f"seed must be a whole number from 0 to 2**64 - 1, not {seed!r}.")
    return np.array(divmod(int(seed), 2**32), np.uint32)


def dt_of(system: System, dt: Any) -> Argument | None:
    """Infinite if it is to be chosen, and None without noise."""
    if dt is not None and not (is_numeric(dt) and not np.ndim(dt) and (is_traced(dt) or dt > 0)):
        raise ValueError(f"dt must be one number above 0, or None, not {dt!r}.")
    if system.noise is not None:
        return as_real(np.inf if dt is None else dt)
    if dt is not None:
        message = "dt is the step under noise, and this system has none. See rtol and max_step."
        warnings.warn(message, stacklevel=4)
    return None


def warn_of_shortfall(step: float, halvings: int) -> None:
    """For steps of that mean length, which would have had to be halved that often."""
    warn_the_user(
        f"The flow undoes this noise faster than steps of {step:.2g} can follow, so the quickest "
        "scatter between components is too small. Slow changes and totals are little affected. To "
        f"resolve it pass dt={step / 2**halvings:.1g}, which takes about {2**halvings} times as "
        f"long; to accept it, dt={step:.1g}.",
        CoarseStepWarning,
    )
