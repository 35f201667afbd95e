"""Calling a user's function of a system under JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from impulsive._arrays import Array, PyTree
from impulsive._failures import SolveError, taking_notes
from impulsive._ranges import is_within
from impulsive._system import System
from impulsive._tracing.mistakes import advice_for

Function = Callable[[System], Any]


def check_function(function: object, what: str, call: str) -> None:
    if not callable(function):
        raise TypeError(
            f"{what} must be a function of a system, not {type(function).__name__}. "
            f"The call is {call}."
        )


def call_traced(function: Function, system: System, what: str) -> tuple[PyTree, Array]:
    """`function(system)`, and whether a computation in it failed."""
    with taking_notes() as notes:
        try:
            result = function(system)
        except jax.errors.JAXTypeError as error:
            raise TypeError(f"In {what}: {advice_for(error, None)}") from error
    flags = notes.failures
    if system.ranges:
        known = system.params
        ranges = [(known[name], span) for name, span in system.ranges.items() if name in known]
        flags += [~is_within(jnp.asarray(value), span) for value, span in ranges]
    return result, jnp.array([flag.any() for flag in flags], bool).any()


def why_it_fails(function: Function, system: System) -> str:
    """The reason for a NaN, from a plain call, which can raise."""
    try:
        function(system)
    except (SolveError, ValueError) as error:
        return str(error)
    return "Its value or its derivative is NaN or infinite."
