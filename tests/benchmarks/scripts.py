"""Whole scripts, each as a new process with its imports, beside SciPy scripts that do the same.

python -m tests.benchmarks.scripts
"""

import os
import statistics
import subprocess
import sys

import numpy as np

from tests.benchmarks.timing import print_head, print_row, seconds, versions

FISHERY = """
import impulsive as imp
growth = lambda t, x, p: p["R"] * x * (1 - x / p["K"])
take, pay = lambda t, x, p: (1 - p["E"]) * x, lambda t, x, p: p["E"] * x
params = {"R": 0.8, "K": 100, "E": 0.35, "s": 1.5, "level": 60}
def profit(system):
    orbit = imp.periodic_orbit(system, 10.0)
    return orbit.mean_payoff - 2 / orbit.period
"""
ONE_SOLVE = f"""{FISHERY}
fishery = imp.System(growth, [imp.Jump(imp.Every("s"), take, payoff=pay)], params)
sol = imp.solve(fishery, (0, 30), 10.0)
"""
BEST_PULSE = f"""{ONE_SOLVE}
orbit = imp.periodic_orbit(fishery, 10.0)
print(*imp.maximize(profit, fishery, {{"E": (0, 1), "s": (0.1, 10)}}).params.values())
"""
BEST_LEVEL = f"""{FISHERY}
at_level = imp.When(lambda t, x, p: x - p["level"], direction=1)
fishery = imp.System(growth, [imp.Jump(at_level, take, payoff=pay)], params)
print(*imp.maximize(profit, fishery, {{"E": (0.05, 0.95), "level": (20, 95)}}).params.values())
"""

SCIPY = """
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
def grown(x, time, **more):
    growth = lambda t, x: 0.8 * x * (1 - x / 100)
    return solve_ivp(growth, (0, time), [x], "DOP853", rtol=1e-11, atol=1e-11, **more)
def best(cycle, start, bounds):
    def loss(policy):
        x, E = 10.0, policy[0]
        for _ in range(2000):
            end = cycle(x, policy[1])
            before, x = x, (1 - E) * end.y[0, -1]
            if abs(x - before) < 1e-11 * max(x, 1):
                break
        return (2 - E * end.y[0, -1]) / end.t[-1]
    options = {"xatol": 1e-7, "fatol": 1e-12}
    print(*minimize(loss, start, method="Nelder-Mead", bounds=bounds, options=options).x)
"""
SCIPY_PULSE = f"{SCIPY}best(grown, [0.35, 1.5], [(0, 1), (0.1, 10)])"
SCIPY_LEVEL = f"""{SCIPY}
def cycle(x, level):
    reached = lambda t, x: x[0] - level
    reached.terminal, reached.direction = True, 1
    return grown(x, 1000, events=reached)
best(cycle, [0.35, 60], [(0.05, 0.95), (20, 95)])
"""

DIAGRAM = """
import numpy as np, impulsive as imp
from tests.known import pest
imp.sweep(lambda system: imp.attractor(system, [1, 1]).ys, pest(), {"T": np.linspace(4, 10, 1000)})
"""
BARE_JAX = "import jax; jax.jit(lambda x: x + 1)(1.0)"

ROWS = {
    "The README's example": (BEST_PULSE, "SciPy", SCIPY_PULSE),
    "One solve": (ONE_SOLVE, "That SciPy script", SCIPY_PULSE),
    "The best level of a threshold policy": (BEST_LEVEL, "That SciPy script", SCIPY_PULSE),
    "The same": (BEST_LEVEL, "SciPy for that level", SCIPY_LEVEL),
    "A diagram of 1,000 attractors": (DIAGRAM, "JAX, one trivial function", BARE_JAX),
}


def timed(script, answers):
    # An installed package has its bytecode on disk.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    run = lambda: subprocess.check_output([sys.executable, "-c", script], env=environment)
    return seconds(lambda: answers.append([float(word) for word in run().split()]))


if __name__ == "__main__":
    print(versions("jax", "scipy"), end="\n\n")
    print_head("Script", "Ours, s", "Peer", "Its time, s", "Ours over the peer's")
    for title, (script, peer, other) in ROWS.items():
        answers = []
        times = [(timed(script, answers), timed(other, answers)) for _ in range(3)]
        if (script, other) in [(BEST_PULSE, SCIPY_PULSE), (BEST_LEVEL, SCIPY_LEVEL)]:
            np.testing.assert_allclose(answers[0], answers[1], rtol=1e-4)
        ours, theirs = map(statistics.median, zip(*times, strict=True))
        print_row(title, f"{ours:.2f}", peer, f"{theirs:.2f}", f"{ours / theirs:.2f}")
