"""Which terminal unit sends each reading.

Each bus is taken to have one, which sends its voltage, its injection, and the flows at its ends of
the branches. Busbars that closed switches join share one, which goes by the first of them.
"""

from typing import TypeAlias

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Terminal
from gridmtd.model.readings import MeterPoints
from gridmtd.model.telemetry import UnitFault

# Of one snapshot: the meters to do without, by index in the readings, and the faults that are sure.
UnitFindings: TypeAlias = tuple[frozenset[int], list[UnitFault]]
NOTHING: UnitFindings = frozenset(), []


class TerminalUnits:
    """`of_meter` is each meter's unit, and `bus` each unit's bus.

    `opposite` is the meter of the same quantity at the other end of a meter's branch, or −1.
    """

    def __init__(self, grid: Grid, points: MeterPoints) -> None:
        bus_row, on_branch = points.row.copy(), np.flatnonzero(points.terminal != Terminal.BUS)
        ends = np.array([grid.branches.from_bus, grid.branches.to_bus])
        end, row = points.terminal[on_branch] - Terminal.FROM, points.row[on_branch]
        bus_row[on_branch] = grid.bus_rows(ends[end, row])
        node = grid.network.node_of_row[bus_row]
        bus_row = np.where(node < 0, bus_row, grid.network.bus_row[node])
        rows, self.of_meter = np.unique(bus_row, return_inverse=True)
        self.bus: Ints = grid.buses.id[rows]

        quantity = points.quantity[on_branch]
        meter_at = np.full((points.quantity.max() + 1, *ends.shape), -1)  # quantity, end, branch
        meter_at[quantity, end, row] = on_branch
        self.opposite: Ints = np.full(len(points), -1)
        self.opposite[on_branch] = meter_at[quantity, 1 - end, row]

    def __len__(self) -> int:
        return len(self.bus)

    def total(self, by_meter: Floats | Ints | Flags) -> Floats:
        """For each unit, the sum over its meters."""
        return np.asarray(np.bincount(self.of_meter, by_meter, len(self)), dtype=float)

    def buses(self, units: Flags) -> tuple[int, ...]:
        return tuple(sorted(self.bus[units].tolist()))

    def meters(self, units: Flags) -> tuple[int, ...]:
        return indices(units[self.of_meter])


def indices(flags: Flags) -> tuple[int, ...]:
    return tuple(np.flatnonzero(flags).tolist())
