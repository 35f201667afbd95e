"""Jumps at a rate. Each integrates its hazard beside the state, up to an exponential threshold."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from impulsive._core.arrays import Array
from impulsive._integrate.chance import streams
from impulsive._integrate.jumps import aims
from impulsive._integrate.problem import Problem

START = 1.0  # of each integral, so that its tolerance is an absolute one
_ROUNDING = 1e-9  # a rate less negative than this, over the horizon, is 0
# A rate has exploded if, after this many firings, it is this many times its mean so far, and would
# use up this many times `max_steps`.
_MANY, _SOARING, _HOPELESS = 100_000, 100, 10


class Clocks(NamedTuple):
    thresholds: Array
    picks: Array  # uniform numbers, which choose among the entries of a rate
    rung: Array  # how often each has
    aims: Array


def integrals(problem: Problem, y: Array) -> Array:
    size = problem.model.layout.size
    return y[..., size : size + len(problem.model.hazards)]


def first_clocks(problem: Problem, y: Array, slope: Array) -> Clocks | None:
    if not (count := len(problem.model.hazards)):
        return None
    words = streams.words_for(problem, streams.CLOCK, np.array(problem.model.hazarded), 0)
    thresholds, picks = START + streams.exponential(words[0]), streams.uniform(words[1])
    clocks = Clocks(thresholds, picks, jnp.zeros(count, int), thresholds)
    return aimed(problem, clocks, problem.given.t0, y, slope)


def wound(problem: Problem, clocks: Clocks, own: Array, index: Array) -> Clocks:
    """With a new threshold for the one that has rung, if any has."""
    rung = clocks.rung + own.astype(int)
    words = streams.words_for(problem, streams.CLOCK, index, jnp.where(own, rung, 0).sum())
    thresholds = jnp.where(own, START + streams.exponential(words[0]), clocks.thresholds)
    picks = jnp.where(own, streams.uniform(words[1]), clocks.picks)
    return Clocks(
        thresholds, picks if any(problem.model.entries) else clocks.picks, rung, clocks.aims
    )


def aimed(problem: Problem, clocks: Clocks, t: Array, y: Array, slope: Array) -> Clocks:
    left, rates = clocks.thresholds - integrals(problem, y), integrals(problem, slope)
    return clocks._replace(aims=aims.aimed(t, left, rates, _slack(problem, clocks)))


def overshot(
    problem: Problem, clocks: Clocks, ts: tuple[Array, Array], ys: tuple[Array, Array], slope: Array
) -> tuple[Array, Clocks]:
    """Whether a step has passed a threshold, and the clocks with nearer aims."""
    before, after = (clocks.thresholds - integrals(problem, y) for y in ys)
    pace = integrals(problem, slope), _slack(problem, clocks)
    is_over, nearer = aims.overshot(problem, clocks.aims, ts, (before, after), *pace)
    return is_over, clocks._replace(aims=nearer)


def entry(problem: Problem, clocks: Clocks, own: Array, t: Array, y: Array, k: Array) -> Array:
    """Which entry of the rate has fired; `k` if it has none."""
    for i, rates in enumerate(_rates(problem, problem.given.values, t, y)):
        if problem.model.entries[i]:
            sums = jnp.cumsum(rates)
            k = jnp.where(own[i], (sums[:-1] <= clocks.picks[i] * sums[-1]).sum(), k)
    return k


def rung(
    problem: Problem, values: tuple[Array, ...], own: Array, k: Array, t: Array, y: Array
) -> tuple[Array, Array]:
    """`y` with that clock's integral started anew, and the log-likelihood of its firing now."""
    pairs = zip(_rates(problem, values, t, y), problem.model.entries, strict=True)
    rates = jnp.stack([each[k if count else 0] for each, count in pairs])
    size, so_far = problem.model.layout.size, integrals(problem, y)
    score = jnp.where(own, jnp.log(jnp.where(own & (rates > 0), rates, 1)) - so_far, 0).sum()
    return jnp.concatenate([y[:size], jnp.where(own, START, so_far), y[size + len(own) :]]), score


def are_bad(problem: Problem, t: Array, y: Array) -> Array:
    """For each clock, whether a rate is negative, infinite or NaN."""
    is_fine = lambda x: ((x * problem.horizon >= -_ROUNDING) & (x < jnp.inf)).all()
    return ~jnp.stack(list(map(is_fine, _rates(problem, problem.given.values, t, y))))


def have_exploded(problem: Problem, clocks: Clocks, t: Array, slope: Array) -> Array:
    rates, given = integrals(problem, slope), problem.given
    is_soaring = rates * (t - given.t0) > _SOARING * clocks.rung.astype(float)
    is_hopeless = rates * (given.t1 - t) > _HOPELESS * problem.settings.max_steps.astype(float)
    return (clocks.rung > _MANY) & is_soaring & (is_hopeless | (rates * problem.instant(t) > 1))


def _rates(problem: Problem, values: tuple[Array, ...], t: Array, y: Array) -> list[Array]:
    return [hazard(values, t, problem.state(y)).ravel() for hazard in problem.model.hazards]


def _slack(problem: Problem, clocks: Clocks) -> Array:
    return (0.1 * problem.settings.rtol + 4 * problem.eps) * clocks.thresholds
