"""Where the stored past meets the loop. For a model with no lags, each hook does nothing."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from impulsive._core.status import Status
from impulsive._integrate.derivatives.dual import Lifted, applied, primal
from impulsive._integrate.failures import Failure
from impulsive._integrate.jumps.events import Firing
from impulsive._integrate.past import gaps, memory, overlap
from impulsive._integrate.past.memory import Memory
from impulsive._integrate.problem import Point, Problem
from impulsive._integrate.sources import discontinuities, noise
from impulsive._integrate.sources.base import States, Update
from impulsive._integrate.sources.discontinuities import DISCONTINUITIES, Lagging
from impulsive._integrate.steps.stepper import Details, Step


class Front(NamedTuple):
    """The end of the path so far."""

    t: Array
    y: Lifted[Array]
    rate: Lifted[Array]

    @property
    def point(self) -> Point:
        return Point(self.t, primal(self.y), primal(self.rate))

    def straight_on(self, problem: Problem) -> Lifted[Array]:
        return applied(partial(memory.straight_row, problem, self.t), self.y, self.rate)


def memory_in(states: States) -> Memory | None:
    lagging: Lagging | None = states.get(DISCONTINUITIES.name)
    return None if lagging is None else lagging.memory


def _holding(states: States, past: Memory) -> States:
    lagging = states[DISCONTINUITIES.name]
    return states | {DISCONTINUITIES.name: lagging._replace(memory=past)}


def before_start(problem: Problem) -> Problem:
    """`problem`, with the past that is given before t0."""
    if not problem.model.has_lags:
        return problem
    return memory.showing(problem, memory.first_memory(problem))


def after_start(problem: Problem, front: Front) -> Problem:
    """The same, now that the first rate is known."""
    if not problem.model.has_lags:
        return problem
    past = memory.restarted(memory.shown_in(problem), front.straight_on(problem))
    return memory.showing(problem, past)


def showing(problem: Problem, states: States, front: Front) -> Problem:
    """`problem`, with the past up to `front`."""
    if (past := memory_in(states)) is None:
        return problem
    return memory.showing(problem, past._replace(newest=front.straight_on(problem)))


def step(
    problem: Problem,
    front: Front,
    end: Array,
    take: Callable[[Problem], tuple[Lifted[Step], Details]],
) -> tuple[Lifted[Step], Details]:
    """`take(problem)`, which steps to `end`; again and again if the step reads itself."""
    if not problem.model.has_lags:
        return take(problem)
    return overlap.settled_step(problem, front.t, end, front.y, front.straight_on(problem), take)


def within_step(problem: Problem, front: Front, end: Array, step: Lifted[Step]) -> Problem:
    """`problem`, with this step as its latest past."""
    if not problem.model.has_lags:
        return problem
    return memory.with_newest(problem, memory.row_of_step(problem, front.t, end, front.y, step))


def after_step(problem: Problem, states: States, point: Point, accepted: Array) -> States:
    """With the step stored that `within_step` has put in `problem`."""
    if (past := memory_in(states)) is None:
        return states
    row = memory.shown_in(problem).newest
    past = memory.with_row(past._replace(newest=row), row, accepted)
    lags = problem.model.lags_on_piece(
        problem.values, point.t, problem.state(point.y), past.lag_modes
    )
    return _holding(states, memory.with_hints(past, point.t - lags))


def beyond(inputs: Any, firing: Firing) -> Any:
    """`Inputs`, or a `Dual` of them, with the past as it is read just after `firing`."""
    passage = firing.details.get(DISCONTINUITIES.name)
    return inputs if passage is None else memory.viewing(inputs, **passage.position._asdict())


def problem_beyond(problem: Problem, firing: Firing) -> Problem:
    return replace(problem, inputs=beyond(problem.inputs, firing))


def in_jump(problem: Problem, firing: Firing, y: Array) -> list[Failure]:
    return gaps.in_jump(problem, firing, y) if problem.model.has_lags else []


def without_rings(states: States) -> States:
    """The branch that fires would copy them, so they go round it."""
    past: Any = memory_in(states)
    return states if past is None else _holding(states, past._replace(store=None))


def after_firing(
    problem: Problem,
    before: States,
    states: States,
    front: Front,
    firing: Firing,
    time: Lifted[Array],
    fired: Array,
) -> Update[States]:
    """`states` with the rings of those `before`, and with the break that the firing leaves."""
    past, old = memory_in(states), memory_in(before)
    if past is None or old is None:
        return Update(states)
    has_effect = np.array([*map(bool, problem.model.effects), False])
    moves_the_state = jnp.asarray(has_effect)[firing.jump] & firing.happens
    if (increment := noise.increment_in(firing)) is not None:
        moves_the_state |= increment.h > 0
    passage = firing.details[DISCONTINUITIES.name]
    order = jnp.where(moves_the_state, 0, jnp.maximum(passage.order, 1))
    is_break = fired & (moves_the_state | (firing.jump == problem.no_jump))
    past = past._replace(store=old.store)
    past = memory.with_break(problem, past, time, order, front.straight_on(problem), is_break)
    new_aims = discontinuities.aimed(memory.showing(problem, past), past, front.point).aims
    aims = jnp.where(fired, new_aims, states[DISCONTINUITIES.name].aims)
    states = states | {DISCONTINUITIES.name: Lagging(past, aims)}
    return Update(states, [Failure(memory.is_full(past), Status.PAST_TOO_LONG)])
