"""Fitting a Schaefer stock to catch records and an index of abundance."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from continuous._records import Records, checked_records
from impulsive import Every, Fit, Jump, System, fit, solve, sweep

VAGUE = 100  # an interval whose ends are this many times apart says nothing


def _growth(t: Array, B: Array, p: Any) -> Array:
    # A trial stock that the catches wipe out goes on below zero, gently, and is then rejected.
    return p["r"] * B * (1 - jnp.maximum(B, 0) / p["K"])


def _catch(year: Array, p: Any) -> Array:
    """The catch in the year that starts at this time; 0 once the records end."""
    return jnp.where(year < len(p["catches"]), jnp.asarray(p["catches"])[year.astype(int)], 0)


def _pulse(t: Array, B: Array, p: Any) -> Array:
    return B - _catch(jnp.round(t) - 1, p)


_REMOVALS = {
    "continuous": (lambda t, B, p: _growth(t, B, p) - _catch(jnp.floor(t), p), Jump(Every(1))),
    "pulse": (_growth, Jump(Every(1), _pulse)),
    "discrete": (None, Jump(Every(1), lambda t, B, p: _pulse(t, B, p) + _growth(t, B, p))),
}


@dataclass(frozen=True, eq=False, repr=False)
class StockFit(Fit):
    """The result of `fit_schaefer`: a `Fit` of r, K and perhaps B0, and what follows from it.

    Its `system` counts time in years from the first one.

    Attributes
    ----------
    q : float
        The index per unit of stock.
    msy : float
        The maximum sustainable yield: r K/4, or K tanh(r/4) for a yearly pulse.
    years, catches, index : arrays
        The records, in order.
    stock, harvest_rate : arrays
        The stock at the start of each year, and that year's catch as a share of it.
    relative_stock, relative_harvest_rate : arrays
        The same over their levels at the MSY: B/B_MSY and F/F_MSY.
    intervals : dict
        `(low, high)` for each parameter, "q" and "msy", and for each year of "stock",
        "relative_stock" and "relative_harvest_rate". NaN if a parameter is at a bound.
    level : float
        Their confidence level.
    """

    q: float
    msy: float
    years: np.ndarray
    catches: np.ndarray
    index: np.ndarray
    stock: np.ndarray
    harvest_rate: np.ndarray
    relative_stock: np.ndarray
    relative_harvest_rate: np.ndarray
    intervals: dict[str, tuple[Any, Any]]
    level: float

    def __repr__(self) -> str:
        rows: list[Any] = [
            (name, value, *self.intervals[name]) for name, value in self.params.items()
        ]
        rows += [("q", self.q, *self.intervals["q"]), ("msy", self.msy, *self.intervals["msy"])]
        for label, name in ("B/B_MSY", "relative_stock"), ("F/F_MSY", "relative_harvest_rate"):
            series = (getattr(self, name), *self.intervals[name])
            rows.append((f"{label} in {self.years[-1]}", *(values[-1] for values in series)))
        lines = [f"  {row[0]:<16} {row[1]:<12.6g} ({row[2]:.4g}, {row[3]:.4g})" for row in rows]
        lines[-3:] = [line + "  not known" * bool(_doubt(self)) for line in lines[-3:]]
        head = f"StockFit, with {100 * self.level:g} % intervals: {self.message}"
        return "\n".join([head, *lines, f"  sigma {self.sigma:.4g}, nll {self.nll:.6g}"])


def fit_schaefer(
    years: Any,
    catches: Any,
    index: Any,
    *,
    removal: Literal["continuous", "pulse", "discrete"] = "continuous",
    initial: Literal["K", "free"] = "K",
    level: float = 0.95,
) -> StockFit:
    """Estimate a logistic stock's r and K from its catches and an index of its abundance.

    The index is q B with lognormal noise, where B is the stock at the start of the year. No
    starting values are needed, and the units do not matter.

    Parameters
    ----------
    years, catches, index : lists, arrays or pandas columns
        One row for each year, in any order. NaN is a gap in the index. Years may be dates, and
        pandas columns are matched by their labels.
    removal : {"continuous", "pulse", "discrete"}
        A year's catch is taken at a steady rate, all at the year's end, or as in the map
        B + r B (1 - B/K) - C that published fits use.
    initial : {"K", "free"}
        The stock starts unfished, or at a level B0 that is estimated too.
    level : float
        The confidence level of the intervals.

    Returns
    -------
    StockFit
        If an estimate is at a bound or the data hold no information on it, there is a warning, and
        `message` says that the MSY is not known.
    """
    if removal not in _REMOVALS:
        raise ValueError(f'removal must be "continuous", "pulse" or "discrete", not {removal!r}.')
    if initial not in ("K", "free"):
        raise ValueError(f'initial must be "K" or "free", not {initial!r}.')
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, as 0.95 is, not {level}.")
    records = checked_records(years, catches, index, unknowns=3 + (initial == "free"))

    # Scaling the box by the catches makes the search the same in any units.
    largest, total = records.catches.max(), records.catches.sum()
    bounds = {"r": (1e-3, 2.5), "K": (largest / 2, 200 * total)}
    bounds |= {"B0": (largest / 50, 200 * total)} if initial == "free" else {}
    start = {name: 0.3 if name == "r" else 2 * total for name in bounds}
    data = {"catches": records.catches, "index": records.abundance}
    system = System(*_REMOVALS[removal], start | data, switches=False)  # the jump marks each year
    found = fit(_predicted_index, system, records.abundance, bounds, noise="lognormal", starts=12)
    result = _with_management_quantities(found, records, removal == "pulse", level)
    if doubt := _doubt(result):
        warnings.warn(doubt, stacklevel=2)
        result = replace(result, message=f"{result.message} {doubt}")
    return result


def _doubt(found: StockFit) -> str:
    """Why the advice that follows from this fit cannot be relied on, if it cannot."""
    causes = [f"{name} is at its {side} bound" for name, side in found.active.items()]
    low, high = found.intervals["msy"]
    if found.unidentified:
        causes.append(f"the data hold no information on {' and '.join(found.unidentified)}")
    elif not causes and not high < VAGUE * low:
        causes.append("the data hold almost no information on r and K")
    return msy_not_known(causes) if causes and not np.isnan(found.sigma) else ""


def msy_not_known(causes: list[str]) -> str:
    return (
        f"The MSY is not known, nor is B/B_MSY or F/F_MSY: {', and '.join(causes)}. The index must "
        "fall under heavy catches, and recover under light ones, to show them."
    )


def _stock(system: System) -> Array:
    p, count = system.params, len(system.params["catches"])
    options = {"t_eval": np.arange(count), "rtol": 1e-10, "atol": 1e-14 * p["K"], "throw": False}
    return solve(system, (0, count - 1), p.get("B0", p["K"]), **options).ys


def _log_q(xp: Any, index: Array, stock: Array) -> Array:
    """The best catchability has a closed form, so the search need not carry it."""
    seen = ~xp.isnan(index)
    return xp.where(seen, xp.log(xp.where(seen, index, 1) / stock), 0).sum() / seen.sum()


def _predicted_index(system: System) -> Array:
    stock = _stock(system)
    q = jnp.exp(_log_q(jnp, system.params["index"], stock))
    return jnp.where((stock > 0).all(), q * stock, jnp.nan)


def _slopes_and_stock(names: list[str], system: System) -> Any:
    twice = lambda params: (_stock(system.replace(**params)),) * 2
    return jax.jacfwd(twice, has_aux=True)({name: system.params[name] for name in names})


def _logs(params: dict[str, Any], stock: Any, index: Any, pulse: bool) -> dict[str, Any]:
    r, K = params["r"], params["K"]
    msy, msy_stock = (K * np.tanh(r / 4), K / (1 + np.exp(r / 2))) if pulse else (r * K / 4, K / 2)
    derived = {
        "msy": msy,
        "stock": stock,
        "relative_stock": stock / msy_stock,
        "per_catch": msy_stock / (stock * msy),
    }
    logs = {name: np.log(value) for name, value in (params | derived).items()}
    return dict(sorted((logs | {"q": _log_q(np, index, stock)}).items()))


def _logs_and_slopes(found: Fit, pulse: bool) -> Iterator[tuple[str, Any, Any]]:
    # A sweep of one point calls the code that the fit has made, where `jit` would compile its own.
    function, params = partial(_slopes_and_stock, list(found.params)), found.params
    slopes, (stock,) = sweep(function, found.system, {"r": [params["r"]]}, progress=False).values
    steps, index = [], found.system.params["index"]
    with np.errstate(invalid="ignore"):
        for name, value in params.items():  # the complex step is exact to rounding
            moved = params | {name: value + 1e-30j * value}
            logs = _logs(moved, stock + 1e-30j * value * slopes[name][0], index, pulse)
            steps.append({own: log.imag / (1e-30 * value) for own, log in logs.items()})
        logs = _logs(params, stock, index, pulse)
    return ((name, logs[name], np.stack([step[name] for step in steps], -1)) for name in logs)


def _with_management_quantities(
    found: Fit, records: Records, pulse: bool, level: float
) -> StockFit:
    from scipy.special import stdtrit

    count = np.count_nonzero(~np.isnan(records.abundance))
    freedom = count - len(found.params) - 1
    # The likelihood's sigma is too small for a short series, and is itself uncertain.
    reach = stdtrit(freedom, (1 + level) / 2) * np.sqrt(count / freedom)
    values, intervals = {}, {}
    for name, log, slope in _logs_and_slopes(found, pulse):
        variance = np.einsum("...i,ij,...j", slope, found.covariance, slope)
        variance += found.sigma**2 / count * (name == "q")
        with np.errstate(over="ignore", invalid="ignore"):
            factor = np.exp(reach * np.sqrt(variance))
            value = np.exp(np.asarray(log))
            if name == "per_catch":
                name, value = "relative_harvest_rate", value * records.catches
            values[name], intervals[name] = value, (value / factor, value * factor)
    return StockFit(
        **vars(found),
        q=float(values["q"]),
        msy=float(values["msy"]),
        years=records.years,
        catches=records.catches,
        index=records.abundance,
        stock=values["stock"],
        harvest_rate=records.catches / values["stock"],
        relative_stock=values["relative_stock"],
        relative_harvest_rate=values["relative_harvest_rate"],
        intervals=intervals,
        level=level,
    )
