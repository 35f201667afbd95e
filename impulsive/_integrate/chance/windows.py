"""When the noise next switches with the time. A splitting step must end there.

That has to be known before the step begins, for its noise comes at its middle. So the margins are
followed ahead, by Newton's method, and then bisection.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from impulsive._core.arrays import at_most
from impulsive._integrate.problem import Problem
from impulsive._tracing.seasons import time_to_a_margin

_MOST_STRIDES = 256  # a search that has found nothing by then is taken up again from there
_MOST_HALVINGS = 128


class _Bracket(NamedTuple):
    early: Array  # a time at which no margin has run out
    late: Array
    has_switched: Array  # by the late one
    turns: Array


def next_switch(problem: Problem, t: Array, stop: Array) -> Array:
    """The first after `t`, or else `stop`."""
    model = problem.model
    switches = model.noise_switches
    if switches is None:
        return stop
    values = lax.stop_gradient(problem.values[: len(model.noise_rates.types[0])])
    y = lax.stop_gradient(problem.primals.y0)  # which no margin reads
    past = lambda time: time + 4 * problem.instant(time) + problem.tiny
    modes = switches.resolved(values, past(t), y)
    has_run_out = lambda time: (switches.piece(values, time, y, modes)[1] < 0).any()

    def stride(bracket: _Bracket) -> _Bracket:
        time = bracket.late
        wait = time_to_a_margin(switches, values, time, y, modes)
        if model.noise_seasons is not None:
            wait = at_most(wait, model.noise_seasons(values, time, y, jnp.zeros_like(y)))
        late = at_most(past(time + wait), stop)
        return _Bracket(time, late, has_run_out(late), bracket.turns + 1)

    def halved(bracket: _Bracket) -> _Bracket:
        middle = (bracket.early + bracket.late) / 2
        is_late = has_run_out(middle)
        early = jnp.where(is_late, bracket.early, middle)
        late = jnp.where(is_late, middle, bracket.late)
        return _Bracket(early, late, bracket.has_switched, bracket.turns + 1)

    is_searching = lambda x: ~x.has_switched & (x.late < stop) & (x.turns < _MOST_STRIDES)
    is_wide = lambda x: x.has_switched & (x.late - x.early > problem.instant(x.late) / 2)
    none = jnp.zeros((), int)
    bracket = lax.while_loop(is_searching, stride, _Bracket(t, past(t), jnp.array(False), none))
    goes_on = lambda x: is_wide(x) & (x.turns < _MOST_HALVINGS)
    end = lax.while_loop(goes_on, halved, bracket._replace(turns=none)).late
    return jnp.where(end < stop - 8 * problem.instant(stop), end, stop)
