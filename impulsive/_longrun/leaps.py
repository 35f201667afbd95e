"""Covering a slow approach to an attractor in leaps: 2^k laps of the linearised map at once.

A leap is accepted only if the linearisation still holds where it lands. So leaps follow the true
path, away from unstable points too, and near a stable one they become Newton's method.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from impulsive._compile.spectrum import spectrum
from impulsive._core.arrays import Array
from impulsive._core.status import Status
from impulsive._integrate import choose
from impulsive._longrun import laps
from impulsive._longrun.laps import Lap, Point, Verdict, rounding, times
from impulsive._longrun.maps import CycleMap
from impulsive._longrun.newton import VANISHING

HIGHEST_LEVEL = 40
_BEND = 0.03  # the share of a leap that may be due to what the linearisation leaves out
_OVERSHOOT, _IN_ITS_PLACE = 0.2, 1e-3  # a leap this far past 0 stops this short of it, as shares
_LOST_AT_THRESHOLD = 1e-5  # on a threshold of survival, a stock that falls to this share is gone
_TRAVELLED = 1e6  # tolerances; a leap that long around a centre rode on the solver's damping
# A cycle whose swing has shrunk by the first factor has died away. So has one that has shrunk by
# the second, and is lost in the size of the state or has all but no length.
_COLLAPSED, _FAINT = 1e-30, 1e-7
# A lap's net change that is this share of its swing is no error of the solver's.
_DRIFT = 1e-6


class _Leaping(NamedTuple):
    base: Point
    level: Array
    count: Array
    done: Array
    finished: Array
    totals: Any


def is_huge(y: Array) -> Array:
    return (jnp.abs(y) > jnp.finfo(y.dtype).max ** 0.4).any()


def leap_on(
    cycle: CycleMap, visit: Callable[[Array], Point], start: Lap, most: Array, totals: Any = None
) -> tuple[Point, Array, Any]:
    """Leap from `start.y` until it no longer moves; return the last point, and whether it did.

    Those of `totals` that the first lap keeps are held, and are returned too.
    """

    def step(now: _Leaping) -> _Leaping:
        base, first = now.base, now.count == 0
        matrix, residual = base.live_matrix, base.lap.y - base.y
        power, total = powers(matrix, now.level)
        leap, allowed = times(total, residual), laps.tolerance_at(cycle.settings, base)
        remainder = jnp.abs(power).sum(1).max()
        whole = (remainder < 0.5) | (now.level == HIGHEST_LEVEL)
        arrived = whole & (jnp.abs(leap) <= allowed).all()
        # On one of a family of orbits, leaps would only follow the solver's own error.
        closes = (jnp.abs(residual) <= 10 * allowed).all()
        neutral = lax.cond(closes, lambda: _has_neutral(cycle, matrix)[0], lambda: False)
        done = ~first & (arrived | neutral | (jnp.abs(residual) <= rounding(base.y)).all())

        # The last visit tries exact zeros for what has all but vanished.
        last = base.y + jnp.where(arrived, leap, 0)
        lost = 10 * laps.floor_of(cycle.settings, base.lap)
        vanished = jnp.abs(last) <= lost + jnp.where(neutral, _LOST_AT_THRESHOLD, 0) * jnp.abs(
            start.y
        )
        dying = whole & (jnp.abs(base.y + leap) <= VANISHING * jnp.abs(base.y))
        if cycle.is_free:  # with nothing left, no guard would fire
            dying &= (base.lap.low > 0) & ~(dying | (base.lap.swing == 0)).all()
        onward = jnp.where(dying, 0, short_of_zero(base.y, base.y + leap))
        aim = jnp.where(done, jnp.where(vanished, 0, last), onward)
        aim = jnp.where((now.level == 0) & ~done, base.lap.y, cycle.admit(aim, base.lap))
        point, totals = visit(aim), now.totals
        if totals is not None:
            kept = jnp.where(first, totals.kept_by(point, 1.0).weights, totals.weights)
            point = (totals := totals._replace(weights=kept)).held(point)

        excess = jnp.abs(point.lap.y - aim) - jnp.where(vanished, 0, jnp.abs(residual))
        bend = _bend(base, point, total, allowed)
        accepted = point.lap.is_fine & jnp.where(done, (excess <= allowed).all(), bend <= _BEND)
        accepted |= (now.level == 0) & ~done
        rise = jnp.where(bend <= _BEND / 8, 3, jnp.where(bend <= _BEND / 2, 1, 0))
        rise = jnp.where(now.level == 0, 1, jnp.where(remainder < VANISHING**2, 0, rise))
        level = jnp.clip(now.level + jnp.where(accepted, rise, -1), 0, HIGHEST_LEVEL)
        base = choose(accepted, point, base)
        stop = done | ~base.lap.is_fine | is_huge(base.y)
        if cycle.is_free:
            stop |= (base.lap.swing <= _COLLAPSED * start.swing).all()
        return _Leaping(base, level, now.count + 1, done, stop, totals)

    none, no = jnp.zeros((), int), jnp.array(False)
    is_over = ~start.is_fine | is_huge(start.y)
    first = _Leaping(laps.placeholder(start.y, start), none, none, no, is_over, totals)
    end = lax.while_loop(lambda now: ~now.finished & (now.count < most), step, first)
    allowed = laps.tolerance(cycle.settings, start, start.y)
    travelled = (jnp.abs(end.base.y - start.y) > _TRAVELLED * allowed).any()
    spiralled = travelled & _has_neutral(cycle, end.base.matrix)[1]
    point = end.base._replace(y=jnp.where(spiralled, start.y, end.base.y))
    return point, end.done & ~spiralled, end.totals


def unless_drifting(cycle: CycleMap, point: Point, verdict: Verdict) -> Verdict:
    """A total that has grown huge changes little for its size, but it has not settled."""
    matrix, residual = point.live_matrix, point.lap.y - point.y
    # Nothing depends on a plain total, so even a slight drift of it is real.
    is_total = (jnp.abs(matrix - jnp.eye(len(matrix))) <= rounding(jnp.ones(()))).all(0)
    moves = is_adrift(cycle, point, is_total)

    def has_far_to_go() -> Array:
        rest = times(powers(matrix, HIGHEST_LEVEL + 10)[1], residual)
        steady = jnp.abs(times(matrix, residual) - residual) <= 1e-3 * jnp.abs(residual)
        return moves & steady & (jnp.abs(rest) > 1e-3 * jnp.abs(point.y))

    drifting = lax.cond(moves.any(), has_far_to_go, lambda: moves)
    return verdict.unless(drifting.any(), Status.DRIFTING, jnp.argmax(drifting))


def is_adrift(cycle: CycleMap, point: Point, is_total: Array) -> Array:
    """For each component, whether a lap's net change is more than the solver's error."""
    share = jnp.maximum(jnp.where(is_total, 0, _DRIFT), 1e3 * cycle.settings.rtol)
    noise = rounding(point.y) / 16 + laps.floor_of(cycle.settings, point.lap)
    return jnp.abs(point.lap.y - point.y) > share * point.lap.swing + noise


def unless_died_away(cycle: CycleMap, point: Point, verdict: Verdict, widest: Lap) -> Verdict:
    """A free oscillation that shrinks to a point is a fixed point of its map, but no cycle."""
    if not cycle.is_free:
        return verdict
    swing = point.lap.swing
    lost = ((swing <= _FAINT * jnp.abs(point.y)) & (widest.swing > 0)).any()
    lost |= point.lap.duration <= _FAINT * widest.duration
    shrunk = (swing <= jnp.where(lost, _FAINT, _COLLAPSED) * widest.swing).all()
    hurried = point.lap.duration < 1e-3 * widest.duration
    status = jnp.where(hurried & point.lap.is_fine, int(Status.ZENO), int(Status.AT_REST))
    return choose(shrunk & (widest.swing > 0).any(), Verdict(status, verdict.t, 0), verdict)


def _has_neutral(cycle: CycleMap, matrix: Array) -> tuple[Array, Array]:
    """Whether, to the solver's accuracy, a multiplier is 1, and whether another has modulus 1."""
    real, imaginary = spectrum(matrix)
    margin = jnp.minimum(1e3 * cycle.settings.rtol, 1e-5)
    is_one = jnp.abs(real - 1) + jnp.abs(imaginary) <= margin
    return is_one.any(), ((jnp.abs(real**2 + imaginary**2 - 1) <= 2 * margin) & ~is_one).any()


