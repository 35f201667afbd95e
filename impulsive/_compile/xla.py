"""A jaxpr run by XLA, where generated code cannot run it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from impulsive._compile import backends
from impulsive._compile.host import HOST
from impulsive._compile.once import found_once
from impulsive._compile.pieces import in_pieces
from impulsive._compile.running.interruptible import interruptibly, is_left_behind
from impulsive._core import unstable
from impulsive._core.arrays import Array
from impulsive._core.unstable import eval_context, eval_jaxpr

FALLBACK = "impulsive_fallback"  # the operation that says why, as a number

# Members in the one batch that a function without a loop is compiled for. A batch of another size
# would take as long to compile as thousands of members take to run.
_BATCH = 64


class ThroughXla:
    def __init__(self, closed: Any, reason: int, operations: set[str]) -> None:
        self.calls_kernels, calls_python = "impulsive_kernel" in operations, HOST in operations
        has_loop = self.calls_kernels or "while" in operations
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        told = lambda own: own.replace(params={"reason": reason})
        equations = [told(own) if own.primitive.name == FALLBACK else own for own in jaxpr.eqns]
        jaxpr = jaxpr.replace(eqns=equations)
        if calls_python:  # it is then interpreted, and nothing else drops what is not needed
            jaxpr = unstable.without_dead_code(jaxpr)
        one = lambda *leaves: eval_jaxpr(jaxpr, constants, *leaves)
        self.one: Callable[..., list[Array]] = one if calls_python else jax.jit(one)
        self._batch = jax.jit(self._each, static_argnums=(0, 1))
        self._calls_python, self._has_loop = calls_python, has_loop
        self._types = [(var.aval.shape, var.aval.dtype) for var in jaxpr.outvars]
        self._x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self._whole = None if calls_python else (jaxpr, constants)

    @found_once
    def alone(self) -> Callable[..., list[Array]]:
        """As `one`, for known arrays."""
        with eval_context(), jax.enable_x64(self._x64):
            return (self._whole and in_pieces(*self._whole)) or self.one

    def traced(
        self, leaves: Sequence[Array], members: int | None, batched: Any, is_on_the_cpu: bool
    ) -> list[Array]:
        """`batched` has a flag for each argument, true if it has an axis of members."""
        if members is None:
            return self.one(*leaves)
        return self._batch(self._is_in_turn(is_on_the_cpu), batched, *leaves)

    def _is_in_turn(self, is_on_the_cpu: bool) -> bool:
        """In lockstep every member would take every branch, and wait for the slowest."""
        return self._calls_python or (self._has_loop and is_on_the_cpu)

    def run(self, leaves: Sequence[Array], members: int | None, batched: Any) -> list[np.ndarray]:
        # `alone` takes a lock that this thread may hold, so it is not left to the other one.
        with backends.on_the_cpu():
            device = jax.config.jax_default_device  # type: ignore[attr-defined]
            return interruptibly(
                partial(self._results, self.alone, device, leaves, members, batched)
            )

    def _results(
        self, one: Any, device: Any, leaves: Sequence[Array], members: int | None, batched: Any
    ) -> list[Any]:
        with jax.enable_x64(self._x64), jax.default_device(device):
            if members is None:
                return list(map(_known, one(*leaves)))
            if not members:
                return [np.empty((0, *shape), dtype) for shape, dtype in self._types]
            pairs = [(_known(x) if own else x, own) for x, own in zip(leaves, batched, strict=True)]
            rows = []
            if self._is_in_turn(backends.is_on_the_cpu()) or members < _BATCH:
                pairs = [(x if own else jax.device_put(x), own) for x, own in pairs]
                for i in range(members):
                    found = one(*(x[i] if own else x for x, own in pairs))
                    rows.append([_known(x)[None] for x in found])
                    if is_left_behind():
                        break
            elif not backends.is_on_the_cpu():
                rows.append(list(map(_known, self._batch(False, batched, *leaves))))
            else:
                for first in range(0, members, _BATCH):
                    some = np.minimum(np.arange(first, first + _BATCH), members - 1)
                    found = self._batch(
                        False, batched, *(x[some] if own else x for x, own in pairs)
                    )
                    rows.append([_known(x)[: members - first] for x in found])
            return [_joined(column) for column in zip(*rows, strict=True)]

    def _each(self, is_in_turn: bool, batched: tuple[bool, ...], *leaves: Array) -> list[Array]:
        if not is_in_turn:
            return jax.vmap(self.one, tuple(0 if own else None for own in batched))(*leaves)
        one = lambda own: self.one(*(own.get(*pair) for pair in enumerate(leaves)))
        return jax.lax.map(one, {i: leaf for i, leaf in enumerate(leaves) if batched[i]})


def _known(x: Array) -> Any:
    return np.array(x) if isinstance(x.dtype, np.dtype) else x


def _joined(parts: Sequence[Any]) -> Any:
    return (np if isinstance(parts[0], np.ndarray) else jax.numpy).concatenate(parts)
