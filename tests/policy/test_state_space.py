"""fit_state_space, against Kalman's filter, the matrix exponential, quadrature, and itself."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize, stats

import impulsive as imp

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

TIMES = np.round(np.cumsum(np.random.default_rng(0).uniform(0.3, 1, 40)), 1)
DOSE = imp.Jump(imp.Every(2.5), lambda t, x, p: x + 3)
DRUG = imp.System(
    lambda t, x, p: -p["k"] * x, [DOSE], {"k": 1.0, "s": 1.0}, noise=lambda t, x, p: p["s"]
)
BOUNDS = {"k": (0.05, 3), "s": (0.01, 3)}


def whole(t, y, p):
    return y


def held(**values):
    return {name: (value, value) for name, value in values.items()}


def drug_moments(k, s):
    """The mean and the covariance of the whole path, from x = 2."""
    since = TIMES[:, None] - 2.5 * np.arange(1, 20)
    mean = 2 * np.exp(-k * TIMES) + 3 * np.where(since >= 0, np.exp(-k * since), 0).sum(1)
    apart, added = np.abs(TIMES[:, None] - TIMES), TIMES[:, None] + TIMES
    return mean, s**2 / (2 * k) * (np.exp(-k * apart) - np.exp(-k * added))


def gaussian(mean, covariance, sigma, observed):
    """What Kalman's filter and smoother give: nll, the states, their errors, the innovations."""
    seen = ~np.isnan(observed)
    total = covariance[np.ix_(seen, seen)] + sigma**2 * np.eye(seen.sum())
    gain = linalg.solve(total, covariance[seen]).T
    misfit = (observed - mean)[seen]
    return (
        -stats.multivariate_normal.logpdf(misfit, cov=total),
        mean + gain @ misfit,
        np.sqrt(np.diag(covariance - gain @ covariance[seen])),
        linalg.solve(np.linalg.cholesky(total), misfit),
    )


def sample(mean, covariance, sigma, seed=1):
    total = covariance + sigma**2 * np.eye(len(mean))
    return mean + np.linalg.cholesky(total) @ np.random.default_rng(seed).normal(size=len(mean))


LEVELS = sample(*drug_moments(0.4, 0.6), 0.3)
LEVELS[[4, 17, 18]] = np.nan


def hessian_of(cost, x):
    moves = 1e-3 * np.diag(x)
    twist = lambda a, b: sum(i * j * cost(x + i * a + j * b) for i in (-1, 1) for j in (-1, 1))
    return np.array([[twist(a, b) for a in moves] for b in moves]) / np.outer(x, x) / 4e-6


def best_of(cost, start):
    x = np.abs(optimize.minimize(lambda x: cost(abs(x)), start, method="Nelder-Mead", tol=1e-8).x)
    return x, np.linalg.inv(hessian_of(cost, x))


def test_laplace_is_exact_for_a_linear_model_with_doses():
    found = imp.fit_state_space(DRUG, 2.0, TIMES, whole, LEVELS, BOUNDS, t0=0)
    cost = lambda x: gaussian(*drug_moments(*x[:2]), x[2], LEVELS)[0]
    best, covariance = best_of(cost, [0.4, 0.6, 0.3])
    nll, states, errors, innovations = gaussian(*drug_moments(*best[:2]), best[2], LEVELS)
    assert found.success
    assert_allclose([*found.params.values(), found.sigma], best, rtol=1e-4)
    assert_allclose(found.nll, nll, atol=1e-5)
    assert_allclose(found.covariance, covariance[:2, :2], rtol=2e-3)
    assert_allclose([found.states.value, found.states.stderr], [states, errors], atol=1e-4)
    assert_allclose(found.residuals[~np.isnan(LEVELS)], innovations, atol=1e-4)
    assert np.isnan(found.residuals[4])

    smoothed = lambda x: gaussian(*drug_moments(*x[:2]), x[2], LEVELS)[1]
    slopes = optimize.approx_fprime(best, smoothed)
    total = errors**2 + np.diag(slopes @ covariance @ slopes.T)
    assert_allclose(found.estimate_path().stderr, np.sqrt(total), rtol=1e-3)

    stored = pickle.loads(pickle.dumps(found._profile))
    for end in stored.interval("k", 0.95):
        least = optimize.minimize(lambda x, end=end: cost([end, *x]), best[1:]).fun
        assert_allclose(least - nll, 1.9207, atol=0.01)


