"""What a move does to losses, voltages and loadings in the AC power flow."""

from typing import Any

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.model.grid import Grid
from gridmtd.model.meters import Meters
from gridmtd.power.configuration import AS_IN_FILE, Configuration
from gridmtd.power.loading import readings_from_loads
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.progress import announce

_TOLERANCE = 1e-6  # in pu or MVA, so that a value at its limit is no violation


def ac_impact(grid: Grid, ratios: Floats) -> dict[str, Any]:
    """The `ac` record of an assessment. `added` marks a violation that only the move causes."""
    announce("Solving the AC power flow")
    network = grid.network
    ends = np.arange(network.nodes, network.terminals)
    flow_meters = Meters(grid, np.r_[ends, network.terminals + ends], np.ones(1))  # P, and then Q
    model = MeasurementModel.of(flow_meters, ac=True)
    solved = [readings_from_loads(model, each) for each in (AS_IN_FILE, Configuration(ratios))]
    states, read = map(np.vstack, zip(*solved, strict=True))
    mw, mvar = np.reshape(read, (2, 2, 2, -1)).swapaxes(0, 1)
    power = mw + 1j * mvar  # before and after, by from and to end, by line
    losses, loading = mw.sum(axis=(1, 2)), abs(power).max(axis=1)
    volts = states[:, network.nodes :]
    highest, lowest = grid.buses.vmax_pu[network.bus_row], grid.buses.vmin_pu[network.bus_row]
    outside = (volts > highest + _TOLERANCE) | (volts < lowest - _TOLERANCE)
    over = loading > network.rating_mw + _TOLERANCE
    change = volts[1] - volts[0]
    return {
        "losses_before_mw": float(losses[0]),
        "losses_after_mw": float(losses[1]),
        "voltage_range_before_pu": [float(volts[0].min()), float(volts[0].max())],
        "voltage_range_after_pu": [float(volts[1].min()), float(volts[1].max())],
        "largest_voltage_change_pu": float(change[abs(change).argmax()]),
        "largest_voltage_change_bus": int(network.bus_id[abs(change).argmax()]),
        "voltage_violations": [
            {
                "bus": int(network.bus_id[node]),
                "before_pu": float(volts[0, node]),
                "after_pu": float(volts[1, node]),
                "added": not outside[0, node],
            }
            for node in np.flatnonzero(outside[1])
        ],
        "overloads": [
            grid.branch_record(network.branch[line])
            | {
                "rating_mva": float(network.rating_mw[line]),
                "before_mva": float(loading[0, line]),
                "after_mva": float(loading[1, line]),
                "added": not over[0, line],
            }
            for line in np.flatnonzero(over[1])
        ],
        "flows": [
            {
                "branch": branch,
                "before_mw": before.real,
                "after_mw": after.real,
                "before_mvar": before.imag,
                "after_mvar": after.imag,
            }
            for branch, before, after in zip(
                network.branch.tolist(), *power[:, 0].tolist(), strict=True
            )
        ],
    }
