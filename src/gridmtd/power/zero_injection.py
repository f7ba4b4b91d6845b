"""Buses with no load or generation, whose injection is known to be 0 without a meter."""

import numpy as np

from gridmtd.arrays import Ints
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity
from gridmtd.model.meters import Meters
from gridmtd.power.bus_splits import split_nodes

# Of the best power meter's σ. The residual is then within 0.1% of what an equality constraint
# leaves, and a smaller share would only make the gain matrix ill-conditioned.
_EXACT_SHARE = 0.03


def empty_nodes(grid: Grid, ac: bool) -> Ints:
    """A generator or a DC line counts even if it is off, and in DC so does a shunt's loss."""
    network, buses, links = grid.network, grid.buses, grid.dc_lines
    used = (buses.load_mw != 0) | (buses.load_mvar != 0) | ((buses.shunt_mw != 0) & (not ac))
    taken = grid.nodes_of(np.r_[buses.id[used], grid.generators.bus, links.from_bus, links.to_bus])
    # Whatever a split bus has, a shunt included, may be on either of its busbars.
    has_shunt = (buses.shunt_mw != 0) | (buses.shunt_mvar != 0)
    rows = np.r_[network.bus_row[taken[taken >= 0]], np.flatnonzero(has_shunt)]
    busbars = np.flatnonzero(split_nodes(network) & np.isin(network.bus_row, rows))
    return np.setdiff1d(np.flatnonzero(network.degree), np.r_[taken, busbars, network.reference])


def zero_injections(meters: Meters, ac: bool) -> Meters:
    """The exact readings, which take the place of any meters there."""
    grid, nodes = meters.grid, empty_nodes(meters.grid, ac)
    sigma = meters.sigma_mw[meters.quantity <= Quantity.MVAR].min(initial=grid.base_mva)
    slots = np.r_[nodes, grid.network.terminals + nodes] if ac else nodes
    return Meters(grid, slots, np.array(_EXACT_SHARE * sigma))
