"""The stages of an explicit Runge-Kutta step."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np

from impulsive._arrays import Array, PyTree
from impulsive._compile.program import packed
from impulsive._integrate.problem import Problem
from impulsive._integrate.steps.methods import Method

# With more numbers than this, the processor has other work while it waits for the newest stage.
_MOST_THAT_WAIT = 12

Stage = tuple[Array, PyTree]  # as it enters the sums, and as the slope that it came from


def explicit_stages(
    method: Method,
    evaluate: Callable[[Array, Array], Stage],
    times: Sequence[Array],
    h: Array,
    y: Array,
    first: Stage,
) -> tuple[list[Array], list[Array], PyTree]:
    """The stages, the points at which they were taken, and the last one's slope."""
    newest, slope = first
    stages, points = [packed(newest)], [y]
    for row, time in zip(method.a[1:], times[1:], strict=True):
        count = len(stages) - 1
        if y.size > _MOST_THAT_WAIT or (method.last_stage_is_end and count == len(times) - 2):
            points.append(y + h * weighted(row, stages))
        else:
            # The newest stage is added last, so the next waits for one operation: 10 % faster.
            early = y + h * weighted(row, stages[:count]) if row[:count].any() else y
            points.append(early + (h * float(row[count])) * newest)
        newest, slope = evaluate(time, points[-1])
        stages.append(packed(newest))
    return stages, points, slope


def weighted(weights: np.ndarray, stages: Sequence[Array]) -> Array:
    terms = [float(w) * k for w, k in zip(weights, stages, strict=False) if w]
    return sum(terms[1:], terms[0])


def is_stiff(
    problem: Problem, h: Array, points: Sequence[Array], stages: Sequence[Array], size: int
) -> Array:
    """Whether the last two stages show a disturbance that dies away within the step.

    Only the first `size` numbers count, for the rest are sensitivities.
    """
    start, before, end = (x[:size] for x in (points[0], *points[-2:]))
    apart, pull = end - before, h * (stages[-1][:size] - stages[-2][:size])
    if size == 1:  # weights would cancel
        return jnp.where(apart > 0, pull < -apart, (apart < 0) & (pull > -apart))[0]
    weight = 1 / problem.tolerance(jnp.maximum(jnp.abs(start), jnp.abs(end)))
    apart, pull = apart * weight, pull * weight
    return (jnp.abs(pull).max() > jnp.abs(apart).max()) & ((apart * pull).sum() < 0)
