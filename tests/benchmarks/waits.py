"""How long a user waits for a whole script, in multiples of a process that only starts JAX.

python -m tests.benchmarks.waits [script ...]

Each script runs with an empty cache, and then again with one number edited.
"""

import os
import statistics
import subprocess
import sys
import tempfile

from tests.benchmarks.scripts import BARE_JAX, BEST_PULSE
from tests.benchmarks.timing import print_head, print_row, seconds, versions

HEAD = "import jax, jax.numpy as jnp, numpy as np, impulsive as imp\n"

# In each, EDITED stands for a number near 1.
SCRIPTS = {
    "level": """
flow = lambda t, y, p: [y[0] * (EDITED - y[0] / 4 - y[1]), y[1] * (0.5 * y[0] - 0.3)]
at_level = imp.When(lambda t, y, p: y[0] - p["level"], direction=1)
harvest = imp.Jump(
    at_level, lambda t, y, p: [0.5 * y[0], 0.6 * y[1] + 0.05], payoff=lambda t, y, p: y[0] / 2 - 0.1
)
system = imp.System(flow, [harvest], {"level": 1.0})
profit = lambda system: imp.periodic_orbit(system, [0.2, 0.3]).mean_payoff
print(imp.maximize(profit, system, {"level": (0.5, 2)}).value)
""",
    "fit": """
import continuous
catches = np.concatenate([np.linspace(20, 150, 18), np.linspace(90, 40, 12)]) * EDITED
stock = [1000.0]
for catch in catches[:-1]:
    stock.append(stock[-1] * (1 + 0.4 * (1 - stock[-1] / 1000)) - catch)
index = 0.01 * np.array(stock) * np.random.default_rng(0).lognormal(0, 0.05, 30)
print(continuous.fit_schaefer(np.arange(1990, 2020), catches, index).msy)
""",
    "ages": """
ages = np.arange(25)
weights, mature = (1 - np.exp(-0.2 * (ages + 1))) ** 3, 1 / (1 + np.exp(4 - ages))
def year(t, n, p):
    eggs = (n * weights * mature).sum()
    return jnp.concatenate([jnp.array([4 * EDITED * eggs / (1 + eggs)]), n[:-1]])
system = imp.System(
    lambda t, n, p: -(0.2 + p["F"]) * n,
    [imp.Jump(imp.Every(1), year)],
    {"F": np.full(25, 0.1)},
    payoff_rate=lambda t, n, p: (p["F"] * n * weights).sum(),
)
catch = lambda F: imp.periodic_orbit(system.replace(F=F), np.ones(25)).mean_payoff
print(jax.grad(catch)(np.full(25, 0.1)).sum())
""",
    "web": """
A = -np.eye(40) + 0.05 * np.random.default_rng(0).normal(size=(40, 40))
fished = imp.Jump(
    imp.When(lambda t, y, p: y[0] - 0.5 * EDITED, direction=1),
    lambda t, y, p: y * (1 - p["E"]),
    payoff=lambda t, y, p: (y * p["E"]).sum(),
)
system = imp.System(lambda t, y, p: y * (1 + A @ y), [fished], {"E": np.full(40, 0.3)})
catch = lambda E: imp.solve(system.replace(E=E), (0, 50), np.full(40, 0.2)).payoff
print(jax.grad(catch)(np.full(40, 0.3)).sum())
""",
    "ponds": """
sizes = np.linspace(0, 13, 14)
growth = 0.01 * EDITED * sizes * (13 - sizes) / 4
days, warmth = np.arange(366.0), 1 + 0.5 * np.sin(np.arange(366) / 58)
flow = lambda t, y, p: p["r"] * jnp.interp(y, sizes, growth) * jnp.interp(t, days, warmth)
netted = imp.Jump(
    imp.Every(90), lambda t, y, p: y * (1 - p["E"]), payoff=lambda t, y, p: (y * p["E"]).sum()
)
system = imp.System(flow, [netted], {"r": np.array([0.8, 0.9, 1.0, 1.1]), "E": np.full(4, 0.5)})
catch = lambda E: imp.solve(system.replace(E=E), (0, 365), np.full(4, 1.5)).payoff
print(jax.grad(catch)(np.full(4, 0.5)).sum())
""",
    "tables": """
knots = np.linspace(0, 10, 11)
season, growth = 1 + 0.5 * np.sin(knots), EDITED * knots * (10 - knots) / 25
flow = lambda t, y, p: jnp.interp(p["a"] * t, knots, season) * jnp.interp(y, knots, growth)
system = imp.System(flow, [imp.Jump(imp.Every(3), lambda t, y, p: y / 2)], {"a": 0.7})
print(imp.solve(system, (0, 14), [0.5, 1.5, 2.5]).y_final.sum())
""",
}


def waited(script, folder, **more):
    # An installed package has its bytecode on disk.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    environment |= {"IMPULSIVE_CACHE_DIR": folder, **more}
    command = [sys.executable, "-c", script]
    return seconds(lambda: subprocess.check_output(command, env=environment))


def cold_and_edited(script):
    with tempfile.TemporaryDirectory() as folder:
        first, second = (HEAD + script.replace("EDITED", x) for x in ("1.01", "1.03"))
        return waited(BARE_JAX, ""), waited(first, folder), waited(second, folder)


def main(names, rounds=3):
    print(versions("jax"), end="\n\n")
    print_head("Script", "Starting JAX, s", "With an empty cache", "With a number edited")
    for name in filter(SCRIPTS.__contains__, names):
        times = [cold_and_edited(SCRIPTS[name]) for _ in range(rounds)]
        bare, cold, edited = map(statistics.median, zip(*times, strict=True))
        print_row(name, f"{bare:.2f}", f"{cold / bare:.1f}", f"{edited / bare:.1f}")
    if "xla" in names:
        both = lambda: [waited(BEST_PULSE, "", IMPULSIVE_ONE_KERNEL=flag) for flag in "10"]
        ours, xla = map(statistics.median, zip(*[both() for _ in range(rounds)], strict=True))
        print(f"\nThe README's example: {ours:.1f} s, and {xla / ours:.1f} times that through XLA.")


if __name__ == "__main__":
    main(sys.argv[1:] or [*SCRIPTS, "xla"])
