"""What the DC and the AC state estimator both do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.arrays import Flags, Floats


@dataclass(frozen=True, eq=False)
class Estimate:
    """One row for each snapshot. The residual of one that did not converge is NaN."""

    angle_rad: Floats  # by node
    magnitude_pu: Floats  # likewise; 1 in DC
    residual: Floats  # by meter, in units of σ

    @property
    def converged(self) -> Flags:
        return np.asarray(~np.isnan(self.residual).any(axis=1))


class Estimator(ABC):
    """Weighted least squares for one move and one observable metering.

    Readings are in units of each meter's σ, with a row for each snapshot.
    """

    @property
    @abstractmethod
    def solver(self) -> LeastSquares:
        """The fit of the linear, or linearised, model."""

    @abstractmethod
    def readings(self, angle_rad: Floats, magnitude_pu: Floats) -> Floats:
        """h(x): what the meters read without noise."""

    @abstractmethod
    def estimate(self, readings: Floats) -> Estimate:
        """The states that fit best."""

    @property
    def degrees_of_freedom(self) -> int:
        rows, unknowns = self.solver.matrix.shape
        return rows - unknowns
