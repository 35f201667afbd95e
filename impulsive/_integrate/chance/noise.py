"""When the next kick comes, and how long a cell may be.

The constants keep a mean's bias under about 1/200 of the spread between runs. They were set on
models whose moments and chances of passage are known, and the tests hold them to that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from impulsive._core.arrays import Array, at_least, at_most
from impulsive._integrate.chance import bridges, brownian, kicks, streams
from impulsive._integrate.chance.kicks import Around, Kick
from impulsive._integrate.jumps.guards import Watch
from impulsive._integrate.problem import Problem

_RELAXING = 0.25  # a cell, times the rate at which the flow undoes or turns what the noise does
_BENDING = 0.06  # the square of the share by which the noise may change its own size in a cell
_MEMORY = 0.97  # of the need for short cells, that lasts from one to the next
_FEWEST, _FEWEST_SO_FAR = 64, 8  # cells in the span, and in the time that has passed
_FIRST = 1 / 64  # of the problem's scale of time, for nothing is known of the pace yet
_FINEST = 2.0**-12  # of the longest cell: a root's noise bends without bound near 0
_CLEAR, _BESIDE = 5, 1 / 16  # deviations from a guard; nearer, cells shrink down to this share
_ACROSS_SWITCHES, _IN_SEASONS = 1 / 16, 1 / 3  # of the length: these cost an order of accuracy


class Noise(NamedTuple):
    path: brownian.Path
    done: Kick  # the part of the coming cell that is past already, up to a guard
    parts: Array  # how many such there were
    last: tuple[Array, Array]  # the length of the last cell, and the path's change in it
    pace: Array  # cells per unit of time
    units: Array  # the greatest size of each component so far

    @property
    def time(self) -> Array:
        return jnp.where(self.path.h > 0, self.path.edge + self.path.h / 2, jnp.inf)

    @property
    def around(self) -> Around:
        path = self.path
        return Around(
            path.edge, jnp.stack([self.last[0], path.h]), jnp.stack([self.last[1], path.change])
        )


def first_noise(problem: Problem, stop: Array, scale: Array) -> Noise:
    zero, still, given = jnp.zeros(()), jnp.zeros(problem.model.noises), problem.given
    wanted = _wanted(problem, _FIRST * at_most(scale, problem.span))
    path = brownian.with_cell(problem, brownian.empty_path(problem), stop, wanted)
    none = jnp.zeros((), int)
    return Noise(path, Kick(zero, zero, still), none, (zero, still), zero, jnp.abs(given.y0))


def coming_kick(
    problem: Problem, noise: Noise, watch: Watch | None, t: Array, y: Array, is_due: Array
) -> Kick:
    path, done, h = noise.path, noise.done, jnp.where(is_due, noise.path.h, 0)
    if watch is None or not problem.model.guards:
        return Kick(h, h, path.change)
    rest = Kick(h, jnp.where(is_due, h - done.duration, 0), path.change - done.change)
    place = (path.first[0] + path.last[0]) / 2
    words_for = lambda n, i: streams.words_at(path.key, place, n, 1 + i + 2 * noise.parts)
    return bridges.up_to_a_guard(problem, watch, t, y, rest, words_for)


def after_firing(
    problem: Problem,
    noise: Noise,
    watch: Watch | None,
    kick: Kick,
    t: Array,
    stop: Array,
    ys: tuple[Array, Array],
    slopes: tuple[Array, Array],
) -> Noise:
    """`ys` and `slopes` are from before and after. `stop` is the next scheduled time."""
    model, path, is_kick = problem.model, noise.path, kick.h > 0
    is_spent, ys = is_kick, (problem.state(ys[0]), problem.state(ys[1]))
    if model.guards:
        is_spent &= kick.duration >= path.h - noise.done.duration
        grown = lambda old, new: jnp.where(is_spent, 0, jnp.where(is_kick, old + new, old))
        done = Kick(*map(grown, noise.done, kick))
        noise = noise._replace(done=done, parts=grown(noise.parts, 1))
    units = at_least(jnp.abs(ys[1]), noise.units)
    longest = at_most(
        problem.span / _FEWEST, at_least(t - problem.given.t0, problem.horizon) / _FEWEST_SO_FAR
    )
    measured = _pace(problem, kick, t, ys, slopes, units, _FINEST * longest)
    pace = jnp.where(is_spent, at_least(_MEMORY * noise.pace, measured), noise.pace)
    own = at_most(longest, 1 / pace) * _caution(problem)
    wanted = _wanted(problem, jnp.where(path.blocks > 0, own, _FIRST * longest))
    if watch is not None and model.guards:
        variances = (bridges.pulls(problem, t, ys[1]) ** 2).sum(1)
        closing = jnp.maximum(-watch.side * watch.reading.rate, 0)[: len(variances)]
        left = jnp.maximum(bridges.distances(problem, watch) - 2 * wanted * closing, 0)
        clear = jnp.where(variances > 0, (left / _CLEAR) ** 2 / variances, jnp.inf)
        wanted = jnp.clip(clear.min(), _BESIDE * wanted, wanted)
    # A cell that is under way stays as it is: only its own kick may look at its noise.
    wanted = jnp.where(is_spent | (path.h == 0), wanted, jnp.inf)
    last = (
        jnp.where(is_spent, path.h, noise.last[0]),
        jnp.where(is_spent, path.change, noise.last[1]),
    )
    path = brownian.with_cell(problem, brownian.moved_on(path, is_spent), stop, wanted)
    return noise._replace(path=path, last=last, pace=pace, units=units)


def _wanted(problem: Problem, own: Array) -> Array:
    dt = problem.settings.dt
    assert dt is not None
    return jnp.where(dt < jnp.inf, dt, own)


def _caution(problem: Problem) -> float:
    model = problem.model
    if model.switches is not None and model.switches.may_hold:
        return _ACROSS_SWITCHES
    return _IN_SEASONS if model.noise and "t" in model.arguments[model.noise] else 1


def _pace(
    problem: Problem,
    kick: Kick,
    t: Array,
    ys: tuple[Array, Array],
    slopes: tuple[Array, Array],
    units: Array,
    finest: Array,
) -> Array:
    """From how the flow and the noise have answered this kick, in the components that it moved."""
    values, (y, moved) = problem.given.values, ys
    weights = jnp.where(moved == y, 0, 1 / (units + 1e-3 * units.max() + problem.tiny))
    square = lambda x: ((x * (weights if x.ndim == 1 else weights[:, None])) ** 2).sum()
    rate = lambda y: problem.state(problem.rate(values, t, y))
    slope_along = lambda x: jax.jvp(rate, (moved,), (x,))[1]
    answer = slope_along(moved - y) if problem.switches else problem.state(slopes[1] - slopes[0])
    pushed = square(moved - y) + problem.tiny
    relaxing = square(answer) / pushed
    if len(y) > 1:  # an oscillation answers only at the second time round
        relaxing = at_least(relaxing, jnp.sqrt(square(slope_along(answer)) / pushed))
    noise_at = problem.model.noise_at
    noise = noise_at(values, t, y)
    away = kicks.times(noise, jnp.sqrt(kick.h) * kicks.signs_of(kick.change))
    other = noise_at(
        values, at_most(t + kick.h, problem.given.t1), y + away + kick.h * problem.state(slopes[0])
    )
    bending = square(other - noise) / (at_least(square(noise), square(other)) + problem.tiny)
    bending = jnp.where(bending == bending, bending, 1)
    paces = jnp.sqrt(relaxing) / _RELAXING, at_most(bending / (_BENDING * kick.h), 1 / finest)
    return at_least(paces[1], jnp.where(paces[0] < jnp.inf, paces[0], 0))
