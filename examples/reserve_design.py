"""Choose the period s, the fraction E and the reserve size m together, with a safety margin."""

import matplotlib.pyplot as plt

import impulsive as imp
from continuous import PulsedReserve, ReserveB

COST, FLOOR, UNFISHED = 0.01, 0.2, [0.5, 0.5]

fishery = PulsedReserve("B", r=1, gamma=0.1, m=0.3, E=0.5, s=1.5)


def profit(system):
    orbit = imp.periodic_orbit(system, UNFISHED)
    return orbit.mean_payoff - COST / orbit.period


def survives_poaching(system):
    """Even if every harvest emptied the zone, the stock must stay above the floor."""
    return imp.periodic_orbit(system.replace(E=1.0), UNFISHED).y0.sum() - FLOOR


bounds = {"s": (0.2, 6), "E": (0, 1), "m": (0.05, 0.95)}
best = imp.maximize(profit, fishery, bounds, constraints=[survives_poaching])
print(best)

# PulsedReserve is nothing special. To add jumps to any continuous system, reuse its flow.
patches = ReserveB(r=1, gamma=0.1, m=best.params["m"], E=0)
pulse = imp.Jump(
    imp.Every("s"),
    lambda t, S, p: [S[0], (1 - p["taken"]) * S[1]],
    payoff=lambda t, S, p: p["taken"] * S[1],
)
policy = {"s": best.params["s"], "taken": best.params["E"]}
own = imp.System(patches.flow, [pulse], patches.params | policy)

figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
cases = {"The best policy": own, "If each harvest empties the zone": own.replace(taken=1)}
for ax, (title, system) in zip(axes, cases.items(), strict=True):
    sol = imp.solve(system, (0, 12), patches.stock(), dense=True)
    imp.plot.trajectory(sol, 0, ax=ax, label="reserve", zorder=3)
    imp.plot.trajectory(sol, 1, ax=ax, label="harvest zone")
    ax.axhline(FLOOR, color="k", linestyle="--", linewidth=1, label="floor")
    ax.set(title=title, ylabel="share of the total capacity")
    ax.label_outer()
ax.legend()
figure.savefig("reserve_design.png")
