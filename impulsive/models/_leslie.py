"""An age-structured population with a yearly harvest, and Doubleday's (1975) best harvest."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from impulsive import Every, Jump, System
from impulsive.models._simplex import best_stock


def leslie_matrix(fecundity: Any, survival: Any) -> np.ndarray:
    """The matrix with `fecundity` in its first row and `survival` under its diagonal.

    `survival` is from each class to the next. An entry for the last class too makes that an open
    one, such as "over 6 years", which keeps that share of its members; 0 or NaN keeps none.
    """
    births, survives, stays = vital_rates(fecundity, survival)
    shares = np.append(survives, stays)
    if not ((births >= 0).all() and (shares >= 0).all() and (shares <= 1).all()):
        raise ValueError("Each fecundity must be 0 or more, and each survival within [0, 1].")
    matrix = np.vstack([births, np.diag(survives, -1)[1:]])
    matrix[-1, -1] += stays
    return matrix


def vital_rates(fecundity: Any, survival: Any) -> tuple[np.ndarray, np.ndarray, float]:
    """The births, the survival from each class to the next, and that within the last."""
    births, survives = np.asarray(fecundity, float), np.asarray(survival, float)
    if (
        births.ndim != 1
        or not births.size
        or survives.shape not in ((len(births) - 1,), births.shape)
    ):
        raise ValueError(
            f"There are {births.size} fecundities, so there must be {births.size - 1} survivals, "
            f"from each class to the next, or {births.size} if the last class keeps its survivors; "
            f"got {survives.size}."
        )
    stays = survives[-1] if survives.shape == births.shape else 0
    return births, survives[: len(births) - 1], 0.0 if np.isnan(stays) else float(stays)


def for_each_class(values: Any, count: int, name: str) -> Any:
    if np.shape(values) not in ((), (count,)):
        raise ValueError(
            f"{name} must be one number or {count}, one for each class, not {np.shape(values)}."
        )
    return values * np.ones(count) if np.ndim(values) == 0 else values


_YEAR = Jump(
    Every(1),
    lambda t, v, p: (1 - p["harvest"]) * (p["matrix"] @ v),
    payoff=lambda t, v, p: (p["weights"] * p["harvest"] * (p["matrix"] @ v)).sum(),
    name="harvest",
)


class Leslie(System):
    """Each year the stock V becomes L V, and then a share of each class is taken.

    The state is the stock after harvest, and the payoff is the weight taken.

    Parameters
    ----------
    matrix : array of shape (classes, classes)
        L: a Leslie matrix, or any other projection matrix.
    harvest, weights : a number, or one for each class
    """

    ranges: ClassVar = {"matrix": "[0, inf)", "harvest": "[0, 1]", "weights": "[0, inf)"}

    def __init__(self, matrix: Any, harvest: Any = 0.0, weights: Any = 1.0) -> None:
        try:
            matrix = matrix if isinstance(matrix, jax.Array) else np.array(matrix, dtype=float)
        except ValueError:
            raise ValueError("The matrix must be square, and hold only numbers.") from None
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
            raise ValueError(f"The matrix must be square, but its shape is {matrix.shape}.")
        if isinstance(matrix, np.ndarray) and (matrix < 0).any():
            row, column = np.argwhere(matrix < 0)[0]
            raise ValueError(
                f"The matrix has a negative entry at [{row}, {column}]; rates are 0 or more."
            )
        by_class = {"harvest": harvest, "weights": weights}
        by_class = {name: for_each_class(v, len(matrix), name) for name, v in by_class.items()}
        super().__init__(None, [_YEAR], {"matrix": matrix} | by_class)

    def growth_rate(self) -> Array:
        """The factor by which the stock grows each year in the long run, under this harvest."""
        p = self.params
        return jnp.abs(
            jnp.linalg.eigvals(jnp.reshape(1 - p["harvest"], (-1, 1)) * p["matrix"])
        ).max()


@dataclass(frozen=True, eq=False)
class HarvestPlan:
    """The result of `best_harvest`.

    Attributes
    ----------
    harvest : array
        The share of each class to take; 0 for a class that stays empty.
    stock : array
        V, the stock after each harvest.
    sustained_yield : float
        The weight taken each year.
    system : Leslie
        The population under this harvest. Solved from `stock`, it stays there.
    """

    harvest: np.ndarray
    stock: np.ndarray
    sustained_yield: float
    system: Leslie


def best_harvest(
    matrix: Any, weights: Any = 1.0, *, counted: Literal["before", "after"], size: float = 1.0
) -> HarvestPlan:
    """Doubleday's linear programme: maximise C'(L - I) V, subject to L V >= V >= 0.

    Parameters
    ----------
    matrix, weights
        L and C, as for `Leslie`.
    counted : {"before", "after"}
        Whether the population is held to `size` before the harvest or after it.
    size : float
    """
    population = Leslie(matrix, 0.0, weights)
    if counted not in ("before", "after") or not 0 < size < np.inf:
        raise ValueError(
            f'counted must be "before" or "after" and size above 0, not {counted!r} and {size}.'
        )
    L, C = (np.asarray(population.params[name]) for name in ("matrix", "weights"))
    best = best_stock(L, C, L.sum(0) if counted == "before" else np.ones(len(L)))
    if best is None:
        raise ValueError(
            f"This population cannot sustain any harvest: unharvested, it changes by a factor of "
            f"{float(population.growth_rate()):.6g} a year, and a harvest needs a surplus that has "
            "some weight. Check the vital rates and the weights."
        )
    stock = size * best
    grown = L @ stock
    harvest = 1 - np.divide(stock, grown, out=np.ones(len(L)), where=grown > 0)
    harvest = np.where(harvest < 1e-12, 0, harvest)
    taken = float(C @ (harvest * grown))
    return HarvestPlan(harvest, stock, taken, population.replace(harvest=harvest))
