"""Which map makes a cycle of a system, the span of that cycle, and whether the system repeats."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from impulsive._core.system import System, jump_label
from impulsive._core.triggers import At, Every, When
from impulsive._integrate import Inputs, Periodic, Settings, SolveSpec, choose
from impulsive._longrun.maps.base import Map, StroboscopicMap
from impulsive._longrun.maps.clock import Periodicity, clock_of
from impulsive._longrun.maps.cycle import Cycle
from impulsive._longrun.maps.delay import Past, forgetful
from impulsive._tracing.model import Model

_SECOND_STRIDE = 4  # the second look at the clock takes every fourth sample
_LONGEST = 1000  # periods of the first schedule in a common period
_SIMPLEST = 16  # periods of the first; a fit after more spreads its phases well enough


class Kind(NamedTuple):
    """What the compiled code for a map depends on, besides the solve's own spec."""

    map: Any  # a subclass of `Map`
    cycles: int
    is_dense: bool = True
    implicit: Any = None

    def of(self, spec: SolveSpec, inputs: Inputs, settings: Settings) -> Map:
        """The map, for inputs that have the cycle's span."""
        past = Past.unread(spec, inputs) if spec.model.has_lags else None
        return self.map(
            spec, inputs, settings, self.cycles, self.is_dense, past, implicit=self.implicit
        )


def first_map(
    spec: SolveSpec,
    kind: Kind,
    inputs: Inputs,
    settings: Settings,
    period: Array | None,
    periodicity: Periodicity | None = None,
) -> tuple[Map, Periodicity]:
    """The map of the first cycle that is like all later ones. `periodicity` may be known."""
    model, is_driven, fits = forgetful(spec.model), kind.map is StroboscopicMap, jnp.array(True)
    if is_driven:
        inputs = without_fixed_delays(jnp, model, inputs)
        t0, t1, fits = _cycle_span(model, inputs, period, kind.cycles)
        inputs = inputs._replace(t0=t0, t1=t1)
    map = kind.of(spec, inputs, settings)
    if periodicity is None:
        periodicity = Periodicity(jnp.zeros(()), jnp.full((), -1, int))
        if not model.is_timeless:
            periodicity = clock_of(model, inputs, is_driven, inputs.y0, inputs.y0)
        valid = jnp.array([schedule[-1] > 0 for schedule in inputs.schedules], bool).all()
        periodicity = choose(fits | ~valid, periodicity, Periodicity.never(-1))
    if model.is_timeless:
        return map, periodicity
    start = jnp.where(periodicity.repeats, periodicity.wait, 0)
    if map.past is not None:  # a lag still reads what the clock did earlier
        start += jnp.where(start > 0, map.past.reach, 0)
    if is_driven:
        cycles = jnp.maximum(jnp.ceil((start - inputs.t0) / (inputs.t1 - inputs.t0)), 0)
        start = lax.stop_gradient(jnp.where(start > 0, cycles, 0)) * (inputs.t1 - inputs.t0)
    return shifted(map, start), periodicity


def shifted(map: Map, time: Array) -> Map:
    inputs = map.inputs
    return replace(map, inputs=inputs._replace(t0=inputs.t0 + time, t1=inputs.t1 + time))


def periodicity_along(map: Map, first: Periodicity, cycle: Cycle) -> Periodicity:
    """What was seen at the start, unless the system fails to repeat at the states of `cycle`."""
    model, is_driven = forgetful(map.spec.model), isinstance(map, StroboscopicMap)
    if model.is_timeless:
        return first
    again = clock_of(model, map.inputs, is_driven, cycle.low, cycle.high, _SECOND_STRIDE)
    # With no period its samples start at 0, and may end a little later than before.
    latest = 0 if is_driven else 1.1 * map.inputs.t0
    fails = first.repeats & cycle.is_fine & (again.wait > latest)
    return choose(fails, Periodicity.never(again.culprit), first)


def longest_beat(map: Map) -> Array:
    """In how many cycles schedules whose periods all but fit slip by one whole period."""
    periods = jnp.stack([schedule[-1] for schedule in map.inputs.schedules] or [jnp.ones(())])
    spans = jnp.arange(1.0, _SIMPLEST + 1)[:, None] * periods[0]
    slips = jnp.abs(spans / periods[None] - jnp.round(spans / periods[None]))
    return jnp.where(_divide(periods[None], spans), 0, 1 / slips).max()


def check_schedules(system: System) -> None:
    """Refuse a system whose jumps cannot repeat."""
    for i, jump in enumerate(system.jumps):
        trigger, label = jump.trigger, jump_label(tuple(j.name for j in system.jumps), i)
        if isinstance(trigger, At) or (isinstance(trigger, Every) and trigger.count is not None):
            raise ValueError(
                f"The schedule of {label} ends, so it has no period. Write each repeating time as "
                "Every(period, start=time), or leave the jump out."
            )
        if isinstance(trigger, When) and jump.indexed:
            raise ValueError(
                f"A cycle does not repeat if {label} depends on how often it has fired. Keep what "
                "it needs to remember in the state, and drop indexed=True."
            )


def without_fixed_delays(xp: Any, model: Model, inputs: Inputs) -> Inputs:
    """With no `only_if` to read on the way, a delay only shifts a schedule. None is pending."""
    schedules, delays = list(inputs.schedules), list(inputs.delays)
    for place, i in enumerate(model.delayed):
        if i in model.scheduled and model.conditions[i] is None:
            own: Any = schedules[number := model.scheduled.index(i)]
            # What would have been set off before time 0 never happens.
            shift = xp.where((delays[place] >= 0) & (own.start >= 0), delays[place], 0)
            schedules[number] = Periodic(own.start + shift, own.period)
            delays[place] = delays[place] - shift
    return inputs._replace(schedules=tuple(schedules), delays=tuple(delays))


def _cycle_span(
    model: Model, inputs: Inputs, period: Array | None, cycles: int
) -> tuple[Array, Array, Array]:
    """The start and end of the first whole cycle, and whether the schedules repeat over it.

    It starts when the first schedule takes effect, or would have had it begun earlier.
    """
    schedules = [schedule for schedule in inputs.schedules if isinstance(schedule, Periodic)]
    if not schedules:
        assert period is not None
        return jnp.zeros(()), cycles * period, period > 0
    starts = jnp.stack([schedule.start for schedule in schedules])
    periods = jnp.stack([schedule.period for schedule in schedules])
    if period is None:
        multiples = jnp.arange(1.0, _LONGEST + 1 if len(schedules) > 1 else 2)
        fits = _divide(periods[None], (multiples * periods[0])[:, None]).all(1)
        period = multiples[jnp.argmax(fits)] * periods[0]
    whole = lambda x, rounding: lax.stop_gradient(rounding(x))
    slack = 1e4 * jnp.finfo(periods.dtype).eps
    phase = starts[0] - periods[0] * whole(starts[0] / periods[0] + slack, jnp.floor)
    waits = whole(((starts - periods).max() - phase) / period - slack, jnp.ceil)
    t0 = phase + jnp.maximum(waits, 0) * period
    if model.scheduled[0] in model.delayed:
        t0 += inputs.delays[model.delayed.index(model.scheduled[0])]
    return t0, t0 + cycles * period, _divide(periods, period).all() & (period > 0)


def _divide(part: Array, whole: Array) -> Array:
    return jnp.abs(jnp.round(whole / part) * part - whole) <= 4 * jnp.finfo(part.dtype).eps * whole
