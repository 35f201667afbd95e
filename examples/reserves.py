"""Flaaten and Mjølhus's reserves: numerical points and paths over the analytic curves."""

import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp
from continuous import ReserveA, ReserveB

EPS = 0.2
errors = {}
figure, axes = plt.subplots(2, 4, figsize=(14, 7), layout="constrained")


def phase_plane(ax, reserve, size):
    S = np.linspace(0, size, 2000)
    in_view = lambda values: np.where(abs(values) < 3 * size, values, np.nan)
    imp.plot.field(reserve, [0, 0], [size, size], ax=ax)
    ax.plot(S, in_view(reserve.reserve_isocline(S)), label="$S_1' = 0$")
    ax.plot(in_view(reserve.zone_isocline(S)), S, label="$S_2' = 0$")
    start = [0.9 * size, 0.6 * size]
    imp.plot.phase(imp.solve(reserve, (0, 200), start, dense=True), ax=ax, color="0.3", linewidth=1)
    rest = imp.equilibrium(reserve, start).y
    ax.plot(*rest, "ko", label="numerical")
    name, (i, j) = type(reserve).__name__[-1], reserve.case()
    values = "$\\gamma$ = {gamma:g}, m = {m:g}, E = {E:.3g}".format(**reserve.params)
    ax.set(xlim=(0, size), ylim=(0, size), xlabel="reserve $S_1$", ylabel="harvest zone $S_2$")
    ax.set_title(f"{name}, case ({i}, {j})\n{values}")
    errors[f"{name} ({i}, {j}), E = {reserve.params['E']:.3g}"] = abs(rest - reserve.stock()).max()


phase_plane(axes[0, 0], ReserveA(r=1, gamma=0.08, m=0.4, E=0.15), 1.0)
phase_plane(axes[0, 1], ReserveA(r=1, gamma=0.3, m=0.4, E=0.6), 0.7)
phase_plane(axes[0, 2], ReserveA(r=1, gamma=0.6, m=0.3, E=0.8), 0.5)
phase_plane(axes[1, 0], ReserveB(r=1, gamma=0.15, m=0.4, E=0.25), 0.7)
phase_plane(axes[1, 1], ReserveB(r=1, gamma=0.6, m=0.3, E=0.8), 0.4)
axes[0, 0].legend()

# At the precautionary effort, the isoclines meet on the line S1 + S2 = eps.
reserve = ReserveA(r=1, gamma=0.6, m=0.3, E=0)
phase_plane(axes[1, 2], reserve.replace(E=float(reserve.precautionary_effort(EPS))), 0.3)
(floor,) = axes[1, 2].plot([0, EPS], [EPS, 0], "k--")
axes[1, 2].legend([floor], [f"$S_1 + S_2$ = {EPS}"])


def growth_when_rare(system):
    return imp.equilibrium(system, [0, 0], settle=False).eigenvalues[0].real


def above_floor(system):
    return imp.equilibrium(system, [0.5, 0.5]).y.sum() - EPS


def effort_against_size(ax, reserve, closed_form, margin, label):
    sizes, fine = np.linspace(0.05, 0.45, 5), np.linspace(0, 0.99, 500)
    found = np.array([imp.threshold(margin, reserve.replace(m=m), "E", (0.1, 10)) for m in sizes])
    (line,) = ax.plot(fine, closed_form(reserve.replace(m=fine)), label=label)
    ax.plot(sizes, found, "o", color=line.get_color())
    ax.set(xlabel="reserve size m", xlim=(0, 1), ylim=(0, 4))
    ax.legend(loc="lower right")
    errors[f"{ax.get_title()}, {label}"] = abs(found - closed_form(reserve.replace(m=sizes))).max()


ax = axes[0, 3]
ax.set(title="Critical effort", ylabel="$E_c$, both models")
for gamma in 0.6, 0.9, 2:
    reserve, label = ReserveA(1, gamma, 0.3, 1), f"$\\gamma$ = {gamma}"
    effort_against_size(ax, reserve, ReserveA.critical_effort, growth_when_rare, label)

ax = axes[1, 3]
ax.set(
    title="Precautionary effort", ylabel=f"$E_\\epsilon$, for $\\epsilon$ = {EPS}, $\\gamma$ = 0.6"
)
for name, model in ("A", ReserveA), ("B", ReserveB):
    exact = lambda reserve: reserve.precautionary_effort(EPS)
    effort_against_size(ax, model(1, 0.6, 0.3, 1), exact, above_floor, f"model {name}")

print(f"The largest error of {len(errors)} comparisons is {np.max(list(errors.values())):.0e}.")
figure.savefig("reserves.png")
