"""Observable islands, and the critical pseudo-measurements that join them into one estimate.

An observable island is a set of nodes whose angles the meters fix relative to each other. One
pseudo-measurement is added for each unknown that the meters leave open, and no more (Monticelli and
Wu, 1985). Each is then critical: it leaves no residual and changes no flow within an island, so
what it reads does not matter, and the residual is that of the islands alone.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.model.meter_names import Quantity
from gridmtd.model.meters import Meters
from gridmtd.model.network import Network
from gridmtd.power.observability import Observability

# The σ of a pseudo-measurement, as an angle across its line and as a voltage. In AC one is only
# nearly critical, since losses tie everything together, so it must not claim to know much.
_VAGUE_RAD, _VAGUE_PU = 0.3, 0.1


@dataclass(frozen=True, eq=False)
class ObservableIslands:
    """The flags are for each node, and `label` is the same within an island."""

    network: Network
    label: Ints
    in_largest: Flags  # of the islands in its connected part of the grid
    has_angle: Flags  # relative to the reference, or to the clock of the PMUs
    joining_lines: Ints  # on which a pseudo-measurement of MW makes the grid observable

    @classmethod
    def of(cls, observability: Observability, ratios: Floats, pmu_nodes: Ints) -> Self:
        """A boundary injection is shared out over its lines to the unseen area.

        The weakest of those get the pseudo-measurements, so that the strongest takes up whatever
        the injection reads, at an angle that the AC model can reach.
        """
        network, label = observability.network, observability.islands(ratios)
        lines = np.flatnonzero(label[network.from_index] != label[network.to_index])
        strength, summed = abs(network.susceptance_pu[lines]), observability.summed_lines
        lines = lines[np.argsort(np.where(np.isin(lines, summed), -1, 1) / strength, kind="stable")]
        ends = np.c_[network.from_index[lines], network.to_index[lines]]
        anchors = np.r_[pmu_nodes, np.delete(network.reference, network.island[pmu_nodes])]
        return cls(
            network,
            label,
            ~np.isin(np.arange(network.nodes), observability.unobservable(ratios)),
            np.isin(label, label[anchors]),
            np.sort(lines[observability.independent(ratios, ends)]),
        )

    @property
    def unobservable(self) -> Flags:
        """The nodes that are in no island with any other, so that no flow to them is known."""
        return np.asarray((np.bincount(self.label)[self.label] == 1) & (self.network.degree > 0))

    @property
    def observable_lines(self) -> Flags:
        return np.asarray(self.label[self.network.from_index] == self.label[self.network.to_index])

    def pseudo_flows(self, meters: Meters) -> Meters:
        network, lines = self.network, self.joining_lines
        mw_per_rad = network.base_mva * abs(network.susceptance_pu[lines])
        return Meters(meters.grid, network.nodes + lines, _VAGUE_RAD * mw_per_rad)

    def pseudo_voltages(self, meters: Meters, ratios: Floats) -> tuple[Meters, Flags]:
        """The same on the decoupled model of MVAr and voltage, outside the largest islands.

        Also the nodes that it leaves alone: those of the largest islands, and others that are
        observable in MW alone. If their voltages are loose, the case's set-points are a better aid.
        """
        network, grid = self.network, meters.grid
        slots = meters.slot[meters.quantity == Quantity.MVAR] - network.terminals
        reactive = Observability(Meters(grid, slots, np.ones(1)))
        ends = np.array([network.from_index, network.to_index])
        has_mvar = np.isin(np.arange(network.nodes), ends[:, reactive.determined])
        left_alone = (self.in_largest | ~has_mvar) & ~self.unobservable
        fixed = np.union1d(
            np.flatnonzero(left_alone), meters.node[meters.quantity == Quantity.VOLTAGE]
        )
        summed, tie = reactive.summed_lines, np.zeros(network.nodes)
        np.maximum.at(tie, ends[:, summed].ravel(), np.tile(abs(network.susceptance_pu[summed]), 2))
        nodes = np.setdiff1d(np.arange(network.nodes), fixed)
        nodes = np.r_[fixed, nodes[np.lexsort((tie[nodes], tie[nodes] == 0))]]
        places = reactive.independent(ratios, nodes[:, None])
        slots = Quantity.VOLTAGE * network.terminals + nodes[places[places >= len(fixed)]]
        return Meters(grid, slots, np.array(_VAGUE_PU)), left_alone
