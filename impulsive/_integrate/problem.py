"""One solve, sorted into what is fixed, what is differentiated and what only steers."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from impulsive._arrays import Array, PyTree
from impulsive._integrate.derivatives.dual import primal
from impulsive._integrate.steps.methods import Method
from impulsive._tracing.model import Model

# Times this many rounding errors apart are one instant.
INSTANT = 8
# How many plans keep their compiled code. Each holds a megabyte or two of traces.
KEPT_PLANS = 64


class Plan(NamedTuple):
    """What the compiled code depends on, apart from shapes."""

    model: Model
    method: Method
    max_events: int | None = None
    gradient: str = "auto"


class Periodic(NamedTuple):
    own_start: Array | None  # left out if it is the period, which saves a sensitivity
    period: Array

    @property
    def start(self) -> Array:
        return self.period if self.own_start is None else self.own_start


class Listed(NamedTuple):
    times: Array  # sorted, and ending in infinity


class Inputs(NamedTuple):
    """All that a solve can be differentiated with respect to."""

    t0: Array
    t1: Array
    y0: Array
    t_eval: Array | None  # sorted
    values: tuple[Array, ...]
    schedules: tuple[Periodic | Listed, ...]


class Settings(NamedTuple):
    rtol: Array
    atol: Array  # one for each component of the state
    max_step: Array
    max_steps: Array
    jump_at_t0: Array
    left: Array  # whether a value saved at a jump is the one before it
    labels: tuple[Array, ...]  # for each schedule: its count, or the k of each sorted time


@dataclass(frozen=True)
class Problem:
    """A solve while it is being traced. `inputs` is a dual when derivatives are wanted."""

    plan: Plan
    inputs: PyTree
    settings: Settings
    order: int  # of the highest derivative that will be taken
    origin: Array  # a time that is reached from below zero carries the rounding of its start

    @classmethod
    def of(cls, plan: Plan, inputs: PyTree, settings: Settings, order: int) -> "Problem":
        given = jax.lax.stop_gradient(primal(inputs))
        origin = jnp.maximum(-given.t0, 0)
        for schedule in given.schedules:
            if isinstance(schedule, Periodic):
                origin = jnp.maximum(origin, -schedule.start)
        return cls(plan, inputs, settings, order, origin)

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
    def eps(self) -> float:
        return float(jnp.finfo(self.origin.dtype).eps)

    @property
    def tiny(self) -> float:
        """A size below which a number is about to underflow."""
        return float(jnp.finfo(self.origin.dtype).tiny) / self.eps

    def instant(self, t: Array) -> Array:
        """How far from `t` a time may lie and still be the same instant."""
        return INSTANT * self.eps * jnp.maximum(jnp.abs(t), self.origin)

    def rate(self, values: tuple[Array, ...], t: Array, y: Array) -> Array:
        """The rate of change of `y`: the state, followed by the payoff integral if there is one."""
        model, state = self.model, self.state(y)
        rate = jnp.zeros_like(state) if model.flow is None else model.flow(values, t, state)
        if model.payoff_rate is None:
            return rate
        return jnp.concatenate([rate, model.payoff_rate(values, t, state)[None]])

    def state(self, y: Array) -> Array:
        return y[..., : self.model.layout.size]

    def tolerance(self, size: Array) -> Array:
        """The error allowed in components of `y` of the given size."""
        atol = self.settings.atol
        if self.model.payoff_rate is not None:
            atol = jnp.append(atol, atol.min())
        return jnp.broadcast_to(atol + self.tiny, size.shape) + self.settings.rtol * size
