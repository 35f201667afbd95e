"""Applying the jumps of an instant, one at a time and in list order, and then its switches."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array, PyTree
from impulsive._core.status import A_SWITCH, Status
from impulsive._integrate import overruns
from impulsive._integrate.carry import (
    Carry,
    appointed,
    blame,
    blame_guards,
    check_guards,
    check_rates,
    fail,
    next_stop,
)
from impulsive._integrate.chance import clocks, noise, streams
from impulsive._integrate.derivatives.dual import applied, part, primal
from impulsive._integrate.jumps import delays, guards, motion, schedule, switching
from impulsive._integrate.jumps.motion import Firing
from impulsive._integrate.outlines import by_outline
from impulsive._integrate.past import memory, returns
from impulsive._integrate.problem import Problem
from impulsive._integrate.steps.stepper import slope_at

# How many jumps one instant may hold before a guard's firing counts as endless.
_LONGEST_BURST = 100_000
# How many rounding errors the state may be moved, so that an effect sees its guard's zero reached.
_LONGEST_NUDGE = 64
_REGAINED = 5  # times the last step, which is what one rejection can take off it


class Applied(NamedTuple):
    firing: Firing
    heirs: Array  # which of the state's shifts now follow this jump's time
    event: PyTree


class _Sources(NamedTuple):
    """A flag for each thing that can fire, in the order of `Firing.source`."""

    schedules: Array
    queues: Array
    lags: Array
    clocks: Array
    kick: Array
    guards: Array


def is_due(problem: Problem, carry: Carry) -> Array:
    """Whether a jump is waiting at this instant."""
    due = _scheduled_now(problem, carry).any()
    return due if carry.watch is None else due | carry.watch.pending.any()


def blank(problem: Problem, carry: Carry) -> Applied:
    """Zeros in the shape of what `apply_next` reports."""
    size, zero, real = problem.model.layout.size, jnp.zeros((), int), jnp.zeros(())

    def event(y: Array) -> motion.Event:
        one, state = jnp.zeros(y.shape[:-1]), jnp.zeros((*y.shape[:-1], size))
        draws = jnp.zeros((*one.shape, width)) if (width := problem.model.draw_size) else None
        return motion.Event(one, state, state, one, draws)

    firing = Firing(
        *(real, zero, zero, zero, jnp.array(False), carry.cursors),
        crossed=jnp.zeros(problem.guard_count, bool),
        heading=carry.heading,
        nudge=(real, jnp.zeros_like(primal(carry.y))) if problem.model.guards else None,
        slots=None if carry.queues is None else (zero, zero),
        modes=None if carry.modes is None else (carry.modes, carry.modes),
        words=jnp.zeros(2, np.uint32) if problem.model.draw_size else None,
        clocks=None if carry.clocks is None else jnp.zeros_like(carry.clocks.rung, bool),
        kick=None if carry.noise is None else jax.tree.map(jnp.zeros_like, carry.noise.done),
        lagging=None if carry.memory is None else (carry.memory.segments, zero),
    )
    return Applied(firing, jnp.zeros(problem.guard_count + 1, bool), part(event, carry.y))


def apply_next(problem: Problem, carry: Carry) -> tuple[Carry, Applied]:
    problem, model, t = problem.at(carry.modes), problem.model, carry.t
    firing, own = _next_firing(problem, carry)
    carry, firing = _decided(problem, carry, firing, own)
    if (read := overruns.in_jump(problem, firing, primal(carry.y))) is not None:
        carry = fail(carry, read > 0, Status.READ_PAST_END, read)
    inputs = problem.inputs
    if carry.memory is not None and firing.lagging is not None:
        problem = replace(problem, inputs=memory.in_segments(inputs, firing.lagging[0]))
        carry = carry._replace(memory=carry.memory._replace(segments=firing.lagging[0]))
    if carry.modes is not None:
        carry, firing, own = _with_modes(problem, carry, firing, own)
    index, problem, before = firing.index, problem.at(carry.modes), carry
    both = applied(partial(motion.jump, problem, firing), inputs, carry.state)
    state, event = part(lambda pair: pair[0], both), part(lambda pair: pair[1], both)
    y = part(lambda state: state.y, state)
    cursors = carry.cursors + own.schedules.astype(int)
    counted = (jnp.arange(len(model.names)) == index) & firing.happens
    counts = carry.counts + counted.astype(int)
    ends = (counted & (counts == np.array(model.terminal, int))).any() & ~carry.ending
    carry = carry._replace(
        h=_size_after(problem, carry),
        slope=applied(partial(slope_at, problem, t), problem.inputs, y),
        floors=carry.floors and carry.floors._replace(young=_kept(carry.floors.young, carry.y, y)),
        cursors=cursors,
        appointed=appointed(problem, cursors, carry.queues),
        counts=counts,
        burst=carry.burst + 1,
        ending=carry.ending | ends,
        culprit=jnp.where(ends, index, carry.culprit),
    )
    finite = jnp.isfinite(primal(event).after).all() & jnp.isfinite(primal(event).payoff)
    if model.is_random:
        carry = _checked_by_chance(problem, carry, firing, primal(event), finite)
    carry = fail(carry, ~finite, Status.EFFECT_NOT_FINITE, index)
    if model.lags_move:
        carry = fail(
            carry, own.lags.any() & (carry.burst > _LONGEST_BURST), Status.ENDLESS_JUMPS, A_SWITCH
        )
    carry, carried = _update_guards(problem, carry, index, own.guards, primal(y))
    heirs = jnp.append(carried, ends)
    state = applied(partial(motion.pass_on, heirs), state, event)
    return _with_chances(problem, before, carry._replace(state=state), firing), Applied(
        firing, heirs, event
    )


def _checked_by_chance(
    problem: Problem, carry: Carry, firing: Firing, event: motion.Event, finite: Array
) -> Carry:
    if firing.kick is not None:
        carry = fail(carry, ~finite & (firing.kick.h > 0), Status.NOISE_NOT_FINITE)
    if event.draws is not None:
        is_bad = (
            ~jnp.isfinite(event.draws[0])
            & jnp.array([*map(bool, problem.model.draws), False])[firing.index]
        )
        carry = fail(carry, is_bad & firing.happens, Status.BAD_DRAW, firing.index)
    return carry


def _with_chances(problem: Problem, before: Carry, carry: Carry, firing: Firing) -> Carry:
    """With the next random jumps and the next kick planned."""
    t, y, slope = carry.t, primal(carry.y), primal(carry.slope)
    if carry.clocks is not None:
        own = clocks.wound(problem, carry.clocks, firing.clocks, firing.index)
        carry = check_rates(problem, carry._replace(clocks=clocks.aimed(problem, own, t, y, slope)))
        exploded = clocks.have_exploded(problem, own, t, slope)
        carry = blame(carry, exploded, problem.model.hazarded, Status.RATE_EXPLODES)
    if carry.noise is not None and firing.kick is not None:
        ends, stop = (
            ((primal(before.y), y), (primal(before.slope), slope)),
            next_stop(problem, carry.appointed),
        )
        planned = noise.after_firing(problem, carry.noise, carry.watch, firing.kick, t, stop, *ends)
        carry = carry._replace(noise=planned)
    return carry


def _kept(floors: PyTree, before: PyTree, after: PyTree) -> PyTree:
    return jax.tree.map(lambda floor, a, b: jnp.where(a == b, floor, 0), floors, before, after)


def _scheduled_now(problem: Problem, carry: Carry) -> Array:
    is_due = carry.next_times <= carry.t + problem.instant(carry.t)
    # What is left of a cell's noise is dropped if a guard in it ends the solve.
    return is_due if carry.noise is None else jnp.append(is_due[:-1], is_due[-1] & ~carry.ending)


def _next_firing(problem: Problem, carry: Carry) -> tuple[Firing, _Sources]:
    model, watch = problem.model, carry.watch
    pending = jnp.zeros(0, bool) if watch is None else watch.pending
    tallies = carry.counts, carry.cursors, carry.queues
    own, index, source, k = _first_in_line(
        problem, _scheduled_now(problem, carry), pending, *tallies
    )
    crossed = pending if watch is None else watch.crossed
    has_others = len(pending) > len(model.owners) or model.noise or model.lag_count
    happens = index < len(model.names) if has_others else jnp.array(True)
    nudge = None
    if model.guards:
        nudge = _nudge(problem, watch, own.guards, carry.t, primal(carry.y), primal(carry.slope))
    if carry.clocks is not None:
        k = clocks.entry(problem, carry.clocks, own.clocks, carry.t, primal(carry.y), k)
    fields = carry.t, index, source, k, happens, carry.cursors, crossed, carry.heading, nudge
    return _with_particulars(problem, carry, Firing(*fields, slots=None, modes=None), own), own


@by_outline
def _first_in_line(
    problem: Problem,
    timed: Array,
    pending: Array,
    counts: Array,
    cursors: Array,
    queues: delays.Queues | None,
) -> tuple[_Sources, Array, Array, Array]:
    """Which of the things that are due fires, and its `Firing`'s index, source and k."""
    model, waiting = problem.model, jnp.concatenate([timed, pending])
    margins = (len(model.names),) * (len(pending) - len(model.owners))
    kick, lags = ((len(model.names),) * count for count in (bool(model.noise), model.lag_count))
    indices = np.array(
        model.scheduled + model.delayed + lags + model.hazarded + kick + model.owners + margins
    )
    # By list order; an effect that has waited goes before a new firing of its own jump.
    edges = np.cumsum(
        [len(model.scheduled), len(model.delayed), len(lags), len(model.hazards), len(kick)]
    )
    places = np.arange(len(indices))
    is_lag = (places >= edges[1]) & (places < edges[2])  # these go first, so jumps read past them
    order = np.lexsort(((places < edges[0]) | (places >= edges[1]), indices, ~is_lag))
    first = jnp.where(waiting, np.argsort(order), len(order) - 1).min()
    source = jnp.asarray(order)[first]
    own, index = _Sources(*jnp.split(places == source, edges)), jnp.asarray(indices)[source]

    k = jnp.where(jnp.arange(len(model.names)) == index, counts, 0).sum()
    if queues is not None:
        k += jnp.where(np.array(model.delayed) == index, queues.added - queues.taken, 0).sum()
        heads = queues.ks[delays.slots_of(queues, queues.taken)]
        k = jnp.where(own.queues.any(), jnp.where(own.queues, heads, 0).sum(), k)
    for mine, label in zip(own.schedules, schedule.labels_at(problem, cursors), strict=True):
        k = jnp.where(mine, label, k)
    if max(model.components, default=-1) >= 0:
        component = jnp.where(own.guards[: len(model.owners)], np.array(model.components), -1).max()
        k = jnp.where(component >= 0, component, k)
    return own, index, source, k


