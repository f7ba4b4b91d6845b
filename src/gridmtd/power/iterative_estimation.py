"""State estimation where the model is not linear: in AC, or with branch data that may be off.

All snapshots descend together by limited-memory BFGS. Their gradients are exact, and one gain
matrix is the preconditioner for them all, so each may have its own state and its own move.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gridmtd.algebra.descent import descend
from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import NoAnswerError
from gridmtd.power.ac import LOW_VOLTAGE_PU

if TYPE_CHECKING:
    from gridmtd.power.linearised import Linearised

_HIGH_VOLTAGE_PU = 2.0
_SHARED_STEPS = 40
_SHARED_STEPS_IF_POOR = 3  # after most of a chunk failed on the shared gain matrix
_ROUNDS, _STEPS_PER_ROUND = 12, 8  # for a snapshot on its own, with a fresh gain matrix each round
_CHUNK_CELLS, _LEAST_CHUNK = 120_000, 8  # readings that go together and still fit in the cache


@dataclass(frozen=True, eq=False)
class _Columns:
    """Snapshots as columns. `ratios` has a single one if they share their move."""

    readings: Floats
    weights: Floats
    ratios: Floats

    def __getitem__(self, which: Ints | list[int]) -> Self:
        if len(which) == self.readings.shape[1]:
            return self
        ratios = self.ratios[:, which] if self.ratios.shape[1] > 1 else self.ratios
        return type(self)(self.readings[:, which], self.weights[:, which], ratios)


class IterativeEstimator:
    """The unknowns are a column for each snapshot: its state, and then p/σₚ.

    A snapshot that does not settle on the shared gain matrix goes on with its own (Gauss-Newton),
    then tries each restart, and then counts as not converged.
    """

    def __init__(self, linearised: "Linearised") -> None:
        self._at, self._states = linearised, linearised.pattern.states
        self._shared_steps = _SHARED_STEPS

    def estimate(
        self, readings: Floats, ratios: Floats | None, restarts: Sequence[Floats]
    ) -> tuple[Floats, Floats]:
        """A row of states and a row of residuals for each row of readings."""
        at, parts = self._at, []
        size = max(_LEAST_CHUNK, _CHUNK_CELLS // (readings.shape[1] + at.priors))
        for first in range(0, len(readings), size):
            some = readings[first : first + size]
            moves = at.ratios[None] if ratios is None else ratios[first : first + size]
            rows = np.nan_to_num(some), at.weights(some), moves
            snapshots = _Columns(*(np.ascontiguousarray(each.T) for each in rows))
            with np.errstate(all="ignore"):  # a step that overflows is taken back
                parts.append(self._together(snapshots, restarts or [at.point]))
        states, residuals = map(np.vstack, zip(*parts, strict=True))
        return states, residuals

    def _together(self, snapshots: _Columns, restarts: Sequence[Floats]) -> tuple[Floats, Floats]:
        start = self._start(self._at.point, snapshots)
        found, solved = self._descend(start, snapshots, self._at.solver, self._shared_steps)
        if self._at.priors and solved.mean() < 0.5:
            self._shared_steps = _SHARED_STEPS_IF_POOR
        for column in np.flatnonzero(~solved).tolist():
            with suppress(NoAnswerError):
                found[:, [column]] = self._alone(found[:, [column]], snapshots[[column]], restarts)
                solved[column] = True
        residual = np.vstack([self._misfit(found, snapshots)[0], -found[self._states :]])
        residual[:, ~solved] = np.nan
        return found[: self._states].T, residual.T

    def _alone(self, reached: Floats, snapshot: _Columns, restarts: Sequence[Floats]) -> Floats:
        equations = self._at.equations.under(snapshot.ratios[:, 0])
        for found in (reached, *(self._start(each, snapshot) for each in restarts)):
            for _ in range(_ROUNDS):
                if not self._plausible(found)[0]:
                    break
                state, priors = np.split(found[:, 0], [self._states])
                solver = self._at.solver_for(equations, state, priors, snapshot.weights[:, 0])
                found, solved = self._descend(found, snapshot, solver, _STEPS_PER_ROUND)
                if solved[0]:
                    return found
        raise NoAnswerError("the estimate does not converge")

    def _start(self, state: Floats, snapshots: _Columns) -> Floats:
        """PMUs read against a clock, so each island is first turned to match its own."""
        pattern, network, count = self._at.pattern, self._at.network, snapshots.readings.shape[1]
        start = np.tile(np.r_[state, np.zeros(self._at.priors)][:, None], count)
        if (pmus := pattern.pmus).size:
            node = pattern.own_state[pmus]
            lead = np.exp(1j * (snapshots.readings[pmus] / pattern.scale[pmus, None] - start[node]))
            total = np.zeros((network.islands, count), dtype=complex)
            np.add.at(total, network.island[node], lead * snapshots.weights[pmus])
            start[: network.nodes] += np.angle(total)[network.island]
        return start

    def _misfit(self, unknowns: Floats, snapshots: _Columns) -> tuple[Floats, Any]:
        """W(z − h(x, p)), and the pull-back of h."""
        at, equations = self._at, self._at.equations.under(snapshots.ratios)
        errors = at.errors.model * unknowns[self._states :] if at.priors else None
        fitted, pull_back = equations.evaluate(unknowns[: self._states], errors)
        misfit = equations.misfit(snapshots.readings, fitted)
        misfit *= snapshots.weights
        return misfit, pull_back

    def _descend(
        self, start: Floats, snapshots: _Columns, solver: LeastSquares, steps: int
    ) -> tuple[Floats, Flags]:
        at, states = self._at, self._states
        moving = np.r_[at.pattern.free, states + np.arange(at.priors)]

        def problem(unknowns: Floats, which: Ints) -> tuple[Floats, Floats]:
            some = snapshots[which]
            misfit, pull_back = self._misfit(unknowns, some)
            size = np.einsum("ij,ij->j", misfit, misfit)
            steepest, by_errors = pull_back(np.multiply(misfit, some.weights, out=misfit))
            if at.priors:
                priors = unknowns[states:]
                size += np.einsum("ij,ij->j", priors, priors)
                steepest = np.vstack([steepest, at.errors.model * by_errors - priors])
            return size, steepest

        scale = np.ones(start.shape)

        def precondition(steepest: Floats, which: Ints) -> Floats:
            direction = np.zeros(steepest.shape)
            if not at.priors:
                direction[moving] = solver.normal_solve(steepest[moving].T).T
                return direction
            direction[moving] = solver.normal_solve((steepest / scale[:, which])[moving].T).T
            return np.asarray(direction / scale[:, which])

        if at.priors and solver is at.solver:
            start = descend(problem, start, precondition, at.tolerance, steps=2)[0]
            scale[states:] = self._error_scale(start)
        found, solved = descend(problem, start, precondition, at.tolerance, steps)
        return found, solved & self._plausible(found)

    def _error_scale(self, unknowns: Floats) -> Floats:
        """How much more an error in x or r does in each snapshot than at the shared state.

        It does so in proportion to the line's flow. Scaling the shared gain matrix to match saves
        most of the steps. Where the error does less than the noise, the scale hardly matters.
        """
        at, network = self._at, self._at.network
        usual, own = network.drops(at.point)[:, None], network.drops(unknowns.T).T
        sigmas_per_rad = network.susceptance_pu[:, None] * np.median(at.pattern.scale)
        usual, own = (at.errors.model * sigmas_per_rad * drop for drop in (usual, own))
        scale = np.hypot(own, 1) / np.hypot(usual, 1) * np.where(own * usual < -1, -1, 1)
        return np.vstack([scale, scale, np.ones(scale.shape)][: at.pattern.inputs])

    def _plausible(self, unknowns: Floats) -> Flags:
        volts = unknowns[self._at.network.nodes : self._states]
        return np.asarray(((volts > LOW_VOLTAGE_PU) & (volts < _HIGH_VOLTAGE_PU)).all(axis=0))
