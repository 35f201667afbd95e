"""How a loop runs under `vmap`.

JAX would run the members in lockstep, each taking every branch and waiting for the slowest. On a
CPU it is faster to run one member after another; docs/speed.md has the gain.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap

from impulsive._arrays import PyTree
from impulsive._compile.kernel import one_kernel


def batchable_kernel(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function` as one kernel, which under `vmap` runs once for each member."""

    @custom_vmap
    @jax.jit
    def kernel(*args: PyTree) -> PyTree:
        return one_kernel(function, *args)

    @kernel.def_vmap
    def rule(size: int, batched: Any, *args: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(args)
        flags = jax.tree.leaves(batched)
        members = {i: leaf for i, leaf in enumerate(leaves) if flags[i]}
        shared = {i: leaf for i, leaf in enumerate(leaves) if not flags[i]}

        def call(target: Callable[..., PyTree], member: PyTree) -> PyTree:
            given = member | shared
            return target(*jax.tree.unflatten(structure, [given[i] for i in range(len(given))]))

        if jax.default_backend() == "cpu":
            result = lax.map(partial(call, kernel), members)
        else:
            result = jax.vmap(partial(call, function))(members)
        return result, jax.tree.map(lambda _: True, result)

    return kernel
