"""Random linear systems, whose means and variances are known exactly, beside their ensembles.

python -m tests.equivalence.moments [first seed] [how many]

Each has noise, pulses of random size, shocks at random times and a season, and either a lag or a
noise in proportion. Its components and its clock are in units of their own.
"""

import sys
import warnings
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from impulsive import AtRate, Every, Jump, System, ensemble, past

SIZE, RUNS = 3, 2000
BOUND, CLEARLY = 1 / 200, 4.5  # of the spread; and standard errors, for a thousand comparisons
KINDS = "own noises", "shared noises", "lag"


def numbers_of(seed):
    """In units of 1. The flow is stable enough for fourth moments, which the errors rest on."""
    random = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    sometimes = lambda *shape: random.normal(size=shape) * (random.random(shape) < 0.6)
    decays = 10 ** random.uniform(-0.8, 0.6, SIZE)
    mixed = np.sqrt(np.outer(decays, decays))
    turning = 1.5 * sometimes(SIZE, SIZE) * mixed
    is_lagged = kind == "lag"
    noise = {"own noises": np.diag(sometimes(SIZE) + np.eye(SIZE)[0])}.get(kind)
    in_proportion = random.uniform(-0.3, 0.3, (SIZE, SIZE, SIZE)) * np.sqrt(decays.min() / SIZE)
    if kind == "own noises":
        in_proportion = np.eye(SIZE)[:, :, None] * np.diag(random.uniform(0, 0.45) * decays**0.5)
    return kind, {
        "A": turning - turning.T - np.diag(decays) + 0.15 * sometimes(SIZE, SIZE) * mixed,
        "season": 0.8 * np.diag(decays * random.random(SIZE)) * (not is_lagged),
        "loudness": random.random(),
        "year": 10 ** random.uniform(-0.3, 1),
        "b": sometimes(SIZE),
        "B": np.diag(decays * random.uniform(-0.6, 0.5, SIZE)) * is_lagged,
        "lag": random.uniform(0.5, 2),
        "g": sometimes(SIZE, SIZE) + np.eye(SIZE) * [1, 0, 0] if noise is None else noise,
        "G": in_proportion * (not is_lagged),  # for each noise, a matrix
        "period": 10 ** random.uniform(-0.2, 0.8),
        "taken": random.uniform(0, 0.6, SIZE) * (not is_lagged),
        "rate": 10 ** random.uniform(-0.7, 0.2),
        "lost": random.uniform(0, 0.8, SIZE) * (not is_lagged),
        "shock": sometimes(SIZE),
        "y0": random.normal(size=SIZE),
        "end": 10 ** random.uniform(0.3, 1.8),
        "units": 10 ** random.uniform(-6, 6, SIZE),
        "clock": 10 ** random.uniform(-2, 2),
    }


def season(t, p, xp=np):
    return xp.sin(2 * np.pi * t / p["year"])


def loudness(t, p, xp=np):
    return 1 + p["loudness"] * season(t, p, xp)


def flow(t, y, p):
    x, t = y / p["units"], t / p["clock"]
    return ((p["A"] + season(t, p, jnp) * p["season"]) @ x + p["b"]) * p["units"] / p["clock"]


def lagged_flow(t, y, p):
    return flow(t, y, p) + jnp.diag(p["B"]) * past(y, p["lag"] * p["clock"]) / p["clock"]


def shared_noises(t, y, p):
    sizes = loudness(t / p["clock"], p, jnp) * p["g"] + (p["G"] @ (y / p["units"])).T
    return sizes * p["units"][:, None] / p["clock"] ** 0.5


def own_noises(t, y, p):
    return jnp.diag(shared_noises(t, y, p))


JUMPS = [
    Jump(
        Every(lambda p: p["period"] * p["clock"]),
        lambda t, y, p, z: (1 - z * p["taken"]) * y,
        draw=lambda t, y, p, rng: rng.random(),
    ),
    Jump(
        AtRate(lambda t, y, p: p["rate"] / p["clock"]),
        lambda t, y, p, z: (1 - p["lost"]) * y + z * p["shock"] * p["units"],
        draw=lambda t, y, p, rng: rng.normal(),
    ),
]


def with_one(matrix, column=0, corner=0):
    """The matrix of an affine map, on the state with a 1 after it."""
    whole = np.zeros((SIZE + 1, SIZE + 1))
    whole[:SIZE, :SIZE], whole[:SIZE, SIZE], whole[SIZE, SIZE] = matrix, column, corner
    return whole


