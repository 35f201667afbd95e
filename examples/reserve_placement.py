"""Where on a coast should a fifth of it be closed to fishing, and in one piece or several?"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import impulsive as imp

CELLS, CLOSED = 120, 0.2
edges = np.linspace(0, 1, CELLS + 1)
places = (edges[1:] + edges[:-1]) / 2


def growth(t, u, p):
    beside = jnp.concatenate([u[:1], u, u[-1:]])  # no fish leave at the ends
    return 0.8 * u * (1 - u) + 0.002 * CELLS**2 * (beside[2:] + beside[:-2] - 2 * u)


def taken(p):
    """The share caught in each cell. The reserve's pieces lie alike in equal stretches of coast."""
    half, stretch = CLOSED / 2, edges * p["pieces"]
    centre = half + p["position"] * (1 - 2 * half)
    closed_so_far = jnp.floor(stretch) * CLOSED + jnp.clip(stretch % 1 - centre + half, 0, CLOSED)
    return 0.7 * (1 - jnp.diff(closed_so_far) / jnp.diff(stretch))


harvest = imp.Jump(
    imp.Every(1), lambda t, u, p: u * (1 - taken(p)), payoff=lambda t, u, p: (taken(p) * u).mean()
)
coast, full = imp.System(growth, [harvest], {"pieces": 1, "position": 0.5}), np.ones(CELLS)


def outcome(system):
    orbit = imp.periodic_orbit(system, full)
    return {"catch": orbit.mean_payoff, "stock": orbit.y0.mean()}


grid = {"pieces": [1, 2, 3, 4, 6], "position": np.linspace(0, 0.5, 5)}
designs = imp.sweep(outcome, coast, grid).values
for goal, values in designs.items():
    row, column = np.unravel_index(values.argmax(), values.shape)
    best = {"pieces": grid["pieces"][row], "position": grid["position"][column]}
    print(
        f"The greatest {goal}, {values.max():.4f}, comes with",
        *map("{} {}".format, best, best.values()),
    )

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for pieces, catches in zip(grid["pieces"], designs["catch"], strict=True):
    left.plot(grid["position"], catches, "o-", label=pieces)
left.set(xlabel="position in each stretch: 0 is its end, 0.5 its middle", ylabel="yearly catch")
left.legend(title="pieces", loc="center left", bbox_to_anchor=(1, 0.5))
imp.plot.heatmap(imp.solve(coast.replace(pieces=2), (0, 12), full), places=places, ax=right)
right.set_title("The stock, with two pieces")
figure.savefig("reserve_placement.png")
