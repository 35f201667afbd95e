"""A logistic stock harvested by effort or by quota, after Milner-Gulland and Rowcliffe (2007)."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from continuous._growth import crowded_growth, logistic_growth
from impulsive import Jump, System, When


def _catch_rate(t: Array, x: Array, p: Any) -> Array:
    return p["q"] * p["E"] * x


def _fished(t: Array, x: Array, p: Any) -> Array:
    return logistic_growth(t, x, p) - _catch_rate(t, x, p)


class Schaefer(System):
    """x' = r x (1 - x/K) - q E x, where the catch rate q E x is the payoff rate."""

    ranges: ClassVar = {"r": "(0, inf)", "K": "(0, inf)", "q": "(0, inf)", "E": "[0, inf]"}

    def __init__(self, r: ArrayLike, K: ArrayLike, q: ArrayLike, E: ArrayLike) -> None:
        super().__init__(_fished, params={"r": r, "K": K, "q": q, "E": E}, payoff_rate=_catch_rate)

    def trajectory(self, t: ArrayLike, x0: ArrayLike) -> Array:
        """Logistic growth at the rate r - q E."""
        r, K, q, E = self.params.values()
        return crowded_growth(t, x0, r - q * E, r / K)

    def stock(self) -> Array:
        """The stable equilibrium: K (1 - q E/r), or 0 from the critical effort up."""
        r, K, q, E = self.params.values()
        return K * jnp.maximum(1 - q * E / r, 0)

    def sustained_yield(self) -> Array:
        """The catch rate there. Against E, it is the dome of the yield-effort curve."""
        return (
            self.params["q"] * jnp.minimum(self.params["E"], self.critical_effort()) * self.stock()
        )

    def critical_effort(self) -> Array:
        """r/q."""
        return jnp.asarray(self.params["r"] / self.params["q"])

    def effort_for(self, stock: ArrayLike) -> Array:
        """The effort that holds the stock at this level."""
        return self.critical_effort() * (1 - jnp.asarray(stock) / self.params["K"])

    def msy(self) -> Array:
        """r K/4, the maximum sustainable yield, at a stock of K/2."""
        return jnp.asarray(self.params["r"] * self.params["K"] / 4)

    def msy_effort(self) -> Array:
        """r/(2 q)."""
        return self.critical_effort() / 2

    def open_access_stock(self, price: ArrayLike, cost: ArrayLike) -> Array:
        """cost/(price q), at which effort just pays for itself; K if it never does."""
        return jnp.minimum(jnp.asarray(cost) / (price * self.params["q"]), self.params["K"])

    def most_profitable_stock(self, price: ArrayLike, cost: ArrayLike) -> Array:
        """Halfway between the open-access stock and K."""
        return (self.params["K"] + self.open_access_stock(price, cost)) / 2


def _has_collapsed(x: Array, p: Any) -> Array:
    return (x == 0) & (p["h"] > 0)


def _under_quota(t: Array, x: Array, p: Any) -> Array:
    # A collapsed stock has a rate of 0 either way; -r x tells `equilibrium` that it is stable.
    return jnp.where(_has_collapsed(x, p), -p["r"] * x, logistic_growth(t, x, p) - p["h"])


def _quota_taken(t: Array, x: Array, p: Any) -> Array:
    return jnp.where(x == 0, 0, p["h"])


_COLLAPSE = Jump(
    When(lambda t, x, p: x, direction=-1, at_start=True),
    lambda t, x, p: jnp.zeros_like(x),
    name="collapse",
)


class Quota(System):
    """x' = r x (1 - x/K) - h, where the quota h is the payoff rate.

    If the stock reaches 0, the jump "collapse" fires; the catch stops, and the stock stays 0.
    """

    ranges: ClassVar = {"r": "(0, inf)", "K": "(0, inf)", "h": "[0, inf)"}

    def __init__(self, r: ArrayLike, K: ArrayLike, h: ArrayLike) -> None:
        params = {"r": r, "K": K, "h": h}
        super().__init__(_under_quota, [_COLLAPSE], params, payoff_rate=_quota_taken)

    def msy(self) -> Array:
        """r K/4, the largest quota with an equilibrium."""
        return jnp.asarray(self.params["r"] * self.params["K"] / 4)

    def equilibria(self) -> tuple[Array, Array]:
        """The lower, unstable one and the upper, stable one. Both are NaN above the MSY."""
        r, K, h = self.params.values()
        upper = K / 2 * (1 + jnp.sqrt(1 - h / self.msy()))
        return h * K / (r * upper), upper

    def extinction_time(self, x0: ArrayLike) -> Array:
        """When a stock that starts at x0 reaches 0; infinite if it never does."""
        return self._extinction_time(jnp.asarray(x0))

    @jax.jit
    def _extinction_time(self, x0: Array) -> Array:
        r, K, h = self.params.values()
        D, rise, run = r * (r - 4 * h / K), 2 * r * x0 / K, 2 * r * (2 * h - r * x0) / K
        # The sum of two arctangents is one; for D > 0 it turns hyperbolic, and at D = 0 rational.
        near = (jnp.abs(D) * rise**2 < 1e-8 * run**2) & (run > 0)
        w, safe_run = (
            jnp.sqrt(jnp.abs(jnp.where(near | (D == 0), 1, D))),
            jnp.where(run > 0, run, 1),
        )
        doomed = (D < 0) | ((run > 0) & (D * rise**2 < run**2))
        circular = jnp.arctan2(w * rise, run)
        hyperbolic = jnp.arctanh(jnp.where(doomed & (D > 0) & ~near, w * rise / safe_run, 0))
        rational = rise / safe_run * (1 + D * (rise / safe_run) ** 2 / 3)
        time = 2 * jnp.where(near, rational, jnp.where(D < 0, circular, hyperbolic) / w)
        return jnp.where(x0 <= 0, 0, jnp.where(doomed, time, jnp.inf))
