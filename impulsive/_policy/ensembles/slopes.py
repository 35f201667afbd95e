"""The derivative of a mean: that along each run, with its times and discrete draws held, and that
of the run's likelihood (Wolf and Anderson, 2014).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array, PyTree
from impulsive._core.unstable import eval_jaxpr
from impulsive._integrate import moving_leaves, of_each_run, unless_biased, verdict_for
from impulsive._policy.ensembles.job import Runs
from impulsive._tracing.smoothness import MOVED, RANDOM, Walk


def mean(origin: Any, values: Array) -> Array:
    if origin is None or origin[2] is None:
        return values.mean(0)
    return _weighted_mean(values, origin[2])


@jax.jit
def _weighted_mean(values: Array, score: Array) -> Array:
    # The others' mean is a baseline that cuts the variance, and cannot bias.
    fixed, count = lax.stop_gradient(values), len(values)
    baseline = (fixed.sum(0, keepdims=True) - fixed) / max(count - 1, 1)
    weights = jnp.expm1(score - lax.stop_gradient(score))
    spread = jnp.where(jnp.isfinite(baseline), values - baseline, 0)
    return (values + spread * weights.reshape(-1, *[1] * (values.ndim - 1))).mean(0)


def raw(origin: Any, arrays: PyTree) -> PyTree:
    if origin is None:
        return arrays
    zero = unless_biased(partial(of_each_run, origin[0]), origin[1])
    return jax.tree.map(lambda x: x + zero, arrays)


def without(origin: Any, values: PyTree, quantiles: PyTree) -> PyTree:
    why = "a sample's quantile moves with one run, whose slope is not the true quantile's."
    zero = unless_biased(lambda *_: why, (values, origin and origin[2]))
    return jax.tree.map(lambda x: x + zero, quantiles)


def of_each(origin: Any, fn: Callable[[Runs], PyTree], runs: Runs) -> tuple[PyTree, Array]:
    """`fn` of each run, and a zero that refuses the derivative if their mean's would be biased."""
    closed, shapes = jax.make_jaxpr(jax.vmap(fn), return_shape=True)(runs)
    found = eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(runs))
    jaxpr = closed.jaxpr
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    model, inputs = origin[:2] if origin else (None, None)
    judge = partial(_obstacle, model, jaxpr, jax.tree.structure(runs))
    return jax.tree.unflatten(jax.tree.structure(shapes), found), unless_biased(
        judge, (inputs, list(closed.consts), runs.params)
    )


def _obstacle(model: Any, jaxpr: Any, structure: Any, tangents: Any, order: int) -> str | None:
    (inputs, constants, draws), state, payoff, time = tangents, RANDOM, RANDOM, RANDOM
    if model is not None:
        obstacle, _, state, payoff = verdict_for(model, inputs, order)
        if obstacle:
            return obstacle
        time |= MOVED * bool(moving_leaves((inputs.t0, inputs.t1, inputs.schedules)))
    fields = structure.unflatten([0] * structure.num_leaves)
    drawn = RANDOM | MOVED * bool(moving_leaves(draws))
    marks = state, time, payoff, RANDOM, RANDOM, state, drawn  # in the order of `Runs`
    given = [mark for mark, own in zip(marks, fields, strict=True) for _ in jax.tree.leaves(own)]
    walk = Walk(order)
    walk.through(jaxpr, [*(MOVED * bool(moving_leaves(x)) for x in constants), *given])
    if walk.has_step:
        return (
            "the function of a run is a yes or no, or steps, at a place that the derivative moves."
        )
    return None
