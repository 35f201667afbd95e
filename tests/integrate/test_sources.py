"""A new event source needs nothing but its own class, as docs/architecture.md says."""

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

from impulsive import At, Jump, System, solve
from impulsive._integrate import sources
from impulsive._integrate.derivatives.dual import shift_of
from impulsive._integrate.sources.base import EventSource, Update


class Halftime(EventSource):
    """Halves the state once, in the middle of the span. Its state is the time of that."""

    name = "halftime"

    def owners(self, model):
        return (len(model.names),)

    def init(self, problem, start):
        return Update((problem.t0 + problem.t1)[None] / 2)

    def next_times(self, state):
        return state

    def prepare(self, problem, state, due):
        return due.firing.with_details(self.name, due.slots[0])

    def blank_details(self, state):
        return jnp.array(False)

    def after_event(self, problem, state, fired):
        return Update(jnp.where(fired.slots, jnp.inf, state))

    def time_tangent(self, problem, firing, arrival):
        return shift_of(arrival.inputs.t0 + arrival.inputs.t1)[None] / 2

    def amend(self, problem, inputs, firing, t, y, effect):
        return effect._replace(y=jnp.where(firing.details[self.name], effect.y / 2, effect.y))


@pytest.mark.parametrize("gradient", ["forward", "reverse"])
def test_a_new_source_fires_in_its_turn_and_has_derivatives(gradient, monkeypatch):
    monkeypatch.setattr(sources, "_SOURCES", (*sources._SOURCES, Halftime()))
    # Traces are shared among models of a kind, and no other test has one with so many jumps.
    doses = [Jump(At([2.0]), lambda t, y, p: y + 1)] * 11
    system = System(lambda t, y, p: t, doses)
    final = lambda end: solve(system, (0, end), 0.0, gradient=gradient).y_final
    assert final(4) == pytest.approx((2 + 11) / 2 + 6)
    exact = lambda end: end**2 / 16 + 3 * end**2 / 8 + 11
    assert_allclose(jax.value_and_grad(final)(3.0), [exact(3), 7 * 3 / 8])
