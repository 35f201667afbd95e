"""A management strategy evaluation: catch against risk, for rules that act on an old survey."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp

YEARS, FLOOR, ACCEPTED = 40, 0.3, 0.1
START = {"stock": 0.6, "climate": 0.0, "estimate": 0.6}


def growth(t, y, p):
    rate = p["r"] * y["stock"] * (1 - y["stock"]) + y["climate"] * y["stock"]
    return {"stock": rate, "climate": 0.0, "estimate": 0.0}


def new_year(t, y, p, shock):
    """Bad years come in spells: the climate keeps a share of last year's."""
    fresh = p["spread"] * jnp.sqrt(1 - p["memory"] ** 2) * shock
    return y | {"climate": p["memory"] * y["climate"] + fresh}


def catch(t, y, p):
    """A share of what last year's survey saw above the limit, but at most half the stock."""
    quota = p["share"] * jnp.maximum(y["estimate"] - p["limit"], 0)
    return jnp.minimum(quota, y["stock"] / 2)


# In this order, so that each harvest comes before the survey that the next one will act on.
jumps = [
    imp.Jump(
        imp.Every(1), lambda t, y, p: y | {"stock": y["stock"] - catch(t, y, p)}, payoff=catch
    ),
    imp.Jump(
        imp.Every(1),
        lambda t, y, p, error: y | {"estimate": error * y["stock"]},
        draw=lambda t, y, p, rng: rng.lognormal(-(p["error"] ** 2) / 2, p["error"]),
    ),
    imp.Jump(imp.Every(1), new_year, draw=lambda t, y, p, rng: rng.normal()),
]
nature = {"r": 0.5, "spread": 0.12, "memory": 0.7, "error": 0.3}
fishery = imp.System(growth, jumps, nature | {"share": 0.2, "limit": 0.0})


def outcomes(system):
    runs = imp.ensemble(system, (0, YEARS), START, n=1000, t_eval=np.arange(YEARS + 1))
    return {
        "catch": runs.mean(lambda run: run.payoff / YEARS),
        "risk": runs.mean(lambda run: run.ys["stock"].min() < FLOOR),
    }


limits, shares = [0.0, 0.2, 0.4], np.geomspace(0.08, 1, 14)
curves = imp.sweep(outcomes, fishery, {"limit": limits, "share": shares}).values

figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
safe_catches = {}
for limit, risks, catches in zip(limits, curves["risk"], curves["catch"], strict=True):
    safe_catches[limit] = np.interp(ACCEPTED, risks, catches)
    print(f"Closed under {limit}: {safe_catches[limit]:.3f} a year at the accepted risk.")
    ax.plot(risks, catches, ".-", label=f"closed under {limit}" if limit else "never closed")
ax.axvline(ACCEPTED, color="k", linestyle="--", linewidth=1, label="accepted risk")
ax.set(xlabel=f"chance that the stock falls under {FLOOR} within {YEARS} years")
ax.set(ylabel="mean yearly catch", title="Along each curve the share that is taken rises")
ax.legend()
figure.savefig("strategy_evaluation.png")
