"""Joshi and Gadgil's refugia and rules of thumb: numerical results over analytic curves."""

import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp
from impulsive.models import Refugium, TrialAndError

R = 1.5
stock = Refugium(R, E=0.05, alpha=0)
errors = {}
figure, axes = plt.subplots(2, 4, figsize=(15, 7), layout="constrained")


def settled(system):
    orbit = imp.periodic_orbit(system, 0.3)
    return {"stock": orbit.y0, "harvest": orbit.mean_payoff}


def equilibria(ax, system, name, top):
    points, fine = np.linspace(0, top, 15), np.linspace(0, top, 300)
    found = imp.sweep(settled, system, {name: points}).values
    for label, exact in ("stock", Refugium.stock), ("harvest", Refugium.sustained_yield):
        (line,) = ax.plot(fine, exact(system.replace(**{name: fine})), label=label)
        ax.plot(points, found[label], "o", color=line.get_color(), markersize=4)
        errors[label, name] = abs(found[label] - exact(system.replace(**{name: points}))).max()
    ax.legend()


def decisions(steps, **rule):
    harvesters = TrialAndError(stock, **rule)
    return imp.solve(harvesters, (0, steps), harvesters.start()).events["decision"]


def history(ax, log):
    for name, label in ("B", "stock"), ("E", "effort"), ("H", "harvest"):
        ax.plot(log.ts, log.after[name], label=label)
    ax.axhline(stock.critical_effort(), color="k", linestyle="--", linewidth=1, label="ln r")
    ax.axhline(stock.msy_effort(), color="k", linestyle=":", linewidth=1, label="effort at MSY")
    ax.set(xlabel="step", ylim=(0, 0.62))
    ax.legend(loc="upper left", ncols=2)


def harvest_map(ax):
    efforts, refugia = np.linspace(0, 1.5, 61), np.linspace(0, 1, 51)
    found = imp.sweep(settled, stock, {"E": efforts, "alpha": refugia})
    imp.plot.sweep(found, "harvest", best=None, ax=ax)
    exact = stock.replace(E=efforts[:, None], alpha=refugia[None]).sustained_yield()
    errors["map"] = abs(found.values["harvest"] - exact).max()
    ridge = np.linspace(stock.msy_effort(), 1.5, 100)
    ax.plot(ridge, stock.replace(E=ridge).msy_refugium(), "k--", label="MSY")
    ax.set(xlabel="effort E", ylabel=r"refugium $\alpha$")


equilibria(axes[0, 0], stock, "E", 0.5)
axes[0, 0].set(title="Equilibrium against effort", xlabel="effort E")
history(axes[0, 1], decisions(250))
axes[0, 1].set_title("Deciding every step: the run-away")

# Hold the stock at B with effort E behind it, change the effort by D, and compare two harvests.
ax, D = axes[0, 2], 0.01
E, B = np.meshgrid(np.linspace(D, 0.6, 300), np.linspace(0.001, 0.45, 300))
last = B * np.expm1(E)
pays = [R * B * (1 - B) * -np.expm1(-(E + change)) > last for change in (+D, -D)]
regions = ax.contourf(
    E, B, np.sum(pays, 0), [-0.5, 0.5, 1.5, 2.5], colors=["0.9", "#fbd49b", "#b5e0b0"]
)
path = decisions(55).after
ax.plot(path["E"], path["B"], "k.", markersize=4)
labels = ["neither way", "only if raised", "either way", "the run-away"]
ax.legend([*regions.legend_elements()[0], ax.lines[0]], labels, loc="upper right")
ax.set(title="Where a change of effort pays", xlabel="effort E", ylabel="stock B")

history(axes[0, 3], decisions(600, wait=10))
axes[0, 3].set_title("Waiting 10 steps finds the MSY")
equilibria(axes[1, 0], stock.replace(E=np.inf), "alpha", 1)
axes[1, 0].set(title="Infinite effort", xlabel=r"refugium $\alpha$")
harvest_map(axes[1, 1])
axes[1, 1].set_title("Sustained harvest, numerical")
axes[1, 1].legend(loc="lower right")

ax = axes[1, 2]
ridge = np.linspace(stock.msy_effort(), 0.8, 100)
ax.plot(ridge, stock.replace(E=ridge).msy_refugium(), "k--", label="MSY")
for z in 1, 2:
    path = decisions(3000, z=z).after
    (line,) = ax.plot(path["E"], path["alpha"], label=f"z = {z}")
    ax.plot(path["E"][-1], path["alpha"][-1], "o", color=line.get_color())
ax.set(title="A refugium that grows with effort", xlabel="effort E", ylabel=r"refugium $\alpha$")
ax.legend()

ax = axes[1, 3]
for season in (1, 0), (2, 1), (1, 1), (1, 3):
    seasonal = Refugium(R, E=0.05, season=season)
    found = imp.sweep(settled, seasonal, {"E": np.linspace(0, 1.8, 91)})
    imp.plot.sweep(found, "harvest", best=None, ax=ax, label=f"{season}")
    ax.plot(seasonal.critical_effort(), 0, "k|", markersize=12)
ax.set(title="Closed seasons", xlabel="effort E; | is the critical one", ylim=(None, 0.058))
ax.legend(title="steps open, closed", ncols=2, loc="upper center")

print(f"The largest error against the closed forms is {np.max(list(errors.values())):.0e}.")
figure.savefig("refugia.png")
