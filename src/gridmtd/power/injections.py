"""What the case puts into each node in AC. It needs NumPy alone, so that `info` stays quick."""

from typing import Any

import numpy as np

from gridmtd.arrays import Ints
from gridmtd.model.elements import PQ
from gridmtd.model.grid import Grid
from gridmtd.power.configuration import Configuration, changed


class CaseInjections:
    """`load` and `supply` are each node's complex power, in per unit.

    `regulated` nodes have the `set_points`, of which a node's last counts. Those and the references
    are `held`, and the rest are `free`.
    """

    def __init__(self, grid: Grid) -> None:
        network = grid.network
        buses, units, links = grid.buses, grid.generators, grid.dc_lines
        ends = np.r_[links.from_bus, links.to_bus]
        live = np.tile(links.in_service & (grid.nodes_of(ends).reshape(2, -1) >= 0).all(axis=0), 2)
        sent = np.r_[1j * links.from_mvar - links.from_mw, 1j * links.to_mvar + links.to_mw]
        self.load = node_totals(grid, buses.id, buses.load_mw + 1j * buses.load_mvar)
        self.supply = node_totals(
            grid, units.bus, (units.p_mw + 1j * units.q_mvar) * units.in_service
        ) + node_totals(grid, ends, sent * live)

        running = network.generator - 1
        regulates = running[np.isin(units.bus[running], buses.id[buses.kind != PQ])]
        converter_pu = np.r_[links.from_vm_pu, links.to_vm_pu] * live
        self.regulated = grid.nodes_of(np.r_[ends[converter_pu > 0], units.bus[regulates]])
        self.set_points = np.r_[converter_pu[converter_pu > 0], units.vm_pu[regulates]]
        self.free = np.setdiff1d(network.state_nodes, self.regulated)
        self.held = np.setdiff1d(np.arange(network.nodes), self.free)


def node_totals(grid: Grid, bus_ids: Ints, mva: Any) -> Any:
    """Complex powers at some buses, summed for each node, in per unit."""
    total = np.zeros(grid.network.nodes + 1, dtype=complex)  # the last is for dead buses
    np.add.at(total, grid.nodes_of(bus_ids), mva / grid.base_mva)
    return total[:-1]


def node_shunts(grid: Grid, configuration: Configuration) -> Any:
    """Each node's shunt admittance, with that of any branch that lies within it."""
    buses, table = grid.buses, grid.branches
    inside = table.in_service & (grid.nodes_of(table.to_bus) >= 0)
    inside[grid.network.branch - 1] = False
    charging = configuration.branch_data(grid)[2]
    own = table.from_g_pu + table.to_g_pu + 1j * (charging + table.from_b_pu + table.to_b_pu)
    shunts = buses.shunt_mw + 1j * changed(buses.shunt_mvar, configuration.shunts_mvar)
    return node_totals(grid, buses.id, shunts) + node_totals(
        grid, table.from_bus, own * inside * grid.base_mva
    )
