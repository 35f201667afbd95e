"""What the main loop carries from one turn to the next, how it starts, and what it reports."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from impulsive._core.status import Status
from impulsive._integrate import overruns
from impulsive._integrate.derivatives.dual import Lifted, applied, part
from impulsive._integrate.failures import Failure, Health
from impulsive._integrate.jumps import guards, saltation
from impulsive._integrate.jumps.events import State
from impulsive._integrate.jumps.guards import Watch
from impulsive._integrate.past import hooks as past
from impulsive._integrate.past.hooks import Front
from impulsive._integrate.problem import Inputs, Point, Problem, forever
from impulsive._integrate.sources import delays, noise, sources_of
from impulsive._integrate.sources.base import EventSource, Start, States, Update
from impulsive._integrate.steps import accuracy, control
from impulsive._integrate.steps.control import StepControl
from impulsive._integrate.steps.stepper import first_rate
from impulsive._tracing.switches import Modes


class Milestone(NamedTuple):
    """Where the solve stood when its headway was last looked at."""

    t: Array
    tries: Array


class Carry(NamedTuple):
    t: Array
    state: Lifted[State]
    rate: Lifted[Array]
    control: StepControl
    floors: accuracy.Floors | None
    modes: Modes | None
    heading: Array | None  # the rate at the last step's start, if guards' times have derivatives
    sources: States
    watch: Watch | None
    counts: Array  # of each jump's firings
    burst: Array  # how many things have fired at this instant
    ending: Array  # whether a terminal jump has fired
    may_overrun: Array | None
    steps: Array
    rejected: Array
    milestone: Milestone
    health: Health

    @property
    def y(self) -> Lifted[Array]:
        return part(lambda state: state.y, self.state)

    @property
    def front(self) -> Front:
        return Front(self.t, self.y, self.rate)

    @property
    def point(self) -> Point:
        return self.front.point

    def failing(self, failures: Iterable[Failure]) -> "Carry":
        return self._replace(health=self.health.after(failures))


class Outcome(NamedTuple):
    """What a finished solve reports, apart from its values."""

    t: Array
    status: Array
    culprit: Array
    counts: Array
    steps: Array
    rejected: Array
    waiting: Array  # a jump whose delayed effect is still pending, or -1
    noise: Array | None  # `noise.tally_in`


def first_carry(problem: Problem) -> Carry:
    t = problem.t0
    problem = past.before_start(problem)
    problem = on_first_piece(problem, problem.primals)
    state = applied(partial(saltation.begin, problem), problem.inputs)
    y = part(lambda state: state.y, state)
    front = Front(t, y, applied(partial(first_rate, problem, t), problem.inputs, y))
    point = front.point
    watch = guards.first_watch(problem, point)
    step_control = control.first_control(problem, point)

    started = past.after_start(problem, front)
    sources = updated(
        problem,
        lambda source, earlier: source.init(
            started, Start(point, step_control.time_scale, earlier)
        ),
    )
    zero = jnp.zeros((), int)
    has_heading = problem.model.guards and problem.order and not problem.switches
    carry = Carry(
        t=t,
        state=state,
        rate=front.rate,
        control=step_control,
        floors=accuracy.first_floors(problem, front.rate),
        modes=problem.modes,
        heading=jnp.zeros_like(point.y) if has_heading else None,
        sources=sources.state,
        watch=watch,
        counts=jnp.zeros(len(problem.model.names), int),
        burst=zero,
        ending=jnp.array(False),
        may_overrun=overruns.is_suspect(problem),
        steps=zero,
        rejected=zero,
        milestone=Milestone(t, zero),
        health=Health(zero, zero - 1),
    )
    bad_input = Failure(~_is_valid(problem), Status.BAD_INPUT)
    return carry.failing([bad_input, *sources.failures, *guards.not_finite(problem, watch)])


def updated(
    problem: Problem, update: Callable[[EventSource[Any], States], Update[Any]]
) -> Update[States]:
    """`update(source, earlier)` for each source in turn, given the new states of the earlier."""
    states: States = {}
    failures: list[Failure] = []
    for source in sources_of(problem.model):
        states[source.name], reported = update(source, dict(states))
        failures += reported
    return Update(states, failures)


def next_times(problem: Problem, carry: Carry) -> Array:
    """When each slot of each source is due."""
    times = [source.next_times(carry.sources[source.name]) for source in sources_of(problem.model)]
    return jnp.concatenate(times) if times else jnp.zeros(0)


def with_its_past(problem: Problem, carry: Carry) -> Problem:
    return past.showing(problem, carry.sources, carry.front)


def on_first_piece(problem: Problem, inputs: Inputs) -> Problem:
    """`problem` on the piece of its flow that holds at t0."""
    if problem.switches is None:
        return problem
    inputs = lax.stop_gradient(inputs)
    modes = problem.switches.resolved(inputs.values, inputs.t0, inputs.y0)
    if problem.order:
        modes = problem.switches.untied(inputs.values, inputs.t0, inputs.y0, modes)
    return problem.at(problem.switches.on_one_side(modes))


def outcome_of(problem: Problem, carry: Carry) -> Outcome:
    """Call it when the loop has stopped for good."""
    status, culprit = carry.health
    status = jnp.where((status == 0) & carry.ending, int(Status.TERMINATED), status)
    if any(problem.model.terminal):
        end = forever(carry.t.dtype)
        ran_out = ((status == 0) & (carry.t >= end)) | (status == int(Status.MAX_STEPS))
        status = jnp.where(ran_out & (problem.t1 >= end), int(Status.NO_END), status)
    waiting = delays.first_waiting(problem.model, carry.sources)
    tally = noise.tally_in(carry.sources)
    return Outcome(
        carry.t, status, culprit, carry.counts, carry.steps, carry.rejected, waiting, tally
    )


def _is_valid(problem: Problem) -> Array:
    """Known values were checked before compiling, with better messages."""
    inputs, settings = problem.primals, problem.settings
    valid = jnp.isfinite(inputs.y0).all() & jnp.isfinite(problem.span) & (problem.span >= 0)
    valid &= (settings.rtol >= 0) & (settings.max_step > 0)
    if settings.atol is not None:
        valid &= (settings.atol >= 0).all()
    if settings.dt is not None:
        valid &= settings.dt > 0
    if inputs.t_eval is not None:
        earliest = inputs.t0 - problem.instant(inputs.t0)
        latest = inputs.t1 + problem.instant(inputs.t1)
        valid &= ((inputs.t_eval >= earliest) & (inputs.t_eval <= latest)).all()
    return valid
