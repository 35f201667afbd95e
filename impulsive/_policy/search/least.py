"""A constraint on the least of many numbers, as one constraint on each of them.

`ys.min() - floor` has a kink wherever two entries tie, and at an optimum many do. An optimiser then
sees one of them at a time. `ys - floor` is the same constraint, and is smooth.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from impulsive._tracing.rewrite import Value, rewritten

_MOST_ENTRIES = 4096
_EXTREMES = {"reduce_min": 1, "reduce_max": -1}
_ARITHMETIC: dict[str, Callable[..., jax.Array]] = {
    "add": jnp.add,
    "sub": jnp.subtract,
    "mul": jnp.multiply,
    "div": jnp.divide,
    "neg": jnp.negative,
    "convert_element_type": jnp.asarray,
}

# An equation, and which of its operands leads to the extreme.
Link = tuple[Any, int]


def by_entry(compute: Callable[[], tuple[jax.Array, Any]]) -> tuple[jax.Array, Any]:
    """`compute()`, with its first result spread over the entries of which it is the least."""
    closed, shapes = jax.make_jaxpr(compute, return_shape=True)()
    jaxpr = closed.jaxpr
    makers = {id(var): equation for equation in jaxpr.eqns for var in equation.outvars}
    chain = (
        _chain(makers, jaxpr.outvars[0], 1) if jnp.ndim(jax.tree.leaves(shapes)[0]) == 0 else None
    )
    if chain is None:
        return compute()
    operands = [var for equation, _ in chain for var in equation.invars]
    whole = jaxpr.replace(constvars=[], invars=jaxpr.constvars, outvars=[*jaxpr.outvars, *operands])
    found = [x.array for x in rewritten(whole, list(map(Value, closed.consts)), lambda _: None)]
    value, others = jax.tree.unflatten(jax.tree.structure(shapes), found[: len(jaxpr.outvars)])
    given = iter(found[len(jaxpr.outvars) :])
    entries = next(given).ravel()
    for equation, position in chain[1:]:
        arguments = [next(given) for _ in equation.invars]
        arguments[position] = entries
        entries = _ARITHMETIC[equation.primitive.name](*arguments)
    # A factor that was taken to be positive may not be. The constraint then stays as it was.
    is_same = entries.min() >= value - 1e-12 * jnp.abs(entries).max()
    return jnp.where(is_same, entries, value), others


def _chain(makers: dict[int, Any], var: Any, sign: int) -> list[Link] | None:
    """The equations from an extreme to `var`, if `sign * var` is the least of what they give."""
    if (equation := makers.get(id(var))) is None or var.aval.shape:
        return None
    name, operands = equation.primitive.name, equation.invars
    if name in _EXTREMES:
        is_wanted = _EXTREMES[name] == sign and 1 < operands[0].aval.size <= _MOST_ENTRIES
        return [(equation, 0)] if is_wanted else None
    if name not in _ARITHMETIC or not jnp.issubdtype(var.aval.dtype, jnp.floating):
        return None
    for position, operand in enumerate(operands[:1] if name == "div" else operands):
        other = operands[position - 1]
        is_negative = name in ("mul", "div") and type(other) is Literal and other.val < 0
        turns = is_negative or name == "neg" or (name == "sub" and position == 1)
        if chain := _chain(makers, operand, -sign if turns else sign):
            return [*chain, (equation, position)]
    return None
