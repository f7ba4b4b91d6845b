"""Least squares in which each right-hand side lacks a few rows, on the factors of all the rows.

Leaving a row out is the same as filling in the value that leaves it no residual. Those values solve
Ωy = r, where Ω is the residual projector's block for the missing rows. Those are mostly far apart,
so Ω is nearly diagonal, and conjugate gradients need few steps.
"""

import numpy as np
from scipy import sparse

from gridmtd.algebra.conjugate_gradients import conjugate_gradients
from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.arrays import Flags, Floats

_STEPS = 60
_FILL_TOLERANCE = 1e-10  # in the sum of squares
_PROBE_TOLERANCE = 1e-8  # a singular Ω passes if a normal number is under its square root
_WEAK = 1e-4  # the least eigenvalue of Ω that counts as full rank


def solve_without(solver: LeastSquares, missing: Flags, batch: Floats) -> tuple[Floats, Floats]:
    """`solver.solve(batch)`, where each right-hand side may lack some rows."""
    return (MissingRows(solver, missing) if missing.any() else solver).solve(batch)


class MissingRows:
    """`missing` has a row for each right-hand side."""

    def __init__(self, solver: LeastSquares, missing: Flags) -> None:
        self._solver, self._missing = solver, missing
        self._side, self._row = np.nonzero(missing)
        counts = missing.sum(axis=1)
        self._place = np.arange(len(self._row)) - (counts.cumsum() - counts)[self._side]
        self._shape = len(missing), int(counts.max(initial=0))
        self._diagonal = np.maximum(self._packed(solver.redundancy[self._row]), _WEAK)
        # The missing rows of A, each moved to the columns of its own right-hand side.
        rows, unknowns = solver.matrix[self._row].tocoo(), solver.matrix.shape[1]
        places = rows.row, rows.col.astype(np.int64) * len(missing) + self._side[rows.row]
        self._rows = sparse.csr_array(
            (rows.data, places), (len(self._row), unknowns * len(missing))
        )

    def solve(self, batch: Floats) -> tuple[Floats, Floats]:
        """As `LeastSquares.solve`, with a residual of 0 in the missing rows."""
        filled = np.where(self._missing, 0, batch)
        residual = self._solver.solve(filled)[1]
        fill = self._inverse(self._packed(residual[self._side, self._row]), _FILL_TOLERANCE)[0]
        filled[self._side, self._row] = -fill[self._side, self._place]
        solution, residual = self._solver.solve(filled)
        return solution, np.where(self._missing, 0, residual)

    def full_rank(self) -> Flags:
        """Whether the other rows still fix the solution well, as they do if Ω is not singular."""
        probe = self._packed(np.random.default_rng(0).standard_normal(len(self._row)))
        solution, solved = self._inverse(probe, _PROBE_TOLERANCE)
        return np.asarray(solved & (abs(solution).max(axis=1, initial=0) * _WEAK < 1))

    def _packed(self, values: Floats) -> Floats:
        packed = np.zeros(self._shape)
        packed[self._side, self._place] = values
        return packed

    def _inverse(self, wanted: Floats, tolerance: float) -> tuple[Floats, Flags]:
        def multiply(packed: Floats) -> Floats:
            values = packed[self._side, self._place]
            pull = (values @ self._rows).reshape(-1, len(packed))
            return self._packed(values - self._rows @ self._solver.normal_solve(pull.T).T.ravel())

        return conjugate_gradients(
            multiply, wanted, lambda r: r / self._diagonal, tolerance, _STEPS
        )
