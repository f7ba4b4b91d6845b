"""Plans and schedules as tables of ratios, which gridmtd may have saved or a user typed."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from gridmtd.errors import InputError
from gridmtd.formats.plan_terms import PlanTerms
from gridmtd.formats.saved_moves import (
    SavedMove,
    changed_since_saving,
    checked_holds,
    chosen_number,
    lacking_devices,
    require_every_move,
    sharing_notices,
)
from gridmtd.formats.tables.branch_columns import branch_rows, open_branch_table
from gridmtd.formats.tables.lists import DEVICE_COLUMNS
from gridmtd.formats.tables.reader import Row
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.formats.text import naming
from gridmtd.model.candidate import Candidate
from gridmtd.model.checksum import checksum
from gridmtd.model.grid import Grid
from gridmtd.model.move import Move
from gridmtd.model.result import Record, Records

_PLAN_COLUMNS = {"branch", "from_bus", "to_bus", "min_ratio", "max_ratio"}
# A schedule that gridmtd saved has these, and the same devices in every move.
_SCHEDULE_COLUMNS = {"move", *_PLAN_COLUMNS}


def stamped(devices: Records, made_under: Iterable[str], is_secret: bool) -> list[Record]:
    """The table of devices as it is saved. Every row names the conditions that a table cannot
    hold, and has the checksum of the whole."""
    stamp = {"made_under": names} if (names := " ".join(made_under)) else {}
    if is_secret and not any("move" in each for each in devices):  # which says as much
        stamp["secret"] = "yes"
    numbered = ((each.get("move", 0), [each]) for each in devices)
    stamp["checksum"] = checksum(numbered, {}, holds=devices)
    devices = devices or [{"branch": None, "ratio": None}]  # a plan may buy meters alone
    columns = dict.fromkeys(key for each in devices for key in each)
    return [columns | dict(each) | stamp for each in devices]


class PlanTable:
    def __init__(self, grid: Grid, source: TableSource) -> None:
        with open_branch_table(source, ["ratio"], [*DEVICE_COLUMNS, "move"]) as table:
            self._grid, self._table, rows = grid, table, list(table)
        if not rows:
            raise InputError(f"{table.label} has a header and no rows; add them")
        self._is_schedule = "move" in table.columns
        self._was_saved = "checksum" in table.columns or table.columns.keys() >= _SCHEDULE_COLUMNS
        self._cut_row = self._short_last_row(rows)
        self._rows: dict[int, list[Row]] = defaultdict(list)
        for row in rows:
            own = self._rows[row.whole("move") if self._is_schedule else 0]
            is_stamp_alone = row.text("checksum") and not (row.text("branch") or row.text("ratio"))
            own += [] if is_stamp_alone else [row]
        has_holds = self._is_schedule and "hold" in table.columns
        given = {number: _hold_in(own) for number, own in self._rows.items() if has_holds}
        self._holds, unusable = checked_holds(table.label, given)
        self._doubts = (changed_since_saving(table.label),) * self._has_changed(rows, given)
        self._doubts += tuple(unusable)
        if not self._was_saved and _ends_within_limits(rows):
            self._doubts += (f"{table.label} seems cut short: its last row alone lacks a limit.",)
        self._is_secret = (
            self._is_schedule
            or "secret" in table.columns
            or "secret" in getattr(source, "attrs", ())
        )
        self._terms = PlanTerms(
            is_schedule=self._is_schedule,
            made_under=dict.fromkeys(rows[0].text("made_under").split(), True),
        )

    def move(self, number: int | None) -> SavedMove:
        with naming(self._table.label):
            number = chosen_number(number, self._rows if self._is_schedule else None)
        fullest = max(self._rows, key=lambda each: len(self._rows[each]))
        return self._read([number, *{fullest} - {number}], 1)[0]

    def moves(self) -> list[SavedMove]:
        if not self._is_schedule:
            return [self.move(None)]
        with naming(self._table.label):
            require_every_move(self._rows)
        return sharing_notices(self._read(sorted(self._rows), len(self._rows)))

    def _read(self, numbers: list[int], wanted: int) -> list[SavedMove]:
        """The first `wanted` of some moves. The rest only show which devices there are."""
        if self._cut_row and any(self._cut_row in self._rows[n][-1:] for n in numbers[:wanted]):
            raise self._table.error(
                self._cut_row.number,
                None,
                "the file stops in the middle of this row, so it was cut short; "
                "save or copy it again",
            )
        moves = {number: self._saved(number) for number in numbers}
        lacking = lacking_devices({number: each.whole for number, each in moves.items()})
        for number in numbers[:wanted]:
            if not (lack := lacking.get(number)):
                continue
            if self._was_saved:
                raise InputError(
                    f"{self._table.label}: {lack}, so the file was cut or edited; an idle device "
                    "has ratio 1"
                )
            remark = f"In {self._table.label}, {lack}. A device that is left out counts as idle."
            moves[number] = replace(moves[number], remarks=(remark, *moves[number].remarks))
        return [moves[number] for number in numbers[:wanted]]

    def _saved(self, number: int) -> SavedMove:
        ratios, limits = {}, []
        for branch, row in branch_rows(self._grid, self._rows[number]):
            ratios[branch] = row.required("ratio")
            with row.blaming("ratio"):
                Move({branch: ratios[branch]})
            own = {column: row.optional(column) for column in DEVICE_COLUMNS}
            with row.blaming(None):
                limits.append(Candidate(branch, **own))
        saved = SavedMove.of(self._grid, Move(ratios, is_secret=self._is_secret), limits)
        return replace(saved, doubts=self._doubts, terms=self._terms, hold=self._holds.get(number))

    def _short_last_row(self, rows: list[Row]) -> Row | None:
        """The last row, if it alone lacks cells. gridmtd writes every cell, so the file was cut."""
        *earlier, last = rows
        width = len(self._table.headings)
        if not (self._was_saved and self._table.is_text) or len(last.cells) >= width:
            return None
        return last if all(len(each.cells) == width for each in earlier) else None

    def _has_changed(self, rows: list[Row], holds: dict[int, object]) -> bool:
        if "checksum" not in self._table.columns:
            return False
        keys = ("branch", "ratio", *DEVICE_COLUMNS)
        try:
            devices = [
                (number, [{key: row.optional(key) for key in keys} for row in own])
                for number, own in self._rows.items()
            ]
        except InputError:  # a cell that is no number, as a branch's name is not
            return True
        held = ({"move": number, "hold": hold} for number, hold in holds.items())
        return {row.text("checksum") for row in rows} - {""} != {checksum(devices, {}, holds=held)}


def _hold_in(rows: list[Row]) -> object:
    """The hold that the rows of one move give, None if they are blank, and NaN if they disagree."""
    try:
        holds = {row.whole("hold") for row in rows if row.text("hold")}
    except InputError:
        return math.nan
    return math.nan if len(holds) > 1 else next(iter(holds), None)


def _ends_within_limits(rows: list[Row]) -> bool:
    """Whether the last row alone lacks an end bus or a limit, as when a file is cut short."""
    *earlier, last = ({key for key in _PLAN_COLUMNS if row.text(key)} for row in rows)
    return (
        bool(earlier) and all(each == _PLAN_COLUMNS for each in earlier) and last != _PLAN_COLUMNS
    )
