"""`check`."""

from dataclasses import replace

import numpy as np

from gridmtd.api.arguments import meters_of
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


def check(
    case: Case,
    readings: TableSource,
    plan: PlanSource = None,
    *,
    move: int | None = None,
    known: PlanSource = None,
    known_move: int | None = None,
    meters: "MeterList | None" = None,
    sigma_mw: float = 1.0,
    alpha: float = 0.05,
    detector: str = "chi2",
    out: Target = None,
) -> Check:
    """Whether readings taken under a move were tampered with, and where.

    `readings` has a row for each snapshot and a column for each meter, in MW. A missing column or
    an empty cell is a meter that is out. The file is streamed.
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
