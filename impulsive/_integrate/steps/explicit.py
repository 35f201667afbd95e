"""The stages of an explicit Runge-Kutta step (Hairer, Nørsett and Wanner, Solving Ordinary
Differential Equations I, section II.1).
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from impulsive._compile.program import packed
from impulsive._integrate.derivatives.dual import Lifted
from impulsive._integrate.outlines import by_outline
from impulsive._integrate.problem import Problem
from impulsive._integrate.steps.methods import Method

# With more numbers than this, the processor has other work while it waits for the newest stage.
_MOST_THAT_WAIT = 12


class Stage(NamedTuple):
    flat: Array  # as it enters the sums
    rate: Lifted[Array]  # that it came from


def explicit_stages(
    method: Method,
    evaluate: Callable[[Array, Array], Stage],
    times: Sequence[Array],
    h: Array,
    y: Array,
    first: Stage,
) -> tuple[list[Array], list[Array], Lifted[Array]]:
    """The stages, the points at which they were taken, and the last one's rate."""
    newest = first
    stages = [packed(first.flat)]
    points = [y]
    for i in range(1, len(times)):
        row = method.a[i]
        is_the_end = method.last_stage_is_end and i == len(times) - 1
        if y.size > _MOST_THAT_WAIT or is_the_end:
            points.append(y + h * weighted(row, stages))
        else:
            points.append(_newest_last(tuple(row[:i].tolist()), y, h, stages[:-1], newest.flat))
        newest = evaluate(times[i], points[-1])
        stages.append(packed(newest.flat))
    return stages, points, newest.rate


@partial(jax.jit, static_argnums=0)
def _newest_last(
    row: tuple[float, ...], y: Array, h: Array, earlier: Sequence[Array], newest: Array
) -> Array:
    """The next stage then waits for one operation, which is 10 % faster."""
    early = y + h * _weighted(row[:-1], earlier) if any(row[:-1]) else y
    return early + (h * row[-1]) * newest


def weighted(weights: np.ndarray, stages: Sequence[Array]) -> Array:
    return _weighted(tuple(weights[: len(stages)].tolist()), stages)


@partial(jax.jit, static_argnums=0)
def _weighted(weights: tuple[float, ...], stages: Sequence[Array]) -> Array:
    terms = [w * k for w, k in zip(weights, stages, strict=False) if w]
    return sum(terms[1:], terms[0])


@by_outline
def looks_stiff(
    problem: Problem, h: Array, points: Sequence[Array], stages: Sequence[Array]
) -> Array:
    """Whether the last two stages show a disturbance that dies away within the step.

    That is the test of Hairer and Wanner's second volume, section IV.2.
    """
    size = problem.model.layout.size + problem.model.integrals  # the rest are tangents
    start, before, end = (x[:size] for x in (points[0], *points[-2:]))
    apart = end - before
    pull = h * (stages[-1][:size] - stages[-2][:size])
    if size == 1:  # weights would cancel
        return jnp.where(apart > 0, pull < -apart, (apart < 0) & (pull > -apart))[0]
    weight = 1 / problem.tolerance(jnp.maximum(jnp.abs(start), jnp.abs(end)))
    apart *= weight
    pull *= weight
    return (jnp.abs(pull).max() > jnp.abs(apart).max()) & ((apart * pull).sum() < 0)
