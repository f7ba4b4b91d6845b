"""DC state estimation by weighted least squares."""

import numpy as np
from scipy import sparse

from gridmtd.algebra.gaps import Gaps
from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.arrays import Floats, Sparse
from gridmtd.model.meters import Meters
from gridmtd.power.dc import flow_matrix, meter_matrix, shift_flow_mw
from gridmtd.power.estimation import Estimate, Estimator


def readings_per_mw(meters: Meters) -> Sparse:
    """W^½M: meters by lines."""
    return sparse.csr_array(sparse.diags_array(1 / meters.sigma_mw) @ meter_matrix(meters))


def readings_per_rad(meters: Meters, ratios: Floats) -> Sparse:
    """W^½H for any move, with a column for every node."""
    return sparse.csr_array(readings_per_mw(meters) @ flow_matrix(meters.grid.network, ratios))


class DcEstimator(Estimator):
    """The estimator for one move and one observable metering, factored once.

    The readings are z = M·D′(Aθ − shift) + noise. Everything is kept in units of each meter's σ.
    """

    def __init__(self, meters: Meters, ratios: Floats) -> None:
        self.meters, self.ratios = meters, ratios
        self.network = network = meters.grid.network
        self.flow_readings = readings_per_mw(meters)
        self.model: Sparse = sparse.csr_array(self.flow_readings @ flow_matrix(network, ratios))
        self.offset = self.flow_readings @ shift_flow_mw(network, ratios)
        self._solver = LeastSquares(self.model[:, network.state_nodes])

    @property
    def solver(self) -> LeastSquares:
        return self._solver

    def readings(self, state: Floats) -> Floats:
        return np.asarray((self.model @ state.T).T + self.offset)

    def angles(self, states: Floats) -> Floats:
        """An angle for every node, where each reference keeps the file's."""
        network = self.network
        angle = np.tile(network.reference_rad[network.island], (len(states), 1))
        angle[:, network.state_nodes] += states
        return angle

    def estimate(self, readings: Floats) -> Estimate:
        missing = np.isnan(readings)
        solver = Gaps(self.solver, missing) if missing.any() else self.solver
        states, residual = solver.solve(readings - self.offset)
        return Estimate(self.angles(states), residual)
