"""The priors of a production model.

Each is a density of a positive quantity, and counts as the density of its log, on which scale the
fit is made. So a lognormal prior pulls towards its median, as in Pedersen and Berg (2017).
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from continuous._production import Params, growth_rate

Given = Mapping[str, Any]

# Theirs: the median of a lognormal, whose log has this standard deviation.
_MEDIANS = {"shape": 2.0, "index_ratio": 1.0, "catch_ratio": 1.0}
_SPREAD = 2.0

_DERIVED: dict[str, Callable[[Params], Any]] = {
    "r": lambda p: growth_rate(p, np),
    "q": lambda p: p["unfished_index"] / p["K"],
    "index_ratio": lambda p: p["index_error"] / p["stock_noise"],
    "catch_ratio": lambda p: p["catch_error"] / p["fishing_noise"],
}
_SIZES = "stock_noise", "fishing_noise", "catch_error", "index_error"
_NAMES = "msy", "K", "shape", "initial", *_SIZES, *_DERIVED


class Beliefs(NamedTuple):
    """The log density of all the free parameters together."""

    names: tuple[str, ...]  # of its arguments
    held: dict[str, float]
    given: Given

    def __call__(self, *values: Any) -> float:
        p = self.held | dict(zip(self.names, values, strict=True))
        total = 0.0
        for name, median in _MEDIANS.items():
            if name not in self.given and name not in self.held:
                total -= np.sum((np.log(value_of(name, p) / median) / _SPREAD) ** 2) / 2
        for name, prior in self.given.items():
            if prior is not None:
                log_density: Any = getattr(prior, "logpdf", prior)
                value = value_of(name, p)
                total += np.sum(log_density(value) + np.log(value))
        return total


def value_of(name: str, p: Params) -> Any:
    return _DERIVED[name](p) if name in _DERIVED else p[name]


def checked_priors(priors: Given | None, shape: float | None) -> Given:
    if priors is not None and not isinstance(priors, Mapping):
        raise TypeError(
            'priors must be a dict, as in {"r": scipy.stats.lognorm(0.5, scale=0.3)}, not '
            f"{priors!r}."
        )
    for name, prior in (priors or {}).items():
        if name not in _NAMES:
            raise ValueError(f"There is no {name!r} to have a prior. The names are {list(_NAMES)}.")
        if prior is None:
            continue
        if name == "shape" and shape is not None:
            raise ValueError(
                "The shape is given, so it cannot have a prior. Leave out one of them."
            )
        if not callable(getattr(prior, "logpdf", prior)) or hasattr(prior, "freeze"):
            raise TypeError(
                f"The prior of {name!r} must be a distribution with its numbers given, such as "
                "scipy.stats.lognorm(0.5, scale=0.3), or a function that gives its log density, "
                f"not {prior!r}."
            )
    return dict(priors or {})


def support_of(prior: Any) -> tuple[Any, Any]:
    return prior.support() if hasattr(prior, "support") else (0, np.inf)


def within_priors(
    given: Given, start: dict[str, Any], bounds: dict[str, tuple[Any, Any]], held: Params
) -> tuple[dict[str, Any], dict[str, tuple[Any, Any]]]:
    """A start at their medians, and bounds that leave out what they forbid."""
    start, bounds = dict(start), dict(bounds)
    medians = {name: x.median() for name, x in given.items() if hasattr(x, "median")}
    for name in filter(bounds.__contains__, given):
        least, most = support_of(given[name])
        low, high = np.maximum(bounds[name][0], least), np.minimum(bounds[name][1], most)
        if not np.all(low < high):
            raise ValueError(
                f"The prior of {name} is 0 everywhere from {bounds[name][0]:.3g} to "
                f"{bounds[name][1]:.3g}, where it is sought. Check its units: SciPy's "
                "uniform(a, b) runs from a to a + b."
            )
        bounds[name] = low, high
        start[name] = np.clip(medians.get(name, start[name]) + 0 * start[name], low, high)
    # Each of these is in proportion, or in inverse proportion, to a parameter that can make it so.
    levers = {"r": ("msy", 1) if "K" in given else ("K", -1), "q": ("unfished_index", 1)}
    levers |= {"index_ratio": ("index_error", 1), "catch_ratio": ("catch_error", 1)}
    for name, (lever, power) in levers.items():
        if np.all(medians.get(name, 0) > 0):
            factor = medians[name] / value_of(name, {**held, **start})
            start[lever] = np.clip(start[lever] * factor**power, *bounds[lever])
    for name, prior in given.items():
        if not np.all(support_of(prior)[1] > 0):
            raise ValueError(
                f"The prior of {name} is 0 everywhere above 0, and {name} is positive."
            )
    return start, bounds
