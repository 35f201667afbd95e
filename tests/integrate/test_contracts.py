"""What users of JAX, Diffrax, SciPy and pandas expect to work, or to be told about."""

import datetime
import pickle
import subprocess
import sys

import cloudpickle
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from impulsive import At, Every, Jump, SolveError, System, When, periodic_orbit, solve, sweep

DECAY = System(lambda t, y, p: -p["k"] * y, params={"k": 1.0})
DOSED = System(DECAY.flow, Jump(Every(1), lambda t, y, p: y + 1), DECAY.params)


def test_nothing_is_called_outside_the_span():
    system = System(lambda t, y, p: (1 - t) ** 1.5 - y)
    for solver in None, diffrax.Kvaerno5():
        assert solve(system, (0, 1), 0, solver=solver).y_final == pytest.approx(0.2005376, abs=1e-7)


@pytest.mark.parametrize("dtype", [int, float, bool])
def test_reading_past_the_end_of_an_array(dtype):
    dose = Jump(Every(1), lambda t, y, p, k: y + p["doses"][k], indexed=True)
    with pytest.raises(SolveError, match="k stays within"):
        solve(System(None, dose, {"doses": np.ones(3, dtype)}), (0, 4), 0)


def test_with_jit_disabled():
    with jax.disable_jit():
        assert solve(DECAY, (0, 1), 1).y_final == pytest.approx(1 / np.e)
        slope = jax.grad(lambda k: solve(DECAY.replace(k=k), (0, 1), 1).y_final)(1.0)
        assert slope == pytest.approx(-1 / np.e)
        assert periodic_orbit(DOSED, 0).y0 == pytest.approx(1 / (1 - 1 / np.e))


def test_a_random_key_is_printed_and_swept():
    kick = Jump(At([1]), lambda t, y, p: jax.random.normal(p["key"]))
    system, keys = (
        System(None, kick, {"key": jax.random.key(0)}),
        jax.random.split(jax.random.key(1), 5),
    )
    assert "key" in repr(system)
    found = sweep(lambda system: solve(system, (0, 2), 0).y_final, system, {"key": keys})
    assert_allclose(found.values, jax.vmap(jax.random.normal)(keys))
    assert "key" in repr(found)


