"""Calling a user's function of a system under JAX."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from threading import Lock
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._arrays import Array, PyTree
from impulsive._failures import SolveError, stiff_by_default, taking_notes
from impulsive._ranges import is_within
from impulsive._system import System
from impulsive._tracing.compiled import Compiled
from impulsive._tracing.mistakes import advice_for

Function = Callable[[System], Any]


def check_function(function: object, what: str, call: str) -> None:
    if not callable(function):
        raise TypeError(
            f"{what} must be a function of a system, not {type(function).__name__}. "
            f"The call is {call}."
        )


class Trouble(NamedTuple):
    failed: Array
    stiff: Array  # whether a stiff solver might mend it


def call_traced(function: Function, system: System, what: str) -> tuple[PyTree, Trouble]:
    """`function(system)`, and what went wrong in the computations in it."""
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
    return result, Trouble(_any_of(flags), _any_of(notes.stiffness))


def _any_of(flags: list[Array]) -> Array:
    single = [flag.any() if flag.ndim else flag for flag in flags]
    return reduce(operator.or_, single) if single else np.False_


class Evaluator:
    """`Compiled`, for a function that returns its result and whether it met a stiff flow.

    Such points are done again with a stiff solver, which is compiled only then.
    """

    def __init__(self, function: Callable[..., Any], system: System, *example: PyTree) -> None:
        self._compile, self._lock = partial(Compiled, function, system, *example), Lock()
        self._usual, self._x64 = self._compile(), jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self._stiff: Compiled | None = None

    def __call__(self, *args: PyTree) -> PyTree:
        result, is_stiff = self._usual(*args)
        return self._for_stiff()(*args)[0] if is_stiff else result

    def each(self, *args: PyTree, in_lanes: bool | None = None) -> PyTree:
        results, is_stiff = self._usual.each(*args, in_lanes=in_lanes)
        if is_stiff.any():
            some = jax.tree.map(lambda x: np.asarray(x)[is_stiff], args)
            again = self._for_stiff().each(*some, in_lanes=False)[0]
            for whole, part in zip(*map(jax.tree.leaves, (results, again)), strict=True):
                whole[is_stiff] = part
        return results

    def _for_stiff(self) -> Compiled:
        with self._lock, stiff_by_default(True), jax.enable_x64(self._x64):
            self._stiff = self._stiff or self._compile()
        return self._stiff


def why_it_fails(function: Function, system: System) -> str:
    """The reason for a NaN, from a plain call, which can raise."""
    try:
        function(system)
    except (SolveError, ValueError) as error:
        return str(error)
    return "Its value or its derivative is NaN or infinite."
