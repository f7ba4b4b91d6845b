"""How well the model reproduces a solution that the grid's file holds: a check on the reader."""

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.graph import components
from gridmtd.model.elements import REFERENCE
from gridmtd.model.grid import Grid
from gridmtd.model.result import Record
from gridmtd.power.branch_models import AcBranches
from gridmtd.power.configuration import AS_IN_FILE
from gridmtd.power.injections import CaseInjections, node_shunts

_STIFF_PU = 5e-4  # across less impedance, the rounding of saved voltages makes large false flows
_CLOSE_PERCENT = 2.0  # of the load; voltages saved to three decimals leave about half of that
_REACTIVE = 3  # times as much is allowed in MVAr, which rounding affects more
_WORST = 5


def solved_state(grid: Grid) -> Record | None:
    """Each bus's power balance at the saved voltages; None if no island has any saved angles.

    The state is judged in AC and in DC, and taken to be of the model that fits it better.
    """
    network, rows = grid.network, grid.network.bus_row
    angle, volts = np.radians(grid.buses.va_deg[rows]), grid.buses.vm_pu[rows]
    slack = np.r_[network.reference, grid.nodes_of(grid.buses.id[grid.buses.kind == REFERENCE])]
    turned = (angle != 0) & (angle != network.reference_rad[network.island])
    turned[slack] = False
    solved = np.isin(network.island, network.island[turned])
    if not solved.any() or (volts[solved] <= 0).any():
        return None

    def sent(from_end: Floats, to_end: Floats) -> Floats:
        ends = np.r_[network.from_index, network.to_index]
        return np.bincount(ends, np.r_[from_end, to_end], network.nodes).astype(float)

    case, drops = CaseInjections(grid), network.drops(angle)
    inputs = np.array(
        [drops + network.shift_rad, volts[network.from_index], volts[network.to_index]]
    )
    flows = AcBranches(grid, AS_IN_FILE).flows(inputs[..., None], np.ones(1), None)[0][..., 0]
    shunts = volts**2 * np.conj(node_shunts(grid, AS_IN_FILE))
    ac = (
        sent(*flows[:2])
        + 1j * sent(*flows[2:])
        + grid.base_mva * (shunts - case.supply + case.load)
    )
    lossless = grid.base_mva * network.susceptance_pu * drops
    dc = sent(lossless, -lossless) - network.injection_mw

    # Nodes on stiff lines are judged together. What a reference or a regulator supplies is free.
    stiff = np.hypot(network.x_pu, grid.branches.r_pu[network.branch - 1]) < _STIFF_PU
    group = components(network.nodes, network.from_index[stiff], network.to_index[stiff])
    first = np.unique(group, return_index=True)[1]

    def judged(mismatch: Floats, free: Ints) -> Floats:
        totals = np.bincount(group, mismatch * solved)
        totals[group[free]] = 0
        return np.asarray(totals, dtype=float)

    mw = judged(ac.real, slack)
    mvar = judged(ac.imag, np.r_[slack, case.held])
    dc_mw = judged(dc, slack)
    is_dc = abs(dc_mw).sum() < abs(mw).sum()
    if is_dc:
        mw, mvar = dc_mw, np.zeros(len(mw))
    size, load = np.hypot(mw, mvar), abs(network.demand_mw[solved]).sum()
    allowed = _CLOSE_PERCENT / 100 * load + 1e-6
    return {
        "model": "dc" if is_dc else "ac",
        "reproduced": bool(max(abs(mw).sum(), abs(mvar).sum() / _REACTIVE, size.max()) <= allowed),
        "mismatch_percent": float(100 * abs(mw).sum() / load) if load else None,
        "largest_mismatch_mw": float(abs(mw).max()),
        "largest_mismatch_mvar": None if is_dc else float(abs(mvar).max()),
        "worst_buses": [
            grid.bus_record(int(network.bus_id[first[each]]))
            | {
                "mismatch_mw": float(mw[each]),
                "mismatch_mvar": None if is_dc else float(mvar[each]),
            }
            for each in np.argsort(-size, kind="stable")[:_WORST].tolist()
        ],
    }
