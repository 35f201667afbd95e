"""The span of one cycle of a system that is driven by schedules or by a forced flow."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array
from impulsive._core.system import System, jump_label
from impulsive._core.triggers import At, Every, When
from impulsive._integrate import Inputs, Periodic
from impulsive._tracing.model import Model

_LONGEST = 1000  # periods of the first schedule in a common period


def check_rhythm(system: System, has_period: bool) -> None:
    """Refuse a system that cannot have a periodic orbit."""
    if not (system.jumps or has_period):
        raise ValueError(
            "Nothing sets the period. Pass period= for a forced flow, or mark a point on a free "
            "oscillation with a jump that has no effect: Jump(When(guard, direction=+1)). For a "
            "state at rest, call equilibrium."
        )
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


def cycle_span(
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
