"""The stored past, and how a state is read from it.

Each step leaves a *row*: its start, one over its length, and a quartic. A *break* is a time when
the path is not smooth, and the rows between two breaks are a *segment*. Each lag is told which
segment to read, and carries that on past its ends. So a step never sees a break.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array, real
from impulsive._tracing.rewrite import OPAQUE

DEGREE = 4
TIME, ORDER, ROW = 0, 1, 2  # of a break. ORDER is that of the first derivative that jumps.


class View(NamedTuple):
    """The last of a lagged model's values. The first four have derivatives, and two are rings."""

    rows: Array
    breaks: Array
    start: Array  # t0, and then y0
    newest: Array  # the row of the step that is being taken
    counts: Array  # of the rows and the breaks so far
    segments: Array  # for each lag, how many breaks it has passed
    hints: Array  # and the row that it read last
    lag_modes: Array  # of the switches in the lags' own formulas, for which the segments hold
    stand_in: Array  # what a history that is missing reads as: NaN, but to see whether it matters


def view_types(size: int, lags: int, capacity: int, lag_modes: int = 0) -> View:
    width = row_width(size)
    reals = lambda *shape: jax.ShapeDtypeStruct(shape, real())
    wholes = lambda *shape: jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(int))
    return View(
        rows=reals(capacity, width),
        breaks=reals(capacity, 3),
        start=reals(1 + size),
        newest=reals(width),
        counts=wholes(2),
        segments=wholes(lags),
        hints=wholes(lags),
        lag_modes=reals(lag_modes),
        stand_in=reals(),
    )


def view_in(values: tuple[Array, ...]) -> View:
    return View(*values[-len(View._fields) :])


def row_width(size: int) -> int:
    return 2 + (1 + DEGREE) * size


def row_of(t: Array, reciprocal: Array, y: Array, terms: Array) -> Array:
    """`terms` are those of the first degree and up, end to end; those left out are 0."""
    return jnp.concatenate(
        [t[None], reciprocal[None], y, terms, jnp.zeros(DEGREE * len(y) - len(terms))]
    )


def state_on(row: Array, time: Array) -> Array:
    share, terms = (time - row[0]) * row[1], jnp.split(row[2:], 1 + DEGREE)
    state = terms.pop()
    while terms:
        state = terms.pop() + share * state
    return state


def entry(ring: Array, number: Array, column: int | None = None) -> Array:
    place = number & (len(ring) - 1)
    if column is None:
        return lax.dynamic_index_in_dim(ring, place, 0, False, allow_negative_indices=False)
    return lax.dynamic_slice(
        ring, (place, 0 * place + column), (1, 1), allow_negative_indices=False
    )[0, 0]


def place_of(view: View, segment: Array, hint: Array, time: Array) -> Array:
    """The number of the row that holds `time`, or else the segment's nearest."""
    rows, breaks, time = lax.stop_gradient((view.rows, view.breaks, time))
    first = jnp.where(segment > 0, entry(breaks, segment - 1, ROW).astype(int), 0)
    first = jnp.maximum(first, view.counts[0] - len(rows) + 1)
    last = (
        jnp.where(segment < view.counts[1], entry(breaks, segment, ROW).astype(int), view.counts[0])
        - 1
    )

    def move(i: Array) -> Array:
        onward = (i < last) & (entry(rows, i + 1, TIME) <= time)
        return onward.astype(int) - ((i > first) & (entry(rows, i, TIME) > time)).astype(int)

    return _walked(jnp.maximum(jnp.minimum(hint, last), first), move)


def segment_of(view: View, segment: Array, time: Array, slack: Array) -> Array:
    """The segment that holds `time`; or `segment` itself, if that does to within `slack`."""
    breaks, time, slack = lax.stop_gradient((view.breaks, time, slack))
    oldest = jnp.maximum(view.counts[1] - len(breaks), 0)

    def move(i: Array) -> Array:
        onward = (i < view.counts[1]) & (entry(breaks, i, TIME) < time - slack)
        back = (i > oldest) & (entry(breaks, i - 1, TIME) > time + slack)
        return onward.astype(int) - back.astype(int)

    return _walked(segment, move)


