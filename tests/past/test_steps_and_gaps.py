"""Lags that step, and histories that are read only where they are needed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from impulsive import At, Every, Jump, SolveError, System, When, past, solve

rises = Jump(At("a"), lambda t, y, p: y | {"x": 1.0})


def test_a_lag_that_a_jump_shortens():
    shortens = Jump(At("b"), lambda t, y, p: y | {"L": 0.2})
    flow = lambda t, y, p: {"x": 0, "L": 0, "z": past(y["x"], y["L"])}
    system = System(flow, [rises, shortens], {"a": 1, "b": 2})
    final = lambda system: solve(system, (0, 3), {"x": 0, "L": 2, "z": 0}).y_final["z"]
    value, slopes = jax.value_and_grad(final)(system)
    assert_allclose([value, slopes.params["a"], slopes.params["b"]], [1, 0, -1], atol=1e-9)


@pytest.mark.parametrize("switches", [True, False])
def test_a_lag_that_a_switch_moves(switches):
    flow = lambda t, y, p: {"x": 0, "z": past(y["x"], jnp.where(t < p["b"], p["old"], p["new"]))}
    system = System(flow, rises, {"a": 1, "b": 2, "old": 2, "new": 0.2}, switches=switches)
    final = lambda system, end: solve(system, (0, end), {"x": 0, "z": 0}).y_final["z"]
    longer = system.replace(old=0.2, new=2)
    assert_allclose([final(system, 3), final(longer, 4)], [1, 1.8], rtol=1e-6)
    if switches:
        slopes = [jax.grad(final)(*case).params for case in ((system, 3.0), (longer, 4.0))]
        assert slopes[0] == pytest.approx({"a": 0, "b": -1, "old": 0, "new": 0})
        assert slopes[1] == pytest.approx({"a": -2, "b": 1, "old": -1, "new": -1})


def test_a_lag_that_steps_up_along_a_smooth_past():
    flow = lambda t, y, p: [jnp.cos(t), past(y[0], jnp.where(t < p["b"], 0.2, 2))]
    system = System(flow, params={"b": 2})
    final = lambda b: solve(system.replace(b=b), (0, 4), [0, 0]).y_final[1]
    assert final(2.0) == pytest.approx(2.6433489, abs=1e-7)
    exact = lambda b: 1 - jnp.cos(b - 0.2) + jnp.cos(b - 2) - jnp.cos(2.0)
    for derivative in jax.jacfwd, lambda f: jax.jacfwd(jax.jacfwd(f)):
        assert_allclose(derivative(final)(2.5), derivative(exact)(2.5), atol=1e-5)


def test_a_lag_that_steps_in_a_guard_alone():
    lag = lambda t: jnp.where(t < 3, 2.5, 0.5)
    alarm = Jump(When(lambda t, y, p: past(y, lag(t)) - 3.25, direction=1))
    system = System(lambda t, y, p: 1.0, [Jump(At([1.0]), lambda t, y, p: y + 0.5), alarm])
    assert_allclose(solve(system, (0, 5), 0.0).events[1].ts, [3.25])


def test_a_lag_that_follows_a_harvested_stock():
    flow = lambda t, x, p: p["r"] * x * (1 - past(x, p["L"] * (1 + 0.3 * x)))
    system = System(flow, Jump(Every("s"), lambda t, x, p: 0.8 * x), {"r": 1.3, "L": 0.9, "s": 1.1})
    slopes = jax.grad(lambda system: solve(system, (0, 6), 0.5).y_final)(system).params
    assert slopes == pytest.approx({"r": 0.661, "L": -0.432, "s": -0.906}, abs=1e-3)


def test_a_history_that_exists_only_where_it_is_read():
    system = System(lambda t, y, p: 1 - past(y, t - jnp.exp(1 - 1 / t)))
    found = solve(system, (0.1, 10), np.log(0.1), history=lambda t, p: jnp.log(t))
    assert found.y_final == pytest.approx(np.log(10), rel=1e-7)


recent = lambda t, p: jnp.where(t > -1, 1.0, jnp.nan)


def test_a_missing_history_that_nothing_needs():
    late = System(lambda t, y, p: jnp.where(t > 5, past(y, 5), 0))
    assert solve(late, (0, 7), 1.0, history=recent).y_final == pytest.approx(3)
    survey = System(None, Jump(At([4.0]), lambda t, y, p: y + past(y, 3)))
    assert solve(survey, (0, 7), 1.0, history=recent).y_final == 2
    pair = System(lambda t, y, p: [past(y[0], 1), 0])
    found = solve(pair, (0, 1), [1, 1], history=lambda t, p: [1, jnp.nan])
    assert_allclose(found.y_final, [2, 1])
    first = solve(System(None), (-1, 0), 1.0, dense=True)
    assert solve(late, (0, 7), 1.0, history=first).y_final == pytest.approx(3)


@pytest.mark.parametrize(
    "system",
    [
        System(lambda t, y, p: jnp.where(t > 2, past(y, 5), 0)),
        System(lambda t, y, p: jnp.where(past(y, 5) > 0, 1.0, 0)),
        System(
            None, Jump(At([1.0]), lambda t, y, p: 2 * y, only_if=lambda t, y, p: past(y, 3) > 0)
        ),
    ],
)
def test_a_missing_history_that_is_needed(system):
    with pytest.raises(SolveError, match="does not reach back"):
        solve(system, (0, 7), 1.0, history=recent)


def test_a_derivative_in_the_end_of_the_span():
    final = lambda end: solve(System(lambda t, x, p: -past(x, 1)), (0, end), 1.0).y_final
    assert jax.grad(final)(0.5) == pytest.approx(-1)


def test_failures_name_their_cause():
    system = System(lambda t, x, p: -past(x, p["lag"] - t), params={"lag": 1})
    final = lambda lag: solve(system.replace(lag=lag), (0, 2), 1.0).y_final
    with pytest.raises(SolveError, match=r"lag is negative.* at t = 1"):
        jax.jacfwd(final)(1.0)

    def neutral(t, x, p):
        return -x + past(neutral(t, x, p), 1) / 2

    with pytest.raises(TypeError, match="calls itself"):
        solve(System(neutral), (0, 2), 1.0)


@pytest.mark.parametrize("period", [0.7, 1.3])
def test_a_sample_that_is_held_from_a_jump_is_the_state_after_it(period):
    releases = int(6 // period)

    def solved(s):
        release = Jump(Every(s), lambda t, y, p: y + 1)
        held = System(lambda t, y, p: -past(y, t % s), release)
        return solve(held, (0, 6), 1.0).y_final

    def exact(s):
        y = 1.0
        for _ in range(releases):
            y = y * (1 - s) + 1
        return y * (1 - (6 - releases * s))

    found, expected = (jax.value_and_grad(f)(period) for f in (solved, exact))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:The model switches both")
def test_the_past_of_a_state_that_has_come_to_rest_on_a_threshold():
    def landed(level):
        outflow = lambda y: jnp.where(y > level, y, 0)
        pond = System(lambda t, y, p: -outflow(y), payoff_rate=lambda t, y, p: past(outflow(y), 1))
        return solve(pond, (0, 500), 1.0).payoff

    np.testing.assert_allclose(jax.value_and_grad(landed)(0.3), [1.7, -1], rtol=1e-7)


def test_the_past_of_a_switch_that_may_hold_the_state_is_warned_of():
    catch = lambda y: jnp.where(y > 1, 4.0, 0.0)
    landed = lambda t, y, p: past(catch(y), 1)
    with pytest.warns(UserWarning, match="held on a switch"):
        solve(System(lambda t, y, p: 1 - catch(y), payoff_rate=landed), (0, 5), 0.0)

    # As the warning advises. The stock is held from t = 1, and all its growth is caught.
    flow = lambda t, y, p: jnp.array([1 - catch(y[0]), catch(y[0])])
    landing = Jump(At([5.0]), payoff=lambda t, y, p: past(y[1], 1))
    assert solve(System(flow, landing), (0, 5), [0.0, 0.0]).payoff == pytest.approx(3)
