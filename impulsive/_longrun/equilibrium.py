"""States at which a flow is at rest."""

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
from impulsive._integrate import KEPT_PLANS, Inputs, Plan, Settings, choose, stiff_if_need_be
from impulsive._longrun import laps
from impulsive._longrun.implicit import Found, deferring, eigenvalues, tied_to
from impulsive._longrun.laps import Lap, Point, Verdict
from impulsive._longrun.maps import FlowMap
from impulsive._longrun.newton import newton
from impulsive._longrun.options import may_turn_stiff, prepare_search
from impulsive._longrun.results import Equilibrium, plain_values
from impulsive._longrun.settle import settle as settled
from impulsive._status import A_FLOW, Status
from impulsive._system import System, check_system
from impulsive._triggers import Guarded

_NEARBY = 1e-3  # of the state's size: Newton's method may move a settled state no farther


class Slide(NamedTuple):
    """The switch that holds a state at rest, if `modes` say that one does."""

    modes: Array
    pull: Array  # a rate at which Newton's method is drawn to it, in place of a sudden arrival


class _Search(NamedTuple):
    found: Found
    verdict: Verdict
    slide: Slide | None
    stable: Array


def equilibrium(
    system: System, y0: PyTree, *, settle: bool = True, throw: bool = True, **options: Any
) -> Equilibrium:
    """Find a state at which the flow is at rest, its stability and its payoff rate.

    The result can be batched and differentiated, by the implicit function theorem.

    Parameters
    ----------
    system : System
        Its flow must not depend on the time. `When` jumps act on the way there.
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
    matrix = search.found[2][:-2]
    values = (
        np.linalg.eigvals(matrix) if np.isfinite(matrix).all() else np.full(len(matrix), np.nan)
    )
    return plain_values(_equilibrium(np, plan, search, search.found, values))


def _traced_equilibrium(plan: Plan, settle: bool, *given: Any) -> Equilibrium:
    return _compiled(plan, settle)(*given)


@lru_cache(maxsize=KEPT_PLANS)
def _compiled(plan: Plan, settle: bool) -> Any:
    return jax.jit(partial(_with_derivatives, plan, settle))


def _with_derivatives(plan: Plan, settle: bool, inputs: Inputs, settings: Settings) -> Equilibrium:
    search = _kernel(plan, settle)(*lax.stop_gradient((inputs, settings)))
    found = tied_to(partial(rates, plan), 0.0, inputs.values, search.slide, search.found)
    return _equilibrium(jnp, plan, search, found, deferring(eigenvalues, found[2][:-2]))


def _equilibrium(xp: Any, plan: Plan, search: _Search, found: Found, values: Array) -> Equilibrium:
    if search.slide is not None:
        across = xp.arange(len(values)) == xp.argmin(abs(values + search.slide.pull))
        values = xp.where(across & (search.slide.modes[-1] >= 0), -np.inf, values)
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


def _search(plan: Plan, settle: bool, inputs: Inputs, settings: Settings) -> _Search:
    flow, switches, slide = FlowMap(plan, inputs, settings), plan.model.switches, None
    if settle:
        reached, arrival = settled(flow, inputs.y0)
        if switches and switches.can_slide:
            slide = Slide(
                reached.lap.modes, 1 / flow.first_pace(reached.y).clip(reached.lap.duration)
            )
    visit = partial(laps.linearise, partial(rates, plan, inputs.values, slide))
    start = visit(reached.y if settle else inputs.y0)
    point, verdict = newton(lambda y, _: visit(y), start, 0.0, partial(_tolerance, flow))
    if settle:
        point, verdict = _polished(flow, reached, arrival, start, point, verdict)
    if not plan.model.is_timeless:
        times = jnp.append(0, jnp.pi ** jnp.arange(-8.0, 9.0))
        others = jax.vmap(partial(flow.rate, point.y))(times)
        verdict = verdict.unless((others != others[:1]).any(), Status.NOT_PERIODIC)
    found = point.y, laps.outputs(point.lap), point.jacobian
    real, imaginary = spectrum(point.matrix)
    stable = real < -16 * jnp.finfo(real.dtype).eps * jnp.hypot(real, imaginary).max()
    stable = stable.all() & jnp.isfinite(point.matrix).all() & (verdict.status >= 0)
    return _Search(choose(verdict.status < 0, (jnp.nan,) * 3, found), verdict, slide, stable)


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


def rates(plan: Plan, values: tuple[Array, ...], slide: Slide | None, y: Array) -> Lap:
    """The flow and the payoff rate, in the shape of a lap."""
    model, zero, fine, size = plan.model, jnp.zeros(()), jnp.zeros((), int), len(y)
    rate = model.rates.live(values, zero, y)
    if slide is not None and (switches := model.switches):
        modes = switches.unpacked(slide.modes)

        assert modes.edges is not None
        drawn = lambda: switches.mix(values, zero, y, modes, slide.pull)[0]
        rate = lax.cond(modes.edges.max() >= 0, drawn, lambda: rate)
    verdict = Verdict(fine, zero, fine).unless(
        ~jnp.isfinite(rate[:size]).all(), Status.FLOW_NOT_FINITE
    )
    fixed_values, fixed = lax.stop_gradient((values, y))
    noise = laps.rounding(model.rates.rounding(fixed_values, zero, fixed)[:size])
    payoff, counts = zero if model.payoff_rate is None else rate[-1], jnp.zeros(0, int)
    return Lap(rate[:size], zero, payoff, verdict, zero, fixed, fixed, noise, counts, None)
