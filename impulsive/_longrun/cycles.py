"""What a cycle of a system is: the map that makes one, and whether the system repeats over it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from impulsive._core.arrays import Array, PyTree, as_real, is_plain, to_numpy
from impulsive._core.status import Status
from impulsive._core.system import System
from impulsive._core.triggers import check_time
from impulsive._integrate import Inputs, Settings, SolveSpec, choose
from impulsive._longrun.clock import Rhythm, clock_of
from impulsive._longrun.lagged.hosted import refuse_moving_lags
from impulsive._longrun.laps import Lap, Verdict
from impulsive._longrun.maps import CycleMap, ReturnMap
from impulsive._longrun.options import prepare_search
from impulsive._longrun.rhythm import check_rhythm, cycle_span, without_fixed_delays

_LAGGED_RTOL = 1e-10  # a past is kept step by step, so a tighter one would be long
_SECOND_STRIDE = 4  # the second look at the clock takes every fourth sample


class Kind(NamedTuple):
    """What the compiled code for cycles depends on, besides the plan."""

    map: Any  # CycleMap, or a subclass
    cycles: int


def prepare_cycles(
    system: System, y0: PyTree, period: Any, cycles: int, options: dict[str, Any]
) -> tuple[SolveSpec, Kind, Inputs, Settings, Array | None]:
    check_rhythm(system, period is not None)
    if not (isinstance(cycles, int | np.integer) and cycles >= 1):
        raise ValueError(f"cycles must be a whole number, 1 or more, not {cycles!r}.")
    if period is not None:
        check_time(period, "period", positive=True)
        period = as_real(period).reshape(())
    plan, inputs, settings = prepare_search(system, y0, options)
    driven = period is not None or bool(inputs.schedules)
    return plan, Kind(CycleMap if driven else ReturnMap, int(cycles)), inputs, settings, period


def lagged_cycles(
    system: System, y0: PyTree, period: Any, cycles: int, options: dict[str, Any], call: str
) -> tuple[SolveSpec, Kind, Inputs, Settings, Rhythm]:
    """With the cycle's span in the inputs. Whether a model repeats does not depend on its lags."""
    plan, kind, inputs, settings, _ = prepare_cycles(
        system, y0, period, cycles, {"rtol": _LAGGED_RTOL} | options
    )
    refuse_moving_lags(plan, call)
    forgetful = system._with(_is_forgetful=True)
    span, rhythm = _span(
        *prepare_cycles(forgetful, y0, period, cycles, options | {"history": None})
    )
    span = to_numpy(span) if is_plain(span) else span
    return plan, kind, inputs._replace(**span), settings, rhythm


@partial(jax.jit, static_argnums=(0, 1))
def _span(plan: SolveSpec, kind: Kind, *given: Any) -> tuple[dict[str, Any], Rhythm]:
    cycle, rhythm = cycle_of(plan, kind, *given)
    return {
        name: getattr(cycle.inputs, name) for name in ("t0", "t1", "schedules", "delays")
    }, rhythm


def cycle_of(
    plan: SolveSpec,
    kind: Kind,
    inputs: Inputs,
    settings: Settings,
    period: Array | None,
    *,
    rhythm: Rhythm | None = None,
) -> tuple[CycleMap, Rhythm]:
    """The map of the first cycle that is like all later ones. `rhythm` may be known already."""
    model, is_driven, fits = plan.model, kind.map is CycleMap, jnp.array(True)
    if is_driven:
        inputs = without_fixed_delays(jnp, model, inputs)
        t0, t1, fits = cycle_span(model, inputs, period, kind.cycles)
        inputs = inputs._replace(t0=t0, t1=t1)
    if rhythm is None:
        rhythm = Rhythm(jnp.zeros(()), jnp.full((), -1, int))
        if not model.is_timeless:
            rhythm = clock_of(model, inputs, is_driven, inputs.y0, inputs.y0)
        valid = jnp.array([schedule[-1] > 0 for schedule in inputs.schedules], bool).all()
        rhythm = choose(fits | ~valid, rhythm, Rhythm(jnp.inf, -1))
    if not model.is_timeless:
        start = jnp.where(rhythm.repeats, rhythm.wait, 0)
        if is_driven:
            cycles = jnp.maximum(jnp.ceil((start - inputs.t0) / (inputs.t1 - inputs.t0)), 0)
            start = lax.stop_gradient(jnp.where(start > 0, cycles, 0)) * (inputs.t1 - inputs.t0)
        inputs = inputs._replace(t0=inputs.t0 + start, t1=inputs.t1 + start)
    return kind.map(plan, inputs, settings, kind.cycles), rhythm


def unless_irregular(cycle: CycleMap, rhythm: Rhythm, lap: Lap, verdict: Verdict) -> Verdict:
    """Fail if the system does not repeat: as was seen at the start, or at the states of `lap`."""
    refused = Verdict(jnp.array(int(Status.NOT_PERIODIC)), verdict.t, rhythm.culprit)
    verdict, model = choose(rhythm.repeats, verdict, refused), cycle.plan.model
    if model.is_timeless:
        return verdict
    is_driven, t0 = type(cycle) is CycleMap, cycle.inputs.t0
    again = clock_of(model, cycle.inputs, is_driven, lap.low, lap.high, _SECOND_STRIDE)
    # With no period its samples start at 0, and may end a little later than before.
    latest = 0 if is_driven else 1.1 * t0
    return verdict.unless(again.wait > latest, Status.NOT_PERIODIC, again.culprit)
