"""States at which a flow is at rest."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._arrays import Array, PyTree, is_plain
from impulsive._compile.kernel import Kernel
from impulsive._compile.spectrum import spectrum
from impulsive._failures import conclude
from impulsive._integrate import (
    KEPT_PLANS,
    Inputs,
    Plan,
    Settings,
    choose,
    overrun_at,
    stiff_if_need_be,
)
from impulsive._longrun import laps
from impulsive._longrun.clock import Rhythm
from impulsive._longrun.cycles import Kind, cycle_of, unless_irregular
from impulsive._longrun.implicit import (
    Found,
    deferring,
    eigenvalues,
    is_isolated,
    jacobian_at,
    tied_to,
)
from impulsive._longrun.laps import Lap, Point, Verdict
from impulsive._longrun.levels import Fixed, at_level, searched, unless_leaking
from impulsive._longrun.maps import FlowMap
from impulsive._longrun.newton import newton
from impulsive._longrun.options import may_turn_stiff, prepare_search
from impulsive._longrun.results import Equilibrium, plain_values
from impulsive._longrun.settle import settle as settled
from impulsive._longrun.totals import totals_at
from impulsive._status import A_FLOW, Status
from impulsive._system import System, check_system
from impulsive._triggers import Guarded

_NEARBY = 1e-3  # of the state's size: Newton's method may move a settled state no farther
_SOON = 0.25  # of the fastest time scale


class Slide(NamedTuple):
    """The switches that hold a state at rest, if `modes` say that any do."""

    modes: Array
    pull: Array  # a rate at which Newton's method is drawn to them, in place of a sudden arrival


class _Search(NamedTuple):
    found: Found  # with the totals held
    verdict: Verdict
    t0: Array
    fixed: Fixed  # its pace is the totals' pull
    matrix: Array  # whose eigenvalues are reported
    slides: Array  # how many
    stable: Array


def equilibrium(
    system: System, y0: PyTree, *, settle: bool = True, throw: bool = True, **options: Any
) -> Equilibrium:
    """Find a state at which the flow is at rest, its stability and its payoff rate.

    The result can be batched and differentiated, by the implicit function theorem.

    Parameters
    ----------
    system : System
        `When` jumps act on the way there. It may read the time, if it stops doing so in the end.
    y0 : state
    settle : bool
        With True, return the equilibrium that `y0` reaches, extinction included. With False, use
        Newton's method from `y0`, which also finds unstable ones.
    throw : bool
        With False, return NaN and a `status` on failure instead of raising `SolveError`.
    **options
        As for `periodic_orbit`.

    Returns
    -------
    Equilibrium
    """
    check_system(system, "equilibrium(system, y0)")
    if system.flow is None or not all(isinstance(jump.trigger, Guarded) for jump in system.jumps):
        raise ValueError(
            "equilibrium needs a flow and no scheduled jumps. Call periodic_orbit for the cycle "
            "that a schedule drives; for a system with no flow, that is its fixed point."
        )
    plan, inputs, settings = prepare_search(system, y0, options)
    find = _plain_equilibrium if is_plain((inputs, settings)) else _traced_equilibrium
    may_turn = may_turn_stiff(system, options)
    return conclude(stiff_if_need_be(find, may_turn, plan, bool(settle), inputs, settings), throw)


def _plain_equilibrium(plan: Plan, settle: bool, *given: Any) -> Equilibrium:
    search = _kernel(plan, settle)(*given)
    return plain_values(_equilibrium(np, plan, search, search.found, _plain_eigenvalues(search)))


def _plain_eigenvalues(search: _Search) -> Array:
    is_fine = search.verdict.status >= 0 and np.isfinite(search.matrix).all()
    return np.linalg.eigvals(search.matrix) if is_fine else np.full(len(search.matrix), np.nan)


def _traced_equilibrium(
    plan: Plan, settle: bool, inputs: Inputs, settings: Settings
) -> Equilibrium:
    search = searched(_kernel(plan, settle), inputs, settings)
    known = _plain_eigenvalues(search) + 0j if is_plain(search) else None
    search = search._replace(fixed=search.fixed.for_derivatives(settings))
    return _compiled(plan, settle)(search, known, inputs)


@lru_cache(maxsize=KEPT_PLANS)
def _compiled(plan: Plan, settle: bool) -> Any:
    return jax.jit(partial(_with_derivatives, plan, settle))


def _with_derivatives(
    plan: Plan, settle: bool, search: _Search, known: Array | None, inputs: Inputs
) -> Equilibrium:
    inputs, fixed = inputs._replace(t0=search.t0, t1=search.t0), search.fixed
    y, results, jacobian = tied_to(
        lap := partial(_held, plan, settle), 0.0, inputs, fixed, search.found
    )
    if fixed.totals is not None:
        free = fixed.totals.released(search.found[2], fixed.pace)
        jacobian = jacobian_at(lap, inputs, fixed._replace(totals=None), y, free)
    values = deferring(eigenvalues, jacobian[:-2], known)
    return _equilibrium(jnp, plan, search, (y, results, jacobian), values)


def _held(plan: Plan, settle: bool, inputs: Inputs, fixed: Fixed, y: Array) -> Lap:
    flow = FlowMap(plan, inputs, fixed.settings)
    lap = unless_leaking(rates(flow, fixed.slide, y), inputs.values, fixed)
    return at_level(flow, settle, fixed.totals, lap, y, fixed.pace)


def across_slides(xp: Any, values: Array, count: Array, pull: Array) -> Array:
    """Which of the eigenvalues stand for the pull to a switch."""
    return xp.argsort(xp.argsort(abs(values + pull))) < count


def _equilibrium(xp: Any, plan: Plan, search: _Search, found: Found, values: Array) -> Equilibrium:
    if search.fixed.slide is not None:
        across = across_slides(xp, values, search.slides, search.fixed.slide.pull)
        values = xp.where(across, -np.inf, values)
    return Equilibrium(
        y=plan.model.layout.unflatten(found[0]),
        eigenvalues=values[xp.argsort(-values.real, stable=True)],
        stable=search.stable,
        mean_payoff=found[1][-1],
        status=search.verdict.status,
        _stopped_at=search.verdict.t,
        _detail=search.verdict.detail,
        _names=plan.model.names,
        _layout=plan.model.layout,
    )


@lru_cache(maxsize=KEPT_PLANS)
def _kernel(plan: Plan, settle: bool) -> Kernel:
    return Kernel(partial(_search, plan, settle))


def flow_of(plan: Plan, inputs: Inputs, settings: Settings) -> tuple[Any, Rhythm]:
    """The map of a flow, from when on the system no longer reads the time."""
    return cycle_of(plan, Kind(FlowMap, 1), inputs, settings, None)


def slide_near(flow: FlowMap, y: Array, pull: Array) -> Slide | None:
    """The switches that would come to hold `y` in a short time."""
    switches = flow.plan.model.switches
    if not (switches and switches.may_hold):
        return None
    flow, y = replace(flow, inputs=lax.stop_gradient(flow.inputs)), lax.stop_gradient(y)
    t0 = flow.inputs.t0
    return Slide(flow.solve(y, t0, t0 + _SOON * flow.first_pace(y), False)[0].modes, pull)


def slide_count(plan: Plan, slide: Slide | None) -> Array:
    if slide is None or (switches := plan.model.switches) is None:
        return jnp.zeros((), int)
    return (jnp.asarray(switches.unpacked(slide.modes).edges) >= 0).sum()


def pull_at(matrix: Array) -> Array:
    """A rate that is as fast as the flow's own, whatever the state's units."""
    fastest = (jnp.sqrt(jnp.abs(matrix)) * jnp.sqrt(jnp.abs(matrix.T))).max()
    return lax.stop_gradient(jnp.where((fastest > 0) & (fastest < jnp.inf), fastest, 1))


def _search(plan: Plan, settle: bool, inputs: Inputs, settings: Settings) -> _Search:
    (flow, rhythm), switches, slide = flow_of(plan, inputs, settings), plan.model.switches, None
    y = origin = jnp.where(rhythm.repeats, inputs.y0, jnp.nan)
    if settle:
        reached, arrival, totals, later = settled(flow, y)
        y, origin = reached.y, origin if plan.model.is_timeless else later
        if switches and switches.can_slide:
            slide = Slide(reached.lap.modes, 1 / flow.first_pace(y).clip(reached.lap.duration))
    free = jax.jit(partial(laps.linearise, partial(rates, flow, slide)))
    start = free(y)
    totals = totals if settle else totals_at(flow, y, 1.0).kept_by(start, 0.0)
    pull = pull_at(start.matrix)
    start, visit = totals.held(start, pull), lambda y, _: totals.held(free(y), pull)
    point, verdict = newton(visit, start, 0.0, partial(_tolerance, flow))
    if settle:
        point, verdict = _polished(flow, reached, arrival, start, point, verdict)
    verdict = unless_irregular(flow, rhythm, point.lap, verdict)
    found = choose(
        verdict.status < 0, (jnp.nan,) * 3, (point.y, laps.outputs(point.lap), point.jacobian)
    )
    real, imaginary = values = spectrum(point.matrix)
    stable = real < -16 * jnp.finfo(real.dtype).eps * jnp.hypot(real, imaginary).max()
    stable = stable.all() & jnp.isfinite(point.matrix).all() & (verdict.status >= 0)
    has_slopes = is_isolated(values, 0.0) & totals.has_level_of(origin)
    fixed = Fixed(pull, has_slopes, totals, totals.leaks(flow, point.y), slide=slide)
    matrix, count = totals.released(point.matrix, pull), slide_count(plan, slide)
    return _Search(found, verdict, flow.inputs.t0, fixed, matrix, count, stable)


def _tolerance(flow: FlowMap, point: Point) -> Array:
    """A move that the rounding of the rates, or `rtol`, could explain."""
    matrix = jnp.abs(point.live_matrix)
    fastest = jnp.sqrt(matrix) * jnp.sqrt(matrix.T)  # which does not depend on the state's units
    noise = jnp.nan_to_num(point.lap.noise / fastest.max(1), posinf=0)
    return laps.tolerance(flow.settings, point.lap._replace(noise=noise), point.y)


def _polished(
    flow: FlowMap, reached: Point, arrival: Verdict, start: Point, point: Point, verdict: Verdict
) -> tuple[Point, Verdict]:
    """Newton's method only polishes. Where it cannot, as on a line of equilibria, rest will do."""
    y, allowed = reached.y, laps.tolerance_at(flow.settings, reached)
    moved, found = jnp.abs(point.y - y), verdict.status >= 0
    stayed = (moved <= _NEARBY * jnp.abs(y).max() + 1e6 * allowed).all()
    same_side = (jnp.sign(point.y) * jnp.sign(y) >= 0) | (moved <= 1e3 * allowed)
    polished = found & stayed & same_side.all()
    at_rest = (jnp.abs(start.lap.y) * reached.lap.duration <= 1e3 * allowed).all()
    size = jnp.maximum(jnp.abs(y), jnp.abs(flow.inputs.y0)).max()
    crawling = (
        ~polished & found & (moved.max() > _NEARBY * size) & flow.is_moving(y, reached.lap.modes)
    )
    if flow.plan.model.is_timeless:
        # Behind a fast settling, a slow approach to rest looks like a drift without end.
        mistaken = crawling & (arrival.status == int(Status.DRIFTING))
        arrival = arrival._replace(status=jnp.where(mistaken, 0, arrival.status))
        status = Status.NOT_SETTLED if flow.plan.method.diagonal else Status.STIFF
        arrival = arrival.unless(crawling, status, A_FLOW)
    verdict = arrival.unless(~polished & ~at_rest, Status.NOT_SETTLED, A_FLOW)
    return choose(polished, point, start), verdict


