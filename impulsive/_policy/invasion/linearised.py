"""A system in which the rare components are replaced by their variational equation.

They are x = exp(S) v. A feedback holds v within the range of floats, and hands what it takes to S
(continuous renormalisation: Christiansen and Rugh, Nonlinearity 10, 1997). So log |x| is known
however small x gets, and no jump is added that a lag or a schedule would have to know of.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from impulsive._core.arrays import PyTree, is_traced
from impulsive._core.past import PAST, past
from impulsive._core.state import Layout
from impulsive._core.system import Jump, System
from impulsive._core.triggers import At, AtRate, Deciding, Every
from impulsive._tracing import results
from impulsive._tracing.mistakes import call_user
from impulsive._tracing.rewrite import OPAQUE, Operation, Value, is_real, names_in, rewritten
from impulsive._tracing.rng import Generator
from impulsive._tracing.tracer import takes_k

HORIZON, _OWN = "horizon of the invasion", "own parameters"  # names that no user's can be
SCALE, EARLY = -3, -2  # the components that are added: S, and the growth in two windows
_START = 1.0  # of each of those, so that its tolerance is an absolute one
# The slopes are taken here and not at 0, so that a kink has its side and a ratio its value.
_RARE = 1e-100
_NOT_IN_PROPORTION = 1e-85  # a result that is larger does not shrink with what is rare
_PLENTY = 1000.0  # animals, of which a count would show
_PROBES = 4  # firings in a horizon, of a random jump that only the rare would set off
_WINDOW = 12, 6  # powers of the share of the horizon that has passed, and of what is left


class Linearised(NamedTuple):
    layout: Layout
    is_rare: Any  # for each component

    def start(self, y0: Array) -> Array:
        # Unequal, so that no symmetry of the model hides its leading mode.
        weights = 1 + np.cos(np.arange(len(y0))) / 2
        xp: Any = np if isinstance(y0, np.ndarray) else jnp
        return xp.append(xp.where(self.is_rare, weights, y0), np.full(-SCALE, _START))

    def system(self, system: System) -> System:
        own = system.params if isinstance(system.params, dict) else {_OWN: system.params}
        return System(
            partial(self._flow, system.flow, system.noise),
            [self._jump(jump) for jump in system.jumps],
            own | {HORIZON: 1.0},
            noise=system.noise and partial(self._noise, system.noise),
            solver=system.solver,
            switches=system.switches,
        )._with(_tallies=-SCALE)

    def history(self, history: Any) -> Callable[[Array, Any], Array]:
        def of(t: Array, p: Any) -> Array:
            y = history(t, _own(p)) if callable(history) else history
            return self.start(self.layout.flatten_result(y, "history"))

        return of

    def rates(self, y: Array, horizon: Any) -> tuple[Array, Array]:
        """From the final state: in the early window, and in the late one."""
        xp: Any = jnp if is_traced((y, horizon, self.is_rare)) else np
        fixed = jax.lax.stop_gradient(y) if is_traced(y) else y
        is_gone = ~((fixed[:SCALE] != 0) & self.is_rare).any()
        early, late = (y[EARLY:] - _START) / horizon
        return early, xp.where(is_gone, -np.inf, late)

    def log_size(self, y: Array) -> Array:
        """Of v. One that a jump has wiped out is held at the least float."""
        v = jnp.where(self.is_rare, y[:SCALE], 0)
        return jnp.log((v**2).sum() + np.finfo(float).tiny) / 2

    def _place(self, y: Array, size: float = _RARE) -> Array:
        """The user's state, flat, with the rare components that small."""
        return jnp.where(self.is_rare, size * jnp.exp(-self.log_size(y)), 1) * y[:SCALE]

    def _read(self, function: Any, t: Array, y: Array, p: Any, *more: Any) -> Any:
        state = self.layout.unflatten(self._place(y))
        return call_user(function, "a function of the system", t, state, _own(p), *more)

    def _with_slope(self, function: Any, y: Array, z: PyTree = (), dz: PyTree = ()) -> Any:
        """`function(state, z)`, and its change along v and `dz`."""
        of_flat = lambda flat, z: function(self.layout.unflatten(flat), z)
        v = jnp.where(self.is_rare, y[:SCALE], 0)
        return _jvp(of_flat, (self._place(y), z), (v, dz), y[SCALE])

    def _merged(self, value: Array, slope: Array) -> Array:
        """The others' part of `value`, and the rare ones' of `slope`; NaN if they are fed."""
        is_rare = self.is_rare if value.ndim == 1 else self.is_rare[:, None]
        return jnp.where(is_rare, slope + _nan_if_fed(value), value)

    def _flow(self, flow: Any, noise: Any, t: Array, y: Array, p: Any) -> Array:
        def own(state: PyTree, _: Any) -> Array:
            return self.layout.flatten_result(flow(t, state, _own(p)), "The flow")

        v = jnp.where(self.is_rare, y[:SCALE], 0)
        rate = self._merged(*self._with_slope(own, y)) if flow else jnp.zeros_like(v)
        shrink = jnp.exp(-self.log_size(y))
        growth = (shrink * v * jnp.where(self.is_rare, shrink * rate, 0)).sum()
        if noise is not None:
            growth += self._ito_term(shrink * v, shrink * self._noise(noise, t, y, p))
        # A cube is gentle on a small excess, and yet holds a growth of 1e7 in the horizon.
        feedback = self.log_size(y) ** 3 / p[HORIZON]
        return jnp.concatenate([rate - feedback * v, feedback[None], growth * _windows(t, p)])

    def _ito_term(self, direction: Array, noise: Array) -> Array:
        """What noise adds to the mean growth of log |x|.

        What it adds by chance has the mean 0, and is left out. That saves most of the variance
        (Khasminskii, Theory Probab. Appl. 12, 1967).
        """
        columns = noise[:SCALE].reshape(len(direction), -1)
        columns = jnp.where(self.is_rare[:, None], columns, 0)
        along = direction[:, None] * columns
        along = along if noise.ndim == 1 else along.sum(0)
        return (columns**2).sum() / 2 - (along**2).sum()

    def _noise(self, noise: Any, t: Array, y: Array, p: Any) -> Array:
        own = lambda state, _: results.noise(self.layout, noise(t, state, _own(p)), "The noise")
        sizes = self._merged(*self._with_slope(own, y))
        return jnp.concatenate([sizes, jnp.zeros((-SCALE, *sizes.shape[1:]))])

    def _jump(self, jump: Jump) -> Jump:
        trigger = self._trigger(jump)
        is_probed = _is_probed(jump)
        return dataclasses.replace(
            jump,
            trigger=trigger,
            effect=jump.effect and partial(self._effect, jump),
            payoff=None,
            indexed=jump.indexed or is_probed,
            only_if=jump.only_if and partial(self._condition, jump),
            delay=_of_own(jump.delay),
            draw=jump.draw and partial(self._draw, jump.draw),
        )

    def _trigger(self, jump: Jump) -> Any:
        trigger: Any = jump.trigger
        if isinstance(trigger, Deciding):
            trigger = dataclasses.replace(trigger, rule=_Deciding(trigger.rule, self))
        if isinstance(trigger, Every):
            times = {name: _of_own(getattr(trigger, name)) for name in ("period", "start")}
            return dataclasses.replace(trigger, **times)
        if isinstance(trigger, At):
            return At(_of_own(trigger.times))
        if isinstance(trigger, AtRate):
            return AtRate(partial(self._rate, jump)) if callable(trigger.rate) else trigger
        return dataclasses.replace(trigger, guard=partial(self._read, trigger.guard))

    def _rate(self, jump: Any, t: Array, y: Array, p: Any) -> Array:
        rate = jnp.asarray(self._read(jump.trigger.rate, t, y, p), float)
        return rate + _PROBES / p[HORIZON] * _is_vanishing(rate) if _is_probed(jump) else rate

    def _condition(self, jump: Jump, t: Array, y: Array, p: Any, k: Any = None) -> Array:
        return self._read(jump.only_if, t, y, p, *[k] * (jump.indexed and takes_k(jump.only_if)))

    def _draw(self, draw: Any, t: Array, y: Array, p: Any, rng: Generator) -> "_Drawn":
        def own(state: PyTree, _: Any) -> tuple[PyTree, Array]:
            fresh = Generator(jax.random.key_data(rng._key))
            return jax.tree.map(jnp.asarray, draw(t, state, _own(p), fresh)), fresh._score

        (z, rng._score), (dz, _) = self._with_slope(own, y)
        among_many = own(self.layout.unflatten(self._place(y, _PLENTY)), ())[0]
        counts = jax.tree.map(lambda a, b: a if is_real(a) else b, z, among_many)
        return _Drawn(z, jax.tree.map(lambda a, b: b if is_real(a) else 0.0, z, dz), counts)

    def _effect(self, jump: Any, t: Array, y: Array, p: Any, *more: Any) -> Array:
        def own(state: PyTree, z: PyTree) -> Array:
            rest = *more[: bool(jump.indexed)], *[z] * bool(jump.draw)
            return self.layout.flatten_result(jump.effect(t, state, _own(p), *rest), "The effect")

        drawn = more[-1] if jump.draw else _Drawn((), (), ())
        after = self._merged(*self._with_slope(own, y, drawn.z, drawn.slope))
        if jump.draw:  # a count that follows the rare has no slope, and must not feed them
            counted = own(self.layout.unflatten(self._place(y)), drawn.counts)
            after += jnp.where(self.is_rare, _nan_if_fed(counted), 0)
        if _is_probed(jump):  # which only shows whether the effect is in proportion
            rates = jnp.asarray(self._read(jump.trigger.rate, t, y, p), float)
            is_a_probe = _is_vanishing(rates[more[0]] if rates.ndim else rates) > 0
            after = jnp.where(is_a_probe & (after == after), y[:SCALE], after)
        after = jnp.append(after, y[SCALE:])
        growth = self.log_size(after) - self.log_size(y)
        return after + jnp.pad(growth * _windows(t, p), (len(y) + EARLY, 0))


