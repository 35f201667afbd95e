"""The verdict on what a search has found: whether it has settled, is drifting, and is stable.

Each judgement has one function here, whatever the model's size or lags. A component *creeps* if
it moves alike in each cycle, and *drifts* if that would never end. A path *crawls* if it looks
like that, but is on its way to a root. The transient and the sampler stop early, with the same
status, on what leaves no point to judge: a size that has swallowed its rates, or a range that
widens for ever.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from impulsive._compile.spectrum import spectrum
from impulsive._core.status import A_FLOW, Status
from impulsive._integrate import choose
from impulsive._longrun.linear.choice import linearisation_of
from impulsive._longrun.linear.interface import Local, neutral_margin
from impulsive._longrun.linear.matrices import powers
from impulsive._longrun.maps.base import Map
from impulsive._longrun.maps.clock import Periodicity
from impulsive._longrun.maps.cycle import Cycle, Point, Verdict, is_huge, rounding
from impulsive._longrun.maps.flow import is_moving
from impulsive._longrun.maps.rest import RestMap
from impulsive._longrun.results import FELL_TO_ZERO, NO_MEAN
from impulsive._longrun.search.totals import content_of
from impulsive._longrun.search.transient import Transient

HIGHEST_LEVEL = 40  # a leap of 2^40 cycles reaches multipliers within 1e-12 of 1
# A cycle whose swing has shrunk by the first factor has died away. So has one that has shrunk by
# the second, and is lost in the size of the state or has all but no length.
_COLLAPSED, _FAINT = 1e-30, 1e-7
_NEARBY = 1e-3  # of the state's size: a move that is farther has left where the path went
_STEADY = 1e-3  # of a drift: how little it changes from one cycle to the next
_LOOSER = 100  # times rtol, at which the solver's error would be far larger, and a drift the same


class Approach(NamedTuple):
    """Where extrapolation or Newton's method ended."""

    point: Point
    is_fixed: Array
    is_short: Array  # whether its last Krylov basis ran out


class Correction(NamedTuple):
    """Newton's method on the flow itself, from where the path of a flow ended."""

    rest: RestMap
    approach: Approach


def judge(
    map: Map,
    approach: Approach,
    path: Transient,
    periodicity: Periodicity,
    has_followed: bool = True,
    correction: Correction | None = None,
) -> Verdict:
    """The first of the failures below that holds. Whether it is stable is `is_stable`'s to say."""
    point = approach.point
    y, verdict = map.state(point.x), of_the_path(map, point, path, has_followed)
    is_settled = approach.is_fixed & _keeps_its_totals(map, point)
    if isinstance(map, RestMap):
        is_settled &= ~_has_outgrown_its_rates(map, path.origin, point.x)
    repeats = map.cycles * path.repeats_after
    verdict = verdict.unless(~is_settled & (repeats > 0), Status.LONGER_CYCLE, repeats)
    unsettled = Status.NOT_SETTLED if has_followed else Status.NOT_CONVERGED
    verdict = verdict.unless(~is_settled, unsettled, A_FLOW if map.is_flow else -1)

    drifts = jnp.zeros(len(y), bool)
    if has_followed or not map.is_flow:
        drifts = is_drifting(map, point, verdict.status >= 0)
    if correction is not None:
        crawls = _is_crawling(map, point, correction)
        if map.model.is_timeless:
            # Behind a fast settling, a slow approach to rest looks like a drift without end.
            drifts &= ~crawls
            status = Status.NOT_SETTLED if map.spec.method.suits_stiff_flows else Status.STIFF
            verdict = verdict.unless(crawls, status, A_FLOW)
    verdict = verdict.unless(drifts.any(), Status.DRIFTING, jnp.argmax(drifts))
    if correction is not None:
        # Where Newton's method cannot polish, as on a line of equilibria, rest will do.
        allowed = 1e3 * map.state(linearisation_of(map).tolerance(map, point))
        is_at_rest = (
            jnp.abs(correction.rest.rates(y)[: len(y)]) * point.cycle.duration <= allowed
        ).all()
        is_confirmed = has_stayed_near(map, point, correction) | is_at_rest
        verdict = verdict.unless(~is_confirmed, Status.NOT_SETTLED, A_FLOW)
    return verdict.overruled(~periodicity.repeats, Status.NOT_PERIODIC, periodicity.culprit)


