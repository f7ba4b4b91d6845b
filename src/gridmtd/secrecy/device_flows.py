"""How P and Q on the devices' lines change with their reactances, in AC.

A line has four flows: P into its from end and its to end, and then Q likewise. A change u = Δx/x in
one device alters those four and no others, while the state is held. So with E what the meters read
of each flow, and s the slopes ∂flow/∂u, a snapshot's readings change by E·s·u. What the state
cannot absorb of that is the attacker's Fisher information on u:

    F = Σ over pairs of flows (a, b) of  S_ab ∘ s_a s_bᵀ,      S = Eᵀ(I − P)E,

where P projects on the span of the Jacobian. Snapshots at about one load share S.
"""

from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.arrays import Floats, Ints
from gridmtd.model.meters import Meters
from gridmtd.power.configuration import AS_IN_FILE
from gridmtd.power.linearised import Linearised
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.power.meter_equations import MeterEquations
from gridmtd.power.meter_pattern import MeterPattern
from gridmtd.secrecy.distributions import ratio_of, x_change_of

_FLOWS = 4
_STEP = 1e-6  # in u, for a forward difference


class DeviceFlows:
    """The flows of the devices on `lines`: the first flow of each device, then the second, ..."""

    def __init__(self, model: MeasurementModel, lines: Ints) -> None:
        pattern, network, self._devices = model.topology().pattern, model.grid.network, len(lines)
        ends = np.r_[lines, network.lines + lines]
        outputs = np.r_[ends, 2 * network.lines + ends]
        by_output: Any = sparse.csr_array(pattern.of_outputs.T)
        self.errors = by_output[outputs]  # Eᵀ, flows by meters
        self._squares = (self.errors @ self.errors.T).toarray()
        # The flows are what meters on them would read, with a σ of 1 MW or MVAr.
        slots = network.nodes + np.r_[ends, network.terminals + ends]
        on_flows = MeterPattern(Meters(model.grid, slots, np.array(1.0)), True, pattern.free)
        self._equations = MeterEquations(on_flows, AS_IN_FILE)

    def slopes(self, ratios: Floats, states: Floats) -> Floats:
        """s in MW and MVAr, as snapshots by flows, given a ratio for every line."""
        before, after = (each.readings(states) for each in self._stepped(ratios))
        return (after - before) / _STEP

    def slope_covariance(self, estimator: Linearised) -> Floats:
        """Of the error in s at an estimated state: V(JᵀJ)⁻¹Vᵀ, where V = ∂s/∂state."""
        before, after = (each.jacobian(estimator.point) for each in self._stepped(estimator.ratios))
        by_state = (after - before).toarray() / _STEP
        return np.asarray(by_state @ estimator.solver.normal_solve(by_state).T)

    def gram(self, estimator: Linearised) -> Floats:
        """S = EᵀE − (JᵀE)ᵀ(JᵀJ)⁻¹(JᵀE), flows by flows."""
        pulled = self.errors @ estimator.solver.matrix
        gram = self._squares - pulled @ estimator.solver.normal_solve(pulled.toarray()).T
        return np.asarray(gram + gram.T) / 2

    def information(self, gram: Floats, moments: Floats) -> Floats:
        """F, devices by devices, from S and the sum of s·sᵀ over the snapshots."""
        blocks = (gram * moments).reshape(_FLOWS, self._devices, _FLOWS, self._devices)
        return np.asarray(blocks.sum(axis=(0, 2)))

    def gradient(self, slopes: Floats, residual: Floats) -> Floats:
        """Of the log-likelihood by u: Σ sᵀEᵀr over the snapshots, whose residuals are r."""
        terms = slopes * np.asarray(residual @ self.errors.T)
        return np.asarray(terms.reshape(-1, self._devices).sum(axis=0))

    def _stepped(self, ratios: Floats) -> tuple[MeterEquations, MeterEquations]:
        """Under some ratios, and with every u one step larger."""
        larger = ratio_of(x_change_of(ratios) + _STEP)
        return self._equations.under(ratios), self._equations.under(larger)
