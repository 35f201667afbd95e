"""The smooth maps of a solve: its start, each jump, each saved value and its end.

Steps are taken between fixed times. A time that depends on the inputs appears here as a *shift*: a
number that is zero but has derivatives. Drifting along the flow for that long, jumping, and
drifting back puts the movement of the jump's time into every derivative, to any order.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array
from impulsive._integrate.chance import clocks, kicks, segments
from impulsive._integrate.chance.kicks import Kick
from impulsive._integrate.jumps import delays, guards, schedule
from impulsive._integrate.past import memory, returns
from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.steps.stepper import step_from
from impulsive._tracing import recall
from impulsive._tracing.switches import Modes

HIGHEST_ORDER = 4


class State(NamedTuple):
    y: Array
    paid: Array  # by the jumps so far
    shifts: Array | None  # of each pending guard's time, then of the final time
    waits: Array | None  # the shifts of the delayed effects' times, in the queues' slots
    score: Array | None = None  # the log-likelihood of what has happened by chance


class Firing(NamedTuple):
    """Which jump fires, and all else about it that has no derivative."""

    t: Array
    index: Array  # in the list of jumps; just past its end for a switch
    source: Array  # among the schedules, the queues and the guards
    k: Array
    happens: Array  # whether an effect and a payoff come now
    cursors: Array
    crossed: Array  # the guards that the flow has just brought to zero
    heading: Array | None  # the slope with which the state arrived
    nudge: tuple[Array, Array] | None  # in the time and the state, up to the guard's zero
    slots: tuple[Array, Array] | None  # in the queues: the one taken from, and the one added to
    modes: tuple[Modes, Modes] | None  # before and after
    words: Array | None = None  # for its draw
    clocks: Array | None = None  # which has rung
    kick: Kick | None = None  # of no length, unless it is the noise that fires
    lagging: tuple[Array, Array] | None = None  # the segments after it, and the order of its break


class Event(NamedTuple):
    ts: Array
    before: Array
    after: Array
    payoff: Array
    draws: Array | None = None


class End(NamedTuple):
    t: Array
    y: Array
    payoff: Array
    score: Array | None = None


def shift_of(time: Array) -> Array:
    return time - lax.stop_gradient(time)


def drift(
    problem: Problem, inputs: Inputs, t: Array, y: Array, shift: Array, nudge: Array = 0.0
) -> Array:
    """`y` after flowing from `t` for `shift`. A method of order m has m exact derivatives at 0."""
    if problem.order == 0:
        return y
    rate = lambda fraction, k: problem.rate(
        inputs.values, t + fraction * shift, y + nudge + fraction * shift * k
    )
    k1 = problem.rate(inputs.values, t, y + nudge)
    if problem.order == 1:
        return y + shift * k1
    k2 = rate(0.5, k1)
    if problem.order == 2:
        return y + shift * k2
    k3 = rate(0.5, k2)
    return y + shift * (k1 + 2 * k2 + 2 * k3 + rate(1.0, k3)) / 6


def with_integrals(problem: Problem, y: Array) -> Array:
    model = problem.model
    firsts = [clocks.START] * len(model.hazards) + [0.0] * (model.payoff_rate is not None)
    return jnp.append(y, np.array(firsts, y.dtype)) if firsts else y


def begin(problem: Problem, inputs: Inputs) -> State:
    y = with_integrals(problem, inputs.y0)
    if problem.order == 0:
        return State(y, jnp.zeros(()), None, None)
    shift = shift_of(inputs.t0)
    y = drift(problem, inputs, _beside(problem, inputs.t0, +1), y, -shift)
    shifts = jnp.append(jnp.full(problem.guard_count, shift), shift_of(inputs.t1))
    waits = jnp.zeros(delays.slot_count(problem.model)) if problem.model.delayed else None
    return State(
        y, jnp.zeros(()), shifts, waits, jnp.zeros(()) if problem.model.is_random else None
    )


def jump(problem: Problem, firing: Firing, inputs: Inputs, state: State) -> tuple[State, Event]:
    earlier, later = map(problem.at, firing.modes or (None, None))
    shift: Array = 0.0
    back, onward = _hairs(problem, firing, state.y)
    if state.shifts is not None:
        state, shift = _shifted(earlier, firing, inputs, state)
    t, shift = firing.t + shift, _past_the_step(problem, inputs, firing.t, shift)
    y = drift(earlier, inputs, _beside(problem, firing.t, -1), state.y, shift, back)
    seen_t, y = as_seen(firing, t, y)
    before = problem.state(y)
    after, payoff, drawn = effect_of(problem, firing, inputs, seen_t, before)
    score = 0.0 if drawn is None else drawn[-1]
    if firing.clocks is not None:
        y, own = clocks.rung(problem, inputs.values, firing.clocks, firing.k, seen_t, y)
        stretch = segments.shift_at(problem, inputs, firing.cursors, firing.t)[1]
        score += own + jnp.where(firing.clocks.any(), jnp.log(stretch), 0)
    if state.score is not None:
        state = state._replace(score=state.score + score)
    y = jnp.concatenate([after, y[len(after) :]])
    if firing.lagging is not None:
        inputs = memory.in_segments(inputs, firing.lagging[0])
    y = drift(later, inputs, _beside(problem, t, +1), y, -shift, onward)
    return state._replace(y=y, paid=state.paid + payoff), Event(
        t, before, after, payoff, None if drawn is None else drawn[:-1]
    )


def as_seen(firing: Firing, t: Array, y: Array) -> tuple[Array, Array]:
    """The time and the state that the user's functions are given."""
    return (t, y) if firing.nudge is None else (t + firing.nudge[0], y + firing.nudge[1])


