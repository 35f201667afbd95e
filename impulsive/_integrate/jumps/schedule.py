"""Walking through the times of `Every` and `At`. A cursor says how many of them are past."""

import jax.numpy as jnp

from impulsive._core.arrays import Array
from impulsive._integrate.outlines import by_outline
from impulsive._integrate.problem import Inputs, Listed, Periodic, Problem


def times_at(inputs: Inputs, cursors: Array) -> Array:
    """The time that each schedule's cursor points to."""
    times = [_time(schedule, cursors[i]) for i, schedule in enumerate(inputs.schedules)]
    return jnp.array(times, dtype=float)


@by_outline
def next_times(problem: Problem, cursors: Array) -> Array:
    """When each schedule fires next, or infinity."""
    pairs = zip(problem.given.schedules, problem.settings.labels, strict=True)
    counts = [label if isinstance(schedule, Periodic) else jnp.inf for schedule, label in pairs]
    spent = cursors.astype(float) >= jnp.array(counts, dtype=float)
    return jnp.where(spent, jnp.inf, times_at(problem.given, cursors))


def labels_at(problem: Problem, cursors: Array) -> list[Array]:
    """The `k` that an indexed jump receives, for each schedule."""

    def k_of(schedule: Periodic | Listed, label: Array, cursor: Array) -> Array:
        if isinstance(schedule, Listed):
            return label[cursor]
        if not problem.model.is_reversible:
            return cursor
        return jnp.where(problem.given.values[-1] < 0, label.astype(int) - 1 - cursor, cursor)

    return list(map(k_of, problem.given.schedules, problem.settings.labels, cursors))


@by_outline
def first_cursors(problem: Problem) -> Array:
    t0 = problem.given.t0
    edge = t0 + jnp.where(problem.settings.jump_at_t0, -1.0, 1.0) * problem.instant(t0)

    def is_past(time: Array) -> Array:
        return jnp.where(problem.settings.jump_at_t0, time < edge, time <= edge).astype(int)

    def first(schedule: Periodic | Listed) -> Array:
        if isinstance(schedule, Listed):
            return is_past(schedule.times).sum()
        # The division may round either way, so start low and count up.
        k = jnp.maximum(jnp.floor((edge - schedule.start) / schedule.period) - 1, 0).astype(int)
        return k + is_past(_time(schedule, k + jnp.arange(3))).sum()

    return jnp.array([first(schedule) for schedule in problem.given.schedules], dtype=int)


@by_outline
def are_valid(problem: Problem) -> Array:
    """Whether each schedule can be walked. Known values were checked before compiling."""
    # A terminal jump, or its count, may end a schedule long before the span does.
    end = problem.given.t0 if any(problem.model.terminal) else problem.given.t1

    def is_valid(schedule: Periodic | Listed, count: Array) -> Array:
        if isinstance(schedule, Listed):
            return ~jnp.isnan(schedule.times).any()
        rounding = problem.instant(jnp.minimum(end, schedule.start + count * schedule.period))
        return (schedule.period > 2 * rounding) & jnp.isfinite(schedule.start + schedule.period)

    return jnp.array(
        list(map(is_valid, problem.given.schedules, problem.settings.labels)), dtype=bool
    )


def _time(schedule: Periodic | Listed, cursor: Array) -> Array:
    if isinstance(schedule, Listed):
        return schedule.times[cursor]
    # Multiplying, not adding up, keeps rounding errors from piling up.
    return schedule.start + cursor.astype(float) * schedule.period
