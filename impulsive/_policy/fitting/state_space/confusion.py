"""Whether the data can tell the noise in the system from the error in observing it.

Often they cannot, and the likelihood has a ridge that ends with one of the two at 0 (Auger-Methe
and others, Sci. Rep. 6, 2016). The Hessian at that end looks sure, so the ridge itself is followed.
"""

import numpy as np

from impulsive._policy.fitting.errors import NOWHERE
from impulsive._policy.fitting.newton import Run
from impulsive._policy.fitting.profile import Surface
from impulsive._policy.fitting.state_space.choice import read_by_chance
from impulsive._policy.fitting.state_space.problem import Problem

_PLAUSIBLE = 1.92  # the rise in the cost at the end of a 95 % interval
_SLIGHT = 1 / 4  # of a noise's size: it then has a sixteenth of its variance
_CLEAR = 4  # standard errors, beyond which the ridge need not be followed


def confused(problem: Problem, surface: Surface, best: Run, errors: np.ndarray) -> np.ndarray:
    """Which unknowns are sizes of noise that cannot be told apart. `errors` are in `z`."""
    box, z = problem.box, best.z
    values = box.values(z)
    # What has a prior is told apart by that.
    is_open = (box.low < box.high) & ~np.isin(np.arange(len(z)), problem.priors.places)
    places = problem.errors.places[problem.seen.present]
    is_sigma = is_open & np.isin(np.arange(len(z)), places[places != NOWHERE])
    names = read_by_chance(problem)
    is_noise = is_open & ~is_sigma & np.array([box.free.names[i] in names for i in box.owners])
    floor = np.where(np.isfinite(box.low), box.low, np.minimum(values, 0))
    slight = box.coordinates(floor + _SLIGHT * (values - floor))
    is_gone = (z == box.z_low) | (errors * box.slopes(z) > 2 * np.abs(values))
    is_clear = (z - slight > _CLEAR * errors) & ~(is_gone & (is_sigma | is_noise)).any()

    def could_vanish(i: int) -> bool:
        if is_gone[i] or is_clear[i]:
            return bool(is_gone[i])
        start = np.where(np.arange(len(z)) == i, slight, z)
        return surface.descend(start, i).cost < best.cost + _PLAUSIBLE

    found = np.zeros(len(z), bool)
    if (is_sigma & is_gone).any() or (is_noise & ~is_clear).any():
        found[is_sigma] = [could_vanish(i) for i in np.flatnonzero(is_sigma).tolist()]
    if found.any():
        found[is_noise] = [could_vanish(i) for i in np.flatnonzero(is_noise).tolist()]
    return found if (found & is_noise).any() else found & is_gone


def describe_confusion(names: tuple[str, ...]) -> list[str]:
    doubt = (
        "The data cannot tell the system's own noise from the error in observing it, so these are "
        f"not identified, and could be near 0: {', '.join(names)}. Give sigma= from what is known "
        "of the measurements, or a prior, or add repeated observations."
    )
    return [doubt] if names else []