def _with_particulars(problem: Problem, carry: Carry, firing: Firing, own: _Sources) -> Firing:
    if problem.model.draw_size:
        count = jnp.where(jnp.arange(len(carry.counts)) == firing.index, carry.counts, 0).sum()
        words = streams.words_for(problem, streams.DRAW, firing.index, count)
        firing = firing._replace(words=jnp.stack(words))
    if carry.memory is not None:
        motion_now = carry.t, primal(carry.y), primal(carry.slope)
        firing = firing._replace(lagging=returns.crossing(problem, own.lags, *motion_now))
    if carry.noise is not None:
        place = carry.t, problem.state(primal(carry.y)), own.kick[0]
        firing = firing._replace(kick=noise.coming_kick(problem, carry.noise, carry.watch, *place))
    return firing if carry.clocks is None else firing._replace(clocks=own.clocks)


@by_outline
def _nudge(
    problem: Problem, watch: Any, own: Array, t: Array, y: Array, slope: Array
) -> tuple[Array, Array]:
    time, instant, slope = guards.shortfall(watch, own), problem.instant(t), jnp.nan_to_num(slope)
    most = _LONGEST_NUDGE * problem.eps * jnp.abs(y) + 4 * instant * jnp.abs(slope)
    return jnp.clip(time, -2 * instant, 2 * instant), jnp.clip(time * slope, -most, most)


