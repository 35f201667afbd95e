"""Whether a step's error is small enough.

With no `atol`, each component is held to `rtol` alone, so that a population at 1e-30 is as right as
one at 1. That is impossible in three places, which get a floor: where a component leaves exactly 0,
where its rate is rounding noise, and where it underflows.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array, PyTree
from impulsive._integrate.derivatives.dual import applied, part, primal
from impulsive._integrate.outlines import by_outline
from impulsive._integrate.problem import Inputs, Problem

# A sensitivity this much smaller than its component is held no tighter than that.
_SLIGHT_SENSITIVITY = 1e-2
# Growth from 0 may be like any power of the time, and no step resolves that. One this short against
# the problem's time scale may do it roughly: what it gets wrong is soon outgrown.
_BRIEF = 1e-9
# In a state this long a front moves into zeros for ever, so they go by the largest component.
_MANY, _SHARE_OF_LARGEST = 32, 1e-4
_SEVERAL = 8  # from this length on, so does a disturbance of components that are absent
_NOISE_MARGIN = 8


class Floors(NamedTuple):
    """Absolute tolerances that are found along the way."""

    young: PyTree  # for each value and sensitivity that has only just left 0
    noisy: Array  # whether the last step passed only as rounding noise


def first_floors(problem: Problem, y: PyTree) -> Floors | None:
    if problem.settings.atol is not None:
        return None
    return Floors(jax.tree.map(jnp.zeros_like, y), jnp.array(False))


def is_finite(step: PyTree) -> Array:
    """For each component, whether the step ended on numbers."""
    return jnp.abs(primal(step).y) + jnp.abs(primal(step).slope) < jnp.inf


class Attempt(NamedTuple):
    t: Array
    h: Array
    y: PyTree
    slope: PyTree
    step: PyTree
    scale: Array  # of time
    retrying: Array


def judge(problem: Problem, attempt: Attempt, floors: Floors | None) -> tuple[Array, Floors | None]:
    """The largest error as a share of its tolerance, and the floors for the next step."""
    first = _first_look(problem, attempt, floors)
    if floors is None:
        return first.ratio, None

    def above_noise() -> Array:
        rounding = partial(rounding_of_rate, problem, attempt.t)
        return _above_noise(problem, attempt, first, applied(rounding, problem.inputs, attempt.y))

    lenient = lax.cond(first.is_doubtful, above_noise, lambda: first.ratio)
    noisy = jnp.where(first.is_doubtful, lenient < first.ratio / 2, floors.noisy)
    return lenient, Floors(first.young, noisy)


class _Look(NamedTuple):
    ratio: Array
    errors: list[Array]
    allowed: list[Array]
    finite: Array
    young: PyTree = None
    is_doubtful: Array = None  # whether rounding noise may be what fails the step


@by_outline
def _first_look(problem: Problem, attempt: Attempt, floors: Floors | None) -> _Look:
    befores, structure = jax.tree.flatten(attempt.y)
    afters = jax.tree.leaves(part(lambda step: step.y, attempt.step))
    errors = list(map(jnp.abs, jax.tree.leaves(part(lambda step: step.error, attempt.step))))
    sizes = [jnp.maximum(jnp.abs(a), jnp.abs(b)) for a, b in zip(befores, afters, strict=True)]
    rtol, finite = problem.settings.rtol, is_finite(attempt.step)
    # A sensitivity that is zero but for the rounding of the state cannot be held tighter.
    share = 1e3 * problem.eps + (0 if floors is None else _SLIGHT_SENSITIVITY * rtol)
    allowed = [problem.tolerance(size) for size in sizes]
    allowed[1:] = [own + jnp.broadcast_to(share * sizes[0], own.shape) for own in allowed[1:]]
    if floors is None:
        return _Look(_worst(errors, allowed, finite), errors, allowed, finite)

    brief = attempt.h <= jnp.maximum(_BRIEF * attempt.scale, 64 * problem.instant(attempt.t))
    young = []
    for i, floor in enumerate(jax.tree.leaves(floors.young)):
        was_zero, size = befores[i] == 0, sizes[i]
        floor = jnp.where(was_zero & brief, 2 * errors[i], floor)
        if size.shape[-1] >= (_SEVERAL if i else _MANY):
            borrowed = _SHARE_OF_LARGEST * rtol * problem.state(size).max(-1, keepdims=True)
            if size.shape[-1] < _MANY:
                borrowed = jnp.where(sizes[0] == 0, borrowed, 0)
            floor = jnp.where(was_zero | (floor > 0), jnp.maximum(floor, borrowed), 0)
        allowed[i] += floor
        young.append(jnp.where(floor > rtol * size, floor, 0))
    ratio = _worst(errors, allowed, finite)
    # A first rejection is ordinary, and not worth the cost of looking for noise.
    is_doubtful = (ratio > 1) & (attempt.retrying | floors.noisy | brief)
    return _Look(ratio, errors, allowed, finite, jax.tree.unflatten(structure, young), is_doubtful)


@by_outline
def without_underflow(problem: Problem, y: PyTree, step: PyTree) -> PyTree:
    """`step`, with zeros for what shrinks past the least size that has any accuracy."""
    if problem.settings.atol is not None:
        return step

    def flushed(y: Array, step: PyTree) -> PyTree:
        gone = (jnp.abs(y) < 1e3 * problem.tiny) & (jnp.abs(step.y) < jnp.abs(y))
        return step._replace(y=jnp.where(gone, 0, step.y), slope=jnp.where(gone, 0, step.slope))

    return part(flushed, y, step)


def rounding_of_rate(problem: Problem, t: Array, inputs: Inputs, y: Array) -> Array:
    rounding = problem.model.rates.rounding(inputs.values, t, problem.state(y))
    return _NOISE_MARGIN * problem.eps * rounding


def newton_floor(problem: Problem, t: Array, h: Array, inputs: Inputs, y: Array) -> Array:
    """The change under which an implicit stage counts as found, whatever `rtol` is."""
    if problem.settings.atol is not None:
        return jnp.zeros_like(y)
    noise = jnp.nan_to_num(jnp.abs(h * rounding_of_rate(problem, t, inputs, y)), posinf=0)
    return noise + (len(y) >= _MANY) * problem.eps * jnp.abs(y).max()


@by_outline
def _above_noise(problem: Problem, attempt: Attempt, first: _Look, rounding: PyTree) -> Array:
    """The ratio, if the error that rounding alone could cause is allowed too."""

    def of(y: Array, slope: Array, rounding: Array) -> Array:
        # What runs out at a finite time, as a tank does, is known no better than that time.
        ending = jnp.where((y > 0) != (slope > 0), 4 * problem.instant(attempt.t) * slope, 0)
        noise = attempt.h * jnp.abs(rounding) + jnp.abs(ending)
        return jnp.where(noise < jnp.inf, noise, 0)

    noises = jax.tree.leaves(jax.tree.map(of, attempt.y, attempt.slope, rounding))
    allowed = [a + b for a, b in zip(first.allowed, noises, strict=True)]
    return _worst(first.errors, allowed, first.finite)


def _worst(errors: list[Array], allowed: list[Array], finite: Array) -> Array:
    ratio, *others = (error / own for error, own in zip(errors, allowed, strict=True))
    # A `max` may drop NaN, so it is made infinite first.
    worst = jnp.where(finite & (ratio == ratio), ratio, jnp.inf).max()
    for ratio, error in zip(others, errors[1:], strict=True):
        # Where a derivative does not exist it stays NaN, and the values go on.
        worst = jnp.maximum(worst, jnp.where((error < jnp.inf) & (ratio == ratio), ratio, 0).max())
    return worst