@pytest.mark.slow
def test_several_devices():
    script = """
import jax; jax.config.update("jax_num_cpu_devices", 2)
import numpy as np, impulsive as imp
half = imp.Jump(imp.When(lambda t, y, p: y - 0.5))
system = imp.System(lambda t, y, p: -p["k"] * y, half, {"k": 1})
final = lambda k: imp.solve(system.replace(k=k), (0, 1), 1).y_final
ks, spec = np.array([1.0, 2.0]), jax.P("i")
mesh = jax.sharding.Mesh(np.array(jax.devices()), "i")
sharded = lambda f: jax.shard_map(jax.vmap(f), mesh=mesh, in_specs=spec, out_specs=spec)
for spread in jax.pmap, sharded:
    np.testing.assert_allclose(spread(final)(ks), np.exp(-ks), rtol=1e-7)
    np.testing.assert_allclose(spread(jax.grad(final))(ks), -np.exp(-ks), rtol=1e-7)
total = lambda a: sharded(lambda k: k * final(a * k))(ks).sum()
np.testing.assert_allclose(jax.grad(total)(1.0), -(ks**2 * np.exp(-ks)).sum(), rtol=1e-7)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-1500:]


def test_a_custom_vjp():
    loss = jax.custom_vjp(lambda y: -y)
    loss.defvjp(lambda y: (-y, None), lambda _, g: (-g,))
    system = System(lambda t, y, p: loss(y), Jump(When(lambda t, y, p: y - 0.5)))
    assert solve(system, (0, 1), 1).y_final == pytest.approx(1 / np.e)
    assert jax.grad(lambda y: solve(system, (0, 1), y).y_final)(1.0) == pytest.approx(1 / np.e)


def test_pickled_results_can_still_be_evaluated():
    class Lake:
        def flow(self, t, y, p):
            return -self.rate * y

    lake = Lake()
    lake.rate = 0.3
    lake.solution = solve(System(lake.flow), (3, 0), 1, dense=True)
    lake.rate = 0.7
    assert pickle.loads(cloudpickle.dumps(lake)).solution.evaluate(2) == pytest.approx(np.exp(0.3))
    for result in solve(DOSED, (0, 3), 1, dense=True), periodic_orbit(DOSED, 0):
        assert pickle.loads(cloudpickle.dumps(result)).evaluate(1.5) == result.evaluate(1.5)
    lake.rate = np.ones(1)
    with pytest.raises(pickle.PicklingError, match="have changed"):
        cloudpickle.dumps(lake)


def test_a_solvers_own_options_are_refused_by_name():
    with pytest.raises(ValueError, match="root_finder"):
        solve(DECAY, (0, 1), 1, solver=diffrax.Kvaerno5(root_finder=optimistix.Newton(1e-3, 1e-3)))


DAYS = [np.timedelta64(2, "D"), np.datetime64("2024-01-02"), datetime.timedelta(2), pd.Timestamp(0)]


@pytest.mark.parametrize("time", DAYS, ids=lambda time: type(time).__name__)
def test_dates_are_never_read_as_ticks(time):
    mark = lambda trigger, **options: System(None, Jump(trigger, **options))
    for call in [
        lambda: solve(mark(At([time])), (0, 9), 1),
        lambda: solve(mark(At(pd.Series([time]))), (0, 9), 1),
        lambda: solve(mark(Every(time)), (0, 9), 1),
        lambda: solve(mark(Every(1, start=time)), (0, 9), 1),
        lambda: solve(mark(Every(1), delay=time), (0, 9), 1),
        lambda: solve(System(None, Jump(Every("s")), {"s": time}), (0, 9), 1),
        lambda: solve(DECAY, (0, time), 1),
        lambda: solve(DECAY, (0, 9), 1, t_eval=np.array([time])),
        lambda: solve(DECAY, (0, 9), 1, max_step=time),
        lambda: solve(DECAY, (0, 9), 1, dense=True).evaluate(time),
        lambda: periodic_orbit(DECAY, 1, period=time),
        lambda: sweep(lambda system: system.params["k"], DECAY, {"k": [time]}),
    ]:
        with pytest.raises((TypeError, ValueError), match=r"Timedelta|timedelta64\("):
            call()


@pytest.mark.parametrize("guard", [lambda t, y, p: t % 2, lambda t, y, p: jnp.fmod(t - 1, p["s"])])
def test_a_remainder_as_a_guard_names_every(guard):
    with pytest.warns(UserWarning, match="Every"):
        solve(System(None, Jump(When(guard)), {"s": 2}), (0, 9), 1)


def test_a_schedule_that_ended_before_the_span_names_start():
    with pytest.warns(UserWarning, match="start"):
        assert solve(System(None, Jump(Every(1, count=5))), (2024, 2034), 1).counts == [0]


def test_whole_numbers_as_terminal():
    for terminal, end in (1, 1), (0, 3), (True, 1), (False, 3):
        assert solve(System(None, Jump(Every(1), terminal=terminal)), (0, 3), 1).t_final == end


def test_scipys_attributes_on_a_guard_warn():
    guard = lambda t, y, p: y
    guard.terminal, guard.direction = True, -1
    with pytest.warns(UserWarning, match=r"terminal=|direction=") as caught:
        Jump(When(guard))
    said = " ".join(str(warning.message) for warning in caught)
    assert "terminal=" in said
    assert "direction=" in said


def test_tables_indices_and_flags_in_params():
    params = {
        "r": pd.Series([1.0, 2.0], ["cod", "eel"]),
        "A": pd.DataFrame([[1, 0], [0, 2]]),
        "order": np.array([1, 0]),
        "closed": False,
    }
    flow = lambda t, y, p: jnp.where(~p["closed"], (p["A"] @ p["r"])[p["order"]], 0)
    assert_allclose(solve(System(flow, params=params), (0, 1), [0, 0]).y_final, [4, 1])
    with pytest.raises(TypeError, match="NumPy array of integers"):
        solve(System(flow, params=params | {"order": [1, 0]}), (0, 1), [0, 0])


def test_sizes_past_the_limits_are_refused():
    with pytest.raises(ValueError, match=r"1,000,000,000.*500,000,000"):
        solve(DECAY, (0, 1), np.ones(1000), t_eval=np.linspace(0, 1, 10**6))
    grid = dict.fromkeys("ab", np.arange(1e5))
    with pytest.raises(ValueError, match=r"10,000,000,000.*200,000,000"):
        sweep(lambda system: system.params["a"], System(None, params={"a": 1, "b": 1}), grid)


def test_dataframes():
    flow = lambda t, y, p: {"stock": -y["stock"], "ages": 0 * y["ages"]}
    dose = Jump(At([1]), lambda t, y, p: y | {"stock": 5.0}, payoff=lambda t, y, p: 2, name="dose")
    solution = solve(System(flow, dose), (0, 2), {"stock": 1, "ages": [1, 2]})
    table, log = solution.to_dataframe(), solution.events.to_dataframe()
    assert list(table) == ["t", "ages[0]", "ages[1]", "stock"]
    assert_allclose(table[table.t == 1].stock, [1 / np.e, 5], rtol=1e-7)
    assert (log.name.item(), log.t.item(), log.payoff.item()) == ("dose", 1, 2)
    assert_allclose(log[["stock_before", "stock_after"]], [[1 / np.e, 5]], rtol=1e-7)
    both = lambda s: {"sum": s.params["a"] + s.params["b"]}
    grid = sweep(both, System(None, params={"a": 0, "b": 0}), {"a": [1, 2], "b": [10, 20, 30]})
    table = grid.to_dataframe()
    assert len(table) == 6
    assert (table["sum"] == table.a + table.b).all()