def powers(matrix: Array, level: Array) -> tuple[Array, Array]:
    """J^n and I + J + ... + J^(n - 1), for n = 2^level."""

    def double(_: int, both: tuple[Array, Array]) -> tuple[Array, Array]:
        power, total = both
        return power @ power, total + power @ total

    return lax.fori_loop(0, jnp.asarray(level), double, (matrix, jnp.eye(len(matrix))))


def short_of_zero(y: Array, aim: Array) -> Array:
    """Slightly overshooting zero would turn a dying stock into a negative one."""
    is_lost = (jnp.sign(y) * aim <= rounding(y)) & (jnp.abs(aim) < _OVERSHOOT * jnp.abs(y))
    return jnp.where(is_lost, _IN_ITS_PLACE * y, aim)


def _bend(base: Point, point: Point, total: Array, allowed: Array) -> Array:
    """How much of the leap to `point` the change in the map's value and slope could account for."""
    leap = point.y - base.y
    change = lambda matrix: times(jnp.where(leap[None] == 0, 0, matrix), leap)
    unforeseen = point.lap.y - base.lap.y - change(base.matrix)
    turned = change(point.matrix - base.matrix) / 2
    noise = times(jnp.abs(total), rounding(base.y))
    effect = jnp.maximum(jnp.abs(times(total, unforeseen)), jnp.abs(times(total, turned)))
    size = jnp.abs(base.y) + jnp.abs(point.y) + allowed
    length = (jnp.abs(leap) / size).max()
    bend = (jnp.maximum(effect - noise - allowed, 0) / size).max() / jnp.maximum(length, 1e-30)
    return jnp.where(jnp.isfinite(effect).all(), bend, jnp.inf)
