"""A parameter that `draws` sets has no other value, so moving it moves nothing."""

from functools import partial
from typing import Any

import numpy as np

from impulsive._core.arrays import PyTree, is_traced
from impulsive._core.failures import Search, current_search
from impulsive._core.system import System
from impulsive._integrate import moving_leaves, unless_biased
from impulsive._tracing.places import warn_the_user


def warn_if_moved(system: System, columns: dict[str, Any]) -> None:
    """Draws that are themselves made from the parameter do move with it."""
    search = current_search()
    for name, column in columns.items():
        value = system.params[name]
        if search is not None and name in search.names and _stays(search, name, value, column):
            _warn("A sweep or a search", name)
        elif is_traced(value):
            unless_biased(partial(_of_a_derivative, name), (value, column))


def _stays(search: Search, name: str, value: PyTree, column: Any) -> bool:
    if not search.is_plain or is_traced((value, column)):
        return not is_traced(column)
    first_value, first_column = search.memory.setdefault(name, (value, column))
    return not np.array_equal(value, first_value) and np.array_equal(column, first_column)


def _of_a_derivative(name: str, tangents: PyTree, order: int) -> None:
    if moving_leaves(tangents[0]) and not moving_leaves(tangents[1]):
        _warn("A derivative", name)


def _warn(mover: str, name: str) -> None:
    warn_the_user(
        f"{mover} moves {name!r}, but the ensemble's draws set that in every run, so it changes "
        f"nothing. Draw a factor instead, and have the model multiply {name!r} by it."
    )
