"""The equations of an equilibrium or an orbit, for every value of one or two parameters."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array
from impulsive._core.failures import taking_notes
from impulsive._core.needs import Need, granting
from impulsive._core.state import Layout
from impulsive._core.status import Status, describe
from impulsive._core.system import System
from impulsive._longrun.cycles import cycle_of, prepare_cycles
from impulsive._longrun.flows import across_slides, flow_of, rates, slide_count, slide_near
from impulsive._longrun.laps import Lap, linearise
from impulsive._longrun.levels import at_level
from impulsive._longrun.options import may_turn_stiff, prepare_search
from impulsive._longrun.totals import totals_at
from impulsive._tracing.compiled import Compiled


class Node(NamedTuple):
    """A trial solution. `u` is the state followed by the parameters."""

    u: np.ndarray
    lap: Lap
    residual: np.ndarray
    jacobian: np.ndarray  # of the residual, in `u`
    tolerance: np.ndarray
    spectrum: np.ndarray  # the multipliers or the eigenvalues, the least stable first
    margins: np.ndarray  # of each of those: above 0 if it is unstable
    shown: np.ndarray  # the spectrum with no total held, and no pull to a switch
    starts: np.ndarray  # of each of the laps that make the cycle

    @property
    def is_fine(self) -> bool:
        return bool(self.lap.verdict.status >= 0 and np.isfinite(self.residual).all())

    @property
    def halfway(self) -> np.ndarray | None:
        """The state after half the cycle, if that is whole laps too."""
        return None if len(self.starts) % 2 else self.starts[len(self.starts) // 2]

    def move(self, scale: np.ndarray, normal: np.ndarray, change: np.ndarray, along: float) -> Any:
        return _solved(self, scale, normal, change, along)

    def noise_scale(self, scale: np.ndarray) -> np.ndarray:
        return _noise_scale(self, scale)


class Setting(NamedTuple):
    """What a family's equations are made from."""

    system: System
    layout: Layout
    is_orbit: bool
    period: Any
    cycles: int
    options: dict[str, Any]
    start: tuple[np.ndarray, bool] | None = None  # if there are totals: the user's y0 and `settle`


class _Notes(NamedTuple):
    heading: Array | None  # of a free cycle
    totals: Array  # how many
    slides: Array


class Laps:
    """A compiled function whose second result is a lap. It turns to a stiff solver if it must."""

    def __init__(self, function: Any, system: System, example: Any, may_turn: bool) -> None:
        self._compile, self._may_turn = partial(Compiled, function, system, *example), may_turn
        self._compiled: Compiled | None = None

    def __call__(self, *args: Any) -> Any:
        self._compiled = self._compiled or self._compile()
        result = self._compiled(*args)
        if self._may_turn and result[1].verdict.status == Status.STIFF:
            with granting(Need.STIFF_METHOD):
                self._compiled, self._may_turn = self._compile(), False
            return self(*args)
        return result


@dataclass(frozen=True, eq=False)
class Family:
    setting: Setting
    names: tuple[str, ...]
    rtol: float
    repeats: int  # of the compiled lap in one cycle, so that a doubled orbit needs no new code
    is_free: bool  # whether it is of cycles that nothing drives
    _lap: Laps

    @classmethod
    def of(cls, setting: Setting, *names: str) -> Self:
        system, layout, is_orbit, period, cycles, options, _ = setting
        example = np.zeros(layout.size + len(names))
        plan, inputs, settings = prepare_search(
            system, layout.unflatten(example[: layout.size]), options
        )
        own, repeats = (1, cycles) if plan.model.is_timeless else (cycles, 1)
        function = partial(_linearised, setting._replace(cycles=own), names)
        compiled = Laps(function, system, (example, 0.0), may_turn_stiff(system, options))
        is_free = is_orbit and period is None and not inputs.schedules
        return cls(setting, names, float(settings.rtol), repeats, is_free, compiled)

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def is_orbit(self) -> bool:
        return self.setting.is_orbit

    @property
    def multiplier_noise(self) -> float:
        return 100 * self.rtol

    def spectrum_rtol(self, node: Node) -> float:
        """How well eigenvalues are known, as a share of the largest."""
        return 1e3 * float(np.finfo(node.u.dtype).eps)

    def doubled(self) -> "Family":
        return replace(self, repeats=2 * self.repeats)

    def with_also(self, name: str) -> "Family":
        return replace(Family.of(self.setting, *self.names, name), repeats=self.repeats)

    def linearised(self, u: np.ndarray, pace: float) -> tuple[np.ndarray, Lap, _Notes, list[Any]]:
        """The slopes of the whole cycle, the cycle, and the start of each lap.

        For an equilibrium, `pace` is the rate at which totals and switches pull.
        """
        size = self.setting.layout.size
        (slopes, lap, notes), starts = self._lap(u, pace), [u[:size]]
        for _ in range(1, self.repeats):
            starts.append(lap.y)
            more, later, notes = self._lap(np.append(lap.y, u[size:]), pace)
            slopes = _product(more, np.vstack([slopes, np.eye(len(u))[size:]]))
            lap = lap.then(later)
        return slopes, lap if self.is_orbit else lap._replace(pace=pace), notes, starts

    def at(self, u: np.ndarray, pace: float) -> Node:
        slopes, lap, notes, starts = self.linearised(u, pace)
        y, identity = starts[0], float(self.is_orbit)
        signed = (lap.low <= 0) & (lap.high >= 0)
        tolerance = 10 * self.rtol * (np.abs(y) + signed * lap.swing) + lap.noise * identity
        spectrum = _spectrum(slopes[:, : len(y)], notes.heading)
        margins = margins_of(spectrum, self.is_orbit)
        order = np.argsort(-margins, kind="stable")
        residual, jacobian = lap.y - identity * y, slopes - identity * np.eye(*slopes.shape)
        shown = self._shown(spectrum := spectrum[order], notes, pace)
        fields = tolerance, spectrum, margins[order], shown, np.array(starts)
        return Node(u, lap, residual, jacobian, *fields)

    def _shown(self, spectrum: np.ndarray, notes: _Notes, pace: float) -> np.ndarray:
        if not (count := int(notes.totals + notes.slides)):
            return spectrum
        rest = spectrum[~across_slides(np, spectrum, count, 0 if self.is_orbit else pace)]
        neutral, across = np.full(notes.totals, self.is_orbit), np.full(notes.slides, -np.inf)
        shown = np.concatenate([neutral, rest, across])
        return shown[np.argsort(-(np.abs(shown) if self.is_orbit else shown.real), kind="stable")]

    def system_at(self, u: np.ndarray) -> System:
        values = map(float, u[self.setting.layout.size :])
        return self.setting.system.replace(**dict(zip(self.names, values, strict=True)))

    def why_it_failed(self, lap: Lap) -> str:
        system, layout = self.setting[:2]
        return describe(*lap.verdict, tuple(jump.name for jump in system.jumps), layout)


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
    setting: Setting, names: tuple[str, ...], system: System, u: Array, pace: Array
) -> Any:
    def moved(u: Array) -> Any:
        y, values = u[: -len(names)], u[-len(names) :]
        trial = system.replace(**{name: values[i] for i, name in enumerate(names)})
        with taking_notes():  # a stiff flow then stops early
            lap, notes = _lap_of(setting._replace(system=trial), y, pace)
        return lap.y, (lap, notes)

    slopes, (lap, notes) = jax.jacfwd(moved, has_aux=True)(u)
    return slopes, lap, notes


