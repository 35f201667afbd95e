"""A network of integrate-and-fire neurons, which delayed inhibition draws into a common rhythm.

Each voltage climbs toward its drive. At 1 the neuron spikes and is reset, and a little later it
lowers the voltage of all the others. One `WhenEach` holds every neuron's guard.
"""

import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp

NEURONS, END = 100, 15

random = np.random.default_rng(0)
drive, start = np.linspace(1.98, 2.02, NEURONS), random.uniform(0, 1, NEURONS)

spikes = imp.WhenEach(lambda t, v, p: v - 1, direction=+1)
reset = imp.Jump(spikes, lambda t, v, p, k: v.at[k].set(0), indexed=True, name="spike")
inhibit = imp.Jump(
    spikes, lambda t, v, p, k: (v - p["inhibition"]).at[k].set(v[k]), indexed=True, delay="delay"
)
network = imp.System(
    lambda t, v, p: p["drive"] - v,
    [reset, inhibit],
    {"drive": drive, "inhibition": 0.5 / NEURONS, "delay": 0.2},
)

log = imp.solve(network, (0, END), start).events["spike"]
print(f"{len(log.ts)} spikes. The last is neuron {log.k[-1]}'s, at t = {log.ts[-1]:.6f}.")

figure, ax = plt.subplots(figsize=(9, 3.2), layout="constrained")
ax.plot(log.ts, log.k, "k.", markersize=2)
ax.set(xlabel="time", ylabel="neuron, by its drive", title="Each dot is a spike")
figure.savefig("neurons.png")
