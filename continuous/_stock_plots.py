"""The two figures of a stock assessment. Each draws on `ax` or the current axes."""

from typing import TYPE_CHECKING

from continuous._stock_fit import StockFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_fit(fit: StockFit, *, ax: "Axes | None" = None) -> "Axes":
    """The fitted index over the observed one, with the range in which observations should fall."""
    import numpy as np
    from scipy.stats import norm

    ax = _axes(ax)
    fitted, scatter = fit.q * fit.stock, np.exp(norm.ppf((1 + fit.level) / 2) * fit.sigma)
    band = f"{100 * fit.level:g} % of observations"
    ax.fill_between(
        fit.years, fitted / scatter, fitted * scatter, alpha=0.2, linewidth=0, label=band
    )
    ax.plot(fit.years, fitted, label="fitted")
    ax.plot(fit.years, fit.index, "ko", markersize=4, label="observed")
    ax.set(xlabel="year", ylabel="index of abundance", ylim=(0, None))
    ax.locator_params(axis="x", integer=True)
    ax.set_ylim(0, 1.3 * ax.get_ylim()[1])  # room for the legend
    ax.legend(fontsize="small")
    return ax


def plot_kobe(fit: StockFit, *, ax: "Axes | None" = None) -> "Axes":
    """The Kobe plot: harvest rate against stock, each over its level at the MSY, year by year.

    Green is safe, red is both overfished and being overfished, and the cross is the last year's
    interval.
    """
    ax = _axes(ax)
    xs, ys = fit.relative_stock, fit.relative_harvest_rate
    right, top = (max(2.0, 1.15 * values.max()) for values in (xs, ys))
    for across, up, colour in [
        ((0, 1), (1, top), "#f4a6a0"),
        ((1, right), (1, top), "#fbd49b"),
        ((0, 1), (0, 1), "#fdf3a8"),
        ((1, right), (0, 1), "#b5e0b0"),
    ]:
        ax.fill_between(across, *up, color=colour, linewidth=0)
    ax.plot(xs, ys, "o-", color="0.25", markersize=3, linewidth=1)
    wide, tall = (
        [end[-1] for end in fit.intervals[n]] for n in ("relative_stock", "relative_harvest_rate")
    )
    ax.plot(wide, [ys[-1]] * 2, [xs[-1]] * 2, tall, color="navy", linewidth=1.5)
    ax.plot(xs[0], ys[0], "s", color="white", markeredgecolor="black", label=str(fit.years[0]))
    ax.plot(xs[-1], ys[-1], "o", color="navy", markersize=8, label=str(fit.years[-1]))
    ax.set(xlim=(0, right), ylim=(0, top), xlabel="$B/B_{MSY}$", ylabel="$F/F_{MSY}$")
    ax.legend(loc="upper right")
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    import matplotlib.pyplot as plt

    return ax or plt.gca()
