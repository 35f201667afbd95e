"""Walls: the places where a noise vanishes, and which the true path therefore never passes.

Near one, each noise is taken by itself. Along its own direction its variance is fitted by a
parabola, whose roots are the walls. That is exact for demographic noise, for noise in proportion,
for their sum, and for the drift of a gene. The increment then has the right mean and variance, and
a law that ends at the wall: Andersen's quadratic-exponential one (J. Comput. Finance 11, 2008).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._integrate.problem import Problem
from impulsive._tracing.model import Model
from impulsive._tracing.rates import Values
from impulsive._tracing.sparsity import noise_groups

NoiseAt = Callable[[Array], Array]

# In deviations. From further off, fewer than one increment in 100,000 would pass a wall.
REACH = 3.2
_SWITCH = 1.5  # Andersen's variance over squared distance, from which his law is the exponential
_SIMPLE = 0.1  # the discriminant, over the squared slope, from which a root counts as no double one
# A noise grows faster than this in one step only where others carry it through 0, which is no wall.
_STEEPEST = 1.0
_ROUNDING = 1024  # errors of it, in a second derivative


class _Parabola(NamedTuple):
    """A noise's variance is 1 + slope s + curvature s^2 times its present one, s deviations on."""

    slope: Array
    curvature: Array


def times(noise: Array, vector: Array) -> Array:
    """The product, for a noise that is a matrix or only its diagonal."""
    return noise * vector if noise.ndim == 1 else noise @ vector


def row_sizes(noise: Array) -> Array:
    """How strongly all the noises together move each component. It does not underflow."""
    if noise.ndim == 1:
        return jnp.abs(noise)
    largest = jnp.abs(noise).max(1)
    shares = noise / jnp.where(largest > 0, largest, 1)[:, None]
    return largest * jnp.sqrt((shares**2).sum(1))


def probing(noise_at: NoiseAt, y: Array) -> NoiseAt:
    """`noise_at`, for points that may be past a wall. For those it gives the noise at `y`."""

    def at(point: Array) -> Array:
        is_inside = jnp.isfinite(noise_at(lax.stop_gradient(point))).all()
        return noise_at(jnp.where(is_inside, point, y))

    return at


def beside_walls(
    model: Model, noise_at: NoiseAt, is_near: Array, duration: Array, change: Array, y: Array
) -> Array:
    """`y` after the noises that are near a wall, a group at a time so that each sees the last."""
    groups = noise_groups(model)
    root = jnp.sqrt(duration)

    def after(is_due: Array, y: Array) -> Array:
        noise = noise_at(y)
        deviation = jnp.where(is_due, root, 0)
        parabola = _parabola(noise_at, y, noise, times(noise, deviation))
        moved = y + times(noise, deviation * _deviations(parabola, change / root))
        is_on_zero = jnp.abs(moved) <= 64 * jnp.finfo(y.dtype).eps * jnp.abs(y)
        return in_range(noise_at, y, jnp.where(is_on_zero & (y != 0), 0, moved))

    def turn(group: Array, y: Array) -> Array:
        is_due = is_near & (groups == group)
        return lax.cond(is_due.any(), after, lambda _, same: same, is_due, y)

    return lax.fori_loop(0, int(groups.max()) + 1, turn, y) if groups.any() else after(is_near, y)


def _parabola(noise_at: NoiseAt, y: Array, noise: Array, direction: Array) -> _Parabola:
    def own(x: Array) -> Array:
        """For each noise, its entry for the component that it moves most, for its size."""
        if x.ndim == 1:
            return x
        shares = jnp.abs(noise) / (jnp.abs(y)[:, None] + jnp.finfo(y.dtype).tiny ** 0.5)
        is_chosen = jnp.arange(len(x))[:, None] == shares.argmax(0)[None]
        return jnp.where(is_chosen, x, 0).sum(0)

    along = lambda y: jax.jvp(noise_at, (y,), (direction,))[1]
    first, second = jax.jvp(along, (y,), (direction,))
    size = jnp.where(own(noise) == 0, jnp.inf, own(noise))
    slope = own(first) / size
    curvature = slope**2 + own(second) / size
    is_known = jnp.abs(curvature) > _ROUNDING * jnp.finfo(y.dtype).eps * slope**2
    return _Parabola(2 * slope, jnp.where(is_known & jnp.isfinite(curvature), curvature, 0))


def _nearest_wall(parabola: _Parabola) -> tuple[Array, Array, Array]:
    """Whether it is within reach; and its distance and the increment's variance, in deviations."""
    slope, curvature = parabola
    variance = _growth(jnp.minimum(curvature, _STEEPEST))
    discriminant = slope**2 - 4 * curvature
    has_wall = discriminant > _SIMPLE * slope**2
    distance = 2 / (jnp.abs(slope) + jnp.sqrt(jnp.where(has_wall, discriminant, 1)))
    return has_wall & (distance**2 < REACH**2 * variance), distance, variance


