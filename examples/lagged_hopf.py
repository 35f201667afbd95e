"""A stock that feels its crowding only after a lag. From which lag on does it boom and bust?"""

import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp


def growth(t, x, p):
    return p["r"] * x * (1 - imp.past(x, p["lag"])) - p["effort"] * x


stock = imp.System(growth, params={"r": 1.0, "lag": 1.0, "effort": 0.2})

branch = imp.continuation(stock, "lag", (0.5, 4), 0.5)
(hopf,) = branch.points
print(f"It starts to cycle at a lag of {hopf.value:.6f}. The closed form is {np.pi / 1.6:.6f}.")
edge = hopf.boundary("effort", (0, 0.6))

# Past that point the equilibrium is unstable, and a long solve shows how far the stock swings.
lags, late = np.linspace(0.5, 3, 101), np.linspace(1900, 2000, 1001)
ending = lambda system: imp.solve(system, (0, 2000), 0.5, t_eval=late).ys
swings = imp.sweep(ending, stock, {"lag": lags}).values

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.fill_between(lags, swings.min(1), swings.max(1), alpha=0.2, linewidth=0, label="swing")
imp.plot.branch(branch, ax=left)
left.set(xlim=(0.5, 3), ylabel="stock", title="With an effort of 0.2")
right.plot(edge.values["lag"], edge.values["effort"])
right.set(xlabel="lag", ylabel="effort", title="Fishing steadies the stock")
right.text(1.7, 0.45, "steady")
right.text(3, 0.15, "cycles")
figure.savefig("lagged_hopf.png")
