"""The stored past, and how a state is read from it.

Each step leaves a *row*: its start, one over its length, and a quartic. A *break* is a time when
the path is not smooth, and the rows between two breaks are a *segment*. Each lag is told which
segment to read, and carries that on past its ends. So a step never sees a break.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array, real
from impulsive._tracing.rewrite import OPAQUE

DEGREE = 4
TIME, ORDER, ROW = 0, 1, 2  # of a break. ORDER is that of the first derivative that jumps.


class View(NamedTuple):
    """The last of a lagged model's values. The rows and the breaks are rings."""

    rows: Array
    breaks: Array
    start: Array  # t0, and then y0
    newest: Array  # the row of the step that is being taken
    counts: Array  # of the rows and the breaks so far
    segments: Array  # for each lag, how many breaks it has passed
    hints: Array  # and the row that it read last


REALS = 4  # the first fields, which have derivatives


def view_types(size: int, lags: int, room: int) -> tuple[Any, ...]:
    width, whole = row_width(size), jax.dtypes.canonicalize_dtype(int)
    reals = (
        jax.ShapeDtypeStruct(x, real()) for x in ((room, width), (room, 3), (1 + size,), (width,))
    )
    return *reals, *(jax.ShapeDtypeStruct((x,), whole) for x in (2, lags, lags))


def view_in(values: tuple[Array, ...]) -> View:
    return View(*values[-len(View._fields) :])


def row_width(size: int) -> int:
    return 2 + (1 + DEGREE) * size


def row_of(t: Array, pace: Array, y: Array, bends: Array) -> Array:
    """`bends` are the terms of the first degree and up, end to end; those left out are 0."""
    return jnp.concatenate([t[None], pace[None], y, bends, jnp.zeros(DEGREE * len(y) - len(bends))])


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

    start = jnp.maximum(jnp.minimum(hint, last), first)
    walk = lambda both: (both[0] + both[1], move(both[0] + both[1]))
    return lax.while_loop(lambda both: both[1] != 0, walk, (start, move(start)))[0]


def _recalled(view: View, segment: Array, hint: Array, t: Array, lag: Array) -> tuple[Array, Array]:
    """The stored state, and the time at which to read the history instead."""
    time, t0 = t - lag, view.start[0]
    is_new = (segment == view.counts[1]) & (time >= view.newest[0])
    row = jnp.where(is_new, view.newest, entry(view.rows, place_of(view, segment, hint, time)))
    # A history is never asked for t0 itself, where it may already be y0.
    early = t0 - jnp.where(segment == 0, 4 * jnp.finfo(t.dtype).eps * (abs(t0) + lag), lag / 2)
    before = time - lax.stop_gradient(jnp.maximum(time - early, 0))
    return state_on(jnp.where(segment == 0, 0, row), time), jnp.where(
        segment == 0, before, lax.stop_gradient(early)
    )


_recalled.__name__ = OPAQUE
_recalled_once = jax.jit(_recalled)


def recalled(
    view: View, history: Callable[[Array], Array] | None, first: int, t: Array, lags: Array
) -> Array:
    """The states at `t - lags`, for the lags from number `first` on."""

    def one(segment: Array, hint: Array, lag: Array) -> Array:
        stored, before = _recalled_once(view, segment, hint, t, lag)
        return jnp.where(
            segment > 0, stored, view.start[1:] if history is None else history(before)
        )

    own = slice(first, first + math.prod(lags.shape))
    if not lags.shape:
        return one(view.segments[first], view.hints[first], lags)
    return jax.vmap(one)(view.segments[own], view.hints[own], lags.ravel())
