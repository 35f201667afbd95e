"""From catch records to a harvest policy, and the chance that it depletes the stock."""

import argparse
import warnings

import diffrax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import continuous
import impulsive as imp

HARVESTS, DRAWS = 30, 2000
DOUBT = "The MSY is not known"


def synthetic_records():
    """A stock with r = 0.4 and K = 1,000, fished down and then eased, seen with 10 % noise."""
    catches = np.interp(np.arange(30), [0, 12, 18, 29], [40, 170, 70, 80])
    stocks = [1000.0]
    for catch in catches[:-1]:
        stocks.append(imp.solve(continuous.Quota(0.4, 1000, catch), (0, 1), stocks[-1]).y_final)
    index = 0.01 * np.array(stocks) * np.random.default_rng(0).lognormal(0, 0.1, 30)
    return pd.DataFrame({"year": 1991 + np.arange(30), "catch": catches, "index": index})


def read_records(path):
    table = pd.read_csv(path).rename(columns=lambda name: name.strip().lower())
    if missing := {"year", "catch", "index"} - set(table.columns):
        raise ValueError(f"{path} needs columns year, catch and index; it lacks {sorted(missing)}.")
    return table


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


def cycle(system):
    # Within the bounds below the flow is not stiff, so the faster solver will do.
    return imp.periodic_orbit(system, [0.3, 0.3], solver=diffrax.Tsit5())


def design(fit, given):
    """The most profitable pulses with no reserve, and with one that guards the floor by itself."""
    r, cost, floor = fit.params["r"], given.cost, given.floor
    fishery = continuous.PulsedReserve("B", r, given.migration / r, m=0, E=0.2, s=1)
    profit = lambda system: cycle(system).mean_payoff - cost / system.params["s"]
    safe = lambda system: cycle(system.replace(E=1.0)).y0.sum() - floor
    pulses = {"s": (0.25, 10), "E": (0, 1)}
    policies = {
        "pulses": imp.maximize(profit, fishery, pulses),
        "pulses and a reserve": imp.maximize(
            profit, fishery, pulses | {"m": (0.02, 0.98)}, constraints=[safe]
        ),
    }
    for name, best in policies.items():
        if not best.success:
            raise ValueError(f"There is no design for {name}: {best.message}")
    return {name: best.system for name, best in policies.items()}


def present_stock(system):
    """After the last recorded catch, as a share of K. It is negative if they wiped it out."""
    p = system.params
    return imp.solve(system, (0, len(p["catches"])), p.get("B0", p["K"])).y_final / p["K"]


def draw_stocks(fit, random):
    """Parameters drawn from the fit, less those that could not have given the recorded catches."""
    best = np.array(list(fit.params.values()))
    logs = random.multivariate_normal(np.log(best), fit.covariance / np.outer(best, best), DRAWS)
    draws = dict(zip(fit.params, np.exp(logs.T), strict=True))
    draws["now"] = imp.sweep(present_stock, fit.system, draws, paired=True).values
    return {name: values[draws["now"] > 0] for name, values in draws.items()}


def left(p, k):
    """The share of the zone's stock that escapes harvest k, whose effort is off by a factor."""
    return (1 - p["E"]) ** p["error"][k]


IMPRECISE_HARVEST = imp.Jump(
    imp.Every("s"),
    lambda t, S, p, k: [S[0], left(p, k) * S[1]],
    payoff=lambda t, S, p, k: (1 - left(p, k)) * S[1],
    indexed=True,
)


def future(system):
    p = system.params
    start = [p["m"] * p["now"], (1 - p["m"]) * p["now"]]
    sol = imp.solve(system, (0, HARVESTS * p["s"]), start, max_events=HARVESTS)
    return {"lowest": sol.events.after.sum(1).min(), "catch": sol.payoff / sol.t_final}


def futures(policy, stocks, errors, migration):
    params = policy.params | {"now": 1.0, "error": np.ones(HARVESTS)}
    system = imp.System(policy.flow, [IMPRECISE_HARVEST], params)
    draws = {"r": stocks["r"], "gamma": migration / stocks["r"], "now": stocks["now"]}
    found = imp.sweep(future, system, draws | {"error": errors}, paired=True)
    if not found.ok.all():
        raise ValueError(f"{(~found.ok).sum()} draws failed to solve: the fit is too uncertain.")
    return found.values


def advise(table, given):
    fit = assess(table, given.initial)
    print(fit)
    random = np.random.default_rng(given.seed)
    stocks = draw_stocks(fit, random)
    errors = random.lognormal(0, given.error, (len(stocks["r"]), HARVESTS))
    print(f"{len(errors)} of {DRAWS} draws survive the recorded catches.", end=" ")
    print(f"{np.mean(stocks['now'] < given.floor):.1%} of those are under {given.floor:g} K now.")

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    continuous.plot_fit(fit, ax=axes[0])
    continuous.plot_kobe(fit, ax=axes[1])
    print(f"Risk is the chance that one of the next {HARVESTS} harvests leaves less than that.")
    print(f"{'':<22}{'s, years':>9}{'E':>7}{'m':>7}{'yearly catch':>14}{'risk':>8}")
    advice = {}
    for name, policy in design(fit, given).items():
        found = futures(policy, stocks, errors, given.migration)
        catch, risk = np.mean(stocks["K"] * found["catch"]), np.mean(found["lowest"] < given.floor)
        s, E, m = (policy.params[key] for key in "sEm")
        print(f"{name:<22}{s:>9.2f}{E:>7.3f}{m:>7.3f}{catch:>14.6g}{risk:>8.1%}")
        axes[2].ecdf(found["lowest"], label=name)
        advice[name] = policy, risk
    axes[2].axvline(given.floor, color="k", linestyle="--", linewidth=1, label="floor")
    axes[2].set(xlabel="lowest future stock, share of K", ylabel="chance of that or less")
    axes[2].set_ylim(0, 1.35)
    axes[2].set_yticks(np.linspace(0, 1, 6))
    axes[2].legend(loc="upper left", framealpha=1)
    figure.suptitle(given.csv or "Synthetic records")
    figure.savefig(given.figure)
    return fit, advice


parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
)
parser.add_argument("csv", nargs="?", help="with columns year, catch and index")
parser.add_argument("--initial", choices=["K", "free"], default="K", help="the first year's stock")
parser.add_argument("--floor", type=float, default=0.2, help="precautionary level, as a share of K")
parser.add_argument("--cost", type=float, default=0.002, help="of a harvest, as a share of K")
parser.add_argument("--migration", type=float, default=0.05, help="assumed, per year")
parser.add_argument("--error", type=float, default=0.4, help="s.d. of each harvest's log effort")
parser.add_argument("--seed", type=int, default=0, help="of the random draws")
parser.add_argument("--figure", default="catch_to_policy.png", help="where to save the figure")

if __name__ == "__main__":
    given = parser.parse_args()
    if not (0 <= given.floor < 1 and min(given.cost, given.migration, given.error) >= 0):
        parser.error("--floor must be in [0, 1), and --cost, --migration and --error 0 or more.")
    try:
        if given.csv is None:
            print("No file was given, so these records are synthetic.")
        fit, advice = advise(read_records(given.csv) if given.csv else synthetic_records(), given)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")
