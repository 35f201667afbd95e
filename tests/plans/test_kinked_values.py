"""Where the best value has no slope, or slopes cannot see a reward, the user is told."""

import jax.numpy as jnp
import pytest

from impulsive import At, Every, Jump, System, best_plan

fishing = lambda t, x, p: 0.5 * x * (1 - x) - p["E"] * x
catch = lambda t, x, p: jnp.where(t < p["closing"], x * p["E"], 0)
NUMBERS = {"E": 0.3, "s": 1.0, "T": 5.0, "floor": 0.7, "closing": 5.0}
take = Jump(Every("s"), lambda t, x, p: (1 - p["E"]) * x, payoff=lambda t, x, p: p["E"] * x)


def test_a_jump_on_the_spans_end():
    plan = best_plan(
        System(lambda t, x, p: x * (1 - x), take, NUMBERS), (0, "T"), 0.3, {"E": (0, 1)}
    )
    for name in "s", "T":
        with pytest.raises(ValueError, match="a kink or a step"):
            plan.sensitivity(name)


def test_a_floor_at_the_start_and_a_closing_at_the_end():
    system, above = (
        System(fishing, params=NUMBERS, payoff_rate=catch),
        lambda t, x, p: x - p["floor"],
    )
    plan = best_plan(system, (0, 5), 0.7, {"E": (0, 0.6)}, path_constraints=above)
    with pytest.raises(ValueError, match="start breaks"):
        plan.sensitivity("floor")
    with pytest.raises(ValueError, match="a kink or a step"):
        plan.sensitivity("closing")


def test_a_bonus_under_a_condition():
    bonus = Jump(At([5.0]), payoff=lambda t, x, p: 0.5, only_if=lambda t, x, p: x > 0.8)
    with pytest.warns(UserWarning, match="only_if"):
        best_plan(System(fishing, bonus, NUMBERS, payoff_rate=catch), (0, 5), 0.7, {"E": (0, 0.6)})
