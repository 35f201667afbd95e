"""A stock with a refugium, in discrete time, after Joshi and Gadgil (1991)."""

from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from impulsive import Every, Jump, System, threshold

# For each growth law: the factor B'/B, and the stock at which a surviving share u cancels it.
_GROWTH: dict[str, tuple[Callable[..., Array], Callable[..., Array]]] = {
    "logistic": (
        lambda B, p: p["r"] * jnp.maximum(1 - B, 0),
        lambda u, p: 1 - 1 / (p["r"] * u),
    ),
    "skewed": (
        lambda B, p: p["r"] * jnp.maximum(1 - B, 0) ** p["g"],
        lambda u, p: 1 - (p["r"] * u) ** (-1 / p["g"]),
    ),
    "beverton-holt": (
        lambda B, p: p["r"] / (1 + (p["r"] - 1) * B),
        lambda u, p: (p["r"] * u - 1) / (p["r"] - 1),
    ),
    "ricker": (
        lambda B, p: jnp.exp(p["r"] * (1 - B)),
        lambda u, p: 1 + jnp.log(u) / p["r"],
    ),
}

# For each harvest law: the share of the exposed stock that escapes an effort, and the inverse.
_HARVEST: dict[str, tuple[Callable[..., Array], Callable[..., Array]]] = {
    "exponential": (lambda E: jnp.exp(-E), lambda share: -jnp.log(share)),
    "saturating": (lambda E: 1 / (1 + jnp.asarray(E)), lambda share: 1 / share - 1),
}


class Laws(NamedTuple):
    """How the stock grows, and how effort turns into catch."""

    growth: str
    harvest: str


def _laws_named(growth: str, harvest: str) -> Laws:
    for name, law, known in ("growth", growth, _GROWTH), ("harvest", harvest, _HARVEST):
        if law not in known:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, known))}, not {law!r}.")
    return Laws(growth, harvest)


def _escapement(laws: Laws, E: Array, alpha: Array) -> Array:
    return alpha + (1 - alpha) * _HARVEST[laws.harvest][0](E)


def grow_and_take(laws: Laws, B: Array, E: Array, alpha: Array, p: Any) -> tuple[Array, Array]:
    """The next stock, and the harvest less its cost."""
    grown, u = B * _GROWTH[laws.growth][0](B, p), _escapement(laws, E, alpha)
    return u * grown, (1 - u) * grown - _cost(E, p)


def _cost(E: Array, p: Any) -> Array:
    return p["cost"] * jnp.where(jnp.isinf(E) & (p["cost"] == 0), 0, E)


@cache
def _jumps(laws: Laws, seasonal: bool) -> list[Jump]:
    def step(t: Array, B: Array, p: Any) -> tuple[Array, Array]:
        is_open = (jnp.round(t) - 1) % (p["U"] + p["V"]) < p["U"] if seasonal else True
        return grow_and_take(laws, B, jnp.where(is_open, p["E"], 0), p["alpha"], p)

    harvest = Jump(Every(1), lambda *a: step(*a)[0], payoff=lambda *a: step(*a)[1], name="harvest")
    # This marker gives `periodic_orbit` the length of the whole cycle.
    return (
        [harvest, Jump(Every(lambda p: p["U"] + p["V"]), name="cycle")] if seasonal else [harvest]
    )


