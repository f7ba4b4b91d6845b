"""DC state estimation by weighted least squares."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.arrays import Floats, Sparse
from gridmtd.model.meters import Meters
from gridmtd.power.dc import flow_matrix, meter_matrix, shift_flow_mw


@dataclass(frozen=True, eq=False)
class Estimate:
    """One row for each snapshot."""

    angle_rad: Floats  # by node
    weighted: Floats  # by meter: the readings in units of σ, less the phase shifters' part
    residual: Floats  # likewise


class DcEstimator:
    """The estimator for one move and one observable metering, factored once.

    The readings are z = M·D′(Aθ − shift) + noise. Everything is kept in units of each meter's σ.
    """

    def __init__(self, meters: Meters, ratios: Floats) -> None:
        self.meters, self.ratios = meters, ratios
        self.network = network = meters.grid.network
        self.flow_readings: Sparse = sparse.csr_array(
            sparse.diags_array(1 / meters.sigma_mw) @ meter_matrix(meters)
        )
        self.model: Sparse = self.readings_per_rad(ratios)
        self.offset = self.flow_readings @ shift_flow_mw(network, ratios)
        self.solver = LeastSquares(self.model[:, network.state_nodes])

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.meters) - self.network.states

    def readings_per_rad(self, ratios: Floats) -> Sparse:
        """W^½H for any move, with a column for every node."""
        return sparse.csr_array(self.flow_readings @ flow_matrix(self.network, ratios))

    def angles(self, states: Floats) -> Floats:
        """An angle for every node, where each reference keeps the file's."""
        network = self.network
        angle = np.tile(network.reference_rad[network.island], (len(states), 1))
        angle[:, network.state_nodes] += states
        return angle

    def estimate(self, readings_mw: Floats) -> Estimate:
        weighted = readings_mw / self.meters.sigma_mw - self.offset
        states, residual = self.solver.solve(weighted)
        return Estimate(self.angles(states), weighted, residual)
