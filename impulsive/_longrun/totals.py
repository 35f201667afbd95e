"""Weighted sums of the state that a model conserves, and holding them at their level.

A total makes a solution one of a family. So one component of each takes whatever value keeps the
level, in place of its own equation. That turns the total's multiplier from 1 to 0, or its
eigenvalue from 0 to -pull, and leaves the others alone.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array
from impulsive._longrun.clock import after_jump, is_a_date
from impulsive._longrun.laps import Lap, Point, rounding, size_of, times
from impulsive._longrun.maps import CycleMap, FlowMap

_SPARE_SAMPLES = 4
_LOST = 1e3  # rounding errors: a sum of changes that is smaller is 0
_ORDERS = 4  # of the derivatives that a level has
_KEPT = 1e-7  # of a total's terms: how well a lap's Jacobian must keep it


class Totals(NamedTuple):
    weights: Array  # a row for each total, which has 1 on the diagonal; the other rows are 0
    anchor: Array  # a state that has their levels
    # For derivatives: how far the samples lie from the anchor, the time that they flow for, and
    # `mixes @ changes = frame`, which is orthonormal.
    sizes: Array
    duration: Array
    frame: Array
    mixes: Array

    @property
    def exist(self) -> Array:
        return self.weights.any()

    def sums(self, x: Array) -> Array:
        return times(self.weights, jnp.where(self.weights.any(0), x, 0))

    def held(self, point: Point, pull: Array | None = None) -> Point:
        """`point` with the totals held. With `pull` it is of a flow, and else of a map."""
        lap = self.held_lap(point.lap, point.y, self.sums(point.y - self.anchor), pull)
        is_held = jnp.append(self.weights.any(1), np.zeros(2, bool))[:, None]
        change = jnp.pad(self.weights * (1 if pull is None else pull), ((0, 2), (0, 0)))
        return Point(point.y, lap, jnp.where(is_held, point.jacobian - change, point.jacobian))

    def released(self, jacobian: Array, pull: Array = 1) -> Array:
        return jacobian + jnp.pad(
            self.weights * pull, ((0, len(jacobian) - len(self.anchor)), (0, 0))
        )

    def held_lap(self, lap: Lap, y: Array, excess: Array, pull: Array | None = None) -> Lap:
        """`excess` is how far each total of `y` is above its level."""
        gain = self.sums(lap.y if pull is not None else lap.y - y)
        noise = lax.stop_gradient(times(jnp.abs(self.weights), rounding(jnp.nan_to_num(y)))) / 16
        rate = 1 if pull is None else pull
        return lap._replace(y=lap.y - gain - rate * excess, noise=lap.noise + rate * noise)

    def excess(self, cycle: CycleMap, y: Array, anchor: Array) -> Array:
        """As `sums(y - anchor)`, but with derivatives where the weights hold parameters.

        What the model's changes can account for is taken away. Each round gains an order.
        """
        changes = _changes(cycle, self.anchor, self.sizes, self.duration)[0]
        mix = lambda rest: times(self.frame.T, times(self.mixes, rest))
        reduced = lambda rest, _: (rest - times(changes, mix(rest)), None)
        return self.sums(lax.scan(reduced, y - anchor, None, _ORDERS)[0])

    def leaks(self, cycle: CycleMap, y: Array) -> Array:
        """For each of the model's `single_numbers`, whether a change of it would break a total."""
        values, places = cycle.inputs.values, single_numbers(cycle.inputs.values)

        def slope(which: Array) -> Array:
            def lost(amount: Array) -> tuple[Array, Array]:
                moved = list(values)
                for i, place in enumerate(places):
                    unit = jnp.where(values[place] == 0, 1, values[place])
                    moved[place] = values[place] + jnp.where(i == which, amount * unit, 0)
                own = replace(cycle, inputs=cycle.inputs._replace(values=tuple(moved)))
                changes, sizes = _changes(own, self.anchor, self.sizes, self.duration)
                # Of the samples, a mix in which the changes cancel.
                mix = np.cos(np.arange(changes.shape[1])).astype(y.dtype)
                change = times(changes, mix - times(self.frame.T, times(self.frame, mix)))
                change += self.duration * own.rate(y) if isinstance(cycle, FlowMap) else 0
                return self.sums(change), times(jnp.abs(self.weights), sizes)

            _, change, size = jax.jvp(lost, (jnp.zeros(()),), (jnp.ones(()),), has_aux=True)
            return (jnp.abs(change) > _KEPT * size).any()

        if not places:
            return jnp.zeros(0, bool)
        each = lambda: lax.map(slope, jnp.arange(len(places)))
        return lax.cond(self.exist, each, lambda: jnp.zeros(len(places), bool))

    def has_level_of(self, y: Array) -> Array:
        size = times(jnp.abs(self.weights), jnp.abs(y) + jnp.abs(self.anchor))
        return (jnp.abs(self.sums(y - self.anchor)) <= 1e6 * jnp.finfo(y.dtype).eps * size).all()

    def kept_by(self, point: Point, identity: float) -> "Totals":
        """Without those that this lap, or for an `identity` of 0 this flow, changes after all."""
        weights, lap = jnp.abs(self.weights), point.lap
        size = jnp.maximum(size_of(lap, point.y), self.sizes)
        noise = times(weights, lap.noise + rounding(jnp.abs(lap.y) + identity * size))
        kept = jnp.abs(self.sums(lap.y - identity * point.y)) <= 16 * noise
        if identity:
            probe = size * np.cos(np.arange(len(size))).astype(size.dtype)
            probe = jnp.where(jnp.isfinite(point.matrix).all(0), probe, 0)
            moved = times(jnp.where(probe[None] == 0, 0, point.matrix), probe) - probe
            kept &= jnp.abs(self.sums(moved)) <= _KEPT * times(weights, size)
        return self._replace(weights=jnp.where(kept[:, None], self.weights, 0))


