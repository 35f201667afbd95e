"""The smooth maps of a solve: its start, each firing and its end.

Steps are taken between fixed times. A time that depends on the inputs appears here as a *shift*: a
number that is zero but has the time's derivatives. Drifting along the flow for that long, jumping,
and drifting back puts the movement of the jump's time into every derivative. To the first order
that is the saltation matrix (di Bernardo and others, Piecewise-smooth Dynamical Systems, 2008).
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._core.state import Layout
from impulsive._integrate.derivatives.dual import shift_of
from impulsive._integrate.jumps import guards
from impulsive._integrate.jumps.events import Effect, End, Event, Firing, State
from impulsive._integrate.past import hooks as past
from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.sources import hazards, sources_of
from impulsive._integrate.sources.base import Arrival
from impulsive._tracing.rates import Values
from impulsive._tracing.replay import Traced

HIGHEST_ORDER = 4  # of a derivative, which is the order of `drift`'s best method
_CLEAR_OF_ROUNDING = 64  # rounding errors


def drift(
    problem: Problem,
    inputs: Inputs,
    t: Array,
    y: Array,
    shift: Array | float,
    aside: Array | float = 0.0,
) -> Array:
    """`y` after flowing from `t` for `shift`, with the flow taken at `y + aside`.

    A Runge-Kutta method of order m has m exact derivatives at a step of 0.
    """
    if problem.order == 0:
        return y

    def stage(share: float, rate: Array) -> Array:
        return problem.rate(inputs.values, t + share * shift, y + aside + share * shift * rate)

    k1 = problem.rate(inputs.values, t, y + aside)
    if problem.order == 1:
        return y + shift * k1
    k2 = stage(0.5, k1)
    if problem.order == 2:
        return y + shift * k2
    k3 = stage(0.5, k2)
    return y + shift * (k1 + 2 * k2 + 2 * k3 + stage(1.0, k3)) / 6


def with_integrals(problem: Problem, y: Array) -> Array:
    """A state, followed by the integrals as they start."""
    model = problem.model
    firsts = [hazards.START] * len(model.hazards) + [0.0] * (model.payoff_rate is not None)
    return jnp.append(y, np.array(firsts, y.dtype)) if firsts else y


def begin(problem: Problem, inputs: Inputs) -> State:
    y = with_integrals(problem, inputs.y0)
    if problem.order == 0:
        return State(y, jnp.zeros(()), None, {})
    shift = shift_of(inputs.t0)
    kept = {source.name: source.first_shifts(problem) for source in sources_of(problem.model)}
    return State(
        y=drift(problem, inputs, beside(problem, inputs.t0, +1), y, -shift),
        paid=jnp.zeros(()),
        shifts=jnp.append(jnp.full(problem.guard_count, shift), shift_of(inputs.t1)),
        kept_shifts={name: shifts for name, shifts in kept.items() if shifts is not None},
        score=jnp.zeros(()) if problem.model.is_random else None,
    )


def jump(problem: Problem, firing: Firing, inputs: Inputs, state: State) -> tuple[State, Event]:
    earlier, later = map(problem.at, firing.modes or (None, None))
    back, onward = _asides(problem, firing, state.y)
    shift: Array | float = 0.0
    if state.shifts is not None:
        state, shift = _shifted(earlier, firing, inputs, state)
    t = firing.t + shift
    shift = past_the_step(problem, inputs, firing.t, shift)

    y = drift(earlier, inputs, beside(problem, firing.t, -1), state.y, shift, back)
    seen_t, y = firing.as_seen(t, y)
    effect = effect_of(problem, firing, inputs, seen_t, y)
    inputs = past.beyond(inputs, firing)
    state = state._replace(
        y=drift(later, inputs, beside(problem, t, +1), effect.y, -shift, onward),
        paid=state.paid + effect.payoff,
        score=None if state.score is None else state.score + effect.score,
    )
    return state, Event(t, problem.state(y), problem.state(effect.y), effect.payoff, effect.draws)


def effect_of(problem: Problem, firing: Firing, inputs: Inputs, t: Array, y: Array) -> Effect:
    """What the jump and the sources do to `y`, which has its integrals."""
    model = problem.model
    apply = partial(_user_effect, model.draw_size, firing.words)
    jumps = zip(model.effects, model.payoffs, model.draws, model.drawn, strict=True)
    branches = [partial(apply, *functions) for functions in jumps]
    if has_no_jump(problem) or model.delayed or any(model.conditions):
        branches.append(partial(apply, None, None, None, None))
    which = jnp.where(firing.happens, firing.jump, problem.no_jump)
    after, payoff, drawn = lax.switch(which, branches, inputs.values, t, problem.state(y), firing.k)
    effect = Effect(
        y=jnp.concatenate([after, y[len(after) :]]),
        payoff=payoff,
        draws=None if drawn is None else drawn[:-1],
        score=0.0 if drawn is None else drawn[-1],
    )
    for source in sources_of(model):
        effect = source.amend(problem, inputs, firing, t, y, effect)
    return effect


def has_no_jump(problem: Problem) -> bool:
    """Whether some firings belong to none of the jumps."""
    owners = [source.owners(problem.model) for source in sources_of(problem.model)]
    return bool(problem.switches) or any(problem.no_jump in group for group in owners)


def pass_on(followers: Array, state: State, event: Event) -> State:
    """Give an event's shift to the guards that it carried across, and if terminal to the end."""
    if state.shifts is None:
        return state
    return state._replace(shifts=jnp.where(followers, shift_of(event.ts), state.shifts))


