"""An `rng` whose draws are smooth functions of given standard normal numbers.

Each is the inverse of its distribution function, at the normal number's own. So a draw that no
observation sees integrates to exactly 1 in Laplace's approximation.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special
from jax.typing import ArrayLike

Size = int | tuple[int, ...] | None

_WIDEST = 700.0  # a log or a logit whose exponential a float still holds
_BISECTIONS = 64  # which narrow that range to rounding


class DiscreteDraw(Exception):
    """Its argument is the name of the method."""


class NormalDraws:
    """It takes `normals` in turn. With None it takes zeros, and only counts them in `used`."""

    def __init__(self, normals: Array | None) -> None:
        self._normals = normals
        self.used = 0

    def standard_normal(self, size: Size = None) -> Array:
        return self._next(size)

    def normal(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, size: Size = None) -> Array:
        return jnp.asarray(loc) + jnp.asarray(scale) * self._next(size, loc, scale)

    def lognormal(self, mean: ArrayLike = 0.0, sigma: ArrayLike = 1.0, size: Size = None) -> Array:
        return jnp.exp(self.normal(mean, sigma, size))

    def multivariate_normal(self, mean: ArrayLike, cov: ArrayLike, size: Size = None) -> Array:
        mean, cov = jnp.asarray(mean, float), jnp.asarray(cov, float)
        # A little more on the diagonal lets it be singular.
        root = jnp.linalg.cholesky(cov + jnp.diag(1e-14 * jnp.diag(cov) + 1e-150))
        return mean + self._next((*_shape(size), len(mean))) @ root.T

    def random(self, size: Size = None) -> Array:
        return self.uniform(size=size)

    def uniform(self, low: ArrayLike = 0.0, high: ArrayLike = 1.0, size: Size = None) -> Array:
        share = _tail(-self._next(size, low, high))
        return jnp.asarray(low) * (1 - share) + jnp.asarray(high) * share

    def exponential(self, scale: ArrayLike = 1.0, size: Size = None) -> Array:
        return -jnp.asarray(scale) * jnp.log(_tail(self._next(size, scale)))

    def gamma(self, shape: ArrayLike, scale: ArrayLike = 1.0, size: Size = None) -> Array:
        normal = self._next(size, shape, scale)
        return jnp.asarray(scale) * jnp.exp(self._quantile(_log_gamma, normal, shape))

    def beta(self, a: ArrayLike, b: ArrayLike, size: Size = None) -> Array:
        normal = self._next(size, a, b)
        return lax.logistic(self._quantile(_logit_beta, normal, a, b))

    def dirichlet(self, alpha: ArrayLike, size: Size = None) -> Array:
        parts = self.gamma(alpha, size=(*_shape(size), *jnp.asarray(alpha).shape))
        return parts / parts.sum(-1, keepdims=True)

    def standard_t(self, df: ArrayLike, size: Size = None) -> Array:
        half = jnp.asarray(df, float) / 2
        return self._next(size, half) / jnp.sqrt(self.gamma(half, 1 / half, size))

    def __getattr__(self, name: str) -> NoReturn:
        raise DiscreteDraw(name)

    def _quantile(self, function: Callable[..., Array], normal: Array, *shapes: ArrayLike) -> Array:
        return function(normal, *map(_shape_parameter, shapes))

    def _next(self, size: Size, *args: ArrayLike) -> Array:
        shape = jnp.broadcast_shapes(_shape(size), *(jnp.asarray(x).shape for x in args))
        first = self.used
        self.used += math.prod(shape)
        if self._normals is None:
            return jnp.zeros(shape)
        return self._normals[first : self.used].reshape(shape)


class Outlined(NormalDraws):
    """For a search for steps. A quantile is smooth, though the bisection that finds it is not."""

    def _quantile(self, function: Callable[..., Array], normal: Array, *shapes: ArrayLike) -> Array:
        return normal + sum(map(_shape_parameter, shapes))


def _shape(size: Size) -> tuple[int, ...]:
    return () if size is None else tuple(map(int, np.atleast_1d(size)))


def _shape_parameter(value: ArrayLike) -> Array:
    """It has no derivative. The comparison makes one that follows the state count as a step."""
    value = jnp.asarray(value, float)
    return lax.stop_gradient(jnp.where(value > 0, value, np.nan))


def _tail(normal: Array) -> Array:
    return lax.erfc(normal / math.sqrt(2)) / 2


def _root(is_past: Callable[[Array], Array], like: Array) -> Array:
    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, reach = bracket
        return middle + jnp.where(is_past(middle), -reach, reach), reach / 2

    return lax.fori_loop(0, _BISECTIONS, halve, (0 * like, jnp.asarray(_WIDEST / 2)))[0]


@jax.custom_jvp
def _log_gamma(normal: Array, a: Array) -> Array:
    tail = _tail(jnp.abs(normal))  # the smaller one, which keeps its digits
    above = lambda x: special.gammaincc(a, jnp.exp(x)) < tail
    below = lambda x: special.gammainc(a, jnp.exp(x)) > tail
    return _root(lambda x: jnp.where(normal > 0, above(x), below(x)), normal + a)


@jax.custom_jvp
def _logit_beta(normal: Array, a: Array, b: Array) -> Array:
    tail, is_upper = _tail(jnp.abs(normal)), normal > 0
    near, far = jnp.where(is_upper, b, a), jnp.where(is_upper, a, b)
    logit = _root(lambda x: special.betainc(near, far, lax.logistic(x)) > tail, normal + a + b)
    return jnp.where(is_upper, -logit, logit)


def _by_densities(
    quantile: Callable[..., Array],
    log_density: Callable[..., Array],
    primals: tuple[Array, ...],
    tangents: tuple[Array, ...],
) -> tuple[Array, Array]:
    """A quantile's slope in the normal number is the ratio of their densities."""
    normal, *shapes = primals
    x = quantile(normal, *shapes)
    log_slope = -(normal**2 + math.log(2 * math.pi)) / 2 - log_density(x, *shapes)
    return x, jnp.exp(log_slope) * tangents[0]


def _of_log_gamma(x: Array, a: Array) -> Array:
    return a * x - jnp.exp(x) - lax.lgamma(a)


def _of_logit_beta(x: Array, a: Array, b: Array) -> Array:
    log_beta = lax.lgamma(a) + lax.lgamma(b) - lax.lgamma(a + b)
    return a * x - (a + b) * jnp.log1p(jnp.exp(x)) - log_beta


_log_gamma.defjvp(partial(_by_densities, _log_gamma, _of_log_gamma))
_logit_beta.defjvp(partial(_by_densities, _logit_beta, _of_logit_beta))
