"""A solver as the Butcher tableau of a Runge-Kutta method.

The defaults are Tsit5 (Tsitouras, Comput. Math. Appl. 62, 2011) and, for stiff steps, Rodas5P
(Steinebach, BIT 63, 2023). The fields of a `Method` are part of the stored form.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import jax
import numpy as np

from impulsive._compile.digest import digest_of
from impulsive._core.unstable import eval_context
from impulsive._integrate.steps import rodas5p, tsit5
from impulsive._linear.jacobian import Structure
from impulsive._tracing.model import Model
from impulsive._tracing.rates import Values
from impulsive._tracing.sparsity import structure_for

# Where guards are sampled, as fractions of a step: the Chebyshev-Lobatto points.
NODES = (1 - np.cos(np.pi * np.arange(7) / 6)) / 2
LARGEST_DENSE = 12  # states, for a Jacobian that is inverted with no look at its pattern
_DEAR = 20  # explicit steps: a stiff one that costs more leaves room for stabilised ones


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
    weights_at_nodes: Callable[[], np.ndarray]
    turns: bool = False  # whether RODAS5P takes the steps that are too long for it
    structure: Structure | None = None  # of the Jacobian, if it is not dense
    is_stabilised: bool = False  # whether CHEBYSHEV takes the steps between the two

    @property
    def suits_stiff_flows(self) -> bool:
        return bool(self.diagonal) or self.turns

    @cached_property
    def digest(self) -> str | None:
        """A method is known by its tableau."""
        tableau = self.order, self.a, self.b, self.b_error, self.c, self.diagonal
        return digest_of(*tableau, self.turns, self.structure, self.is_stabilised)

    @cached_property
    def interpolant(self) -> np.ndarray:
        """The stages' weights at the inner NODES."""
        return self.weights_at_nodes()

    @cached_property
    def quartic(self) -> np.ndarray:
        """The stages' weights in each term of the quartic through a step, but the constant."""
        powers = np.append(NODES[2:5], 1)[:, None] ** np.arange(1, 5)
        return np.linalg.solve(powers, np.vstack([self.interpolant[1:4], self.b]))


def method_of(solver: Any) -> Method:
    """The method of a Diffrax solver; Tsit5's for `None`."""
    if solver is None:
        return TSIT5
    if type(solver) is str:
        raise _unsupported(repr(solver))
    kind: Any = solver if issubclass(type(solver), type) else type(solver)
    method = _method(kind)
    if method.diagonal and solver is not kind:
        _check_options(solver)
    return method


def fitted(method: Method, model: Model, values: Values, turns: bool = False) -> Method:
    """`method`, for this model. With `turns`, it is paired with a stiff one, if that can be had."""
    if model.has_lags and (method.diagonal or method.order > TSIT5.order):
        # The past is read from interpolants, and no quartic is as accurate as these methods.
        turns = turns or bool(method.diagonal)
        method = TSIT5
    is_large = (turns or method.diagonal) and model.layout.size > LARGEST_DENSE
    structure = structure_for(model, values) if is_large else None
    turns = turns and not (is_large and structure is None)
    if not (turns or structure):
        return method
    is_dear = turns and cost_of_a_stiff_step(structure, model.layout.size) > _DEAR
    return _variant(method, turns, structure, is_dear and _can_be_stabilised(model))


def _can_be_stabilised(model: Model) -> bool:
    """That step has no interpolant for lags or a guard on the state to read, and keeps no signs."""
    if model.has_lags or model.takes_roots or any("y" in model.arguments[x] for x in model.guards):
        return False
    return not (model.switches and model.switches.follow_the_state)


def cost_of_a_stiff_step(structure: Structure | None, size: int) -> float:
    """In explicit ones. The weights were fitted to coasts, seas and dense webs."""
    if structure is None:
        return 2 + size / 4
    entries = len(structure.elimination.rows)
    stiff = 100 * size + 60 * entries + 5 * structure.updates + 6 * structure.passes * size
    explicit = 50 * size + 4 * sum((places > 0).sum() for places in structure.sources)
    return stiff / explicit


