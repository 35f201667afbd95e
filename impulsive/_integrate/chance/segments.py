"""How a time that is not scheduled moves with those that are.

It keeps its place between its two scheduled neighbours. If it stood still, they would move past it,
and the derivative would miss the change of order.
"""

import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array
from impulsive._integrate.jumps import schedule
from impulsive._integrate.problem import Inputs, Problem


def shift_at(problem: Problem, inputs: Inputs, cursors: Array, t: Array) -> tuple[Array, Array]:
    """The shift of `t`, and the factor on lengths there. They are 0 and 1, but have derivatives."""
    if not problem.order:
        return jnp.zeros(()), jnp.ones(())
    coming = schedule.next_times(problem, cursors) < jnp.inf
    earlier = jnp.where(cursors > 0, schedule.times_at(inputs, cursors - 1), -jnp.inf)
    later = jnp.where(coming, schedule.times_at(inputs, cursors), jnp.inf)
    earlier, later = jnp.append(earlier, inputs.t0), jnp.append(later, inputs.t1)
    if problem.model.hazards and inputs.t_eval is not None:
        is_past = lax.stop_gradient(inputs.t_eval) < t
        earlier = jnp.append(earlier, jnp.where(is_past, inputs.t_eval, -jnp.inf))
        later = jnp.append(later, jnp.where(is_past, jnp.inf, inputs.t_eval))
    ends = jnp.stack([earlier[jnp.argmax(earlier)], later[jnp.argmin(later)]])
    (start, end), shifts = lax.stop_gradient(ends), ends - lax.stop_gradient(ends)
    slope = (shifts[1] - shifts[0]) / jnp.where(end > start, end - start, jnp.inf)
    return shifts[0] + (t - start) * slope, 1 + slope


def span_at(
    problem: Problem, inputs: Inputs, cursors: Array, t: Array, h: Array
) -> tuple[Array, Array]:
    """The shift of `t`, and the factor on the length `h` that follows it."""
    first, last = (shift_at(problem, inputs, cursors, time)[0] for time in (t, t + h))
    return first, 1 + (last - first) / jnp.where(h > 0, h, jnp.inf)
