"""The least squares estimate of the false state from rows of evidence, and its variance."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.algebra.least_squares import LeastSquares, orthogonal_factor
from gridmtd.arrays import Floats, Ints, Sparse
from gridmtd.errors import NoAnswerError

# The gain matrix is scaled to a diagonal of 1. With a least eigenvalue above this, its Cholesky
# factors leave a variance four digits.
_LEAST_EIGENVALUE, _INVERSE_ITERATIONS = 1e-11, 3
# Otherwise each unknown gets a row of this size, which rounding cannot drown. A variance that owes
# more than a share of itself to those rows, as a few random probes show, is beyond floating point.
_RIDGE, _MOST_RIDGE_SHARE, _PROBES = 1e-11, 0.02, 8


class FalseAngleFit:
    """ĉ = G⁻¹g with G = RᵀR, for the evidence rows R.

    It is found on the `solved` columns, on which R has full rank, by the normal equations. Stiff
    lines beside weak devices, or chains of injection meters, can leave those all but singular. It
    is then found on every column, by QR with a faint ridge. Only a target that has a bound may be
    asked for, and that is the same either way.
    """

    def __init__(self, rows: Sparse, solved: Ints) -> None:
        lengths = np.sqrt(np.bincount(rows.indices, rows.data**2, rows.shape[1]))
        scale = sparse.diags_array(1 / np.where(lengths > 0, lengths, 1), format="csr")
        self._columns = sparse.csr_array(scale[:, solved])  # from the unknowns to the state
        self._solver = _if_well_conditioned(sparse.csr_array(rows @ self._columns))
        if self._solver is None:
            self._columns = sparse.csr_array(scale)
            blocks: Any = [rows @ scale, _RIDGE * sparse.eye_array(rows.shape[1])]
            self._factor = orthogonal_factor(sparse.csr_array(sparse.vstack(blocks)))

    def estimates(self, targets: Sparse, pulls: Floats) -> Floats:
        """f·G⁻¹g for each row g of `pulls`, by each row f of `targets`."""
        scaled = np.asarray(pulls @ self._columns)
        solution = (
            self._solver.normal_solve(scaled).T if self._solver else self._factor.solve(scaled.T)
        )
        return np.asarray(targets @ (self._columns @ solution)).T

    def variances(self, targets: Sparse) -> Floats:
        """fᵀG⁻¹f for each row f; infinite where it is too large for floating point to resolve."""
        scaled = sparse.csr_array(targets @ self._columns)
        if not scaled.nnz:
            return np.zeros(scaled.shape[0])
        if self._solver:
            return self._solver.fitted_variances(scaled)
        variances = self._factor.squares(scaled)
        probes = _RIDGE * np.random.default_rng(0).standard_normal((scaled.shape[1], _PROBES))
        of_ridge = np.mean(np.asarray(scaled @ self._factor.solve(probes)) ** 2, axis=1)
        return np.where(of_ridge <= _MOST_RIDGE_SHARE * variances, variances + of_ridge, np.inf)


def _if_well_conditioned(rows: Sparse) -> LeastSquares | None:
    """The least eigenvalue of the gain matrix is found roughly, by inverse iteration."""
    if not 0 < rows.shape[1] <= rows.shape[0]:
        return None
    with suppress(NoAnswerError), np.errstate(all="ignore"):
        solver = LeastSquares(rows)
        solver.require_definite()
        vector = np.random.default_rng(0).standard_normal((1, rows.shape[1]))
        for _ in range(_INVERSE_ITERATIONS):
            vector = solver.normal_solve(vector / np.linalg.norm(vector))
        if np.linalg.norm(vector) * _LEAST_EIGENVALUE < 1:
            return solver
    return None
