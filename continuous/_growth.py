"""Growth without harvest."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from impulsive import System


def _exponential(t: Array, x: Array, p: Any) -> Array:
    return (p["births"] - p["deaths"]) * x


def logistic_growth(t: Array, x: Array, p: Any) -> Array:
    return p["r"] * x * (1 - x / p["K"])


def crowded_growth(t: ArrayLike, x0: ArrayLike, rate: Array, crowding: Array) -> Array:
    """The solution of x' = rate x - crowding x^2, for a rate of either sign or 0."""
    return _crowded_growth(jnp.asarray(t), jnp.asarray(x0), rate, crowding)


@jax.jit
def _crowded_growth(t: Array, x0: Array, rate: Array, crowding: Array) -> Array:
    z = jnp.where(rate > 0, -rate, rate) * t
    small = jnp.abs(z) < 1e-4
    mean = jnp.where(small, 1 + z / 2 + z**2 / 6 + z**3 / 24, jnp.expm1(z) / jnp.where(small, 1, z))
    bottom = jnp.where(rate > 0, jnp.exp(z), 1) + crowding * x0 * t * mean
    return x0 * jnp.where(rate > 0, 1, jnp.exp(z)) / jnp.where(bottom == 0, 1, bottom)


class Malthus(System):
    """x' = (births - deaths) x. Its one equilibrium, 0, is stable if deaths exceed births."""

    ranges: ClassVar = {"births": "[0, inf)", "deaths": "[0, inf)"}

    def __init__(self, births: ArrayLike, deaths: ArrayLike) -> None:
        super().__init__(_exponential, params={"births": births, "deaths": deaths})

    def growth_rate(self) -> Array:
        """births - deaths."""
        return jnp.asarray(self.params["births"] - self.params["deaths"])

    def trajectory(self, t: ArrayLike, x0: ArrayLike) -> Array:
        """x0 exp((births - deaths) t)."""
        return jnp.exp(self.growth_rate() * jnp.asarray(t)) * x0


class Logistic(System):
    """x' = r x (1 - x/K)."""

    ranges: ClassVar = {"r": "(0, inf)", "K": "(0, inf)"}

    def __init__(self, r: ArrayLike, K: ArrayLike) -> None:
        super().__init__(logistic_growth, params={"r": r, "K": K})

    def trajectory(self, t: ArrayLike, x0: ArrayLike) -> Array:
        """K x0/(x0 + (K - x0) exp(-r t))."""
        r, K = self.params.values()
        return crowded_growth(t, x0, r, r / K)

    def equilibria(self) -> tuple[Array, Array]:
        """The unstable one, 0, and the stable one, K."""
        K = jnp.asarray(self.params["K"])
        return jnp.zeros_like(K), K
