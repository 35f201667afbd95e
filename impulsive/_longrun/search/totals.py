"""Weighted sums of the state that a model conserves, and holding them at their level.

They are the left null vectors of the changes that the flow and the jumps make at sampled states,
found by Gram and Schmidt's method. A total makes a solution one of a family. So one component of
each, its pivot, takes whatever value keeps the level, in place of its own equation. That turns the
total's multiplier from 1 to 0, or its eigenvalue from 0 to -pull, and leaves the others alone.

With lags, a flow may also conserve a sum together with what is on its way: an integral of the past.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._longrun.linear.matrices import by_rows, times
from impulsive._longrun.maps.base import Map, StroboscopicMap
from impulsive._longrun.maps.clock import after_jump, is_a_date
from impulsive._longrun.maps.cycle import Cycle, rounding

_SPARE_SAMPLES = 4
_SPREAD = 0.3  # of the sizes: how far the samples lie from the anchor
_LOST = 1e3  # rounding errors: a sum of changes that is smaller is 0
_ORDERS = 4  # of the derivatives that a level has
_LEAK = 1e-7  # of a total's terms: a parameter that moves it faster breaks it
_NUDGE = 1e-3  # of the sizes: a move that shows a multiplier's distance from 1 down to 1e-10
_FEW_WEIGHTS = 2**12  # more are not even read unless there is a total
_NODES = 32  # of Gauss's rule, for the integral of a history


class Totals(NamedTuple):
    weights: Array  # a row for each pivot, with 1 on the diagonal; the other rows do not count
    is_pivot: Array
    is_term: Array  # of any total
    anchor: Array  # a state near the solution
    content: Array  # a vector whose sums are the levels
    # For derivatives: how far the samples lie from the anchor, the time that they flow for, and
    # `mixes @ changes = frame`, which is orthonormal.
    sizes: Array
    duration: Array
    frame: Array
    mixes: Array
    moves: Any = None  # if given, `content` has derivatives, and so have the weights

    @property
    def exist(self) -> Array:
        return self.is_pivot.any()

    def sums(self, y: Array, of_weight: Any = lambda weight: weight) -> Array:
        """Each total of `y`, at its pivot."""
        terms = jnp.where(self.is_term, y, 0)
        each = lambda: by_rows(lambda row: (of_weight(row) * terms).sum(), self.weights)
        if self.weights.size <= _FEW_WEIGHTS:
            return jnp.where(self.is_pivot, each(), 0)
        return jnp.where(self.is_pivot, lax.cond(self.exist, each, lambda: jnp.zeros_like(y)), 0)

    def held(self, map: Any, cycle: Cycle, x: Array) -> Cycle:
        y, end = map.state(x), map.state(cycle.end)
        rate = 1 if map.identity else map.pull
        end -= self.sums(end - map.identity * y) + rate * self._excess(map, y)
        noise = lax.stop_gradient(self.sums(rounding(jnp.nan_to_num(y)), jnp.abs)) / 16
        return cycle._replace(end=map.with_state(cycle.end, end), noise=cycle.noise + rate * noise)

    def released(self, jacobian: Array, rate: Array | float) -> Array:
        """The Jacobian of a map that does not hold them."""
        rows = jnp.where(self.is_pivot[:, None], rate * self.weights, 0)
        return jacobian + jnp.pad(rows, ((0, len(jacobian) - len(rows)), (0, 0)))

    def _excess(self, map: Map, y: Array) -> Array:
        """How far each total of `y` is above its level."""
        excess = content_of(map, y, self.anchor) - self.content
        if self.moves is None:
            return self.sums(excess)

        def unexplained() -> Array:
            """What the model's changes can account for is taken away. Each round gains an order."""
            changes = _changes(map, self.anchor, self.sizes, self.duration)[0]
            mix = lambda rest: times(self.frame.T, times(self.mixes, rest))
            reduced = lambda rest, _: (rest - times(changes, mix(rest)), None)
            return self.sums(lax.scan(reduced, excess, None, _ORDERS)[0])

        return lax.cond(self.exist, unexplained, lambda: jnp.zeros_like(y))

    def have_level_of(self, content: Array, allowed: Array) -> Array:
        """`allowed` is how far each entry may be off."""
        allowed += 1e6 * jnp.finfo(content.dtype).eps * (jnp.abs(content) + jnp.abs(self.content))
        return (jnp.abs(self.sums(content - self.content)) <= self.sums(allowed, jnp.abs)).all()

    def leaks(self, map: Map, y: Array) -> Array:
        """For each of the model's `single_numbers`, whether a change of it would break a total."""
        values, places = map.inputs.values, single_numbers(map.inputs.values)

        def does_leak(which: Array) -> Array:
            def lost(amount: Array) -> tuple[Array, Array]:
                moved = list(values)
                for i, place in enumerate(places):
                    unit = jnp.where(values[place] == 0, 1, values[place])
                    moved[place] = values[place] + jnp.where(i == which, amount * unit, 0)
                trial = replace(map, inputs=map.inputs._replace(values=tuple(moved)))
                changes, sizes = _changes(trial, self.anchor, self.sizes, self.duration)
                # Of the samples, a mix in which the changes cancel.
                mix = jnp.cos(jnp.arange(changes.shape[1], dtype=y.dtype))
                change = times(changes, mix - times(self.frame.T, times(self.frame, mix)))
                change += self.duration * trial.rate(y) if map.is_flow else 0
                return self.sums(change), self.sums(sizes, jnp.abs)

            _, change, size = jax.jvp(lost, (jnp.zeros(()),), (jnp.ones(()),), has_aux=True)
            return (jnp.abs(change) > _LEAK * size).any()

        if not places:
            return jnp.zeros(0, bool)
        each = lambda: lax.map(does_leak, jnp.arange(len(places)))
        return lax.cond(self.exist, each, lambda: jnp.zeros(len(places), bool))


