"""Differential equations with jumps: solve them, find their cycles, optimise through them."""

import importlib as _importlib
import os as _os
from types import ModuleType as _ModuleType

from impulsive._compile.pauses import uncollected as _uncollected

with _uncollected():
    import jax as _jax

    from impulsive import _formats
    from impulsive._core.estimate import Estimate
    from impulsive._core.failures import SolveError
    from impulsive._core.past import past
    from impulsive._core.solution import Events, Solution
    from impulsive._core.status import Status
    from impulsive._core.system import Jump, System
    from impulsive._core.triggers import At, AtRate, Every, When, WhenEach
    from impulsive._integrate import solve
    from impulsive._longrun.api import (
        Attractor,
        Boundary,
        Branch,
        Equilibrium,
        Orbit,
        attractor,
        continuation,
        equilibrium,
        periodic_orbit,
        threshold,
    )
    from impulsive._policy.elasticities import elasticities
    from impulsive._policy.ensembles.ensemble import ensemble
    from impulsive._policy.ensembles.result import Ensemble
    from impulsive._policy.fitting.fit import fit
    from impulsive._policy.fitting.result import Fit
    from impulsive._policy.fitting.state_space.fit import fit_state_space
    from impulsive._policy.invasion.rate import invasion_rate
    from impulsive._policy.plans.best import best_plan
    from impulsive._policy.plans.plan import Plan
    from impulsive._policy.rules.best import best_rule
    from impulsive._policy.rules.rule import Rule
    from impulsive._policy.search.optimise import Optimum, maximize, minimize
    from impulsive._policy.sweep import Sweep, sweep

__version__ = "0.1.0"

__all__ = [
    "At",
    "AtRate",
    "Attractor",
    "Boundary",
    "Branch",
    "Ensemble",
    "Equilibrium",
    "Estimate",
    "Events",
    "Every",
    "Fit",
    "Jump",
    "Optimum",
    "Orbit",
    "Plan",
    "Rule",
    "Solution",
    "SolveError",
    "Status",
    "Sweep",
    "System",
    "When",
    "WhenEach",
    "attractor",
    "best_plan",
    "best_rule",
    "continuation",
    "elasticities",
    "ensemble",
    "equilibrium",
    "fit",
    "fit_state_space",
    "invasion_rate",
    "maximize",
    "minimize",
    "past",
    "periodic_orbit",
    "solve",
    "sweep",
    "threshold",
]

_formats.give_stored_names(__name__)

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)


def __getattr__(name: str) -> _ModuleType:
    """`impulsive.models` and `impulsive.plot` load when first used."""
    if name in ("models", "plot"):
        return _importlib.import_module(f"impulsive.{name}")
    raise AttributeError(f"module 'impulsive' has no attribute {name!r}")
