"""States at which a flow is at rest."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._arrays import Array, PyTree, is_plain
from impulsive._failures import conclude
from impulsive._integrate import Inputs, Plan, Settings, choose
from impulsive._longrun import settle as settling
from impulsive._longrun.implicit import eigenvalues, tied_to
from impulsive._longrun.linearised import linearise, newton, outputs, placeholder
from impulsive._longrun.maps import FlowMap, Lap, Verdict
from impulsive._longrun.options import prepare_search
from impulsive._longrun.results import Equilibrium
from impulsive._status import Status
from impulsive._system import System, check_system
from impulsive._triggers import When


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
    if system.flow is None or not all(isinstance(jump.trigger, When) for jump in system.jumps):
        raise ValueError(
            "equilibrium needs a flow and no scheduled jumps. Call periodic_orbit for the cycle "
            "that a schedule drives; for a system with no flow, that is its fixed point."
        )
    plan, inputs, settings = prepare_search(system, y0, options)
    result = _compiled(plan, bool(settle))(inputs, settings)
    return conclude(result._plain() if is_plain((inputs, settings)) else result, throw)


@lru_cache(maxsize=128)
def _compiled(plan: Plan, settle: bool) -> Callable[..., Equilibrium]:
    return jax.jit(partial(_find, plan, settle))


def _find(plan: Plan, settle: bool, inputs: Inputs, settings: Settings) -> Equilibrium:
    flow = FlowMap(plan, *lax.stop_gradient((inputs, settings)))
    y, rates = flow.inputs.y0, partial(_rates, plan, flow.inputs.values, None)
    if settle:
        reached, arrival = settling.settle(flow, y)
        y = reached.y
    tolerance = partial(settling.tolerance, flow)
    point, verdict = newton(
        lambda y, _: linearise(rates, y), placeholder(y, rates(y)), 0.0, tolerance
    )
    if settle:
        # Newton's method only polishes. Where it cannot, as on a line of equilibria, rest will do.
        stayed = (jnp.abs(point.y - y) <= 1e-3 * jnp.abs(y).max() + 1e6 * tolerance(y)).all()
        polished = (verdict.status >= 0) & stayed & (point.y * y >= 0).all()
        at_rest = (jnp.abs(rates(y).y) * reached.lap.duration <= 1e3 * tolerance(y)).all()
        size = jnp.maximum(jnp.abs(y), jnp.abs(flow.inputs.y0)).max()
        elsewhere = (verdict.status >= 0) & (jnp.abs(point.y - y).max() > 1e-3 * size)
        crawling = ~polished & elsewhere & flow.is_moving(y) & plan.model.is_timeless
        arrival = arrival.unless(crawling, Status.STIFF)
        point = choose(polished, point, linearise(rates, y))
        verdict = arrival.unless(~polished & ~at_rest, Status.NOT_SETTLED)
    if not plan.model.is_timeless:
        others = jax.vmap(partial(flow.rate, point.y))(jnp.pi ** jnp.arange(-8.0, 9.0))
        verdict = verdict.unless((others != point.lap.y[None]).any(), Status.NOT_PERIODIC)

    found = choose(
        verdict.status < 0, (jnp.nan,) * 3, (point.y, outputs(point.lap), point.jacobian)
    )
    y, results, jacobian = tied_to(partial(_rates, plan), 0.0, inputs.values, None, found)
    values = eigenvalues(jacobian[: len(y)])
    values = values[jnp.argsort(-lax.stop_gradient(values).real, stable=True)]
    return Equilibrium(
        y=plan.model.layout.unflatten(y),
        eigenvalues=values,
        stable=(values.real < -16 * jnp.finfo(y.dtype).eps * jnp.abs(values).max()).all(),
        mean_payoff=results[-1],
        status=verdict.status,
        _stopped_at=verdict.t,
        _detail=verdict.detail,
        _names=plan.model.names,
    )


def _rates(plan: Plan, values: tuple[Array, ...], _: None, y: Array) -> Lap:
    """The flow and the payoff rate, in the shape of a lap."""
    model, zero, fine = plan.model, jnp.zeros(()), jnp.zeros((), int)
    assert model.flow is not None
    rate = model.flow(values, zero, y)
    payoff = zero if model.payoff_rate is None else model.payoff_rate(values, zero, y)
    verdict = Verdict(fine, zero, fine).unless(~jnp.isfinite(rate).all(), Status.FLOW_NOT_FINITE)
    return Lap(rate, zero, payoff, verdict, zero)
