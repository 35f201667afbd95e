"""What `equilibrium` and `periodic_orbit` return."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import jax
import numpy as np

from impulsive._arrays import Array, PyTree, summary, to_numpy
from impulsive._solution import check_side, static
from impulsive._status import Status, describe


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _LongRun:
    stable: Array
    mean_payoff: Array
    status: Array
    _stopped_at: Array
    _detail: Array
    _names: tuple[str | None, ...] = static()

    @property
    def success(self) -> Array:
        return self.status >= 0

    @property
    def message(self) -> str:
        return describe(self.status, self._stopped_at, self._detail, self._names)

    def _plain(self) -> Self:
        """With NumPy values. As in NumPy, eigenvalues are real when all of them are."""
        real = lambda x: x.real if np.iscomplexobj(x) and not np.nan_to_num(x.imag).any() else x
        shown = [field.name for field in fields(self) if not field.name.startswith("_")]
        values = {name: jax.tree.map(real, to_numpy(getattr(self, name))) for name in shown}
        changes: dict[str, Any] = values | {
            "status": Status(int(self.status)),
            "stable": bool(self.stable),
        }
        return replace(self, **changes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Equilibrium(_LongRun):
    """A state at which the flow is at rest.

    Attributes
    ----------
    y : state
    eigenvalues : array
        Of the flow's Jacobian there, largest real part first.
    stable : bool
        Whether every eigenvalue has a negative real part.
    mean_payoff : float
        The payoff rate there.
    success, status, message
        As for `Solution`.
    """

    y: PyTree
    eigenvalues: Array

    def __repr__(self) -> str:
        shown = ("y", "eigenvalues", "stable", "mean_payoff")
        return summary(f"Equilibrium: {self.message}", **{n: getattr(self, n) for n in shown})


@jax.tree_util.register_dataclass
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
    stable : bool
        Whether every multiplier has a modulus under 1.
    mean_payoff : float
        The payoff of a cycle, per unit of time.
    success, status, message
        As for `Solution`.
    """

    y0: PyTree
    t0: Array
    period: Array
    multipliers: Array
    _evaluate: Callable[..., PyTree]

    def evaluate(self, t: Any, side: str = "right") -> PyTree:
        """The state at the time or times `t` from the cycle's start. It repeats for any `t`.

        At a jump it is the state after it, or with `side="left"` the one before.
        """
        check_side(side)
        evaluate = lambda function: function(t, side)
        for _ in range(np.ndim(self.status)):
            evaluate = jax.vmap(evaluate)
        return evaluate(self._evaluate)

    def __repr__(self) -> str:
        shown = ("y0", "period", "multipliers", "stable", "mean_payoff")
        return summary(f"Orbit: {self.message}", **{n: getattr(self, n) for n in shown})
