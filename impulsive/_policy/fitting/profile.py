"""Profile-likelihood intervals."""

import pickle
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from impulsive._core.arrays import PyTree
from impulsive._core.system import unknown_name
from impulsive._policy.box import Box, Free
from impulsive._policy.fitting import stepping
from impulsive._policy.fitting.errors import Errors
from impulsive._policy.fitting.likelihood import Likelihood
from impulsive._policy.fitting.newton import Run
from impulsive._policy.fitting.observations import Observations
from impulsive._policy.fitting.priors import Priors
from impulsive._policy.objective import Function

_FARTHEST = 1e12  # times the start, for a parameter with no bound
_ROUGH = 0.01  # a `resolution` beyond which an end is interpolated, and not sought


class Surface(Protocol):
    box: Box
    resolution: float

    def descend(self, start: np.ndarray, held: int | None = None) -> Run: ...


@dataclass(frozen=True, eq=False)
class Profile:
    predict: Function
    box: Box
    seen: Observations
    z: np.ndarray
    cost: float
    errors: np.ndarray  # the standard errors, in `z`
    sigmas: Errors | None = None
    priors: Priors | None = None

    def __reduce__(self) -> tuple[object, tuple[bytes]]:
        """`predict` is often a lambda, which must not keep a `Fit` from being pickled."""
        import cloudpickle

        return _loaded, (cloudpickle.dumps(vars(self)),)

    def interval(self, name: str, level: float) -> tuple[PyTree, PyTree]:
        from scipy.special import ndtri, stdtrit

        box, z = self.box, self.z
        places = places_of(name, box.free)
        model = Likelihood(self.predict, box, self.seen, self.sigmas, self.priors)
        if not abs(model.cost(z, 1e-6) - self.cost) < 1e-3:
            raise ValueError(
                "The fit failed, or what predict computes has changed since. Fit again."
            )
        rise = ndtri((1 + level) / 2) ** 2 / 2
        if np.isfinite(freedom := model.freedom):
            # Student's t, not the chi-squared limit, whose intervals are too short for few data.
            rise = (
                len(model.series) / 2 * np.log1p(stdtrit(freedom, (1 + level) / 2) ** 2 / freedom)
            )
        limit = model.cost(z) + rise
        steps = stepping.steps_near(model, z)
        ends = np.array([z, z])
        for i in places:
            for row, way in enumerate([-1, 1]):
                if steps:
                    ends[row, i] = stepping.end_of_interval(model, z, i, way, limit)
                else:
                    best = Run(z, limit - rise, True)
                    ends[row, i] = end_of_interval(model, best, i, way, rise, self.errors[i])
        low, high = (box.free.named(box.values(end))[name] for end in ends)
        return low, high


def places_of(name: str, free: Free) -> range:
    """Of a parameter's entries, among the free values."""
    if name not in free.names:
        raise ValueError(unknown_name(name, free.names, "fitted parameter"))
    edges = np.cumsum([0, *(layout.size for layout in free.layouts)])
    return range(*edges[free.names.index(name) :][:2])


def end_of_interval(
    model: Surface, best: Run, i: int, way: int, rise: float, error: float
) -> float:
    """Where the least cost with this coordinate held has risen by `rise`, or else its bound."""
    from scipy.optimize import brentq

    inside, bound = best, (model.box.z_low, model.box.z_high)[way > 0][i]

    def excess(value: float) -> float:
        nonlocal inside
        run = model.descend(np.where(np.arange(len(best.z)) == i, value, inside.z), held=i)
        inside = run if run.cost <= best.cost + rise else inside
        return min(run.cost - best.cost - rise, 1e3)

    step = np.clip(np.nan_to_num(error, nan=1e-3), 1e-12, 0.05)
    while inside.z[i] != bound and abs(inside.z[i]) < _FARTHEST:
        near = inside.z[i]
        far = near + way * step if step < abs(bound - near) else bound
        if (over := excess(far)) <= 0:
            step *= 1.5
        elif model.resolution > _ROUGH:  # the root of the rise is nearly a straight line
            roots = np.sqrt([max(inside.cost - best.cost, 0), rise + over])
            return float(np.interp(np.sqrt(rise), roots, [near, far]))
        else:
            tolerance = max(1e-13, model.resolution * step)
            end = brentq(excess, near, far, xtol=tolerance, rtol=1e-10)
            # If the others could not follow so long a step, it was no true end.
            beyond = end + way * min(max(1e-3 * abs(far - end), 3 * tolerance), abs(far - end))
            if excess(beyond) > 0 or beyond == end:
                return end
    return bound


def _loaded(fields: bytes) -> Profile:
    return Profile(**pickle.loads(fields))
