"""What a cycle of a system is: the map that makes one, and whether the system repeats over it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from impulsive._arrays import Array, PyTree, as_real
from impulsive._integrate import Inputs, Plan, Settings
from impulsive._longrun import laps
from impulsive._longrun.laps import Point, Verdict
from impulsive._longrun.maps import CycleMap, ReturnMap
from impulsive._longrun.options import prepare_search
from impulsive._longrun.rhythm import check_rhythm, cycle_span
from impulsive._status import Status
from impulsive._system import System
from impulsive._triggers import check_time

# Two cycles differ if their results are this many tolerances apart, or their slopes so many rtols.
_DIFFERENT, _DIFFERENT_SLOPES = 1e3, 1e6


class Kind(NamedTuple):
    """What the compiled code for cycles depends on, besides the plan."""

    map: Any  # CycleMap, or a subclass
    cycles: int


def prepare_cycles(
    system: System, y0: PyTree, period: Any, cycles: int, options: dict[str, Any]
) -> tuple[Plan, Kind, Inputs, Settings, Array | None]:
    check_rhythm(system, period is not None)
    if not (isinstance(cycles, int | np.integer) and cycles >= 1):
        raise ValueError(f"cycles must be a whole number, 1 or more, not {cycles!r}.")
    if period is not None:
        check_time(period, "period", positive=True)
        period = as_real(period).reshape(())
    plan, inputs, settings = prepare_search(system, y0, options)
    driven = period is not None or bool(inputs.schedules)
    return plan, Kind(CycleMap if driven else ReturnMap, int(cycles)), inputs, settings, period


def cycle_of(
    plan: Plan, kind: Kind, inputs: Inputs, settings: Settings, period: Array | None
) -> tuple[CycleMap, Array]:
    """The map, and whether the schedules repeat over it."""
    repeats = jnp.array(True)
    if kind.map is CycleMap:
        t0, t1, repeats = cycle_span(plan.model, inputs, period, kind.cycles)
        inputs = inputs._replace(t0=t0, t1=t1)
    return kind.map(plan, inputs, settings, kind.cycles), repeats


def unless_irregular(cycle: CycleMap, repeats: Array, point: Point, verdict: Verdict) -> Verdict:
    """Fail if the second cycle is not like the first: along the orbit, or in what is near it."""
    valid = jnp.array([schedule[-1] > 0 for schedule in cycle.inputs.schedules], bool).all()
    status = jnp.where(~repeats & valid, int(Status.NOT_PERIODIC), verdict.status)
    if cycle.plan.model.is_timeless:
        return verdict._replace(status=status)
    lap, rtol = point.lap, cycle.settings.rtol
    again = laps.linearise(lambda y: cycle.lap(y, lap.pace, phase=1), point.y)
    allowed = laps.tolerance_at(
        cycle.settings, point._replace(y=jnp.fmax(jnp.abs(point.y), jnp.abs(lap.y)))
    )
    same = (jnp.abs(again.lap.y - lap.y) <= _DIFFERENT * allowed).all()
    same &= jnp.abs(again.lap.duration / lap.duration - 1) <= _DIFFERENT_SLOPES * rtol
    # Slopes are compared in the components' own sizes. An absent one has none, but its diagonal.
    size = laps.size_of(lap, point.y) + allowed / rtol
    absent = (point.y == 0) & (lap.swing == 0)
    unit = jnp.where(absent[:, None] & absent[None], 0, size[:, None] / size[None])
    unit = jnp.where(absent[:, None] != absent[None], jnp.inf, unit)
    largest = jnp.where(absent[:, None] & absent[None], jnp.abs(point.matrix), 0).max()
    unit += jnp.abs(point.matrix) + jnp.where(absent[:, None] & absent[None], largest, 0)
    same &= ~(
        jnp.abs(again.matrix - point.matrix) > jnp.minimum(_DIFFERENT_SLOPES * rtol, 1e-2) * unit
    ).any()
    return verdict._replace(status=status).unless(~same, Status.NOT_PERIODIC)
