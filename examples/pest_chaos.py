"""A pest and its enemy, with spraying and a release of enemies every T: from control to chaos."""

import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp


def flow(t, z, p):
    pests, enemies = z
    eaten = pests * enemies / (1 + 0.1 * pests)
    return [pests * (8 - 5 * pests) - eaten, 0.95 * eaten - 0.2 * enemies]


control = imp.Jump(imp.Every("T"), lambda t, z, p: [0.8 * z[0], 0.9999 * z[1] + p["release"]])
field = imp.System(flow, [control], {"T": 6, "release": 10})

periods = np.linspace(6, 9, 1000)
diagram = imp.sweep(
    lambda system: imp.attractor(system, [1, 1], samples=128), field, {"T": periods}
)

pest_free = imp.continuation(field, "T", (6, 9), [0, 10])
with_pests = pest_free.points[0].follow()
flip = next(point for point in with_pests.points if point.kind == "flip")
doubled = flip.follow()
chaos = periods[diagram.values.lyapunov > 0.005]
print(f"The pest can invade from T = {pest_free.points[0].value:.7f}.")
print(f"Its cycle doubles at T = {flip.value:.7f}.")
print(f"Chaos comes between T = {chaos[0]:.2f} and {chaos[-1]:.2f}.")

figure, (top, bottom) = plt.subplots(
    2, figsize=(9, 5.5), sharex=True, height_ratios=[3, 1], layout="constrained"
)
imp.plot.bifurcation(diagram, ax=top, color="0.25")
branches = {"no pests": pest_free, "repeats every T": with_pests, "every 2T": doubled}
for label, branch in branches.items():
    imp.plot.branch(branch, ax=top, label=label)
top.set(xlabel=None, ylabel="pests, just after spraying", xlim=(6, 9), ylim=(-0.03, 0.75))
top.legend(title="solid: stable; dashed: not", loc="upper left")
imp.plot.sweep(diagram, "lyapunov", best=None, ax=bottom, color="k", linewidth=0.8)
bottom.axhline(0, color="0.6", linewidth=0.8)
bottom.set(xlabel="time between sprays, T", ylabel="Lyapunov exponent", ylim=(-0.2, 0.07))
figure.savefig("pest_chaos.png")