def end(problem: Problem, t: Array, has_fired: Array, inputs: Inputs, state: State) -> End:
    shift = 0.0 if state.shifts is None else state.shifts[-1]
    time = beside(problem, t, jnp.where(has_fired, 1.0, -1.0))
    y = drift(problem, inputs, time, state.y, past_the_step(problem, inputs, t, shift))
    integral = 0.0 if problem.model.payoff_rate is None else y[-1]
    score = jnp.zeros(()) if problem.model.is_random else None
    if state.score is not None:  # with the likelihood that nothing more has fired
        score = state.score - hazards.integrals(problem, y).sum()
    return End(t + shift, problem.state(y), state.paid + integral, score)


def past_the_step(
    problem: Problem, inputs: Inputs, t: Array, shift: Array | float
) -> Array | float:
    """`shift`, less the shift that a step's end at `t` already has."""
    if not problem.stretches:
        return shift
    return shift - problem.stretch(inputs) * lax.stop_gradient(t - inputs.t0)


def beside(problem: Problem, t: Array, side: Array | float) -> Array:
    """An instant before or after `t`, where a flow that switches at `t` is on one piece."""
    return t + side * problem.instant(lax.stop_gradient(t))


def _shifted(problem: Problem, firing: Firing, inputs: Inputs, state: State) -> tuple[State, Array]:
    """The state with the shifts that this firing leaves behind, and the firing's own."""
    shifts = state.shifts
    assert shifts is not None
    if problem.guard_count:
        crossings = _crossing_shifts(problem, inputs, firing, state.y)
        shifts = jnp.append(jnp.where(firing.crossed, crossings, shifts[:-1]), shifts[-1])

    sources = sources_of(problem.model)
    drifted = partial(drift, problem, inputs, beside(problem, firing.t, -1), state.y)
    arrival = lambda source: Arrival(inputs, state.kept_shifts.get(source.name), drifted)
    of_slots = [source.time_tangent(problem, firing, arrival(source)) for source in sources]
    shift = jnp.concatenate([*of_slots, shifts])[firing.slot]
    kept = {
        source.name: source.keep_shift(inputs, firing, state.kept_shifts[source.name], shift)
        for source in sources
        if source.name in state.kept_shifts
    }
    state = state._replace(shifts=shifts, kept_shifts=kept)
    return state, jnp.where(firing.happens | firing.is_felt, shift, 0)


