"""The solver options that the long-run searches pass through."""

from typing import Any

import numpy as np

from impulsive._core.arrays import PyTree, as_real, check_count, real
from impulsive._core.system import System, unknown_name
from impulsive._core.triggers import check_time
from impulsive._integrate import Inputs, Settings, SolveSpec, prepare
from impulsive._longrun.maps.base import StroboscopicMap
from impulsive._longrun.maps.periods import Kind, check_schedules
from impulsive._longrun.maps.poincare import PoincareMap

# A cycle's error is divided by 1 - multiplier in the orbit, so rtol is tighter than solve's.
_DEFAULTS: dict[str, Any] = {"rtol": 1e-12, "atol": None}
_LAGGED_RTOL = 1e-10  # a past is kept step by step, so a tighter one would be long
_USUAL_CYCLES = 30
_KNOWN = ("rtol", "atol", "solver", "max_step", "max_steps", "gradient", "history")


def prepare_search(
    system: System, y0: PyTree, options: dict[str, Any], at_rest: bool = False
) -> tuple[SolveSpec, Inputs, Settings]:
    for name in options:
        if name not in _KNOWN:
            raise TypeError(unknown_name(name, _KNOWN, "solver option"))
    spec, inputs, settings = prepare(
        system, (0.0, 0.0), y0, laps=_USUAL_CYCLES, **(_DEFAULTS | options)
    )
    if spec.model.lags_move:
        raise TypeError(
            "The long run needs constant lags, but one depends on the time or the state. Look at "
            "it with solve."
        )
    if spec.model.has_lags and not at_rest and "rtol" not in options:
        settings = settings._replace(rtol=np.maximum(settings.rtol, _LAGGED_RTOL).astype(real()))
    return spec, inputs, settings


def prepare_cycles(
    system: System, y0: PyTree, period: Any, cycles: int, options: dict[str, Any]
) -> tuple[SolveSpec, Kind, Inputs, Settings, Any]:
    check_schedules(system)
    check_count(cycles, "cycles")
    if period is not None:
        check_time(period, "period", positive=True)
        period = as_real(period).reshape(())
    spec, inputs, settings = prepare_search(system, y0, options)
    is_driven = period is not None or bool(inputs.schedules)
    kind = Kind(StroboscopicMap if is_driven else PoincareMap, int(cycles))
    return spec, kind, inputs, settings, period


def refuse_chance(system: System) -> None:
    if system._is_random:
        raise TypeError(
            "This system is random, so it has no equilibrium, cycle or attractor. Look at its long "
            "run with ensemble, or leave out its noise, draws and AtRate jumps."
        )


def may_turn_stiff(system: System, options: dict[str, Any]) -> bool:
    return system.solver is None and options.get("solver") is None


def check_leading(leading: Any) -> int | None:
    check_count(leading, "leading", may_be_none=True)
    return None if leading is None else int(leading)
