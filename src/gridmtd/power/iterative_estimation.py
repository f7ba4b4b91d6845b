"""State estimation where the model is not linear: in AC, or with branch data that may be off.

With a stated model error σₚ, each snapshot minimises ‖z − h(x, p)‖² + ‖p/σₚ‖² over its state x and
the errors p. Each error adds an unknown and a row, so the degrees of freedom stay as they were. A
stated meter error widens each power meter's σ with the size of its reading.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse

from gridmtd.algebra.descent import descend
from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import NoAnswerError
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.meter_names import Quantity
from gridmtd.power.ac import LOW_VOLTAGE_PU
from gridmtd.power.estimation import Estimate, Estimator, Rows
from gridmtd.power.meter_model import MeterModel

# The fall in the statistic, for each meter, that the last step promises. That leaves each state
# within about a thousandth of its σ.
TOLERANCE = 1e-6
NOISELESS_TOLERANCE = 1e-12  # where any residual at all is an alarm
_LOOSER = 5  # with a model error, which costs many more steps and blurs the state anyway
_HIGH_VOLTAGE_PU = 2.0
_SHARED_STEPS = 40
_SHARED_STEPS_IF_POOR = 3  # after most of a chunk failed on the shared gain matrix
_ROUNDS, _STEPS_PER_ROUND = 12, 8  # for a snapshot on its own, with a fresh gain matrix each round
_CHUNK_CELLS, _LEAST_CHUNK = 120_000, 8  # readings that go together and still fit in the cache


def free_states(model: MeterModel) -> Ints:
    """All of the state but the references' angles. In an island with a PMU, those too."""
    network, meters = model.network, model.meters
    timed = network.island[meters.node[meters.quantity == Quantity.ANGLE]]
    return np.delete(np.arange(model.states), np.delete(network.reference, timed))


