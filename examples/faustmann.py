"""Faustmann's rotation: when to fell and replant a forest. The rates are illustrative."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp

SEEDLINGS = 5.0

felling = imp.Jump(
    imp.Every("rotation"),
    lambda t, volume, p: SEEDLINGS,
    payoff=lambda t, volume, p: jnp.exp(-p["discount"] * t) * (p["price"] * volume - p["planting"]),
)
forest = imp.System(
    lambda t, volume, p: p["r"] * volume * (1 - volume / p["K"]),
    [felling],
    {"r": 0.12, "K": 500, "price": 40, "planting": 1500, "discount": 0.03, "rotation": 60},
)


def land_value(system):
    """After 1,000 years the discount has left nothing that counts."""
    return imp.solve(system, (0, 1000), SEEDLINGS).payoff


best = imp.maximize(land_value, forest, {"rotation": (10, 150)})
print(best)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
imp.plot.trajectory(imp.solve(best.system, (0, 160), SEEDLINGS, dense=True), ax=left)
left.set(xlabel="year", ylabel="timber, m³ per hectare")
values = imp.sweep(land_value, forest, {"rotation": np.linspace(20, 120, 201)})
imp.plot.sweep(values, ax=right).set(xlabel="rotation, years", ylabel="present value")
figure.savefig("faustmann.png")
