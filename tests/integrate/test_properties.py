"""Seeded properties that every solve has, whatever the system."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from impulsive import At, Every, Jump, System, When, solve

SEEDS = range(8)

LINEAR = System(
    lambda t, y, p: p["A"] @ y,
    [
        Jump(At("times"), lambda t, y, p, k: p["maps"][k] @ y, indexed=True),
        Jump(Every("period", start="start"), lambda t, y, p: y + p["kick"]),
    ],
    dict.fromkeys(["A", "times", "maps", "period", "start", "kick"], 1),
)


def random_linear(seed, size=3):
    random = np.random.default_rng(seed)
    return LINEAR.replace(
        A=random.normal(size=(size, size)) / size**0.5,
        times=random.choice(random.uniform(-1, 6, 5), 6),
        maps=random.normal(size=(6, size, size)) / size**0.5,
        period=random.uniform(0.3, 2),
        start=random.uniform(-2, 2),
        kick=random.normal(size=size),
    ), random.normal(size=size)


def by_matrix_exponentials(p, y, t1):
    jumps = [(t, 0, k) for k, t in enumerate(p["times"])]
    jumps += [(t, 1, 0) for t in np.arange(p["start"], t1, p["period"])]
    now = 0
    for t, kind, k in sorted(jump for jump in jumps if 0 <= jump[0] <= t1):
        y, now = expm(p["A"] * (t - now)) @ y, t
        y = y + p["kick"] if kind else p["maps"][k] @ y
    return expm(p["A"] * (t1 - now)) @ y


@pytest.mark.parametrize("size", [3, 12, 70])
def test_linear_systems_match_matrix_exponentials(size):
    for seed in SEEDS:
        system, y0 = random_linear(seed, size)
        exact = [by_matrix_exponentials(system.params, y0, t) for t in (2, 5)]
        ours = solve(system, (0, 5), y0, t_eval=[2, 5]).ys
        assert_allclose(ours, exact, atol=1e-7 * np.abs(exact).max())


@pytest.mark.parametrize("size", [7, 9])
def test_the_jacobian_of_a_linear_system_is_its_matrix_exponential(size):
    """These sizes lie on the two sides of what one kernel can hold."""
    system, y0 = random_linear(0, size)
    system = system.replace(kick=np.zeros(size))
    jacobian = jax.jit(jax.jacfwd(lambda y: solve(system, (0, 5), y).y_final))(y0)
    exact = by_matrix_exponentials(system.params | {"kick": 0}, np.eye(size), 5)
    assert_allclose(jacobian, exact, atol=1e-7 * np.abs(exact).max())


def predation(t, y, p):
    prey, enemy = y["prey"], y["enemy"]
    return {"prey": p["pace"] * prey * (1 - enemy), "enemy": p["pace"] * enemy * (prey - 1) / 2}


PESTS = System(
    predation,
    [
        Jump(
            When(lambda t, y, p: y["prey"] - p["limit"], direction=1),
            lambda t, y, p: y | {"prey": p["spared"] * y["prey"]},
            payoff=lambda t, y, p: y["prey"],
        ),
        Jump(Every("every"), lambda t, y, p: y | {"enemy": y["enemy"] * 0.8}),
    ],
    {"pace": 1, "limit": 1.5, "spared": 0.4, "every": 3},
    payoff_rate=lambda t, y, p: -p["pace"] * y["enemy"],
)
START = {"prey": 0.5, "enemy": 0.5}


def random_pests(seed):
    limit, spared, every = np.random.default_rng(seed).uniform([1.1, 0.2, 1], [2, 0.8, 4])
    return PESTS.replace(limit=limit, spared=spared, every=every)


def results(solution):
    return jnp.array([solution.y_final["prey"], solution.y_final["enemy"], solution.payoff])


def scipy_event_times(p, t1):
    def guard(t, y):
        return y[0] - p["limit"]

    guard.terminal, guard.direction = True, 1
    flow = lambda t, y: [y[0] * (1 - y[1]), y[1] * (y[0] - 1) / 2]
    t, y, times, stops = 0, np.array([0.5, 0.5]), [], list(np.arange(p["every"], t1, p["every"]))
    while t < t1:
        stop = stops[0] if stops else t1
        run = solve_ivp(
            flow, (t, stop), y, "DOP853", events=guard, rtol=1e-12, atol=1e-13, max_step=0.1
        )
        t, y = run.t[-1], run.y[:, -1] * ([p["spared"], 1] if run.status else [1, 0.8])
        times += [t] if t < t1 else []
        stops = stops[run.status == 0 :]
    return times


@pytest.mark.parametrize("seed", SEEDS)
def test_event_times_match_a_scipy_loop(seed):
    system = random_pests(seed)
    assert_allclose(
        solve(system, (0, 15), START).events.ts, scipy_event_times(system.params, 15), rtol=1e-6
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_a_solve_split_in_two_equals_the_whole(seed):
    system = random_pests(seed)
    whole = solve(system, (0, 15), START)
    for middle in [np.random.default_rng(seed).uniform(0, 15), whole.events[1].ts[0]]:
        first = solve(system, (0, middle), START)
        second = solve(system, (middle, 15), first.y_final, jump_at_t0=False)
        assert_array_equal(first.counts + second.counts, whole.counts)
        assert_allclose(
            results(second) + jnp.array([0, 0, first.payoff]), results(whole), rtol=1e-6
        )


def test_batched_equals_one_by_one():
    systems, times = [random_pests(seed) for seed in SEEDS], np.linspace(0, 15, 7)
    stacked = jax.tree.map(lambda *leaves: np.array(leaves), *systems)
    batch = jax.vmap(lambda s: solve(s, (0, 15), START, t_eval=times, max_events=99))(stacked)
    batch = jax.device_get(batch)
    for i, system in enumerate(systems):
        single = solve(system, (0, 15), START, t_eval=times)
        assert_allclose(batch.ys["prey"][i], single.ys["prey"], rtol=1e-9)
        sprays = single.events[0]
        assert_allclose(
            batch.events[0].after["enemy"][i, : len(sprays)], sprays.after["enemy"], rtol=1e-9
        )
        assert_array_equal(batch.counts[i], single.counts)


def test_forward_equals_reverse_equals_finite_differences():
    total = lambda system, **options: results(solve(system, (0, 15), START, **options)).sum()
    gradients = [
        jax.jit(jax.grad(lambda s, m=m: total(s, gradient=m))) for m in ("forward", "reverse")
    ]
    for system in map(random_pests, SEEDS):
        forward, reverse = (gradient(system).params for gradient in gradients)
        for name, value in system.params.items():
            up, down = (
                total(system.replace(**{name: value + h}), rtol=1e-13, atol=1e-14)
                for h in (1e-6, -1e-6)
            )
            assert_allclose(
                [forward[name], reverse[name]], (up - down) / 2e-6, rtol=1e-5, atol=1e-6
            )


@pytest.mark.parametrize("seed", SEEDS)
def test_results_do_not_depend_on_t_eval_or_the_units_of_time(seed):
    system, random = random_pests(seed), np.random.default_rng(seed)
    plain = solve(system, (0, 15), START)
    saved = solve(system, (0, 15), START, t_eval=random.uniform(0, 15, 40))
    assert_array_equal(saved.events.ts, plain.events.ts)
    unit = 10 ** random.uniform(-15, 15)
    scaled = system.replace(pace=1 / unit, every=system.params["every"] * unit)
    other = solve(scaled, (0, 15 * unit), START)
    assert_allclose(other.events.ts / unit, plain.events.ts, rtol=1e-9)
    assert_allclose(results(other), results(plain), rtol=1e-8)
