"""The one integrator. The layers above use only what is named here."""

from impulsive._integrate.chance.refusals import (
    BiasedDerivativeError,
    of_each_run,
    unless_biased,
    verdict_for,
)
from impulsive._integrate.chance.seeds import (
    BIAS_BOUND,
    CoarseStepWarning,
    new_seed,
    seed_of,
    warn_of_shortfall,
)
from impulsive._integrate.derivatives.deferred import (
    known_as,
    moving_leaves,
    of_some,
    without_derivatives,
)
from impulsive._integrate.derivatives.dual import Dual, applied, choose, part, primal
from impulsive._integrate.derivatives.rules import differentiable
from impulsive._integrate.jumps.events import End
from impulsive._integrate.overruns import overrun_at
from impulsive._integrate.past.pieces import SHARES, TO_TERMS
from impulsive._integrate.problem import KEPT_SPECS, Earlier, Inputs, Periodic, Settings, SolveSpec
from impulsive._integrate.records.forward import Report, handing_on, integrate
from impulsive._integrate.records.grid import step_times
from impulsive._integrate.records.traced import evaluate as evaluate_traced
from impulsive._integrate.retries import with_what_it_needs
from impulsive._integrate.solve import prepare, solve, solve_prepared
from impulsive._integrate.steps.matrices import implicit_euler
from impulsive._integrate.steps.stability import fastest_rate

__all__ = [
    "BIAS_BOUND",
    "KEPT_SPECS",
    "SHARES",
    "TO_TERMS",
    "BiasedDerivativeError",
    "CoarseStepWarning",
    "Dual",
    "Earlier",
    "End",
    "Inputs",
    "Periodic",
    "Report",
    "Settings",
    "SolveSpec",
    "applied",
    "choose",
    "differentiable",
    "evaluate_traced",
    "fastest_rate",
    "handing_on",
    "implicit_euler",
    "integrate",
    "known_as",
    "moving_leaves",
    "new_seed",
    "of_each_run",
    "of_some",
    "overrun_at",
    "part",
    "prepare",
    "primal",
    "seed_of",
    "solve",
    "solve_prepared",
    "step_times",
    "unless_biased",
    "verdict_for",
    "warn_of_shortfall",
    "with_what_it_needs",
    "without_derivatives",
]
