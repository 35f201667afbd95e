"""The places in a flow where a boolean or a whole number is computed from the time or the state.

Each such number is a *mode*, and so is the side of a kink such as that of `maximum`. With the modes
frozen the flow is smooth. A mode holds for as long as its *margins* are not negative, and when one
runs out the mode takes that margin's *successor*.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxprs_in_params

from impulsive._core.arrays import Array
from impulsive._tracing import control_flow, orderings
from impulsive._tracing.control_flow import LONGEST_UNROLLED
from impulsive._tracing.rates import finite_slopes
from impulsive._tracing.rewrite import (
    FIXED,
    STATE,
    Operation,
    Value,
    is_real,
    names_in,
    operations_in,
)

Edges = list[tuple[Array, Array]]  # margins and successors, each shaped like the modes

_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
# A mode m holds while its argument is between m + low and m + high.
_ROUNDINGS = {"floor": (0, 1), "ceil": (-1, 0), "round": (-0.5, 0.5)}
STEPS = frozenset([*_COMPARISONS, *_ROUNDINGS, "sign", "rem", "searchsorted", "argmax", "argmin"])
EQUALITIES = frozenset(["eq", "ne"])
WRAPS = frozenset(["atan2", "signbit"])  # steps with no comparison in them
CASTS = "convert_element_type"
KINKS = frozenset(["abs", "max", "min", "clamp", "reduce_max", "reduce_min"])
# A piece is followed a little past its switch, where it may leave the domain of one of these.
DOMAINS = {
    "sqrt": (0, np.inf),
    "pow": (0, np.inf),
    "log": (1e-30, np.inf),
    "log1p": (-1 + 1e-7, np.inf),
    "asin": (-1, 1),
    "acos": (-1, 1),
}
_WHOLE = STEPS | KINKS | WRAPS | DOMAINS.keys()  # JAX's functions that are not looked into
_RECTIFIERS = frozenset(["relu", "relu6"])  # kinks that have a rule for their derivative
_OF_LOGARITHMS = frozenset(["xlogy", "xlog1py"])  # such rules that hide a domain
_MOST_CHOICES = 64  # a choice among entries has a margin for each


class Scope(NamedTuple):
    """Which places count. Stored solutions hold modes, and so keep to their version's."""

    version: int = 3
    of_time_alone: bool = False  # whether to leave alone those that move with the state
    idle: frozenset[int] = frozenset()  # the numbers of those on which the result does not depend

    @property
    def has_equalities(self) -> bool:
        return self.version > 1

    @property
    def is_whole(self) -> bool:
        """With kinks alone and in loops, orderings, wraps and complex numbers; and nothing idle."""
        return self.version > 2


class Site(NamedTuple):
    margins: int  # how many it has
    traceback: Any