class Refugium(System):
    """Each step the stock B grows to B', and effort E harvests all but a protected fraction of it.

    By default B' = r B (1 - B) and the harvest, which is the payoff, is (1 - alpha) B' (1 - e^-E).
    The methods are closed forms, in JAX, for a harvest at every step unless they say otherwise.

    Parameters
    ----------
    r, E, alpha
        The growth rate; the effort, which may be infinite; and the protected fraction.
    growth : {"logistic", "skewed", "beverton-holt", "ricker"}
        B' = r B (1 - B), r B (1 - B)^g, r B/(1 + (r - 1) B) or B exp(r (1 - B)).
    g : float
        The exponent of the skewed law.
    harvest : {"exponential", "saturating"}
        Effort takes 1 - exp(-E) or E/(1 + E) of the exposed stock.
    cost : float
        `cost * E` comes off each harvest.
    season : (U, V), optional
        U steps of harvest, then V of rest: whole numbers, which become parameters.
    """

    ranges: ClassVar = {
        "r": "(0, inf)",
        "E": "[0, inf]",
        "alpha": "[0, 1]",
        "cost": "[0, inf)",
        "g": "(0, inf)",
        "U": "[1, inf)",
        "V": "[0, inf)",
    }
    _laws: Laws

    def __init__(
        self,
        r: ArrayLike,
        E: ArrayLike,
        alpha: ArrayLike = 0.0,
        *,
        growth: str = "logistic",
        g: ArrayLike | None = None,
        harvest: str = "exponential",
        cost: ArrayLike = 0.0,
        season: tuple[int, int] | None = None,
    ) -> None:
        vars(self)["_laws"] = laws = _laws_named(growth, harvest)
        if (g is None) == (growth == "skewed"):
            raise ValueError('The exponent g goes with growth="skewed": give both or neither.')
        params = {"r": r, "E": E, "alpha": alpha, "cost": cost} | ({} if g is None else {"g": g})
        if season is not None:
            if len(season) != 2 or any(
                isinstance(n, float | np.floating) and n % 1 for n in season
            ):
                raise ValueError(f"season must be two whole numbers, (U, V), not {season!r}.")
            params |= {"U": season[0], "V": season[1]}
        super().__init__(None, _jumps(laws, season is not None), params)

    def escapement(self) -> Array:
        """u, the share of the grown stock that a harvest leaves."""
        return _escapement(self._laws, self.params["E"], self.params["alpha"])

    def persists(self) -> Array:
        """Whether a small stock grows: r u > 1, or with closed seasons r^(U + V) u^U > 1."""
        return self.escapement() > self._least_escapement()

    @jax.jit
    def stock(self) -> Array:
        """The equilibrium after harvest, 1 - 1/(r u) by default, or 0. It may be unstable."""
        self._refuse_seasons()
        alive = self.persists()
        u = jnp.where(alive, self.escapement(), 1)
        return jnp.where(alive, _GROWTH[self._laws.growth][1](u, self.params), 0)

    @jax.jit
    def sustained_yield(self) -> Array:
        """H = B (1 - u)/u at the equilibrium, less the cost."""
        p = self.params
        return grow_and_take(self._laws, self.stock(), p["E"], p["alpha"], p)[1]

    @jax.jit
    def critical_effort(self) -> Array:
        """The effort from which the stock dies out: ln r by default; infinite if alpha >= 1/r."""
        return self._effort_for(self._least_escapement())

    def safe_refugium(self) -> Array:
        """The protected fraction above which any effort is safe: 1/r by default."""
        return self._least_escapement()

    def msy(self) -> Array:
        """The greatest sustained harvest, before costs: (r - 1)^2/(4 r) by default."""
        u = self.msy_escapement()
        return jnp.where(u < 1, _GROWTH[self._laws.growth][1](u, self.params) * (1 - u) / u, 0)

    def msy_escapement(self) -> Array:
        """The u that gives it, 2/(1 + r) by default. That is also its alpha at infinite effort."""
        self._refuse_seasons()
        p, (factor, _) = self.params, _GROWTH[self._laws.growth]
        if self._laws.growth == "logistic":
            return jnp.minimum(2 / (1 + p["r"]), 1)
        surplus_slope = lambda s: jax.grad(lambda B: B * factor(B, p) - B)(s.params["B"])
        top = 1 / (1 + p["g"]) if "g" in p else 1.0
        best = threshold(surplus_slope, System(None, params={"B": 0}), "B", (0, top), throw=False)
        return jnp.where(factor(0.0, p) > 1, 1 / factor(best, p), 1)

    def msy_effort(self) -> Array:
        """The effort that gives the MSY at this alpha; infinite if the refugium is too large."""
        return self._effort_for(self.msy_escapement())

    def msy_refugium(self) -> Array:
        """The alpha that gives the MSY at this effort; 0 if the effort is too small."""
        escapes = _escapement(self._laws, self.params["E"], jnp.zeros(()))
        spare = self.msy_escapement() - escapes
        return jnp.where(spare > 0, spare / jnp.where(spare > 0, 1 - escapes, 1), 0)

    def _least_escapement(self) -> Array:
        p = self.params
        steps_per_harvest = 1 + p["V"] / p["U"] if "U" in p else 1.0
        return _GROWTH[self._laws.growth][0](0.0, p) ** -steps_per_harvest

    def _effort_for(self, u: Array) -> Array:
        alpha = self.params["alpha"]
        share = jnp.where(u > alpha, (u - alpha) / jnp.where(alpha < 1, 1 - alpha, 1), 1)
        effort = _HARVEST[self._laws.harvest][1](jnp.minimum(share, 1))
        return jnp.where(u > alpha, effort, jnp.inf)

    def _refuse_seasons(self) -> None:
        if "U" in self.params:
            raise ValueError("With closed seasons this has no closed form. Call periodic_orbit.")