def may_reach_a_wall(noise_at: NoiseAt, y: Array, deviation: Array) -> Array:
    noise = noise_at(y)
    return _nearest_wall(_parabola(noise_at, y, noise, times(noise, deviation)))[0].any()


def _deviations(parabola: _Parabola, normal: Array) -> Array:
    """How far each noise moves the state: a rising function of a standard normal, of mean 0."""
    slope = parabola.slope
    is_near, distance, variance = _nearest_wall(parabola)
    away = jnp.where(slope < 0, -1.0, 1.0)
    ratio = jnp.where(is_near, variance / distance**2, 1)
    beside = away * distance * (_andersens(ratio, away * normal) - 1)

    # Elsewhere it is lognormal, which is exact for a noise in proportion.
    skew = jnp.where(is_near, 0, jnp.clip(slope / 2, -_STEEPEST, _STEEPEST))
    scale = jnp.sqrt(variance / _growth(skew**2))
    exponent = normal - skew / 2
    return jnp.where(is_near, beside, scale * exponent * _growth(skew * exponent))


def _andersens(variance: Array, normal: Array) -> Array:
    """A number of mean 1 and this variance, that is never negative."""
    inverse = 2 / jnp.minimum(variance, _SWITCH)
    offset = inverse - 1 + jnp.sqrt(inverse * (inverse - 1))
    quadratic = (jnp.sqrt(offset) + normal) ** 2 / (1 + offset)
    chance = 2 / (variance + 1)  # that it is not 0
    tail = lax.erfc(normal / 2**0.5) / 2
    chance = jnp.where(tail < chance, chance, tail)
    return jnp.where(variance <= _SWITCH, quadratic, jnp.log(chance / tail) / chance)


def _growth(x: Array) -> Array:
    """(exp(x) - 1) / x."""
    is_small = jnp.abs(x) < 1e-4
    safe = jnp.where(is_small, 1, x)
    return jnp.where(is_small, 1 + x / 2 + x**2 / 6, jnp.expm1(safe) / safe)


def on_the_same_side(noise_at: NoiseAt, y: Array, moved: Array, may_reach: bool) -> Array:
    """`moved`, unless a rare increment has carried a component through a wall at 0.

    Then it stops there, or short of it. Shared noises all stop, so that totals are kept.
    """
    has_crossed = ((y > 0) & (moved < 0)) | ((y < 0) & (moved > 0))

    def stopped() -> Array:
        noise = lax.stop_gradient(noise_at(jnp.where(has_crossed, 0, moved)))
        is_wall = has_crossed & (row_sizes(noise) == 0)
        relative = jnp.where(is_wall, moved - y, -1) / jnp.where(is_wall, y, 1)
        left = 0 * relative if may_reach else jnp.exp(relative)
        if noise.ndim == 1:
            return jnp.where(is_wall, y * left, moved)
        shares = jnp.where(is_wall, (left - 1) / relative, 1)
        shortened = jnp.where(is_wall.any(), y + shares.min() * (moved - y), moved)
        return jnp.where(is_wall & (shares == shares.min()), y * left, shortened)

    return lax.cond(has_crossed.any(), stopped, lambda: moved)


def in_range(noise_at: NoiseAt, y: Array, moved: Array) -> Array:
    """`moved`, or a point a little short of it if the root of a noise is NaN there."""
    moved = on_the_same_side(noise_at, y, moved, may_reach=True)
    fixed_y, fixed_moved = lax.stop_gradient((y, moved))

    def are_outside(excess: Array) -> Array:
        noise = lax.stop_gradient(noise_at(fixed_moved - excess * (fixed_moved - fixed_y)))
        is_bad = ~jnp.isfinite(noise)
        return is_bad if noise.ndim == 1 else jnp.broadcast_to(is_bad.any(), y.shape)

    def further(both: tuple[Array, Array]) -> tuple[Array, Array]:
        excess, is_outside = both
        excess = jnp.where(is_outside, jnp.maximum(2 * excess, jnp.finfo(y.dtype).eps), excess)
        return excess, are_outside(excess)

    goes_on = lambda both: both[1].any() & (both[0].max() < 1)
    none = jnp.zeros_like(y)
    excess, is_outside = lax.while_loop(goes_on, further, (none, are_outside(none)))
    return jnp.where(is_outside | (excess == 0), moved, moved - excess * (moved - y))


def within_the_flow(problem: Problem, values: Values, t: Array, y: Array, moved: Array) -> Array:
    """A stock whose root the flow takes stops at 0."""
    model = problem.model
    lacks_its_past = len(values) != len(model.types)
    if lacks_its_past or not model.rates.has_roots_of_the_state:
        return moved
    is_fine = jnp.isfinite(model.rates.live(*lax.stop_gradient((values, t, moved)))).all()
    return jnp.where(~is_fine & (y >= 0) & (moved < 0), 0, moved)
