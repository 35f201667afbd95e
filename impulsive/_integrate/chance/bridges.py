"""Whether the noise of a step takes the state to a guard, also if it ends short of it.

It is the chance that a Brownian bridge meets a level (Gobet, Stoch. Process. Appl. 87, 2000).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._core.arrays import at_least
from impulsive._integrate.chance import streams
from impulsive._integrate.chance.increments import Increment, perturbed
from impulsive._integrate.jumps import guards
from impulsive._integrate.jumps.events import Event
from impulsive._integrate.jumps.guards import Watch
from impulsive._integrate.problem import Inputs, Problem

_NEWTON_STEPS = 10  # the guard is nearly linear over one increment, so a few suffice
_FOR_CRESTS = 2**20  # a purpose of random bits that no part of a step has
_ALIGNED = 0.99  # the correlation from which two things move as one


class _Search(NamedTuple):
    offset: Array  # along the guard's own noise
    is_there: Array | bool
    iterations: Array | int


def guard_noises(problem: Problem, t: Array, y: Array) -> Array:
    """How each guard moves with each noise."""
    model = problem.model
    jacobian = jax.jacfwd if len(y) <= 4 * len(model.owners) else jax.jacrev
    gradients = jacobian(partial(model.guard_levels, problem.values, t))(y)
    noise = model.noise_at(problem.values, t, y)
    return jnp.nan_to_num(gradients * noise[None] if noise.ndim == 1 else gradients @ noise)


def distances(problem: Problem, watch: Watch) -> Array:
    """Of the guards that would fire, and else infinity."""
    is_armed = guards.would_fire(problem, watch) & (watch.level == 0)
    of_all = jnp.where(is_armed, guards.distance(watch, watch.reading), jnp.inf)
    return of_all[: len(problem.model.owners)]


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
            better = search.offset - jnp.nan_to_num(left / slope)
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
