"""How long a splitting step may be, for a bias under 1/200 of each component's spread.

`response` measures the rates that make up the error. The step is the longest that keeps the error
of each under that bound, and is shorter where something is about to read the state.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from impulsive._core.arrays import at_least, at_most
from impulsive._integrate.chance import bridges, brownian, response
from impulsive._integrate.chance.increments import MOST_IN_TURN
from impulsive._integrate.chance.response import Probe, Rates, Sizes
from impulsive._integrate.chance.seeds import BIAS_BOUND
from impulsive._integrate.chance.walls import times
from impulsive._integrate.jumps.guards import Watch
from impulsive._integrate.problem import Point, Problem, forever
from impulsive._integrate.sources.hazards import integrals

# A rate times a step. Its square over 6 is the error of a variance, and half that of a spread.
_RESOLVED = (12 * BIAS_BOUND) ** 0.5
_FEWEST, _FEWEST_SO_FAR = 64, 8  # steps in the span, and in the time that has passed
_FIRST = 1 / 64  # of the longest step, for the error of one step is not yet diluted by others
_FLOW_MEMORY, _NOISE_MEMORY = 0.97, 0.8  # of the need for short steps, from one to the next
# Where the error has only the first order, a step of this share of the usual makes up for it. That
# is at a wall or a switch, and where a jump reads the state within a step.
FIRST_ORDER = 1 / 16
_FINEST = 2.0**-12  # of the usual step: a noise that itself steps bends without bound
_IN_SEASONS = 1 / 3  # of the flow's step: the noise is read once in a step, and the flow 7 times
# A large stiff flow may undo a noise faster than any step that can be waited for. Its steps are as
# short as moving this many numbers in all allows, and the user is told.
_MOST_NUMBERS, _LARGE = 2**22, 12


class Control(NamedTuple):
    usual: Array  # the step that the flow allows
    of_flow: Array  # the number of steps in a unit of time that it needs,
    of_noise: Array  # and that the noise does
    fastest: Array
    sizes: Sizes
    largest: Array  # of each component so far,
    loudest: Array  # and of its noise
    furthest: Array | None  # that each guard has been from zero
    steps: Array
    shortfall: Array  # the most halvings that a step has lacked, for want of time


class Situation(NamedTuple):
    """Where the solve stands when a step is to be chosen."""

    point: Point
    rate: Array  # before the last increment
    signs: Array
    path: brownian.Path
    watch: Watch | None
    next_effect: Array | None  # when a delayed one is due


def first_control(problem: Problem) -> Control:
    model = problem.model
    zero, count = jnp.zeros(()), jnp.zeros((), int)
    none = jnp.zeros(model.layout.size)
    return Control(
        usual=_FIRST * _longest(problem, problem.t0),
        of_flow=zero,
        of_noise=zero,
        fastest=zero,
        sizes=Sizes(none, jnp.zeros(model.layout.size + model.integrals)),
        largest=none,
        loudest=none,
        furthest=jnp.zeros(len(model.owners)) if model.guards else None,
        steps=count,
        shortfall=count,
    )


def next_step(problem: Problem, control: Control, now: Situation) -> tuple[Control, Array]:
    """The new state of the control, and the longest that the coming step may be."""
    dt, seed = problem.settings.dt, problem.settings.seed
    assert dt is not None
    assert seed is not None
    path = now.path
    y = problem.state(now.point.y)
    margin = 4 * problem.instant(path.end) + problem.tiny
    window = path.edge + margin, at_least(path.end - margin, path.edge)
    reach = at_most(control.usual, 1 / control.of_noise)
    longest = _longest(problem, now.point.t)
    probe = Probe(now.point.t, y, problem.state(now.rate), now.signs, reach, longest, window)
    rates, sizes = response.measured(problem, probe, control.sizes)
    control = control._replace(
        fastest=rates.fastest,
        sizes=sizes,
        largest=at_least(control.largest, jnp.abs(y)),
        loudest=at_least(control.loudest, sizes.noise),
    )

    control = _for_the_flow(problem, control, probe, rates, now.point)
    control = control._replace(
        usual=jnp.where(dt < jnp.inf, dt, control.usual),
        shortfall=jnp.where(dt < jnp.inf, 0, control.shortfall),
    )
    control = _for_the_noise(problem, control, rates)
    h = control.usual * jnp.where(dt < jnp.inf, 1, _caution(problem))
    h = at_most(h, 1 / control.of_noise)
    is_first = (control.steps == 0) & (dt == jnp.inf)
    h = at_most(h, jnp.where(is_first, _FIRST * longest, jnp.inf))
    h = _meeting_seasons(problem, h, window[0], y)
    if now.next_effect is not None:
        h = jnp.where(now.next_effect < path.edge + 2 * h, FIRST_ORDER * h, h)
    if now.watch is not None and control.furthest is not None:
        furthest, h = bridges.step_beside_guards(
            problem, now.watch, now.point, control.furthest, h, FIRST_ORDER
        )
        control = control._replace(furthest=furthest)
    return control, h * jnp.where(seed.is_halved, 0.5, 1)


def _longest(problem: Problem, t: Array) -> Array:
    so_far = at_least(t - problem.t0, problem.horizon)
    return at_most(problem.span / _FEWEST, so_far / _FEWEST_SO_FAR)


def _for_the_flow(
    problem: Problem, control: Control, probe: Probe, rates: Rates, point: Point
) -> Control:
    """A random jump may undo the noise too, so the hazards count as one more rate."""
    longest = probe.longest
    rate = at_least(rates.linear, at_most(rates.varying, _RESOLVED / (_FINEST * longest)))
    if problem.model.hazards:
        rate = at_least(rate, integrals(problem, point.rate).sum())
    of_flow = at_least(_FLOW_MEMORY * control.of_flow, rate / _RESOLVED)
    frequency = of_flow
    if len(probe.y) > _LARGE:
        frequency = at_most(of_flow, _affordable(problem, probe))
        lacking = jnp.floor(jnp.log2(at_least(of_flow / frequency, 1))).astype(int)
        control = control._replace(shortfall=jnp.maximum(control.shortfall, lacking))
    return control._replace(usual=at_most(longest, 1 / frequency), of_flow=of_flow)


def _affordable(problem: Problem, probe: Probe) -> Array:
    """The most steps in a unit of time. A push of all components alike is always resolved."""
    noise = problem.model.noise_at(problem.values, probe.window[0], probe.y)
    alike = response.linear_rates(problem, probe, times(noise, jnp.ones_like(probe.signs)))[0]
    is_endless = problem.t1 >= forever(probe.t.dtype)
    span = jnp.where(is_endless, at_least(probe.t - problem.t0, problem.horizon), problem.span)
    return at_least(max(_MOST_NUMBERS // len(probe.y), _FEWEST**2) / span, alike / _RESOLVED)


def _for_the_noise(problem: Problem, control: Control, rates: Rates) -> Control:
    """A root's noise bends without bound near its wall, where `walls` needs no shorter steps."""
    is_chosen = problem.settings.dt == jnp.inf
    has_roots = problem.model.noise_rates.has_roots_of_the_state
    model = problem.model
    are_together = model.noises > MOST_IN_TURN and model.noise_rates.jaxpr.out_avals[0].ndim > 1
    bending = rates.bending / jnp.where(is_chosen & are_together, FIRST_ORDER, 1)
    wanted = at_least(bending / _RESOLVED**2, jnp.where(is_chosen, rates.drifting, 0) / _RESOLVED)
    # That at which the noise would bend if it were in proportion, over the component's whole range.
    over_range = (control.loudest / (_RESOLVED * control.largest + problem.tiny)) ** 2
    share = jnp.where(is_chosen, FIRST_ORDER, 1) if has_roots else _FINEST
    over_range /= FIRST_ORDER if are_together else 1
    most = at_least(1 / (share * control.usual), at_most(over_range, 1 / (_FINEST * control.usual)))
    if has_roots:
        most = jnp.where(is_chosen, most, 1 / control.usual)
    of_noise = at_least(_NOISE_MEMORY * control.of_noise, at_most(wanted, most).max())
    return control._replace(of_noise=of_noise)


def _caution(problem: Problem) -> float:
    model = problem.model
    holds = model.switches is not None and model.switches.may_hold
    return FIRST_ORDER if holds or model.jumps_read_the_past else 1


def _meeting_seasons(problem: Problem, h: Array, t: Array, y: Array) -> Array:
    """`h`, or less if a step from `t` might pass over a season of the noise."""
    longest_step = problem.model.noise_seasons
    if longest_step is None:
        return h
    values = problem.values[: len(problem.model.noise_rates.types[0])]
    return at_most(h, _IN_SEASONS * longest_step(values, t, y, jnp.zeros_like(y)))
