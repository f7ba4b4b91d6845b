"""The table of incidents in a simulation, such as attacks, outages and meter faults."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from gridmtd.errors import InputError
from gridmtd.formats.tables.bus_lists import nodes_in
from gridmtd.formats.tables.numbers import is_ambiguous
from gridmtd.formats.tables.reader import Row, open_columns
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.model.grid import Grid
from gridmtd.model.incident import FAULTS, OWN_ATTACK, WHOLE_GRID, AttackRule, Incident
from gridmtd.model.meter_names import parse_meter

INCIDENT_COLUMNS = ("kind", "where", "first", "last")
# What a truth file has besides. Its incidents can be played again, and then these are passed over.
OUTCOME_COLUMNS = ("false_flow_mw", "false_flow_branch", "falsified_branches", "grid", "trials")
_MOST_MW = 1e6


def read_incidents(
    grid: Grid, source: TableSource, trials: int, attacks: Mapping[str, AttackRule]
) -> list[Incident]:
    with open_columns(source, INCIDENT_COLUMNS, ["size", "mw", *OUTCOME_COLUMNS]) as table:
        return [_checked(grid, row, trials, attacks) for row in table]


def incident_in(grid: Grid, row: Row, trials: int, attacks: Collection[str]) -> Incident:
    """The kind, place, time and size in a row. The size is not checked."""
    kind, first, last = row.text("kind").lower(), row.whole("first"), row.whole("last")
    if kind not in (kinds := [*attacks, OWN_ATTACK, *FAULTS]):
        raise row.error("kind", f"no kind {kind!r}; use {', '.join(kinds)}")
    if not 1 <= first <= min(last, trials):
        raise row.error("first", f"give a trial from 1 to {trials:,}, and no later than last")
    where, network, meter = row.text("where"), grid.network, None
    buses = () if kind in FAULTS else _bus_rows(grid, row, is_optional=kind == OWN_ATTACK)
    with row.blaming("where"):
        if kind == "meter":
            target = (meter := parse_meter(grid, where))[2]
        else:
            target = buses[0] if buses else int(network.branch[grid.line_index(where)]) - 1
    size = row.optional("size")
    return Incident(kind, where, target, meter, first, min(last, trials), size, buses)


def _bus_rows(grid: Grid, row: Row, is_optional: bool) -> tuple[int, ...]:
    where, network = row.text("where"), grid.network
    if where.lower() == WHOLE_GRID or (is_optional and not where):
        return tuple(network.bus_row.tolist())
    if is_ambiguous(where):
        problem = f"{where!r} may be one bus or two; leave out the mark, or put a space after it"
        raise row.error("where", problem)
    with row.blaming("where"):
        if not (nodes := list(dict.fromkeys(nodes_in(grid, _without_zero_decimals(where))))):
            raise InputError("the cell is empty; give a bus, or several such as 4 5 7-9")
    return tuple(network.bus_row[nodes].tolist())


def _without_zero_decimals(text: str) -> str:
    """'49,00' as '49', since a spreadsheet may write one bus so."""
    bare = text.rstrip("0")
    return bare[:-1] if bare != text and bare[:-1].isdecimal() and bare[-1] in ".," else text


def _checked(grid: Grid, row: Row, trials: int, attacks: Mapping[str, AttackRule]) -> Incident:
    incident, mw = incident_in(grid, row, trials, attacks), row.optional("mw")
    kind, size = incident.kind, incident.size
    if kind not in attacks:
        if mw is not None:
            raise row.error("mw", f"the kind {kind} takes no mw; leave the cell empty")
        if kind == "meter":
            row.required("size")
        if kind == "stuck" and size is not None and size <= 0:
            raise row.error("size", "give a positive ratio, or leave it empty")
        return incident

    rule = attacks[kind]
    if len(incident.buses) == grid.network.nodes and not rule.takes_whole_grid:
        raise row.error("where", "to shift every bus alike changes no flow; name fewer buses")
    if (size is None) == (mw is None):
        remedy = f"as size {rule.meaning}, or else as mw the false flow to aim at"
        problem = "the size is empty" if size is None else "this row has both size and mw"
        raise row.error("size", f"{problem}; give {remedy}")
    if mw is not None and not 0 < abs(mw) <= _MOST_MW:
        raise row.error("mw", "give a false flow in MW, other than 0 and up to a million")
    if size is not None and not (
        rule.least <= size <= rule.most and (size.is_integer() or not rule.is_lag)
    ):
        raise row.error("size", f"give {rule.meaning}")
    if rule.is_lag and incident.first <= (size or 1):
        problem = f"this would play snapshots from before the first; start after {size or 1:.0f}"
        raise row.error("first", problem)
    return replace(incident, mw=mw)
