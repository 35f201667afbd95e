"""Periodic orbits and their Floquet multipliers."""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._compile.kernel import Kernel
from impulsive._compile.spectrum import spectrum
from impulsive._core.arrays import Array, PyTree, as_real, is_plain, own_copy, to_numpy
from impulsive._core.failures import conclude
from impulsive._core.solution import static
from impulsive._core.system import System, check_system
from impulsive._integrate import (
    KEPT_SPECS,
    Inputs,
    Settings,
    SolveSpec,
    choose,
    evaluate_traced,
    stiff_if_need_be,
)
from impulsive._longrun import laps, leaps
from impulsive._longrun.clock import Rhythm
from impulsive._longrun.cycles import (
    Kind,
    cycle_of,
    lagged_cycles,
    prepare_cycles,
    unless_irregular,
)
from impulsive._longrun.exponents import log_multipliers
from impulsive._longrun.extremes import extreme
from impulsive._longrun.implicit import (
    Found,
    deferring,
    is_isolated,
    jacobian_at,
    multipliers_of,
    tied_to,
)
from impulsive._longrun.lagged import hosted
from impulsive._longrun.lagged import orbit as lagged
from impulsive._longrun.laps import Lap, Verdict
from impulsive._longrun.large import search as large
from impulsive._longrun.large.unread import Spectrum
from impulsive._longrun.levels import Fixed, at_level, searched, unless_leaking
from impulsive._longrun.maps import LARGE, CycleMap, ReturnMap, head_start
from impulsive._longrun.newton import newton
from impulsive._longrun.options import check_leading, may_turn_stiff, refuse_chance
from impulsive._longrun.results import Orbit, plain_values
from impulsive._longrun.rhythm import without_fixed_delays
from impulsive._longrun.settle import Settled
from impulsive._longrun.settle import settle as settled
from impulsive._longrun.totals import totals_at

# A multiplier this much smaller than the largest, or than 1, has too few digits to give its log.
_FAINT = 1e-4


class _Search(NamedTuple):
    found: Found  # with the totals held
    verdict: Verdict
    t0: Array
    rhythm: Rhythm
    fixed: Fixed
    modes: Array | None
    matrix: Array  # whose eigenvalues are the multipliers
    stable: Array


def periodic_orbit(
    system: System,
    y0: PyTree,
    *,
    period: Any = None,
    cycles: int = 1,
    settle: bool = True,
    leading: int | None = None,
    throw: bool = True,
    **options: Any,
) -> Orbit:
    """Find a periodic solution, its stability and its mean payoff.

    The period comes from the `Every` triggers, or from `period`. With only guards, a cycle
    runs from one firing of the first jump to its next, and the trivial multiplier is left out.
    The result can be batched and differentiated, by the implicit function theorem.

    Parameters
    ----------
    system : System
    y0 : state
        The state at time 0, or with `settle=False` a guess at the start of the cycle.
    period : float, optional
        The period of a forced flow. Every schedule's period must divide it.
    cycles : int
        How many periods or firings make one cycle: 2 for a period-doubled orbit.
    settle : bool
        With True, return the attractor that `y0` reaches, extinction included. With False, use
        Newton's method from `y0`, which also finds unstable orbits.
    leading : int, optional
        Keep only this many multipliers, the largest. In a large state that is much quicker.
        A model with lags has infinitely many, and by default keeps 4.
    throw : bool
        With False, return NaN and a `status` on failure instead of raising `SolveError`.
    **options
        `rtol`, `atol`, `solver`, `max_step`, `max_steps`, `gradient` and `history`, as for
        `solve`. Here `rtol` defaults to 1e-12, or with lags to 1e-10.

    Returns
    -------
    Orbit
    """
    check_system(system, "periodic_orbit(system, y0)")
    refuse_chance(system)
    plan, *rest = prepare_cycles(system, y0, period, cycles, options)
    given = bool(settle), check_leading(leading), *rest
    if plan.model.room:
        plan, kind, inputs, settings, rhythm = lagged_cycles(
            system, y0, period, cycles, options, "periodic_orbit"
        )
        find = partial(_lagged, bool(settle), leading or lagged.LEADING, kind, rhythm)
        return conclude(
            hosted.with_what_it_needs(
                find, may_turn_stiff(system, options), plan, inputs, settings
            ),
            throw,
        )
    return conclude(stiff_if_need_be(_find, may_turn_stiff(system, options), plan, *given), throw)


