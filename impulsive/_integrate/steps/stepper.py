"""One Runge-Kutta step."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from impulsive._compile.program import SMALL, packed
from impulsive._core.arrays import Array, PyTree
from impulsive._integrate.derivatives.dual import Dual, applied, lifted, part, primal
from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.steps.explicit import explicit_stages, is_stiff, weighted
from impulsive._integrate.steps.implicit import implicit_stages
from impulsive._integrate.steps.methods import RODAS5P, Method
from impulsive._integrate.steps.rosenbrock import rosenbrock_stages
from impulsive._integrate.steps.stiffness import longest_explicit


class Step(NamedTuple):
    y: Array
    slope: Array
    error: Array
    bends: tuple[Array, ...] = ()  # of its quartic, if the model has a past


class Details(NamedTuple):
    samples: Array | None  # for guards: the interpolated `y` at the method's inner nodes
    converged: Array
    stiff: Array  # whether stability, not accuracy, held the step back
    limit: Array | None = None  # the longest step that is explicit, where the method turns


def slope_at(problem: Problem, t: Array, inputs: Inputs, y: Array) -> Array:
    """The slope to start a step with. It looks just past `t`, where the flow may have switched."""
    return problem.rate(inputs.values, t + problem.instant(t), y)


def step(
    problem: Problem, t: Array, t_new: Array, inputs: PyTree, y: PyTree, slope: PyTree
) -> tuple[PyTree, Details]:
    """Step from `t` to `t_new`. Duals give a dual of `Step`s.

    The stages are unrolled from the tableau rather than left to `solver.step`, so that the whole
    loop can become generated code. A state that stays in registers is stepped as one array with its
    sensitivities, to fill a vector: a gradient is then up to a fifth quicker.
    """
    method, is_small = problem.plan.method, sum(x.size for x in jax.tree.leaves(y)) <= SMALL
    if isinstance(y, Dual) and (method.suits_stiff_flows or not is_small):
        return lifted(partial(step, problem, t, t_new), inputs, y, slope)
    by = lambda method: partial(_step_by, method, problem, t, t_new, inputs, y, slope)
    if not method.turns:
        return by(method)()
    limit = longest_explicit(problem, inputs.values, t, y)
    found, details = lax.cond(t_new - t > limit, by(RODAS5P), by(method))
    return found, details._replace(limit=limit)


def _step_by(
    method: Method,
    problem: Problem,
    t: Array,
    t_new: Array,
    inputs: PyTree,
    y: PyTree,
    slope: PyTree,
) -> tuple[PyTree, Details]:
    h, is_dual = t_new - t, isinstance(y, Dual)
    joined = ravel_pytree if is_dual else lambda array: (array, lambda flat: flat)
    (start, apart), (times, last) = joined(y), _times(method, problem, t, t_new)

    def as_stage(slope: PyTree) -> tuple[Array, PyTree]:
        stretch = lambda inputs, slope: _stretched(slope, problem.stretch(inputs))
        return joined(applied(stretch, inputs, slope) if problem.stretches else slope)[0], slope

    def stage_at(time: Array, point: Array) -> tuple[Array, PyTree]:
        rate = lambda inputs, y: problem.rate(inputs.values, time, y)
        return as_stage(applied(rate, inputs, apart(point)))

    # Differentiating the flow takes long, so it is done once for all stages.
    evaluate = jax.jit(stage_at) if is_dual else stage_at
    start, converged, stiff = packed(start), jnp.array(True), jnp.array(False)
    if method is RODAS5P:
        stages = rosenbrock_stages(problem, inputs, times, h, y, slope)
    elif method.diagonal:
        stages, converged = implicit_stages(problem, inputs, jnp.stack(times), h, y, slope)
        slope = stages[-1]
    else:
        stages, points, slope = explicit_stages(method, evaluate, times, h, start, as_stage(slope))
        stiff = is_stiff(problem, h, points, stages)
    y_new = start + h * weighted(method.b, stages)
    if not method.last_stage_is_end:
        _, slope = evaluate(last, y_new)
    sums = [
        apart(h * weighted(own, stages))
        for own in (method.b_error, *(method.bends if problem.model.room else ()))
    ]
    found = part(
        lambda y, slope, error, *bends: Step(y, slope, error, bends), apart(y_new), slope, *sums
    )
    samples = None
    if problem.guard_count:
        samples = _samples(tuple(map(tuple, method.interpolant)), h, primal(y), stages)
    return found, Details(samples, converged, stiff)


def step_from(problem: Problem, t: Array, t_new: Array, inputs: Inputs, y: Array) -> Array:
    """`y` at `t_new`, from a step that needs nothing of the one before."""
    return step(problem, t, t_new, inputs, y, slope_at(problem, t, inputs, y))[0].y


def _times(method: Method, problem: Problem, t: Array, t_new: Array) -> tuple[list[Array], Array]:
    """Those of the stages, and of the end: just short of `t_new`, for `slope_at`'s reason."""
    times, last = _at_nodes(tuple(method.c.tolist()), t, t_new, problem.instant(t_new))
    if method.c.max() > 1 and problem.model.is_forced:  # a stage of Kvaerno5 lies past its step
        times = [jnp.minimum(time, problem.given.t1) for time in times]
    return times, last


@partial(jax.jit, static_argnums=0)
def _at_nodes(nodes: tuple[float, ...], t: Array, t_new: Array, instant: Array) -> Any:
    h = t_new - t
    last = jnp.maximum(t_new - instant, t + h / 2)
    return [last if c == 1 else t + c * h for c in nodes], last


@partial(jax.jit, static_argnums=0)
def _samples(rows: tuple[Any, ...], h: Array, y: Array, stages: Sequence[Array]) -> Array:
    weights = np.array(rows, y.dtype)
    terms = (weights[:, i, None] * k[None, : len(y)] for i, k in enumerate(stages))
    return y[None] + h * sum(terms)


@jax.custom_jvp
def _stretched(slope: Array, share: Array) -> Array:
    """`slope * (1 + share)`, for a `share` that is 0 but has derivatives."""
    return slope


@_stretched.defjvp
def _stretched_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    (slope, share), (d_slope, d_share) = primals, tangents
    return _stretched(slope, share), _stretched(d_slope, share) + slope * d_share
