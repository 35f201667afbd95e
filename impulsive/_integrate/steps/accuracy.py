"""Whether a step's error is small enough, by the estimate of an embedded Runge-Kutta pair.

With no `atol`, each component is held to `rtol` alone, so that a population at 1e-30 is as right as
one at 1. That is impossible in three places, which get a floor: where a component leaves exactly 0,
where its rate is rounding noise, and where it underflows.
"""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._integrate.derivatives.dual import Lifted, applied, part, primal
from impulsive._integrate.outlines import by_outline
from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.steps.control import StepControl, shortest_resolved

if TYPE_CHECKING:
    from impulsive._integrate.steps.stepper import Step

# A tangent this much smaller than its component is held no tighter than that.
_SLIGHT_TANGENT = 1e-2
# Growth from 0 may be like any power of the time, and no step resolves that. One this short against
# the problem's time scale may do it roughly: what it gets wrong is soon outgrown.
_BRIEF = 1e-9
_NEARLY_LINEAR = 0.9  # that power, from which this holds
# In a state this long a front moves into zeros for ever, so they go by the largest component.
_MANY, _SHARE_OF_LARGEST = 32, 1e-4
_SEVERAL = 8  # from this length on, so does a disturbance of components that are absent
HOLDING_BACK = 0.1  # of its tolerance: an error that passes, but keeps the steps from growing
_NOISE_MARGIN = 8  # times the estimate of a rate's rounding error, which is only a sample


class Floors(NamedTuple):
    """Absolute tolerances that are found along the way."""

    young: Lifted[Array]  # for each value and tangent that has only just left 0
    is_noisy: Array  # whether the last step passed only as rounding noise


class Attempt(NamedTuple):
    t: Array
    h: Array
    y: Lifted[Array]
    rate: Lifted[Array]
    step: "Lifted[Step]"
    control: StepControl


def first_floors(problem: Problem, y: Lifted[Array]) -> Floors | None:
    if problem.settings.atol is not None:
        return None
    return Floors(jax.tree.map(jnp.zeros_like, y), jnp.array(False))


def after_firing(
    floors: Floors | None, before: Lifted[Array], after: Lifted[Array]
) -> Floors | None:
    """A component that has jumped is young no longer."""
    if floors is None:
        return None
    kept = lambda floor, old, new: jnp.where(old == new, floor, 0)
    return floors._replace(young=jax.tree.map(kept, floors.young, before, after))


def is_finite(step: "Lifted[Step]") -> Array:
    """For each component, whether the step ended on numbers."""
    return jnp.abs(primal(step).y) + jnp.abs(primal(step).rate) < jnp.inf


def is_brief(problem: Problem, t: Array, h: Array, time_scale: Array) -> Array:
    return h <= jnp.maximum(_BRIEF * time_scale, 64 * problem.instant(t))


def judge(problem: Problem, attempt: Attempt, floors: Floors | None) -> tuple[Array, Floors | None]:
    """The largest error as a share of its tolerance, and the floors for the next step."""
    budget = _budget(problem, attempt, floors)
    if floors is None or budget.young is None:
        return budget.worst, None

    def allowing_for_noise() -> Array:
        return _with_noise(problem, attempt, budget, _rounding_within(problem, attempt))

    lenient = lax.cond(budget.may_be_noise, allowing_for_noise, lambda: budget.worst)
    is_noisy = jnp.where(budget.may_be_noise, lenient < budget.worst / 2, floors.is_noisy)
    return lenient, Floors(budget.young, is_noisy)


def _rounding_within(problem: Problem, attempt: Attempt) -> Lifted[Array]:
    """That at the step's start, unless it is peculiar to that point, as where a root leaves 0."""

    def at(t: Array, y: Lifted[Array]) -> Lifted[Array]:
        return applied(partial(rounding_of_rate, problem, t), problem.inputs, y)

    first = at(attempt.t, attempt.y)
    if not (problem.order and problem.model.rates.may_be_steep):
        return first
    last = at(attempt.t + attempt.h, part(lambda step: step.y, attempt.step))
    is_instant = attempt.h <= shortest_resolved(problem, attempt.control, attempt.t)
    lasting = lambda a, b: jnp.where(is_instant, a, jnp.fmin(abs(a), _NOISE_MARGIN * abs(b)))
    return jax.tree.map(lasting, first, last)


class _Budget(NamedTuple):
    """The lists have an entry for the values, and then one for each set of tangents."""

    worst: Array
    errors: list[Array]
    allowed: list[Array]
    finite: Array
    young: Lifted[Array] | None = None
    may_be_noise: Array | bool = False  # whether rounding noise may be what fails the step


