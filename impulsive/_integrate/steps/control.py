"""Choosing the step size."""

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._arrays import Array, PyTree
from impulsive._integrate.derivatives.dual import part, primal
from impulsive._integrate.problem import Problem

# With no cap, a state at rest would stride over a brief pulse in the flow or in a guard.
_FEWEST_STEPS = 8
_FEWEST_GUARDED_STEPS = 64
_SAFETY = 0.9
_STIFF_STEPS = 10_000


def largest_step(problem: Problem) -> Array:
    model = problem.model
    smooth = model.flow is not None or model.payoff_rate is not None
    fewest = _FEWEST_GUARDED_STEPS if model.guards else _FEWEST_STEPS if smooth else 1
    cap = jnp.maximum(problem.span / fewest, 4 * problem.instant(problem.given.t1))
    return jnp.minimum(problem.settings.max_step, cap)


def smallest_step(problem: Problem, t: Array) -> Array:
    return problem.instant(t) / 2 + problem.eps**2.5 * problem.span


def first_step(problem: Problem, y: Array, slope: Array) -> Array:
    """A hundredth of the time in which the state changes by its own size; free of units."""
    weight = 1 / problem.tolerance(jnp.abs(y))
    size, speed = (jnp.abs(y) * weight).max(), (jnp.abs(slope) * weight).max()
    guess = jnp.where((size > 1) & (speed > 0), 0.01 * size / speed, 1e-6 * problem.span)
    if problem.model.guards:
        guess = jnp.minimum(guess, 1e-6 * problem.span)
    guess = jnp.maximum(guess, 64 * smallest_step(problem, problem.given.t0))
    return jnp.minimum(guess, largest_step(problem))


def error_ratio(problem: Problem, y: PyTree, step: PyTree) -> Array:
    """The largest error of a step as a share of its tolerance, over values and sensitivities."""
    trees = y, part(lambda s: s.y, step), part(lambda s: s.error, step)
    (before, after, error), *slopes = zip(*map(jax.tree.leaves, trees), strict=True)
    size = jnp.maximum(jnp.abs(before), jnp.abs(after))
    ratio = jnp.abs(error) / problem.tolerance(size)
    # A `max` may drop NaN, so it is made infinite first.
    worst = jnp.where(is_finite(problem, step) & (ratio == ratio), ratio, jnp.inf).max()
    for before, after, error in slopes:
        # A sensitivity that is zero but for the rounding of the state cannot be held tighter.
        noise = jnp.broadcast_to(1e3 * problem.eps * size, error.shape)
        allowed = problem.tolerance(jnp.maximum(jnp.abs(before), jnp.abs(after))) + noise
        ratio = jnp.abs(error) / allowed
        # Where a derivative does not exist it stays NaN, and the values go on.
        worst = jnp.maximum(worst, jnp.where(ratio < jnp.inf, ratio, 0).max())
    return worst


def is_finite(problem: Problem, step: PyTree) -> Array:
    """For each component, whether the step ended on numbers."""
    return jnp.abs(primal(step).y) + jnp.abs(primal(step).slope) < jnp.inf


def growth(problem: Problem, ratio: Array) -> Array:
    """The factor on a step that brings its error ratio a little under 1.

    The root is read off the float's bits, to a few per cent. `pow` would sit on the critical path
    of every step; docs/speed.md has the gain.
    """
    order, one = problem.plan.method.order, 0x3F800000
    ratio = jnp.clip(ratio, (_SAFETY / 10) ** order, (_SAFETY / 0.2) ** order)
    bits = lax.bitcast_convert_type(ratio.astype(jnp.float32), jnp.int32)
    root = lax.bitcast_convert_type(one - lax.div(bits - one, jnp.int32(order)), jnp.float32)
    return _SAFETY * root.astype(ratio.dtype)


def count_stiff(count: Array, stiff: Array) -> Array:
    """A tally that grows while a good share of the steps are held back by stability."""
    return jnp.where(stiff, count + 4, jnp.maximum(count - 1, 0))


def is_hopeless(problem: Problem, count: Array, t: Array, h: Array) -> Array:
    """Whether stiffness has lasted, and at this pace the rest would take more than seconds."""
    affordable = problem.settings.max_steps.astype(float) / max(5, problem.model.layout.size / 2)
    return (count > 4 * _STIFF_STEPS) & (problem.given.t1 - t > affordable * h)
