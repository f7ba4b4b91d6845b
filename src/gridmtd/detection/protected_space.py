"""What an attack leaves in the residual under any move, where some meters cannot be altered.

The notation is that of `device_space`. Let Z have a column of the identity for each protected
meter, and W = [U, Z]. On a known move κ, the attack on node i is column i of H_κ with 0 at those
meters. Less a true shift of that angle, it is W·a, where a has the false flows (κ − λ)·V·eᵢ on the
devices and then −ZᵀH_κ·eᵢ. So its squared strength is aᵀS′a, with S′ = Wᵀ(I − P′)W under the move.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.arrays import Floats, Ints, Sparse
from gridmtd.defaults import BIAS_RAD
from gridmtd.errors import NoAnswerError
from gridmtd.power.dc import flow_matrix
from gridmtd.power.measurement_model import MeasurementModel

_STATES_PER_DEVICE = 2  # below which a new factorisation takes fewer operations than an update


class ProtectedSpace:
    """The devices on `lines`, and attacks of `BIAS_RAD` on one bus that leave the meters `held`."""

    def __init__(self, model: MeasurementModel, lines: Ints, held: Ints) -> None:
        network, devices = model.grid.network, len(lines)
        nominal = np.ones(network.lines)
        estimator = model.under(nominal)
        by_line: Any = estimator.mw_flow_errors
        unit: Any = sparse.eye_array(len(estimator.meters), format="csr")
        columns = sparse.csr_array(sparse.vstack([by_line[lines], unit[held]]))
        flows: Any = flow_matrix(network, nominal)
        on_states = sparse.csr_array(flows[lines][:, network.state_nodes])
        method = _Refit if network.states < _STATES_PER_DEVICE * devices else _LowRankUpdate
        self._gram_under = method(estimator.solver, columns, on_states)

        # Each entry of a that can be other than 0, as fixed + on_known·(κ − 1) − on_move·(λ − 1).
        ends, read = BIAS_RAD * flows[lines], by_line[:, held].T
        fixed = sparse.csc_array(sparse.vstack([0 * ends, -BIAS_RAD * (read @ flows)]))
        on_devices = sparse.csr_array(sparse.vstack([sparse.eye_array(devices), -read[:, lines]]))
        places = sparse.coo_array(abs(fixed) + abs(on_devices) @ abs(ends))
        self._fixed = np.asarray(fixed[places.row, places.col])
        at_node = sparse.csr_array(ends.T)[places.col]
        self._on_known = sparse.csr_array(on_devices[places.row].multiply(at_node))
        is_device = sparse.diags_array((places.row < devices).astype(float))
        self._on_move = sparse.csr_array(is_device @ self._on_known)

        # aᵀS′a sums over the pairs of entries that share a node.
        of_node = sparse.eye_array(network.nodes, format="csr")[places.col]
        pairs = sparse.coo_array(sparse.triu(of_node @ of_node.T))
        self._pairs = pairs.row, pairs.col
        self._columns = places.row[pairs.row], places.row[pairs.col]
        twice = sparse.diags_array(2.0 - (pairs.row == pairs.col))
        self._at_nodes = sparse.csr_array((twice @ of_node[pairs.row]).T)

    def strengths_under(self, ratios: Floats, known: Floats) -> Floats:
        """Known moves by nodes, under one move. `known` has a row of ratios for each."""
        entries = self._on_known @ (known - 1).T
        entries += (self._fixed - self._on_move @ (ratios - 1))[:, None]
        one, other = self._pairs
        terms = self._gram_under(ratios)[self._columns][:, None] * entries[one] * entries[other]
        return np.asarray(np.sqrt(np.maximum(self._at_nodes @ terms, 0)).T)


class _LowRankUpdate:
    """S′ from the ratios, in matrices of the number of devices.

    S′ = S − sᵀy − (ΔC)ᵀμ, where s is the devices' rows of S, and with F = I + ΔC_UU,

        ⎡S_UU    Fᵀ ⎤ ⎡y⎤   ⎡ s⎤
        ⎣ F    −ΔRΔ ⎦ ⎣μ⎦ = ⎣ΔC⎦,

    which are the conditions for the best fit under the move. They are solved by blocks.
    """

    def __init__(self, solver: LeastSquares, columns: Sparse, flows: Sparse) -> None:
        states, residuals = solver.solve(columns.toarray())
        self._gram = residuals @ residuals.T  # S, for all of W
        self._coupling = np.asarray(flows @ states.T)  # C, devices by columns of W
        self._covariance = np.asarray(flows @ solver.normal_solve(flows.toarray()).T)

    def __call__(self, ratios: Floats) -> Floats:
        devices, change = len(ratios), (ratios - 1)[:, None]
        own, coupled = self._gram[:devices], change * self._coupling
        half = np.linalg.inv(np.eye(devices) + coupled[:, :devices]).T @ own
        right = coupled + (change * self._covariance * change.T) @ half
        flows = np.linalg.inv(np.eye(devices) + right[:, :devices]) @ right
        multipliers = half - half[:, :devices] @ flows
        return np.asarray(self._gram - own.T @ flows - coupled.T @ multipliers)


class _Refit:
    """The same by a new Cholesky factor of the gain matrix: S′ = WᵀW − ‖L⁻¹H′ᵀW‖², LLᵀ = H′ᵀH′."""

    def __init__(self, solver: LeastSquares, columns: Sparse, flows: Sparse) -> None:
        self._flows = sparse.csr_array(flows.T)  # Vᵀ
        self._gain = (solver.matrix.T @ solver.matrix).toarray()
        self._pulled = (solver.matrix.T @ columns.T).toarray()  # HᵀW
        self._squares = (columns @ columns.T).toarray()  # WᵀW

    def __call__(self, ratios: Floats) -> Floats:
        devices, change = len(ratios), (ratios - 1)[:, None]
        pulled = self._pulled + self._flows @ (change * self._squares[:devices])
        # H′ᵀH′ = HᵀH + X + Xᵀ, where X = VᵀΔ·Uᵀ(H + H′)/2.
        half = self._flows @ (change / 2 * (pulled + self._pulled)[:, :devices].T)
        factor, failed = lapack.dpotrf(self._gain + half + half.T, lower=True, overwrite_a=True)
        if failed:
            raise NoAnswerError("the estimate under a move is too ill-conditioned; add meters")
        fitted = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0] @ pulled
        return np.asarray(self._squares - fitted.T @ fitted)
