"""Differential equations with jumps: solve them, find their cycles, optimise through them."""

import os as _os

import jax as _jax

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

from impulsive._integrate.solve import solve
from impulsive._solution import Events, Solution
from impulsive._status import SolveError, Status
from impulsive._system import Jump, System
from impulsive._triggers import At, Every, When

__all__ = ["At", "Events", "Every", "Jump", "Solution", "SolveError", "Status", "System", "When", "solve"]
