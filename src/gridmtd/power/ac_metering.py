"""The AC meters that are taken to stand beside a list of MW meters."""

import numpy as np

from gridmtd.model.meter_names import Quantity
from gridmtd.model.meters import Meters


def with_reactive(meters: Meters) -> Meters:
    """Some MW meters, and a MVAr meter with the same noise beside each."""
    terminals = meters.grid.network.terminals
    return meters.joined(Meters(meters.grid, meters.slot + terminals, meters.sigma_mw))


def with_ac_meters(meters: Meters, sigma_pu: float) -> Meters:
    """For MW meters alone: Q beside each, and |V| at each injection meter and each reference."""
    if (meters.quantity != Quantity.MW).any():
        return meters
    grid, network = meters.grid, meters.grid.network
    nodes = np.union1d(meters.slot[meters.slot < network.nodes], network.reference)
    volts = Meters(grid, Quantity.VOLTAGE * network.terminals + nodes, np.array(sigma_pu))
    return with_reactive(meters).joined(volts)