def lap_from(cycle: Any, y: Array, pace: Array) -> Lap:
    return cycle.lap(cycle.at_its_mark(y) if cycle.is_free else y, pace)


def _lap_of(setting: Setting, y: Array, pace: Array) -> tuple[Lap, _Notes]:
    system, layout, is_orbit, period, cycles, options, start = setting
    state, none = layout.unflatten(y if start is None else start[0]), jnp.zeros((), int)
    slide = None
    if is_orbit:
        cycle, rhythm = cycle_of(*prepare_cycles(system, state, period, cycles, options))
    else:
        cycle, rhythm = flow_of(*prepare_search(system, state, options))
        slide = slide_near(cycle, y, pace)

    def lap_on(cycle: Any, y: Array) -> Lap:
        if not is_orbit:
            return rates(cycle, slide, y, is_on_its_piece=True)
        return lap_from(cycle, y, pace)

    lap, count = lap_on(cycle, y), none
    heading = cycle.rate(lap.y, modes=lap.modes) if cycle.is_free else None
    if start is not None:
        fixed, at = replace(cycle, inputs=lax.stop_gradient(cycle.inputs)), lax.stop_gradient(y)
        totals = totals_at(fixed, at, pace if is_orbit else 1.0)
        totals = totals.kept_by(linearise(partial(lap_on, fixed), at), float(is_orbit))
        lap = at_level(cycle, start[1], totals, lap, y, None if is_orbit else pace)
        count = totals.weights.any(1).sum()
    verdict = lap.verdict.unless(~rhythm.repeats, Status.NOT_PERIODIC, rhythm.culprit)
    return lap._replace(verdict=verdict), _Notes(heading, count, slide_count(cycle.plan, slide))


def _noise_scale(node: Node, scale: np.ndarray) -> np.ndarray:
    """A component that the others feed can be known only as well as they are."""
    inputs = np.append(np.abs(node.u[:-1]), abs(node.u[-1]) + 1e-3 * scale[-1])
    matrix = np.abs(np.nan_to_num(node.jacobian, posinf=0, neginf=0))
    own = np.maximum(np.diagonal(matrix), (matrix * scale).max(1) / scale[:-1])
    fed = matrix @ inputs / np.where(own > 0, own, 1)
    return np.append(np.minimum(fed, scale[:-1]), inputs[-1])


def _solved(
    node: Node, scale: np.ndarray, normal: np.ndarray, change: np.ndarray, along: float
) -> np.ndarray | None:
    """The move of `u` that changes the residual by `change`, and goes `along` the normal.

    What is exactly 0 and fed by nothing, like an absent species, stays exactly 0.
    """
    absent = (node.u[:-1] == 0) & (node.residual == 0)
    for _ in absent:
        fed = (node.jacobian[:, np.append(~absent, True)] != 0).any(1)
        if not (absent & fed).any():
            break
        absent &= ~fed
    live = np.append(~absent, True)
    # In each component's own size, so that one in a deep trough keeps its digits.
    own = np.append(np.abs(node.u[:-1]) + node.tolerance * 1e3, scale[-1])
    own = np.where(own > 0, own, scale)[live]
    matrix = np.vstack([node.jacobian[~absent], normal])[:, live] * own
    sizes = np.abs(matrix).max(1)
    if not (np.isfinite(matrix).all() and sizes.all()):
        return None
    move = np.zeros(len(live))
    try:
        move[live] = own * np.linalg.solve(
            matrix / sizes[:, None], np.append(change[~absent], along) / sizes
        )
    except np.linalg.LinAlgError:
        return None
    return move if np.isfinite(move).all() else None


def margins_of(spectrum: np.ndarray, is_orbit: bool) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return 1 - 2 / (1 + np.abs(spectrum)) if is_orbit else spectrum.real
