"""What the main loop carries from one turn to the next, and how it starts."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array, PyTree
from impulsive._core.status import A_SWITCH, Status
from impulsive._integrate import overruns
from impulsive._integrate.chance import clocks, noise
from impulsive._integrate.chance.clocks import Clocks
from impulsive._integrate.chance.kicks import Around
from impulsive._integrate.chance.noise import Noise
from impulsive._integrate.derivatives.dual import applied, choose, part, primal
from impulsive._integrate.jumps import delays, guards, motion, schedule
from impulsive._integrate.jumps.guards import Watch
from impulsive._integrate.past import memory, returns
from impulsive._integrate.past.memory import Memory
from impulsive._integrate.problem import Inputs, Problem, forever
from impulsive._integrate.steps import accuracy, control
from impulsive._integrate.steps.stepper import slope_at
from impulsive._tracing.switches import Modes


class Carry(NamedTuple):
    t: Array
    h: Array
    h_after_jump: Array  # the size that suited the first step after the last jump
    scale: Array  # a time that is short enough for the problem, in its own units
    state: PyTree  # a `motion.State`, with its sensitivities
    slope: PyTree
    floors: accuracy.Floors | None
    modes: Modes | None
    heading: Array | None  # the slope at the last step's start, if guards' times have derivatives
    cursors: Array
    queues: delays.Queues | None
    clocks: Clocks | None
    noise: Noise | None
    memory: Memory | None
    appointed: Array  # the next time of each schedule, and then of each queue
    watch: Watch | None
    counts: Array
    burst: Array  # how many jumps have fired at this instant
    ending: Array  # whether a terminal jump has fired
    retrying: Array  # whether the last step was rejected
    stiff: Array
    may_overrun: Array | None
    steps: Array
    rejected: Array
    status: Array  # 0 until something fails
    culprit: Array  # the jump that a failure, or the end, is due to

    @property
    def y(self) -> PyTree:
        return part(lambda state: state.y, self.state)

    @property
    def cells(self) -> tuple[Array, Around] | None:
        return None if self.noise is None else (self.cursors, self.noise.around)

    @property
    def next_times(self) -> Array:
        """Those that are appointed, then the aims of the lags and the clocks, and the kick's."""
        aims = [own.aims for own in (self.memory, self.clocks) if own is not None]
        kick = [] if self.noise is None else [self.noise.time[None]]
        return jnp.concatenate([self.appointed, *aims, *kick]) if aims or kick else self.appointed


class Outcome(NamedTuple):
    """What a finished solve reports, apart from its values."""

    t: Array
    status: Array
    culprit: Array
    counts: Array
    steps: Array
    rejected: Array
    waiting: Array  # a jump whose delayed effect is still pending, or -1


def first_carry(problem: Problem) -> Carry:
    t, model, zero = problem.given.t0, problem.model, jnp.zeros((), int)
    past = memory.first_memory(problem) if model.room else None
    problem = memory.remembering(problem, past, past and past.last)
    problem = on_first_piece(problem, problem.given)
    state = applied(partial(motion.begin, problem), problem.inputs)
    slope = applied(partial(slope_at, problem, t), problem.inputs, part(lambda s: s.y, state))
    y, watch = primal(state).y, None
    if past is not None:
        start = applied(partial(memory.straight_row, problem, t), part(lambda s: s.y, state), slope)
        past = memory.restarted(past, start)
        past = returns.aimed(problem, past, t, y, primal(slope))
    if problem.guard_count:
        watch = guards.first_watch(problem, guards.read(problem, t, y, primal(slope)))
    cursors, queues = schedule.first_cursors(problem), delays.empty_queues(model)
    h, scale = control.first_step(problem, y, jnp.nan_to_num(primal(slope)))
    times = appointed(problem, cursors, queues)
    carry = Carry(
        t=t,
        h=h,
        h_after_jump=jnp.full_like(t, jnp.inf),
        state=state,
        slope=slope,
        scale=scale,
        floors=accuracy.first_floors(problem, slope),
        modes=problem.modes,
        heading=jnp.zeros_like(y)
        if model.guards and problem.order and not problem.switches
        else None,
        cursors=cursors,
        queues=queues,
        clocks=clocks.first_clocks(problem, y, primal(slope)),
        noise=noise.first_noise(problem, next_stop(problem, times), scale) if model.noise else None,
        memory=past,
        appointed=times,
        watch=watch,
        counts=jnp.zeros(len(model.names), int),
        burst=zero,
        ending=jnp.array(False),
        retrying=jnp.array(False),
        stiff=zero,
        may_overrun=overruns.is_suspect(problem),
        steps=zero,
        rejected=zero,
        status=zero,
        culprit=zero - 1,
    )
    carry = fail(carry, ~_is_valid(problem), Status.BAD_INPUT)
    carry = blame(carry, ~schedule.are_valid(problem), model.scheduled, Status.BAD_SCHEDULE)
    carry = check_rates(problem, check_lags(problem, carry))
    negative = jnp.array([~(delay >= 0) for delay in problem.given.delays], bool)
    return check_guards(problem, blame(carry, negative, model.delayed, Status.BAD_SCHEDULE))


