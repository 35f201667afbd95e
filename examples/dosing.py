"""A tablet every few hours: the rarest dosing that keeps a drug's level within a window.

The drug is illustrative. The state is the amount in the gut (mg) and the level in the blood (mg/l).
"""

import matplotlib.pyplot as plt

import impulsive as imp

LOW, HIGH = 4.0, 8.0


def kinetics(t, y, p):
    absorbed = p["absorption"] * y[0]
    return [-absorbed, absorbed / p["volume"] - p["elimination"] * y[1]]


tablet = imp.Jump(imp.Every("interval", start=0), lambda t, y, p: [y[0] + p["dose"], y[1]])
# A jump with no effect marks each peak, and its payoff reads off the level there.
peak = imp.Jump(
    imp.When(lambda t, y, p: kinetics(t, y, p)[1], direction=-1), payoff=lambda t, y, p: y[1]
)
drug = {"absorption": 1.2, "elimination": 0.12, "volume": 40, "dose": 100, "interval": 6}
patient = imp.System(kinetics, [tablet, peak], drug)


def within_window(system):
    orbit = imp.periodic_orbit(system, [0, 0])
    return [orbit.y0[1] - LOW, HIGH - orbit.mean_payoff * orbit.period]


best = imp.maximize(
    lambda system: system.params["interval"],
    patient,
    {"dose": (20, 500), "interval": (2, 24)},
    constraints=[within_window],
)
print(best)

figure, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
ax.axhspan(LOW, HIGH, color="0.92", label="window")
for system in patient, best.system:
    label = "{dose:.0f} mg every {interval:.1f} h".format(**system.params)
    imp.plot.trajectory(imp.solve(system, (0, 60), [0, 0], dense=True), 1, ax=ax, label=label)
ax.set(xlabel="hour", ylabel="level in the blood, mg/l")
ax.legend(loc="lower right", ncols=3)
figure.savefig("dosing.png")
