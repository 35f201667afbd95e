"""Which side of zero each guard is on, and which of them must fire.

Rules 4, 5 and 8 of docs/jumps.md live here. They follow the treatment of event functions that are
zero but for rounding in Shampine and Thompson, Comput. Math. Appl. 39 (2000).

Every array has one entry for each component of a guard, and then for each margin of a switch. A
margin is always on the positive side, and fires only once it is clearly past zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from impulsive._core.status import Status
from impulsive._integrate.failures import Failure, blaming
from impulsive._integrate.jumps.events import Nudge
from impulsive._integrate.outlines import by_outline
from impulsive._integrate.problem import Point, Problem
from impulsive._tracing.rates import Values
from impulsive._tracing.switches import Modes

# These are in bands. A band is the rounding error of a guard's value.
_ON_ZERO = 8  # a crossing located this well leaves the guard on zero
_PAST = 3  # how far beyond zero a guard must go if rounding alone could put it there
_TOGETHER = 64  # margins that run out this close together do so at one instant
_NEAR, _FADING = 1e3, 1e7  # so near zero, and so slow for the time elapsed, a guard only fades
_TINY_SWING, _HASTY_SWING = 1e2, 1e5  # between firings that pile up, steadily or ever faster

_STRIKES = 3  # such firings in a row are a pile-up
_HASTY = 1e-3  # of the mean time between firings
_CHATTER = 1e-6  # of the time elapsed; slower chatter of a switch shows as a lack of headway
# How many rounding errors the state may be moved, so that an effect sees its guard's zero reached.
_LONGEST_NUDGE = 64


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
    is_noisy: Array  # whether noise, and not the path, has lately been what moved any


def levels(problem: Problem, values: Values, t: Array, y: Array) -> Array:
    """The values of the guards, and then of the margins."""
    y = problem.state(y)
    parts = [problem.model.guard_levels(values, t, y)] if problem.model.guards else []
    if problem.switches:
        parts.append(problem.switches.margins(values, t, y, problem.modes))
    return jnp.concatenate(parts)


def jitter_of(y: Array) -> Array:
    """Unequal weights keep the rounding of two components from cancelling, as in y[0] - y[1]."""
    places = np.arange(len(y))
    return y * ((1 + places * 0.618 % 1) * (-1) ** places).astype(y.dtype)


def read(problem: Problem, point: Point) -> Reading:
    t, y = point.t, point.y
    levels_at = lambda t, y: levels(problem, problem.values, t, y)
    value, rate = jax.jvp(levels_at, (t, y), (jnp.ones_like(t), point.rate))
    _, jitter = jax.jvp(lambda y: levels_at(t, y), (y,), (jitter_of(y),))
    return _reading(problem, t, value, rate, jitter)


@by_outline
def _reading(problem: Problem, t: Array, value: Array, rate: Array, jitter: Array) -> Reading:
    rate, jitter = (jnp.where(jnp.abs(x) < jnp.inf, x, 0) for x in (rate, jitter))
    band = problem.instant(t) * jnp.abs(rate) + 4 * problem.eps * jnp.abs(jitter) + problem.tiny
    return Reading(for_margins(problem, value + _PAST * band, value), rate, band)


def first_watch(problem: Problem, start: Point) -> Watch | None:
    return _first_watch(problem, read(problem, start)) if problem.guard_count else None


@by_outline
def _first_watch(problem: Problem, reading: Reading) -> Watch:
    directions = _directions(problem)
    zeros = jnp.zeros_like(reading.value)
    size = jnp.abs(reading.value)
    side = for_margins(problem, 1, jnp.where(size <= reading.band, 0, jnp.sign(reading.value)))
    may_fire = _padded(problem, problem.model.at_start, False) & problem.settings.jump_at_t0
    pending = may_fire & (side != -directions)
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
        is_noisy=jnp.array(False),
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
def after_step(problem: Problem, watch: Watch, t: Array, reading: Reading, blur: Array) -> Watch:
    """A guard that sits on zero stays there until it has left by more than `blur`."""
    size = jnp.abs(reading.value)
    band = reading.band
    reached = has_reached(watch, reading)
    fires = reached & would_fire(problem, watch)
    arrived = reached & (size <= _ON_ZERO * band + 2 * jnp.abs(watch.level))
    takes_a_side = (reached | (watch.side == 0)) & (
        size > band + jnp.where(watch.side == 0, blur, 0)
    )
    side = jnp.where(arrived, 0, jnp.where(takes_a_side, jnp.sign(reading.value), watch.side))

    # A guard that only fades towards zero, as exp(-t) does, must pass it clearly to fire.
    is_near = size <= _NEAR * band
    is_fading = is_near & (jnp.abs(reading.rate) * (t - problem.t0) <= _FADING * band)
    level = jnp.where(is_fading & (watch.level == 0), -(_PAST + 1) * side * band, watch.level)
    level = jnp.where(reached | ~is_near, 0, level)

    if problem.switches:
        is_closing = (distance(watch, reading) <= _TOGETHER * band) & (reading.rate < 0)
        together = for_margins(problem, fires, False).any() & is_closing
        fires = for_margins(problem, fires | together, fires)
        side = for_margins(problem, 1, side)
        arrived = for_margins(problem, False, arrived)
        is_clear = reading.value > (_PAST + 1) * band
        level = for_margins(problem, jnp.where(is_clear, 0, watch.level), level)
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


def after_firing(
    problem: Problem, watch: Watch | None, fired: Array, after: Point
) -> tuple[Watch | None, Array]:
    """The watch after any firing, and the guards that it carried across zero.

    `fired` marks the guards and margins whose firing it was.
    """
    if watch is None:
        return None, jnp.zeros(0, bool)
    return _after_firing(problem, watch, fired, after.t, read(problem, after))


@by_outline
def _after_firing(
    problem: Problem, watch: Watch, fired: Array, t: Array, reading: Reading
) -> tuple[Watch, Array]:
    watch = _with_firing_counted(problem, watch, fired, t)
    value, _, band = reading
    change = jnp.abs(value - watch.reading.value)
    was_on_zero = (watch.side == 0) | (watch.level != 0)
    stayed = was_on_zero & (change <= band)
    on_zero = stayed | (jnp.abs(value) <= band)
    moved_over = ~was_on_zero & ~fired & (watch.side * value <= band)
    carried = moved_over & would_fire(problem, watch) & ~watch.pending

    # One guard's effect may put the state on another's zero, from which the flow carries it back,
    # as where an angle wraps round both ways. That is no crossing.
    may_wrap = fired.any() & _moves_the_state(problem) & on_zero & (watch.side * reading.rate > 0)
    wraps = carried & may_wrap
    carried = for_margins(problem, False, carried & ~may_wrap)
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
    still_due = watch.pending & (change <= _TOGETHER * band)
    watch = watch._replace(
        reading=reading,
        side=for_margins(problem, 1, side),
        level=for_margins(problem, jnp.minimum(value - _PAST * band, 0), level),
        arrived=for_margins(problem, 0, arrived),
        crossed=jnp.zeros_like(watch.crossed),
        pending=for_margins(problem, still_due, watch.pending | carried),
        reach=jnp.maximum(jnp.where(on_zero, 0, jnp.abs(value)), watch.reach),
    )
    return watch, carried


def _with_firing_counted(problem: Problem, watch: Watch, fired: Array, t: Array) -> Watch:
    """Take the guards that fired off the pending list, and see whether their firings pile up."""
    # A steady, tiny hysteresis is no pile-up: there the latest gap is as long as the average.
    gap = t - watch.fired_at
    is_hastening = gap * (watch.firings + 1) < _HASTY * (t - problem.t0)
    swing = jnp.where(is_hastening, _HASTY_SWING, _TINY_SWING) * watch.reading.band
    # A state that rests on a kink strays across it now and then, which holds nothing up.
    is_in_the_way = for_margins(problem, gap < _CHATTER * (t - problem.t0), True)
    strikes = jnp.where((watch.reach <= swing) & is_in_the_way, watch.strikes + 1, 0)
    has_flowed = fired & (t > watch.fired_at)
    return watch._replace(
        pending=watch.pending & ~fired,
        strikes=jnp.where(has_flowed, strikes, watch.strikes),
        reach=jnp.where(fired, 0, watch.reach),
        fired_at=jnp.where(fired, t, watch.fired_at),
        firings=watch.firings + fired.astype(float),
    )


@by_outline
def nudge(problem: Problem, watch: Watch | None, fired: Array, point: Point) -> Nudge:
    """The move that brings the guard marked by `fired` to zero, if it is short by rounding."""
    assert watch is not None
    value, rate, band = watch.reading
    is_short = fired & (watch.arrived * value > 0) & (rate != 0)
    time = jnp.where(is_short, -(value + watch.arrived * band / 2) / rate, 0).sum()
    instant = problem.instant(point.t)
    flow = jnp.nan_to_num(point.rate)
    most = _LONGEST_NUDGE * problem.eps * jnp.abs(point.y) + 4 * instant * jnp.abs(flow)
    return Nudge(jnp.clip(time, -2 * instant, 2 * instant), jnp.clip(time * flow, -most, most))


def blame(problem: Problem, guilty: Array, status: Status) -> list[Failure]:
    """A failure in the name of the first guard or margin that is `guilty`."""
    return blaming(guilty, culprits(problem), status)


def culprits(problem: Problem) -> tuple[int, ...]:
    """The number by which a failure names each guard and margin."""
    return problem.model.owners + problem.model.culprits.margins


def not_finite(problem: Problem, watch: Watch | None) -> list[Failure]:
    if watch is None:
        return []
    return blame(problem, ~jnp.isfinite(watch.reading.value), Status.GUARD_NOT_FINITE)


def pile_ups(problem: Problem, watch: Watch | None, modes: Modes | None) -> list[Failure]:
    if watch is None:
        return []
    are_piling_up = watch.strikes >= _STRIKES
    failures = blame(problem, are_piling_up, Status.ZENO)
    if modes is None or modes.edges is None:
        return failures
    # A switch that chatters during a slide is one more that would slide, and cannot.
    chatters = are_piling_up[len(problem.model.owners) :].any()
    return [Failure((modes.edges.max() >= 0) & chatters, Status.TWO_SLIDES), *failures]


def _directions(problem: Problem) -> np.ndarray:
    return _padded(problem, problem.model.directions, -1).astype(problem.origin.dtype)


def _moves_the_state(problem: Problem) -> np.ndarray:
    model = problem.model
    flags = (model.effects[i] is not None and not model.terminal[i] for i in model.owners)
    return _padded(problem, tuple(flags), False)


def _padded(problem: Problem, for_guards: tuple[int, ...], of_margins: int) -> np.ndarray:
    return np.array(for_guards + (of_margins,) * (problem.guard_count - len(for_guards)))


def for_margins(problem: Problem, margins: ArrayLike, guards: ArrayLike) -> Array:
    if problem.switches is None:
        return jnp.asarray(guards)
    return jnp.where(np.arange(problem.guard_count) >= len(problem.model.owners), margins, guards)
