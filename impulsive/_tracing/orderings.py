"""Operations that compare entries out of sight, spelt with comparisons that can be frozen."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array
from impulsive._tracing.recall import opaque
from impulsive._tracing.rewrite import Operation, is_real

_SCATTERS = {"scatter-max": (lax.scatter_max, lax.max), "scatter-min": (lax.scatter_min, lax.min)}
NAMES = frozenset(["sort", "top_k", "cummax", "cummin", *_SCATTERS])
MOST_ORDERED = 12  # entries; each pair of them has a margin


def can_be_spelt_out(operation: Operation) -> bool:
    keys = operation.arrays[0]
    if not is_real(keys) or operation.params.get("num_keys", 1) > 1:
        return False
    return operation.name in _SCATTERS or keys.shape[_axis(operation)] <= MOST_ORDERED


def spelt_out(operation: Operation, *arrays: Array) -> list[Array]:
    """Its results for these arrays."""
    name, params = operation.name, operation.params
    if name in _SCATTERS:
        return [_scattered(operation, *arrays)]
    keys, *others = (jnp.moveaxis(x, _axis(operation), -1) for x in arrays)
    size = keys.shape[-1]
    numbers = jnp.where(keys != keys, -jnp.inf if name == "cummin" else jnp.inf, keys)  # as in JAX
    ranks = _ranks(-numbers if name in ("top_k", "cummax") else numbers)
    if name in ("sort", "top_k"):
        order = jnp.argsort(ranks)[..., : params.get("k")]
    else:
        order = lax.cummin(ranks * size + np.arange(size), ranks.ndim - 1, params["reverse"]) % size
    results = [jnp.take_along_axis(x, order, -1) for x in (keys, *others)]
    if name == "top_k":
        results.append(order.astype(np.int32))
    return [jnp.moveaxis(x, -1, _axis(operation)) for x in results]


def _axis(operation: Operation) -> int:
    return operation.params.get("dimension", operation.params.get("axis", -1))


def _ranks(keys: Array) -> Array:
    """How many entries come before each, on the last axis. Ties keep their order."""
    first, second = np.triu_indices(keys.shape[-1], 1)
    behind = jnp.where(keys[..., first] <= keys[..., second], second, first)
    return (behind[..., None] == np.arange(keys.shape[-1])).sum(-2)


def _scattered(operation: Operation, old: Array, places: Array, new: Array) -> Array:
    scatter, better = _SCATTERS[operation.name]
    params = operation.params

    def spread(places: Array, new: Array) -> Array:
        worst = jnp.full(old.shape, -jnp.inf if better is lax.max else jnp.inf, old.dtype)
        return scatter(worst, places, new, params["dimension_numbers"], mode=params["mode"])

    return better(old, opaque(spread)(places, new))  # or it would be spelt out again
