"""The equations of an equilibrium in the shape of a map, with the switches that may hold it.

At rest the past is the present, so lags matter only to the stability.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from impulsive._core.status import Status
from impulsive._integrate import fastest_rate, implicit_euler, overrun_at
from impulsive._longrun.maps.base import Map
from impulsive._longrun.maps.cycle import Cycle, Verdict, rounding
from impulsive._longrun.maps.delay import forgetful
from impulsive._longrun.maps.flow import TimeMap

_SOON = 0.25  # of the fastest time scale
_LONG_STEP = 1e9  # of the fastest time scale; a longer one would make a pivot of 0 too small


class Slide(NamedTuple):
    """The switches that hold a state at rest, if `modes` say that any do."""

    modes: Array
    pull: Array  # a rate at which Newton's method is drawn to them, in place of a sudden arrival


@dataclass(frozen=True)
class RestMap(Map):
    """The flow itself, whose zeros are sought."""

    slide: Slide | None = None
    pull: Any = None  # the rate at which a total is drawn to its level
    is_on_its_piece: bool = False  # whether the slide's modes hold where nothing slides, too

    identity = 0.0
    is_flow = True

    @classmethod
    def of(cls, flow: Map, **fields: Any) -> "RestMap":
        kind = RestMap if flow.is_dense else ImplicitStepMap
        return kind(
            flow.spec,
            flow.inputs,
            flow.settings,
            is_dense=flow.is_dense,
            implicit=flow.implicit,
            **fields,
        )

    def rates(self, y: Array, values: tuple[Array, ...] | None = None) -> Array:
        """The flow, and after it any payoff rate."""
        values, t = self.values_at(y) if values is None else values, self.inputs.t0
        rates, switches, slide = (
            self.model.rates.live(values, t, y),
            self.model.switches,
            self.slide,
        )
        if slide is None or switches is None:
            return rates
        modes = switches.unpacked(slide.modes)
        assert modes.edges is not None
        if self.is_on_its_piece:
            rates = switches.piece(values, t, y, modes.now)[0]
        drawn = lambda: switches.mix(values, t, y, modes, slide.pull)[0]
        return lax.cond(modes.edges.max() >= 0, drawn, lambda: rates)

    @property
    def slide_count(self) -> Array:
        if self.slide is None or (switches := self.model.switches) is None:
            return jnp.zeros((), int)
        return (jnp.asarray(switches.unpacked(self.slide.modes).edges) >= 0).sum()

    def first_time_scale(self, x: Array) -> Array:
        return jnp.ones(())

    def blank(self, x: Array, time_scale: Array) -> Cycle:
        return super().blank(x, time_scale)._replace(modes=None)

    def one_cycle(self, x: Array, time_scale: Array, leads: ArrayLike) -> Cycle:
        model, rates, size = self.model, self.rates(x), len(x)
        values, t, y = lax.stop_gradient((self.values_at(x), self.inputs.t0, x))
        verdict = Verdict.success().unless(
            ~jnp.isfinite(rates[:size]).all(), Status.FLOW_NOT_FINITE
        )
        if model.flowing_reads:
            read = overrun_at(model, values, t, y)
            verdict = verdict.unless(read > 0, Status.READ_PAST_END, read)
        return self.blank(x, time_scale)._replace(
            end=rates[:size],
            payoff=jnp.zeros(()) if model.payoff_rate is None else rates[-1],
            verdict=verdict,
            noise=rounding(model.rates.rounding(values, t, y)[:size]),
        )

    def undamped(self) -> "RestMap":
        """With no implicit step."""
        return RestMap(self.spec, self.inputs, self.settings, slide=self.slide)

    def in_time(self) -> TimeMap:
        """The map of the flow near rest, for a model without lags."""
        return TimeMap(self.spec, self.inputs, self.settings, is_dense=False, totals=self.totals)


class ImplicitStepMap(RestMap):
    """One very long step of the implicit Euler method: a preconditioner for Newton-Krylov."""

    identity = 1.0

    def one_cycle(self, x: Array, time_scale: Array, leads: ArrayLike) -> Cycle:
        cycle, fixed, y = (
            super().one_cycle(x, time_scale, leads),
            self.fixed(),
            lax.stop_gradient(x),
        )
        spec = self.spec._replace(model=forgetful(self.spec.model), method=self.implicit)
        length = jnp.nan_to_num(1 / fastest_rate(fixed.rate, y), posinf=1)
        length *= 1 if spec.method.structure is None else _LONG_STEP
        step = implicit_euler(spec, self.inputs._replace(past=None), self.settings, y, length)
        signed = self.model.rates.rounding(fixed.values_at(y), fixed.inputs.t0, y)[: len(y)]
        rate, signed = cycle.end, jnp.nan_to_num(signed)
        if self.totals is not None:  # or the step would magnify the rounding of their rates
            rate, signed = (own - self.totals.sums(own) for own in (rate, signed))
        return cycle._replace(end=x + step(rate), noise=lax.stop_gradient(rounding(step(signed))))


def pull_at(flow: Map, y: Array) -> Array:
    """A rate that is as fast as the flow's own, whatever the state's units."""
    fastest = fastest_rate(flow.fixed().rate, lax.stop_gradient(y))
    return jnp.where((fastest > 0) & (fastest < jnp.inf), fastest, 1)


def slide_near(flow: Map, y: Array, pull: Array) -> Slide | None:
    """The switches that would come to hold `y` in a short time."""
    switches, fixed, y = flow.model.switches, flow.fixed(), lax.stop_gradient(y)
    if not (switches and switches.may_hold):
        return None
    inputs = fixed.inputs._replace(values=fixed.values_at(y), past=None)
    present = TimeMap(flow.spec._replace(model=flow.model), inputs, flow.settings)
    modes = present.cycle(y, _SOON * present.first_time_scale(y)).modes
    return None if modes is None else Slide(modes, pull)


def across_slides(xp: Any, values: Any, count: ArrayLike, pull: ArrayLike) -> Array:
    """Which of the eigenvalues stand for the pull to a switch."""
    gaps = abs(values + pull)
    return (xp.argsort(xp.argsort(gaps)) < count) & (gaps <= 1e-3 * pull + (pull == 0))
