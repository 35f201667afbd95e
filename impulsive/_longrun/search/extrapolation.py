"""Covering a slow approach to an attractor in leaps: 2^k cycles of the linearised map at once.

A leap is accepted only if the linearisation holds where it lands, and on the way. So leaps follow
the true path, away from unstable points too, and near a stable one they become Newton's method. It
is the discrete kin of pseudo-transient continuation (Kelley and Keyes, 1998).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from impulsive._integrate import choose
from impulsive._longrun.linear.choice import linearisation_of
from impulsive._longrun.linear.interface import Local
from impulsive._longrun.linear.matrices import powers
from impulsive._longrun.maps.base import Map
from impulsive._longrun.maps.cycle import Cycle, Point, is_huge, rounding
from impulsive._longrun.search import judge
from impulsive._longrun.search.judge import HIGHEST_LEVEL, Approach
from impulsive._longrun.search.newton import VANISHING
from impulsive._longrun.search.obstacles import Leap, clear_cycles

_BEND = 0.03  # the share of a leap that may be due to what the linearisation leaves out
_OVERSHOOT, _IN_ITS_PLACE = 0.2, 1e-3  # a leap this far past 0 stops this short of it, as shares
_FADING = 1e-2  # a leap that leaves this share of what has all but vanished may be heading for 0
_LOST_AT_THRESHOLD = 1e-5  # on a threshold of survival, a stock that falls to this share is gone
_TRAVELLED = 1e6  # tolerances; a leap that long around a centre rode on the solver's damping
# What still creeps after leaps of a billion cycles is left to `judge`. So is what would grow so
# large that its drift is under this many tolerances, and could no longer be told from their error.
_DRIFT_LEVEL, _RESOLVED = 30, 1e3
# With a residual that is the solver's error, it ends after two whole leaps, or ten times as many
# shorter ones. That many raise the level to the highest if they can.
_STALLED, _WHOLE_LEAP = 20, 10

_FORCING = (
    0.5  # of the residual, that a leap on a short basis may leave unexplained, as in inexact Newton
)
_BURST = 256  # true cycles, which cost about as much as a Krylov basis that runs out


class _Leaping(NamedTuple):
    base: Point
    local: Any
    is_built: Array  # whether `local` belongs to `base`
    level: Array
    gain: Array  # how many times longer than its residual the last leap was
    stalls: Array
    turns: Array
    is_fixed: Array
    is_over: Array
    has_tried_zeros: Array
    elapsed: Array
    firings: Array


def extrapolate(map: Map, start: Cycle, most: Array | int, firings: Array) -> Approach:
    """Leap from the end of `start` until it no longer moves. `firings` are those before it."""
    linear, time_scale = linearisation_of(map), start.time_scale
    first_sizes = map.magnitudes(start.end)
    scale = jnp.maximum(first_sizes, map.spread(jnp.abs(map.inputs.y0)))

    def step(now: _Leaping) -> _Leaping:
        base, is_first = now.base, now.turns == 0
        x, residual = base.x, base.cycle.end - base.x
        if linear.is_exact:
            local = linear.local(map, base, now.gain)
        else:
            built = lambda: linear.local(map, base, now.gain)
            local = lax.cond(now.is_built | is_first, lambda: now.local, built)
        power, total = powers(local.square, now.level)
        remainder = jnp.abs(power).sum(1).max()
        is_whole = (remainder < 0.5) | (now.level == HIGHEST_LEVEL)
        leap, allowed = local.apply(total, residual), linear.tolerance(map, base)

        has_arrived = is_whole & (jnp.abs(leap) <= allowed).all()
        closes = ~is_first & (jnp.abs(residual) <= 10 * allowed).all()
        is_clear = jnp.abs(residual) > _RESOLVED * allowed
        is_lost = jnp.abs(residual) < _RESOLVED * map.tolerance(base.cycle, x + leap)
        outgrows = (is_clear & is_lost & (jnp.abs(leap) > jnp.abs(x))).any()
        is_long = ((now.level >= _DRIFT_LEVEL) | outgrows) & ~(remainder < 0.5)
        goes_nowhere = lambda: _goes_nowhere(map, base, local, closes, is_long)
        is_neutral = lax.cond(closes | is_long, goes_nowhere, lambda: False)
        is_exact = (jnp.abs(residual) <= rounding(map.magnitudes(x))).all()
        is_last = ~is_first & (has_arrived | is_neutral | is_exact | (now.stalls >= _STALLED))

        # The last visit tries exact zeros for what has all but vanished.
        last = x + jnp.where(has_arrived, leap, 0)
        lost = 10 * map.spread(map.floor(base.cycle))
        lost += jnp.where(is_neutral, _LOST_AT_THRESHOLD, 0) * first_sizes
        has_vanished = map.magnitudes(last) <= lost
        onward = _onward(map, base, x + leap, is_whole, first_sizes)
        aim = jnp.where(is_last, jnp.where(has_vanished, 0, last), onward)
        has_faded = _has_faded(map, x, first_sizes) & local.is_short & ~now.has_tried_zeros
        is_futile = local.is_short & now.is_built & (2.0**now.level < _BURST) & ~is_last
        is_plain = ((now.level == 0) | has_faded.any() | is_futile) & ~is_last
        plain, burst = base.cycle.end, jnp.ones(())
        if not linear.is_exact:
            plain, burst = _burst(map, base.cycle, time_scale, jnp.where(is_futile, _BURST, 1))
        plain = jnp.where(has_faded, 0, plain)
        aim = jnp.where(is_plain, plain, map.admit(aim, base.cycle))
        relative = jnp.where(is_first, 1, jnp.abs(residual / map.units(base.cycle, x)).max())
        point = linear.visit(map, aim, time_scale, relative)

        left = jnp.abs(point.cycle.end - aim)
        is_no_worse = (left - jnp.where(has_vanished, 0, jnp.abs(residual)) <= allowed).all()
        bend = lax.cond(
            is_plain | is_last, lambda: 0.0, lambda: _bend(map, base, local, point, total, allowed)
        )
        is_accepted = point.cycle.is_fine & jnp.where(is_last, is_no_worse, bend <= _BEND)
        whole_way = 2.0**now.level
        placed = lambda x: _onward(map, base, x, jnp.array(False), first_sizes)
        tried = Leap(base, time_scale, local, now.level, total, point, allowed)
        surveyed = lambda: clear_cycles(map, tried, placed, scale)
        clear = lax.cond(is_accepted & ~is_plain & ~is_last, surveyed, lambda: whole_way)
        is_blocked = clear < whole_way
        is_accepted = (is_accepted & ~is_blocked) | is_plain
        rise = jnp.where(bend <= _BEND / 8, 3, jnp.where(bend <= _BEND / 2, 1, 0))
        rise = jnp.where(remainder < VANISHING**2, 0, rise)
        rise = jnp.where(is_first, linear.first_level, jnp.where(is_plain, 1, rise))
        # Past the level that makes a leap whole, one less would be the same leap.
        fall = jnp.where(remainder < VANISHING**2, jnp.maximum(now.level // 4, 1), 1)
        level = jnp.clip(now.level + jnp.where(is_accepted, rise, -fall), 0, HIGHEST_LEVEL)
        level = jnp.where(is_blocked, jnp.log2(jnp.maximum(clear, 1)).astype(int), level)

        gain = jnp.maximum(jnp.sqrt((total[:, 0] ** 2).sum()), 1)
        # Each point goes by its own tolerance, and one that was not reached counts for nothing.
        is_still = jnp.where(
            is_accepted, left <= linear.tolerance(map, point), jnp.abs(residual) <= allowed
        ).all()
        stalls = jnp.where(is_still, now.stalls + jnp.where(is_whole, _WHOLE_LEAP, 1), 0)
        is_fixed = is_last
        if not linear.is_exact:  # where one more visit would cost a basis and an exact cycle
            is_kept = (map.magnitudes(aim) > lost) | (aim == 0)
            is_fixed |= (
                ~is_first & is_accepted & is_whole & (is_kept & (gain * left <= allowed)).all()
            )
        covered = jnp.where(is_accepted & ~is_first & ~is_last, whole_way, 0)
        covered = jnp.where(is_plain & ~is_first, burst, covered)
        elapsed = now.elapsed + covered * base.cycle.duration
        firings = now.firings + covered * base.cycle.counts
        base = choose(is_accepted, point, base)
        is_over = is_fixed | ~base.cycle.is_fine | is_huge(base.x)
        if map.is_free:
            is_over |= judge.has_collapsed(base.cycle, start)
        gain = jnp.where(is_accepted, gain, now.gain)
        return _Leaping(
            base=base,
            local=local,
            is_built=~is_accepted,
            level=level,
            gain=gain,
            stalls=stalls,
            turns=now.turns + 1,
            is_fixed=is_fixed,
            is_over=is_over,
            has_tried_zeros=now.has_tried_zeros | has_faded.any(),
            elapsed=elapsed,
            firings=firings,
        )

    none, no = jnp.zeros((), int), jnp.array(False)
    unvisited = linear.unvisited(Point(start.end, start))
    is_over = ~start.is_fine | is_huge(start.end)
    local = linear.unbuilt(unvisited)
    gain, elapsed, firings = jnp.ones(()), jnp.zeros(()), firings.astype(float)
    first = _Leaping(
        unvisited, local, no, none, gain, none, none, no, is_over, no, elapsed, firings
    )
    end = lax.while_loop(lambda now: ~now.is_over & (now.turns < most), step, first)

    has_travelled = (
        abs(end.base.x - start.end) > _TRAVELLED * map.tolerance(start, start.end)
    ).any()
    circles = lambda: judge.neutral_values(map, end.local).circle
    has_spiralled = lax.cond(has_travelled, circles, lambda: False)
    cycle = end.base.cycle
    verdict = cycle.verdict._replace(t=cycle.verdict.t + end.elapsed)
    cycle = cycle._replace(verdict=judge.of_the_count(map, verdict, end.firings))
    point = end.base._replace(x=jnp.where(has_spiralled, start.end, end.base.x), cycle=cycle)
    return Approach(point, end.is_fixed & ~has_spiralled, end.local.is_short)


def _goes_nowhere(map: Map, point: Point, local: Local, closes: Array, is_long: Array) -> Array:
    """In a family of solutions leaps would only follow the solver's error. A drift has no end."""
    creeps = judge.is_creeping(map, point, local).any()
    return judge.neutral_values(map, local).one & jnp.where(creeps, is_long, closes)


