"""The AC power flow, by Newton's method. There are no reactive limits."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridmtd.arrays import Floats
from gridmtd.errors import NoAnswerError
from gridmtd.model.elements import PQ
from gridmtd.model.grid import Grid
from gridmtd.model.meters import Meters
from gridmtd.power.dc import dc_flow
from gridmtd.power.meter_model import MeterModel, node_totals

LOW_VOLTAGE_PU = 0.5  # a solution below this is taken for the wrong root of the equations
_TOLERANCE_PU = 1e-9
_ITERATIONS = 25


class AcFlow:
    """For one move. It gives states as `MeterModel` has them.

    `load` and `supply` are each node's complex power in the case, in per unit. `held` are the
    nodes whose voltage is fixed.
    """

    def __init__(self, grid: Grid, ratios: Floats) -> None:
        self._grid, self._ratios = grid, ratios
        self._network = network = grid.network
        buses, units, links = grid.buses, grid.generators, grid.dc_lines
        ends = np.r_[links.from_bus, links.to_bus]
        live = np.tile(links.in_service & (grid.nodes_of(ends).reshape(2, -1) >= 0).all(axis=0), 2)
        sent = np.r_[1j * links.from_mvar - links.from_mw, 1j * links.to_mvar + links.to_mw]
        self.load = node_totals(grid, buses.id, buses.load_mw + 1j * buses.load_mvar)
        self.supply = node_totals(
            grid, units.bus, (units.p_mw + 1j * units.q_mvar) * units.in_service
        ) + node_totals(grid, ends, sent * live)

        running = network.generator - 1
        regulates = running[np.isin(units.bus[running], buses.id[buses.kind != PQ])]
        converter_pu = np.r_[links.from_vm_pu, links.to_vm_pu] * live
        self._held = grid.nodes_of(np.r_[ends[converter_pu > 0], units.bus[regulates]])
        self._set_points = np.r_[converter_pu[converter_pu > 0], units.vm_pu[regulates]]
        self._free = np.setdiff1d(network.state_nodes, self._held)
        self.held = np.setdiff1d(np.arange(network.nodes), self._free)
        self._unknowns = np.r_[network.state_nodes, network.nodes + self._free]
        balanced = np.r_[network.state_nodes, network.terminals + self._free]
        self._model = MeterModel(Meters(grid, balanced, np.array(grid.base_mva)), ratios, ac=True)

    def starts(self) -> list[Floats]:
        """The file's voltages, and 1 pu at the DC power flow's angles: the closer fit first."""
        network, buses = self._network, self._grid.buses
        saved = buses.vm_pu[network.bus_row]
        states = [np.r_[np.radians(buses.va_deg[network.bus_row]), np.where(saved > 0, saved, 1)]]
        with suppress(NoAnswerError):
            states.append(np.r_[dc_flow(network, self._ratios).angle_rad, np.ones(network.nodes)])
        for state in states:
            state[network.reference] = network.reference_rad
            state[network.nodes + self._held] = self._set_points
        wanted = self._wanted(self.supply - self.load)
        return sorted(states, key=lambda state: abs(self._model.readings(state) - wanted).sum())

    def solve(self, injection: Any = None) -> Floats:
        """The state at the case's own dispatch, or with another injection at each node."""
        wanted = self._wanted(self.supply - self.load if injection is None else injection)
        for start in self.starts():
            state = self._newton(start, wanted)
            if state is not None and state[self._network.nodes :].min() > LOW_VOLTAGE_PU:
                return state
        when = " after the move" if (self._ratios != 1).any() else ""
        raise NoAnswerError(
            f"the AC power flow of {self._grid.name} does not converge{when}; check the case's "
            "dispatch and voltage set-points, or use --model dc"
        )

    def solve_each(self, injections: Any) -> Floats:
        """A state for each row of injections. They share one Jacobian as far as that converges."""
        middle = self.solve(injections.mean(axis=0))
        factor, wanted = self._factor(middle), self._wanted(injections)
        states = np.tile(middle, (len(injections), 1))
        with np.errstate(all="ignore"):
            for _ in range(_ITERATIONS):
                mismatch = self._model.readings(states) - wanted
                if (solved := abs(mismatch).max(axis=1, initial=0) < _TOLERANCE_PU).all():
                    break
                states[:, self._unknowns] -= factor.solve(mismatch.T).T * ~solved[:, None]
        for row in np.flatnonzero(~solved).tolist():
            near = self._newton(middle.copy(), wanted[row])
            states[row] = self.solve(injections[row]) if near is None else near
        return states

    def _wanted(self, injection: Any) -> Floats:
        parts = injection.real[..., self._network.state_nodes], injection.imag[..., self._free]
        return np.asarray(np.concatenate(parts, axis=-1))

    def _factor(self, state: Floats) -> Any:
        return splu(sparse.csc_array(self._model.slopes(state)[0][:, self._unknowns]))

    def _newton(self, state: Floats, wanted: Floats) -> Floats | None:
        for _ in range(_ITERATIONS):
            mismatch = self._model.readings(state) - wanted
            if (worst := abs(mismatch).max(initial=0)) < _TOLERANCE_PU:
                return state
            if not worst < 1e12:
                break
            try:
                state[self._unknowns] -= self._factor(state).solve(mismatch)
            except RuntimeError:
                break
        return None
