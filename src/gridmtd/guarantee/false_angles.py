"""The least squares estimate of the false state from rows of evidence, and its variance."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.arrays import Floats, Ints, Sparse
from gridmtd.errors import NoAnswerError

# Added to the gain matrix once its diagonal is 1, the least first, until rounding lets it factor.
# Chains of injection meters fix far angles only in theory, and leave it all but singular.
_RIDGES = (1e-14, 1e-12, 1e-10, 1e-8)
_CLEAR_OF_RIDGE = 300  # the least eigenvalue over the ridge, above which that plays no part
_COARSER, _MOST_CHANGE = 10, 1.1  # a variance that changes more under such a ridge is unresolved
_INVERSE_ITERATIONS = 3


class FalseAngleFit:
    """ĉ = G⁻¹g with G = RᵀR, on the `solved` columns of the evidence rows R; 0 on the others."""

    def __init__(self, rows: Sparse, solved: Ints) -> None:
        self._solved, kept = solved, sparse.csr_array(rows[:, solved])
        lengths = np.sqrt(np.bincount(kept.indices, kept.data**2, len(solved)))
        self._scale = 1 / np.where(lengths > 0, lengths, 1)
        self._rows = kept @ sparse.diags_array(self._scale)

    def estimates(self, targets: Sparse, pulls: Floats) -> Floats:
        """f·G⁻¹g for each row g of `pulls`, by each row f of `targets`."""
        if not self._solved.size:
            return np.zeros((len(pulls), targets.shape[0]))
        solution = self._factored[1].normal_solve(pulls[:, self._solved] * self._scale)
        return np.asarray(self._scaled(targets) @ solution.T).T

    def variances(self, targets: Sparse) -> Floats:
        """fᵀG⁻¹f for each row f; infinite where it is too large for floating point to resolve."""
        if not (self._solved.size and targets.shape[0]):
            return np.zeros(targets.shape[0])
        (ridge, solver), scaled = self._factored, self._scaled(targets)
        variances = solver.fitted_variances(scaled)
        if _least_eigenvalue(solver) > _CLEAR_OF_RIDGE * ridge:
            return variances
        coarse = self._solver(_COARSER * ridge).fitted_variances(scaled)
        # The ridge takes off in proportion to its size, which is put back by extrapolation.
        mended = variances + np.maximum(variances - coarse, 0) / (_COARSER - 1)
        return np.where(variances <= _MOST_CHANGE * coarse, mended, np.inf)

    def _scaled(self, targets: Sparse) -> Sparse:
        return sparse.csr_array(targets[:, self._solved] @ sparse.diags_array(self._scale))

    @cached_property
    def _factored(self) -> tuple[float, LeastSquares]:
        for ridge in _RIDGES[:-1]:
            try:
                return ridge, self._solver(ridge)
            except NoAnswerError:
                continue
        return _RIDGES[-1], self._solver(_RIDGES[-1])

    def _solver(self, ridge: float) -> LeastSquares:
        blocks: Any = [self._rows, np.sqrt(ridge) * sparse.eye_array(len(self._solved))]
        solver = LeastSquares(sparse.csr_array(sparse.vstack(blocks)))
        solver.require_definite()
        return solver


def _least_eigenvalue(solver: LeastSquares) -> float:
    """Of the gain matrix, roughly, by inverse iteration."""
    vector = np.random.default_rng(0).standard_normal((1, solver.matrix.shape[1]))
    for _ in range(_INVERSE_ITERATIONS):
        vector = solver.normal_solve(vector / np.linalg.norm(vector))
    return float(1 / np.linalg.norm(vector))