@by_outline
def _budget(problem: Problem, attempt: Attempt, floors: Floors | None) -> _Budget:
    befores, structure = jax.tree.flatten(attempt.y)
    afters = jax.tree.leaves(part(lambda step: step.y, attempt.step))
    errors = [jnp.abs(x) for x in jax.tree.leaves(part(lambda step: step.error, attempt.step))]
    sizes = [jnp.maximum(jnp.abs(a), jnp.abs(b)) for a, b in zip(befores, afters, strict=True)]
    rtol = problem.settings.rtol
    finite = is_finite(attempt.step)
    # A tangent that is zero but for the rounding of the state cannot be held tighter.
    share = 1e3 * problem.eps + (0 if floors is None else _SLIGHT_TANGENT * rtol)
    allowed = [problem.tolerance(size) for size in sizes]
    allowed[1:] = [x + jnp.broadcast_to(share * sizes[0], x.shape) for x in allowed[1:]]
    if floors is None:
        return _Budget(_worst(errors, allowed, finite), errors, allowed, finite)

    may_be_rough = is_brief(problem, attempt.t, attempt.h, attempt.control.time_scale)
    young = []
    for i, floor in enumerate(jax.tree.leaves(floors.young)):
        was_zero = befores[i] == 0
        size = sizes[i]
        is_excused = was_zero & may_be_rough
        if i and problem.model.rates.may_be_steep:
            is_excused &= _is_soon_outgrown(problem, attempt, i)
        floor = jnp.where(is_excused, 2 * errors[i], floor)
        if size.shape[-1] >= (_SEVERAL if i else _MANY):
            borrowed = _SHARE_OF_LARGEST * rtol * problem.state(size).max(-1, keepdims=True)
            if size.shape[-1] < _MANY:
                borrowed = jnp.where(sizes[0] == 0, borrowed, 0)
            if not i:  # what is fed from the very start is no front
                is_fed = (attempt.t == problem.t0) & (primal(attempt.rate) != 0)
                borrowed = jnp.where(is_fed, 0, borrowed)
            floor = jnp.where(was_zero | (floor > 0), jnp.maximum(floor, borrowed), 0)
        allowed[i] += floor
        young.append(jnp.where(floor > rtol * size, floor, 0))
    worst = _worst(errors, allowed, finite)
    # A first rejection is ordinary, and not worth the cost of looking for noise.
    may_be_noise = (worst > 1) & attempt.control.retrying
    may_be_noise |= (worst > HOLDING_BACK) & (floors.is_noisy | may_be_rough)
    return _Budget(
        worst, errors, allowed, finite, jax.tree.unflatten(structure, young), may_be_noise
    )


def _is_soon_outgrown(problem: Problem, attempt: Attempt, leaf: int) -> Array:
    """A root's tangent leaves 0 like a power below 1, so even a brief step holds much of it."""
    size = jax.tree.leaves(part(lambda step: step.y, attempt.step))[leaf]
    rate = jax.tree.leaves(part(lambda step: step.rate, attempt.step))[leaf]
    is_instant = attempt.h <= shortest_resolved(problem, attempt.control, attempt.t) / 4
    return is_instant | (attempt.h * jnp.abs(rate) >= _NEARLY_LINEAR * jnp.abs(size))


@by_outline
def without_underflow(problem: Problem, y: Lifted[Array], step: "Lifted[Step]") -> "Lifted[Step]":
    """`step`, with zeros for what shrinks past the least size that has any accuracy."""
    if problem.settings.atol is not None:
        return step

    def flushed(y: Array, step: "Step") -> "Step":
        is_gone = (jnp.abs(y) < 1e3 * problem.tiny) & (jnp.abs(step.y) < jnp.abs(y))
        return step._replace(y=jnp.where(is_gone, 0, step.y), rate=jnp.where(is_gone, 0, step.rate))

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
def _with_noise(
    problem: Problem, attempt: Attempt, budget: _Budget, rounding: Lifted[Array]
) -> Array:
    """The worst share, if the error that rounding alone could cause is allowed too."""

    def noise_of(y: Array, rate: Array, rounding: Array) -> Array:
        # What runs out at a finite time, as a tank does, is known no better than that time.
        ending = jnp.where((y > 0) != (rate > 0), 4 * problem.instant(attempt.t) * rate, 0)
        noise = attempt.h * jnp.abs(rounding) + jnp.abs(ending)
        return jnp.where(noise < jnp.inf, noise, 0)

    noises = jax.tree.leaves(jax.tree.map(noise_of, attempt.y, attempt.rate, rounding))
    allowed = [a + b for a, b in zip(budget.allowed, noises, strict=True)]
    return _worst(budget.errors, allowed, budget.finite)


def _worst(errors: list[Array], allowed: list[Array], finite: Array) -> Array:
    share, *of_tangents = (error / most for error, most in zip(errors, allowed, strict=True))
    # A `max` may drop NaN, so it is made infinite first.
    worst = jnp.where(finite & (share == share), share, jnp.inf).max()
    for share, error in zip(of_tangents, errors[1:], strict=True):
        # Where a derivative does not exist it stays NaN, and the values go on.
        worst = jnp.maximum(worst, jnp.where((error < jnp.inf) & (share == share), share, 0).max())
    return worst
