"""The state of a model with lags: the present, and a stretch of the past on a mesh.

Each piece of the mesh holds a quartic by its values at Chebyshev's points. That makes a cycle a map
of vectors, whose Jacobian stands for the monodromy operator, as in Luzyanina and Roose's shooting
(Engelborghs et al., 2001). The mesh is the solver's own steps, so it follows every discontinuity.
"""

import dataclasses
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from impulsive._core.arrays import PyTree
from impulsive._integrate import (
    KEPT_SPECS,
    SHARES,
    TO_TERMS,
    Dual,
    Earlier,
    Inputs,
    Report,
    Settings,
    SolveSpec,
    choose,
    handing_on,
    moving_leaves,
)
from impulsive._tracing.model import Model
from impulsive._tracing.recall import ORDER, ROW, TIME, state_on

# Of the times. Discontinuities are put this much earlier, so that rounding never makes one come
# back just after a jump that should read past it.
_EARLY = 1e-12
_SLIVER = 1e-8  # of the reach: a piece this short comes from that shift, and is dropped
_SMOOTH = 9  # the order of a discontinuity that never comes back
_SPARE_REACH = 1.1  # longest lags, so that a mesh still serves when a lag has grown a little
# A search copies its rings in every cycle, so it takes half of what a solve would have. A rough
# disturbance takes several steps for each piece of the mesh.
_FEWEST_ROWS, _FEWEST_PIECES, ROWS_A_PIECE = 512, 256, 8


class Mesh(NamedTuple):
    """The pieces of a past, in time from now, padded to a fixed number."""

    edges: Array
    breaks: Array  # the time, order and next piece of each discontinuity
    counts: Array  # of the pieces and the discontinuities in use; with none, the history holds

    @property
    def phases(self) -> Array:
        """The times of the samples, with a row for each piece."""
        starts, ends = self.edges[:-1, None], self.edges[1:, None]
        return starts + (ends - starts) * SHARES.astype(starts.dtype)[None]

    @property
    def is_used(self) -> Array:
        return self.edges[:-1] < 0

    def probe(self, xp: Any, size: int, seed: int) -> Array:
        """A disturbance with a share of every mode. A rough one would cost many steps."""
        weights = np.random.default_rng(seed).normal(size=(5, size)).astype(self.edges.dtype)
        shares = self.phases[..., None] / xp.where(self.is_used[0], self.edges[0], 1)
        samples = sum(xp.cos(k * shares) * weights[k][None, None] for k in range(4))
        samples = xp.where(self.is_used[:, None, None], samples, 0)
        return xp.concatenate([weights.sum(0), samples.ravel(), 0 * self.edges[1:]])


class Segment(NamedTuple):
    """The parts of a map's vector."""

    y: Array
    samples: Array
    shifts: Array  # for each jump in the past, how much later it is than the mesh has it

    def flat(self) -> Array:
        return jnp.concatenate([self.y, self.samples.ravel(), self.shifts])


