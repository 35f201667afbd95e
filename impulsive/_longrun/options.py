"""The solver options that the long-run searches pass through."""

from typing import Any

import numpy as np

from impulsive._core.arrays import PyTree
from impulsive._core.system import System, unknown_name
from impulsive._integrate import Inputs, Settings, SolveSpec, prepare

# A cycle's error is divided by 1 - multiplier in the orbit, so rtol is tighter than solve's.
_DEFAULTS: dict[str, Any] = {"rtol": 1e-12, "atol": None}
_USUAL_LAPS = 30
_KNOWN = ("rtol", "atol", "solver", "max_step", "max_steps", "gradient", "history")


def prepare_search(
    system: System, y0: PyTree, options: dict[str, Any]
) -> tuple[SolveSpec, Inputs, Settings]:
    for name in options:
        if name not in _KNOWN:
            raise TypeError(unknown_name(name, _KNOWN, "solver option"))
    return prepare(system, (0.0, 0.0), y0, laps=_USUAL_LAPS, **(_DEFAULTS | options))


def refuse_chance(system: System) -> None:
    if system._is_random:
        raise TypeError(
            "This system is random, so it has no equilibrium, cycle or attractor. Look at its long "
            "run with ensemble, or leave out its noise, draws and AtRate jumps."
        )


def may_turn_stiff(system: System, options: dict[str, Any]) -> bool:
    return system.solver is None and options.get("solver") is None


def check_leading(leading: Any) -> int | None:
    if leading is not None and not (isinstance(leading, int | np.integer) and leading >= 1):
        raise ValueError(f"leading must be a whole number, 1 or more, or None, not {leading!r}.")
    return None if leading is None else int(leading)
