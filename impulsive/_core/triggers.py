"""When a jump fires: on a schedule, at listed times, on a guard's crossing, or at random."""

import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from impulsive._core.arrays import as_real, is_numeric, is_traced, refuse_dates


def is_deferred(value: object) -> bool:
    return isinstance(value, str) or callable(value)


def check_time(value: Any, what: str, *, positive: bool = False) -> None:
    """Refuse a period or a start that is not one finite number, where its value is known."""
    refuse_dates(value, what)
    if not is_numeric(value) or np.size(value) != 1:
        raise TypeError(
            f"{what} must be one number, the name of a parameter or a function of p, not {value!r}."
        )
    if not is_traced(value) and not (0 if positive else -np.inf) < value < np.inf:
        raise ValueError(f"{what} must be finite{' and above 0' * positive}, but it is {value}.")


def check_delay(delay: Any, what: str) -> None:
    check_time(delay, what)
    if not is_traced(delay) and delay < 0:
        raise ValueError(
            f"{what} is {delay}, but an effect cannot come before its trigger. Give 0 or more."
        )


def check_times(times: Any, what: str) -> Any:
    """`times` as a vector, in the precision given; refuse what is not a list of times."""
    refuse_dates(times, what)
    try:
        times = as_real(times) if is_traced(times) else np.array(times, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"{what} must be numbers, the name of a parameter or a function of p, not {times!r}."
        ) from None
    if times.ndim > 1:
        raise ValueError(f"{what} must be a flat list, but they have shape {times.shape}.")
    if not is_traced(times) and np.isnan(times).any():
        raise ValueError(f"{what} include NaN. Remove it, or use inf for a time that never comes.")
    return times.reshape(-1)


@dataclass(frozen=True, eq=False)
class Every:
    """Fires at `start + k * period`, for k = 0, 1, ...

    Parameters
    ----------
    period : number, name of a parameter, or function of `p`
        The time between firings, above 0.
    start : number, name of a parameter, or function of `p`, optional
        The first firing. It defaults to `period`, wherever the solve starts.
    count : int, optional
        Stop after k = count - 1.
    """

    period: Any
    _: KW_ONLY
    start: Any = None
    count: int | None = None

    def __post_init__(self) -> None:
        if not is_deferred(self.period):
            check_time(self.period, "Every's period", positive=True)
        if self.start is not None and not is_deferred(self.start):
            check_time(self.start, "Every's start")
        count = self.count
        if count is not None and not (isinstance(count, (int, np.integer)) and count >= 0):
            raise ValueError(f"Every's count must be a whole number, 0 or more, not {count!r}.")


@dataclass(frozen=True, eq=False, kw_only=True)
class Deciding(Every):
    """At each firing, `rule` sets some of the parameters until the next."""

    rule: Any


@dataclass(frozen=True, eq=False)
class At:
    """Fires at each of the given times.

    Parameters
    ----------
    times : numbers, name of a parameter, or function of `p`
        In any order. A repeated time fires again, and an empty list never fires.
    """

    times: Any

    def __post_init__(self) -> None:
        if not is_deferred(self.times):
            object.__setattr__(self, "times", check_times(self.times, "At's times"))


@dataclass(frozen=True, eq=False)
class AtRate:
    """Fires at random: in a short time dt, with the chance `rate * dt`.

    Parameters
    ----------
    rate : number, name of a parameter, or function of `(t, y, p)`
        Never negative. If it is a 1-d array, each entry is a hazard of its own, and an `indexed`
        jump receives the entry as `k`.
    """

    rate: Any

    def __post_init__(self) -> None:
        if is_deferred(self.rate) or is_traced(self.rate):
            return
        try:
            rate = np.array(self.rate, float)
        except (TypeError, ValueError):
            raise TypeError(
                "AtRate needs a number, the name of a parameter or a function of (t, y, p), not "
                f"{self.rate!r}."
            ) from None
        if not ((rate >= 0) & (rate < np.inf)).all():
            raise ValueError(
                f"AtRate's rate must be finite and not negative, but it is {self.rate}."
            )
        object.__setattr__(self, "rate", rate if rate.ndim else float(rate))


@dataclass(frozen=True, eq=False)
class Guarded:
    """A trigger that watches the state."""

    guard: Callable[..., Any]
    _: KW_ONLY
    direction: int = 0
    at_start: bool = False

    def __post_init__(self) -> None:
        kind = type(self).__name__
        if not callable(self.guard):
            raise TypeError(
                f"{kind} needs a function, not {self.guard!r}: {kind}(lambda t, y, p: y - level)."
            )
        if self.direction not in (-1, 0, 1):
            raise ValueError(
                f"direction must be +1 (upward), -1 (downward) or 0 (both), not {self.direction!r}."
            )
        if self.at_start and self.direction == 0:
            raise ValueError("at_start=True needs direction=+1 or -1, to say which side is past.")
        if np.sign(getattr(self.guard, "direction", self.direction)) != self.direction:
            warn_of_attribute("direction", f"{kind}(guard, direction=...)")


@dataclass(frozen=True, eq=False)
class When(Guarded):
    """Fires when `guard(t, y, p)` goes from one side of zero to zero or beyond.

    Parameters
    ----------
    guard : function of `(t, y, p)`
        Returns one number, such as `y - threshold`.
    direction : {0, 1, -1}
        Fire on upward crossings (+1), downward ones (-1) or both (0).
    at_start : bool
        Also fire at the start of the solve if the guard is then on or past zero. Needs a direction.
    """


@dataclass(frozen=True, eq=False)
class WhenEach(Guarded):
    """Fires for each component of `guard(t, y, p)` that reaches zero, as a `When` would.

    It compiles once, however many there are. Components of one instant fire in index order, and
    an `indexed` jump receives the component as `k`.

    Parameters
    ----------
    guard : function of `(t, y, p)`
        Returns a 1-d array, such as `voltages - threshold`.
    direction, at_start
        As for `When`.
    """


def warn_of_attribute(name: str, remedy: str) -> None:
    warnings.warn(
        f"The guard has SciPy's attribute .{name}, which is not read here. Write {remedy}.",
        stacklevel=4,
    )
