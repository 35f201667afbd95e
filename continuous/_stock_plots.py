"""The two figures of a stock assessment. Each draws on `ax` or the current axes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from continuous._production_fit import ProductionFit
from continuous._stock_fit import StockFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_fit(fit: StockFit, *, ax: "Axes | None" = None) -> "Axes":
    """The fitted index over the observed one, with the range in which observations should fall.

    Several indices are each divided by their q, and drawn over the stock and its interval.
    """
    ax = _axes(ax)
    columns = 1
    if isinstance(fit, ProductionFit) and isinstance(fit.index, dict) and len(fit.index) > 1:
        _draw_indices(fit, ax)
        columns = 2 + (len(fit.index) > 4)
    else:
        _draw_index(fit, ax)
    ax.set_xlabel("year")
    ax.locator_params(axis="x", integer=True)
    ax.set_ylim(0, 1.3 * ax.get_ylim()[1])  # room for the legend
    ax.legend(fontsize="small" if columns == 1 else "x-small", ncols=columns, loc="upper right")
    return ax


def _draw_index(fit: StockFit, ax: "Axes") -> None:
    from scipy.special import ndtri

    if isinstance(fit, ProductionFit):
        only = lambda series: next(iter(series.values())) if isinstance(series, dict) else series
        observed, fitted = only(fit.index), only(fit.fitted_index)
        sigma = np.ravel(fit.params["index_error"])[0]
    else:
        observed, fitted, sigma = fit.index, fit.q * fit.stock, fit.sigma
    scatter = np.exp(ndtri((1 + fit.level) / 2) * sigma)
    band = f"{100 * fit.level:g} % of observations"
    ax.fill_between(
        fit.years, fitted / scatter, fitted * scatter, alpha=0.2, linewidth=0, label=band
    )
    ax.plot(fit.years, fitted, label="fitted")
    ax.plot(fit.years, observed, "ko", markersize=4, label="observed")
    ax.set_ylabel("index of abundance")


def _draw_indices(fit: ProductionFit, ax: "Axes") -> None:
    indices: Any = fit.index
    qs: Any = fit.q
    ax.plot(fit.years, fit.stock, "k", label="stock")
    for name, index in indices.items():
        years = fit.years + fit.timing[name]
        ax.plot(years, index / qs[name], "o", markersize=3, label=str(name).replace("$", r"\$"))
    top = 1.15 * ax.get_ylim()[1]  # a wide interval must not flatten the data
    band = f"{100 * fit.level:g} % interval"
    low, high = fit.intervals["stock"]
    ax.fill_between(fit.years, low, high, color="0.88", linewidth=0, label=band, zorder=0)
    ax.set(ylabel="stock, and each index over its q", ylim=(0, top))


def plot_kobe(fit: StockFit, *, ax: "Axes | None" = None) -> "Axes":
    """The Kobe plot: harvest rate against stock, each over its level at the MSY, year by year.

    Green is safe, red is both overfished and being overfished, and the cross is the last year's
    interval.
    """
    ax = _axes(ax)
    xs, ys = fit.relative_stock, fit.relative_harvest_rate
    wide, tall = (
        [end[-1] for end in fit.intervals[n]] for n in ("relative_stock", "relative_harvest_rate")
    )
    right, top = _reach(xs, wide[1]), _reach(ys, tall[1])
    for across, up, colour in [
        ((0, 1), (1, top), "#f4a6a0"),
        ((1, right), (1, top), "#fbd49b"),
        ((0, 1), (0, 1), "#fdf3a8"),
        ((1, right), (0, 1), "#b5e0b0"),
    ]:
        ax.fill_between(across, *up, color=colour, linewidth=0)
    ax.plot(xs, ys, "o-", color="0.25", markersize=3, linewidth=1)
    ax.plot(wide, [ys[-1]] * 2, [xs[-1]] * 2, tall, color="navy", linewidth=1.5)
    ax.plot(xs[0], ys[0], "s", color="white", markeredgecolor="black", label=str(fit.years[0]))
    ax.plot(xs[-1], ys[-1], "o", color="navy", markersize=8, label=str(fit.years[-1]))
    ax.set(xlim=(0, right), ylim=(0, top), xlabel="$B/B_{MSY}$", ylabel="$F/F_{MSY}$")
    ax.legend(loc="upper right")
    return ax


def _reach(values: np.ndarray, high: float) -> float:
    """Of an axis. It shows an interval's end, unless that would crush the path into a corner."""
    needed = max(2.0, 1.15 * values.max())
    return float(np.clip(1.05 * np.nan_to_num(high), needed, 2.5 * needed))


def _axes(ax: "Axes | None") -> "Axes":
    import matplotlib.pyplot as plt

    return ax or plt.gca()
