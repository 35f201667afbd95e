"""Evaluating a function of a system at many points: in chunks, on every core or on Dask."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._compile.running.cores import cores
from impulsive._compile.running.interruptible import interrupt
from impulsive._core.arrays import Array, PyTree, is_number_list, is_numeric, real
from impulsive._core.system import System
from impulsive._policy.objective import Evaluator, Function, call_traced

Points = dict[str, Any]  # by name, the value at each point of a chunk
AtPoint = Callable[[System, Any], tuple[Any, Array]]  # gives a result, and its needs
Evaluated = PyTree  # the results, with the points on their first axis

_WINDOW = 16  # chunks under way for each thread, so that the rest go on past a slow one


def evaluator_for(function: AtPoint, system: System, example: Points) -> Evaluator:
    """For chunks of points like `example`."""
    return Evaluator(function, system, jax.tree.map(lambda values: values[0], example))


def swept(fn: Function, system: System, point: dict[str, Array]) -> tuple[Any, Array]:
    def as_array(leaf: Any) -> Array:
        if not (is_numeric(leaf) or is_number_list(leaf)):
            raise TypeError(
                f"fn must return numbers, or a dict of them, not {type(leaf).__name__}."
            )
        return jnp.asarray(leaf)

    value, trouble = call_traced(fn, system.replace(**point), "the swept function")
    is_list = lambda leaf: type(leaf) is list and is_number_list(leaf)
    return (jax.tree.map(as_array, value, is_leaf=is_list), trouble.failed), trouble.needs


def on_threads(
    evaluate: Callable[[Points], Evaluated], chunks: Iterable[Points], window: int = _WINDOW
) -> Generator[Evaluated, None, None]:
    running: set[Future[Evaluated]] = set()

    def submit(chunk: Points) -> Future[Evaluated]:
        running.add(future := pool.submit(evaluate, chunk))
        future.add_done_callback(running.discard)
        return future

    with ThreadPoolExecutor(cores()) as pool:
        try:
            yield from _in_order(submit, chunks, window * cores())
        except (KeyboardInterrupt, GeneratorExit):
            interrupt(lambda: not running)
            raise


def on_dask(
    client: Any, fn: AtPoint, system: System, chunks: Iterable[Points], in_lanes: bool | None = None
) -> Generator[Evaluated, None, None]:
    if not all(hasattr(client, name) for name in ("submit", "nthreads")):
        raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    import cloudpickle

    # A task rather than scattered data, so that Dask can make it again if its worker dies.
    job = client.submit(bytes, cloudpickle.dumps((fn, system)), pure=False)
    x64, threads = real() == np.float64, max(sum(client.nthreads().values()), 1)
    submit = lambda chunk: client.submit(_on_worker, job, x64, chunk, in_lanes, pure=False)
    yield from _in_order(submit, chunks, _WINDOW * threads)


def _on_worker(job: bytes, x64: bool, points: Points, in_lanes: bool | None) -> Evaluated:
    with jax.enable_x64(x64):
        return evaluator_for(*_load(job, x64), points).each(points, in_lanes=in_lanes)


@lru_cache(maxsize=4)
def _load(job: bytes, x64: bool) -> tuple[AtPoint, System]:
    import cloudpickle

    return cloudpickle.loads(job)


def _in_order(
    submit: Callable[[Points], Any], chunks: Iterable[Points], window: int
) -> Generator[Evaluated, None, None]:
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
