"""Turns `solve`'s arguments into arrays, and refuses bad ones wherever their values are known.

Values that are traced are checked in the compiled code, and end in a status.
"""

import math
from functools import cache, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import PyTree, as_real, is_numeric, is_traced, real, refuse_dates
from impulsive._core.state import Layout, flatten_state
from impulsive._core.system import System
from impulsive._core.triggers import check_times
from impulsive._integrate.problem import INSTANT, Argument, forever

MAX_STEPS = 100_000_000
# With no end to the span, the default is about a second's worth.
_STEPS_WITHOUT_END = 2_000_000
MOST_SAVED = 500_000_000  # numbers, which is 4 GB
# Once a flow is stiff, compiling a stiff method costs as much as this many more steps of a small
# state, or as steps of this many numbers in all.
_STEPS_TO_TURN, _NUMBERS_TO_TURN = 300_000, 10_000_000
_ORDINARY = 1e15  # a number this small is finite in any precision


class Controls(NamedTuple):
    """The first five `Settings`."""

    rtol: Argument
    atol: Argument | None
    max_step: Argument
    max_steps: Argument
    patience: Argument


def instant(t: Any, t0: Any = 0.0) -> Any:
    """`Problem.instant`, for known values."""
    larger = max if type(t) is float else np.maximum
    return _relative_instant(real()) * larger(abs(t), -t0)


@cache
def _relative_instant(dtype: np.dtype) -> float:
    return INSTANT * float(np.finfo(dtype).eps)


def _is_ordinary(number: Any) -> bool:
    """Such a number needs no more checks, which are most of the time of a small solve."""
    return type(number) in (float, int) and -_ORDINARY < number < _ORDINARY


def span_of(t_span: Any, system: System) -> tuple[Argument, Argument]:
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
    may_be_endless = any(jump.terminal for jump in system.jumps)
    far = forever(real())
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


def start_of(y0: PyTree) -> tuple[Argument, Layout]:
    flat, layout = flatten_state(y0)
    if not (_is_ordinary(y0) or is_traced(flat) or np.isfinite(flat).all()):
        raise ValueError("y0 holds NaN or infinity. Start from finite numbers.")
    return flat, layout


def least_tolerance(atol: Any, layout: Layout) -> Any:
    """One number in place of an `atol` that is laid out as the state."""
    if atol is None or (is_numeric(atol) and np.ndim(atol) == 0):
        return atol
    return float(np.min(np.asarray(_tolerances_of(0.0, atol, layout)[1])))


def t_eval_of(t_eval: Any, t0: Argument, t1: Argument, size: int) -> Argument | None:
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


def check_within(times: Argument, t0: Argument, t1: Argument, what: str) -> None:
    if is_traced((times, t0, t1)):
        return
    times = np.asarray(times)
    t0, t1 = sorted([t0, t1])
    inside = (times >= t0 - instant(t0, t0)) & (times <= t1 + instant(t1, t0))
    if not inside.all():
        raise ValueError(
            f"{what} must lie within the span ({t0}, {t1}), but {times[~inside][0]} is outside it. "
            "Drop that time, or widen t_span."
        )


def controls_of(
    rtol: Any, atol: Any, max_step: Any, max_steps: Any, layout: Layout, t1: Argument, laps: int
) -> Controls:
    """They are mostly the same numbers from call to call.

    With no `laps`, nobody will turn to a stiff method.
    """
    if max_steps is MAX_STEPS and not is_traced(t1) and abs(float(t1)) >= forever(real()):
        max_steps = _STEPS_WITHOUT_END
    options = rtol, atol, max_step, max_steps
    known = {float, int, type(None)}.issuperset(map(type, options))
    return (_known_controls if known else _controls)(*options, layout, laps, real())


def _controls(
    rtol: Any, atol: Any, max_step: Any, max_steps: Any, layout: Layout, laps: int, _: np.dtype
) -> Controls:
    longest, most = _limits_of(max_step, max_steps)
    patience = min(_STEPS_TO_TURN, _NUMBERS_TO_TURN / layout.size / laps) if laps else math.inf
    return Controls(*_tolerances_of(rtol, atol, layout), longest, most, as_real(patience))


_known_controls = lru_cache(maxsize=64)(_controls)


def _tolerances_of(rtol: Any, atol: Any, layout: Layout) -> tuple[Argument, Argument | None]:
    """`rtol`, and an `atol` for each component of the state."""
    if not is_numeric(rtol) or np.ndim(rtol):
        raise ValueError(f"rtol must be one number, not {rtol!r}.")
    if atol is None:
        return _tolerances_of(rtol, 0.0, layout)[0], None
    if is_numeric(atol) and np.ndim(atol) == 0:
        atols = as_real(atol) * np.ones(layout.size, real())
    else:
        atols, their_layout = flatten_state(atol)
        if their_layout != layout:
            raise ValueError("atol must be one number, or laid out as y0 is.")
    if is_traced((rtol, atols)):
        return as_real(rtol), atols
    if not (0 <= rtol < 1 and atols.min() >= 0 and atols.max() < np.inf):
        raise ValueError(
            f"rtol must be in [0, 1) and atol finite and not negative; got {rtol} and {atol}."
        )
    # Rounding alone makes errors of this size.
    return as_real(max(float(rtol), 8 * float(np.finfo(real()).eps))), atols


def _limits_of(max_step: Any, max_steps: Any) -> tuple[Argument, Argument]:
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
