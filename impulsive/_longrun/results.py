"""What `equilibrium`, `periodic_orbit` and `attractor` return."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import jax
import numpy as np

from impulsive._core.arrays import Array, PyTree, is_plain, is_traced, summary, to_numpy
from impulsive._core.solution import Solution, check_side, static
from impulsive._core.state import Layout
from impulsive._core.status import Status, describe

# Details that only these results have, apart from those of `describe`.
IN_DOUBT, UNPROVED, NO_MARKER = -101, -102, -103
FELL_TO_ZERO, NO_MEAN, MEAN_IN_DOUBT, SLOW_BEAT = -104, -105, -106, -107
_REMARKS = {
    (0, IN_DOUBT): (
        "Success, but whether it is stable is in doubt, for too many multipliers lie close to the "
        "largest. Follow a small disturbance with solve."
    ),
    (0, UNPROVED): (
        "Success, but a disturbance neither grows nor decays, and the state is too large to check "
        "whether that is a conserved total. It is not counted as stable, and has no derivatives."
    ),
    (0, FELL_TO_ZERO): (
        "Success, but a component fell to exactly 0, and a small disturbance there would grow. "
        "Unless a jump wipes it out, it has only become too small for the computer's numbers, and "
        "would come back. Then write the model for its logarithm."
    ),
    (0, NO_MEAN): (
        "Success, but mean_payoff is NaN, for a payoff reads the time or k, and does not repeat "
        "with the state. For a seasonal payoff, call periodic_orbit with period= a whole multiple "
        "of its period. For a discounted one, use solve."
    ),
    (0, MEAN_IN_DOUBT): (
        "Success, but mean_payoff is in doubt, for it was still changing when the run ended. The "
        "state may turn very slowly, or pay rarely. Average a longer solve."
    ),
    (int(Status.NOT_PERIODIC), SLOW_BEAT): (
        "The schedules have periods that all but fit, so they slip past each other too slowly for "
        "a mean to be taken. Give them a common period, or average a long solve."
    ),
    (int(Status.NO_RETURN), NO_MARKER): (
        "No jump keeps firing, and the flow oscillates, so nothing marks its cycles. Add a jump "
        "that has no effect, at a level that the state passes: Jump(When(guard, direction=+1)). "
        "For a forced flow, pass period=."
    ),
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _LongRun:
    mean_payoff: Array
    status: Array
    _stopped_at: Array
    _detail: Array
    _names: tuple[str | None, ...] = static()
    _layout: Layout = static()

    @property
    def success(self) -> Array:
        return self.status >= 0

    @property
    def message(self) -> str:
        is_single = not (is_traced((self.status, self._detail)) or np.ndim(self.status))
        if is_single and (remark := _REMARKS.get((int(self.status), int(self._detail)))):
            return remark
        return describe(self.status, self._stopped_at, self._detail, self._names, self._layout)

    def _for_each(self, function: Any) -> Any:
        for _ in range(np.ndim(self.status)):
            function = jax.vmap(function)
        return function

    def _shown(self, names: tuple[str, ...]) -> dict[str, Any]:
        """Printing does not wait for a whole spectrum."""
        is_dear = lambda x: isinstance(x, Unread) and not (x.is_cheap or "_read" in vars(self))
        return {
            name: "worked out when read" if is_dear(vars(self)[name]) else getattr(self, name)
            for name in names
        }


Result = TypeVar("Result", bound=_LongRun)


class Unread:
    """Stands for a spectrum until that is read."""

    is_cheap: Any

    def read(self) -> Array:
        raise NotImplementedError


def warning_of_doubt(result: Result) -> Result:
    if not is_traced(result._detail) and (0, int(result._detail)) in _REMARKS and result.success:
        warnings.warn(result.message, stacklevel=3)
    return result


def plain_values(result: Result) -> Result:
    """With NumPy values."""
    given = {field.name: vars(result)[field.name] for field in fields(result)}
    shown = [n for n in given if not (n.startswith("_") or isinstance(given[n], Unread))]
    values: Any = {name: jax.tree.map(_real_if_it_is, to_numpy(given[name])) for name in shown}
    kinds = {"status": lambda code: Status(int(code)), "stable": bool, "cycles": int}
    return type(result)(**given | values | {n: kinds[n](values[n]) for n in kinds if n in values})


def _real_if_it_is(x: Array) -> Array:
    """As in NumPy, eigenvalues are real when all of them are."""
    return x.real if np.iscomplexobj(x) and not np.nan_to_num(x.imag).any() else x


def _reading(name: str) -> Callable[[Any], Any]:
    """Make a dataclass a pytree, in which this field may be `Unread` and stay so."""

    def read(result: _LongRun) -> Array:
        if not isinstance(held := vars(result)[name], Unread):
            return held
        if not is_plain(held):
            return result._for_each(type(held).read)(held)
        if "_read" not in vars(result):
            values = result._for_each(type(held).read)(held)
            vars(result)["_read"] = _real_if_it_is(np.asarray(values))
        return vars(result)["_read"]

    def register(kind: Any) -> Any:
        fixed = [field.name for field in fields(kind) if field.metadata.get("static")]
        moving = [field.name for field in fields(kind) if field.name not in fixed]

        def flatten(result: Any) -> Any:
            leaves = [(jax.tree_util.GetAttrKey(key), vars(result)[key]) for key in moving]
            return leaves, tuple(vars(result)[key] for key in fixed)

        build = lambda known, leaves: kind(
            **dict(zip(fixed + moving, (*known, *leaves), strict=True))
        )
        jax.tree_util.register_pytree_with_keys(kind, flatten, build)
        setattr(kind, name, property(read, lambda result, x: vars(result).update({name: x})))
        return kind

    return register


@_reading("eigenvalues")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Equilibrium(_LongRun):
    """A state at which the flow is at rest.

    Attributes
    ----------
    y : state
    eigenvalues : array
        Of the flow's Jacobian there, largest real part first. Across a switch that holds the
        state, it is -inf.
    stable : bool
        Whether every eigenvalue has a negative real part, apart from those of conserved totals.
    mean_payoff : float
        The payoff rate there.
    success, status, message
        As for `Solution`.
    """

    y: PyTree
    eigenvalues: Array
    stable: Array

    def __repr__(self) -> str:
        shown = ("y", "eigenvalues", "stable", "mean_payoff")
        return summary(f"Equilibrium: {self.message}", **self._shown(shown))


@_reading("multipliers")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Orbit(_LongRun):
    """A periodic solution.

    Attributes
    ----------
    y0 : state
        Just after the jump that starts the cycle.
    t0 : float
        The time at which that cycle starts, on the system's own clock.
    period : float
    multipliers : array
        The Floquet multipliers, jumps included, largest modulus first.
    exponents : array
        log |multipliers| / period. They are finite, and have derivatives, even where a multiplier
        overflows or underflows.
    stable : bool
        Whether every multiplier has a modulus under 1, apart from those of conserved totals.
    mean_payoff : float
        The payoff of a cycle, per unit of time.
    success, status, message
        As for `Solution`.
    """

    y0: PyTree
    t0: Array
    period: Array
    multipliers: Array
    stable: Array
    _cycle: Any

    @property
    def exponents(self) -> Array:
        return self._for_each(lambda cycle, own: cycle.exponents(own))(
            self._cycle, self.multipliers
        )

    def evaluate(self, t: Any, side: str = "right") -> PyTree:
        """The state at the time or times `t` from the cycle's start. It repeats for any `t`.

        At a jump it is the state after it, or with `side="left"` the one before.
        """
        check_side(side)
        return self._for_each(lambda cycle: cycle.evaluate(t, side))(self._cycle)

    def solution(self) -> Solution:
        """One cycle as a dense `Solution`, with its events, its payoff and a table.

        It runs from `t0` to `t0 + period`, and the jump that starts a cycle is at its end.
        """
        return self._for_each(lambda cycle: cycle.solution())(self._cycle)

    def min(self, fn: Callable[[PyTree], PyTree] | None = None) -> PyTree:
        """The least value of each component over the cycle, or of `fn(y)`.

        Both sides of each jump count. It has derivatives, for an objective or a constraint.
        """
        return self._for_each(lambda cycle: cycle.extreme(fn, -1))(self._cycle)

    def max(self, fn: Callable[[PyTree], PyTree] | None = None) -> PyTree:
        """The greatest value. See `min`."""
        return self._for_each(lambda cycle: cycle.extreme(fn, +1))(self._cycle)

    def __repr__(self) -> str:
        shown = ("y0", "period", "multipliers", "stable", "mean_payoff")
        return summary(f"Orbit: {self.message}", **self._shown(shown))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Attractor(_LongRun):
    """Whatever a start settles on.

    Attributes
    ----------
    ys : states, with cycles on the first axis
        At the start of successive cycles, after the transient.
    cycles : int
        The least number of cycles after which it repeats; 0 if it does not, within 128.
    lyapunov : float
        The largest Lyapunov exponent per unit of time, jumps included: above 0 for chaos.
    mean_payoff : float
        Per unit of time.
    success, status, message
        As for `Solution`. The message also names any component that dies out.
    """

    ys: PyTree
    cycles: Array
    lyapunov: Array
    _died: Array

    @property
    def message(self) -> str:
        text = super().message
        if is_traced((self._died, self._detail)) or np.ndim(self.status) or not np.any(self._died):
            return text
        if np.all(self._died) and int(self._detail) != FELL_TO_ZERO:
            return "The state dies out: it settles on 0."
        lost = ", ".join(self._layout.labels[i] for i in np.flatnonzero(self._died)[:8])
        return f"{text} Part of the state dies out: {lost}."

    def __repr__(self) -> str:
        shown = ("cycles", "lyapunov", "mean_payoff", "ys")
        return summary(f"Attractor: {self.message}", **self._shown(shown))
