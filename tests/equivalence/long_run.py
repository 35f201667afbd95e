"""The long run belongs to the model, and not to how it is spelt.

Each seed draws an awkward model. It is asked plainly, padded past each size at which a method
changes, with a lag that does nothing, and under `jit`. The answers must agree with each other, and
with a long solve. To try many new seeds:

    python -m tests.equivalence.long_run first_seed count [family ...]
"""

import sys
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import impulsive as imp

# Cells beside a state of three: past the sizes of a factored matrix, of any matrix, of a whole
# branch, and of the dense fallback.
PADDING = {"33 states": 30, "41 states": 38, "201 states": 198, "408 states": 405}
SPELLINGS = ["plain", *PADDING, "lagged", "jit", "41 states under jit"]


def stocks(t, y, p):
    """Three stocks with an Allee effect, each in its own unit, which exchange and may be fed."""
    x = y / p["unit"]
    growth = p["r"] * x * (x - p["allee"]) * (1 - x) + p["A"] @ x + p["inflow"]
    return p["speed"] * p["unit"] * growth


def limited(t, y, p):
    """Each is fished only above a level, so it may come to rest on that."""
    return stocks(t, y, p) - p["speed"] * jnp.where(y > p["level"] * p["unit"], p["F"] * y, 0)


def seasonal(t, y, p):
    return stocks(t, y, p) * (1 + p["season"] * jnp.cos(2 * jnp.pi * t))


def taken(t, y, p):
    return y * (1 - p["E"] * p["speed"])


class Family(NamedTuple):
    flow: Callable
    call: Callable
    has_harvest: bool = False


FAMILIES = {
    "rest": Family(stocks, imp.equilibrium),
    "slide": Family(limited, imp.equilibrium),
    "orbit": Family(seasonal, imp.periodic_orbit, has_harvest=True),
    "attractor": Family(seasonal, imp.attractor, has_harvest=True),
}


def drawn(family, seed):
    """Parameters and a start: ordinary, slow, with a total, drifting, tiny or near a threshold."""
    random = np.random.default_rng(seed)
    kind = random.choice(["ordinary", "slow", "total", "drifting", "tiny", "threshold"])
    rates = random.uniform(0.05, 0.3, (3, 3))
    p = {
        "A": (rates - np.diag(rates.sum(0))) * (0.1 if kind in ("ordinary", "slow", "tiny") else 1),
        "r": random.uniform(1, 3, 3),
        "allee": random.uniform(0.1, 0.4, 3),
        "inflow": np.zeros(3),
        "unit": np.ones(3),
        "speed": 1.0,
        "E": random.uniform(0.005, 0.05),
        "level": random.uniform(0.5, 0.9, 3),
        "F": random.uniform(0.2, 2),
        "season": random.uniform(0, 0.8),
    }
    x0 = random.uniform(0.05, 1.2, 3)
    if kind == "slow":
        p["speed"] = 10 ** -random.uniform(2, 7 if FAMILIES[family].call is imp.equilibrium else 5)
    elif kind in ("total", "drifting"):
        p |= {"r": np.zeros(3), "E": 0.0, "F": 0.0, "unit": 10 ** random.uniform(-2, 2, 3)}
        p["inflow"] = random.uniform(0.01, 1, 3) * (kind == "drifting")
    elif kind == "tiny":
        p["unit"][random.integers(3)] = 10 ** -random.uniform(6, 14)
    elif kind == "threshold":
        p |= {"A": np.zeros((3, 3)), "E": 0.0}
        x0 = p["allee"] * (1 + random.choice([-1, 1], 3) * 10 ** -random.uniform(2, 5, 3))
    return kind, p, x0 * p["unit"]


@cache
def spelt(family, spelling):
    """The functions of the model, and how many cells lie beside its state."""
    flow, _, has_harvest = FAMILIES[family]
    cells = PADDING.get(spelling.removesuffix(" under jit"), 0)

    def padded_flow(t, z, p):
        lagged = 0 * imp.past(z[:3], 0.3) if spelling == "lagged" else 0
        return jnp.concatenate([flow(t, z[:3], p) + lagged, 1 - z[3:]])

    harvest = imp.Jump(imp.Every(1), lambda t, z, p: jnp.concatenate([taken(t, z[:3], p), z[3:]]))
    return padded_flow, [harvest] * has_harvest, cells


def system_of(family, spelling, p):
    return imp.System(*spelt(family, spelling)[:2], p)


