"""Which piece of a switching flow holds after a switch or a jump, and whether the state slides.

It slides where both sides push toward the switch (Filippov, Differential Equations with
Discontinuous Righthand Sides, 1988). `_tracing/slides.py` has the mixed flow.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._integrate.derivatives.dual import choose
from impulsive._integrate.jumps.guards import Watch, jitter_of
from impulsive._integrate.problem import Problem
from impulsive._tracing.rates import Values
from impulsive._tracing.slides import are_undetermined
from impulsive._tracing.switches import Modes, Switches

# A margin this many bands from zero may be on either side: several switches on one surface are
# each located only to their own rounding.
_NEAR = 256
# Margins whose gradients agree to this share belong to one surface.
_PARALLEL = 1e-6
_ASIDE = 1e-3  # how far off, in time and state, the terms of several slides are compared


class Switched(NamedTuple):
    modes: Modes
    settled: Array  # the margins that ran out with the one that fired, and are dealt with too
    is_undetermined: Array  # whether it would slide along switches that share a term


class _Place(NamedTuple):
    """Where the firing leaves the state."""

    switches: Switches
    values: Values
    t: Array
    y: Array
    has_tangents: bool

    def margins(self, side: Array) -> Array:
        return self.switches.piece(self.values, self.t, self.y, side)[1]

    def margin_rates(self, side: Array, dt: float, dy: Array) -> Array:
        return self.switches.along(self.values, self.t, self.y, side, dt, dy)


class _Margins(NamedTuple):
    """How they stood before the firing."""

    value: Array
    band: Array
    fired: Array
    pending: Array


def next_modes(
    problem: Problem, watch: Watch, margin: Array, t: Array, before: Array, after: Array
) -> Switched:
    """The modes once `margin` has run out, or if that is negative, once anything else has fired."""
    switches, modes = problem.switches, problem.modes
    assert switches is not None
    assert modes is not None
    place = _Place(switches, problem.values, t, after, problem.order > 0)
    first = len(problem.model.owners)
    among = slice(first, first + switches.count)
    fired = jnp.arange(switches.count) == margin
    reading = watch.reading
    margins = _Margins(reading.value[among], reading.band[among], fired, watch.pending[among])
    # Within this of zero a mode stays as it is, for there rounding would decide it.
    slack = _NEAR * margins.band - watch.level[among]
    slack = jnp.where(jnp.abs(margins.value) <= slack, slack, -1)
    if problem.model.has_lags:
        slack = jnp.where(_has_stalled(place, modes.now, reading.rate[among]) & ~fired, -1, slack)
    if modes.edges is None:
        side = _moved_on(place, margins, modes.now, slack, fired, can_slide=False)
        return Switched(switches.on_one_side(side), fired, jnp.array(False))

    modes, due, newest = _with_new_slide(problem, place, margins, margin, slack, before)
    is_leaving = jnp.arange(2 * switches.slide_capacity).reshape(-1, 2) == margin - switches.count
    pushed = lambda: _while_pushed(place, modes, newest, is_leaving)
    result = lax.cond(_edges(modes).max() >= 0, pushed, lambda: modes)
    return Switched(result, due, _is_undetermined(problem, place, result))


def _has_stalled(place: _Place, side: Array, earlier_rates: Array) -> Array:
    """A margin that reads the past may run out just at a break, and stand still beyond it."""
    flow = place.switches.piece(place.values, place.t, place.y, side)[0]
    return (earlier_rates < 0) & (place.margin_rates(side, 1, flow) == 0)


def _moved_on(
    place: _Place, margins: _Margins, side: Array, slack: Array, due: Array, can_slide: bool
) -> Array:
    """The modes of one side, past the margins that are `due`."""
    switches = place.switches
    _, now, successors = switches.piece(place.values, place.t, place.y, side)
    if can_slide:  # in a slide, a margin may have run out on one side alone
        due &= now <= jnp.maximum(slack, margins.value + _NEAR * margins.band)
    side = side.at[jnp.where(due, switches.owners, len(side))].set(successors, mode="drop")
    slack = jnp.where(due & margins.fired, jnp.inf, slack)
    side = switches.resolved(place.values, place.t, place.y, side, slack)
    return switches.untied(place.values, place.t, place.y, side) if place.has_tangents else side


def _with_new_slide(
    problem: Problem, place: _Place, margins: _Margins, margin: Array, slack: Array, before: Array
) -> tuple[Modes, Array, Array]:
    """The modes, with the surface that has been reached tried as one more slide.

    Also gives the margins that lie on that surface, and the new slide's number or -1.
    """
    switches, modes = place.switches, problem.modes
    assert modes is not None
    assert modes.other is not None
    assert modes.spent is not None
    edges = _edges(modes)
    edge = margin.clip(0, switches.count - 1)

    # A slide ends if the firing has moved the state off its surface.
    rounding = place.margin_rates(modes.other, 0, jitter_of(place.y))
    moved = place.margins(modes.other) - place._replace(y=before).margins(modes.other)
    stays = (edges >= 0) & (jnp.abs(moved) <= _NEAR * problem.eps * jnp.abs(rounding))[edges]
    is_sliding = (modes.now != modes.other) & stays[0 if modes.slides is None else modes.slides]

    fired = margins.fired
    pending = margins.pending & fired.any()
    together = lambda: fired | (pending & _on_one_surface(place, modes.now, edge))
    due = lax.cond((pending & ~fired).any(), together, lambda: fired)
    slack = jnp.where(is_sliding[switches.owners], jnp.inf, slack)
    now, other = (_moved_on(place, margins, x, slack, due, True) for x in (modes.now, modes.other))
    other = jnp.where(stays.any(), other, now)
    spent = modes.spent & is_sliding[switches.owners]
    edges = jnp.where(stays, edges, -1)
    slides = (
        None if modes.slides is None else jnp.where(is_sliding, modes.slides, jnp.argmax(stays))
    )

    has_turned = (now != modes.now) & ~is_sliding
    vacancy = jnp.argmin(stays)
    is_new = fired.any() & ~stays.all() & (now == other)[switches.owners][edge]
    with_it = Modes(
        now=now,
        other=jnp.where(has_turned, modes.now, other),
        spent=spent | due,
        edges=edges.at[vacancy].set(edge),
        slides=None if slides is None else jnp.where(has_turned, vacancy, slides),
    )
    without_it = Modes(now, other, spent, edges, slides)
    return choose(is_new, with_it, without_it), due, jnp.where(is_new, vacancy, -1)


def _on_one_surface(place: _Place, side: Array, edge: Array) -> Array:
    """Which margins have the gradient of `edge`, but for a factor."""
    flow = place.switches.piece(place.values, place.t, place.y, side)[0][: len(place.y)]
    along_flow = place.margin_rates(side, 1, flow)
    across = place.margin_rates(side, 0, jnp.asarray(np.cos(np.arange(len(flow))) * flow))
    one = along_flow * across[edge]
    two = across * along_flow[edge]
    return jnp.abs(one - two) <= _PARALLEL * (jnp.abs(one) + jnp.abs(two))


class _Release(NamedTuple):
    modes: Modes
    newest: Array  # the slide that is only being tried, or -1
    is_leaving: Array  # for each slide and side, whether its push is the margin that has run out
    goes_on: Array


def _while_pushed(place: _Place, modes: Modes, newest: Array, is_leaving: Array) -> Modes:
    """Without the slides that a side no longer pushes. The newest goes first, and goes on."""
    switches = place.switches

    def release_one(state: _Release) -> _Release:
        pushes = switches.mix(place.values, place.t, place.y, state.modes)[1]
        is_slack = jnp.where(state.is_leaving.any(), state.is_leaving, ~(pushes > 0))
        is_slack &= (_edges(state.modes) >= 0)[:, None]
        is_newest = (state.newest >= 0) & is_slack[state.newest].any()
        slide = jnp.where(is_newest, state.newest, jnp.argmax(is_slack.any(1)))
        released = _released(switches, state.modes, slide, is_slack[slide, 0] & ~is_newest)
        return _Release(
            modes=choose(is_slack.any(), released, state.modes),
            newest=jnp.full_like(state.newest, -1),
            is_leaving=jnp.zeros_like(state.is_leaving),
            goes_on=is_slack.any(),
        )

    first = _Release(modes, jnp.asarray(newest, int), is_leaving, jnp.array(True))
    if switches.slide_capacity == 1:
        return release_one(first).modes
    goes_on = lambda state: state.goes_on & (_edges(state.modes).max() >= 0)
    return lax.while_loop(goes_on, release_one, first).modes


def _released(switches: Switches, modes: Modes, slide: Array, goes_back: Array) -> Modes:
    assert modes.other is not None
    assert modes.spent is not None
    members = modes.members(slide)
    side = jnp.where(goes_back, modes.other, modes.now)
    return modes._replace(
        now=jnp.where(members, side, modes.now),
        other=jnp.where(members, side, modes.other),
        spent=modes.spent & ~(members | (modes.now == modes.other))[switches.owners],
        edges=_edges(modes).at[slide].set(-1),
    )


def _is_undetermined(problem: Problem, place: _Place, modes: Modes) -> Array:
    """Whether the slides' terms fail to add up.

    That is tried a little way off, where no factor that they share happens to be 0.
    """
    if place.switches.slide_capacity == 1:
        return jnp.array(False)

    def share_a_term() -> Array:
        later = place.t + _ASIDE * problem.horizon
        sizes = jnp.where(place.y == 0, jnp.abs(place.y).max() + _ASIDE, place.y)
        near = place.y + _ASIDE * jnp.abs(jitter_of(sizes))
        return are_undetermined(place.switches, place.values, later, near, modes)

    return lax.cond((_edges(modes) >= 0).sum() > 1, share_a_term, lambda: jnp.array(False))


def _edges(modes: Modes) -> Array:
    assert modes.edges is not None
    return modes.edges
