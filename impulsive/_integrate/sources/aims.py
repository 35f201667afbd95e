"""Stepping to where something that runs one way reaches its mark.

A step aims at the time when the present rate would get there. For a constant rate that is exact;
else it is Newton's method, for a step that goes too far is tried again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from impulsive._integrate.problem import Problem


class Approach(NamedTuple):
    """How things stand at one time, with an entry for each mark."""

    t: Array
    gap: Array  # what is left to go
    rate: Array  # at which that closes
    slack: Array  # the gap at which a mark counts as reached

    @property
    def aims(self) -> Array:
        wait = jnp.where(self.gap <= self.slack, 0, self.gap / self.rate)
        return jnp.where(self.rate > 0, self.t + wait, jnp.inf)


def overshoot(
    problem: Problem, aims: Array, t: Array, first_gap: Array, end: Approach
) -> tuple[Array, Array]:
    """Whether a step from `t` has passed any mark, and nearer aims."""
    instant = problem.instant(end.t)
    is_over = -end.gap > end.slack + 2 * instant * jnp.abs(end.rate)
    is_over &= end.t - t > 4 * instant
    newton = end.t + end.gap / end.rate
    secant = t + (end.t - t) * first_gap / (first_gap - end.gap)
    guess = jnp.where((newton > t) & (newton < end.t), newton, secant)
    return is_over.any(), jnp.where(is_over, jnp.maximum(guess, t + 2 * instant), aims)