def test_an_interval_over_the_noise_is_the_posteriors():
    """Twelve points say little of the noise, so k's posterior is far from a normal."""
    levels = np.where(np.arange(40) < 12, LEVELS, np.nan)
    bounds = {"k": (0.05, 2), "s": (0.01, 3)}  # k is flat, and s is flat in its log
    found = imp.fit_state_space(DRUG, 2.0, TIMES, whole, levels, bounds, t0=0, sigma=0.3)
    ks, sizes = np.linspace(0.05, 1.2, 70), np.geomspace(0.01, 3, 30)
    costs = np.array([[gaussian(*drug_moments(k, s), 0.3, levels)[0] for s in sizes] for k in ks])
    weights = np.exp(costs.min() - costs).sum(1)
    shares = integrate.cumulative_trapezoid(weights, initial=0)
    exact = np.interp([0.025, 0.975], shares / shares[-1], ks)
    plain, mixed = (found.estimate_path(lambda t, y, p: p["k"], over=x) for x in (None, "s"))
    miss = lambda x: abs((x.high - x.low)[0] / np.ptp(exact) - 1)
    assert miss(mixed) < 0.08 < miss(plain)


def test_particles_agree_with_the_exact_fit():
    found = imp.fit_state_space(
        DRUG, 2.0, TIMES, whole, LEVELS, BOUNDS, t0=0, sigma=0.3, method="particle", n=1000
    )
    exact = lambda x: gaussian(*drug_moments(*x), 0.3, LEVELS)
    best, covariance = best_of(lambda x: exact(x)[0], [0.4, 0.6])
    errors, own = np.sqrt(np.diag(covariance)), list(found.params.values())
    nll, states, spreads, innovations = exact(own)
    assert found.success
    assert (np.abs(own - best) < 0.3 * errors).all()
    assert_allclose(list(found.stderr.values()), errors, rtol=0.2)
    assert 0 < found.nll_stderr < 0.3
    assert abs(found.nll - nll) < 4 * found.nll_stderr
    assert_allclose(found.states.value, states, atol=0.3 * spreads.min())
    assert_allclose(found.states.stderr, spreads, rtol=0.2)
    assert_allclose(found.states.high, states + 1.96 * spreads, atol=0.8 * spreads.min())
    assert_allclose(found.residuals[~np.isnan(LEVELS)], innovations, atol=0.15)


def herd_nll(birth, death, counts, sigma=1.5):
    sizes = np.arange(120)
    rates = np.diag(birth + 0 * sizes[:-1], 1) + np.diag(death * sizes[1:], -1)
    step = linalg.expm(rates - np.diag(rates.sum(1)))
    chances, nll = 1.0 * (sizes == 10), 0
    for count in counts:
        chances = chances @ step * stats.norm.pdf(count, sizes, sigma)
        nll -= np.log(chances.sum())
        chances /= chances.sum()
    return nll


HERD = imp.System(
    None,
    [
        imp.Jump(imp.AtRate("birth"), lambda t, n, p: n + 1),
        imp.Jump(imp.AtRate(lambda t, n, p: p["death"] * n), lambda t, n, p: n - 1),
    ],
    {"birth": 1.0, "death": 1.0},
)
YEARS = np.arange(1.0, 31)


def herd_counts():
    random, sizes = np.random.default_rng(2), [10]
    for _ in YEARS:
        sizes.append(
            random.binomial(sizes[-1], np.exp(-0.3)) + random.poisson(-15 * np.expm1(-0.3))
        )
    return sizes[1:] + random.normal(0, 1.5, 30)


def test_births_and_deaths_against_the_matrix_exponential():
    counts, bounds = herd_counts(), {"birth": (0.2, 30), "death": (0.02, 3)}
    found = imp.fit_state_space(HERD, 10, YEARS, whole, counts, bounds, t0=0, sigma=1.5)
    best, covariance = best_of(lambda x: herd_nll(*x, counts), [4.5, 0.3])
    assert abs(found.nll - herd_nll(*found.params.values(), counts)) < 4 * found.nll_stderr
    assert herd_nll(*found.params.values(), counts) < herd_nll(*best, counts) + 0.1
    assert_allclose(list(found.stderr.values()), np.sqrt(np.diag(covariance)), rtol=0.25)
    for end in found.interval("death"):
        least = optimize.minimize_scalar(
            lambda b, end=end: herd_nll(b, end, counts), bounds=(0.2, 30)
        )
        assert_allclose(least.fun - herd_nll(*best, counts), 1.92, atol=0.5)


