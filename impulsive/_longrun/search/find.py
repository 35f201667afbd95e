"""The one search: follow the transient, extrapolate, correct, and judge."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from impulsive._core.status import Status
from impulsive._integrate import SolveSpec, choose
from impulsive._longrun.linear import arnoldi
from impulsive._longrun.linear.choice import linearisation_of
from impulsive._longrun.linear.interface import Leading
from impulsive._longrun.maps.base import Map
from impulsive._longrun.maps.clock import Periodicity
from impulsive._longrun.maps.cycle import Cycle, Point, Verdict, is_huge
from impulsive._longrun.maps.periods import periodicity_along
from impulsive._longrun.maps.rest import RestMap, Slide, pull_at, slide_near
from impulsive._longrun.search import judge
from impulsive._longrun.search.extrapolation import extrapolate
from impulsive._longrun.search.judge import Approach, Correction
from impulsive._longrun.search.newton import newton
from impulsive._longrun.search.totals import Totals, content_of, no_totals, totals_of
from impulsive._longrun.search.transient import Transient, extent_of, follow

Result = TypeVar("Result")

_CYCLES = (1000, 20_000)  # in the first round, and in the second if that did not settle
_LEAPS = 1500
# The transient's rtol, and the share of its largest move at which leaps take over. An isolated
# solution forgets how it was reached, but in a family the path decides, and must be followed well.
_QUICK, _CAREFUL = (1e-6, 1e-2), (1e-9, 1e-4)
_BEFORE_POLISHING = 1e-9  # rtol; an equilibrium's last digits come cheaper from the flow itself
_MESHES = 6
_LEAPS_ON_A_MESH = 100
_SAME_MESH = 1e3  # tolerances; a point that a new mesh moves less is right
_SAME_LEVEL = 1e-6  # of a total with an integral of the past, which no solver keeps exactly


class Found(NamedTuple):
    map: Map  # whose fixed point it is, with any totals held
    point: Point
    verdict: Verdict
    leading: Leading
    has_start_level: Array  # whether the totals are those of the start, and move with it
    is_short: Array  # whether a Krylov basis ran out


def find(map: Map, periodicity: Periodicity, settle: bool, is_careful: Any) -> Found:
    """`is_careful`, which may be traced, has it seek totals and follow the path closely."""
    y0 = jnp.where(periodicity.repeats, map.inputs.y0, jnp.nan)
    correction = None
    if settle:
        map, approach, path = _followed(map, y0, is_careful)
    else:
        map, approach, path = _from_guess(map, y0, is_careful)
    solved, point = map, approach.point
    if settle and map.is_flow:
        correction, point = _corrected(map, point, is_careful)
        solved = correction.rest
    periodicity = periodicity_along(solved, periodicity, point.cycle)
    verdict = judge.judge(map, approach, path, periodicity, settle, correction)
    point = point._replace(x=jnp.where(verdict.status < 0, jnp.nan, point.x))
    has_level = _has_level_of(solved, y0 if map.is_flow and map.model.is_timeless else path.origin)
    leading = _leading(solved, point)
    if solved.past is not None:
        verdict = verdict.unless(leading.growth != leading.growth, Status.PAST_TOO_LONG)
    return Found(solved, point, verdict, leading, has_level, approach.is_short)


def _followed(map: Map, y0: Array, is_careful: Any) -> tuple[Map, Approach, Transient]:
    rtol, small_move = (jnp.where(is_careful, *pair) for pair in zip(_CAREFUL, _QUICK, strict=True))
    linear = linearisation_of(map)
    if map.is_flow and not linear.is_exact:
        map = map.no_tighter_than(_BEFORE_POLISHING)
    # A flow's total may hold an integral of the past, which only the equations of rest take in.
    holds_totals = False if map.is_flow and map.past is not None else is_careful

    def one_round(last: _Round) -> _Round:
        is_first, point = last.number == 0, last.approach.point
        start, most = point.cycle._replace(end=point.x), jnp.array(_CYCLES)[last.number]
        path = follow(map.no_tighter_than(rtol), start, most, is_first, small_move)
        if map.is_flow:
            totals = _totals_of_flow(map, path, holds_totals)
        else:
            totals = _totals(map.on(path.cycle.mesh), path.cycle.end, path.cycle, holds_totals)
        leaps = _LEAPS if map.past is None else _LEAPS_ON_A_MESH
        path = path._replace(firings=last.path.firings + path.firings)
        leaping = partial(extrapolate, most=leaps, firings=path.firings)
        approach = on_its_own_mesh(leaping, replace(map, totals=totals), path.cycle)
        origin = jnp.where(is_first, path.origin, last.path.origin)
        path = path._replace(origin=origin, elapsed=last.path.elapsed + path.elapsed)
        return _Round(approach, path, totals, last.number + 1)

    def going(last: _Round) -> Array:
        point, path = last.approach.point, last.path
        is_open = ~last.approach.is_fixed & (path.repeats_after == 0) & ~is_huge(point.x)
        if map.is_free:
            is_open &= ~judge.has_died_away(map, point, path.widest)
        return is_open & point.cycle.is_fine & (last.number < len(_CYCLES))

    start, no = first_cycle(map, y0), jnp.array(False)
    unmoved = Approach(linear.unvisited(Point(start.end, start)), no, no)
    totals = None if holds_totals is False else no_totals(y0)
    first = _Round(unmoved, _no_path(map, start), totals, jnp.zeros((), int))
    last = lax.while_loop(going, one_round, first)
    return replace(map.on(last.approach.point.cycle.mesh), totals=last.totals), *last[:2]


class _Round(NamedTuple):
    approach: Approach
    path: Transient
    totals: Totals | None
    number: Array


def first_cycle(map: Map, y0: Array) -> Cycle:
    """One of no length, which ends at `y0`."""
    x = map.spread(y0)
    return map.blank(x, map.first_time_scale(x))


def _no_path(map: Map, start: Cycle) -> Transient:
    y, none = map.state(start.end), jnp.zeros((), int)
    return Transient(start, extent_of(start), y, jnp.zeros(()), none, 0 * start.counts)


def _from_guess(map: Map, y0: Array, is_careful: Any) -> tuple[Map, Approach, Transient]:
    if map.is_flow:
        rest = _rest_near(map, y0, None, is_careful)
        rest, start = _at_start_level(rest, jnp.array(True)), first_cycle(rest, y0)
        return rest, newton(rest, start)[0], _no_path(rest, start)
    start = first_cycle(map, y0)
    if map.is_free or map.past is not None:  # to learn its length, or to write its past
        cycle = map.cycle(start.end, start.time_scale)
        start = cycle._replace(end=start.end) if map.past is None else cycle
    map = replace(map, totals=_totals(map.on(start.mesh), start.end, start, is_careful))
    approach = on_its_own_mesh(lambda map, start: newton(map, start)[0], map, start)
    return map.on(approach.point.cycle.mesh), approach, _no_path(map, start)._replace(origin=y0)


def _corrected(flow: Map, reached: Point, is_careful: Any) -> tuple[Correction, Point]:
    """Newton's method on the flow itself; and the point to report."""
    y, switches, slide = flow.state(reached.x), flow.model.switches, None
    if flow.past is not None:
        slide = slide_near(flow, y, pull_at(flow, y))
    elif switches and switches.can_slide:
        assert reached.cycle.modes is not None
        slide = Slide(
            reached.cycle.modes, 1 / flow.first_time_scale(y).clip(reached.cycle.duration)
        )
    rest = _rest_near(flow, y, slide, is_careful)
    if flow.past is not None and rest.totals is not None:
        rest = _at_start_level(rest, _has_level_of(rest, flow.inputs.y0))
    approach, unpolished = newton(rest, first_cycle(rest, y))
    correction = Correction(rest, approach)
    return correction, choose(
        judge.has_stayed_near(flow, reached, correction), approach.point, unpolished
    )


