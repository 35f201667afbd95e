"""States at which a flow is at rest."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._compile.kernel import Kernel
from impulsive._compile.spectrum import spectrum
from impulsive._core.arrays import Array, PyTree, as_real, is_plain, own_copy
from impulsive._core.failures import conclude
from impulsive._core.status import A_FLOW, Status
from impulsive._core.system import System, check_system
from impulsive._core.triggers import Guarded
from impulsive._integrate import (
    KEPT_SPECS,
    Inputs,
    Settings,
    SolveSpec,
    choose,
    stiff_if_need_be,
)
from impulsive._longrun import laps
from impulsive._longrun.cycles import Kind, unless_irregular
from impulsive._longrun.flows import Slide, across_slides, flow_of, rates, slide_count
from impulsive._longrun.implicit import (
    Found,
    deferring,
    eigenvalues,
    is_isolated,
    jacobian_at,
    tied_to,
)
from impulsive._longrun.lagged.hosted import refuse_moving_lags, with_what_it_needs
from impulsive._longrun.lagged.rest import at_rest
from impulsive._longrun.laps import Lap, Point, Verdict
from impulsive._longrun.large import search as large
from impulsive._longrun.large.rest import with_structure
from impulsive._longrun.large.unread import Spectrum
from impulsive._longrun.levels import Fixed, at_level, searched, unless_leaking
from impulsive._longrun.maps import FlowMap
from impulsive._longrun.newton import newton
from impulsive._longrun.options import check_leading, may_turn_stiff, prepare_search, refuse_chance
from impulsive._longrun.results import Equilibrium, plain_values
from impulsive._longrun.settle import settle as settled
from impulsive._longrun.totals import totals_at

_NEARBY = 1e-3  # of the state's size: Newton's method may move a settled state no farther


class _Search(NamedTuple):
    found: Found  # with the totals held
    verdict: Verdict
    t0: Array
    fixed: Fixed  # its pace is the totals' pull
    matrix: Array  # whose eigenvalues are reported
    slides: Array  # how many
    stable: Array


def equilibrium(
    system: System,
    y0: PyTree,
    *,
    settle: bool = True,
    leading: int | None = None,
    throw: bool = True,
    **options: Any,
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
    leading : int, optional
        Keep only this many eigenvalues, the rightmost. In a large state that is much quicker.
        A model with lags has infinitely many, and by default keeps 6.
    throw : bool
        With False, return NaN and a `status` on failure instead of raising `SolveError`.
    **options
        As for `periodic_orbit`.

    Returns
    -------
    Equilibrium
    """
    check_system(system, "equilibrium(system, y0)")
    refuse_chance(system)
    if system.flow is None or not all(isinstance(jump.trigger, Guarded) for jump in system.jumps):
        raise ValueError(
            "equilibrium needs a flow and no scheduled jumps. Call periodic_orbit for the cycle "
            "that a schedule drives; for a system with no flow, that is its fixed point."
        )
    plan, inputs, settings = prepare_search(system, y0, options)
    given = bool(settle), check_leading(leading), inputs, settings
    if plan.model.room:
        return conclude(_lagged(system, y0, options, plan, *given), throw)
    if (may_turn := may_turn_stiff(system, options)) and large.suits(plan, given[2:]):
        plan = with_structure(plan, inputs.values)
    return conclude(stiff_if_need_be(_find, may_turn, plan, *given), throw)


def _lagged(
    system: System,
    y0: PyTree,
    options: Any,
    plan: SolveSpec,
    settle: bool,
    leading: Any,
    *given: Any,
) -> Equilibrium:
    refuse_moving_lags(plan, "equilibrium")
    forgetful, options = system._with(_is_forgetful=True), options | {"history": None}
    own, t0 = prepare_search(forgetful, y0, options), as_real(0.0)
    if not own[0].model.is_timeless:
        t0 = flow_of(*own)[0].inputs.t0
    solved = partial(equilibrium, forgetful, settle=False, throw=False, **options)
    find = partial(at_rest, solved, settle, leading, t0)
    return with_what_it_needs(find, may_turn_stiff(system, options), plan, *given)


def _find(plan: SolveSpec, settle: bool, leading: int | None, *given: Any) -> Equilibrium:
    if large.suits(plan, given) and (found := _large_equilibrium(plan, settle, leading, *given)):
        return found
    found = (_plain_equilibrium if is_plain(given) else _traced_equilibrium)(plan, settle, *given)
    return replace(found, eigenvalues=found.eigenvalues[:leading]) if leading else found


