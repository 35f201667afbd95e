"""JAX's random keys. Generated code holds each as its numbers, on one more axis."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._compile.expansions.rules import expands

# Threefry-2x32 with 20 rounds: Salmon, Moraes, Dror and Shaw (2011).
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA
_MOVES = frozenset(
    """broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather pad reshape rev
    scatter select_n slice split squeeze stack tile transpose unstack""".split()
)


def is_key(array: Any) -> bool:
    dtype = getattr(array, "dtype", None)
    is_own_type = not (dtype is None or isinstance(dtype, np.dtype))
    return is_own_type and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def as_numbers(key: Any) -> tuple[tuple[int, ...], Any]:
    """The shape and the dtype of an array of keys' numbers."""
    numbers = jax.eval_shape(jax.random.key_data, jax.ShapeDtypeStruct(key.shape, key.dtype))
    return numbers.shape, numbers.dtype


def numbers_of(array: Any) -> Any:
    """The numbers of keys; any other array as it is."""
    return jax.random.key_data(array) if is_key(array) else array


def configuration() -> tuple[Any, ...]:
    """JAX's settings that change what an operation computes, and that no jaxpr shows."""
    names = "jax_enable_x64", "jax_threefry_partitionable"
    return tuple(getattr(jax.config, name, None) for name in names)


def moves_keys(equation: Any) -> bool:
    return equation.primitive.name in _MOVES and is_key(equation.outvars[0].aval)


def on_their_numbers(primitive: Any, *args: Array, **params: Any) -> Any:
    """An operation that moves keys moves each of their numbers alike."""
    impl = jax.random.key_impl(next(filter(is_key, args)))
    axes = tuple(-1 if is_key(arg) else None for arg in args)
    if "fill_value" in params and params["fill_value"] is not None:
        params["fill_value"] = np.iinfo(np.uint32).max
    moved = jax.vmap(lambda *own: primitive.bind(*own, **params), axes, -1)(*map(numbers_of, args))
    return jax.tree.map(lambda numbers: jax.random.wrap_key_data(numbers, impl=impl), moved)


def _threefry() -> Any:
    from jax.extend.random import threefry_prng_impl

    return threefry_prng_impl


def _for_each(function: Callable[..., Array], keys: Array, *others: Array) -> Any:
    """`function` of each key's numbers. Other generators than the default are left to XLA."""
    if jax.random.key_impl(keys) != _threefry().name:
        return NotImplemented
    shape = jnp.broadcast_shapes(keys.shape, *(x.shape for x in others))
    for _ in shape:
        function = jax.vmap(function)
    numbers = jnp.broadcast_to(jax.random.key_data(keys), (*shape, 2))
    return function(numbers, *(jnp.broadcast_to(x, shape) for x in others))


def _as_keys(numbers: Any) -> Any:
    if numbers is NotImplemented:
        return numbers
    return jax.random.wrap_key_data(numbers, impl=_threefry().name)


@expands("random_seed")
def _seed(seeds: Array, *, impl: Any) -> Any:
    if impl.name != _threefry().name:
        return NotImplemented
    return _as_keys(jnp.vectorize(_threefry().seed, signature="()->(n)")(seeds))


@expands("random_split")
def _split(keys: Array, *, shape: tuple[int, ...], **_: Any) -> Any:
    return _as_keys(_for_each(lambda key: _threefry().split(key, shape), keys))


@expands("random_fold_in")
def _fold_in(keys: Array, data: Array, **_: Any) -> Any:
    return _as_keys(_for_each(_threefry().fold_in, keys, data))


@expands("random_bits")
def _bits(keys: Array, *, bit_width: int, shape: tuple[int, ...], **_: Any) -> Any:
    return _for_each(lambda key: _threefry().random_bits(key, bit_width, shape), keys)


@expands("iota_2x32_shape")
def _counters(*, shape: tuple[int, ...], **_: Any) -> Any:
    if (size := math.prod(shape)) >= 2**32:
        return NotImplemented
    return jnp.zeros(shape, np.uint32), lax.iota(np.uint32, size).reshape(shape)


@expands("threefry2x32")
def _hash(*words: Array) -> Any:
    first, second, x, y = jnp.broadcast_arrays(*words)
    key = first, second, first ^ second ^ np.uint32(_PARITY)
    x, y = x + key[0], y + key[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            x += y
            y = x ^ (y << np.uint32(turn) | y >> np.uint32(32 - turn))
        x, y = x + key[group % 3], y + key[(group + 1) % 3] + np.uint32(group)
    return x, y
