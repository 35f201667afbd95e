"""Matplotlib figures of results.

Each function draws on `ax`, or on the current axes, and returns them. Other keywords go to
Matplotlib. A component of a state is named by its key in a dict, or its position in an array.
"""

from impulsive.plot._diagrams import bifurcation, boundary, branch
from impulsive.plot._fan import fan
from impulsive.plot._heatmap import heatmap
from impulsive.plot._paths import field, orbit, phase, trajectory
from impulsive.plot._plans import plan
from impulsive.plot._rules import rule
from impulsive.plot._sweeps import sweep

__all__ = [
    "bifurcation",
    "boundary",
    "branch",
    "fan",
    "field",
    "heatmap",
    "orbit",
    "phase",
    "plan",
    "rule",
    "sweep",
    "trajectory",
]
