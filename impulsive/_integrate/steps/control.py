"""Choosing the step size."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array, at_least, at_most
from impulsive._integrate.outlines import by_outline
from impulsive._integrate.problem import Problem

# With no cap, a state at rest would stride over a brief pulse in the flow or in a guard.
_FEWEST_STEPS = 8
_FEWEST_GUARDED_STEPS = 64
_SAFETY = 0.8  # at 0.9, rejected steps make the same accuracy up to a quarter dearer


def largest_step(problem: Problem, t: Array) -> Array:
    model = problem.model
    smooth = model.flow is not None or model.integrals > 0
    fewest = _FEWEST_GUARDED_STEPS if problem.guard_count else _FEWEST_STEPS if smooth else 1
    cap = problem.span / fewest
    if model.is_forced:
        # What happens early is seen however long the span is.
        cap = at_most(cap, at_least(t - problem.given.t0, problem.horizon) / _FEWEST_STEPS)
    return at_most(at_least(cap, 4 * problem.instant(t)), problem.settings.max_step)


def smallest_step(problem: Problem, t: Array, scale: Array) -> Array:
    return problem.instant(t) / 2 + problem.eps**2.5 * scale


@by_outline
def first_step(problem: Problem, y: Array, slope: Array) -> tuple[Array, Array]:
    """A hundredth of the time in which the state changes by its own size, and a scale of time."""
    y, slope = jnp.abs(y), jnp.abs(slope)
    if problem.settings.atol is None:
        own = jnp.where((y > 0) & (slope > 0), y / slope, jnp.inf).min()
    else:
        weight = 1 / problem.tolerance(y)
        size, speed = (y * weight).max(), (slope * weight).max()
        own = jnp.where((size > 1) & (speed > 0), size / speed, jnp.inf)
    guess = jnp.where(own < jnp.inf, 0.01 * own, 1e-6 * problem.horizon)
    if problem.guard_count:
        guess = jnp.minimum(guess, 1e-6 * problem.horizon)
    t0, scale = problem.given.t0, jnp.minimum(jnp.maximum(own, problem.tiny**0.5), problem.horizon)
    guess = jnp.maximum(guess, 64 * smallest_step(problem, t0, scale))
    return jnp.minimum(guess, largest_step(problem, t0)), scale


def growth(problem: Problem, ratio: Array) -> Array:
    """The factor on a step that brings its error ratio a little under 1.

    The root is read off the float's bits, to a few per cent. `pow` would sit on the critical path
    of every step, and make a small solve take 1.4 times as long.
    """
    order, whole = problem.plan.method.order, np.dtype(f"u{ratio.dtype.itemsize}")
    ratio = at_most(at_least(ratio, (_SAFETY / 10) ** order), (_SAFETY / 0.2) ** order)
    half = 4 * whole.itemsize
    divided = lambda bits: (bits >> whole.type(half)) * whole.type(2**half // order)
    one, bits = np.ones((), ratio.dtype).view(whole), lax.bitcast_convert_type(ratio, whole)
    return _SAFETY * lax.bitcast_convert_type(one + divided(one) - divided(bits), ratio.dtype)
