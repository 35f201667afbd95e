"""Vaccinate half the susceptible every T years. How long may T be? The rates are illustrative."""

import jax.numpy as jnp
import matplotlib.pyplot as plt

import impulsive as imp


def epidemic(t, y, p):
    infections = p["contacts"] * y["S"] * y["I"]
    return {
        "S": p["births"] * (1 - y["S"]) - infections,
        "I": infections - (p["births"] + p["recovery"]) * y["I"],
    }


campaign = imp.Jump(imp.Every("T"), lambda t, y, p: y | {"S": (1 - p["coverage"]) * y["S"]})
rates = {"births": 0.02, "contacts": 600, "recovery": 36, "coverage": 0.5, "T": 2}
population = imp.System(epidemic, [campaign], rates)


def invasion_rate(system):
    """Above 0, a few cases grow. From I = 0 the orbit is the one with no infection."""
    orbit = imp.periodic_orbit(system, {"S": 0.05, "I": 0.0})
    return jnp.log(jnp.abs(orbit.multipliers[0]))


longest = imp.threshold(invasion_rate, population, "T", (1, 3))
print(f"The infection dies out if campaigns are under {longest:.6f} years apart.")

figure, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
for T in 0.95 * longest, 1.05 * longest:
    # The share infected gets tiny, so only its relative error may count.
    sol = imp.solve(population.replace(T=T), (0, 20), {"S": 0.04, "I": 1e-6}, atol=0)
    imp.plot.trajectory(sol, "I", ax=ax, label=f"every {T:.2f} years")
ax.set(xlabel="year", ylabel="share infected", yscale="log")
ax.legend()
figure.savefig("pulse_vaccination.png")
