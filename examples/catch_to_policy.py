"""From a file of catches to the best harvest rule under bad years, and the risk that it runs."""

import argparse
import warnings

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import continuous
import impulsive as imp

YEARS, DRAWS = 30, 4000
DOUBT = "The MSY is not known"


def synthetic_records():
    """A stock with r = 0.4 and K = 1,000, fished down and then eased, seen with 10 % noise."""
    catches = np.interp(np.arange(30), [0, 12, 18, 29], [40, 170, 70, 80])
    stocks = [1000.0]
    for catch in catches[:-1]:
        stocks.append(imp.solve(continuous.Quota(0.4, 1000, catch), (0, 1), stocks[-1]).y_final)
    index = 0.01 * np.array(stocks) * np.random.default_rng(0).lognormal(0, 0.1, 30)
    return pd.DataFrame({"year": 1991 + np.arange(30), "catch": catches, "index": index})


def assess(table, initial):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", DOUBT)  # the fit's message says it too
        fit = continuous.fit_schaefer(
            table["year"], table["catch"], table["index"], initial=initial
        )
    if np.isfinite(fit.covariance).all() and DOUBT not in fit.message:
        return fit
    if initial == "K":
        print(f"From an unfished start: {fit.message} Estimating the first stock as well.")
        return assess(table, "free")
    raise ValueError(f"These records do not determine the stock, so give no advice: {fit.message}")


def present_stock(system):
    """After the last recorded catch. It is negative if they wiped it out."""
    p = system.params
    return imp.solve(system, (0, len(p["catches"])), p.get("B0", p["K"])).y_final


def plausible_stocks(fit, seed):
    """Parameters drawn from the fit, less those that could not have given the recorded catches."""
    best, random = np.array(list(fit.params.values())), np.random.default_rng(seed)
    logs = random.multivariate_normal(np.log(best), fit.covariance / np.outer(best, best), DRAWS)
    draws = dict(zip(fit.params, np.exp(logs.T), strict=True))
    now = imp.sweep(present_stock, fit.system, draws, paired=True).values
    return {"r": draws["r"][now > 0], "K": draws["K"][now > 0], "now": now[now > 0]}


def fishery(fit, given):
    """At each year's end the manager sees the stock, and takes a share or a quota of it."""
    catch = lambda t, B, p: jnp.minimum(p["E"] * B + p["quota"], B)
    bad_year = imp.Jump(
        imp.Every(1, start=0.5),
        lambda t, B, p, is_bad: B * (1 - given.loss * is_bad),
        draw=lambda t, B, p, rng: rng.binomial(1, given.bad),
    )
    jumps = [
        imp.Jump(imp.At([0]), lambda t, B, p: p["now"]),
        imp.Jump(imp.Every(1), lambda t, B, p: B - catch(t, B, p), payoff=catch),
        bad_year,
    ]
    params = {"r": fit.params["r"], "K": fit.params["K"], "now": 0, "E": 0, "quota": 0}
    return imp.System(lambda t, B, p: p["r"] * B * (1 - B / p["K"]), jumps, params)


def advise(table, given):
    fit = assess(table, given.initial)
    print(fit)
    stocks, (r, K) = plausible_stocks(fit, given.seed), (fit.params[name] for name in "rK")
    print(f"{len(stocks['r'])} of {DRAWS} draws survive the recorded catches.")

    stock, shares, grid = fishery(fit, given), np.linspace(0, 1, 101), np.linspace(0, 1.5 * K, 61)
    rule = imp.best_rule(stock, {"E": shares}, grid, discount=given.discount, n=1000)
    print(f"The best rule leaves {K * (1 - rule(K)['E']):.4g}, and takes nothing under that.")
    policies = {
        "best rule": rule.system,
        "constant effort": stock.replace(E=-np.expm1(-r / 2)),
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
        ax.set_ylim(0, K)
    figure.suptitle(given.file or "Synthetic records")
    figure.savefig(given.figure)
    return fit, rule, advice


parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
)
parser.add_argument("file", nargs="?", help="CSV or Excel, with a year, a catch and an index")
for name in "year", "catch", "index":
    parser.add_argument(f"--{name}", help=f"the heading of the {name}, if it is not a usual one")
parser.add_argument("--decimal", choices=".,", help="the decimal mark, if the file leaves a doubt")
parser.add_argument("--initial", choices=["K", "free"], default="K", help="the first year's stock")
parser.add_argument("--floor", type=float, default=0.2, help="depletion, as a share of K")
parser.add_argument("--discount", type=float, default=0.03, help="a yearly rate")
parser.add_argument("--bad", type=float, default=0.1, help="assumed chance of a bad year")
parser.add_argument("--loss", type=float, default=0.3, help="assumed share that dies in one")
parser.add_argument("--seed", type=int, default=0, help="of the random draws")
parser.add_argument("--figure", default="catch_to_policy.png", help="where to save the figure")

if __name__ == "__main__":
    given = parser.parse_args()
    if not all(0 <= share < 1 for share in (given.floor, given.bad, given.loss)):
        parser.error("--floor, --bad and --loss must be in [0, 1).")
    headings = {name: vars(given)[name] for name in ("year", "catch", "index") if vars(given)[name]}
    try:
        if given.file is None:
            print("No file was given, so these records are synthetic.")
            table = synthetic_records()
        else:
            table = continuous.read_records(given.file, headings, decimal=given.decimal)
        fit, rule, advice = advise(table, given)
    except (OSError, ValueError, ImportError) as error:
        parser.exit(1, f"{error}\n")
