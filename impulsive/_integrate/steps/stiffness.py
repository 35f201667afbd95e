"""Noticing that a flow is stiff, and choosing the cheaper method for each step.

Most flows never are, so a solve starts with an explicit method alone. Once stiffness has lasted, it
goes on with a pair, and the size of each step decides which of the two takes it. The sizes at which
the explicit one would be unstable, and the stiff one not yet worth its cost, are left out. The idea
is that of Petzold, SIAM J. Sci. Stat. Comput. 4 (1983). Where the stiff step is dear, a stabilised
one takes the sizes next above the explicit one's.
"""

import jax.numpy as jnp
from jax import Array

from impulsive._integrate.outlines import by_outline
from impulsive._integrate.problem import Problem
from impulsive._integrate.steps.accuracy import HOLDING_BACK
from impulsive._integrate.steps.control import StepControl, within_limits
from impulsive._integrate.steps.methods import cost_of_a_stiff_step
from impulsive._integrate.steps.stepper import Details, Step

_HELD = 4  # what a step that stability held back adds to the tally; any other takes 1 off
# Stiffness that lasts fewer steps than this, or in a large state fewer than make this many numbers,
# is over sooner than another method is compiled.
_LASTING_STEPS, _LASTING_NUMBERS = 1000, 100_000
_FRESH_START = 500  # explicit steps, which cost what the stiff method spends after each jump
_TRIAL_SHARE = 0.25  # of the time may go on stiff steps that prove too long
_IDLE = 1e-3  # of its tolerance: an error that shows that the state did not set the step
_SAFELY = 0.9  # of the longest explicit step, which is only an estimate
_STABILISED_COST = 5  # explicit steps: from this length on, a stabilised step is worth trying


def reconsidered(
    problem: Problem, control: StepControl, t: Array, h: Array, details: Details, accepted: Array
) -> tuple[Array, Array]:
    """The size to try in place of `h`, and the new tally."""
    tally = jnp.where(
        details.is_stiff, control.stiffness + _HELD, jnp.maximum(control.stiffness - 1, 0)
    )
    tally = jnp.where(accepted, tally, control.stiffness)
    limit = details.longest_explicit
    if limit is None:
        return h, tally
    cost = cost_of_a_stiff_step(problem.method.structure, problem.model.layout.size)
    if problem.method.is_stabilised:
        cost = _STABILISED_COST
    is_between = (h > _SAFELY * limit) & (h < cost * limit)
    tally = jnp.where(is_between, tally + _HELD + 1, jnp.where(h > limit, 0, tally))
    tries_stiff = (tally > _HELD * cost / _TRIAL_SHARE) & (limit > 0)
    explicit = jnp.where(is_between, _SAFELY * limit, h)
    h = jnp.where(tries_stiff, jnp.maximum(2 * cost * limit, h), explicit)
    return within_limits(problem, control, t, h), jnp.where(tries_stiff, 0, tally)


def is_held_by_tangents(problem: Problem, step: Step, error: Array) -> Array:
    """A state at rest shows no stiffness, though its tangents feel it. The pair can then tell."""
    is_idle = jnp.abs(step.error) <= _IDLE * problem.tolerance(jnp.abs(step.y))
    return problem.state(is_idle).all() & (error > HOLDING_BACK)


def has_lasted(problem: Problem, tally: Array) -> Array:
    steps = min(_LASTING_STEPS, max(_LASTING_NUMBERS // problem.model.layout.size, 10))
    return tally > _HELD * steps


@by_outline
def is_hopeless(
    problem: Problem, control: StepControl, t: Array, stop: Array, tries: Array
) -> Array:
    """Whether the explicit method should give up: for the other, or as it cannot arrive.

    `stop` is the time of the next firing, and `tries` counts the steps that have been tried.
    """
    settings = problem.settings
    left = problem.t1 - t
    is_dearer = (left > settings.patience * control.h) & (stop - t > _FRESH_START * control.h)
    cannot_arrive = left > (settings.max_steps - tries).astype(float) * control.h
    is_endless = (control.stiffness > _HELD * _LASTING_STEPS) & cannot_arrive
    return (has_lasted(problem, control.stiffness) & is_dearer) | is_endless
