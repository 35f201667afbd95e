"""The logs of an orbit's multipliers, where the multipliers would overflow or be lost in rounding.

The cycle is cut into pieces over which nothing grows or shrinks much, and an orthonormal frame is
carried through them (the QR method). After a few cycles the frame comes back to itself, but for a
mixing of directions that grow at like rates. Those are told apart by a small eigenvalue problem.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from impulsive._integrate import Inputs, Settings, SolveSpec, choose
from impulsive._longrun.linear.eigenvalues import eigenvalues
from impulsive._longrun.maps.base import Map
from impulsive._longrun.maps.cycle import Cycle
from impulsive._longrun.maps.periods import Kind
from impulsive._longrun.maps.poincare import PoincareMap

_CYCLES = 4
_MOST_GROWTH = 10.0  # in logs, over one piece; it keeps 7 of the solver's 12 digits at the worst
_SHORTEST_PIECE = 2.0**-15  # of the cycle; what shrinks too fast for it counts as wiped out
_WIPED_OUT = -25.0
_UNMIXED = 1e-9
_LARGE = 1e100


class _Sweep(NamedTuple):
    done: Array  # the share of the cycle
    firings: Array
    piece: Array
    y: Array
    frame: Array
    logs: Array  # the growth so far is diag(exp(logs)) @ rows
    rows: Array


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def log_multipliers(
    spec: SolveSpec, kind: Kind, inputs: Inputs, settings: Settings, section: Array | None
) -> Array:
    """Complex, largest real part first. The cycle runs from `inputs.y0` at t0 to t1."""
    return _compiled(spec, kind, inputs, settings, section)


@partial(log_multipliers.defjvp, symbolic_zeros=True)
def _jvp(spec: SolveSpec, kind: Kind, primals: Any, tangents: Any) -> Any:
    """The whole Jacobian, for a loop of unknown length cannot be run backwards."""
    (inputs, settings, section), changes = primals, jax.tree.leaves(tangents[0])
    leaves, structure = jax.tree.flatten(inputs)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def twice(moved: dict[int, Array]) -> tuple[Array, Array]:
        own = jax.tree.unflatten(structure, [moved.get(*pair) for pair in enumerate(leaves)])
        return (_compiled(spec, kind, own, settings, section),) * 2

    slopes, logs = jax.jacfwd(twice, has_aux=True)({i: leaves[i] for i in moving})
    for i, slope in slopes.items():
        idle = jnp.isinf(logs.real).reshape(-1, *[1] * (slope.ndim - 1))
        if i == Inputs._fields.index("y0"):  # an absent species stays so, but its slopes overflow
            idle |= (inputs.y0 == 0)[None] & ~jnp.isfinite(slope)
        slopes[i] = jnp.where(idle, 0, slope)
    terms = [
        jnp.tensordot(slopes[i], changes[i].astype(logs.dtype), changes[i].ndim) for i in moving
    ]
    return logs, sum(terms, jnp.zeros_like(logs))


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(
    spec: SolveSpec, kind: Kind, inputs: Inputs, settings: Settings, section: Array | None
) -> Array:
    map = replace(kind.of(spec, inputs, settings), section=0 if section is None else section)
    size = len(inputs.y0)
    count = size - map.is_free
    if count == 0:
        return jnp.zeros(0, complex)
    whole = lax.stop_gradient(map.cycle(inputs.y0, inputs.t1 - inputs.t0))
    frame = np.linalg.qr(np.random.default_rng(0).normal(size=(size, count)))[0]

    def again(_: int, both: tuple[Array, _Sweep]) -> tuple[Array, _Sweep]:
        return both[1].frame, _sweep(map, whole, both[1].frame)

    first = _start(inputs.y0, jnp.asarray(frame, float))
    before, last = lax.fori_loop(0, _CYCLES, again, (first.frame, first))
    logs = _by_blocks(before.T @ last.frame, last.logs, last.rows)
    return logs[jnp.argsort(-lax.stop_gradient(logs.real), stable=True)]


def _start(y: Array, frame: Array) -> _Sweep:
    zero, count = jnp.zeros(()), frame.shape[1]
    return _Sweep(zero, jnp.zeros((), int), zero + 0.3, y, frame, jnp.zeros(count), jnp.eye(count))


def _sweep(map: Map, whole: Cycle, frame: Array) -> _Sweep:
    """Carry `frame` once round the cycle. It is in units of each component's present size."""
    t0, t1 = map.inputs.t0, map.inputs.t1
    is_free = map.is_free

    def unit(y: Array) -> Array:
        size = map.sizes(whole, lax.stop_gradient(y))
        return jnp.where(size > 1e3 * whole.noise, size, 1)

    def step(now: _Sweep) -> _Sweep:
        done = now.done + now.piece if is_free else jnp.minimum(now.done + now.piece, 1)
        start, stop = (t0 + share * (t1 - t0) for share in (now.done, done))

        def piece(y: Array) -> tuple[Array, Any]:
            if not isinstance(map, PoincareMap):
                cycle = map.solve(y, start, jnp.where(done == 1, t1, stop), False)[0]
                return cycle.end, (cycle, done == 1)
            cycle, fired = map.until_firing(y, lax.stop_gradient(stop - start), start, False, stop)
            return cycle.end, (cycle, fired)

        matrix, (cycle, fired) = jax.jacfwd(piece, has_aux=True)(now.y)
        firings = now.firings + jnp.where(fired, 1 if is_free else map.cycles, 0)
        y = jnp.where(firings == map.cycles, map.inputs.y0, cycle.end)
        moved = matrix @ (unit(now.y)[:, None] * now.frame) / unit(y)[:, None]
        if is_free:  # a shift along the orbit is no disturbance
            along = map.rate(y, stop, cycle.modes) / unit(y)
            moved -= along[:, None] * (along @ moved / (along @ along))[None]
            done = lax.stop_gradient(now.done + cycle.duration / (t1 - t0))
        frame, upper = _orthonormal(moved)
        lengths = jnp.diagonal(upper)
        growth = jnp.where(lengths > 0, jnp.log(jnp.where(lengths > 0, lengths, 1)), -jnp.inf)
        alive = now.logs > -jnp.inf
        greatest = jnp.where(alive, jnp.abs(lax.stop_gradient(growth)), 0).max()
        greatest = jnp.where(jnp.isfinite(moved).all(), greatest, jnp.inf)
        lead = jnp.minimum(jnp.nan_to_num(now.logs[None] - now.logs[:, None]), np.log(_LARGE))
        rows = (upper / jnp.where(lengths > 0, lengths, 1)[:, None] * jnp.exp(lead)) @ now.rows
        logs = jnp.where(growth > _WIPED_OUT, now.logs + growth, -jnp.inf)
        logs = jnp.where(jnp.isfinite(moved).all(), logs, jnp.nan)
        piece_after = now.piece * jnp.where(greatest < _MOST_GROWTH / 3, 2, 1)
        firings = jnp.where(jnp.isnan(logs).any() | (done > 2), map.cycles, firings)
        new = _Sweep(done, firings, piece_after, y, frame, logs, jnp.clip(rows, -_LARGE, _LARGE))
        accepted = (greatest <= _MOST_GROWTH) | (now.piece <= _SHORTEST_PIECE)
        return choose(accepted, new, now._replace(piece=now.piece / 2))

    return lax.while_loop(lambda now: now.firings < map.cycles, step, _start(map.inputs.y0, frame))


