"""The `rng` that a jump's `draw` receives: NumPy's methods, on a stream of JAX's.

A continuous draw moves with its parameters, and so has a derivative. A discrete one stays put, and
adds its log-likelihood to the run's score.

A stored solution holds the plain numbers that its functions passed to JAX, in their order, and is
traced again when it is opened. So no method may pass other ones than it did, but through `_aside`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.scipy.special import xlog1py, xlogy

from impulsive._core.arrays import Array, as_real, is_traced
from impulsive._tracing.rewrite import OPAQUE

# What `smoothness` knows the two kinds of sampler by.
CONTINUOUS, DISCRETE = "impulsive_continuous", "impulsive_discrete"
_SMALL_MEAN = 10  # under this a Poisson count is found by adding up its chances
_MOST_COUNTED = 9e18  # which a 64-bit integer holds
_NEARLY = 1e-6  # by which chances that were rounded may miss 1, or a covariance its transpose


class Generator:
    """Has the methods of `numpy.random.Generator` that are listed here, with their arguments."""

    def __init__(self, words: Array) -> None:
        self._key, self._calls = random.wrap_key_data(words, impl="threefry2x32"), 0
        self._score: Array = 0.0  # NaN if an argument is not valid
        self._idle_chances: list[Array] = []  # of impossible outcomes: 0, but with slopes

    def random(self, size: Any = None) -> Array:
        return self.uniform(size=size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Array:
        sample = lambda key, low, high: low + (high - low) * random.uniform(key, low.shape)
        is_valid = lambda low, high: (high >= low) & (high - low < np.inf)
        return self._continuous(sample, "high >= low, both finite", is_valid, size, low, high)

    def standard_normal(self, size: Any = None) -> Array:
        return self.normal(size=size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Array:
        sample = lambda key, loc, scale: loc + scale * random.normal(key, loc.shape)
        return self._continuous(sample, "a spread >= 0", lambda _, s: s >= 0, size, loc, scale)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Array:
        return jnp.exp(self.normal(mean, sigma, size))

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Array:
        sample = lambda key, scale: scale * random.exponential(key, scale.shape)
        return self._continuous(sample, "scale >= 0", lambda s: s >= 0, size, scale)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Array:
        def sample(key: Array, shape: Array, scale: Array) -> Array:
            return jnp.where(shape > 0, scale * random.gamma(key, _positive(shape)), 0)

        is_valid = lambda a, s: (a >= 0) & (s >= 0)
        self._note_idle(shape)
        return self._continuous(sample, "shape and scale >= 0", is_valid, size, shape, scale)

    def beta(self, a: Any, b: Any, size: Any = None) -> Array:
        def sample(key: Array, a: Array, b: Array) -> Array:
            logs = random.loggamma(key, _positive(jnp.stack([a, b])))
            return jax.nn.sigmoid(logs[0] - logs[1])

        return self._continuous(sample, "a and b > 0", lambda a, b: (a > 0) & (b > 0), size, a, b)

    def dirichlet(self, alpha: Any, size: Any = None) -> Array:
        def sample(key: Array, alpha: Array) -> Array:
            logs = jnp.where(alpha > 0, random.loggamma(key, _positive(alpha)), -jnp.inf)
            return jax.nn.softmax(logs)

        alpha = as_real(alpha)
        if alpha.ndim != 1:
            raise ValueError(f"rng.dirichlet needs a 1-d alpha, not shape {alpha.shape}.")
        is_valid = lambda alpha: (alpha >= 0) & (alpha.sum(-1, keepdims=True) > 0)
        shape = *_shape(size), len(alpha)
        self._note_idle(alpha)
        return self._continuous(sample, "alpha >= 0, and not all 0", is_valid, shape, alpha)

    def standard_t(self, df: Any, size: Any = None) -> Array:
        sample = lambda key, df: random.t(key, _positive(df), df.shape)
        return self._continuous(sample, "df > 0", lambda df: df > 0, size, df)

    def multivariate_normal(self, mean: Any, cov: Any, size: Any = None) -> Array:
        mean, cov = jnp.asarray(mean, float), jnp.asarray(cov, float)
        if mean.ndim != 1 or cov.shape != 2 * mean.shape:
            raise ValueError(
                f"rng.multivariate_normal needs n means and an n by n covariance, not shapes "
                f"{mean.shape} and {cov.shape}."
            )
        # A little more on the diagonal lets it be singular, as NumPy does.
        eps, tiny = (float(x) for x in (jnp.finfo(cov.dtype).eps, jnp.finfo(cov.dtype).tiny))
        root = jnp.linalg.cholesky(cov + jnp.diag(8 * len(mean) * eps * jnp.diag(cov) + tiny))
        root = _aside(_if_symmetric, cov, root)
        self._note_idle(cov, root, chances_of=_unexplained)
        unit = self.normal(size=(*_shape(size), len(mean)))
        return jnp.broadcast_to(mean, unit.shape) + unit @ root.T

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Array:
        likelihood = lambda k, lam: xlogy(k, jnp.where(k > 0, lam, 1)) - lam
        is_valid = lambda lam: (lam >= 0) & (lam < _MOST_COUNTED)
        self._note_idle(lam)
        return self._discrete(_poisson, likelihood, "lam from 0 to 9e18", is_valid, size, lam)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Array:
        def likelihood(k: Array, n: Array, p: Array) -> Array:
            left = lax.stop_gradient(n) - k
            return xlogy(k, jnp.where(k > 0, p, 1)) + xlog1py(left, jnp.where(left > 0, -p, 0))

        sample = lambda key, n, p: random.binomial(key, n, p, dtype=p.dtype)
        is_valid = lambda n, p: (n >= 0) & (n < _MOST_COUNTED) & (p >= 0) & (p <= 1)
        n = _whole(n)
        self._note_idle(n, p, chances_of=lambda n, p: n * p * (1 - p))
        return self._discrete(sample, likelihood, "n >= 0 and p in [0, 1]", is_valid, size, n, p)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Array:
        """A Poisson count whose mean is gamma."""
        sample = lambda key, n, p: random.gamma(key, _positive(n)) * (1 - p) / p
        is_valid = lambda n, p: (n > 0) & (p > 0) & (p <= 1)
        return self.poisson(self._continuous(sample, "n > 0 and p in (0, 1]", is_valid, size, n, p))

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Array:
        """As in NumPy, the last outcome has whatever chance the others leave."""

        def chances(p: Array) -> Array:
            rest = 1 - p[..., :-1].sum(-1, keepdims=True)
            return jnp.concatenate([p[..., :-1], jnp.maximum(rest, 0)], -1)

        def sample(key: Array, n: Array, p: Array) -> Array:
            return random.multinomial(key, n[..., 0], chances(p), dtype=p.dtype)

        def likelihood(k: Array, n: Array, p: Array) -> Array:
            return xlogy(k, jnp.where(k > 0, chances(p), 1))

        def is_valid(n: Array, p: Array) -> Array:
            leaves_some = p[..., :-1].sum(-1, keepdims=True) <= 1 + _NEARLY
            return (n >= 0) & (n < _MOST_COUNTED) & (p >= 0) & (p <= 1) & leaves_some

        pvals = as_real(pvals)
        if not pvals.ndim:
            raise ValueError("rng.multinomial needs in pvals a chance for each outcome.")
        shape = None if size is None else (*_shape(size), pvals.shape[-1])
        self._note_idle(_whole(n), pvals, chances_of=lambda n, p: n[..., None] * chances(p))
        rule = "n >= 0, and pvals >= 0 that add up to 1"
        return self._discrete(
            sample, likelihood, rule, is_valid, shape, _whole(n)[..., None], pvals
        )

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = int, endpoint: bool = False
    ) -> Array:
        low, high = (0, low) if high is None else (low, high)
        sample = lambda key, a, b: random.randint(key, a.shape, a.astype(int), b.astype(int))
        ends, is_valid = (_whole(low), _whole(high) + bool(endpoint)), lambda a, b: b > a
        found = self._discrete(sample, lambda *_: 0.0, "high > low", is_valid, size, *ends)
        return found.astype(jax.dtypes.canonicalize_dtype(dtype))

    def choice(
        self, a: Any, size: Any = None, replace: bool = True, p: Any = None, axis: int = 0
    ) -> Array:
        options = jnp.arange(a) if jnp.asarray(a).ndim == 0 else jnp.asarray(a)
        p = None if p is None else as_real(p)
        count, shape = options.shape[axis], _shape(size)
        if not count or (p is not None and np.shape(p) != (count,)):
            raise ValueError(
                "rng.choice needs something to choose from, and in p a chance for each."
            )
        if not replace and math.prod(shape) > count:
            raise ValueError("rng.choice cannot take more than there are, with replace=False.")

        def sample(key: Array, p: Array) -> Array:
            if replace:
                marks = p.sum() * random.uniform(key, shape)
                return (marks[..., None] >= jnp.cumsum(p)[:-1].reshape(*[1] * len(shape), -1)).sum(
                    -1
                )
            turns = jnp.argsort(random.exponential(key, p.shape) / p)
            return turns[: math.prod(shape)].reshape(shape)

        def likelihood(k: Array, p: Array) -> Array:
            own = p[k.ravel().astype(int)]
            return jnp.log(own / (p.sum() - (0 if replace else jnp.cumsum(own) - own)))

        needed = 1 if replace else math.prod(shape)
        is_valid = lambda p: (p >= 0) & (abs(p.sum() - 1) < _NEARLY) & ((p > 0).sum() >= needed)
        rule = f"p >= 0, adding up to 1, and above 0 in {needed} or more"
        p = np.full(count, 1 / count) if p is None else p
        self._note_idle(p)
        found = self._discrete(sample, likelihood, rule, is_valid, None, p)
        return jnp.take(options, found, axis)

    def __getattr__(self, name: str) -> Any:
        known = ", ".join(own for own in vars(Generator) if own[0] != "_")
        raise AttributeError(f"rng has no method {name!r}. It has: {known}.")

    def _note_idle(self, *args: Any, chances_of: Callable[..., Array] = lambda x: x) -> None:
        def idle(*args: Array) -> Array:
            chances = chances_of(*args)
            return jnp.where(chances == 0, chances, 0).sum()

        if is_traced(args):
            self._idle_chances.append(_aside(idle, *args))

    def _continuous(self, sample: Any, rule: str, is_valid: Any, size: Any, *args: Any) -> Array:
        def both(key: Array, *args: Array) -> tuple[Array, Array]:
            return sample(key, *args), jnp.where(is_valid(*args).all(), 0.0, np.nan)

        return self._called(CONTINUOUS, both, _checked(rule, is_valid, size, args))

    def _discrete(
        self, sample: Any, likelihood: Any, rule: str, is_valid: Any, size: Any, *args: Any
    ) -> Array:
        def both(key: Array, *args: Array) -> tuple[Array, Array]:
            is_fine = is_valid(*args).all()
            found = sample(key, *(jnp.where(is_fine, lax.stop_gradient(x), 1) for x in args))
            score = jnp.sum(likelihood(found.astype(float), *args))
            return found.astype(int), jnp.where(is_fine, score, np.nan)

        return self._called(DISCRETE, both, _checked(rule, is_valid, size, args))

    def _called(self, name: str, both: Callable[..., Any], args: list[Array]) -> Array:
        both.__name__ = name
        # No sampler gets the key that others are folded from, for it may fold or split that too.
        key = random.fold_in(self._key, self._calls)
        found, score = jax.jit(both)(key, *args)
        self._calls, self._score = self._calls + 1, self._score + score
        return found


def _aside(function: Callable[..., Array], *args: Any) -> Array:
    """As one operation that takes only traced arguments, and whose comparisons are no steps."""
    traced = {i: x for i, x in enumerate(args) if is_traced(x)}

    def whole(traced: dict[int, Any]) -> Array:
        return function(*(as_real(traced.get(*pair)) for pair in enumerate(args)))

    whole.__name__ = OPAQUE
    return jax.jit(whole)(traced)


def _unexplained(cov: Array, root: Array) -> Array:
    """The share of each variance that the earlier ones leave, with rounding taken for 0."""
    shares = jnp.diag(root) ** 2 / (jnp.diag(cov) + jnp.finfo(cov.dtype).tiny)
    is_none = shares < 1e3 * len(cov) * jnp.finfo(cov.dtype).eps
    return jnp.where(is_none, shares - lax.stop_gradient(shares), 1)


def _if_symmetric(cov: Array, root: Array) -> Array:
    spreads = jnp.sqrt(jnp.diag(cov))
    is_symmetric = (abs(cov - cov.T) <= _NEARLY * spreads[:, None] * spreads[None]).all()
    return jnp.where(is_symmetric, root, jnp.nan)


def _shape(size: Any) -> tuple[int, ...]:
    if is_traced(size):
        raise ValueError(
            "The size of a draw must be a fixed whole number. Draw the most that may be needed, "
            "and keep some with jnp.where."
        )
    return () if size is None else tuple(map(int, np.atleast_1d(size)))


def _checked(rule: str, is_valid: Any, size: Any, args: Any) -> list[Array]:
    if not is_traced(args) and not is_valid(*map(as_real, args)).all():
        raise ValueError(f"This draw needs {rule}, but was given {', '.join(map(str, args))}.")
    args = jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in args))
    return list(args) if size is None else [jnp.broadcast_to(x, _shape(size)) for x in args]


def _whole(x: Any) -> Array:
    return jnp.floor(jnp.asarray(x, float)) if is_traced(x) else np.asarray(np.floor(as_real(x)))


def _positive(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)


def _poisson(key: Array, mean: Array) -> Array:
    """JAX's own works in 32 bits, which spoils the variance of large counts."""
    small = partial(_by_inversion, key, jnp.minimum(mean, _SMALL_MEAN))
    large = partial(_by_rejection, key, jnp.maximum(mean, _SMALL_MEAN))
    is_small = mean < _SMALL_MEAN
    if_any = lambda flags, sample: lax.cond(flags.any(), sample, lambda: jnp.zeros_like(mean))
    return jnp.where(is_small, if_any(is_small, small), if_any(~is_small, large))


