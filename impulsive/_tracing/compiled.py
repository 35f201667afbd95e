"""A user's function of a system as compiled code. It is traced at each use, and so never stale."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from impulsive._compile.backends import wants_generated_code
from impulsive._compile.instance import Given, Instance
from impulsive._compile.pauses import unpaused
from impulsive._core.arrays import PyTree, real
from impulsive._core.recent import Recent
from impulsive._core.system import System
from impulsive._core.unstable import Tracer
from impulsive._tracing.fresh import trace

_instances = Recent[Instance](32)
_held: ContextVar[dict[int, Any] | None] = ContextVar("held", default=None)


def fixed_value(array: Any) -> np.ndarray | None:
    """What `array` is, if that is known: also of a parameter that compiled code will be given."""
    array = (_held.get() or {}).get(id(array), array)
    is_known = not isinstance(array, Tracer) and isinstance(array.dtype, np.dtype)
    return np.asarray(array) if is_known else None


class Compiled:
    """`function(system, *args)`, for `args` like `example`. It takes and returns NumPy arrays."""

    def __init__(self, function: Callable[..., PyTree], system: System, *example: PyTree) -> None:
        leaves, structure = jax.tree.flatten(system)
        leaves = [x if hasattr(x, "dtype") else np.asarray(x) for x in leaves]

        def call(traced: list[Any], *args: PyTree) -> PyTree:
            token = _held.set(dict(zip(map(id, traced), leaves, strict=True)))
            try:
                return function(jax.tree.unflatten(structure, traced), *args)
            finally:
                _held.reset(token)

        found = unpaused(lambda: trace(call, leaves, *example, differentiated=False))
        key = found.program.key, wants_generated_code()
        self._instance = _instances.keep(key, Given(found.jaxpr, found.program))
        given = [*found.arrays, *(np.asarray(x, real()) for x in found.numbers), *leaves]
        self._fixed = self._typed(given, 0)
        self.shapes = found.shapes
        self._structure: Any = jax.tree.structure(found.shapes)

    def __call__(self, *args: PyTree) -> PyTree:
        own = self._typed(jax.tree.leaves(args), len(self._fixed))
        return self._structure.unflatten(self._instance.run(self._fixed + own))

    def each(self, *args: PyTree, in_lanes: bool | None = None) -> PyTree:
        """The results for many `args`, which like them have the members on their first axis.

        Code for lanes is compiled apart, so a search keeps to one kind. By default the number of
        members decides.
        """
        own = self._typed(jax.tree.leaves(args), len(self._fixed))
        batched = (False,) * len(self._fixed) + (True,) * len(own)
        lanes = None if in_lanes is None else self._instance.lanes_for(2**20 if in_lanes else 1)
        results = self._instance.run(self._fixed + own, len(own[0]), batched, lanes)
        return self._structure.unflatten(results)

    def _typed(self, leaves: list[Any], first: int) -> list[Any]:
        pairs = zip(leaves, self._instance.types[first:], strict=False)
        return [
            np.asarray(x, dtype) if isinstance(dtype, np.dtype) else x for x, (_, dtype) in pairs
        ]
