"""A step does not turn a component negative by its own error alone.

What has only just left 0 has no right digits, not even its sign. That matters to no result, unless
the model takes its root, which would be NaN. So only such models come here.
"""

from math import comb
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._integrate.derivatives.dual import Dual, Lifted, primal
from impulsive._integrate.problem import Problem
from impulsive._integrate.steps.accuracy import is_brief
from impulsive._tracing.recall import DEGREE

if TYPE_CHECKING:
    from impulsive._integrate.steps.stepper import Step

# Times the estimate of the error, which falls short of it where a step does not resolve the growth.
_UNSURE = 100
_ROUNDING = 1e4  # errors of it, in the terms of a quartic, whose weights are large

# A polynomial lies between its least and its greatest coefficient in Bernstein's basis.
_DEGREES = range(DEGREE + 1)
_TO_BERNSTEIN = np.array([[comb(i, j) / comb(DEGREE, j) for j in _DEGREES] for i in _DEGREES])
_FROM_BERNSTEIN = np.linalg.inv(_TO_BERNSTEIN).round()


def lower_bounds(problem: Problem, t: Array, h: Array, y: Array, rate: Array) -> Array:
    """For the points at which the stages of a step are taken.

    A component that is fed through several others leaves 0 like a high power of the time, and
    then some stage is below 0 however short the step is. A brief step may be rough, and holds it.
    """
    is_held = (y == 0) & (rate == 0) & is_brief(problem, t, h, problem.horizon)
    return lax.stop_gradient(jnp.where(is_held, 0, -jnp.inf))


def raised(point: Any, bounds: Array) -> Any:
    """A point, or a `Dual` of it, with its values no lower than `bounds`. Tangents stay."""
    if isinstance(point, Dual):
        return Dual(raised(point.value, bounds), point.tangent)
    return jnp.where(point < bounds, point - lax.stop_gradient(point), point)


def kept(problem: Problem, y: Array, rate: Array, step: "Lifted[Step]") -> "Lifted[Step]":
    """`step` from `y`, raised to 0 where it is below by less than its error. Tangents stay."""
    plain = lax.stop_gradient(primal(step))
    y = lax.stop_gradient(y)
    doubt = _UNSURE * jnp.abs(plain.error)
    # What runs out, in a model that guards its root, passes 0 and leaves the root behind.
    has_run_out = (rate < 0) & jnp.isfinite(plain.rate).all()
    end = jnp.where((y >= 0) & (plain.y < 0) & (-plain.y <= doubt) & ~has_run_out, 0, plain.y)
    quartic = plain.quartic
    if quartic:
        terms = [y, *quartic]
        doubt += _ROUNDING * problem.eps * sum(map(jnp.abs, terms))
        points = [*_times(_TO_BERNSTEIN[:-1], terms), end]
        lowest = jnp.stack(points[1:]).min(0)
        is_spurious = (y >= 0) & (end >= 0) & (-lowest <= doubt) & ((lowest < 0) | (end != plain.y))
        above = _times(_FROM_BERNSTEIN[1:], [jnp.maximum(point, 0) for point in points])
        quartic = tuple(jnp.where(is_spurious, *pair) for pair in zip(above, quartic, strict=True))
    return _with_values(step, end, quartic)


def _times(matrix: np.ndarray, vectors: list[Array]) -> list[Array]:
    rows = ([float(w) * x for w, x in zip(row, vectors, strict=True) if w] for row in matrix)
    return [sum(terms[1:], terms[0]) for terms in rows]


def _with_values(step: Any, y: Array, quartic: tuple[Array, ...]) -> Any:
    if isinstance(step, Dual):
        return Dual(_with_values(step.value, y, quartic), step.tangent)
    moved = lambda new, old: new + (old - lax.stop_gradient(old))
    return step._replace(y=moved(y, step.y), quartic=tuple(map(moved, quartic, step.quartic)))
