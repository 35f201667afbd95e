"""The Brownian path, cut into splitting steps as the solve comes to them.

A block of time, from one scheduled jump or switch of the noise to the next, is halved until a step
is short enough. The path at a midpoint depends on its place alone, so a finer cut refines the same
path. That is Lévy's construction, kept as a Brownian tree (Gaines and Lyons, SIAM J. Appl. Math.
57, 1997).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from impulsive._core.arrays import at_least, at_most
from impulsive._integrate.chance import streams, windows
from impulsive._integrate.problem import Problem

_DEPTH = 44  # halvings, after which a step is lost in the rounding of its block
_FINEST_SHARE = 2.0**-24  # of a step, below which the path is taken to be straight
_LONGEST_BLOCK = 2.0**16  # times the time that has passed, so that an endless span has blocks


class Path(NamedTuple):
    """A point is its place in the block, from 0 to 1, and then the path there on that scale."""

    start: Array
    length: Array
    blocks: Array  # how many there have been
    key: streams.Words
    first: Array  # the points at the ends of the coming step; both at 1 if the block is spent
    last: Array
    ends: Array  # those of the longer steps that it is part of, as a stack
    depth: Array

    @property
    def edge(self) -> Array:
        """When the coming step starts."""
        return self.start + self.length * self.first[0]

    @property
    def end(self) -> Array:
        """Of the block."""
        return self.start + self.length

    @property
    def place(self) -> Array:
        """Of the coming step in the tree: its block's number, and its two ends within that."""
        return jnp.stack([self.blocks.astype(float), self.first[0], self.last[0]])

    @property
    def h(self) -> Array:
        return self.length * (self.last[0] - self.first[0])

    @property
    def change(self) -> Array:
        return jnp.sqrt(self.length) * (self.last[1:] - self.first[1:])


class _Block(NamedTuple):
    """The fields of a `Path` that a new block sets."""

    start: Array
    length: Array
    blocks: Array
    key: streams.Words
    first: Array
    last: Array


class _Descent(NamedTuple):
    """Those that halving sets."""

    last: Array
    ends: Array
    depth: Array


class _Search(NamedTuple):
    """For the path within a step: the part of the step that holds the time that is wanted."""

    low: Array
    width: Array
    deviation: Array


def empty_path(problem: Problem) -> Path:
    spent = jnp.ones(1 + problem.model.noises)
    none = jnp.zeros((), int)
    key = streams.words_for(problem, streams.NOISE, 0, 0)
    ends = jnp.zeros((_DEPTH, len(spent)))
    return Path(problem.t0, jnp.zeros(()), none, key, spent, spent, ends, none)


def moved_on(path: Path, is_spent: Array) -> Path:
    """Past the coming step, if that is spent."""
    pops = is_spent & (path.depth > 0)
    depth = path.depth - pops.astype(int)
    last = jnp.where(pops, lax.dynamic_index_in_dim(path.ends, depth, keepdims=False), path.last)
    return path._replace(first=jnp.where(is_spent, path.last, path.first), last=last, depth=depth)


def with_block(problem: Problem, path: Path, stop: Array) -> Path:
    """With a new block if the last is spent, unless `stop` has been reached."""
    edge = path.end

    def new_block() -> _Block:
        key = streams.words_for(problem, streams.NOISE, 0, path.blocks + 1)
        most = _LONGEST_BLOCK * at_least(edge - problem.t0, problem.horizon)
        end = jnp.append(1.0, _normals(problem, key, jnp.ones(())))
        length = at_most(windows.next_switch(problem, edge, stop) - edge, most)
        return _Block(edge, length, path.blocks + 1, key, 0 * end, end)

    is_due = (path.first[0] >= 1) & (stop - edge > 2 * problem.instant(stop))
    same_block = _Block._make(getattr(path, name) for name in _Block._fields)
    return path._replace(**lax.cond(is_due, new_block, lambda: same_block)._asdict())


def halved_to(problem: Problem, path: Path, longest: Array) -> Path:
    """With a coming step of at most that length."""
    shortest = 64 * at_least(problem.instant(path.edge), problem.eps * path.length)
    longest = at_least(longest * (1 + 1e-6), shortest)

    def halved(descent: _Descent) -> _Descent:
        middle = (path.first + descent.last) / 2
        width = descent.last[0] - path.first[0]
        deviation = jnp.append(0.0, jnp.sqrt(width) / 2 * _normals(problem, path.key, middle[0]))
        ends = lax.dynamic_update_index_in_dim(descent.ends, descent.last, descent.depth, 0)
        return _Descent(middle + deviation, ends, descent.depth + 1)

    def is_long(descent: _Descent) -> Array:
        h = path.length * (descent.last[0] - path.first[0])
        return (h > longest) & (descent.depth < _DEPTH)

    descent = lax.while_loop(is_long, halved, _Descent(path.last, path.ends, path.depth))
    return path._replace(**descent._asdict())


def bridge(problem: Problem, place: Array, share: Array, near: Array) -> Array:
    """How far the path is from a straight line, that share of the way through a step of length 1.

    `place` is the step's. A share that is `near` to a point of the tree counts as that point.
    """
    block, first, last = place
    key = streams.words_for(problem, streams.NOISE, 0, block.astype(int))
    width = last - first

    def halved(search: _Search) -> _Search:
        half = search.width / 2
        middle = search.low + half
        height = 1 - jnp.abs(share - middle) / half  # of Schauder's hat function there
        normals = _normals(problem, key, first + width * middle)
        deviation = search.deviation + height * jnp.sqrt(search.width) / 2 * normals
        return _Search(jnp.where(share < middle, search.low, middle), half, deviation)

    def goes_on(search: _Search) -> Array:
        gap = jnp.minimum(share - search.low, search.low + search.width - share)
        return (gap > at_least(near, _FINEST_SHARE)) & (width > 0)

    start = _Search(jnp.zeros(()), jnp.ones(()), jnp.zeros(problem.model.noises))
    return lax.while_loop(goes_on, halved, start).deviation


def _normals(problem: Problem, key: streams.Words, place: Array) -> Array:
    return streams.normal(streams.words_at(key, place, problem.model.noises))
