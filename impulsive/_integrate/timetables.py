"""A system's schedules and delays as arrays. Bad ones are refused if their values are known."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import as_real, is_traced, real
from impulsive._core.system import System, jump_label, unknown_name
from impulsive._core.triggers import At, Every, check_delay, check_time, check_times
from impulsive._integrate.checks import MAX_STEPS, instant
from impulsive._integrate.problem import Argument, Listed, Periodic, forever

_FEW_PERIODS = 1e4  # from time 0: even 32 bits tell these apart


def schedules_of(
    system: System, t0: Argument, t1: Argument, max_steps: Argument
) -> tuple[tuple[Periodic | Listed, ...], tuple[Argument, ...]]:
    """The schedule of each `Every` and `At`, and its labels."""
    schedules: list[Periodic | Listed] = []
    labels = []
    span = None if is_traced(t0) or is_traced(t1) else sorted([float(t0), float(t1)])
    for i, jump in enumerate(system.jumps):
        if isinstance(jump.trigger, Every):
            schedule = _periodic_of(system, i)
            label = as_real(np.inf if jump.trigger.count is None else jump.trigger.count)
            if (
                span
                and type(schedule.start) is type(schedule.period) is type(max_steps) is np.ndarray
            ):
                _check_spacing(system, i, schedule, float(label), span, max_steps)
            schedules.append(schedule)
        elif isinstance(jump.trigger, At):
            listed, label = _listed_of(system, i, jump.trigger, span)
            schedules.append(listed)
        else:
            continue
        labels.append(label)
    return tuple(schedules), tuple(labels)


def delays_of(system: System) -> tuple[Argument, ...]:
    delays = []
    for i, jump in enumerate(system.jumps):
        if jump._is_delayed:
            check_delay(delay := _look_up(system, jump.delay), f"The delay of {_label(system, i)}")
            delays.append(as_real(delay).reshape(()))
    return tuple(delays)


def _periodic_of(system: System, i: int) -> Periodic:
    """The start and period of the system's i-th jump, an `Every`."""
    trigger: Any = system.jumps[i].trigger
    period = _look_up(system, trigger.period)
    start = None
    if not (type(period) in (float, int) and 0 < period < math.inf):
        check_time(period, f"The period of {_label(system, i)}", positive=True)
    if trigger.start is not None:
        start = _look_up(system, trigger.start)
        check_time(start, f"The start of {_label(system, i)}")
        start = as_real(start).reshape(())
    return Periodic(start, as_real(period).reshape(()))


def _label(system: System, i: int) -> str:
    return jump_label(tuple(jump.name for jump in system.jumps), i)


def _look_up(system: System, value: Any) -> Any:
    if not (isinstance(value, str) or callable(value)):
        return value
    if isinstance(value, str) and value in system._fixed.places:
        return system._leaves[system._fixed.places.index(value)]
    params = system.params
    try:
        return params[value] if isinstance(value, str) else value(params)
    except KeyError as error:
        raise ValueError(f"In a trigger: {unknown_name(error.args[0], params)}") from None


def _check_spacing(
    system: System, i: int, schedule: Periodic, count: float, span: Any, max_steps: Argument
) -> None:
    t0, t1 = span
    start = float(schedule.start)
    period = float(schedule.period)
    if count == math.inf and max(abs(t0), abs(t1), abs(start)) < _FEW_PERIODS * period:
        return
    last = start + (count - 1) * period
    if count and last < t0 - instant(t0) and schedule.own_start is None:
        warnings.warn(
            f"All {count:.0f} firings of {_label(system, i)} come before t0 = {t0:g}, for Every "
            f"counts from time 0. To count from t0, give it start={t0 + period:g}.",
            stacklevel=5,
        )
    may_end_early = any(jump.terminal for jump in system.jumps)
    end = min(abs(t0), abs(t1)) if may_end_early else min(t1, max(last, t0))
    if period <= 2 * instant(end, min(t0, start) if abs(t0) < forever(real()) else start):
        raise _too_close(_label(system, i), period, max(abs(t0), abs(end)))
    firings = min(count, (t1 - max(t0, start)) / period)
    if firings > max(int(max_steps), MAX_STEPS) and not may_end_early:
        raise ValueError(
            f"The span holds {firings:.3g} firings of {_label(system, i)}, each of which takes a "
            f"step, but max_steps is {max_steps}. Lengthen the period, shorten the span or raise "
            "max_steps."
        )


def _listed_of(system: System, i: int, trigger: At, span: Any) -> tuple[Listed, Argument]:
    times = check_times(_look_up(system, trigger.times), f"The times of {_label(system, i)}")
    if is_traced(times):
        return _sorted(times)
    order = times.argsort(kind="stable")
    times = times[order]
    if real() == np.float32:
        used = times[
            np.isfinite(times) if span is None else (times >= span[0]) & (times <= span[1])
        ]
        gaps = np.diff(used)
        merged = (gaps > 1e-14 * np.abs(used[1:])) & (gaps <= instant(used[1:]))
        if merged.any():
            raise _too_close(_label(system, i), gaps[merged][0], used[1:][merged][0])
    # Padded to a power of two, so that lists of nearly the same length share compiled code.
    padding = (0, max(8, 1 << len(times).bit_length()) - len(times))
    labels = np.pad(order, padding).astype(jax.dtypes.canonicalize_dtype(int))
    return Listed(as_real(np.pad(times, padding, constant_values=np.inf))), labels


@jax.jit
def _sorted(times: Argument) -> tuple[Listed, Argument]:
    order = jnp.argsort(times, stable=True)
    return Listed(jnp.append(times[order], jnp.inf)), jnp.append(order, 0).astype(int)


def _too_close(label: str, gap: float, t: float) -> ValueError:
    cause, remedy = "64-bit", ""
    if real() == np.float32:
        cause, remedy = "32-bit (float32)", "Turn on 64-bit mode (JAX_ENABLE_X64=1). Or: "
    return ValueError(
        f"The times of {label} are {gap:.3g} apart, which {cause} precision cannot tell apart near "
        f"t = {t:.7g}. {remedy}Measure time from a nearer origin, or space the times more widely."
    )
