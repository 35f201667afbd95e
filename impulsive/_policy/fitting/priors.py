"""What is believed of the parameters beforehand, as a cost that adds to the likelihood's."""

import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax.typing import ArrayLike

from impulsive._core.system import unknown_name
from impulsive._policy.box import Box

# Of a value: small enough for a narrow prior, and large enough for a second difference.
_STEP = 1e-4
_TRIED = 4096  # points, before a prior is said to be 0 everywhere


class Distribution(Protocol):
    def logpdf(self, x: ArrayLike) -> ArrayLike: ...


Given = Mapping[str | tuple[str, ...], Distribution | Callable[..., ArrayLike]]


class Prior(NamedTuple):
    names: tuple[str, ...]
    log_density: Callable[..., ArrayLike]
    places: np.ndarray  # of those parameters' entries, among the free values


class Priors:
    """Their negative log density. It is computed in NumPy, so SciPy's distributions serve."""

    def __init__(self, given: Given | None, box: Box) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(
                'priors must be a dict, as in {"r": scipy.stats.lognorm(0.5, scale=0.3)}, not '
                f"{given!r}."
            )
        self.box = box
        self.terms = [_prior(key, prior, box) for key, prior in (given or {}).items()]
        for term in self.terms:
            self._check_possible(term)

    def __bool__(self) -> bool:
        return bool(self.terms)

    @property
    def places(self) -> list[int]:
        return sorted({int(i) for term in self.terms for i in term.places})

    @property
    def densities(self) -> np.ndarray:
        """Which free values have a prior of their own."""
        places = [i for term in self.terms if len(term.names) == 1 for i in term.places]
        return np.isin(np.arange(len(self.box)), places)

    def doubts_at(self, z: np.ndarray) -> list[str]:
        """At a corner, as of Laplace's distribution, the curvature is that of the differences."""
        fine, coarse = (np.diag(self.derivatives(z, share * _STEP)[1]) for share in (1, 8))
        is_a_corner = (fine > 3 * abs(coarse)) & (fine * self.box.slopes(z) ** 2 > 1)
        names = dict.fromkeys(self.box.free.names[i] for i in self.box.owners[is_a_corner])
        return [
            f"The estimate of {name} lies on a corner of its prior, so its stderr, and the draws "
            "and estimates, are too narrow. Use interval, or a smooth prior."
            for name in names
        ]

    def cost(self, values: np.ndarray) -> float:
        return sum(self._cost(term, values) for term in self.terms)

    def derivatives(self, z: np.ndarray, step: float = _STEP) -> tuple[np.ndarray, np.ndarray]:
        """The cost's gradient and Hessian in the parameters, by central differences."""
        box = self.box
        values = box.values(z)
        steps = step * np.maximum(np.abs(values), 1e-3 * box.slopes(z))
        steps = np.minimum(steps, (box.high - box.low) / 4)
        centre = np.clip(values, box.low + 2 * steps, box.high - 2 * steps)
        moves = np.diag(steps)
        gradient = np.zeros(len(z))
        hessian = np.zeros((len(z), len(z)))
        for term in self.terms:
            at = lambda move, term=term: self._cost(term, centre + move)
            places = [i for i in term.places if steps[i] > 0]
            middle = at(0)
            for i in places:
                up, down = at(moves[i]), at(-moves[i])
                gradient[i] += (up - down) / (2 * steps[i])
                hessian[i, i] += (up + down - 2 * middle) / steps[i] ** 2
            for i, j in itertools.combinations(places, 2):
                same, opposite = moves[i] + moves[j], moves[i] - moves[j]
                twist = at(same) + at(-same) - at(opposite) - at(-opposite)
                hessian[[i, j], [j, i]] += twist / (4 * steps[i] * steps[j])
        finite = lambda x: np.where(np.isfinite(x), x, 0)  # beside the edge of a prior's support
        return finite(gradient), finite(hessian)

    def _cost(self, term: Prior, values: np.ndarray) -> float:
        named = self.box.free.named(values)
        with np.errstate(all="ignore"):
            total = float(np.sum(term.log_density(*(named[name] for name in term.names))))
        return -total if np.isfinite(total) else np.inf

    def _check_possible(self, term: Prior) -> None:
        box = self.box
        if np.isfinite(self._cost(term, box.values(box.z_start))):
            return
        if not any(np.isfinite(self._cost(term, box.values(z))) for z in box.samples(_TRIED, 0)):
            raise _impossible(" and ".join(term.names))


def box_within(box: Box, given: Given | None) -> Box:
    """The box, less what a distribution rules out: the edge of its support is a bound."""
    low, high = box.low.copy(), box.high.copy()
    for name, prior in given.items() if isinstance(given, Mapping) else ():
        if name in box.free.names and hasattr(prior, "support") and hasattr(prior, "logpdf"):
            places = _prior(name, prior, box).places
            least, most = (np.ravel(end) for end in prior.support())
            is_pinned = low[places] == high[places]
            low[places] = np.maximum(low[places], least)
            high[places] = np.minimum(high[places], most)
            if not np.where(is_pinned, low[places] == high[places], (low < high)[places]).all():
                raise _impossible(str(name))
    if np.array_equal(low, box.low) and np.array_equal(high, box.high):
        return box
    return Box(box.system, bounds_of(box, low, high))


def bounds_of(box: Box, low: np.ndarray, high: np.ndarray) -> dict[str, tuple[ArrayLike, ...]]:
    """Two vectors of free values, as `Box` takes its bounds."""

    def shaped(i: int, vector: np.ndarray) -> np.ndarray:
        shapes = box.free.layouts[i].shapes
        return vector[box.owners == i].reshape(shapes[0] if len(shapes) == 1 else -1)

    return {name: (shaped(i, low), shaped(i, high)) for i, name in enumerate(box.free.names)}


def _prior(key: str | tuple[str, ...], prior: object, box: Box) -> Prior:
    names = key if isinstance(key, tuple) else (key,)
    for name in names:
        if name not in box.free.names:
            raise ValueError(f"In priors: {unknown_name(name, box.free.names, 'free parameter')}")
    log_density = getattr(prior, "logpdf", prior)
    is_a_family = hasattr(prior, "freeze")
    if not callable(log_density) or is_a_family:
        raise TypeError(
            f"The prior of {key!r} must be a continuous distribution with its numbers given, such "
            f"as scipy.stats.norm(1, 0.2), or a function that gives its log density, not {prior!r}."
        )
    named = box.free.named(np.arange(len(box)))
    places = [np.ravel(leaf) for name in names for leaf in jax.tree.leaves(named[name])]
    return Prior(names, log_density, np.concatenate(places))


def _impossible(name: str) -> ValueError:
    return ValueError(
        f"The prior of {name} is 0 everywhere within the bounds. Widen them, or check the prior: "
        "SciPy's uniform(a, b) runs from a to a + b, and a function must give the log density."
    )
