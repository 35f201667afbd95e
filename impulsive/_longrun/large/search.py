"""The search for an orbit or an equilibrium, and when to leave it to the one with matrices."""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from impulsive._compile.kernel import Kernel
from impulsive._core.arrays import Array, PyTree, is_plain, is_traced
from impulsive._core.needs import Need, is_granted, note_need
from impulsive._core.status import A_FLOW, Status
from impulsive._integrate import KEPT_SPECS, Inputs, Settings, SolveSpec, choose
from impulsive._longrun import laps, leaps
from impulsive._longrun.clock import Rhythm
from impulsive._longrun.cycles import Kind, cycle_of, unless_irregular
from impulsive._longrun.laps import Lap, Point, Verdict
from impulsive._longrun.large.rest import StepMap, TimeMap, telling_time
from impulsive._longrun.large.slopes import ROUGH_RTOL, Near, tied_to, units_of
from impulsive._longrun.large.spectra import stability
from impulsive._longrun.large.strides import strides_from
from impulsive._longrun.levels import searched, without_slope
from impulsive._longrun.maps import LARGE, WITHIN_REACH, CycleMap, FlowMap
from impulsive._longrun.settle import settle_by

_QUICK_ENOUGH = 100  # to be chosen at once, where nobody would try again with it
_SMALL_MOVE = 1e-2  # of the largest; strides are cheap, so they take over from laps early
_NEARBY = 1e-3  # of the state's size: Newton's method may move a settled state no farther
_UNSETTLED = Status.NOT_SETTLED, Status.NOT_CONVERGED, Status.DRIFTING


class Search(NamedTuple):
    y: Array
    results: Array  # its lap's `outputs`
    verdict: Verdict
    t0: Array
    rhythm: Rhythm
    near: Near
    stable: Array
    wants_matrices: Array


def suits(plan: SolveSpec, given: PyTree) -> bool:
    size, granted = plan.model.layout.size, is_granted(Need.DENSE_SEARCH)
    if size <= LARGE or size > WITHIN_REACH:
        return size > LARGE
    if granted or (plan.model.switches and plan.model.switches.may_hold):
        return False
    is_heard = granted is not None or is_plain(given) or is_plain(lax.stop_gradient(given))
    return is_heard or size > _QUICK_ENOUGH


def search(
    plan: SolveSpec, solving: SolveSpec, settle: bool, kind: Kind, *given: Any
) -> Search | None:
    """With derivatives; or None if it is one for matrices. An equilibrium's plan for `solving` has
    the Jacobian's structure.
    """
    kernel = _kernel(plan := _by_products(plan), solving, settle, kind)
    found = kernel(*given) if is_plain(given) else searched(kernel, *given)
    if len(found.y) <= WITHIN_REACH:
        if is_traced(found.wants_matrices):
            note_need(Need.DENSE_SEARCH, found.wants_matrices)
        elif found.wants_matrices:
            return None
    return found if is_plain(given) else _tying(plan, solving, kind)(found, *given)


def _by_products(plan: SolveSpec) -> SolveSpec:
    return plan._replace(gradient="auto") if plan.gradient == "forward" else plan


@lru_cache(maxsize=KEPT_SPECS)
def _kernel(plan: SolveSpec, solving: SolveSpec, settle: bool, kind: Kind) -> Kernel:
    return Kernel(partial(_search, plan, solving, settle, kind))


@lru_cache(maxsize=KEPT_SPECS)
def _tying(plan: SolveSpec, solving: SolveSpec, kind: Kind) -> Any:
    is_flow = kind.map is FlowMap
    map_of = partial(StepMap, solving) if is_flow else partial(kind.map, plan, cycles=kind.cycles)

    def tied(found: Search, *given: Any) -> Search:
        cycle = cycle_of(plan, kind, *given, rhythm=found.rhythm)[0]
        inputs, near = cycle.inputs, found.near._replace(settings=cycle.settings)
        # Only in a family does the start matter, and there its derivative is NaN.
        start = without_slope(inputs.y0.sum(), near.gap != near.gap)
        fixed = inputs._replace(y0=lax.stop_gradient(inputs.y0))
        y, results = tied_to(map_of, fixed, near, found.y, found.results)
        return found._replace(y=y + start, results=results + start, t0=inputs.t0)

    return jax.jit(tied)


def _search(
    plan: SolveSpec,
    solving: SolveSpec,
    settle: bool,
    kind: Kind,
    inputs: Inputs,
    settings: Settings,
    period: Any,
) -> Search:
    cycle, rhythm = cycle_of(plan, kind, inputs, settings, period)
    y, is_flow = jnp.where(rhythm.repeats, inputs.y0, jnp.nan), kind.map is FlowMap
    steps = StepMap(solving, cycle.inputs, settings)
    if settle:
        point, verdict = settle_by(partial(_leap, cycle), cycle, y, ROUGH_RTOL, _SMALL_MOVE)[:2]
        if is_flow:
            point, verdict = _polished(steps, point, verdict)
    else:
        first = cycle.blank(y, jnp.zeros(())) if is_flow else cycle.lap(y, cycle.first_pace(y))
        y, lap, is_fixed = strides_from(steps if is_flow else cycle, y, first.pace, follows=False)
        point, verdict = Point(y, lap, None), lap.verdict.unless(~is_fixed, Status.NOT_CONVERGED)
        verdict = leaps.unless_died_away(cycle, point, verdict, first)
    (y, lap, _), verdict = point, unless_irregular(cycle, rhythm, point.lap, verdict)
    y, units, pace = jnp.where(verdict.status < 0, jnp.nan, y), units_of(lap, y), lap.pace
    if is_flow:
        cycle = TimeMap(plan, cycle.inputs, settings)
        pace = telling_time(cycle, y, units)
    stable, gap, is_sure = stability(cycle, pace, y, units)
    drifting = leaps.is_adrift(cycle, point, False) & (gap != gap) & (not is_flow)
    verdict = verdict.unless(drifting.any(), Status.DRIFTING, jnp.argmax(drifting))
    is_fine = verdict.status >= 0
    is_unsettled = jnp.isin(verdict.status, jnp.array(list(map(int, _UNSETTLED))))
    y, results = choose(is_fine, (y, laps.outputs(lap)), (jnp.nan, jnp.nan))
    wants = is_unsettled | (is_fine & ((gap != gap) | ~is_sure))
    near = Near(pace, units, gap)
    return Search(y, results, verdict, cycle.inputs.t0, rhythm, near, stable & is_fine, wants)


def _leap(cycle: CycleMap, start: Lap) -> tuple[Point, Array, None]:
    y = jnp.where(start.is_fine, start.y, jnp.nan)
    # An equilibrium gets its last digits from steps, which are cheaper than laps.
    own = cycle.no_tighter_than(ROUGH_RTOL**1.5) if isinstance(cycle, FlowMap) else cycle
    y, lap, is_fixed = strides_from(own, y, start.pace, follows=True)
    y, lap = choose(start.is_fine, (y, lap), (start.y, start))
    return Point(y, lap, None), is_fixed, None


def _polished(steps: StepMap, reached: Point, verdict: Verdict) -> tuple[Point, Verdict]:
    y = jnp.where(verdict.status < 0, jnp.nan, reached.y)
    y, lap, is_fixed = strides_from(steps, y, reached.lap.pace, follows=False)
    size = jnp.maximum(jnp.abs(reached.y), jnp.abs(steps.inputs.y0)).max()
    stayed = is_fixed & (jnp.abs(y - reached.y) <= _NEARBY * size).all()
    return Point(y, lap, None), verdict.unless(~stayed, Status.NOT_SETTLED, A_FLOW)