class Past(NamedTuple):
    """How a cycle reads its past from a vector, and writes it to the next."""

    mesh: Mesh
    target: Mesh  # of the vector at the end, unless it `remeshes`
    remeshes: Array
    reach: Array

    @classmethod
    def unread(cls, spec: SolveSpec, inputs: Inputs) -> "Past":
        """With no mesh yet."""
        values, t0, t1 = lax.stop_gradient((inputs.values, inputs.t0, inputs.t1))
        longest = spec.model.written.lag_lengths(values, t0, lax.stop_gradient(inputs.y0)).max()
        reach = jnp.maximum(_SPARE_REACH * longest, 1e-3 * (t1 - t0))
        pieces = max(spec.model.history_capacity // ROWS_A_PIECE, _FEWEST_PIECES)
        mesh = Mesh(jnp.zeros(pieces + 1), jnp.zeros((pieces, 3)), jnp.zeros(2))
        return cls(mesh, mesh, jnp.array(True), jnp.where(reach > 0, reach, 1))

    def split(self, x: Array) -> Segment:
        pieces = len(self.mesh.breaks)
        size = (len(x) - pieces) // (1 + pieces * len(SHARES))
        return Segment(x[:size], x[size:-pieces].reshape(pieces, len(SHARES), size), x[-pieces:])

    def joined(self, y: Array, of_samples: Array, of_shifts: Array | float) -> Array:
        """A vector with the same values at every sample."""
        pieces = len(self.mesh.breaks)
        samples = jnp.broadcast_to(of_samples, (pieces, len(SHARES), len(y)))
        return Segment(y, samples, jnp.full(pieces, of_shifts, y.dtype)).flat()

    def states_at(self, x: Array, phases: Array) -> Array:
        rows = _rings(len(self.mesh.breaks), self.mesh, self.split(x), jnp.zeros(())).rows
        has_begun = self.mesh.is_used[None] & (self.mesh.edges[None, :-1] <= phases[:, None])
        states = jax.vmap(state_on)(rows[(has_begun.sum(1) - 1).clip(0)], phases)
        return jnp.where(self.mesh.counts[0] > 0, states, self.split(x).y[None])

    def start(self, spec: SolveSpec, inputs: Inputs, x: Array) -> Inputs:
        """`inputs`, for a solve that starts with the state and the past in `x`."""
        segment, mesh, is_written = self.split(x), self.mesh, self.mesh.counts[0] > 0
        if spec.model.history is None:  # then the state has always been what it is: one piece
            breaks = mesh.breaks.at[0].set(jnp.array([-self.reach, _SMOOTH, 0]))
            mesh = choose(
                is_written, mesh, Mesh(mesh.edges.at[0].set(-self.reach), breaks, jnp.ones(2))
            )
        rings = _rings(spec.model.history_capacity, mesh, segment, inputs.t0)
        if inputs.past is not None:
            rings = choose(is_written, rings, inputs.past)
        return inputs._replace(y0=segment.y, past=rings)


class Solved(NamedTuple):
    end: Any
    report: Report
    mesh: Mesh
    overflows: Array  # whether the mesh has too few pieces


@partial(jax.jit, static_argnums=0)  # so that a search traces and compiles it once for all its uses
def solved_with(
    spec: SolveSpec, past: Past, inputs: Inputs, settings: Settings, x: Array
) -> Solved:
    """A solve from the vector `x` to another."""
    values, report, store, counts = _handed_on(spec, past.start(spec, inputs, x), settings)
    rings = Earlier(store.rows, store.breaks, counts)
    fixed, end = lax.stop_gradient((rings, values.end.t))
    kept = lambda: (past.target, jnp.array(False))
    mesh, overflows = lax.cond(past.remeshes, partial(_mesh_of, fixed, end, past), kept)
    vector = Segment(values.end.y, *_sampled(rings, values.end.t, mesh)).flat()
    return Solved(values.end._replace(y=vector), report, mesh, overflows)


def with_short_rings(spec: SolveSpec, inputs: Inputs) -> SolveSpec:
    if not spec.model.has_lags or inputs.past is not None:
        return spec
    rows = max(spec.model.history_capacity // 2, _FEWEST_ROWS)
    return spec._replace(model=spec.model.written.remembering(rows))


@lru_cache(maxsize=KEPT_SPECS)
def forgetful(model: Model) -> Model:
    """The model whose past is its present, as it is at rest."""
    return model.written.forgetting() if model.has_lags else model


@lru_cache(maxsize=KEPT_SPECS)
def told_its_past(model: Model) -> Model:
    """The model that takes its lagged states as one more value, with a row for each lag."""
    if not model.has_lags:
        return model

    def source(values: tuple[Array, ...], first: int, t: Array, lags: Array) -> Array:
        return values[-1][first : first + lags.size] if lags.shape else values[-1][first]

    written = model.written
    lagged = jax.ShapeDtypeStruct((written.lag_count, written.layout.size), jnp.result_type(float))
    types, traces = (*written.types, lagged), (*written.traces, "told its past")
    return dataclasses.replace(written._reading(source), lags=None, types=types, traces=traces)


def _rings(rows: int, mesh: Mesh, segment: Segment, t0: Array) -> Earlier:
    lengths, first = jnp.diff(mesh.edges), segment.samples[:, :1]
    weights, rises = TO_TERMS.astype(lengths.dtype), segment.samples - first
    terms: Any = sum(weights[None, :, i, None] * rises[:, i, None] for i in range(1, len(SHARES)))
    terms = jnp.concatenate([terms[:, :1] + first, terms[:, 1:]], 1).reshape(len(lengths), -1)
    t0 = t0 - _EARLY * lax.stop_gradient(jnp.abs(t0) - mesh.edges[0])
    heads = jnp.stack([t0 + mesh.edges[:-1], 1 / jnp.where(lengths > 0, lengths, 1)], 1)
    times = t0 + mesh.breaks[:, TIME] + segment.shifts
    padded = lambda *columns: jnp.pad(
        jnp.concatenate(columns, 1), ((0, rows - len(lengths)), (0, 0))
    )
    return Earlier(padded(heads, terms), padded(times[:, None], mesh.breaks[:, 1:]), mesh.counts)


def _row_at(rings: Earlier, times: Array) -> Array:
    """The number of the row that holds each time, by bisection."""
    capacity, count = len(rings.rows), rings.counts[0]
    starts, times = lax.stop_gradient((rings.rows[:, TIME], times))

    def halved(low: Array, stride: Array) -> tuple[Array, None]:
        trial = low + stride
        has_begun = (trial < count) & (starts[trial & (capacity - 1)] <= times)
        return jnp.where(has_begun, trial, low), None

    oldest = jnp.full(times.shape, jnp.maximum(count - capacity + 1, 0))
    return lax.scan(halved, oldest, capacity >> jnp.arange(1, capacity.bit_length()))[0]


def _mesh_of(rings: Earlier, end: Array, past: Past) -> tuple[Mesh, Array]:
    """The steps within reach of the end, and whether they are too many."""
    capacity, (row_count, break_count) = len(rings.rows), rings.counts
    reach, most = past.reach, len(past.mesh.breaks)
    places, first = jnp.arange(2 * most), _row_at(rings, end - reach)
    starts = jnp.maximum(rings.rows[(first + places) & (capacity - 1), TIME] - end, -reach)
    starts = jnp.where(first + places < row_count, starts, 0)
    is_kept = jnp.append(starts[1:], 0) - starts > _SLIVER * reach + 10 * _EARLY * jnp.abs(end)
    pieces, piece_of_row = is_kept.sum(), jnp.cumsum(is_kept) - is_kept
    edges = (
        jnp.zeros(most + 1).at[jnp.where(is_kept, piece_of_row, capacity)].set(starts, mode="drop")
    )

    # Each piece takes the lowest order of the discontinuities at its start.
    numbers = break_count - 1 - places
    breaks = rings.breaks[numbers & (capacity - 1)]
    rows = breaks[:, ROW].astype(int) - first
    is_within = (numbers >= 0) & (places < len(places) - 1) & (rows > 0)
    piece = jnp.where(is_within, piece_of_row[rows.clip(0, len(places) - 1)], capacity)
    orders = jnp.full(most, jnp.inf).at[piece].min(breaks[:, ORDER], mode="drop").at[0].set(_SMOOTH)
    is_break = (orders < jnp.inf) & (places[:most] < pieces)
    marks = jnp.stack([edges[:-1], orders, places[:most].astype(float)], 1)
    to_front = jnp.where(is_break, jnp.cumsum(is_break) - 1, most)
    marks = jnp.zeros_like(marks).at[to_front].set(marks, mode="drop")
    counts = jnp.stack([pieces, is_break.sum()]).astype(float)
    return Mesh(edges, marks, counts), (pieces > most) | (row_count - first > len(places) - 2)


def _sampled(rings: Earlier, end: Array, mesh: Mesh) -> tuple[Array, Array]:
    """The samples and the shifts of a `Segment`."""
    times = end + mesh.phases.ravel()
    rows = rings.rows[_row_at(rings, times) & (len(rings.rows) - 1)]
    samples = jax.vmap(state_on)(rows, times).reshape(*mesh.phases.shape, -1)

    # Each jump of the mesh is matched with the nearest one of the new past.
    breaks, wanted = lax.stop_gradient((rings.breaks, end + mesh.breaks[:, TIME]))

    def nearer(i: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        def compared() -> tuple[Array, Array]:
            gaps = jnp.abs(breaks[i, TIME] - wanted)
            return jnp.minimum(gaps, best[0]), jnp.where(gaps < best[0], i, best[1])

        return lax.cond(breaks[i, ORDER] == 0, compared, lambda: best)

    places = jnp.arange(len(wanted))
    unmatched = jnp.full(len(wanted), jnp.inf), 0 * places
    matches = lax.fori_loop(0, jnp.minimum(rings.counts[1], len(breaks)), nearer, unmatched)[1]
    is_jump = (mesh.breaks[:, ORDER] == 0) & (places < mesh.counts[1].astype(int))
    shifts = rings.breaks[matches, TIME] - end - mesh.breaks[:, TIME]
    return jnp.where(mesh.is_used[:, None, None], samples, 0), jnp.where(is_jump, shifts, 0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _handed_on(spec: SolveSpec, inputs: PyTree, settings: Settings) -> Any:
    """`handing_on`, with forward derivatives."""
    if isinstance(inputs, Dual):
        return handing_on(spec, inputs, settings)
    # With a disturbance of 0, so that the loop is compiled once for cycles and for products.
    zero = lambda x: jnp.zeros_like(x)[None]
    past = Earlier(zero(inputs.past.rows), zero(inputs.past.breaks), None)
    slope = jax.tree.map(lambda _: None, inputs)._replace(y0=zero(inputs.y0), past=past)
    values, report, store, counts = handing_on(spec, Dual(inputs, slope), settings)
    return values.value, report, store.value, counts


@partial(_handed_on.defjvp, symbolic_zeros=True)
def _handed_on_jvp(spec: SolveSpec, primals: Any, tangents: Any) -> Any:
    (inputs, settings), moving = primals, moving_leaves(tangents[0])
    leaves, structure = jax.tree.flatten(inputs)
    slopes = [moving[i][None] if i in moving else None for i in range(len(leaves))]
    dual = Dual(inputs, jax.tree.unflatten(structure, slopes))
    values, report, store, counts = _handed_on(spec, dual, settings)
    changes = jax.tree.map(lambda x: x[0], (values.tangent, store.tangent))
    still = partial(jax.tree.map, lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()))
    results = values.value, report, store.value, counts
    return results, (changes[0], still(report), changes[1], still(counts))