def _rest_near(flow: Map, y: Array, slide: Slide | None, is_careful: Any) -> RestMap:
    rest = RestMap.of(flow, slide=slide, pull=pull_at(flow, y))
    if flow.totals is not None:
        return replace(rest, totals=flow.totals)
    rates = rest.undamped()
    return replace(rest, totals=_totals(rates, y, first_cycle(rates, y), is_careful))


def _totals_of_flow(flow: Map, path: Transient, is_careful: Any) -> Totals | None:
    """At the start's level, if only the rounding of the rates can have moved them from it."""
    rates, y, y0 = RestMap.of(flow).undamped(), flow.state(path.cycle.end), flow.inputs.y0
    # Behind a very fast exchange, only a whole cycle shows that a sum is not kept after all. In a
    # large state a long cycle's own rounding would hide the true ones.
    tried, near = (flow, path.cycle) if flow.is_dense else (rates, first_cycle(rates, y))
    if (totals := _totals(tried, y, near, is_careful)) is None:
        return None
    noise = jnp.fmax(*(rates.cycle(state, path.elapsed).noise for state in (y0, y)))
    is_kept = totals.have_level_of(y0, noise * path.elapsed) & flow.model.is_timeless
    return totals._replace(content=jnp.where(is_kept, y0, totals.content))


