"""Functions that are written with simpler operations: against SciPy, NumPy and XLA."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from jax import lax, random
from jax.scipy import special, stats

from tests.compile.beside_xla import compare

SHARES = np.array([0, 1e-300, 1e-9, 0.1, 0.49, 0.5, 0.77, 0.999, 1 - 1e-9, 1 - 2**-53, 1, 2])
SIZES = np.array([1e-8, 0.3, 1, 2.5, 7.9, 19.9, 20, 33, 140])
SIGNED = np.concatenate([SIZES, -SIZES[1:-1] - 0.25])
both = lambda function: (partial(function, special), partial(function, scipy.special))
SPECIAL = {
    "erfinv": (special.erfinv, scipy.special.erfinv, np.append(SHARES, -SHARES[1:]), 8),
    "i0": (jnp.i0, np.i0, SIGNED, 16),
    "i1e": (special.i1e, scipy.special.i1e, np.append(SIGNED, 0), 16),
    "trigamma": (jax.grad(special.digamma), lambda x: scipy.special.zeta(2, x), SIGNED, 16),
    "polygamma": (*both(lambda m, x: m.polygamma(4, x)), SIZES, 32),
    "zeta": (*both(lambda m, s: m.zeta(1 + s, 3.5)), SIZES, 16),
    "gammainc": (*both(lambda m, x: m.gammainc(2.5, x)), SIZES, 256),
    "gamma": (special.gamma, scipy.special.gamma, SIGNED, 2e3),
    "sinc": (jnp.sinc, np.sinc, SIGNED[-7:], 256),
    "cdf": (stats.norm.cdf, scipy.stats.norm.cdf, SIGNED[:-3], 256),
    "polyval": (lambda x: jnp.polyval(SIZES, x), lambda x: np.polyval(SIZES, x), SIZES, 8),
}  # fmt: skip


@pytest.mark.parametrize("name", SPECIAL)
def test_special_functions(name):
    ours, theirs, points, ulps = SPECIAL[name]
    compare(ours, points, reference=lambda x: [theirs(x)], ulps=ulps, optimised=False)


@pytest.mark.slow
def test_their_derivatives_on_long_arrays():
    def slopes(x):
        shapes = special.gammainc(x, 1.5), special.gammaincc(2.0, x), special.betainc(2.0, 3.0, x)
        shapes += (special.beta(x, 2.0),)
        return sum(shapes) + special.erfinv(x) + jnp.i0(x) + special.digamma(x) + jnp.sinc(x)

    x = np.random.default_rng(0).uniform(0.05, 0.95, (2, 15))
    compare(jax.value_and_grad(lambda x: slopes(x).sum()), x, ulps=1e4, widths=[1])


def test_solving_with_factors_that_were_kept():
    def solved(a, b):
        return jax.scipy.linalg.lu_solve(jax.scipy.linalg.lu_factor(a), b)

    a, b = np.split(np.random.default_rng(0).normal(size=(3, 14, 15)), [14], axis=2)
    compare(
        solved, a, b, atol=1e-11, reference=lambda *own: [np.linalg.solve(*own)], optimised=False
    )


def test_convolutions_and_their_gradients():
    def convolutions(x, w):
        modes = [jnp.convolve(x, w, mode) for mode in ("full", "same", "valid")]
        plane = jax.scipy.signal.convolve2d(x.reshape(5, 6), w.reshape(2, 2), "same")
        each = lambda x, w: (jax.vmap(jnp.convolve)(x.reshape(2, -1), w.reshape(2, -1)) ** 2).sum()
        spaced = lax.conv_general_dilated(
            x.reshape(1, 15, 2), w.reshape(2, 2, 1), [2], [(-1, 3)], [2], [3], ("NWC", "WIO", "NWC")
        )
        return modes, plane, spaced, jax.grad(each, (0, 1))(x, w)

    draw = lambda size: np.random.default_rng(size).integers(-9, 9, (3, size)) + 0.5
    compare(convolutions, draw(30), draw(4), atol=1e-300, optimised=False)


def test_the_largest_entries_and_running_logs():
    x = np.random.default_rng(0).choice([-np.inf, -1, 0.5, 3], (5, 2, 9))
    compare(lambda x: (lax.top_k(x, 4), lax.cumlogsumexp(x, 1)), x, ulps=8, optimised=False)


def test_a_loop_under_vmap():
    def halved(x):
        return lax.while_loop(lambda s: s[0][0] > 1, lambda s: (s[0] / 2, s[1] + 1), (x, 0))

    compare(jax.vmap(halved), np.random.default_rng(0).uniform(0, 99, (5, 7, 2)))


def draws(seed, x):
    key, old = random.key(seed), random.PRNGKey(seed)
    keys = random.split(random.fold_in(key, seed % 3), (2, 7))
    chosen = jnp.where(x > 1, keys[0, seed % 7], keys.T.reshape(-1)[::-1][2])
    last = lax.fori_loop(
        0, seed % 4, lambda i, key: random.split(key)[1], keys.at[1, 1].set(key)[1, 1]
    )
    return (
        random.key_data(jnp.stack([chosen, last])),
        random.uniform(keys[1, 0], (2, 15)),
        jax.vmap(random.normal)(keys[0]),
        random.randint(old, (3,), 0, 100),
        random.choice(chosen, 5, (2,), replace=False),
        random.bernoulli(random.key(7), x / 5),
    )  # fmt: skip


def test_random_keys_give_the_draws_of_jax():
    compare(draws, np.array([0, 1, 2**40 + 5, -3, 6]), np.linspace(0, 4, 5), ulps=64)


@pytest.mark.parametrize("name", ["gamma", "poisson", "binomial"])
def test_draws_by_rejection(name):
    options = {"p": 0.3} if name == "binomial" else {}
    draw = lambda seed, x: getattr(random, name)(random.key(seed), x, shape=(2,), **options)
    sizes = np.array([1.0, 2, 8, 50, 300])
    compare(draw, np.arange(5), sizes, ulps=256, optimised=False)


def test_the_slope_of_a_gamma_draw():
    slope = jax.grad(lambda x: random.gamma(random.key(0), x))
    compare(slope, np.array([0.5, 4.0]), ulps=1e4, widths=[1], optimised=False)
