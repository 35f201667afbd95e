"""The values that a parameter may take, written as an interval: "(0, inf)", "[0, 1]"."""

from functools import cache
from typing import Any

import numpy as np

from impulsive._core.arrays import Array, is_numeric, is_traced


def is_within(value: Array, interval: str) -> Array:
    low, high = _ends(interval)
    above = value >= low if interval[0] == "[" else value > low
    below = value <= high if interval[-1] == "]" else value < high
    return above & below


def check_range(name: str, value: Any, interval: str) -> None:
    """Refuse a parameter outside its interval, if its value is known."""
    if not is_numeric(value):
        raise TypeError(f"The parameter {name} must be a number, not {value!r}.")
    if isinstance(value, float) and is_within(value, interval):
        return
    if not is_traced(value):
        outside = np.asarray(value)[~is_within(np.asarray(value), interval)]
        if outside.size:
            raise ValueError(
                f"The parameter {name} must be in {interval}, but it "
                f"{'holds' if np.ndim(value) else 'is'} {outside[0]:g}."
            )


@cache
def _ends(interval: str) -> tuple[float, float]:
    if interval[0] not in "[(" or interval[-1] not in "])" or interval.count(",") != 1:
        raise ValueError(f'A range is written as "[0, 1]" or "(0, inf)", not {interval!r}.')
    low, high = interval[1:-1].split(",")
    return float(low), float(high)
