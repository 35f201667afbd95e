"""One Runge-Kutta step."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from impulsive._arrays import Array
from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.steps.implicit import implicit_stages

_FEW_COMPONENTS = 4  # more than these keep the processor busy while it waits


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
    problem: Problem, t: Array, t_new: Array, inputs: Inputs, y: Array, slope: Array
) -> tuple[Step, Details]:
    """Step from `t` to `t_new`.

    The stages are unrolled from the tableau rather than left to `solver.step`, so that the whole
    loop can become generated code.
    """
    method, h = problem.plan.method, t_new - t
    # The last stages stay just short of `t_new`, for the same reason as in `slope_at`.
    last = jnp.maximum(t_new - problem.instant(t_new), t + h / 2)
    times = [last if c == 1 else t + float(c) * h for c in method.c]
    if method.c.max() > 1 and problem.model.is_forced:  # a stage of Kvaerno5 lies past its step
        times = [jnp.minimum(time, problem.given.t1) for time in times]
    if problem.stretches:
        h += h * problem.stretch(inputs)
    converged, stiff = jnp.array(True), jnp.array(False)
    if method.diagonal:
        stages, converged = implicit_stages(problem, inputs, jnp.stack(times), h, y, slope)
    else:
        stages, points = [slope], [y]
        for row, time in zip(method.a[1:], times[1:], strict=True):
            is_end = method.last_stage_is_end and len(stages) == len(times) - 1
            points.append((_advance if is_end else _advance_soon)(y, h, row, stages))
            stages.append(problem.rate(inputs.values, time, points[-1]))
        stiff = _is_stiff(problem, h, points, stages)
    y_new = _advance(y, h, method.b, stages)
    slope_new = stages[-1] if method.last_stage_is_end else problem.rate(inputs.values, last, y_new)
    error = h * _weighted(method.b_error, stages)
    samples = None
    if problem.guard_count:
        weights = method.interpolant.astype(y.dtype)
        samples = y[None] + h * sum(weights[:, i, None] * k[None] for i, k in enumerate(stages))
    return Step(y_new, slope_new, error), Details(samples, converged, stiff)


def step_from(problem: Problem, t: Array, t_new: Array, inputs: Inputs, y: Array) -> Array:
    """`y` at `t_new`, from a step that needs nothing of the one before."""
    return step(problem, t, t_new, inputs, y, slope_at(problem, t, inputs, y))[0].y


def _is_stiff(problem: Problem, h: Array, points: list[Array], stages: list[Array]) -> Array:
    """Whether the last two stages show a disturbance that dies away within the step."""
    weight = 1 / problem.tolerance(jnp.maximum(jnp.abs(points[0]), jnp.abs(points[-1])))
    apart, pull = (points[-1] - points[-2]) * weight, h * (stages[-1] - stages[-2]) * weight
    return (jnp.abs(pull).max() > jnp.abs(apart).max()) & ((apart * pull).sum() < 0)


def _advance(y: Array, h: Array, weights: np.ndarray, stages: Sequence[Array]) -> Array:
    return y + h * _weighted(weights, stages)


def _advance_soon(y: Array, h: Array, weights: np.ndarray, stages: Sequence[Array]) -> Array:
    """With the newest stage added last, so that the next waits for one operation: 10 % faster."""
    *earlier, newest = stages
    if not weights[: len(earlier)].any() or y.size > _FEW_COMPONENTS:
        return _advance(y, h, weights, stages)
    return _advance(y, h, weights, earlier) + (h * float(weights[len(earlier)])) * newest


def _weighted(weights: np.ndarray, stages: Sequence[Array]) -> Array:
    terms = [float(w) * k for w, k in zip(weights, stages, strict=False) if w]
    return sum(terms[1:], terms[0])
