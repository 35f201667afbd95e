"""What is compiled once, and what must not be."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from impulsive import At, Every, Jump, System, When, maximize, periodic_orbit, solve, sweep
from impulsive._compile.backends import wants_generated_code

generated = pytest.mark.skipif(not wants_generated_code(), reason="everything runs through XLA")


def harvested(name=None):
    def flow(t, x, p):
        return p["R"] * x * (1 - x)

    jumps = [
        Jump(Every("s"), lambda t, x, p: 0.7 * x, name=name),
        Jump(At("extra"), lambda t, x, p: x / 2),
        Jump(When(lambda t, x, p: x - 0.6)),
    ]
    return System(flow, jumps, {"R": 1.0, "s": 1.0, "extra": [2.5]})


def test_new_values_never_recompile(compilations):
    system, one = harvested("unlike any other"), jnp.ones(())
    solve(system, (0, 10), 0.5, t_eval=[0.3])
    assert compilations
    compilations.clear()
    solve(system.replace(R=2, s=np.float32(0.5)), (1, 30.5), 1, rtol=1e-5, max_step=0.1)
    solve(system.replace(extra=(3,)), [0, one], np.float64(0.1), t_eval=np.linspace(0, 1))
    solve(System(system.flow, system.jumps, system.params), (0, 1), 0.5, side="left")
    assert not compilations


def test_a_gradient_outside_jit_compiles_once(compilations):
    system = harvested()
    slope = jax.grad(lambda R: solve(system.replace(R=R), (0, 10), 0.5).y_final)
    slope(1.0)
    compilations.clear()
    assert float(slope(1.5)) != float(slope(1.0))
    assert not compilations


@generated
def test_the_main_job_runs_on_generated_code_alone(compilations):
    pay = lambda t, x, p: p["E"] * x - 2
    harvest = Jump(Every("s"), lambda t, x, p: (1 - p["E"]) * x, payoff=pay, name="main job")
    fishery = System(lambda t, x, p: 0.8 * x * (1 - x / 100), harvest, {"E": 0.35, "s": 1.5})
    profit = lambda system: periodic_orbit(system, 10.0).mean_payoff
    assert solve(fishery, (0, 30), 10.0).stats["generated_code"]
    assert profit(fishery) > 0
    before = len(compilations)
    assert maximize(profit, fishery, {"E": (0, 1), "s": (0.1, 10)}).success
    assert len(compilations) - before <= 3  # the objective, and no second copy of the search
    stats = sweep(
        lambda system: solve(system, (0, 30), 10.0).stats, fishery, {"E": np.linspace(0, 1)}
    )
    assert stats.values["generated_code"].all()
    assert set(compilations) == {"LLVM"}


@generated
@pytest.mark.slow
def test_xla_gives_the_same_results(monkeypatch):
    def run():
        traced = lambda R: solve(harvested().replace(R=R), (0, 10), 0.5, max_events=60)
        batch, plain = jax.vmap(traced)(np.linspace(1, 2, 9)), traced(1.0)
        slope = jax.grad(lambda R: traced(R).y_final)(1.0)
        flags = {bool(plain.stats["generated_code"]), *batch.stats["generated_code"].tolist()}
        return flags, (batch.events.ts, batch.events.after, plain.events.ts, plain.y_final, slope)

    flags, ours = run()
    monkeypatch.setenv("IMPULSIVE_ONE_KERNEL", "0")
    other_flags, theirs = run()
    assert (flags, other_flags) == ({True}, {False})
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-8), ours, theirs)


def test_a_jax_that_refuses_foreign_calls_is_only_slower(monkeypatch):
    def refuse(*args, **options):
        raise RuntimeError("its version is too old")

    monkeypatch.setattr(jax.ffi, "register_ffi_target", refuse)
    system = System(lambda t, y, p: -jnp.abs(y) * jnp.cosh(0 * t))
    final = jax.jit(lambda y: solve(system, (0, 1), y).y_final)
    with pytest.warns(UserWarning, match="slower") if wants_generated_code() else nullcontext():
        assert final(1.0) == pytest.approx(1 / np.e)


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
def test_flows_with_unusual_operations(rate):
    system = System(
        lambda t, y, p: rate(y, p), params={"ones": np.ones(5000), "key": jax.random.key(0)}
    )
    assert_allclose(solve(system, (0, 1), [1, 2, 3, 4]).y_final, np.e * np.arange(1, 5), rtol=1e-8)


def test_strict_promotion_rules():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        system = harvested()
        final = lambda R: solve(system.replace(R=R), (0, 3), 0.5, t_eval=[1.0], max_events=9).ys[0]
        assert jax.grad(final)(1.0) == pytest.approx(0.7 * np.e / (1 + np.e) ** 2, rel=1e-7)


def test_a_gradient_large_enough_for_xla_to_want_threads():
    dose = Jump(Every(1), lambda t, y, p, k: y + p["doses"][k], indexed=True)
    system = System(lambda t, y, p: -y, dose, {"doses": np.ones(100_000)})
    gradient = jax.jit(jax.grad(lambda system: solve(system, (0, 2), 0).y_final))(system)
    assert_allclose(gradient.params["doses"][:3], [np.exp(-1), 1, 0])