class IterativeEstimator(Estimator):
    """Linearised in the state `point`, where each descent starts.

    All snapshots descend together on the gain matrix there. One that does not settle is goes on
    with a gain matrix of its own, then tries each of `restarts`, and then counts as not converged.
    """

    def __init__(
        self,
        model: MeterModel,
        point: Floats,
        errors: DataErrors = DataErrors(),  # noqa: B008
        restarts: Sequence[Floats] = (),
        tolerance: float = TOLERANCE,
    ) -> None:
        self.model, self.point, self.errors = model, point, errors
        self.meters, self.network = model.meters, model.network
        self.free = free_states(model)
        self._restarts = restarts or [point]
        self._tolerance = tolerance * len(self.meters) * (_LOOSER if errors.model else 1)
        self.precision = 100 * self._tolerance
        self._steps = _SHARED_STEPS
        self._priors = model.parameters if errors.model else 0
        self._gain_error = errors.meter * (self.meters.quantity <= Quantity.MVAR)
        self._pmus = np.flatnonzero(self.meters.quantity == Quantity.ANGLE)

    @cached_property
    def solver(self) -> LeastSquares:
        return self._linearised(self.point, np.zeros(self._priors), self.weights)

    @cached_property
    def weights(self) -> Floats:
        """Each meter's σ over what the meter error makes of it, at `point`."""
        return self._weights(self.model.readings(self.point))

    def as_rows(self, changes: Rows) -> Rows:
        shape = len(self.weights), len(self.weights) + self._priors
        weigh: Any = sparse.diags_array(self.weights, shape=shape, format="csr")
        return cast(Rows, changes @ weigh)

    def aligned(self, residual: Floats) -> Floats:
        return self.solver.rough_residual(residual)

    def readings(self, state: Floats) -> Floats:
        return self.model.readings(state)

    def estimate(self, readings: Floats) -> Estimate:
        size = max(_LEAST_CHUNK, _CHUNK_CELLS // (readings.shape[1] + self._priors))
        with np.errstate(all="ignore"):  # a step that overflows is taken back
            parts = [self._chunk(readings[at : at + size]) for at in range(0, len(readings), size)]
        return Estimate(*map(np.vstack, zip(*parts, strict=True)))

    def _weights(self, readings: Floats) -> Floats:
        weights = 1 / np.hypot(1, self._gain_error * readings) if self.errors.meter else 1.0
        return np.where(np.isnan(readings), 0, weights)

    def _linearised(self, state: Floats, priors: Floats, weights: Floats) -> LeastSquares:
        errors = self.errors.model * priors if self._priors else None
        by_state, by_errors = self.model.slopes(state, errors)
        weigh = sparse.diags_array(weights)
        matrix: Any = weigh @ by_state[:, self.free]
        if self._priors:
            own = sparse.eye_array(self._priors)
            blocks: Any = [[matrix, weigh @ by_errors * self.errors.model], [None, own]]
            matrix = sparse.block_array(blocks)
        return LeastSquares(sparse.csr_array(matrix))

    def _chunk(self, readings: Floats) -> tuple[Floats, Floats]:
        """Inside, snapshots are columns, and the unknowns are the state and then p/σₚ."""
        wanted = np.ascontiguousarray(np.nan_to_num(readings).T)
        weights = np.ascontiguousarray(self._weights(readings).T)
        start = self._start(self.point, wanted, weights)
        found, solved = self._descend(start, wanted, weights, self.solver, self._steps)
        if self._priors and solved.mean() < 0.5:
            self._steps = _SHARED_STEPS_IF_POOR
        for column in np.flatnonzero(~solved).tolist():
            with suppress(NoAnswerError):
                found[:, [column]] = self._alone(
                    *(a[:, [column]] for a in (found, wanted, weights))
                )
                solved[column] = True
        residual = np.vstack([self._misfit(found, wanted, weights)[0], -found[self.model.states :]])
        residual[:, ~solved] = np.nan
        return found[: self.model.states].T, residual.T

    def _alone(self, reached: Floats, wanted: Floats, weights: Floats) -> Floats:
        for found in (reached, *(self._start(each, wanted, weights) for each in self._restarts)):
            for _ in range(_ROUNDS):
                if not self._plausible(found)[0]:
                    break
                state, priors = np.split(found[:, 0], [self.model.states])
                solver = self._linearised(state, priors, weights[:, 0])
                found, solved = self._descend(found, wanted, weights, solver, _STEPS_PER_ROUND)
                if solved[0]:
                    return found
        raise NoAnswerError("the estimate does not converge")

    def _start(self, state: Floats, wanted: Floats, weights: Floats) -> Floats:
        """PMUs read against a clock, so each island is first turned to match its own."""
        start = np.tile(np.r_[state, np.zeros(self._priors)][:, None], wanted.shape[1])
        if self._pmus.size:
            pmus, network = self._pmus, self.network
            node = self.meters.node[pmus]
            lead = np.exp(1j * (wanted[pmus] / self.model.scale[pmus, None] - start[node]))
            total = np.zeros((network.islands, wanted.shape[1]), dtype=complex)
            np.add.at(total, network.island[node], lead * weights[pmus])
            start[: network.nodes] += np.angle(total)[network.island]
        return start

    def _misfit(self, unknowns: Floats, wanted: Floats, weights: Floats) -> tuple[Floats, Any]:
        state, priors = np.split(unknowns, [self.model.states])
        errors = self.errors.model * priors if self._priors else None
        readings, pull_back = self.model.evaluate(state, errors)
        misfit = np.subtract(wanted, readings, out=readings)
        if self._pmus.size:
            turn = 2 * np.pi * self.model.scale[self._pmus, None]
            misfit[self._pmus] -= turn * np.round(misfit[self._pmus] / turn)
        misfit *= weights
        return misfit, pull_back

    def _descend(
        self, start: Floats, wanted: Floats, weights: Floats, solver: LeastSquares, steps: int
    ) -> tuple[Floats, Flags]:
        states = self.model.states
        moving = np.r_[self.free, states + np.arange(self._priors)]

        def problem(unknowns: Floats, which: Ints) -> tuple[Floats, Floats]:
            columns = slice(None) if len(which) == wanted.shape[1] else which
            own = weights[:, columns]
            misfit, pull_back = self._misfit(unknowns, wanted[:, columns], own)
            size = np.einsum("ij,ij->j", misfit, misfit)
            slope, by_errors = pull_back(np.multiply(misfit, own, out=misfit))
            if self._priors:
                priors = unknowns[states:]
                size += np.einsum("ij,ij->j", priors, priors)
                slope = np.vstack([slope, self.errors.model * by_errors - priors])
            return size, slope

        scale = np.ones(start.shape)

        def precondition(slope: Floats, which: Ints) -> Floats:
            direction = np.zeros(slope.shape)
            if not self._priors:
                direction[moving] = solver.normal_solve(slope[moving].T).T
                return direction
            direction[moving] = solver.normal_solve((slope / scale[:, which])[moving].T).T
            return np.asarray(direction / scale[:, which])

        if self._priors and solver is self.solver:
            start = descend(problem, start, precondition, self._tolerance, steps=2)[0]
            scale[states:] = self._error_scale(start)
        found, solved = descend(problem, start, precondition, self._tolerance, steps)
        return found, solved & self._plausible(found)

    def _error_scale(self, unknowns: Floats) -> Floats:
        """How much more an error in x or r does in each snapshot than at `point`.

        It does so in proportion to the line's flow. Scaling the shared gain matrix to match saves
        most of the steps. Where the error does less than the noise, the scale hardly matters.
        """
        network = self.network
        usual, own = network.drops(self.point)[:, None], network.drops(unknowns.T).T
        sigmas_per_rad = network.susceptance_pu[:, None] * np.median(self.model.scale)
        usual, own = (self.errors.model * sigmas_per_rad * drop for drop in (usual, own))
        scale = np.hypot(own, 1) / np.hypot(usual, 1) * np.where(own * usual < -1, -1, 1)
        return np.vstack([scale, scale, np.ones(scale.shape)][: self._priors // network.lines])

    def _plausible(self, unknowns: Floats) -> Flags:
        volts = unknowns[self.network.nodes : self.model.states]
        return np.asarray(((volts > LOW_VOLTAGE_PU) & (volts < _HIGH_VOLTAGE_PU)).all(axis=0))
