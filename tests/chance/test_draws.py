"""The laws of `rng`'s methods, their independence, and what a function of a run sees."""

import itertools
import pickle
import warnings
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import impulsive as imp
from impulsive import At, AtRate, Every, Jump, System, When
from impulsive._compile.kernel import Kernel
from impulsive._tracing.rng import Generator

DRAWS = {
    "uniform": lambda rng: rng.uniform(),
    "random": lambda rng: rng.random(),
    "normal": lambda rng: rng.normal(),
    "standard_normal": lambda rng: rng.standard_normal(),
    "standard_t": lambda rng: rng.standard_t(4),
    "lognormal": lambda rng: rng.lognormal(),
    "exponential": lambda rng: rng.exponential(),
    "gamma": lambda rng: rng.gamma(2.5),
    "beta": lambda rng: rng.beta(2, 3),
    "dirichlet": lambda rng: rng.dirichlet([1, 2, 3])[0],
    "multivariate_normal": lambda rng: rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])[1],
    "poisson": lambda rng: rng.poisson(20),
    "binomial": lambda rng: rng.binomial(100, 0.3),
    "negative_binomial": lambda rng: rng.negative_binomial(3, 0.2),
    "multinomial": lambda rng: rng.multinomial(100, [0.2, 0.5, 0.3])[1],
    "integers": lambda rng: rng.integers(50),
    "choice": lambda rng: rng.choice(50),
}
COUNT = 20_000


@cache
def drawn(name):
    """A row for each of COUNT generators, with its draw as their first, second and third call."""

    def draw(words, earlier_calls):
        rng = Generator(words)
        rng._calls = earlier_calls
        return DRAWS[name](rng)

    words = np.random.default_rng(0).integers(2**32, size=(COUNT, 2), dtype=np.uint32)
    each = Kernel(draw)
    return np.asarray(jax.vmap(jax.vmap(each, (None, 0)), (0, None))(words, np.arange(3)))


def test_every_pair_of_methods_is_independent():
    assert set(DRAWS) == {name for name in vars(Generator) if name[0] != "_"}
    scores = stats.zscore(stats.rankdata(np.stack(list(map(drawn, DRAWS)), -1), axis=0))
    is_one_call = np.array(list(DRAWS)) != "negative_binomial"  # which is also the call after it
    for first, second in itertools.combinations(range(3), 2):
        products = scores[:, first, is_one_call].T @ scores[:, second]
        assert np.abs(products).max() < 4.5 * COUNT**0.5


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("standard_t", stats.t(4)),
        ("dirichlet", stats.beta(1, 5)),
        ("negative_binomial", stats.nbinom(3, 0.2)),
        ("multinomial", stats.binom(100, 0.5)),
    ],
)
def test_laws(name, law):
    sample, levels = drawn(name)[:, 0], law.ppf([0.05, 0.3, 0.5, 0.7, 0.95])
    assert_allclose((sample[:, None] <= levels).mean(0), law.cdf(levels), atol=2 / COUNT**0.5)


def drawing(draw, **params):
    return System(None, Jump(At([1.0]), lambda t, y, p, z: z, draw=draw), params)


@pytest.mark.parametrize(
    ("draw", "slope"),
    [
        (lambda t, y, p, rng: rng.multinomial(10, [p["a"], 0.2, 0.8 - p["a"]], 2)[0, 2], -10),
        (lambda t, y, p, rng: rng.negative_binomial(3, p["a"]), -3 / 0.4**2),
    ],
)
def test_derivatives_of_their_means(draw, slope):
    system = drawing(draw, a=0.4)
    mean = lambda a: imp.ensemble(system.replace(a=a), (0, 2), 0, n=50_000).mean(
        lambda r: r.y_final
    )
    assert jax.grad(mean)(0.4) == pytest.approx(slope, rel=0.04)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.uniform(0, np.inf),
        lambda rng: rng.poisson(1e19),
        lambda rng: rng.multinomial(5, [0.7, 0.7, 0])[0],
        lambda rng: rng.multinomial(-1, [0.5, 0.5])[0],
        lambda rng: rng.negative_binomial(3, 0),
        lambda rng: rng.dirichlet([1, -1])[0],
        lambda rng: rng.standard_t(0),
        lambda rng: rng.choice(3, 2, replace=False, p=[1, 0, 0])[0],
    ],
)
def test_what_numpy_refuses_is_refused(draw):
    with pytest.raises((ValueError, OverflowError)):
        draw(np.random.default_rng(0))
    with pytest.raises(ValueError, match="This draw needs"):
        imp.solve(drawing(lambda t, y, p, rng: draw(rng)), (0, 2), 0)


