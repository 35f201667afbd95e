"""The best age at which to fell a forest that may burn first, beside Reed's closed form (1984)."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize_scalar

import impulsive as imp

DISCOUNT, FIRES, PLANTING = 0.03, 0.02, 1500


def timber(age):
    return 40 * 500 / (1 + 99 * jnp.exp(-0.12 * age))


felling = imp.Jump(
    imp.When(lambda t, age, p: age - p["rotation"], direction=1),
    lambda t, age, p: 0,
    payoff=lambda t, age, p: jnp.exp(-DISCOUNT * t) * (timber(age) - PLANTING),
)
fire = imp.Jump(
    imp.AtRate(FIRES),
    lambda t, age, p: 0,
    payoff=lambda t, age, p: -jnp.exp(-DISCOUNT * t) * PLANTING,
)
forest = imp.System(lambda t, age, p: 1, [felling, fire], {"rotation": 60})


def land_value(system):
    return imp.ensemble(system, (0, 300), 0, n=4000).mean(lambda run: run.payoff)


def reed(rotation):
    """The risk of fire adds to the discount rate."""
    both = DISCOUNT + FIRES
    rent = both * (timber(rotation) - PLANTING) / np.expm1(both * rotation)
    return float(rent - FIRES * PLANTING) / DISCOUNT


best = imp.maximize(land_value, forest, {"rotation": (20, 100)})
exact = minimize_scalar(lambda rotation: -reed(rotation), bounds=(20, 100))
print(best)
print(f"Reed: a rotation of {exact.x:.2f} years, worth {-exact.fun:.0f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
runs = imp.ensemble(best.system, (0, 150), 0, n=4000, t_eval=np.linspace(0, 150, 301))
imp.plot.fan(runs, ax=left).set(xlabel="year", ylabel="age of the stand")
rotations = np.linspace(20, 100, 21)
right.plot(
    rotations,
    imp.sweep(land_value, forest, {"rotation": rotations}).values,
    "o",
    label="4,000 runs",
)
right.plot(rotations, list(map(reed, rotations)), label="Reed")
right.set(xlabel="rotation, years", ylabel="expected present value")
right.legend()
figure.savefig("forest_fire.png")
