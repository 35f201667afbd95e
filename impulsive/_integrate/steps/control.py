"""Choosing the step size, by the elementary controller of Hairer, Nørsett and Wanner (Solving
Ordinary Differential Equations I, section II.4).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._core.arrays import at_least, at_most
from impulsive._integrate.outlines import by_outline
from impulsive._integrate.problem import Point, Problem

# With no cap, a state at rest would stride over a brief pulse in the flow or in a guard.
_FEWEST_STEPS = 8
_FEWEST_GUARDED_STEPS = 64
_SAFETY = 0.8  # at 0.9, rejected steps make the same accuracy up to a quarter dearer
_MOST_GROWTH, _MOST_SHRINKING = 10, 0.2  # the usual bounds on the factor
_STRETCH = 1.02  # a step that is longer by this much saves a sliver of another
_FIRST_SHARE = 0.01  # of the time in which the state changes by its own size
_CAUTIOUS = 1e-6  # of the horizon: the first step, where that time tells nothing


class StepControl(NamedTuple):
    h: Array  # the size to try next
    h_after_firing: Array  # the size that suited the first step after the last firing
    time_scale: Array  # a time that is short enough for the problem, in its own units
    retrying: Array  # whether the last step was rejected
    stiffness: Array  # a tally of the steps that stability has held back


def largest_step(problem: Problem, t: Array) -> Array:
    model = problem.model
    flows = model.flow is not None or model.integrals > 0
    fewest = _FEWEST_GUARDED_STEPS if problem.guard_count else _FEWEST_STEPS if flows else 1
    cap = problem.span / fewest
    if model.is_forced:
        # What happens early is seen however long the span is.
        cap = at_most(cap, at_least(t - problem.t0, problem.horizon) / _FEWEST_STEPS)
    return at_most(at_least(cap, 4 * problem.instant(t)), problem.settings.max_step)


def smallest_step(problem: Problem, t: Array, time_scale: Array) -> Array:
    return problem.instant(t) / 2 + problem.eps**2.5 * time_scale


def within_limits(problem: Problem, control: StepControl, t: Array, h: Array) -> Array:
    h = at_most(h, largest_step(problem, t))
    return at_least(h, smallest_step(problem, t, control.time_scale))


def shortest_resolved(problem: Problem, control: StepControl, t: Array) -> Array:
    """What happens within a step this short happens at once."""
    return 8 * problem.instant(t) + problem.eps**1.5 * control.time_scale


@by_outline
def first_control(problem: Problem, start: Point) -> StepControl:
    size = jnp.abs(start.y)
    speed = jnp.abs(jnp.nan_to_num(start.rate))
    if problem.settings.atol is None:
        change_time = jnp.where((size > 0) & (speed > 0), size / speed, jnp.inf).min()
    else:
        weight = 1 / problem.tolerance(size)
        size = (size * weight).max()
        speed = (speed * weight).max()
        change_time = jnp.where((size > 1) & (speed > 0), size / speed, jnp.inf)
    h = jnp.where(change_time < jnp.inf, _FIRST_SHARE * change_time, _CAUTIOUS * problem.horizon)
    if problem.guard_count:
        h = jnp.minimum(h, _CAUTIOUS * problem.horizon)
    time_scale = jnp.minimum(jnp.maximum(change_time, problem.tiny**0.5), problem.horizon)
    h = jnp.maximum(h, 64 * smallest_step(problem, start.t, time_scale))
    return StepControl(
        h=jnp.minimum(h, largest_step(problem, start.t)),
        h_after_firing=jnp.full_like(start.t, jnp.inf),
        time_scale=time_scale,
        retrying=jnp.array(False),
        stiffness=jnp.zeros((), int),
    )


@by_outline
def aim(problem: Problem, control: StepControl, t: Array, due_times: Array) -> tuple[Array, Array]:
    """Where to step to, and whether a firing or the end came sooner than the step size."""
    stop = due_times.min(initial=jnp.inf)
    stop = jnp.where(stop < problem.t1 - problem.instant(problem.t1), stop, problem.t1)
    reach = at_most(_STRETCH * control.h, problem.settings.max_step)
    lands = t + reach >= stop - problem.instant(stop) / 2
    return jnp.where(lands, stop, t + control.h), lands


@by_outline
def next_size(
    problem: Problem, control: StepControl, t: Array, h: Array, error: Array, cut_short: Array
) -> Array:
    """After a step of `h` from `t`, whose error was that share of its tolerance."""
    factor = growth(problem, error)
    h = at_most(h, _STRETCH * control.h) * jnp.where(control.retrying, at_most(factor, 1), factor)
    # A step that was cut short and passed says little against the size it was cut from.
    h = jnp.where(cut_short & (factor >= 1), at_least(h, control.h), h)
    return within_limits(problem, control, t, h)


def after_firing(problem: Problem, control: StepControl) -> StepControl:
    """The steps up to a guard's zero are short for the guard's sake alone."""
    longest = 1 / _MOST_SHRINKING * control.h if problem.model.guards else control.h
    h = jnp.minimum(longest, control.h_after_firing)
    return control._replace(h=jnp.where(control.h_after_firing < jnp.inf, h, control.h))


def growth(problem: Problem, error: Array) -> Array:
    """The factor on a step that brings its error a little under its tolerance.

    The root is read off the float's bits, to a few per cent. `pow` would sit on the critical path
    of every step, and make a small solve take 1.4 times as long.
    """
    order = problem.method.order
    error = at_least(error, (_SAFETY / _MOST_GROWTH) ** order)
    error = at_most(error, (_SAFETY / _MOST_SHRINKING) ** order)
    whole = np.dtype(f"u{error.dtype.itemsize}")
    half = 4 * whole.itemsize  # of the bits
    divided = lambda bits: (bits >> whole.type(half)) * whole.type(2**half // order)
    one = np.ones((), error.dtype).view(whole)
    bits = lax.bitcast_convert_type(error, whole)
    return _SAFETY * lax.bitcast_convert_type(one + divided(one) - divided(bits), error.dtype)
