"""A mesh as a sparse nonlinear programme: direct multiple shooting (Bock and Plitt 1984).

The Jacobian is exact. The Hessian has a block for each stage, from differences of that Jacobian,
which spares compiling a solve with second derivatives.
"""

import numpy as np

from impulsive._policy.plans import bernstein
from impulsive._policy.plans.draft import Draft, Ending
from impulsive._policy.plans.ipopt import Pattern
from impulsive._policy.plans.rows import rows_of
from impulsive._policy.plans.shooting import Evaluation, Shooter
from impulsive._policy.plans.unknowns import Unknowns, scales_of

# What the payoff does not decide stays where a coarser mesh put it, held by springs this weak. A
# junction's is stronger, as it could otherwise wander to gain on the mesh's own error.
_SPRING, _JUNCTION_SPRING = 1e-11, 1e-7
_DIRECTIONS = 3  # random ones, along which the outputs' scales are measured


class Transcription:
    """x is the free part of z, counted from the draft's own values, and scaled."""

    def __init__(self, shooter: Shooter, draft: Draft, is_warm: bool) -> None:
        self.shooter, typical = shooter, shooter.typical
        self.scales = scales_of(shooter.problem, draft, typical.state)
        self.unknowns = unknowns = Unknowns(shooter.problem, draft, self.scales)
        self.firings = shooter.firings(draft.stages, draft.pending)
        self.input_scales = unknowns.scale[unknowns.sources[..., 0]]
        self.first = self._latest = self.evaluation(unknowns.z)
        self.output_scales, payoff_scale = self._measured()
        self.payoff_scale = max(payoff_scale, 1e-3 * typical.payoff) or 1.0
        self.table = rows_of(shooter, unknowns, self.output_scales, self.first.values)
        self.springs = np.full(len(unknowns.z), _SPRING * is_warm)
        self.springs[unknowns.state] = 0
        self.springs[unknowns.knots[1:][draft.stages.ending == Ending.JUNCTION]] = _JUNCTION_SPRING
        self._set_up()

    def _set_up(self) -> None:
        self._choose(self.unknowns.is_free)
        unknowns, table = self.unknowns, self.table
        place = np.full(len(unknowns.z), -1)
        place[self.free] = np.arange(len(self.free))
        columns = place[unknowns.sources]
        factors = unknowns.weights * unknowns.scale[unknowns.sources] * (columns >= 0)
        self._moves = (factors != 0).any(2)
        # Of the Jacobian: a row's output in each input of its stage, and then its two entries of z.
        own = factors[table.stage] * (table.sign / table.scale)[:, None, None]
        row, at, term = np.nonzero(own)
        self._picked = table.stage[row], table.output[row], at
        self._row_factors = own[row, at, term]
        linear = np.stack([table.plus, table.minus], 1)
        more, side = np.nonzero(place[linear] >= 0)
        entries = linear[more, side]
        self._linear = (1 - 2 * side) * unknowns.scale[entries] / table.scale[more]
        self.jacobian_pattern, self._jacobian_places = _pattern(
            np.append(row, more), np.append(columns[table.stage[row], at, term], place[entries])
        )
        # Of the Hessian: each pair of a stage's terms, and then the springs.
        count = len(columns)
        columns, factors = columns.reshape(count, -1), factors.reshape(count, -1)
        is_upper = columns[:, :, None] <= columns[:, None, :]
        stage, i, j = np.nonzero(is_upper & (factors != 0)[:, :, None] & (factors != 0)[:, None, :])
        self._pairs = stage, i // 2, j // 2
        self._pair_factors = factors[stage, i] * factors[stage, j]
        diagonal = np.arange(len(self.free))
        self.hessian_pattern, self._hessian_places = _pattern(
            np.append(columns[stage, i], diagonal), np.append(columns[stage, j], diagonal)
        )

    def _choose(self, is_free: np.ndarray) -> None:
        unknowns = self.unknowns
        self.free = free = np.flatnonzero(is_free)
        self.start = self._x = np.zeros(len(free))
        scaled = lambda z: (z - unknowns.z)[free] / unknowns.scale[free]
        self.limits = scaled(unknowns.low), scaled(unknowns.high)
        self.row_limits = self.table.low, self.table.high
        self._z = unknowns.z

    def _measured(self) -> tuple[np.ndarray, float]:
        """How much each output, and the whole payoff, changes as inputs move by their scales."""
        inputs, outputs = self.shooter.inputs, self.shooter.outputs
        random, scales = np.random.default_rng(0), self.input_scales.copy()
        scales[:, inputs.start] = scales[:, inputs.end] = self.unknowns.draft.stages.length[:, None]
        moves = [scales * random.uniform(-1, 1, scales.shape) for _ in range(_DIRECTIONS)]
        changes = np.abs([self.first.push(move) for move in moves])
        changes = np.nan_to_num(changes, posinf=0).max(0)
        sizes = changes.max(0)
        for places in outputs.path, outputs.guards:
            places = places.reshape(-1, len(bernstein.NODES))
            sizes[places] = sizes[places[:, :1]]
        return np.where(sizes > 0, sizes, 1), float(changes[:, outputs.payoff].sum())

    def evaluation(self, z: np.ndarray) -> Evaluation:
        return Evaluation(self.shooter, self.unknowns.inputs(z), self.firings)

    def at(self, x: np.ndarray) -> tuple[np.ndarray, Evaluation]:
        if not np.array_equal(x, self._x):
            z = self.unknowns.z.copy()
            z[self.free] += x * self.unknowns.scale[self.free]
            self._z, self._latest = self._completed(z)
            self._x = x
        return self._z, self._latest

    def _completed(self, z: np.ndarray) -> tuple[np.ndarray, Evaluation]:
        return z, self.evaluation(z)

    def payoff(self, evaluation: Evaluation) -> float:
        return float(evaluation.values[:, self.shooter.outputs.payoff].sum())

    def weights(self, x: np.ndarray, share: float, multipliers: np.ndarray) -> np.ndarray:
        """Of each stage's outputs in the Lagrangian of the cost."""
        table, size = self.table, self.shooter.output_size
        terms = multipliers * table.sign / table.scale
        weights = np.zeros((len(self.input_scales), size))
        np.add.at(weights, (table.stage, table.output), terms)
        weights[:, self.shooter.outputs.payoff] -= share / self.payoff_scale
        return weights

    def cost(self, x: np.ndarray) -> float:
        return self.springs[self.free] @ x**2 / 2 - self.payoff(self.at(x)[1]) / self.payoff_scale

    def rows(self, x: np.ndarray) -> np.ndarray:
        z, evaluation = self.at(x)
        return self.table.values(evaluation.values, z)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        slopes = self.at(x)[1].jacobian[:, self.shooter.outputs.payoff[0]]
        slopes = self.unknowns.gathered(slopes) * self.unknowns.scale / self.payoff_scale
        return self.springs[self.free] * x - slopes[self.free]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        terms = self.at(x)[1].jacobian[self._picked] * self._row_factors
        return np.bincount(self._jacobian_places, np.append(terms, self._linear))

    def hessian(self, x: np.ndarray, share: float, multipliers: np.ndarray) -> np.ndarray:
        z, evaluation = self.at(x)
        stage, column = np.nonzero(self._moves)
        # Each input moves toward the further of its bounds.
        sources = self.unknowns.sources[stage, column, 0]
        is_high = (self.unknowns.high - z < z - self.unknowns.low)[sources]
        sizes = np.where(is_high, -1, 1) * self.input_scales[stage, column]
        moves = np.zeros((len(stage), self.shooter.input_size))
        moves[np.arange(len(stage)), column] = sizes
        curvatures = evaluation.curvatures(self.weights(x, share, multipliers), stage, moves)
        blocks = np.zeros((*self._moves.shape, self.shooter.input_size))
        blocks[stage, column] = curvatures / sizes[:, None]
        terms = (blocks + blocks.swapaxes(1, 2))[self._pairs] * self._pair_factors / 2
        terms = np.append(np.nan_to_num(terms, posinf=0, neginf=0), share * self.springs[self.free])
        return np.bincount(self._hessian_places, terms)


def _pattern(rows: np.ndarray, columns: np.ndarray) -> tuple[Pattern, np.ndarray]:
    """The distinct entries, and the one to which each term adds."""
    height = int(rows.max(initial=0)) + 1
    entries, places = np.unique(columns * height + rows, return_inverse=True)
    return Pattern(entries % height, entries // height), places
