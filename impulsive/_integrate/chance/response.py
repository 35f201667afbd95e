"""How fast things answer the noise, which is what the error of a splitting step is made of.

The splitting is the midpoint rule for the integral of the squared response to a push. So where the
response changes at a rate r, a step h puts the share (r h)^2 / 6 wrong in a variance (Talay and
Tubaro's expansion, Stoch. Anal. Appl. 8, 1990). The rates here are ratios within one component, so
neither units nor the sizes of other components change them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._core.arrays import at_least, at_most
from impulsive._integrate.chance.increments import differences
from impulsive._integrate.chance.walls import row_sizes, times
from impulsive._integrate.problem import Problem
from impulsive._tracing.rates import Values

Flow = Callable[[Array, Array], Array]  # of the time and the state; it gives the integrals' too

# Of a size, that is remembered a step later. One that passes through 0 is then still a scale.
_RECENT = 0.8
# A driven component that is this many times as fast as its driver follows it whatever the step.
_ENSLAVED = 64
_AHEAD = 0.618  # of a step: a time that no period of the flow divides along with the step
_ROUNDING = 1e4  # errors of it, under which a change of a rate says nothing


class Probe(NamedTuple):
    """One deviation of the noise, over the coming step."""

    t: Array
    y: Array
    rate: Array  # of the state, before the last increment disturbed it
    signs: Array
    h: Array
    longest: Array  # that any step may be
    window: tuple[Array, Array]  # the times within which the noise does not switch


class Sizes(NamedTuple):
    """The recent ones, for each component."""

    noise: Array
    response: Array  # of its rate to the noise


class Rates(NamedTuple):
    linear: Array  # at which the flow undoes or turns a push
    fastest: Array  # the same, with the components that only follow others
    varying: Array  # at which that response itself changes, with the state or the time
    bending: Array  # for each component: at which the noise changes its own size
    drifting: Array  # and at which the flow and the time change that


def flows_near(problem: Problem, values: Values, y: Array) -> list[Flow]:
    """The flow. With lags there are two: with the past held at `y`, and moving with the present."""
    if not problem.model.has_lags:
        return [partial(problem.rate, values)]
    written = problem.model.written
    rate, own = written.with_a_steady_past.rates.live, values[: len(written.types)]
    return [lambda t, x: rate((*own, y), t, x), lambda t, x: rate((*own, x), t, x)]


def measured(problem: Problem, probe: Probe, sizes: Sizes) -> tuple[Rates, Sizes]:
    model = problem.model
    noise_at = partial(model.noise_at, problem.values, probe.window[0])
    noise = noise_at(probe.y)
    noise_size = at_least(_RECENT * sizes.noise, row_sizes(noise))
    push = times(noise, probe.signs)
    ahead = _AHEAD * probe.h

    bending = drifting = jnp.zeros_like(noise_size)
    if model.noise_reads_state:
        _, curvature, compounded = differences(
            noise_at, probe.y, noise, jnp.sqrt(probe.h) * probe.signs
        )
        bending = _share(row_sizes(curvature) + row_sizes(compounded), noise_size) / probe.h
    if model.noise_reads_state or model.noise_reads_time:
        if model.noise_reads_time:  # a season may be over long before the usual step is
            ahead = at_most(ahead, _AHEAD * (probe.window[1] - probe.window[0]) + problem.tiny)
        later = at_most(probe.window[0] + ahead, probe.window[1])
        other = model.noise_at(problem.values, later, probe.y + ahead * probe.rate)
        drifting = _share(row_sizes(other - noise), at_least(noise_size, row_sizes(other))) / ahead

    none = jnp.zeros(())
    if model.flow is None and not model.integrals:
        return Rates(none, none, none, bending, drifting), sizes._replace(noise=noise_size)
    flows = flows_near(problem, problem.values, probe.y)
    linear, fastest = linear_rates(problem, probe, push)
    # Near a 0 of the response ever shorter steps would see the same, so its memory is one of time.
    turnover = at_least(at_least(linear, bending.max()), 1 / (4 * probe.longest)) * probe.h
    remembered = Sizes(noise_size, sizes.response / (1 + turnover))
    varying, response = _varying(problem, flows[-1], probe, push, remembered)
    return Rates(linear, fastest, varying, bending, drifting), Sizes(noise_size, response)


def linear_rates(problem: Problem, probe: Probe, push: Array) -> tuple[Array, Array]:
    """`Rates.linear` and `fastest`, from powers of the Jacobian on the push."""
    flows = flows_near(problem, problem.values, probe.y)
    pairs = [_from_powers(problem, flow, probe, push) for flow in flows]
    direct, fastest = (jnp.stack(column).max() for column in zip(*pairs, strict=True))
    # What follows a driver fast has the error of both rates together.
    driver = at_least(direct, 1 / (4 * probe.longest))
    return at_least(direct, jnp.sqrt(driver * at_most(fastest, _ENSLAVED * driver))), fastest


def _from_powers(problem: Problem, flow: Flow, probe: Probe, push: Array) -> tuple[Array, Array]:
    def product(vector: Array, _: None = None) -> tuple[Array, Array]:
        answer = jax.jvp(lambda y: problem.state(flow(probe.t, y)), (probe.y,), (vector,))[1]
        return probe.h * answer, jnp.abs(probe.h * answer)

    if len(push) == 1:
        rate = _finite(jnp.where(push == 0, 0, product(jnp.ones(1))[1]))[0] / probe.h
        return rate, rate
    # Two products apart, for an oscillation answers only at the second time round.
    _, second, _, fourth = lax.scan(product, push, None, 4)[1]
    first_ratio = jnp.sqrt(second / jnp.abs(push))
    ratio = _finite(jnp.sqrt(fourth / second))
    # A true rate shows in both ratios. A leap in the first alone is the arrival of another's push.
    direct = _finite(at_most(first_ratio, ratio**2 / first_ratio))
    return direct.max() / probe.h, _finite(at_most(first_ratio, ratio)).max() / probe.h


def _varying(
    problem: Problem, flow: Flow, probe: Probe, push: Array, sizes: Sizes
) -> tuple[Array, Array]:
    """The response to a whole deviation, later in the step, against that to a small one now."""
    rate, response = jax.jvp(partial(flow, probe.t), (probe.y,), (push,))
    size = at_least(sizes.response, jnp.abs(response))
    root = jnp.sqrt(probe.h)
    later = at_most(probe.t + _AHEAD * probe.h, problem.t1)
    ahead = probe.y + _AHEAD * probe.h * probe.rate
    actual = (flow(later, ahead + root * push) - flow(later, ahead)) / root
    padded = lambda x: jnp.pad(x, (0, len(rate) - len(x)))
    rounding = _ROUNDING * problem.eps * (jnp.abs(rate) + padded(jnp.abs(probe.y)) / probe.h) / root
    # A component's own noise is a scale too: as the response of one that this step just resolves.
    scale = at_least(size, jnp.abs(actual)) + padded(sizes.noise) / (4 * probe.h) + rounding
    is_pushed = (size > 0) | (actual != 0)
    if tallies := problem.model.tallies:
        is_pushed = is_pushed.at[len(probe.y) - tallies : len(probe.y)].set(False)
    shares = jnp.where(is_pushed, _finite(jnp.abs(actual - response) / scale), 0)
    return shares.max() / probe.h, _finite(size)


def _share(change: Array, size: Array) -> Array:
    """1 if the change is NaN, as it is past a wall."""
    return jnp.where(size > 0, jnp.where(change == change, change / size, 1), 0)


def _finite(x: Array) -> Array:
    return jnp.where(x < jnp.inf, x, 0)
