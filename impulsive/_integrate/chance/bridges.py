"""Whether the noise of a step takes the state to a guard, also if it ends short of it.

It is the chance that a Brownian bridge meets a level (Gobet, Stoch. Process. Appl. 87, 2000).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._core.arrays import at_least, at_most
from impulsive._core.status import Status
from impulsive._integrate.chance import streams
from impulsive._integrate.chance.increments import Increment, perturbed
from impulsive._integrate.chance.walls import times
from impulsive._integrate.failures import Failure
from impulsive._integrate.jumps import guards
from impulsive._integrate.jumps.events import Event, Firing
from impulsive._integrate.jumps.guards import Watch
from impulsive._integrate.problem import Inputs, Point, Problem

_NEWTON_STEPS = 10  # the guard is nearly linear over one increment, so a few suffice
_ROUNDINGS = 16  # errors of it, in the furthest that a guard has been
_FOR_CRESTS = 2**20  # a purpose of random bits that no part of a step has
_CLEAR = 5  # deviations from a guard, from which one step in a million reaches it
_CLEAR_FOR_LATER = 3  # and from which as few bridges between two ends do
# Of the time in which noise carries a guard over its range: a step whose 0.58 deviations are 1/400.
_UNBRIDGED = 2.0**-16
_STEPS_IN_SPAN = 64  # at the least, so that this many usual steps are a time to compare with
_ALIGNED = 0.99  # the correlation from which two things move as one


class _Search(NamedTuple):
    offset: Array  # along the guard's own noise
    is_there: Array | bool
    iterations: Array | int


def guard_noises(problem: Problem, t: Array, y: Array) -> Array:
    """How each guard moves with each noise."""
    return _noises_of(problem, partial(problem.model.guard_levels, problem.values, t), t, y)


def _noises_of(problem: Problem, levels: Callable[[Array], Array], t: Array, y: Array) -> Array:
    model = problem.model
    jacobian = jax.jacfwd if len(y) <= 4 * len(model.owners) else jax.jacrev
    gradients = jacobian(levels)(y)
    noise = model.noise_at(problem.values, t, y)
    return jnp.nan_to_num(gradients * noise[None] if noise.ndim == 1 else gradients @ noise)


def distances(problem: Problem, watch: Watch) -> Array:
    """Of the guards that would fire, and else infinity."""
    is_armed = guards.would_fire(problem, watch) & (watch.level == 0)
    of_all = jnp.where(is_armed, guards.distance(watch, watch.reading), jnp.inf)
    return of_all[: len(problem.model.owners)]


def step_beside_guards(
    problem: Problem, watch: Watch, point: Point, furthest: Array, h: Array, least: float
) -> tuple[Array, Array]:
    """How far each guard has been from zero; and `h`, or less if one might fire within it.

    A guard fires at the middle of a step, so near one they shrink: to the share `least` of `h`, or
    of the time in which the guard covers its whole range.
    """
    model = problem.model
    y = problem.state(point.y)
    count = len(model.owners)
    furthest = at_least(furthest, jnp.abs(watch.reading.value[:count]))
    variances = (guard_noises(problem, point.t, y) ** 2).sum(1)
    closing = jnp.maximum(-watch.side * watch.reading.rate, 0)[:count]
    left = jnp.maximum(distances(problem, watch) - 2 * h * closing, 0)
    clear = jnp.where(left > 0, (left / _CLEAR) ** 2 / variances, 0)
    across = jnp.fmin((furthest / 2) ** 2 / variances, furthest / closing)
    shortest = least * jnp.clip(jnp.nan_to_num(across, nan=jnp.inf), least**3 * h, h)
    wanted = at_least(clear, shortest).min()
    if any(model.guards_read_the_past):
        wanted = at_most(wanted, _step_for_later(problem, point.t, y, furthest, h))
    return furthest, at_most(h, wanted)


def _step_for_later(problem: Problem, t: Array, y: Array, furthest: Array, h: Array) -> Array:
    """A guard that reads the past will see only the ends of today's steps, and no bridge.

    That misses crossings as if it stood 0.58 deviations further off (Broadie, Glasserman and Kou,
    Math. Finance 7, 1997). So steps are tiny while the present is near where it would fire.
    """
    written = problem.model.written
    values = problem.values[: len(written.types)]
    levels = lambda y: written.with_a_steady_past.guard_levels((*values, y), t, y)
    variances = (_noises_of(problem, levels, t, y) ** 2).sum(1)
    shortest = _UNBRIDGED * at_most(furthest**2 / variances, _STEPS_IN_SPAN * h)
    wanted = at_least((levels(y) / _CLEAR_FOR_LATER) ** 2 / variances, shortest)
    is_read = np.array(problem.model.guards_read_the_past) & (variances > 0) & (wanted > 0)
    return jnp.where(is_read, wanted, jnp.inf).min()


def reflections(problem: Problem, firing: Firing, watch: Watch, point: Point) -> list[Failure]:
    """An effect that leaves the state on its guard, and would push it back from beyond, is a wall.

    A Brownian path meets that infinitely often, so no list of firings can stand for it.
    """
    model = problem.model
    may_reflect = [
        i
        for i in model.guarded
        if model.effects[i] and not (model.terminal[i] == 1 or model.draws[i] or i in model.delayed)
    ]
    if not may_reflect:
        return []
    count = len(model.owners)
    t, y = point.t, problem.state(point.y)
    arrived = jnp.where(watch.fired_at[:count] == t, watch.arrived[:count], 0)
    is_on_it = (np.array(model.owners) == firing.jump) & (arrived != 0) & firing.happens

    def pushes_back() -> Array:
        which = is_on_it.argmax()
        inside = lambda y: arrived[which] * model.guard_levels(problem.values, t, y)[which]
        noises = guard_noises(problem, t, y)[which]
        push = times(model.noise_at(problem.values, t, y), noises)
        depth = (
            problem.eps**0.5 * watch.scale[which] + watch.reading.band[which] / problem.eps**0.25
        )
        beyond = y - arrived[which] * depth * push / (noises**2).sum()
        flags = []
        for i in may_reflect:
            effect, condition = model.effects[i], model.conditions[i]
            assert effect is not None
            is_back = inside(effect(problem.values, t, beyond, firing.k)) > -depth / 2
            if condition is not None:
                is_back &= condition(problem.values, t, y, firing.k) > 0
            flags.append((firing.jump == i) & is_back)
        return jnp.stack(flags).any() & (inside(beyond) < -depth / 2)

    reflects = lax.cond(is_on_it.any(), pushes_back, lambda: jnp.array(False))
    return [Failure(reflects, Status.REFLECTS, firing.jump)]


def up_to_a_guard(
    problem: Problem,
    watch: Watch,
    t: Array,
    y: Array,
    whole: Increment,
    words_for: Callable[[int, int], streams.Words],
) -> Increment:
    """The part of `whole` that leaves the state on the first guard that it meets, or all of it."""
    count = len(problem.model.owners)
    noises = guard_noises(problem, t, y)

    def left_after(increment: Increment) -> Array:
        moved = perturbed(problem, problem.values, t, y, increment)
        return watch.side[:count] * problem.model.guard_levels(problem.values, t, moved)

    before = distances(problem, watch)
    after = left_after(whole)
    variances = (noises**2).sum(1) * whole.duration
    for_meeting, for_time = words_for(count, 0)
    is_met = (2 * before * after < streams.exponential(for_meeting) * variances) & (variances > 0)
    is_met &= before < jnp.inf

    def cut_short() -> Increment:
        # The odds of the time of meeting are inverse Gaussian (Michael, Schucany and Haas, 1976).
        mean = before / at_least(jnp.abs(after), problem.eps * before)
        q = mean * streams.normal(words_for(count, 1)) ** 2 * variances / (2 * before**2)
        ratio = 1 + q + jnp.sqrt(q * (q + 2))
        odds = mean * jnp.where(streams.uniform(for_time) * (1 + ratio) <= ratio, 1 / ratio, ratio)
        shares = jnp.where(is_met, jnp.nan_to_num(odds / (1 + odds)), 2)
        share = jnp.minimum(shares.min(), 1 - 1e-6)
        first = jnp.argmin(shares)

        def part(offset: Array) -> Increment:
            change = share * whole.change + offset * noises[first]
            return Increment(whole.h, share * whole.duration, change)

        def nearer(search: _Search) -> _Search:
            left_at = lambda offset: left_after(part(offset))[first]
            left, slope = jax.jvp(left_at, (search.offset,), (jnp.ones(()),))
            is_there = jnp.abs(left) <= watch.reading.band[first] / 2
            # The band is an estimate, and may be under the true rounding. Then just beyond will do.
            beyond = _ROUNDINGS * problem.eps * watch.reach[first]
            beyond = jnp.where(search.iterations < _NEWTON_STEPS // 2, 0, beyond)
            is_there |= (left < 0) & (left > -2 * beyond)
            left += beyond
            better = search.offset - jnp.where(jnp.isfinite(left / slope), left / slope, 0)
            return _Search(
                jnp.where(is_there, search.offset, better), is_there, search.iterations + 1
            )

        goes_on = lambda search: ~search.is_there & (search.iterations < _NEWTON_STEPS)
        return part(lax.while_loop(goes_on, nearer, _Search(jnp.zeros(()), False, 0)).offset)

    return lax.cond(is_met.any(), cut_short, lambda: whole)


def crest(
    problem: Problem,
    inputs: Inputs,
    watch: Watch | None,
    event: Event,
    increment: Increment,
    words_for: Callable[[int, int], streams.Words],
    observe: Callable[[Array], Array],
) -> Array:
    """A draw of the greatest value that each entry of `observe` has on its way through a firing."""

    def noises_at(y: Array) -> Array:
        noise = problem.model.noise_at(inputs.values, event.ts, y)
        columns = jnp.diag(noise) if noise.ndim == 1 else noise
        return jax.vmap(lambda dy: jax.jvp(observe, (y,), (dy,))[1], 1, 1)(columns)

    before, after = observe(event.before), observe(event.after)
    noises = noises_at(event.before)
    variances = jnp.abs((noises * noises_at(event.after)).sum(1)) * increment.duration
    # One draw serves all entries, so that multiples of a component have that multiple of its crest.
    chance = streams.uniform(words_for(1, _FOR_CRESTS)[0])
    if watch is not None and problem.model.guards:
        least = _chance_of_meeting(problem, watch, event, increment, noises)
        chance = least + (1 - least) * chance
    square = (after - before) ** 2 - 2 * variances * jnp.log(chance)
    rise = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)
    return jnp.where(increment.h > 0, (before + after + rise) / 2, -jnp.inf)


def _chance_of_meeting(
    problem: Problem, watch: Watch, event: Event, increment: Increment, noises: Array
) -> Array:
    """For each entry, that of the guards in its way. They did not fire, so it stayed short."""
    t, y, moved, noises = lax.stop_gradient((event.ts, event.before, event.after, noises))
    sides = watch.side[: len(problem.model.owners)]
    toward = -sides[:, None] * guard_noises(problem, t, y)
    left = at_least(sides * problem.model.guard_levels(problem.values, t, moved), 0)
    variances = (toward**2).sum(1)
    chances = jnp.exp(-2 * distances(problem, watch) * left / (variances * increment.duration))
    sizes = jnp.sqrt((noises**2).sum(1)[:, None] * variances[None])
    is_in_its_way = noises @ toward.T > _ALIGNED * sizes
    return jnp.where(is_in_its_way, jnp.nan_to_num(chances)[None], 0).max(1)
