"""What is compiled once, and what must not be."""

import argparse
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from impulsive import At, Every, Jump, System, When, solve


@pytest.fixture
def compilations():
    seen = []

    def listen(event, duration, **details):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def harvested(traces):
    def flow(t, x, p):
        traces.append(t)
        return p["R"] * x * (1 - x)

    jumps = [
        Jump(Every("s"), lambda t, x, p: 0.7 * x),
        Jump(At("extra"), lambda t, x, p: x / 2),
        Jump(When(lambda t, x, p: x - 0.6)),
    ]
    return System(flow, jumps, {"R": 1.0, "s": 1.0, "extra": [2.5]})


def test_new_values_never_recompile(compilations):
    traces, one = [], jnp.ones(())
    system = harvested(traces)
    solve(system, (0, 10), 0.5, t_eval=[0.3])
    assert len(traces) == 1
    assert compilations
    compilations.clear()
    solve(system.replace(R=2, s=np.float32(0.5)), (1, 30.5), 1, rtol=1e-5, max_step=0.1)
    solve(system.replace(extra=(3,)), [0, one], np.float64(0.1), t_eval=np.linspace(0, 1))
    solve(System(system.flow, system.jumps, system.params), (0, 1), 0.5, side="left")
    assert len(traces) == 1
    assert not compilations


def test_a_gradient_outside_jit_compiles_once(compilations):
    system = harvested([])
    slope = jax.grad(lambda R: solve(system.replace(R=R), (0, 10), 0.5).y_final)
    slope(1.0)
    compilations.clear()
    assert float(slope(1.5)) != float(slope(1.0))
    assert not compilations


RATE = 1.0


def test_a_changed_global_or_closed_over_array_is_seen(monkeypatch):
    scale = np.ones(1)
    system = System(lambda t, y, p: RATE * scale)
    assert solve(system, (0, 1), 0).y_final == pytest.approx(1)
    monkeypatch.setitem(globals(), "RATE", 2.0)
    assert solve(system, (0, 1), 0).y_final == pytest.approx(2)
    scale[0] = 3
    assert solve(system, (0, 1), 0).y_final == pytest.approx(6)


@pytest.mark.parametrize("holder", [argparse.Namespace, SimpleNamespace])
def test_a_changed_attribute_is_seen(holder):
    given = holder(rate=1.0)
    system = System(lambda t, y, p: given.rate)
    assert solve(system, (0, 1), 0).y_final == pytest.approx(1)
    given.rate = 2.0
    assert solve(system, (0, 1), 0).y_final == pytest.approx(2)


def test_the_plain_fallback_gives_the_same_results(monkeypatch):
    def run():
        solution = jax.jit(lambda: solve(harvested([]), (0, 10), 0.5, max_events=30))()
        return solution.events.ts, solution.events.after

    def is_tagged():
        lowered = jax.jit(lambda x: one_kernel(jnp.multiply, x, jnp.array(2))).lower(jnp.ones(2))
        return "xla_cpu_small_call" in lowered.as_text()

    fused = run()
    monkeypatch.setenv("IMPULSIVE_ONE_KERNEL", "0")
    assert not is_tagged()
    assert_allclose(run(), fused, rtol=1e-9)


@pytest.mark.parametrize(
    "rate",
    [
        lambda y, p: jnp.linalg.solve(jnp.eye(4) + 0 * y[None], y),
        lambda y, p: jnp.sort(y),
        lambda y, p: jnp.zeros(4).at[jnp.array([3, 2, 1, 0])].add(y[::-1]),
        lambda y, p: y * p["ones"].mean(),
        lambda y, p: y + 0 * p["ones"][0] * jax.random.normal(p["key"]),
    ],
    ids=["LAPACK", "sort", "scatter", "large sum", "random key"],
)
def test_flows_that_one_kernel_cannot_hold(rate):
    system = System(
        lambda t, y, p: rate(y, p), params={"ones": np.ones(5000), "key": jax.random.key(0)}
    )
    assert_allclose(solve(system, (0, 1), [1, 2, 3, 4]).y_final, np.e * np.arange(1, 5), rtol=1e-8)


def test_strict_promotion_rules():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        system = harvested([])
        final = lambda R: solve(system.replace(R=R), (0, 3), 0.5, t_eval=[1.0], max_events=9).ys[0]
        assert jax.grad(final)(1.0) == pytest.approx(0.7 * np.e / (1 + np.e) ** 2, rel=1e-7)


def test_a_gradient_large_enough_for_xla_to_want_threads():
    dose = Jump(Every(1), lambda t, y, p, k: y + p["doses"][k], indexed=True)
    system = System(lambda t, y, p: -y, dose, {"doses": np.ones(100_000)})
    gradient = jax.jit(jax.grad(lambda system: solve(system, (0, 2), 0).y_final))(system)
    assert_allclose(gradient.params["doses"][:3], [np.exp(-1), 1, 0])
