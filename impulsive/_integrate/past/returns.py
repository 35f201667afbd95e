"""A break comes back when a lag reaches it. That is a firing, in which the lag changes segment."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array
from impulsive._integrate.derivatives.dual import primal
from impulsive._integrate.jumps import aims
from impulsive._integrate.past.memory import Memory, field_of_breaks, lengths
from impulsive._integrate.problem import Inputs, Problem
from impulsive._tracing.recall import ORDER, TIME, view_in

_SLACK = 128  # instants, within which a lag that moves has reached its break


def aimed(problem: Problem, memory: Memory, t: Array, y: Array, slope: Array) -> Memory:
    (earlier, later), (lags, rates) = _ends(memory), _lags(problem, t, y, slope)
    if not problem.model.lags_move:
        return memory._replace(aims=later + lags)
    left = jnp.where(rates > 0, later - (t - lags), t - lags - earlier)
    return memory._replace(aims=aims.aimed(t, left, jnp.abs(rates), _slack(problem, t, lags)))


def overshot(
    problem: Problem, memory: Memory, ts: tuple[Array, Array], ys: tuple[Array, Array], slope: Array
) -> tuple[Array, Array]:
    """Whether a step has taken a lag past a break, and nearer aims."""
    (earlier, later), (lags, rates) = _ends(memory), _lags(problem, ts[1], ys[1], slope)
    times = ts[0] - lengths(problem, problem.given.values, ts[0], ys[0]), ts[1] - lags
    is_onward = times[1] > times[0]
    before, after = (jnp.where(is_onward, later - time, time - earlier) for time in times)
    rates, slack = jnp.where(is_onward, rates, -rates), _slack(problem, ts[1], lags)
    return aims.overshot(problem, memory.aims, ts, (before, after), rates, slack)


def crossing(problem: Problem, own: Array, t: Array, y: Array, slope: Array) -> tuple[Array, Array]:
    """The segments once the lag marked by `own` has crossed, and the order of the new break."""
    view = view_in(problem.given.values)
    after = view.segments + jnp.where(own, jnp.where(_lags(problem, t, y, slope)[1] > 0, 1, -1), 0)
    orders = field_of_breaks(view.breaks, jnp.minimum(view.segments, after), ORDER)
    return after, jnp.where(own, orders, 0).sum().astype(int) + 1


def shift_of(
    problem: Problem, inputs: Inputs, after: Array, t: Array, drifted: Callable[[Array], Array]
) -> Array:
    """How the time of crossing to the segments `after` moves. Each Newton step gains an order."""
    view = view_in(inputs.values)
    own = view.segments != after
    marks = field_of_breaks(view.breaks, jnp.minimum(view.segments, after), TIME)

    def gap(shift: Array) -> Array:
        y = drifted(shift) if problem.model.lags_move else inputs.y0
        return jnp.where(
            own, t + shift - lengths(problem, inputs.values, t + shift, y) - marks, 0
        ).sum()

    shift, rate = jnp.zeros(()), jnp.ones(())
    if problem.model.lags_move:
        rate = lax.stop_gradient(jnp.where(own.any(), jax.jvp(gap, (shift,), (rate,))[1], 1))
    for _ in range(problem.order if problem.model.lags_move else 1):
        missed = gap(shift)
        shift -= (missed - lax.stop_gradient(missed)) / rate
    return shift


def _ends(memory: Memory) -> tuple[Array, Array]:
    """The times of the breaks on both sides of each lag."""
    at, segments = (
        partial(field_of_breaks, primal(memory.store).breaks, field=TIME),
        memory.segments,
    )
    earlier = jnp.where(segments > 0, at(segments - 1), -jnp.inf)
    return earlier, jnp.where(segments < memory.counts[1], at(segments), jnp.inf)


def _lags(problem: Problem, t: Array, y: Array, slope: Array) -> tuple[Array, Array]:
    """Their lengths, and how fast the times that they read advance."""
    own = partial(lengths, problem, problem.given.values)
    if not problem.model.lags_move:
        return own(t, y), jnp.ones(problem.model.lag_count)
    lags, growth = jax.jvp(own, (t, y), (jnp.ones_like(t), slope))
    return lags, 1 - jnp.nan_to_num(growth, posinf=0, neginf=0)


def _slack(problem: Problem, t: Array, lags: Array) -> Array:
    return _SLACK * problem.instant(jnp.abs(t) + lags)
