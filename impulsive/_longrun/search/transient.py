"""Following a start by iterating its map, until its moves have died down."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from impulsive._core.status import A_FLOW, Status
from impulsive._integrate import choose
from impulsive._longrun.maps.base import Map
from impulsive._longrun.maps.cycle import Cycle, is_huge, rounding

_LONGEST_CYCLE = 64
_GROWTH, _CALM_CYCLES = 1.5, 3  # it is calm after so many small moves that grow by less
_STILL_GROWING = 1.1  # in a cycle; a steady drift doubles, as the cycles do
_REPEAT = 1e-5  # a gap this share of the one after one cycle shows a longer cycle


class Transient(NamedTuple):
    cycle: Cycle  # the last that succeeded, with the verdict of any that failed
    widest: Cycle
    origin: Array  # the state at the start of the first cycle
    elapsed: Array
    repeats_after: Array  # cycles, if it was seen to; else 0
    firings: Array  # of each jump, so far


class _Walk(NamedTuple):
    path: Transient
    turns: Array
    largest_move: Array
    move: Array
    calm: Array  # for how many cycles in a row the moves have been small, and not growing
    anchor: Array
    first_gap: Array
    held_steps: Array  # that an explicit method's stability has kept short


def follow(map: Map, start: Cycle, most: Array, is_first: Array, small_move: Array) -> Transient:
    """The first time, it leads in from time 0, and ends once moves are this share of the largest.

    Over the last cycles, it looks for a longer one.
    """

    def step(walk: _Walk) -> _Walk:
        last, leads = walk.path.cycle, is_first & (walk.turns == 0)
        cycle = map.following(last.mesh).cycle(last.end, last.time_scale, leads)
        before, after = map.state(last.end), map.state(cycle.end)
        allowed = map.state(map.tolerance(cycle, last.end))
        move = jnp.where(leads, 0, jnp.abs(after - before))
        largest = jnp.maximum(walk.largest_move, move)
        noise = rounding(map.state(map.sizes(cycle, last.end))) + cycle.noise
        is_small = (move <= small_move * largest + allowed) & (move <= _GROWTH * walk.move + noise)
        is_calm = is_small.all() & ~map.is_hasty(cycle, last.end)
        # At rest, longer cycles would only gather rounding. But a total that is fed for ever also
        # grows until its inflow is lost in its size, and must be caught while it still moves.
        is_lost = map.has_lost_its_rates(cycle, last.end) & ~leads
        is_calm = (is_calm | (is_lost & (cycle.swing <= allowed).all())) & is_first & ~leads
        drifts = is_lost & (jnp.abs(after) > _STILL_GROWING * jnp.abs(before) + allowed)
        verdict = cycle.verdict.unless(drifts.any(), Status.DRIFTING, jnp.argmax(drifts))
        # No one cycle is long enough for its solve to give up on the explicit method.
        held_steps = walk.held_steps + map.held_steps(cycle)
        verdict = verdict.unless(held_steps > map.settings.patience, Status.STIFF, A_FLOW)
        cycle = cycle._replace(verdict=verdict)

        lag = walk.turns - (most - _LONGEST_CYCLE) + 1
        anchor = jnp.where(lag <= 1, before, walk.anchor)
        gap = (jnp.maximum(jnp.abs(after - anchor) - allowed, 0) / (largest + allowed)).max()
        first_gap = jnp.where(lag == 1, gap, walk.first_gap)
        repeats = (lag > 1) & (walk.path.repeats_after == 0) & (gap < _REPEAT * first_gap)
        path = Transient(
            cycle=choose(cycle.is_fine, cycle, last._replace(verdict=cycle.verdict)),
            widest=wider(walk.path.widest, cycle),
            origin=jnp.where(leads, after, walk.path.origin),
            elapsed=walk.path.elapsed + jnp.where(cycle.is_fine, cycle.duration, 0),
            repeats_after=jnp.where(repeats, lag, walk.path.repeats_after),
            firings=walk.path.firings + cycle.counts,
        )
        calm = jnp.where(is_calm, walk.calm + 1, 0)
        return _Walk(path, walk.turns + 1, largest, move, calm, anchor, first_gap, held_steps)

    def going(walk: _Walk) -> Array:
        cycle = walk.path.cycle
        is_calm = walk.calm >= _CALM_CYCLES + map.cycles_in_reach(cycle.time_scale)
        return (walk.turns < most) & ~is_calm & cycle.is_fine & ~is_huge(cycle.end)

    y, zero, none = map.state(start.end), jnp.zeros(()), jnp.zeros((), int)
    path = Transient(start, extent_of(start), y, zero, none, 0 * start.counts)
    still = jnp.zeros_like(y)
    return lax.while_loop(going, step, _Walk(path, none, still, still, none, y, zero, zero)).path


def extent_of(cycle: Cycle) -> Cycle:
    """Without its past, which is long."""
    return cycle._replace(end=cycle.low, mesh=None)


def wider(first: Cycle, second: Cycle) -> Cycle:
    """A cycle with the greater swing of each component, and the greater duration."""
    grew = second.is_fine & (second.swing > first.swing)
    low, high = choose(grew, (second.low, second.high), (first.low, first.high))
    return first._replace(low=low, high=high, duration=jnp.fmax(first.duration, second.duration))
