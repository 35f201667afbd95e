"""The default step under noise, on problems whose laws are known. Each allows four errors."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from impulsive import AtRate, Jump, SolveError, System, When, ensemble, past, solve

unit = lambda t, x, p: 1.0 + 0 * x
final = lambda run: run.y_final
square = lambda run: run.y_final**2
turn = np.array([[0.0, -1], [1, 0]])
logistic = lambda t, y, p: y * (1 - y / np.array([1e-6, 1]))
root = System(lambda t, x, p: 0.04 - x, noise=lambda t, x, p: jnp.sqrt(x))

KNOWN = {
    "resets": (
        System(None, Jump(AtRate(2.0), lambda t, x, p: 0 * x), noise=unit),
        200,
        0,
        square,
        0.5,
    ),
    "lag": (System(lambda t, x, p: -past(x, 1.0), noise=unit), 100, 0, square, 1.7041),
    "read by a cosine": (
        System(
            lambda t, y, p: jnp.array([0, jnp.cos(y[0]) - y[1]]),
            noise=lambda t, y, p: jnp.array([1.0, 0]),
        ),
        200,
        [0, 0],
        lambda run: run.y_final[1] ** 2,
        1 / 3,
    ),
    "brief": (
        System(None, noise=lambda t, x, p: 1.0 * ((t > 90.1) & (t < 90.3))),
        100,
        0,
        square,
        0.2,
    ),
    "root's mean": (root, 2, 0.04, final, 0.04),
    "root's wall": (root, 2, 0.04, lambda run: run.y_final < 0.01, 0.7602),
    "two walls": (System(None, noise=lambda t, x, p: jnp.sqrt(x * (1 - x))), 1, 0.3, final, 0.3),
    "lagged guard": (
        System(None, Jump(When(lambda t, x, p: past(x, 0.5) - 1), terminal=True), noise=unit),
        1.5,
        0,
        lambda run: run.counts[0],
        2 * stats.norm.sf(1),
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_a_known_mean(name):
    system, end, y0, fn, exact = KNOWN[name]
    runs = ensemble(system, (0, end), y0, n=6000 if end > 50 or "lag" in name else 40_000)
    assert abs(runs.mean(fn) - exact) < 4 * runs.stderr(fn)


def test_a_turning_noise_keeps_the_length():
    flow = lambda t, y, p: turn @ y - y / 2
    runs = ensemble(
        System(flow, noise=lambda t, y, p: (turn @ y)[:, None]), (0, 200), [1, 0], n=400
    )
    assert runs.mean(lambda run: (run.y_final**2).sum()) == pytest.approx(1, abs=0.01)


def test_a_rare_infection_stays_positive_and_falls_at_its_rate():
    flow = lambda t, y, p: jnp.array([0.1 - 0.1 * y[0] - y[0] * y[1], (y[0] - 0.5) * y[1]])
    noise = lambda t, y, p: jnp.array([0.02 * y[0], 1.2 * y[0] * y[1]])
    runs = ensemble(System(flow, noise=noise), (0, 100), [1, 1e-6], n=500)
    rate = lambda run: jnp.log(run.y_final[1] / 1e-6) / 100
    assert (runs.y_final > 0).all()
    assert abs(runs.mean(rate) + 0.221) < 4 * runs.stderr(rate)


def test_a_tiny_stock_beside_a_large_one():
    """Its stationary law is exponential, with half its capacity as the mean."""
    system = System(logistic, noise=lambda t, y, p: y * np.array([1, 0.1]))
    runs = ensemble(system, (0, 30), [1e-6, 1], n=3000)
    assert stats.kstest(runs.y_final[:, 0], stats.expon(scale=0.5e-6).cdf).pvalue > 1e-3


def test_a_reflecting_guard_is_refused():
    wall = Jump(When(lambda t, x, p: x, direction=-1), lambda t, x, p: abs(x))
    with pytest.raises(SolveError, match="reflecting"):
        ensemble(System(None, wall, noise=unit), (0, 1), 0.5, n=100)


def test_saved_values_are_a_sample_of_the_path():
    system, times = System(None, noise=unit), np.linspace(0, 1, 1001)
    runs = ensemble(system, (0, 1), 0, n=200, t_eval=times)
    changes = np.diff(runs.ys)
    assert (changes**2).sum(1).mean() == pytest.approx(1, abs=0.013)
    assert abs((changes[:, 1:] * changes[:, :-1]).sum(1).mean()) < 0.01
    assert (runs.y_final == ensemble(system, (0, 1), 0, n=200).y_final).all()
    assert solve(system, (0, 1), 0, seed=0, t_eval=times[::100]).ys == pytest.approx(
        runs.ys[0, ::100]
    )


@pytest.mark.parametrize("count", [10, 20])
def test_many_shared_noises_in_proportion(count):
    noise = lambda t, x, p: x[:, None] * np.full(count, count**-0.5)
    end, logs = 400 / count, lambda run: jnp.log(run.y_final[0])
    runs = ensemble(System(None, noise=noise), (0, end), [1.0], n=8000 // count)
    assert abs(runs.mean(logs) + end / 2) < 4 * runs.stderr(logs)


def test_the_time_to_leave_a_disc():
    edge = Jump(When(lambda t, x, p: (x**2).sum() - 1), terminal=True)
    runs = ensemble(System(None, edge, noise=unit), (0, 10), [0.3, 0], n=4000)
    end = lambda run: run.t_final
    assert abs(runs.mean(end) - 0.91 / 2) < 4 * runs.stderr(end)
