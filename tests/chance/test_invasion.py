"""`invasion_rate` against closed forms, Floquet exponents and characteristic roots."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import digamma, lambertw

from impulsive import (
    At,
    AtRate,
    Every,
    Jump,
    SolveError,
    System,
    When,
    best_rule,
    invasion_rate,
    maximize,
    past,
    sweep,
    threshold,
)

logistic = lambda t, x, p: x * (p["r"] - x)


def agrees(found, exact):
    return abs(found.value - exact) < 4 * found.stderr


def test_geometric_noise():
    system = System(logistic, params={"r": 0.7}, noise=lambda t, x, p: 1.5 * x)
    found = invasion_rate(system, 0.0)
    assert found.stderr < 0.01
    assert agrees(found, -0.425)


def test_storms_of_random_size_at_random_times():
    storm = Jump(AtRate(0.5), lambda t, x, p, z: z * x, draw=lambda t, x, p, rng: rng.beta(5, 2))
    found = invasion_rate(System(logistic, storm, {"r": 0.1}), 0.0)
    assert found.stderr < 1e-3
    assert agrees(found, 0.1 + 0.5 * (digamma(5) - digamma(7)))


def test_a_draw_that_reads_the_rare():
    draw = lambda t, x, p, rng: rng.lognormal(jnp.log(x) - 0.3, 0.4)
    found = invasion_rate(System(None, Jump(Every(1), lambda t, x, p, z: z, draw=draw)), 0.0)
    assert agrees(found, -0.3)


def test_two_noisy_patches():
    """The log of their ratio has a stationary density in closed form."""
    density = lambda z: np.exp(-0.6 * np.cosh(z))
    squares = lambda z: density(z) * (1 - 0.5 / np.cosh(z / 2) ** 2)
    exact = 0.2 - quad(squares, -20, 20)[0] / quad(density, -20, 20)[0] / 2
    system = System(lambda t, y, p: 0.2 * y + 0.3 * (y[::-1] - y), noise=lambda t, y, p: y)
    found = invasion_rate(system, np.zeros(2))
    assert found.stderr < 0.005
    assert agrees(found, exact)


def test_a_shared_noise_that_turns_two_components():
    turn = np.array([[0.0, -1], [1, 0]])
    system = System(lambda t, y, p: -0.7 * y, noise=lambda t, y, p: (turn @ y)[:, None])
    assert invasion_rate(system, np.zeros(2)).value == pytest.approx(-0.2, abs=1e-3)


def pest(noise=None):
    """Foes decay at 0.5, and R come every 2, so their mean is R. The pest grows at 1 - R."""
    flow = lambda t, y, p: {"pest": y["pest"] * (1 - y["pest"] - y["foe"]), "foe": -0.5 * y["foe"]}
    release = Jump(Every(2), lambda t, y, p: y | {"foe": y["foe"] + p["R"]})
    spray = Jump(When(lambda t, y, p: y["pest"] - 0.5), lambda t, y, p: y | {"pest": 0.1})
    return System(flow, [release, spray], {"R": 0.4}, noise=noise)


start = {"pest": 0.0, "foe": 3.0}
rate = lambda system: invasion_rate(system, start).value


def test_a_pulsed_enemy_plainly_and_compiled():
    found = invasion_rate(pest(), start)
    assert found.value == pytest.approx(0.6, abs=1e-7)
    assert found.stderr < 1e-6
    assert threshold(rate, pest(), "R", (0.1, 3)) == pytest.approx(1, abs=1e-6)
    assert sweep(rate, pest(), {"R": [0.5, 2]}).values == pytest.approx([0.5, -1], abs=1e-6)
    assert jax.grad(lambda R: rate(pest().replace(R=R)))(0.4) == pytest.approx(-1, abs=1e-6)


def test_the_release_rate_that_clears_a_noisy_pest():
    system = pest(lambda t, y, p: {"pest": 0.6 * y["pest"], "foe": 0.2 * y["foe"]})
    assert threshold(rate, system, "R", (0.1, 3)) == pytest.approx(1 - 0.18, abs=0.01)


@pytest.mark.slow
def test_the_best_hedge_of_a_seed_bank():
    """Cohen's: with good years at the chance q, the share (q Y - s) / (Y - s) germinates."""
    year = lambda t, x, p, good: x * (0.8 * (1 - p["g"]) + 5 * p["g"] * good)
    bank = Jump(Every(1), year, draw=lambda t, x, p, rng: rng.binomial(1, 0.6))
    fitness = lambda system: invasion_rate(system, 0.0, n=100).value
    best = maximize(fitness, System(None, bank, {"g": 0.2}), {"g": (0.05, 0.95)})
    assert best.params["g"] == pytest.approx((0.6 * 5 - 0.8) / 4.2, abs=0.02)


@pytest.mark.parametrize("size", [3, 30])
def test_the_floquet_exponent_of_patches_with_a_pulse(size):
    random = np.random.default_rng(size)
    matrix = np.diag(random.normal(size=size)) + 0.3 * (np.eye(size, k=1) + np.eye(size, k=-1))
    kept = random.uniform(0.1, 1, size)
    system = System(lambda t, y, p: matrix @ y - y**2, Jump(Every(1.5), lambda t, y, p: kept * y))
    exact = np.log(abs(np.linalg.eigvals(kept[:, None] * expm(1.5 * matrix))).max()) / 1.5
    assert invasion_rate(system, np.zeros(size)).value == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("births", [0.05, 4.0])