@lru_cache(maxsize=32)
def _variant(
    method: Method, turns: bool, structure: Structure | None, is_stabilised: bool
) -> Method:
    return replace(method, turns=turns, structure=structure, is_stabilised=bool(is_stabilised))


def _unsupported(name: str) -> ValueError:
    return ValueError(
        f"The solver {name} is not supported: it must be one of Diffrax's explicit or ESDIRK "
        "Runge-Kutta solvers, which estimate their error. Pass diffrax.Tsit5(), "
        "diffrax.Dopri8() for high accuracy, or diffrax.Kvaerno5() for a stiff flow."
    )


def _check_options(solver: Any) -> None:
    for name in "root_finder", "root_find_max_steps":
        chosen = getattr(solver, name)
        usual = getattr(_usual(solver.__class__), name)
        # A default that has been pickled is no longer equal to itself, but reads the same.
        if chosen is not usual and _text_of(chosen) != _text_of(usual):
            kind = type(solver).__name__
            raise ValueError(
                f"The solver's option {name} cannot be used: only its coefficients are, and the "
                f"stages are solved to a share of rtol and atol. Pass diffrax.{kind}()."
            )


def _text_of(option: Any) -> str:
    return repr(jax.tree.flatten(option))


@cache
def _usual(kind: Any) -> Any:
    return kind()


@cache
def _method(kind: Any) -> Method:
    import diffrax

    if not issubclass(kind, (diffrax.AbstractERK, diffrax.AbstractESDIRK)):
        raise _unsupported(kind.__name__)
    if kind is diffrax.Tsit5:
        return TSIT5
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
        weights_at_nodes=partial(weights_of, kind.interpolation_cls, b),
    )


def weights_of(curve: Any, b: np.ndarray) -> np.ndarray:
    """Diffrax's interpolation is linear in the stages, so unit stages show its weights."""

    def weights(fraction: Any) -> Any:
        unit = jax.numpy.eye(len(b))
        return curve(t0=0.0, t1=1.0, y0=0 * unit[0], y1=unit @ b, k=unit).evaluate(fraction)

    with eval_context(), jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        return np.asarray(jax.jit(jax.vmap(weights))(NODES[1:-1]))


def _square(rows: Any) -> np.ndarray:
    matrix = np.zeros((len(rows) + 1,) * 2)
    for i, row in enumerate(rows, start=1):
        matrix[i, :i] = row
    return matrix


def _tsit5_weights() -> np.ndarray:
    return np.array(tsit5.AT_NODES)


TSIT5 = Method(
    order=5,
    a=_square(tsit5.A),
    b=np.array([*tsit5.A[-1], 0]),
    b_error=np.array(tsit5.ERROR),
    c=np.array(tsit5.C),
    last_stage_is_end=True,
    diagonal=0.0,
    predictor=None,
    weights_at_nodes=_tsit5_weights,
)


def _rodas5p_weights() -> np.ndarray:
    share = NODES[1:-1, None]
    return share * (RODAS5P.b + (1 - share) * (share ** np.arange(3) @ np.array(rodas5p.BENDS)))


RODAS5P = Method(
    order=5,
    a=_square(rodas5p.A),
    b=np.array([*rodas5p.A[-1], 1]),
    b_error=np.eye(len(rodas5p.C))[-1],
    c=np.array(rodas5p.C),
    last_stage_is_end=False,
    diagonal=rodas5p.DIAGONAL,
    predictor=None,
    weights_at_nodes=_rodas5p_weights,
)


# Its two stages are the step's mean rate, and that of its error.
CHEBYSHEV = Method(
    order=5,
    a=np.zeros((2, 2)),
    b=np.array([1.0, 0]),
    b_error=np.array([0.0, 1]),
    c=np.array([0.0, 1]),
    last_stage_is_end=False,
    diagonal=0.0,
    predictor=None,
    weights_at_nodes=lambda: NODES[1:-1, None] * [1, 0],
)
