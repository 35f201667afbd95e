"""A Diffrax solver as the coefficients of a Runge-Kutta method."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import diffrax
import jax
import numpy as np

# Where guards are sampled, as fractions of a step: the Chebyshev-Lobatto points.
NODES = (1 - np.cos(np.pi * np.arange(7) / 6)) / 2


@dataclass(frozen=True, eq=False)
class Method:
    order: int
    a: np.ndarray  # strictly lower triangular, (stages, stages)
    b: np.ndarray
    b_error: np.ndarray
    c: np.ndarray
    last_stage_is_end: bool
    diagonal: float  # 0 for an explicit method
    predictor: np.ndarray | None  # the first guess of each implicit stage, from the earlier ones
    curve: Any  # Diffrax's interpolation class

    @cached_property
    def interpolant(self) -> np.ndarray:
        """The stages' weights at the inner NODES. It is linear in them, so unit stages show it."""

        def weights(fraction: Any) -> Any:
            unit = jax.numpy.eye(len(self.b))
            curve = self.curve(t0=0.0, t1=1.0, y0=0 * unit[0], y1=unit @ self.b, k=unit)
            return curve.evaluate(fraction)

        with jax.core.eval_context(), jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            return np.asarray(jax.jit(jax.vmap(weights))(NODES[1:-1]))


def method_of(solver: Any) -> Method:
    """The method of a Diffrax solver; Tsit5's for `None`."""
    if solver is None:
        return _method(diffrax.Tsit5)
    if isinstance(solver, str):
        raise _unsupported(repr(solver))
    return _method(solver if isinstance(solver, type) else type(solver))


def _unsupported(name: str) -> ValueError:
    return ValueError(
        f"The solver {name} is not supported: it must be one of Diffrax's explicit or ESDIRK "
        "Runge-Kutta solvers, which estimate their error. Pass diffrax.Tsit5(), "
        "diffrax.Dopri8() for high accuracy, or diffrax.Kvaerno5() for a stiff flow."
    )


@cache
def _method(kind: Any) -> Method:
    if not issubclass(kind, (diffrax.AbstractERK, diffrax.AbstractESDIRK)):
        raise _unsupported(kind.__name__)
    tableau = kind.tableau
    b = np.asarray(tableau.b_sol)
    implicit = tableau.a_diagonal is not None
    return Method(
        order=kind.order(None, None),
        a=_square(tableau.a_lower),
        b=b,
        b_error=np.asarray(tableau.b_error),
        c=np.concatenate([[0.0], tableau.c]),
        last_stage_is_end=bool(tableau.ssal and tableau.c[-1] == 1),
        diagonal=float(tableau.a_diagonal[-1]) if implicit else 0.0,
        predictor=_square(tableau.a_predictor) if implicit else None,
        curve=kind.interpolation_cls,
    )


def _square(rows: Any) -> np.ndarray:
    matrix = np.zeros((len(rows) + 1,) * 2)
    for i, row in enumerate(rows, start=1):
        matrix[i, :i] = row
    return matrix
