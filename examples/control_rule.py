"""Close the fishery whenever the stock is under a limit. Which limit earns most?

The switch is a plain `where` in the flow. The stock falls to the limit and then slides along it,
and the gradient follows. With discounting, the best limit is Clark's golden-rule stock: the one at
which a fish left in the sea grows as fast as money does.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp


def catch(x, p):
    return jnp.where(x > p["limit"], p["F"] * x, 0)


fishery = imp.System(
    lambda t, x, p: p["r"] * x * (1 - x / p["K"]) - catch(x, p),
    params={"r": 0.5, "K": 100, "F": 0.6, "limit": 15, "discount": 0.1},
    payoff_rate=lambda t, x, p: jnp.exp(-p["discount"] * t) * catch(x, p),
)


def present_value(system):
    return imp.solve(system, (0, 300), 80.0).payoff


best = imp.maximize(present_value, fishery, {"limit": (1, 99)})
r, K, discount = (fishery.params[name] for name in ("r", "K", "discount"))
print(best)
print(f"The golden rule, r (1 - 2x/K) = discount, gives {K / 2 * (1 - discount / r):.6f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
for system in fishery, best.system, fishery.replace(limit=90):
    label = f"limit {system.params['limit']:.3g}"
    imp.plot.trajectory(imp.solve(system, (0, 12), 80.0, dense=True), ax=left, label=label)
left.set(xlabel="year", ylabel="stock", ylim=(0, 100))
left.legend(loc="center right", bbox_to_anchor=(1, 0.65))
values = imp.sweep(present_value, fishery, {"limit": np.arange(1, 100)})
imp.plot.sweep(values, ax=right).set_ylabel("present value of the catch")
figure.savefig("control_rule.png")
