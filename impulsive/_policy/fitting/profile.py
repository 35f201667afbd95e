"""Profile-likelihood intervals."""

import pickle
from dataclasses import dataclass
from typing import Any

import numpy as np

from impulsive._core.system import unknown_name
from impulsive._policy.box import Box
from impulsive._policy.fitting.likelihood import Likelihood
from impulsive._policy.fitting.observations import Observations
from impulsive._policy.objective import Function

_FARTHEST = 1e12  # times the start, for a parameter with no bound


@dataclass(frozen=True, eq=False)
class Profile:
    predict: Function
    box: Box
    seen: Observations
    z: np.ndarray
    cost: float
    errors: np.ndarray  # the standard errors, in `z`

    def __reduce__(self) -> Any:
        """`predict` is often a lambda, which must not keep a `Fit` from being pickled."""
        import cloudpickle

        return _loaded, (cloudpickle.dumps(vars(self)),)

    def interval(self, name: str, level: float) -> tuple[Any, Any]:
        from scipy.special import stdtrit

        box = self.box
        if name not in box.free.names:
            raise ValueError(unknown_name(name, box.free.names, "fitted parameter"))
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, as 0.95 is, not {level}.")
        model = Likelihood(self.predict, box, self.seen)
        if not abs(model.cost(self.z, 1e-6) - self.cost) < 1e-3:
            raise ValueError(
                "The fit failed, or what predict computes has changed since. Fit again."
            )
        # Student's t, not the chi-squared limit, whose intervals are too short for few data.
        count = len(model.series)
        freedom = count - len(box) - len(model.counts) + 1
        rise = count / 2 * np.log1p(stdtrit(freedom, (1 + level) / 2) ** 2 / freedom)
        ends = np.array([self.z, self.z])
        for i in np.flatnonzero(box.owners == box.free.names.index(name)).tolist():
            ends[:, i] = [self._end(model, i, way, model.cost(self.z) + rise) for way in (-1, 1)]
        low, high = (box.free.named(box.values(end))[name] for end in ends)
        return low, high

    def _end(self, model: Likelihood, i: int, way: int, limit: float) -> float:
        """Where the best cost with this coordinate held rises to `limit`, or else its bound."""
        from scipy.optimize import brentq

        inside, bound = self.z, (self.box.z_low, self.box.z_high)[way > 0][i]

        def excess(value: float) -> float:
            nonlocal inside
            run = model.descend(np.where(np.arange(len(inside)) == i, value, inside), held=i)
            inside = run.z if run.cost <= limit else inside
            return min(run.cost - limit, 1e3)

        step = np.clip(np.nan_to_num(self.errors[i], nan=1e-3), 1e-12, 0.05)
        while inside[i] != bound and abs(inside[i]) < _FARTHEST:
            near = inside[i]
            far = near + way * min(step, abs(bound - near))
            far = bound if step >= abs(bound - near) else far
            if excess(far) > 0:
                end = brentq(excess, near, far, xtol=1e-13, rtol=1e-10)
                # If the others could not follow so long a step, it was no true end.
                if excess(beyond := end + 1e-3 * (far - end)) > 0 or beyond == end:
                    return end
            else:
                step *= 1.5
        return bound


def _loaded(fields: bytes) -> Profile:
    return Profile(**pickle.loads(fields))
