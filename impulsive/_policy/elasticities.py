"""Which parameters matter."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import Array, is_numeric, is_plain, real, to_numpy
from impulsive._core.needs import meeting_needs
from impulsive._core.system import System, check_names, check_system
from impulsive._policy.objective import Function, call_traced, check_function
from impulsive._tracing.fresh import trace


def elasticities(fn: Function, system: System) -> dict[str, Any]:
    """The relative change of `fn(system)` for a relative change of each parameter.

    That is d log fn / d log p: an elasticity of 2 means that 1 % more of the parameter gives 2 %
    more of `fn`.

    Parameters
    ----------
    fn : function of a system
        Returns a number or an array, which must not be zero.
    system : System

    Returns
    -------
    dict
        By parameter name, with `fn`'s axes first and then the parameter's.
    """
    check_function(fn, "fn", "elasticities(fn, system)")
    check_system(system, "elasticities(fn, system)")
    check_names(system, ())
    free = {name: value for name, value in system.params.items() if _is_real(value)}

    def value_twice(params: dict[str, Any]) -> tuple[Array, Any]:
        value, trouble = call_traced(fn, system.replace(**params), "fn")
        value = jnp.asarray(value)
        value = jnp.where(trouble.failed | (value.imag != 0), jnp.nan, value.real)
        return value, (value, trouble.needs)

    def compute(params: dict[str, Any]) -> tuple[tuple[dict[str, Any], Array], Array]:
        slopes, (value, needs) = jax.jacrev(value_twice, has_aux=True)(params)
        relative = lambda slope, p: slope * p / value.reshape(value.shape + (1,) * jnp.ndim(p))
        return (jax.tree.map(relative, slopes, params), value), needs

    def traced_anew() -> Any:
        """JAX's own cache would miss a change in what a jitted function of the user's reads."""
        found = trace(compute, free, differentiated=False)
        numbers = (np.asarray(number, real()) for number in found.numbers)
        given = *found.arrays, *numbers, *jax.tree.leaves(free)
        flat = jax.jit(partial(jax.core.eval_jaxpr, found.jaxpr, ()))(*given)
        return jax.tree.unflatten(jax.tree.structure(found.shapes), flat)

    result, value = meeting_needs(lambda granted: traced_anew())
    if is_plain(value):
        result = to_numpy(result)
        if np.isnan(value).any():
            fn(system)  # a plain call raises the cause
        if np.all(value == 0):
            raise ValueError(
                "fn is 0 here, so it has no relative change. Is the stock extinct? For absolute "
                "changes use jax.grad(fn)(system).params."
            )
    return {name: result[name] for name in free}


def _is_real(value: Any) -> bool:
    leaves = jax.tree.leaves(value)
    is_float = lambda leaf: is_numeric(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
    return bool(leaves) and all(map(is_float, leaves))
