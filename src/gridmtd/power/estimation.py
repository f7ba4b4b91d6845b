"""What the DC and the AC state estimator both do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.arrays import Flags, Floats, Sparse
from gridmtd.model.meters import Meters
from gridmtd.model.network import Network

Rows = TypeVar("Rows", Sparse, Floats)


@dataclass(frozen=True, eq=False)
class Estimate:
    """One row for each snapshot. The residual of one that did not converge is NaN."""

    state: Floats  # each node's angle and then, in AC, its magnitude
    residual: Floats  # by row of the estimator's `solver`, meters first; 0 where one is out

    @property
    def converged(self) -> Flags:
        return np.asarray(~np.isnan(self.residual).any(axis=1))


class Estimator(ABC):
    """Weighted least squares for one move and one observable metering.

    Readings are in units of each meter's σ, with a row for each snapshot and NaN where a meter
    is out. The other meters must still observe the grid.
    """

    meters: Meters
    network: Network
    precision = 0.0  # the solver alone leaves a sum of squared residuals below this

    @property
    @abstractmethod
    def solver(self) -> LeastSquares:
        """The fit of the linear, or linearised, model."""

    @abstractmethod
    def readings(self, state: Floats) -> Floats:
        """h(x): what the meters read without noise."""

    @abstractmethod
    def estimate(self, readings: Floats) -> Estimate:
        """The states that fit best."""

    def as_rows(self, changes: Rows) -> Rows:
        """Rows of changes to the readings, as `solver` and the residuals have them."""
        return changes

    def aligned(self, residual: Floats) -> Floats:
        """Rows of residuals, less any part that `solver` would still fit.

        A snapshot's own Jacobian is a little off the shared one. Without this, a pattern that the
        state nearly absorbs would have a larger score than its strength allows.
        """
        return residual

    @property
    def degrees_of_freedom(self) -> int:
        rows, unknowns = self.solver.matrix.shape
        return rows - unknowns
