"""A split as one snapshot shows it, in the words and numbers of a result."""

from dataclasses import dataclass

import numpy as np

from gridmtd.errors import listed
from gridmtd.model.grid import Grid
from gridmtd.monitoring.estimation.linearisation import Fit
from gridmtd.monitoring.faults.bad_data import WILD_SIGMAS
from gridmtd.monitoring.splits.busbar_balance import left_out_errors
from gridmtd.power.bus_splits import BusSplit


@dataclass(frozen=True)
class SplitSighting:
    """`others` are the splits of other buses that fit about as well."""

    split: BusSplit
    others: tuple[BusSplit, ...]
    angle_rad: float  # of the second busbar, less the first's
    gain: float  # in the chi-square statistic

    def buses(self, grid: Grid) -> list[int]:
        rows = dict.fromkeys(each.row for each in (self.split, *self.others))
        return [int(grid.buses.id[row]) for row in rows]

    @property
    def branches(self) -> list[int]:
        return [row + 1 for row in self.split.branches]

    def text(self, grid: Grid) -> str:
        bus, *others = map(grid.bus_label, self.buses(grid))
        lines = listed(map(grid.branch_label, self.branches), 4)
        text = f"bus {bus} has split, with {lines} on a second busbar"
        text += f" that is {np.degrees(self.angle_rad):+.2g}° from the first"
        return text + f"; or else bus {listed(others)} has" * bool(others)


def wild_split_meters(fit: Fit) -> dict[int, float]:
    """The meters of split buses that are far from the sum of two busbars, or from the nearer."""
    sums = left_out_errors(fit)
    return {
        column: error for column, (error, sigma) in sums.items() if abs(error) > WILD_SIGMAS * sigma
    }