def _orthonormal(columns: Array) -> tuple[Array, Array]:
    """QR, with a diagonal that is not negative. A column with nothing left stays 0."""

    def add(i: Array, frame: Array) -> Array:
        rest = columns[:, i]
        for _ in range(2):  # the second pass removes the rounding of the first
            rest -= frame @ (frame.T @ rest)
        square = rest @ rest
        return frame.at[:, i].set(rest / jnp.sqrt(jnp.where(square > 0, square, jnp.inf)))

    frame = lax.fori_loop(0, columns.shape[1], add, jnp.zeros_like(columns))
    return frame, jnp.triu(frame.T @ columns)


def _by_blocks(turn: Array, logs: Array, rows: Array) -> Array:
    """The logs of the eigenvalues of turn @ diag(exp(logs)) @ rows."""
    places, gone = jnp.arange(len(logs)), logs == -jnp.inf
    mixed = (jnp.abs(turn) > _UNMIXED) & ~gone[:, None] & ~gone[None]
    joins = lambda i: (mixed & (places[:, None] >= i) & (places[None] < i)).any()
    blocks = jnp.cumsum(~jax.vmap(joins)(places))

    def one(i: Array) -> Array:
        own = blocks == blocks[i]
        inside = own[:, None] & own[None]
        top = lax.stop_gradient(jnp.where(own & ~gone, logs, -_LARGE).max())
        scales = jnp.exp(jnp.where(own & ~gone, logs - top, -jnp.inf))
        values = eigenvalues(
            jnp.where(inside, turn, 0) @ jnp.where(inside, scales[:, None] * rows, 0)
        )
        value = values[jnp.argsort(-jnp.abs(lax.stop_gradient(values)))[i - jnp.argmax(own)]]
        return jnp.where(gone[i], -jnp.inf, jnp.log(jnp.where(gone[i], 1, value)) + top)

    return jnp.where(jnp.isnan(logs).any(), jnp.nan, jax.vmap(one)(places))
