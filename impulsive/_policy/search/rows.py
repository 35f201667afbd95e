"""The objective and the constraints as one vector, and its Jacobian."""

import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp

from impulsive._core.arrays import one_real
from impulsive._core.system import System
from impulsive._policy.box import Free
from impulsive._policy.objective import Function, Trouble, call_traced, constraint_values
from impulsive._policy.search.least import by_entry

# With more parameters than this, gradients are reversed, and no search can do without them.
FEW = 12
_REVERSE_COST = 2  # of a reverse pass, in forward ones


class Rows:
    """The objective, each constraint, each equality, and each equality negated."""

    def __init__(
        self,
        free: Free,
        objective: Function,
        constraints: Sequence[Function],
        equalities: Sequence[Function],
        is_spread: bool = False,
    ) -> None:
        """With `is_spread`, a constraint on the least of many numbers has a row for each."""
        self._free, self._is_spread = free, is_spread
        self._functions = objective, *constraints, *equalities
        self._first_equality = 1 + len(constraints)
        # For each function, once it has been traced: its rows, and the shape that it returns.
        self.sizes = [0] * len(self._functions)
        self.shapes: list[tuple[int, ...]] = [()] * len(self._functions)

    def __call__(
        self, system: System, values: jax.Array
    ) -> tuple[jax.Array, tuple[jax.Array, Any]]:
        """The rows; and again, as NaN if anything failed, with the needs."""
        parts = [self._of(i, system, values) for i in range(len(self._functions))]
        found, troubles = self._joined([rows for rows, _ in parts]), [own[1] for _, own in parts]
        return found, _judged(found, troubles)

    def with_slopes(self, system: System, values: jax.Array) -> Any:
        """The Jacobian and the rows, and the needs. Each function goes the way that costs least."""
        if len(values) <= FEW:
            gradients, (found, needs) = jax.jacfwd(self, 1, has_aux=True)(system, values)
            return (gradients, found), needs
        parts = []
        for i in range(len(self._functions)):
            function = partial(self._of, i, system)
            if i and not self.sizes[i]:
                jax.eval_shape(function, values)
            jacobian = jax.jacfwd if _REVERSE_COST * self.sizes[i] > len(values) else jax.jacrev
            parts.append(jacobian(function, has_aux=True)(values))
        found, needs = _judged(
            self._joined([own[0] for _, own in parts]), [own[1] for _, own in parts]
        )
        return (self._joined([gradients for gradients, _ in parts]), found), needs

    def _of(self, i: int, system: System, values: jax.Array) -> tuple[jax.Array, Any]:
        """One function's rows; and again, with its troubles."""
        trial, is_equality = system.replace(**self._free.named(values)), i >= self._first_equality
        position = i - (self._first_equality if is_equality else 1)
        what = f"{'equality' if is_equality else 'constraint'} {position}" if i else "the objective"

        def compute() -> tuple[jax.Array, Trouble]:
            value, trouble = call_traced(self._functions[i], trial, what)
            value = jnp.asarray(value) if i else one_real(value, what)
            self.shapes[i] = value.shape
            return value, trouble

        is_spread = self._is_spread and i and not is_equality
        value, trouble = by_entry(compute) if is_spread else compute()
        rows = (
            constraint_values(value, what.capitalize(), "==" if is_equality else ">=")
            if i
            else value[None]
        )
        self.sizes[i] = len(rows)
        return rows, (rows, trouble)

    def _joined(self, parts: list[jax.Array]) -> jax.Array:
        return jnp.concatenate([*parts, *(-part for part in parts[self._first_equality :])])


def _judged(found: jax.Array, troubles: list[Trouble]) -> tuple[jax.Array, Any]:
    failed, needs = (reduce(operator.or_, column) for column in zip(*troubles, strict=True))
    return jnp.where(failed, jnp.nan, found), needs