def effect_of(
    problem: Problem, firing: Firing, inputs: Inputs, t: Array, y: Array
) -> tuple[Array, Array, Array | None]:
    """The new state; the payoff; and what was drawn, followed by its log-likelihood."""
    model, which = problem.model, jnp.where(firing.happens, firing.index, len(problem.model.names))
    apply = partial(_effect, model.draw_size, firing.words)
    branches = [
        partial(apply, *own) for own in zip(model.effects, model.payoffs, model.draws, strict=True)
    ]
    nothing = partial(apply, None, None, None)
    if problem.switches or model.delayed or model.noise or model.room or any(model.conditions):
        branches.append(nothing)
    if (kick := firing.kick) is not None:
        factor = segments.span_at(problem, inputs, firing.cursors, firing.t - kick.h / 2, kick.h)[1]
        own, which = kick.stretched(factor), which + (kick.h > 0).astype(int)
        branches.append(
            partial(apply, lambda v, t, y, _: kicks.kicked(problem, v, t, y, own), None, None)
        )
    return lax.switch(which, branches, inputs.values, t, y, firing.k)


def _shifted(problem: Problem, firing: Firing, inputs: Inputs, state: State) -> tuple[State, Array]:
    """The state with the shifts that this firing leaves behind, and the firing's own."""
    model, shifts, waits = problem.model, state.shifts, state.waits
    assert shifts is not None
    if problem.guard_count:
        found = _crossing_shifts(problem, inputs, firing, state.y)
        shifts = jnp.append(jnp.where(firing.crossed, found, shifts[:-1]), shifts[-1])
    scheduled = shift_of(schedule.times_at(inputs, firing.cursors))
    if loose := len(model.hazards) + bool(model.noise):
        own = segments.shift_at(problem, inputs, firing.cursors, firing.t)[0]
        others = jnp.concatenate([jnp.full(loose, own), shifts])
    else:
        others = shifts
    if firing.lagging is not None:
        drifted = partial(drift, problem, inputs, _beside(problem, firing.t, -1), state.y)
        own = returns.shift_of(problem, inputs, firing.lagging[0], firing.t, drifted)
        others = jnp.concatenate([jnp.full(model.lag_count, own), others])
    if firing.slots is None or waits is None:
        shift = jnp.concatenate([scheduled, others])[firing.source]
    else:
        waited = jnp.full(len(model.delayed), waits[firing.slots[0]])
        shift = jnp.concatenate([scheduled, waited, others])[firing.source]
        own = jnp.where(np.array(model.delayed) == firing.index, jnp.stack(inputs.delays), 0).sum()
        waits = lax.dynamic_update_index_in_dim(waits, shift + shift_of(own), firing.slots[1], 0)
    matters = firing.happens | (firing.index == len(model.names))
    if firing.clocks is not None:
        matters |= firing.clocks.any()
    return state._replace(shifts=shifts, waits=waits), jnp.where(matters, shift, 0)


def pass_on(heirs: Array, state: State, event: Event) -> State:
    """Give an event's shift to the guards that it carried across, and if terminal to the end."""
    if state.shifts is None:
        return state
    return state._replace(shifts=jnp.where(heirs, shift_of(event.ts), state.shifts))


def saved_value(
    problem: Problem, t: Array, t_new: Array, cells: Any, i: Array, inputs: Inputs, y: Array
) -> Array:
    """The state at `t_eval[i]`, from a step of its own, which changes nothing else.

    Under noise, `cells` are the cursors and the cells around the step.
    """
    assert inputs.t_eval is not None
    time = inputs.t_eval[i]
    y = step_from(problem, t, jnp.clip(lax.stop_gradient(time), t, t_new), inputs, y)
    y = saved_at(problem, inputs, time, y)
    return y if cells is None else kicks.seen_at(problem, inputs, cells[0], cells[1], time, y)