def test_a_filter_that_loses_its_particles_names_the_observation():
    counts = np.where(YEARS == 8, 5000, herd_counts())
    with pytest.raises(ValueError, match="lost all its particles at observation 7, at t = 8"):
        imp.fit_state_space(HERD, 10, YEARS, whole, counts, {"birth": (1, 9)}, t0=0, sigma=1.5)


def test_the_two_methods_agree_on_a_noisy_pulsed_stock():
    harvest = imp.Jump(imp.Every(1), lambda t, x, p: 0.7 * x)
    stock = imp.System(
        lambda t, x, p: p["r"] * x * (1 - x), [harvest], {"r": 0.8}, noise=lambda t, x, p: 0.2 * x
    )
    path = imp.solve(stock, (0, 30), 0.2, t_eval=YEARS, seed=1).ys
    index = path * np.random.default_rng(0).lognormal(0, 0.15, 30)
    given = stock, 0.2, YEARS, whole, index, held(r=0.8)
    options = {"t0": 0, "noise": "lognormal", "sigma": 0.15}
    smooth = imp.fit_state_space(*given, **options)
    rough = imp.fit_state_space(*given, **options, method="particle", n=4000)
    assert "Laplace" in smooth.message
    assert abs(smooth.nll - rough.nll) < 4 * rough.nll_stderr + 0.05
    assert_allclose(smooth.states.value, rough.states.value, rtol=0.04)
    assert_allclose(smooth.states.stderr, rough.states.stderr, rtol=0.2)


def test_noise_in_proportion_is_gaussian_in_the_log():
    growth = imp.System(
        lambda t, x, p: p["r"] * x, params={"r": 0.1}, noise=lambda t, x, p: 0.3 * x
    )
    moments = np.log(5e6) + (0.1 - 0.045) * TIMES, 0.09 * np.minimum.outer(TIMES, TIMES)
    logs = sample(*moments, 0.2)
    found = imp.fit_state_space(
        growth, 5e6, TIMES, whole, np.exp(logs), held(r=0.1), t0=0, noise="lognormal", sigma=0.2
    )
    # The model is not linear as written, so the steps leave an error, which is kept under 0.02.
    assert_allclose(found.nll, gaussian(*moments, 0.2, logs)[0] + logs.sum(), atol=0.005)


def test_the_band_of_a_forecast_is_uneven_however_the_state_is_written():
    times = YEARS[:12]
    moments = np.log(100) + (0.1 - 0.045) * times, 0.09 * np.minimum.outer(times, times)
    logs = np.where(times < 8, sample(*moments, 0.2), np.nan)
    _, centres, spreads, _ = gaussian(*moments, 0.2, logs)
    exact = np.exp(centres + np.outer([-1.96, 1.96], spreads))
    options = {"t0": 0, "noise": "lognormal", "sigma": 0.2}
    given = np.exp(logs), held(r=0.1)

    plain = imp.System(lambda t, x, p: p["r"] * x, [], {"r": 0.1}, noise=lambda t, x, p: 0.3 * x)
    found = imp.fit_state_space(plain, 100.0, times, whole, *given, **options)
    for band in found.states, found.estimate_path():
        assert_allclose([band.low[7:], band.high[7:]], exact[:, 7:], rtol=0.01)
        assert_allclose([band.low, band.high], exact, rtol=0.07)
    band = found.estimate_path(lambda t, x, p: jnp.log(x))
    assert_allclose([band.low[7:], band.high[7:]], np.log(exact[:, 7:]), atol=0.01)

    in_logs = imp.System(lambda t, u, p: p["r"] - 0.045, [], {"r": 0.1}, noise=lambda t, u, p: 0.3)
    stock = lambda t, u, p: jnp.exp(u)
    found = imp.fit_state_space(in_logs, np.log(100), times, stock, *given, **options)
    band = found.estimate_path(stock)
    assert_allclose([band.low, band.high], exact, rtol=1e-3)


