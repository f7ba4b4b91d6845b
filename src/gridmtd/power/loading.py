"""The injections when the load is not the case's own."""

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.model.network import Network


def following(network: Network, load_mw: Floats) -> Floats:
    """For each row of loads, the factor on every generator: they follow the load in proportion."""
    total = network.load_mw.sum()
    return np.asarray(load_mw.sum(axis=1) / total if total else np.ones(len(load_mw)))[:, None]


def injections_mw(network: Network, load_mw: Floats) -> Floats:
    """For each row of loads, what each node injects before the references balance it."""
    supply = network.injection_mw + network.demand_mw
    return supply * following(network, load_mw) - (network.demand_mw - network.load_mw) - load_mw
