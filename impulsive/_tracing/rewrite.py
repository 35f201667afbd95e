"""Evaluating a traced function with some of its operations replaced."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from operator import or_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

from impulsive._compile.jaxprs import alone
from impulsive._core.arrays import Array
from impulsive._core.unstable import eval_jaxpr

_JAX, OUR_FOLDER = (os.path.dirname(x) + os.sep for x in (jax.__file__, os.path.dirname(__file__)))
LIBRARY_FOLDERS = _JAX, OUR_FOLDER  # code anywhere else is the user's

# What a value moves with, continuously, while a solve runs.
FIXED, TIME, STATE = 0, 1, 2
OPAQUE = "impulsive_opaque"  # the name of a smooth function that no rule need look into


class Operation(NamedTuple):
    name: str  # a primitive's, or that of a function under `jit`
    params: dict[str, Any]
    args: list["Value"]
    evaluate: Callable[[], list[Array]]  # as it was written
    traceback: Any  # of where that was

    @property
    def moves(self) -> int:
        return max((arg.moves for arg in self.args), default=FIXED)

    @property
    def marks(self) -> int:
        return reduce(or_, (arg.marks for arg in self.args), 0)

    @property
    def is_a_call(self) -> bool:
        """Whether it is a function under `jit`, whose name may also be a primitive's."""
        return self.params.get("name") == self.name and "jaxpr" in self.params

    @property
    def is_jaxs(self) -> bool:
        """Whether it is one of JAX's own functions, which has a jaxpr."""
        return self.is_a_call and is_from_jax(self.params["jaxpr"])

    @property
    def arrays(self) -> list[Array]:
        return [arg.array for arg in self.args]

    def inside(self, jaxpr: Any, rule: "Rule") -> list["Value"]:
        """Its results, with `rule` applied within the jaxpr that it calls."""
        return rewritten(jaxpr, self.args, rule)


class Value(NamedTuple):
    array: Array
    moves: int = FIXED
    marks: int = 0  # bits that a rule has set on it, or on anything that it was made from


# Returns the results that replace an operation's, or None to leave it alone.
Rule = Callable[[Operation], list[Value] | None]


def rewritten(jaxpr: Any, args: Sequence[Value], rule: Rule) -> list[Value]:
    """The results of a jaxpr, closed or not. `rule` sees inside `jit`, but not inside loops."""
    constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    given = [*map(Value, constants), *args]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
    read = lambda var: Value(var.val) if type(var) is Literal else known[var]
    for equation in jaxpr.eqns:
        name, params, own = equation.primitive.name, equation.params, map(read, equation.invars)
        operands = list(own)
        evaluate = partial(_as_written, jaxpr, equation, operands)
        shown = params["name"] if name == "jit" else name
        operation = Operation(shown, params, operands, evaluate, equation.source_info.traceback)
        results = rule(operation)
        if results is None and name in ("jit", "remat2") and operation.name != OPAQUE:
            results = rewritten(params["jaxpr"], operands, rule)
        elif results is None:
            moves, marks = operation.moves, operation.marks
            results = [Value(x, moves if _can_move(x) else FIXED, marks) for x in evaluate()]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def is_from_jax(jaxpr: Any) -> bool:
    return (getattr(jaxpr, "jaxpr", jaxpr).debug_info.func_filename or "").startswith(_JAX)


def is_real(array: Array) -> bool:
    return jnp.issubdtype(jax.typeof(array).dtype, jnp.floating)


def _can_move(array: Array) -> bool:
    return jnp.issubdtype(jax.typeof(array).dtype, jnp.inexact)


def operations_in(jaxpr: Any) -> Iterator[tuple[str, Any]]:
    """The name and the equation of every operation, however deep."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        name = equation.primitive.name
        yield equation.params["name"] if name == "jit" else name, equation
        is_open = equation.params and equation.params.get("name") != OPAQUE
        for inner in jaxprs_in_params(equation.params) if is_open else ():
            yield from operations_in(inner)


def names_in(jaxpr: Any) -> Iterator[str]:
    return (name for name, _ in operations_in(jaxpr))


def _as_written(jaxpr: Any, equation: Any, operands: list[Value]) -> list[Array]:
    pairs = zip(equation.invars, operands, strict=True)
    given = {var: operand.array for var, operand in pairs if type(var) is not Literal}
    return eval_jaxpr(alone(jaxpr, equation), (), *given.values())