def _decided(problem: Problem, carry: Carry, firing: Firing, own: _Sources) -> tuple[Carry, Firing]:
    """Read the jump's condition, and put its effect in its queue if it has a delay."""
    model, queues, goes_ahead = problem.model, carry.queues, firing.happens
    if any(model.conditions):
        t, y = motion.as_seen(firing, firing.t, primal(carry.y))
        holds = lambda *_: jnp.ones(())
        branches = [condition or holds for condition in (*model.conditions, None)]
        found = lax.switch(
            firing.index, branches, problem.given.values, t, problem.state(y), firing.k
        )
        found = jnp.where(own.queues.any(), 1, found)
        carry = fail(carry, found != found, Status.EFFECT_NOT_FINITE, firing.index)
        goes_ahead &= found > 0
    if queues is None:
        return carry, firing._replace(happens=goes_ahead)
    adding = (np.array(model.delayed) == firing.index) & goes_ahead & ~own.queues
    due = carry.t + jnp.where(adding, jnp.stack(problem.given.delays), 0).sum()
    head = jnp.where(own.queues, delays.slots_of(queues, queues.taken), 0).sum()
    slots = head, delays.free_slot(queues, adding)
    queues = delays.updated(queues, adding, own.queues, due, firing.k)
    full = queues.added - queues.taken > delays.room(model)
    carry = blame(carry._replace(queues=queues), full, model.delayed, Status.TOO_MANY_PENDING)
    return carry, firing._replace(happens=goes_ahead & ~adding.any(), slots=slots)


