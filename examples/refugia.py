"""Joshi and Gadgil's stock under a constant effort: numerical results over analytic curves."""

import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp
from impulsive.models import Refugium

stock = Refugium(r=1.5, E=0.05, alpha=0)
errors = {}
figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")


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
    ax.plot([], [], "ko", markersize=4, label="numerical")
    ax.legend()


equilibria(axes[0, 0], stock, "E", 0.5)
axes[0, 0].set(title="Equilibrium with no refugium", xlabel="effort E")
equilibria(axes[0, 1], stock.replace(E=np.inf), "alpha", 1)
axes[0, 1].set(title="Equilibrium at infinite effort", xlabel=r"refugium $\alpha$")

ax, efforts, refugia = axes[1, 0], np.linspace(0, 1.5, 241), np.linspace(0, 1, 201)
found = imp.sweep(settled, stock, {"E": efforts, "alpha": refugia})
imp.plot.sweep(found, "harvest", best=None, ax=ax)
exact = stock.replace(E=efforts[:, None], alpha=refugia[None]).sustained_yield()
errors["map"] = abs(found.values["harvest"] - exact).max()
ridge = np.linspace(stock.msy_effort(), 1.5, 100)
ax.plot(ridge, stock.replace(E=ridge).msy_refugium(), "k--", label="MSY")
ax.set(title="Sustained harvest", xlabel="effort E", ylabel=r"refugium $\alpha$")
ax.legend(loc="lower right")

ax = axes[1, 1]
for season in (1, 0), (2, 1), (1, 1), (1, 3):
    seasonal = Refugium(1.5, E=0.05, season=season)
    found = imp.sweep(settled, seasonal, {"E": np.linspace(0, 1.8, 181)})
    imp.plot.sweep(found, "harvest", best=None, ax=ax, label=f"{season}")
    ax.plot(seasonal.critical_effort(), 0, "k|", markersize=12)
ax.set(title="Closed seasons", xlabel="effort E; | is the critical one", ylim=(None, 0.06))
ax.legend(title="steps open, closed", ncols=2, loc="upper right")

print(f"The largest error against the closed forms is {np.max(list(errors.values())):.0e}.")
figure.savefig("refugia.png")
