"""Reads past the end of an array, and random numbers that are frozen."""

import random
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import impulsive as imp
from impulsive import Every, Jump, SolveError, Status, System, When, solve

RAIN = jnp.array([1.0, 0, 5, 2, 4])


def rain(t, y, p):
    return RAIN[jnp.floor(t).astype(int)]


@pytest.mark.parametrize("switches", [True, False])
def test_a_table_that_is_too_short(switches):
    system = System(rain, switches=switches)
    assert solve(system, (0, 5), 0).y_final == pytest.approx(12, rel=1e-5)
    with pytest.raises(SolveError, match=r"the flow reads past .* 5 entries.*RAIN\[jnp") as error:
        solve(system, (0, 8), 0)
    last = error.value.solution.t_final  # the start of the step that would pass the end
    assert last == pytest.approx(5) if switches else 4 < last < 5
    assert jax.jit(lambda: solve(system, (0, 8), 0).status)() == Status.READ_PAST_END
    assert solve(system, (5, 0), 0).success
    assert not solve(system, (8, 0), 0, throw=False).success


def test_a_read_that_is_discarded():
    flow = lambda t, y, p: y * (jnp.where(t < 5, rain(t, y, p), 0) + rain(t, y, p) * (t < 5)) / 24
    end = lambda y: solve(System(flow), (0, 8), y, gradient="reverse").y_final
    assert jax.value_and_grad(end)(1.0) == (pytest.approx(np.e),) * 2


@pytest.mark.parametrize(
    ("system", "culprit"),
    [
        (System(lambda t, y, p: [y[1], -y[2]]), "the flow"),
        (System(lambda t, y, p: -y[np.array([0, -3])]), "the flow"),
        (System(lambda t, y, p: y * jax.jit(lambda t: rain(t, y, p) > 0)(t)), "the flow"),
        (System(None, payoff_rate=lambda t, y, p: jnp.eye(2)[0, t.astype(int)]), "the payoff rate"),
        (System(None, Jump(When(lambda t, y, p: y[5] - 9), name="x")), "the guard of .*'x'"),
        (System(None, Jump(Every(1), lambda t, y, p: y + rain(t, y, p))), "the effect of"),
        (System(None, Jump(Every(1), only_if=lambda t, y, p: y[2] > 2)), "only_if of"),
    ],
)
def test_each_function_is_watched(system, culprit):
    with pytest.raises(SolveError, match=f"{culprit}.* reads past the end"):
        solve(system, (0, 8), [1, 1])


def test_so_is_a_search_that_takes_no_step():
    with pytest.raises(SolveError, match="2 entries"):
        imp.equilibrium(System(lambda t, y, p: [1 - y[0], 1 - y[2]]), [0, 0], settle=False)


def test_a_model_with_plain_reads_has_no_checks():
    flow = lambda t, y, p: y[0] * y[-1] * y[::-1] + y[1:].sum() + jnp.interp(y, RAIN.sort(), RAIN)
    assert not imp._integrate.prepare(System(flow), (0, 1), [0, 0], rtol=1e-8, atol=0)[
        0
    ].model.reads


class Weather:
    def __init__(self):
        self.old = np.random.RandomState(0)

    def effect(self, t, y, p):
        return y * self.old.rand()


GENERATOR = np.random.default_rng(0)
shock = lambda: GENERATOR.lognormal()


@pytest.mark.parametrize(
    "effect",
    [
        lambda t, y, p: y * np.random.rand(),  # noqa: NPY002
        lambda t, y, p: y * shock(),
        lambda t, y, p: y * np.random.default_rng().random(),
        lambda t, y, p: y * random.random(),
        lambda t, y, p: y * p["generator"].random(),
        Weather().effect,
    ],
)
def test_a_frozen_random_number(effect):
    system = System(None, Jump(Every(1), effect), {"generator": np.random.default_rng(0)})
    with pytest.warns(UserWarning, match="effect.* frozen.* indexed=True") as caught:
        solve(system, (0, 3), 1)
    assert caught[0].filename == __file__


def test_a_generator_that_is_only_in_reach_is_no_cause():
    weather = Weather()
    weather.factor = 0.5
    with warnings.catch_warnings(action="error"):
        solve(System(None, Jump(Every(1), lambda t, y, p: y * weather.factor)), (0, 3), 1)
