"""Calling a user's function of a system under JAX."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from threading import Lock
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import Array, PyTree
from impulsive._core.failures import SolveError, taking_notes
from impulsive._core.needs import meeting_needs
from impulsive._core.ranges import is_within
from impulsive._core.system import System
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
    needs: Array  # a `Need` that might mend it, or several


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
    return result, Trouble(_any_of(flags), reduce(operator.or_, notes.needs, np.int32(0)))


def _any_of(flags: list[Array]) -> Array:
    single = [flag.any() if flag.ndim else flag for flag in flags]
    return reduce(operator.or_, single) if single else np.False_


class Evaluator:
    """`Compiled`, for a function that returns its result and its needs.

    Points that have any are done again, by code that is compiled only then.
    """

    def __init__(self, function: Callable[..., Any], system: System, *example: PyTree) -> None:
        self._compile, self._lock = partial(Compiled, function, system, *example), Lock()
        self._compiled, self._x64 = {0: self._compile()}, jax.config.jax_enable_x64  # type: ignore[attr-defined]

    @property
    def shapes(self) -> PyTree:
        return self._compiled[0].shapes[0]

    def __call__(self, *args: PyTree) -> PyTree:
        return meeting_needs(lambda granted: self._with(granted)(*args))

    def each(self, *args: PyTree, in_lanes: bool | None = None) -> PyTree:
        results, needs = self._with(0).each(*args, in_lanes=in_lanes)
        for wanted in set(needs[needs != 0].tolist()):
            some = jax.tree.map(partial(np.compress, needs == wanted, axis=0), args)
            again = meeting_needs(partial(self._each_singly, some), wanted)
            for whole, part in zip(*map(jax.tree.leaves, (results, again)), strict=True):
                whole[needs == wanted] = part
        return results

    def _each_singly(self, args: PyTree, granted: int) -> tuple[PyTree, Array]:
        return self._with(granted).each(*args, in_lanes=False)

    def _with(self, granted: int) -> Compiled:
        """Call it while those needs are granted."""
        if granted not in self._compiled:
            with self._lock, jax.enable_x64(self._x64):
                self._compiled[granted] = self._compiled.get(granted) or self._compile()
        return self._compiled[granted]


def why_it_fails(function: Function, system: System) -> str:
    """The reason for a NaN, from a plain call, which can raise."""
    try:
        function(system)
    except (SolveError, ValueError) as error:
        return str(error)
    return "Its value or its derivative is NaN or infinite."


def constraint_values(value: Any, what: str, relation: str) -> jax.Array:
    """What a constraint returned, as a vector."""
    value = jnp.asarray(value).ravel()
    if value.dtype == bool:
        raise TypeError(
            f"{what} returned True or False. Return a number that is {relation} 0 where it holds: "
            f"stock - floor, not stock {relation} floor."
        )
    return jnp.where(value.imag == 0, value.real, jnp.nan).astype(float)
