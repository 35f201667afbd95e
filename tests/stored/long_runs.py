"""Long runs of large models and of models with lags, whose spectra are not yet worked out."""

import jax
import numpy as np

import impulsive as imp

RATES = np.linspace(1, 3, 45)


def results():
    rates = RATES.copy()
    dose = imp.Jump(imp.Every(1), lambda t, y, p: y + 1, payoff=lambda t, y, p: y.sum())
    decays = imp.System(lambda t, y, p: -rates * y, dose)
    filling = imp.System(lambda t, y, p: 1 - rates * y)
    stock = lambda t, x, p: p["r"] * x * (1 - imp.past(x, 0.7))
    take = imp.Jump(imp.Every(1), lambda t, x, p: 0.7 * x, payoff=lambda t, x, p: 0.3 * x)
    lagged = imp.System(stock, take, {"r": 1.0})
    orbit_at = lambda r: imp.periodic_orbit(lagged.replace(r=r), 0.5)
    return {
        "large orbit": imp.periodic_orbit(decays, np.ones(45)),
        "large orbit with leading": imp.periodic_orbit(decays, np.ones(45), leading=2),
        "large equilibrium": imp.equilibrium(filling, np.ones(45)),
        "large equilibrium with leading": imp.equilibrium(filling, np.ones(45), leading=2),
        "large attractor": imp.attractor(decays, np.ones(45), samples=2),
        "lagged orbit": orbit_at(1.0),
        "batch of lagged orbits": jax.vmap(orbit_at)(np.array([1.0, 1.1])),
        "lagged equilibrium": imp.equilibrium(imp.System(stock, params={"r": 1.0}), 0.5),
        "lagged attractor": imp.attractor(lagged, 0.5, samples=2),
    }
