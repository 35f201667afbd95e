"""Stepping to where something that runs one way reaches its mark.

A step aims at the time when the present rate would get there. For a constant rate that is exact;
else it is Newton's method, for a step that goes too far is tried again.
"""

import jax.numpy as jnp

from impulsive._core.arrays import Array
from impulsive._integrate.problem import Problem


def aimed(t: Array, left: Array, rates: Array, slack: Array) -> Array:
    return jnp.where(rates > 0, t + jnp.where(left <= slack, 0, left / rates), jnp.inf)


def overshot(
    problem: Problem,
    aims: Array,
    ts: tuple[Array, Array],
    lefts: tuple[Array, Array],
    rates: Array,
    slack: Array,
) -> tuple[Array, Array]:
    """Whether a step has passed any mark, and nearer aims. `rates` are those at its end."""
    (t, end), (before, after), instant = ts, lefts, problem.instant(ts[1])
    is_over = (-after > slack + 2 * instant * jnp.abs(rates)) & (end - t > 4 * instant)
    newton, secant = end + after / rates, t + (end - t) * before / (before - after)
    guess = jnp.where((newton > t) & (newton < end), newton, secant)
    return is_over.any(), jnp.where(is_over, jnp.maximum(guess, t + 2 * instant), aims)