def _with_modes(
    problem: Problem, carry: Carry, firing: Firing, own: _Sources
) -> tuple[Carry, Firing, _Sources]:
    assert carry.watch is not None
    assert carry.modes is not None
    model = problem.model
    t, y = motion.as_seen(firing, firing.t, primal(carry.y))
    before = problem.state(y)
    after = motion.effect_of(problem, firing, problem.given, t, before)[0]
    guard = firing.source - (len(carry.next_times) + len(model.owners))
    found = switching.next_modes(problem, carry.watch, guard, firing.t, before, after)
    firing, first = firing._replace(modes=(carry.modes, found.modes)), len(model.owners)
    settled = jnp.pad(found.settled, (first, problem.guard_count - first - len(found.settled)))
    carry = fail(carry._replace(modes=found.modes), found.is_undetermined, Status.TWO_SLIDES)
    return carry, firing, own._replace(guards=own.guards | settled)


def _update_guards(
    problem: Problem, carry: Carry, index: Array, own: Array, y: Array
) -> tuple[Carry, Array]:
    if carry.watch is None:
        return carry, jnp.zeros(0, bool)
    watch = guards.note_firing(problem, carry.watch, own, carry.t)
    reading = guards.read(problem, carry.t, y, primal(carry.slope))
    watch, carried = guards.after_jump(problem, watch, own, carry.t, reading)
    carry, piling_up = (
        check_guards(problem, carry._replace(watch=watch)),
        guards.is_piling_up(watch),
    )
    if carry.modes is not None and carry.modes.edges is not None:
        margins = piling_up[len(problem.model.owners) :]
        carry = fail(carry, (carry.modes.edges.max() >= 0) & margins.any(), Status.TWO_SLIDES)
    carry = blame_guards(problem, carry, piling_up, Status.ZENO)
    endless = (own.any() | bool(problem.model.delayed)) & (carry.burst > _LONGEST_BURST)
    culprit = jnp.where(index < len(problem.model.names), index, A_SWITCH)
    return fail(carry, endless, Status.ENDLESS_JUMPS, culprit), carried


def _size_after(problem: Problem, carry: Carry) -> Array:
    """The next step's size. The steps up to a guard's zero are short for the guard's sake alone."""
    longest = _REGAINED * carry.h if problem.model.guards else carry.h
    size = jnp.minimum(longest, carry.h_after_jump)
    return jnp.where(carry.h_after_jump < jnp.inf, size, carry.h)
