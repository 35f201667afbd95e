"""Special functions that are not in the C library."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from impulsive._compile.expansions.rules import expands

# Bernoulli's numbers B2, B4 and so on.
_BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798
_MOST_TERMS = 1e6  # that zeta adds up to get past the negative numbers


@expands("digamma")
def _digamma(x: Array) -> Array:
    """Reflected to the right of 1/2, and moved on by ten to where Stirling's series is exact."""
    z = jnp.where(x < 0.5, 1 - x, x)
    w = 1 / (z + 10) ** 2
    series = jnp.zeros_like(x)
    for k in range(7, 0, -1):
        series = (series + _BERNOULLI[k - 1] / (2 * k)) * w
    right = jnp.log(z + 10) - 0.5 / (z + 10) - series - sum(1 / (z + k) for k in range(10))
    left = right - np.pi / jnp.tan(np.pi * (x - jnp.round(x)))
    at_pole = jnp.where(x == 0, -1 / x, jnp.nan)
    return jnp.where(x < 0.5, jnp.where(x == jnp.floor(x), at_pole, left), right)


@expands("zeta")
def _zeta(s: Array, q: Array) -> Array:
    """Term by term, up to where Euler and Maclaurin's formula for the rest is exact."""
    s, q = jnp.broadcast_arrays(s, q)
    is_short = lambda a: (a < 12 + jnp.minimum(s, 1e3)) & (q > -_MOST_TERMS)

    def add_term(both: Any) -> Any:
        total, a = both
        return jnp.where(is_short(a), total + a**-s, total), jnp.where(is_short(a), a + 1, a)

    total, a = lax.while_loop(lambda both: is_short(both[1]).any(), add_term, (0 * s, q))
    rest, factor = a / (s - 1) + 0.5, s / (2 * a)
    for k, number in enumerate(_BERNOULLI, start=1):
        rest += number * factor
        factor *= (s + 2 * k - 1) * (s + 2 * k) / ((2 * k + 1) * (2 * k + 2) * a**2)
    value = jnp.where(a == jnp.inf, 0, total + rest * a**-s)
    value = jnp.where((q <= 0) & (q == jnp.floor(q)), jnp.where(s % 2, jnp.nan, jnp.inf), value)
    return jnp.where(s == 1, jnp.inf, jnp.where((s < 1) | (q <= -_MOST_TERMS), jnp.nan, value))


@expands("polygamma")
def _polygamma(m: Array, x: Array) -> Array:
    higher = (2 * (m % 2) - 1) * jnp.exp(lax.lgamma(m + 1)) * _zeta(m + 1, x)
    value = jnp.where(m == 0, _digamma(x), higher)
    return jnp.where((m < 0) | (m != jnp.floor(m)), jnp.nan, value)


@expands("erf_inv")
def _inverse_erf(x: Array) -> Array:
    """Winitzki's guess (2008), which has three digits, and then Halley's method."""
    size = jnp.abs(x)
    log = jnp.log1p(-size * size)
    half = 2 / (np.pi * 0.14) + log / 2
    z = jnp.sqrt(-log / 0.14 / (jnp.sqrt(half**2 - log / 0.14) + half))
    for _ in range(2):
        miss = jnp.where(size < 0.5, lax.erf(z) - size, 1 - size - lax.erfc(z))
        change = miss * jnp.exp(z * z) * (np.pi**0.5 / 2)
        z -= change / (1 + z * change)
    return jnp.sign(x) * jnp.where(size == 1, jnp.inf, jnp.abs(z))


@expands("bessel_i1e")
def _scaled_i1(x: Array) -> Array:
    """By its power series up to 20, and beyond that by its series in 1/x."""
    size = jnp.abs(x)
    near, far = jnp.minimum(size, 20), jnp.maximum(size, 20)

    def nested(both: Any, k: Array) -> Any:
        small = 1 + both[0] * near**2 / (4 * k * (k + 1))
        return (small, 1 + both[1] * ((2 * k - 1) ** 2 - 4) / (8 * k * far)), None

    ones, ks = jnp.ones_like(x), np.arange(36, 0, -1, dtype=x.dtype)
    small, large = lax.scan(nested, (ones, ones), jnp.asarray(ks))[0]
    small, large = near / 2 * small * jnp.exp(-near), large / jnp.sqrt(2 * np.pi * far)
    return jnp.sign(x) * jnp.where(size < 20, small, large)
