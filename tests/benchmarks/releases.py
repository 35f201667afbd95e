"""Warm times, over those of earlier commits.

python -m tests.benchmarks.releases commit[,commit ...] [first] [work ...]

With `first`, the times are those of a first call in a new process, with no cache.

Each commit is unpacked from git and runs in processes of its own, which take turns.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

ROOT = Path(__file__).parents[2]


def web(imp, size, **options):
    A = -np.eye(size) + 0.3 / size**0.5 * np.random.default_rng(0).normal(size=(size, size))
    take = imp.Jump(imp.Every(1), lambda t, y, p: y * (1 - p["E"]), payoff=lambda t, y, p: y.sum())
    return imp.System(lambda t, y, p: y * (1 + A @ y), [take], {"E": np.full(size, 0.3)}, **options)


def solved(imp, system, end, y0):
    return lambda: imp.solve(system, (0, end), y0).y_final


def orbit(imp, system, y0):
    return lambda: imp.periodic_orbit(system, y0).y0


def gradient(imp, system, end, y0, name):
    total = lambda x: jnp.sum(imp.solve(system.replace(**{name: x}), (0, end), y0).y_final)
    slope, x = jax.jit(jax.grad(total)), system.params[name]
    return lambda: np.asarray(slope(x))


def fishery(imp, flow=lambda t, x, p: x * (1 - x)):
    return imp.System(flow, [imp.Jump(imp.Every(1), lambda t, x, p: (1 - p["E"]) * x)], {"E": 0.3})


def pest(imp):
    at_level = imp.When(lambda t, y, p: y[0] - 1.5, direction=1)
    cull = imp.Jump(at_level, lambda t, y, p: jnp.array([p["kept"] * y[0], y[1] + 0.05]))
    flow = lambda t, y, p: jnp.array([y[0] * (1 - y[1]), y[1] * (y[0] - 1) / 2])
    return imp.System(flow, [cull], {"kept": 0.4})


def stiff(imp, size):
    import diffrax

    return solved(imp, web(imp, size, solver=diffrax.Kvaerno5()), 20, np.full(size, 0.2))


def chain(imp, size):
    """Species that turn into each other at rates from 1 to a million, with a dose each day."""
    rates = np.logspace(0, 6, size)

    def flow(t, y, p):
        turned = rates * y * (1 + y)
        return jnp.roll(turned, 1) - turned - 0.1 * y

    dosed = imp.System(flow, [imp.Jump(imp.Every(1), lambda t, y, p: y + 0.1)])
    return solved(imp, dosed, 20, np.ones(size))


def swept(imp, system, y0, name):
    final = lambda system: imp.solve(system, (0, 50), y0).y_final
    return lambda: imp.sweep(final, system, {name: np.linspace(0.1, 0.5, 2048)}).values


def best_effort(imp):
    system, profit = fishery(imp), lambda s: s.params["E"] * imp.periodic_orbit(s, 0.5).y0
    return lambda: imp.maximize(profit, system, {"E": (0, 0.6)})


def orbits(imp):
    system, period = pest(imp), lambda system: imp.periodic_orbit(system, HALVES).period
    return lambda: imp.sweep(period, system, {"kept": np.linspace(0.3, 0.5, 64)})


def discounted(imp):
    system = fishery(imp)
    rate = lambda t, x, p: jnp.exp(-0.01 * t) * x
    return solved(
        imp, imp.System(system.flow, system.jumps, system.params, payoff_rate=rate), 1000, 0.5
    )


def maturing(imp, t, x, p):
    return x * (1 - imp.past(x, 0.7))


def runs(imp, *jumps, **options):
    system = fishery(imp)
    random = imp.System(system.flow, [*system.jumps, *jumps], system.params, **options)
    return lambda: imp.ensemble(random, (0, 20), 0.5, n=2000).y_final


def stock_fit(imp):
    import continuous

    catches = np.append(np.linspace(20, 150, 18), np.linspace(90, 40, 12))
    index = np.interp(np.arange(30), [0, 18, 29], [10, 4, 7])
    return lambda: continuous.fit_schaefer(np.arange(30), catches, index)


knots = np.linspace(0, 1, 11)
tabled = lambda t, x, p: jnp.interp(x, knots, knots * (1 - knots))
seasonal = lambda t, x, p: x * (1 + jnp.sin(t) / 2 - x) * jnp.exp(-x / 9)
ring = lambda t, x, p: x * (1 - x) + 0.1 * (jnp.roll(x, 1) - x)
rooted = lambda t, x, p: x**0.8 * (1 - x)
capped = lambda t, x, p: x * (1 - x) - jnp.maximum(x - 0.6, 0)
capped_by_where = lambda t, x, p: x * (1 - x) - jnp.where(x > 0.6, x - 0.6, 0)
closed = lambda t, x, p: x * (1 - x) - jnp.where(x > 0.6, 0.2 * x, 0)
HALVES = np.full(2, 0.5)

WORKS = {
    "pulses": lambda imp: solved(imp, fishery(imp), 1000, 0.5),
    "small": lambda imp: solved(imp, fishery(imp), 10, 0.5),
    "thresholds": lambda imp: solved(imp, pest(imp), 3600, HALVES),
    "pulse-gradient": lambda imp: gradient(imp, fishery(imp), 1000, 0.5, "E"),
    "threshold-gradient": lambda imp: gradient(imp, pest(imp), 3600, HALVES, "kept"),
    "seasons": lambda imp: solved(imp, fishery(imp, seasonal), 1000, 0.5),
    "switch": lambda imp: solved(imp, fishery(imp, closed), 1000, 0.5),
    "table": lambda imp: solved(imp, fishery(imp, tabled), 1000, 0.55),
    "root": lambda imp: solved(imp, fishery(imp, rooted), 1000, 0.5),
    "kink": lambda imp: solved(imp, fishery(imp, capped), 1000, 0.5),
    "kink-by-where": lambda imp: solved(imp, fishery(imp, capped_by_where), 1000, 0.5),
    "discount": discounted,
    "lag": lambda imp: solved(imp, fishery(imp, partial(maturing, imp)), 1000, 0.5),
    "noise": lambda imp: runs(imp, noise=lambda t, x, p: 0.2 * x),
    "storms": lambda imp: runs(imp, imp.Jump(imp.AtRate(1.0), lambda t, x, p: 0.9 * x)),
    "sweep": lambda imp: swept(imp, fishery(imp), 0.5, "E"),
    "threshold-sweep": lambda imp: swept(imp, pest(imp), HALVES, "kept"),
    "maximize": best_effort,
    "orbit-sweep": orbits,
    "stock-fit": stock_fit,
    "ring-300": lambda imp: solved(imp, fishery(imp, ring), 100, np.linspace(0.1, 0.9, 300)),
    **{
        f"dense-{n}": lambda imp, n=n: solved(imp, web(imp, n), 200, np.full(n, 0.2))
        for n in (10, 20, 30, 50)
    },
    "dense-gradient-40": lambda imp: gradient(imp, web(imp, 40), 50, np.full(40, 0.2), "E"),
    "dense-orbit-30": lambda imp: orbit(imp, web(imp, 30), np.full(30, 0.2)),
    **{f"dense-stiff-{n}": lambda imp, n=n: stiff(imp, n) for n in (3, 10, 30)},
    **{f"stiff-{n}": lambda imp, n=n: chain(imp, n) for n in (3, 10, 20)},
}


def serve(is_first):
    """Time each work that is named on the input."""
    sys.path[:0] = [os.environ["TREE"], str(Path(__file__).parent)]
    from timing import medians, seconds, warm_up

    import impulsive

    made = {}
    for name in map(str.strip, sys.stdin):
        try:
            if is_first:
                print(seconds(WORKS[name](impulsive)), flush=True)
                continue
            if name not in made:
                warm_up(made.setdefault(name, WORKS[name](impulsive)))
            print(medians([made[name]], rounds=1, is_warm=True)[0], flush=True)
        except impulsive.SolveError:  # an early commit may not manage it
            print("nan", flush=True)


def main(commits, names, is_first):
    from tests.benchmarks.timing import print_head, print_row, versions

    def started(tree):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, __file__] + ["first"] * is_first
        return subprocess.Popen(command, env=os.environ | {"TREE": str(tree)}, **pipes)

    def timed(tree, name):
        if is_first:
            return float(started(tree).communicate(name)[0])
        if tree not in servers:
            servers[tree] = started(tree)
        print(name, file=servers[tree].stdin, flush=True)
        return float(servers[tree].stdout.readline())

    print(versions("jax"), end="\n\n")
    print_head("Work", "ms", *(f"Over {commit}" for commit in commits))
    servers = {}
    with tempfile.TemporaryDirectory() as folder:
        for commit in commits:
            archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(Path(folder, commit), filter="data")
        trees = [ROOT, *(Path(folder, commit) for commit in commits)]
        for name in names:
            rounds = range(3 if is_first else 11)
            times = np.array([[timed(tree, name) for tree in trees] for _ in rounds])
            ratios = np.median(times[:, :1] / times[:, 1:], 0)
            print_row(name, f"{1e3 * np.median(times[:, 0]):.3g}", *(f"{x:.2f}" for x in ratios))
        for server in servers.values():
            server.communicate()


if __name__ == "__main__":
    is_first = "first" in sys.argv
    if "TREE" in os.environ:
        serve(is_first)
    else:
        names = [name for name in sys.argv[2:] if name != "first"]
        main(sys.argv[1].split(","), names or list(WORKS), is_first)