def saved_on_row(problem: Problem, cells: Any, i: Array, inputs: Inputs, row: Array) -> Array:
    """As `saved_value`, for a model with a past, whose step has left its own curve."""
    assert inputs.t_eval is not None
    y = recall.state_on(row, time := inputs.t_eval[i])
    return y if cells is None else kicks.seen_at(problem, inputs, cells[0], cells[1], time, y)


def saved_at(problem: Problem, inputs: Inputs, time: Array, y: Array) -> Array:
    side = jnp.where(problem.settings.left, -1.0, 1.0)
    t = _beside(problem, lax.stop_gradient(time), side)
    return problem.state(
        drift(problem, inputs, t, y, _past_the_step(problem, inputs, time, shift_of(time)))
    )


def end(problem: Problem, t: Array, jumped: Array, inputs: Inputs, state: State) -> End:
    shift = 0.0 if state.shifts is None else state.shifts[-1]
    beside = _beside(problem, t, jnp.where(jumped, 1.0, -1.0))
    y = drift(problem, inputs, beside, state.y, _past_the_step(problem, inputs, t, shift))
    integral = 0.0 if problem.model.payoff_rate is None else y[-1]
    score = jnp.zeros(()) if problem.model.is_random else None
    if state.score is not None:
        score = state.score - clocks.integrals(problem, y).sum()
    return End(t + shift, problem.state(y), state.paid + integral, score)


def _past_the_step(problem: Problem, inputs: Inputs, t: Array, shift: Array) -> Array:
    """`shift`, less the shift that a step's end at `t` already has."""
    if not problem.stretches:
        return shift
    return shift - problem.stretch(inputs) * lax.stop_gradient(t - inputs.t0)


def _beside(problem: Problem, t: Array, side: Array) -> Array:
    return t + side * problem.instant(lax.stop_gradient(t))


def _effect(
    width: int,
    words: Array | None,
    effect: Any,
    payoff: Any,
    draw: Any,
    values: tuple[Array, ...],
    t: Array,
    y: Array,
    k: Array,
) -> tuple[Array, Array, Array | None]:
    drawn = jnp.append(jnp.full(width, jnp.nan), 0.0) if width else None
    if draw is not None:
        own = draw(values, t, y, words)
        numbers = jnp.where(jnp.isfinite(own).all(), own[:-1], jnp.nan)
        k = jnp.concatenate([k[None].astype(float), numbers])
        drawn = jnp.concatenate([numbers, jnp.full(width - len(numbers), jnp.nan), own[-1:]])
    after = y if effect is None else effect(values, t, y, k)
    return after, jnp.zeros(()) if payoff is None else payoff(values, t, y, k), drawn


def _crossing_shifts(problem: Problem, inputs: Inputs, firing: Firing, y: Array) -> Array:
    """The shifts that keep each crossed guard at zero. Each Newton step gains an order."""
    t, values = firing.t, inputs.values
    fixed_values, fixed_y = lax.stop_gradient((values, y))
    earlier = _beside(problem, t, -1)
    back = 0.0 if firing.heading is None else _hair(problem, firing, y, -1)
    slope = problem.rate(fixed_values, earlier, fixed_y + back)
    function = partial(guards.levels, problem, fixed_values)
    rates = jax.jvp(function, (t, fixed_y), (jnp.ones_like(t), slope))[1]
    rates = jnp.where(firing.crossed, rates, jnp.inf)
    shifts = -shift_of(guards.levels(problem, values, t, y)) / rates

    def level(i: Array, shift: Array) -> Array:
        moved = drift(problem, inputs, earlier, y, shift, back)
        return guards.levels(problem, values, t + shift, moved)[i]

    for _ in range(problem.order - 1):
        shifts -= shift_of(jax.vmap(level)(jnp.arange(len(shifts)), shifts)) / rates
    return shifts


def _hairs(problem: Problem, firing: Firing, y: Array) -> tuple[Array, Array]:
    """Where to take the flow before a guard's jump, and after one that has no effect.

    A switch that was not found may lie just where the guard is zero, so each drift must look at
    its own side.
    """
    if firing.heading is None:
        return 0.0, 0.0
    model = problem.model
    guarded = np.isin(range(len(model.names)), model.guarded)
    marks = guarded & [effect is None for effect in model.effects]
    return (
        jnp.where(jnp.asarray(guarded)[firing.index], _hair(problem, firing, y, -1), 0),
        jnp.where(jnp.asarray(marks)[firing.index], _hair(problem, firing, y, +1), 0),
    )


def _hair(problem: Problem, firing: Firing, y: Array, side: int) -> Array:
    """A move along the path that is just clear of rounding."""
    heading, size = firing.heading, jnp.abs(lax.stop_gradient(y))
    assert heading is not None
    rounding = problem.instant(firing.t) * heading + problem.eps * size * jnp.sign(heading)
    return 64 * side * rounding