def _large_equilibrium(
    plan: SolveSpec, settle: bool, leading: int | None, inputs: Inputs, settings: Settings
) -> Equilibrium | None:
    kind, solving = Kind(FlowMap, 1), with_structure(plan, inputs.values)
    if (found := large.search(plan, solving, settle, kind, inputs, settings, None)) is None:
        return None
    inputs = inputs._replace(y0=found.y, t0=found.t0, t1=found.t0)
    values = Spectrum(plan, kind, leading, own_copy(inputs), settings, found.near)
    result = _result(plan, found, found.y, values, found.results[-1])
    return plain_values(result) if is_plain(inputs) else result


def _plain_equilibrium(plan: SolveSpec, settle: bool, *given: Any) -> Equilibrium:
    search = _kernel(plan, settle)(*given)
    return plain_values(_equilibrium(np, plan, search, search.found, _plain_eigenvalues(search)))


def _plain_eigenvalues(search: _Search) -> Array:
    is_fine = search.verdict.status >= 0 and np.isfinite(search.matrix).all()
    return np.linalg.eigvals(search.matrix) if is_fine else np.full(len(search.matrix), np.nan)


def _traced_equilibrium(
    plan: SolveSpec, settle: bool, inputs: Inputs, settings: Settings
) -> Equilibrium:
    search = searched(_kernel(plan, settle), inputs, settings)
    known = _plain_eigenvalues(search) + 0j if is_plain(search) else None
    search = search._replace(fixed=search.fixed.for_derivatives(settings))
    return _compiled(plan, settle)(search, known, inputs)


@lru_cache(maxsize=KEPT_SPECS)
def _compiled(plan: SolveSpec, settle: bool) -> Any:
    return jax.jit(partial(_with_derivatives, plan, settle))


def _with_derivatives(
    plan: SolveSpec, settle: bool, search: _Search, known: Array | None, inputs: Inputs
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


def _held(plan: SolveSpec, settle: bool, inputs: Inputs, fixed: Fixed, y: Array) -> Lap:
    flow = FlowMap(plan, inputs, fixed.settings)
    lap = unless_leaking(rates(flow, fixed.slide, y), inputs.values, fixed)
    return at_level(flow, settle, fixed.totals, lap, y, fixed.pace)


def _equilibrium(
    xp: Any, plan: SolveSpec, search: _Search, found: Found, values: Array
) -> Equilibrium:
    if search.fixed.slide is not None:
        across = across_slides(xp, values, search.slides, search.fixed.slide.pull)
        values = xp.where(across, -np.inf, values)
    values = values[xp.argsort(-values.real, stable=True)]
    return _result(plan, search, found[0], values, found[1][-1])


def _result(plan: SolveSpec, search: Any, y: Array, values: Any, payoff: Array) -> Equilibrium:
    return Equilibrium(
        y=plan.model.layout.unflatten(y),
        eigenvalues=values,
        stable=search.stable,
        mean_payoff=payoff,
        status=search.verdict.status,
        _stopped_at=search.verdict.t,
        _detail=search.verdict.detail,
        _names=plan.model.names,
        _layout=plan.model.layout,
    )


@lru_cache(maxsize=KEPT_SPECS)
def _kernel(plan: SolveSpec, settle: bool) -> Kernel:
    return Kernel(partial(_search, plan, settle))


def pull_at(matrix: Array) -> Array:
    """A rate that is as fast as the flow's own, whatever the state's units."""
    fastest = (jnp.sqrt(jnp.abs(matrix)) * jnp.sqrt(jnp.abs(matrix.T))).max()
    return lax.stop_gradient(jnp.where((fastest > 0) & (fastest < jnp.inf), fastest, 1))


def _search(plan: SolveSpec, settle: bool, inputs: Inputs, settings: Settings) -> _Search:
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
        status = Status.NOT_SETTLED if flow.plan.method.suits_stiff_flows else Status.STIFF
        arrival = arrival.unless(crawling, status, A_FLOW)
    verdict = arrival.unless(~polished & ~at_rest, Status.NOT_SETTLED, A_FLOW)
    return choose(polished, point, start), verdict
