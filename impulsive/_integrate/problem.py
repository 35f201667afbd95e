"""One solve, sorted into what is fixed, what is differentiated and what only steers.

The records here are part of the stored form: fields may be added at the end, with defaults.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from impulsive._core.arrays import at_least
from impulsive._integrate.derivatives.dual import Dual, Lifted, depth_of, primal, shift_of
from impulsive._integrate.steps.methods import Method, fitted
from impulsive._tracing.model import Model
from impulsive._tracing.observables import Observable
from impulsive._tracing.rates import Values
from impulsive._tracing.switches import Modes, Switches

# NumPy's array as a call is prepared, and JAX's in the loop. What is done with it is checked as the
# second, and either may be put in.
Argument: TypeAlias = Array | Any

# Times this many rounding errors apart are one instant.
INSTANT = 8
# How many specs keep their compiled code. Each holds a megabyte or two of traces.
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
    observable: Observable | None = None  # whose greatest values are wanted

    def for_stiff_flows(self, values: Values) -> "SolveSpec":
        return self._replace(method=fitted(self.method, self.model, values, turns=True))


class Periodic(NamedTuple):
    """The times of an `Every`."""

    own_start: Argument | None  # left out if it is the period, which saves a sensitivity
    period: Argument

    @property
    def start(self) -> Argument:
        return self.period if self.own_start is None else self.own_start


class Listed(NamedTuple):
    """The times of an `At`."""

    times: Argument  # sorted, and ending in infinity


Schedule = Periodic | Listed


class Earlier(NamedTuple):
    """A past to start with: `recall`'s rings, filled from their first places on."""

    rows: Argument
    breaks: Argument
    counts: Argument


class Inputs(NamedTuple):
    """All that a solve can be differentiated with respect to."""

    t0: Argument
    t1: Argument
    y0: Argument
    t_eval: Argument | None  # sorted
    values: Values  # the parameters, and what the model's functions close over
    schedules: tuple[Schedule, ...]
    delays: tuple[Argument, ...]
    past: Earlier | None = None
    observed: Values = ()  # the observable's sign, and what it closes over


class Seed(NamedTuple):
    words: Argument
    run: Argument  # its number in an ensemble
    salt: Argument  # not 0 for draws that a search has not seen
    is_halved: Argument = False  # whether the steps under noise are, on the same path


class Settings(NamedTuple):
    """What steers a solve, and has no derivatives."""

    rtol: Argument
    atol: Argument | None  # one for each component of the state
    max_step: Argument
    max_steps: Argument
    patience: Argument  # how many more steps a stiff flow may take with an explicit method
    jump_at_t0: Argument
    left: Argument  # whether a value saved at a jump is the one before it
    labels: tuple[Argument, ...]  # for each schedule: its count, or the k of each sorted time
    seed: Seed | None = None
    dt: Argument | None = None

    def without_turning(self) -> "Settings":
        return self._replace(patience=np.asarray(np.inf, self.patience.dtype))


class Point(NamedTuple):
    """A place on the path, without tangents. `y` is the state, followed by the integrals."""

    t: Array
    y: Array
    rate: Array


@dataclass(frozen=True)
class Problem:
    """A solve while it is being traced."""

    spec: SolveSpec
    inputs: Lifted[Inputs]
    settings: Settings
    order: int  # of the highest derivative that will be taken
    origin: Array  # a time that is reached from below zero carries the rounding of its start
    stretches: bool  # whether the steps lengthen with the span; see `stretch`
    modes: Modes | None = None  # which piece of a switching flow is meant

    @classmethod
    def of(cls, spec: SolveSpec, inputs: Any, settings: Settings) -> "Problem":
        """`inputs` are `Inputs`, or a `Dual` of them."""
        fixed = jax.lax.stop_gradient(primal(inputs))
        origin = jnp.maximum(-fixed.t0, 0)
        for schedule in fixed.schedules:
            if isinstance(schedule, Periodic):
                origin = jnp.maximum(origin, -schedule.start)
        model = spec.model
        stretches = (
            _moves_with_a_period(inputs)
            and not spec.method.suits_stiff_flows
            and not (model.is_forced or model.guards or model.is_random)
            and not model.switches
        )
        return cls(spec, inputs, settings, depth_of(inputs), origin, stretches)

    def stretch(self, inputs: Inputs) -> Array:
        """The share by which each step lengthens with the span: 0, but with derivatives.

        Over a span of n periods, the n-th jump moves n times as fast as the period. Fixed steps
        would give a derivative as the difference of two that large, with n times the error.
        """
        span = jax.lax.stop_gradient(self.span)
        return shift_of(inputs.t1) / jnp.where(span > 0, span, jnp.inf)

    def at(self, modes: Modes | None) -> "Problem":
        """On that piece of the flow."""
        return self if modes is None else replace(self, modes=modes)

    @property
    def model(self) -> Model:
        return self.spec.model

    @property
    def method(self) -> Method:
        return self.spec.method

    @property
    def switches(self) -> Switches | None:
        return self.model.switches

    @property
    def guard_count(self) -> int:
        """The guards' components, and after them the switches' margins."""
        return len(self.model.owners) + (self.switches.guard_count if self.switches else 0)

    @property
    def no_jump(self) -> int:
        """The position in the list of jumps that stands for none of them."""
        return len(self.model.names)

    @property
    def primals(self) -> Inputs:
        """The inputs without their tangents."""
        return primal(self.inputs)

    @property
    def values(self) -> Values:
        return self.primals.values

    @property
    def t0(self) -> Array:
        return self.primals.t0

    @property
    def t1(self) -> Array:
        return self.primals.t1

    @property
    def span(self) -> Array:
        return self.t1 - self.t0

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

    def rate(self, values: Values, t: Array, y: Array) -> Array:
        """The rate of change of `y`: the state, followed by the integrals."""
        if self.switches is None or self.modes is None:
            return self.model.rates.live(values, t, self.state(y))
        return self.switches.rate(values, t, self.state(y), self.modes)

    def state(self, y: Array) -> Array:
        """`y` without its integrals."""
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


def _moves_with_a_period(inputs: object) -> bool:
    """Whether derivatives are wanted both in t1 and in the period of an `Every`."""
    if not isinstance(inputs, Dual):
        return False
    tangents = primal(inputs.tangent)
    periods = [schedule.period for schedule in tangents.schedules if isinstance(schedule, Periodic)]
    return tangents.t1 is not None and any(period is not None for period in periods)