def _user_effect(
    draw_size: int,
    words: Array | None,
    effect: Traced | None,
    payoff: Traced | None,
    draw: Traced | None,
    layout: Layout | None,
    values: Values,
    t: Array,
    y: Array,
    k: Array,
) -> tuple[Array, Array, Array | None]:
    """The new state; the payoff; and what was drawn, followed by its log-likelihood."""
    drawn = jnp.append(jnp.full(draw_size, jnp.nan), 0.0) if draw_size else None
    if draw is not None and layout is not None:
        result = draw(values, t, y, words)
        numbers = jnp.where(jnp.isfinite(result).all(), result[: layout.size], jnp.nan)
        k = jnp.concatenate([k[None].astype(float), numbers])
        padding = jnp.full(draw_size - len(numbers), jnp.nan)
        drawn = jnp.concatenate([numbers, padding, result[-1:]])
    after = y if effect is None else effect(values, t, y, k)
    return after, jnp.zeros(()) if payoff is None else payoff(values, t, y, k), drawn


def _crossing_shifts(problem: Problem, inputs: Inputs, firing: Firing, y: Array) -> Array:
    """The shifts that keep each crossed guard at zero. Each Newton step gains an order."""
    t = firing.t
    fixed_values, fixed_y = lax.stop_gradient((inputs.values, y))
    earlier = beside(problem, t, -1)
    back = _aside(problem, firing, y, -1)
    flow = problem.rate(fixed_values, earlier, fixed_y + back)
    levels = partial(guards.levels, problem, fixed_values)
    rates = jax.jvp(levels, (t, fixed_y), (jnp.ones_like(t), flow))[1]
    if problem.model.guards and problem.model.rates.may_be_steep:
        # A state that runs out as a tank does arrives with no speed, and its tangents are rounding.
        before = fixed_y - _CLEAR_OF_ROUNDING**2 * problem.instant(t) * flow
        sooner = problem.rate(fixed_values, earlier, before)
        were = jax.jvp(levels, (t, fixed_y), (jnp.ones_like(t), sooner))[1]
        is_flat = guards.for_margins(problem, False, jnp.abs(were) > 2 * jnp.abs(rates))
        rates = jnp.where(is_flat, jnp.nan, rates)
    if problem.switches:  # the flow is continuous at a kink, so one met with no speed may stay put
        is_a_kink = np.zeros(problem.guard_count, bool)
        is_a_kink[len(problem.model.owners) :][: problem.switches.count] = (
            problem.switches.is_a_kink
        )
        rates = jnp.where(is_a_kink & (rates == 0), jnp.inf, rates)
    rates = jnp.where(firing.crossed, rates, jnp.inf)
    shifts = -shift_of(guards.levels(problem, inputs.values, t, y)) / rates

    def level(i: Array, shift: Array) -> Array:
        moved = drift(problem, inputs, earlier, y, shift, back)
        return guards.levels(problem, inputs.values, t + shift, moved)[i]

    for _ in range(problem.order - 1):
        shifts -= shift_of(jax.vmap(level)(jnp.arange(len(shifts)), shifts)) / rates
    return shifts


def _asides(problem: Problem, firing: Firing, y: Array) -> tuple[Array | float, Array | float]:
    """Where to take the flow before a guard's jump, and after one that has no effect.

    A switch that was not found may lie just where the guard is zero, so each drift must look at
    its own side.
    """
    if firing.heading is None:
        return 0.0, 0.0
    model = problem.model
    is_guarded = np.isin(range(len(model.names)), model.guarded)
    is_marker = is_guarded & [effect is None for effect in model.effects]
    back = jnp.where(jnp.asarray(is_guarded)[firing.jump], _aside(problem, firing, y, -1), 0)
    onward = jnp.where(jnp.asarray(is_marker)[firing.jump], _aside(problem, firing, y, +1), 0)
    return back, onward


def _aside(problem: Problem, firing: Firing, y: Array, side: int) -> Array | float:
    """A move along the path that is just clear of rounding."""
    if firing.heading is None:
        return 0.0
    of_time = problem.instant(firing.t) * firing.heading
    of_state = problem.eps * jnp.abs(lax.stop_gradient(y)) * jnp.sign(firing.heading)
    return _CLEAR_OF_ROUNDING * side * (of_time + of_state)
