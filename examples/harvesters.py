"""Which rules of thumb keep a stock alive, and near its MSY? Joshi and Gadgil's claims, tried."""

import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp
from impulsive.models import Refugium, TrialAndError

STEPS, LAST = 10_000, 2000

stock = Refugium(r=1.5, E=0.05, alpha=0)
harvesters = TrialAndError(stock)
rules = {
    "never change the effort": harvesters.replace(D=0),
    "decide every step": harvesters,
    "the same, by proportional steps": TrialAndError(stock, gain=1, cap=0.01),
    "a dead band of 0.001": harvesters.replace(dead_band=0.001),
    "a cost of 0.01": harvesters.replace(cost=0.01),
    "wait 10 steps, compare the last": harvesters.replace(wait=10),
    "wait 10 steps, compare means": TrialAndError(stock, wait=10, compare="mean"),
    "refugium grows, z = 0.5": harvesters.replace(z=0.5),
    "refugium grows, z = 1": harvesters.replace(z=1),
    "refugium grows, z = 2": harvesters.replace(z=2),
    "open season shrinks with effort": harvesters.replace(U=30, V=1, dU=-1),
    "open season grows with effort": harvesters.replace(U=3, V=1, dU=1),
    "closed season grows with effort": harvesters.replace(U=3, V=1, dV=1),
    "both seasons move": harvesters.replace(U=3, V=1, dU=-1, dV=1),
}
efforts, first_steps = np.linspace(0.02, 0.3, 15), np.array([-2, -1, 0.5, 1, 2])


def outcome(system):
    early = imp.solve(system, (0, STEPS - LAST), system.start())
    late = imp.solve(system, (STEPS - LAST, STEPS), early.y_final, jump_at_t0=False)
    return late.y_final | {"share of MSY": late.payoff / LAST / stock.msy()}


figure, ax = plt.subplots(figsize=(8, 5), layout="constrained")
print(f"From {len(efforts) * len(first_steps)} starting efforts and first steps:")
print(f"{'':<33}{'stock survives':>15}{'over 90 % of MSY':>19}")
ends, findings = {}, {}
for row, (name, system) in enumerate(rules.items()):
    starts = {"E": efforts, "D": first_steps * system.params["D"]}
    ends[name] = end = imp.sweep(outcome, system, starts).values
    alive, shares = end["B"].ravel() > 1e-3, end["share of MSY"].ravel()
    findings[name] = survives, near = alive.mean(), np.mean(shares > 0.9)
    print(f"{name:<33}{survives:>15.0%}{near:>19.0%}")
    heights = row + np.random.default_rng(0).uniform(-0.3, 0.3, len(shares))
    ax.plot(shares[alive], heights[alive], "C0.", markersize=4)
    ax.plot(shares[~alive], heights[~alive], "C3x", markersize=4)
ax.set_yticks(range(len(rules)), rules)
ax.set_yticks(np.arange(len(rules) - 1) + 0.5, minor=True)
ax.grid(axis="y", which="minor", color="0.9")
ax.tick_params(axis="y", which="both", length=0)
ax.set(xlabel="late harvest from each start, as a share of the MSY", ylim=(len(rules) - 0.5, -0.5))
figure.legend(ax.lines[:2], ["the stock survives", "it dies"], loc="outside upper right", ncols=2)
figure.savefig("harvesters.png")
