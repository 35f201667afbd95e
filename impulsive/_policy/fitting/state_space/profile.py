"""Profile-likelihood intervals of a state-space fit."""

import copy
import pickle
from dataclasses import dataclass

import numpy as np

from impulsive._core.arrays import PyTree
from impulsive._core.estimate import Estimate
from impulsive._policy.box import Box
from impulsive._policy.fitting.newton import Run
from impulsive._policy.fitting.paths import Observe
from impulsive._policy.fitting.profile import end_of_interval, places_of
from impulsive._policy.fitting.state_space.averaging import averaged
from impulsive._policy.fitting.state_space.laplace import Laplace
from impulsive._policy.fitting.state_space.particles import Particles
from impulsive._policy.fitting.state_space.problem import Problem
from impulsive._policy.fitting.state_space.uncertainty import Method

_METHODS: dict[str, type[Method]] = {"laplace": Laplace, "particle": Particles}


@dataclass(frozen=True, eq=False)
class Profile:
    problem: Problem
    settings: dict[str, PyTree]  # the method's name, and where its search ended, in plain types
    best: Run
    errors: np.ndarray  # the standard errors, in `z`
    live: Method | None = None  # that which made the fit, and has its code; it is not stored

    @property
    def box(self) -> Box:
        return self.problem.own

    def __reduce__(self) -> tuple[object, tuple[bytes]]:
        """`observe` is often a lambda, which must not keep a `Fit` from being pickled."""
        import cloudpickle

        return _loaded, (cloudpickle.dumps(vars(self) | {"live": None}),)

    def interval(self, name: str, level: float) -> tuple[PyTree, PyTree]:
        from scipy.special import ndtri

        places = places_of(name, self.box.free)
        best = self.best
        surface = self._resumed()
        rise = ndtri((1 + level) / 2) ** 2 / 2
        ends = np.array([best.z, best.z])
        for i in places:
            error = self.errors[i] or np.nan  # 0 at a bound
            ends[:, i] = [end_of_interval(surface, best, i, way, rise, error) for way in (-1, 1)]
        low, high = (self.box.free.named(surface.box.values(end))[name] for end in ends)
        return low, high

    def averaged(self, name: str, fn: Observe | None, plain: Estimate, level: float) -> Estimate:
        places = places_of(name, self.box.free)
        if len(places) > 1 or self.settings["method"] != "laplace":
            raise ValueError(
                "over must name a parameter that is one number, in a fit by Laplace's "
                "approximation. Leave it out."
            )
        surface = copy.copy(self.live) or self._resumed()
        assert isinstance(surface, Laplace)
        surface.resume_at(self.best.z, self.settings["hessian"])
        return averaged(surface, self.best.z, places[0], fn, plain, level)

    def _resumed(self) -> Method:
        surface = _METHODS[self.settings["method"]].resumed(self.problem, self.settings)
        if not abs(surface.cost(self.best.z) - self.best.cost) < surface.repeatable:
            raise ValueError("What the model computes has changed since the fit. Fit again.")
        return surface


def _loaded(fields: bytes) -> Profile:
    return Profile(**pickle.loads(fields))
