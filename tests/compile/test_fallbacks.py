"""What gets generated code, and what is said of the rest."""

import pickle
from functools import cache

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import impulsive as imp
from impulsive._compile import backends
from impulsive._compile.kernel import Kernel
from impulsive._compile.running import cores, linker


def test_ordinary_functions_get_generated_code():
    @jax.jit
    def flow(t, y, p=None):
        shapes = special.erfinv(y / 9), special.gammainc(2.0, y), jnp.i0(y), special.digamma(y + 1)
        shapes += jnp.polyval(np.arange(3.0), y), jnp.sinc(y), special.gamma(y), stats.norm.cdf(y)
        return sum(shapes) / 50 - jnp.convolve(y, np.array([0.1, 0.5, 0.1]), "same")

    solution = imp.solve(imp.System(flow, switches=False), (0, 1), y0 := [1.0, 1.5, 2])
    assert solution.stats["generated_code"]
    assert "fallback" not in solution.stats
    assert_allclose(solution.y_final, solve_ivp(flow, (0, 1), y0, rtol=1e-10).y[:, -1], 1e-6)


def test_so_do_random_draws():
    draw = lambda key, k: jax.random.normal(jax.random.fold_in(key, k))
    shock = imp.Jump(imp.Every(1), lambda t, y, p, k: y + draw(p["key"], k), indexed=True)
    solution = imp.solve(imp.System(None, shock, {"key": (key := jax.random.key(3))}), (0, 4), 0)
    assert solution.stats["generated_code"]
    assert solution.y_final == pytest.approx(sum(float(draw(key, k)) for k in range(4)), 1e-12)


def test_a_search_that_xla_runs_is_not_compiled_again_inside_an_objective():
    doubled = Kernel(lambda x: jnp.fft.irfft(2 * jnp.fft.rfft(x)))
    inner = Kernel(lambda x, a: a * doubled(x))
    x, table = np.arange(4.0), np.array([1.0, 2, 3, 4])
    assert_allclose(inner(x, 1.0), 2 * x, atol=1e-14)
    twice = jax.jit(lambda x: inner(inner(x + table, 3.0), x.sum()))
    outer = Kernel(lambda x: (twice(x) - table, x, 7.0))
    own, calls = inner.instance_for((x, 1.0))[0].xla, []
    own.alone = lambda *args: calls.append(args) or own.one(*args)
    found = outer(x)
    assert_allclose(np.hstack(found), [*(72 * (x + table) - table), *x, 7], atol=1e-12)
    assert (len(calls), own.one._cache_size()) == (2, 1)


def test_the_rest_names_its_operation(compilations):
    flow = lambda t, y, p: -p["a"] * jnp.fft.irfft(jnp.fft.rfft(y))
    run = lambda system: imp.solve(system, (0, 1), [1, 2])
    plain = run(system := imp.System(flow, params={"a": 1.0}))
    for solution in plain, jax.jit(run)(system), pickle.loads(cloudpickle.dumps(plain)):
        assert not solution.stats["generated_code"]
        assert "`fft`" in solution.stats["fallback"]
        assert_allclose(solution.y_final, [1 / np.e, 2 / np.e])

    final = lambda system: run(system).y_final[0]
    for count in 3, 2, 11, 70:
        compilations.clear()
        a = np.linspace(0, 1, count)
        assert_allclose(imp.sweep(final, system, {"a": a}).values, np.exp(-a), 1e-7)
        assert count == 3 or not compilations


@pytest.mark.parametrize(
    ("broken", "reason", "flow"),
    [
        ("runtime", "LLVM could not be loaded", lambda t, y, p: -y * jnp.cos(0 * y) ** 3),
        ("linked", "could not be made or linked", lambda t, y, p: -y * jnp.cos(0 * y) ** 4),
    ],
)
def test_a_failure_of_llvm_is_only_slower(broken, reason, flow, monkeypatch):
    def fail(*args):
        raise OSError("no executable memory")

    monkeypatch.setattr(backends, "obstacle", cache(backends.obstacle.__wrapped__))
    monkeypatch.setattr(linker, broken, fail)
    with pytest.warns(UserWarning, match="XLA runs the job"):
        solution = imp.solve(imp.System(flow), (0, 1), 1.0)
    assert solution.y_final == pytest.approx(1 / np.e)
    assert reason in solution.stats["fallback"]
    assert "no executable memory" in solution.stats["fallback"]


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, None),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        ("0::/unseen", {"cpu.max": "50000 100000"}, 1),
        ("4:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "400", "cpu/cpu.cfs_period_us": "100"}, 4),
        ("4:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, None),
        ("", {}, None),
    ],
)
def test_threads_keep_to_the_quota(tmp_path, monkeypatch, groups, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cores, "_own_quota", lambda: cores.quota(tmp_path))
    for allowed in 2, 64:
        monkeypatch.setattr("os.sched_getaffinity", lambda _, n=allowed: range(n), raising=False)
        assert cores.cores() == min(allowed, expected or allowed)
