"""Joshi and Gadgil's harvesters: why their effort runs away, and two ways to stop it."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

import impulsive as imp
from impulsive.models import Refugium, TrialAndError

STEP = 0.01
PAYS = {
    "neither way": "0.9",
    "if raised": "#fbd49b",
    "if lowered": "#b9d3f0",
    "either way": "#b5e0b0",
}

stock = Refugium(r=1.5, E=0.05, alpha=0)


def decisions(steps, **rule):
    harvesters = TrialAndError(stock, D=STEP, **rule)
    return imp.solve(harvesters, (0, steps), harvesters.start()).events["decision"]


def history(ax, log, title):
    for name, label in ("B", "stock"), ("E", "effort"), ("H", "harvest"):
        ax.plot(log.ts, log.after[name], label=label)
    ax.axhline(
        stock.critical_effort(), color="k", linestyle="--", linewidth=1, label="fatal effort"
    )
    ax.axhline(stock.msy_effort(), color="k", linestyle=":", linewidth=1, label="effort at MSY")
    ax.set(title=title, xlabel="step", ylim=(0, 0.95))
    ax.legend(loc="upper left", ncols=2)
    return log.after["E"][-1]


def regions(ax, wait, steps):
    """From a stock B left by an effort E, does a changed effort bring more after the wait?"""
    E, B = np.meshgrid(np.linspace(STEP, 0.6, 600), np.linspace(0.001, 0.45, 600))

    def pays(change):
        later = B
        for _ in range(wait):
            later = 1.5 * later * (1 - later) * np.exp(-(E + change))
        return later * np.expm1(E + change) > B * np.expm1(E)

    colours = ListedColormap(list(PAYS.values()))
    ax.pcolormesh(E, B, pays(+STEP) + 2 * pays(-STEP), cmap=colours, vmin=0, vmax=3)
    path = decisions(steps, wait=wait).after
    held = path["E"] - path["D"]  # the effort that left this stock
    dots = ax.plot(held, path["B"], "k.-", markersize=4, linewidth=0.6, label="the harvesters")
    keys = [Patch(color=colour, label=label) for label, colour in PAYS.items()]
    ax.legend(handles=keys + dots, loc="upper right")
    ax.set(title="Where a change of effort pays", xlabel="effort E", ylabel="stock B")


figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
last_efforts = {
    "fixed steps": history(axes[0], decisions(250), "Deciding every step: fixed steps"),
    "proportional steps": history(axes[1], decisions(250, gain=1, cap=STEP), "Proportional steps"),
}
regions(axes[2], wait=1, steps=55)
figure.savefig("trial_and_error.png")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
last_efforts["waiting"] = history(axes[0], decisions(600, wait=10), "Waiting 10 steps")
regions(axes[1], wait=10, steps=600)
axes[1].set_title("Where a change pays, after waiting")
ax, ridge = axes[2], np.linspace(stock.msy_effort(), 0.8, 100)
ax.plot(ridge, stock.replace(E=ridge).msy_refugium(), "k--", label="MSY")
for z in 1, 2:
    path = decisions(3000, z=z).after
    (line,) = ax.plot(path["E"], path["alpha"], label=f"z = {z}")
    ax.plot(path["E"][-1], path["alpha"][-1], "o", color=line.get_color())
ax.plot([], [], "ko", label="after 3,000 steps")
ax.set(title="A refugium that grows with effort", xlabel="effort E", ylabel=r"refugium $\alpha$")
ax.legend(loc="lower right")
figure.savefig("trial_and_error_remedies.png")

print(
    f"The MSY is at E = {stock.msy_effort():.3f}. It is fatal from {stock.critical_effort():.3f}."
)
for rule, effort in last_efforts.items():
    print(f"With {rule}, the effort ends at {effort:.3f}.")
