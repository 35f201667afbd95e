"""A step that is longer than a lag reads itself. It is taken again until it agrees with itself.

That is fixed-point iteration, as in dde23 (Shampine and Thompson, Appl. Numer. Math. 37, 2001).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._integrate.derivatives.dual import Lifted, part, primal
from impulsive._integrate.past import memory
from impulsive._integrate.problem import Problem
from impulsive._integrate.steps.stepper import Details, Step

_MOST_ROUNDS = 12  # a step that needs more is better shortened
_SHARE = 0.1  # of the step's tolerance, by which two rounds may differ


class _Round(NamedTuple):
    row: Lifted[Array]  # what the next round reads of the step
    step: Lifted[Step]
    details: Details
    is_settled: Array
    rounds: Array


def settled_step(
    problem: Problem,
    t: Array,
    end: Array,
    y: Lifted[Array],
    guess: Lifted[Array],
    take: Callable[[Problem], tuple[Lifted[Step], Details]],
) -> tuple[Lifted[Step], Details]:
    """`guess` is the row that the first round reads."""
    reading = jax.jit(lambda row: take(memory.with_newest(problem, row)))
    lags_at = lambda t, y: memory.lengths(problem, problem.values, t, primal(y))

    def again(last: _Round) -> _Round:
        step, details = reading(last.row)
        old_end = part(lambda step: step.y, last.step)
        new_end = part(lambda step: step.y, step)
        shortest_lag = jnp.minimum(lags_at(t, y), lags_at(end, new_end)).min()
        overlaps = end - shortest_lag > t + problem.instant(end)
        agrees = (last.rounds > 0) & _agree(problem, y, old_end, new_end)
        row = memory.row_of_step(problem, t, end, y, step)
        return _Round(row, step, details, agrees | ~overlaps, last.rounds + 1)

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), reading.eval_shape(guess))
    first = _Round(guess, blank[0], blank[1], jnp.array(False), jnp.array(0))
    last = lax.while_loop(
        lambda last: ~last.is_settled & (last.rounds < _MOST_ROUNDS), again, first
    )
    return last.step, last.details._replace(converged=last.details.converged & last.is_settled)


def _agree(problem: Problem, y: Lifted[Array], old: Lifted[Array], new: Lifted[Array]) -> Array:
    """Whether two ends of a step from `y` are the same, in their values and their tangents."""
    agree = jnp.array(True)
    value_size = jnp.abs(primal(new))
    leaves = zip(*map(jax.tree.leaves, (y, old, new)), strict=True)
    for i, (start, first, second) in enumerate(leaves):
        # A tangent is held no tighter than a hundredth of its value is.
        floor = jnp.broadcast_to(value_size, second.shape) * (i > 0) / 100
        size = jnp.abs(second) + jnp.abs(start) + floor
        allowed = _SHARE * problem.tolerance(size) + 8 * problem.eps * size
        agree &= ~(jnp.abs(second - first) > allowed).any()
    return agree
