"""Large stiff models, beside peers that are told the pattern and restarted at each jump.

python -m tests.benchmarks.large [coasts] [sea] [orbit] [memory] [waits]

Each solver gets the loosest tolerance, in steps of a half decade, at which the final state is right
to ACCURACY in every cell.
"""

import statistics
import subprocess
import sys
from functools import partial

import jax
import numpy as np
from scipy.integrate import odeint

import impulsive as imp
from tests import coasts
from tests.benchmarks.scripts import BARE_JAX
from tests.benchmarks.timing import medians, print_head, print_row, versions
from tests.benchmarks.waits import HEAD, waited

YEARS, ACCURACY, BEST_CATCH = 10, 1e-8, 0.195455168225

FIRST_CALL = """
from tests.coasts import coast
imp.solve(coast(10_000), (0, 10), np.full(10_000, 0.5), t_eval=[10])
"""
BEST_EFFORTS = f"""
from tests.coasts import coast
catch = lambda system: imp.periodic_orbit(system, np.full(50, 0.5)).mean_payoff
best = imp.maximize(catch, coast(50, E=np.full(50, 0.4)), dict(E=(0, 1)))
assert abs(best.value / {BEST_CATCH} - 1) < {ACCURACY}
"""
IN_PLAIN_JAX = """
import jax, jax.numpy as jnp, numpy as np, scipy.optimize
jax.config.update("jax_enable_x64", True)
x, h = (np.arange(50) + 0.5) / 50, 1 / {steps}
outside = (x < 0.4) | (x > 0.6)
def flow(u):
    v = jnp.concatenate([u[:1], u, u[-1:]])
    return 0.8 * u * (1 - u) + 25 * (v[2:] + v[:-2] - 2 * u)
def step(u, _):
    a = flow(u); b = flow(u + h / 2 * a); c = flow(u + h / 2 * b)
    return u + h / 6 * (a + 2 * b + 2 * c + flow(u + h * c)), None
def loss(E):
    def year(u, _):
        u = jax.lax.scan(step, u, None, {steps})[0]
        return u * (1 - E * outside), (E * outside * u).mean()
    return -jax.lax.scan(year, jnp.full(50, 0.5), None, {years})[1][-1]
both, options = jax.jit(jax.value_and_grad(loss)), dict(ftol=1e-14, gtol=1e-10)
limits = [(0, 1)] * 50
best = scipy.optimize.minimize(both, np.full(50, 0.4), jac=True, bounds=limits, options=options)
assert abs(-best.fun / {catch} - 1) < {accuracy}
"""
# For each accuracy of the catch, about the fewest steps in a year, and years, that reach it.
PLAIN_SETTINGS = {1e-6: {"steps": 100, "years": 30}, ACCURACY: {"steps": 320, "years": 40}}
# Peak megabytes over those of a process that has solved a coast of 100 cells.
MEMORY = """
from tests.coasts import coast
from tests.benchmarks.timing import peak_megabytes
peaks = []
for n in 100, {cells}:
    imp.solve(coast(n), (0, 10), np.full(n, 0.5), t_eval=[10])
    peaks.append(peak_megabytes())
print(peaks[1] - peaks[0])
"""


def flow(shape, u):
    u = u.reshape(shape)
    return (coasts.GROWTH * u * (1 - u) + coasts.DIFFUSION * coasts.laplacian(np, u)).ravel()


def restarted(year, shape):
    u, kept = np.full(shape, 0.5).ravel(), 1 - coasts.EFFORT * coasts.fished(shape).ravel()
    for _ in range(YEARS):
        u = kept * year(u)
    return u


def ours(shape, rtol, system=None):
    start = np.full(shape, 0.5)
    return imp.solve(system, (0, YEARS), start, rtol=rtol, t_eval=[YEARS]).y_final.ravel()


def lsoda(shape, rtol):
    options = {"ml": 1, "mu": 1, "rtol": rtol, "atol": rtol / 100, "mxstep": 10**6}
    return restarted(lambda u: odeint(lambda u, t: flow(shape, u), u, [0, 1], **options)[-1], shape)


