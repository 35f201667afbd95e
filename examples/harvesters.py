"""Which rules of thumb keep a stock alive, and near its MSY? Joshi and Gadgil's four findings."""

import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp
from impulsive.models import Refugium, TrialAndError

STEPS, LAST = 10_000, 2000

stock = Refugium(r=1.5, E=0.05, alpha=0)
harvesters = TrialAndError(stock)
rules = {
    "decide every step": harvesters,
    "wait 10 steps": harvesters.replace(wait=10),
    "refugium grows with effort": harvesters.replace(z=1),
    "closed 1 step in 4": harvesters.replace(U=3, V=1),
    "closed season grows with effort": harvesters.replace(U=3, V=1, dV=1),
    "open season shrinks with effort": harvesters.replace(U=30, V=1, dU=-1),
}
starts = {"E": np.linspace(0.02, 0.3, 15), "D": [-0.02, -0.01, 0.005, 0.01, 0.02]}


def outcome(system):
    early = imp.solve(system, (0, STEPS - LAST), system.start())
    late = imp.solve(system, (STEPS - LAST, STEPS), early.y_final, jump_at_t0=False)
    return {"stock": late.y_final["B"], "share of MSY": late.payoff / LAST / stock.msy()}


figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
print(f"From {len(starts['E']) * len(starts['D'])} starting efforts and first steps:")
print(f"{'':<33}{'stock survives':>15}{'over 90 % of MSY':>19}")
findings = {}
for name, system in rules.items():
    found = imp.sweep(outcome, system, starts).values
    shares = np.sort(found["share of MSY"], axis=None)
    findings[name] = survives, near = np.mean(found["stock"] > 1e-3), np.mean(shares > 0.9)
    print(f"{name:<33}{survives:>15.0%}{near:>19.0%}")
    ax.plot(
        np.linspace(0, 100, len(shares)),
        shares,
        linewidth=4 if system is harvesters else 1.5,
        label=name,
    )
ax.set(xlabel="starts, from worst to best, %", ylabel="late harvest, as a share of MSY")
figure.legend(loc="outside right upper")
figure.savefig("harvesters.png")
