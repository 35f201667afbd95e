"""Jaxprs made from others."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from impulsive._core.unstable import eval_jaxpr


def alone(jaxpr: Any, equation: Any) -> Any:
    """One of a jaxpr's equations, as a function of its distinct variables."""
    given = list(dict.fromkeys(var for var in equation.invars if type(var) is not Literal))
    return jaxpr.replace(constvars=[], invars=given, eqns=[equation], outvars=equation.outvars)


def derivative_of(closed: Any) -> Any:
    """The jaxpr of its change, when every real argument moves."""
    kinds = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in closed.in_avals]
    moving = [i for i, kind in enumerate(kinds) if jnp.issubdtype(kind.dtype, jnp.floating)]

    def derivative(constants: list[Any], given: list[Any], changes: dict[int, Any]) -> Any:
        def of_moving(moved: dict[int, Any]) -> Any:
            merged = [moved.get(*pair) for pair in enumerate(given)]
            return eval_jaxpr(closed.jaxpr, constants, *merged)

        return jax.jvp(of_moving, ({i: given[i] for i in moving},), (changes,))

    return jax.make_jaxpr(derivative)(closed.consts, kinds, {i: kinds[i] for i in moving})