def _totals(map: Map, x: Array, near: Cycle, is_careful: Any) -> Totals | None:
    if isinstance(is_careful, bool):
        return totals_of(map, x, near) if is_careful else None
    return lax.cond(is_careful, lambda: totals_of(map, x, near), lambda: no_totals(map.state(x)))


def start_content(map: Map, origin: Array, anchor: Array) -> Array:
    """What sets the levels of the totals: the first state, with any history that is on its way."""
    model, inputs = map.spec.model, map.inputs
    if not (model.has_lags and (history := model.history)):
        return content_of(map, origin, anchor)
    states = jax.vmap(lambda lag: history(inputs.values, -lag, origin))
    return content_of(map, origin, anchor, states)


def _at_start_level(rest: RestMap, is_wanted: Array) -> RestMap:
    if rest.totals is None or not rest.spec.model.has_lags:
        return rest
    content = start_content(rest, rest.inputs.y0, rest.totals.anchor)
    content = jnp.where(is_wanted, content, rest.totals.content)
    return replace(rest, totals=rest.totals._replace(content=content))


def _has_level_of(map: Map, origin: Array) -> Array:
    if (totals := map.totals) is None:
        return jnp.array(True)
    if not (map.is_flow and map.spec.model.has_lags):
        return totals.have_level_of(origin, jnp.zeros_like(origin))
    content = start_content(map, map.inputs.y0, totals.anchor)
    is_known = map.model.is_timeless | ~totals.exist
    return is_known & totals.have_level_of(content, _SAME_LEVEL * totals.sizes)


def _leading(map: Map, point: Point) -> Leading:
    """With lags, or a slide and no matrix, the growth at rest is for `roots` to find."""
    if isinstance(map, RestMap) and not (
        map.is_dense or needs_roots(map.spec, map.is_dense, map.slide)
    ):
        return arnoldi.leading_at_rest(map.in_time(), point.x, map.units(point.cycle, point.x))
    if isinstance(map, RestMap) and not map.is_dense:  # its long step magnifies rounding
        map = map.no_tighter_than(arnoldi.ROUGH_RTOL)
    return linearisation_of(map).leading(map, point)


def needs_roots(spec: SolveSpec, is_dense: bool, slide: Slide | None) -> bool:
    return spec.model.has_lags or (not is_dense and slide is not None)