def single_numbers(values: tuple[Array, ...]) -> list[int]:
    """An array is left out, for its entries may move together in a way that keeps a total."""
    return [i for i, x in enumerate(values) if not x.ndim and jnp.issubdtype(x.dtype, jnp.floating)]


def no_totals(y: Array) -> Totals:
    square, frame = jnp.zeros((len(y), len(y))), jnp.zeros((len(y), len(y) + _SPARE_SAMPLES))
    none = jnp.zeros(len(y), bool)
    return Totals(square, none, none, y, y, y, jnp.zeros(()), frame, square)


def totals_of(map: Map, x: Array, near: Cycle) -> Totals:
    """Those whose change is the same at all sampled states, and is 0 over two actual cycles."""
    map, x = map.fixed(), lax.stop_gradient(x)
    totals = _candidates(map, map.state(x), near.time_scale)
    nudge = _NUDGE * totals.sizes * (1.5 + jnp.cos(jnp.arange(len(totals.sizes))))
    nudged = map.admit(x + map.spread(jnp.where(totals.anchor < 0, -nudge, nudge)), near)

    def are_kept(x: Array) -> Array:
        cycle = map.cycle(x, near.time_scale)
        y, end = map.state(x), map.state(cycle.end)
        size = jnp.maximum(map.state(map.sizes(cycle, x)), totals.sizes)
        noise = totals.sums(cycle.noise + rounding(jnp.abs(end) + map.identity * size), jnp.abs)
        # A nudge may carry a state out of its range, and then tells nothing.
        return (jnp.abs(totals.sums(end - map.identity * y)) <= 16 * noise) | ~cycle.is_fine

    both = lambda: lax.map(are_kept, jnp.stack([x, nudged])).all(0) & totals.is_pivot
    return totals._replace(is_pivot=lax.cond(totals.exist, both, lambda: totals.is_pivot))


def content_of(map: Map, y: Array, anchor: Array, history: Any = None) -> Array:
    """`y`, with what is on its way through the lags at rest. `history(lags)` gives other pasts."""
    if not (map.spec.model.has_lags and map.is_flow):
        return y
    lags = map.lags
    if history is None:
        return y + lags @ _through_each_lag(map, anchor, jnp.tile(y, (len(lags), 1)))
    nodes, weights = (x.astype(y.dtype) for x in np.polynomial.legendre.leggauss(_NODES))
    each = jax.vmap(lambda node: _through_each_lag(map, anchor, history(lags * (node + 1) / 2)))
    return y + lags @ jnp.tensordot(weights / 2, each(nodes), 1)


def _through_each_lag(map: Map, anchor: Array, states: Array) -> Array:
    """For each lag, the flow at `anchor` if that lag alone reads its row of `states`."""
    *values, at_rest = map.values_at(anchor)
    rate = lambda past: map.model.rates.live((*values, past), map.inputs.t0, anchor)[: len(anchor)]
    alone = jnp.eye(len(states), dtype=bool)[:, :, None]
    return jax.vmap(rate)(jnp.where(alone, states[None], at_rest[None]))


class _Elimination(NamedTuple):
    table: Array  # each row has its mix of the components, and then that mix of their changes
    is_waiting: Array
    is_pivot: Array


