"""Following a map to the attractor that a start really reaches: by iterating it, then in leaps."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array
from impulsive._core.status import A_FLOW, Status
from impulsive._integrate import choose
from impulsive._longrun import laps, leaps
from impulsive._longrun.laps import Lap, Point, Verdict, rounding
from impulsive._longrun.maps import CycleMap, FlowMap
from impulsive._longrun.totals import Totals, no_totals, totals_at

_LAPS = (1000, 20_000)  # in the first round, and in the second if that did not settle
_LEAPS = 1500
_LONGEST_CYCLE = 64
_TRANSIENT_RTOL = 1e-9
# Leaps take over after three laps in a row whose moves are this share of the largest, and have
# grown by less than half.
_SMALL_MOVE, _GROWTH, _CALM_LAPS = 1e-4, 1.5, 3
_REPEAT = 1e-5  # a gap this share of the one after one lap shows a longer cycle


class _Walk(NamedTuple):
    lap: Lap
    widest: Lap
    count: Array
    elapsed: Array
    largest_move: Array
    move: Array
    calm: Array  # for how many laps in a row the moves have been small, and not growing
    anchor: Array
    first_gap: Array
    repeats_after: Array
    origin: Array


class Settled(NamedTuple):
    point: Point  # with the totals held
    verdict: Verdict
    totals: Totals
    origin: Array  # the state at the start of the first cycle


def settle(cycle: CycleMap, y0: Array) -> Settled:
    def leap(start: Lap) -> tuple[Point, Array, Totals]:
        visit, totals = partial(cycle.visit, pace=start.pace), totals_at(cycle, start.y, start.pace)
        return leaps.leap_on(cycle, visit, start, _LEAPS, totals)

    blank = jnp.zeros((len(y0) + 2, len(y0))), no_totals(y0)
    end = settle_by(leap, cycle, y0, _TRANSIENT_RTOL, _SMALL_MOVE, blank)
    return end._replace(verdict=leaps.unless_drifting(cycle, end.point, end.verdict))


def settle_by(
    leap: Callable[[Lap], Any],
    cycle: CycleMap,
    y0: Array,
    rtol: float,
    small_move: float,
    blank: Any = (None, None),
) -> Settled:
    """`leap` returns a point, whether it is fixed, and its totals. `blank` is shaped as the
    point's Jacobian and the totals are.
    """
    rough = cycle.no_tighter_than(rtol)

    def one_round(search: tuple[Settled, Array]) -> tuple[Settled, Array]:
        (point, verdict, _, origin), number = search
        start = point.lap._replace(y=point.y)
        walk = _walk(rough, start, jnp.array(_LAPS)[number], number == 0, small_move)
        point, settled, totals = leap(walk.lap)
        elapsed = verdict.t + walk.elapsed
        verdict = choose(walk.lap.is_fine, point.lap.verdict, walk.lap.verdict)
        verdict = verdict._replace(t=elapsed + jnp.where(verdict.status < 0, verdict.t, 0))
        verdict = unless_huge(point.y, verdict)
        verdict = leaps.unless_died_away(cycle, point, verdict, walk.widest)
        repeats = cycle.cycles * walk.repeats_after
        verdict = verdict.unless(~settled & (repeats > 0), Status.LONGER_CYCLE, repeats)
        verdict = verdict.unless(
            ~settled, Status.NOT_SETTLED, A_FLOW if isinstance(cycle, FlowMap) else -1
        )
        origin = jnp.where(number == 0, walk.origin, origin)
        return Settled(point, verdict, totals, origin), number + 1

    def going(search: tuple[Settled, Array]) -> Array:
        return (search[0].verdict.status == int(Status.NOT_SETTLED)) & (search[1] < len(_LAPS))

    first, none = Point(y0, cycle.blank(y0, cycle.first_pace(y0)), blank[0]), jnp.zeros((), int)
    unsettled = Verdict(none + int(Status.NOT_SETTLED), jnp.zeros(()), none)
    start = Settled(first, unsettled, blank[1], y0)
    return lax.while_loop(going, one_round, (start, none))[0]


def unless_huge(y: Array, verdict: Verdict) -> Verdict:
    unbounded = Verdict(jnp.array(int(Status.UNBOUNDED)), verdict.t, jnp.argmax(jnp.abs(y)))
    return choose(leaps.is_huge(y), unbounded, verdict)


def wider(first: Lap, second: Lap) -> Lap:
    """A lap with the greater swing of each component, and the greater duration."""
    grew = second.is_fine & (second.swing > first.swing)
    low, high = choose(grew, (second.low, second.high), (first.low, first.high))
    return first._replace(low=low, high=high, duration=jnp.fmax(first.duration, second.duration))


def _walk(cycle: CycleMap, start: Lap, most: Array, lead_in: Array, small_move: float) -> _Walk:
    """Iterate until the moves die down. Over the last laps, look for a longer cycle."""

    def step(walk: _Walk) -> _Walk:
        y, leading = walk.lap.y, lead_in & (walk.count == 0)
        lap = cycle.lap(y, walk.lap.pace, leading)
        allowed = laps.tolerance(cycle.settings, lap, y)
        move = jnp.where(leading, 0, jnp.abs(lap.y - y))
        largest = jnp.maximum(walk.largest_move, move)
        small = move <= small_move * largest + allowed
        steady = move <= _GROWTH * walk.move + rounding(laps.size_of(lap, y)) + lap.noise
        still = (small & steady).all() & ~cycle.is_hasty(lap)
        lag = walk.count - (most - _LONGEST_CYCLE) + 1
        anchor = jnp.where(lag <= 1, y, walk.anchor)
        gap = (jnp.maximum(jnp.abs(lap.y - anchor) - allowed, 0) / (largest + allowed)).max()
        first_gap = jnp.where(lag == 1, gap, walk.first_gap)
        repeats = (lag > 1) & (walk.repeats_after == 0) & (gap < _REPEAT * first_gap)
        return _Walk(
            lap=choose(lap.is_fine, lap, walk.lap._replace(verdict=lap.verdict)),
            widest=wider(walk.widest, lap),
            count=walk.count + 1,
            elapsed=walk.elapsed + jnp.where(lap.is_fine, lap.duration, 0),
            largest_move=largest,
            move=move,
            calm=jnp.where(still & lead_in & ~leading, walk.calm + 1, 0),
            anchor=anchor,
            first_gap=first_gap,
            repeats_after=jnp.where(repeats, lag, walk.repeats_after),
            origin=jnp.where(leading, lap.y, walk.origin),
        )

    def going(walk: _Walk) -> Array:
        fine = walk.lap.is_fine & ~leaps.is_huge(walk.lap.y)
        return (walk.count < most) & (walk.calm < _CALM_LAPS) & fine

    zero, none, still = jnp.zeros(()), jnp.zeros((), int), jnp.zeros_like(start.y)
    first = _Walk(start, start, none, zero, still, still, none, start.y, zero, none, start.y)
    return lax.while_loop(going, step, first)
