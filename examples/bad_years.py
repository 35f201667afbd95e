"""The chance that a harvested stock collapses under bad years, with and without a refuge."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp

YEARS, START, FLOOR = 50, 0.2, 0.02

# In one year out of ten, half of the stock dies. It comes before that year's growth and harvest.
bad_year = imp.Jump(
    imp.Every(1),
    lambda t, B, p, is_bad: jnp.where(is_bad, B / 2, B),
    draw=lambda t, B, p, rng: rng.random() < 0.1,
)
calm = imp.models.Refugium(r=1.5, E=0.3)
stock = imp.System(None, [bad_year, *calm.jumps], calm.params)

figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
risks = {}
for ax, refuge in zip(axes, (0.0, 0.3), strict=True):
    runs = imp.ensemble(
        stock.replace(alpha=refuge), (0, YEARS), START, n=20_000, t_eval=np.arange(YEARS + 1)
    )
    collapses = lambda run: run.ys.min() < FLOOR
    risks[refuge], error = runs.mean(collapses), runs.stderr(collapses)
    print(f"With a refuge of {refuge:.0%}, the chance is {risks[refuge]:.3f} +- {error:.3f}.")
    imp.plot.fan(runs, ax=ax).axhline(FLOOR, color="k", linestyle="--", linewidth=1)
    ax.set(xlabel=f"year, with a refuge of {refuge:.0%}", ylabel="stock")
    ax.label_outer()
figure.savefig("bad_years.png")
