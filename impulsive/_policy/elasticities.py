"""Which parameters matter."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._compile.backends import on_the_cpu
from impulsive._core.arrays import Array, is_numeric, is_plain, real, to_numpy
from impulsive._core.failures import searching
from impulsive._core.needs import meeting_needs
from impulsive._core.system import System, check_names, check_system
from impulsive._core.unstable import eval_jaxpr
from impulsive._policy.ensembles.job import RESAMPLING, salt, salted
from impulsive._policy.objective import Function, call_traced, check_function
from impulsive._tracing.fresh import trace
from impulsive._tracing.places import warn_the_user

_RESAMPLES = 12  # other ensembles, which give a spread to a fifth
_VAGUE, _SLIGHT = 0.1, 0.01  # an error is told of if it passes this share, and this size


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
        By parameter name, with `fn`'s axes first and then the parameter's. If `fn` holds an
        ensemble, the dict's attribute `stderr` has their standard errors, laid out alike.
    """
    check_function(fn, "fn", "elasticities(fn, system)")
    check_system(system, "elasticities(fn, system)")
    check_names(system, ())
    free = {name: value for name, value in system.params.items() if _is_real(value)}

    def value_twice(params: dict[str, Any], salt: Any) -> tuple[Array, Any]:
        with salted(salt):
            value, trouble = call_traced(fn, system.replace(**params), "fn")
        value = jnp.asarray(value)
        value = jnp.where(trouble.failed | (value.imag != 0), jnp.nan, value.real)
        return value, (value, trouble.needs)

    def compute(params: dict[str, Any], salt: Any) -> tuple[tuple[dict[str, Any], Array], Array]:
        slopes, (value, needs) = jax.jacrev(value_twice, has_aux=True)(params, salt)
        relative = lambda slope, p: slope * p / value.reshape(value.shape + (1,) * jnp.ndim(p))
        return (jax.tree.map(relative, slopes, params), value), needs

    def traced_anew(granted: int) -> Any:
        """JAX's own cache would miss a change in what a jitted function of the user's reads."""
        with searching(()) as search:
            found = trace(compute, free, np.uint32(0), differentiated=False)
        numbers = (np.asarray(number, real()) for number in found.numbers)
        given = *found.arrays, *numbers, *jax.tree.leaves(free)
        run = jax.jit(partial(eval_jaxpr, found.jaxpr, ()))

        def at(salt: Any) -> Any:
            with on_the_cpu():
                return jax.tree.unflatten(jax.tree.structure(found.shapes), run(*given, salt))

        first, needs = at(jnp.asarray(salt(), np.uint32))
        return (*first, at if any(map(any, search.ensembles)) else None), needs

    result, value, with_salt = meeting_needs(traced_anew)
    if is_plain(value):
        result = to_numpy(result)
        if np.isnan(value).any():
            fn(system)  # a plain call raises the cause
        if np.all(value == 0):
            raise ValueError(
                "fn is 0 here, so it has no relative change. Is the stock extinct? For absolute "
                "changes use jax.grad(fn)(system).params."
            )
        if with_salt is not None:
            return _with_errors({name: result[name] for name in free}, with_salt)
    return {name: result[name] for name in free}


class Elasticities(dict[str, Any]):
    """Those of an ensemble."""

    stderr: dict[str, Any]

    def __repr__(self) -> str:
        return f"{super().__repr__()} with the standard errors {self.stderr}"


def _with_errors(result: dict[str, Any], with_salt: Callable[[Any], Any]) -> Elasticities:
    others = [with_salt(np.uint32(RESAMPLING + i))[0][0] for i in range(_RESAMPLES)]
    errors = jax.tree.map(lambda *each: np.std(each, 0, ddof=1), *others)
    found = Elasticities(result)
    found.stderr = {name: errors[name] for name in result}
    is_vague = lambda x, error: np.any(error > np.maximum(_VAGUE * abs(x), _SLIGHT))
    vague = [
        f"{name!r} by {max(map(np.max, jax.tree.leaves(errors[name]))):.2g}"
        for name in result
        if any(jax.tree.leaves(jax.tree.map(is_vague, result[name], errors[name])))
    ]
    if vague:
        warn_the_user(
            f"These elasticities are from a sample, and uncertain: {', '.join(vague)}. Their "
            "standard errors are in the result's stderr. Four times the runs halve them."
        )
    return found


def _is_real(value: Any) -> bool:
    leaves = jax.tree.leaves(value)
    is_float = lambda leaf: is_numeric(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
    return bool(leaves) and all(map(is_float, leaves))


def _flattened(own: dict[str, Any]) -> tuple[list[Any], Any]:
    return list(own.values()), tuple(own)


def _unflattened(names: Any, values: Any) -> Any:
    return dict(zip(names, values, strict=True))


jax.tree_util.register_pytree_node(Elasticities, _flattened, _unflattened)