def rates(flow: FlowMap, slide: Slide | None, y: Array, is_on_its_piece: bool = False) -> Lap:
    """The flow and the payoff rate, in the shape of a lap."""
    model, values, t = flow.plan.model, flow.inputs.values, flow.inputs.t0
    zero, fine, size = jnp.zeros(()), jnp.zeros((), int), len(y)
    rate = model.rates.live(values, t, y)
    if slide is not None and (switches := model.switches):
        modes = switches.unpacked(slide.modes)

        assert modes.edges is not None
        rate = switches.piece(values, t, y, modes.now)[0] if is_on_its_piece else rate
        drawn = lambda: switches.mix(values, t, y, modes, slide.pull)[0]
        rate = lax.cond(modes.edges.max() >= 0, drawn, lambda: rate)
    verdict = Verdict(fine, zero, fine).unless(
        ~jnp.isfinite(rate[:size]).all(), Status.FLOW_NOT_FINITE
    )
    fixed_values, fixed = lax.stop_gradient((values, y))
    if model.flowing_reads:
        read = overrun_at(model, fixed_values, t, fixed)
        verdict = verdict.unless(read > 0, Status.READ_PAST_END, read)
    noise = laps.rounding(model.rates.rounding(fixed_values, t, fixed)[:size])
    payoff, counts = zero if model.payoff_rate is None else rate[-1], jnp.zeros(0, int)
    return Lap(rate[:size], zero, payoff, verdict, zero, fixed, fixed, noise, counts, None)
