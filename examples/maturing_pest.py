"""A pest whose larvae mature for two weeks, out of the spray's reach. How rarely may we spray?"""

from bisect import bisect_right
from itertools import pairwise

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import impulsive as imp

RECRUITS, DEATHS, LAG, SPARED = 0.3, 0.1, 14.0, 0.1


def adults(t, n, p):
    return RECRUITS * imp.past(n * jnp.exp(-n), LAG) - DEATHS * n


pest = imp.System(
    adults, [imp.Jump(imp.Every("period"), lambda t, n, p: SPARED * n)], {"period": 5}
)


def growth_when_rare(system):
    return abs(imp.periodic_orbit(system, 0.0, settle=False, leading=1).multipliers[0]) - 1


def by_scipy(period, cycles=60):
    """The same growth, from the linear equation by the method of steps."""
    sprays = period * np.arange(cycles + 1)
    edges = np.unique(np.add.outer(sprays, LAG * np.arange(3)))
    starts, pieces, n, after = [-LAG], [lambda t: [1.0]], 1.0, []
    for start, end in pairwise(edges[edges <= sprays[-1]]):

        def flow(t, n, start=start, end=end):
            piece = pieces[bisect_right(starts, np.clip(t, start + 1e-9, end - 1e-9) - LAG) - 1]
            return RECRUITS * piece(t - LAG)[0] - DEATHS * n

        found = solve_ivp(flow, (start, end), [n], rtol=1e-7, atol=0, dense_output=True)
        starts.append(start)
        pieces.append(found.sol)
        n = found.y[0, -1] * (SPARED if end in sprays else 1)
        after += [n] * (end in sprays)
    return after[-1] / after[-2] - 1


longest = imp.threshold(growth_when_rare, pest, "period", (3, 12))
check = brentq(by_scipy, 0.98 * longest, 1.02 * longest, xtol=1e-5)
print(f"Spray at least every {longest:.4f} days. SciPy's method of steps gives {check:.4f}.")

figure, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
for period in 1.2 * longest, 0.8 * longest:
    sol = imp.solve(pest.replace(period=period), (0, 250), 1.0)
    imp.plot.trajectory(sol, ax=ax, linewidth=1, label=f"sprayed every {period:.1f} days")
ax.set(xlabel="day", ylabel="adults", yscale="log")
ax.legend(loc="lower left")
figure.savefig("maturing_pest.png")
