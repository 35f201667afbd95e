"""A stock assessment that allows for noise in the stock and the fishing, and error in the data."""

import pickle
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from continuous import _production as model
from continuous._production_priors import (
    Beliefs,
    Given,
    checked_priors,
    support_of,
    value_of,
    within_priors,
)
from continuous._records import Surveys, checked_surveys
from continuous._stock_fit import VAGUE, StockFit, msy_not_known
from impulsive import Estimate, Fit, fit_state_space

_FEWEST = 5  # catches, and changes in an index
_NOISES = 1e-4, 5.0  # the bounds of each noise and error
_SHAPES = 0.02, 10.0  # B_MSY is then 2 % to 77 % of K, which covers whales; beyond, it is stiff
# The first B/K is lognormal, from 0.11 to 5.7 at 95 %. If it is vaguer, a stock with no early index
# can start at many times K, where the path is far from normal and Laplace's approximation fails.
_INITIAL = {"initial": 0.8, "initial_spread": 1.0}
# Of ln MSY. Beyond it the likelihood may level off towards a stock too large for catches to touch.
_WIDE = 0.35
_ROUGH = (
    "The records say little of the MSY, so the intervals are rough, and the stock and its MSY "
    'could be far over their upper ends. The fit\'s interval("msy") follows the likelihood itself.'
)
_LEAST_FREEDOM = 2.0  # with less, Student's t has no variance
_RELATIVE = "relative_stock", "relative_harvest_rate"
_COMPARED = *_RELATIVE, "stock", "fishing"


class _Options(NamedTuple):
    shape: float | None
    priors: Given
    timing: dict[Any, float]
    level: float

    def __reduce__(self) -> tuple[object, tuple[bytes]]:
        """A prior may be a lambda, which must not keep a fit from being pickled."""
        import cloudpickle

        return _loaded_options, (cloudpickle.dumps(self._asdict()),)


def _loaded_options(fields: bytes) -> _Options:
    return _Options(**pickle.loads(fields))


@dataclass(frozen=True, eq=False, repr=False)
class Retrospective:
    """How an assessment would have read with its last years taken away.

    Attributes
    ----------
    fits : list of ProductionFit
        Without the last year, without the last two, and so on.
    rho : dict
        Mohn's rho of "relative_stock", "relative_harvest_rate", "stock" and "fishing": the mean
        share by which a peel's last value is over the full fit's, for that year.
    """

    fits: list["ProductionFit"]
    rho: dict[str, float]

    def __repr__(self) -> str:
        rows = [f"  {name:<22} {rho:+.3f}" for name, rho in self.rho.items()]
        return "\n".join([f"Retrospective of {len(self.fits)} peels, with Mohn's rho:", *rows])


