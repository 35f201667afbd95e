"""Runs that a terminal jump has ended, whose later saved values are NaN.

A mean of NaN is NaN, which shows. But a comparison of NaN is just False, so that an extinct stock
would count as one that never fell low.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from impulsive._core.status import Status
from impulsive._policy.ensembles.job import Runs
from impulsive._tracing.rewrite import Operation, Value, is_real, rewritten

_COMPARISONS = frozenset(["lt", "le", "gt", "ge", "eq", "ne"])
_AWARE_OF_NAN = frozenset(["nanmedian", "nanquantile", "nanpercentile"])
_SAMPLE = 256  # of the ended runs, which are looked into
ADVICE = (
    "The function of a run compares or casts the NaN that a run holds after a terminal jump has "
    "ended it, which counts as False whatever became of the run. Pass after_end='hold' to "
    "ensemble, so that it holds its final state; or ask run.status == 1 for whether it ended."
)


class EndedRunsWarning(UserWarning):
    """A statistic has taken the NaN of ended runs for numbers."""


def are_misread(fn: Callable[[Runs], Any], runs: Runs) -> bool:
    """Whether `fn` of an ended run depends on what a comparison or a cast makes of NaN."""
    ended = np.flatnonzero(runs.status == Status.TERMINATED)[:_SAMPLE]
    if runs.saved is None or not len(ended):
        return False
    some = jax.tree.map(lambda x: x[ended], runs)
    if not any(np.isnan(x).any() for x in jax.tree.leaves(some.saved)):
        return False
    try:
        closed = jax.make_jaxpr(jax.vmap(fn))(some)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        return _differs_if_held(fn, some)

    def results(is_flipped: bool, leaves: list[Array]) -> list[Array]:
        rule = _flipping if is_flipped else _keeping_nan
        return [x.array for x in rewritten(closed, list(map(Value, leaves)), rule)]

    both = jax.jit(lambda leaves: (results(False, leaves), results(True, leaves)))
    pairs = zip(*both(jax.tree.leaves(some)), strict=True)
    return any(not np.array_equal(plain, flipped, equal_nan=True) for plain, flipped in pairs)


def _keeping_nan(operation: Operation) -> list[Value] | None:
    """XLA's least or greatest of a large array may pass over a NaN, where NumPy's does not."""
    if operation.name not in ("reduce_min", "reduce_max") or not is_real(operation.arrays[0]):
        return None
    has_nan = jnp.isnan(operation.arrays[0]).any(operation.params["axes"])
    return [Value(jnp.where(has_nan, jnp.nan, operation.evaluate()[0]))]


def _flipping(operation: Operation) -> list[Value] | None:
    """A rule that gives each comparison and cast of NaN another outcome."""
    args = operation.arrays
    if operation.name == "searchsorted":
        return [Value(jnp.where(jnp.isnan(args[1]), 0, operation.evaluate()[0]))]
    if operation.name in _AWARE_OF_NAN:
        return list(map(Value, operation.evaluate()))
    if operation.is_a_call or not (args and is_real(args[0])):
        return None
    if operation.name in _COMPARISONS and args[0] is not args[1]:  # else it is a test for NaN
        outcome = operation.evaluate()[0]
        is_a_test = operation.name in ("eq", "ne") and jnp.isinf(args[1])  # as in `nan_to_num`
        return [
            Value(outcome ^ ((jnp.isnan(args[0]) | jnp.isnan(args[1])) & ~jnp.asarray(is_a_test)))
        ]
    if operation.name == "sort" and len(args) == 1:  # which puts NaN last
        axis = operation.params["dimension"]
        return [Value(-jnp.flip(jnp.sort(-args[0], axis), axis))]
    if operation.name == "convert_element_type" and not is_real(cast := operation.evaluate()[0]):
        return [Value(jnp.where(jnp.isnan(args[0]), cast == 0, cast).astype(cast.dtype))]
    return _keeping_nan(operation)


def _differs_if_held(fn: Callable[[Runs], Any], runs: Runs) -> bool:
    """Plain Python cannot be looked into. A yes or no that holding would change is taken for it."""
    for i in range(len(runs.status)):
        run = jax.tree.map(lambda x, i=i: x[i], runs)
        plain, if_held = (np.hstack(jax.tree.leaves(fn(x))) for x in (run, run.held()))
        if (np.isin(plain, (0, 1)) & np.isin(if_held, (0, 1)) & (plain != if_held)).any():
            return True
    return False
