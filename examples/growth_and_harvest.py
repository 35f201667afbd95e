"""Growth, effort, quotas and pulses: numerical points over the analytic curves."""

import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp
from continuous import Logistic, Quota, Schaefer
from impulsive.models import PulseLogistic

R, K = 0.8, 100
errors = {}
figure, axes = plt.subplots(2, 3, figsize=(12, 6.8), layout="constrained")


def compare(ax, curve, xs, numerical, **style):
    """Draw a closed form, and the numerical values at `xs` over it."""
    fine = np.linspace(xs[0], xs[-1], 1000)
    (line,) = ax.plot(fine, curve(fine), **style)
    ax.plot(xs, numerical, "o", color=line.get_color(), markersize=4)
    errors[ax.get_title()] = np.max([errors.get(ax.get_title(), 0), *abs(numerical - curve(xs))])


ax, logistic, ts = axes[0, 0], Logistic(R, K), np.linspace(0, 12, 13)
ax.set(title="Logistic growth", xlabel="time", ylabel="stock")
for x0 in 1, 15, 60, 140:
    ys = imp.solve(logistic, (0, 12), x0, t_eval=ts).ys
    compare(ax, lambda t, x0=x0: logistic.trajectory(t, x0), ts, ys, label=f"from {x0}")
ax.legend(loc="lower right")

stocks = np.linspace(0.01, K, 200)
growth = logistic.flow(0, stocks, logistic.params)
axes[0, 1].plot(stocks, growth)
axes[0, 1].set(title="Growth of the whole stock", xlabel="stock", ylabel="growth")
axes[0, 2].plot(stocks, growth / stocks)
axes[0, 2].set(title="Growth per head", xlabel="stock", ylabel="growth / stock")

ax, schaefer, efforts = axes[1, 0], Schaefer(R, K, q=0.01, E=0), np.linspace(0, 98, 15)
ax.set(title="Yield against effort", xlabel="effort E", ylabel="sustained yield")
yields = [imp.equilibrium(schaefer.replace(E=E), K).mean_payoff for E in efforts]
compare(ax, lambda E: schaefer.replace(E=E).sustained_yield(), efforts, np.array(yields))

ax, quota, quotas = axes[1, 1], Quota(R, K, h=0), np.linspace(0.5, 19.99, 11)
ax.set(title="Equilibria under a quota", xlabel="quota h", ylabel="stock")
for i, (guess, label, line) in enumerate([(0.01, "unstable", "--"), (K, "stable", "-")]):
    stocks = np.array([imp.equilibrium(quota.replace(h=h), guess, settle=False).y for h in quotas])
    branch = lambda h, i=i: quota.replace(h=h).equilibria()[i]
    compare(ax, branch, quotas, stocks, label=label, linestyle=line)
ax.legend()

ax, quota = axes[1, 2], quota.replace(h=15)
ax.set(title="Paths under a quota of 15", xlabel="time", ylabel="stock", ylim=(-3, 140))
for x0 in 100, 55, 28, 23:
    path = imp.solve(quota, (0, 14), x0, dense=True)
    ax.plot(fine := np.linspace(0, 14, 500), path.evaluate(fine), label=f"from {x0}")
errors["Time to extinction"] = abs(path.events.ts[0] - quota.extinction_time(x0))
for level, label, line in zip(quota.equilibria(), ["unstable", "stable"], ["--", "-"], strict=True):
    ax.axhline(level, color="k", linestyle=line, linewidth=0.8, label=label)
ax.legend(loc="upper right", ncols=2)
figure.suptitle("Lines with dots are closed forms, and the dots are numerical")
figure.savefig("growth_and_harvest.png")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
ax, pulsed, ts = axes[0], PulseLogistic(R, K, E=0.35, s=1.5), np.linspace(0, 11.9, 25)
ax.set(title="Convergence to the cycle", xlabel="time", ylabel="stock")
for x0 in 5, 120:
    ys = imp.solve(pulsed, (0, 12), x0, t_eval=ts).ys
    compare(ax, lambda t, x0=x0: pulsed.trajectory(t, x0), ts, ys, label=f"from {x0}")
fine = np.linspace(0, 11.9, 1000)
ax.plot(fine, pulsed.cycle(fine), "k--", linewidth=1, label="cycle")
ax.legend()

ax, periods, fractions = axes[1], np.linspace(0.05, 6, 200), np.linspace(0.005, 0.995, 200)
mean_yield = lambda system: imp.periodic_orbit(system, K).mean_payoff
plane = imp.sweep(mean_yield, pulsed, {"s": periods, "E": fractions})
imp.plot.sweep(plane, best=None, ax=ax).set(title="Yield of pulses, numerical")
figure.axes[-1].set_ylabel("mean yield H")
along = pulsed.replace(s=periods)
ax.plot(periods, along.critical_effort(), color="white", label="extinction")
ax.plot(periods, along.best_effort(), color="crimson", label="best E")
ax.legend(loc="lower right", facecolor="0.8")
exact = pulsed.replace(s=periods[:, None], E=fractions[None]).mean_yield()
errors[ax.get_title()] = abs(plane.values - exact).max()

ax, periods = axes[2], np.linspace(0.05, 6, 12)
ax.set(title="Frequent pulses near the MSY", xlabel="period s", ylabel="yield at the best E")
ridge = [mean_yield(pulsed.replace(s=s, E=pulsed.replace(s=s).best_effort())) for s in periods]
compare(ax, lambda s: pulsed.replace(s=s).best_yield(), periods, np.array(ridge), label="pulses")
ax.axhline(schaefer.msy(), color="k", linestyle="--", linewidth=1, label="Schaefer's MSY")
ax.legend()

for title, error in errors.items():
    print(f"{title:<32} largest error {error:.0e}")
figure.savefig("pulses.png")
