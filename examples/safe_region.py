"""A manager's question has two numbers in it. Here a bifurcation is followed through the second."""

import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp

# For which quotas, taken every s, does the stock last? Beyond a fold it collapses.
taken = imp.Jump(imp.Every("s"), lambda t, x, p: x - p["quota"])
fishery = imp.System(lambda t, x, p: 0.8 * x * (1 - x / 100), [taken], {"quota": 10, "s": 2})
(fold,) = imp.continuation(fishery, "quota", (1, 99), 100.0).points
collapse = fold.boundary("s", (0.1, 10))
s, quota = collapse.values["s"], collapse.values["quota"]
exact = 100 * np.tanh(0.8 * s / 4)
print(f"At {len(s)} points, the greatest safe quota is K tanh(r s / 4)", end=" ")
print(f"to within {np.abs(quota / exact - 1).max():.0e}.")


# The pest of pest_chaos.py: for which periods and releases is it kept out, or does it alternate?
def flow(t, z, p):
    pests, enemies = z
    eaten = pests * enemies / (1 + 0.1 * pests)
    return [pests * (8 - 5 * pests) - eaten, 0.95 * eaten - 0.2 * enemies]


control = imp.Jump(imp.Every("T"), lambda t, z, p: [0.8 * z[0], 0.9999 * z[1] + p["release"]])
field = imp.System(flow, [control], {"T": 6, "release": 10})
(invades,) = imp.continuation(field, "T", (3, 10), [0, 10]).points
doubles = next(point for point in invades.follow().points if point.kind == "flip")
invasion, doubling = (point.boundary("release", (6, 12)) for point in (invades, doubles))
print(doubling.message)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
left.fill_between(s, quota, color="C0", alpha=0.15)
imp.plot.boundary(collapse, ax=left, linewidth=3, label="the fold, followed")
left.plot(s, exact, "k--", linewidth=1, label="K tanh(r s / 4)")
left.text(6.5, 40, "the stock lasts", ha="center")
left.text(0.4, 88, "it collapses")
left.set(xlabel="time between harvests, s", xlim=(0, 10), ylim=(0, 100))
left.legend(loc="lower right")

right.fill_between(invasion.values["release"], invasion.values["T"], color="C2", alpha=0.15)
imp.plot.boundary(invasion, ax=right, color="C2", label="the pest can invade")
imp.plot.boundary(doubling, ax=right, color="C3", label="its cycle doubles")
right.text(10.5, 4.5, "no pests", ha="center")
right.set(xlabel="enemies in each release", ylabel="time between sprays, T")
right.set(xlim=(6, 12), ylim=(3, 10))
right.legend(loc="upper left")
figure.savefig("safe_region.png")
