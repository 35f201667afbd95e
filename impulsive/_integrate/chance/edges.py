"""Where a mean has a slope that no run shows, and that only the run's own numbers give away.

A score counts how the chance of what can happen changes. It misses what becomes possible, as when
a rate rises from 0. A run's own slope misses a landing on the other side of a switch from which the
flow leads away (Glasserman, Monte Carlo Methods in Financial Engineering, 2004, chapter 7).
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._core.status import Status
from impulsive._integrate.chance.increments import Increment, signs_of
from impulsive._integrate.chance.walls import may_reach_a_wall
from impulsive._integrate.derivatives.dual import Lifted, applied, primal
from impulsive._integrate.failures import Failure, blaming
from impulsive._integrate.jumps.events import Firing
from impulsive._integrate.problem import Inputs, Problem
from impulsive._tracing.replay import Traced

# A chance that has only been rounded to its bound, as 1 - exp(-40) is, gains less than this.
_NEGLIGIBLE = 1e-12
_FALSE_POSITIONS = 4  # rounds, which find where a jump passed a switch


def in_step(
    problem: Problem, t: Array, h: Array, start: Lifted[Array], end: Lifted[Array], taken: Array
) -> list[Failure]:
    """A rate that stays at 0, but moves. The step's ends will not do, for they may be on a kink."""
    model = problem.model
    if not (problem.order and model.hazards):
        return []

    def idle_rates(inputs: Inputs, start: Array, end: Array) -> list[Array]:
        middle = problem.state(start + end) / 2
        rates = [hazard(inputs.values, t + h / 2, middle) for hazard in model.hazards]
        return [jnp.where(rate == 0, h * rate, 0) for rate in rates]

    leaves = jax.tree.leaves(applied(idle_rates, problem.inputs, start, end))
    count = len(model.hazards)
    have_moved = jnp.stack([_moves(leaves[i::count]) for i in range(count)])
    return blaming(have_moved & taken, model.hazarded, Status.ON_A_BOUND)


def in_jump(
    problem: Problem, firing: Firing, before: Lifted[Array], after: Lifted[Array]
) -> list[Failure]:
    model = problem.model
    failures: list[Failure] = []
    if not (problem.order and model.is_random):
        return failures
    if model.draw_size:
        moves = _moves(applied(partial(_idle_chance, problem, firing), problem.inputs, before))
        failures.append(Failure(firing.happens & moves, Status.ON_A_BOUND, firing.jump))
    if model.noise and model.noise_rates.has_roots_of_the_state:
        failures.append(Failure(_moves_at_a_wall(problem, firing, before, after), Status.AT_A_WALL))
    # Under noise such a switch is refused beforehand, and counts alone land nowhere near it.
    lands_anywhere = not model.noise and (model.flow or model.draw_size)
    if lands_anywhere and problem.switches and problem.switches.may_hold:
        is_leapt = _leaps_a_divide(problem, firing, primal(before), after)
        failures.append(Failure(firing.happens & is_leapt, Status.LEAPS_A_DIVIDE, firing.jump))
    return failures


def _moves(zeros: object) -> Array:
    """Of tangents, or of duals whose values are 0."""
    return jnp.stack([(jnp.abs(x) > _NEGLIGIBLE).any() for x in jax.tree.leaves(zeros)]).any()


def _moves_at_a_wall(
    problem: Problem, firing: Firing, before: Lifted[Array], after: Lifted[Array]
) -> Array:
    """There a root's slope has no bound, and the increment changes its law."""
    increment: Increment = firing.details["noise"]
    noise_at = partial(problem.model.noise_at, problem.values, firing.t)
    deviation = jnp.sqrt(increment.h) * signs_of(increment.change)
    is_near = may_reach_a_wall(noise_at, problem.state(primal(before)), deviation)
    return is_near & _moves([problem.state(x) for x in jax.tree.leaves(after)[1:]])


def _idle_chance(problem: Problem, firing: Firing, inputs: Inputs, y: Array) -> Array:
    def of(draw: Traced | None, size: int) -> Array:
        if draw is None:
            return jnp.zeros(())
        return draw(inputs.values, firing.t, problem.state(y), firing.words)[size:-1].sum()

    pairs = zip(problem.model.draws, problem.model.drawn, strict=True)
    branches = [partial(of, draw, layout.size if layout else 0) for draw, layout in pairs]
    return lax.switch(firing.jump, branches)


def _leaps_a_divide(problem: Problem, firing: Firing, before: Array, after: Lifted[Array]) -> Array:
    """Whether it passed a switch that the derivative moves, and that neither side flows toward."""
    switches, t = problem.switches, firing.t
    assert switches is not None
    assert firing.modes is not None
    old_side = firing.modes.before.now
    start, end = problem.state(before), problem.state(primal(after))

    def margins_at(inputs: Inputs, y: Array) -> Array:
        return switches.piece(inputs.values, t, problem.state(y), old_side)[1]

    margins = applied(margins_at, problem.inputs, after)
    tangents = jax.tree.leaves(margins)[1:]
    are_moved = jnp.concatenate([x.reshape(-1, switches.count) != 0 for x in tangents]).any(0)
    are_leapt = (primal(margins) < 0) & are_moved & ~switches.is_a_kink
    # One is looked at, and the firing's time decides which, so that runs see them all.
    turns = jnp.sin(np.arange(1, switches.count + 1) * (1 + t + end.sum()))
    edge = jnp.argmax(jnp.where(are_leapt, turns, -2))

    def is_a_divide() -> Array:
        on_edge = _zero_between(lambda y: margins_at(problem.primals, y)[edge], start, end)
        place = problem.values, t, on_edge
        owner = jnp.asarray(switches.owners)[edge]
        near = switches.resolved(*place).at[owner].set(old_side[owner])
        near_rate, _, successors = switches.piece(*place, near)
        far_rate = switches.piece(*place, near.at[owner].set(successors[edge]))[0]
        near_gain, far_gain = (switches.along(*place, near, 1, x) for x in (near_rate, far_rate))
        return (near_gain[edge] >= 0) & (far_gain[edge] <= 0) & (near_rate != far_rate).any()

    return lax.cond(are_leapt.any(), is_a_divide, lambda: jnp.array(False))


def _zero_between(margin: Traced, inside: Array, outside: Array) -> Array:
    def narrowed(_: Array, ends: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        inside, outside, _ = ends
        high, low = margin(inside), margin(outside)
        guess = inside + jnp.where(high > low, high / (high - low), 0) * (outside - inside)
        is_inside = margin(guess) >= 0
        return jnp.where(is_inside, guess, inside), jnp.where(is_inside, outside, guess), guess

    return lax.fori_loop(0, _FALSE_POSITIONS, narrowed, (inside, outside, inside))[2]