def of_the_path(map: Map, point: Point, path: Transient, has_followed: bool = True) -> Verdict:
    """Whether the way to `point` has failed, overflowed or died away."""
    verdict = choose(path.cycle.is_fine, point.cycle.verdict, path.cycle.verdict)
    verdict = verdict._replace(t=path.elapsed + jnp.where(verdict.status < 0, verdict.t, 0))
    if has_followed:
        keeps_firing = (point.cycle.counts > 0) & (not map.is_flow)
        verdict = of_the_count(map, verdict, jnp.where(keeps_firing, jnp.inf, path.firings))
        y = map.state(point.x)
        verdict = verdict.overruled(is_huge(y), Status.UNBOUNDED, jnp.argmax(jnp.abs(y)))
    if map.is_free:
        is_hurried = point.cycle.is_fine & (point.cycle.duration < 1e-3 * path.widest.duration)
        status = jnp.where(is_hurried, int(Status.ZENO), int(Status.AT_REST))
        verdict = verdict.overruled(has_died_away(map, point, path.widest), status, map.section)
    return verdict


def of_the_count(map: Map, verdict: Verdict, firings: Array) -> Verdict:
    """Whether a jump has fired as often as would end a solve. Each cycle counts from 0 again."""
    limits = [count if count > 1 else jnp.nan for count in map.model.terminal]
    if not any(limit > 1 for limit in limits):
        return verdict
    is_spent = firings >= jnp.array(limits)
    spent = verdict.unless(is_spent.any(), Status.ENDED_EARLY, jnp.argmax(is_spent))
    return spent._replace(t=jnp.where(spent.status == verdict.status, verdict.t, jnp.nan))


def is_stable(growth: Any, error: Any) -> Any:
    """A neutral value is not, and is excused only by holding a total that was proved."""
    return growth < -error


def repels(growth: Any, error: Any) -> Any:
    """A value that is neither this nor stable is neutral, as far as can be told."""
    return growth > error


def remark_on(map: Map, cycle: Cycle, is_repelling: Array, has_mean: Array) -> Array:
    """What must be said of a success, as a key of `results`' remarks; or 0.

    No path tends to a state that repels. If it has lost a component there, a step put it on 0.
    """
    is_absent, y0 = (cycle.low == 0) & (cycle.high == 0), map.inputs.y0
    # One that was absent from the start may be the one that would grow.
    has_fallen = is_repelling & is_absent.any() & ~(is_absent & (y0 == 0)).any() & (not map.is_flow)
    return jnp.where(has_fallen, FELL_TO_ZERO, jnp.where(has_mean, 0, NO_MEAN))


class Neutral(NamedTuple):
    one: Array  # whether a multiplier is 1, to the solver's accuracy
    circle: Array  # and whether another has a modulus of 1


def neutral_values(map: Map, local: Local) -> Neutral:
    (real, imaginary), margin = spectrum(local.square), neutral_margin(map)
    is_one = jnp.abs(real - 1) + jnp.abs(imaginary) <= margin
    is_on_circle = jnp.abs(real**2 + imaginary**2 - 1) <= 2 * margin
    return Neutral(is_one.any(), (is_on_circle & ~is_one).any())


def is_creeping(map: Map, point: Point, local: Local) -> Array:
    """For each component, whether it moves by more than the solver's error, and will again."""
    residual = point.cycle.end - point.x
    is_steady = jnp.abs(local.times(residual) - residual) <= _STEADY * jnp.abs(residual)
    return _moves(map, point) & map.state(is_steady)


def _moves(map: Map, point: Point) -> Array:
    cycle, y = point.cycle, map.state(point.x)
    error = neutral_margin(map) * cycle.swing + rounding(y) / 16 + 10 * map.floor(cycle)
    return jnp.abs(map.state(cycle.end) - y) > error