@dataclass(frozen=True, eq=False, repr=False)
class ProductionFit(StockFit):
    """The result of `fit_production`, with the fields of a `StockFit`.

    With several indices, `index`, `q` and the ends of q's interval are dicts by name, and a
    parameter of theirs is an array in the same order. `sigma` and `residuals` are always dicts, of
    "catch" and each index. The residuals are by year, and standardised one step ahead.

    Attributes
    ----------
    r, shape, msy_stock, msy_fishing : float
        The last two are B_MSY and F_MSY. They are those of the growth curve, without its noise.
    fishing : array
        F in the middle of each year. `relative_harvest_rate` is this over F_MSY.
    final : dict
        An `Estimate` of "stock", "fishing" and the two relative values, as the last year ends.
    fitted_index : array or dict
        The index without its error, at its time in each year.
    timing : dict
        That time, for each index.
    times : array
        Of `states` and `estimate_path`, in years from the first.
    """

    r: float
    shape: float
    msy_stock: float
    msy_fishing: float
    fishing: np.ndarray
    final: dict[str, Estimate]
    fitted_index: Any
    timing: dict[Any, float]
    times: np.ndarray
    _records: Surveys = field(kw_only=True)
    _options: _Options = field(kw_only=True)

    def retrospective(self, peels: int = 5) -> Retrospective:
        """Fit again without the last 1, 2, ... `peels` years, and compare (Mohn, 1999).

        A peel that does not converge, or does not know the MSY, is left out of rho with a warning.
        """
        if not isinstance(peels, int | np.integer) or peels < 1:
            raise ValueError(f"peels must be a whole number, 1 or more, not {peels!r}.")
        try:
            _check_enough(_informative(self._records.without_last(peels)))
        except ValueError as error:
            raise ValueError(f"Take fewer peels than {peels}. {error}") from None
        peeled = (_informative(self._records.without_last(i + 1)) for i in range(peels))
        fits = [_assessed(records, self._options)[0] for records in peeled]
        sound = [fit for fit in fits if fit._is_sound]
        if unsound := [int(fit.years[-1]) for fit in fits if not fit._is_sound]:
            warnings.warn(
                f"The fits that end in {unsound} did not converge, or do not know the MSY, so "
                "Mohn's rho leaves them out. See their messages.",
                stacklevel=2,
            )

        def rho(name: str) -> float:
            full = getattr(self, name)
            errors = [getattr(fit, name)[-1] / full[len(fit.years) - 1] - 1 for fit in sound]
            return float(np.mean(errors)) if errors else np.nan

        return Retrospective(fits, {name: rho(name) for name in _COMPARED})

    @property
    def _is_sound(self) -> bool:
        return self.success and "The MSY is not known" not in self.message

    def __repr__(self) -> str:
        values = self.params | {name: getattr(self, name) for name in ("r", "q", "shape")}
        rows: list[Any]
        rows = [(name, values[name], *self.intervals[name]) for name in ("msy", "K", "r", "shape")]
        for name in "stock_noise", "fishing_noise", "catch_error":
            rows.append((name, values[name], *self.intervals[name]))
        errors = np.column_stack([values["index_error"], *self.intervals["index_error"]])
        for name, row in zip(self._records.indices, errors, strict=True):
            rows.append(("index_error" if self._records.is_single else f"error of {name}", *row))
        for label, name in ("B/B_MSY", "relative_stock"), ("F/F_MSY", "relative_harvest_rate"):
            last = self.final[name]
            rows.append((f"{label}, end of {self.years[-1]}", last.value, last.low, last.high))
        lines = [f"  {row[0]:<21} {row[1]:<11.5g} ({row[2]:.4g}, {row[3]:.4g})" for row in rows]
        for i in () if self._is_sound else (0, -2, -1):
            lines[i] += "  not known"
        head = f"ProductionFit, with {100 * self.level:g} % intervals: {self.message}"
        return "\n".join([head, *lines, f"  nll {self.nll:.6g}"])


