"""The residuals of a history's snapshots as one table, with a typical snapshot's Jacobian."""

from collections import Counter
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.arrays import Floats, Ints, Sparse
from gridmtd.monitoring.calibration.history_fits import Snapshots, fitted
from gridmtd.monitoring.calibration.setting_states import with_setting_states
from gridmtd.monitoring.estimation.linearisation import Fit
from gridmtd.monitoring.faults.bad_data import WILD_SIGMAS
from gridmtd.monitoring.options import EstimatorOptions

_MOST_FAULTY = 3  # meters. On a grid that is large enough to have more, they are a small share
_LEFT_OUT = 100.0  # times its σ, which leaves a meter no say and the grid observable
_LEAST_TOLD = 0.01  # of a meter's error that must stay in its residual


@dataclass(frozen=True, eq=False)
class ResidualTable:
    """`values` is snapshots by meters, in the meters' own units, and NaN where one was not read.

    It has the snapshots at `places`, in order, which are those with the commonest statuses. A
    residual is the noise less a change that the state could make, whatever the weights were. So it
    can be fitted again under other weights, for which the `typical` snapshot's Jacobian will do.
    """

    places: Ints
    values: Floats
    typical: Fit
    jacobian: Sparse  # by its state, and by the settings that are states too

    @classmethod
    def of(cls, options: EstimatorOptions, snapshots: Snapshots, settings: Ints) -> Self | None:
        """None if no snapshot can be estimated."""
        statuses = Counter(each.wiring for each, _ in snapshots.values()).most_common(1)
        alike = {p: each for p, each in snapshots.items() if each[0].wiring == statuses[0][0]}
        rows, sizes = dict[int, Floats](), dict[int, Floats]()
        for place, fit in fitted(options, alike):
            columns, rows[place] = fit.linearisation.topology.columns, np.nan * fit.values
            residual = np.where(fit.missing, np.nan, fit.residual)[: len(columns)]
            rows[place][columns] = residual * options.points.sigma[columns]
            sizes[place] = fit.values / options.points.sigma
        if not rows:
            return None
        places = np.array(sorted(rows))
        values = np.array([rows[place] for place in places.tolist()])
        middle = _most_typical(np.array([sizes[place] for place in places.tolist()]))
        for _, typical in fitted(options, {0: alike[int(places[middle])]}):
            linear = typical.linearisation
            jacobian = with_setting_states(
                linear.estimator.solver.matrix, linear, typical.state, settings
            )
            return cls(places, values, typical, jacobian)
        return None

    def misfit(self, sigma: Floats) -> float:
        """The median chi-square statistic for each degree of freedom."""
        residuals, redundancy = self.refitted(self.values, sigma)
        degrees = np.maximum(~np.isnan(residuals) @ redundancy, 1)
        return float(np.median(np.nansum(residuals**2, axis=1) / degrees))

    def mean_scores(self, sigma: Floats, inflation: Floats) -> Floats:
        """The size of each meter's mean residual, in standard errors; 0 if it cannot be told.

        One faulty meter moves its neighbours' means too, so the worst few are left out in turn.
        `inflation` is that of the variance of a mean, by correlation.
        """
        counts = np.sum(~np.isnan(self.values), axis=0)
        means = np.nansum(self.values, axis=0) / np.maximum(counts, 1)
        errors = sigma * np.sqrt(inflation * max(counts.max(), 1) / np.maximum(counts, 1))
        for _ in range(_MOST_FAULTY + 1):
            (residuals,), redundancy = self.refitted(means[None], errors)
            is_told = (redundancy > _LEAST_TOLD) & (counts > 0)
            spread = np.sqrt(np.where(is_told, redundancy, np.inf) / counts.max())
            scores = np.nan_to_num(abs(residuals)) / spread
            if scores.max() < WILD_SIGMAS:
                break
            errors[scores.argmax()] *= _LEFT_OUT
        return np.asarray(scores)

    def refitted(self, rows: Floats, sigma: Floats) -> tuple[Floats, Floats]:
        """Rows like `values`, as residuals in σ under weights of 1/σ²; and each meter's Ωᵢᵢ.

        Ωᵢᵢ is the variance that a meter's residual has if every σ is right.
        """
        linear = self.typical.linearisation
        columns, matrix = linear.topology.columns, self.jacobian
        scale = np.ones(matrix.shape[0])
        scale[: len(columns)] = (linear.options.points.sigma / sigma)[columns]
        solver = LeastSquares(sparse.csr_array(sparse.diags_array(scale) @ matrix))
        padded = np.zeros((len(rows), matrix.shape[0]))
        padded[:, : len(columns)] = np.nan_to_num(rows / sigma)[:, columns]
        residuals, redundancy = np.full(rows.shape, np.nan), np.zeros(len(sigma))
        residuals[:, columns] = solver.rough_residual(padded)[:, : len(columns)]
        redundancy[columns] = solver.redundancy[: len(columns)]
        return np.where(np.isnan(rows), np.nan, residuals), redundancy


def _most_typical(readings: Floats) -> int:
    """The row nearest the mean, of those that lack no more meters than most do."""
    is_read = ~np.isnan(readings)
    mean = np.nansum(readings, axis=0) / np.maximum(is_read.sum(axis=0), 1)
    is_full = is_read.sum(axis=1) >= np.quantile(is_read.sum(axis=1), 0.75)
    return int(np.where(is_full, np.nansum((readings - mean) ** 2, axis=1), np.inf).argmin())
