"""The equations of an equilibrium or an orbit, for every value of one or two parameters."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._core.failures import taking_notes
from impulsive._core.needs import Need, meeting_needs
from impulsive._core.state import Layout
from impulsive._core.status import Status, describe
from impulsive._core.system import System
from impulsive._longrun.maps.base import Map
from impulsive._longrun.maps.clock import payoffs_repeat
from impulsive._longrun.maps.cycle import Cycle
from impulsive._longrun.maps.flow import FlowMap
from impulsive._longrun.maps.periods import Kind, first_map
from impulsive._longrun.maps.poincare import PoincareMap
from impulsive._longrun.maps.rest import RestMap, across_slides, slide_near
from impulsive._longrun.options import may_turn_stiff, prepare_cycles, prepare_search
from impulsive._longrun.search.derivatives import at_moving_level
from impulsive._longrun.search.root import kind_for
from impulsive._longrun.search.totals import Totals, totals_of
from impulsive._longrun.spectra import columns_at_rest, equation_from, roots_of
from impulsive._tracing.compiled import Compiled

GRAZING = "a jump is gained or lost there (grazing)"
_NEAR_CRITICAL = 1e-4  # a margin that is a larger share of the spectrum is clear of any error


class Setting(NamedTuple):
    """What a family's equations are made from."""

    system: System
    layout: Layout
    is_orbit: bool
    period: Any
    cycles: int
    options: dict[str, Any]
    leading: int | None = None  # how many values are watched, if not all
    section: int = 0
    start: tuple[np.ndarray, bool] | None = None  # if there are totals: the user's y0 and `settle`


class Notes(NamedTuple):
    """What a cycle shows besides its end."""

    heading: Any  # of a free cycle
    totals: Any  # how many
    slides: Any
    has_mean: Any = True  # whether later cycles pay the same