def _lagged(
    settle: bool,
    count: int,
    kind: Kind,
    rhythm: Rhythm,
    plan: SolveSpec,
    inputs: Inputs,
    settings: Settings,
) -> Orbit:
    if kind.map is ReturnMap:
        raise TypeError(
            "With lags, periodic_orbit needs a schedule or period=. For a free oscillation, call "
            "attractor."
        )
    found = lagged.search(plan, settle, hosted.repeating_start(rhythm, inputs), settings)
    y, payoff = lagged.with_derivatives(plan, inputs, settings, found)
    status, time, detail = hosted.unless_irregular(rhythm, found.verdict)
    length, model = inputs.t1 - inputs.t0, plan.model
    orbit = Orbit(
        y0=model.layout.unflatten(y),
        t0=inputs.t0,
        period=length + 0 * found.payoff,
        multipliers=lagged.Multipliers(plan, count, own_copy(inputs), settings, found),
        stable=found.stable > 0,
        mean_payoff=payoff / length,
        status=status,
        _stopped_at=time,
        _detail=detail,
        _names=model.names,
        _layout=model.layout,
        _cycle=lagged.LaggedCycle(_Cycle(plan, kind, own_copy(inputs), settings), found),
    )
    return plain_values(orbit) if is_plain((inputs, found)) else orbit


def _find(plan: SolveSpec, settle: bool, leading: int | None, kind: Kind, *given: Any) -> Orbit:
    if large.suits(plan, given) and (found := large.search(plan, plan, settle, kind, *given)):
        cycle = _cycle_from(plan, kind, found.y, found.t0, found.results[-2], *given[:2])
        values = Spectrum(plan, kind, leading, cycle.inputs, cycle.settings, found.near)
        orbit = _orbit(cycle, found, found.results, values)
        return plain_values(orbit) if is_plain(given) else orbit
    orbit = (_plain_orbit if is_plain(given) else _traced_orbit)(plan, settle, kind, *given)
    return replace(orbit, multipliers=orbit.multipliers[:leading]) if leading else orbit


def _cycle_from(
    plan: SolveSpec,
    kind: Kind,
    y: Array,
    t0: Array,
    period: Array,
    inputs: Inputs,
    settings: Settings,
) -> "_Cycle":
    inputs = own_copy(inputs._replace(y0=y, t0=t0, t1=t0 + period))
    if kind.map is CycleMap:
        inputs = without_fixed_delays(np if is_plain(inputs) else jnp, plan.model, inputs)
    return _Cycle(plan, kind, inputs, settings)


def _plain_orbit(plan: SolveSpec, settle: bool, kind: Kind, *given: Any) -> Orbit:
    search = _kernel(plan, settle, kind)(*given)
    y, results, _ = search.found
    cycle = _cycle_from(plan, kind, y, search.t0, results[-2], *given[:2])
    multipliers = _plain_multipliers(search)
    if multipliers is None:
        logs = np.asarray(log_multipliers(plan, kind, cycle.inputs, cycle.settings))
        turns = np.exp(1j * logs.imag)
        with np.errstate(over="ignore", invalid="ignore"):
            sizes, is_real = np.exp(logs.real), np.abs(turns.imag) < 1e-12
            multipliers = np.where(is_real, sizes * np.sign(turns.real), sizes * turns)
    return plain_values(_orbit(cycle, search, results, multipliers))


def _plain_multipliers(search: _Search) -> Array | None:
    """None if they overflow."""
    if search.verdict.status < 0:
        return np.full(len(search.matrix), np.nan)
    if not np.isfinite(search.matrix).all():
        return None
    multipliers = np.linalg.eigvals(search.matrix)
    return multipliers[np.argsort(-np.abs(multipliers), kind="stable")]


def _traced_orbit(plan: SolveSpec, settle: bool, kind: Kind, *given: Any) -> Orbit:
    search = searched(_kernel(plan, settle, kind), *given)
    known = _plain_multipliers(search) if is_plain(search) else None
    search = search._replace(fixed=search.fixed.for_derivatives(given[1]))
    return _compiled(plan, settle, kind)(search, None if known is None else known + 0j, *given)


