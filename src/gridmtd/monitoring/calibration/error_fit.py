"""One Gauss-Newton step on the errors that all snapshots share, with each one's state eliminated.

The unknowns u are the errors in units of their prior σ: every branch's x, r and charging, then
every meter's gain, then its offset. Snapshot t has the Jacobians Jₜ by its state and Bₜ by u, and
Rₜ projects off Jₜ. The step solves (I + ΣBₜᵀRₜBₜ)·δ = ΣBₜᵀrₜ − u. That matrix is dense, so it is
only ever applied. Settings that move by themselves count among a snapshot's states.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from hashlib import blake2b
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.algebra.conjugate_gradients import conjugate_gradients
from gridmtd.algebra.least_squares import CompactFactor, LeastSquares, normal_factor
from gridmtd.arrays import Floats, Ints, Sparse
from gridmtd.errors import NoAnswerError
from gridmtd.monitoring.calibration.setting_states import with_setting_states
from gridmtd.monitoring.estimation.linearisation import Fit

_STEPS = 150
_TOLERANCE = 2e-3  # for each unknown that the history fixes, in the summed chi-square statistic
_DRAW_TOLERANCE = 0.01  # likewise; a draw then has 99% of its variance


class _Jacobians:
    """One snapshot's J and B. Rows of meters that are out are 0."""

    def __init__(self, fit: Fit, prior: Floats, settings: Ints, patterns: dict[bytes, Any]) -> None:
        linear = fit.linearisation
        by_state = linear.equations.jacobian(fit.state)
        by_state.data *= ~fit.missing.repeat(np.diff(by_state.indptr))
        self.topology = linear.topology.configuration
        self.by_state: Any = _compact(
            with_setting_states(by_state, linear, fit.state, settings), patterns
        )
        self.by_errors: Any = _compact(_by_errors(fit, prior, self.by_state.shape[0]), patterns)
        self._factor = CompactFactor(self.by_state)
        _share_pattern(self._factor.lower, patterns)

    def pulled_back(self, changes: Floats) -> Floats:
        """BᵀR times columns of changes to the readings. Those are left as R times them."""
        changes -= self.by_state @ self._factor.solve(self.by_state.T @ changes)
        return np.asarray(self.by_errors.T @ changes)


def _by_errors(fit: Fit, prior: Floats, rows: int) -> Sparse:
    """B, with so many rows in all. It has no entries for the unknowns that are fixed."""
    linear = fit.linearisation
    topology, model, branches = linear.topology, linear.equations, len(linear.options.grid.branches)
    by_data, own = model.parameter_jacobian(fit.state), np.arange(len(topology.columns))
    kinds, gains = np.arange(model.pattern.inputs)[:, None], 3 * branches + topology.columns
    data_places = (kinds * branches + topology.network.branch - 1).ravel()
    row = np.r_[np.arange(by_data.shape[0]).repeat(np.diff(by_data.indptr)), own, own]
    place = np.r_[data_places[by_data.indices], gains, gains + len(fit.values)]
    values = np.r_[by_data.data, model.readings(fit.state)[own], 1 / topology.meters.sigma_mw[own]]
    kept = (prior[place] > 0) & ~fit.missing[row]
    entries = (values * prior[place])[kept], (row[kept], place[kept])
    return sparse.csr_array(entries, (rows, len(prior)))


def _compact(matrix: Any, patterns: dict[bytes, Any]) -> Any:
    compact = sparse.csr_array(matrix, copy=True)
    compact.sort_indices()
    _share_pattern(compact, patterns)
    return compact


def _share_pattern(matrix: Any, patterns: dict[bytes, Any]) -> None:
    """Most snapshots have their entries in the same places, which is a third of their memory."""
    own = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    matrix.indices, matrix.indptr = patterns.setdefault(blake2b(np.r_[own]).digest(), own)


