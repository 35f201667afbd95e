"""Long jobs: a bifurcation diagram, plans of many pulses, Ctrl-C, and a thousand models.

python -m tests.benchmarks.jobs [diagram | plans | interrupts | models]
"""

import os
import signal
import statistics
import sys
import threading
import time
from contextlib import suppress

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import impulsive as imp
from impulsive.models import PulseLogistic
from tests.benchmarks.timing import medians, peak_megabytes, seconds, versions
from tests.benchmarks.with_impulsive import FISHERY
from tests.known import pest


def diagram():
    for mu in 8, 10:  # with 10, a ninth of the values are chaotic
        pest_diagram(mu)


def pest_diagram(mu):
    def flow(t, z):
        eaten = z[0] * z[1] / (1 + 0.1 * z[0])
        return [z[0] * (8 - 5 * z[0]) - eaten, 0.95 * eaten - 0.2 * z[1]]

    def by_scipy(T):
        z = [1, 1]
        for _ in range(500):
            x, y = solve_ivp(flow, (0, T), z, "DOP853", rtol=1e-8, atol=1e-30).y[:, -1]
            z = [0.8 * x, 0.9999 * y + mu]

    periods, settled = np.linspace(4, 10, 1000), lambda system: imp.attractor(system, [1, 1]).ys
    run = lambda: imp.sweep(settled, pest(mu=mu), {"T": periods})
    run()
    ours = medians([run], rounds=3)[0]
    theirs = 1000 * statistics.mean(seconds(lambda T=T: by_scipy(T)) for T in periods[50::100])
    print(
        f"1,000 attractors, mu = {mu}: {ours:.2f} s, {theirs / ours:,.0f} times faster than SciPy"
    )


def plans():
    stock, random = PulseLogistic(R=0.8, K=100, E=0.35, s=1.5), np.random.default_rng(0)
    pay = lambda t, x, p, k: jnp.exp(-p["d"] * t) * p["E"][k] * x
    take = imp.Jump(
        imp.Every("s"), lambda t, x, p, k: (1 - p["E"][k]) * x, payoff=pay, indexed=True
    )
    run = lambda system: imp.solve(system, (0, 75), system.params["x0"])

    def plan(discount, start):
        given = stock.params | {"E": np.full(50, 0.35), "d": discount, "x0": start}
        system = imp.System(stock.flow, take, given)
        best = imp.maximize(lambda system: run(system).payoff, system, {"E": (0, 1)})
        left = run(best.system).events.after[5:-1]
        np.testing.assert_allclose(left, stock.best_escapement(discount), rtol=1e-4)

    first = seconds(lambda: plan(0.05, 50))
    times = [seconds(lambda p=p: plan(*p)) for p in random.uniform([0, 2], [0.3, 100], (20, 2))]
    median, slowest = statistics.median(times), max(times)
    print(
        f"Plans of 50 pulses: first {first:.1f} s, median {median:.2f} s, slowest {slowest:.2f} s"
    )


def interrupts():
    end = lambda s: imp.solve(s, (0, s.params["T"]), 0.5, max_steps=None).y_final
    system = lambda T: imp.System(FISHERY.flow, FISHERY.jumps, FISHERY.params | {"T": T})
    jobs = {
        "sweep": lambda T: imp.sweep(end, system(T), {"E": np.linspace(0, 0.5, 64)}),
        "maximize": lambda T: imp.maximize(end, system(T), {"E": (0, 0.5)}),
        "orbit": lambda T: imp.periodic_orbit(FISHERY, 0.5, period=T, max_steps=None),
    }
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for name, job in jobs.items():
        job(2.0)
        threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
        began = time.perf_counter()
        with suppress(KeyboardInterrupt):
            job(1e10)
        print(f"Ctrl-C stops {name} after {time.perf_counter() - began - 1:.2f} s")


def models():
    for power in range(1000):
        flow = lambda t, x, p, power=power: x * (1 - x ** (power + 1))
        imp.solve(imp.System(flow, FISHERY.jumps, FISHERY.params), (0, 3), 0.5)
    print(f"1,000 different models: {peak_megabytes():.0f} MB at the peak")


if __name__ == "__main__":
    print(versions("jax", "scipy"))
    for name in sys.argv[1:] or ["diagram", "plans", "interrupts", "models"]:
        globals()[name]()
