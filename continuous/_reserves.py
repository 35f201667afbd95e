"""Flaaten and Mjølhus's two models of a reserve, with what is known of them exactly.

The closed forms work with the densities d1 = S1/m and d2 = S2/(1 - m), which stay finite at the
ends of m's range.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from continuous._patches import FISHED, RANGES, catch_rate, stiff_solver
from continuous._roots import falling_root
from impulsive import System


class _Reserve(System):
    ranges: ClassVar = RANGES | {"E": "[0, inf]"}
    _model: ClassVar[str]

    def __init__(self, r: ArrayLike, gamma: ArrayLike, m: ArrayLike, E: ArrayLike) -> None:
        params = {"r": r, "gamma": gamma, "m": m, "E": E}
        super().__init__(
            FISHED[self._model], (), params, payoff_rate=catch_rate, solver=stiff_solver()
        )

    @jax.jit
    def stock(self) -> Array:
        """The equilibrium (S1, S2) that every positive stock tends to, on the last axis."""
        _, _, m, E = self._arrays()
        d1, d2 = self._densities()
        alive, untouched = self.critical_effort() > E, (m == 1) | (E == 0)
        d1, d2 = (jnp.where(untouched, 1, jnp.where(alive | (d > 0), d, 0)) for d in (d1, d2))
        return jnp.stack([m * d1, (1 - m) * d2], axis=-1)

    @jax.jit
    def sustained_yield(self) -> Array:
        """The catch rate at that equilibrium."""
        stock = self.stock()
        return self.surplus(stock[..., 0], stock[..., 1])

    def critical_effort(self) -> Array:
        """E_c = 1 + m/(gamma/m - 1), from which the stock dies out; infinite if m >= gamma."""
        return _effort_for_loss(1.0, *self._arrays()[1:3])

    def surplus(self, S1: ArrayLike, S2: ArrayLike) -> Array:
        """The growth of both stocks together, which is the yield that holds them there."""
        raise NotImplementedError

    @jax.jit
    def _densities(self) -> tuple[Array, Array]:
        raise NotImplementedError

    def _arrays(self) -> list[Array]:
        return list(jnp.broadcast_arrays(*map(jnp.asarray, self.params.values())))


@jax.jit
def _effort_for_loss(loss: ArrayLike, gamma: Array, m: Array) -> Array:
    """The effort under which a sparse stock loses this share of itself per unit of r t."""
    exposed = gamma - m * loss
    finite = (exposed > 0) & (m < 1)
    effort = loss + (m * loss) ** 2 / jnp.where(finite, exposed, 1)
    return jnp.where(finite, effort, jnp.where(m == 0, loss, jnp.inf))


def _floor(eps: ArrayLike) -> Array:
    if isinstance(eps, int | float) and not 0 <= eps < 1:
        raise ValueError(f"eps is a fraction of the carrying capacity, in [0, 1), not {eps}.")
    return jnp.asarray(eps, float)


def _split(E: Array) -> tuple[Array, Array]:
    """E as a ratio of two finite numbers."""
    bottom = 1 / (1 + E)
    return jnp.where(jnp.isinf(E), 1, jnp.where(jnp.isinf(E), 0, E) * bottom), bottom


class ReserveA(_Reserve):
    """Two patches that share one carrying capacity.

    With migration J = gamma (S1/m - S2/(1 - m)), and the yield Y = r E S2/(1 - m) as payoff rate:

        S1' = r (S1 (1 - S1 - S2) - J)
        S2' = r (S2 (1 - S1 - S2) + J) - Y

    At m = 0 it is one fished patch, and at m = 1 one unfished patch. The methods are closed forms.
    """

    _model = "A"

    def surplus(self, S1: ArrayLike, S2: ArrayLike) -> Array:
        """r S (1 - S), with S = S1 + S2: the yield that holds the stocks there."""
        total = jnp.asarray(S1) + jnp.asarray(S2)
        return self.params["r"] * total * (1 - total)

    def reserve_isocline(self, S1: ArrayLike) -> Array:
        """The S2 at which S1 is at rest: S1 (A - S1)/(S1 - al)."""
        al, _, A, _ = self._coefficients()
        return S1 * (A - S1) / (S1 - al)

    def zone_isocline(self, S2: ArrayLike) -> Array:
        """The S1 at which S2 is at rest: S2 (B - S2)/(S2 - be)."""
        _, be, _, B = self._coefficients()
        return S2 * (B - S2) / (S2 - be)

    def case(self) -> tuple[Array, Array]:
        """The paper's (i, j): i is 1, 2 or 3 for A > al, 0 < A < al or A < 0; j likewise for B."""
        al, be, A, B = self._coefficients()
        rank = lambda growth, inflow: jnp.where(inflow < growth, 1, jnp.where(growth > 0, 2, 3))
        return rank(A, al), rank(B, be)

    def precautionary_effort(self, eps: ArrayLike) -> Array:
        """The greatest effort that keeps S1 + S2 >= eps; infinite if m >= gamma/(1 - eps)."""
        return _effort_for_loss(1 - _floor(eps), *self._arrays()[1:3])

    def smallest_reserve(self, eps: ArrayLike = 0.0) -> Array:
        """The least m that keeps S1 + S2 >= eps at this effort; 1 if only full closure does."""
        _, gamma, _, E = self._arrays()
        loss = 1 - _floor(eps)
        excess = jnp.where(loss < E, E - loss, 1)
        m = 2 * gamma / (loss * (1 + jnp.sqrt(1 + 4 * gamma / excess)))
        return jnp.where(loss < E, jnp.minimum(m, 1), 0)

    def _coefficients(self) -> tuple[Array, Array, Array, Array]:
        _, gamma, m, E = self._arrays()
        al, be = gamma / (1 - m), gamma / m
        return al, be, 1 - be, 1 - al - E / (1 - m)

    @jax.jit
    def _densities(self) -> tuple[Array, Array]:
        # 1 - S is the smaller eigenvalue of migration and harvest, and the stocks are its vector.
        _, gamma, m, E = self._arrays()
        effort, scale = _split(E)
        gamma_scaled = gamma * scale
        trace = gamma_scaled + effort * m
        root = jnp.sqrt(trace**2 - 4 * gamma_scaled * effort * m * (1 - m))
        loss = jnp.where(trace > 0, 2 * gamma * effort / jnp.where(trace > 0, trace + root, 1), E)
        bottom = gamma_scaled + effort - jnp.minimum(loss, 1) * (1 - m) * scale
        ratio = jnp.where(bottom > 0, gamma_scaled / jnp.where(bottom > 0, bottom, 1), 1)
        d1 = jnp.maximum(1 - loss, 0) / jnp.maximum(m + (1 - m) * ratio, 1e-300)
        return d1, ratio * d1


