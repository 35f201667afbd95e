"""The sprayer comes some days after the pest reaches a threshold. What does the wait cost?

The rates are illustrative.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp

spray = imp.Jump(
    imp.When(lambda t, x, p: x - p["threshold"], direction=+1),
    lambda t, x, p: 0.2 * x,
    payoff=lambda t, x, p: 40.0,
    delay="delay",
)
field = imp.System(
    lambda t, x, p: 0.1 * x + 0.5,
    [spray],
    {"threshold": 20, "delay": 0},
    payoff_rate=lambda t, x, p: 0.2 * x,
)
late = field.replace(delay=7)


def daily_cost(system):
    return imp.periodic_orbit(system, 0.0).mean_payoff


slope = jax.grad(daily_cost)(late).params["delay"]
sooner = imp.minimize(daily_cost, late, {"threshold": (5, 50)})
print(f"A day costs {daily_cost(field):.4f} with no delay, and {daily_cost(late):.4f} with 7 days.")
print(f"Each further day of delay adds {slope:.4f}.")
print(f"Calling at {sooner.params['threshold']:.2f} pests brings it to {sooner.value:.4f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
for system in field, late:
    label = f"after {system.params['delay']:g} days"
    imp.plot.trajectory(imp.solve(system, (0, 70), 0.0, dense=True), ax=left, label=label)
left.axhline(20, color="k", linestyle="--", linewidth=1, label="threshold")
left.set(xlabel="day", ylabel="pests per plant", ylim=(0, 56))
left.legend(loc="upper center", ncols=3, columnspacing=0.8, handlelength=1.4)
costs = imp.sweep(daily_cost, field, {"delay": np.linspace(0, 10, 101)})
imp.plot.sweep(costs, best=None, ax=right).set(xlabel="delay, days", ylabel="cost per day")
figure.savefig("delayed_spraying.png")
