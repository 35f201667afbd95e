"""Whether anything lies in the way of a leap: a guard, a condition, a switch or a pit.

The two ends of a leap say nothing of what is between them. So the path that the linearisation
foresees is walked, and true cycles are run from points along it. Where two of those have different
itineraries, bisection finds the cycles on both sides of the change, so that a narrow band is met.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from impulsive._integrate import choose
from impulsive._longrun.linear.arnoldi import ROUGH_RTOL
from impulsive._longrun.linear.choice import linearisation_of
from impulsive._longrun.linear.interface import Local
from impulsive._longrun.maps.base import Map
from impulsive._longrun.maps.cycle import Point
from impulsive._longrun.maps.itinerary import itinerary

_STRIDES = 128  # of the walk, each time that the count of cycles doubles
# Cycles are run this share of a component's size apart. A smooth pit shows two widths away, so one
# that is a thousandth of the size wide is met.
_SPACING = 1 / 256
_SURPRISE = 0.25  # of the way that is left; a pit must take all of the pace to stop the path
_OF_THE_LARGEST = 0.03  # of the longest way left, which any component may be off as it turns
_CLEAR = 1e-3  # of a cycle's mean move: the error of the cycles that are run
_RETURNS = 4  # a symbol that has harmlessly come back so often is the toss of rounding
_HALVINGS = 64  # of a gap between two itineraries; more would pass the last digit


class Leap(NamedTuple):
    """2^level cycles of the map, as it is linearised at `base`."""

    base: Point
    time_scale: Array
    local: Local
    level: Array
    total: Array  # the sum of that many powers of `local.square`
    landing: Point
    allowed: Array  # a move that the solver's error could explain

    def foreseen(self, x: Array) -> Array:
        """The move that a cycle from `x` would make."""
        way = x - self.base.x
        return (self.base.cycle.end - self.base.x) + (self.local.times(way) - way)


class _Stop(NamedTuple):
    x: Array
    cycles: Array  # from the base
    itinerary: Array


class _Walker(NamedTuple):
    x: Array
    cycles: Array
    stride: Array
    power: Array  # of the Jacobian, for a stride
    total: Array  # and the sum of the powers below that


class _Survey(NamedTuple):
    walker: _Walker
    cleared: _Stop  # the way is known to be clear so far
    ahead: _Stop  # in a bisection, the nearest that has another itinerary
    low: Array  # the box that the cycles so far have covered
    high: Array
    halvings: Array  # 0 unless it is bisecting
    returns: Array  # how often each symbol of the itinerary has come back to what it was at first
    is_blocked: Array
    has_arrived: Array


def clear_cycles(map: Map, leap: Leap, placed: Callable[[Array], Array], scale: Array) -> Array:
    """For how many cycles the true map does as foreseen: 2^level if nothing is in the way.

    `placed` puts a foreseen point where the map can be tried. `scale` is how large each entry was.
    """
    base, local, landing, count = leap.base, leap.local, leap.landing, 2.0**leap.level
    sizes = map.sizes(base.cycle, base.x) + map.magnitudes(landing.x) + leap.allowed
    length = jnp.abs((landing.x - base.x) / sizes).max()
    rough = map.no_tighter_than(jnp.fmin(ROUGH_RTOL, _CLEAR * length / count))
    effect = lambda move: jnp.abs(local.apply(leap.total, move))
    # Gentle curvature is at its worst where the leap lands, and has been judged there.
    excused = 2 * effect(landing.cycle.end - landing.x - leap.foreseen(landing.x))
    excused += local.noise(leap.total, base, leap.allowed) + leap.allowed
    scale = jnp.maximum(scale, sizes)
    is_counted = jnp.array(map.model.terminal, int) > 1
    last = _Stop(landing.x, count, itinerary(map, landing))

    def strays(point: Point, foreseen: Array) -> Array:
        miss, left = point.cycle.end - point.x - foreseen, effect(foreseen)
        miss = jnp.where(jnp.abs(miss) <= rough.tolerance(point.cycle, point.x), 0, miss)
        limit = _SURPRISE * left + _OF_THE_LARGEST * (left / sizes).max() * sizes + excused
        return ~(effect(miss) <= limit).all()

    def is_surprising(point: Point) -> Array:
        def by_a_true_product() -> Array:
            """What a Krylov basis leaves out is no obstacle."""
            way = point.x - base.x
            image = rough.pushed(base.x, leap.time_scale, way)[1]
            return strays(point, (base.cycle.end - base.x) + (image - way))

        has_strayed = strays(point, leap.foreseen(point.x))
        if not linearisation_of(map).is_exact:
            has_strayed = lax.cond(has_strayed, by_a_true_product, lambda: has_strayed)
        miscounts = ((point.cycle.counts != base.cycle.counts) & is_counted).any()
        return ~point.cycle.is_fine | has_strayed | miscounts

    def spacing(x: Array) -> Array:
        """Finer as a stock falls, but not so that the way to 0 has no end."""
        return _SPACING * jnp.sqrt(map.magnitudes(x) + _SPACING * scale) * jnp.sqrt(scale)

    def is_far_from_landing(x: Array) -> Array:
        return (jnp.abs(landing.x - x) > spacing(x)).any()

    def walked(now: _Survey) -> _Walker:
        """On to new ground. A spiral soon has none, however long it turns."""

        def going(walker: _Walker) -> Array:
            beyond = jnp.maximum(now.low - walker.x, walker.x - now.high)
            is_new = (beyond > spacing(walker.x)).any()
            return ~is_new & (walker.cycles < count) & is_far_from_landing(walker.x)

        return lax.while_loop(going, lambda walker: _strode(leap, walker), now.walker)

    def step(now: _Survey) -> _Survey:
        cleared, ahead, is_bisecting = now.cleared, now.ahead, now.halvings > 0
        walker = lax.cond(is_bisecting, lambda: now.walker, lambda: walked(now))
        lands = ~is_bisecting & ((walker.cycles >= count) | ~is_far_from_landing(walker.x))
        x = jnp.where(is_bisecting, (cleared.x + ahead.x) / 2, placed(walker.x))
        cycles = jnp.where(is_bisecting, (cleared.cycles + ahead.cycles) / 2, walker.cycles)

        def tried() -> tuple[_Stop, Array]:
            start = map.admit(x, base.cycle)
            point = Point(start, rough.cycle(start, leap.time_scale))
            return _Stop(x, cycles, itinerary(map, point)), is_surprising(point)

        stop, is_blocked = lax.cond(lands, lambda: (last, jnp.array(False)), tried)
        is_same = ((stop.itinerary == cleared.itinerary) | (now.returns >= _RETURNS)).all()
        ahead = choose(is_same & is_bisecting, ahead, stop)
        cleared = choose(is_same, stop, cleared)
        # No cycle of the true path can fall within a gap that is shorter than its move.
        shortest = jnp.abs(leap.foreseen(ahead.x)) / 2 + leap.allowed
        is_closed = (jnp.abs(ahead.x - cleared.x) <= shortest).all() | (now.halvings >= _HALVINGS)
        cleared = choose(is_closed, ahead, cleared)
        is_back = (cleared.itinerary == start.itinerary) & (
            now.cleared.itinerary != start.itinerary
        )
        is_level = cleared.cycles >= jnp.where(lands, count, walker.cycles)
        return _Survey(
            walker=walker,
            cleared=choose(is_blocked, now.cleared, cleared),
            ahead=ahead,
            low=jnp.where(is_level, jnp.minimum(now.low, walker.x), now.low),
            high=jnp.where(is_level, jnp.maximum(now.high, walker.x), now.high),
            halvings=jnp.where(is_closed, 0, now.halvings + 1),
            returns=now.returns + is_back.astype(int),
            is_blocked=is_blocked,
            has_arrived=is_closed & (cleared.cycles >= count),
        )

    zero, no = jnp.zeros(()), jnp.array(False)
    start = _Stop(base.x, zero, itinerary(map, base))
    walker = _Walker(base.x, zero, zero + 1, local.square, jnp.eye(len(local.square)))
    none, returns = jnp.zeros((), int), jnp.zeros(len(start.itinerary), int)
    first = _Survey(walker, start, start, base.x, base.x, none, returns, no, no)
    end = lax.while_loop(lambda now: ~now.is_blocked & ~now.has_arrived, step, first)
    return jnp.where(end.is_blocked, jnp.minimum(end.cleared.cycles, count / 2), count)


def _strode(leap: Leap, walker: _Walker) -> _Walker:
    x = walker.x + leap.local.apply(walker.total, leap.foreseen(walker.x))
    cycles, stride, power, total = walker.cycles + walker.stride, *walker[2:]
    doubled = lambda: (2 * stride, power @ power, total + power @ total)
    same = lambda: (stride, power, total)
    return _Walker(x, cycles, *lax.cond(cycles >= 2 * _STRIDES * stride, doubled, same))
