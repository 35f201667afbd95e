"""The greatest value of each entry of an observable over a solve, with its derivatives.

It lies at an end, at a firing, or within a step. The first two have their states at hand, with the
movement of their times. Within a step, the values at Chebyshev's points are interpolated, and the
panel is halved wherever a poor fit might hide something greater (as in Chebfun: Trefethen,
Approximation Theory and Approximation Practice, 2013). A smooth peak is then that of the
polynomial, and a corner is where the tangents on its two sides meet.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._integrate.chance import bridges
from impulsive._integrate.derivatives.dual import Lifted, applied, choose, primal, shift_of
from impulsive._integrate.jumps.crossing import DIP, TO_CHEBYSHEV
from impulsive._integrate.jumps.events import End, Event
from impulsive._integrate.loop import Turn
from impulsive._integrate.past import hooks as past
from impulsive._integrate.problem import Inputs, Problem
from impulsive._integrate.sources import noise
from impulsive._integrate.steps.methods import NODES
from impulsive._integrate.steps.stepper import step_from
from impulsive._tracing import recall
from impulsive._tracing.observables import STEPS

_TO_POWERS = np.linalg.inv(np.vander(NODES - 0.5, increasing=True))  # about the panel's middle
_GRID = np.linspace(0, 1, 25)  # on which Newton's method is given its start
_NEWTON_STEPS = 4  # from there, to rounding
_CORNER = 1e-3  # of its variation: a fit whose tail is larger in the smallest panel is at a corner
_NARROWEST = 2.0**-40  # of a step


class Candidates(NamedTuple):
    """The greatest so far, by where they lay. In a tie the first has the true derivatives.

    The state at a fixed time beside a jump has the jump's value, but lacks its movement.
    """

    at_jumps: Array
    at_other_firings: Array
    within_steps: Array
    least: Array  # of all that was seen, which gives a scale for the tolerance

    @property
    def greatest(self) -> Array:
        return jnp.maximum(jnp.maximum(self.at_jumps, self.at_other_firings), self.within_steps)

    def tolerance(self, problem: Problem) -> Array:
        size = jnp.where(self.greatest == 0, -self.least, jnp.abs(self.greatest))
        noise = 64 * problem.eps * jnp.abs(self.least)
        return lax.stop_gradient(problem.settings.rtol * size + noise + problem.tiny)


def first_candidates(problem: Problem, inputs: Inputs) -> Candidates:
    assert problem.spec.observable is not None
    if problem.order and problem.spec.observable.has_step:
        raise ValueError(f"min and max give no derivatives here. {STEPS}")
    start = _observed(problem, inputs, inputs.y0)
    none = jnp.full_like(start, -jnp.inf)
    return Candidates(start, none, none, lax.stop_gradient(start))


def after_turn(problem: Problem, so_far: Lifted[Candidates], turn: Turn) -> Lifted[Candidates]:
    so_far = _after_step(problem.at(turn.start.modes), so_far, turn)
    if turn.jump is None:
        return so_far
    firing = turn.jump.firing
    is_a_jump = turn.fired & firing.happens
    is_another = turn.fired & (firing.jump == problem.no_jump)

    def after_firing(inputs: Inputs, so_far: Candidates, event: Event) -> Candidates:
        observe = partial(_observed, problem, inputs)
        value = _greater(observe(event.before), observe(event.after))
        other = value
        if problem.model.noise:
            splitting = turn.stepped.sources[noise.NOISE.name]
            increment = noise.increment_in(firing)
            assert increment is not None
            crest = bridges.crest(
                problem, inputs, turn.stepped.watch, event, increment, splitting.words_for, observe
            )
            other = _greater(value, crest)
        return so_far._replace(
            at_jumps=_greater(so_far.at_jumps, value, is_a_jump),
            at_other_firings=_greater(so_far.at_other_firings, other, is_another),
        )

    return applied(after_firing, problem.inputs, so_far, turn.jump.event)


def greatest(problem: Problem, inputs: Inputs, so_far: Candidates, end: End) -> Array:
    so_far = so_far._replace(at_jumps=_greater(so_far.at_jumps, _observed(problem, inputs, end.y)))
    value = lax.stop_gradient(so_far.greatest)
    chosen = so_far.within_steps
    for candidate in so_far.at_other_firings, so_far.at_jumps:
        chosen = jnp.where(candidate >= value - so_far.tolerance(problem), candidate, chosen)
    return value + shift_of(chosen)


def _observed(problem: Problem, inputs: Inputs, y: Array) -> Array:
    assert problem.spec.observable is not None
    return problem.spec.observable(inputs.observed, problem.state(y))


def _greater(old: Array, new: Array, counts: Array | bool = True) -> Array:
    """NaN is greater than all, so that it shows in the result."""
    return jnp.where(counts & ((new > old) | jnp.isnan(new)), new, old)


class _Samples(NamedTuple):
    """With a row for each of `NODES`."""

    values: Array
    rates: Array


class _Sweep(NamedTuple):
    """Over a step, from left to right. Places are shares of it."""

    so_far: Lifted[Candidates]
    left: Array
    width: Array


def _after_step(problem: Problem, so_far: Lifted[Candidates], turn: Turn) -> Lifted[Candidates]:
    t = turn.start.t
    h = turn.stepped.t - t
    memory = past.memory_in(turn.stepped.sources)
    origin = turn.start.y if memory is None else memory.newest

    def sample(time: Array, inputs: Inputs, origin: Array) -> _Samples:
        if memory is None:
            step = step_from(problem, t, time, inputs, origin)
            y, rate = step.y, step.rate
        else:
            y, rate = jax.jvp(partial(recall.state_on, origin), (time,), (jnp.ones_like(time),))
        return _Samples(*jax.jvp(partial(_observed, problem, inputs), (y,), (rate,)))

    def look(sweep: _Sweep) -> _Sweep:
        def samples_of(inputs: Inputs, origin: Array) -> _Samples:
            times = t + h * (sweep.left + sweep.width * NODES.astype(t.dtype))
            return lax.map(lambda time: sample(time, inputs, origin), times)

        samples = applied(samples_of, problem.inputs, origin)
        span = h * sweep.width
        is_unresolved = _is_unresolved(problem, primal(sweep.so_far), primal(samples))
        halves = is_unresolved & (sweep.width > _NARROWEST) & (span > 64 * problem.instant(t))
        with_it = applied(partial(_with_panel, problem, span), sweep.so_far, samples)
        left = sweep.left + sweep.width
        return _Sweep(
            so_far=choose(halves, sweep.so_far, with_it),
            left=jnp.where(halves, sweep.left, left),
            width=jnp.where(halves, sweep.width / 2, jnp.minimum(2 * sweep.width, 1 - left)),
        )

    first = _Sweep(so_far, jnp.where(turn.moved, 0, 1).astype(t.dtype), jnp.ones_like(t))
    return lax.while_loop(lambda sweep: sweep.left < 1, look, first).so_far


def _terms(values: Array) -> Array:
    """The sizes of the Chebyshev series' terms, from the first degree up."""
    return jnp.abs(_times(TO_CHEBYSHEV[1:], values - values[:1]))


