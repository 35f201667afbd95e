"""A step that is longer than a lag reads itself. It is taken again until it agrees with itself."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array, PyTree
from impulsive._integrate.derivatives.dual import applied, part, primal
from impulsive._integrate.past import memory
from impulsive._integrate.problem import Problem

_MOST_ROUNDS = 12
_SHARE = 0.1  # of the step's tolerance


def settled_step(
    problem: Problem, t: Array, end: Array, y: PyTree, slope: PyTree, take: Callable[[Problem], Any]
) -> tuple[PyTree, Any]:
    """`take(problem)` returns a step and its details."""
    again = jax.jit(lambda newest: take(memory.with_newest(problem, newest)))
    lags = lambda t, y: memory.lengths(problem, problem.given.values, t, primal(y))

    def one_round(state: Any) -> Any:
        newest, (before, _), _, count = state
        step = (found := again(newest))[0]
        ends = [part(lambda step: step.y, own) for own in (before, step)]
        overlaps = end - jnp.minimum(lags(t, y), lags(end, ends[1])).min() > t + problem.instant(
            end
        )
        scale, agrees = jnp.abs(primal(ends[1])), count > 0
        for i, (old, new, start) in enumerate(zip(*map(jax.tree.leaves, (*ends, y)), strict=True)):
            size = (
                jnp.abs(new) + jnp.abs(start) + jnp.broadcast_to(scale, new.shape) * (i > 0) / 100
            )
            agrees &= ~(
                jnp.abs(new - old) > _SHARE * problem.tolerance(size) + 8 * problem.eps * size
            ).any()
        return memory.row_of_step(problem, t, end, y, step), found, agrees | ~overlaps, count + 1

    guess = applied(lambda y, slope: memory.straight_row(problem, t, y, slope), y, slope)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), again.eval_shape(guess))
    going = lambda state: ~state[2] & (state[3] < _MOST_ROUNDS)
    _, (step, details), agrees, _ = lax.while_loop(going, one_round, (guess, blank, False, 0))
    return step, details._replace(converged=details.converged & agrees)
