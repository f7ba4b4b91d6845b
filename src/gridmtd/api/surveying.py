"""`info`."""

import numpy as np

from gridmtd.api.output import Target, check_targets, save
from gridmtd.defence.capacity import Info, survey
from gridmtd.formats.cases import Case, load
from gridmtd.formats.lists import MeterList, read_meters
from gridmtd.power.observability import Metering


def info(case: Case, *, meters: "MeterList | None" = None, out: Target = None) -> Info:
    """What a grid is, and the best that any move can do on it.

    The least dimension is exact: it comes from matroid union, with a partition that proves it.
    """
    check_targets((case, meters), out)
    grid, metering = load(case), None
    if meters is not None:
        metering = Metering(read_meters(grid, meters, 1.0))
        metering.require_observable(np.ones(grid.network.lines))
    result = survey(grid, metering)
    if out is not None:
        save(result, out)
    return result
