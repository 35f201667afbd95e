"""A population viability analysis: how long a small herd lasts, and what releases buy it."""

import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp

START, YEARS = 12, 200

# Animals are counted one by one. Crowding adds to the deaths, and a drought kills each by chance.
birth = imp.Jump(imp.AtRate(lambda t, n, p: p["birth"] * n), lambda t, n, p: n + 1)
death = imp.Jump(
    imp.AtRate(lambda t, n, p: n * (p["death"] + p["crowding"] * n)), lambda t, n, p: n - 1
)
drought = imp.Jump(
    imp.AtRate("droughts"),
    lambda t, n, p, survivors: survivors,
    draw=lambda t, n, p, rng: rng.binomial(n, p["survival"]),
)
release = imp.Jump(imp.Every(5), lambda t, n, p: n + p["released"])
extinction = imp.Jump(imp.When(lambda t, n, p: n - 0.5, direction=-1), terminal=True)
rates = {"birth": 0.35, "death": 0.2, "crowding": 0.004, "droughts": 0.08, "survival": 0.5}
herd = imp.System(None, [birth, death, drought, release, extinction], rates | {"released": 0})

# With no end to the span, each run lasts until the herd is gone.
lives = imp.ensemble(herd, (0, np.inf), START, n=4000)
lifetime = lambda run: run.t_final
mean, error = lives.mean(lifetime), lives.stderr(lifetime)
print(f"The time to extinction is {mean:.0f} +- {error:.0f} years on average,", end=" ")
print(f"but under {lives.quantile(lifetime, 0.1):.0f} in one run of ten.")

years = np.arange(YEARS + 1)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
risks = {}
for released in 0, 2, 5:
    # A run that has ended keeps its last count, 0, so that it still counts as extinct.
    runs = imp.ensemble(
        herd.replace(released=released), (0, YEARS), START, n=2000, t_eval=years, after_end="hold"
    )
    risks[released] = runs.mean(lambda run: run.ys == 0)
    print(f"With {released} released every 5 years,", end=" ")
    print(f"the risk within 100 years is {risks[released][100]:.0%}.")
    right.plot(years, risks[released], label=f"{released} released every 5 years")
    if not released:
        imp.plot.fan(runs, ax=left).set(xlabel="year", ylabel="animals, with no releases")
right.set(xlabel="year", ylabel="chance of extinction by then", ylim=(0, 1))
right.legend()
figure.savefig("viability.png")
