"""One of each kind of thing that users store, for `keep.py`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import continuous
import impulsive as imp
from impulsive import models

YEARS = np.arange(12)


def systems():
    class Lake(imp.System):
        ranges = {"r": "(0, inf)"}  # noqa: RUF012

    jumps = [
        imp.Jump(imp.Every("s"), lambda t, y, p: y / 2, payoff=lambda t, y, p: y / 2, name="net"),
        imp.Jump(imp.At([0.25]), lambda t, y, p: y + 1, delay=0.25),
        imp.Jump(imp.When(lambda t, y, p: y - 100, direction=1), terminal=True),
        imp.Jump(imp.WhenEach(lambda t, y, p: y - np.array([200, 300]))),
    ]
    refuge = models.Refugium(3.0, 0.5, 0.2, season=(2, 1))
    return {
        "Lake": (Lake(lambda t, y, p: p["r"] * y, jumps, {"r": 1.0, "s": 1.0}), 1.0),
        "PulseLogistic": (models.PulseLogistic(1.0, 2.0, 0.3, 1.0), 0.5),
        "Refugium": (refuge, 0.5),
        "TrialAndError": (own := models.TrialAndError(refuge), own.start(0.5)),
        "TrialAndError with a gain": (own := models.TrialAndError(refuge, gain=1), own.start(0.5)),
        "Leslie": (models.Leslie(models.leslie_matrix([0, 2], [0.6]), 0.1), np.ones(2)),
        "ThresholdHarvest": (models.ThresholdHarvest([0, 4], [0.6], [1, 2], 1, 1, 1), np.ones(2)),
        "Malthus": (continuous.Malthus(0.3, 0.1), 1.0),
        "Logistic": (continuous.Logistic(1.0, 2.0), 0.5),
        "Schaefer": (continuous.Schaefer(1.0, 2.0, 1.0, 0.2), 0.5),
        "Quota": (continuous.Quota(1.0, 2.0, 0.1), 0.5),
        "ReserveA": (continuous.ReserveA(1.0, 0.5, 0.3, 0.2), np.array([0.1, 0.2])),
        "ReserveB": (continuous.ReserveB(1.0, 0.5, 0.3, 0.2), np.array([0.1, 0.2])),
        "PulsedReserve": (continuous.PulsedReserve("A", 1, 0.5, 0.3, 0.2, 1), np.array([0.1, 0.2])),
    }


def answers():
    lake, pulse = systems()["Lake"][0], models.PulseLogistic(1.0, 2.0, 0.3, 1.0)
    logistic = continuous.Logistic(1.0, 2.0)
    halved = imp.Jump(imp.When(lambda t, y, p: y - 1, direction=1), lambda t, y, p: y / 2)
    traced = lambda system: imp.solve(system, (0, 2.5), 1.0, dense=True, max_events=5)
    stuck = lambda t, y, p: jnp.array([-jnp.sign(y[0]), jnp.where(y[1] == 9, 0, 1)])
    line = imp.System(None, params={"a": 1.0})
    catches, stock = np.repeat([150.0, 30.0], 6), [1000.0]
    for catch in catches[:-1]:
        stock.append(stock[-1] * (1.4 - 0.4 * stock[-1] / 1000) - catch)
    index = np.array(stock) * (1 + 0.01 * np.cos(3 * YEARS))
    return {
        "solution": imp.solve(lake, (0, 2.5), 1.0, dense=True),
        "traced solution": jax.jit(traced)(lake),
        "switching solution": imp.solve(imp.System(stuck), (0, 3), [1.0, 2.0], dense=True),
        "stiff solution": imp.solve(logistic, (0, 2), 0.5, dense=True, solver=diffrax.Kvaerno5()),
        "backward solution": imp.solve(logistic, (2, 0), 1.0, dense=True),
        "orbit": imp.periodic_orbit(pulse, 1.0),
        "free orbit": imp.periodic_orbit(imp.System(lambda t, y, p: y, [halved]), 0.6),
        "equilibrium": imp.equilibrium(logistic, 1.0),
        "attractor": imp.attractor(pulse, 1.0),
        "branch": imp.continuation(logistic, "K", (1.5, 2.5), 1.0),
        "sweep": imp.sweep(lambda system: system.params["a"] ** 2, line, {"a": [1, 2, 3]}),
        "optimum": imp.maximize(lambda s: -((s.params["a"] - 2) ** 2), line, {"a": (0, 5)}),
        "fit": imp.fit(lambda s: s.params["a"] + np.zeros(3), line, [1, 2, 6], {"a": (-20, 20)}),
        "fit of two series": imp.fit(
            lambda s: {"x": s.params["a"] + np.zeros(2), "y": s.params["a"] + np.zeros(2)},
            line,
            {"x": [1, 3], "y": [0, 4]},
            {"a": (-20, 20)},
        ),
        "stock fit": continuous.fit_schaefer(YEARS, catches, index, removal="discrete"),
        "pulse stock fit": continuous.fit_schaefer(YEARS, catches, index, removal="pulse"),
        "harvest plan": models.best_harvest(models.leslie_matrix([0, 2], [0.6]), counted="before"),
        "recaptures": models.estimate_from_recaptures(100, 50, 10, 60, 8),
    }


def results():
    solved = lambda system, y0: (system, y0, imp.solve(system, (0, 2.5), y0).y_final)
    return {name: solved(*pair) for name, pair in systems().items()} | answers()
