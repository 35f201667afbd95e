"""What one increment of the Brownian path does to the state.

It is Platen's explicit scheme of weak order 2 (Kloeden and Platen, Numerical Solution of Stochastic
Differential Equations, 1992, section 15.1), with no drift, for the flow is solved apart.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._integrate.chance import intervals
from impulsive._integrate.problem import Inputs, Problem
from impulsive._tracing.rates import Values


class Increment(NamedTuple):
    h: Array  # the length of its splitting step
    duration: Array  # of the part of that which comes now; 0 for none, and negative to undo it
    change: Array  # of the Brownian path in that part

    def stretched(self, factor: Array) -> "Increment":
        return Increment(self.h * factor, self.duration * factor, self.change * jnp.sqrt(factor))


class Neighbours(NamedTuple):
    """The splitting step whose noise is past and the one whose noise is to come."""

    edge: Array  # where they meet
    lengths: Array
    changes: Array

    def packed(self) -> Array:
        return jnp.concatenate([self.edge[None], self.lengths, self.changes.ravel()])

    @classmethod
    def unpacked(cls, packed: Array, noises: int) -> "Neighbours":
        return cls(packed[0], packed[1:3], packed[3 : 3 + 2 * noises].reshape(2, noises))


def times(noise: Array, vector: Array) -> Array:
    """The product, for a noise that is a matrix or only its diagonal."""
    return noise * vector if noise.ndim == 1 else noise @ vector


def signs_of(change: Array) -> Array:
    """Plus or minus 1 for each noise, from a bit that is all but independent of its size."""
    if len(change) == 1:
        return jnp.ones(1)
    whole = np.dtype(f"u{change.dtype.itemsize}")
    bits = lax.bitcast_convert_type(lax.stop_gradient(change), whole)
    return jnp.where(bits & whole.type(1 << 2 * whole.itemsize) == 0, 1.0, -1.0).astype(float)


def perturbed(problem: Problem, values: Values, t: Array, y: Array, increment: Increment) -> Array:
    """`y` after the increment. All noises are probed along one random direction.

    So it takes three calls however many there are. Where noises move each other's sizes, it keeps
    its order in means and covariances, and has the first in skews.
    """
    noise_at = partial(problem.model.noise_at, values, t)
    held = partial(_held, problem, values, t, y)
    root = jnp.sqrt(increment.h)
    noise = noise_at(y)
    signs = signs_of(increment.change)
    probe = times(noise, root * signs)
    up = noise_at(held(y + probe))
    down = noise_at(held(y - probe))
    milstein = signs * (increment.change**2 - increment.duration) / root
    change = times(up + down + 2 * noise, increment.change) + times(up - down, milstein)
    return held(y + change / 4)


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
    problem: Problem, inputs: Inputs, cursors: Array, around: Neighbours, time: Array, y: Array
) -> Array:
    """The state at a time within a splitting step: with the noise due by then, and no more."""
    t = lax.stop_gradient(time)
    is_in_the_last = t <= around.edge + problem.instant(t)
    h, change = (jnp.where(is_in_the_last, x[0], x[1]) for x in (around.lengths, around.changes))
    start = around.edge - jnp.where(is_in_the_last, h, 0)
    is_empty = h == 0
    motion = intervals.motion_of(problem, inputs, cursors, start, h)
    h = jnp.where(is_empty, 1, h)
    whole = Increment(h, h, change).stretched(motion.stretch)
    applied = is_in_the_last.astype(float)  # the share of its noise that `y` has
    share = (time - start - motion.shift) / whole.h
    share = jnp.where(is_empty | (share <= 0), applied, share)
    root = jnp.where(share > 0, jnp.sqrt(jnp.where(share > 0, share, 1)), 0)
    difference = Increment(whole.h, (share - applied) * whole.h, (root - applied) * whole.change)
    seen = perturbed(problem, inputs.values, t, y, difference)
    is_fine = jnp.isfinite(seen).all()
    if problem.model.guards and not problem.model.has_lags:  # it must not seem to have passed one
        levels = partial(problem.model.guard_levels, inputs.values, t)
        is_fine &= (levels(seen) * levels(y) > 0).all()
    return jnp.where(is_fine, seen, y)
