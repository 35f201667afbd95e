"""Following a map to the attractor that a start really reaches.

First the map is simply iterated. What is left is slow, and is covered in leaps: 2^k laps of the
linearised map at once, accepted only if the linearisation still holds where they land. Leaps follow
the true path, away from unstable points too, and near a stable one they become Newton's method.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from impulsive._arrays import Array
from impulsive._integrate import choose
from impulsive._longrun.linearised import Point, linearise, placeholder, rounding
from impulsive._longrun.maps import CycleMap, Lap, Verdict
from impulsive._status import Status

_LAPS = (1000, 20_000)  # in the first round, and in the second if that did not settle
_LONGEST_CYCLE = 64
_LEAPS = 1500
_HIGHEST_LEVEL = 40
_BEND = 0.03  # the share of a leap that may be due to what the linearisation leaves out
_TRANSIENT_RTOL = 1e-9


class _Walk(NamedTuple):
    lap: Lap
    count: Array
    elapsed: Array
    largest_move: Array
    move: Array
    calm: Array  # for how many laps in a row the moves have been small, and not growing
    anchor: Array
    first_gap: Array
    repeats_after: Array


class _Leaping(NamedTuple):
    base: Point
    level: Array
    count: Array
    done: Array
    finished: Array


def tolerance(cycle: CycleMap, y: Array) -> Array:
    return 10 * (cycle.settings.atol + cycle.settings.rtol * jnp.abs(y))


def settle(cycle: CycleMap, y0: Array) -> tuple[Point, Verdict]:
    rtol = jnp.maximum(cycle.settings.rtol, _TRANSIENT_RTOL)
    rough = dataclasses.replace(cycle, settings=cycle.settings._replace(rtol=rtol))

    def one_round(search: Any) -> Any:
        point, verdict, number = search
        start = point.lap._replace(y=point.y)
        walk = _walk(rough, start, jnp.array(_LAPS)[number], lead_in=number == 0)
        point, settled = _leap_on(cycle, walk.lap)
        failed = walk.lap.verdict.status < 0
        elapsed = verdict.t + walk.elapsed
        verdict = choose(failed, walk.lap.verdict, point.lap.verdict)
        verdict = verdict._replace(t=elapsed + jnp.where(verdict.status < 0, verdict.t, 0))
        huge = _is_huge(walk.lap.y) | _is_huge(point.y)
        verdict = choose(huge, Verdict(jnp.array(int(Status.UNBOUNDED)), elapsed, -1), verdict)
        repeats = cycle.cycles * walk.repeats_after
        verdict = verdict.unless(~settled & (repeats > 0), Status.LONGER_CYCLE, repeats)
        return point, verdict.unless(~settled, Status.NOT_SETTLED), number + 1

    def going(search: Any) -> Array:
        return (search[1].status == int(Status.NOT_SETTLED)) & (search[2] < len(_LAPS))

    zero, none = jnp.zeros(()), jnp.zeros((), int)
    lap = Lap(y0, zero, zero, Verdict(none, zero, none), cycle.first_pace(y0))
    unsettled = Verdict(none + int(Status.NOT_SETTLED), zero, none)
    return lax.while_loop(going, one_round, (placeholder(y0, lap), unsettled, none))[:2]


def _is_huge(y: Array) -> Array:
    return (jnp.abs(y) > jnp.finfo(y.dtype).max ** 0.4).any()


def _walk(cycle: CycleMap, start: Lap, laps: Array, lead_in: Array) -> _Walk:
    """Iterate until the moves die down. Over the last laps, look for a longer cycle."""

    def step(walk: _Walk) -> _Walk:
        y, leading = walk.lap.y, lead_in & (walk.count == 0)
        lap = cycle.lap(y, walk.lap.pace, -leading.astype(int))
        fine = lap.verdict.status >= 0
        move = jnp.where(leading, 0, jnp.abs(lap.y - y))
        largest = jnp.maximum(walk.largest_move, move)
        small = move <= 1e-4 * largest + tolerance(cycle, y)
        still = (small & (move <= 1.5 * walk.move + rounding(y))).all() & ~cycle.is_hasty(lap)
        lag = walk.count - (laps - _LONGEST_CYCLE) + 1
        anchor = jnp.where(lag <= 1, y, walk.anchor)
        gap = jnp.abs((lap.y - anchor) / (largest + tolerance(cycle, y))).max()
        first_gap = jnp.where(lag == 1, gap, walk.first_gap)
        repeats = (lag > 1) & (walk.repeats_after == 0) & (gap < 1e-5 * first_gap)
        return _Walk(
            lap=lap._replace(y=jnp.where(fine, lap.y, y)),
            count=walk.count + 1,
            elapsed=walk.elapsed + jnp.where(fine, lap.duration, 0),
            largest_move=largest,
            move=move,
            calm=jnp.where(still & lead_in & ~leading, walk.calm + 1, 0),
            anchor=anchor,
            first_gap=first_gap,
            repeats_after=jnp.where(repeats, lag, walk.repeats_after),
        )

    def going(walk: _Walk) -> Array:
        fine = (walk.lap.verdict.status >= 0) & ~_is_huge(walk.lap.y)
        return (walk.count < laps) & (walk.calm < 3) & fine

    zero, none = jnp.zeros(()), jnp.zeros((), int)
    first = _Walk(start, none, zero, 0 * start.y, 0 * start.y, none, start.y, zero, none)
    return lax.while_loop(going, step, first)


def _leap_on(cycle: CycleMap, start: Lap) -> tuple[Point, Array]:
    """Leap from `start.y` until it no longer moves; return the last point, and whether it did."""
    pace = start.pace

    def step(now: _Leaping) -> _Leaping:
        base, first = now.base, now.count == 0
        # A component that is exactly 0 and stays so, like an absent species, takes no part.
        live = (base.y != 0) | (base.lap.y != 0)
        matrix = jnp.where(live[:, None] & live[None], base.matrix, 0)
        power, total = _powers(matrix, now.level)
        residual = base.lap.y - base.y
        leap = _times(total, residual)
        allowed = tolerance(cycle, base.y)
        whole = (jnp.abs(power).sum(1).max() < 0.5) | (now.level == _HIGHEST_LEVEL)
        arrived = whole & (jnp.abs(leap) <= allowed).all()
        # On one of a family of orbits, leaps would only follow the solver's own error.
        closes = (jnp.abs(residual) <= 10 * allowed).all()
        neutral = lax.cond(closes, lambda: _has_neutral(cycle, matrix)[0], lambda: False)
        done = ~first & (arrived | neutral | (jnp.abs(residual) <= rounding(base.y)).all())

        # The last visit tries exact zeros for what has all but vanished.
        last = base.y + jnp.where(arrived, leap, 0)
        vanished = jnp.abs(last) <= 100 * cycle.settings.atol + 1e-5 * neutral * jnp.abs(start.y)
        aim = jnp.where(done, jnp.where(vanished, 0, last), _short_of_zero(base.y, base.y + leap))
        aim = jnp.where((now.level == 0) & ~done, base.lap.y, cycle.admit(aim, base.lap))
        point = linearise(lambda y: cycle.lap(y, pace), aim)

        fine = point.lap.verdict.status >= 0
        as_good = (jnp.abs(point.lap.y - aim) <= jnp.abs(residual) * ~vanished + allowed).all()
        bend = _bend(base, point, total, allowed)
        accepted = jnp.where(done, fine & as_good, (now.level == 0) | (fine & (bend <= _BEND)))
        rise = jnp.where(bend <= _BEND / 8, 3, jnp.where(bend <= _BEND / 2, 1, 0))
        rise = jnp.where(now.level == 0, 1, jnp.where(whole, 0, rise))
        level = jnp.clip(now.level + jnp.where(accepted, rise, -1), 0, _HIGHEST_LEVEL)
        base = choose(accepted, point, base)
        stop = done | (base.lap.verdict.status < 0) | _is_huge(base.y)
        return _Leaping(base, level, now.count + 1, done, stop)

    none, no = jnp.zeros((), int), jnp.array(False)
    hopeless = (start.verdict.status < 0) | _is_huge(start.y)
    first = _Leaping(placeholder(start.y, start), none, none, no, hopeless)
    end = lax.while_loop(lambda now: ~now.finished & (now.count < _LEAPS), step, first)
    # Long leaps around a centre spiral in on the solver's own damping.
    travelled = (jnp.abs(end.base.y - start.y) > 1e6 * tolerance(cycle, start.y)).any()
    spiralled = travelled & _has_neutral(cycle, end.base.matrix)[1]
    return end.base._replace(y=jnp.where(spiralled, start.y, end.base.y)), end.done & ~spiralled


def _has_neutral(cycle: CycleMap, matrix: Array) -> tuple[Array, Array]:
    """Whether, to the solver's accuracy, a multiplier is 1, and whether another has modulus 1."""
    multipliers = jnp.linalg.eigvals(jnp.nan_to_num(matrix))
    margin = jnp.minimum(1e3 * cycle.settings.rtol, 1e-5)
    is_one = jnp.abs(multipliers - 1) <= margin
    return is_one.any(), ((jnp.abs(jnp.abs(multipliers) - 1) <= margin) & ~is_one).any()


