"""From files of catches and indices to an assessment, the best harvest rule, and its risk."""

import argparse
import json
import re
import shlex
import warnings
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import continuous
import impulsive as imp

try:
    import pandas as pd
except ImportError:
    raise SystemExit('This example needs pandas. In the clone: pip install ".[examples]"') from None

YEARS, DRAWS = 30, 4000
DOUBT = "The MSY is not known"
UNCERTAIN = "msy", "K", "shape", "stock_noise"


def synthetic_records():
    """A noisy stock with r = 0.4 and K = 1,000, fished down and eased, seen with 10 % error."""
    random, stock, rows = np.random.default_rng(0), 1000.0, []
    for year, rate in enumerate(np.interp(np.arange(30), [0, 14, 20, 29], [0.04, 0.35, 0.1, 0.12])):
        index, catch = 0.01 * stock * random.lognormal(0, 0.1), 0
        for shock in random.lognormal(0, 0.08 / np.sqrt(12), 12):
            catch += rate * stock / 12
            stock = (stock + (0.4 * (1 - stock / 1000) - rate) * stock / 12) * shock
        rows.append((1991 + year, catch * random.lognormal(0, 0.05), index))
    return pd.DataFrame(rows, columns=["year", "catch", "index"])


def read(given):
    columns = {part: vars(given)[part] for part in ("year", "catch", "index") if vars(given)[part]}
    if len(columns.get("index", [])) == 1:
        columns["index"] = columns["index"][0]
    table = continuous.read_records(
        given.files, columns, decimal=given.decimal, stock=given.stock, sheet=given.sheet
    )
    for part, heading in table.attrs["columns"].items():
        print(f"The {part} is read from {heading!r}.")
    return table


def assess(table, given):
    indices = table["index"] if "index" in table else table.drop(columns=["year", "catch"])
    priors = {"initial": stats.lognorm(0.05)} if given.initial == "K" else {}
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", UserWarning)
        fit = continuous.fit_production(
            table["year"],
            table["catch"],
            indices,
            shape=given.shape,
            priors=priors,
            timing=given.timing,
        )
    for doubt in (str(warning.message) for warning in raised):
        if doubt not in fit.message:
            print(doubt)
    if DOUBT in fit.message or not fit.success:
        raise ValueError(
            f"These records do not determine the stock, so give no advice: {fit.message}"
        )
    return fit


def plausible_stocks(fit, seed):
    """The parameters and the present stock, drawn together, for their errors are correlated."""
    names = [name for name in UNCERTAIN if name in fit.params]

    def sums_of_logs(t, y, p):
        logs = jnp.array([*(jnp.log(p[name]) for name in names), y[0] + jnp.log(p["K"])])
        return logs[:, None] + logs

    # The variances of the sums of pairs give the covariances.
    sums = fit.estimate_path(sums_of_logs)
    means, variances = np.diag(sums.value[-1]) / 2, np.nan_to_num(sums.stderr[-1]) ** 2
    alone = np.diag(variances) / 4
    covariance = (variances - alone - alone[:, None]) / 2
    logs = np.random.default_rng(seed).multivariate_normal(means, covariance, DRAWS)
    draws = dict(zip([*names, "now"], np.exp(logs.T), strict=True))
    if "shape" in draws:
        draws["shape"] = np.clip(draws["shape"], 0.02, 10)  # the range that the fit searched
    return draws


def grown(B, p, years):
    """Pella and Tomlinson's growth, in closed form."""
    excess = p["shape"] - 1 + 1e-100  # which gives Fox's limit at a shape of 1
    r = p["shape"] * p["msy"] / p["K"] * jnp.exp(jnp.log1p(excess) / excess)
    gap = jnp.expm1(-excess * jnp.log(jnp.maximum(B / p["K"], 1e-9)))
    return (B > 0) * p["K"] * jnp.exp(-jnp.log1p(gap * jnp.exp(-r * years)) / excess)


def fishery(fit, given):
    """At each year's end the manager sees the stock, and takes a share or a quota of it."""

    def luck(t, B, p, rng):
        """The fitted noise over a year, or else the bad years that were asked for."""
        if given.bad is not None:
            return 1 - given.loss * rng.binomial(1, given.bad)
        return rng.lognormal(-(p["stock_noise"] ** 2) / 2, p["stock_noise"])

    catch = lambda t, B, p: jnp.minimum(p["E"] * B + p["quota"], B)
    year = lambda t, B, p, luck: grown(luck * grown(B, p, 0.5), p, 0.5)
    jumps = [
        imp.Jump(imp.At([0]), lambda t, B, p: p["now"]),
        imp.Jump(imp.Every(1), lambda t, B, p: B - catch(t, B, p), payoff=catch),
        imp.Jump(imp.Every(1, start=0.5), year, draw=luck),
    ]
    fitted = {name: fit.system.params[name] for name in UNCERTAIN}
    return imp.System(None, jumps, fitted | {"now": 0, "E": 0, "quota": 0})


