"""Random models against their closed forms. A test allows four standard errors, on a fixed seed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm, solve_continuous_lyapunov

from impulsive import At, AtRate, Jump, System, When, WhenEach, ensemble, solve
from tests.chance.models import births_and_deaths, halved, pulsed_geometric

N = 20_000


def agrees(runs, fn, exact):
    return (np.abs(runs.mean(fn) - exact) <= 4 * runs.stderr(fn)).all()


def test_a_hazard_that_grows():
    system = System(
        lambda t, x, p: 1.0, Jump(AtRate(lambda t, x, p: p["k"] * x), terminal=True), {"k": 2}
    )
    runs = lambda k: ensemble(system.replace(k=k), (0, np.inf), 0.0, n=N)
    assert agrees(runs(2), lambda run: run.t_final, 0.8862269)
    # The same thresholds are met, so each time scales exactly.
    assert_allclose(runs(8).t_final, runs(2).t_final / 2, rtol=1e-7, atol=1e-7)
    slope = jax.grad(lambda k: runs(k).mean(lambda run: run.t_final))(2.0)
    assert slope == pytest.approx(-0.2215567, abs=0.011)


def test_a_rate_that_switches_is_timed_exactly():
    waiting = lambda rate: System(None, Jump(AtRate(rate), terminal=True))
    unit = ensemble(waiting(1.0), (0, 99), 0.0, n=200).t_final
    seasonal = waiting(lambda t, y, p: jnp.where(t % 1 < 0.25, 2.0, 0.0))
    assert_allclose(
        ensemble(seasonal, (0, 99), 0.0, n=200).t_final, unit // 0.5 + unit % 0.5 / 2, atol=1e-8
    )


def test_births_and_deaths():
    runs = lambda b: ensemble(births_and_deaths.replace(b=b), (0, 2), 3, n=N)
    both = lambda run: jnp.stack([run.y_final, run.y_final == 0])
    assert agrees(runs(1), both, [8.154845, 0.0580956])
    extinct = lambda b: (0.5 * jnp.expm1(2 * b - 1) / (b * jnp.exp(2 * b - 1) - 0.5)) ** 3
    slopes = jax.jit(jax.jacfwd(lambda b: runs(b).mean(both)))(1.0)
    assert_allclose(slopes, [16.30969, jax.jit(jax.grad(extinct))(1.0)], rtol=0.08)


def test_many_hazards_in_one_jump():
    """Each of 30 cohorts dies at a rate of its own."""
    rates = np.linspace(0, 1, 30)
    death = Jump(
        AtRate(lambda t, y, p: rates * y), lambda t, y, p, k: y.at[k].add(-1), indexed=True
    )
    runs = ensemble(System(None, death), (0, 1), np.full(30, 2.0), n=5000)
    assert agrees(runs, lambda run: run.y_final, 2 * np.exp(-rates))


def test_shot_noise_settles_to_a_gamma_law():
    shot = Jump(AtRate(2), lambda t, x, p, z: x + z, draw=lambda t, x, p, rng: rng.exponential())
    runs = ensemble(System(lambda t, x, p: -x, shot), (0, 20), 0.0, n=5000)
    assert stats.kstest(runs.y_final, stats.gamma(2).cdf).pvalue > 1e-3


def test_a_stock_halved_at_random():
    runs = lambda L: ensemble(halved.replace(L=L), (0, 20), 0.6, n=N)
    assert agrees(runs(0.5), lambda run: run.y_final, 0.6534264)
    slope = jax.grad(lambda L: runs(L).mean(lambda run: run.y_final))(0.5)
    assert slope == pytest.approx(-0.693147, abs=0.05)


@pytest.mark.parametrize("mode", ["forward", pytest.param("reverse", marks=pytest.mark.slow)])
def test_geometric_noise_with_pulses_its_spread_and_its_period(mode):
    """The times saved fall within cells of the noise."""
    times = np.array([0.013, 1.7, 3.2])
    exact = lambda p: jnp.exp((0.6 + p[0] ** 2) * times) * 0.64 ** jnp.floor(times / p[1])
    runs = lambda p: ensemble(
        pulsed_geometric.replace(s=p[0], T=p[1]),
        (0, 3.2),
        1.0,
        n=10 * N,
        t_eval=times,
        gradient=mode,
    )
    p = np.array([0.4, 1.0])
    assert agrees(runs(p), lambda run: run.ys**2, np.array(jax.jit(exact)(p)))
    slopes = jax.jit(jax.jacrev(lambda p: runs(p).mean(lambda run: run.ys**2)))(p)
    assert_allclose(slopes, jax.jit(jax.jacfwd(exact))(p), rtol=0.04, atol=0.12)


@pytest.mark.parametrize("dt", [None, 0.25])
def test_a_guard_that_is_crossed_and_recrossed(dt):
    end = Jump(When(lambda t, x, p: x - 1), terminal=True)
    runs = ensemble(
        System(lambda t, x, p: 0.3, end, noise=lambda t, x, p: 1.0), (0, 2), 0.0, n=200_000, dt=dt
    )
    assert agrees(runs, lambda run: run.counts[0], 0.6236100)
    assert_allclose(runs.y_final[runs.status == 1], 1, atol=1e-12)


def test_two_guards_and_resets():
    """Between -1 and 2, it leaves at the top a third of the time, and after 2 on average."""
    edges = WhenEach(lambda t, x, p: jnp.stack([x - 2, -1 - x]), direction=1)
    reset = Jump(edges, lambda t, x, p: 0 * x, payoff=lambda t, x, p: x > 0, terminal=3)
    runs = ensemble(System(None, reset, noise=lambda t, x, p: 1.0), (0, np.inf), 0.0, n=N)
    assert agrees(runs, lambda run: [run.payoff, run.t_final], [1, 6])


@pytest.mark.parametrize("span", [3, 300])
def test_the_chosen_step_keeps_the_bias_small_on_an_oscillator(span):
    matrix, noise = np.array([[0, 1], [-25, -2.0]]), np.array([[0, 0, 0], [1, 0.5, 2]])
    system = System(lambda t, y, p: matrix @ (y - np.array([100, 0])), noise=lambda t, y, p: noise)
    runs = ensemble(system, (0, span), [100, 0], n=600_000 // span)
    settled, decay = solve_continuous_lyapunov(matrix, -noise @ noise.T), expm(span * matrix)
    assert agrees(
        runs,
        lambda run: (run.y_final - np.array([100, 0])) ** 2,
        np.diag(settled - decay @ settled @ decay.T),
    )


def test_demographic_noise_stops_at_zero():
    runs = ensemble(System(None, noise=lambda t, x, p: jnp.sqrt(x)), (0, 2), 1.0, n=N)
    assert agrees(runs, lambda run: [run.y_final, run.y_final == 0], [1, np.exp(-1)])


def test_a_scheduled_jump_that_moves_past_random_ones():
    """Arrivals are counted, and at T what has come so far is paid."""
    sale = Jump(At("T"), lambda t, y, p: 0 * y, payoff=lambda t, y, p: y**2)
    system = System(None, [Jump(AtRate(3), lambda t, y, p: y + 1), sale], {"T": 1.0})
    runs = lambda T: ensemble(system.replace(T=T), (0, 2), 0.0, n=N, t_eval=[0.5, 1.5])
    slopes = jax.jacfwd(lambda T: runs(T).mean(lambda run: [run.payoff, run.y_final, *run.ys]))(1.0)
    assert_allclose(slopes, [3 + 18, -3, 0, -3], rtol=0.08, atol=0.15)


def test_every_method_of_rng_and_its_derivative():
    def draw(t, y, p, rng):
        a = p["a"]
        return {
            "random": a * rng.random(),
            "uniform": rng.uniform(a, 3),
            "normal": rng.normal(1, a, size=2) ** 2,
            "lognormal": rng.lognormal(0, a),
            "exponential": rng.exponential(a),
            "gamma": rng.gamma(a, 2),
            "beta": rng.beta(a, 2),
            "poisson": (rng.poisson(a * np.array([4, 100, 1e9])) - np.array([2, 50, 5e8])) ** 2
            / np.array([1, 50, 5e8]),
            "binomial": rng.binomial(40, a),
            "integers": rng.integers(2, 5),
            "choice": rng.choice([1.0, 5.0], p=jnp.stack([1 - a, a])),
            "pair": rng.multivariate_normal([0, 1], [[1, a], [a, 1]]).prod(),
        }

    exact = lambda a: {
        "random": a / 2, "uniform": (a + 3) / 2, "normal": jnp.full(2, 1 + a**2),
        "lognormal": jnp.exp(a**2 / 2), "exponential": a, "gamma": 2 * a, "beta": a / (a + 2),
        "poisson": a * jnp.array([4, 2, 2]), "binomial": 40 * a, "integers": 3.0,
        "choice": 1 + 4 * a, "pair": a,
    }  # fmt: skip
    system = System(None, Jump(At([0]), lambda t, y, p, z: z, draw=draw), {"a": 0.5})
    runs = ensemble(system, (0, 1), start := jax.tree.map(np.zeros_like, exact(0.5)), n=N)
    final = lambda run: jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(run.y_final)])
    assert agrees(runs, final, np.hstack(jax.tree.leaves(exact(0.5))))
    assert_allclose(
        solve(system, (0, 1), start, seed=0).events.draws["beta"], runs.y_final["beta"][0]
    )

    def quieter(t, y, p, rng):
        a = p["a"]
        discrete = rng.poisson(a), rng.binomial(3, a), rng.choice(2, p=jnp.stack([1 - a, a]))
        return jnp.stack([*discrete, rng.gamma(a), rng.beta(a, 2), rng.normal(a, 1)])

    system = System(None, Jump(At([0]), lambda t, y, p, z: z, draw=quieter), {"a": 0.5})
    means = lambda a: ensemble(system.replace(a=a), (0, 1), np.zeros(6), n=5 * N).mean(
        lambda run: run.y_final
    )
    assert_allclose(jax.jit(jax.jacfwd(means))(0.5), [1, 3, 1, 1, 0.32, 1], atol=0.06)


def test_standard_errors_cover_the_truth_as_often_as_they_should():
    final = lambda run: run.y_final
    one = lambda seed: ensemble(births_and_deaths, (0, 2), 3, n=400, seed=seed)
    means, errors = jax.vmap(lambda seed: (one(seed).mean(final), one(seed).stderr(final)))(
        np.arange(1000)
    )
    assert np.mean(np.abs(means - 8.154845) < 1.96 * errors) == pytest.approx(0.95, abs=0.025)
