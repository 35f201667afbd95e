"""What a payoff, a guard or a condition returned, checked and in one form."""

from typing import Any

import jax
import jax.numpy as jnp

from impulsive._core.arrays import Array
from impulsive._core.state import Layout


def one(result: Any, source: str, otherwise: str = "") -> Array:
    number = _as_array(result, source, "one number")
    if number.size != 1:
        raise ValueError(
            f"{source} must return one number, but it returned shape {number.shape}. Pick one "
            f"component, as in y[0], or combine them, as in y.sum().{otherwise}"
        )
    return number.astype(float).reshape(())


def level(result: Any, source: str) -> Array:
    _refuse_booleans(_as_array(result, source, "one number"), source, "When")
    return one(result, source, " For a guard on each component, use WhenEach.")[None]


def levels(result: Any, source: str) -> Array:
    numbers = _as_array(result, source, "a 1-d array")
    _refuse_booleans(numbers, source, "WhenEach")
    if numbers.ndim != 1 or not numbers.size:
        raise ValueError(
            f"{source} must return a 1-d array with an entry for each guard, but it returned shape "
            f"{numbers.shape}. Flatten it with .ravel(), or for a single number use When."
        )
    return numbers.astype(float)


def rates(result: Any, source: str) -> Array:
    numbers = _as_array(result, source, "a number or a 1-d array")
    if numbers.ndim > 1 or not numbers.size:
        raise ValueError(
            f"{source} must be a number, or a 1-d array with an entry for each hazard, but it has "
            f"shape {numbers.shape}. Flatten it with .ravel()."
        )
    return numbers.astype(float)


def noise(layout: Layout, result: Any, source: str) -> Array:
    """A vector for independent noises, and else a matrix."""
    try:
        return layout.flatten_result(result, source)
    except ValueError as error:
        is_row = len(layout.shapes) == 1 and len(layout.shapes[0]) <= 1
        matrix = _as_array(result, source, "an array") if is_row else None
        if (
            matrix is None
            or matrix.ndim != 2
            or len(matrix) != layout.size - layout.unseen
            or not matrix.size
        ):
            raise ValueError(
                f"{error} Or, for a 1-d state whose components share noises, return a matrix with "
                "a row for each component and a column for each noise."
            ) from None
    return matrix.astype(float)


def condition(result: Any, source: str) -> Array:
    """1 where it holds and else 0, so that NaN can mark a read past the end of an array."""
    holds = _as_array(result, source, "one boolean")
    if holds.dtype != bool or holds.size != 1:
        raise TypeError(
            f"{source} must return one boolean, but it returned {holds.dtype} of shape "
            f"{holds.shape}. Write a comparison such as y[0] > level, and combine several with "
            "&, |, .any() or .all()."
        )
    return holds.astype(float).reshape(())


def _as_array(result: Any, source: str, wanted: str) -> Array:
    try:
        return jnp.asarray(result)
    except (TypeError, ValueError) as error:
        if isinstance(error, jax.errors.JAXTypeError):
            raise
        raise TypeError(f"{source} must return {wanted}, not {type(result).__name__}.") from None


def _refuse_booleans(numbers: Array, source: str, trigger: str) -> None:
    if numbers.dtype == bool:
        raise TypeError(
            f"{source} returned True or False, but a guard is a number that crosses zero. Write "
            f"{trigger}(lambda t, y, p: y - level, direction=+1) in place of y > level."
        )
