"""A gradient from sensitivities, a few at a time, for a solve that cannot be replayed backwards.

That is one with a past, whose every step may be read again by many later ones; or one that
looks for extremes, which no tape holds.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._integrate.derivatives.deferred import Positions
from impulsive._integrate.derivatives.dual import along, unit_of
from impulsive._integrate.problem import Settings, SolveSpec
from impulsive._integrate.records.forward import integrate

_AT_ONCE = 8  # directions, which fill the widest vector


def gradient(
    spec: SolveSpec,
    positions: Positions,
    inputs: Any,
    settings: Settings,
    cotangents: Sequence[Array],
) -> list[Array]:
    """As `reverse.gradient`."""
    leaves = [jax.tree.leaves(inputs)[i] for i in positions]
    units = jnp.concatenate([unit_of(leaf).ravel() for leaf in leaves])
    edges = np.cumsum([leaf.size for leaf in leaves])[:-1]
    count = min(len(units), _AT_ONCE)

    def shaped(flat: Array) -> list[Array]:
        pairs = zip(jnp.split(flat, edges, -1), leaves, strict=True)
        return [numbers.reshape(*flat.shape[:-1], *leaf.shape) for numbers, leaf in pairs]

    def columns_from(first: Array) -> Array:
        chosen = (first + jnp.arange(count))[:, None] == jnp.arange(len(units))[None]
        directions = dict(zip(positions, shaped(jnp.where(chosen, units[None], 0)), strict=True))
        results, _ = integrate(spec, along(inputs, directions), settings)
        return projected(jax.tree.leaves(results.tangent), cotangents)[0]

    columns = lax.map(columns_from, jnp.arange(0, len(units), count))
    return shaped(columns.ravel()[: len(units)] / units)


def projected(tangents: Sequence[Array], cotangents: Sequence[Array]) -> list[Array]:
    """The gradient along each direction of `tangents`, as a list of one array."""
    pairs = zip(tangents, cotangents, strict=True)
    terms = [weighted(t, c[None]).sum(tuple(range(1, t.ndim))) for t, c in pairs]
    return [sum(terms[1:], terms[0])]


def weighted(tangent: Array, weight: Array) -> Array:
    """The product, but a NaN that nobody asked about, as of a batch's failed member, stays put."""
    return jnp.where(weight == 0, 0, tangent * weight)
