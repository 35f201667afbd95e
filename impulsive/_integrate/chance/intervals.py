"""How a time that is not scheduled moves with those that are.

It keeps its place in the interval between its two scheduled neighbours. If it stood still, they
would move past it, and the derivative would miss the change of order.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from impulsive._integrate.derivatives.dual import shift_of
from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.sources import schedules


class Motion(NamedTuple):
    shift: Array  # 0, with the derivatives of a time
    stretch: Array  # 1, with the relative derivatives of lengths there


def motion_at(problem: Problem, inputs: Inputs, cursors: Array, t: Array) -> Motion:
    if not problem.order:
        return Motion(jnp.zeros(()), jnp.ones(()))
    is_coming = schedules.coming_times(problem, cursors) < jnp.inf
    earlier = jnp.where(cursors > 0, schedules.times_at(inputs, cursors - 1), -jnp.inf)
    later = jnp.where(is_coming, schedules.times_at(inputs, cursors), jnp.inf)
    earlier = jnp.append(earlier, inputs.t0)
    later = jnp.append(later, inputs.t1)
    if problem.model.hazards and inputs.t_eval is not None:
        is_past = lax.stop_gradient(inputs.t_eval) < t
        earlier = jnp.append(earlier, jnp.where(is_past, inputs.t_eval, -jnp.inf))
        later = jnp.append(later, jnp.where(is_past, jnp.inf, inputs.t_eval))
    ends = jnp.stack([earlier[jnp.argmax(earlier)], later[jnp.argmin(later)]])
    start, end = lax.stop_gradient(ends)
    shifts = shift_of(ends)
    strain = (shifts[1] - shifts[0]) / jnp.where(end > start, end - start, jnp.inf)
    return Motion(shifts[0] + (t - start) * strain, 1 + strain)


def motion_of(problem: Problem, inputs: Inputs, cursors: Array, t: Array, h: Array) -> Motion:
    """Of the time from `t` to `t + h`."""
    first, last = (motion_at(problem, inputs, cursors, time).shift for time in (t, t + h))
    return Motion(first, 1 + (last - first) / jnp.where(h > 0, h, jnp.inf))
