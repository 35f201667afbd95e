"""What this layer gives to the package's users."""

from impulsive._longrun.attractor import attractor
from impulsive._longrun.branches.boundary import Boundary
from impulsive._longrun.branches.continuation import Branch, continuation
from impulsive._longrun.equilibrium import equilibrium
from impulsive._longrun.orbit import periodic_orbit
from impulsive._longrun.results import Attractor, Equilibrium, Orbit
from impulsive._longrun.threshold import threshold

__all__ = [
    "Attractor",
    "Boundary",
    "Branch",
    "Equilibrium",
    "Orbit",
    "attractor",
    "continuation",
    "equilibrium",
    "periodic_orbit",
    "threshold",
]