def cvode(shape, rtol, **options):
    from sksundae.cvode import CVODE

    def into(t, u, rate):
        rate[:] = flow(shape, u)

    solver = CVODE(into, rtol=rtol, atol=rtol / 100, max_num_steps=10**6, **options)

    def year(u):
        solver.init_step(0, u)
        return solver.step(1, tstop=1).y

    return restarted(year, shape)


def at_equal_accuracy(shape, *peers):
    own = partial(ours, system=coasts.coast(*shape))
    exact = own(shape, 1e-11)

    def loosest(solver):
        for rtol in 10 ** np.arange(-5, -12, -0.5):
            if np.abs(solver(shape, rtol) / exact - 1).max() < ACCURACY:
                return partial(solver, shape, float(rtol))
        raise AssertionError(f"{solver} does not agree")

    return medians([loosest(solver) for solver in (own, *peers)], rounds=3)


def wait_for(script):
    return statistics.median(waited(script, "") for _ in range(3))


def main(names):
    print(versions("jax", "scipy", "scikit-sundae"), end="\n\n")
    if "coasts" in names:
        print_head("Cells", "Ours, ms", "LSODA over ours", "CVODE over ours")
        banded = partial(cvode, linsolver="band", lband=1, uband=1)
        for cells in 200, 1000, 10_000:
            own, *others = at_equal_accuracy((cells,), lsoda, banded)
            print_row(cells, f"{1e3 * own:.1f}", *(f"{other / own:.1f}" for other in others))
    if "sea" in names:
        kinds = "gmres", "bicgstab"  # its banded and sparse solvers are many times slower
        peers, usual = [partial(cvode, linsolver=x) for x in kinds], coasts.DIFFUSION
        print_head("The sea's diffusion", "Ours, ms", "CVODE over ours")
        for diffusion in usual, 0.02, 0.03, 0.1:
            coasts.DIFFUSION = diffusion
            own, *others = at_equal_accuracy((100, 100), *peers)
            print_row(diffusion, f"{1e3 * own:.0f}", f"{min(others) / own:.1f}")
        coasts.DIFFUSION = usual
    if "orbit" in names:
        system, start = coasts.coast(2000, E=np.full(2000, coasts.EFFORT)), np.full(2000, 0.5)
        catch = lambda E: imp.periodic_orbit(system.replace(E=E), start).mean_payoff
        cycles = lambda rtol: lambda: imp.solve(system, (0, 40), start, t_eval=[40], rtol=rtol)
        works = partial(catch, E := system.params["E"]), partial(jax.grad(catch), E)
        orbit, gradient, *solves = medians([*works, cycles(1e-12), cycles(1e-8)], rounds=3)
        tight, usual = (f"{40 * orbit / solve:.0f}" for solve in solves)
        print(f"\nThe orbit: {orbit:.2f} s, or {tight} cycles at its rtol and {usual} at solve's.")
        print(f"Its gradient: {gradient / orbit:.1f} orbits.")
    if "memory" in names:
        for cells in 10_000, 100_000:
            script = HEAD + MEMORY.format(cells=cells)
            more = float(subprocess.check_output([sys.executable, "-c", script]))
            print(f"{cells:,} cells take {more:.0f} MB more than 100.")
    if "waits" in names:
        bare, first, best = (
            wait_for(x) for x in (BARE_JAX, HEAD + FIRST_CALL, HEAD + BEST_EFFORTS)
        )
        print(f"\nThe first call on 10,000 cells: {first:.1f} s, or {first / bare:.1f} starts.")
        print(f"The best of 50 efforts: {best:.1f} s, or {best / bare:.1f} starts.")
        for accuracy, own in PLAIN_SETTINGS.items():
            plain = wait_for(IN_PLAIN_JAX.format(catch=BEST_CATCH, accuracy=accuracy, **own))
            print(f"In plain JAX, to {accuracy:.0e}: {plain:.1f} s.")


if __name__ == "__main__":
    main(sys.argv[1:] or ["coasts", "sea", "orbit", "memory", "waits"])
