"""Stepwise regression of a residual on its possible causes, by orthogonal least squares.

Cause k adds the pattern aₖ to the readings, and leaves the residual Raₖ, where R projects off the
Jacobian. With q₁, q₂, ... an orthonormal basis of the chosen causes' residuals, adding cause k
lowers the sum of squares by (aₖ·r)² / (‖Raₖ‖² − Σ(aₖ·qᵢ)²), where r is what the chosen ones leave.
"""

import numpy as np

from gridmtd.algebra.missing_rows import MissingRows
from gridmtd.arrays import Flags, Floats, Sparse
from gridmtd.detection.signatures import Signatures
from gridmtd.power.cache import Cache

_CACHED_CELLS = 500_000  # in the residuals that are kept
_UNTOUCHED = 0.01  # of a residual's length. A missing meter with less of it changes nothing else


class Causes:
    """`patterns` has a row for each, and `strength` the length of the residual that it leaves.

    `variance` is that of its product with a residual, in which a calibration's error has a part.
    """

    def __init__(self, signatures: Signatures, patterns: Sparse, strength: Floats) -> None:
        self.patterns, self.strength = patterns, strength
        self._solver = signatures.estimator.solver
        self._kept = Cache(_CACHED_CELLS // patterns.shape[1])
        self.variance = signatures.variances(patterns, strength)

    def residual(self, row: int, missing: Flags) -> Floats:
        """Of a unit of one cause, in a snapshot that lacks some meters."""
        solver, patterns = self._solver, self.patterns
        whole: Floats = self._kept.get(row, lambda: solver.solve(patterns[[row]].toarray())[1][0])
        if not abs(whole[missing]).max(initial=0) > _UNTOUCHED * self.strength[row]:
            return np.where(missing, 0, whole)
        return np.asarray(MissingRows(solver, missing[None]).solve(whole[None])[1][0])


class ForwardSelection:
    """A cause is `usable` while the chosen ones leave over `least_share` of its square."""

    def __init__(
        self, causes: Causes, residual: Floats, missing: Flags, least_share: float
    ) -> None:
        self.chosen: list[int] = []
        self._causes, self._left, self._missing = causes, residual, missing
        self._remaining = self._squares = causes.strength**2
        self._least, self._basis = least_share * self._squares, np.zeros((0, len(residual)))

    @property
    def usable(self) -> Flags:
        return self._remaining > self._least

    def gains(self) -> tuple[Floats, Floats]:
        """For each cause, how far it would lower the sum of squares, and its size then."""
        products = np.asarray(self._causes.patterns @ self._left)
        variance = self._remaining + self._causes.variance - self._squares
        variance = np.where(self.usable, variance, np.inf)
        return products**2 / variance, products / variance

    def add(self, row: int) -> None:
        """Unless the chosen causes span it already."""
        direction = self._causes.residual(row, self._missing)
        for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal
            direction = direction - self._basis @ direction @ self._basis
        if self.usable[row] and direction @ direction > self._least[row]:
            self.chosen.append(row)
            self._basis = np.vstack(
                [self._basis, direction := direction / np.linalg.norm(direction)]
            )
            self._left = self._left - (self._left @ direction) * direction
            self._remaining = self._remaining - (self._causes.patterns @ direction) ** 2
        self._remaining = np.where(np.arange(len(self._least)) == row, 0, self._remaining)


def joint_fit(
    causes: Causes, rows: list[int], residual: Floats, missing: Flags
) -> tuple[Floats, Floats, Floats]:
    """Least squares on some causes: their residuals, their sizes, and each size over its σ."""
    residuals = np.reshape(
        [causes.residual(row, missing) for row in rows], (len(rows), len(residual))
    )
    inverse = residuals / np.sum(residuals**2) if len(rows) == 1 else np.linalg.pinv(residuals.T)
    sizes = inverse @ residual
    return residuals, sizes, abs(sizes) / np.linalg.norm(inverse, axis=1)