def fit_production(
    years: Any,
    catches: Any,
    indices: Any,
    *,
    shape: float | None = None,
    priors: Given | None = None,
    timing: Any = 0.0,
    level: float = 0.95,
) -> ProductionFit:
    """Assess a stock from its catches and its indices of abundance, allowing for chance.

    The model is Pedersen and Berg's (2017): Pella and Tomlinson's growth, noise in the stock and in
    the fishing, and lognormal errors in the catches and in each index. No starting values are
    needed, and the units do not matter.

    Parameters
    ----------
    years, catches : lists, arrays or pandas columns
        As for `fit_schaefer`. A catch of 0 is a closed year. One that is NaN is estimated.
    indices : one such column, or a dict, DataFrame or 2-D array of several
        NaN is a gap. Each has a catchability and an error of its own.
    shape : float, optional
        Of the growth curve: 2 is Schaefer's, and 1 is Fox's. By default it is estimated.
    priors : dict, optional
        A frozen `scipy.stats` distribution, or a function that gives a log density, for any of
        "msy", "K", "r", "q", "shape", "initial" (the first B/K), "stock_noise", "fishing_noise",
        "catch_error", "index_error", "index_ratio" (its error over the stock's noise) and
        "catch_ratio" (likewise). The shape and the ratios have vague ones, which None removes.
    timing : number from 0 to 1, or a list or dict with one for each index
        When in the year it is taken.
    level : float
        The confidence level of the intervals.

    Returns
    -------
    ProductionFit
        Whatever makes it doubtful is a warning, and is in `message`.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, as 0.95 is, not {level}.")
    if shape is not None and not (np.ndim(shape) == 0 and np.isreal(shape) and 0 < shape < np.inf):
        raise ValueError(f"shape must be a number above 0, or None to estimate it, not {shape!r}.")
    given = checked_surveys(years, catches, indices)
    options = _Options(shape, checked_priors(priors, shape), _timing_of(timing, given), level)
    records = _informative(given)
    _check_enough(records)
    if unused := [name for name in given.indices if name not in records.indices]:
        warnings.warn(
            f"The indices {unused} have fewer than two points, so they show no change, and are "
            "left out.",
            stacklevel=2,
        )
    if len(gaps := records.years[np.isnan(records.catches)]):
        warnings.warn(
            f"The catches for {gaps.tolist()} are missing, so they are estimated from the years "
            "beside them. Give 0 for a year without fishing.",
            stacklevel=2,
        )
    found, doubts = _assessed(records, options)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return found


def _timing_of(timing: Any, records: Surveys) -> dict[Any, float]:
    names = list(records.indices)
    try:
        is_named = isinstance(timing, Mapping) or hasattr(timing, "keys")
        each = [timing[name] for name in names] if is_named else timing
        shares = np.broadcast_to(np.asarray(each, float), len(names))
    except (KeyError, TypeError, ValueError):
        shares = np.array([np.nan])
    if not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError(
            f"timing must be a share of the year from 0 to 1, or a list or a dict with one for "
            f"each of {names}, not {timing!r}."
        )
    return dict(zip(names, shares.tolist(), strict=True))


def _informative(records: Surveys) -> Surveys:
    """An index's first point only sets its catchability."""
    indices = {name: x for name, x in records.indices.items() if np.isfinite(x).sum() > 1}
    return records._replace(indices=indices)


def _check_enough(records: Surveys) -> None:
    changes = sum(np.isfinite(index).sum() - 1 for index in records.indices.values())
    if min(changes, catches := np.sum(records.catches > 0)) < _FEWEST:
        raise ValueError(
            f"There are too few points: {catches} catches above 0, and {changes} of the indices "
            f"beyond the first of each. This fit needs at least {_FEWEST} of each."
        )


def _assessed(records: Surveys, options: _Options) -> tuple[ProductionFit, list[str]]:
    """With the warnings that are due."""
    shares = {"start": 0, "middle": 0.5, "end": 1}
    elapsed = np.arange(len(records.years))
    timings = [options.timing[name] for name in records.indices]
    due = np.round(np.add.outer([*shares.values(), *timings], elapsed), 6)
    times, places = np.unique(due, return_inverse=True)
    starts, middles, ends, *surveys = places.reshape(due.shape)
    rows = _Rows(times, starts, middles, ends, np.array(surveys))
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", UserWarning)
        fit = _fitted(records, options, rows)
    with warnings.catch_warnings(record=True) as noted:
        warnings.simplefilter("always", UserWarning)
        over = "stock_noise" if fit.success else None
        logs = fit.estimate_path(model.logs_of_results, options.level, over=over)
    fields = _fields(fit, logs, records, options, rows)
    causes = _causes_of_doubt(fit, fields["intervals"]["msy"], options)
    own = [msy_not_known(causes)] if causes else [_ROUGH] * bool(logs.stderr["msy"][0] > _WIDE)
    doubts = [_without_particles(str(x.message)) for x in raised if x.category is UserWarning]
    notes = [str(x.message) for x in noted if x.category is UserWarning and fit.success]
    fields["message"] = " ".join([_without_particles(fit.message), *notes, *own])
    return ProductionFit(**(vars(fit) | fields), _records=records, _options=options), doubts + own


class _Rows(NamedTuple):
    """The times of the path, and for each year the places among them of its parts."""

    times: np.ndarray
    starts: np.ndarray
    middles: np.ndarray
    ends: np.ndarray
    surveys: np.ndarray  # (index, year)


