"""Guards and margins that stay on zero but for noise.

A guard's band knows only the rounding of the state and the time. But a guard may also be moved by
a rate that is itself rounding noise, by terms of its own that cancel, by the error of the stored
past, or by that of a component which is too small to have any right digits. No step resolves such
noise, so it is measured, and then neither resolved nor taken for a crossing. Measuring takes a few
calls of the flow, and is done only where a guard gives cause.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._integrate.derivatives.dual import primal
from impulsive._integrate.jumps import crossing, guards
from impulsive._integrate.jumps.crossing import Fit
from impulsive._integrate.jumps.guards import Reading, Watch
from impulsive._integrate.outlines import by_outline
from impulsive._integrate.problem import Problem
from impulsive._integrate.steps.accuracy import HOLDING_BACK, Attempt, is_brief, rounding_of_rate

_MARGIN = 8  # times an estimate of noise, which is only one sample of it
_STRICTER = 4  # so that what the steps leave unresolved is well within the noise
_NEAR = 1e3  # bands: one that starts a step this near zero may only be hovering


class Scrutiny(NamedTuple):
    doubts: Array
    level: Array  # for each guard and margin, what counts as zero in this step
    blur: Array  # how far noise may have moved each that sits on zero
    is_noisy: Array


def scrutinised(
    problem: Problem, watch: Watch, attempt: Attempt, fit: Fit, end: Reading, is_accurate: Array
) -> Scrutiny:
    """What a step shows of the guards, with their noise allowed for if that may matter."""
    doubts = crossing.doubts(problem, fit)

    def allowing_for_noise() -> Scrutiny:
        of_value, of_rate = _noise(problem, attempt)
        t = attempt.t + attempt.h
        return _allowing(problem, watch, t, fit, end, doubts, of_value, of_rate, attempt.h)

    plain = lambda: Scrutiny(doubts, watch.level, jnp.zeros_like(doubts), watch.is_noisy)
    may_creep = watch.is_noisy | is_brief(problem, attempt.t, attempt.h, problem.horizon)
    has_cause = _has_cause(problem, watch, end, doubts, attempt.control.retrying, may_creep)
    return lax.cond(is_accurate & has_cause, allowing_for_noise, plain)


@by_outline
def _has_cause(
    problem: Problem, watch: Watch, end: Reading, doubts: Array, retrying: Array, may_creep: Array
) -> Array:
    # A first rejection is ordinary, and not worth the cost of looking for noise.
    is_unresolved = ((doubts > 1) & retrying) | ((doubts > HOLDING_BACK) & may_creep)
    is_parked = (watch.side == 0) & (watch.arrived == 0)
    was_near = (guards.distance(watch, watch.reading) <= _NEAR * end.band) | watch.is_noisy
    return (is_unresolved | is_parked | (guards.has_reached(watch, end) & was_near)).any()


def _noise(problem: Problem, attempt: Attempt) -> tuple[Array, Array]:
    """That in each guard's value, and that in its rate."""
    model = problem.model
    t = attempt.t
    y = primal(attempt.y)
    step = primal(attempt.step)
    error = jnp.abs(step.error)
    is_rough = error > problem.settings.rtol * jnp.maximum(jnp.abs(y), jnp.abs(step.y))
    moves = jnp.stack([
        guards.jitter_of(jnp.where(is_rough, _MARGIN * error, 0)),
        rounding_of_rate(problem, t, problem.primals, y),
    ])  # fmt: skip
    levels = lambda y: guards.levels(problem, problem.values, t, y)
    of_state, of_rate = jax.vmap(lambda move: jax.jvp(levels, (y,), (move,))[1])(moves)

    place = problem.values, t, problem.state(y)
    of_past = problem.settings.rtol / problem.eps
    parts = [model.guard_rates.rounding(*place, of_past)] if model.guards else []
    if problem.switches and problem.modes:
        parts.append(problem.switches.rounding(*place, problem.modes, of_past))
    of_terms = problem.eps * jnp.concatenate(parts)
    size = lambda x: jnp.where(jnp.abs(x) < jnp.inf, jnp.abs(x), 0)
    return size(of_state) + size(of_terms), size(of_rate)


@by_outline
def _allowing(
    problem: Problem,
    watch: Watch,
    t: Array,
    fit: Fit,
    end: Reading,
    strict_doubts: Array,
    of_value: Array,
    of_rate: Array,
    h: Array,
) -> Scrutiny:
    noise = of_value + h * of_rate
    doubts = crossing.doubts(problem, fit, noise / _STRICTER)
    # One that began the step within its noise of zero, and ends it so, has not crossed.
    is_hovering = guards.has_reached(watch, end) & (noise > end.band)
    for reading in watch.reading, end:
        is_hovering &= jnp.abs(guards.distance(watch, reading)) < _MARGIN * noise
    level = jnp.where(is_hovering, end.value - 2 * watch.side * end.band, watch.level)
    blur = of_value + of_rate * (t - jnp.maximum(watch.fired_at, problem.t0))
    is_noisy = (is_hovering | (doubts < strict_doubts / 2)).any()
    return Scrutiny(doubts, level, blur, is_noisy)