def _times(matrix: np.ndarray, rows: Array) -> Array:
    return (matrix.astype(rows.dtype)[:, :, None] * rows[None]).sum(1)


def _is_unresolved(problem: Problem, so_far: Candidates, samples: _Samples) -> Array:
    """Whether the fit is poor for an entry that may rise above the greatest so far."""
    values = samples.values
    terms = _terms(values)
    tail = terms[-2:].sum(0)
    so_far = so_far._replace(within_steps=jnp.maximum(so_far.within_steps, values.max(0)))
    so_far = so_far._replace(least=jnp.minimum(so_far.least, values.min(0)))
    may_be_greatest = values.max(0) + DIP * _steepest(terms).sum(0) + 2 * tail > so_far.greatest
    may_peak = ~_fit_runs_one_way(terms) | _turns_down(samples.rates)
    # At a corner the tail is no measure of the error.
    error = jnp.where(_is_corner(terms, samples.rates), terms.sum(0), tail)
    return (may_be_greatest & may_peak & (error > so_far.tolerance(problem))).any()


def _steepest(terms: Array) -> Array:
    """Markov's bound on the slope of each."""
    return np.arange(1, len(NODES), dtype=terms.dtype)[:, None] ** 2 * terms


def _fit_runs_one_way(terms: Array) -> Array:
    return terms[0] > 2 * _steepest(terms)[1:].sum(0)