def single_numbers(values: tuple[Array, ...]) -> list[int]:
    """An array is left out, for its entries may move together in a way that keeps a total."""
    return [i for i, x in enumerate(values) if not x.ndim and jnp.issubdtype(x.dtype, jnp.floating)]


def no_totals(y: Array) -> Totals:
    square, frame = jnp.zeros((len(y), len(y))), jnp.zeros((len(y), len(y) + _SPARE_SAMPLES))
    return Totals(square, y, y, jnp.zeros(()), frame, square)


def totals_at(cycle: CycleMap, y: Array, duration: Array) -> Totals:
    """The sums whose change is the same at all states near `y`. It need not be 0: see `kept_by`."""
    count, y = len(y), lax.stop_gradient(y)
    sizes = jnp.maximum(jnp.abs(y), jnp.abs(cycle.inputs.y0))
    largest = jnp.where(sizes.max() > 0, sizes.max(), 1)
    sizes = jnp.where(sizes > 1e-30 * largest, sizes, 1e-3 * largest)
    changes, scales = _changes(cycle, y, sizes, duration)
    scales = jnp.where(scales > 0, scales, 1)

    # Gram and Schmidt's method. The smallest go first, so that a large one makes up each total.
    def one_row(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, waiting, is_total = state
        own = jnp.arange(count) == (k := jnp.argmin(jnp.where(waiting, jnp.abs(y), jnp.inf)))
        row, waiting = table[k], waiting & ~own
        length = jnp.sqrt((row[count:] ** 2).sum())
        is_lost = length <= _LOST * jnp.finfo(y.dtype).eps * jnp.abs(row[:count]).sum()
        row = jnp.where(is_lost, row, row / length)
        shares = jnp.where(waiting & ~is_lost, times(table[:, count:], row[count:]), 0)
        table = jnp.where(own[:, None], row[None], table - shares[:, None] * row[None])
        return table, waiting, is_total | (own & is_lost)

    table = jnp.concatenate([jnp.eye(count), changes / scales[:, None]], 1)
    table, _, is_total = lax.fori_loop(0, count, one_row, (table, y == y, y != y))
    mixes, frame, is_total = table[:, :count], table[:, count:], is_total[:, None]
    is_term = is_total & (jnp.abs(mixes) > _LOST * jnp.finfo(y.dtype).eps)
    weights = jnp.where(
        is_term & jnp.isfinite(table).all(), mixes * scales[:, None] / scales[None], 0
    )
    rest = (jnp.where(is_total, 0, jnp.nan_to_num(x)) for x in (frame, mixes / scales[None]))
    return lax.stop_gradient(Totals(weights, y, sizes, jnp.asarray(duration, float), *rest))


def _changes(cycle: CycleMap, y: Array, sizes: Array, duration: Array) -> tuple[Array, Array]:
    """A column for each of some pairs of states near `y`: the difference between what the flow and
    the jumps do to the two. Also the size of the terms in each row.
    """
    model, inputs = cycle.plan.model, cycle.inputs
    jumps = [i for i, effect in enumerate(model.effects) if effect and not is_a_date(model, i)]
    jumps = [] if isinstance(cycle, FlowMap) else jumps
    span = lax.stop_gradient(inputs.t1 - inputs.t0) if type(cycle) is CycleMap else 0

    def change(number: Array, y: Array) -> tuple[Array, Array]:
        t = lax.stop_gradient(inputs.t0) + span * (0.618 * number % 1)
        total = duration * cycle.rate(y, t) if model.flow else jnp.zeros_like(y)
        size = jnp.abs(total)
        for i in jumps:
            when, k = t, number % max(model.owners.count(i), 1)
            if i in model.scheduled:
                schedule: Any = lax.stop_gradient(inputs.schedules[model.scheduled.index(i)])
                k = ((t - schedule.start) / schedule.period + 1).astype(int).clip(0)
                when = schedule.start + k * schedule.period
            after = after_jump(model, i, inputs.values, when, y, k)
            # A factor that varies keeps two terms from cancelling.
            total += (after - y) * (1.5 + jnp.cos((i + 1.0) * (number + 1)))
            size += jnp.where(after == y, 0, jnp.abs(after) + jnp.abs(y))
        return total, size

    count = len(y) + _SPARE_SAMPLES
    shares = np.random.default_rng(0).uniform(0, 0.3, (2, count, len(y))).astype(y.dtype)
    states = y[None, None] + jnp.where(y < 0, -sizes, sizes)[None, None] * shares
    numbers = np.tile(np.arange(count), 2)
    found, terms = jax.vmap(change)(numbers, states.reshape(2 * count, -1))
    return (found[:count] - found[count:]).T, terms.max(0)
