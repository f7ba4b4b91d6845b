"""The DC line flows before any move, from which those under a move follow by a low-rank update."""

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.defaults import JITTER
from gridmtd.model.network import Network
from gridmtd.power.dc import DcSolver, dc_flow, flow_matrix, incidence
from gridmtd.power.loading import injections_mw


def flow_samples(network: Network, load_mw: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Snapshots by lines, with independent noise of `JITTER` percent in each bus's load."""
    loads_mw = load_mw * (1 + JITTER / 100 * rng.standard_normal((count, len(load_mw))))
    return dc_flow(network, np.ones(network.lines), injections_mw(network, loads_mw)).flow_mw


def transfer_factors(network: Network, lines: Ints) -> Floats:
    """T = DAB⁻¹Aᵀ, every line by `lines`: the flows of 1 MW sent between the ends of each."""
    nominal, sent = np.ones(network.lines), incidence(network)[lines].T.toarray()
    return np.asarray(flow_matrix(network, nominal) @ DcSolver(network, nominal).angles(sent))
