"""Records of made-up stocks, simulated in NumPy with small steps."""

import numpy as np

STEPS = 50  # in a year


def simulated(seed, r=0.4, K=1000.0, noise=0.1, errors=(0.15,), timing=(0.0,), years=35):
    """A logistic stock that is fished down and then eased: years, catches, indices and its path."""
    random = np.random.default_rng(seed)
    peak = random.uniform(0.6, 0.95) * r
    plan = np.interp(np.arange(years), [0, 0.5 * years, 0.8 * years], [0.1 * r, peak, 0.35 * r])
    fishing = np.repeat(plan * random.lognormal(0, 0.1, years), STEPS)
    shocks = noise * random.normal(size=len(fishing)) / np.sqrt(STEPS)
    stock = [0.9 * K]
    for rate, shock in zip(fishing, shocks, strict=True):
        growth = r * (1 - stock[-1] / K) - rate - noise**2 / 2
        stock.append(stock[-1] * np.exp(growth / STEPS + shock))
    stock = np.array(stock)
    catches = (fishing * (stock[1:] + stock[:-1]) / 2).reshape(years, STEPS).mean(1)
    indices = [
        0.01 * stock[round(share * STEPS) :: STEPS][:years] * random.lognormal(0, error, years)
        for error, share in zip(errors, timing, strict=True)
    ]
    return 1990 + np.arange(years), catches * random.lognormal(0, 0.05, years), indices, stock
