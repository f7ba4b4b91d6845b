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
from gridmtd.power.dc import dc_flow
from gridmtd.power.injections import CaseInjections
from gridmtd.power.meter_model import MeterModel

LOW_VOLTAGE_PU = 0.5  # a solution below this is taken for the wrong root of the equations
_TOLERANCE_PU = 1e-9
_ITERATIONS = 25


class AcFlow:
    """For one move. It gives states as `MeterModel` has them."""

    def __init__(self, grid: Grid, ratios: Floats) -> None:
        self._grid, self._ratios = grid, ratios
        self._network = network = grid.network
        self.case = case = CaseInjections(grid)
        self._unknowns = np.r_[network.state_nodes, network.nodes + case.free]
        balanced = np.r_[network.state_nodes, network.terminals + case.free]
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
            state[network.nodes + self.case.regulated] = self.case.set_points
        wanted = self._wanted(self.case.supply - self.case.load)
        return sorted(states, key=lambda state: abs(self._model.readings(state) - wanted).sum())

    def solve(self, injection: Any = None) -> Floats:
        """The state at the case's own dispatch, or with another injection at each node."""
        wanted = self._wanted(self.case.supply - self.case.load if injection is None else injection)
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
        parts = injection.real[..., self._network.state_nodes], injection.imag[..., self.case.free]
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