class ReserveB(_Reserve):
    """Two patches, each with its own carrying capacity.

    With migration J = gamma (S1/m - S2/(1 - m)), and the yield Y = r E S2/(1 - m) as payoff rate:

        S1' = r (S1 (1 - S1/m) - J)
        S2' = r (S2 (1 - S2/(1 - m)) + J) - Y

    At m = 0 it is one fished patch, and at m = 1 one unfished patch. The methods are closed forms,
    or roots of them.
    """

    _model = "B"

    def surplus(self, S1: ArrayLike, S2: ArrayLike) -> Array:
        """r S1 (1 - S1/m) + r S2 (1 - S2/(1 - m)): the yield that holds the stocks there."""
        r, _, m, _ = self._arrays()
        patch = lambda S, area: S * (1 - S / jnp.where(area > 0, area, 1))
        return r * (patch(jnp.asarray(S1), m) + patch(jnp.asarray(S2), 1 - m))

    def yield_gap(self, S1: ArrayLike, S2: ArrayLike) -> Array:
        """How much more model A yields at the same stocks. It is never negative."""
        r, _, m, _ = self._arrays()
        return r * ((1 - m) * S1 - m * S2) ** 2 / jnp.where((m > 0) & (m < 1), m * (1 - m), 1)

    def reserve_isocline(self, S1: ArrayLike) -> Array:
        """The S2 at which S1 is at rest: (1 - m) S1 (S1 - F)/(gamma m), with F = m - gamma."""
        _, gamma, m, _ = self._arrays()
        return (1 - m) * S1 * (S1 - (m - gamma)) / (gamma * m)

    def zone_isocline(self, S2: ArrayLike) -> Array:
        """The S1 at which S2 is at rest: m S2 (S2 - G)/(gamma (1 - m)), G = 1 - m - gamma - E."""
        _, gamma, m, E = self._arrays()
        return m * S2 * (S2 - (1 - m - gamma - E)) / (gamma * (1 - m))

    def case(self) -> tuple[Array, Array]:
        """The paper's (i, j): i is 1 or 2 for F > 0 or F < 0; j likewise for G."""
        _, gamma, m, E = self._arrays()
        return jnp.where(m > gamma, 1, 2), jnp.where(1 - m - gamma - E > 0, 1, 2)

    def precautionary_effort(self, eps: ArrayLike) -> Array:
        """The greatest effort that keeps S1 + S2 >= eps; infinite if m >= gamma + eps."""
        return self._precautionary_effort(_floor(eps))

    @jax.jit
    def _precautionary_effort(self, eps: Array) -> Array:
        _, gamma, m, _ = self._arrays()
        top, ratio = _holding_effort(eps, gamma, m)
        finite = (ratio > 0) & (m < 1) & ((m < gamma + eps) | (m == 0))
        return jnp.where(finite, top / jnp.where(finite, ratio, 1), jnp.inf)

    def smallest_reserve(self, eps: ArrayLike = 0.0) -> Array:
        """The least m that keeps S1 + S2 >= eps at this effort; 1 if only full closure does."""
        _, gamma, _, E = self._arrays()
        return _least_area(_floor(eps), gamma, E)

    @jax.jit
    def _densities(self) -> tuple[Array, Array]:
        _, gamma, m, E = self._arrays()
        effort, scale = _split(E)

        def zone(d1: Array) -> Array:
            """The d2 at rest beside d1: the positive root of (1 - m) d2^2 - G d2 - gamma d1."""
            G = (1 - m - gamma) * scale - effort
            root = jnp.sqrt(G**2 + 4 * (1 - m) * gamma * d1 * scale**2)
            inflow = 2 * gamma * d1 * scale / jnp.where(G < 0, root - G, 1)
            return jnp.where(
                G < 0, inflow, (G + root) / jnp.where((G < 0) | (m == 1), 1, 2 * (1 - m) * scale)
            )

        growth = lambda d1: m * (1 - d1) - gamma * (1 - zone(d1) / jnp.where(d1 > 0, d1, 1))
        d1 = falling_root(growth, jnp.zeros(()), jnp.ones(()))
        return d1, zone(d1)


@jax.jit
def _least_area(eps: Array, gamma: Array, E: Array) -> Array:
    effort, scale = _split(E)

    def overfishing(m: Array) -> Array:
        top, ratio = _holding_effort(eps, gamma, m)
        return effort * ratio - scale * top

    return falling_root(overfishing, jnp.zeros(()), jnp.minimum(gamma + eps, 1))


@jax.jit
def _holding_effort(eps: Array, gamma: Array, m: Array) -> tuple[Array, Array]:
    """The effort that holds model B at S1 + S2 = eps, as a fraction whose bottom is d2/d1.

    On the reserve's isocline the total is a quadratic in d1.
    """
    pull = m / jnp.maximum(gamma, 1e-100)
    a = (1 - m) * pull
    root = jnp.sqrt((1 - a) ** 2 + 4 * a * eps)
    d1 = jnp.where(
        a < 1, 2 * eps / jnp.where(a < 1, 1 - a + root, 1), (a - 1 + root) / jnp.maximum(2 * a, 1)
    )
    ratio = 1 - pull * (1 - d1)
    return m * (1 - d1) + ratio * (1 - m) * (1 - ratio * d1), ratio
