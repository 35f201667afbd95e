"""How time and memory grow with ten times the work, and what a large gradient costs.

python -m tests.benchmarks.growth
"""

import resource
import sys

import jax
import jax.numpy as jnp
import numpy as np

import impulsive as imp
from tests.benchmarks.timing import (
    in_new_process,
    medians,
    print_head,
    print_row,
    seconds,
    versions,
)
from tests.benchmarks.with_impulsive import FISHERY, PEST


def scheduled_jumps(count):
    return lambda: imp.solve(FISHERY, (0, count), 0.5)


def threshold_jumps(count):
    return lambda: imp.solve(PEST, (0, 3.6 * count), [0.5, 0.5])


def state_dimension(size):
    """A ring of patches, each harvested 100 times."""
    flow = lambda t, x, p: x * (1 - x) + 0.1 * (jnp.roll(x, 1) - x)
    ring = imp.System(flow, imp.Jump(imp.Every(1), lambda t, x, p: 0.7 * x))
    return lambda: imp.solve(ring, (0, 100), np.linspace(0.1, 0.9, size))


def guards(count):
    """A stock that is harvested 100 times, watched at many levels, one of which it crosses."""
    levels = np.append(0.6, np.linspace(1, 2, count - 1))
    marks = [imp.Jump(imp.When(lambda t, x, p, level=level: x - level)) for level in levels]
    system = imp.System(FISHERY.flow, [*FISHERY.jumps, *marks], FISHERY.params)
    return lambda: imp.solve(system, (0, 100), 0.5)


def doses(count, span=None):
    """The squared distance from a target under `count` doses, and its argument."""
    dose = imp.Jump(imp.Every(1), lambda t, c, p, k: c + p["doses"][k % count], indexed=True)
    system = imp.System(
        lambda t, c, p: -c / (1 + c),
        [dose],
        {"doses": np.random.default_rng(0).uniform(0.2, 0.8, count)},
        payoff_rate=lambda t, c, p: (c - 1) ** 2,
    )
    return lambda system: imp.solve(system, (0, span or count), 0.0).payoff, system


def neural_policy(width):
    """The catch of 200 harvests, whose fraction a network sets from the stock."""

    def share(x, p):
        return jax.nn.sigmoid(p["out"] @ jnp.tanh(p["in"] * x + p["bias"]) / width - 1)

    harvest = imp.Jump(
        imp.Every(1), lambda t, x, p: (1 - share(x, p)) * x, payoff=lambda t, x, p: share(x, p) * x
    )
    weights = np.random.default_rng(0).normal(size=(3, width))
    system = imp.System(
        FISHERY.flow, harvest, dict(zip(("in", "bias", "out"), weights, strict=True))
    )
    return lambda system: imp.solve(system, (0, 200), 0.5).payoff, system


def ready(function, system):
    code = jax.jit(function)
    return lambda: jax.block_until_ready(code(system))


def parameters(count):
    value, system = doses(count)
    return ready(jax.grad(value), system)


def sweep_points(count):
    catch = lambda system: imp.solve(system, (0, 50 * system.params["s"]), 0.5).payoff
    grid = {"E": np.linspace(0.05, 0.6, count // 1000), "s": np.linspace(0.5, 2, 1000)}
    return lambda: imp.sweep(catch, FISHERY, grid, progress=False)


SIZES = {
    scheduled_jumps: 1_000_000,
    threshold_jumps: 1_000_000,
    state_dimension: 1000,
    guards: 200,
    parameters: 10_000,
    sweep_points: 1_000_000,
}
GRADIENTS = {
    "1,000 doses": lambda: doses(1000),
    "The same over 100,000 jumps": lambda: doses(1000, 100_000),
    "A neural policy of 192 weights": lambda: neural_policy(64),
}


def measure(name, size):
    """In a new process: the first call's seconds, a warm one's, and the peak memory in MB."""
    run = globals()[name](size)
    first, warm = seconds(run), medians([run], rounds=3)[0]
    unit = 1 if sys.platform == "darwin" else 1024
    print(first, warm, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6)


def main():
    print(versions("jax"), end="\n\n")
    print_head("What grows", "Size", "ms", "Factor", "First call, s", "Peak memory, MB")
    for work, size in SIZES.items():
        both = (in_new_process("growth", work.__name__, n) for n in (size // 10, size))
        first, warm, memory = zip(*both, strict=True)
        print_row(
            work.__name__.replace("_", " ").capitalize(),
            f"{size // 10:,} → {size:,}",
            f"{1e3 * warm[0]:,.1f} → {1e3 * warm[1]:,.1f}",
            f"{warm[1] / warm[0]:.1f}",
            "{:.1f} → {:.1f}".format(*first),
            "{:.0f} → {:.0f}".format(*memory),
        )
    print()
    print_head("Gradient of", "Solve, ms", "Gradient, ms", "In solves", "Working memory, MB")
    for title, build in GRADIENTS.items():
        value, system = build()
        pair = ready(value, system), ready(jax.grad(value), system)
        solve, gradient = medians([run for run in pair if seconds(run)], rounds=5)
        memory = jax.jit(jax.grad(value)).lower(system).compile().memory_analysis()
        times = (f"{1e3 * time:,.2f}" for time in (solve, gradient))
        print_row(
            title, *times, f"{gradient / solve:.1f}", f"{memory.temp_size_in_bytes / 1e6:.1f}"
        )


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else main()
