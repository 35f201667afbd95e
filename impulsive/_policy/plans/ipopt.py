"""A sparse nonlinear programme, handed to IPOPT (Waechter and Biegler 2006) through CasADi."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum, auto
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np

# A search whose steps are cut back again and again has met a kink, and would creep along it.
_TRIALS, _SPARE_TRIALS = 3, 100  # in each iteration, and in all beyond that
_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "nlp_scaling_method": "none",  # the programme is scaled already
    "bound_relax_factor": 0.0,  # the model may have no meaning beyond a bound
    "tol": 1e-8,
    "constr_viol_tol": 1e-10,
    # The barrier pulls a singular control toward the middle of its bounds, until it is this weak.
    "compl_inf_tol": 1e-14,
    # What is left when the solver's own error, or a kink, stops further progress.
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-8,
    "acceptable_compl_inf_tol": 1e-9,
    "acceptable_iter": 5,
    "diverging_iterates_tol": 1e15,
    "bound_mult_init_method": "mu-based",
    "mumps_mem_percent": 100,
}


class Pattern(NamedTuple):
    """Where a matrix's entries lie, sorted by column and then by row."""

    rows: np.ndarray
    columns: np.ndarray


class Programme(Protocol):
    """Make `cost` least, with x within `limits` and `rows` within `row_limits`."""

    start: np.ndarray
    limits: tuple[np.ndarray, np.ndarray]
    row_limits: tuple[np.ndarray, np.ndarray]
    jacobian_pattern: Pattern
    hessian_pattern: Pattern  # of the upper triangle

    def cost(self, x: np.ndarray) -> float: ...
    def rows(self, x: np.ndarray) -> np.ndarray: ...
    def gradient(self, x: np.ndarray) -> np.ndarray: ...
    def jacobian(self, x: np.ndarray) -> np.ndarray: ...
    def hessian(self, x: np.ndarray, share: float, multipliers: np.ndarray) -> np.ndarray: ...


class Outcome(Enum):
    SOLVED = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    STALLED = auto()


_OUTCOMES = {
    "Solve_Succeeded": Outcome.SOLVED,
    "Solved_To_Acceptable_Level": Outcome.SOLVED,
    "Feasible_Point_Found": Outcome.SOLVED,
    "Infeasible_Problem_Detected": Outcome.INFEASIBLE,
    "Diverging_Iterates": Outcome.UNBOUNDED,
}


class Result(NamedTuple):
    outcome: Outcome
    x: np.ndarray
    multipliers: np.ndarray  # of the rows, as added to the cost


def minimise(
    programme: Programme, barrier: float, iterations: int, tick: Callable[[], None]
) -> Result:
    """From the programme's start, with this first weight of the barrier."""
    casadi = _casadi()
    size, count = len(programme.start), len(programme.row_limits[0])
    errors: list[BaseException] = []
    callbacks = _callbacks(programme, size, count, tick, errors)
    x, p = casadi.MX.sym("x", size), casadi.MX.sym("p", 0)
    symbolic = {"x": x, "f": callbacks["cost"](x, p), "g": callbacks["rows"](x, p)}
    pushes = dict.fromkeys(["bound_push", "bound_frac"], min(10 * barrier, 1e-2))
    options = {
        "ipopt": _OPTIONS | pushes | {"mu_init": barrier, "max_iter": iterations},
        "print_time": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
        "no_nlp_grad": True,
        **{name: callbacks[name] for name in ("grad_f", "jac_g", "hess_lag", "iteration_callback")},
    }
    solver = casadi.nlpsol("plan", "ipopt", symbolic, options)
    (lbx, ubx), (lbg, ubg) = programme.limits, programme.row_limits
    with _deferring_interrupts(errors), np.errstate(all="ignore"):
        found = solver(x0=programme.start, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
    if errors:
        raise errors[0]
    outcome = _OUTCOMES.get(solver.stats()["return_status"], Outcome.STALLED)
    return Result(outcome, found["x"].full().ravel(), found["lam_g"].full().ravel())


def _callbacks(
    programme: Programme, size: int, count: int, tick: Callable[[], None], errors: list[Any]
) -> dict[str, Any]:
    sparsity = _casadi().Sparsity
    dense = lambda length: sparsity.dense(length, 1)

    def sparse(pattern: Pattern, height: int) -> Any:
        edges = np.searchsorted(pattern.columns, np.arange(size + 1))
        return sparsity(height, size, edges.tolist(), pattern.rows.tolist())

    spare = _SPARE_TRIALS

    def cost(x: np.ndarray, _: np.ndarray) -> list[float]:
        nonlocal spare
        spare -= 1
        return [programme.cost(x)]

    def should_stop(*_: np.ndarray) -> list[float]:
        nonlocal spare
        spare += _TRIALS
        tick()
        return [float(spare < 0)]

    given = [dense(size), dense(0)]
    table: dict[str, Any] = {
        "cost": (given, [dense(1)], cost),
        "rows": (given, [dense(count)], lambda x, _: [programme.rows(x)]),
        "grad_f": (
            given,
            [dense(1), dense(size)],
            lambda x, _: [programme.cost(x), programme.gradient(x)],
        ),
        "jac_g": (
            given,
            [dense(count), sparse(programme.jacobian_pattern, count)],
            lambda x, _: [programme.rows(x), programme.jacobian(x)],
        ),
        "hess_lag": (
            [*given, dense(1), dense(count)],
            [sparse(programme.hessian_pattern, size)],
            lambda x, _, share, multipliers: [programme.hessian(x, share[0], multipliers)],
        ),
        "iteration_callback": (
            [dense(size), dense(1), dense(count), dense(size), dense(count), sparsity(0, 0)],
            [dense(1)],
            should_stop,
        ),
    }
    return {name: _callback_class()(name, *entry, errors) for name, entry in table.items()}


@cache
def _callback_class() -> type:
    class Callback(_casadi().Callback):  # type: ignore[misc]
        """A NumPy function on CasADi's own buffers. An exception is kept, and stops the solver."""

        def __init__(self, name: str, ins: Any, outs: Any, function: Any, errors: Any) -> None:
            super().__init__()
            self._ins, self._outs, self._function, self._errors = ins, outs, function, errors
            self.construct(name, {})

        def get_n_in(self) -> int:
            return len(self._ins)

        def get_n_out(self) -> int:
            return len(self._outs)

        def get_sparsity_in(self, i: int) -> Any:
            return self._ins[i]

        def get_sparsity_out(self, i: int) -> Any:
            return self._outs[i]

        def has_eval_buffer(self) -> bool:
            return True

        def eval_buffer(self, ins: Any, outs: Any) -> int:
            # Ones are harmless to IPOPT, and from `should_stop` they end the run.
            results = [1.0] * len(outs)
            try:
                if not self._errors:
                    results = self._function(*(np.frombuffer(x or b"").copy() for x in ins))
            except BaseException as error:
                self._errors.append(error)
            for buffer, result in zip(outs, results, strict=True):
                if buffer:
                    np.frombuffer(buffer)[:] = result
            return 0

    return Callback


@contextmanager
def _deferring_interrupts(errors: list[BaseException]) -> Iterator[None]:
    """Raised inside CasADi, a KeyboardInterrupt would become a printed warning."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: errors.append(KeyboardInterrupt()))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _casadi() -> Any:
    try:
        import casadi
    except ImportError:
        raise ImportError("best_plan needs CasADi, for its IPOPT: pip install casadi") from None
    return casadi
