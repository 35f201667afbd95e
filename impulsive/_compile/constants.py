"""A jaxpr with its constants as arguments, so that other values of them share its compiled code."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal, Var

from impulsive._core.arrays import real


class Opened(NamedTuple):
    """`jaxpr` takes the `arrays`, then the `numbers`, and then what it took before."""

    jaxpr: Any
    arrays: list[Any]
    numbers: list[float]


def opened(closed: Any) -> Opened:
    jaxpr, variables, numbers = closed.jaxpr, [], []

    def lifted(atom: Any) -> Any:
        if not _is_number(atom):
            return atom
        variables.append(Var(atom.aval))
        numbers.append(float(np.asarray(atom.val)))
        return variables[-1]

    def with_lifted(equation: Any) -> Any:
        if not any(type(atom) is Literal for atom in equation.invars):
            return equation
        kept = equation.invars[1:] if _gains_from_its_constant(equation) else []
        operands = equation.invars[: len(equation.invars) - len(kept)]
        return equation.replace(invars=[*map(lifted, operands), *kept])

    equations, results = list(map(with_lifted, jaxpr.eqns)), list(map(lifted, jaxpr.outvars))
    arguments = [*jaxpr.constvars, *variables, *jaxpr.invars]
    jaxpr = jaxpr.replace(constvars=[], invars=arguments, eqns=equations, outvars=results)
    return Opened(jaxpr, list(closed.consts), numbers)


def _is_number(atom: Any) -> bool:
    aval: Any = atom.aval
    return type(atom) is Literal and (aval.dtype, aval.shape) == (real(), ())


def _gains_from_its_constant(equation: Any) -> bool:
    """A whole power, and a division by a power of two, compile to multiplications."""
    name, last = equation.primitive.name, equation.invars[-1]
    if name not in ("pow", "div") or not _is_number(last):
        return False
    number = float(np.asarray(last.val))
    return number.is_integer() if name == "pow" else abs(math.frexp(number)[0]) == 0.5
