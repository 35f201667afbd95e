"""The most profitable effort whose yearly cycle is stable. The rates are illustrative.

Adults breed once a year, and crowding cuts the births so sharply that a lightly fished stock swings
from year to year. The best cycle on paper is unstable: the stock would swing around it, and the
catch with it.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp

BOUNDS, GUESS = (0, 3), [5.0, 1.0]


def flow(t, z, p):
    young, adults = z
    return [-1.2 * young, 0.4 * young - (0.8 + p["E"]) * adults]


births = imp.Jump(imp.Every(1), lambda t, z, p: [z[0] + 150 * z[1] * jnp.exp(-z.sum()), z[1]])
stock = imp.System(flow, [births], {"E": 2.5}, payoff_rate=lambda t, z, p: p["E"] * (z[1] - 0.35))


def cycle(system):
    return imp.periodic_orbit(system, GUESS, settle=False)


def profit(system):
    return cycle(system).mean_payoff


def recovers(system):
    """At least 0 if a disturbance shrinks at a rate of 0.1 a year or more."""
    return -cycle(system).exponents[0] - 0.1


on_paper = imp.maximize(profit, stock, {"E": BOUNDS})
steady = imp.maximize(profit, stock, {"E": BOUNDS}, constraints=[recovers])

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
efforts = {"E": np.linspace(*BOUNDS, 400)}
diagram = imp.sweep(lambda system: imp.attractor(system, GUESS), stock, efforts)
imp.plot.bifurcation(diagram, 1, ax=left, markersize=2)
imp.plot.branch(imp.continuation(stock, "E", BOUNDS, GUESS), 1, ax=left, label="the yearly cycle")
left.plot([], [], "k.", markersize=3, label="what the stock settles on")
left.set(xlabel="effort E", ylabel="adults at breeding")
left.legend()
imp.plot.sweep(imp.sweep(profit, stock, efforts), best=None, ax=right, label="on the yearly cycle")
imp.plot.sweep(diagram, "mean_payoff", best=None, ax=right, color="k", label="mean, with swings")
for label, best, colour in ("best on paper", on_paper, "C1"), ("best stable", steady, "C2"):
    E, size = best.params["E"], abs(cycle(best.system).multipliers[0])
    print(f"{label:<14} E = {E:.5f}, profit {best.value:.5f}, largest multiplier {size:.3f}")
    right.plot(E, best.value, "o", color=colour, label=label)
right.set(xlabel="effort E", ylabel="profit a year")
right.legend(loc="lower center")
figure.savefig("stable_harvest.png")
