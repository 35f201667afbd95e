"""Kinks, and seasons that are written as smooth functions, against closed forms and quadrature."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import betaln, comb, i0e

import impulsive as imp
from impulsive import AtRate, Jump, System, When, solve
from tests.equivalence.spellings import RAMPS

TURN = 2 * np.pi
sine = lambda t: jnp.sin(TURN * t)

KINKS = RAMPS | {
    "minimum": lambda x: -jnp.minimum(-x, 0),
    "the greatest entry": lambda x: jnp.array([[x, 0.0], [-1, -2]]).max(),
    "sort": lambda x: jnp.sort(jnp.array([x, 0.0]))[1],
    "median": lambda x: jnp.median(jnp.array([2.0, x, 0.0])),
    "top_k": lambda x: jax.lax.top_k(jnp.array([-3.0, x, 0.0]), 2)[0][0],
    "cummax": lambda x: jax.lax.cummax(jnp.array([-3.0, x, 0.0]), reverse=True)[1],
    "scattered": lambda x: jnp.zeros(2).at[1].max(x)[1],
    "a root of a square": lambda x: (x + jnp.sqrt(x**2)) / 2,
    "by way of a complex number": lambda x: jnp.maximum((1j * x).imag, 0),
    "in a loop": lambda x: jax.lax.fori_loop(0, 2, lambda i, x: jnp.maximum(x, 0), x),
}


@pytest.mark.parametrize("name", KINKS)
def test_a_season_that_a_kink_lets_through(name):
    stock = System(lambda t, x, p: 0.1 * x * KINKS[name](sine(t)))
    assert solve(stock, (0, 50), 1.0).y_final == pytest.approx(np.exp(5 / np.pi), rel=1e-7)


def test_a_kink_in_a_payoff_rate_and_its_derivative():
    rate = lambda t, x, p: jnp.clip(sine(t) - p["floor"], 0, None)
    market = System(lambda t, x, p: -0.001 * x, params={"floor": 0.5}, payoff_rate=rate)
    earned = lambda floor: solve(market.replace(floor=floor), (0, 60), 1.0).payoff
    assert_allclose(jax.value_and_grad(earned)(0.5), [6.5398669, -20], rtol=1e-7)


def test_a_kink_in_a_hazard():
    births = Jump(AtRate(lambda t, n, p: 3 * jnp.maximum(sine(t), 0)), lambda t, n, p: n + 1)
    runs = imp.ensemble(System(None, births), (0, 50), 0.0, n=2000)
    final = lambda run: run.y_final
    assert abs(runs.mean(final) - 150 / np.pi) < 4 * runs.stderr(final)


@pytest.mark.parametrize(
    ("noise", "variance"),
    [
        (
            lambda t: jnp.maximum(sine(t) - 0.99, 0),
            quad(lambda t: (np.cos(TURN * t) - 0.99) ** 2, 0, np.arccos(0.99) / TURN)[0] * 200,
        ),
        (lambda t: jnp.where((t > 90.1) & (t < 90.3), 1.0, 0.0), 0.2),
        (lambda t: jnp.exp(500 * (jnp.cos(TURN * t) - 1)), 100 * i0e(1000)),
    ],
)
def test_a_season_in_the_noise(noise, variance):
    runs = imp.ensemble(System(None, noise=lambda t, x, p: noise(t)), (0, 100), 0.0, n=1000)
    square = lambda run: run.y_final**2
    assert abs(runs.mean(square) - variance) < 4 * runs.stderr(square)


def gaussian(x):
    return jnp.exp(-(x**2) / 2)


def window(t):
    return 1 / (1 + jnp.exp(-2000 * (t % 1 - 0.5))) / (1 + jnp.exp(2000 * (t % 1 - 0.51)))


# Each with its span and its integral.
PEAKS = {
    "spawning": (lambda t: gaussian((t % 365 - 200) / 8), 18250, 400 * TURN**0.5),
    "an hour a year": (lambda t: gaussian((t % 365 - 200) * 24), 18250, 50 / 24 * TURN**0.5),
    "von Mises": (lambda t: jnp.exp(50 * (jnp.cos(TURN * t) - 1)), 50, 50 * i0e(50)),
    "not normalised": (lambda t: jnp.exp(600 * sine(t)) / np.exp(600), 50, 50 * i0e(600)),
    "a high power": (lambda t: jnp.sin(np.pi * t) ** 1000, 50, 50 * comb(1000, 500) / 2.0**1000),
    "two powers": (
        lambda t: (2 * (t % 1)) ** 900 * (2 - 2 * (t % 1)) ** 900,
        50,
        50 * np.exp(betaln(901, 901) + 1800 * np.log(2)),
    ),
    "a window": (window, 50, 0.5 / -np.expm1(-20)),
    "sech": (lambda t: jnp.cosh((t % 1 - 0.6) * 500) ** -2, 50, 0.2),
    "rational": (
        lambda t: 1 / (1 + (500 * (t % 1 - 0.6)) ** 12),
        50,
        np.pi / 60 / np.sin(np.pi / 12),
    ),
    "once": (lambda t: jax.scipy.stats.norm.pdf(t, 765.4, 0.01), 1000, 1),
    "in a loop": (
        lambda t: jax.lax.map(gaussian, 100 * (t - jnp.array([31.0, 77]))).sum(),
        100,
        TURN**0.5 / 50,
    ),
}


@pytest.mark.parametrize("name", PEAKS)
def test_a_smooth_peak_is_met_in_every_period(name):
    peak, end, total = PEAKS[name]
    # Beside a total that is large already, nothing of the peak's foot shows.
    found = solve(System(lambda t, x, p: peak(t)), (0, end), 10 * total).y_final
    assert found == pytest.approx(11 * total, rel=1e-6)


def test_a_season_with_a_stiff_solver_in_a_batch_and_on_a_clock_in_the_state():
    bloom = lambda t, sharpness: jnp.exp(sharpness * (jnp.cos(TURN * t) - 1))
    timed = System(lambda t, x, p: bloom(t, p["k"]), params={"k": 900})
    stiffly = solve(timed, (0, 20), 1.0, solver=diffrax.Kvaerno5())
    assert stiffly.y_final == pytest.approx(1 + 20 * i0e(900), rel=1e-6)
    sharpness = np.geomspace(10, 1e5, 8)
    swept = imp.sweep(lambda system: solve(system, (0, 20), 1.0).y_final, timed, {"k": sharpness})
    assert_allclose(swept.values, 1 + 20 * i0e(sharpness), rtol=1e-6)
    autonomous = System(lambda t, y, p: [bloom(y[1], 900), 1])
    assert solve(autonomous, (0, 20), [1, 0]).y_final[0] == pytest.approx(stiffly.y_final, rel=1e-6)


@pytest.mark.parametrize(
    "guard",
    [
        lambda t, x, p: gaussian((t % 1 - 0.5) * 1e3) - 0.5,
        lambda t, x, p: jnp.where((t % 1 > 0.5) & (t % 1 < 0.501), x, -1.0),
        lambda t, x, p: jnp.maximum(sine(t) - 0.9999, 0) - 1e-5,
    ],
)
def test_a_guard_with_a_short_season(guard):
    assert solve(System(None, Jump(When(guard, direction=1))), (0, 300), 1.0).counts == 300


def test_a_season_that_is_read_from_the_past():
    flow = lambda t, y, p: [1e3 * (gaussian((t % 10 - 5) * 300) - y[0]), imp.past(y[0], 2.3)]
    found = solve(System(flow), (0, 200), [0, 1], atol=1e-12).y_final[1]
    assert found == pytest.approx(1 + 20 * TURN**0.5 / 300, rel=1e-6)


def test_a_stock_at_its_floor_has_the_derivative_of_a_rare_one():
    for floor in lambda x: jnp.maximum(x, 0), lambda x: jnp.clip(x, 0, 5), jnp.abs:
        final = lambda x, floor=floor: solve(System(lambda t, x, p: floor(x)), (0, 1), x).y_final
        assert jax.grad(final)(0.0) == pytest.approx(np.e)


def test_what_hides_nothing_takes_no_more_steps():
    steps = lambda flow: solve(System(flow), (0, 1000), np.array([0.3, 0.5])).stats["steps"]
    plain = steps(lambda t, y, p: 1e-9 * jnp.ones(2))
    assert steps(lambda t, y, p: 1e-9 * jax.nn.softmax(y)) <= plain
    assert steps(lambda t, y, p: 1e-9 * jnp.sin(y) * jnp.exp(-y)) <= plain


def total_of(rate, end, start=1.0):
    return solve(System(lambda t, x, p: rate(t)), (0, end), start).y_final - start


@pytest.mark.parametrize(
    ("rate", "each_year"),
    [
        (lambda t: jax.scipy.stats.beta.pdf(t % 1, 2.0, 5.0), 1),
        (
            lambda t: jax.scipy.special.gammaincc(2.0, (1e4 * (t % 1 - 0.5)) ** 2),
            1.5e-4 * np.pi**0.5,
        ),
        (lambda t: jnp.exp(1e6 * (jnp.exp(1j * TURN * (t - 0.5)).real - 1)), i0e(1e6)),
    ],
)
def test_seasons_of_special_functions(rate, each_year):
    assert total_of(rate, 10, each_year) == pytest.approx(10 * each_year, rel=1e-5)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_slope_through_a_root_that_leaves_zero(mode):
    root = lambda x: jnp.sqrt(jnp.maximum(x, 0))
    once = mode(lambda a: total_of(lambda t: root(t - a), 2))
    assert_allclose([once(a) for a in (0.3, 1.0)], -np.sqrt([1.7, 1]), rtol=1e-5)
    yearly = mode(lambda a: total_of(lambda t: root(sine(t - a)), 5.25))
    assert yearly(0.1) == pytest.approx(-(np.sin(TURN * 0.15) ** 0.5), rel=1e-4)


def test_the_slope_through_a_change_of_order():
    # Whichever of two clocks is ahead earns its own rate, so the total is a + 3 (2 - a).
    leader = lambda t, a: jnp.argsort(jnp.array([a, t]))[1]
    total = lambda a: total_of(lambda t: jnp.array([1.0, 3.0])[leader(t, a)], 2)
    assert_allclose(jax.value_and_grad(total)(0.7), [4.6, -2], rtol=1e-9)


def slope_of(result, at):
    return jax.grad(result)(at)


def test_slopes_through_steps_that_have_no_comparison():
    angle = lambda a: total_of(lambda t: jnp.arctan2(jnp.sin(t - a), jnp.cos(t - a)), 5)
    assert slope_of(angle, 0.5) == pytest.approx(TURN - 5, rel=1e-7)
    sign = lambda a: total_of(lambda t: jnp.copysign(1.0, t - a), 3)
    assert slope_of(sign, 1.1) == pytest.approx(-2, rel=1e-9)


def test_the_slope_in_the_date_of_a_sharp_opening():
    opened = lambda date: total_of(lambda t: 1 + jax.nn.sigmoid((t - date) / 1e-7), 365)
    assert slope_of(opened, 100.3) == pytest.approx(-1, rel=1e-4)


def test_the_slope_of_a_polar_day():
    light = lambda a: total_of(lambda t: jnp.arccos(jnp.clip(t - a, -1, 1)), 5)
    assert slope_of(light, 2.0) == pytest.approx(np.pi, rel=1e-4)


def test_a_bump_whose_formula_overflows_beyond_its_foot():
    inside = lambda t: 1 - ((t % 365 - 200) / 30) ** 2
    bump = lambda t: jnp.where(inside(t) > 0, jnp.exp(-1 / inside(t)), 0)
    area = quad(lambda u: np.exp(-1 / (1 - u**2)), -1, 1)[0]
    assert total_of(bump, 3650) == pytest.approx(300 * area, rel=1e-6)


def test_tied_kinks_add_up_to_the_smooth_flow_that_they_spell():
    def upwind(t, y, p):
        gap = y[0] - y[1]
        flux = jnp.maximum(gap, 0) * y[0] + jnp.minimum(gap, 0) * y[1]
        return jnp.array([-flux, flux])

    first = lambda extra: solve(System(upwind), (0, 1), jnp.array([1 + extra, 1])).y_final[0]
    assert slope_of(first, 0.0) == pytest.approx((1 + np.exp(-2)) / 2, rel=1e-6)
    linear = lambda a: System(lambda t, y, p: jax.nn.relu(a * y) - jax.nn.relu(-a * y))
    assert slope_of(lambda a: solve(linear(a), (0, 2), 1.0).y_final, 0.0) == pytest.approx(2)


def test_the_slopes_of_a_tank_that_runs_dry():
    def tank(a, *jumps):
        flow = lambda t, y, p: -a * jnp.sqrt(jnp.maximum(y, 0))
        return solve(System(flow, jumps, payoff_rate=lambda t, y, p: y), (0, 20), 1.0)

    assert slope_of(lambda a: tank(a).payoff, 1.0) == pytest.approx(-2 / 3, rel=1e-6)
    # It arrives with no speed, so its tangents say nothing of the time.
    with pytest.raises(imp.SolveError):
        slope_of(lambda a: tank(a, Jump(When(lambda t, y, p: y), terminal=True)).t_final, 1.0)


def test_a_sort_keeps_a_masked_entry_last():
    middle = lambda t: jnp.nanmedian(jnp.array([t, 1.0, jnp.nan, 2.0]))
    assert total_of(middle, 3) == pytest.approx(4.5, rel=1e-9)


def test_the_far_tail_of_a_peak_is_as_right_beside_many_components():
    tail = lambda t: np.exp(740 * (np.cos(2.3 * t + 0.55) - 1))
    flow = lambda t, y, p: (1 - y).at[0].set(jnp.exp(740 * (jnp.cos(2.3 * t + 0.55) - 1)))
    found = solve(System(flow), (0, 1), np.append(0, np.full(40, 0.5))).y_final[0]
    assert found == pytest.approx(quad(tail, 0, 0.1, epsabs=0, epsrel=1e-12)[0], rel=1e-6, abs=0)