@dataclass(eq=False)
class Node:
    """A trial solution. What is dear is worked out when it is read."""

    family: Any  # a `Family`, or that of a bifurcation
    u: np.ndarray  # the state, and then the parameters
    cycle: Any  # a `Cycle` of NumPy's arrays
    residual: np.ndarray
    tolerance: np.ndarray
    starts: np.ndarray  # of each of the map's cycles that make the orbit's
    notes: Notes
    border: Any = field(default=None, kw_only=True)  # the scale and the normal of its last move

    @cached_property
    def jacobian(self) -> np.ndarray:
        """Of the residual, in `u`."""
        slopes = self.family.linearised(self.u, self.time_scale)[0]
        return slopes - self.family.is_orbit * np.eye(*slopes.shape)

    @cached_property
    def spectrum(self) -> np.ndarray:
        """The multipliers or the eigenvalues, the least stable first, but for those of totals."""
        values = self.family.spectrum(self)
        return values[np.argsort(-margins_of(values, self.family.is_orbit), kind="stable")]

    @cached_property
    def margins(self) -> np.ndarray:
        """Of each of those: above 0 if it is unstable."""
        return margins_of(self.spectrum, self.family.is_orbit)

    @cached_property
    def shown(self) -> np.ndarray:
        """The spectrum with no total held, and no pull to a switch."""
        values, is_orbit = self.spectrum, self.family.is_orbit
        totals, slides = self.notes.totals, self.notes.slides
        if not is_orbit:
            pulled = slides + totals * (self.family.setting.leading is None)
            values = np.where(across_slides(np, values, pulled, self.time_scale), -np.inf, values)
        values = np.append(np.full(totals, is_orbit), values)
        order = np.argsort(-(np.abs(values) if is_orbit else values.real), kind="stable")
        return values[order[: len(self.spectrum)]]

    @cached_property
    def noise(self) -> float:
        """In the margins. Near a branch point rounding moves the node, and them with it."""
        noise, size = self.family.noise(self), 1.0
        if not self.family.is_orbit:
            size = float(np.abs(self.spectrum[np.isfinite(self.spectrum)]).max(initial=0))
        if self.border is None or np.abs(self.margins).min(initial=np.inf) > _NEAR_CRITICAL * size:
            return noise
        errors = self.cycle.noise + self.family.is_orbit * self.tolerance / 100
        errors = np.pad(errors, (0, len(self.whole_residual) - len(errors)))
        scale, normal = self.border
        move = self.but().solved(scale, normal, errors * np.cos(2 * np.arange(len(errors))), 0.0)
        return noise if move is None else noise + size * float(np.abs(move / scale).max())

    @property
    def whole_residual(self) -> np.ndarray:
        return self.residual

    @property
    def time_scale(self) -> float:
        """For an equilibrium, it is the rate at which totals and switches pull."""
        return float(self.cycle.time_scale)

    @property
    def sizes(self) -> np.ndarray:
        return np.maximum(np.abs(self.cycle.low), np.abs(self.cycle.high))

    @property
    def is_fine(self) -> bool:
        return bool(self.cycle.verdict.status >= 0 and np.isfinite(self.residual).all())

    @property
    def trouble(self) -> str:
        """Why a branch cannot go on to this node, if it cannot."""
        if self.cycle.verdict.status == Status.NO_RETURN:
            return GRAZING
        system, layout = self.family.setting[:2]
        names = tuple(jump.name for jump in system.jumps)
        status, time, detail = self.cycle.verdict
        return (
            ""
            if self.is_fine
            else f"it fails: {describe(status, time, detail, names, layout)[:-1]}"
        )

    @property
    def halfway(self) -> np.ndarray | None:
        """The state after half the cycle, if that is whole cycles of the map too."""
        return None if len(self.starts) % 2 else self.starts[len(self.starts) // 2]

    def but(self, **fields: Any) -> Self:
        vars(new := copy(self)).update(fields)
        return new

    def allowed(self, scale: np.ndarray) -> np.ndarray:
        """A move that the solver's error could explain. What others feed is known no better."""
        inputs = np.append(np.abs(self.u[:-1]), abs(self.u[-1]) + 1e-3 * scale[-1])
        matrix = np.abs(np.nan_to_num(self.jacobian, posinf=0, neginf=0))
        damping = np.maximum(np.diagonal(matrix), (matrix * scale).max(1) / scale[:-1])
        fed = np.minimum(matrix @ inputs / np.where(damping > 0, damping, 1), scale[:-1])
        return np.append(self.tolerance, 0) + 10 * self.family.rtol * np.append(fed, inputs[-1])

    def move(self, scale: np.ndarray, normal: np.ndarray, is_tangent: bool) -> np.ndarray | None:
        """Newton's step across the normal, or the tangent along it."""
        self.border = scale, normal
        return self.solved(scale, normal, self.whole_residual * (not is_tangent), float(is_tangent))

    def solved(
        self, scale: np.ndarray, normal: np.ndarray, residual: np.ndarray, along: float
    ) -> Any:
        """By a bordered system, the move that undoes `residual` and goes `along` the normal.

        What is exactly 0 and fed by nothing, like an absent species, stays exactly 0.
        """
        absent = (self.u[:-1] == 0) & (self.residual == 0)
        for _ in absent:
            fed = (self.jacobian[:, np.append(~absent, True)] != 0).any(1)
            if not (absent & fed).any():
                break
            absent &= ~fed
        live = np.append(~absent, True)
        # In each component's own size, so that one in a deep trough keeps its digits.
        units = np.append(np.abs(self.u[:-1]) + self.tolerance * 1e3, scale[-1])
        units = np.where(units > 0, units, scale)[live]
        matrix = np.vstack([self.jacobian[~absent], normal])[:, live] * units
        sizes = np.abs(matrix).max(1)
        if not (np.isfinite(matrix).all() and sizes.all()):
            return None
        wanted = np.append(-residual[~absent], along)
        move = np.zeros(len(live))
        try:
            move[live] = units * np.linalg.solve(matrix / sizes[:, None], wanted / sizes)
        except np.linalg.LinAlgError:
            return None
        return move if np.isfinite(move).all() else None


@dataclass(frozen=True, eq=False)
class Family:
    """One whose Jacobian is formed."""

    setting: Setting
    names: tuple[str, ...]
    rtol: float
    repeats: int  # of the compiled cycle in one orbit, so that a doubled orbit needs no new code
    is_free: bool  # whether it is of cycles that nothing drives
    has_lags: bool
    _code: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, setting: Setting, *names: str) -> Self:
        state = setting.layout.unflatten(np.zeros(setting.layout.size))
        spec, inputs, settings = prepare_search(
            setting.system, state, setting.options, not setting.is_orbit
        )
        is_free = setting.is_orbit and setting.period is None and not inputs.schedules
        repeats = setting.cycles if cls is Family and spec.model.is_timeless else 1
        setting = setting._replace(cycles=setting.cycles // repeats)
        return cls(setting, names, float(settings.rtol), repeats, is_free, spec.model.has_lags)

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def is_orbit(self) -> bool:
        return self.setting.is_orbit

    def noise(self, node: Node) -> float:
        """In the margins."""
        if self.is_orbit:
            return 100 * self.rtol
        sizes = np.abs(node.spectrum[np.isfinite(node.spectrum)])
        return 1e3 * float(np.finfo(node.u.dtype).eps * sizes.max(initial=0))

    def doubled(self) -> "Family":
        return replace(self, repeats=2 * self.repeats)

    def with_also(self, name: str) -> "Family":
        setting = self.setting._replace(cycles=self.setting.cycles * self.repeats)
        return Family.of(setting, *self.names, name)

    def compiled(self, function: Callable[..., Any], u: np.ndarray, *args: Any) -> Any:
        """`function(family, system_at, u, *args)`, with a stiff solver once that proves needed.

        It returns a result and a verdict.
        """
        system, shapes = self.setting.system, tuple(np.shape(x) for x in jax.tree.leaves(args))

        def attempt(granted: int) -> tuple[Any, int]:
            if (key := (function, shapes, granted)) not in self._code:
                self._code[key] = Compiled(partial(_with_systems, function, self), system, u, *args)
            result, verdict = self._code[key](u, *args)
            if verdict.status == Status.STIFF and may_turn_stiff(system, self.setting.options):
                self._code["needs"] = int(Need.STIFF_METHOD)
            return result, self._code.get("needs", 0)

        return meeting_needs(attempt, self._code.get("needs", 0))

    def linearised(
        self, u: np.ndarray, time_scale: float
    ) -> tuple[np.ndarray, Any, Notes, list[Any]]:
        """The slopes of the whole orbit, its cycle, and the start of each of the map's."""
        size = self.setting.layout.size
        (slopes, cycle, notes), starts = self.compiled(_linearised, u, time_scale), [u[:size]]
        for _ in range(1, self.repeats):
            starts.append(cycle.end)
            more, later, notes = self.compiled(
                _linearised, np.append(cycle.end, u[size:]), time_scale
            )
            slopes = _product(more, np.vstack([slopes, np.eye(len(u))[size:]]))
            cycle = cycle.then(later)
        return slopes, cycle, notes, starts

    def at(self, u: np.ndarray, near: Node | float) -> Node:
        """`near` is a node close by, or only its time scale."""
        slopes, cycle, notes, starts = self.linearised(u, getattr(near, "time_scale", near))  # type: ignore[arg-type]
        y, identity = starts[0], float(self.is_orbit)
        node = Node(
            self,
            u,
            cycle,
            cycle.end - identity * y,
            self.tolerance(y, cycle, identity),
            np.array(starts),
            notes,
        )
        return node.but(jacobian=slopes - identity * np.eye(*slopes.shape))

    def tolerance(self, y: np.ndarray, cycle: Any, identity: float) -> np.ndarray:
        passes_zero = (cycle.low <= 0) & (cycle.high >= 0)
        return 10 * self.rtol * (np.abs(y) + passes_zero * cycle.swing) + cycle.noise * identity

    def spectrum(self, node: Node) -> np.ndarray:
        size, leading = self.setting.layout.size, self.setting.leading
        if leading is None or self.is_orbit:
            matrix = node.jacobian[:, :size] + self.is_orbit * np.eye(size)
            return _eigenvalues(matrix, node.notes.heading)
        columns = partial(self.compiled, _columns, node.u, node.time_scale)
        return roots_of(equation_from(columns, size), leading, int(node.notes.totals)).others

    def system_at(self, u: np.ndarray) -> System:
        values = map(float, u[self.setting.layout.size :])
        return self.setting.system.replace(**dict(zip(self.names, values, strict=True)))

    def map_of(
        self, system: System, y: Array, time_scale: Array, is_dense: bool = True
    ) -> "Prepared":
        """For a system that is being traced, near the state `y`."""
        setting = self.setting
        state = setting.layout.unflatten(
            lax.stop_gradient(y) if setting.start is None else setting.start[0]
        )
        with taking_notes():  # a stiff flow then stops early
            if self.is_orbit:
                spec, kind, inputs, settings, period = prepare_cycles(
                    system, state, setting.period, setting.cycles, setting.options
                )
            else:
                spec, inputs, settings = prepare_search(system, state, setting.options, True)
                kind, period = kind_for(spec, Kind(FlowMap, 1), inputs, is_dense), None
        first, periodicity = first_map(spec, kind, inputs, settings, period)
        map = first = replace(first, section=setting.section)
        if not self.is_orbit:
            slide = slide_near(first, y, time_scale)
            map = RestMap.of(first, slide=slide, pull=time_scale, is_on_its_piece=True)
        return Prepared(map, first, periodicity, setting.start)


class Prepared(NamedTuple):
    map: Map
    first: Map  # which leads in from the start
    periodicity: Any
    start: tuple[np.ndarray, bool] | None

    def totals(self, x: Array, time_scale: Array) -> Totals | None:
        if self.start is None:
            return None
        map = self.map
        if isinstance(map, RestMap):
            map, time_scale = map.undamped(), jnp.ones(())
        return totals_of(map, x, map.blank(x, time_scale))

    def held(self, totals: Totals | None) -> Map:
        if totals is None or self.start is None:
            return self.map
        return replace(self.map, totals=at_moving_level(totals, self.first, self.start[1]))

    def cycle(self, x: Array, time_scale: Array, totals: Totals | None) -> tuple[Cycle, Notes]:
        map, none = self.held(totals), jnp.zeros((), int)
        cycle = map.cycle(map.at_its_mark(x) if isinstance(map, PoincareMap) else x, time_scale)
        verdict = cycle.verdict.unless(
            ~self.periodicity.repeats, Status.NOT_PERIODIC, self.periodicity.culprit
        )
        notes = Notes(
            heading=map.rate(cycle.end, modes=cycle.modes) if map.is_free else None,
            totals=none if totals is None else totals.is_pivot.sum(),
            slides=map.slide_count if isinstance(map, RestMap) else none,
            has_mean=payoffs_repeat(map, cycle),
        )
        return cycle._replace(verdict=verdict), notes


SystemAt = Callable[[Array], System]  # of the parameters


def _with_systems(function: Any, family: Family, system: System, u: Array, *args: Any) -> Any:
    system_at = lambda values: system.replace(
        **{name: values[i] for i, name in enumerate(family.names)}
    )
    return function(family, system_at, u, *args)


def _linearised(family: Family, system_at: SystemAt, u: Array, time_scale: Array) -> Any:
    size = family.setting.layout.size

    def moved(u: Array) -> Any:
        prepared = family.map_of(system_at(u[size:]), u[:size], time_scale)
        cycle, notes = prepared.cycle(u[:size], time_scale, prepared.totals(u[:size], time_scale))
        return cycle.end, (cycle, notes)

    slopes, (cycle, notes) = jax.jacfwd(moved, has_aux=True)(u)
    return (slopes, cycle, notes), cycle.verdict


def _columns(
    family: Family, system_at: SystemAt, u: Array, time_scale: Array, places: Array
) -> Any:
    size = family.setting.layout.size
    rest: Any = family.map_of(system_at(u[size:]), u[:size], time_scale).map
    return columns_at_rest(rest, u[:size], places), rest.blank(u[:size], time_scale).verdict


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """An entry that has overflowed, times an exact 0, is 0."""
    if np.isfinite(first).all() and np.isfinite(second).all():
        return first @ second
    with np.errstate(invalid="ignore", over="ignore"):
        first, second = first[:, :, None], second[None]
        return np.where((first == 0) | (second == 0), 0, first * second).sum(1)


def _eigenvalues(matrix: np.ndarray, heading: np.ndarray | None) -> np.ndarray:
    """With a `heading`, those across it. Columns that overflowed give infinity."""
    if heading is not None and np.isfinite(heading).all() and heading.any():
        along = np.abs(heading).argmax()
        others = np.arange(len(heading)) != along
        matrix = (matrix - np.outer(heading / heading[along], matrix[along]))[others][:, others]
    finite = np.isfinite(matrix).all(0)
    values = np.linalg.eigvals(matrix[finite][:, finite]).astype(complex)
    return np.append(np.full((~finite).sum(), np.inf), values)


def margins_of(spectrum: np.ndarray, is_orbit: bool) -> np.ndarray:
    """They are finite, also for a multiplier that has overflowed and a root that is lacking."""
    with np.errstate(invalid="ignore"):
        return 1 - 2 / (1 + np.abs(spectrum)) if is_orbit else np.maximum(spectrum.real, -1e30)
