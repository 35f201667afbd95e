"""A flow in the shape of a lap, with the switches that may hold it at rest."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array
from impulsive._core.status import Status
from impulsive._integrate import (
    Inputs,
    Settings,
    SolveSpec,
    overrun_at,
)
from impulsive._longrun import laps
from impulsive._longrun.clock import Rhythm
from impulsive._longrun.cycles import Kind, cycle_of
from impulsive._longrun.laps import Lap, Verdict
from impulsive._longrun.maps import CycleMap, FlowMap

_SOON = 0.25  # of the fastest time scale


class Slide(NamedTuple):
    """The switches that hold a state at rest, if `modes` say that any do."""

    modes: Array
    pull: Array  # a rate at which Newton's method is drawn to them, in place of a sudden arrival


def flow_of(plan: SolveSpec, inputs: Inputs, settings: Settings) -> tuple[Any, Rhythm]:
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


def slide_count(plan: SolveSpec, slide: Slide | None) -> Array:
    if slide is None or (switches := plan.model.switches) is None:
        return jnp.zeros((), int)
    return (jnp.asarray(switches.unpacked(slide.modes).edges) >= 0).sum()


def across_slides(xp: Any, values: Array, count: Array, pull: Array) -> Array:
    """Which of the eigenvalues stand for the pull to a switch."""
    return xp.argsort(xp.argsort(abs(values + pull))) < count


def rates(flow: CycleMap, slide: Slide | None, y: Array, is_on_its_piece: bool = False) -> Lap:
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
