"""Which side of zero each guard is on, and which of them must fire. Rules 4, 5 and 8 live here.

Every array has one entry for each component of a guard, and then for each margin of a switch. A
margin is always on the positive side, and fires only once it is clearly past zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import Array
from impulsive._integrate.outlines import by_outline
from impulsive._integrate.problem import Problem

# All but the last are in bands: the rounding error of a guard's value.
_ON_ZERO = 8  # a crossing located this well leaves the guard on zero
_PAST = 3  # how far beyond zero a guard must go if rounding alone could put it there
_TOGETHER = 64  # margins that run out this close together do so at one instant
_NEAR, _FADING = 1e3, 1e7  # so near zero, and so slow for the time elapsed, a guard only fades
_TINY_SWING, _HASTY_SWING = 1e2, 1e5  # between firings that pile up, steadily or ever faster
_STRIKES = 3  # such firings in a row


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
    firings: Array
    strikes: Array  # how many of its latest firings came within rounding of the one before


def levels(problem: Problem, values: tuple[Array, ...], t: Array, y: Array) -> Array:
    y, switches = problem.state(y), problem.switches
    own = [problem.model.guard_levels(values, t, y)] if problem.model.guards else []
    return jnp.concatenate(
        own + ([switches.margins(values, t, y, problem.modes)] if switches else [])
    )


def jitter_of(y: Array) -> Array:
    """Unequal weights keep the rounding of two components from cancelling, as in y[0] - y[1]."""
    places = np.arange(len(y))
    return y * ((1 + places * 0.618 % 1) * (-1) ** places).astype(y.dtype)


def read(problem: Problem, t: Array, y: Array, slope: Array) -> Reading:
    function = lambda t, y: levels(problem, problem.given.values, t, y)
    value, rate = jax.jvp(function, (t, y), (jnp.ones_like(t), slope))
    _, jitter = jax.jvp(lambda y: function(t, y), (y,), (jitter_of(y),))
    return _reading(problem, t, value, rate, jitter)


@by_outline
def _reading(problem: Problem, t: Array, value: Array, rate: Array, jitter: Array) -> Reading:
    rate, jitter = (jnp.where(jnp.abs(x) < jnp.inf, x, 0) for x in (rate, jitter))
    band = problem.instant(t) * jnp.abs(rate) + 4 * problem.eps * jnp.abs(jitter) + problem.tiny
    return Reading(_for_margins(problem, value + _PAST * band, value), rate, band)


@by_outline
def first_watch(problem: Problem, reading: Reading) -> Watch:
    directions, zeros = _directions(problem), jnp.zeros_like(reading.value)
    side = jnp.where(jnp.abs(reading.value) <= reading.band, 0, jnp.sign(reading.value))
    side = _for_margins(problem, 1, side)
    wanted = _padded(problem, problem.model.at_start, False) & problem.settings.jump_at_t0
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
        firings=zeros,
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


@by_outline
def after_step(problem: Problem, watch: Watch, t: Array, reading: Reading) -> Watch:
    size, band = jnp.abs(reading.value), reading.band
    reached = has_reached(watch, reading)
    fires = reached & would_fire(problem, watch)
    arrived = reached & (size <= _ON_ZERO * band + 2 * jnp.abs(watch.level))
    undecided = (reached | (watch.side == 0)) & (size > band)
    side = jnp.where(arrived, 0, jnp.where(undecided, jnp.sign(reading.value), watch.side))
    # A guard that only fades towards zero, as exp(-t) does, must pass it clearly to fire.
    near = size <= _NEAR * band
    fading = near & (jnp.abs(reading.rate) * (t - problem.given.t0) <= _FADING * band)
    level = jnp.where(fading & (watch.level == 0), -(_PAST + 1) * side * band, watch.level)
    level = jnp.where(reached | ~near, 0, level)
    if problem.switches:
        closing = (distance(watch, reading) <= _TOGETHER * band) & (reading.rate < 0)
        together = _for_margins(problem, fires, False).any() & closing
        fires = _for_margins(problem, fires | together, fires)
        side, arrived = _for_margins(problem, 1, side), _for_margins(problem, False, arrived)
        cleared = reading.value > (_PAST + 1) * band
        level = _for_margins(problem, jnp.where(cleared, 0, watch.level), level)
    return watch._replace(
        reading=reading,
        side=side,
        level=level,
        arrived=jnp.where(arrived, watch.side, 0),
        crossed=fires,
        pending=fires,
        scale=jnp.maximum(size, watch.scale / 2),
        reach=jnp.maximum(jnp.abs(reading.value - watch.level), watch.reach),
    )


@by_outline
def note_firing(problem: Problem, watch: Watch, own: Array, t: Array) -> Watch:
    """Take the guard marked by `own` off the pending list, and see whether its firings pile up."""
    band = watch.reading.band
    # A steady, tiny hysteresis is no pile-up: there the latest gap is as long as the average.
    hastening = (t - watch.fired_at) * (watch.firings + 1) < 1e-3 * (t - problem.given.t0)
    strike = watch.reach <= jnp.where(hastening, _HASTY_SWING, _TINY_SWING) * band
    flowed = own & (t > watch.fired_at)
    return watch._replace(
        pending=watch.pending & ~own,
        strikes=jnp.where(flowed, jnp.where(strike, watch.strikes + 1, 0), watch.strikes),
        reach=jnp.where(own, 0, watch.reach),
        fired_at=jnp.where(own, t, watch.fired_at),
        firings=watch.firings + own.astype(float),
    )


def is_piling_up(watch: Watch) -> Array:
    return watch.strikes >= _STRIKES


@by_outline
def after_jump(
    problem: Problem, watch: Watch, own: Array, t: Array, reading: Reading
) -> tuple[Watch, Array]:
    """The watch after a jump, and the guards that this jump carried across zero."""
    value, band = reading.value, reading.band
    was_on_zero = (watch.side == 0) | (watch.level != 0)
    stayed = was_on_zero & (jnp.abs(value - watch.reading.value) <= band)
    on_zero = stayed | (jnp.abs(value) <= band)
    moved_over = ~was_on_zero & ~own & (watch.side * value <= band)
    # One guard's effect may put the state on another's zero, from which the flow carries it back,
    # as where an angle wraps round both ways. That is no crossing.
    wraps = own.any() & _moves_the_state(problem) & on_zero & (watch.side * reading.rate > 0)
    carried = moved_over & would_fire(problem, watch) & ~watch.pending
    carried, wraps = _for_margins(problem, False, carried & ~wraps), carried & wraps
    arrived = jnp.where(on_zero, jnp.where(moved_over, watch.side, watch.arrived), 0)
    # Turned back on zero: a guard that fired has bounced, and is on its old side again. One that
    # did not fire has been across and is about to return, which is how chatter shows.
    turned_back = arrived * reading.rate > 0
    has_fired = (watch.fired_at == t) | watch.pending | carried | wraps
    turned_side = jnp.where(turned_back, jnp.where(has_fired, arrived, -arrived), 0)
    untouched = stayed & (watch.arrived == 0)
    side = jnp.where(on_zero, jnp.where(untouched, watch.side, turned_side), jnp.sign(value))
    level = jnp.where(on_zero & (side != 0), value - _PAST * side * band, 0)
    level = jnp.where(untouched, watch.level, level)
    # A margin that was due stays so, unless this jump has moved it.
    still_due = watch.pending & (jnp.abs(value - watch.reading.value) <= _TOGETHER * band)
    return watch._replace(
        reading=reading,
        side=_for_margins(problem, 1, side),
        level=_for_margins(problem, jnp.minimum(value - _PAST * band, 0), level),
        arrived=_for_margins(problem, 0, arrived),
        crossed=jnp.zeros_like(watch.crossed),
        pending=_for_margins(problem, still_due, watch.pending | carried),
        reach=jnp.maximum(jnp.where(on_zero, 0, jnp.abs(value)), watch.reach),
    ), carried


def shortfall(watch: Watch, own: Array) -> Array:
    """The time by which the guard marked by `own` is short of zero, though within rounding."""
    value, rate, band = watch.reading
    short = own & (watch.arrived * value > 0) & (rate != 0)
    return jnp.where(short, -(value + watch.arrived * band / 2) / rate, 0).sum()


def _directions(problem: Problem) -> Array:
    return _padded(problem, problem.model.directions, -1).astype(problem.origin.dtype)


def _moves_the_state(problem: Problem) -> np.ndarray:
    model = problem.model
    own = (model.effects[i] is not None and not model.terminal[i] for i in model.owners)
    return _padded(problem, tuple(own), False)


def _padded(problem: Problem, own: tuple[int, ...], for_margins: int) -> np.ndarray:
    return np.array(own + (for_margins,) * (problem.guard_count - len(own)))


def _for_margins(problem: Problem, margins: Array, guards: Array) -> Array:
    if problem.switches is None:
        return guards
    return jnp.where(np.arange(problem.guard_count) >= len(problem.model.owners), margins, guards)
