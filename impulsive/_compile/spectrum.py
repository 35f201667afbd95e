"""Eigenvalues as real and imaginary parts, for generated code has no complex numbers."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive

from impulsive._core import unstable
from impulsive._core.arrays import Array
from impulsive._core.unstable import ShapedArray


def spectrum(matrix: Array) -> tuple[Array, Array]:
    """They have no derivatives. Entries that are not finite count as 0."""
    matrix = jax.lax.stop_gradient(jnp.where(jnp.abs(matrix) < jnp.inf, matrix, 0))
    if len(matrix) < 2:
        return matrix.ravel(), jnp.zeros(len(matrix))
    if len(matrix) > 2:
        return tuple(_primitive.bind(matrix))
    # A formula saves importing LAPACK, which takes a tenth of a second.
    size = jnp.maximum(jnp.abs(matrix).max(), 1)
    (a, b), (c, d) = matrix
    square = ((a - d) / size / 2) ** 2 + (b / size) * (c / size)
    root, mean = size * jnp.sqrt(jnp.abs(square)), (a + d) / 2
    large = mean + jnp.where(mean < 0, -root, root)
    small = jnp.where(large == 0, 0, a / large * d - b / large * c)
    real = jnp.where(square < 0, mean, jnp.stack([large, small]))
    return real, jnp.where(square < 0, jnp.stack([root, -root]), 0)


def _through_xla(matrix: Array) -> list[Array]:
    values = jnp.linalg.eigvals(matrix)
    return [values.real, values.imag]


def _batch(args: Any, axes: Any) -> Any:
    return jax.lax.map(_primitive.bind, jnp.moveaxis(args[0], axes[0], 0)), (0, 0)


_primitive = Primitive("impulsive_eigenvalues")
_primitive.multiple_results = True
_primitive.def_impl(_through_xla)
_primitive.def_abstract_eval(lambda x: [ShapedArray(x.shape[:1], x.dtype)] * 2)
unstable.define_lowering(_primitive, _through_xla)
unstable.define_batching(_primitive, _batch)