def on_first_piece(problem: Problem, inputs: Inputs) -> Problem:
    """`problem` on the piece of its flow that holds at t0."""
    given, switches = lax.stop_gradient(inputs), problem.switches
    if switches is None:
        return problem
    return problem.at(switches.on_one_side(switches.resolved(given.values, given.t0, given.y0)))


def next_stop(problem: Problem, times: Array) -> Array:
    """The next scheduled time, or the end."""
    return jnp.append(times[: len(problem.model.scheduled)], problem.given.t1).min()


def appointed(problem: Problem, cursors: Array, queues: delays.Queues | None) -> Array:
    times = schedule.next_times(problem, cursors)
    return times if queues is None else jnp.concatenate([times, delays.next_times(queues)])


def fail(carry: Carry, condition: Array, status: Array, culprit: Array = -1) -> Carry:
    """`carry`, failed if `condition` holds. The first failure stands."""
    new = int(status) if isinstance(status, Status) else status, culprit
    status, culprit = _first_failure((carry.status, carry.culprit), condition, new)
    return carry._replace(status=status, culprit=culprit)


@jax.jit
def _first_failure(old: tuple[Array, Array], condition: Array, new: tuple[Array, Array]) -> PyTree:
    return choose(condition & (old[0] == 0), new, old)


def blame(carry: Carry, guilty: Array, jumps: tuple[int, ...], status: Status) -> Carry:
    """`carry`, failed in the name of the first of `jumps` that is `guilty`."""
    if not jumps:
        return carry
    first = jnp.where(guilty, np.array(jumps), max(jumps)).min()
    return fail(carry, guilty.any(), status, first)


def blame_guards(problem: Problem, carry: Carry, guilty: Array, status: Status) -> Carry:
    owners = problem.model.owners
    switches = (A_SWITCH,) * (problem.guard_count - len(owners))
    return blame(carry, guilty, owners + switches, status)


def check_guards(problem: Problem, carry: Carry) -> Carry:
    if carry.watch is None:
        return carry
    broken = ~jnp.isfinite(carry.watch.reading.value)
    return blame_guards(problem, carry, broken, Status.GUARD_NOT_FINITE)


def with_its_past(problem: Problem, carry: Carry) -> Problem:
    if carry.memory is None:
        return problem
    newest = applied(partial(memory.straight_row, problem, carry.t), carry.y, carry.slope)
    return memory.remembering(problem, carry.memory, newest)


def check_lags(problem: Problem, carry: Carry) -> Carry:
    if (past := carry.memory) is None:
        return carry
    given, history = problem.given, problem.model.history
    lags = memory.lengths(problem, given.values, carry.t, primal(carry.y))
    # One that falls to 0 with the state is known no better than the state is.
    least = (
        -problem.instant(carry.t)
        - problem.model.lags_move * problem.settings.rtol * problem.horizon
    )
    carry = fail(carry, ~((lags >= least) & (lags < jnp.inf)).all(), Status.BAD_LAG)
    is_short = (past.segments == 0).any() & (given.past is not None)
    if history is not None:
        oldest = jnp.minimum(carry.t - lags.max(), given.t0 - lags.max() / 2)
        is_short = (past.segments == 0).any() & ~jnp.isfinite(
            history(given.values, oldest, given.y0)
        ).all()
    return fail(carry, is_short, Status.SHORT_HISTORY)


def check_rates(problem: Problem, carry: Carry) -> Carry:
    if carry.clocks is None:
        return carry
    are_bad = clocks.are_bad(problem, carry.t, primal(carry.y))
    return blame(carry, are_bad, problem.model.hazarded, Status.BAD_RATE)


def outcome_of(problem: Problem, carry: Carry) -> Outcome:
    """Call it when the loop has stopped for good."""
    status = jnp.where((carry.status == 0) & carry.ending, int(Status.TERMINATED), carry.status)
    if any(problem.model.terminal):
        end = forever(carry.t.dtype)
        ran_out = ((status == 0) & (carry.t >= end)) | (status == int(Status.MAX_STEPS))
        status = jnp.where(ran_out & (problem.given.t1 >= end), int(Status.NO_END), status)
    waiting = delays.first_waiting(problem.model, carry.queues)
    return Outcome(
        carry.t, status, carry.culprit, carry.counts, carry.steps, carry.rejected, waiting
    )


def _is_valid(problem: Problem) -> Array:
    given, settings = problem.given, problem.settings
    valid = jnp.isfinite(given.y0).all() & jnp.isfinite(problem.span) & (problem.span >= 0)
    valid &= (settings.rtol >= 0) & (settings.max_step > 0)
    if settings.atol is not None:
        valid &= (settings.atol >= 0).all()
    if settings.dt is not None:
        valid &= settings.dt > 0
    if given.t_eval is not None:
        low, high = given.t0 - problem.instant(given.t0), given.t1 + problem.instant(given.t1)
        valid &= ((given.t_eval >= low) & (given.t_eval <= high)).all()
    return valid
