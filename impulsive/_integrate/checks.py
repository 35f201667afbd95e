"""Turns `solve`'s arguments into arrays, and refuses bad ones wherever their values are known.

Values that are traced are checked in the compiled code, and end in a status.
"""

import math
import warnings
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import Array, PyTree, as_real, is_numeric, is_traced, real, refuse_dates
from impulsive._core.state import Layout, flatten_state
from impulsive._core.system import System, jump_label, unknown_name
from impulsive._core.triggers import At, Every, check_delay, check_time, check_times
from impulsive._integrate.problem import INSTANT, Listed, Periodic, forever

MAX_STEPS = 100_000_000
# With no end to the span, the default is about a second's worth.
_STEPS_WITHOUT_END = 2_000_000
MOST_SAVED = 500_000_000  # numbers, which is 4 GB
# Once a flow is stiff, compiling a stiff method costs as much as this many more steps of a small
# state, or as steps of this many numbers in all.
_STEPS_TO_TURN, _NUMBERS_TO_TURN = 300_000, 10_000_000
_ORDINARY = 1e15
_FEW_PERIODS = 1e4  # from time 0: even 32 bits tell these apart


def instant(t: Array, t0: Array = 0.0) -> Array:
    """`Problem.instant`, for known values."""
    larger = max if type(t) is float else np.maximum
    return _relative_instant(real()) * larger(abs(t), -t0)


@cache
def _relative_instant(dtype: np.dtype) -> float:
    return INSTANT * float(np.finfo(dtype).eps)


def _is_ordinary(number: Any) -> bool:
    """Such a number needs no more checks, which are most of the time of a small solve."""
    return type(number) in (float, int) and -_ORDINARY < number < _ORDINARY


def span_of(t_span: Any, system: System) -> tuple[Array, Array]:
    if type(t_span) is tuple and len(t_span) == 2 and all(map(_is_ordinary, t_span)):
        return np.asarray(t_span[0], dtype := real()), np.asarray(t_span[1], dtype)
    refuse_dates(t_span, "t_span")
    try:
        t0, t1 = t_span
        ends = as_real(t0), as_real(t1)
    except (TypeError, ValueError):
        ends = None
    if ends is None or ends[0].ndim or ends[1].ndim:
        raise ValueError(
            f"t_span must be two numbers, (t0, t1), not {t_span!r}. The call is "
            "solve(system, (t0, t1), y0); times to save go in t_eval."
        )
    may_be_endless, far = any(jump.terminal for jump in system.jumps), forever(real())
    if is_traced(t1):
        return ends[0], jnp.clip(ends[1], -far, far) if may_be_endless else ends[1]
    if may_be_endless and abs(float(ends[1])) > far:
        ends = ends[0], as_real(math.copysign(far, ends[1]))
    if not ((is_traced(t0) or math.isfinite(ends[0])) and math.isfinite(ends[1])):
        raise ValueError(
            f"t_span must be finite, but it is ({t0}, {t1}). t1 may be infinite only if a jump "
            "is terminal."
        )
    return ends


def start_of(y0: PyTree) -> tuple[Array, Layout]:
    flat, layout = flatten_state(y0)
    if not (_is_ordinary(y0) or is_traced(flat) or np.isfinite(flat).all()):
        raise ValueError("y0 holds NaN or infinity. Start from finite numbers.")
    return flat, layout


def with_a_choice(flat: Array, layout: Layout, atol: Any) -> tuple[Array, Layout, Any]:
    """One more component, in which a rule holds its last choice."""
    longer = lambda x, last: (jnp if is_traced(x) else np).append(x, np.array(last, real()))
    if atol is not None and not (is_numeric(atol) and np.ndim(atol) == 0):
        atol = float(_tolerances_of(0.0, atol, layout)[1].min())
    return longer(flat, 0), replace(layout, unseen=1), atol


def t_eval_of(t_eval: Any, t0: Array, t1: Array, size: int) -> Array | None:
    if t_eval is None:
        return None
    check_saved(
        len(t_eval) if isinstance(t_eval, range) else getattr(t_eval, "size", 0), size, "t_eval"
    )
    times = as_real(check_times(t_eval, "t_eval's times"))
    check_saved(len(times), size, "t_eval")
    check_within(times, t0, t1, "t_eval")
    return times


def check_saved(rows: int, size: int, what: str) -> None:
    if rows * size > MOST_SAVED:
        raise ValueError(
            f"{what} asks for {rows:,} rows of {size:,} numbers, {rows * size:,} in all, but the "
            f"limit is {MOST_SAVED:,}. Save fewer, or solve the span in parts."
        )


def check_within(times: Array, t0: Array, t1: Array, what: str) -> None:
    if is_traced((times, t0, t1)):
        return
    times, t0, t1 = np.asarray(times), min(t0, t1), max(t0, t1)
    inside = (times >= t0 - instant(t0, t0)) & (times <= t1 + instant(t1, t0))
    if not inside.all():
        raise ValueError(
            f"{what} must lie within the span ({t0}, {t1}), but {times[~inside][0]} is outside it. "
            "Drop that time, or widen t_span."
        )


