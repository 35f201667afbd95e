"""Applying what is due at an instant, one firing at a time. `sources/order.py` has their order."""

from functools import cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._core.status import A_SWITCH, Status
from impulsive._integrate import overruns
from impulsive._integrate.carry import Carry, updated
from impulsive._integrate.chance import edges, streams
from impulsive._integrate.derivatives.dual import Lifted, applied, part, primal
from impulsive._integrate.failures import Failure
from impulsive._integrate.jumps import guards, saltation, switching
from impulsive._integrate.jumps.events import Event, Firing, ModeChange, Nudge
from impulsive._integrate.outlines import by_outline
from impulsive._integrate.past import hooks as past
from impulsive._integrate.problem import Problem
from impulsive._integrate.sources import order, sources_of
from impulsive._integrate.sources.base import Due, Fired, Precedence
from impulsive._integrate.sources.order import Chosen
from impulsive._integrate.steps import accuracy, control
from impulsive._integrate.steps.stepper import first_rate

# How many firings one instant may hold before they count as endless.
_LONGEST_BURST = 100_000


class Applied(NamedTuple):
    firing: Firing
    followers: Array  # which of the state's shifts now follow this firing's time
    event: Lifted[Event]


def can_fire(problem: Problem) -> bool:
    return bool(sources_of(problem.model) or problem.guard_count)


def is_due(problem: Problem, carry: Carry) -> Array:
    """Whether anything is waiting to fire at this instant."""
    return _are_due(problem, carry).any()


def blank(problem: Problem, carry: Carry) -> Applied:
    """Anything in the shape of what `apply_next` reports."""
    model = problem.model
    whole = jnp.zeros((), int)
    real = jnp.zeros(())

    def event(y: Array) -> Event:
        number = jnp.zeros(y.shape[:-1])
        state = jnp.zeros((*number.shape, model.layout.size))
        draws = jnp.zeros((*number.shape, model.draw_size)) if model.draw_size else None
        return Event(number, state, state, number, draws)

    firing = Firing(
        t=real,
        jump=whole,
        slot=whole,
        k=whole,
        happens=jnp.array(False),
        is_felt=jnp.array(False),
        crossed=jnp.zeros(problem.guard_count, bool),
        heading=carry.heading,
        nudge=Nudge(real, jnp.zeros_like(primal(carry.y))) if model.guards else None,
        modes=None if carry.modes is None else ModeChange(carry.modes, carry.modes),
        words=jnp.zeros(2, np.uint32) if model.draw_size else None,
        details={s.name: s.blank_details(carry.sources[s.name]) for s in sources_of(model)},
    )
    return Applied(firing, jnp.zeros(problem.guard_count + 1, bool), part(event, carry.y))


def apply_next(problem: Problem, carry: Carry) -> tuple[Carry, Applied]:
    problem = problem.at(carry.modes)
    before = carry.point
    chosen = order.first_in_line(problem, _are_due(problem, carry))

    # Decide all that has no derivative.
    firing, failures = _described(problem, carry, chosen)
    failures = past.in_jump(problem, firing, before.y) + failures
    failures += overruns.in_jump(problem, firing, before.y)
    firing, settled, mode_failures = _foreseen(problem, carry, firing, chosen)
    modes = None if firing.modes is None else firing.modes.after

    # Jump.
    both = applied(partial(saltation.jump, problem, firing), problem.inputs, carry.state)
    state = part(lambda pair: pair[0], both)
    event = part(lambda pair: pair[1], both)
    y = part(lambda state: state.y, state)
    unseen = edges.in_jump(problem, firing, carry.y, y)
    problem = past.problem_beyond(problem, firing).at(modes)
    rate = applied(partial(first_rate, problem, carry.t), problem.inputs, y)
    after = before._replace(y=primal(y), rate=primal(rate))

    # Let the guards and the sources see what it has done.
    watch, carried = guards.after_firing(problem, carry.watch, settled, after)
    sources = updated(
        problem,
        lambda source, earlier: source.after_event(
            problem,
            carry.sources[source.name],
            Fired(firing, chosen.slots[source.name], before, after, watch, earlier),
        ),
    )
    failures += mode_failures + _not_finite(problem, firing, primal(event))
    failures += sources.failures
    failures += guards.not_finite(problem, watch) + guards.pile_ups(problem, watch, modes)
    failures += _endless(problem, carry, firing, settled) + unseen

    is_counted = (jnp.arange(len(carry.counts)) == firing.jump) & firing.happens
    counts = carry.counts + is_counted.astype(int)
    ends = (is_counted & (counts == np.array(problem.model.terminal, int))).any() & ~carry.ending
    followers = jnp.append(carried, ends)
    carry = carry._replace(
        state=applied(partial(saltation.pass_on, followers), state, event),
        rate=rate,
        control=control.after_firing(problem, carry.control),
        floors=accuracy.after_firing(carry.floors, carry.y, y),
        modes=modes,
        sources=sources.state,
        watch=watch,
        counts=counts,
        burst=carry.burst + 1,
        ending=carry.ending | ends,
        health=carry.health._replace(culprit=jnp.where(ends, firing.jump, carry.health.culprit)),
    )
    return carry.failing(failures), Applied(firing, followers, event)


def _are_due(problem: Problem, carry: Carry) -> Array:
    """A flag for each slot of each source, and then for each guard and margin."""
    now = carry.t + problem.instant(carry.t)
    flags = []
    for source in sources_of(problem.model):
        are_due = source.next_times(carry.sources[source.name]) <= now
        is_held_back = source.is_held_back(carry.ending)
        flags.append(are_due if is_held_back is None else are_due & ~is_held_back)
    flags += [] if carry.watch is None else [carry.watch.pending]
    return jnp.concatenate(flags) if flags else jnp.zeros(0, bool)


