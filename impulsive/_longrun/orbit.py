"""Periodic orbits and their Floquet multipliers."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._arrays import Array, PyTree, as_real, is_plain, to_numpy
from impulsive._failures import conclude
from impulsive._integrate import Inputs, Plan, Settings, choose, evaluate_traced
from impulsive._longrun import settle as settling
from impulsive._longrun.implicit import eigenvalues, tied_to
from impulsive._longrun.linearised import Point, linearise, newton, outputs, placeholder
from impulsive._longrun.maps import CycleMap, Lap, ReturnMap, Verdict, head_start
from impulsive._longrun.options import prepare_search
from impulsive._longrun.results import Orbit
from impulsive._longrun.rhythm import check_rhythm, cycle_span
from impulsive._status import Status
from impulsive._system import System, check_system
from impulsive._triggers import check_time


class _Kind(NamedTuple):
    plan: Plan
    map: type[CycleMap]
    cycles: int
    settle: bool


def periodic_orbit(
    system: System,
    y0: PyTree,
    *,
    period: Any = None,
    cycles: int = 1,
    settle: bool = True,
    throw: bool = True,
    **options: Any,
) -> Orbit:
    """Find a periodic solution, its stability and its mean payoff.

    The period comes from the `Every` triggers, or from `period`. With only `When` triggers, a cycle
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
    throw : bool
        With False, return NaN and a `status` on failure instead of raising `SolveError`.
    **options
        `rtol`, `atol`, `solver`, `max_step`, `max_steps` and `gradient`, as for `solve`. The
        tolerances default to 1e-12 and 1e-14.

    Returns
    -------
    Orbit
    """
    check_system(system, "periodic_orbit(system, y0)")
    check_rhythm(system, period is not None)
    if not (isinstance(cycles, int) and cycles >= 1):
        raise ValueError(f"cycles must be a whole number, 1 or more, not {cycles!r}.")
    if period is not None:
        check_time(period, "period", positive=True)
        period = as_real(period).reshape(())
    plan, inputs, settings = prepare_search(system, y0, options)
    driven = period is not None or bool(inputs.schedules)
    kind = _Kind(plan, CycleMap if driven else ReturnMap, cycles, bool(settle))
    orbit = _compiled(kind)(inputs, settings, period)  # type: ignore[arg-type]
    plain = is_plain((inputs, settings, period))
    return conclude(orbit._plain() if plain else orbit, throw)


@lru_cache(maxsize=128)
def _compiled(kind: _Kind) -> Callable[..., Orbit]:
    return jax.jit(partial(_find, kind, partial(_evaluate, kind)))


def _find(
    kind: _Kind, evaluate: Any, inputs: Inputs, settings: Settings, period: Array | None
) -> Orbit:
    model, size, repeats = kind.plan.model, len(inputs.y0), jnp.array(True)
    if kind.map is CycleMap:
        t0, t1, repeats = cycle_span(inputs.schedules, period, kind.cycles)  # type: ignore[arg-type]
        inputs = inputs._replace(t0=t0, t1=t1)
    fixed = lax.stop_gradient(inputs)
    cycle = kind.map(kind.plan, fixed, lax.stop_gradient(settings), kind.cycles)
    search = settling.settle if kind.settle else _from_guess
    point, verdict = search(cycle, jnp.where(repeats, fixed.y0, jnp.nan))
    verdict = _checked(cycle, point, verdict)
    valid = jnp.array([schedule[-1] > 0 for schedule in inputs.schedules], bool).all()
    verdict = verdict._replace(
        status=jnp.where(~repeats & valid, int(Status.NOT_PERIODIC), verdict.status)
    )

    found = choose(
        verdict.status < 0, (jnp.nan,) * 3, (point.y, outputs(point.lap), point.jacobian)
    )
    inputs, pace = inputs._replace(y0=fixed.y0), point.lap.pace
    y, results, jacobian = tied_to(partial(_lap, kind), 1.0, inputs, (settings, pace), found)
    matrix, duration = jacobian[:size], results[size]
    if kind.map is ReturnMap:
        matrix = _across(matrix, ReturnMap(kind.plan, inputs, settings).rate(y))
    multipliers = eigenvalues(matrix)
    multipliers = multipliers[jnp.argsort(-jnp.abs(lax.stop_gradient(multipliers)), stable=True)]
    margin = 1e3 * jnp.finfo(y.dtype).eps
    whole_cycle = inputs._replace(y0=y, t1=inputs.t0 + duration)
    return Orbit(
        y0=model.layout.unflatten(y),
        t0=inputs.t0,
        period=duration,
        multipliers=multipliers,
        stable=(jnp.abs(multipliers) < 1 - margin).all() & (verdict.status >= 0),
        mean_payoff=results[size + 1] / duration,
        status=verdict.status,
        _stopped_at=verdict.t,
        _detail=verdict.detail,
        _names=model.names,
        _evaluate=jax.tree_util.Partial(evaluate, whole_cycle, settings),
    )


def _lap(kind: _Kind, inputs: Inputs, fixed: tuple[Settings, Array], y: Array) -> Lap:
    return kind.map(kind.plan, inputs, fixed[0], kind.cycles).lap(y, fixed[1])


def _from_guess(cycle: CycleMap, y: Array) -> tuple[Point, Verdict]:
    lap = cycle.lap(y, cycle.first_pace(y))
    visit = lambda y, near: linearise(lambda y: cycle.lap(y, lap.pace), cycle.admit(y, near.lap))
    return newton(visit, placeholder(y, lap), 1.0, partial(settling.tolerance, cycle))


def _checked(cycle: CycleMap, point: Point, verdict: Verdict) -> Verdict:
    """Fail what is a fixed point of the map, yet no periodic solution."""
    if isinstance(cycle, ReturnMap):
        vanishing = point.lap.duration < 1e-6 * cycle.time_scale(point.y)
        at_rest = (jnp.abs(point.y) <= 1e3 * cycle.settings.atol).all()
        verdict = verdict.unless(vanishing & at_rest, Status.ZENO, 0)
    if cycle.plan.model.is_timeless:
        return verdict
    again = cycle.lap(point.y, point.lap.pace, phase=1)
    size = jnp.abs(point.y) + jnp.abs(point.y).max()
    same = (jnp.abs(again.y - point.lap.y) <= 1e3 * settling.tolerance(cycle, size)).all()
    same &= jnp.abs(again.duration / point.lap.duration - 1) <= 1e5 * cycle.settings.rtol
    return verdict.unless(~same, Status.NOT_PERIODIC)


def _across(matrix: Array, direction: Array) -> Array:
    """`matrix` on the space across `direction`: a shift along the orbit is no disturbance."""
    fixed = lax.stop_gradient(direction)
    along = jnp.argmax(jnp.abs(fixed))
    others = jnp.delete(jnp.arange(len(fixed)), along, assume_unique_indices=True)
    slope = direction / jnp.where(fixed[along] == 0, 1, direction[along])
    return (matrix - slope[:, None] * matrix[along][None])[others][:, others]


def _evaluate(kind: _Kind, inputs: Inputs, settings: Settings, t: Any, side: str) -> PyTree:
    ys = _states(kind, side, inputs, settings, as_real(t))
    return to_numpy(ys) if is_plain((inputs, t)) else ys


@partial(jax.jit, static_argnums=(0, 1))
def _states(kind: _Kind, side: str, inputs: Inputs, settings: Settings, t: Array) -> PyTree:
    period = inputs.t1 - inputs.t0
    # A return is located only to tolerance, so its jump is met a little earlier or later.
    slack = 16 * jnp.finfo(t.dtype).eps * (1 + jnp.abs(t) / period)
    slack = lax.stop_gradient(slack + (1e2 * settings.rtol if kind.map is ReturnMap else 0))
    laps = lax.stop_gradient(t / period)
    whole = jnp.floor(laps + slack) if side == "right" else jnp.ceil(laps - slack) - 1
    within = t - whole * period
    fixed = lax.stop_gradient(within)
    latest = lax.stop_gradient(period) * (1 - (slack if kind.map is ReturnMap else 0))
    delay = head_start(period) if kind.map is ReturnMap else 0.0
    within += lax.stop_gradient(jnp.clip(fixed, 0, latest) - fixed)
    rate = CycleMap(kind.plan, inputs, settings).rate(inputs.y0)
    moved = inputs._replace(t0=inputs.t0 + delay, y0=inputs.y0 + delay * rate)
    early = lax.stop_gradient(jnp.maximum(delay - within, 0))
    settings = settings._replace(jump_at_t0=False)
    ys = evaluate_traced(kind.plan, moved, settings, inputs.t0 + within + early, side)
    back = kind.plan.model.layout.unflatten(
        early[..., None] * jnp.broadcast_to(rate, (*t.shape, len(rate)))
    )
    return jax.tree.map(jnp.subtract, ys, back)
