"""A jaxpr that XLA runs piece by piece, so that the searches in it keep their own compiled code.

XLA takes seconds over a search's loops, and would do so again for each objective around them.
"""

from collections.abc import Callable
from functools import partial
from itertools import groupby
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from impulsive._compile.expansions.keys import is_key
from impulsive._compile.expansions.rules import lowered
from impulsive._compile.jaxprs import alone
from impulsive._compile.program import CALLS
from impulsive._core import unstable
from impulsive._core.arrays import Array
from impulsive._core.unstable import eval_jaxpr


def in_pieces(jaxpr: Any, constants: Any) -> Callable[..., list[Array]] | None:
    """It takes known arrays. There is none unless a search is called outside all control flow."""
    if jaxpr.effects or not any(map(_leads_to_search, jaxpr.eqns)):
        return None
    types = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in jaxpr.invars]
    closed = lowered(lambda *args: _inlined(jaxpr, constants, args), *types)
    flat = unstable.without_dead_code(closed.jaxpr)
    pieces, needed = [], set(_variables(flat.outvars))
    for _, group in groupby(reversed(flat.eqns), lambda own: _is_search(own) and id(own)):
        pieces.append(piece := _piece(flat, list(group)[::-1], needed))
        needed.update(_variables(piece[1]))
    fixed = dict(zip(flat.constvars, map(jax.device_put, closed.consts), strict=True))

    def run(*args: Array) -> list[Array]:
        known = fixed | dict(zip(flat.invars, args, strict=True))
        for function, ins, outs in reversed(pieces):
            known.update(zip(outs, function(*_read(known, ins)), strict=True))
        return _read(known, flat.outvars)

    return run


def _piece(jaxpr: Any, equations: list[Any], needed: set[Any]) -> tuple[Any, list[Any], list[Any]]:
    """A function, with its arguments and its results."""
    if _is_search(first := equations[0]):
        kernel = first.params["instance"]
        return partial(_call, kernel.xla.alone, kernel.types), first.invars, first.outvars
    made = dict.fromkeys(var for own in equations for var in own.outvars)
    read = dict.fromkeys(var for own in equations for var in _variables(own.invars))
    ins, outs = [var for var in read if var not in made], [var for var in made if var in needed]
    own = jaxpr.replace(constvars=[], invars=ins, eqns=equations, outvars=outs)
    return jax.jit(jaxpr_as_fun(ClosedJaxpr(own, ()))), ins, outs


def _call(kernel: Callable[..., list[Array]], types: Any, *args: Array) -> list[Array]:
    """With NumPy's arrays, as in a plain call. A weak type would compile it again."""
    pairs = zip(args, types, strict=True)
    return kernel(*(x if is_key(x) else np.asarray(x, dtype) for x, (_, dtype) in pairs))


def _is_search(equation: Any) -> bool:
    """Whether it calls a kernel of kernels, through XLA. A small solve would not repay a cut."""
    if equation.primitive.name != "impulsive_kernel" or equation.params["members"] is not None:
        return False
    kernel = equation.params["instance"]
    return bool(kernel.fallback) and kernel.xla.calls_kernels


def _leads_to_search(equation: Any) -> bool:
    if equation.primitive.name not in CALLS:
        return _is_search(equation)
    return any(map(_leads_to_search, _callee(equation)[0].eqns))


def _callee(equation: Any) -> tuple[Any, Any]:
    """Its jaxpr and its constants."""
    inner = next(x for x in equation.params.values() if isinstance(x, Jaxpr | ClosedJaxpr))
    return getattr(inner, "jaxpr", inner), getattr(inner, "consts", ())


def _inlined(jaxpr: Any, constants: Any, args: Any) -> list[Array]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))
    for equation in jaxpr.eqns:
        if _is_search(equation) or not _leads_to_search(equation):
            single = alone(jaxpr, equation)
            results = eval_jaxpr(single, (), *_read(known, single.invars))
        else:
            results = _inlined(*_callee(equation), _read(known, equation.invars))
        known.update(zip(equation.outvars, results, strict=True))
    return _read(known, jaxpr.outvars)


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if type(atom) is not Literal]


def _read(known: dict[Any, Array], atoms: Any) -> list[Array]:
    return [atom.val if type(atom) is Literal else known[atom] for atom in atoms]
