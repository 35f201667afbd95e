"""Density-dependent recruitment with a threshold age for harvest, after Reed (1980)."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from impulsive import Every, Jump, System
from impulsive.models._leslie import for_each_class, vital_rates


def _grown(v: Array, p: Any) -> Array:
    newborn = (p["fecundity"] * v).sum()
    recruits = newborn * p["alpha"] * jnp.exp(-p["beta"] * newborn)
    aged = jnp.concatenate([recruits[None], p["survival"] * v[:-1]])
    return aged.at[-1].add(p["last_survival"] * v[-1]) if "last_survival" in p else aged


def _spared(p: Any) -> Array:
    return jnp.arange(1, len(p["fecundity"]) + 1) < p["age"]


_YEAR = Jump(
    Every(1),
    lambda t, v, p: jnp.where(_spared(p), _grown(v, p), 0),
    payoff=lambda t, v, p: jnp.where(_spared(p), 0, p["weights"] * _grown(v, p)).sum(),
    name="harvest",
)


class ThresholdHarvest(System):
    """An age-structured stock from which everything of a threshold age or more is taken each year.

    The state is the stock of each class, 1, 2, ..., after harvest. It bears N young, of which a
    share alpha exp(-beta N) enters class 1, while the others age. Then the harvest takes classes
    `age` and up, and their weight is the payoff. The methods are closed forms.

    Parameters
    ----------
    fecundity, survival
        As for `leslie_matrix`. The survival in an open last class is the parameter `last_survival`.
    weights : a number, or one for each class
    alpha, beta : float
    age : int
    """

    ranges: ClassVar = {
        "fecundity": "[0, inf)",
        "survival": "[0, 1]",
        "last_survival": "[0, 1)",
        "weights": "[0, inf)",
        "alpha": "(0, 1]",
        "beta": "(0, inf)",
        "age": "[1, inf]",
    }

    def __init__(
        self,
        fecundity: Any,
        survival: Any,
        weights: Any,
        alpha: ArrayLike,
        beta: ArrayLike,
        age: float,
    ) -> None:
        births, survives, stays = vital_rates(fecundity, survival)
        weights = for_each_class(weights, len(births), "weights")
        rates = {"fecundity": births, "survival": survives, "weights": weights}
        rates |= {"last_survival": stays} if stays else {}
        super().__init__(None, [_YEAR], rates | {"alpha": alpha, "beta": beta, "age": age})

    @jax.jit
    def births_per_recruit(self) -> Array:
        """R0, over a lifetime under this harvest."""
        return (self.params["fecundity"] * self._survivorship()).sum()

    @jax.jit
    def newborn(self) -> Array:
        """N at the equilibrium: ln(alpha R0)/beta, or 0 if alpha R0 <= 1."""
        p = self.params
        return jnp.log(jnp.maximum(p["alpha"] * self.births_per_recruit(), 1)) / p["beta"]

    @jax.jit
    def stock(self) -> Array:
        """Each class at the equilibrium, after harvest."""
        births = self.births_per_recruit()
        return self._survivorship() * self.newborn() / jnp.where(births > 0, births, 1)

    @jax.jit
    def sustained_yield(self) -> Array:
        """The weight taken each year at the equilibrium."""
        p = self.params
        return jnp.where(_spared(p), 0, p["weights"] * _grown(self.stock(), p)).sum()

    @jax.jit
    def is_stable(self) -> Array:
        """Whether the equilibrium attracts. If not, the stock cycles or is chaotic around it."""
        p = self.params
        crowding = p["beta"] * self.newborn()
        first = p["fecundity"] * p["alpha"] * jnp.exp(-crowding) * (1 - crowding)
        jacobian = jnp.vstack([first, jnp.diag(p["survival"], -1)[1:]])
        jacobian = jacobian.at[-1, -1].add(p.get("last_survival", 0)) * _spared(p)[:, None]
        return jnp.abs(jnp.linalg.eigvals(jacobian)).max() < 1

    def best_age(self, marketable: float = 0.0) -> int:
        """The threshold with the best equilibrium yield, among classes of at least this weight."""
        ages = 1 + np.flatnonzero(np.asarray(self.params["weights"]) >= marketable)
        yields = [float(self.replace(age=age).sustained_yield()) for age in ages]
        if max(yields, default=0) <= 0:
            raise ValueError(
                f"This population cannot sustain any harvest of animals that weigh {marketable} or "
                "more. Check the weights, and that alpha R0 exceeds 1."
            )
        return int(ages[np.argmax(yields)])

    def _survivorship(self) -> Array:
        reaching = jnp.cumprod(jnp.concatenate([jnp.ones(1), self.params["survival"]]))
        years = reaching.at[-1].divide(1 - self.params.get("last_survival", 0))
        return jnp.where(_spared(self.params), years, 0)
