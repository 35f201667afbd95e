"""Choose the fraction for each of 50 pulses.

The best plan lets a low stock grow, then leaves the same stock each time, and last takes all.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp
from impulsive.models import PulseLogistic

PULSES, DISCOUNT, START = 50, 0.05, 5.0

stock = PulseLogistic(R=0.8, K=100, E=0.35, s=1.5)
harvest = imp.Jump(
    imp.Every("s", count=PULSES),
    lambda t, x, p, k: (1 - p["E"][k]) * x,
    payoff=lambda t, x, p, k: jnp.exp(-DISCOUNT * t) * p["E"][k] * x,
    indexed=True,
)
plan = imp.System(stock.flow, [harvest], stock.params | {"E": np.full(PULSES, 0.35)})
span = (0, PULSES * stock.params["s"])

best = imp.maximize(lambda system: imp.solve(system, span, START).payoff, plan, {"E": (0, 1)})
sol = imp.solve(best.system, span, START, dense=True)
exact = stock.best_escapement(DISCOUNT)
print(best)
print(f"Left after pulse 25: {sol.events.after[24]:.5f}. The closed form gives {exact:.5f}.")

figure, (top, bottom) = plt.subplots(2, figsize=(8, 4), sharex=True, layout="constrained")
imp.plot.trajectory(sol, ax=top, label="stock")
top.axhline(exact, color="k", linestyle="--", linewidth=1, label="best stock to leave, analytic")
top.set(xlabel=None, ylabel="stock")
top.legend(loc="lower center", ncols=2)
bottom.bar(sol.events.ts, best.params["E"])
bottom.set(xlabel="time", ylabel="fraction taken")
figure.savefig("harvest_plan.png")
