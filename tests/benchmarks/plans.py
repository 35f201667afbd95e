"""`best_plan` beside CasADi, and `maximize` with many variables beside SciPy's SLSQP.

python -m tests.benchmarks.plans [casadi] [processes] [growth] [knots] [reserve]

CasADi gets constant controls and Radau collocation, on the coarsest mesh of those tried that gives
the value to 1e-6. Only its solve is timed, and the whole of `best_plan`.
"""

import statistics
import sys

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import impulsive as imp
from tests.benchmarks.scripts import BARE_JAX
from tests.benchmarks.timing import (
    in_new_process,
    medians,
    peak_megabytes,
    print_head,
    print_row,
    seconds,
    versions,
)
from tests.benchmarks.waits import waited
from tests.plans import problems

EXACT = {
    "clark": 0.65070139,
    "catalyst": 0.048055686,
    "goddard": 1.01283692,
    "vaccination": -24.716656,
}
MESHES = [round(25 * 2 ** (i / 2)) for i in range(17)]
RESERVE = """
import continuous, impulsive as imp
orbit = lambda system: imp.periodic_orbit(system, [0.2, 0.4])
best = imp.maximize(
    lambda system: orbit(system).mean_payoff,
    continuous.PulsedReserve("B", 1, 0.3, 0.3, 0.3, 1),
    {"s": (0.2, 5), "E": (0, 1), "m": (0, 0.9)},
    constraints=lambda system: orbit(system).min(lambda stocks: stocks.sum()) - 0.45,
)
assert best.success
"""


def written_for_casadi(name, t, y, u):
    """The rates, the payoff's rate, the start, the control's bound and the span."""
    if name == "clark":
        return [0.5 * y * (1 - y) - u * y], casadi.exp(-0.1 * t) * (y - 0.1) * u, [0.15], 0.6, 30
    if name == "catalyst":
        forward = u * (y[0] - 10 * y[1])
        return [-forward, forward - (1 - u) * y[1]], (1 - u) * y[1], [1, 0], 1, 1
    if name == "goddard":
        drag = 310 * y[1] ** 2 * casadi.exp(-500 * (y[0] - 1))
        return [y[1], (u - drag) / y[2] - 1 / y[0] ** 2, -2 * u], y[1], [1, 0, 1], 3.5, 0.2
    return problems.epidemic(y, u), -0.1 * y[2] - u**2, [1000, 100, 50, 1165], 0.9, 20


def casadi_solver(name, count):
    size = {"clark": 1, "catalyst": 2, "goddard": 3, "vaccination": 4}[name]
    t, y, u = casadi.SX.sym("t"), casadi.SX.sym("y", size), casadi.SX.sym("u")
    rates, gain, start, most, span = written_for_casadi(name, t, y, u)
    model = casadi.Function("model", [t, y, u], [casadi.vertcat(*rates), gain])
    nodes = casadi.collocation_points(3, "radau")
    slopes, _, weights = casadi.collocation_coeff(nodes)
    ys, us, end = (
        casadi.SX.sym("ys", size, 3 * count),
        casadi.SX.sym("us", count),
        casadi.SX.sym("T"),
    )
    h, first, value, defects = end / count, casadi.DM(start), float(name == "goddard"), []
    for k in range(count):
        own = ys[:, 3 * k : 3 * k + 3]
        rate, gains = model(h * (k + casadi.DM(nodes).T), own, us[k])
        defects.append(casadi.vec(casadi.horzcat(first, own) @ slopes - h * rate))
        first, value = own[:, -1], value + h * gains @ weights
    low, high = np.full((2, 3 * count, size), [[[-np.inf]], [[np.inf]]])
    ends = (0.01, 1) if name == "goddard" else (span, span)
    if name == "clark":
        low[-1] = 0.7
    if name == "goddard":
        low[:, 0], low[:, 2], high[-1, 2] = 1, 0.6, 0.6
    if name == "vaccination":
        high[:, 0] = 1100
    programme = {"x": casadi.veccat(ys, us, end), "f": -value, "g": casadi.vertcat(*defects)}
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
    solver = casadi.nlpsol("plan", "ipopt", programme, quiet)
    given = {
        "x0": np.concatenate([np.tile(start, 3 * count), np.full(count, most / 3), [span]]),
        "lbx": np.concatenate([low.ravel(), np.zeros(count), ends[:1]]),
        "ubx": np.concatenate([high.ravel(), np.full(count, most), ends[1:]]),
    }
    return lambda: -float(solver(**given, lbg=0, ubg=0)["f"])


