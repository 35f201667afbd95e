"""The one integrator. The layers above use only what is named here."""

from impulsive._integrate.chance.refusals import (
    BiasedDerivativeError,
    of_each_run,
    unless_biased,
    verdict_for,
)
from impulsive._integrate.chance.seeds import new_seed, seed_of
from impulsive._integrate.derivatives.deferred import known_as, moving_leaves, of_some
from impulsive._integrate.derivatives.dual import choose
from impulsive._integrate.derivatives.rules import differentiable
from impulsive._integrate.jumps.motion import End
from impulsive._integrate.overruns import overrun_at
from impulsive._integrate.problem import KEPT_PLANS, Inputs, Periodic, Plan, Settings
from impulsive._integrate.records.forward import Report
from impulsive._integrate.records.grid import step_times
from impulsive._integrate.records.traced import evaluate as evaluate_traced
from impulsive._integrate.solve import prepare, solve, stiff_if_need_be
from impulsive._integrate.steps.matrices import implicit_euler
from impulsive._integrate.steps.stiffness import fastest_rate

__all__ = [
    "KEPT_PLANS",
    "BiasedDerivativeError",
    "End",
    "Inputs",
    "Periodic",
    "Plan",
    "Report",
    "Settings",
    "choose",
    "differentiable",
    "evaluate_traced",
    "fastest_rate",
    "implicit_euler",
    "known_as",
    "moving_leaves",
    "new_seed",
    "of_each_run",
    "of_some",
    "overrun_at",
    "prepare",
    "seed_of",
    "solve",
    "step_times",
    "stiff_if_need_be",
    "unless_biased",
    "verdict_for",
]