def _by_inversion(key: Array, mean: Array) -> Array:
    is_short = lambda state: (state[2] >= state[1]) & (state[1] > 0)

    def one_more(state: Any) -> Any:
        (k, chance, left), going = state, is_short(state)
        new = k + 1, chance * mean / (k + 1), left - chance
        return tuple(jnp.where(going, *pair) for pair in zip(new, state, strict=True))

    first = jnp.zeros_like(mean), jnp.exp(-mean), random.uniform(key, mean.shape)
    return lax.while_loop(lambda state: is_short(state).any(), one_more, first)[0]


def _by_rejection(key: Array, mean: Array) -> Array:
    """Hörmann's transformed rejection (1993), with his constants."""
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a, height = 0.02483 * b - 0.059, 1.1239 + 1.1328 / (b - 3.4)

    def attempt(state: Any) -> Any:
        found, turn = state
        u, v = random.uniform(random.fold_in(key, turn), (2, *mean.shape))
        edge = 0.5 - jnp.abs(u - 0.5)
        k = jnp.floor((2 * a / edge + b) * (u - 0.5) + mean + 0.43)
        fits = jnp.log(v * height / (a / edge**2 + b)) <= xlogy(k, mean) - mean - lax.lgamma(k + 1)
        return jnp.where((found < 0) & fits & (k >= 0), k, found), turn + 1

    return lax.while_loop(lambda s: (s[0] < 0).any(), attempt, (jnp.full_like(mean, -1), 0))[0]
