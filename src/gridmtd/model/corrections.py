"""What a calibration changes in a grid and its meters, and how far that may still be wrong."""

from dataclasses import dataclass

import numpy as np

from gridmtd.arrays import Floats


@dataclass(frozen=True, eq=False)
class Corrections:
    """Logarithms of the factors by which the truth differs from the file.

    `branches` is x, r and charging by branch row, and `gains` has a value for each meter. The
    draws add a last axis, with samples of what is still unknown about each. `offset_draws` are
    those of the meters' offsets, in their own units, if `MeterNoise` has any.
    """

    branches: Floats
    gains: Floats
    branch_draws: Floats
    gain_draws: Floats
    offset_draws: Floats | None = None

    def __eq__(self, other: object) -> bool:
        """By value, so that a copy of a configuration equals the original."""
        return isinstance(other, Corrections) and all(
            map(np.array_equal, (self.branches, self.gains), (other.branches, other.gains))
        )

    def __hash__(self) -> int:
        return hash(float(self.branches.sum()))
