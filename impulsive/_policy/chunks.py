"""Evaluating a function of a system at many points: in chunks, on every core or on Dask."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._arrays import Array, PyTree, is_number_list, is_numeric, real
from impulsive._policy.compiled import compiled
from impulsive._policy.objective import Function, call_traced
from impulsive._system import System

Points = dict[str, np.ndarray]  # for each swept name, its value at each point of a chunk
Evaluated = tuple[PyTree, np.ndarray]  # the values, and which points failed


def cores() -> int:
    available = getattr(os, "sched_getaffinity", None)
    return len(available(0)) if available else os.cpu_count() or 1


def compile_chunk(fn: Function, system: System, example: Points) -> Callable[[Points], Evaluated]:
    """`fn` over a chunk of points like `example`."""
    return compiled(_chunk, None, fn, system, example)


def _chunk(_: None, fn: Function, system: System, points: dict[str, Array]) -> tuple[PyTree, Array]:
    def as_array(leaf: Any) -> Array:
        if not (is_numeric(leaf) or is_number_list(leaf)):
            raise TypeError(
                f"fn must return numbers, or a dict of them, not {type(leaf).__name__}."
            )
        return jnp.asarray(leaf)

    def one(point: dict[str, Array]) -> tuple[PyTree, Array]:
        value, failed = call_traced(fn, system.replace(**point), "the swept function")
        return jax.tree.map(
            as_array, value, is_leaf=lambda x: type(x) is list and is_number_list(x)
        ), failed

    return jax.vmap(one)(points)


def on_threads(
    evaluate: Callable[[Points], Evaluated], chunks: Iterable[Points]
) -> Iterator[Evaluated]:
    with ThreadPoolExecutor(cores()) as pool:
        yield from _in_order(lambda chunk: pool.submit(evaluate, chunk), chunks, 4 * cores())


def on_dask(
    client: Any, fn: Function, system: System, chunks: Iterable[Points]
) -> Iterator[Evaluated]:
    if not all(hasattr(client, name) for name in ("submit", "nthreads")):
        raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    import cloudpickle

    # A task rather than scattered data, so that Dask can make it again if its worker dies.
    job = client.submit(bytes, cloudpickle.dumps((fn, system)), pure=False)
    x64, threads = real() == np.float64, max(sum(client.nthreads().values()), 1)
    submit = lambda chunk: client.submit(_on_worker, job, x64, chunk, pure=False)
    yield from _in_order(submit, chunks, 8 * threads)


def _on_worker(job: bytes, x64: bool, points: Points) -> Evaluated:
    with jax.enable_x64(x64):
        return compile_chunk(*_load(job, x64), points)(points)


@lru_cache(maxsize=4)
def _load(job: bytes, x64: bool) -> tuple[Function, System]:
    import cloudpickle

    return cloudpickle.loads(job)


def _in_order(
    submit: Callable[[Points], Any], chunks: Iterable[Points], window: int
) -> Iterator[Evaluated]:
    """The chunks' results, with at most `window` in flight so that memory stays bounded."""
    pending: deque[Any] = deque()
    try:
        for chunk in chunks:
            pending.append(submit(chunk))
            if len(pending) >= window:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
