"""Sweeps, on threads and on a Dask cluster."""

import os

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from impulsive import Every, Jump, System, solve, sweep

BLOW_UP = System(lambda t, y, p: p["a"] * y**2, params={"a": 1, "start": 1})


def final(system):
    return solve(system, (0, 1), system.params["start"]).y_final


def test_values_follow_the_grids_order_and_failed_points_are_nan(capsys):
    a, start = np.linspace(-1, 0.9, 70), np.array([0.5, 1, 3])
    result = sweep(final, BLOW_UP, {"start": start, "a": a}, progress=True)
    room = 1 - start[:, None] * a
    assert_array_equal(result.ok, room > 0)
    assert_allclose(result.values, np.where(room > 0, start[:, None] / room, np.nan), rtol=1e-6)
    assert "3 x 70 points" in repr(result)
    assert "100%" in capsys.readouterr().err


def test_a_failure_shows_even_where_the_function_hides_the_nan():
    result = sweep(lambda s: {"low": final(s) < 5}, BLOW_UP, {"a": [0.5, 0.9, 2]})
    assert_array_equal(result.values["low"], [1, 0, np.nan])
    assert result.ok.tolist() == [True, True, False]


def test_paired_values_and_array_parameters():
    grid = {"a": [0, -1, -2], "start": [[1, 2], [1, 3], [1, 4]]}
    result = sweep(final, BLOW_UP, grid, paired=True)
    assert_allclose(result.values, [[1, 2], [1 / 2, 3 / 4], [1 / 3, 4 / 9]], rtol=1e-7)


def test_each_point_keeps_its_own_schedule():
    system = System(lambda t, y, p: -y, Jump(Every("s"), lambda t, y, p: y + 1), {"s": 1})
    periods = np.append(np.random.default_rng(0).uniform(0.1, 12, 999), -1)
    result = sweep(lambda s: solve(s, (0, 10), 0).y_final, system, {"s": periods})
    exact = [np.exp(np.arange(s, 10, s) - 10).sum() for s in periods[:-1]]
    assert_allclose(result.values, [*exact, np.nan], rtol=1e-6, atol=1e-9)


def test_a_second_sweep_reuses_the_code_and_sees_what_changed(compilations):
    factor = 2

    def scaled(system):
        return factor * system.params["a"] * system.params["start"]

    assert sweep(scaled, BLOW_UP, {"a": [1, 2]}).values.tolist() == [2, 4]
    compilations.clear()
    assert sweep(scaled, BLOW_UP.replace(start=2), {"a": [3, 4]}).values.tolist() == [12, 16]
    factor = 3
    assert sweep(scaled, BLOW_UP, {"a": [1, 2]}).values.tolist() == [3, 6]
    assert not compilations


@pytest.mark.parametrize(
    ("grid", "options", "says"),
    [
        ({"b": [1]}, {}, "no parameter 'b'"),
        ({"a": []}, {}, "one or more"),
        ({"a": 1}, {}, "one or more"),
        ({"a": ["x"]}, {}, "numbers"),
        ([1, 2], {}, "by name"),
        ({"a": [1], "start": [1, 2]}, {"paired": True}, "as many values"),
        ({"a": [1]}, {"client": 4}, "dask"),
    ],
)
def test_bad_input(grid, options, says):
    with pytest.raises((TypeError, ValueError), match=says):
        sweep(final, BLOW_UP, grid, **options)


def test_dask_gives_the_same_values_in_64_bits_when_a_worker_dies(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker, own_process = tmp_path / "died", os.getpid()

    def fragile(system):
        if os.getpid() != own_process:
            try:
                marker.touch(exist_ok=False)
                os._exit(1)
            except FileExistsError:
                pass
        return solve(system, (0, 1), 1.0).y_final + jnp.pi

    grid = {"a": np.linspace(-1, 2, 500)}
    private = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False},
    }
    workers = {"n_workers": 1, "threads_per_worker": 1, "env": {"JAX_ENABLE_X64": "0"}}
    with (
        distributed.LocalCluster(**private, **workers, local_directory=str(tmp_path)) as cluster,
        distributed.Client(cluster) as client,
    ):
        remote = sweep(lambda system: fragile(system), BLOW_UP, grid, client=client)
    local = sweep(fragile, BLOW_UP, grid)
    assert marker.exists()
    assert_array_equal(remote.values, local.values, strict=True)
    assert_array_equal(remote.ok, local.ok)