class _Drawn(NamedTuple):
    z: PyTree
    slope: PyTree
    counts: PyTree  # `z`, with the whole numbers that would be drawn if the rare were many


@dataclasses.dataclass(frozen=True, eq=False)
class _Deciding:
    """A rule that sees the user's state."""

    rule: Any
    linearised: Linearised

    def _decided(self, t: Array, y: Array) -> Array:
        return self.rule._decided(t, self.linearised._place(y))

    def _params(self, params: dict[str, Any], held: Array) -> dict[str, Any]:
        return self.rule._params(params, held)


def _is_probed(jump: Jump) -> bool:
    """Births at a rate in proportion to the rare would never come, and so never be refused."""
    has_a_rate = isinstance(jump.trigger, AtRate) and callable(jump.trigger.rate)
    return has_a_rate and jump.effect is not None and not (jump.terminal or jump._is_delayed)


def _own(p: dict[str, Any]) -> Any:
    return p[_OWN] if _OWN in p else {name: p[name] for name in p if name != HORIZON}


def _of_own(given: Any) -> Any:
    return (lambda p: given(_own(p))) if callable(given) else given


def _windows(t: Array, p: Any) -> Array:
    """Two beta densities over the horizon, an early one and a late.

    In a mean with smooth weights, what recurs cancels to a high order (Das and Yorke, Nonlinearity
    31, 2018).
    """
    a, b = _WINDOW
    passed = t / p[HORIZON]
    left = 1 - passed
    return (a + b + 1) * math.comb(a + b, a) * jnp.stack([left**a * passed**b, passed**a * left**b])