def without_a_lag(p, end):
    """The second moments of an affine system obey a linear equation."""
    kept, shock = with_one(np.diag(1 - p["lost"]), corner=1), with_one(0, p["shock"])

    def rates(t, flat):
        P, A = flat.reshape(SIZE + 1, -1), with_one(p["A"] + season(t, p) * p["season"], p["b"])
        noises = [with_one(G, loudness(t, p) * g) for G, g in zip(p["G"], p["g"].T, strict=True)]
        shocks = p["rate"] * (kept @ P @ kept.T + shock @ P @ shock.T - P)
        return (A @ P + P @ A.T + sum(G @ P @ G.T for G in noises) + shocks).ravel()

    P, taken = np.outer(*[np.append(p["y0"], 1)] * 2), np.append(p["taken"], 0)
    for span in pairwise([*np.arange(0, end, p["period"]), end]):
        P = solve_ivp(rates, span, P.ravel(), rtol=1e-7, atol=1e-9).y[:, -1].reshape(P.shape)
        if span[1] < end:
            P = P * (1 - (taken[:, None] + taken) / 2 + np.outer(taken, taken) / 3)
    return P[:SIZE, SIZE], np.diag(P)[:SIZE] - P[:SIZE, SIZE] ** 2


def with_a_lag(p, end):
    """The mean, and the response to a push, by the method of steps."""
    first = np.column_stack([p["y0"], np.eye(SIZE)])
    inflow, before = np.outer(p["b"], np.eye(SIZE + 1)[0]), first * np.eye(SIZE + 1)[0]
    earlier, state = lambda t: before, np.append(first, np.zeros(SIZE))
    unpacked = lambda flat: flat[:-SIZE].reshape(first.shape)

    def rates(t, flat):
        X = unpacked(flat)
        noise = loudness(end - t, p) ** 2 * ((X[:, 1:] @ p["g"]) ** 2).sum(1)
        squares = noise + p["rate"] * (X[:, 1:] @ p["shock"]) ** 2
        return np.append(p["A"] @ X + p["B"] @ earlier(t - p["lag"]) + inflow, squares)

    for span in pairwise([*np.arange(0, end, p["lag"]), end]):
        piece = solve_ivp(rates, span, state, rtol=1e-7, atol=1e-9, dense_output=True)
        earlier, state = lambda t, own=piece.sol: unpacked(own(t)), piece.y[:, -1]
    return unpacked(state)[:, 0], state[-SIZE:]


def errors(seed):
    """Of each mean and spread, midway and at the end, and their standard errors; in spreads."""
    kind, p = numbers_of(seed)
    noise = own_noises if kind == "own noises" else shared_noises
    system = System(lagged_flow if kind == "lag" else flow, JUMPS, p, noise=noise)
    ends = p["end"] * np.array([0.37, 1])
    span, times = (0, ends[1] * p["clock"]), ends * p["clock"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        runs = ensemble(system, span, p["y0"] * p["units"], n=RUNS, seed=seed, t_eval=times)
    exact = [(with_a_lag if kind == "lag" else without_a_lag)(p, end) for end in ends]
    means, variances = map(np.array, zip(*exact, strict=True))
    # One that nothing random reaches has no spread, and is held to the reference's accuracy.
    spreads = np.sqrt(np.maximum(variances, 0) + 1e-4 * (1 + means**2))
    off = (runs.ys / p["units"] - means) / spreads
    both = np.stack([off, (off**2 - variances / spreads**2) / 2], 1)
    return both.mean(0), both.std(0) / RUNS**0.5


def disagreement(seed, found=None):
    error, scatter = found or errors(seed)
    if (abs(error) <= BOUND + CLEARLY * scatter).all():
        return None
    return f"Seed {seed}: errors of\n{error.round(3)}\nwith standard errors of\n{scatter.round(3)}"


def main(first=0, count=500):
    found, all_errors = 0, []
    for seed in sorted(range(first, first + count), key=lambda seed: seed % len(KINDS)):
        all_errors.append(errors(seed))
        if words := disagreement(seed, all_errors[-1]):
            found += 1
            print(words, flush=True)
    of_spreads = np.array([error[1].mean() for error, _ in all_errors])
    print(f"{count} seeds, {found} disagreements")
    print(f"Spreads are off by {of_spreads.mean():.4f} +- {of_spreads.std() / count**0.5:.4f}")
    return found


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
