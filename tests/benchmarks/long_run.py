"""The long run's waits, in seconds of CPU time, each in a new process with no cache.

python -m tests.benchmarks.long_run [folder of an earlier release] [work ...]

With a folder, the same work is timed there too. Works that are peers of each other are neighbours.
"""

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import impulsive as imp
from impulsive.models import PulseLogistic
from tests.benchmarks.timing import print_head, print_row, versions, warm_up
from tests.coasts import coast, laplacian
from tests.past.models import blowflies

FISHERY = PulseLogistic(0.8, 100, 0.35, 1.5)
FLIES = blowflies.replace(P=1.2, d=9.3)


def cpu(function):
    began = time.process_time()
    function()
    return time.process_time() - began


def first_and_warm(function):
    first = cpu(function)
    warm_up(function)
    count = max(1, int(0.2 / max(cpu(function), 1e-4)))
    return first, min(cpu(lambda: [function() for _ in range(count)]) for _ in range(3)) / count


def best_harvest():
    def profit(system):
        orbit = imp.periodic_orbit(system, 10.0)
        return orbit.mean_payoff - 2 / orbit.period

    return imp.maximize(profit, FISHERY, {"E": (0, 1), "s": (0.1, 10)})


def lagged_sweep():
    catch = lambda system: imp.periodic_orbit(system, 1.0).mean_payoff
    return imp.sweep(catch, FLIES, {"P": np.linspace(1, 1.2, 32)})


def hopf_branch(size):
    def flow(t, y, p):
        growth = p["a"] - y[0] ** 2 - y[1] ** 2
        return jnp.append(jnp.stack([growth * y[0] - y[1], growth * y[1] + y[0]]), 1 - y[2:])

    return imp.continuation(imp.System(flow, params={"a": -0.5}), "a", (-1, 1), np.full(size, 0.1))


def critical_rate(lag):
    flow = lambda t, x, p: p["r"] * x * (1 - imp.past(x, p["lag"]))
    growth = lambda system: imp.equilibrium(system, 0.9, settle=False).eigenvalues[0].real
    return imp.threshold(growth, imp.System(flow, params={"r": 1, "lag": lag}), "r", (1, 2))


def longest_gap(spared):
    spray = imp.Jump(imp.Every("s"), lambda t, n, p: p["spared"] * n)
    flow = lambda t, n, p: 0.3 * imp.past(n * jnp.exp(-n), 14.0) - 0.1 * n
    growth = lambda s: abs(imp.periodic_orbit(s, 0.0, settle=False, leading=1).multipliers[0]) - 1
    return imp.threshold(growth, imp.System(flow, spray, {"s": 5, "spared": spared}), "s", (3, 12))


def spectrum(leading):
    system = imp.System(lambda t, u, p: u * (1 - u) + 0.01 * laplacian(jnp, u))
    return imp.equilibrium(system, np.full(401, 0.5), leading=leading).eigenvalues


def coast_orbit(size):
    return imp.periodic_orbit(coast(size), np.full(size, 0.5))


differences = lambda function, x: (function(x + 1e-4) - function(x - 1e-4)) / 2e-4
WARM = {
    "small_orbit": lambda: imp.periodic_orbit(FISHERY, 10.0),
    "best_harvest": best_harvest,
    "orbit_of_2000": partial(coast_orbit, 2000),
    "lagged_orbit": lambda: imp.periodic_orbit(FLIES, 1.0),
    "lagged_sweep": lagged_sweep,
    **{f"orbit_of_{size}": partial(coast_orbit, size) for size in (32, 33, 40, 41)},
    "whole_spectrum": partial(spectrum, None),
    "leading_2": partial(spectrum, 2),
}
ONCE = {
    **{f"branch_of_{size}": partial(hopf_branch, size) for size in (200, 201)},
    "rest_threshold_differences": partial(differences, critical_rate, 1.0),
    "rest_threshold_grad": lambda: jax.grad(critical_rate)(1.0),
    "orbit_threshold_differences": partial(differences, longest_gap, 0.1),
    "orbit_threshold_grad": lambda: jax.grad(longest_gap)(0.1),
}


def timed(name, folder):
    """The package comes from `folder`, and the models from here."""
    here = Path(__file__).parents[2]
    script = f"import impulsive.models, sys; sys.path.insert(0, {str(here)!r}); "
    script += f"from tests.benchmarks.long_run import run; run({name!r})"
    environment = os.environ | {"PYTHONPATH": str(folder), "IMPULSIVE_CACHE_DIR": ""}
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=folder,
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return done.stdout.strip()


def run(name):
    found = first_and_warm(WARM[name]) if name in WARM else [cpu(ONCE[name])]
    print("; ".join(f"{seconds:.3g}" for seconds in found))


def main(arguments):
    folders = [Path(__file__).parents[2], *(Path(x) for x in arguments if Path(x).is_dir())]
    print(versions("jax"), end="\n\n")
    print_head("Work", "First; warm", *["Earlier"] * (len(folders) - 1))
    for name in [x for x in arguments if x in WARM | ONCE] or WARM | ONCE:
        print_row(name, *(timed(name, folder) for folder in folders))


if __name__ == "__main__":
    main(sys.argv[1:])
