"""A jaxpr cannot be pickled, so a model is stored as the functions that it was traced from."""

import pickle
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any

import jax

from impulsive._core.system import System

_is_storing = ContextVar("is_storing", default=False)


class Origin:
    """The last system that gave a model, without its values."""

    def __init__(self, trace: Callable[..., Any]) -> None:
        self._trace = trace  # from a system, its shapes and more, to a model and its keys

    def note(self, system: System, shapes: Any, keys: list[Hashable]) -> None:
        self._last = jax.tree.structure(system), shapes, keys

    def reduced(self, *args: Any) -> Any:
        """For `__reduce__`."""
        import cloudpickle

        if _is_storing.get():  # the functions belong to an object that holds their own solution
            return type(None), ()
        structure, shapes, keys = self._last
        system = jax.tree.unflatten(structure, shapes)
        if self._trace(system, shapes, *args)[1] != keys:
            raise pickle.PicklingError(
                "The system's functions have changed since this result was computed, so it cannot "
                "be stored with them. Solve again, or store the arrays that you need."
            )
        token = _is_storing.set(True)
        try:
            # Apart from the rest, so that the functions are whole by the time they are traced.
            return _loaded, (self._trace, cloudpickle.dumps((system, shapes)), args)
        finally:
            _is_storing.reset(token)


def _loaded(trace: Callable[..., Any], stored: bytes, args: Any) -> Any:
    return trace(*pickle.loads(stored), *args)[0]
