"""The state at a time within a step. It takes a step of its own, which changes nothing else."""

import jax.numpy as jnp
from jax import Array, lax

from impulsive._integrate.derivatives.dual import shift_of
from impulsive._integrate.jumps.saltation import beside, drift, past_the_step
from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.sources.noise import Surroundings, with_noise_due
from impulsive._integrate.steps.stepper import step_from
from impulsive._tracing import recall


def by_stepping(
    problem: Problem,
    t: Array,
    end: Array,
    around: Surroundings | None,
    i: Array,
    inputs: Inputs,
    y: Array,
) -> Array:
    """The state at `t_eval[i]`, within the step from `y` at `t` to `end`."""
    assert inputs.t_eval is not None
    time = inputs.t_eval[i]
    y = step_from(problem, t, jnp.clip(lax.stop_gradient(time), t, end), inputs, y).y
    return with_noise_due(problem, inputs, around, time, moving_with(problem, inputs, time, y))


def from_row(
    problem: Problem, around: Surroundings | None, i: Array, inputs: Inputs, row: Array
) -> Array:
    """The same, for a model with a past, whose step has left its own curve."""
    assert inputs.t_eval is not None
    time = inputs.t_eval[i]
    return with_noise_due(problem, inputs, around, time, recall.state_on(row, time))


def moving_with(problem: Problem, inputs: Inputs, time: Array, y: Array) -> Array:
    """The state in `y`, with the derivatives that it gains from those of `time`."""
    side = jnp.where(problem.settings.left, -1.0, 1.0)
    t = beside(problem, lax.stop_gradient(time), side)
    shift = past_the_step(problem, inputs, time, shift_of(time))
    return problem.state(drift(problem, inputs, t, y, shift))
