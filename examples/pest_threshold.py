"""Spray when a pest reaches a threshold. Which one costs least? The rates are illustrative."""

import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp

spray = imp.Jump(
    imp.When(lambda t, x, p: x - p["threshold"], direction=+1, at_start=True),
    lambda t, x, p: (1 - p["kill"]) * x,
    payoff=lambda t, x, p: p["spray_cost"],
    name="spray",
)
field = imp.System(
    lambda t, x, p: p["r"] * x + p["arrivals"],
    [spray],
    {"r": 0.1, "arrivals": 0.5, "kill": 0.8, "threshold": 60, "spray_cost": 40, "damage": 0.2},
    payoff_rate=lambda t, x, p: p["damage"] * x,
)


def daily_cost(system):
    return imp.periodic_orbit(system, 0.0).mean_payoff


best = imp.minimize(daily_cost, field, {"threshold": (2, 100)})
print(best)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
for system in field, best.system:
    label = f"threshold {system.params['threshold']:.3g}"
    imp.plot.trajectory(imp.solve(system, (0, 80), 0.0, dense=True), ax=left, label=label)
left.set(xlabel="day", ylabel="pests per plant", ylim=(0, 72))
left.legend(loc="upper center", ncols=2)
costs = imp.sweep(daily_cost, field, {"threshold": np.linspace(2, 100, 197)})
imp.plot.sweep(costs, best="min", ax=right).set_ylabel("damage and spraying, per day")
figure.savefig("pest_threshold.png")
