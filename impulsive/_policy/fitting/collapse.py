"""Short series, whose estimated sigma can fall to 0 while the parameters bend to pass through them.

The likelihood is then unbounded, and its maximum means nothing. Such a series is known by its
leverage (Hoaglin and Welsch, Amer. Statist. 32, 1978), which leaves it few degrees of freedom.
"""

from typing import NamedTuple

import numpy as np

from impulsive._policy.fitting.errors import NOWHERE
from impulsive._policy.fitting.likelihood import Likelihood

_FEW = 2  # degrees of freedom: with fewer, a sigma is often under a third of the truth by chance
_NONE_LEFT = 0.5
_IGNORED = 1e3  # a sigma so many times the series' size gives it no say in shared parameters
_SHRUNK = 2  # times, that a series may reduce its own scatter by pulling the fit towards itself


class Collapse(NamedTuple):
    series: int  # among those that are used
    sigma: float | None  # to use in its place; None if the other series cannot supply one


def collapses_in(model: Likelihood, z: np.ndarray) -> list[Collapse]:
    is_free = np.bincount(model.series, model.errors.places != NOWHERE) > 0
    freedom = _freedom(model, z)
    suspects = np.flatnonzero((model.is_estimated | is_free) & (freedom < _FEW)).tolist()
    if len(model.counts) == 1 or not len(suspects):
        return []
    exact = [Collapse(i, None) for i in suspects if freedom[i] < _NONE_LEFT]
    if len(suspects) == len(model.counts):
        return exact
    aside = model.holding({i: _IGNORED * np.sqrt(model.sizes[i]) for i in suspects})
    alone = aside.descend(z).z
    left = _freedom(aside, alone)
    scatter = aside.variances(aside.at(alone)[0]) * model.counts / np.maximum(left, _NONE_LEFT)
    own = model.variances(model.at(z)[0])
    # So few points can lie close to the fit by chance, so they are not trusted more than the rest.
    usual = np.delete(aside.variances(aside.at(alone)[0]) / model.sizes, suspects).mean()
    scatter = np.maximum(scatter, usual * model.sizes)
    mended = {
        i: Collapse(i, float(np.sqrt(scatter[i])))
        for i in suspects
        if model.is_estimated[i] and scatter[i] > _SHRUNK**2 * own[i]
    }
    return list(({collapse.series: collapse for collapse in exact} | mended).values())


def describe_collapse(collapse: Collapse, model: Likelihood) -> str:
    key = (model.seen.keys or ())[model.used[collapse.series]]
    outcome = "so the fit passes through them, and the standard errors are too small"
    if collapse.sigma is not None:
        outcome = f"so it was set to {collapse.sigma:.3g}, from the other series and their fit"
    return (
        f"The {model.counts[collapse.series]} points of the series {key!r} are too few to estimate "
        f"its sigma, which falls towards 0, {outcome}. Give it with sigma={{{key!r}: ...}}."
    )


def _freedom(model: Likelihood, z: np.ndarray) -> np.ndarray:
    """For each series, its points less their leverage."""
    box = model.box
    jacobian = model.at(z)[1][:, (z > box.z_low) & (z < box.z_high)]
    jacobian = jacobian / np.sqrt(model.variances_at(z))[:, None]
    lengths = np.linalg.norm(jacobian, axis=0)
    jacobian = jacobian[:, lengths > 0] / lengths[lengths > 0]
    basis, singular, _ = np.linalg.svd(jacobian, full_matrices=False)
    leverage = (basis[:, singular > 1e-10] ** 2).sum(1)
    return model.counts - np.bincount(model.series, leverage)