def is_drifting(map: Map, point: Point, is_asked: Array) -> Array:
    """For each component. One that has grown huge changes little for its size, but never stops."""
    x, residual = point.x, point.cycle.end - point.x

    def looked_into() -> Array:
        local = linearisation_of(map).local(map, point, jnp.asarray(2.0**HIGHEST_LEVEL))
        to_go = local.apply(powers(local.square, HIGHEST_LEVEL + 10)[1], residual)
        looser = map.no_tighter_than(_LOOSER * map.settings.rtol)
        time_scale = point.cycle.duration if map.is_flow else point.cycle.time_scale
        is_real = (
            jnp.abs(looser.cycle(x, time_scale).end - point.cycle.end) <= jnp.abs(residual) / 2
        )
        is_far = ~(jnp.abs(to_go) <= _NEARBY * jnp.abs(x))
        return is_creeping(map, point, local) & map.state(is_far & is_real)

    moves = _moves(map, point) & is_asked
    return lax.cond(moves.any(), looked_into, lambda: moves)


def has_collapsed(cycle: Cycle, widest: Cycle) -> Array:
    return (cycle.swing <= _COLLAPSED * widest.swing).all()


def has_died_away(map: Map, point: Point, widest: Cycle) -> Array:
    """A free oscillation that shrinks to a point is a fixed point of its map, but no cycle."""
    cycle = point.cycle
    is_lost = ((cycle.swing <= _FAINT * jnp.abs(map.state(point.x))) & (widest.swing > 0)).any()
    is_lost |= cycle.duration <= _FAINT * widest.duration
    is_faint = is_lost & (cycle.swing <= _FAINT * widest.swing).all()
    return (is_faint | has_collapsed(cycle, widest)) & (widest.swing > 0).any()


def has_stayed_near(map: Map, reached: Point, correction: Correction) -> Array:
    """Whether Newton's method found a root, and has only polished what the path led to."""
    y, (point, is_fixed, _) = map.state(reached.x), correction.approach
    allowed = map.state(linearisation_of(map).tolerance(map, reached))
    moved = jnp.abs(point.x - y)
    is_near = moved <= _NEARBY * jnp.abs(y).max() + 1e6 * allowed
    is_on_its_side = (jnp.sign(point.x) * jnp.sign(y) >= 0) | (moved <= 1e3 * allowed)
    return is_fixed & point.cycle.is_fine & (is_near & is_on_its_side).all()


def _is_crawling(map: Map, reached: Point, correction: Correction) -> Array:
    """Whether the path only seemed to have ended, and is still under way to a root far off."""
    y, rest, (point, is_fixed, _) = map.state(reached.x), *correction
    size = jnp.maximum(jnp.abs(y), jnp.abs(map.inputs.y0)).max()
    is_far = is_fixed & point.cycle.is_fine & (jnp.abs(point.x - y).max() > _NEARBY * size)
    is_under_way = is_moving(rest, y, rest.slide and rest.slide.modes).any()
    is_root = ~_has_outgrown_its_rates(rest, y, point.x)
    return is_far & is_under_way & is_root & ~has_stayed_near(map, reached, correction)


def _has_outgrown_its_rates(rest: RestMap, guess: Array, root: Array) -> Array:
    """Whether Newton's method only ran off to where a steady inflow is lost in rounding."""
    rates, none = rest.undamped(), jnp.zeros(())
    before, after = rates.cycle(guess, none), rates.cycle(root, none)
    is_lost = (jnp.abs(before.end) > before.noise) & (jnp.abs(before.end) < _LOOSER * after.noise)
    return (is_lost & (_NEARBY * jnp.abs(root) > jnp.abs(guess))).any()


def _keeps_its_totals(map: Map, point: Point) -> Array:
    if map.totals is None:
        return jnp.array(True)
    allowed = 1e3 * map.state(map.tolerance(point.cycle, point.x))
    return map.totals.have_level_of(content_of(map, map.state(point.x), map.totals.anchor), allowed)
