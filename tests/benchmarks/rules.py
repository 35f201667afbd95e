"""What `best_rule` costs, beside an ensemble of as many single periods.

python -m tests.benchmarks.rules
"""

import subprocess
import sys

import numpy as np

import impulsive as imp
from tests.benchmarks.timing import medians, versions
from tests.benchmarks.waits import HEAD

TWO_STOCKS = """
import time
from tests.benchmarks.timing import peak_megabytes
flow = lambda t, y, p: [y[0] * (1 - y[0] - 0.3 * y[1]), 0.6 * y[1] * (1 - y[1] - 0.3 * y[0])]
shock = imp.Jump(imp.Every(1, start=0.5), lambda t, y, p, z: y * z, draw=lambda t, y, p, rng: rng.uniform(0.8, 1, 2))
taken = lambda t, y, p: y * jnp.stack([p["a"], p["b"]])
harvest = imp.Jump(imp.Every(1), lambda t, y, p: y - taken(t, y, p), payoff=lambda t, y, p: taken(t, y, p).sum())
began, shares = time.perf_counter(), np.linspace(0, 0.9, 10)
system = imp.System(flow, [harvest, shock], {"a": 0, "b": 0})
imp.best_rule(system, {"a": shares, "b": shares}, [np.linspace(0, 1, 60)] * 2, discount=0.05)
peak = round(peak_megabytes())
print(f"60 by 60 states, 100 choices, 100 runs: {time.perf_counter() - began:.0f} s, {peak} MB.")
"""  # noqa: E501


def main():
    print(versions("jax", "scipy"), end="\n\n")
    draw = lambda t, x, p, rng: rng.lognormal(0, 0.1)
    shock = imp.Jump(imp.Every(1, start=0.5), lambda t, x, p, z: z * x, draw=draw)
    harvest = imp.Jump(
        imp.Every(1), lambda t, x, p: (1 - p["E"]) * x, payoff=lambda t, x, p: p["E"] * x
    )
    stock = imp.System(lambda t, x, p: 0.8 * x * (1 - x), [harvest, shock], {"E": 0.3})
    choices, states = {"E": np.linspace(0, 1, 100)}, np.linspace(0, 1.5, 200)
    rule = lambda: imp.best_rule(stock, choices, states, discount=0.05, n=200)
    own, runs = medians([rule, lambda: imp.ensemble(stock, (0, 1), 0.3, n=4_000_000)], rounds=3)
    print(
        f"200 states, 100 choices, 200 runs: {own:.2f} s, or {own / runs:.2f} ensembles.",
        flush=True,
    )
    subprocess.run([sys.executable, "-c", HEAD + TWO_STOCKS], check=True)


if __name__ == "__main__":
    main()
