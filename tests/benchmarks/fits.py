"""Fits of random systems: the wait for an assessment, a filter beside Numba, and longer series.

python -m tests.benchmarks.fits [wait] [filter] [longer]

The wait needs albacore.csv in the folder that IMPULSIVE_DATA names. Numba's filter gets the longest
step, in halvings, at which its nll is as near as ours to that of far shorter steps.
"""
# ruff: noqa: NPY002  (a parallel loop in Numba needs the old generator)

import itertools
import os
import statistics
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numba
import numpy as np

import impulsive as imp
from impulsive._policy.fitting.state_space.filter import Filter
from tests.benchmarks.chance import stock
from tests.benchmarks.scripts import BARE_JAX
from tests.benchmarks.timing import medians, seconds, versions
from tests.benchmarks.waits import waited

PARTICLES, YEARS, SIGMA, REPEATS = 10_000, 20, 0.1, 12
ASSESS = """
import numpy as np, continuous
print(continuous.fit_production(*np.loadtxt({path!r}, delimiter=",", skiprows=1).T))
"""


def index_of(years):
    times = np.arange(1.0, years + 1)
    path = imp.solve(stock, (0, years), 0.5, t_eval=times, seed=0).ys
    return times, path * np.random.default_rng(0).lognormal(0, SIGMA, years)


def fitted(times, index, bounds, **options):
    given = stock, 0.5, times, lambda t, x, p: x, index, {"E": bounds}
    return imp.fit_state_space(*given, t0=0, noise="lognormal", sigma=SIGMA, **options)


@numba.njit(parallel=True, fastmath=True)
def by_hand(logs, steps):
    """The negative log-likelihood, less its constants."""
    xs, weights, h = np.full(PARTICLES, 0.5), np.empty(PARTICLES), 1 / steps
    cost = 0.0
    for seen in logs:
        for i in numba.prange(PARTICLES):
            x = xs[i]
            for _ in range(steps):
                x += x * (1 - x) * h + x * 0.2 * np.sqrt(h) * np.random.standard_normal()
            xs[i] = 0.7 * x
            weights[i] = np.exp(-(((seen - np.log(max(xs[i], 1e-9))) / SIGMA) ** 2) / 2)
        total = weights.sum()
        cost -= np.log(total / PARTICLES)
        kept, parent, reached = np.empty(PARTICLES), 0, weights[0]
        offset = np.random.random()
        for i in range(PARTICLES):
            while reached < (i + offset) * total / PARTICLES and parent < PARTICLES - 1:
                parent += 1
                reached += weights[parent]
            kept[i] = xs[parent]
        xs = kept
    return cost


def wait():
    script = ASSESS.format(path=str(Path(os.environ["IMPULSIVE_DATA"], "albacore.csv")))
    ratios = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            ratios.append(waited(script, folder) / waited(BARE_JAX, ""))
    print(f"fit_production on albacore: {statistics.median(ratios):.1f} starts of JAX")


def filters():
    times, index = index_of(YEARS)
    profile = fitted(times, index, (0.3, 0.3), method="particle", n=1000)._profile
    own, runs, dt = Filter(profile.problem, 0), itertools.count(), profile.settings["dt"]
    ours = lambda: sum(x.cost for x in own.updates(np.array([0.3]), PARTICLES, next(runs), dt))
    theirs = lambda steps: partial(by_hand, np.log(index), steps)
    mean = lambda function: np.mean([function() for _ in range(REPEATS)])
    exact, costs = mean(theirs(128)), [ours() for _ in range(REPEATS)]
    # A bias under the error with which it is measured cannot be told from none.
    allowed = max(abs(np.mean(costs) - exact), 2 * np.std(costs) * np.sqrt(2 / REPEATS))
    steps = next((n for n in 2 ** np.arange(7) if abs(mean(theirs(n)) - exact) <= allowed), 128)
    first, second = medians([ours, theirs(steps)], rounds=5)
    print(
        f"One filter: {1e3 * first:.0f} ms at dt = {dt:g}, which is {first / second:.2f} times "
        f"Numba's at {steps} steps a year. The bias in nll is under {allowed:.2f}."
    )


def longer():
    cases = ("laplace", (0.05, 0.6), None), ("particle", (0.3, 0.3), 1000)
    for method, bounds, n in cases:
        found = []
        for years in 40, 40, 400:  # the first compiles
            work = partial(fitted, *index_of(years), bounds, method=method, n=n, progress=False)
            taken = seconds(work)
            tracemalloc.start()
            work()
            found.append((taken, tracemalloc.get_traced_memory()[1]))
            tracemalloc.stop()
        time, memory = np.divide(found[2], found[1])
        print(f"{method}, 10 times the observations: {time:.1f} the time, {memory:.1f} the memory")


if __name__ == "__main__":
    print(versions("jax", "numba"))
    for name, benchmark in {"wait": wait, "filter": filters, "longer": longer}.items():
        if name in sys.argv[1:] or not sys.argv[1:]:
            benchmark()
