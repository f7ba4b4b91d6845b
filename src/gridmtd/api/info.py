"""`info`."""

import numpy as np

from gridmtd.api.output import Target, check_targets, save
from gridmtd.formats.grids.cases import Case, load
from gridmtd.formats.tables.lists import MeterList, read_meters
from gridmtd.power.observability import Observability
from gridmtd.stealth.survey import Info, survey


def info(case: Case, *, meters: "MeterList | None" = None, out: Target = None) -> Info:
    """What a grid is, and the best that any move can do on it.

    The least dimension is exact: it comes from matroid union, with a partition that proves it.
    """
    check_targets((case, meters), out)
    grid, observability = load(case), None
    if meters is not None:
        observability = Observability(read_meters(grid, meters, 1.0))
        observability.require_observable(np.ones(grid.network.lines))
    result = survey(grid, observability)
    if out is not None:
        save(result, out)
    return result
