"""How long a splitting step may be.

The constants keep a mean's bias under about 1/200 of the spread between runs. They were set on
models whose moments and chances of passage are known, and the tests hold them to that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from impulsive._core.arrays import at_least, at_most
from impulsive._integrate.chance import bridges, brownian, increments
from impulsive._integrate.chance.increments import Increment
from impulsive._integrate.jumps.guards import Watch
from impulsive._integrate.problem import Point, Problem

_RELAXING = 0.25  # a step, times the rate at which the flow undoes or turns what the noise does
_BENDING = 0.06  # the square of the share by which the noise may change its own size in a step
_MEMORY = 0.97  # of the need for short steps, that lasts from one to the next
_FEWEST, _FEWEST_SO_FAR = 64, 8  # steps in the span, and in the time that has passed
_FIRST = 1 / 64  # of the problem's scale of time, for nothing is known of the noise yet
_FINEST = 2.0**-12  # of the longest step: a root's noise bends without bound near 0
_CLEAR, _BESIDE = 5, 1 / 16  # deviations from a guard; nearer, steps shrink down to this share
_ACROSS_SWITCHES, _IN_SEASONS = 1 / 16, 1 / 3  # of the length: these cost an order of accuracy


class Control(NamedTuple):
    frequency: Array  # of the steps that are needed
    units: Array  # the greatest size of each component so far


class Response(NamedTuple):
    """What a firing has done to the state and its rate."""

    increment: Increment
    before: Point
    after: Point
    is_whole: Array  # whether it completes the noise of a splitting step


def first_control(problem: Problem) -> Control:
    return Control(jnp.zeros(()), jnp.abs(problem.primals.y0))


def first_step(problem: Problem, time_scale: Array) -> Array:
    h = _unless_given(problem, _FIRST * at_most(time_scale, problem.span))
    return meeting_seasons(problem, h, problem.t0, problem.primals.y0)


def meeting_seasons(problem: Problem, h: Array, t: Array, y: Array) -> Array:
    """`h`, or less if a step from `t` might pass over a season of the noise."""
    longest_step = problem.model.noise_seasons
    if longest_step is None:
        return h
    values = problem.values[: len(problem.model.noise_rates.types[0])]
    # The noise is read once in a step, where the flow is read seven times.
    return at_most(h, _IN_SEASONS * longest_step(values, t, y, jnp.zeros_like(y)))


def next_step(
    problem: Problem, control: Control, response: Response, path: brownian.Path, watch: Watch | None
) -> tuple[Control, Array]:
    """The new state of the control, and the longest that the next step may be."""
    t = response.after.t
    y = problem.state(response.after.y)
    units = at_least(jnp.abs(y), control.units)
    so_far = at_least(t - problem.t0, problem.horizon)
    longest = at_most(problem.span / _FEWEST, so_far / _FEWEST_SO_FAR)
    measured = _frequency(problem, response, units, _FINEST * longest)
    remembered = at_least(_MEMORY * control.frequency, measured)
    frequency = jnp.where(response.is_whole, remembered, control.frequency)
    h = at_most(longest, 1 / frequency) * _caution(problem)
    h = _unless_given(problem, jnp.where(path.blocks > 0, h, _FIRST * longest))
    h = meeting_seasons(problem, h, path.edge + path.h, y)
    if watch is not None and problem.model.guards:
        variances = (bridges.guard_noises(problem, t, y) ** 2).sum(1)
        closing = jnp.maximum(-watch.side * watch.reading.rate, 0)[: len(variances)]
        left = jnp.maximum(bridges.distances(problem, watch) - 2 * h * closing, 0)
        clear = jnp.where(variances > 0, (left / _CLEAR) ** 2 / variances, jnp.inf)
        h = jnp.clip(clear.min(), _BESIDE * h, h)
    return Control(frequency, units), h


def _unless_given(problem: Problem, h: Array) -> Array:
    dt = problem.settings.dt
    assert dt is not None
    return jnp.where(dt < jnp.inf, dt, h)


def _caution(problem: Problem) -> float:
    model = problem.model
    if model.switches is not None and model.switches.may_hold:
        return _ACROSS_SWITCHES
    return _IN_SEASONS if model.noise and "t" in model.arguments[model.noise] else 1


def _frequency(problem: Problem, response: Response, units: Array, finest: Array) -> Array:
    """From how the flow and the noise have answered an increment, in the components it moved."""
    increment, before, after, _ = response
    t = after.t
    y = problem.state(before.y)
    moved = problem.state(after.y)
    weights = jnp.where(moved == y, 0, 1 / (units + 1e-3 * units.max() + problem.tiny))
    square = lambda x: ((x * (weights if x.ndim == 1 else weights[:, None])) ** 2).sum()

    flow = lambda y: problem.state(problem.rate(problem.values, t, y))
    jacobian_times = lambda x: jax.jvp(flow, (moved,), (x,))[1]
    answer = problem.state(after.rate - before.rate)
    if problem.switches:
        answer = jacobian_times(moved - y)
    pushed = square(moved - y) + problem.tiny
    relaxing = square(answer) / pushed
    if len(y) > 1:  # an oscillation answers only at the second time round
        relaxing = at_least(relaxing, jnp.sqrt(square(jacobian_times(answer)) / pushed))
    of_flow = jnp.sqrt(relaxing) / _RELAXING

    noise = problem.model.noise_at(problem.values, t, y)
    probe = increments.times(noise, jnp.sqrt(increment.h) * increments.signs_of(increment.change))
    later = at_most(t + increment.h, problem.t1)
    ahead = y + probe + increment.h * problem.state(before.rate)
    other = problem.model.noise_at(problem.values, later, ahead)
    bending = square(other - noise) / (at_least(square(noise), square(other)) + problem.tiny)
    bending = jnp.where(bending == bending, bending, 1)
    of_noise = at_most(bending / (_BENDING * increment.h), 1 / finest)
    return at_least(of_noise, jnp.where(of_flow < jnp.inf, of_flow, 0))
