"""How a loop runs under `vmap`.

JAX would run the members in lockstep, each taking every branch and waiting for the slowest. On a
CPU it is faster to run one member after another, or one small group after another.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from impulsive._arrays import PyTree
from impulsive._integrate.kernel import one_kernel


def batchable_kernel(function: Callable[..., PyTree], lanes: int = 1) -> Callable[..., PyTree]:
    """`function` as one kernel, which under `vmap` takes `lanes` members at a time."""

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

        def call(target: Callable[..., PyTree], member: PyTree, shared: PyTree) -> PyTree:
            given = member | shared
            return target(*jax.tree.unflatten(structure, [given[i] for i in range(len(given))]))

        together = jax.vmap(lambda member, shared: call(function, member, shared), (0, None))
        if jax.default_backend() != "cpu":
            result = together(members, shared)
        elif 1 < lanes <= 2 * size:
            group = batchable_kernel(together)
            result = _in_groups(lambda members: group(members, shared), members, size, lanes)
        else:
            result = lax.map(lambda member: call(kernel, member, shared), members)
        return result, jax.tree.map(lambda _: True, result)

    return kernel


def _in_groups(function: Callable[..., PyTree], members: PyTree, size: int, lanes: int) -> PyTree:
    groups = -(-size // lanes)
    order = jnp.minimum(jnp.arange(groups * lanes), size - 1).reshape(groups, lanes)
    result = lax.map(function, jax.tree.map(lambda leaf: leaf[order], members))
    return jax.tree.map(lambda leaf: leaf.reshape(groups * lanes, *leaf.shape[2:])[:size], result)
