"""The table of incidents in a simulation, such as attacks, outages and meter faults."""

import math

from gridmtd.formats.tables.reader import Row, open_columns
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.model.grid import Grid
from gridmtd.model.incident import INCIDENTS, Incident
from gridmtd.model.meter_names import parse_meter


def read_incidents(grid: Grid, source: TableSource, trials: int) -> list[Incident]:
    with open_columns(source, ["kind", "where", "first", "last"], ["size"]) as table:
        return [_incident(grid, row, trials) for row in table]


def _incident(grid: Grid, row: Row, trials: int) -> Incident:
    kind, first, last = row.text("kind").lower(), row.whole("first"), row.whole("last")
    if kind not in INCIDENTS:
        raise row.error("kind", f"no kind {kind!r}; use {', '.join(INCIDENTS)}")
    if not 1 <= first <= min(last, trials):
        raise row.error("first", f"give a trial from 1 to {trials:,}, and no later than last")
    size = row.required("size") if kind in ("attack", "meter") else row.optional("size")
    if size is not None and kind == "attack" and abs(size) > math.pi:
        raise row.error("size", "give an angle in rad, up to π")
    if size is not None and kind == "stuck" and size <= 0:
        raise row.error("size", "give a positive ratio, or leave it empty")
    where, network, meter = row.text("where"), grid.network, None
    bus = row.whole("where") if kind == "attack" else None
    with row.blaming("where"):
        if bus is not None:
            target = int(network.bus_row[grid.bus_index(bus)])
        elif kind == "meter":
            target = (meter := parse_meter(grid, where))[2]
        else:
            target = int(network.branch[grid.line_index(where)]) - 1
    return Incident(kind, where, target, meter, first, min(last, trials), size)
