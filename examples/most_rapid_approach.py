"""The best fishing effort through time, beside Clark's closed form.

The rent is linear in the effort. So the best plan closes the fishery until the stock reaches the
golden rule's level, holds it there, and closes again just in time to leave what the end asks for.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp

R, COST, DISCOUNT = 0.5, 0.1, 0.1
START, LEFT, YEARS = 0.15, 0.7, 30

fishery = imp.System(
    lambda t, x, p: R * x * (1 - x) - p["E"] * x,
    params={"E": 0.0},
    payoff_rate=lambda t, x, p: jnp.exp(-DISCOUNT * t) * (x - COST) * p["E"],
)
plan = imp.best_plan(
    fishery, (0, YEARS), START, {"E": (0, 0.6)}, end_constraints=lambda t, x, p: x - LEFT
)

# At the golden rule's stock, one more fish left in the sea earns just the rate of discount.
b = 1 + COST - DISCOUNT / R
golden = (b + np.sqrt(b**2 + 8 * COST * DISCOUNT / R)) / 4
logit = lambda x: np.log(x / (1 - x))
opens = (logit(golden) - logit(START)) / R
closes = YEARS - (logit(LEFT) - logit(golden)) / R
effort = R * (1 - golden)
discounted_years = (np.exp(-DISCOUNT * opens) - np.exp(-DISCOUNT * closes)) / DISCOUNT
price = lambda t: np.exp(-DISCOUNT * t) * (1 - COST / golden)

rows = {
    "value": (plan.value, (golden - COST) * effort * discounted_years),
    "opens at": (plan.switches["E"][0], opens),
    "closes at": (plan.switches["E"][1], closes),
    "effort at t = 10": (plan(10.0)["E"], effort),
    "shadow price at t = 10": (plan.shadow_price(10.0), price(10.0)),
}
print(f"{'':24}{'numerical':>12}{'analytic':>12}")
for name, (found, exact) in rows.items():
    print(f"{name:24}{found:12.7f}{exact:12.7f}")

figure, (top, middle, bottom) = plt.subplots(3, figsize=(8, 5.5), sharex=True, layout="constrained")
dashed = {"color": "k", "linestyle": "--", "linewidth": 1}
imp.plot.trajectory(plan.solution, ax=top, label="numerical")
top.plot([opens, closes], [golden, golden], label="analytic", **dashed)
top.set(xlabel=None, ylabel="stock")
top.legend(loc="lower center", ncols=2)
imp.plot.plan(plan, ax=middle)
middle.plot([0, opens, opens, closes, closes, YEARS], [0, 0, effort, effort, 0, 0], **dashed)
middle.set(xlabel=None, ylabel="effort")
times, open_times = np.linspace(0, YEARS, 301), np.linspace(opens, closes)
bottom.plot(times, plan.shadow_price(times))
bottom.plot(open_times, price(open_times), **dashed)
bottom.set(xlabel="time", ylabel="shadow price")
figure.savefig("most_rapid_approach.png")
