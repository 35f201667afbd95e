"""One model, written in ways that must not change its answer."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import impulsive as imp
from tests.equivalence.parts import PARTS, Words

RAMPS = {
    "maximum": lambda x: jnp.maximum(x, 0),
    "where": lambda x: jnp.where(x > 0, x, 0),
    "abs": lambda x: (x + jnp.abs(x)) / 2,
    "relu": jax.nn.relu,
    "clip": lambda x: jnp.clip(x, 0, None),
}


class Form(NamedTuple):
    """The choices of spelling that need other compiled code."""

    ramp: str = "maximum"
    size: int = 0  # of the state, padded with cells that nothing reads
    idle_lag: bool = False
    idle_noise: bool = False
    clock_in_state: bool = False
    jit: bool = False


class Spelling(NamedTuple):
    form: Form = Form()
    units: float = 0.0  # the components are rescaled by powers of ten, up to this one
    tick: float = 1.0  # the model's time for each unit of the solver's
    origin: float = 0.0  # the model's time 0, on the solver's clock and in the model's unit
    span: float = 1.0  # times the span that is compared
    max_step: float = np.inf  # on the model's clock
    rtol: float = 1e-8

    def __str__(self):
        changed = lambda record: {
            name: x for name, x in record._asdict().items() if x != record._field_defaults[name]
        }
        return str(changed(self.form) | changed(self._replace(form=Form())))


# The sizes are just past those at which the library changes a method.
FORMS = [
    *(Form(ramp=name) for name in RAMPS if name != "maximum"),
    *(Form(size=size) for size in (8, 13, 33)),
    Form(size=501, jit=True),
    Form(idle_lag=True),
    Form(idle_noise=True),
    Form(clock_in_state=True),
    Form(jit=True),
]


def start_of(family):
    return {"x": 0.5, "q": 0.0} | {k: v for name in family for k, v in PARTS[name].start}


@cache
def system_of(family, form):
    """Its parameters are the parts' numbers, and the spelling's `tick`, `origin` and `units`."""
    names = list(start_of(family))

    def seen(t, y, p):
        """The time and the state, as the parts know them."""
        time = y["clock"] if form.clock_in_state else t * p["tick"] - p["origin"]
        return time, {name: y[name] / p["units"][name] for name in names}

    def terms(t, y, p):
        words = Words(RAMPS[form.ramp], lambda lag: lag / p["tick"])
        total = dict.fromkeys([*names, "payoff"], 0.0)
        for part in family:
            for name, rate in PARTS[part].rates(*seen(t, y, p), p, words).items():
                total[name] += p[f"{part}_on"] * p["tick"] * rate
        return total

    def flow(t, y, p):
        total = terms(t, y, p)
        rates = {name: total[name] * p["units"][name] for name in names}
        if form.idle_lag:
            rates["x"] += 0 * imp.past(y["x"], 0.3 / p["tick"])
        if form.clock_in_state:
            rates["clock"] = p["tick"]
        if "cells" in y:
            rates["cells"] = p["tick"] * (1 - y["cells"])
        return rates

    def jump_of(part, pulse):
        def effect(t, y, p):
            changed = pulse.effect(*seen(t, y, p), p)
            return y | {name: value * p["units"][name] for name, value in changed.items()}

        if pulse.period:
            trigger = imp.Every(
                lambda p: p[pulse.period] / p["tick"],
                start=lambda p: (p["origin"] + p[pulse.period]) / p["tick"],
            )
        else:
            guard = lambda t, y, p: pulse.guard(*seen(t, y, p), p)
            trigger = imp.When(guard, direction=pulse.direction)
        is_on = lambda t, y, p: p[f"{part}_on"] > 0
        return imp.Jump(trigger, effect, terminal=pulse.terminal, only_if=is_on)

    return imp.System(
        flow,
        [jump_of(part, PARTS[part].pulse) for part in family if PARTS[part].pulse],
        payoff_rate=lambda t, y, p: terms(t, y, p)["payoff"],
        noise=(lambda t, y, p: jax.tree.map(lambda x: 0 * x, y)) if form.idle_noise else None,
    )


class Answer(NamedTuple):
    """In the model's own units."""

    status: int
    values: np.ndarray  # a row for each time, and a column for each component
    payoff: float
    counts: np.ndarray


def arguments(family, numbers, spelling):
    """All the numbers of a solve."""
    start = start_of(family)
    powers = np.cos(1.0 + 2 * np.arange(len(start))) * spelling.units
    units = dict(zip(start, 10**powers, strict=True))
    y0 = {name: value * units[name] for name, value in start.items()}
    if spelling.form.clock_in_state:
        y0["clock"] = 0.0
    if spelling.form.size > len(y0):
        y0["cells"] = np.linspace(0.5, 1.5, spelling.form.size - len(y0))
    clock = lambda t: (spelling.origin + t) / spelling.tick
    return {
        "params": numbers | {"tick": spelling.tick, "origin": spelling.origin, "units": units},
        "t_span": (clock(0.0), clock(spelling.span * numbers["end"])),
        "y0": y0,
        "t_eval": clock(numbers["end"] * np.array([0.13, 0.57, 1.0])),
        "rtol": spelling.rtol,
        "max_step": spelling.max_step / spelling.tick,
    }


def solved(family, form, given, gradient="auto"):
    written = system_of(family, form)
    params = given["params"]
    system = imp.System(
        written.flow, written.jumps, params, payoff_rate=written.payoff_rate, noise=written.noise
    )
    options = {name: given[name] for name in ("t_span", "y0", "t_eval", "rtol", "max_step")}
    seed = 0 if form.idle_noise else None
    # The limit keeps a solve that creeps from holding up the search.
    solution = imp.solve(
        system, **options, seed=seed, gradient=gradient, throw=False, max_steps=2_000_000
    )
    stack = jnp.stack if isinstance(solution.payoff, jax.Array) else np.stack
    values = stack([solution.ys[name] / params["units"][name] for name in start_of(family)], 1)
    status = solution.status
    if not isinstance(status, jax.Array) and np.isfinite(values).all():
        # A stock that grows for ever may really overflow, late in a longer span.
        status = 0 if max(np.abs(x).max() for x in solution.y_final.values()) > 1e300 else status
    return Answer(status, values, solution.payoff, solution.counts)


_jitted = jax.jit(solved, static_argnums=(0, 1))


def answer(family, numbers, spelling):
    solve = _jitted if spelling.form.jit else solved
    return jax.tree.map(
        np.asarray, solve(family, spelling.form, arguments(family, numbers, spelling))
    )


def moved_numbers(family):
    return [name for part in family for name in PARTS[part].moved]


@cache
def _jacobian(family, form, gradient):
    def of(moved, given):
        params = given["params"] | dict(zip(moved_numbers(family), moved, strict=True))
        found = solved(family, form, given | {"params": params}, gradient)
        return jnp.append(found.values[-1], found.payoff)

    def mapped_rows(moved, given):
        values, pull = jax.vjp(lambda moved: of(moved, given), moved)
        return jax.lax.map(lambda row: pull(row)[0], jnp.eye(len(values)))

    return jax.jit(jax.jacfwd(of) if gradient == "forward" else mapped_rows)


def slopes(family, numbers, spelling, gradient="forward"):
    """Of the last values and the payoff, with a column for each of `moved_numbers`."""
    moved = np.array([numbers[name] for name in moved_numbers(family)])
    jacobian = _jacobian(family, spelling.form, gradient)
    return np.asarray(jacobian(moved, arguments(family, numbers, spelling)))
