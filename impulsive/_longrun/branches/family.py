"""The equations of an equilibrium or an orbit, for every value of one parameter."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from impulsive._arrays import Array
from impulsive._failures import stiff_by_default, taking_notes
from impulsive._longrun.cycles import cycle_of, prepare_cycles
from impulsive._longrun.equilibrium import rates
from impulsive._longrun.laps import Lap
from impulsive._longrun.maps import ReturnMap
from impulsive._longrun.options import may_turn_stiff, prepare_search
from impulsive._state import Layout
from impulsive._status import Status, describe
from impulsive._system import System
from impulsive._tracing.compiled import Compiled


class Node(NamedTuple):
    """A trial solution. `u` is the state followed by the parameter."""

    u: np.ndarray
    lap: Lap
    residual: np.ndarray
    jacobian: np.ndarray  # of the residual, in `u`
    tolerance: np.ndarray
    spectrum: np.ndarray  # the multipliers or the eigenvalues, the least stable first
    margins: np.ndarray  # of each of those: above 0 if it is unstable
    halfway: np.ndarray | None  # the state after half the cycle, if that is whole cycles too

    @property
    def is_fine(self) -> bool:
        return bool(self.lap.verdict.status >= 0 and np.isfinite(self.residual).all())


class _Laps:
    """One compiled lap, with its derivatives. It turns to a stiff solver if it must."""

    def __init__(self, function: Any, system: System, example: Any, may_turn: bool) -> None:
        self._compile, self._may_turn = partial(Compiled, function, system, *example), may_turn
        self._compiled = self._compile()

    def __call__(self, u: np.ndarray, pace: float) -> Any:
        result = self._compiled(u, pace)
        if self._may_turn and result[1].verdict.status == Status.STIFF:
            with stiff_by_default(True):
                self._compiled, self._may_turn = self._compile(), False
            return self(u, pace)
        return result


@dataclass(frozen=True, eq=False)
class Family:
    system: System
    name: str
    layout: Layout
    is_orbit: bool
    rtol: float
    repeats: int  # of the compiled lap in one cycle, so that a doubled orbit needs no new code
    _lap: _Laps

    @classmethod
    def of(
        cls, system: System, name: str, layout: Layout, period: Any, cycles: int, options: Any
    ) -> "Family":
        is_orbit, example = bool(system.jumps) or period is not None, np.zeros(layout.size)
        plan, _, settings = prepare_search(system, layout.unflatten(example), options)
        own, repeats = (1, cycles) if plan.model.is_timeless else (cycles, 1)
        lap = partial(_cycle, period, own) if is_orbit else _rest
        function = partial(_linearised, partial(lap, options), name, layout)
        compiled = _Laps(
            function, system, (np.append(example, 0), 0.0), may_turn_stiff(system, options)
        )
        return cls(system, name, layout, is_orbit, float(settings.rtol), repeats, compiled)

    def doubled(self) -> "Family":
        return replace(self, repeats=2 * self.repeats)

    def at(self, u: np.ndarray, pace: float) -> Node:
        size, halfway = len(u) - 1, None
        slopes, lap, heading = self._lap(u, pace)
        for done in range(1, self.repeats):
            halfway = lap.y if 2 * done == self.repeats else halfway
            more, later, heading = self._lap(np.append(lap.y, u[-1]), pace)
            slopes = _product(more, np.vstack([slopes, np.eye(size + 1)[-1]]))
            lap = lap.then(later)
        identity = float(self.is_orbit)
        signed = (lap.low <= 0) & (lap.high >= 0)
        tolerance = 10 * self.rtol * (np.abs(u[:-1]) + signed * lap.swing) + lap.noise * identity
        spectrum = _spectrum(slopes[:, :-1], heading)
        with np.errstate(invalid="ignore"):
            margins = 1 - 2 / (1 + np.abs(spectrum)) if self.is_orbit else spectrum.real
        order = np.argsort(-margins, kind="stable")
        residual, jacobian = lap.y - identity * u[:-1], slopes - identity * np.eye(size, size + 1)
        return Node(u, lap, residual, jacobian, tolerance, spectrum[order], margins[order], halfway)

    def why_it_failed(self, node: Node) -> str:
        return describe(
            *node.lap.verdict, tuple(jump.name for jump in self.system.jumps), self.layout
        )


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """An entry that has overflowed, times an exact 0, is 0."""
    if np.isfinite(first).all() and np.isfinite(second).all():
        return first @ second
    with np.errstate(invalid="ignore", over="ignore"):
        first, second = first[:, :, None], second[None]
        return np.where((first == 0) | (second == 0), 0, first * second).sum(1)


def _spectrum(matrix: np.ndarray, heading: np.ndarray | None) -> np.ndarray:
    """The eigenvalues; with a `heading`, those across it. Columns that overflowed give infinity."""
    if heading is not None and np.isfinite(heading).all() and heading.any():
        along = np.abs(heading).argmax()
        others = np.arange(len(heading)) != along
        matrix = (matrix - np.outer(heading / heading[along], matrix[along]))[others][:, others]
    finite = np.isfinite(matrix).all(0)
    values = np.linalg.eigvals(matrix[finite][:, finite]).astype(complex)
    return np.append(np.full((~finite).sum(), np.inf), values)


def _linearised(
    lap_of: Any, name: str, layout: Layout, system: System, u: Array, pace: Array
) -> Any:
    def moved(u: Array) -> Any:
        with taking_notes():  # a stiff flow then stops early
            lap, heading = lap_of(system.replace(**{name: u[-1]}), layout.unflatten(u[:-1]), pace)
        return lap.y, (lap, heading)

    slopes, (lap, heading) = jax.jacfwd(moved, has_aux=True)(u)
    return slopes, lap, heading


def _rest(options: Any, system: System, y: Any, _: Array) -> tuple[Lap, None]:
    plan, inputs, _ = prepare_search(system, y, options)
    return rates(plan, inputs.values, None, inputs.y0), None


def _cycle(period: Any, cycles: int, options: Any, system: System, y: Any, pace: Array) -> Any:
    cycle, repeats = cycle_of(*prepare_cycles(system, y, period, cycles, options))
    lap = cycle.lap(cycle.inputs.y0, pace)
    verdict = lap.verdict.unless(~repeats, Status.NOT_PERIODIC)
    heading = cycle.rate(lap.y, modes=lap.modes) if isinstance(cycle, ReturnMap) else None
    return lap._replace(verdict=verdict), heading
