"""What an attack leaves in the residual under any move, in matrices of devices by devices.

A move is a low-rank update of the weighted DC model: H′ = H + UΔV, with Δ = diag(λ − 1). A column
of U is what the meters read of 1 MW of false flow on a device's line, and a row of V is that line's
nominal flow for each angle. With G = HᵀH, and P the projection on the span of H, the matrices

    S = Uᵀ(I − P)U        C = VG⁻¹HᵀU        R = VG⁻¹Vᵀ

do not depend on the move. The Woodbury identity then gives S under a move, with no new factor of G.
"""

import numpy as np
from scipy import sparse

from gridmtd.arrays import Floats, Ints, Sparse
from gridmtd.defaults import BIAS_RAD
from gridmtd.power.dc import flow_matrix, incidence, mw_per_rad
from gridmtd.power.linearised import Linearised
from gridmtd.power.measurement_model import MeasurementModel

_BATCH = 64  # devices whose residuals are held at once


def residual_gram(estimator: Linearised, lines: Ints) -> tuple[Floats, Floats]:
    """For 1 MW of false flow on each line: the Gram matrix S of the residuals, and the states."""
    errors = estimator.mw_flow_errors[lines]
    gram, states = [], []
    for start in range(0, len(lines), _BATCH):
        state, residual = estimator.solver.solve(errors[start : start + _BATCH].toarray())
        gram.append(np.asarray(errors @ residual.T).T)
        states.append(state)
    whole = np.vstack(gram)
    return (whole + whole.T) / 2, np.vstack(states)


class DeviceSpace:
    """The devices on `lines`, and attacks of `BIAS_RAD` on one bus. Ratios are moves by devices."""

    def __init__(self, model: MeasurementModel, lines: Ints) -> None:
        network = model.grid.network
        nominal = np.ones(network.lines)
        estimator = model.under(nominal)
        self._gram, states = residual_gram(estimator, lines)
        flows = flow_matrix(network, nominal)[lines][:, network.state_nodes]
        self._coupling = np.asarray(flows @ states.T)
        self._covariance = np.asarray(flows @ estimator.solver.normal_solve(flows.toarray()).T)

        # An attack on a bus makes false flows f on the devices there, and fᵀSf sums over their
        # pairs. `_at_nodes` is nodes by pairs, for an error of 1 in both ratios.
        scale = sparse.diags_array(BIAS_RAD * mw_per_rad(network, nominal)[lines])
        ends = sparse.csr_array(scale @ incidence(network)[lines])
        pairs = sparse.coo_array(abs(ends) @ abs(ends).T)
        self._one, self._other = pairs.row, pairs.col
        self._at_nodes = sparse.csr_array(ends[self._one].multiply(ends[self._other]).T)

    def grams(self, ratios: Floats) -> Floats:
        """S′ = T(F + ΔRΔT)⁻¹ with F = I + ΔC and T = F⁻ᵀS: moves by devices by devices."""
        change = (ratios - 1)[:, :, None]
        update = np.eye(ratios.shape[1]) + change * self._coupling
        half = np.linalg.solve(update.mT, self._gram)
        update += (change * self._covariance * change.mT) @ half
        return np.asarray(np.linalg.solve(update.mT, half.mT))

    def strengths(self, grams: Floats, errors: Floats) -> Floats:
        """√(fᵀS′f) for an attack on each node, and each row of the attacker's errors in the ratios.

        `grams` has a matrix for each row, or one for all.
        """
        one, other = self._one, self._other
        terms = grams[:, one, other] * errors[:, one] * errors[:, other]
        squares = np.asarray(self._at_nodes @ terms.T)
        return np.asarray(np.sqrt(np.maximum(squares.T, 0)))

    def sensitivities(self, mixing: Sparse) -> Floats:
        """For each column of errors in the ratios, the mean strength at the nodes that it meets."""
        paired = mixing[self._one].multiply(mixing[self._other]).T
        weights = sparse.diags_array(self._gram[self._one, self._other])
        squares = sparse.csr_array(paired @ weights @ self._at_nodes.T)
        roots: Floats = np.asarray(abs(squares).sqrt().sum(axis=1))
        return np.asarray(roots / np.maximum(np.diff(squares.indptr), 1))
