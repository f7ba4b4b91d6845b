"""What correlation from scan to scan does to a sum over time."""

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.model.meter_names import Terminal
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.power.settings import SettingKind

MOST_CORRELATION = 0.98


def sum_factor(count: Floats | float, correlation: Floats | float) -> Floats:
    """The variance of a sum of `count` terms of AR(1) noise, over that of independent ones."""
    rho = np.clip(correlation, 0, MOST_CORRELATION)
    return np.asarray((1 + rho) / (1 - rho) - 2 * rho * (1 - rho**count) / (count * (1 - rho) ** 2))


def filter_correlations(options: EstimatorOptions) -> Floats | float:
    """For each matched filter, as the calibration has it.

    A residual mixes the meters near it, so each filter has the highest mean of the buses beside it.
    """
    if options.noise is None or not options.noise.correlation.any():
        return 0.0
    grid, points, own = options.grid, options.points, options.noise.correlation
    ends = grid.bus_rows(np.array([grid.branches.from_bus, grid.branches.to_bus]))
    at_bus, bus = points.terminal == Terminal.BUS, points.row.copy()
    bus[~at_bus] = ends[points.terminal[~at_bus] - 1, points.row[~at_bus]]
    buses = len(grid.buses)
    mean = np.bincount(bus, own, buses) / np.maximum(np.bincount(bus, minlength=buses), 1)
    near = mean.copy()
    np.maximum.at(near, ends.ravel(), mean[ends[::-1].ravel()])
    settings = options.adjustable
    of_settings, on_branch = np.full(len(settings), own.mean()), settings.kind <= SettingKind.SHIFT
    of_settings[on_branch] = near[ends[:, settings.row[on_branch]]].max(axis=0, initial=0)
    is_bank = settings.kind == SettingKind.SHUNT
    of_settings[is_bank] = near[settings.row[is_bank]]
    of_buses = np.tile(near, 2 if options.corrections else 1)
    return np.concatenate([of_buses, np.maximum(own, near[bus]), of_settings])
