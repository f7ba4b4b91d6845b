"""How far a move should change each MW flow meter, at the same injections."""

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity, Terminal
from gridmtd.model.move import Move
from gridmtd.model.readings import MeterPoints
from gridmtd.power.dc import DcSolver, flow_matrix, incidence

_LARGEST_DROP_RAD = 1.0  # across a line; a reading that means more is wild


class MoveResponse:
    """On the DC model of a grid with some statuses. It needs no state estimate."""

    def __init__(self, grid: Grid, points: MeterPoints) -> None:
        self._network = network = grid.network
        slots, unmoved = points.slots(grid), np.ones(network.lines)
        is_flow = (points.quantity == Quantity.MW) & (points.terminal != Terminal.BUS)
        self._count, self._meters = len(points), np.flatnonzero(is_flow & (slots >= 0))
        self._end, self._line = np.divmod(slots[self._meters] - network.nodes, network.lines or 1)
        self._solver, self._flows = DcSolver(network, unmoved), flow_matrix(network, unmoved)
        self._to_nodes, self._usual_mw = incidence(network).T.tocsr(), self._solver.flow().flow_mw
        self._largest_mw = _LARGEST_DROP_RAD * network.base_mva * abs(network.susceptance_pu)

    def changes_mw(self, before: Move, after: Move, values: Floats) -> Floats:
        """For each meter, from a snapshot's readings.

        Round each loop Σ x·Δf + Δx·f = 0. So Δf is s = −f·Δx/x on the devices' lines, less the DC
        flow of the injections that s amounts to.
        """
        network = self._network
        own = self._flows_mw(values) * (
            1 / before.ratios_on(network) - 1 / after.ratios_on(network)
        )
        angles = self._solver.angles(np.asarray(self._to_nodes @ own))
        by_line = own - np.asarray(self._flows @ angles)
        changes = np.zeros(self._count)
        changes[self._meters] = by_line[self._line] * (1 - 2 * self._end)
        return changes

    def _flows_mw(self, values: Floats) -> Floats:
        """Of a line's two readings, the nearer to the case's own flow; or else that flow."""
        read = np.full((2, self._network.lines), np.inf)
        read[self._end, self._line] = values[self._meters] * (1 - 2 * self._end)
        read[np.isnan(read)] = np.inf
        off = abs(read - self._usual_mw)
        nearer = np.where(off[0] <= off[1], read[0], read[1])
        return np.where(abs(nearer) < self._largest_mw, nearer, self._usual_mw)
