"""The quota at which a fishery tips: a fold, where its stable and unstable stocks meet."""

import matplotlib.pyplot as plt

import impulsive as imp


def growth(x):
    return 0.8 * x * (1 - x / 100)


fishery = imp.System(lambda t, x, p: growth(x) - p["quota"], params={"quota": 10})
branch = imp.continuation(fishery, "quota", (0, 25), 100.0)
(fold,) = branch.points
print(f"The fishery tips at a quota of {fold.value:.6f}, with a stock of {fold.y:.4f}.")

# A quota that creeps up shows little warning: the stock is over half its capacity at the fold.
collapse = imp.Jump(imp.When(lambda t, y, p: y["stock"]), terminal=True)
creeping = imp.System(
    lambda t, y, p: {"stock": growth(y["stock"]) - y["quota"], "quota": 0.2}, [collapse]
)
path = imp.solve(creeping, (0, float("inf")), {"stock": 100, "quota": 0}, dense=True)
years = path.t_final - fold.value / 0.2
print(
    f"If the quota rises by 0.2 a year, the stock is gone {years:.1f} years after it passes that."
)

figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
imp.plot.phase(path, "quota", "stock", ax=ax, color="C1", label="a quota that rises by 0.2 a year")
imp.plot.branch(branch, ax=ax, color="C0", label="at rest: stable if solid, unstable if dashed")
ax.set(ylabel="stock")
ax.legend(loc="center left")
figure.savefig("tipping_point.png")
