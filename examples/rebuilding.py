"""Rebuild a depleted stock: the period s, the reserve's share m and each pulse's E, together.

From year 8 on, the whole stock must never be under 0.5, not even just after a harvest.
Each harvest has a cost, and divers pay to see the fish in the reserve.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt

import impulsive as imp
from continuous import PulsedReserve

YEARS, DEADLINE, FLOOR = 25, 8, 0.5
DEPLETED, DISCOUNT, TRIP, DIVING = 0.02, 0.03, 0.04, 0.05
BOUNDS = {"s": (1, 5), "m": (0.05, 0.8)}

reserve = PulsedReserve("B", r=0.6, gamma=0.4, m=0.3, E=0.3, s=2)
rent = lambda t, S, p: jnp.exp(-DISCOUNT * t) * (p["E"] * S[1] - TRIP)
harvest = imp.Jump(imp.Every("s"), reserve.jumps[0].effect, payoff=rent)
fees = lambda t, S, p: jnp.exp(-DISCOUNT * t) * DIVING * jnp.sqrt(S[0])
fishery = imp.System(reserve.flow, [harvest], reserve.params, payoff_rate=fees)

plan = imp.best_plan(
    fishery,
    (0, YEARS),
    [DEPLETED, DEPLETED],
    {"E": (0, 0.6)},
    constants=BOUNDS,
    path_constraints=lambda t, S, p: jnp.where(t < DEADLINE, 1, S.sum() - FLOOR),
)
print(plan)
print("Fractions taken:", plan(plan.solution.events.ts)["E"].round(3))

figure, (top, bottom) = plt.subplots(2, figsize=(8, 4.5), sharex=True, layout="constrained")
ts, stocks = plan.solution.ts, plan.solution.ys
top.plot(ts, stocks.sum(1), label="whole stock")
top.plot(ts, stocks[:, 0], label=f"in the reserve, m = {plan.params['m']:.2f}")
top.plot([DEADLINE, YEARS], [FLOOR, FLOOR], "k--", linewidth=1, label="floor")
top.set(ylabel="stock", ylim=(0, 1.1))
top.legend(loc="upper left", ncols=3, fontsize="small")
imp.plot.plan(plan, ax=bottom)
bottom.set(ylabel=f"fraction taken, s = {plan.params['s']:.2f}")
figure.savefig("rebuilding.png")