@pytest.mark.parametrize("period", [3.0, 4.0, 11.0])
def test_a_period_is_found_among_many_peaks(period):
    flow = lambda t, x, p: -0.4 * x + jnp.sin(2 * jnp.pi * t / p["period"])
    forced = imp.System(flow, params={"period": 8.0}, noise=lambda t, x, p: 0.6)

    def mean(period):
        turned = 2j * np.pi / period
        return ((np.exp(turned * TIMES) - np.exp(-0.4 * TIMES)) / (0.4 + turned)).imag

    covariance = drug_moments(0.4, 0.6)[1]
    data = sample(mean(period), covariance, 0.3)
    least = min(gaussian(mean(x), covariance, 0.3, data)[0] for x in np.geomspace(2, 15, 400))
    found = imp.fit_state_space(forced, 0, TIMES, whole, data, {"period": (2, 15)}, t0=0, sigma=0.3)
    assert_allclose(found.nll, least, atol=0.05)


def test_a_second_path_that_is_as_likely_is_noticed():
    """The square hides the sign, so the likelihood is twice that of the paths near one."""
    walk = imp.System(lambda t, x, p: 0.0, params={"s": 1.0}, noise=lambda t, x, p: p["s"])
    given = walk, 0.01, [1.0], lambda t, x, p: x**2, [2.0], held(s=1)
    density = lambda x: stats.norm.pdf(x, 0.01) * stats.norm.pdf(2, x**2, 0.3)
    found = imp.fit_state_space(*given, t0=0, sigma=0.3)
    assert abs(found.nll + np.log(integrate.quad(density, -3, 3)[0])) < 4 * found.nll_stderr
    with pytest.warns(UserWarning, match="A particle filter gives another likelihood"):
        imp.fit_state_space(*given, t0=0, sigma=0.3, method="laplace")


@pytest.mark.parametrize("size", [3, pytest.param(30, marks=pytest.mark.slow)])
def test_a_chain_with_one_shared_noise_and_two_series(size):
    drift = np.eye(size, k=-1) - np.eye(size)
    shared = np.eye(size, 1) + 0.5 * np.eye(size, 1, k=-1)
    flow = lambda t, y, p: p["k"] * (jnp.asarray(drift) @ y)
    chain = imp.System(flow, params={"k": 1.0}, noise=lambda t, y, p: shared)
    steady = linalg.solve_continuous_lyapunov(drift, -shared @ shared.T)
    moved = [linalg.expm(drift * t) for t in range(11)]
    variances = [steady - step @ steady @ step.T for step in moved]
    block = lambda i, j: moved[i - j] @ variances[j] if i >= j else (moved[j - i] @ variances[i]).T
    covariance = np.block([[block(i, j)[:3:2, :3:2] for j in range(1, 11)] for i in range(1, 11)])
    mean = np.ravel([step.sum(1)[:3:2] for step in moved[1:]])
    data = sample(mean, covariance, 0.2)
    data[5] = np.nan
    observe = lambda t, y, p: {"first": y[0], "third": y[2]}
    observed = {"first": data[::2], "third": data[1::2]}
    found = imp.fit_state_space(
        chain, np.ones(size), YEARS[:10], observe, observed, held(k=1), t0=0, sigma=0.2
    )
    nll, states, errors, _ = gaussian(mean, covariance, 0.2, data)
    assert_allclose(found.nll, nll, atol=1e-4)
    assert_allclose(found.states.value[:, :3:2].ravel(), states, atol=1e-4)
    assert_allclose(found.states.stderr[:, :3:2].ravel(), errors, atol=1e-4)


def test_a_table_and_a_short_season_of_noise_are_met():
    table = np.random.default_rng(0).normal(size=31)
    walk = imp.System(
        lambda t, x, p: p["a"] * jnp.asarray(table)[jnp.floor(t / 1.3).astype(int)],
        params={"a": 1.0},
        noise=lambda t, x, p: jnp.where((t > 7.31) & (t < 7.35), 5.0, 0.1),
    )
    mean = np.interp(YEARS, 1.3 * np.arange(32), np.append(0, 1.3 * table.cumsum()))
    variances = 0.01 * YEARS + (25 - 0.01) * 0.04 * (YEARS > 7.35)
    moments = mean, np.minimum.outer(variances, variances)
    data = sample(*moments, 0.2)
    found = imp.fit_state_space(walk, 0.0, YEARS, whole, data, held(a=1), t0=0, sigma=0.2)
    assert_allclose(found.nll, gaussian(*moments, 0.2, data)[0], atol=1e-5)