def _turns_down(rates: Array) -> Array:
    """This shows a corner that is too near the panel's end to spoil the fit."""
    return ((rates[:-1] > 0) & (rates[1:] < 0)).any(0)


def _is_corner(terms: Array, rates: Array) -> Array:
    is_rough = terms[-2:].sum(0) > _CORNER * terms.sum(0)
    return is_rough | (_fit_runs_one_way(terms) & _turns_down(rates))


def _with_panel(problem: Problem, span: Array, so_far: Candidates, samples: _Samples) -> Candidates:
    fixed = lax.stop_gradient(samples.values)
    is_corner = _is_corner(_terms(fixed), samples.rates)
    corner = _corner(span, samples, so_far.tolerance(problem))
    peak = jnp.where(is_corner, corner, _smooth_peak(problem, samples.values))
    return so_far._replace(
        within_steps=_greater(so_far.within_steps, peak),
        least=jnp.minimum(so_far.least, fixed.min(0)),
    )


def _smooth_peak(problem: Problem, values: Array) -> Array:
    """The polynomial's greatest value. Each Newton step gives its place one more derivative."""
    powers = _times(_TO_POWERS, values - values[:1])

    def derivative(order: int, powers: Array, place: Array) -> Array:
        total = jnp.zeros_like(place)
        for k in reversed(range(order, len(NODES))):
            total = total * (place - 0.5) + np.prod(np.arange(k - order + 1, k + 1.0)) * powers[k]
        return total

    def newton_step(powers: Array, place: Array) -> Array:
        bend = derivative(2, powers, place)
        return -derivative(1, powers, place) / jnp.where(bend < 0, bend, -jnp.inf)

    fixed = lax.stop_gradient(powers)
    on_grid = _times(np.vander(_GRID - 0.5, len(NODES), increasing=True), fixed)
    start = jnp.asarray(_GRID, values.dtype)[jnp.argmax(on_grid, 0)]
    place = start
    for _ in range(_NEWTON_STEPS):
        place = jnp.clip(place + newton_step(fixed, place), start - _GRID[1], start + _GRID[1])
        place = jnp.clip(place, 0, 1)
    is_inside = (place > 0) & (place < 1)
    for _ in range(problem.order - 1):
        place += jnp.where(is_inside, shift_of(newton_step(powers, place)), 0)
    return values[0] + derivative(0, powers, place)


def _corner(span: Array, samples: _Samples, tolerance: Array) -> Array:
    """The greatest sample; or if it has a neighbour across a peak, where their tangents meet."""
    fixed = lax.stop_gradient(samples)
    at = lambda rows, i: jnp.take_along_axis(rows, i[None], 0)[0]
    best = jnp.argmax(fixed.values, 0)
    left = jnp.clip(best - (at(fixed.rates, best) <= 0).astype(int), 0, len(NODES) - 2)
    rise = at(samples.rates, left)
    fall = -at(samples.rates, left + 1)
    gap = span * jnp.asarray(np.diff(NODES), span.dtype)[left]
    is_peak = (rise > 0) & (fall > 0)
    mixed = (
        fall * at(samples.values, left) + rise * at(samples.values, left + 1) + rise * fall * gap
    )
    meeting = mixed / jnp.where(is_peak, rise + fall, 1)
    peak = jnp.where(is_peak, meeting, at(samples.values, best))
    # Tangents of a curve meet above it, so the value stays near the sample's.
    sampled = at(fixed.values, best)
    return jnp.clip(lax.stop_gradient(peak), sampled, sampled + tolerance) + shift_of(peak)