def _candidates(map: Map, y: Array, duration: Array) -> Totals:
    count, lost = len(y), _LOST * jnp.finfo(y.dtype).eps
    sizes = jnp.maximum(jnp.abs(y), jnp.abs(map.inputs.y0))
    largest = jnp.where(sizes.max() > 0, sizes.max(), 1)
    sizes = jnp.where(sizes > 1e-30 * largest, sizes, 1e-3 * largest)
    changes, scales = _changes(map, y, sizes, duration)
    scales, places = jnp.where(scales > 0, scales, 1), jnp.arange(count)

    def eliminate(_: int, now: _Elimination) -> _Elimination:
        """The smallest go first, so that a large component is each total's pivot."""
        first = jnp.argmin(jnp.where(now.is_waiting, jnp.abs(y), jnp.inf))
        row, is_waiting = now.table[first], now.is_waiting & (places != first)
        length = jnp.sqrt((row[count:] ** 2).sum())
        is_total = length <= lost * jnp.abs(row[:count]).sum()
        row = jnp.where(is_total, row, row / length)

        def reduced(other: Array, place: Array, waits: Array) -> Array:
            share = jnp.where(waits & ~is_total, (other[count:] * row[count:]).sum(), 0)
            return jnp.where(place == first, row, other - share * row)

        table = by_rows(reduced, now.table, places, is_waiting)
        return _Elimination(table, is_waiting, now.is_pivot | (is_total & (places == first)))

    start = lambda place, row, scale: jnp.concatenate([1.0 * (places == place), row / scale])
    first = _Elimination(by_rows(start, places, changes, scales), y == y, y != y)
    table, _, is_pivot = lax.fori_loop(0, count, eliminate, first)
    is_pivot &= by_rows(lambda row: jnp.isfinite(row).all(), table).all()

    def parts(row: Array, is_total: Array, scale: Array) -> tuple[Array, Array, Array]:
        mix, row = jnp.nan_to_num(row[:count]), jnp.nan_to_num(row[count:])
        weights = jnp.where(is_total & (jnp.abs(mix) > lost), mix * scale / scales, 0)
        return weights, jnp.where(is_total, 0, row), jnp.where(is_total, 0, mix / scales)

    weights, frame, mixes = by_rows(parts, table, is_pivot, scales)
    is_term = (weights.max(0) > 0) | (weights.min(0) < 0)
    content, duration = content_of(map, y, y), jnp.asarray(duration, float)
    return Totals(weights, is_pivot, is_term, y, content, sizes, duration, frame, mixes)


def _changes(map: Map, y: Array, sizes: Array, duration: Array) -> tuple[Array, Array]:
    """A column for each of some pairs of states near `y`: the difference between what the flow and
    the jumps do to the two. Also the size of the terms in each row.
    """
    model, inputs, lag_count = map.model, map.inputs, map.spec.model.lag_count
    jumps = [i for i, effect in enumerate(model.effects) if effect and not is_a_date(model, i)]
    span = lax.stop_gradient(inputs.t1 - inputs.t0) if isinstance(map, StroboscopicMap) else 0

    def change(number: Array, side: Array) -> tuple[Array, Array]:
        shares = _scattered(2 * number + side, (1 + lag_count, len(y)))
        states = y[None] + _SPREAD * jnp.where(y < 0, -sizes, sizes)[None] * shares
        state, values = states[0], (*inputs.values, states[1:]) if lag_count else inputs.values
        t = lax.stop_gradient(inputs.t0) + span * (0.618 * number % 1)
        total = duration * model.rates.live(values, t, state)[: len(y)]
        size = jnp.abs(total)
        if lag_count and map.is_flow:
            pasts = states[1:], jnp.tile(state, (lag_count, 1))
            arriving, leaving = (duration * _through_each_lag(map, y, past) for past in pasts)
            total -= (arriving - leaving).sum(0)
            size += (jnp.abs(arriving) + jnp.abs(leaving)).sum(0)
        for i in [] if map.is_flow else jumps:
            when, k = t, number % max(model.owners.count(i), 1)
            if i in model.scheduled:
                schedule: Any = lax.stop_gradient(inputs.schedules[model.scheduled.index(i)])
                k = ((t - schedule.start) / schedule.period + 1).astype(int).clip(0)
                when = schedule.start + k * schedule.period
            after = after_jump(model, i, values, when, state, k)
            # A factor that varies keeps two terms from cancelling.
            total += (after - state) * (1.5 + jnp.cos((i + 1.0) * (number + 1)))
            size += jnp.where(after == state, 0, jnp.abs(after) + jnp.abs(state))
        return total, size

    def difference(number: Array) -> tuple[Array, Array]:
        totals, terms = jax.vmap(change, (None, 0))(number, jnp.arange(2))
        return totals[0] - totals[1], terms.max(0)

    columns, terms = by_rows(difference, jnp.arange(len(y) + _SPARE_SAMPLES), width=2 * len(y))
    return columns.T, terms.max(0)


def _scattered(seed: Array, shape: tuple[int, int]) -> Array:
    """Numbers in [0, 1) with no pattern, from MurmurHash3's last step. A table would be long."""
    places = np.arange(np.prod(shape), dtype=np.uint32).reshape(shape)
    word = places + np.uint32(0x9E3779B9) * (seed.astype(np.uint32) + 1)
    for shift, factor in (16, 0x85EBCA6B), (13, 0xC2B2AE35):
        word = (word ^ (word >> shift)) * np.uint32(factor)
    return (word ^ (word >> 16)).astype(float) / 2.0**32