def controls_of(
    rtol: Any, atol: Any, max_step: Any, max_steps: Any, layout: Layout, t1: Array, laps: int
) -> tuple[Array, ...]:
    """The first five `Settings`. They are mostly the same numbers from call to call.

    With no `laps`, nobody will turn to a stiff method.
    """
    if max_steps is MAX_STEPS and not is_traced(t1) and abs(float(t1)) >= forever(real()):
        max_steps = _STEPS_WITHOUT_END
    options = rtol, atol, max_step, max_steps
    known = {float, int, type(None)}.issuperset(map(type, options))
    return (_known_controls if known else _controls)(*options, layout, laps, real())


def _controls(
    rtol: Any, atol: Any, max_step: Any, max_steps: Any, layout: Layout, laps: int, _: np.dtype
) -> tuple[Array, ...]:
    longest, most = _limits_of(max_step, max_steps)
    patience = min(_STEPS_TO_TURN, _NUMBERS_TO_TURN / layout.size / laps) if laps else math.inf
    return *_tolerances_of(rtol, atol, layout), longest, most, as_real(patience)


_known_controls = lru_cache(maxsize=64)(_controls)


def _tolerances_of(rtol: Any, atol: Any, layout: Layout) -> tuple[Array, Array]:
    """`rtol`, and an `atol` for each component of the state."""
    if not is_numeric(rtol) or np.ndim(rtol):
        raise ValueError(f"rtol must be one number, not {rtol!r}.")
    if atol is None:
        return _tolerances_of(rtol, 0.0, layout)[0], None
    if is_numeric(atol) and np.ndim(atol) == 0:
        atols = as_real(atol) * np.ones(layout.size, real())
    else:
        atols, given = flatten_state(atol)
        if given != layout:
            raise ValueError("atol must be one number, or laid out as y0 is.")
    if is_traced((rtol, atols)):
        return as_real(rtol), atols
    if not (0 <= rtol < 1 and atols.min() >= 0 and atols.max() < np.inf):
        raise ValueError(
            f"rtol must be in [0, 1) and atol finite and not negative; got {rtol} and {atol}."
        )
    # Rounding alone makes errors of this size.
    return as_real(max(float(rtol), 8 * float(np.finfo(real()).eps))), atols


def _limits_of(max_step: Any, max_steps: Any) -> tuple[Array, Array]:
    max_step = as_real(np.inf if max_step is None else max_step, "max_step")
    if max_step.ndim or not (is_traced(max_step) or max_step > 0):
        raise ValueError(f"max_step must be one number above 0, or None, not {max_step}.")
    whole = jax.dtypes.canonicalize_dtype(int)
    if is_traced(max_steps):
        return max_step, max_steps.astype(whole)
    max_steps = math.inf if max_steps is None else max_steps
    if not (is_numeric(max_steps) and max_steps >= 1):
        raise ValueError(f"max_steps must be a number, 1 or more, not {max_steps!r}.")
    return max_step, np.asarray(min(max_steps, np.iinfo(whole).max // 2), whole)


def check_max_events(max_events: Any) -> None:
    if max_events is not None and not (
        isinstance(max_events, (int, np.integer)) and max_events >= 0
    ):
        raise ValueError(
            f"max_events must be a whole number, 0 or more, that is not traced; got {max_events!r}."
        )


def schedules_of(
    system: System, t0: Array, t1: Array, max_steps: Array
) -> tuple[tuple[Periodic | Listed, ...], tuple[Array, ...]]:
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
                _check_pace(system, i, schedule, float(label), span, max_steps)
            schedules.append(schedule)
        elif isinstance(jump.trigger, At):
            listed, label = _listed_of(system, i, jump.trigger, span)
            schedules.append(listed)
        else:
            continue
        labels.append(label)
    return tuple(schedules), tuple(labels)


def delays_of(system: System) -> tuple[Array, ...]:
    delays = []
    for i, jump in enumerate(system.jumps):
        if jump._is_delayed:
            check_delay(delay := _look_up(system, jump.delay), f"The delay of {_label(system, i)}")
            delays.append(as_real(delay).reshape(()))
    return tuple(delays)


def _periodic_of(system: System, i: int) -> Periodic:
    """The start and period of the system's i-th jump, an `Every`."""
    trigger: Any = system.jumps[i].trigger
    period, start = _look_up(system, trigger.period), None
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


def _check_pace(
    system: System, i: int, schedule: Periodic, count: float, span: Any, max_steps: Array
) -> None:
    (t0, t1), start, period = span, float(schedule.start), float(schedule.period)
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


def _listed_of(system: System, i: int, trigger: At, span: Any) -> tuple[Listed, Array]:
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
def _sorted(times: Array) -> tuple[Listed, Array]:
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
