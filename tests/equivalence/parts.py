"""The parts from which seeded, awkward models are put together.

Each part adds terms to the rates of named components, and has a number called `<part>_on` that
turns it off at 0. A model is then shrunk by changing numbers alone, with no compiling.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive import past

TURN = 2 * np.pi


class Pulse(NamedTuple):
    """A jump, in the model's own units. It has a period's name or a guard."""

    effect: Callable  # returns the components that it changes
    period: str | None = None
    guard: Callable | None = None
    direction: int = 0
    terminal: bool = False


class Part(NamedTuple):
    draw: Callable  # its numbers, from a generator
    rates: Callable = lambda t, y, p, words: {}  # "payoff" is the payoff rate
    start: tuple = ()  # the components that it brings, with their first values
    pulse: Pulse | None = None
    moved: tuple = ()  # the numbers in which derivatives are compared


class Words(NamedTuple):
    """What a part must say through its spelling."""

    ramp: Callable  # max(x, 0)
    lag: Callable  # a lag in the spelling's own unit of time

    def past(self, value, lag):
        return past(value, self.lag(lag))


def spread(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def exchanged(t, y, p, words):
    flux = p["out"] * y["x"] - p["back"] * y["z"]
    return {"x": -flux, "z": flux}


def window(t, y, p, words):
    share = t / p["year"] % 1
    opens = jax.nn.sigmoid((share - p["opens"]) / p["edge"])
    closes = jax.nn.sigmoid((p["opens"] + 6 * p["edge"] - share) / p["edge"])
    return {"q": opens * closes}


def chain(t, y, p, words):
    return {
        "a": p["feed"] * (1 - y["a"]),
        "b": y["a"] - y["b"],
        "c": y["b"] - y["c"],
        "w": words.past(y["c"], p["chain_lag"]) ** 1.5,
    }


KNOTS = np.linspace(0, 200, 81)

PARTS = {
    # Slow, as often as not.
    "growth": Part(
        lambda rng: {"r": spread(rng, 1e-4, 1.5) if rng.random() < 0.5 else rng.uniform(0.3, 1.2)},
        lambda t, y, p, words: {"x": p["r"] * y["x"] * (1 - y["x"]), "payoff": 1e-3 * y["x"]},
        moved=("r",),
    ),
    "drift": Part(
        lambda rng: {"speed": spread(rng, 1e-6, 1)},
        lambda t, y, p, words: {"q": p["speed"]},
    ),
    "exchange": Part(
        lambda rng: {"out": spread(rng, 1e-3, 30), "back": spread(rng, 1e-3, 30)},
        exchanged,
        start=(("z", 0.0),),
        moved=("out",),
    ),
    "rarity": Part(
        lambda rng: {"invasion": rng.uniform(-1, 1)},
        lambda t, y, p, words: {"rare": p["invasion"] * y["x"] * y["rare"]},
        start=(("rare", 1e-30),),
    ),
    "wet_season": Part(
        lambda rng: {"rain": spread(rng, 0.01, 0.3), "dry": rng.uniform(-0.3, 0.98)},
        lambda t, y, p, words: {
            "x": p["rain"] * y["x"] * words.ramp(jnp.sin(TURN * t / p["year"]) - p["dry"])
        },
        moved=("dry",),
    ),
    "market": Part(
        lambda rng: {"floor": rng.uniform(0, 0.99)},
        lambda t, y, p, words: {
            "payoff": y["x"] * words.ramp(jnp.cos(TURN * t / p["year"] + 2) - p["floor"])
        },
        moved=("floor",),
    ),
    "bloom": Part(
        lambda rng: {"sharpness": spread(rng, 5, 5000), "peak": rng.uniform(0, TURN)},
        lambda t, y, p, words: {
            "q": jnp.exp(p["sharpness"] * (jnp.cos(TURN * t / p["year"] - p["peak"]) - 1))
        },
        moved=("sharpness",),
    ),
    "spawning": Part(
        lambda rng: {"day": rng.uniform(0.3, 0.7), "width": spread(rng, 1e-3, 0.03)},
        lambda t, y, p, words: {
            "q": y["x"] * jnp.exp(-(((t / p["year"] % 1 - p["day"]) / p["width"]) ** 2) / 2)
        },
        moved=("width",),
    ),
    "window": Part(
        lambda rng: {"opens": rng.uniform(0.3, 0.6), "edge": spread(rng, 3e-4, 0.01)},
        window,
        moved=("edge",),
    ),
    "crowding": Part(
        lambda rng: {"toll": spread(rng, 0.1, 10), "crowd": rng.choice([0.5, rng.uniform(0.3, 1)])},
        lambda t, y, p, words: {"x": -p["toll"] * words.ramp(y["x"] - p["crowd"])},
        moved=("toll",),
    ),
    "ceiling": Part(
        lambda rng: {"inflow": rng.uniform(0.05, 0.2), "limit": rng.uniform(0.6, 1.1)},
        lambda t, y, p, words: {"x": p["inflow"] - jnp.where(y["x"] > p["limit"], 2.0, 0.0)},
        moved=("limit",),
    ),
    "weather": Part(
        lambda rng: {"table": rng.uniform(0, 0.2, len(KNOTS)) * (rng.random(len(KNOTS)) < 0.3)},
        lambda t, y, p, words: {"x": -jnp.interp(t, KNOTS, p["table"]) * y["x"]},
    ),
    "harvest": Part(
        lambda rng: {"s": rng.uniform(0.7, 3), "kept": rng.uniform(0.7, 0.99)},
        pulse=Pulse(lambda t, y, p: {"x": p["kept"] * y["x"]}, period="s"),
        moved=("s",),
    ),
    "cull": Part(
        lambda rng: {"level": rng.uniform(0.52, 0.9), "spared": rng.uniform(0.3, 0.9)},
        pulse=Pulse(
            lambda t, y, p: {"x": p["spared"] * y["x"]},
            guard=lambda t, y, p: y["x"] - p["level"],
            direction=1,
        ),
        moved=("level",),
    ),
    # The guard starts on zero, at rest, and never returns to it.
    "newcomer": Part(
        lambda rng: {"fading": spread(rng, 0.1, 3), "loss": spread(rng, 0.1, 3)},
        lambda t, y, p, words: {"u": 1 - y["v"] - p["loss"] * y["u"], "v": -p["fading"] * y["v"]},
        start=(("u", 0.0), ("v", 1.0)),
        pulse=Pulse(lambda t, y, p: {}, guard=lambda t, y, p: y["u"], direction=-1, terminal=True),
    ),
    "maturation": Part(
        lambda rng: {"lag": rng.uniform(0.2, 1.1), "feedback": rng.uniform(0.3, 1)},
        lambda t, y, p, words: {"x": p["feedback"] * y["x"] * (1 - words.past(y["x"], p["lag"]))},
        moved=("lag",),
    ),
    "reform": Part(
        lambda rng: {"old": rng.uniform(0.1, 3), "new": rng.uniform(0.1, 3), "date": 4.321},
        lambda t, y, p, words: {
            "q": words.past(y["x"], jnp.where(t < p["date"], p["old"], p["new"]))
        },
        moved=("date", "new"),
    ),
    "stunting": Part(
        lambda rng: {"delay": rng.uniform(0.3, 0.8), "stunting": rng.uniform(0.05, 0.4)},
        lambda t, y, p, words: {
            "x": y["x"] * (1 - words.past(y["x"], p["delay"] * (1 + p["stunting"] * y["x"])))
        },
        moved=("delay",),
    ),
    "chain": Part(
        lambda rng: {"feed": spread(rng, 0.1, 3), "chain_lag": rng.uniform(0.1, 1)},
        chain,
        start=(("a", 0.0), ("b", 0.0), ("c", 0.0), ("w", 0.0)),
        moved=("feed",),
    ),
}

# Each is compiled once for each spelling, and then takes any numbers.
FAMILIES = [
    ("growth", "wet_season", "rarity"),
    ("growth", "market", "exchange", "drift"),
    ("growth", "bloom", "cull"),
    ("growth", "spawning", "harvest", "weather"),
    ("exchange", "window", "crowding"),
    ("growth", "ceiling", "wet_season", "harvest"),
    ("growth", "newcomer", "crowding"),
    ("maturation", "ceiling"),
    ("growth", "reform", "harvest"),
    ("stunting", "harvest", "market"),
    ("growth", "chain", "bloom"),
    ("maturation", "crowding", "cull", "rarity"),
]
