"""A root for closed forms to use, so that they owe nothing to the integrator."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


def falling_root(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where an elementwise function falls through zero, with two orders of derivative.

    If it does not, this is the nearer end.
    """

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        above = lax.stop_gradient(function(middle)) > 0
        return jnp.where(above, middle, ends[0]), jnp.where(above, ends[1], middle)

    low, high, _ = jnp.broadcast_arrays(low, high, function((low + high) / 2))
    ends = lax.fori_loop(0, 80, halve, lax.stop_gradient((low, high)))
    root = lax.stop_gradient(jnp.where(ends[0] == low, low, ends[1]))
    slope = lax.stop_gradient(jax.jvp(function, (root,), (jnp.ones_like(root),))[1])
    inner = (root > low) & (root < high) & (slope < 0)
    for _ in range(2):
        value = function(root)
        root -= jnp.where(inner, (value - lax.stop_gradient(value)) / jnp.where(inner, slope, 1), 0)
    return root
