"""Flaaten and Mjølhus's reserves: numerical points and paths over the analytic curves."""

import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp
from continuous import ReserveA, ReserveB

EPS = 0.2
errors = {}
figure, axes = plt.subplots(2, 3, figsize=(11, 7.6), layout="constrained")


def phase_plane(ax, reserve, size):
    S = np.linspace(0, size, 2000)
    in_view = lambda values: np.where(abs(values) < 3 * size, values, np.nan)
    imp.plot.field(reserve, [0, 0], [size, size], ax=ax)
    ax.plot(S, in_view(reserve.reserve_isocline(S)), label="the reserve is at rest, $S_1' = 0$")
    ax.plot(in_view(reserve.zone_isocline(S)), S, label="the zone is at rest, $S_2' = 0$")
    start = [0.9 * size, 0.6 * size]
    path = imp.solve(reserve, (0, 200), start, dense=True)
    imp.plot.phase(path, ax=ax, color="0.3", linewidth=1, label="a path")
    rest = imp.equilibrium(reserve, start).y
    ax.plot(*rest, "ko", label="where it ends", clip_on=False, zorder=3)
    name, (i, j) = type(reserve).__name__[-1], reserve.case()
    values = "$\\gamma$ = {gamma:g}, m = {m:g}, E = {E:.3g}".format(**reserve.params)
    ax.set(xlim=(0, size), ylim=(0, size), xlabel="reserve $S_1$", ylabel="harvest zone $S_2$")
    ax.set_title(f"{name}, case ({i}, {j}){'' if rest.any() else ': extinction'}\n{values}")
    errors[f"{name} ({i}, {j}), E = {reserve.params['E']:.3g}"] = abs(rest - reserve.stock()).max()


phase_plane(axes[0, 0], ReserveA(r=1, gamma=0.08, m=0.4, E=0.15), 1.0)
phase_plane(axes[0, 1], ReserveA(r=1, gamma=0.3, m=0.4, E=0.6), 0.7)
phase_plane(axes[0, 2], ReserveA(r=1, gamma=0.6, m=0.3, E=1.5), 0.5)
phase_plane(axes[1, 0], ReserveB(r=1, gamma=0.15, m=0.4, E=0.25), 0.7)
phase_plane(axes[1, 1], ReserveB(r=1, gamma=0.6, m=0.3, E=0.8), 0.4)
figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)

# At the precautionary effort, the isoclines meet on the line S1 + S2 = eps.
reserve = ReserveA(r=1, gamma=0.6, m=0.3, E=0)
phase_plane(axes[1, 2], reserve.replace(E=float(reserve.precautionary_effort(EPS))), 0.3)
(floor,) = axes[1, 2].plot([0, EPS], [EPS, 0], "k--")
axes[1, 2].legend([floor], [f"$S_1 + S_2$ = {EPS}"], loc="upper left")
figure.savefig("reserves.png")


def growth_when_rare(system):
    return imp.equilibrium(system, [0, 0], settle=False).eigenvalues[0].real


def above_floor(system):
    return imp.equilibrium(system, [0.5, 0.5]).y.sum() - EPS


def effort_against_size(ax, reserve, closed_form, margin, label, asymptote):
    sizes, fine = np.linspace(0.05, 0.45, 5), np.linspace(0, 1 - 1e-9, 1000)
    found = np.array([imp.threshold(margin, reserve.replace(m=m), "E", (0.1, 10)) for m in sizes])
    curve = closed_form(reserve.replace(m=fine))
    (line,) = ax.plot(fine, curve, label=label)
    colour = line.get_color()
    ax.plot(sizes, found, "o", color=colour, markersize=4)
    if asymptote < 1:
        ax.axvline(asymptote, color=colour, linestyle=":", label=f"m = {asymptote:g}")
    else:
        ax.plot(1, curve[-1], "s", color=colour, clip_on=False, label=f"ends at {curve[-1]:.3g}")
    ax.set(xlabel="reserve size m", xlim=(0, 1), ylim=(0, 5 if asymptote < 1 else 2.5))
    ax.legend(loc="upper left")
    errors[f"{ax.get_title()}, {label}"] = abs(found - closed_form(reserve.replace(m=sizes))).max()


figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
for (top, bottom), gamma in zip(axes.T, (0.6, 2), strict=True):
    top.set(title=f"Critical effort, $\\gamma$ = {gamma}", ylabel="$E_c$")
    reserve, exact = ReserveA(1, gamma, 0.3, 1), ReserveA.critical_effort
    effort_against_size(top, reserve, exact, growth_when_rare, "A and B", gamma)
    bottom.set(title=f"Effort that leaves {EPS}, $\\gamma$ = {gamma}", ylabel=r"$E_\epsilon$")
    exact = lambda reserve: reserve.precautionary_effort(EPS)
    for name, model, safe in ("A", ReserveA, gamma / (1 - EPS)), ("B", ReserveB, gamma + EPS):
        effort_against_size(bottom, model(1, gamma, 0.3, 1), exact, above_floor, name, safe)
figure.suptitle("Lines are closed forms, and dots are numerical")
figure.savefig("reserve_efforts.png")

print(f"The largest error of {len(errors)} comparisons is {np.max(list(errors.values())):.0e}.")
