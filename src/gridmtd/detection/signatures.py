"""What a stale-model attack on a bus leaves in the residual: what detectors look for."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.arrays import Flags, Floats, Ints, Sparse
from gridmtd.power.linearised import Linearised


class Signatures(ABC):
    """Each of `rows` is what 1 rad of attack on one of `nodes` adds to the readings, less what a
    true shift of that angle would add. That is (H_known − H)·eᵢ, which is sparse, and leaves the
    same residual.

    `calibration_errors` has a row for each of some likely residuals of what a calibration left
    wrong. `thresholds_found` keeps those that take a Monte Carlo run to find, by α and the number
    of tests. Signatures that are nearly alike may share it.
    """

    def __init__(self, estimator: Linearised) -> None:
        self.estimator, self.network = estimator, estimator.network
        self.calibration_errors: Floats = np.zeros((0, estimator.solver.matrix.shape[0]))
        self.thresholds_found: dict[tuple[float, int], float] = {}

    @cached_property
    @abstractmethod
    def rows(self) -> Sparse: ...

    @cached_property
    def nodes(self) -> Ints:
        return np.arange(self.rows.shape[0]) % self.network.nodes

    @cached_property
    def strength(self) -> Floats:
        """The length of each row's residual, in units of σ."""
        return self.estimator.solver.residual_norms(self.rows)

    @property
    @abstractmethod
    def protected(self) -> Flags:
        """The nodes on which an attack shows at all."""

    @cached_property
    @abstractmethod
    def tested(self) -> Ints:
        """The rows that are worth a test of their own."""

    @abstractmethod
    def look_alikes(self, row: int, overlap: Floats, score: float) -> Ints:
        """`row`, and those that fit as well, given each row's `overlap` with its residual."""

    @cached_property
    @abstractmethod
    def spanning(self) -> Ints:
        """Rows whose residuals span all that any attack can leave."""

    @property
    def rank(self) -> int:
        return len(self.spanning)

    @cached_property
    def joint(self) -> LeastSquares:
        """The fit of the state and of an attack on the `spanning` rows together."""
        blocks: Any = [self.estimator.solver.matrix, self.rows[self.spanning].T]
        return LeastSquares(sparse.csr_array(sparse.hstack(blocks)))

    def explained(self, residual: Floats) -> Floats:
        """The part of each row of residuals that some attack could have left."""
        return residual - self.joint.solve(residual)[1]

    def variances(self, patterns: Sparse, strength: Floats) -> Floats:
        """Of each pattern's product with a residual: from noise, and from a calibration's error."""
        if not len(self.calibration_errors):
            return strength**2
        products = np.asarray(patterns @ self.calibration_errors.T)
        return np.asarray(strength**2 + np.mean(products**2, axis=1))

    @cached_property
    def unit_rows(self) -> Sparse:
        rows = self.rows[self.tested]
        variance = self.variances(rows, self.strength[self.tested])
        return sparse.csr_array(sparse.diags_array(1 / np.sqrt(variance)) @ rows)

    def scores(self, residual: Floats) -> Floats:
        """Snapshots by `tested` rows: each is standard normal when there is no attack."""
        return np.asarray(self.unit_rows @ residual.T).T
