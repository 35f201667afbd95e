"""Many runs of a system: in chunks on every core or on Dask, or under JAX as one batch."""

import inspect
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import PyTree, as_real, is_plain, is_traced, own_copy
from impulsive._core.failures import Sampling, SolveError, is_repeated, note_failure, note_sampling
from impulsive._core.memory import memory
from impulsive._core.needs import Need, is_granted, meeting_needs
from impulsive._core.progress import progress_bar
from impulsive._core.status import Status
from impulsive._core.system import System, check_names, check_system, unknown_name
from impulsive._integrate import BiasedDerivativeError, new_seed, seed_of, solve
from impulsive._policy import chunks
from impulsive._policy.ensembles import bias, overridden
from impulsive._policy.ensembles.job import (
    RESAMPLING,
    Job,
    Outcomes,
    points_of,
    refuse_if_unexpected,
    salt,
)
from impulsive._policy.ensembles.result import Ensemble, Failure

_USUAL = 1000
_REFUSALS = Status.ON_A_BOUND, Status.LEAPS_A_DIVIDE, Status.AT_A_WALL
_FIRST_CHUNK, _SECONDS = 16, 0.25  # a chunk is short enough for a bar, and for a quick failure
_CHUNK_BYTES = 2**25
_CHUNKS_ON_DASK = 64
_OPTIONS = [*list(inspect.signature(solve).parameters)[3:], "client"]


def ensemble(
    system: System,
    t_span: Any,
    y0: PyTree,
    *,
    n: int | None = None,
    seed: Any = 0,
    draws: Mapping[str, Any] | None = None,
    after_end: Literal["nan", "hold"] = "nan",
    **options: Any,
) -> Ensemble:
    """Solve a random system many times.

    It works in an objective and under `jax.grad`, where the derivative of a `mean` is an unbiased
    estimate of the true one, or is refused with the reason.

    Parameters
    ----------
    system, t_span, y0
        As for `solve`. `y0` may also be a function of `p`, which holds each run's `draws`.
    n : int, optional
        How many runs: by default 1,000, or with `draws`, their number.
    seed : int
        Run i depends on this and on i alone. Different seeds share no runs.
    draws : dict or DataFrame, optional
        For some parameters, a value for each run, such as a posterior's.
    after_end : {"nan", "hold"}
        What a run that a terminal jump has ended holds at later times of `t_eval`: NaN, or its
        final state.
    **options
        `solve`'s, such as `t_eval` and `dt`; and `client` and `progress`, as for `sweep`. With
        `throw=False`, failed runs give a warning in place of a `SolveError`.

    Returns
    -------
    Ensemble
    """
    check_system(system, "ensemble(system, (t0, t1), y0, n=1000)")
    for name in options:
        if name not in _OPTIONS:
            raise TypeError(unknown_name(name, _OPTIONS, "option"))
    if after_end not in ("nan", "hold"):
        raise ValueError(f'after_end must be "nan" or "hold", not {after_end!r}.')
    if system._is_random:
        refuse_if_unexpected()
    note_sampling(Sampling(system._is_random, draws is not None))
    client, progress, throw = (
        options.pop(*x) for x in (("client", None), ("progress", None), ("throw", True))
    )
    n, columns = _sizes(system, n, draws)
    overridden.warn_if_moved(system, columns)
    seed_of(seed := new_seed() if seed is None else seed)
    job = Job(own_copy(t_span), own_copy(y0), seed, own_copy(options), after_end == "hold")
    if not is_plain((system, job, columns)):
        return _traced(job, system, n, columns, throw)
    runs, failure = _plain(job, system, n, columns, client, progress, throw)
    result = Ensemble(runs, job, system, columns, failure)
    if failure is not None and throw:
        raise SolveError(f"{result.message} To keep the rest, pass throw=False.", result)
    if failure is not None:
        warnings.warn(result.message, stacklevel=2)
    return result


def _sizes(system: System, n: Any, draws: Any) -> tuple[int, dict[str, Any]]:
    is_a_number = isinstance(n, int | float | np.number) and not isinstance(n, bool)
    if n is not None and not (is_a_number and 1 <= n < 2**31 and n == int(n)):
        raise ValueError(f"n must be a fixed whole number from 1 to 2**31, not {n!r}.")
    if draws is None:
        return int(n or _USUAL), {}
    if not hasattr(draws, "items") or not len(draws.keys()):
        raise ValueError(f'draws must give values by name, as in {{"r": values}}, not {draws!r}.')
    check_names(system, draws.keys())
    is_whole = lambda own: getattr(own, "dtype", np.dtype(type(own))).kind in "biu"
    typed = lambda name, x: np.array(x) if is_whole(system.params[name]) else as_real(x).copy()
    columns = {name: x if is_traced(x) else typed(name, x) for name, x in draws.items()}
    n = (*next(iter(columns.values())).shape, 1)[0] if n is None else int(n)
    for name, column in columns.items():
        wanted = (n, *np.shape(system.params[name]))
        if not n or column.shape != wanted:
            raise ValueError(
                f"draws must give {name!r} a value for each of the {n} runs, in shape {wanted}, "
                f"but they have shape {column.shape}. Leave n out to make a run for each."
            )
    system.replace(**columns)  # which refuses values outside its ranges
    return n, columns


