"""One Runge-Kutta step."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._arrays import Array, PyTree
from impulsive._compile.program import packed
from impulsive._integrate.derivatives.dual import (
    Dual,
    applied,
    joined,
    lifted,
    part,
    primal,
    split_like,
)
from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.steps.implicit import implicit_stages

_FEW = 12  # numbers: so many stay in registers, and more keep the processor busy while it waits


class Step(NamedTuple):
    y: Array
    slope: Array
    error: Array


class Details(NamedTuple):
    samples: Array | None  # for guards: the interpolated `y` at the method's inner nodes
    converged: Array
    stiff: Array  # whether stability, not accuracy, held the step back


def slope_at(problem: Problem, t: Array, inputs: Inputs, y: Array) -> Array:
    """The slope to start a step with. It looks just past `t`, where the flow may have switched."""
    return problem.rate(inputs.values, t + problem.instant(t), y)


def step(
    problem: Problem, t: Array, t_new: Array, inputs: PyTree, y: PyTree, slope: PyTree
) -> tuple[PyTree, Details]:
    """Step from `t` to `t_new`. Duals give a dual of `Step`s.

    The stages are unrolled from the tableau rather than left to `solver.step`, so that the whole
    loop can become generated code. A small state is stepped as one array with its sensitivities,
    to fill a vector register: a gradient is then up to a fifth quicker.
    """
    method, h, size = problem.plan.method, t_new - t, primal(y).size
    if isinstance(y, Dual) and (method.diagonal or sum(x.size for x in jax.tree.leaves(y)) > _FEW):
        return lifted(partial(step, problem, t, t_new), inputs, y, slope)
    # The last stages stay just short of `t_new`, for the same reason as in `slope_at`.
    last = jnp.maximum(t_new - problem.instant(t_new), t + h / 2)
    times = [last if c == 1 else t + float(c) * h for c in method.c]
    if method.c.max() > 1 and problem.model.is_forced:  # a stage of Kvaerno5 lies past its step
        times = [jnp.minimum(time, problem.given.t1) for time in times]

    def as_stage(slope: PyTree) -> Array:
        stretch = lambda inputs, slope: _stretched(slope, problem.stretch(inputs))
        return joined(applied(stretch, inputs, slope) if problem.stretches else slope)

    def stage_at(time: Array, point: Array) -> tuple[Array, PyTree]:
        rate = lambda inputs, y: problem.rate(inputs.values, time, y)
        slope = applied(rate, inputs, split_like(y, point))
        return as_stage(slope), slope

    # Differentiating the flow takes long, so it is done once for all stages.
    evaluate = jax.jit(stage_at) if isinstance(y, Dual) else stage_at
    start, converged, stiff = packed(joined(y)), jnp.array(True), jnp.array(False)
    if method.diagonal:
        stages, converged = implicit_stages(problem, inputs, jnp.stack(times), h, y, slope)
        slope = stages[-1]
    else:
        newest = as_stage(slope)
        stages, points = [packed(newest)], [start]
        for row, time in zip(method.a[1:], times[1:], strict=True):
            is_end = method.last_stage_is_end and len(stages) == len(times) - 1
            advance = _advance if is_end or start.size > _FEW else partial(_advance_soon, newest)
            points.append(advance(start, h, row, stages))
            newest, slope = evaluate(time, points[-1])
            stages.append(packed(newest))
        values = lambda *arrays: [x[:size] for x in arrays]
        stiff = _is_stiff(problem, h, values(start, *points[-2:]), values(*stages[-2:]))
    y_new = _advance(start, h, method.b, stages)
    if not method.last_stage_is_end:
        _, slope = evaluate(last, y_new)
    error, samples = h * _weighted(method.b_error, stages), None
    if problem.guard_count:
        weights = method.interpolant.astype(start.dtype)
        terms = (weights[:, i, None] * k[None, :size] for i, k in enumerate(stages))
        samples = primal(y)[None] + h * sum(terms)
    found = part(Step, split_like(y, y_new), slope, split_like(y, error))
    return found, Details(samples, converged, stiff)


def step_from(problem: Problem, t: Array, t_new: Array, inputs: Inputs, y: Array) -> Array:
    """`y` at `t_new`, from a step that needs nothing of the one before."""
    return step(problem, t, t_new, inputs, y, slope_at(problem, t, inputs, y))[0].y


@jax.custom_jvp
def _stretched(slope: Array, share: Array) -> Array:
    """`slope * (1 + share)`, for a `share` that is 0 but has derivatives."""
    return slope


@_stretched.defjvp
def _stretched_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    (slope, share), (d_slope, d_share) = primals, tangents
    return _stretched(slope, share), _stretched(d_slope, share) + slope * d_share


def _is_stiff(problem: Problem, h: Array, points: list[Array], stages: list[Array]) -> Array:
    """Whether the last two stages show a disturbance that dies away within the step."""
    weight = 1 / problem.tolerance(jnp.maximum(jnp.abs(points[0]), jnp.abs(points[-1])))
    apart, pull = (points[-1] - points[-2]) * weight, h * (stages[-1] - stages[-2]) * weight
    return (jnp.abs(pull).max() > jnp.abs(apart).max()) & ((apart * pull).sum() < 0)


def _advance(y: Array, h: Array, weights: np.ndarray, stages: Sequence[Array]) -> Array:
    return y + h * _weighted(weights, stages)


def _advance_soon(
    newest: Array, y: Array, h: Array, weights: np.ndarray, stages: Sequence[Array]
) -> Array:
    """With the newest stage added last, so that the next waits for one operation: 10 % faster."""
    count = len(stages) - 1
    if weights[:count].any():
        y = _advance(y, h, weights, stages[:count])
    return y + (h * float(weights[count])) * newest


def _weighted(weights: np.ndarray, stages: Sequence[Array]) -> Array:
    terms = [float(w) * k for w, k in zip(weights, stages, strict=False) if w]
    return sum(terms[1:], terms[0])