class ErrorFit:
    """Linearised at some `fits`. `prior` is each unknown's σ, which is 0 for one that is fixed.

    `settings` are the places of those that are states. `misfits` has each snapshot's chi-square
    statistic for each degree of freedom, and `moves` the numbers of their moves.
    """

    def __init__(self, fits: Iterable[Fit], prior: Floats, settings: Ints) -> None:
        patterns: dict[bytes, Any] = {}
        self._snapshots, self._gradient = [], np.zeros(len(prior))
        self.misfits, self.moves = list[float](), set[int]()
        for fit in fits:
            self._snapshots.append(own := _Jacobians(fit, prior, settings, patterns))
            residual = np.pad(fit.residual, (0, len(settings)))
            self._gradient += own.pulled_back(residual[:, None])[:, 0]
            self.misfits.append(
                float(residual @ residual) / max(fit.degrees_of_freedom - len(settings), 1)
            )
            self._meters = len(fit.values)
            self.moves.add(fit.linearisation.configuration.move_number)
        if not self._snapshots:
            raise NoAnswerError("the calibration does not converge; check the readings")
        self._precondition, self._fixed = self._preconditioner()

    def step(self, unknowns: Floats) -> tuple[Floats, float]:
        """The step, and the fall in the statistic that it predicts for each fixed unknown."""
        wanted = self._gradient - unknowns
        step = self._solve(wanted[None], _TOLERANCE)[0]
        return step, float(step @ wanted) / self._fixed

    def draws(self, count: int) -> Floats:
        """Samples of the fit's error, in columns: what it leaves of made-up errors and noise."""
        rng = np.random.default_rng(0)
        # Offsets have a seed of their own, so that fixed ones leave all the other draws the same.
        offsets = np.random.default_rng(1).standard_normal((self._meters, count))
        others = rng.standard_normal((len(self._gradient) - self._meters, count))
        wanted = np.vstack([others, offsets])
        for own in self._snapshots:
            wanted += own.pulled_back(rng.standard_normal((own.by_state.shape[0], count)))
        return self._solve(wanted.T, _DRAW_TOLERANCE).T

    def _solve(self, wanted: Floats, tolerance: float) -> Floats:
        def multiply(rows: Floats) -> Floats:
            columns = np.ascontiguousarray(rows.T)
            total = columns.copy()
            for own in self._snapshots:
                total += own.pulled_back(own.by_errors @ columns)
            return total.T

        limit = tolerance * self._fixed
        return conjugate_gradients(multiply, wanted, self._precondition, limit, _STEPS)[0]

    def _preconditioner(self) -> tuple[Callable[[Floats], Floats], float]:
        """One typical snapshot seen many times, which is sparse, and a diagonal for their variety.

        Also about how many unknowns the history fixes.
        """
        usual = Counter(own.topology for own in self._snapshots).most_common(1)[0][0]
        alike = [own for own in self._snapshots if own.topology == usual]
        size = np.array([np.sqrt(own.by_errors.power(2).sum(axis=0)) for own in alike])
        typical = alike[int(np.linalg.norm(size - size.mean(axis=0), axis=1).argmin())]
        by_state, by_errors, count = typical.by_state, typical.by_errors, len(self._snapshots)
        square = by_errors.power(2).sum(axis=0)
        seen = LeastSquares(by_state).residual_norms(sparse.csr_array(by_errors.T)) ** 2
        variety = np.zeros(len(square))
        for own in alike:
            scale = own.by_errors.multiply(by_errors).sum() / max(square.sum(), 1e-300)
            variety += (own.by_errors - scale * by_errors).power(2).sum(axis=0)
        own_rows = sparse.diags_array(
            np.sqrt((1 + variety * (seen + 1e-300) / (square + 1e-300)) / count)
        )
        blocks: Any = [[by_state, by_errors], [None, own_rows]]
        factor, states = normal_factor(sparse.block_array(blocks, format="csr")), by_state.shape[1]

        def precondition(rows: Floats) -> Floats:
            return np.asarray(
                factor.solve(np.pad(rows.T, ((states, 0), (0, 0))))[states:].T / count
            )

        return precondition, 1 + float(np.sum(count * seen / (1 + count * seen)))