def _fitted(records: Surveys, options: _Options, rows: _Rows) -> Fit:
    catches = np.full(len(rows.times), np.nan)
    catches[rows.ends] = np.where(records.catches > 0, records.catches, np.nan)
    index = np.full((len(rows.times), len(records.indices)), np.nan)
    for column, values in enumerate(records.indices.values()):
        index[rows.surveys[column], column] = values
    index = index[:, 0] if records.is_single else index

    # Scaling the bounds by the data makes the search the same in any units.
    largest, highest = np.nanmax(catches), np.nanmax(index, 0)
    start = {"msy": np.nanmean(catches), "K": 8 * largest, "shape": 2.0}
    start |= {"stock_noise": 0.1, "fishing_noise": 0.2, "catch_error": 0.1}
    start |= {"index_error": 0.2 + 0 * highest, "unfished_index": highest}
    bounds: dict[str, tuple[Any, Any]] = dict.fromkeys(start, _NOISES)
    bounds |= {"msy": (largest / 300, 100 * largest), "K": (largest / 10, 3000 * largest)}
    bounds |= {"shape": _SHAPES, "unfished_index": (highest / 100, 1000 * highest)}
    held = _INITIAL | {"first_catch": float(catches[~np.isnan(catches)][0])}
    if options.shape is not None:
        held["shape"] = float(options.shape)
        del start["shape"], bounds["shape"]
    if "initial" in options.priors:
        start["initial"] = held.pop("initial")
        bounds["initial"] = 0.002, 10.0
        held["initial_spread"] = 0.0
    start, bounds = within_priors(options.priors, start, bounds, held)
    closures = {"is_open": 1.0 * (records.catches != 0)} if (records.catches == 0).any() else {}
    beliefs: Any = Beliefs(tuple(bounds), held, options.priors)
    return fit_state_space(
        model.stock_with(start | held | closures),
        model.START,
        rows.times,
        model.observe,
        {"catch": catches, "index": index},
        bounds,
        noise="lognormal",
        sigma={"catch": "catch_error", "index": "index_error"},
        priors={tuple(bounds): beliefs},
        method="laplace",
        n=0,  # the first fishing rate is so vague that a filter would lose its particles
    )


def _fields(
    fit: Fit, logs: Estimate, records: Surveys, options: _Options, rows: _Rows
) -> dict[str, Any]:
    """Those that a `ProductionFit` adds to a `Fit`, or lays out by year."""
    from scipy.special import ndtri, stdtrit

    tail = (1 + options.level) / 2
    of_status, of_production = _degrees_of_freedom(fit, logs, records)

    def estimate(name: str, at: np.ndarray | int) -> Estimate:
        widening = stdtrit(of_status if name in _RELATIVE else of_production, tail) / ndtri(tail)
        with np.errstate(over="ignore"):
            value = np.exp(log := logs.value[name][at])
            low, high = (
                np.exp(log + widening * (x[name][at] - log)) for x in (logs.low, logs.high)
            )
        return Estimate(value, value * logs.stderr[name][at], low, high)

    def by_index(values: Any) -> Any:
        named = dict(zip(records.indices, values, strict=True))
        return named["index"] if records.is_single else named

    places: dict[str, Any] = dict.fromkeys(["r", "q", "msy_stock", "msy_fishing"], 0)
    places |= dict.fromkeys(["stock", "relative_stock"], rows.starts)
    places |= dict.fromkeys(["fishing", "relative_harvest_rate"], rows.middles)
    derived = {name: estimate(name, at) for name, at in places.items()}
    values = {name: x.value for name, x in derived.items()}
    intervals: dict[str, Any] = {name: (x.low, x.high) for name, x in derived.items()}
    is_open = records.catches != 0
    for name in "fishing", "relative_harvest_rate":
        values[name] = np.where(is_open, values[name], 0)
        intervals[name] = tuple(np.where(is_open, end, 0) for end in intervals[name])
    final = {name: estimate(name, -1) for name in _COMPARED}
    if not is_open[-1]:
        final |= dict.fromkeys(["fishing", "relative_harvest_rate"], Estimate(0.0, 0.0))
    intervals["shape"] = options.shape, options.shape
    for name, value in fit.params.items():
        with np.errstate(over="ignore"):
            factor = np.exp(ndtri(tail) * fit.stderr[name] / value)
        intervals[name] = value / factor, value * factor
        if name in model.FITTED:
            intervals[name] = estimate(name, 0).low, estimate(name, 0).high
    intervals["stock_noise"] = tuple(np.exp(x["stock_noise"][0]) for x in (logs.low, logs.high))
    intervals["q"] = tuple(by_index(np.atleast_1d(end)) for end in intervals["q"])

    assert fit.states is not None
    qs = np.atleast_1d(values["q"])
    surprises = np.reshape(fit.residuals["index"], (len(rows.times), -1))
    residuals = {name: surprises[rows.surveys[i], i] for i, name in enumerate(records.indices)}
    sigmas = dict(zip(records.indices, np.ravel(fit.params["index_error"]).tolist(), strict=True))
    return values | {
        "q": by_index(qs),
        "msy": float(fit.params["msy"]),
        "shape": float(fit.system.params["shape"]),
        "years": records.years,
        "catches": records.catches,
        "index": by_index(records.indices.values()),
        "fitted_index": by_index(qs[:, None] * estimate("stock", rows.surveys).value),
        "harvest_rate": fit.states.value[rows.ends, model.CATCH] / values["stock"],
        "final": final,
        "intervals": intervals,
        "level": options.level,
        "timing": options.timing,
        "times": rows.times,
        "sigma": {"catch": float(fit.params["catch_error"])} | sigmas,
        "residuals": {"catch": fit.residuals["catch"][rows.ends]} | residuals,
    }


