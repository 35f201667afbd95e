"""What noise does to the state.

The noise of a cell comes at once, at its middle, and between such kicks the flow is solved as
ever. That is Strang's splitting, whose means are right to the second order in the cell's length.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array
from impulsive._integrate.chance import segments
from impulsive._integrate.problem import Inputs, Problem

Values = tuple[Array, ...]


class Kick(NamedTuple):
    h: Array  # the cell's length
    duration: Array  # of the part of it that comes now; 0 for none, and negative to undo it
    change: Array  # of the Brownian path in that part

    def stretched(self, factor: Array) -> "Kick":
        return Kick(self.h * factor, self.duration * factor, self.change * jnp.sqrt(factor))


class Around(NamedTuple):
    """The cell whose kick is past and the one whose kick is to come, and where they meet."""

    edge: Array
    lengths: Array
    changes: Array

    def packed(self) -> Array:
        return jnp.concatenate([self.edge[None], self.lengths, self.changes.ravel()])

    @classmethod
    def unpacked(cls, packed: Array, noises: int) -> "Around":
        return cls(packed[0], packed[1:3], packed[3 : 3 + 2 * noises].reshape(2, noises))


def times(noise: Array, vector: Array) -> Array:
    return noise * vector if noise.ndim == 1 else noise @ vector


def signs_of(change: Array) -> Array:
    """Plus or minus 1 for each noise, from a bit that is all but independent of its size."""
    if len(change) == 1:
        return jnp.ones(1)
    whole = np.dtype(f"u{change.dtype.itemsize}")
    bits = lax.bitcast_convert_type(lax.stop_gradient(change), whole)
    return jnp.where(bits & whole.type(1 << 2 * whole.itemsize) == 0, 1.0, -1.0).astype(float)


def kicked(problem: Problem, values: Values, t: Array, y: Array, kick: Kick) -> Array:
    """Platen's explicit step of weak order 2, with all noises probed along one random direction.

    So it takes three calls however many there are. Where noises move each other's sizes, it keeps
    that order in means and covariances, and has the first in skews.
    """
    noise_at, root = partial(problem.model.noise_at, values, t), jnp.sqrt(kick.h)
    noise, signs, held = noise_at(y), signs_of(kick.change), partial(_held, problem, values, t, y)
    away = times(noise, root * signs)
    up, down = noise_at(held(y + away)), noise_at(held(y - away))
    bends = signs * (kick.change**2 - kick.duration) / root
    return held(y + (times(up + down + 2 * noise, kick.change) + times(up - down, bends)) / 4)


def _held(problem: Problem, values: Values, t: Array, y: Array, point: Array) -> Array:
    """A stock whose root is taken stops at 0, where the true path would."""
    model = problem.model
    if not (model.noise_rates.has_roots or model.rates.has_roots):
        return point
    fixed = lax.stop_gradient((values, t, point))
    is_fine = jnp.isfinite(model.noise_at(*fixed)).all()
    if len(values) == len(model.types):  # else there is no past for the flow to read
        is_fine &= jnp.isfinite(model.rates.live(*fixed)).all()
    return jnp.where(~is_fine & (y >= 0) & (point < 0), 0, point)


def seen_at(
    problem: Problem, inputs: Inputs, cursors: Array, around: Around, time: Array, y: Array
) -> Array:
    """The state at a time within a cell: with the noise that is due by then, and no more."""
    t = lax.stop_gradient(time)
    is_back = t <= around.edge + problem.instant(t)
    h, change = (jnp.where(is_back, x[0], x[1]) for x in (around.lengths, around.changes))
    start, is_empty = around.edge - jnp.where(is_back, h, 0), h == 0
    shift, factor = segments.span_at(problem, inputs, cursors, start, h)
    whole = Kick(h := jnp.where(is_empty, 1, h), h, change).stretched(factor)
    share, past = (time - start - shift) / whole.h, is_back.astype(float)
    share = jnp.where(is_empty | (share <= 0), past, share)
    root = jnp.where(share > 0, jnp.sqrt(jnp.where(share > 0, share, 1)), 0)
    part = Kick(whole.h, (share - past) * whole.h, (root - past) * whole.change)
    seen = kicked(problem, inputs.values, t, y, part)
    is_fine = jnp.isfinite(seen).all()
    if problem.model.guards and not problem.model.room:  # it must not seem to have passed one
        levels = partial(problem.model.guard_levels, inputs.values, t)
        is_fine &= (levels(seen) * levels(y) > 0).all()
    return jnp.where(is_fine, seen, y)
