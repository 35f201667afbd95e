"""Fits of random systems, and an assessment."""

import numpy as np

import continuous
import impulsive as imp

TIMES, LEVELS = np.arange(1.0, 7), np.array([0.8, 2.3, 2.6, 4.4, 5.1, 5.7])
CATCHES = [60, 110, 150, 180, 190, 170, 120, 80, 60, 60, 70, 80]
INDEX = [10.2, 9.3, 8.9, 7.5, None, 5.7, 4.6, 4.7, 4.8, 5.6, 6.1, 6.4]


def results():
    walk = imp.System(lambda t, x, p: p["drift"], params={"drift": 0.5}, noise=lambda t, x, p: 0.4)
    given = walk, 0.0, TIMES, lambda t, x, p: x, LEVELS, {"drift": (-3, 3)}
    priors = {"r": lambda r: -(np.log(r / 0.4) ** 2)}
    stock = continuous.fit_production(range(2001, 2013), CATCHES, INDEX, shape=2, priors=priors)
    return {
        "laplace": imp.fit_state_space(*given, t0=0, sigma=0.3),
        "particle": imp.fit_state_space(*given, t0=0, sigma=0.3, method="particle"),
        "assessment": stock,
        "retrospective": stock.retrospective(1),
    }
