"""The statuses, the move and the settings that are in force. Each keeps its last given value."""

import math
from dataclasses import replace

import numpy as np

from gridmtd.formats.tables.layouts import Layout, TableSnapshot
from gridmtd.formats.tables.passed_rows import PassedRows, RowFault
from gridmtd.formats.tables.setting_signals import SettingSignal
from gridmtd.formats.tables.setting_values import SettingValues
from gridmtd.model.grid import Grid
from gridmtd.model.readings import CarryOver, StatedSettings

_GARBLED_MOVES = 2  # snapshots on end with an unknown move. Any more are a fault of the feed


class InForce:
    """`moves` is how many the plan has, and `move` is in force until the readings name one.

    `in_service` is for the branches in `status_rows`. A status that begins later than those are
    settled goes into `stated`. All of these are replaced and never altered, so they can be kept.
    """

    def __init__(
        self,
        grid: Grid,
        layout: Layout,
        moves: int,
        move: int | None,
        carried: CarryOver | None,
        passed: PassedRows,
    ) -> None:
        self._grid, self._table, self._moves = grid, layout.table, moves
        self._passed, self._unknown = passed, "no move has been given since one that was unknown"
        own = tuple(each for each in layout.discretes if isinstance(each, int))
        self.status_rows = carried.status_rows if carried else own
        self._places = {row: place for place, row in enumerate(self.status_rows)}
        self.switched = carried.switched if carried else frozenset()
        rows = np.array(self.status_rows, dtype=np.int64)
        self.in_service = grid.branches.in_service[rows] ^ np.isin(rows, list(self.switched))
        self._late = self.switched.difference(self._places)
        self._first_move, self.named_move = move, carried.move if carried else None
        self._stand_in = (self.move or 1) if carried else 0  # the last known move; 0 before any
        self._unknown_for = 0
        tracks = carried.settings if carried else {}
        self.settings = SettingValues(grid, layout.table, layout.settings, tracks, passed)

    @property
    def move(self) -> int | None:
        return self._first_move if self.named_move is None else self.named_move

    @property
    def move_or_stand_in(self) -> int:
        return self.move or self._stand_in

    @property
    def stated(self) -> StatedSettings:
        stated = self.settings.stated
        return replace(stated, switched=self._late) if self._late else stated

    def take(self, snapshot: TableSnapshot) -> bool:
        """Whether it has readings to pass on. Under a wrong move they would look attacked.

        So they are passed over. If that lasts, as when a schedule is used up, they are passed on
        with no `move`, to be counted as untested.
        """
        for signal, (value, row) in snapshot.discretes.items():
            if math.isnan(value):
                continue
            if isinstance(signal, SettingSignal):
                self.settings.read(signal, value, row)
            elif isinstance(signal, int):
                self._take_status(signal, bool(value))
            else:
                self._take_move(value, row)
        if self.move:
            self._stand_in, self._unknown_for = self.move, 0
        elif snapshot.has_readings:
            self._unknown_for += 1
            if self._stand_in and self._unknown_for > _GARBLED_MOVES:
                return True
            none_yet = "no move is given yet; give it here, or the first one with --move"
            error = self._table.error(
                snapshot.row, None, none_yet if self.move is None else self._unknown
            )
            self._passed.note_or_refuse(RowFault.MOVE, snapshot.row, error)
        return snapshot.has_readings and bool(self.move)

    def _take_status(self, branch: int, is_in: bool) -> None:
        if (is_in != self._grid.branches.in_service[branch]) == (branch in self.switched):
            return
        self.switched ^= {branch}
        if (place := self._places.get(branch)) is None:
            self._late ^= {branch}
        else:
            self.in_service = self.in_service.copy()
            self.in_service[place] = is_in

    def _take_move(self, value: float, row: int) -> None:
        if value.is_integer() and 1 <= value <= self._moves:
            self.named_move = int(value)
            return
        has = {0: "no --plan is given", 1: "the plan has one move"}
        lack = has.get(self._moves, f"the schedule has moves 1 to {self._moves}")
        given = f"{value:g}" if math.isfinite(value) else "no number"
        problem = f"the move is {given}, but {lack}; give the schedule that was in force"
        if not (self._passed.is_live and (self._moves or self._passed.snapshots)):
            raise self._table.error(row, None, problem)
        self.named_move, self._unknown = 0 if self._moves else None, problem
