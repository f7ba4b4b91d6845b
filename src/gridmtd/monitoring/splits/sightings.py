"""A split as one snapshot shows it, in the words and numbers of a result."""

from dataclasses import dataclass

import numpy as np

from gridmtd.errors import listed
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Terminal
from gridmtd.monitoring.estimation.linearisation import Fit
from gridmtd.monitoring.faults.bad_data import WILD_SIGMAS
from gridmtd.monitoring.splits.busbar_balance import busbar_injections
from gridmtd.power.bus_splits import BusSplit, split_nodes

_GAIN_ERROR = 0.01  # of each busbar's injection, as the meters on its lines give it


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


def injection_errors(fit: Fit) -> dict[int, float]:
    """The injection meters of split buses that are far from the sum of their two busbars.

    The estimate leaves them out. The sum is as uncertain as one meter on each of the bus's lines.
    """
    linear = fit.linearisation
    if not linear.configuration.splits:
        return {}
    points, network, errors = linear.options.points, linear.network, {}
    nodes = np.flatnonzero(split_nodes(network))
    injected = busbar_injections(fit)
    is_injection = (points.terminal == Terminal.BUS) & (points.quantity < len(injected))
    for column in np.flatnonzero(is_injection & np.isin(points.row, network.bus_row[nodes])):
        is_own = network.bus_row[nodes] == points.row[column]
        parts, lines = (
            injected[points.quantity[column], is_own],
            network.degree[nodes[is_own]].sum(),
        )
        error = fit.values[column] - parts.sum()
        spread = np.hypot(points.sigma[column] * np.sqrt(1 + lines), _GAIN_ERROR * abs(parts).sum())
        if abs(error) > WILD_SIGMAS * spread:
            errors[int(column)] = float(error)
    return errors
