"""The truth file: what happened in a simulation, so that the monitor's events can be scored.

Every row names the grid and the number of trials, so that it is never set beside other readings.
"""

import hashlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike

import numpy as np

from gridmtd.errors import InputError
from gridmtd.formats.tables.incidents import INCIDENT_COLUMNS, OUTCOME_COLUMNS, incident_in
from gridmtd.formats.tables.reader import Row, open_columns
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.formats.tables.writer import row_writer
from gridmtd.model.grid import Grid
from gridmtd.model.incident import DATA_ERRORS, TrueIncident
from gridmtd.model.result import AddRows

_COLUMNS = (*INCIDENT_COLUMNS, "size", *OUTCOME_COLUMNS)
_NOTHING = "none"  # the kind of the one row that a run has if nothing happened
_STAMP_DIGITS = 8
_REMEDY = "give the truth that simulate wrote with these readings"
_UNKNOWN_LENGTH = 10**12


@dataclass(frozen=True)
class Truth:
    """`trials` is None for a table that does not say, such as one that was written by hand."""

    label: str
    incidents: list[TrueIncident]
    trials: int | None

    def require_length(self, snapshots: int, is_whole: bool = True) -> None:
        """Unless `is_whole`, more snapshots may yet follow."""
        latest = max((each.incident.first for each in self.incidents), default=0)
        if self.trials is None and is_whole and latest > snapshots:
            raise InputError(
                f"{self.label} has an incident from snapshot {latest:,}, but the readings have "
                f"{snapshots:,}; {_REMEDY}"
            )
        if self.trials and (snapshots != self.trials if is_whole else snapshots > self.trials):
            count = f"{snapshots:,}" if is_whole else "more"
            raise InputError(
                f"{self.label} is of a run of {self.trials:,} snapshots, but the readings have "
                f"{count}; {_REMEDY}"
            )


@contextmanager
def truth_writer(
    path: str | PathLike[str], grid: Grid, trials: int, *, private: bool
) -> Iterator[AddRows]:
    """It takes rows that begin with kind, where, first, last and size, and adds the rest."""
    run, is_empty = [f"{grid.name} #{_stamp(grid)}", trials], True
    with row_writer(path, "truth", private=private) as add_rows:

        def add(rows: Iterable[Sequence[object]]) -> None:
            nonlocal is_empty
            whole = [[*row, *[None] * (len(_COLUMNS) - len(run) - len(row)), *run] for row in rows]
            is_empty &= not whole
            add_rows(whole)

        add_rows([_COLUMNS])
        yield add
        if is_empty:
            add([[_NOTHING, None, 1, trials]])


def read_truth(grid: Grid, source: TableSource, attacks: Collection[str]) -> Truth:
    """Rows that continue one another, as a lasting attack's do in plain trials, are joined."""
    incidents: list[TrueIncident] = []
    latest: dict[tuple[str, str], int] = {}  # the index of the last incident of a kind at a place
    trials, stamp = None, _stamp(grid)
    with open_columns(source, INCIDENT_COLUMNS, ["size", "mw", *OUTCOME_COLUMNS]) as table:
        for row in table:
            trials = _length_of_run(grid, stamp, row, trials)
            if row.text("kind").lower() in (*DATA_ERRORS, _NOTHING):
                continue
            true = _true_incident(grid, row, trials or _UNKNOWN_LENGTH, attacks)
            key = true.incident.kind, true.incident.where
            if key in latest and _continues(true, before := incidents[latest[key]]):
                joined = replace(before.incident, last=true.incident.last)
                incidents[latest[key]] = replace(before, incident=joined)
            else:
                latest[key] = len(incidents)
                incidents.append(true)
        return Truth(table.label, incidents, trials)


def _stamp(grid: Grid) -> str:
    """A digest of the buses and of what each branch joins, which a correction of the data keeps."""
    numbers = np.r_[grid.buses.id, grid.branches.from_bus, grid.branches.to_bus]
    return hashlib.sha256(numbers.astype("<i8").tobytes()).hexdigest()[:_STAMP_DIGITS]


def _length_of_run(grid: Grid, stamp: str, row: Row, so_far: int | None) -> int | None:
    """Also refuses a row of another grid."""
    if (named := row.text("grid")) and not named.lower().endswith(stamp):
        raise row.error(
            "grid",
            f"this is the truth of {named}, whose buses or branches are not those of {grid.name} "
            f"#{stamp}; {_REMEDY}",
        )
    if row.cell("trials") == "":
        return so_far
    if (trials := row.whole("trials")) < 1 or trials != (so_far or trials):
        raise row.error("trials", f"every row must have the length of one run; {_REMEDY}")
    return trials


def _true_incident(grid: Grid, row: Row, trials: int, attacks: Collection[str]) -> TrueIncident:
    incident = incident_in(grid, row, trials, attacks)
    worst = [row.whole("false_flow_branch")] if row.cell("false_flow_branch") != "" else []
    with row.blaming("falsified_branches"):
        branches: list[int | str] = [*worst, *row.text("falsified_branches").split()]
        numbers = tuple(dict.fromkeys(map(grid.branch_number, branches)))
    return TrueIncident(incident, row.optional("false_flow_mw"), numbers)


def _continues(true: TrueIncident, before: TrueIncident) -> bool:
    is_next = true.incident.first == true.incident.last == before.incident.last + 1
    return is_next and true.false_flow_mw is None and before.false_flow_mw is None