def _described(problem: Problem, carry: Carry, chosen: Chosen) -> tuple[Firing, list[Failure]]:
    """The firing, with its label, whether it happens, and the sources' details."""
    model = problem.model
    point = carry.point
    sources = sources_of(model)
    earlier_firings, k = _count_and_label(problem, carry.counts, chosen.jump, chosen.guards)
    words = None
    if model.draw_size:
        owner = streams.owner_of(problem, chosen.jump)
        words = jnp.stack(streams.words_for(problem, streams.DRAW, owner, earlier_firings))
    is_a_jump = chosen.jump < problem.no_jump if saltation.has_no_jump(problem) else jnp.array(True)
    firing = Firing(
        t=carry.t,
        jump=chosen.jump,
        slot=chosen.slot,
        k=k,
        happens=is_a_jump,
        is_felt=~is_a_jump,
        crossed=chosen.guards if carry.watch is None else carry.watch.crossed,
        heading=carry.heading,
        nudge=guards.nudge(problem, carry.watch, chosen.guards, point) if model.guards else None,
        modes=None,
        words=words,
        details={},
    )
    due = lambda source, firing: Due(firing, chosen.slots[source.name], point, carry.watch)
    for source in sources:
        k = source.label(problem, carry.sources[source.name], due(source, firing))
        firing = firing._replace(k=k)

    failures = []
    if any(model.conditions):
        holds = _condition(problem, firing, point.y)
        for source in sources:
            if source.precedence is Precedence.RESUMED:
                holds = jnp.where(chosen.slots[source.name].any(), 1, holds)
        failures.append(Failure(holds != holds, Status.EFFECT_NOT_FINITE, firing.jump))
        firing = firing._replace(happens=firing.happens & (holds > 0))
    for source in sources:
        firing = source.prepare(problem, carry.sources[source.name], due(source, firing))
    return firing, failures


@by_outline
def _count_and_label(
    problem: Problem, counts: Array, index: Array, fired_guards: Array
) -> tuple[Array, Array]:
    """How often the jump has fired before; and that, or else its entry in a `WhenEach`."""
    model = problem.model
    count = jnp.where(jnp.arange(len(counts)) == index, counts, 0).sum()
    if max(model.components, default=-1) < 0:
        return count, count
    entry = jnp.where(fired_guards[: len(model.owners)], np.array(model.components), -1).max()
    return count, jnp.where(entry >= 0, entry, count)


def _condition(problem: Problem, firing: Firing, y: Array) -> Array:
    """What the jump's `only_if` says: 1, 0 or NaN."""
    t, y = firing.as_seen(firing.t, y)
    always = lambda *_: jnp.ones(())
    branches = [condition or always for condition in (*problem.model.conditions, None)]
    return lax.switch(firing.jump, branches, problem.values, t, problem.state(y), firing.k)


def _foreseen(
    problem: Problem, carry: Carry, firing: Firing, chosen: Chosen
) -> tuple[Firing, Array, list[Failure]]:
    """The firing with all that depends on the state it leaves; and the guards it deals with."""
    t, y = firing.as_seen(firing.t, primal(carry.y))

    @cache  # for most models nobody asks
    def after() -> Array:
        return problem.state(saltation.effect_of(problem, described, problem.primals, t, y).y)

    described = firing
    for source in sources_of(problem.model):
        firing = source.foresee(problem, firing, after)
    if carry.modes is None or carry.watch is None:
        return firing, chosen.guards, []

    first_margin = len(problem.model.owners)
    margin = firing.slot - (order.slot_count(problem) + first_margin)
    beyond = past.problem_beyond(problem, firing)
    switched = switching.next_modes(
        beyond, carry.watch, margin, firing.t, problem.state(y), after()
    )
    padding = first_margin, problem.guard_count - first_margin - len(switched.settled)
    return (
        firing._replace(modes=ModeChange(carry.modes, switched.modes)),
        chosen.guards | jnp.pad(switched.settled, padding),
        [Failure(switched.is_undetermined, Status.TWO_SLIDES)],
    )


def _not_finite(problem: Problem, firing: Firing, event: Event) -> list[Failure]:
    failures = []
    if event.draws is not None:
        draws = jnp.array([*map(bool, problem.model.draws), False])[firing.jump]
        is_bad = firing.happens & draws & ~jnp.isfinite(event.draws[0])
        failures.append(Failure(is_bad, Status.BAD_DRAW, firing.jump))
    is_finite = jnp.isfinite(event.after).all() & jnp.isfinite(event.payoff)
    return [*failures, Failure(firing.happens & ~is_finite, Status.EFFECT_NOT_FINITE, firing.jump)]


def _endless(problem: Problem, carry: Carry, firing: Firing, fired_guards: Array) -> list[Failure]:
    """However many scheduled or random jumps share an instant, they do not set each other off."""
    model = problem.model
    if not (problem.guard_count or model.lags_move):
        return []
    is_a_jump = firing.jump < problem.no_jump
    may_recur = fired_guards.any() | bool(model.delayed) | (model.lags_move & ~is_a_jump)
    culprit = jnp.where(is_a_jump, firing.jump, A_SWITCH)
    return [Failure(may_recur & (carry.burst >= _LONGEST_BURST), Status.ENDLESS_JUMPS, culprit)]
