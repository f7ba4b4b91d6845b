"""From loads to what the meters read: a power flow in which generators follow the load."""

from typing import Any

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.model.network import Network
from gridmtd.power.ac import AcFlow
from gridmtd.power.configuration import Configuration
from gridmtd.power.dc import DcSolver
from gridmtd.power.injections import CaseInjections
from gridmtd.power.measurement_model import MeasurementModel


def readings_from_loads(
    model: MeasurementModel,
    configuration: Configuration,
    load_mw: Floats | None = None,
    mvar_share: Floats | None = None,
) -> tuple[Floats, Floats]:
    """The states, and what the topology's meters read there in units of σ, without noise.

    `load_mw` has a row for each snapshot, over the nodes of the file's network, and `mvar_share`
    the share of each node's reactive load. With neither, there is one snapshot at the case's own.
    """
    equations, case = model.equations(configuration), model.grid.network
    grid, network, ratios = equations.meters.grid, equations.network, equations.ratios
    node = case.node_of_row[network.bus_row]
    if not model.ac:
        solver = DcSolver(network, ratios)
        wanted = network.injection_mw[None]
        if load_mw is not None:
            wanted = injections_mw(network, load_mw[:, node], generation_factor(case, load_mw))
        states = solver.flow(wanted).angle_rad
        return states, equations.readings(states)

    unmoved = configuration.without_move
    flow = model.cache.get((AcFlow, unmoved), lambda: AcFlow(grid, unmoved))
    if load_mw is None:
        states = flow.solve(ratios)[None]
    else:
        share = 1 if mvar_share is None else mvar_share[:, node]
        load_pu, factor = load_mw[:, node] / grid.base_mva, generation_factor(case, load_mw)
        states = flow.solve_each(ratios, injections_pu(flow.case, load_pu, share, factor))
    return states, equations.readings(states)


def injections_pu(
    case: CaseInjections, load_pu: Floats, mvar_share: Floats | float, factor: Floats
) -> Any:
    """For each row of loads, each node's complex injection, with `factor` on every generator."""
    supply = case.supply.real * factor + 1j * case.supply.imag
    return supply - (load_pu + 1j * (case.load.imag * mvar_share))


def load_shares(network: Network, load_mw: Floats) -> Floats:
    """Each load over the case's, which as its `mvar_share` keeps its power factor."""
    base = network.load_mw
    return np.asarray(np.divide(load_mw, base, out=np.ones(load_mw.shape), where=base != 0))


def generation_factor(network: Network, load_mw: Floats) -> Floats:
    """For each row of loads, the factor on every generator: they follow the load in proportion."""
    total = network.load_mw.sum()
    return np.asarray(load_mw.sum(axis=1) / total if total else np.ones(len(load_mw)))[:, None]


def injections_mw(network: Network, load_mw: Floats, factor: Floats | None = None) -> Floats:
    """For each row of loads, what each node injects before the references balance it."""
    factor = generation_factor(network, load_mw) if factor is None else factor
    supply = network.injection_mw + network.demand_mw
    return supply * factor - (network.demand_mw - network.load_mw) - load_mw