def _opaque(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Its comparisons are no switches of the model's."""
    function.__name__ = OPAQUE
    return lambda x: jax.jit(function)(jax.lax.stop_gradient(x))


@_opaque
def _nan_if_fed(value: Array) -> Array:
    return jnp.where(abs(value) <= _NOT_IN_PROPORTION, 0, jnp.nan)


@_opaque
def _is_vanishing(rate: Array) -> Array:
    return ((rate > 0) & (rate < _NOT_IN_PROPORTION)).astype(float)


def _jvp(function: Any, primals: PyTree, tangents: PyTree, scale: Array) -> tuple[PyTree, PyTree]:
    """As `jax.jvp`. Whole numbers stay put, and the past is put on today's scale."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*primals)
    leaves, slopes = jax.tree.leaves(primals), jax.tree.leaves(tangents)
    moving = [i for i, leaf in enumerate(leaves) if is_real(leaf)]

    def rule(operation: Operation) -> list[Value] | None:
        if operation.name == PAST:
            return [Value(_rescaled_past(*operation.arrays, scale))]
        if operation.is_a_call and PAST not in names_in(operation.params["jaxpr"]):
            return list(map(Value, operation.evaluate()))  # whole, so that it keeps its name
        return None

    def evaluated(*some: Array) -> list[Array]:
        given = dict(enumerate(leaves)) | dict(zip(moving, some, strict=True))
        return [x.array for x in rewritten(closed, list(map(Value, given.values())), rule)]

    both = jax.jvp(evaluated, [leaves[i] for i in moving], [slopes[i] for i in moving])
    value, slope = (jax.tree.unflatten(jax.tree.structure(shapes), part) for part in both)
    return value, slope


@jax.custom_jvp
def _rescaled_past(value: Array, lag: Array, scale: Array) -> Array:
    return past(value, lag)


@_rescaled_past.defjvp
def _rescaled_past_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, lag, scale = primals
    return past(value, lag), past(tangents[0], lag) * jnp.exp(past(scale, lag) - scale)
