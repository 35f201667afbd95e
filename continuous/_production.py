"""A stock with noise in its growth and in its fishing (Pedersen and Berg, Fish Fish. 18, 2017).

    dB = r B (1 - (B/K)^(n-1)) / (n-1) dt - F B dt + stock_noise B dW
    d ln F = fishing_noise dV

The growth is Pella and Tomlinson's, with the shape n: 2 is Schaefer's, and 1 is Fox's. It is
greatest at B_MSY = K n^(1/(1-n)), where it is MSY = r B_MSY / n. The data set the MSY far better
than r, so that is the parameter.

Time is in years from the first. The state is ln(B/K), ln F, the catch so far this year over K, and
last year's catch. In logs the noise is additive, which suits Laplace's approximation.
"""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from impulsive import At, Every, Jump, System

Params = Mapping[str, Any]

LOG_DEPLETION, LOG_FISHING, RUNNING_CATCH, CATCH = range(4)
FITTED = "msy", "K", "shape", "initial", "unfished_index"  # besides the noises and errors
START = np.zeros(4)  # the first jump draws the true one
_VAGUE = 10.0  # the standard deviation of the first ln F, which the first catch then sets
_OFF_FOX = 1e-100  # added to n - 1, it gives the limit at n = 1 and changes no other n


def log_msy_depletion(shape: ArrayLike, xp: ModuleType = jnp) -> Array:
    """ln(B_MSY / K)."""
    excess = shape - 1 + _OFF_FOX
    return -xp.log1p(excess) / excess


def growth_rate(p: Params, xp: ModuleType = jnp) -> Array:
    """r."""
    return p["shape"] * p["msy"] / p["K"] * xp.exp(-log_msy_depletion(p["shape"], xp))


def _fishing(t: Array, y: Array, p: Params) -> Array:
    """A lognormal catch is never 0, so a year without one is a closure."""
    fishing = jnp.exp(y[LOG_FISHING])
    if "is_open" not in p:
        return fishing
    year = jnp.minimum(jnp.floor(t).astype(int), len(p["is_open"]) - 1)
    return fishing * jnp.asarray(p["is_open"])[year]


def _flow(t: Array, y: Array, p: Params) -> Array:
    excess = p["shape"] - 1 + _OFF_FOX
    growth = -growth_rate(p) * jnp.expm1(excess * y[LOG_DEPLETION]) / excess
    fishing = _fishing(t, y, p)
    change = growth - fishing - p["stock_noise"] ** 2 / 2
    return jnp.array([change, 0, fishing * jnp.exp(y[LOG_DEPLETION]), 0])


def _noise(t: Array, y: Array, p: Params) -> Array:
    return jnp.array([[p["stock_noise"], 0], [0, p["fishing_noise"]], [0, 0], [0, 0]])


def _draw_start(t: Array, y: Array, p: Params, rng: Any) -> Array:
    return rng.standard_normal(2)


def _start(t: Array, y: Array, p: Params, normals: Array) -> Array:
    log_depletion = jnp.log(p["initial"]) + p["initial_spread"] * normals[0]
    log_fishing = jnp.log(p["first_catch"] / p["K"]) + _VAGUE * normals[1]
    return jnp.array([log_depletion, log_fishing, 0, 0])


def _count_catch(t: Array, y: Array, p: Params) -> Array:
    return jnp.array([y[LOG_DEPLETION], y[LOG_FISHING], 0, p["K"] * y[RUNNING_CATCH]])


def stock_with(params: Params) -> System:
    jumps = [Jump(At([0]), _start, draw=_draw_start), Jump(Every(1), _count_catch)]
    return System(_flow, jumps, dict(params), noise=_noise)


def observe(t: Array, y: Array, p: Params) -> dict[str, Array]:
    """An index is q B, and `unfished_index` is q K."""
    return {"catch": y[CATCH], "index": p["unfished_index"] * jnp.exp(y[LOG_DEPLETION])}


def logs_of_results(t: Array, y: Array, p: Params) -> dict[str, Array]:
    """Of what an assessment reports."""
    msy_depletion = log_msy_depletion(p["shape"])
    msy_stock = jnp.log(p["K"]) + msy_depletion
    msy_fishing = jnp.log(p["msy"]) - msy_stock
    return {name: jnp.log(p[name]) for name in (*FITTED, "stock_noise")} | {
        "r": jnp.log(p["shape"]) + msy_fishing,
        "q": jnp.log(p["unfished_index"] / p["K"]),
        "msy_stock": msy_stock,
        "msy_fishing": msy_fishing,
        "stock": y[LOG_DEPLETION] + jnp.log(p["K"]),
        "fishing": y[LOG_FISHING],
        "relative_stock": y[LOG_DEPLETION] - msy_depletion,
        "relative_harvest_rate": y[LOG_FISHING] - msy_fishing,
    }
