"""Sorting, running totals and convolutions."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._compile.expansions.rules import EXPANSIONS, expands

# Beyond this size XLA's own sort repays the cost of leaving the generated code.
_LONGEST_SORT = 512


@expands("sort")
def _sort(*operands: Array, dimension: int, num_keys: int, **_: Any) -> Any:
    """By counting what comes before each entry, which needs no branches."""
    size = operands[0].shape[dimension]
    if size > _LONGEST_SORT or any(jnp.iscomplexobj(x) for x in operands):
        return NotImplemented
    if size < 2:
        return operands
    rows, positions = [jnp.moveaxis(x, dimension, -1) for x in operands], jnp.arange(size)
    earlier = positions[None] < positions[:, None]
    for key in rows[num_keys - 1 :: -1]:
        own, other = key[..., :, None], key[..., None, :]
        less = (other < own) | ((own != own) & (other == other))
        more = (other > own) | ((other != other) & (own == own))
        earlier = less | (~more & earlier)
    rank = earlier.sum(-1)
    order = jnp.where(rank[..., None, :] == positions[:, None], positions, 0).sum(-1)
    return [jnp.moveaxis(jnp.take_along_axis(x, order, -1), -1, dimension) for x in rows]


@expands("top_k")
def _top(x: Array, *, k: int, axis: int = -1, **_: Any) -> Any:
    """Of equal entries the first comes first, so it is sorted from the end."""
    axis %= x.ndim
    both = x, lax.broadcasted_iota(np.int32, x.shape, axis)
    rising = lax.sort([lax.rev(own, [axis]) for own in both], axis)
    return [lax.slice_in_dim(lax.rev(own, [axis]), 0, k, axis=axis) for own in rising]


def _running(combine: Callable[..., Array], x: Array, *, axis: int, reverse: bool) -> Array:
    if x.shape[axis] < 2:
        return x
    rows = jnp.moveaxis(lax.rev(x, [axis]) if reverse else x, axis, 0)
    later = lax.scan(lambda total, row: (combine(total, row),) * 2, rows[0], rows[1:])[1]
    totals = jnp.moveaxis(jnp.concatenate([rows[:1], later]), 0, axis)
    return lax.rev(totals, [axis]) if reverse else totals


for _name, _combine in {"sum": lax.add, "prod": lax.mul, "max": lax.max, "min": lax.min}.items():
    EXPANSIONS[f"cum{_name}"] = partial(_running, _combine)
EXPANSIONS["cumlogsumexp"] = partial(_running, jnp.logaddexp)


@expands("conv_general_dilated")
def _convolution(x: Array, weights: Array, *, dimension_numbers: Any, **options: Any) -> Any:
    """A sum of shifted copies of `x`, one for each place in the window."""
    dtype = options["preferred_element_type"] or x.dtype
    x = x.transpose(dimension_numbers.lhs_spec).astype(dtype)
    weights = weights.transpose(dimension_numbers.rhs_spec).astype(dtype)
    ends = zip(options["padding"], options["lhs_dilation"], strict=True)
    pads = [(0, 0, 0)] * 2 + [(low, high, gap - 1) for (low, high), gap in ends]
    x = lax.pad(x, jnp.zeros((), dtype), pads)
    window, gaps = weights.shape[2:], options["rhs_dilation"]
    spans = [n - (k - 1) * gap for n, k, gap in zip(x.shape[2:], window, gaps, strict=True)]
    if not (x.size and weights.size and min(spans, default=1) > 0):
        return NotImplemented

    # From here on the axes are: batch, group, feature of the result, feature of `x`, and space.
    groups = options["feature_group_count"] * options["batch_group_count"]
    if options["batch_group_count"] > 1:
        x = x.reshape(groups, -1, *x.shape[1:]).swapaxes(0, 1)
    x = x.reshape(len(x), groups, 1, -1, *x.shape[x.ndim - len(window) :])
    rows = weights.reshape(groups, -1, x.shape[3], math.prod(window))
    rows = jnp.expand_dims(jnp.moveaxis(rows, -1, 0), range(4, x.ndim))
    strides = (...,) + tuple(slice(None, None, step) for step in options["window_strides"])

    def term(place: Array) -> Array:
        corner = [i * gap for i, gap in zip(jnp.unravel_index(place, window), gaps, strict=True)]
        shifted = lax.dynamic_slice(x, [0 * place] * 4 + corner, (*x.shape[:4], *spans))
        return (shifted[strides] * rows[place]).sum(3, dtype=dtype)

    total = lax.fori_loop(1, len(rows), lambda i, total: total + term(i), term(jnp.array(0)))
    total = total.reshape(len(x), -1, *total.shape[3:])
    return total.transpose(np.argsort(dimension_numbers.out_spec))
