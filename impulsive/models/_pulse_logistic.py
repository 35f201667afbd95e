"""A logistic stock harvested in pulses, after Córdova and Pinto."""

from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from impulsive import Every, Jump, System, threshold


def _growth(t: Array, x: Array, p: Any) -> Array:
    return p["R"] * x * (1 - x / p["K"])


_HARVEST = Jump(
    Every("s"),
    lambda t, x, p: (1 - p["E"]) * x,
    payoff=lambda t, x, p: p["E"] * x,
    name="harvest",
)


class PulseLogistic(System):
    """x' = R x (1 - x/K), and at t = s, 2s, ... a fraction E is taken, which is the payoff.

    The methods are closed forms, in JAX. In them a = exp(R s), and M = a (1 - E) is the factor by
    which a small stock grows over one cycle.
    """

    ranges: ClassVar = {"R": "(0, inf)", "K": "(0, inf)", "E": "[0, 1]", "s": "(0, inf)"}

    def __init__(self, R: ArrayLike, K: ArrayLike, E: ArrayLike, s: ArrayLike) -> None:
        super().__init__(_growth, [_HARVEST], {"R": R, "K": K, "E": E, "s": s})

    def net_growth(self) -> Array:
        """M, which is also the multiplier of the zero orbit. The stock persists if M > 1."""
        return jnp.exp(self._log_growth())

    def trajectory(self, t: ArrayLike, x0: ArrayLike, side: str = "right") -> Array:
        """The stock at times t >= 0. At a harvest it is the one after, or before if side="left"."""
        return self._trajectory(jnp.asarray(t), jnp.asarray(x0), side)

    @jax.jit
    def cycle_start(self) -> Array:
        """x* = K (M - 1)/(a - 1), the stock just after a harvest in the long run; 0 if M <= 1."""
        R, K, E, s = self.params.values()
        return K * jnp.maximum(1 + E / jnp.expm1(-R * s), 0) * (E < 1)

    def cycle(self, t: ArrayLike, side: str = "right") -> Array:
        """The periodic solution that every positive stock tends to."""
        return self._cycle(jnp.asarray(t), side)

    def multiplier(self) -> Array:
        """The Floquet multiplier of that solution: 1/M, or M if it is extinction."""
        return jnp.exp(-jnp.abs(self._log_growth()))

    def convergence_bound(self, k: ArrayLike, x0: ArrayLike) -> Array:
        """A bound on the distance from the cycle between harvests k and k + 1, for M > 1."""
        R, _, _, s = self.params.values()
        start, growth = self.cycle_start(), jnp.expm1(jnp.asarray(k) * self._log_growth())
        bound = jnp.exp(R * s) * jnp.abs(x0 - start) / (1 + x0 / start * growth)
        return jnp.where(start > 0, bound, jnp.nan)

    @jax.jit
    def catch_per_cycle(self) -> Array:
        """E x*/(1 - E)."""
        E = self.params["E"]
        return E * self.cycle_start() / jnp.where(E < 1, 1 - E, 1)

    def mean_yield(self) -> Array:
        """H(E, s), the long-run catch per unit of time."""
        return self.catch_per_cycle() / self.params["s"]

    def critical_effort(self) -> Array:
        """1 - exp(-R s): from this fraction up, the stock dies out."""
        return -jnp.expm1(-self.params["R"] * self.params["s"])

    def best_effort(self) -> Array:
        """1 - exp(-R s/2), the fraction with the greatest yield at this period."""
        return -jnp.expm1(-self.params["R"] * self.params["s"] / 2)

    def best_yield(self) -> Array:
        """(K/s) tanh(R s/4), the yield at the best fraction. It rises to R K/4 as s falls."""
        R, K, _, s = self.params.values()
        return K / s * jnp.tanh(R * s / 4)

    def best_period(self, cost: ArrayLike) -> Array:
        """The s that maximises (K tanh(R s/4) - cost)/s.

        It is 0 with no cost per harvest, and infinite if the cost is K or more.
        """
        R, K, _, _ = self.params.values()
        return 4 / R * _best_quarter_growth(jnp.asarray(cost) / K)

    def best_escapement(self, discount: ArrayLike = 0.0) -> Array:
        """The stock to leave after each pulse but the last, if each may take its own fraction.

        It is K (exp((R - d) s/2) - 1)/(a - 1) for a discount rate d, and 0 if d >= R. A stock that
        is under it is left to grow.
        """
        R, K, _, s = self.params.values()
        half = jnp.maximum(R - discount, 0) * s / 2
        return K * jnp.exp(half - R * s) * jnp.expm1(-half) / jnp.expm1(-R * s)

    @partial(jax.jit, static_argnums=3)
    def _trajectory(self, t: Array, x0: Array, side: str) -> Array:
        k = jnp.maximum(self._harvests_by(t, side), 0)
        return self._regrown(self._after_harvests(k, x0), t - k * self.params["s"])

    @partial(jax.jit, static_argnums=2)
    def _cycle(self, t: Array, side: str) -> Array:
        since = t - self._harvests_by(t, side) * self.params["s"]
        return self._regrown(self.cycle_start(), since)

    @jax.jit
    def _log_growth(self) -> Array:
        R, _, E, s = self.params.values()
        return jnp.where(E < 1, R * s + jnp.log1p(-jnp.where(E < 1, E, 0)), -1e4)

    @partial(jax.jit, static_argnums=2)
    def _harvests_by(self, t: Array, side: str) -> Array:
        if side not in ("left", "right"):
            raise ValueError(f'side must be "left" or "right", not {side!r}.')
        periods = t / self.params["s"]
        rounding = 8 * jnp.finfo(periods.dtype).eps * jnp.abs(periods)
        return (
            jnp.floor(periods + rounding) if side == "right" else jnp.ceil(periods - rounding) - 1
        )

    @jax.jit
    def _after_harvests(self, k: Array, x0: Array) -> Array:
        """K x0 M^k/(K + x0 (a - 1) G), with G = (M^k - 1)/(M - 1), kept from overflow."""
        R, K, E, s = self.params.values()
        grows = self._log_growth() > 0
        decay = jnp.where(grows, -self._log_growth(), self._log_growth())
        power, series = jnp.exp(k * decay), k * _exprel(k * decay) / _exprel(decay)
        crowding = -jnp.expm1(-R * s) * jnp.where(grows | (E == 1), 1, jnp.exp(decay))
        crowding = crowding / jnp.where(E < 1, 1 - E, 1) * series * x0 / K
        bottom = jnp.where(grows, power, 1) + crowding
        return x0 * jnp.where(grows, 1, power) / jnp.where(bottom > 0, bottom, 1)

    @jax.jit
    def _regrown(self, x: Array, time: Array) -> Array:
        R, K, _, _ = self.params.values()
        bottom = jnp.exp(-R * time) - jnp.expm1(-R * time) * x / K
        return x / jnp.where(bottom > 0, bottom, 1)


@jax.jit
def _best_quarter_growth(share: Array) -> Array:
    """The u = R s/4 that maximises (tanh u - share)/u."""
    inner = jnp.where((share > 0) & (share < 1), share, 0.5)

    def slope(scaled: System) -> Array:
        u = scaled.params["u"]
        series = u**3 * (2 / 3 - 8 / 15 * u**2)
        return jnp.where(u < 1e-3, series, jnp.tanh(u) - u / jnp.cosh(u) ** 2) - inner

    best = threshold(slope, System(None, params={"u": 1}), "u", (0, 50))
    return jnp.where(share <= 0, 0, jnp.where(share >= 1, jnp.inf, best))


def _exprel(z: Array) -> Array:
    """(exp(z) - 1)/z, smooth through 0."""
    small = jnp.abs(z) < 1e-3
    safe = jnp.where(small, 1, z)
    return jnp.where(
        small, 1 + z / 2 * (1 + z / 3 * (1 + z / 4 * (1 + z / 5))), jnp.expm1(safe) / safe
    )
