"""Which piece of a switching flow holds after a switch or a jump, and whether the state slides."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array
from impulsive._integrate.derivatives.dual import choose
from impulsive._integrate.jumps.guards import Watch, jitter_of
from impulsive._integrate.problem import Problem
from impulsive._tracing.slides import are_undetermined
from impulsive._tracing.switches import Modes, Switches

# A margin this many bands from zero may be on either side: several switches on one surface are
# each located only to their own rounding.
_NEAR = 256
# Margins whose gradients agree to this share belong to one surface.
_PARALLEL = 1e-6


class Switched(NamedTuple):
    modes: Modes
    settled: Array  # the margins that ran out with the one that fired, and are dealt with too
    is_undetermined: Array  # whether it would slide along switches that share a term


def next_modes(
    problem: Problem, watch: Watch, guard: Array, t: Array, before: Array, after: Array
) -> Switched:
    """The modes once the switches' `guard` has fired, or if that is negative, a jump."""
    switches, values = problem.switches, problem.given.values
    modes: Any = problem.modes
    assert switches is not None
    first, count = len(problem.model.owners), switches.count
    value, band, level = (x[first : first + count] for x in (*watch.reading[::2], watch.level))
    slack = _NEAR * band - level
    slack = jnp.where(jnp.abs(value) <= slack, slack, -1)
    own = jnp.arange(count) == guard

    def moved_on(side: Array, slack: Array, due: Array) -> Array:
        _, margins, successors = switches.piece(values, t, after, side)
        if modes.edges is not None:  # in a slide, a margin may have run out on one side alone
            due &= margins <= jnp.maximum(slack, value + _NEAR * band)
        side = side.at[jnp.where(due, switches.owners, len(side))].set(successors, mode="drop")
        return switches.resolved(values, t, after, side, jnp.where(due & own, jnp.inf, slack))

    if modes.edges is None:
        return Switched(
            switches.on_one_side(moved_on(modes.now, slack, own)), own, jnp.array(False)
        )

    (_, heights, _), edge = switches.piece(values, t, after, modes.other), guard.clip(0, count - 1)
    probes = switches.along(values, t, after, modes.other, 0, jitter_of(after))
    shift = heights - switches.piece(values, t, before, modes.other)[1]
    stays = (modes.edges >= 0) & (jnp.abs(shift) <= _NEAR * problem.eps * jnp.abs(probes))[
        modes.edges
    ]
    sliding = (modes.now != modes.other) & stays[0 if modes.slides is None else modes.slides]
    pending = watch.pending[first : first + count] & own.any()
    together = lambda: own | (pending & _on_one_surface(problem, t, after, edge))
    due = lax.cond((pending & ~own).any(), together, lambda: own)
    slack = jnp.where(sliding[switches.owners], jnp.inf, slack)
    now, other = (moved_on(side, slack, due) for side in (modes.now, modes.other))
    other = jnp.where(stays.any(), other, now)
    spent = modes.spent & sliding[switches.owners]
    slides = None if modes.slides is None else jnp.where(sliding, modes.slides, jnp.argmax(stays))
    kept: Any = Modes(now, other, spent, jnp.where(stays, modes.edges, -1), slides)

    # The surface that has been reached is tried as one more slide.
    turned, place = (now != modes.now) & ~sliding, jnp.argmin(stays)
    is_new = own.any() & ~stays.all() & (now == other)[switches.owners][edge]
    tried = kept._replace(
        other=jnp.where(turned, modes.now, other),
        spent=spent | due,
        edges=kept.edges.at[place].set(edge),
        slides=None if slides is None else jnp.where(turned, place, slides),
    )
    leaving = jnp.arange(2 * switches.room).reshape(-1, 2) == guard - count
    tried = choose(is_new, tried, kept)
    pushed = lambda: _while_pushed(problem, t, after, tried, jnp.where(is_new, place, -1), leaving)
    result = lax.cond(tried.edges.max() >= 0, pushed, lambda: tried)
    return Switched(result, due, _is_undetermined(problem, t, after, result))


def _on_one_surface(problem: Problem, t: Array, y: Array, edge: Array) -> Array:
    """Which margins have the gradient of `edge`, but for a factor."""
    switches, values = problem.switches, problem.given.values
    assert switches is not None
    assert problem.modes is not None
    side = problem.modes.now
    rate = switches.piece(values, t, y, side)[0][: len(y)]
    gains = switches.along(values, t, y, side, 1, rate)
    turns = switches.along(values, t, y, side, 0, np.cos(np.arange(len(y))) * rate)
    one, two = gains * turns[edge], turns * gains[edge]
    return jnp.abs(one - two) <= _PARALLEL * (jnp.abs(one) + jnp.abs(two))


def _while_pushed(
    problem: Problem, t: Array, y: Array, modes: Modes, newest: Array, leaving: Array
) -> Modes:
    """Without the slides that a side no longer pushes. The newest goes first, and goes on."""
    switches = problem.switches
    assert switches is not None

    def release_one(state: Any) -> Any:
        modes, newest, leaving, _ = state
        pushes = switches.mix(problem.given.values, t, y, modes)[1]
        slack = jnp.where(leaving.any(), leaving, ~(pushes > 0)) & (modes.edges >= 0)[:, None]
        is_newest = (newest >= 0) & slack[newest].any()
        slide = jnp.where(is_newest, newest, jnp.argmax(slack.any(1)))
        released = _released(switches, modes, slide, slack[slide, 0] & ~is_newest)
        return choose(slack.any(), released, modes), newest * 0 - 1, leaving & False, slack.any()

    first: Any = modes, jnp.asarray(newest, int), leaving, jnp.array(True)
    if switches.room == 1:
        return release_one(first)[0]
    return lax.while_loop(lambda state: state[3] & (state[0].edges.max() >= 0), release_one, first)[
        0
    ]


def _released(switches: Switches, modes: Any, slide: Array, goes_back: Array) -> Modes:
    members, side = modes.members(slide), jnp.where(goes_back, modes.other, modes.now)
    return modes._replace(
        now=jnp.where(members, side, modes.now),
        other=jnp.where(members, side, modes.other),
        spent=modes.spent & ~(members | (modes.now == modes.other))[switches.owners],
        edges=modes.edges.at[slide].set(-1),
    )


def _is_undetermined(problem: Problem, t: Array, y: Array, modes: Any) -> Array:
    """Whether the slides' terms fail to add up. That is tried a little way off, where no factor
    that they share happens to be 0.
    """
    switches, values = problem.switches, problem.given.values
    assert switches is not None
    if switches.room == 1:
        return jnp.array(False)

    def share_a_term() -> Array:
        later = t + 1e-3 * problem.horizon
        near = y + 1e-3 * jnp.abs(jitter_of(jnp.where(y == 0, jnp.abs(y).max() + 1e-3, y)))
        return are_undetermined(switches, values, later, near, modes)

    return lax.cond((modes.edges >= 0).sum() > 1, share_a_term, lambda: jnp.array(False))
