"""What one increment of the Brownian path does to the state.

It is Platen's explicit scheme of weak order 2 (Kloeden and Platen, Numerical Solution of Stochastic
Differential Equations, 1992, section 15.1), with no drift, for the flow is solved apart. It has the
next term of the Itô-Taylor series too. Where noise is in proportion to the state nothing undoes an
error, and without that term a long span adds up to several per cent.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._integrate.chance import walls
from impulsive._integrate.chance.walls import row_sizes, times
from impulsive._integrate.problem import Problem
from impulsive._tracing.rates import Values

MOST_IN_TURN = 16  # shared noises. With more it is cheaper to take them together, in shorter steps.


class Increment(NamedTuple):
    h: Array  # the length of its splitting step
    duration: Array  # of the part of that which comes now; 0 for none, and negative to undo it
    change: Array  # of the Brownian path in that part

    def stretched(self, factor: Array) -> "Increment":
        return Increment(self.h * factor, self.duration * factor, self.change * jnp.sqrt(factor))


class Differences(NamedTuple):
    """How the noise g changes with the state, along one deviation of its own."""

    first: Array  # g'g
    curvature: Array  # g''(g, g)
    compounded: Array  # g'g'g


def signs_of(change: Array) -> Array:
    """Plus or minus 1 for each noise, from a bit that is all but independent of its size."""
    whole = np.dtype(f"u{change.dtype.itemsize}")
    bits = lax.bitcast_convert_type(lax.stop_gradient(change), whole)
    return jnp.where(bits & whole.type(1 << 2 * whole.itemsize) == 0, 1.0, -1.0).astype(float)


def differences(
    noise_at: Callable[[Array], Array], y: Array, noise: Array, deviation: Array
) -> Differences:
    """All noises are probed along one random direction, so this takes three calls however many."""
    probe = times(noise, deviation)
    up = noise_at(y + probe)
    down = noise_at(y - probe)
    first = (up - down) / 2
    return Differences(first, up + down - 2 * noise, noise_at(y + times(first, deviation)) - noise)


def perturbed(problem: Problem, values: Values, t: Array, y: Array, increment: Increment) -> Array:
    """`y` after the increment.

    Where noises that are taken together move each other's sizes, it keeps its order in means and
    covariances, and has the first in skews.
    """
    model = problem.model
    noise_at = partial(model.noise_at, values, t)
    noise = noise_at(y)
    if not model.noise_reads_state:
        return walls.within_the_flow(problem, values, t, y, y + times(noise, increment.change))
    signs = signs_of(increment.change)
    if not model.noise_rates.has_roots_of_the_state:
        moved = _in_turn(noise_at, y, noise, increment, signs)
        moved = walls.on_the_same_side(noise_at, y, moved, may_reach=False)
        return walls.within_the_flow(problem, values, t, y, moved)

    is_near = _are_near_a_wall(problem, values, t, y, increment)
    far = increment._replace(change=jnp.where(is_near, 0, increment.change))
    moved = _in_turn(walls.probing(noise_at, y), y, noise, far, jnp.where(is_near, 0, signs))
    moved = walls.in_range(noise_at, y, moved)
    is_near &= increment.duration > 0  # what has come to a wall cannot be undone
    beside = partial(
        walls.beside_walls, model, noise_at, is_near, increment.duration, increment.change
    )
    moved = lax.cond(is_near.any(), beside, lambda same: same, moved)
    return walls.within_the_flow(problem, values, t, y, moved)


def _in_turn(
    noise_at: Callable[[Array], Array], y: Array, noise: Array, increment: Increment, signs: Array
) -> Array:
    """Shared noises come one by one, first to last or last to first as chance has it.

    That is of the second order in skews too (Ninomiya and Victoir, Appl. Math. Finance 15, 2008).
    """
    if noise.ndim == 1 or not 1 < len(signs) <= MOST_IN_TURN:
        return _by_platen(noise_at, y, noise, increment, signs)
    places = np.arange(len(signs))

    def after(y: Array, place: Array) -> tuple[Array, None]:
        alone = increment._replace(change=jnp.where(places == place, increment.change, 0))
        return _by_platen(
            noise_at, y, noise_at(y), alone, jnp.where(places == place, signs, 0)
        ), None

    return lax.scan(after, y, jnp.where(signs[0] > 0, places, places[::-1]))[0]


def _by_platen(
    noise_at: Callable[[Array], Array], y: Array, noise: Array, increment: Increment, signs: Array
) -> Array:
    h, duration, change = increment
    root = jnp.sqrt(h)
    first, curvature, compounded = differences(noise_at, y, noise, root * signs)
    # The iterated Itô integrals of the second and the third order are Hermite's polynomials.
    second_integral = (change**2 - duration) / 2
    third_integral = change * (change**2 - 3 * duration) / 6
    moved = y + times(noise + curvature / 4, change)
    moved += times(first, signs * second_integral / root)
    return moved + times(curvature + compounded, third_integral / h)


def _are_near_a_wall(
    problem: Problem, values: Values, t: Array, y: Array, increment: Increment
) -> Array:
    """For each noise, whether it moves a component that may be within its reach of a wall."""
    values, t, y, increment = lax.stop_gradient((values, t, y, increment))
    noise_at = partial(problem.model.noise_at, values, t)
    noise = noise_at(y)
    root = jnp.sqrt(increment.h)
    first = differences(noise_at, y, noise, root * signs_of(increment.change)).first
    sizes = row_sizes(noise)
    # Shared noises may cancel in the probe, so the usual wall, at 0, is looked for by itself.
    is_clear = (2 * walls.REACH * row_sizes(first) <= sizes) & (
        walls.REACH * root * sizes <= abs(y)
    )
    if noise.ndim == 1:
        return ~is_clear & (noise != 0)
    return (~is_clear[:, None] & (noise != 0)).any(0)
