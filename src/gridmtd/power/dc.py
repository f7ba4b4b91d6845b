"""MATPOWER's DC model: f = b·λ·(θfrom − θto − shift). Angles are in rad and power in MW."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridmtd.arrays import Floats, Sparse
from gridmtd.errors import NoAnswerError
from gridmtd.model.meters import Meters
from gridmtd.model.network import Network


def incidence(network: Network) -> Sparse:
    """A, lines by nodes: +1 at the from end and −1 at the to end."""
    line = np.arange(network.lines)
    ends = np.concatenate([network.from_index, network.to_index])
    signs = np.repeat([1.0, -1.0], network.lines)
    return sparse.csr_array((signs, (np.tile(line, 2), ends)), (network.lines, network.nodes))


def mw_per_rad(network: Network, ratios: Floats) -> Floats:
    """The diagonal of D: each line's susceptance under a move."""
    return network.base_mva * network.susceptance_pu * ratios


def flow_matrix(network: Network, ratios: Floats) -> Sparse:
    """DA, lines by nodes: the flow for a unit of angle."""
    matrix = incidence(network)
    matrix.data *= mw_per_rad(network, ratios).repeat(2)
    matrix.eliminate_zeros()
    return matrix


def shift_flow_mw(network: Network, ratios: Floats) -> Floats:
    """The flows when every angle is 0, which only phase shifters have."""
    return -mw_per_rad(network, ratios) * network.shift_rad


def meter_matrix(meters: Meters) -> Sparse:
    """M, meters by lines: the meters' rows of [Aᵀ; I; −I], so that the readings are M·f."""
    network = meters.grid.network
    rows = np.r_[network.from_index, network.to_index, np.arange(network.nodes, network.terminals)]
    signs = np.repeat([1.0, -1.0, 1.0, -1.0], network.lines)
    shape = (network.terminals, network.lines)
    full = sparse.csr_array((signs, (rows, np.tile(np.arange(network.lines), 4))), shape)
    return full[meters.slot]


@dataclass(frozen=True, eq=False)
class DcFlow:
    angle_rad: Floats  # for each node
    flow_mw: Floats  # for each line, at its from end


class DcSolver:
    """B = AᵀDA for one move, factored once."""

    def __init__(self, network: Network, ratios: Floats) -> None:
        self._network = network
        self._incidence = incidence(network)
        self._flows = flow_matrix(network, ratios)
        self._shift_mw = shift_flow_mw(network, ratios)
        states = network.state_nodes
        reduced = sparse.csc_array((self._incidence.T @ self._flows)[states][:, states])
        try:
            self._factor = splu(
                reduced,
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.01,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            raise NoAnswerError(
                "the DC power flow has no solution: positive and negative reactances cancel "
                "round a loop; check the negative reactances and the ratios"
            ) from None

    def angles(self, injection_mw: Floats) -> Floats:
        """B⁻¹p with 0 at the references, for one vector or for a batch of columns."""
        angle = np.zeros(injection_mw.shape)
        states = self._network.state_nodes
        angle[states] = self._factor.solve(injection_mw[states])
        return angle

    def flow(self, injection_mw: Floats | None = None) -> DcFlow:
        """At the case's own dispatch, or at rows of injections. References take up the balance."""
        network = self._network
        wanted = network.injection_mw if injection_mw is None else injection_mw
        angle = self.angles((wanted - self._incidence.T @ self._shift_mw).T)
        flow = (self._flows @ angle).T + self._shift_mw
        return DcFlow(angle.T + network.reference_rad[network.island], flow)


def dc_flow(network: Network, ratios: Floats, injection_mw: Floats | None = None) -> DcFlow:
    """One power flow under a move."""
    return DcSolver(network, ratios).flow(injection_mw)