def test_a_maturation_delay(births):
    system = System(lambda t, n, p: births * past(n * jnp.exp(-n), 2.0) - 0.5 * n)
    exact = lambertw(2 * births * np.e).real / 2 - 0.5
    assert invasion_rate(system, 0.0).value == pytest.approx(exact, abs=1e-6)


def test_a_season_that_starts_late_in_a_year_of_days():
    system = System(lambda t, x, p: x * (jnp.where(t % 365 > 300, 2.0, -0.5) - x))
    assert invasion_rate(system, 0.0).value == pytest.approx((130 - 150) / 365, abs=1e-6)


def test_a_response_that_rounding_would_hide():
    """Nicholson and Bailey's 1 - exp(-a P) is exactly 0 for a small enough P."""
    year = lambda t, y, p: [
        y[0] * jnp.exp(0.5 * (1 - y[0]) - y[1]),
        3 * y[0] * (1 - jnp.exp(-y[1])),
    ]
    found = invasion_rate(System(None, Jump(Every(1), year)), [0.2, 0])
    assert found.value == pytest.approx(np.log(3), abs=1e-6)


def test_a_late_date_is_waited_for():
    flow = lambda t, y, p: jnp.array([0.0, y[0] * y[1]])
    system = System(flow, Jump(At([1e4]), lambda t, y, p: y * np.array([-2.0, 1])))
    assert invasion_rate(system, [0.01, 0]).value == pytest.approx(-0.02, rel=1e-5)


def test_a_jump_that_wipes_it_out():
    system = System(logistic, Jump(Every(1), lambda t, x, p: 0 * x), {"r": 1})
    assert invasion_rate(system, 0.0).value == -np.inf


def test_a_rule_sees_the_stock_as_rare():
    take = Jump(Every(1), lambda t, x, p: (1 - p["E"]) * x, payoff=lambda t, x, p: p["E"] * x)
    stock = System(logistic, take, {"r": 1.0, "E": 0.9})
    rule = best_rule(stock, {"E": np.linspace(0, 0.9, 10)}, np.linspace(0, 1, 21), discount=0.05)
    assert invasion_rate(rule.system, 0.0).value == pytest.approx(1, abs=1e-6)


def test_a_rate_that_has_not_settled_is_a_warning():
    flow = lambda t, y, p: jnp.array([1e-3 * (2 - y[0]), y[0] * y[1]])
    with pytest.warns(UserWarning, match="not settled"):
        found = invasion_rate(System(flow), [1.0, 0], horizon=1000)
    window = lambda u: u**12 * (1 - u) ** 6
    mean = quad(lambda u: window(u) * (2 - np.exp(-u)), 0, 1)[0] / quad(window, 0, 1)[0]
    assert found.value == pytest.approx(mean, rel=1e-6)
    assert invasion_rate(System(flow), [1.0, 0]).value == pytest.approx(2, rel=1e-5)


decay = lambda t, x, p: -x
count = lambda t, x, p, rng: rng.poisson(x)


@pytest.mark.parametrize(
    "system",
    [
        System(lambda t, x, p: 1e-9 - x),
        System(decay, Jump(Every(1), lambda t, x, p: x + 1)),
        System(decay, noise=lambda t, x, p: jnp.sqrt(x)),
        System(decay, Jump(AtRate(lambda t, x, p: 2 * x), lambda t, x, p: x + 1)),
        System(decay, Jump(Every(1), lambda t, x, p, z: x + z, draw=count)),
    ],
)
def test_what_is_not_in_proportion_is_refused(system):
    with pytest.raises(SolveError, match="in proportion"):
        invasion_rate(system, 0.0)


def test_a_regime_that_starts_at_0_is_not_taken_for_an_invader():
    flow = lambda t, y, p: [y[0] * jnp.where(y[1] == 0, 0.5, -1), 0]
    dries = Jump(AtRate(lambda t, y, p: jnp.where(y[1] == 0, 1, 0)), lambda t, y, p: [y[0], 1])
    rains = Jump(AtRate(lambda t, y, p: 3 * y[1]), lambda t, y, p: [y[0], 0])
    with pytest.raises(SolveError, match=r"y\[1\] leaves 0 by itself"):
        invasion_rate(System(flow, [dries, rains]), [0.0, 0.0])


def test_bad_input():
    with pytest.raises(ValueError, match="exactly 0"):
        invasion_rate(System(decay), 1.0)
    with pytest.raises(SolveError, match="no long run"):
        invasion_rate(System(decay, Jump(At([3]), terminal=True)), 0.0)


def test_the_slope_in_the_noise_of_a_host():
    """The host's mean is 1 - a^2 / 2."""
    flow = lambda t, y, p: y * jnp.array([y[1] - 0.5, 1 - y[1]])
    system = System(flow, params={"a": 0.8}, noise=lambda t, y, p: y * jnp.array([0, p["a"]]))
    slope = jax.grad(lambda system: invasion_rate(system, [0.0, 1]).value)(system).params["a"]
    assert slope == pytest.approx(-0.8, abs=0.06)
