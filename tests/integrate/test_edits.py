"""A second call sees whatever has changed, and compiles only if it must."""

import argparse
import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from impulsive import At, Jump, System, equilibrium, fit, maximize, solve, sweep

RATE = 1.0


def in_a_global():
    return lambda: RATE, lambda value: globals().update(RATE=value)


def under(wrap):
    def hide():
        read, edit = in_a_global()
        wrapped = wrap(lambda x: read() * x)
        return lambda: wrapped(1.0), edit

    return hide


def in_an_attribute(holder):
    def hide():
        given = holder()
        return lambda: given.rate, lambda value: setattr(given, "rate", value)

    return hide


def in_an_item(table, place):
    return lambda: (lambda: table[place], lambda value: table.__setitem__(place, value))


def in_a_base_class():
    base = type("Base", (), {})
    own = type("Own", (base,), {})()
    return lambda: own.rate, lambda value: setattr(base, "rate", value)


def in_an_imported_module():
    sys.modules["own_settings"] = module = types.ModuleType("own_settings")

    def read():
        import own_settings

        return own_settings.rate

    return read, lambda value: setattr(module, "rate", value)


def in_a_default():
    read = lambda rate=0.0: rate
    return read, lambda value: setattr(read, "__defaults__", (value,))


def in_a_large_array():
    table = np.zeros(10**6)
    return lambda: jnp.asarray(table)[jnp.array(777)], lambda value: table.put(777, value)


def with_a_rule(function):
    ruled = jax.custom_jvp(function)
    ruled.defjvp(lambda x, dx: (function(*x), function(*dx)))
    return ruled


STOCKS = pd.DataFrame({"name": ["cod"], "r": [1.0]})
HIDING_PLACES = {
    "global": in_a_global,
    "grad": under(jax.grad),
    "jit": under(jax.jit),
    "checkpoint": under(jax.checkpoint),
    "custom_jvp": under(with_a_rule),
    "cond": under(lambda f: lambda x: jax.lax.cond(x > 0, f, f, x)),
    "DataFrame": in_an_item(STOCKS.loc, (0, "r")),
    "sparse": in_an_item(sparse.csr_matrix([[1.0]]), (0, 0)),
    "array": in_an_item(np.ones(3), 1),
    "list": in_an_item([1.0], 0),
    "dict": in_an_item({}, "r"),
    "large array": in_a_large_array,
    "namespace": in_an_attribute(argparse.Namespace),
    "module": in_an_attribute(lambda: types.ModuleType("settings")),
    "function": in_an_attribute(lambda: lambda: None),
    "base class": in_a_base_class,
    "import": in_an_imported_module,
    "default": in_a_default,
}


@pytest.mark.parametrize("place", HIDING_PLACES)
def test_any_edit_between_two_solves_is_seen(place):
    read, edit = HIDING_PLACES[place]()
    system = System(lambda t, y, p: read(), Jump(At([1]), lambda t, y, p: read() * y))
    for value in np.random.default_rng(0).choice([0.5, 1.0, 2.0, -3.0, 0.7], 6).tolist():
        edit(value)
        assert solve(system, (0, 2), 0).y_final == pytest.approx(value**2 + value)


@pytest.mark.parametrize("place", ["DataFrame", "jit"])
def test_searches_fits_and_sweeps_see_edits_too(place):
    read, edit = HIDING_PLACES[place]()
    system = System(lambda t, y, p: read() * p["a"] - y, params={"a": 1.0})
    end = lambda system: solve(system, (0, 40), 0).y_final
    miss = lambda system: -((end(system) - read() ** 2) ** 2)
    for value in 2.0, 3.0:
        edit(value)
        assert equilibrium(system, 0).y == pytest.approx(value)
        assert maximize(miss, system, {"a": (0, 9)}).params["a"] == pytest.approx(value)
        assert_allclose(sweep(end, system, {"a": [1, 2]}).values, [value, 2 * value], rtol=1e-7)
        found = fit(lambda s: end(s) * jnp.ones(2), system, [5.9, 6.1], {"a": (0, 9)})
        assert found.params["a"] == pytest.approx(6 / value)


def test_a_model_that_stores_its_solution_compiles_once(compilations):
    class Lake:
        rate = 1.0

        def flow(self, t, y, p):
            return -self.rate * y

        def run(self):
            self.solution = solve(System(self.flow), (0, 1), 1)
            return self.solution.y_final

    lake = Lake()
    lake.run()
    compilations.clear()
    lake.rate = 1.7
    assert_allclose([lake.run(), lake.run()], np.exp(-1.7), rtol=1e-7)
    assert not compilations


def test_a_network_with_new_weights_compiles_once(compilations):
    class Net(eqx.Module):
        weights: jax.Array

        def __call__(self, t, y, p):
            return self.weights @ y

    first, second = (Net(jnp.eye(2) * rate) for rate in (1.0, -2.0))
    solve(System(first), (0, 1), [1, 2])
    compilations.clear()
    assert_allclose(solve(System(second), (0, 1), [1, 2]).y_final, np.exp(-2) * np.r_[1, 2], 1e-7)
    assert not compilations


def test_a_large_table_is_not_copied():
    import tracemalloc

    table = np.ones(10**7)
    system = System(lambda t, y, p: jnp.take(table, (0 * y).astype(int)), switches=False)
    solve(system, (0, 1), 0)
    tracemalloc.start()
    final, peak = solve(system, (0, 2), 0).y_final, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert final == pytest.approx(2)
    assert peak < table.nbytes / 10


def test_an_assignment_to_params_warns():
    system = System(None, params={"E": 0.1})
    with pytest.warns(UserWarning, match="replace"):
        system.params["E"] = 0.2
    assert system.params["E"] == 0.1