@lru_cache(maxsize=KEPT_SPECS)
def _compiled(plan: SolveSpec, settle: bool, kind: Kind) -> Any:
    return jax.jit(partial(_with_derivatives, plan, settle, kind))


def _with_derivatives(
    plan: SolveSpec, settle: bool, kind: Kind, search: _Search, known: Array | None, *given: Any
) -> Orbit:
    cycle, fixed = cycle_of(plan, kind, *given, rhythm=search.rhythm)[0], search.fixed
    inputs, lap = cycle.inputs, partial(_lap, plan, settle, kind)
    if fixed.totals is None:
        inputs = inputs._replace(y0=lax.stop_gradient(inputs.y0))
    y, results, jacobian = tied_to(lap, 1.0, inputs, fixed, search.found)
    if fixed.totals is not None:
        free = fixed.totals.released(search.found[2])
        jacobian = jacobian_at(lap, inputs, fixed._replace(totals=None), y, free)
    given = inputs, cycle.settings, y, jacobian, search.modes
    multipliers = deferring(partial(_multipliers, plan, kind), given, known)
    if known is None:
        multipliers = jnp.where(search.verdict.status < 0, jnp.nan, multipliers)
    whole = _Cycle(plan, kind, inputs._replace(y0=y, t1=inputs.t0 + results[-2]), cycle.settings)
    return _orbit(whole, search, results, multipliers)


def _multipliers(plan: SolveSpec, kind: Kind, given: Any) -> Array:
    return multipliers_of(_matrix(kind.map(plan, *given[:2], kind.cycles), *given[2:]))


def _orbit(cycle: "_Cycle", search: Any, results: Array, multipliers: Any) -> Orbit:
    model = cycle.plan.model
    return Orbit(
        y0=model.layout.unflatten(cycle.inputs.y0),
        t0=cycle.inputs.t0,
        period=results[-2],
        multipliers=multipliers,
        stable=search.stable,
        mean_payoff=results[-1] / results[-2],
        status=search.verdict.status,
        _stopped_at=search.verdict.t,
        _detail=search.verdict.detail,
        _names=model.names,
        _layout=model.layout,
        _cycle=cycle,
    )


@lru_cache(maxsize=KEPT_SPECS)
def _kernel(plan: SolveSpec, settle: bool, kind: Kind) -> Kernel:
    return Kernel(partial(_search, plan, settle, kind))


def _search(plan: SolveSpec, settle: bool, kind: Kind, *given: Any) -> _Search:
    cycle, rhythm = cycle_of(plan, kind, *given)
    start = jnp.where(rhythm.repeats, cycle.inputs.y0, jnp.nan)
    point, verdict, totals, origin = (settled if settle else _from_guess)(cycle, start)
    verdict, modes = unless_irregular(cycle, rhythm, point.lap, verdict), point.lap.modes
    found = point.y, laps.outputs(point.lap), point.jacobian
    found = choose(verdict.status < 0, (jnp.nan,) * 3, found)
    matrix = _matrix(cycle, point.y, point.jacobian, modes)
    real, imaginary = values = spectrum(matrix)
    inside = real**2 + imaginary**2 < 1 - 2e3 * jnp.finfo(real.dtype).eps
    stable = inside.all() & jnp.isfinite(matrix).all() & (verdict.status >= 0)
    has_slopes = is_isolated(values, 1.0) & totals.has_level_of(origin)
    fixed = Fixed(point.lap.pace, has_slopes, totals, totals.leaks(cycle, point.y))
    matrix = _matrix(cycle, point.y, totals.released(point.jacobian), modes)
    return _Search(found, verdict, cycle.inputs.t0, rhythm, fixed, modes, matrix, stable)


def _lap(plan: SolveSpec, settle: bool, kind: Kind, inputs: Inputs, fixed: Fixed, y: Array) -> Lap:
    cycle = kind.map(plan, inputs, fixed.settings, kind.cycles)
    lap = unless_leaking(cycle.lap(y, fixed.pace), inputs.values, fixed)
    return at_level(cycle, settle, fixed.totals, lap, y)


