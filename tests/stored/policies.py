"""Random runs, rules and plans, for `keep.py`."""

import jax.numpy as jnp
import numpy as np

import impulsive as imp


def results():
    def of_every_kind(t, x, p, rng):
        k, total = p["k"], rng.choice(2, p=jnp.array([p["k"] / 2, 1 - p["k"] / 2]))
        total += rng.uniform(0, k) + rng.exponential(k) + rng.gamma(k) + rng.beta(k, 2)
        total += rng.poisson(k) + rng.binomial(3, k / 2) + rng.integers(3) + rng.lognormal(0, k)
        return total + rng.multivariate_normal(np.zeros(2), k * np.eye(2)).sum()

    dose = imp.Jump(imp.Every(1), lambda t, x, p, z: x + z, draw=lambda t, x, p, rng: rng.normal())
    noisy = imp.System(lambda t, x, p: -p["k"] * x, dose, {"k": 1.0}, noise=lambda t, x, p: 0.1)
    dosed = imp.System(
        lambda t, x, p: -1.0 * x,
        imp.Jump(dose.trigger, dose.effect, draw=of_every_kind),
        noisy.params,
    )
    take = imp.Jump(
        imp.Every(1), lambda t, x, p: (1 - p["E"]) * x, payoff=lambda t, x, p: p["E"] * x
    )
    stock = imp.System(lambda t, x, p: 0.8 * x * (1 - x), take, {"E": 0.1})
    rule = imp.best_rule(stock, {"E": np.linspace(0, 1, 51)}, np.linspace(0, 1, 41), discount=0.05)
    found = {
        "noisy solution": imp.solve(noisy, (0, 3), 1.0, seed=1, dense=True, t_eval=[0.5, 2.5]),
        "solution with draws": imp.solve(dosed, (0, 3), 1.0, seed=1, dense=True),
        "ensemble": imp.ensemble(noisy, (0, 3), 1.0, n=50, t_eval=[1, 2]),
        "rule": rule,
        "ruled system": rule.system,
    }
    if hasattr(imp, "best_plan"):
        mean = lambda system: imp.ensemble(system, (0, 0.5), 1.0, n=500).mean(
            lambda run: run.y_final
        )
        found["elasticities"] = imp.elasticities(mean, noisy)
        found["estimate"] = imp.invasion_rate(stock, 0.0)
        found["plan"] = imp.best_plan(stock, (0, 1.5), 1.0, {"E": (0, 0.5)})
    return found
