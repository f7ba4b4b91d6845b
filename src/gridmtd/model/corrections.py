"""What a calibration changes in a grid and its meters, and how far that may still be wrong."""

from dataclasses import dataclass, replace

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.model.grid import Grid


@dataclass(frozen=True, eq=False)
class Corrections:
    """Logarithms of the factors by which the truth differs from the file.

    `branches` is x, r and charging by branch row, and `gains` has a value for each meter. The
    draws add a last axis, with samples of what is still unknown about each.
    """

    branches: Floats
    gains: Floats
    branch_draws: Floats
    gain_draws: Floats

    def applied_to(self, grid: Grid) -> Grid:
        table, (x, r, charging) = grid.branches, np.exp(self.branches)
        table = replace(
            table,
            x_pu=table.x_pu * x,
            r_pu=table.r_pu * r,
            charging_pu=table.charging_pu * charging,
        )
        return replace(grid, branches=table)
