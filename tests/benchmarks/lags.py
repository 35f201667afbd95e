"""Delay equations, beside jitcdde and SciPy's method of steps.

python -m tests.benchmarks.lags [peers] [sweep] [process]

Each solver gets the loosest tolerance, in half decades, at which the final value is right to 1e-6.
"""
# ruff: noqa: B023

import subprocess
import sys
import tempfile
import warnings
from bisect import bisect_right
from contextlib import chdir
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

import impulsive as imp
from tests.benchmarks.scripts import BARE_JAX
from tests.benchmarks.timing import medians, versions
from tests.benchmarks.waits import HEAD, waited
from tests.past.models import blowflies, mackey_glass

FIRST = "from tests.past.models import blowflies\nimp.solve(blowflies, (0, 100), 1.0)"
LONG = """
import time
from tests.benchmarks.timing import peak_megabytes
from tests.past.models import mackey_glass
for span in 1e6, 1e6, 1e7:
    began = time.perf_counter()
    imp.solve(mackey_glass, (0, span), 0.5, t_eval=[span])
    print(f"To {span:g}: {time.perf_counter() - began:.2f} s, {peak_megabytes():.0f} MB")
"""
flies = blowflies.replace(P=1.2)  # which settles, so that solvers can agree


def ours(system, y0, end, rtol):
    return imp.solve(system, (0, end), y0, rtol=rtol, t_eval=[end]).y_final


def with_jitcdde():
    import jitcdde

    z = jitcdde.y(0, jitcdde.t - 14)
    model = jitcdde.jitcdde(
        [0.2 * z / (1 + z**10) - 0.1 * jitcdde.y(0)], verbose=False, max_delay=14
    )
    with tempfile.TemporaryDirectory() as folder, chdir(folder):  # away from our pyproject.toml
        model.compile_C(simplify=False)

    def run(rtol):
        model.purge_past()
        model.constant_past([0.5])
        model.set_integration_parameters(rtol=rtol, atol=0)
        model.adjust_diff(1e-9)
        return model.integrate(5000)[0]

    return run


def by_steps(rtol):
    edges = sorted(
        {7 * i + 15 * j for i in range(1001) for j in range(3) if 7 * i + 15 * j <= 7000}
    )
    starts, pieces, n = [-15], [lambda t: [1.0]], 1.0
    for start, end in zip(edges, edges[1:], strict=False):  # noqa: RUF007

        def flow(t, n, start=start, end=end):
            inside = min(max(t, start + 1e-9), end - 1e-9) - 15
            z = pieces[bisect_right(starts, inside) - 1](t - 15)[0]
            return 1.2 * z * np.exp(-z) - 0.175 * n

        found = solve_ivp(flow, (start, end), [n], rtol=rtol, atol=1e-14, dense_output=True)
        starts, pieces, n = (
            [*starts[-20:], start],
            [*pieces[-20:], found.sol],
            found.y[0, -1] / (1 + (end % 7 == 0)),
        )
    return n


def at_equal_accuracy(own, peer):
    exact, tolerances = own(1e-12), [float(x) for x in 10 ** np.arange(-4, -12.1, -0.5)]
    loosest = lambda f: partial(f, next(x for x in tolerances if abs(f(x) / exact - 1) < 1e-6))
    return medians([loosest(own), loosest(peer)], rounds=3)


def main(names):
    print(versions("jax", "scipy"), end="\n\n")
    if "peers" in names:
        warnings.simplefilter("ignore")
        own, peer = at_equal_accuracy(partial(ours, mackey_glass, 0.5, 5000), with_jitcdde())
        print(f"Mackey-Glass: {1e3 * own:.1f} ms, and jitcdde takes {peer / own:.1f} times that.")
        own, peer = at_equal_accuracy(partial(ours, flies, 1.0, 7000), by_steps)
        print(f"Blowflies: {1e3 * own:.1f} ms, and SciPy takes {peer / own:.0f} times that.")
    if "sweep" in names:
        final, lags = (
            lambda system: imp.solve(system, (0, 500), 0.5).y_final,
            np.linspace(10, 20, 1000),
        )
        whole, one = medians(
            [lambda: imp.sweep(final, mackey_glass, {"d": lags}), partial(final, mackey_glass)]
        )
        print(f"1,000 lags: {1e3 * whole:.0f} ms, or {whole / one:.0f} single solves.")
    if "process" in names:
        ratios = []
        for _ in range(3):
            with tempfile.TemporaryDirectory() as folder:
                ratios.append(waited(HEAD + FIRST, folder) / waited(BARE_JAX, ""))
        print(f"A first solve: {np.median(ratios):.1f} starts of JAX.", flush=True)
        subprocess.run([sys.executable, "-c", HEAD + LONG], check=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["peers", "sweep", "process"])
