"""What `fit` and `fit_state_space` return."""

import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import jax
import numpy as np

from impulsive._core.arrays import PyTree, brief, summary
from impulsive._core.estimate import Estimate
from impulsive._core.state import flatten_state
from impulsive._core.system import System
from impulsive._core.tables import table
from impulsive._policy.box import Box
from impulsive._policy.fitting.paths import Observe, Paths
from impulsive._policy.fitting.spread import Spread, draws_from, estimate_from
from impulsive._policy.objective import Function, check_function

if TYPE_CHECKING:
    from pandas import DataFrame


class Intervals(Protocol):
    @property
    def box(self) -> Box: ...

    def interval(self, name: str, level: float) -> tuple[PyTree, PyTree]: ...


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit` or `fit_state_space`.

    Attributes
    ----------
    params : dict
        The fitted parameters: those of greatest likelihood, times their priors' density.
    system : System
        The system with those parameters.
    stderr : dict
        Their standard errors: NaN at a bound, and infinite where not identified.
    covariance : array
        In the order of `bounds`, with arrays flattened.
    sigma : float, or a dict with one for each series
        The size of the errors, as given or estimated. In `fit` the estimate is the root of the mean
        of weight * residual^2.
    nll : float
        The negative log-likelihood, without the priors. In `fit` it is that of the residuals: for n
        of them in one series, without weights, (n/2) (ln(2 pi sigma^2) + 1). In `fit_state_space`
        it is that of the observations as they were given, with the path integrated out.
    nll_stderr : float
        The standard error of `nll` from a particle filter's sampling, and otherwise 0.
    residuals
        Observed less predicted, or the same for their logs; NaN where an observation is missing.
        `fit_state_space` predicts each from the earlier times, and divides by its spread.
    states : Estimate or None
        From `fit_state_space`: the state at each time, given all the data, at the fitted
        parameters. `estimate_path` counts their uncertainty too.
    success : bool
        Whether the search converged.
    message : str
        It also says if another fit is as good, or if a better one may exist.
    active : dict
        As for `Optimum`.
    unidentified : tuple of str
        The parameters that the observations do not determine.
    """

    params: dict[str, PyTree]
    system: System
    stderr: dict[str, PyTree]
    covariance: np.ndarray
    sigma: PyTree
    nll: float
    residuals: PyTree
    success: bool
    message: str
    active: dict[str, PyTree]
    unidentified: tuple[str, ...]
    nll_stderr: float = field(default=0.0, kw_only=True)
    states: Estimate | None = field(default=None, kw_only=True)
    _profile: Intervals | None = field(default=None, kw_only=True)
    _spread: Spread | None = field(default=None, kw_only=True)
    _paths: Paths | None = field(default=None, kw_only=True)

    def interval(self, name: str, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The profile-likelihood interval of a parameter, `(low, high)`.

        An end that the data do not set is the parameter's bound. For an array, each is an array.
        """
        if self._profile is None:
            raise ValueError("Only a Fit that `fit` returned has intervals.")
        return self._profile.interval(name, _checked(level))

    def estimate(self, fn: Function, level: float = 0.95) -> Estimate:
        """`fn(system)`, with the error and the interval that the parameters' uncertainty gives it.

        It may return a number, an array or a dict of them. Over times, the interval is a band.
        """
        check_function(fn, "fn", 'fit.estimate(lambda system: system.params["r"] / 2)')
        return estimate_from(self._uncertainty(), fn, self.system, _checked(level))

    def estimate_path(
        self, fn: Observe | None = None, level: float = 0.95, *, over: str | None = None
    ) -> Estimate:
        """`fn(t, y, p)` along the unseen path of a `fit_state_space`, at each of its times.

        The error counts both the state's uncertainty and the parameters', to the first order. The
        interval also follows how `fn` bends in the state. By default `fn` is the state.
        `over` names one parameter that is integrated over instead, by fitting again at several of
        its values. Use it for the size of a noise that is poorly known.
        """
        if self._paths is None:
            raise ValueError("Only a Fit that `fit_state_space` returned has an unseen path.")
        plain = self._paths.estimate(fn, self.system, self._uncertainty(), _checked(level))
        profile: Any = self._profile
        return plain if over is None else profile.averaged(over, fn, plain, level)

    def draws(self, n: int, seed: int = 0) -> dict[str, PyTree]:
        """`n` sets of parameters from the fit's uncertainty, for `ensemble(draws=...)`.

        They are normal with the fit's `covariance`, or lognormal if that is more like the
        likelihood, and lie within their bounds.
        """
        return draws_from(self._uncertainty(), n, seed)

    def to_dataframe(self) -> "DataFrame":
        """A pandas table with a row for each fitted number: its `value` and its `stderr`."""
        names = [flatten_state({name: x})[1].columns("p") for name, x in self.params.items()]
        values = [flatten_state(x)[0] for x in self.params.values()]
        columns = [
            ("parameter", np.concatenate(names)),
            ("value", np.concatenate(values)),
            ("stderr", np.sqrt(np.diag(self.covariance))),
        ]
        return table(columns).set_index("parameter")

    def _uncertainty(self) -> Spread:
        if not np.isfinite(self.nll) and not self.success:
            raise ValueError(f"The fit failed, so it has no uncertainty: {self.message}")
        if not self.success:
            warnings.warn(f"The fit did not converge: {self.message}", stacklevel=3)
        if self._spread is not None:
            return self._spread
        # A fit that an earlier release stored
        bounds = dict.fromkeys(self.params, (None, None))
        box = Box(self.system, bounds) if self._profile is None else self._profile.box
        leaves = jax.tree.leaves(list(self.params.values()))
        centre = np.concatenate([np.ravel(leaf) for leaf in leaves])
        return Spread(box.free, box.low, box.high, centre, self.covariance, box.is_log)

    def __repr__(self) -> str:
        shown = {
            name: f"{brief(x)} +/- {brief(self.stderr[name])}" for name, x in self.params.items()
        }
        nll = f"{self.nll:.7g}" + f" +/- {self.nll_stderr:.2g}" * bool(self.nll_stderr)
        return summary(f"Fit: {self.message}", **(shown | {"sigma": self.sigma, "nll": nll}))


def _checked(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, as 0.95 is, not {level}.")
    return level


def unidentified_in(box: Box, loose: np.ndarray) -> tuple[str, ...]:
    return tuple(name for i, name in enumerate(box.free.names) if loose[box.owners == i].any())


def describe_unidentified(names: tuple[str, ...]) -> list[str]:
    doubt = (
        f"These cannot be identified from the data: {', '.join(names)}. Fix some of them, or add "
        "observations of another kind."
    )
    return [doubt] if names else []
