"""Looking for crossings inside a step, and locating the first.

A step is accepted only if a Chebyshev fit shows that every guard stays clear of zero or runs one
way. The signs at its ends then tell the whole story, and a brief excursion cannot hide between
them. The fit's highest terms measure its error (Trefethen, Approximation Theory and Approximation
Practice, 2013).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._integrate.derivatives.dual import Lifted
from impulsive._integrate.jumps import guards
from impulsive._integrate.jumps.guards import Reading, Watch
from impulsive._integrate.outlines import by_outline
from impulsive._integrate.problem import Problem
from impulsive._integrate.steps.control import StepControl, shortest_resolved
from impulsive._integrate.steps.methods import NODES
from impulsive._integrate.steps.stepper import Step

_DEGREE = len(NODES) - 1
TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * NODES - 1, _DEGREE))
# Between samples, a Chebyshev series dips by at most this times the sum of k^2 |c_k|.
DIP = (np.pi / _DEGREE) ** 2 / 8
# The series' two highest terms may be these shares of a guard's variation and of its gap from zero.
# They are small because a faint trace of something unresolved may be the foot of a spike.
_OF_VARIATION, _OF_GAP, _AT_MOST_OF_GAP = 1e-3, 1e-6, 0.05
_ON_ZERO = 1e-7  # and this share of its variation, where it has no gap
_TAIL_ORDER = 4  # against the variation, those terms shrink as this power of the step
_ONE_WAY = 1.5  # a series whose trend is this many times its bends cannot turn round
_NOISE = 4  # bands, by which rounding may move those terms
_MOST_ITERATIONS = 200  # more than bisection alone needs
_BISECT_EVERY = 8  # iterations, so that the bracket shrinks even where Newton's method crawls


class Trial(NamedTuple):
    """Where a step ends."""

    t: Array
    step: Lifted[Step]
    reading: Reading


class Fit(NamedTuple):
    """Of each guard over a step."""

    trend: Array  # the size of the series' first term
    bends: Array  # a bound on the slope of the others
    tail: Array  # the size of the last two
    variation: Array
    gap: Array  # the least distance of a sample from zero
    rounding: Array  # by which the terms may be off
    is_instant: Array  # whether the step is too short to resolve anything


def fitted(
    problem: Problem, watch: Watch, t: Array, samples: Array, end: Trial, control: StepControl
) -> Fit:
    """`samples` are the states at the inner `NODES`."""
    h = end.t - t
    level_at = lambda node, y: guards.levels(problem, problem.values, t + node * h, y)
    inner = jax.vmap(level_at)(NODES[1:-1].astype(h.dtype), samples)
    return _fitted(problem, watch, h, inner, end.t, end.reading, control)


@by_outline
def _fitted(
    problem: Problem,
    watch: Watch,
    h: Array,
    inner: Array,
    end: Array,
    reading: Reading,
    control: StepControl,
) -> Fit:
    values = [watch.reading.value, *inner, reading.value]
    terms = [jnp.abs(_combination(weights, values)) for weights in TO_CHEBYSHEV[1:]]
    gap = watch.side * (values[0] - watch.level)
    for value in values[1:]:
        gap = jnp.minimum(gap, watch.side * (value - watch.level))
    return Fit(
        trend=terms[0],
        bends=_combination(np.arange(2, _DEGREE + 1) ** 2, terms[1:]),
        tail=terms[-1] + terms[-2],
        variation=sum(terms[1:], terms[0]),
        gap=jnp.maximum(gap, 0),
        rounding=watch.reading.band + reading.band + problem.eps * watch.scale,
        is_instant=h <= shortest_resolved(problem, control, end),
    )


@by_outline
def doubts(problem: Problem, fit: Fit, noise: Array | None = None) -> Array:
    """For each guard, a ratio like a step's error: above 1, a crossing could be hidden.

    It is NaN for a guard that is not finite. What is within `noise` need not be resolved.
    """
    trend, bends, tail, variation, gap, rounding, is_instant = fit
    noise = _NOISE * (rounding if noise is None else rounding + noise)
    resolution = jnp.minimum(_OF_VARIATION * variation + _OF_GAP * gap, _AT_MOST_OF_GAP * gap)
    allowed = jnp.maximum(_ON_ZERO * variation, resolution) + noise
    runs_one_way = trend + 100 * noise >= _ONE_WAY * bends
    stays_clear = gap > DIP * (trend + bends) + 2 * tail
    power = max(problem.method.order // _TAIL_ORDER, 1)
    halving = 2.0 ** (problem.method.order / power)  # the ratio that halves the step
    unresolved = jnp.where(runs_one_way | stays_clear, tail, jnp.maximum(tail, halving * allowed))
    # A kink or a break in a guard is never resolved, so in the end a short enough step passes.
    unresolved = jnp.where(is_instant, jnp.minimum(unresolved, 0.01 * allowed), unresolved)
    # XLA repeats cheap arithmetic for each use of its result, but not what ends in a division.
    return (jnp.where(variation < jnp.inf, unresolved, jnp.nan) / allowed) ** power


def _combination(weights: np.ndarray, values: list[Array]) -> Array:
    terms = [float(w) * value for w, value in zip(weights, values, strict=True) if abs(w) > 1e-9]
    return sum(terms[1:], terms[0])


class _Bracket(NamedTuple):
    low: Array
    high: Array
    iterations: Array

    def is_tight(self, problem: Problem) -> Array:
        is_an_instant = self.high - self.low <= problem.instant(self.high) / 2
        return is_an_instant | (self.iterations >= _MOST_ITERATIONS)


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

    def is_open(search: tuple[Trial, _Bracket]) -> Array:
        trial, bracket = search
        return _is_open(problem, watch, sought, trial.t, trial.reading, bracket)

    def narrow(search: tuple[Trial, _Bracket]) -> tuple[Trial, _Bracket]:
        trial, bracket = search
        guess, is_last = _guess(problem, watch, sought, trial.t, trial.reading, bracket)
        trial = step_to(guess)
        is_late = _standing(watch, sought, trial.reading).has_reached | is_last
        low = jnp.where(is_late, bracket.low, trial.t)
        high = jnp.where(is_late, trial.t, bracket.high)
        return trial, _Bracket(low, high, bracket.iterations + 1)

    return lax.while_loop(is_open, narrow, (end, _Bracket(t, end.t, jnp.array(0))))[0]


@by_outline
def _sought(problem: Problem, watch: Watch, reading: Reading, accepted: Array) -> Array:
    return accepted & guards.has_reached(watch, reading) & guards.would_fire(problem, watch)


class _Standing(NamedTuple):
    """Of the guards that are sought."""

    has_reached: Array  # whether any has reached zero
    is_beyond: Array  # whether any is clearly past it


@jax.jit
def _standing(watch: Watch, sought: Array, reading: Reading) -> _Standing:
    distance = guards.distance(watch, reading)
    return _Standing(
        has_reached=(sought & (distance <= reading.band)).any(),
        is_beyond=(sought & (distance < -reading.band)).any(),
    )


@by_outline
def _is_open(
    problem: Problem, watch: Watch, sought: Array, t: Array, reading: Reading, bracket: _Bracket
) -> Array:
    standing = _standing(watch, sought, reading)
    is_on_zero = standing.has_reached & ~standing.is_beyond
    return sought.any() & ~is_on_zero & ~(bracket.is_tight(problem) & (t == bracket.high))


@by_outline
def _guess(
    problem: Problem, watch: Watch, sought: Array, t: Array, reading: Reading, bracket: _Bracket
) -> tuple[Array, Array]:
    """The next time to try, and whether it is the last."""
    low, high, iterations = bracket
    newton = t - (reading.value - watch.level) / reading.rate
    guess = jnp.where(sought & (newton > low), newton, jnp.inf).min()
    is_trusted = (guess < high) & ((iterations + 1) & (_BISECT_EVERY - 1) != 0)
    guess = jnp.where(is_trusted, guess, low + (high - low) / 2)
    is_tight = bracket.is_tight(problem)
    return jnp.where(is_tight, high, guess), is_tight
