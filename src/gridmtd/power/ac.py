"""MATPOWER's AC model and power flow, in per unit. A move divides x by its ratio."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from gridmtd.arrays import Floats, Ints
from gridmtd.errors import NoAnswerError
from gridmtd.model.elements import PQ
from gridmtd.model.grid import Grid
from gridmtd.power.dc import dc_flow

Phasors = NDArray[np.complex128]

_TOLERANCE_PU = 1e-9
_ITERATIONS = 25


class AcModel:
    """The complex power at each slot of full metering is S = V[node]·conj(admittance·V)."""

    def __init__(self, grid: Grid, ratios: Floats) -> None:
        self.grid, self.ratios = grid, ratios
        self.network = network = grid.network
        buses, branches, rows = grid.buses, grid.branches, network.branch - 1
        series = 1 / (branches.r_pu[rows] + 1j * network.x_pu / ratios)
        own = series + 0.5j * branches.charging_pu[rows]
        turns = network.tap * np.exp(1j * network.shift_rad)
        near, far = (
            branches.from_g_pu + 1j * branches.from_b_pu,
            branches.to_g_pu + 1j * branches.to_b_pu,
        )
        pick = sparse.eye_array(network.nodes, format="csr")
        tail, head = pick[network.from_index], pick[network.to_index]
        at_from = _scaled(own / network.tap**2 + near[rows], tail) - _scaled(
            series / turns.conj(), head
        )
        at_to = _scaled(own + far[rows], head) - _scaled(series / turns, tail)

        inside = branches.in_service.copy()  # a branch within one node still has its charging
        inside[rows] = False
        inside &= grid.nodes_of(branches.to_bus) >= 0
        shunt = self._by_node(buses.id, buses.shunt_mw + 1j * buses.shunt_mvar) + self._by_node(
            branches.from_bus, (1j * branches.charging_pu + near + far) * inside * grid.base_mva
        )
        self._nodal = sparse.csr_array(tail.T @ at_from + head.T @ at_to + _scaled(shunt, pick))
        self.admittance: Any = sparse.vstack([self._nodal, at_from, at_to], format="csr")
        self.node: Ints = np.r_[np.arange(network.nodes), network.from_index, network.to_index]

    def _by_node(self, bus_ids: Ints, mva: Any) -> Phasors:
        total = np.zeros(self.network.nodes + 1, dtype=complex)  # the last is for dead buses
        np.add.at(total, self.grid.nodes_of(bus_ids), mva / self.grid.base_mva)
        return total[:-1]

    def powers(self, voltage: Phasors) -> Phasors:
        return np.asarray(voltage[self.node] * np.conj(self.admittance @ voltage))

    def flow(self) -> Phasors:
        """The voltages at the case's own dispatch, by Newton's method. No reactive limits."""
        grid, network = self.grid, self.network
        buses, units, links = grid.buses, grid.generators, grid.dc_lines
        live = links.in_service & (
            np.minimum(grid.nodes_of(links.from_bus), grid.nodes_of(links.to_bus)) >= 0
        )
        wanted = (
            self._by_node(units.bus, (units.p_mw + 1j * units.q_mvar) * units.in_service)
            - self._by_node(buses.id, buses.load_mw + 1j * buses.load_mvar)
            + self._by_node(links.from_bus, (1j * links.from_mvar - links.from_mw) * live)
            + self._by_node(links.to_bus, (1j * links.to_mvar + links.to_mw) * live)
        )
        saved = buses.vm_pu[network.bus_row], np.radians(buses.va_deg[network.bus_row])
        running = network.generator - 1
        regulates = np.isin(units.bus[running], buses.id[buses.kind != PQ])
        held = network.generator_index[regulates]
        ends = grid.nodes_of(np.r_[links.from_bus, links.to_bus])
        set_points = np.r_[links.from_vm_pu, links.to_vm_pu] * np.tile(live, 2)
        held = np.r_[ends[set_points > 0], held]
        set_points = np.r_[set_points[set_points > 0], units.vm_pu[running][regulates]]
        free = np.setdiff1d(network.state_nodes, held)
        for start in range(2):  # from the file's voltages, then from the DC power flow
            magnitude = np.ones(network.nodes) if start else np.where(saved[0] > 0, saved[0], 1.0)
            angle = dc_flow(network, self.ratios).angle_rad if start else saved[1].copy()
            magnitude[held] = set_points
            angle[network.reference] = network.reference_rad
            if (voltage := self._newton(magnitude, angle, wanted, free)) is not None:
                return voltage
        when = " after the move" if (self.ratios != 1).any() else ""
        raise NoAnswerError(
            f"the AC power flow of {grid.name} does not converge{when}; check the case's "
            "dispatch and voltage set-points, or use --model dc"
        )

    def _newton(
        self, magnitude: Floats, angle: Floats, wanted: Phasors, free: Ints
    ) -> Phasors | None:
        states, every = self.network.state_nodes, np.arange(self.network.nodes)
        for _ in range(_ITERATIONS):
            voltage = magnitude * np.exp(1j * angle)
            gap = voltage * np.conj(self._nodal @ voltage) - wanted
            mismatch = np.r_[gap.real[states], gap.imag[free]]
            if (worst := abs(mismatch).max(initial=0)) < _TOLERANCE_PU:
                return np.asarray(voltage)
            if not worst < 1e12:
                break
            by_angle, by_magnitude = power_slopes(self._nodal, every, voltage)
            slopes: Any = sparse.hstack([by_angle[:, states], by_magnitude[:, free]], format="csr")
            jacobian = sparse.vstack([slopes[states].real, slopes[free].imag], format="csc")
            try:
                step = splu(jacobian).solve(mismatch)
            except RuntimeError:
                break
            angle[states] -= step[: len(states)]
            magnitude[free] -= step[len(states) :]
        return None


def power_slopes(admittance: Any, node: Ints, voltage: Phasors) -> tuple[Any, Any]:
    """∂S/∂θ and ∂S/∂|V| for S = V[node]·conj(admittance·V)."""
    pick = sparse.eye_array(len(voltage), format="csr")[node]
    near = _scaled(voltage[node] * np.conj(admittance @ voltage), pick)
    far = _scaled(voltage[node], (admittance @ sparse.diags_array(voltage)).conj())
    return 1j * (near - far), (near + far) @ sparse.diags_array(1 / abs(voltage))


def _scaled(rows: Any, matrix: Any) -> Any:
    return sparse.csr_array(sparse.diags_array(rows) @ matrix)