def advise(table, given):
    fit = assess(table, given)
    print(fit)
    stocks, K = plausible_stocks(fit, given.seed), fit.params["K"]
    if given.bad is None:
        print(f"The future has the fitted noise, {fit.params['stock_noise']:.2g} a year.")
    else:
        print(f"Bad years have a chance of {given.bad:g}, and kill {given.loss:g} of the stock.")

    stock, shares, grid = fishery(fit, given), np.linspace(0, 1, 101), np.linspace(0, 1.5 * K, 61)
    rule = imp.best_rule(stock, {"E": shares}, grid, discount=given.discount, n=1000)
    print(f"The best rule leaves {K * (1 - rule(K)['E']):.4g}, and takes nothing under that.")
    policies = {
        "best rule": rule.system,
        "constant effort": stock.replace(E=-np.expm1(-fit.msy_fishing)),
        "constant catch": stock.replace(quota=fit.msy),
    }

    figure, (above, below) = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
    continuous.plot_fit(fit, ax=above[0])
    continuous.plot_kobe(fit, ax=above[1])
    imp.plot.rule(rule, ax=above[2]).set(xlabel="stock seen", ylabel="share to take")
    print(f"The effort and the catch are those of the MSY. Over {YEARS} years:")
    print(f"{'':<16}{'yearly catch':>14}{f'chance under {given.floor:g} K':>22}")
    advice, years = {}, np.arange(YEARS + 1)
    for ax, (name, policy) in zip(below, policies.items(), strict=True):
        runs = imp.ensemble(policy, (0, YEARS), K, draws=stocks, seed=given.seed, t_eval=years)
        risk = np.mean(runs.ys[:, 1:].min(1) < given.floor * stocks["K"])
        advice[name] = runs.mean(lambda run: run.payoff / YEARS), risk
        print(f"{name:<16}{advice[name][0]:>14.6g}{risk:>22.1%}")
        imp.plot.fan(runs, ax=ax).axhline(given.floor * K, color="k", linestyle="--", linewidth=1)
        ax.set(title=f"{name}: a risk of {risk:.0%}", xlabel="year", ylabel="stock left")
    top = max(K, *(ax.get_ylim()[1] for ax in below))
    plt.setp(below, ylim=(0, top))
    figure.suptitle(" and ".join(given.files) or "Synthetic records", parse_math=False)
    figure.savefig(given.figure)
    return fit, rule, advice


def with_flags(message):
    """The library's errors name its arguments, which here are flags."""
    listed = lambda found: f"--index {shlex.join(json.loads(found[1]))}"
    message = re.sub(r'columns=\{"index": (\[.*?\])\}', listed, message)
    message = re.sub(r'columns=\{"(\w+)": \.\.\.\}', r"--\1 HEADING", message)
    message = message.replace("shape=2 or a prior for it", "--shape 2")
    message = re.sub(r"^(shape|timing) must", r"--\1 must", message)
    return re.sub(
        r"\b(decimal|stock|sheet)=(\"?)", lambda x: f"--{x[1]}{' ' * len(x[2])}{x[2]}", message
    )


parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
)
parser.add_argument("files", nargs="*", help="CSV or Excel, with years, catches and indices")
for name in "year", "catch":
    parser.add_argument(f"--{name}", help=f"the heading of the {name}, if it is not a usual one")
parser.add_argument("--index", nargs="+", action="extend", help="likewise, of one index or several")
parser.add_argument("--decimal", choices=".,", help="the decimal mark, if the file leaves a doubt")
parser.add_argument("--stock", help="which to read, if the file has several")
parser.add_argument("--sheet", help="which to read, if the workbook has several")
parser.add_argument("--initial", choices=["K", "free"], default="free", help="the first stock")
parser.add_argument("--shape", type=float, help="of the growth curve, if known: 2 is logistic")
parser.add_argument(
    "--timing", type=float, default=0, help="of the indices, as a share of the year"
)
parser.add_argument("--floor", type=float, default=0.2, help="depletion, as a share of K")
parser.add_argument("--discount", type=float, default=0.03, help="a yearly rate")
parser.add_argument("--bad", type=float, help="chance of a bad year, in place of the fitted noise")
parser.add_argument("--loss", type=float, help="share that dies in one; 0.3 if only --bad is given")
parser.add_argument("--seed", type=int, default=0, help="of the random draws")
parser.add_argument("--figure", default="catch_to_policy.png", help="where to save the figure")

if __name__ == "__main__":
    given = parser.parse_intermixed_args()
    while len(given.index or []) > 1 and Path(given.index[-1]).is_file():
        given.files = [given.index.pop(), *given.files]  # as in: --index CPUE records.csv
    if given.bad is not None or given.loss is not None:
        given.bad = 0.1 if given.bad is None else given.bad
        given.loss = 0.3 if given.loss is None else given.loss
    if not all(0 <= (share or 0) < 1 for share in (given.floor, given.bad, given.loss)):
        parser.error("--floor, --bad and --loss must be in [0, 1).")
    try:
        if not given.files:
            print("No file was given, so these records are synthetic.")
        table = read(given) if given.files else synthetic_records()
        fit, rule, advice = advise(table, given)
    except (OSError, ValueError, ImportError) as error:
        parser.exit(1, f"{with_flags(str(error))}\n")
