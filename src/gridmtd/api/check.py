"""`check`."""

from dataclasses import replace

import numpy as np

from gridmtd import defaults
from gridmtd.api import parameters
from gridmtd.api.arguments import meters_of
from gridmtd.api.documentation import documented
from gridmtd.api.moves import PlanSource, saved_move
from gridmtd.api.output import Target, check_targets, save
from gridmtd.detection.detector import AlarmRule
from gridmtd.errors import listed
from gridmtd.formats.grids.cases import Case, load
from gridmtd.formats.tables.lists import MeterList
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.formats.tables.snapshot_tables import open_readings
from gridmtd.model.meters import meter_name
from gridmtd.monitoring.snapshots import Check, check_readings


@documented(*parameters.CHECK_COMMAND)
def check(
    case: Case,
    readings: TableSource,
    plan: PlanSource = None,
    *,
    move: int | None = None,
    known: PlanSource = None,
    known_move: int | None = None,
    meters: "MeterList | None" = None,
    sigma_mw: float = defaults.SIGMA_MW,
    alpha: float = defaults.ALPHA,
    detector: str = defaults.DETECTOR,
    out: Target = None,
) -> Check:
    """Whether readings taken under a move were tampered with, and where.

    A missing column or an empty cell is a meter that is out. The file is streamed.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Check
        A verdict on each snapshot. One that cannot be tested says so, and is no error.

    Raises
    ------
    InputError
        If a file or an argument is unusable. The message names the place and a remedy.

    Examples
    --------
    >>> plan = gridmtd.plan("case14")
    >>> _ = gridmtd.simulate("case14", plan, buses=[4], fixed_bias=True, trials=1, readings="r.csv")
    >>> 4 in gridmtd.check("case14", "r.csv", plan).snapshots[0]["suspect_buses"]
    True
    """
    check_targets((case, readings, plan, known, meters), out)
    alarm = AlarmRule(detector, alpha, noiseless=sigma_mw == 0)
    grid = load(case)
    ratios = saved_move(grid, plan, move).move.line_ratios(grid)
    learnt = saved_move(grid, known, known_move).move.line_ratios(grid)
    trusted, notices = meters_of(grid, meters, sigma_mw), grid.notices
    with open_readings(grid, readings) as table:
        _, used, columns = np.intersect1d(trusted.slot, table.slot, return_indices=True)
        if unused := [meter_name(grid, slot) for slot in np.delete(table.slot, columns).tolist()]:
            notices += (f"Readings of {listed(unused)} are not used: the meters list lacks them.",)
        batches = (replace(batch, values_mw=batch.values_mw[:, columns]) for batch in table)
        result = check_readings(trusted.subset(used), batches, ratios, learnt, alarm, notices)
    if out is not None:
        save(result, out)
    return result