def _degrees_of_freedom(fit: Fit, logs: Estimate, records: Surveys) -> tuple[float, float]:
    """For Student's t: of what the indices' errors blur, and of what the stock's noise does too.

    The mean of that noise over T years looks like production, and adds noise^2 / (T F_MSY^2) to the
    variance of ln MSY. The stock forgets at the rate F_MSY, and a long-run variance from such a
    series has only F_MSY T / 4 degrees of freedom. The two are pooled as by Satterthwaite (1946).
    """
    points = sum(np.isfinite(index).sum() - 1 for index in records.indices.values())
    of_indices = points - sum(name in fit.params for name in ("msy", "K", "shape")) - 1
    rate, span = np.exp(logs.value["msy_fishing"][0]), len(records.years)
    # A fit takes the slow part of the noise for growth, so this is the most that it may be.
    noise = np.exp(logs.high["stock_noise"][0])
    share = min(np.nan_to_num((noise / rate / logs.stderr["msy"][0]) ** 2 / span), 1)
    of_noise = max(rate * span / 4, _LEAST_FREEDOM)
    pooled = 1 / (share**2 / of_noise + (1 - share) ** 2 / of_indices)
    return of_indices, min(pooled, of_indices)


def _causes_of_doubt(fit: Fit, msy: tuple[float, float], options: _Options) -> list[str]:
    """A noise at its bound leaves the advice standing, and so does the first B/K, but no other."""
    causes = [
        f"{name} is at a bound" + ", so give shape=2 or a prior for it" * (name == "shape")
        for name in fit.active
        if not name.endswith(("_noise", "_error")) and name != "initial"
    ]
    for name in "r", "q":
        value = value_of(name, fit.system.params)
        if any(
            np.isclose(value, end, 1e-3, 0).any() for end in support_of(options.priors.get(name))
        ):
            causes.append(
                f"{name} is at the edge of its prior, where a lognormal would serve better"
            )
    if fit.unidentified:
        causes.append(f"the data hold no information on {' and '.join(fit.unidentified)}")
    elif not causes and not msy[1] < VAGUE * msy[0]:
        causes.append("the data hold almost no information on it")
    return causes


def _without_particles(message: str) -> str:
    """That advice is for a caller of `fit_state_space`."""
    return re.sub(r'(: try|\. Compare) method="particle"|: try again from `system`', "", message)
