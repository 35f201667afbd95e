"""The table in docs/limits.md of which call takes which model is true, cell by cell.

Each model is a stock that is a quarter harvested every year, with one more part that changes
next to nothing. So a call that serves it must give the pulse logistic's closed form.
"""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import impulsive as imp

PAGE = (Path(__file__).parents[1] / "docs/limits.md").read_text(encoding="utf-8")
LINES = re.search(r"## Which call takes which model\n.*?((?:^\|.*?\n)+)", PAGE, re.M | re.S)[1]
HEAD, _, *ROWS = ([cell.strip() for cell in line.split("|")[1:-1]] for line in LINES.splitlines())

growth = lambda t, x, p: p["r"] * x * (1 - x)
same = lambda t, x, p, *_: 1.0 * x
take = lambda t, x, p: (1 - p["E"]) * x
HARVEST = imp.Jump(imp.Every(1), take, payoff=lambda t, x, p: p["E"] * x)
passing = imp.When(lambda t, x, p: x - 0.7, direction=1)
PARTS = {
    "Guards and switches": {
        "flow": lambda t, x, p: jnp.where(x > 0.65, growth(t, x, p), p["r"] * (x - x**2)),
        "jumps": [imp.Jump(passing, same, only_if=lambda t, x, p: x > 0)],
    },
    "`delay=`": {"jumps": [imp.Jump(passing, same, delay=1e-3)]},
    "Chance": {
        "jumps": [imp.Jump(imp.AtRate(1), same, draw=lambda t, x, p, rng: rng.normal())],
        "noise": lambda t, x, p: 1e-9 * x,
    },
    "`past`": {"flow": lambda t, x, p: growth(t, x, p) + 1e-9 * (imp.past(x, 0.4) - x)},
}
low = lambda E: ((1 - E) * np.e - 1) / (np.e - 1)  # the cycle, just after a harvest
LOW = low(0.25)


def model(part, *harvests):
    own = {"flow": growth, "jumps": []} | PARTS[part]
    own["jumps"] = [*harvests, *own["jumps"]]
    return imp.System(params={"r": 1, "E": 0.25}, **own)


def final(system):
    return imp.solve(system, (0, 30), 0.5, seed=0).y_final


def mean(system):
    return imp.ensemble(system, (0, 30), 0.5, n=4).mean(lambda run: run.y_final)


def slope(part):
    found = jax.grad(mean if part == "Chance" else final)(model(part, HARVEST))
    return found.params["E"], -np.e / (np.e - 1)


def branch(part):
    found = imp.continuation(model(part, HARVEST), "E", (0.24, 0.26), 0.5).to_dataframe()
    return found["y"].to_numpy(), low(found["E"].to_numpy())


def last_harvest(part):
    """With no discount and one harvest, the best plan takes all that it may."""
    plan = imp.best_plan(model(part, HARVEST), (0, 1.5), LOW, {"E": (0, 0.25)})
    return plan.value, LOW / 3


def escapement(part):
    grid = np.linspace(0, 1, 401)
    rule = imp.best_rule(model(part, HARVEST), {"E": [0, 0.25]}, grid, discount=0, n=4)
    return rule.value(0.5), LOW / 3


CALLS = {
    "`solve`": lambda part: (final(model(part, HARVEST)), LOW),
    "`ensemble`": lambda part: (mean(model(part, HARVEST)), LOW),
    "`jax.grad`": slope,
    "`equilibrium`": lambda part: (imp.equilibrium(model(part), 0.5).y, 1),
    "`periodic_orbit`": lambda part: (imp.periodic_orbit(model(part, HARVEST), 0.5).y0, LOW),
    "`attractor`": lambda part: (imp.attractor(model(part, HARVEST), 0.5).ys[-1], LOW),
    "`continuation`": branch,
    "`invasion_rate`": lambda part: (
        imp.invasion_rate(model(part, HARVEST), 0.0, n=4).value,
        1 + np.log(0.75),
    ),
    "`best_plan`": last_harvest,
    "`best_rule`": escapement,
}


def test_the_table_has_every_call_and_part():
    assert HEAD[1:] == list(PARTS)
    assert [row[0] for row in ROWS] == list(CALLS)


@pytest.mark.parametrize(
    ("call", "part", "claim"),
    [(row[0], part, claim) for row in ROWS for part, claim in zip(HEAD[1:], row[1:], strict=True)],
)
def test_a_cell(call, part, claim):
    if claim.startswith("No"):
        with pytest.raises(TypeError, match=r"random|lags|pending"):
            CALLS[call](part)
        return
    assert claim.startswith("Yes")
    found, exact = CALLS[call](part)
    assert found == pytest.approx(exact, rel=1e-5)
