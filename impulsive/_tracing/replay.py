"""A user's traced function, called again with a model's values."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from impulsive._core.arrays import Array
from impulsive._core.unstable import eval_jaxpr
from impulsive._tracing.mistakes import with_checked_reads
from impulsive._tracing.rewrite import names_in

# A traced function takes the model's values, then (t, y) or (t, y, k).
Traced = Callable[..., Array]


def replaying(jaxpr: Any, slots: tuple[Any, ...], indexed: bool) -> Traced:
    def evaluate(*args: Array) -> Array:
        return with_checked_reads(jaxpr, args) if indexed else eval_jaxpr(jaxpr, (), *args)[0]

    has_vjp = "custom_vjp_call" in names_in(jaxpr)
    return with_values(evaluate, slots, _through_its_gradient if has_vjp else lambda same: same)


def with_values(
    function: Callable[..., Array], slots: tuple[Any, ...], wrap: Any = lambda same: same
) -> Traced:
    """A function of a jaxpr's arguments, as one of the model's values."""
    needed = sorted({slot[0] for slot in slots if slot})

    @wrap
    @jax.jit
    def replay(values: dict[int, Array], t: Array, y: Array, k: Array) -> Array:
        pick = lambda i, at: values[i] if at is None else lax.index_in_dim(values[i], at, 0, False)
        return function(*(slot and pick(*slot) for slot in slots), t, y, k)

    return lambda values, t, y, k=0: replay({i: values[i] for i in needed}, t, y, k)


def _through_its_gradient(function: Traced) -> Traced:
    """The loop needs forward-mode derivatives, which a `custom_vjp` does not give."""
    ruled = jax.custom_jvp(function)

    @partial(ruled.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        leaves, structure = jax.tree.flatten(primals)
        changes = enumerate(jax.tree.leaves(tangents))
        moving = {i: change for i, change in changes if not isinstance(change, SymbolicZero)}

        def of_moving(moved: dict[int, Array]) -> Array:
            merged = [moved.get(*pair) for pair in enumerate(leaves)]
            return function(*jax.tree.unflatten(structure, merged))

        slopes, result = jax.jacrev(of_moving)({i: leaves[i] for i in moving}), ruled(*primals)
        terms = (jnp.tensordot(slopes[i], change, change.ndim) for i, change in moving.items())
        return result, sum(terms, jnp.zeros_like(result))

    return ruled