def on_its_own_mesh(solve: Callable[[Map, Cycle], Approach], map: Map, start: Cycle) -> Approach:
    """`solve` on the steps that lead on from `start`, and again on those of what it finds."""
    if map.past is None:
        return solve(map, start)

    def again(last: _Meshing) -> _Meshing:
        point = last.approach.point
        first = remeshed(map, point.cycle._replace(end=point.x, time_scale=start.time_scale))
        approach = solve(map.on(first.mesh), first)
        moved = jnp.abs(approach.point.x - first.end)
        is_same = (moved <= _SAME_MESH * map.tolerance(first, first.end)).all()
        # A drift never stands still on any mesh, and `judge` will name it.
        drifts = judge.is_drifting(map.on(first.mesh), approach.point, approach.is_fixed).any()
        return _Meshing(approach, is_same | drifts, last.turns + 1)

    def going(last: _Meshing) -> Array:
        point, is_fixed, _ = last.approach
        is_going = point.cycle.is_fine & ~is_huge(point.x) & (last.turns < _MESHES)
        return is_going & ~(last.is_same & is_fixed)

    no = jnp.array(False)
    first = _Meshing(Approach(Point(start.end, start), no, no), no, jnp.zeros((), int))
    approach, is_same, _ = lax.while_loop(going, again, first)
    return approach._replace(is_fixed=approach.is_fixed & is_same)


class _Meshing(NamedTuple):
    approach: Approach
    is_same: Array
    turns: Array


def remeshed(map: Map, start: Cycle) -> Cycle:
    """Some cycles on, with a disturbance alongside, so that the steps resolve that too."""

    def onward(state: tuple[Cycle, Array, Array]) -> tuple[Cycle, Array, Array]:
        last, tangent, left = state
        cycle, tangent = map.following(last.mesh).pushed(last.end, start.time_scale, tangent)
        size = jnp.abs(tangent / map.units(cycle, cycle.end)).max()
        cycle = choose(cycle.is_fine, cycle, last._replace(verdict=cycle.verdict))
        return cycle, tangent / jnp.where(size > 0, size, 1), left - 1

    probe = map.on(start.mesh).probe() * map.units(start, start.end)
    first = start, probe, map.cycles_in_reach(start.duration) + 1
    end = lax.while_loop(lambda state: state[0].is_fine & (state[2] > 0), onward, first)[0]
    return end if map.is_free else end._replace(time_scale=start.time_scale)


def in_turn(
    attempt: Callable[[Array], Result], count: int, wants_more: Callable[[Result], Array]
) -> Result:
    """`attempt(0)`, `attempt(1)` and so on, while the result wants more. It is traced once."""
    attempt, none = jax.jit(attempt), jnp.zeros((), int)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(attempt, none))
    going = lambda state: (state[0] == 0) | ((state[0] < count) & wants_more(state[1]))
    return lax.while_loop(going, lambda state: (state[0] + 1, attempt(state[0])), (none, blank))[1]


def at_any_section(
    attempt: Callable[[Map], Any], map: Map, is_cycle: Callable[[Any], Array]
) -> Any:
    """`attempt` from the first jump that keeps firing. Its result has a `verdict`.

    Each is given a short wait at first, which will do if the path then settles on a cycle.
    """
    count = len(map.model.guarded)

    def numbered(number: Array) -> tuple[Any, Array]:
        found = attempt(replace(map, section=number % count, is_patient=number >= count))
        is_doubtful = (number > 0) & (number < count) & ~is_cycle(found)
        return found, has_no_return(found.verdict) | is_doubtful

    return in_turn(numbered, 2 * count, lambda last: last[1])[0]


def first_section(map: Map) -> Map:
    """If others may take its place, it gets the short wait."""
    return replace(map, is_patient=len(map.model.guarded) < 2)


def has_no_return(verdict: Verdict) -> Array:
    return verdict.status == int(Status.NO_RETURN)
