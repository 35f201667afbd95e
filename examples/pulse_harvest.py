"""A logistic stock harvested in pulses (Córdova and Pinto): solved, checked and optimised."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp
from impulsive.models import PulseLogistic

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
)
parser.add_argument("--R", type=float, default=0.8, help="growth rate")
parser.add_argument("--K", type=float, default=100.0, help="carrying capacity")
parser.add_argument("--E", type=float, default=0.35, help="fraction taken at each harvest")
parser.add_argument("--s", type=float, default=1.5, help="time between harvests")
parser.add_argument("--x0", type=float, default=10.0, help="stock at time 0")
parser.add_argument("--cost", type=float, default=2.0, help="cost of a harvest, in units of stock")
parser.add_argument("--figure", default="pulse_harvest.png", help="where to save the figure")
given = parser.parse_args()
x0, cost = given.x0, given.cost
try:
    fishery = PulseLogistic(given.R, given.K, given.E, given.s)
except ValueError as error:
    parser.error(str(error))
if not (0 < x0 < np.inf and 0 <= cost < given.K):
    parser.error("--x0 must be above 0, and --cost at least 0 and under K, the largest catch.")


def mean_yield(system):
    return imp.periodic_orbit(system, x0).mean_payoff


def profit(system):
    return mean_yield(system) - cost / system.params["s"]


sol = imp.solve(fishery, (0, 12 * given.s), x0, dense=True)
orbit = imp.periodic_orbit(fishery, x0)
best = imp.maximize(mean_yield, fishery, {"E": (0, 1)})
periods = (0.01 / given.R, 30 / given.R)
costed = imp.maximize(profit, fishery, {"E": (0, 1), "s": periods})

t = 5.5 * given.s
ideal = fishery.replace(s=np.clip(fishery.best_period(cost), *periods))
rows = {
    f"stock at t = {t:g}": (sol.evaluate(t), fishery.trajectory(t, x0)),
    "start of the cycle": (orbit.y0, fishery.cycle_start()),
    "multiplier": (orbit.multipliers[0], fishery.multiplier()),
    "mean yield": (orbit.mean_payoff, fishery.mean_yield()),
    "best E": (best.params["E"], fishery.best_effort()),
    "yield at the best E": (best.value, fishery.best_yield()),
    "best s with the cost": (costed.params["s"], ideal.params["s"]),
    "best E with the cost": (costed.params["E"], ideal.best_effort()),
}
print(fishery)
print(f"{'':<22}{'numerical':>16}{'analytic':>16}{'error':>10}")
for name, (numerical, analytic) in rows.items():
    error = abs(numerical - analytic) / (abs(analytic) or 1)
    print(f"{name:<22}{numerical:>16.10g}{analytic:>16.10g}{error:>10.0e}")
if fishery.net_growth() <= 1:
    print(f"The stock dies out: at this period E must be under {fishery.critical_effort():.6g}.")
if costed.active or not costed.success:
    print("With the cost:", costed.message)

figure, ax = plt.subplots(figsize=(8, 3.2), layout="constrained")
ts = np.linspace(0, sol.t_final, 4000)
imp.plot.trajectory(sol, ax=ax, label="numerical solution")
ax.plot(ts, fishery.cycle(ts), "k--", linewidth=1, label="analytic cycle")
ax.set(ylabel="stock", ylim=(0, None))
ax.set_title(f"{100 * given.E:g} % of the stock is taken every {given.s:g} units of time")
ax.legend()
figure.savefig(given.figure)
print("Saved", given.figure)
