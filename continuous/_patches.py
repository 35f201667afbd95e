"""The flow of a reserve beside a harvest zone, after Flaaten and Mjølhus, and its pulsed form.

The state is (S1, S2): the stocks in the reserve, of area m, and in the zone, as fractions of the
carrying capacity.
"""

from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from impulsive import Every, Jump, System

RANGES = {"r": "(0, inf)", "gamma": "[0, inf)", "m": "[0, 1]"}


def _rates(model: str, S: Array, p: Any, E: Array) -> Array:
    if jnp.shape(S) != (2,):
        raise ValueError(
            f"The state of a reserve is two numbers, (S1, S2), not shape {jnp.shape(S)}."
        )
    gamma, split, total = p["gamma"], (p["m"] > 0) & (p["m"] < 1), S[0] + S[1]
    m = jnp.where(split, p["m"], 0.5)
    d1, d2 = S[0] / m, S[1] / (1 - m)
    migration = gamma * (d1 - d2)
    room1, room2 = (1 - total, 1 - total) if model == "A" else (1 - d1, 1 - d2)
    two_patches = jnp.stack([S[0] * room1 - migration, S[1] * room2 + migration - E * d2])

    # At m = 0 and m = 1 there is one patch. A stock given to the other drains into it.
    m = p["m"]
    change, astray = total * (1 - total - jnp.where(m < 1, E, 0)), (1 + gamma) * (S[0] - m * total)
    one_patch = jnp.stack([m * change - astray, (1 - m) * change + astray])
    return p["r"] * jnp.where(split, two_patches, one_patch)


def _fished(model: str, t: Array, S: Array, p: Any) -> Array:
    return _rates(model, S, p, p["E"])


def _unfished(model: str, t: Array, S: Array, p: Any) -> Array:
    return _rates(model, S, p, jnp.zeros(()))


def catch_rate(t: Array, S: Array, p: Any) -> Array:
    m = p["m"]
    density = jnp.where(m > 0, S[1] / jnp.where(m < 1, 1 - m, 1), S[0] + S[1])
    return jnp.where(m < 1, p["r"] * p["E"] * density, 0)


FISHED = {model: partial(_fished, model) for model in "AB"}
_UNFISHED = {model: partial(_unfished, model) for model in "AB"}


def stiff_solver() -> Any:
    """Small areas and fast migration make the flow stiff."""
    import diffrax

    return diffrax.Kvaerno5()


_PULSE = Jump(
    Every("s"),
    lambda t, S, p: [S[0], (1 - p["E"]) * S[1]],
    payoff=lambda t, S, p: p["E"] * S[1],
    name="harvest",
)


class PulsedReserve(System):
    """Model "A" or "B" with no continuous harvest: every s, a fraction E of S2 is taken."""

    ranges: ClassVar = RANGES | {"E": "[0, 1]", "s": "(0, inf)"}

    def __init__(
        self, model: str, r: ArrayLike, gamma: ArrayLike, m: ArrayLike, E: ArrayLike, s: ArrayLike
    ) -> None:
        if model not in ("A", "B"):
            raise ValueError(
                f'model must be "A" (a shared capacity) or "B" (one each), not {model!r}.'
            )
        params = {"r": r, "gamma": gamma, "m": m, "E": E, "s": s}
        super().__init__(_UNFISHED[model], [_PULSE], params, solver=stiff_solver())