def test_a_jump_that_is_not_random_changes_no_draw():
    storm = Jump(
        AtRate(2), lambda t, y, p, z: y + z, draw=lambda t, y, p, rng: rng.normal(), name="a"
    )
    alone, marked = (
        imp.solve(System(None, jumps), (0, 5), 0, seed=1).events["a"]
        for jumps in ([storm], [Jump(Every(0.7)), storm])
    )
    assert_allclose(marked.ts, alone.ts, rtol=1e-12)
    assert_array_equal(marked.draws, alone.draws)


extinct = Jump(When(lambda t, x, p: x - 0.1), terminal=True)
dwindling = System(lambda t, x, p: -0.1 * x, extinct, noise=lambda t, x, p: 0.2 * x)


def test_ended_runs_are_not_taken_for_safe_ones():
    options = {"n": 500, "t_eval": np.arange(31)}
    runs = imp.ensemble(dwindling, (0, 30), 1.0, **options)
    fell = lambda run: run.ys.min() < 0.2
    for careless in (
        fell,
        lambda run: run.ys[-1].astype(int),
        lambda run: float(np.min(run.ys)) < 0.2,
    ):
        with pytest.warns(UserWarning, match="after_end='hold'"):
            runs.mean(careless)
    with warnings.catch_warnings(action="error"):
        held = imp.ensemble(dwindling, (0, 30), 1.0, after_end="hold", **options).mean(fell)
        assert held == pytest.approx(0.98, abs=0.02)
        assert runs.mean(lambda run: (run.status == 1) | fell(run)) == held
        assert runs.mean(lambda run: jnp.nan_to_num(run.ys).min() < 0.2) == pytest.approx(held)
        assert runs.mean(lambda run: run.ys[1] < 0.2) == 0
        assert np.isnan(runs.mean(lambda run: run.ys[-1]))


def test_each_run_has_its_own_parameters_and_start():
    stock = System(lambda t, x, p: -p["r"] * x, params={"r": 1, "K": 1})
    draws = {"K": np.linspace(1, 5, 7)}
    share = lambda run: run.y_final / run.params["K"] * jnp.exp(run.params["r"])
    runs_of = lambda r: imp.ensemble(stock.replace(r=r), (0, 1), lambda p: p["K"] / 2, draws=draws)
    runs = runs_of(1.0)
    assert_allclose([runs.mean(share), runs.stderr(share)], [0.5, 0], atol=1e-8)
    assert runs[6].y_final == pytest.approx(2.5 / np.e)
    assert_allclose(jax.value_and_grad(lambda r: runs_of(r).mean(share))(1.0), [0.5, 0], atol=1e-7)


def test_a_run_that_is_no_longer_the_stored_one_warns():
    spread = [0.2]
    runs = imp.ensemble(System(None, noise=lambda t, x, p: spread[0]), (0, 1), 1.0, n=4)
    with warnings.catch_warnings(action="error"):
        assert pickle.loads(pickle.dumps(runs))[2].y_final == pytest.approx(runs.y_final[2])
    spread[0] = 0.3
    with pytest.warns(UserWarning, match="not the run 2"):
        runs[2]