def _walked(start: Array, move: Callable[[Array], Array]) -> Array:
    """Where moves of +1 or -1 lead to one of 0."""
    walk = lambda both: (both[0] + both[1], move(both[0] + both[1]))
    return lax.while_loop(lambda both: both[1] != 0, walk, (start, move(start)))[0]


def _recalled(
    keeps_signs: bool, view: View, segment: Array, hint: Array, t: Array, lag: Array
) -> tuple[Array, Array]:
    """The stored state, and the time at which to read the history instead."""
    time = t - lag
    t0 = view.start[0]
    is_new = (segment == view.counts[1]) & (time >= view.newest[0])
    row = jnp.where(is_new, view.newest, entry(view.rows, place_of(view, segment, hint, time)))
    row = jnp.where(segment == 0, 0, row)
    state = state_on(row, time)
    if keeps_signs:
        state = _not_below_zero(row, time, state)
    # A history is never asked for t0 itself, where it may already be y0. Once a lag has left it
    # behind, it is asked for its last moment alone, and the answer is not used.
    last = t0 - 4 * jnp.finfo(t.dtype).eps * (abs(t0) + jnp.where(segment == 0, lag, 1))
    before = time - lax.stop_gradient(jnp.maximum(time - last, 0))
    return state, jnp.where(segment == 0, before, lax.stop_gradient(last))


def _not_below_zero(row: Array, time: Array, state: Array) -> Array:
    """A root would be NaN of what is negative only by rounding, or only before its row begins."""
    first = row[2 : 2 + len(state)]
    is_rounding = -state <= 16 * jnp.finfo(state.dtype).eps * first
    is_too_early = (first == 0) & (time < row[0])
    is_spurious = (state < 0) & (is_rounding | is_too_early)
    return state - lax.stop_gradient(jnp.where(is_spurious, state, 0))


def opaque(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, compiled under the name that no rule looks into."""
    named = lambda *args: function(*args)
    named.__name__ = OPAQUE
    return jax.jit(named)


_RECALLED = {keeps_signs: opaque(partial(_recalled, keeps_signs)) for keeps_signs in (False, True)}


def recalled(
    view: View,
    history: Callable[[Array], Array] | None,
    first: int,
    t: Array,
    lags: Array,
    keeps_signs: bool = False,
) -> Array:
    """The states at `t - lags`, for the lags from number `first` on."""

    def one(segment: Array, hint: Array, lag: Array) -> Array:
        stored, before = _RECALLED[keeps_signs](view, segment, hint, t, lag)
        earlier = view.start[1:] if history is None else history(before)
        return jnp.where(segment > 0, stored, _unless_missing(earlier, view.stand_in))

    among = slice(first, first + math.prod(lags.shape))
    if not lags.shape:
        return one(view.segments[first], view.hints[first], lags)
    return jax.vmap(one)(view.segments[among], view.hints[among], lags.ravel())


def _unless_missing(state: Array, stand_in: Array) -> Array:
    return jnp.where(lax.is_finite(state), state, stand_in)


def rebased(
    lags_on_piece: Callable[..., Array],
    values: tuple[Array, ...],
    first: int,
    t: Array,
    lags: Array,
    y: Array,
) -> tuple[Array, ...]:
    """`values`, whose lags from number `first` on are told the segments that they really read.

    A function may be evaluated on another side of a lag's own switch than the loop is on: in a
    slide, or in a guard, whose modes are not frozen.
    """

    @opaque
    def segments_for(values: tuple[Array, ...], t: Array, lags: Array, y: Array) -> Array:
        values, t, lags, y = lax.stop_gradient((values, t, lags.ravel(), y))
        view = view_in(values)
        among = slice(first, first + len(lags))
        slack = slack_of(t, lags)
        is_as_told = jnp.abs(lags - lags_on_piece(values, t, y, view.lag_modes)[among]) <= slack
        slack = jnp.where(is_as_told, jnp.inf, slack)
        found = jax.vmap(partial(segment_of, view))(view.segments[among], t - lags, slack)
        return lax.dynamic_update_slice(view.segments, found, (first,))

    view = view_in(values)._replace(segments=segments_for(values, t, lags, y))
    return *values[: -len(view)], *view


def slack_of(t: Array, lags: Array) -> Array:
    """The rounding of the times that lags read, with a wide margin."""
    return 1024 * jnp.finfo(t.dtype).eps * (jnp.abs(t) + lags)