def _check_memory(n: int, each: int) -> None:
    if 2 * n * each > memory():
        raise MemoryError(
            f"{n:,} runs of {each:,} bytes each need {2e-9 * n * each:,.0f} GB, and there "
            f"are {memory() / 1e9:.0f}. Use fewer times in t_eval, or fewer runs under many seeds."
        )


def _plain(
    job: Job, system: System, n: int, columns: Any, client: Any, progress: Any, throw: bool
) -> tuple[Any, Failure | None]:
    points = partial(points_of, columns)
    evaluator = chunks.evaluator_for(job.outcomes, system, points(0, 1))
    shapes = evaluator.shapes.runs
    _check_memory(n, each := sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(shapes)))
    largest = max(_CHUNK_BYTES // each, _FIRST_CHUNK)

    def here() -> Iterator[Outcomes]:
        start, size = 0, _FIRST_CHUNK
        while start < n:
            began = time.perf_counter()
            yield evaluator.each(points(start, min(start + size, n)), in_lanes=True)
            growth = min(max(_SECONDS / (time.perf_counter() - began + 1e-6), 0.5), 64)
            start, size = (
                start + size,
                min(_FIRST_CHUNK * (1 + int(size * growth) // _FIRST_CHUNK), largest),
            )

    results: Any = here()
    if client is not None:
        size = min(max(-(-n // _CHUNKS_ON_DASK), 256), largest)
        parts = (points(start, min(start + size, n)) for start in range(0, n, size))
        results = chunks.on_dask(client, job.outcomes, system, parts, in_lanes=True)
    runs = jax.tree.map(lambda x: np.empty((n, *x.shape), x.dtype), shapes)
    done, failure, tallies = 0, None, []
    with progress_bar(progress, n, "ensemble") as show, closing(results):
        for chunk in results:
            failed = np.flatnonzero(chunk.runs.status < 0)
            tallies.append(chunk.noise)
            if len(failed) and failure is None:
                failure = Failure(
                    done + int(failed[0]), chunk.stopped_at[failed[0]], chunk.culprit[failed[0]], n
                )
            for whole, part in zip(*map(jax.tree.leaves, (runs, chunk.runs)), strict=True):
                whole[done : done + len(part)] = part
            show(done := done + len(chunk.culprit))
            if throw and len(failed) == done:  # the rest would only make the user wait
                return jax.tree.map(lambda x, done=done: x[:done].copy(), runs), failure
    if system.noise is not None and failure is None and not is_repeated():
        bias.check(job, runs, np.concatenate(tallies), partial(bias.some_runs, evaluator, columns))
    return runs, failure


def _traced(job: Job, system: System, n: int, columns: Any, throw: bool) -> Ensemble:
    if columns and is_traced(salt()):
        picks = jax.random.randint(jax.random.key(salt()), (n,), 0, n)
        picks = jnp.where(salt() < RESAMPLING, jnp.arange(n), picks)
        columns = {name: jnp.asarray(column)[picks] for name, column in columns.items()}
    spec, inputs = job.prepared(system, jax.tree.map(lambda x: x[0], points_of(columns, 0, 1)))
    rows = 1 + (0 if inputs.t_eval is None else len(inputs.t_eval))
    _check_memory(n, 8 * rows * spec.model.layout.size + 64)
    # Under the user's own jit nobody would try again, so a stiff flow is not cut short.
    is_watched = is_granted(Need.STIFF_METHOD) is not None or is_plain(())
    one = partial(job.outcomes, system, is_watched=is_watched)
    batch = partial(jax.vmap(one), points_of(columns, 0, n))
    found = meeting_needs(lambda granted: batch())
    failed, failure = found.runs.status < 0, None
    if throw and is_traced(failed):
        note_failure(failed.any())
    elif not is_traced(failed) and np.any(failed):
        first = int(np.argmax(failed))
        failure = Failure(first, found.stopped_at[first], found.culprit[first], n)
    result = Ensemble(found.runs, job, system, columns, failure, (spec.model, inputs, found.score))
    if failure is not None and found.runs.status[failure.run] in _REFUSALS:
        raise BiasedDerivativeError(result.message.partition(f"run {failure.run}: ")[2])
    if failure is not None and throw:
        raise SolveError(result.message, result)
    return result
