"""Compiled code for users' functions of a system, reused for as long as they behave the same."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from threading import Lock
from typing import Any

import jax
import numpy as np

from impulsive._arrays import PyTree, real
from impulsive._system import System
from impulsive._tracing.snapshot import Snapshot

_CACHE_SIZE = 32
_cache: OrderedDict[Hashable, Any] = OrderedDict()
_lock = Lock()


def compiled(
    worker: Callable[..., PyTree], fixed: Hashable, functions: Any, system: System, *example: PyTree
) -> Callable[..., PyTree]:
    """`worker(fixed, functions, system, *args)`, for `args` like `example`; NumPy in and out."""
    leaves, structure = jax.tree.flatten(system)
    arguments, layout = jax.tree.flatten((leaves, example))
    outline = (worker, fixed, type(system), real(), layout, *map(jax.typeof, arguments))
    attributes = {name: value for name, value in vars(system).items() if name != "_leaves"}
    roots = [functions, attributes | {"solver": type(system.solver)}]
    with _lock:
        before = Snapshot(roots)
        key = (outline, before.key)
        if key not in _cache:
            call = lambda leaves, *args: worker(
                fixed, functions, jax.tree.unflatten(structure, leaves), *args
            )
            code = jax.jit(call).lower(leaves, *example).compile()
            Snapshot(roots).ignore_changes_since(before)
            key = (outline, Snapshot(roots).key)
            _cache[key] = code
            if len(_cache) > _CACHE_SIZE:
                _cache.popitem(last=False)
        _cache.move_to_end(key)
        code = _cache[key]
    leaves = jax.device_put(leaves)
    return lambda *args: jax.tree.map(np.asarray, code(leaves, *args))
