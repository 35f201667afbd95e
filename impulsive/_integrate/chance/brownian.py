"""The Brownian path, cut into cells as the solve comes to them.

A block of time, from one scheduled jump to the next, is halved until a cell is short enough. The
path at a midpoint depends on its place alone, so a finer cut refines the same path.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from impulsive._core.arrays import Array, at_least, at_most
from impulsive._integrate.chance import streams
from impulsive._integrate.problem import Problem

_DEPTH = 44  # halvings
_LONGEST_BLOCK = 2.0**16  # times the time that has passed, so that an endless span has blocks


class Path(NamedTuple):
    """A point is its place in the block, from 0 to 1, and then the path there on that scale."""

    start: Array
    length: Array
    blocks: Array  # how many there have been
    key: streams.Words
    first: Array  # the points at the ends of the coming cell; both at 1 if the block is spent
    last: Array
    ends: Array  # those of the cells that it is part of, as a stack
    depth: Array

    @property
    def edge(self) -> Array:
        return self.start + self.length * self.first[0]

    @property
    def h(self) -> Array:
        return self.length * (self.last[0] - self.first[0])

    @property
    def change(self) -> Array:
        return jnp.sqrt(self.length) * (self.last[1:] - self.first[1:])


def empty_path(problem: Problem) -> Path:
    point, none = jnp.ones(1 + problem.model.noises), jnp.zeros((), int)
    key, ends = streams.words_for(problem, streams.NOISE, 0, 0), jnp.zeros((_DEPTH, len(point)))
    return Path(problem.given.t0, jnp.zeros(()), none, key, point, point, ends, none)


def moved_on(path: Path, is_spent: Array) -> Path:
    """Past the coming cell, if that is spent."""
    pops = is_spent & (path.depth > 0)
    depth = path.depth - pops.astype(int)
    last = jnp.where(pops, lax.dynamic_index_in_dim(path.ends, depth, keepdims=False), path.last)
    return path._replace(first=jnp.where(is_spent, path.last, path.first), last=last, depth=depth)


def with_cell(problem: Problem, path: Path, stop: Array, longest: Array) -> Path:
    """With a coming cell of at most that length, unless the next scheduled time is reached."""
    edge = path.start + path.length

    def new_block() -> tuple[Any, ...]:
        key = streams.words_for(problem, streams.NOISE, 0, path.blocks + 1)
        most = _LONGEST_BLOCK * at_least(edge - problem.given.t0, problem.horizon)
        whole = jnp.append(1.0, _normals(problem, key, jnp.ones(())))
        return edge, at_most(stop - edge, most), path.blocks + 1, key, 0 * whole, whole

    is_due = (path.first[0] >= 1) & (stop - edge > 2 * problem.instant(stop))
    path = Path._make((*lax.cond(is_due, new_block, lambda: tuple(path[:6])), *path[6:]))
    shortest = 64 * at_least(problem.instant(path.edge), problem.eps * path.length)
    longest = at_least(longest * (1 + 1e-6), shortest)

    def halved(state: Any) -> Any:
        last, ends, depth = state
        middle, width = (path.first + last) / 2, last[0] - path.first[0]
        kink = jnp.append(0.0, jnp.sqrt(width) / 2 * _normals(problem, path.key, middle[0]))
        return middle + kink, lax.dynamic_update_index_in_dim(ends, last, depth, 0), depth + 1

    def is_long(state: Any) -> Array:
        return (path.length * (state[0][0] - path.first[0]) > longest) & (state[2] < _DEPTH)

    return Path(*path[:5], *lax.while_loop(is_long, halved, tuple(path[5:])))


def _normals(problem: Problem, key: streams.Words, place: Array) -> Array:
    return streams.normal(streams.words_at(key, place, problem.model.noises))
