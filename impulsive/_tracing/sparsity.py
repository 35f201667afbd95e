"""The structure of a flow's Jacobian.

A total, such as `u.sum()`, would make every entry non-zero. So each becomes one more unknown, with
an equation of its own, and the larger system is sparse.
"""

import hashlib
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._compile.instance import remembered
from impulsive._core.arrays import Array, real
from impulsive._core.recent import Recent
from impulsive._linear.jacobian import Structure
from impulsive._tracing.compiled import fixed_value
from impulsive._tracing.model import Model
from impulsive._tracing.rates import Rates, Values
from impulsive._tracing.rewrite import STATE, Operation, Value, is_real, operations_in

_FEWEST_TERMS, _MOST_TOTALS = 16, 16  # in one total, and from one operation

_FEW_NOISES = 4  # which are not worth the import of SciPy

_extended = Recent[Rates](16)
_analyses = Recent[list["_Analysis"]](16)
_structures = Recent[Structure](16)


class _Analysis(NamedTuple):
    exact: tuple[int, ...]  # the values of which more than the zeros matter
    key: Hashable
    structure: Structure | None


def with_totals(model: Model) -> Rates:
    """Of the state, any payoff, and a change of each total: the rates, and then the totals."""
    if known := _extended.get(model.rates):
        return known
    rates, size = model.rates, model.layout.size
    first = size + model.integrals

    def extended(values: Values, t: Array, x: Array) -> Array:
        totals: list[Array] = []

        def rule(operation: Operation) -> list[Value] | None:
            if operation.name == operation.params.get("name") and "jaxpr" in operation.params:
                inside = (own for _, own in operations_in(operation.params["jaxpr"]))
                if any(
                    _sums(e.primitive.name, e.params, e.invars[0].aval) for e in inside if e.invars
                ):
                    return None
                # It stays whole, for switches are known by the names of JAX's functions.
                return [Value(x, operation.moves * is_real(x)) for x in operation.evaluate()]
            if operation.moves != STATE or not _sums(
                operation.name, operation.params, operation.arrays[0]
            ):
                return None
            (total,) = operation.evaluate()
            if not 0 < total.size <= _MOST_TOTALS:
                return None
            start = first + sum(map(len, totals))
            totals.append(total.ravel().astype(float))
            change = jnp.pad(x, (0, max(start + total.size - len(x), 0)))[start:][: total.size]
            return [
                Value(
                    lax.stop_gradient(total) + change.reshape(total.shape).astype(total.dtype),
                    STATE,
                )
            ]

        return jnp.concatenate([rates.under(rule, values, t, x[:size]), *totals])

    whole = jax.eval_shape(extended, *rates.types)
    types = *rates.types[:2], jax.ShapeDtypeStruct(whole.shape, real())
    return _extended.keep(rates, Rates(extended, rates.names, types))


def _sums(name: str, params: Any, x: Any) -> bool:
    if name not in ("reduce_sum", "dot_general") or not jnp.issubdtype(x.dtype, jnp.floating):
        return False
    axes = params["axes"] if name == "reduce_sum" else params["dimension_numbers"][0][0]
    return math.prod(x.shape[axis] for axis in axes) >= _FEWEST_TERMS


def structure_for(model: Model, values: Values) -> Structure | None:
    """None if it is too dense to factor. It depends on the values: on a matrix's zeros, say."""
    known = [*map(fixed_value, values), *[None] * (len(model.types) - len(values))]
    analyses = _analyses.keep(model.rates, [])
    for analysis in analyses:
        if analysis.key == _key(known, analysis.exact):
            return analysis.structure
    everything = model.digest and f"{model.digest} {_key(known, range(len(known)))}"
    exact, structure = remembered(everything, "structure", lambda: _analysed(model, known))
    if structure is not None:
        structure = _structures.keep(structure.digest, structure)
    analyses[:] = _Analysis(exact, _key(known, exact), structure), *analyses[:3]
    return structure


def noise_groups(model: Model) -> np.ndarray:
    """A number for each noise. Those that share one do not change each other's sizes."""
    noise = model.noise_rates.jaxpr
    if noise.out_avals[0].ndim > 1 or model.noises <= _FEW_NOISES:
        return np.arange(model.noises)
    from impulsive._linear.analysis import colours_of
    from impulsive._linear.pattern import TooDenseError, pattern_of

    try:
        return colours_of(pattern_of(noise, [None] * (len(noise.in_avals) - 1))[0].tocsc())
    except TooDenseError:
        return np.arange(model.noises)


def _key(known: list[Any], exact: Any) -> str:
    digest = hashlib.sha256()
    for i, x in enumerate(known):
        digest.update(b"?" if x is None else (x if i in exact else np.packbits(x != 0)).tobytes())
    return digest.hexdigest()


def _analysed(model: Model, known: list[Any]) -> tuple[tuple[int, ...], Structure | None]:
    from impulsive._linear.analysis import structure_of
    from impulsive._linear.pattern import TooDenseError, pattern_of

    try:
        pattern, exact = pattern_of(with_totals(model).jaxpr, [*known, None])
        return tuple(exact), structure_of(pattern, can_transpose="while" not in model.operations)
    except TooDenseError:
        return tuple(range(len(known))), None