def _from_guess(cycle: CycleMap, y: Array) -> Settled:
    lap = cycle.lap(y, cycle.first_pace(y))
    totals = totals_at(cycle, y, lap.pace).kept_by(cycle.visit(y, lap.pace), 1.0)
    visit = lambda y, near: totals.held(cycle.visit(cycle.admit(y, near.lap), lap.pace))
    tolerance = partial(laps.tolerance_at, cycle.settings)
    point, verdict = newton(visit, laps.placeholder(y, lap), 1.0, tolerance)
    verdict = leaps.unless_drifting(cycle, point, verdict)
    return Settled(point, leaps.unless_died_away(cycle, point, verdict, lap), totals, y)


def _matrix(cycle: CycleMap, y: Array, jacobian: Array, modes: Array | None) -> Array:
    """The map's Jacobian; for a free cycle, across the flow, as a shift along it is no change."""
    matrix = jacobian[: len(y)]
    if not cycle.is_free:
        return matrix
    direction = cycle.rate(y, modes=modes)
    along, places = jnp.argmax(jnp.abs(lax.stop_gradient(direction))), jnp.arange(len(y) - 1)
    others = places + (places >= along).astype(int)
    slope = direction / jnp.where(direction[along] == 0, 1, direction[along])
    return (matrix - slope[:, None] * matrix[along][None])[others][:, others]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Cycle:
    """One turn of an orbit, from `inputs.y0` at t0 to t1."""

    plan: SolveSpec = static()
    kind: Kind = static()
    inputs: Inputs  # type: ignore[misc]
    settings: Settings  # type: ignore[misc]

    def evaluate(self, t: Any, side: str) -> PyTree:
        ys = _states((self.plan, self.kind), side, self.inputs, self.settings, as_real(t))
        return to_numpy(ys) if is_plain((self.inputs, t)) else ys

    def extreme(self, fn: Any, sign: int) -> PyTree:
        return extreme(self.plan, self.kind, self.inputs, self.settings, fn, sign)

    def exponents(self, multipliers: Array) -> Array:
        period, plain = self.inputs.t1 - self.inputs.t0, is_plain((self.inputs, multipliers))
        sizes = abs(multipliers)
        is_clear = (
            plain and not (sizes < _FAINT * sizes.max(initial=1)).any() and np.inf not in sizes
        )
        # A cycle cannot be cut where an effect is pending.
        if is_clear or self.plan.model.delayed or len(self.inputs.y0) > LARGE:
            with np.errstate(divide="ignore"):
                return (np if plain else jnp).log(sizes) / period
        exponents = log_multipliers(self.plan, self.kind, self.inputs, self.settings).real / period
        exponents = exponents[: len(multipliers)]
        return np.array(exponents) if plain else exponents


@partial(jax.jit, static_argnums=(0, 1))
def _states(fixed_part: Any, side: str, inputs: Inputs, settings: Settings, t: Array) -> PyTree:
    (plan, kind), period = fixed_part, inputs.t1 - inputs.t0
    # A return is located only to tolerance, so its jump is met a little earlier or later.
    slack = 16 * jnp.finfo(t.dtype).eps * (1 + jnp.abs(t) / period)
    slack = lax.stop_gradient(slack + (1e2 * settings.rtol if kind.map is ReturnMap else 0))
    turns = lax.stop_gradient(t / period)
    whole = jnp.floor(turns + slack) if side == "right" else jnp.ceil(turns - slack) - 1
    within = t - whole * period
    fixed = lax.stop_gradient(within)
    latest = lax.stop_gradient(period) * (1 - (slack if kind.map is ReturnMap else 0))
    delay = head_start(period) if kind.map is ReturnMap else 0.0
    within += lax.stop_gradient(jnp.clip(fixed, 0, latest) - fixed)
    is_free = kind.map is ReturnMap
    rate = (
        CycleMap(plan, inputs, settings).rate(inputs.y0) if is_free else jnp.zeros(len(inputs.y0))
    )
    moved = inputs._replace(t0=inputs.t0 + delay, y0=inputs.y0 + delay * rate)
    early = lax.stop_gradient(jnp.maximum(delay - within, 0))
    settings = settings._replace(jump_at_t0=False)
    ys = evaluate_traced(plan, moved, settings, inputs.t0 + within + early, side)
    back = plan.model.layout.unflatten(
        early[..., None] * jnp.broadcast_to(rate, (*t.shape, len(rate)))
    )
    return jax.tree.map(jnp.subtract, ys, back)