class Sites:
    """A rule for `rewritten` that freezes each mode, and gathers the margins.

    Without `modes` they are those that the flow would compute. With `slack`, a given mode is
    kept only if one of its margins is within that of zero, where rounding would decide it. With
    `is_past`, functions are held within their domains.

    Each place marks its result with a bit of its own, which shows whether anything reads it.
    """

    def __init__(
        self, scope: Scope, modes: Array = None, slack: Array = None, is_past: Array = None
    ) -> None:
        self.scope = scope
        self._given = modes
        self._slack = slack
        self._is_past = is_past
        self._within: Operation | None = None  # the outermost of JAX's own functions around here
        self._is_idle = False  # of the place at hand
        self._mode_count = 0
        self._kink_bits = 0
        self._greatest_bits = 0  # of the places that take the greatest of many
        self.places = 0  # so far, idle ones too
        self.sites: list[Site] = []  # of those that have margins
        self.modes: list[Array] = []
        self.margins: list[Array] = []
        self.successors: list[Array] = []
        self.owners: list[int] = []  # of each margin, among the modes
        self.is_a_kink: list[bool] = []  # for each margin
        self.state_steps = 0  # the modes that move with the state, apart from those of tables
        self.has_steps = self.can_slide = self.has_hidden = False

    def __call__(self, operation: Operation) -> list[Value] | None:
        name = operation.name
        if operation.moves == FIXED:
            return None
        if name in ("cond", "scan", "custom_jvp_call"):
            return self._inside(operation)
        if not self._within and name not in _WHOLE and operation.is_jaxs:
            self._within = operation
            results = operation.inside(operation.params["jaxpr"], self)
            self._within = None
            return results
        if name == "while":
            self.has_hidden |= any(map(_has_steps, jaxprs_in_params(operation.params)))
        if name == "stop_gradient" and operation.marks & self._greatest_bits:
            # `softmax` and `logsumexp` take out the greatest entry, which cancels in the result.
            return [
                Value(operation.evaluate()[0], operation.moves, operation.marks & ~self._kink_bits)
            ]
        if any(map(jnp.iscomplexobj, operation.arrays)):
            return None if self.scope.is_whole else [Value(x) for x in operation.evaluate()]
        if name in DOMAINS and self._is_past is not None and operation.args[0].moves != FIXED:
            return self._within_domain(operation)
        if name in orderings.NAMES and self.scope.is_whole and not operation.is_a_call:
            return self._ordered(operation)
        if name in KINKS | STEPS | EQUALITIES | {CASTS} or (name in WRAPS and self.scope.is_whole):
            return self._frozen(operation)
        return finite_slopes(operation)

    def _frozen(self, operation: Operation) -> list[Value] | None:
        name = operation.name
        args = operation.arrays
        number = self.places
        if self.scope.of_time_alone and operation.moves == STATE:
            return None
        self._is_idle = number in self.scope.idle
        modes, margins = self._mode_count, len(self.owners)
        if name in KINKS:
            result = (
                self._kink(name, operation.params, *operation.args) if is_real(args[0]) else None
            )
        elif name in EQUALITIES:
            counts = self.scope.has_equalities and not self._within
            result = self._equality(name, *args) if counts else None
        else:
            result = self._step(operation)
        if result is None:
            return None

        self.places += 1
        self.is_a_kink += [name in KINKS] * (len(self.owners) - margins)
        if len(self.owners) > margins:
            self.sites.append(
                Site(len(self.owners) - margins, (self._within or operation).traceback)
            )
        if name in KINKS:
            self._kink_bits |= 1 << number
            self._greatest_bits |= name.startswith("reduce_") << number
        elif not self._is_idle:
            self.has_steps = True
            self.can_slide |= operation.moves == STATE
            is_a_table = self._within is not None and self._within.name == "_interp"
            if operation.moves == STATE and not is_a_table:
                self.state_steps += self._mode_count - modes
        moves = operation.moves if name in KINKS or name in ("rem", "atan2") else FIXED
        return [Value(result, moves, operation.marks | 1 << number)]

    def _ordered(self, operation: Operation) -> list[Value] | None:
        if not orderings.can_be_spelt_out(operation):
            self.has_hidden |= operation.name == "top_k" or len(operation.args) == 2
            return None
        spelt_out = jax.make_jaxpr(partial(orderings.spelt_out, operation))(*operation.arrays)
        within = self._within
        self._within = within or operation
        results = operation.inside(spelt_out, self)
        self._within = within
        return results

    def _step(self, operation: Operation) -> Array | None:
        name, params, args = operation.name, operation.params, operation.arrays
        x, live = args[0], lambda: operation.evaluate()[0]
        if name == "searchsorted":
            return self._position(x, args[1], live) if len(args) == 2 and len(x) else None
        if not is_real(x):
            return None
        if name in _COMPARISONS:
            return self._side(_COMPARISONS[name] * (x - args[1]), live)
        if name == "sign":
            return self._above(x).astype(x.dtype) - self._above(-x).astype(x.dtype)
        if name == "signbit":
            return self._side(-x, live)
        if name == "atan2":
            return self._angle(jnp.broadcast_to(x, jnp.shape(live())), args[1])
        if name in _ROUNDINGS:
            low, high = _ROUNDINGS[name]
            return self._whole(x, live, lambda m: (m + low, m + high)).astype(x.dtype)
        if name == "rem":
            quotient = lambda: jnp.round((x - live()) / args[1])
            return x - self._truncated(x / args[1], quotient).astype(x.dtype) * args[1]
        if name == CASTS:
            kind = params["new_dtype"]
            return self._truncated(x, live).astype(kind) if np.dtype(kind).kind in "iu" else None
        rows = jnp.moveaxis(x if name == "argmax" else -x, params["axes"][0], 0)
        self.has_hidden |= len(rows) > _MOST_CHOICES
        if len(rows) > _MOST_CHOICES:
            return None
        return self._greatest(rows).astype(params["index_dtype"])

    def _equality(self, name: str, x: Array, y: Array) -> Array | None:
        """The mode is the sign of the difference. It is 0 for as long as the flow keeps it so."""
        if not is_real(x) or x is y:  # which is a test for NaN
            return None
        gap = x - y
        edges = lambda m: [
            (jnp.where(m < 0, jnp.inf, gap), m - 1),
            (jnp.where(m > 0, jnp.inf, -gap), m + 1),
        ]
        live = lambda: jnp.where(x == y, 0, jnp.where(x > y, 1, -1))
        mode = self._mode(gap.shape, live, edges, is_plain=x == y)  # as a jump may make them
        return mode == 0 if name == "eq" else mode != 0

    def _within_domain(self, operation: Operation) -> list[Value]:
        (x, *others), (low, high) = operation.args, DOMAINS[operation.name]
        outside = self._is_past & jnp.isnan(operation.evaluate()[0])
        held = jnp.where(outside, lax.stop_gradient(jnp.clip(x.array, low, high)), x.array)
        roots = finite_slopes(operation._replace(args=[Value(held, x.moves), *others]))
        if roots is None:
            function = jnp.power if others else getattr(lax, operation.name)
            return [Value(function(held, *(other.array for other in others)), operation.moves)]
        return roots

    def _within_domains(self, operation: Operation) -> list[Value]:
        """Of the functions in its body, where nothing else is looked for."""

        def rule(inner: Operation) -> list[Value] | None:
            is_held = inner.name in DOMAINS and inner.args[0].moves != FIXED
            return self._within_domain(inner) if is_held else None

        return operation.inside(operation.params["call_jaxpr"], rule)

    def _kink(self, name: str, params: Any, first: Value, *others: Value) -> Array | None:
        """In a tie, what moves is let through, until `Switches.untied` has its say."""
        x = first.array
        if name == "abs":
            return jnp.where(self._side(x, lambda: x >= 0), x, -x)
        if name == "clamp":
            raised = Value(self._kink("max", {}, others[0], first), others[0].moves)
            return self._kink("min", {}, raised, others[1])
        sign = 1 if name.endswith("max") else -1
        if others:
            lead = sign * (x - others[0].array)
            wins = lambda: lead >= 0 if first.moves >= others[0].moves else lead > 0
            return jnp.where(self._side(lead, wins) | (x != x), x, others[0].array)
        axes = params["axes"]
        if len(axes) == x.ndim > 1 and self.scope.is_whole:
            x, axes = x.ravel(), (0,)
        if len(axes) != 1 or not 1 < x.shape[axes[0]] <= _MOST_CHOICES:
            return None
        rows = jnp.moveaxis(x, axes[0], 0)
        return jnp.take_along_axis(rows, self._greatest(sign * rows).astype(int)[None], 0)[0]

    def _angle(self, y: Array, x: Array) -> Array:
        """It is carried on past the cut along the negative x axis."""
        angle = lax.atan2(y, jnp.broadcast_to(x, y.shape))
        is_below = self._side(-y, lambda: jnp.signbit(y))
        has_wrapped = (x < 0) & (is_below != jnp.signbit(y))
        return angle + jnp.where(has_wrapped, jnp.where(is_below, -2 * np.pi, 2 * np.pi), 0)

    def _above(self, x: Array) -> Array:
        return self._side(x, lambda: x > 0)

    def _side(self, x: Array, live: Callable[[], Array]) -> Array:
        return self._mode(x.shape, live, lambda m: [((2 * m - 1) * x, 1 - m)]) > 0.5

    def _whole(self, x: Array, live: Callable[[], Array], ends: Callable[[Array], Any]) -> Array:
        edges = lambda m: [(x - ends(m)[0], m - 1), (ends(m)[1] - x, m + 1)]
        return self._mode(jnp.shape(x), live, edges)

    def _truncated(self, x: Array, live: Callable[[], Array]) -> Array:
        return self._whole(
            x, live, lambda m: (m - (m <= 0).astype(float), m + (m >= 0).astype(float))
        )

    def _position(self, table: Array, x: Array, live: Callable[[], Array]) -> Array:
        def ends(mode: Array) -> Any:
            at, knots = mode.astype(int), jnp.asarray(table, float)
            low = jnp.where(at > 0, knots[jnp.maximum(at - 1, 0)], -jnp.inf)
            return low, jnp.where(at < len(knots), knots[jnp.minimum(at, len(knots) - 1)], jnp.inf)

        return self._whole(x, live, ends).astype(live().dtype)

    def _greatest(self, rows: Array) -> Array:
        def edges(mode: Array) -> Edges:
            best = jnp.take_along_axis(rows, mode.astype(int)[None], 0)[0]
            own = lambda i: jnp.where(mode == i, jnp.inf, best - rows[i])
            return [(own(i), jnp.full_like(mode, i)) for i in range(len(rows))]

        return self._mode(rows.shape[1:], lambda: jnp.argmax(rows, 0), edges)

    def _mode(
        self,
        shape: Any,
        live: Callable[[], Array],
        edges: Callable[[Array], Edges],
        is_plain: Array = None,
    ) -> Array:
        if self._is_idle:
            return live().astype(float)
        size = math.prod(shape)
        first = self._mode_count
        part = lambda whole, start: whole[start : start + size].reshape(shape)
        mode = live().astype(float) if self._given is None else part(self._given, first)
        if self._slack is not None:
            near = [
                jnp.abs(margin) <= part(self._slack, len(self.owners) + i * size)
                for i, (margin, _) in enumerate(edges(mode))
            ]
            is_kept = jnp.stack(near).any(0)
            is_kept = is_kept if is_plain is None else is_kept & ~is_plain
            mode = jnp.where(is_kept, mode, live().astype(float))
        mode = lax.stop_gradient(mode)
        for margin, successor in edges(mode):
            # A level at infinity is never reached.
            self.margins.append(
                jnp.where(jnp.abs(margin) < jnp.inf, margin, 1).astype(float).ravel()
            )
            self.successors.append(successor.ravel())
            self.owners += range(first, first + size)
        self.modes.append(mode.ravel())
        self._mode_count += size
        return mode

    def _inside(self, operation: Operation) -> list[Value] | None:
        if operation.name == "custom_jvp_call":
            # Other functions with a rule for their derivative are smooth, or mean to seem so.
            body = operation.params["call_jaxpr"]
            is_kink = body.jaxpr.debug_info.func_name in _RECTIFIERS
            has_a_domain = body.jaxpr.debug_info.func_name in _OF_LOGARITHMS
            if has_a_domain and self._is_past is not None:
                return self._within_domains(operation)
            return operation.inside(body, self) if is_kink else None
        bodies = control_flow.bodies_of(operation)
        has_steps = any(map(_has_steps, bodies))
        kinks = KINKS | orderings.NAMES
        has_kinks = self.scope.is_whole and any(kinks.intersection(names_in(x)) for x in bodies)
        if not (has_steps or has_kinks):
            return None
        results = control_flow.written_out(operation, self)
        self.has_hidden |= has_steps and results is None and operation.params["length"] > 0
        return results


def _has_steps(body: Any) -> bool:
    """Whether it computes a boolean or a whole number from a real one."""
    has = lambda kind, variables: any(jnp.issubdtype(x.aval.dtype, kind) for x in variables)
    return any(
        (name in STEPS or (name == CASTS and has(jnp.integer, equation.outvars)))
        and has(jnp.floating, equation.invars)
        for name, equation in operations_in(body)
    )


def warn_of_hidden() -> None:
    warnings.warn(
        f"The flow may switch inside a while_loop, a loop of more than {LONGEST_UNROLLED} turns, "
        f"a choice among more entries than that, or an ordering of over {orderings.MOST_ORDERED}. "
        "Such switches are not found, and derivatives would miss them. Write it with whole arrays "
        "and jnp.where, or pass switches=False to System.",
        stacklevel=2,
    )