def _burst(map: Map, first: Cycle, time_scale: Array, most: Array) -> tuple[Array, Array]:
    """Where true cycles lead while they fire as the first did, and how many they were."""

    def onward(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, count, _ = state
        cycle = map.cycle(x, time_scale)
        is_alike = cycle.is_fine & (cycle.counts == first.counts).all() & ~is_huge(cycle.end)
        return jnp.where(is_alike, cycle.end, x), count + is_alike, is_alike

    going = lambda state: state[2] & (state[1] < most)
    return lax.while_loop(going, onward, (first.end, jnp.ones(()), jnp.array(True)))[:2]


def _has_faded(map: Map, x: Array, first_sizes: Array) -> Array:
    """The entries that are dying out together, once all have fallen by twelve digits.

    A basis that is too short for a stock's many ages never aims at 0 itself. If the stock would
    grow from there after all, the search's last look at the multipliers says so.
    """
    sizes = map.magnitudes(x)
    is_dying = (sizes <= VANISHING * first_sizes) & (sizes > 0)
    return is_dying & (~is_dying | (sizes <= VANISHING**2 * first_sizes)).all()


def _onward(map: Map, base: Point, aim: Array, is_whole: Array, first_sizes: Array) -> Array:
    """`aim`, with what dies out at exactly 0, and no dying stock turned into a negative one."""
    x, sizes = base.x, map.magnitudes(base.x)
    share = jnp.where(sizes <= VANISHING * first_sizes, _FADING, VANISHING)
    is_dying = is_whole & (map.magnitudes(aim) <= share * sizes)
    if map.is_free:  # with nothing left, no guard would fire
        is_all = (map.state(is_dying) | (base.cycle.swing == 0)).all()
        is_dying &= (map.spread(base.cycle.low) > 0) & ~is_all
    overshoots = (jnp.sign(x) * aim <= rounding(x)) & (jnp.abs(aim) < _OVERSHOOT * jnp.abs(x))
    return jnp.where(is_dying, 0, jnp.where(overshoots, _IN_ITS_PLACE * x, aim))


def _bend(map: Map, base: Point, local: Local, point: Point, total: Array, allowed: Array) -> Array:
    """How much of the leap to `point` the change in the map's value and slope could account for."""
    leap = point.x - base.x
    unforeseen = point.cycle.end - base.cycle.end - local.times(leap)
    turned = linearisation_of(map).turn(map, base, local, point) / 2
    effect = jnp.maximum(*(jnp.abs(local.apply(total, miss)) for miss in (unforeseen, turned)))
    size = map.magnitudes(base.x) + map.magnitudes(point.x) + allowed
    length = jnp.maximum((jnp.abs(leap) / size).max(), 1e-30)
    excess = jnp.maximum(effect - local.noise(total, base, allowed) - allowed, 0)
    # A basis that ran out may hold a growth that the map has not, and would vouch for it itself.
    norm = lambda move: jnp.sqrt(((move / map.units(base.cycle, base.x)) ** 2).sum())
    left_out = local.apply(jnp.zeros_like(total), point.cycle.end - point.x)
    is_unexplained = local.is_short & (norm(left_out) > _FORCING * norm(base.cycle.end - base.x))
    is_known = jnp.isfinite(effect).all() & ~is_unexplained
    return jnp.where(is_known, (excess / size).max() / length, jnp.inf)