@pytest.mark.parametrize(
    ("draw", "distribution"),
    [
        (lambda rng: rng.gamma(3, 0.2), stats.gamma(3, scale=0.2)),
        (lambda rng: rng.beta(5, 2), stats.beta(5, 2)),
        (lambda rng: rng.uniform(0, 1.4), stats.uniform(0, 1.4)),
    ],
)
def test_continuous_draws_against_quadrature(draw, distribution):
    fresh = imp.Jump(imp.Every(1), lambda t, x, p, z: z, draw=lambda t, x, p, rng: draw(rng))
    data = np.array([0.4, 0.55, 0.7, 0.8])
    system = imp.System(None, [fresh], {"a": 1.0})
    found = imp.fit_state_space(system, 0.0, YEARS[:4], whole, data, held(a=1), sigma=0.01)
    density = lambda z, y: distribution.pdf(z) * stats.norm.pdf(y, z, 0.01)
    exact = [integrate.quad(density, y - 0.2, y + 0.2, (y,))[0] for y in data]
    assert "Laplace" in found.message
    assert_allclose(found.nll, -np.log(exact).sum(), atol=0.01)


def test_white_data_cannot_tell_the_two_noises_apart():
    fast = imp.System(lambda t, x, p: -8 * x, params={"s": 1.0}, noise=lambda t, x, p: p["s"])
    data = np.random.default_rng(0).normal(0, 0.5, 30)
    with pytest.warns(UserWarning, match="cannot tell the system's own noise from the error"):
        found = imp.fit_state_space(fast, 0.0, YEARS, whole, data, {"s": (0, 10)}, t0=0)
    assert found.unidentified == ("s",)
    assert found.stderr["s"] == np.inf
    with pytest.raises(ValueError, match="do not identify s"):
        found.draws(10)


def with_jump(jump):
    return imp.System(DRUG.flow, [jump], DRUG.params, noise=DRUG.noise)


LAGGED = imp.System(lambda t, x, p: -imp.past(x, 1), params=DRUG.params, noise=DRUG.noise)
COUNTS = imp.Jump(imp.Every(1), lambda t, x, p, z: x + z, draw=lambda t, x, p, rng: rng.poisson(2))
STEPPING = imp.System(
    lambda t, x, p: jnp.where(t > p["k"], 1, 0), (), DRUG.params, noise=DRUG.noise
)


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"times": TIMES[::-1]}, "increasing order"),
        ({"t0": 5}, "must not come after the first time"),
        ({"observed": LEVELS[1:]}, "there are 40 times"),
        ({"observed": np.ones((40, 2))}, "observe returned shape"),
        ({"observed": np.full(40, np.nan)}, "all are missing"),
        ({"priors": {"k": stats.uniform(5, 1)}}, "prior of k is 0 everywhere"),
        ({"system": imp.System(DRUG.flow, params=DRUG.params)}, "no chance in it"),
        ({"system": LAGGED}, "cannot take a lag"),
        ({"system": with_jump(imp.Jump(imp.Every(1), whole, delay=0.5))}, "the delay of jump 0"),
        ({"system": with_jump(imp.Jump(imp.When(whole), whole))}, "jump 0 has a guard"),
        ({"system": with_jump(imp.Jump(imp.Every("k"), whole))}, "moves the time of a jump"),
        ({"system": with_jump(COUNTS)}, "rng.poisson, which is discrete"),
        ({"system": STEPPING}, "the flow steps"),
        ({"method": "kalman"}, "method must be"),
        ({"n": 0.5}, "whole number of particles"),
    ],
)
def test_bad_input(changes, says):
    given = {"system": DRUG, "y0": 2.0, "times": TIMES, "observe": whole, "observed": LEVELS}
    with pytest.raises(ValueError, match=says):
        imp.fit_state_space(**(given | {"bounds": BOUNDS, "method": "laplace"} | changes))
