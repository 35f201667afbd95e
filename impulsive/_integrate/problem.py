"""One solve, sorted into what is fixed, what is differentiated and what only steers."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import Array, PyTree, at_least
from impulsive._integrate.derivatives.dual import Dual, primal
from impulsive._integrate.steps.methods import Method, fitted
from impulsive._tracing.model import Model
from impulsive._tracing.switches import Modes, Switches

# Times this many rounding errors apart are one instant.
INSTANT = 8
# How many plans keep their compiled code. Each holds a megabyte or two of traces.
KEPT_SPECS = 64


def forever(dtype: np.dtype) -> float:
    """What stands for an infinite t1. A few times this is still finite."""
    return float(np.finfo(dtype).max) / 64


class SolveSpec(NamedTuple):
    """What the compiled code depends on, apart from shapes."""

    model: Model
    method: Method
    max_events: int | None = None
    gradient: str = "auto"

    def for_stiff_flows(self, values: tuple[Array, ...]) -> "SolveSpec":
        return self._replace(method=fitted(self.method, self.model, values, turns=True))


class Periodic(NamedTuple):
    own_start: Array | None  # left out if it is the period, which saves a sensitivity
    period: Array

    @property
    def start(self) -> Array:
        return self.period if self.own_start is None else self.own_start


class Listed(NamedTuple):
    times: Array  # sorted, and ending in infinity


class Earlier(NamedTuple):
    """A past to start with: `recall`'s rings, filled from their first places on."""

    rows: Array
    breaks: Array
    counts: Array


class Inputs(NamedTuple):
    """All that a solve can be differentiated with respect to."""

    t0: Array
    t1: Array
    y0: Array
    t_eval: Array | None  # sorted
    values: tuple[Array, ...]
    schedules: tuple[Periodic | Listed, ...]
    delays: tuple[Array, ...]
    past: Earlier | None = None


class Seed(NamedTuple):
    words: Array
    run: Array  # its number in an ensemble
    salt: Array  # not 0 for draws that a search has not seen


class Settings(NamedTuple):
    rtol: Array
    atol: Array | None  # one for each component of the state
    max_step: Array
    max_steps: Array
    patience: Array  # how many more steps a stiff flow may take with an explicit method
    jump_at_t0: Array
    left: Array  # whether a value saved at a jump is the one before it
    labels: tuple[Array, ...]  # for each schedule: its count, or the k of each sorted time
    seed: Seed | None = None
    dt: Array | None = None

    def without_turning(self) -> "Settings":
        return self._replace(patience=np.asarray(np.inf, self.patience.dtype))


@dataclass(frozen=True)
class Problem:
    """A solve while it is being traced. `inputs` is a dual when derivatives are wanted."""

    plan: SolveSpec
    inputs: PyTree
    settings: Settings
    order: int  # of the highest derivative that will be taken
    origin: Array  # a time that is reached from below zero carries the rounding of its start
    stretches: bool  # whether the steps lengthen with the span; see `stretch`
    modes: Modes | None = None  # which piece of a switching flow is meant

    @classmethod
    def of(cls, plan: SolveSpec, inputs: PyTree, settings: Settings, order: int) -> "Problem":
        given = jax.lax.stop_gradient(primal(inputs))
        origin = jnp.maximum(-given.t0, 0)
        for schedule in given.schedules:
            if isinstance(schedule, Periodic):
                origin = jnp.maximum(origin, -schedule.start)
        model, is_explicit = plan.model, not plan.method.suits_stiff_flows
        stretches = _moves_with_a_period(inputs) and is_explicit and not model.is_forced
        stretches = stretches and not (model.guards or model.is_random or model.switches_and_kinks)
        return cls(plan, inputs, settings, order, origin, stretches)

    def stretch(self, inputs: Inputs) -> Array:
        """The share by which each step lengthens with the span: 0, but with derivatives.

        Over a span of n periods, the n-th jump moves n times as fast as the period. Fixed steps
        would give a derivative as the difference of two that large, with n times the error.
        """
        shift = inputs.t1 - jax.lax.stop_gradient(inputs.t1)
        span = jax.lax.stop_gradient(self.span)
        return shift / jnp.where(span > 0, span, jnp.inf)

    def at(self, modes: Modes | None) -> "Problem":
        return self if modes is None else replace(self, modes=modes)

    @property
    def switches(self) -> Switches | None:
        return self.model.switches_and_kinks if self.order > 1 else self.model.switches

    @property
    def guard_count(self) -> int:
        """The guards' components, and after them the switches' own."""
        return len(self.model.owners) + (self.switches.guard_count if self.switches else 0)

    @property
    def has_jumps(self) -> bool:
        return bool(self.model.names or self.switches or self.model.noise or self.model.room)

    @property
    def model(self) -> Model:
        return self.plan.model

    @property
    def given(self) -> Inputs:
        return primal(self.inputs)

    @property
    def span(self) -> Array:
        return self.given.t1 - self.given.t0

    @property
    def horizon(self) -> Array:
        """A time against which steps are called short. A huge span must not be the measure."""
        return jnp.minimum(self.span, 1)

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.origin.dtype).eps)

    @property
    def tiny(self) -> float:
        """A size below which a number is about to underflow."""
        return float(jnp.finfo(self.origin.dtype).tiny) / self.eps

    def instant(self, t: Array) -> Array:
        """How far from `t` a time may lie and still be the same instant."""
        return _instant(t, self.origin)

    def rate(self, values: tuple[Array, ...], t: Array, y: Array) -> Array:
        """The rate of change of `y`: the state, followed by the integrals."""
        if self.switches is None or self.modes is None:
            return self.model.rates.live(values, t, self.state(y))
        return self.switches.rate(values, t, self.state(y), self.modes)

    def state(self, y: Array) -> Array:
        return y[..., : self.model.layout.size]

    def tolerance(self, size: Array) -> Array:
        """The error allowed in components of `y` of the given size."""
        atol = self.settings.atol
        if atol is None:
            return self.tiny + self.settings.rtol * size
        if self.model.integrals:
            atol = jnp.append(atol, jnp.full(self.model.integrals, atol.min()))
        return jnp.broadcast_to(atol + self.tiny, size.shape) + self.settings.rtol * size


@jax.jit
def _instant(t: Array, origin: Array) -> Array:
    return INSTANT * float(jnp.finfo(origin.dtype).eps) * at_least(jnp.abs(t), origin)


def _moves_with_a_period(inputs: PyTree) -> bool:
    """Whether derivatives are wanted both in t1 and in the period of an `Every`."""
    if not isinstance(inputs, Dual):
        return False
    slopes = primal(inputs.slope)
    periods = [own.period for own in slopes.schedules if isinstance(own, Periodic)]
    return slopes.t1 is not None and any(period is not None for period in periods)
