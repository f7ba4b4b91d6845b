"""What an estimate on a split grid says of the open coupler: Wald's test that it is closed."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from gridmtd.arrays import Floats, Sparse
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation
from gridmtd.power.bus_splits import BusSplit

_MOST_DATA_ERROR = 0.05  # in r, x and charging. A larger misfit has some other cause
_CHANCE_SIGMAS = 2.0  # of the chi-square statistic, by which it may exceed its mean


@dataclass(frozen=True, eq=False)
class OpenCoupler:
    """`across` is the second busbar's angle less the first's, and in AC its voltage likewise."""

    across: Floats
    information: Floats  # the inverse of their covariance

    @classmethod
    def of(cls, fit: Fit, split: BusSplit) -> Self | None:
        """None if the fit's statuses leave no loop through the coupler.

        The covariance allows for errors in the branch data, if the rest of the residual shows any.
        Their variance is the excess of the statistic over what unit errors would add to it.
        """
        linear = fit.linearisation
        network, estimator = linear.network, linear.estimator
        nodes = np.flatnonzero(network.bus_row == split.row)
        if len(nodes) != 2:
            return None
        kinds, free = np.arange(1 + linear.options.ac), estimator.pattern.free
        rows = np.zeros((len(kinds), len(fit.state)))
        rows[kinds[:, None], nodes + network.nodes * kinds[:, None]] = -1, 1
        by_unknowns = np.pad(rows[:, free], ((0, 0), (0, estimator.priors)))
        solved = estimator.solver.normal_solve(by_unknowns)
        covariance, degrees = solved @ by_unknowns.T, max(fit.degrees_of_freedom, 0)
        excess = fit.residual @ fit.residual - degrees - _CHANCE_SIGMAS * np.sqrt(2 * degrees)
        if excess > 0:
            by_errors, squares = linear.derived(_data_errors)
            pulls = by_errors @ (estimator.solver.matrix @ solved.T)
            covariance += min(excess / squares, _MOST_DATA_ERROR**2) * pulls.T @ pulls
        return cls(rows @ fit.state, np.linalg.pinv(covariance).astype(float))

    @property
    def gain(self) -> float:
        """Chi-square with a degree of freedom for each of `across`, if the coupler is closed."""
        return float(self.across @ self.information @ self.across)


def _data_errors(linear: Linearisation) -> tuple[Sparse, float]:
    """A row for a unit error in each branch's data, and the sum of their squared residuals."""
    rows = sparse.csr_array(linear.equations.parameter_jacobian(linear.point).T)
    rows = linear.estimator.weighted(rows)
    return rows, float(np.sum(linear.estimator.solver.residual_norms(rows) ** 2)) + 1e-300
