"""The AC power flow, by Newton's method. There are no reactive limits."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridmtd.arrays import Floats
from gridmtd.errors import NoAnswerError
from gridmtd.model.grid import Grid
from gridmtd.model.meters import Meters
from gridmtd.power.configuration import AS_IN_FILE, Configuration
from gridmtd.power.dc import dc_flow
from gridmtd.power.injections import CaseInjections
from gridmtd.power.meter_equations import MeterEquations
from gridmtd.power.meter_pattern import MeterPattern

LOW_VOLTAGE_PU = 0.5  # a solution below this is taken for the wrong root of the equations
_TOLERANCE_PU = 1e-9
_ITERATIONS = 25
_NEARBY_TOLERANCE_PU, _NEARBY_STEPS = 1e-4, 8  # a hundredth of a meter's usual noise


class AcFlow:
    """Under any move, in a configuration whose statuses `grid` has already.

    The equations are those of meters that read P at every node but the references, and Q wherever
    no generator holds the voltage.
    """

    def __init__(self, grid: Grid, configuration: Configuration = AS_IN_FILE) -> None:
        self._grid, network = grid, grid.network
        self.case = case = CaseInjections(grid)
        self._unknowns = np.r_[network.state_nodes, network.nodes + case.free]
        balanced = np.r_[network.state_nodes, network.terminals + case.free]
        pattern = MeterPattern(
            Meters(grid, balanced, np.array(grid.base_mva)), True, self._unknowns
        )
        self._equations = MeterEquations(pattern, configuration)
        self._network = self._equations.network

    def starts(self, ratios: Floats) -> list[Floats]:
        """The file's voltages, and 1 pu at the DC power flow's angles: the closer fit first."""
        network, buses, equations = self._network, self._grid.buses, self._equations.under(ratios)
        saved = buses.vm_pu[network.bus_row]
        states = [np.r_[np.radians(buses.va_deg[network.bus_row]), np.where(saved > 0, saved, 1)]]
        with suppress(NoAnswerError):
            states.append(np.r_[dc_flow(network, ratios).angle_rad, np.ones(network.nodes)])
        for state in states:
            state[network.reference] = network.reference_rad
            state[network.nodes + self.case.regulated] = self.case.set_points
        wanted = self._wanted(self.case.supply - self.case.load)
        return sorted(states, key=lambda state: abs(equations.readings(state) - wanted).sum())

    def solve(self, ratios: Floats, injection: Any = None) -> Floats:
        """The state at the case's own dispatch, or with another injection at each node."""
        wanted = self._wanted(self.case.supply - self.case.load if injection is None else injection)
        for start in self.starts(ratios):
            state = self._newton(ratios, start, wanted)
            if state is not None and state[self._network.nodes :].min() > LOW_VOLTAGE_PU:
                return state
        when = " after the move" if (ratios != 1).any() else ""
        raise NoAnswerError(
            f"the AC power flow of {self._grid.name} does not converge{when}; check the case's "
            "dispatch and voltage set-points, or use --model dc"
        )

    def solve_each(self, ratios: Floats, injections: Any) -> Floats:
        """A state for each row of injections. They share one Jacobian as far as that converges."""
        middle = self.solve(ratios, injections.mean(axis=0))
        equations = self._equations.under(ratios)
        factor, wanted = _factored(equations, middle), self._wanted(injections)
        states = np.tile(middle, (len(injections), 1))
        with np.errstate(all="ignore"):
            for _ in range(_ITERATIONS):
                mismatch = equations.readings(states) - wanted
                if (solved := abs(mismatch).max(axis=1, initial=0) < _TOLERANCE_PU).all():
                    break
                states[:, self._unknowns] -= factor.solve(mismatch.T).T * ~solved[:, None]
        for row in np.flatnonzero(~solved).tolist():
            near = self._newton(ratios, middle.copy(), wanted[row])
            states[row] = self.solve(ratios, injections[row]) if near is None else near
        return states

    def nearby(self, ratios: Floats, start: Floats, injections: Any) -> Floats:
        """A state for each row of injections, by the chord method from a solution close to them.

        It is quicker and rougher than `solve_each`, and fails only if the Jacobian is singular.
        Where it does not converge, the state is that of the power flow linearised at `start`.
        """
        equations, wanted = self._equations.under(ratios), self._wanted(injections)
        try:
            factor = _factored(equations, start)
        except RuntimeError:
            raise NoAnswerError("the AC power flow is singular under this move") from None
        linear = np.tile(start, (len(injections), 1))
        linear[:, self._unknowns] -= factor.solve((equations.readings(start) - wanted).T).T
        states = linear.copy()
        with np.errstate(all="ignore"):
            for _ in range(_NEARBY_STEPS):
                mismatch = equations.readings(states) - wanted
                if (solved := abs(mismatch).max(axis=1, initial=0) < _NEARBY_TOLERANCE_PU).all():
                    break
                states[:, self._unknowns] -= factor.solve(mismatch.T).T
        return np.where(solved[:, None], states, linear)

    def _wanted(self, injection: Any) -> Floats:
        parts = injection.real[..., self._network.state_nodes], injection.imag[..., self.case.free]
        return np.asarray(np.concatenate(parts, axis=-1))

    def _newton(self, ratios: Floats, state: Floats, wanted: Floats) -> Floats | None:
        equations = self._equations.under(ratios)
        for _ in range(_ITERATIONS):
            mismatch = equations.readings(state) - wanted
            if (worst := abs(mismatch).max(initial=0)) < _TOLERANCE_PU:
                return state
            if not worst < 1e12:
                break
            try:
                state[self._unknowns] -= _factored(equations, state).solve(mismatch)
            except RuntimeError:
                break
        return None


def _factored(equations: MeterEquations, state: Floats) -> Any:
    return splu(sparse.csc_array(equations.jacobian(state)))