def _powers(matrix: Array, level: Array) -> tuple[Array, Array]:
    """J^n and I + J + ... + J^(n - 1), for n = 2^level."""

    def double(_: int, both: tuple[Array, Array]) -> tuple[Array, Array]:
        power, total = both
        return power @ power, total + power @ total

    return lax.fori_loop(0, level, double, (matrix, jnp.eye(len(matrix))))


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[None]).sum(1)


def _short_of_zero(y: Array, aim: Array) -> Array:
    """Slightly overshooting zero would turn a dying stock into a negative one."""
    return jnp.where((y * aim <= 0) & (jnp.abs(aim) < 0.2 * jnp.abs(y)), 1e-3 * y, aim)


def _bend(base: Point, point: Point, total: Array, allowed: Array) -> Array:
    """How much of the leap to `point` the change in the map's value and slope could account for."""
    leap = point.y - base.y
    unforeseen = point.lap.y - base.lap.y - _times(base.matrix, leap)
    turned = _times(point.matrix - base.matrix, leap) / 2
    noise = _times(jnp.abs(total), rounding(base.y))
    effect = jnp.maximum(jnp.abs(_times(total, unforeseen)), jnp.abs(_times(total, turned)))
    size = jnp.abs(base.y) + jnp.abs(point.y) + allowed
    length = (jnp.abs(leap) / size).max()
    bend = (jnp.maximum(effect - noise - allowed, 0) / size).max() / jnp.maximum(length, 1e-30)
    return jnp.where(jnp.isfinite(effect).all(), bend, jnp.inf)
