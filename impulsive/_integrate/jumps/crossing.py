"""Looking for crossings inside a step, and locating the first.

A step is accepted only if every guard provably stays clear of zero or runs one way. The signs at
its ends then tell the whole story, and a brief excursion cannot hide between them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array, PyTree
from impulsive._integrate.jumps import guards
from impulsive._integrate.jumps.guards import Reading, Watch
from impulsive._integrate.outlines import by_outline
from impulsive._integrate.problem import Problem
from impulsive._integrate.steps.methods import NODES

_DEGREE = len(NODES) - 1
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * NODES - 1, _DEGREE))
# Between samples, a Chebyshev series dips by at most this times the sum of k^2 |c_k|.
_DIP = (np.pi / _DEGREE) ** 2 / 8
# The series' two highest terms may be these shares of a guard's variation and of its gap from zero.
# They are small because a faint trace of something unresolved may be the foot of a spike.
_OF_VARIATION, _OF_GAP, _AT_MOST_OF_GAP = 1e-3, 1e-6, 0.05
_ON_ZERO = 1e-7  # and this share of its variation, where it has no gap
_TAIL_ORDER = 4  # against the variation, those terms shrink as this power of the step
_ONE_WAY = 1.5  # a series whose trend is this many times its bends cannot turn round
_NOISE = 4  # bands
_MAX_ITERATIONS = 200
_BISECT_EVERY = 8  # iterations, so that the bracket shrinks even where Newton's method crawls


class Trial(NamedTuple):
    """Where a step ends."""

    t: Array
    step: PyTree
    reading: Reading | None


def doubt(
    problem: Problem, watch: Watch, t: Array, samples: Array, end: Trial, scale: Array
) -> Array:
    """For each guard, a ratio like a step's error: above 1, a crossing could be hidden.

    It is NaN for a guard that is not finite.
    """
    h = end.t - t
    inner = jax.vmap(lambda node, y: guards.levels(problem, problem.given.values, t + node * h, y))(
        NODES[1:-1].astype(h.dtype), samples
    )
    return _doubt(problem, watch, h, inner, end._replace(step=None), scale)


@by_outline
def _doubt(
    problem: Problem, watch: Watch, h: Array, inner: Array, end: Trial, scale: Array
) -> Array:
    assert end.reading is not None
    values = [watch.reading.value, *inner, end.reading.value]
    sizes = [jnp.abs(sum(float(w) * v for w, v in zip(row, values, strict=True) if abs(w) > 1e-9))
             for row in _TO_CHEBYSHEV[1:]]  # fmt: skip
    trend, tail = sizes[0], sizes[-1] + sizes[-2]
    bends = sum(k**2 * size for k, size in enumerate(sizes[1:], start=2))
    variation = sum(sizes)
    gap = watch.side * (values[0] - watch.level)
    for value in values[1:]:
        gap = jnp.minimum(gap, watch.side * (value - watch.level))
    gap = jnp.maximum(gap, 0)
    noise = _NOISE * (watch.reading.band + end.reading.band + problem.eps * watch.scale)

    resolution = jnp.minimum(_OF_VARIATION * variation + _OF_GAP * gap, _AT_MOST_OF_GAP * gap)
    allowed = jnp.maximum(_ON_ZERO * variation, resolution) + noise
    one_way = trend + 100 * noise >= _ONE_WAY * bends
    clear = gap > _DIP * (trend + bends) + 2 * tail
    power = max(problem.plan.method.order // _TAIL_ORDER, 1)
    halving = 2.0 ** (problem.plan.method.order / power)
    unresolved = jnp.where(one_way | clear, tail, jnp.maximum(tail, halving * allowed))
    # A kink or a break in a guard is never resolved, so in the end a short enough step passes.
    shortest = 8 * problem.instant(end.t) + problem.eps**1.5 * scale
    unresolved = jnp.where(h <= shortest, jnp.minimum(unresolved, 0.01 * allowed), unresolved)
    # XLA repeats cheap arithmetic for each use of its result, but not what ends in a division.
    return (jnp.where(variation < jnp.inf, unresolved, jnp.nan) / allowed) ** power


def locate(
    problem: Problem,
    watch: Watch,
    t: Array,
    end: Trial,
    accepted: Array,
    step_to: Callable[[Array], Trial],
) -> Trial:
    """The step cut short at the first crossing that fires, or whole if there is none.

    Newton's method, kept in a bracket, runs on real steps rather than on the interpolant: the
    state at a jump is then as accurate as any other.
    """
    sought = _sought(problem, watch, end.reading, accepted)

    def unfinished(search: tuple[Trial, _Bracket]) -> Array:
        trial, bracket = search
        return _is_open(problem, watch, sought, trial.t, trial.reading, bracket)

    def refine(search: tuple[Trial, _Bracket]) -> tuple[Trial, _Bracket]:
        trial, (low, high, count) = search
        guess, tight = _guess(problem, watch, sought, trial.t, trial.reading, search[1])
        trial = step_to(guess)
        reached = _judged(watch, sought, trial.reading)[0] | tight
        low, high = jnp.where(reached, low, trial.t), jnp.where(reached, trial.t, high)
        return trial, _Bracket(low, high, count + 1)

    return lax.while_loop(unfinished, refine, (end, _Bracket(t, end.t, jnp.array(0))))[0]


class _Bracket(NamedTuple):
    low: Array
    high: Array
    iterations: Array

    def is_tight(self, problem: Problem) -> Array:
        is_an_instant = self.high - self.low <= problem.instant(self.high) / 2
        return is_an_instant | (self.iterations >= _MAX_ITERATIONS)


@by_outline
def _sought(problem: Problem, watch: Watch, reading: Any, accepted: Array) -> Array:
    return accepted & guards.has_reached(watch, reading) & guards.would_fire(problem, watch)


@jax.jit
def _judged(watch: Watch, sought: Array, reading: Any) -> tuple[Array, Array]:
    """Whether a guard that is sought has reached zero, and whether one is beyond it."""
    distance, band = guards.distance(watch, reading), reading.band
    return (sought & (distance <= band)).any(), (sought & (distance < -band)).any()


@by_outline
def _is_open(
    problem: Problem, watch: Watch, sought: Array, t: Array, reading: Any, bracket: _Bracket
) -> Array:
    (reached, beyond), tight = _judged(watch, sought, reading), bracket.is_tight(problem)
    return sought.any() & ~(reached & ~beyond) & ~(tight & (t == bracket.high))


@by_outline
def _guess(
    problem: Problem, watch: Watch, sought: Array, t: Array, reading: Any, bracket: _Bracket
) -> tuple[Array, Array]:
    """The next time to try, and whether it is the last."""
    (low, high, count), newton = bracket, t - (reading.value - watch.level) / reading.rate
    guess = jnp.where(sought & (newton > low), newton, jnp.inf).min()
    trusted = (guess < high) & ((count + 1) & (_BISECT_EVERY - 1) != 0)
    guess, tight = jnp.where(trusted, guess, low + (high - low) / 2), bracket.is_tight(problem)
    return jnp.where(tight, high, guess), tight
