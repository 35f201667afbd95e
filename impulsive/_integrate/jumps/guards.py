"""Which side of zero each guard is on, and which of them must fire. Rules 4, 5 and 8 live here.

Every array has one entry for each guard.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._arrays import Array
from impulsive._integrate.problem import Problem


class Reading(NamedTuple):
    value: Array
    rate: Array
    band: Array  # a value within this of zero is zero but for rounding


class Watch(NamedTuple):
    reading: Reading
    side: Array  # -1 or +1; 0 while the guard sits on zero
    level: Array  # what counts as zero: just past it, for a guard that starts within rounding
    arrived: Array  # the side it came from, if it reached zero at this instant; else 0
    crossed: Array  # whether the flow, not a jump, made it pending
    pending: Array
    scale: Array  # its recent size, which bounds the rounding error of its own arithmetic
    reach: Array  # its greatest distance from zero since it last fired
    fired_at: Array
    strikes: Array  # how many of its latest firings came within rounding of the one before


def levels(problem: Problem, values: tuple[Array, ...], t: Array, y: Array) -> Array:
    return problem.model.guard_levels(values, t, problem.state(y))


def read(problem: Problem, t: Array, y: Array, slope: Array) -> Reading:
    # Unequal weights keep the rounding of two components from cancelling, as in y[0] - y[1].
    weights = (1 + np.arange(len(y)) * 0.618 % 1) * (-1) ** np.arange(len(y))
    function = lambda t, y: levels(problem, problem.given.values, t, y)
    value, rate = jax.jvp(function, (t, y), (jnp.ones_like(t), slope))
    _, jitter = jax.jvp(lambda y: function(t, y), (y,), (y * weights.astype(y.dtype),))
    rate, jitter = (jnp.where(jnp.abs(x) < jnp.inf, x, 0) for x in (rate, jitter))
    band = problem.instant(t) * jnp.abs(rate) + 4 * problem.eps * jnp.abs(jitter) + problem.tiny
    return Reading(value, rate, band)


def first_watch(problem: Problem, reading: Reading) -> Watch:
    directions, zeros = _directions(problem), jnp.zeros_like(reading.value)
    side = jnp.where(jnp.abs(reading.value) <= reading.band, 0, jnp.sign(reading.value))
    wanted = np.array(problem.model.at_start) & problem.settings.jump_at_t0
    pending = wanted & (side != -directions)
    size = jnp.abs(reading.value)
    return Watch(
        reading=reading,
        side=side,
        level=zeros,
        arrived=jnp.where(pending & (side == 0), -directions, 0),
        crossed=zeros > 0,
        pending=pending,
        scale=size,
        reach=size,
        fired_at=zeros - jnp.inf,
        strikes=zeros,
    )


def distance(watch: Watch, reading: Reading) -> Array:
    """How far each guard still has to go; negative once it is beyond zero."""
    return watch.side * (reading.value - watch.level)


def has_reached(watch: Watch, reading: Reading) -> Array:
    return (watch.side != 0) & (distance(watch, reading) <= reading.band)


def would_fire(problem: Problem, watch: Watch) -> Array:
    """Whether leaving its present side is a crossing in the guard's direction."""
    return (watch.side != 0) & (watch.side != _directions(problem))


def after_step(problem: Problem, watch: Watch, t: Array, reading: Reading) -> Watch:
    size, band = jnp.abs(reading.value), reading.band
    reached = has_reached(watch, reading)
    fires = reached & would_fire(problem, watch)
    arrived = reached & (size <= 8 * band + 2 * jnp.abs(watch.level))
    undecided = (reached | (watch.side == 0)) & (size > band)
    side = jnp.where(arrived, 0, jnp.where(undecided, jnp.sign(reading.value), watch.side))
    # A guard that only fades towards zero, as exp(-t) does, must pass it clearly to fire.
    near = size <= 1e3 * band
    fading = near & (jnp.abs(reading.rate) * (t - problem.given.t0) <= 1e7 * band)
    level = jnp.where(fading & (watch.level == 0), -4 * side * band, watch.level)
    return watch._replace(
        reading=reading,
        side=side,
        level=jnp.where(reached | ~near, 0, level),
        arrived=jnp.where(arrived, watch.side, 0),
        crossed=fires,
        pending=fires,
        scale=jnp.maximum(size, watch.scale / 2),
        reach=jnp.maximum(jnp.abs(reading.value - watch.level), watch.reach),
    )


def note_firing(problem: Problem, watch: Watch, own: Array, t: Array, counts: Array) -> Watch:
    """Take the guard marked by `own` off the pending list, and see whether its firings pile up."""
    band = watch.reading.band
    # A steady, tiny hysteresis is no pile-up: there the latest gap is as long as the average.
    hastening = (t - watch.fired_at) * counts.astype(float) < 1e-3 * (t - problem.given.t0)
    strike = watch.reach <= jnp.where(hastening, 1e5, 1e2) * band
    flowed = own & (t > watch.fired_at)
    return watch._replace(
        pending=watch.pending & ~own,
        strikes=jnp.where(flowed, jnp.where(strike, watch.strikes + 1, 0), watch.strikes),
        reach=jnp.where(own, 0, watch.reach),
        fired_at=jnp.where(own, t, watch.fired_at),
    )


def is_piling_up(watch: Watch) -> Array:
    return watch.strikes >= 3


def after_jump(
    problem: Problem, watch: Watch, own: Array, t: Array, reading: Reading
) -> tuple[Watch, Array]:
    """The watch after a jump, and the guards that this jump carried across zero."""
    value, band = reading.value, reading.band
    was_on_zero = (watch.side == 0) | (watch.level != 0)
    stayed = was_on_zero & (jnp.abs(value - watch.reading.value) <= band)
    on_zero = stayed | (jnp.abs(value) <= band)
    moved_over = ~was_on_zero & ~own & (watch.side * value <= band)
    carried = moved_over & would_fire(problem, watch) & ~watch.pending
    arrived = jnp.where(on_zero, jnp.where(moved_over, watch.side, watch.arrived), 0)
    # Turned back on zero: a guard that fired has bounced, and is on its old side again. One that
    # did not fire has been across and is about to return, which is how chatter shows.
    turned_back = arrived * reading.rate > 0
    has_fired = (watch.fired_at == t) | watch.pending | carried
    turned_side = jnp.where(turned_back, jnp.where(has_fired, arrived, -arrived), 0)
    untouched = stayed & (watch.arrived == 0)
    side = jnp.where(on_zero, jnp.where(untouched, watch.side, turned_side), jnp.sign(value))
    level = jnp.where(on_zero & (side != 0), value - 3 * side * band, 0)
    return watch._replace(
        reading=reading,
        side=side,
        level=jnp.where(untouched, watch.level, level),
        arrived=arrived,
        crossed=jnp.zeros_like(watch.crossed),
        pending=watch.pending | carried,
        reach=jnp.maximum(jnp.where(on_zero, 0, jnp.abs(value)), watch.reach),
    ), carried


def _directions(problem: Problem) -> Array:
    return jnp.array(problem.model.directions, dtype=float)
