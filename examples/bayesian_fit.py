"""A Bayesian fit with NumPyro, whose posterior feeds a forecast. Install it with ".[bayes]"."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS

import impulsive as imp

START, YEARS = 20.0, np.arange(1, 16)
stock = imp.System(
    lambda t, x, p: p["r"] * x * (1 - x / p["K"]),
    [imp.Jump(imp.Every(1), lambda t, x, p: 0.75 * x)],
    {"r": 0.7, "K": 200},
)
truth = imp.solve(stock, (0, 15), START, t_eval=YEARS).ys
surveys = truth * np.random.default_rng(0).lognormal(0, 0.1, len(YEARS))  # made-up data


def model():
    r = numpyro.sample("r", distributions.LogNormal(np.log(0.5), 0.5))
    K = numpyro.sample("K", distributions.LogNormal(np.log(150), 0.5))
    predicted = imp.solve(stock.replace(r=r, K=K), (0, 15), START, t_eval=YEARS).ys
    numpyro.sample("surveys", distributions.LogNormal(jnp.log(predicted), 0.1), obs=surveys)


sampler = MCMC(NUTS(model), num_warmup=500, num_samples=2000, progress_bar=False)
sampler.run(jax.random.key(0))
sampler.print_summary()
posterior = sampler.get_samples()

runs = imp.ensemble(stock, (0, 25), START, draws=posterior, t_eval=np.arange(26))
print(
    "The stock in year 25, with a 90 % interval:",
    runs.quantile(lambda run: run.y_final, [0.05, 0.5, 0.95]),
)

figure, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
ax.plot(YEARS, surveys, "k.", label="surveys")
imp.plot.fan(runs, ax=ax).set(xlabel="year", ylabel="stock after the harvest")
figure.savefig("bayesian_fit.png")