def start_of(family, spelling, y0):
    return jnp.concatenate([y0, np.full(spelt(family, spelling)[2], 0.5)])


@cache
def asking(family, spelling):
    def ask(p, y0):
        found = FAMILIES[family].call(
            system_of(family, spelling, p), start_of(family, spelling, y0), throw=False
        )
        if isinstance(found, imp.Attractor):
            return found.status, found.cycles == 1, found.ys[0, :3]
        state = found.y if isinstance(found, imp.Equilibrium) else found.y0
        return found.status, found.stable, state[:3]

    return jax.jit(ask) if spelling.endswith("jit") else ask


def by_a_long_solve(family, p, y0):
    """None if that would take too many cycles."""
    end = round(4000 / p["speed"])
    if FAMILIES[family].has_harvest and end > 1e6:
        return None
    system = system_of(family, "plain", p)
    return imp.solve(system, (0, end), y0, t_eval=[end], max_events=0, rtol=1e-9).y_final


def check_states(family, seed, spellings=SPELLINGS):
    kind, p, y0 = drawn(family, seed)
    status, stable, state = asking(family, "plain")(p, y0)
    case, unit = f"{family}, seed {seed}, {kind}", p["unit"]
    assert status == (imp.Status.DRIFTING if kind == "drifting" else 0), (case, status)
    if kind != "drifting":
        assert stable, case
        if (late := by_a_long_solve(family, p, y0)) is not None:
            assert_allclose(state / unit, late / unit, rtol=1e-5, atol=1e-7, err_msg=case)
    for spelling in spellings:
        other = asking(family, spelling)(p, y0)
        assert (other[0], other[1]) == (status, stable), (case, spelling, other)
        assert_allclose(other[2] / unit, state / unit, 1e-6, 1e-9, err_msg=f"{case}, {spelling}")


def check_derivatives(family, seed, spellings):
    """Along one direction of the growth, the exchange and the start, against differences."""
    kind, p, y0 = drawn(family, seed)

    def state_at(spelling, step):
        moved = p | {"r": p["r"] * (1 + step), "A": p["A"] * (1 + step * np.arange(3.0))}
        return (
            asking(family, spelling)(moved, y0 * (1 + 1e-3 * step * (kind == "total")))[2]
            / p["unit"]
        )

    if kind == "drifting":
        return
    differences = (state_at("plain", 1e-4) - state_at("plain", -1e-4)) / 2e-4
    for spelling in spellings:
        slope = jax.jvp(lambda step, spelling=spelling: state_at(spelling, step), (0.0,), (1.0,))[1]
        assert_allclose(
            slope, differences, 1e-4, 1e-6, err_msg=f"{family}, seed {seed}, {spelling}"
        )


def check_branches(family, seed, spellings):
    """Both ends of a short branch, and the kinds and places of its bifurcations."""
    kind, p, y0 = drawn(family, seed)
    if kind != "ordinary":
        return
    name, bounds = ("E", (0.001, 0.5)) if FAMILIES[family].has_harvest else ("speed", (0.5, 2))
    branch = lambda spelling: imp.continuation(
        system_of(family, spelling, p), name, bounds, start_of(family, spelling, y0)
    )
    plain = branch("plain")
    for spelling in spellings:
        other, case = branch(spelling), f"{family}, seed {seed}, {spelling}"
        assert [x.kind for x in other.points] == [x.kind for x in plain.points], case
        assert_allclose(
            [x.value for x in other.points], [x.value for x in plain.points], 1e-5, err_msg=case
        )
        assert_allclose(other.ys[[0, -1], :3], plain.ys[[0, -1]], 1e-5, 1e-7, err_msg=case)
        assert (other.stable[[0, -1]] == plain.stable[[0, -1]]).all(), case


def main(first, count, families):
    """Every seed is asked in each spelling. Each twentieth also has its derivatives checked."""
    failures = 0
    for number, family in enumerate(families):
        for seed in range(first + number, first + count, len(families)):
            try:
                check_states(family, seed)
                if seed // len(families) % 20 == 0 and family != "attractor":
                    check_derivatives(family, seed, ["plain", "41 states", "lagged"])
            except AssertionError as error:
                failures += 1
                print(" ".join(str(error).split())[:400], flush=True)
        print(f"{family}: done", flush=True)
    print(f"{count} seeds, {failures} failures")
    return failures


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:] or list(FAMILIES)) > 0)
