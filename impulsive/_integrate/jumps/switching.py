"""Which piece of a switching flow holds after a switch or a jump, and whether the state slides."""

import jax.numpy as jnp
import numpy as np

from impulsive._arrays import Array
from impulsive._integrate.derivatives.dual import choose
from impulsive._integrate.jumps.guards import Watch, jitter_of
from impulsive._integrate.problem import Problem
from impulsive._tracing.switches import Modes

# A margin this many bands from zero may be on either side: several switches on one surface are
# each located only to their own rounding.
_NEAR = 256
# Margins whose gradients agree to this share belong to one surface.
_PARALLEL = 1e-6


def next_modes(
    problem: Problem, watch: Watch, guard: Array, t: Array, before: Array, after: Array
) -> tuple[Modes, Array]:
    """The modes once the switches' `guard` has fired, or if that is negative, a jump.

    Also whether the state would slide along two switches.
    """
    switches, modes, values = problem.switches, problem.modes, problem.given.values
    assert switches is not None
    assert modes is not None
    first, count = len(problem.model.owners), switches.count
    value, band, level = (x[first : first + count] for x in (*watch.reading[::2], watch.level))
    slack = _NEAR * band - level
    slack = jnp.where(jnp.abs(value) <= slack, slack, -1)
    own = jnp.arange(count) == guard

    def moved_on(side: Array, slack: Array, may_differ: bool = False) -> Array:
        _, margins, successors = switches.piece(values, t, after, side)
        # In a slide, a margin may have run out on one side alone.
        turning = own & ((margins <= jnp.maximum(slack, value + _NEAR * band)) | (not may_differ))
        owner = jnp.where(turning, switches.owners, -1).max()
        side = jnp.where(jnp.arange(len(side)) == owner, jnp.where(own, successors, 0).sum(), side)
        return switches.resolved(values, t, after, side, jnp.where(turning, jnp.inf, slack))

    if modes.edge is None:
        return Modes(moved_on(modes.now, slack), None, None, None), jnp.array(False)

    assert modes.spent is not None
    was_sliding = modes.edge >= 0
    height = lambda y: switches.piece(values, t, y, modes.other)[1][modes.edge]
    probes = switches.along(values, t, after, modes.other, 0, jitter_of(after))
    rounding = _NEAR * problem.eps * jnp.abs(probes[modes.edge])
    on_edge = was_sliding & (jnp.abs(height(after) - height(before)) <= rounding)
    held = jnp.where(
        on_edge & (modes.spent | (modes.now != modes.other)[switches.owners]), jnp.inf, slack
    )
    now, other = (moved_on(side, held, may_differ=True) for side in (modes.now, modes.other))

    # Several margins may be due. Once the last has turned, the two sides are compared.
    is_switch = (guard >= 0) & (guard < count)
    more = is_switch & (watch.pending[first : first + count] & ~own).any()
    arrived = Modes(now, modes.other, modes.spent | own, jnp.clip(guard, 0, count - 1))
    slide = choose(was_sliding, modes._replace(now=now, other=other), arrived)
    rates, pushes = switches.pushes(values, t, after, slide)
    slides = jnp.where(was_sliding, on_edge & (guard < count), is_switch & ~more)
    slides &= (pushes > 0).all()
    goes_back = on_edge & jnp.where(guard < count, pushes[0] <= 0, guard == count)
    result = choose(slides, slide, switches.on_one_side(jnp.where(goes_back, other, now)))
    result = choose(more & ~was_sliding, arrived._replace(edge=modes.edge), result)

    gains = switches.along(values, t, after, modes.other, 1, rates[0])
    turns = switches.along(
        values, t, after, modes.other, 0, np.cos(np.arange(len(after))) * rates[0][: len(after)]
    )
    crossed = gains * turns[slide.edge], turns * gains[slide.edge]
    askew = jnp.abs(crossed[0] - crossed[1]) > _PARALLEL * (
        jnp.abs(crossed[0]) + jnp.abs(crossed[1])
    )
    pushed_back = switches.along(values, t, after, modes.other, 1, rates[1]) > 0
    return result, slides & ~was_sliding & (slide.spent & askew & pushed_back).any()
