"""The programme of a large state: the states are solved for, stage by stage, and only the controls
and the times are left to the optimiser (condensing, as in Bock and Plitt 1984).

The work then grows with the size of the state, and not with its cube.
"""

import numpy as np

from impulsive._policy.plans.ipopt import Pattern
from impulsive._policy.plans.rows import Kind
from impulsive._policy.plans.shooting import Evaluation
from impulsive._policy.plans.transcription import Transcription


class Condensed(Transcription):
    def _set_up(self) -> None:
        self.table = self.table.take(self.table.kind != Kind.DEFECT)
        is_free = self.unknowns.is_free.copy()
        is_free[self.unknowns.state] = False
        self._choose(is_free)
        self._z, self._latest = self._completed(self.unknowns.z.copy())
        size, count = len(self.free), len(self.table.low)
        self.jacobian_pattern = Pattern(
            np.tile(np.arange(count), size), np.arange(size).repeat(count)
        )
        self.hessian_pattern = Pattern(*np.tril_indices(size)[::-1])
        # How each stage's inputs, but for its state, move with each entry of x.
        units = np.zeros((size, len(self.unknowns.z)))
        units[np.arange(size), self.free] = self.unknowns.scale[self.free]
        self._units = units
        self._direct = np.stack([self.unknowns.spread(unit) for unit in units], 1)
        self._known: tuple[Evaluation, np.ndarray, np.ndarray] | None = None

    def _completed(self, z: np.ndarray) -> tuple[np.ndarray, Evaluation]:
        inputs, state = self.unknowns.inputs(z), self.shooter.inputs.state
        following = self.shooter.outputs.state
        for k in range(len(inputs) - 1):
            inputs[k + 1, state] = (
                Evaluation(self.shooter, inputs, self.firings).of([k]).values[0, following]
            )
        z[self.unknowns.state] = inputs[:, state]
        return z, Evaluation(self.shooter, inputs, self.firings)

    def _sensitivities(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the inputs and of the outputs, each shaped (stages, entries of x, its own size)."""
        evaluation, shooter = self.at(x)[1], self.shooter
        if self._known is None or self._known[0] is not evaluation:
            moves = self._direct.copy()
            changes = np.zeros((*moves.shape[:2], shooter.output_size))
            for k in range(len(moves)):
                if k:
                    moves[k][:, shooter.inputs.state] = changes[k - 1][:, shooter.outputs.state]
                if (felt := moves[k].any(1)).any():
                    copies = evaluation.of(np.full(felt.sum(), k))
                    changes[k, felt] = copies.push(moves[k, felt])
            self._known = evaluation, moves, changes
        return self._known[1:]

    def weights(self, x: np.ndarray, share: float, multipliers: np.ndarray) -> np.ndarray:
        """With the costates, which are the multipliers that the defects would have had."""
        weights, shooter = super().weights(x, share, multipliers), self.shooter
        evaluation = self.at(x)[1]
        for k in range(len(weights) - 1, 0, -1):
            slopes = evaluation.of([k]).pull(weights[k : k + 1])
            weights[k - 1, shooter.outputs.state] = slopes[0, shooter.inputs.state]
        return weights

    def gradient(self, x: np.ndarray) -> np.ndarray:
        slopes = self._sensitivities(x)[1][:, :, self.shooter.outputs.payoff[0]].sum(0)
        return self.springs[self.free] * x - slopes / self.payoff_scale

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        changes, table = self._sensitivities(x)[1], self.table
        own = np.where(table.sign != 0, changes[table.stage, :, table.output].T, 0)
        linear = self._units[:, table.plus] - self._units[:, table.minus]
        return ((table.sign * own + linear) / table.scale).ravel()

    def hessian(self, x: np.ndarray, share: float, multipliers: np.ndarray) -> np.ndarray:
        z, evaluation = self.at(x)
        moves = self._sensitivities(x)[0]
        sizes = np.abs(moves / self.input_scales[:, None]).max(2)
        stage, entry = np.nonzero(sizes)
        is_high = (self.unknowns.high - z < z - self.unknowns.low)[self.free]
        sizes = (sizes * np.where(is_high, -1, 1))[stage, entry, None]
        weights = self.weights(x, share, multipliers)
        products = np.zeros_like(moves)
        found = evaluation.curvatures(weights, stage, moves[stage, entry] / sizes)
        products[stage, entry] = np.nan_to_num(found * sizes, posinf=0, neginf=0)
        whole = np.tensordot(moves, products, ([0, 2], [0, 2]))
        whole = (whole + whole.T) / 2 + np.diag(share * self.springs[self.free])
        return whole[self.hessian_pattern.rows, self.hessian_pattern.columns]
