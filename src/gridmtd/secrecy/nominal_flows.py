"""Samples of the line flows that an attacker reads, with independent noise in each bus's load."""

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.defaults import JITTER
from gridmtd.model.network import Network
from gridmtd.power.dc import DcSolver, flow_matrix, incidence
from gridmtd.power.loading import injections_mw


class Traffic:
    """Power flows under one move, with a factorisation that is kept."""

    def __init__(self, network: Network, ratios: Floats, jitter: float = JITTER / 100) -> None:
        self._network, self._jitter = network, jitter
        self._solver, self._matrix = DcSolver(network, ratios), flow_matrix(network, ratios)

    def steady(self, load_mw: Floats) -> Floats:
        """The flow on every line, for each row of loads."""
        return self._solver.flow(injections_mw(self._network, load_mw)).flow_mw

    def snapshots(self, load_mw: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Snapshots by lines, about one load."""
        noise = rng.standard_normal((count, len(load_mw)))
        return self.steady(load_mw * (1 + self._jitter * noise))

    def transfers(self, lines: Ints) -> Floats:
        """Every line by `lines`: the flows when 1 MW is sent from end to end of each of those."""
        sent = incidence(self._network)[lines].T.toarray()
        return np.asarray(self._matrix @ self._solver.angles(sent))
