"""A rule's value has an error, and is what the rule earns when it is played."""

import jax.numpy as jnp
import numpy as np
import pytest

from impulsive import AtRate, Every, Jump, System, When, best_rule, ensemble, solve

growth = lambda t, x, p: 0.8 * x * (1 - x)
harvest = Jump(Every(1), lambda t, x, p: (1 - p["E"]) * x, payoff=lambda t, x, p: p["E"] * x)
year = Jump(Every(1), payoff=lambda t, x, p: 1 + 0.05 * p["u"])
gamble = System(None, [year, Jump(AtRate(lambda t, x, p: 0.002 * p["u"]), terminal=True)], {"u": 0})


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize("count", [2, 11])
def test_a_rare_ruin_is_not_risked_for_too_little(seed, count):
    rule = best_rule(gamble, {"u": np.linspace(0, 1, count)}, [0, 1], discount=0.02, seed=seed)
    assert rule(0.5)["u"] == 0
    assert rule.value(0.5) == pytest.approx(1 / (1 - np.exp(-0.02)))


def test_too_few_runs_to_see_it_are_a_warning():
    with pytest.warns(UserWarning, match="larger n"):
        best_rule(gamble, {"u": [0, 1]}, [0, 1], discount=0.02, n=100)


@pytest.mark.parametrize("horizon", [None, 10])
def test_stderr_is_the_scatter_of_the_value_between_seeds(horizon):
    draw = lambda t, x, p, rng: rng.normal(1, 0.3)
    system = System(None, Jump(Every(1), payoff=lambda t, x, p, z: p["u"] * z, draw=draw), {"u": 0})
    rule = best_rule(system, {"u": [0, 1]}, [0, 1], discount=0.1, n=1600, horizon=horizon)
    years = np.exp(-0.1 * np.arange(horizon or 1000)).sum()
    assert rule.stderr(0.0) == pytest.approx(years * 0.3 / 40, rel=0.4)
    assert abs(rule.value(0.0) - years) < 4 * rule.stderr(0.0)


def test_no_chance_leaks_to_an_empty_sea():
    storm = Jump(
        AtRate(lambda t, x, p: 0.1 + p["E"]),
        lambda t, x, p, z: z * x,
        draw=lambda t, x, p, rng: rng.beta(5, 2),
        payoff=lambda t, x, p, z: -0.1,
    )
    system, efforts = System(growth, [harvest, storm], {"E": 0}), np.linspace(0, 0.8, 17)
    rule = best_rule(system, {"E": efforts}, np.linspace(0, 1, 41), discount=0, n=4000)
    earned = ensemble(rule.system, (0, 1000), 0.5, n=200).mean(lambda run: run.payoff / 1000)
    assert earned == pytest.approx(0.1165, abs=1e-3)
    assert abs(rule.value(0.5) - earned) < 4 * rule.stderr(0.5) + 5e-4
    assert len(rule.to_dataframe()) == 41


def test_a_grid_that_is_too_coarse_is_a_warning():
    stock, efforts = System(growth, harvest, {"E": 0}), {"E": np.linspace(0, 1, 101)}
    with pytest.warns(UserWarning, match="finer grid"):
        rule = best_rule(stock, efforts, [0, 0.9, 1], discount=0.05)
    assert abs(rule.value(0.9) - 4.363544) < 2 * rule.stderr(0.9)


def test_a_guard_that_may_fire_at_the_start_does_not_in_each_period():
    alarm = Jump(When(lambda t, x, p: x, direction=1, at_start=True), payoff=lambda t, x, p: -1.0)
    rule = best_rule(System(None, [year, alarm], {"u": 0}), {"u": [0, 1]}, [1, 2], discount=0.1)
    assert rule.value(1.5) == pytest.approx(1.05 / (1 - np.exp(-0.1)))


@pytest.mark.parametrize("effect", [None, lambda t, x, p: 0.9 * x])
def test_a_solve_goes_on_with_the_choice_that_was_made(effect):
    flow = lambda t, x, p: growth(t, x, p) - p["E"] * x
    catch = lambda t, x, p: p["E"] * x - 0.1 * p["E"] ** 2
    system = System(flow, Jump(Every(1), effect), {"E": 0}, payoff_rate=catch)
    rule = best_rule(system, {"E": np.linspace(0, 1, 41)}, np.linspace(0, 1, 41), discount=0.05)
    whole = solve(rule.system, (0, 3), 0.9).y_final
    for middle in 1, 1.5:
        first = solve(rule.system, (0, middle), 0.9).y_final
        assert solve(rule.system, (middle, 3), first, jump_at_t0=False).y_final == pytest.approx(
            whole
        )
    near = jnp.asarray(solve(rule.system, (0, 1), 0.9).y_final) + 1e-12
    go_on = lambda: solve(rule.system, (1, 3), near, jump_at_t0=False).y_final
    if effect is None:
        assert go_on() == pytest.approx(whole)
    else:
        with pytest.warns(UserWarning, match="not known"):
            go_on()


def test_a_ruin_that_only_the_play_meets():
    ruin = Jump(AtRate(lambda t, x, p: 1e-4 * p["u"]), terminal=True)
    rule = best_rule(System(None, [year, ruin], {"u": 0}), {"u": [0, 1]}, [0, 1], discount=1e-4)
    assert rule(0.5)["u"] == 0


def test_the_error_of_a_grid_under_slow_noise():
    """Under a gene's drift, x (1 - x) falls at the rate of the noise's variance."""
    paid = Jump(Every(1), payoff=lambda t, x, p: x * (1 - x) + 0 * p["u"])
    system = System(None, paid, {"u": 0}, noise=lambda t, x, p: jnp.sqrt(0.01 * x * (1 - x)))
    with pytest.warns(UserWarning, match="finer grid"):
        rule = best_rule(system, {"u": [0]}, np.linspace(0, 1, 21), discount=0.001, n=500)
    assert abs(rule.value(0.5) - 0.25 / (1 - np.exp(-0.011))) < 2 * rule.stderr(0.5) < 10


def test_a_change_with_time_in_a_narrow_band_of_states():
    late = Jump(Every(1), payoff=lambda t, x, p: p["u"] * ((t > 5.5) & (abs(x - 1) < 0.01)))
    grid = np.linspace(0, 4, 81)
    rule = best_rule(System(None, late, {"u": 0}), {"u": [0, 1]}, grid, discount=0, horizon=10)
    assert rule.value(1.0) == pytest.approx(5)
