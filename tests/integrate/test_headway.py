"""What hovers on a threshold gets past it, and what cannot go on fails soon, with the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import gamma

from impulsive import Jump, SolveError, Status, System, When, past, solve


@pytest.mark.parametrize("options", [{}, {"atol": 1e-10}])
@pytest.mark.parametrize("direction", [-1, 0])
def test_a_guard_that_starts_on_zero_with_a_rate_that_is_rounding_noise(direction, options):
    ends = Jump(When(lambda t, y, p: y[0], direction=direction), terminal=True)
    system = System(lambda t, y, p: [p["a"] - y[1] - 2 * y[0], -y[1]], ends, {"a": 1})
    found = solve(system, (0, 3), [0, 1], **options)
    assert (found.t_final, found.y_final[0]) == pytest.approx((3, 0.4514523), abs=1e-7)
    # Here the first rate is a rounding error below 0.
    found = solve(system.replace(a=0.3), (0, 3), [0, 0.1 + 0.2], **options)
    assert (found.t_final, found.y_final[0]) == pytest.approx((3, 0.3 * 0.4514523), abs=1e-7)


def test_a_guard_whose_own_terms_cancel():
    ends = Jump(When(lambda t, y, p: 1 - jnp.cos(y[0]), direction=-1), terminal=True)
    found = solve(System(lambda t, y, p: [y[1], 1.0], ends), (0, 2), [0, 0])
    assert found.t_final == 2
    assert found.stats["steps"] < 1000


def chain(reads):
    """Its last link is the distribution function of a gamma variable."""
    return System(lambda t, y, p: jnp.append(jnp.append(1.0, y[:-2]) - y[:-1], reads(y[-2])))


@pytest.mark.parametrize("links", [3, 4, 5, 6, 40])
@pytest.mark.parametrize("lag", [0, 0.2])
def test_a_root_of_what_has_only_just_left_zero(links, lag):
    system = chain(lambda c: (past(c, lag) if lag else c) ** 1.5)
    end = 2 * links
    exact = quad(lambda t: gamma.cdf(t, links) ** 1.5, 0, end - lag)[0]
    assert solve(system, (0, end), np.zeros(links + 1)).y_final[-1] == pytest.approx(
        exact, rel=1e-7
    )


def test_a_root_of_what_is_truly_negative_still_fails():
    with pytest.raises(SolveError, match="NaN"):
        solve(System(lambda t, y, p: [y[1], -1, jnp.sqrt(y[0])]), (0, 1), np.zeros(3))


def test_a_kink_in_each_cell_of_a_front():
    def coast(floor):
        def flow(t, u, p):
            return 30 * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) + floor(u) * (1 - u)

        return solve(System(flow), (0, 10), np.eye(300)[0])

    plain, kinked = coast(lambda u: u), coast(lambda u: jnp.maximum(u, 0))
    assert_allclose(kinked.y_final, plain.y_final, atol=1e-7)
    assert kinked.stats["steps"] < 5 * plain.stats["steps"]


@pytest.mark.parametrize("ramp", [jax.nn.relu, lambda x: jnp.where(x > 0, x, 0)])
def test_a_state_that_rests_on_a_kink(ramp):
    def flow(t, y, p):
        flux = 0.007 * y[0] - 3.4 * y[1]
        return [-flux - 0.29 * ramp(y[0] - 0.416), flux]

    assert solve(System(flow), (0, 5000), [0.5, 0]).y_final[0] == pytest.approx(0.416)


def held_stock(t, x, p):
    return p["r"] * x * (1 - past(x, 0.9)) + 0.1 - jnp.where(x > 1.1, 2, 0)


def test_one_lag_after_a_slide():
    system = System(held_stock, params={"r": 1.3})
    assert solve(system, (0, 8), 0.5).y_final == pytest.approx(1.06898, abs=1e-5)
    batch = jax.vmap(lambda r: solve(system.replace(r=r), (0, 8), 0.5))(np.linspace(1.2, 1.4, 32))
    assert batch.success.all()
    assert batch.stats["steps"].max() < 1000


@pytest.mark.parametrize("ramp", [jax.nn.relu, lambda x: jnp.where(x > 0, x, 0)])
def test_a_kink_that_reads_a_slide_in_the_past(ramp):
    flow = lambda t, y, p: [held_stock(t, y[0], p), ramp(past(y[0], 0.5) - 1.1)]
    found = solve(System(flow, params={"r": 1.3}), (0, 8), [0.5, 0])
    assert_allclose(found.y_final, [1.06898, 0], atol=1e-5)
    assert found.stats["steps"] < 2000


def rattle(t):
    return jnp.sin(1e11 * t)


@pytest.mark.parametrize(
    ("system", "words"),
    [
        (
            System(lambda t, x, p: -x, Jump(When(lambda t, x, p: 2 + x * rattle(t)), name="alarm")),
            "the flow|alarm",
        ),
        (
            System(lambda t, x, p: jnp.where(1e10 * x % 1 > 0.5, 1.0, 2.0)),
            "switch.*test_headway.py",
        ),
        (
            System(lambda t, x, p: 1.0, Jump(When(lambda t, x, p: jnp.sin(1e10 * x)), name="tick")),
            "jump 'tick'",
        ),
        (System(lambda t, x, p: -jnp.sign(x - 0.99), switches=False, params={}), None),
    ],
)
def test_no_headway(system, words):
    found = solve(system, (0, 10), 1.0, throw=False, rtol=1e-8 if words else 1e-13)
    assert found.status == Status.NO_HEADWAY
    assert found.stats["steps"] < 2_000_000
    assert found.ts[-1] == found.t_final < 1
    with pytest.raises(SolveError, match=words or "the flow holds"):
        solve(system, (0, 10), 1.0, rtol=1e-8 if words else 1e-13)


def test_a_long_run_of_quick_steps_is_headway():
    found = solve(System(lambda t, y, p: [y[1], -y[0]]), (0, 1e5), [0, 1], t_eval=[1e5])
    assert found.stats["steps"] > 1e6
    assert found.y_final[0] == pytest.approx(np.sin(1e5), abs=1e-2)


def test_a_kink_on_the_gap_to_a_moving_target_that_the_state_closes_in_on():
    gap = lambda t, y: y - jnp.sin(t)
    follower = System(
        lambda t, y, p: jnp.cos(t) - jnp.clip(gap(t, y), 0, 5),
        payoff_rate=lambda t, y, p: jnp.abs(gap(t, y)),
    )
    solution = solve(follower, (0, 100), 1.0)
    np.testing.assert_allclose([solution.y_final, solution.payoff], [np.sin(100), 1], rtol=1e-7)


def test_a_kink_on_the_gap_to_last_year_in_a_model_that_repeats():
    change = lambda t, y, p: 1 + jnp.abs(y - past(y, 2 * np.pi))
    wave = System(lambda t, y, p: jnp.cos(t), payoff_rate=change)
    solution = solve(wave, (0, 20), 0.0, history=lambda t, p: jnp.sin(t))
    assert solution.payoff == pytest.approx(20, rel=1e-7)