def beside_casadi():
    print_head("Problem", "Ours, s", "CasADi's intervals", "CasADi, s", "Ratio")
    for name, exact in EXACT.items():
        count, peer = next(
            (count, solver)
            for count in MESHES
            if abs((solver := casadi_solver(name, count))() / exact - 1) <= 1e-6
        )
        given = getattr(problems, name)()
        ours, theirs = medians([lambda given=given: imp.best_plan(**given), peer], rounds=5)
        print_row(name, f"{ours:.2f}", count, f"{theirs:.3f}", f"{ours / theirs:.1f}")


def in_starts_of_jax(scripts):
    print_head("Script", "In starts of JAX")
    for name, script in scripts.items():
        ratios = [waited(script, "") / waited(BARE_JAX, "") for _ in range(3)]
        print_row(name, f"{statistics.median(ratios):.1f}")


def processes():
    head = "import impulsive as imp\nfrom tests.plans import problems\n"
    in_starts_of_jax(
        {name: f"{head}assert imp.best_plan(**problems.{name}()).success" for name in EXACT}
    )


def growth():
    print_head("Pulses", "Warm, s", "Peak memory, MB")
    for count in 20, 200, 2000:
        warm, memory = in_new_process("plans", count)
        print_row(count, f"{warm:.2f}", f"{memory:.0f}")


def one_size(count):
    given = problems.pulses(count, 2.5 / count)
    assert imp.best_plan(**given).success
    warm = seconds(lambda: imp.best_plan(**given))
    print(warm, peak_megabytes())


def with_knots(starts):
    """In a new process: the seconds of a first call, and of a second. With no starts, SciPy's."""
    ts = np.linspace(0, 20, 101)
    u = lambda t, p: jnp.interp(t, ts, p["u"])
    flow, cost = (
        lambda t, y, p: problems.epidemic(y, u(t, p)),
        lambda t, y, p: 0.1 * y[2] + u(t, p) ** 2,
    )
    system = imp.System(flow, params={"u": np.full(101, 0.3)}, payoff_rate=cost)
    run = lambda system: imp.solve(system, (0, 20), [1000, 100, 50, 1165], t_eval=ts)
    total, room = lambda system: run(system).payoff, lambda system: 1100 - run(system).ys[:, 0]
    objective = jax.jit(jax.value_and_grad(lambda u: total(system.replace(u=u))))
    cap = lambda u: room(system.replace(u=u))
    rows = {"type": "ineq", "fun": jax.jit(cap), "jac": jax.jit(jax.jacfwd(cap))}
    slsqp = {"method": "SLSQP", "jac": True, "constraints": rows, "options": {"ftol": 1e-9}}

    def search():
        if starts:
            found = imp.minimize(
                total, system, {"u": (0, 0.9)}, constraints=room, starts=starts
            ).value
        else:
            found = minimize(objective, system.params["u"], bounds=[(0, 0.9)] * 101, **slsqp).fun
        assert abs(found / 24.716659 - 1) < 1e-6

    print(seconds(search), medians([search], rounds=3)[0])


def knots():
    print_head("101 knots", "First call, in SciPy's", "Warm")
    peer = np.array(in_new_process("plans", "starts", 0))
    for starts in 1, 5:
        ratios = in_new_process("plans", "starts", starts) / peer
        print_row(f"starts={starts}", *(f"{ratio:.1f}" for ratio in ratios))


PARTS = {
    "casadi": beside_casadi,
    "processes": processes,
    "growth": growth,
    "knots": knots,
    "reserve": lambda: in_starts_of_jax({"reserve": RESERVE}),
}

if __name__ == "__main__":
    words = sys.argv[1:] or list(PARTS)
    if words[0].isdigit():
        one_size(int(words[0]))
    elif words[0] == "starts":
        with_knots(int(words[1]))
    else:
        print(versions("jax", "casadi"))
        for word in words:
            print()
            PARTS[word]()
