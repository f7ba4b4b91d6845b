"""The long layout of readings, with a row for each reading."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby, islice
from statistics import mode
from typing import cast

import numpy as np

from gridmtd.errors import InputError, listed
from gridmtd.formats.tables.cells import Cell
from gridmtd.formats.tables.headings import UNIT_KEYS, first_of, long_columns
from gridmtd.formats.tables.layouts import Layout, TableSnapshot
from gridmtd.formats.tables.meter_units import split_unit
from gridmtd.formats.tables.passed_rows import PassedRows, RowFault
from gridmtd.formats.tables.quality_codes import QUALITY_HEADING
from gridmtd.formats.tables.reader import Row, Table, cell_text, column_key, is_remark
from gridmtd.formats.tables.repeated_hour import TimedRow
from gridmtd.formats.tables.setting_signals import SettingSignal
from gridmtd.formats.tables.tags import Listing, Signal, Tags, tag_key

_MOST_UNITS_EACH = 4  # unit factors that are cached for each tag, which bounds the memory
_MOST_FOREIGN_TAGS = 2000  # of a stream, that are cached likewise; a garbled one never recurs
_MOST_ROWS_AHEAD = 100_000  # rows of a stream that are buffered while waiting for a tag to repeat


@dataclass(eq=False, slots=True)
class LongReading(TimedRow):
    """One row of a long table. Its `series` is its signal, and `move` is from its own column."""

    value: float
    move: float = math.nan

    def is_copy_of(self, other: TimedRow) -> bool:
        return not abs(self.value - cast(LongReading, other).value) > 0


def _is_quality(key: str) -> bool:
    """In a long table, any heading with 'quality' flags the reading, unless it flags the time."""
    return bool(QUALITY_HEADING.fullmatch(key)) or ("quality" in key and "time" not in key)


class LongLayout(Layout):
    def __init__(self, table: Table, tags: Tags, passed: PassedRows, has_plan: bool) -> None:
        super().__init__(table, tags, passed)
        self._tag_column, self._value_column = cast(tuple[int, int], long_columns(table.headings))
        quality = [index for index, key in enumerate(self._keys) if _is_quality(key)]
        self._set_row_quality(quality)
        self._unit_column = first_of(UNIT_KEYS, self._keys)
        self._factors: dict[tuple[Cell, Cell], float] = {}
        self._move_column = self._find_move_column() if has_plan else None
        used = [self._tag_column, self._value_column, self._unit_column, self._move_column]
        used += quality
        self._unused = [
            heading
            for index, heading in enumerate(table.headings)
            if not (index in used or index in self.time_columns or is_remark(column_key(heading)))
        ]
        self._by_tag: dict[str, Signal | None] = {}
        self._by_key: dict[str, Signal] = {}
        self._merged = self._differing = 0  # readings of a tag that a snapshot already had
        self._first_merged: tuple[LongReading, LongReading] | None = None

    def _find_move_column(self) -> int | None:
        """The move may have a column beside the readings, as well as rows of its own."""
        columns = [i for i, each in enumerate(self.table.headings) if self._tags.names_move(each)]
        if columns[1:]:
            raise self.table.header.error(columns[1], "the move has two columns; keep one")
        if columns:
            self.expect(Listing("move", "move"))
        return next(iter(columns), None)

    def row_signal(self, row: Row) -> Signal | None:
        """The signal that a row's tag names, or None. A new tag is registered."""
        if (tag := row.text(self._tag_column)) in self._by_tag:
            return self._by_tag[tag]
        if (signal := self._by_key.get(key := tag_key(tag))) is None:
            with row.blaming(self._tag_column):
                signal = self.register(tag)
            if isinstance(signal, tuple):
                with suppress(InputError):  # which is raised again when the row is read
                    self.row_factors[signal] = self._row_factor(row)
        if signal is not None:
            self._by_key[key] = signal
        if not self.passed.is_live or len(self._by_tag) < len(self._by_key) + _MOST_FOREIGN_TAGS:
            self._by_tag[tag] = signal
        return signal

    def name_of(self, signal: Hashable) -> str:
        return self._names[cast(Signal, signal)]

    def times(self, rows: Iterable[Row]) -> Iterator[tuple[int, str, Signal]]:
        """The number, time and signal of each row whose tag is known."""
        for row in rows:
            if (signal := self.row_signal(row)) is not None:
                yield row.number, self.time(row), signal

    def _read_ahead(self, snapshots: int) -> None:
        times: dict[Signal, set[str]] = {}
        for _, time, signal in self.times(islice(self.table.peek_rows(), _MOST_ROWS_AHEAD)):
            times.setdefault(signal, set()).add(time)
            if len(times[signal]) > snapshots:  # a snapshot has ended only when the next begins
                return

    def _statuses_in(self, rows: Sequence[Row]) -> Iterable[tuple[int, Row, int]]:
        for row in rows:
            if isinstance(signal := self.row_signal(row), int):
                yield signal, row, self._value_column

    def readings(self) -> Iterator[LongReading]:
        for row in self.table:
            try:
                if (signal := self.row_signal(row)) is not None:
                    yield self._reading(row, signal)
            except InputError as error:
                self.passed.note_or_refuse(RowFault.GARBLED, row.number, error)

    def _reading(self, row: Row, signal: Signal) -> LongReading:
        value = self._value(signal, row, self._value_column) if self._is_good(row) else math.nan
        if isinstance(signal, tuple | SettingSignal) and not math.isnan(value):
            value *= self._row_factor(row)
        column = self._move_column
        move = math.nan if column is None else self._value("move", row, column)
        return LongReading(row.number, self.time(row), value, move, series=signal)

    def _row_factor(self, row: Row) -> float:
        """The conversion factor for the unit in a row's tag, unit column or value heading."""
        unit = "" if self._unit_column is None else row.cell(self._unit_column)
        key = row.cells[self._tag_column], unit
        if (factor := self._factors.get(key)) is None:
            listing = cast(Listing, self._tags.find(row.text(self._tag_column)))
            _, in_heading = split_unit(self.table.headings[self._value_column])
            with row.blaming(self._unit_column):
                factor = self._factor(listing, cell_text(unit), in_heading)
            if len(self._factors) < _MOST_UNITS_EACH * len(self._by_tag):
                self._factors[key] = factor
        return factor

    def snapshots(
        self,
        readings: Iterable[LongReading],
        meters: list[Listing],
        snapshot_key: Callable[[LongReading], float],
        interval: float,
        holds: bool,
    ) -> Iterator[TableSnapshot]:
        """Group time-ordered readings into snapshots. Meters outside `meters` are ignored.

        A key counts intervals, or else seconds. If values are to be held, a bad reading is not
        made up for by an earlier one in its snapshot, since it ends the hold.
        """
        places: dict[Hashable, int] = {each.signal: place for place, each in enumerate(meters)}
        for key, group in groupby(readings, key=snapshot_key):
            found: dict[Hashable, LongReading] = {}
            for reading in group:
                if (earlier := found.setdefault(reading.series, reading)) is not reading:
                    merged = self._merge(earlier, reading, bool(interval))
                    is_last = holds and reading.seconds > earlier.seconds
                    found[reading.series] = reading if is_last else merged
            first = min(found.values(), key=lambda reading: reading.row)
            values, unlisted = np.full(len(meters), np.nan), np.ones(len(meters), dtype=bool)
            snapshot = TableSnapshot(
                first.row, first.time, values, {}, False, unlisted, seconds=key * (interval or 1)
            )
            if self._move_column is not None:
                self._take_move(snapshot, found.values())
            for signal, reading in found.items():
                if (place := places.get(signal)) is not None:
                    values[place], unlisted[place] = reading.value, False
                    snapshot.has_readings = True
                elif not isinstance(signal, tuple):
                    snapshot.discretes[cast(Signal, signal)] = reading.value, reading.row
            yield snapshot

    def _take_move(self, snapshot: TableSnapshot, readings: Iterable[LongReading]) -> None:
        """A snapshot is under the move that most of its rows give. Any other's readings are out."""
        given = [each for each in readings if not math.isnan(each.move)]
        if not given:
            return
        move = mode(each.move for each in reversed(given))
        snapshot.discretes["move"] = move, next(each.row for each in given if each.move == move)
        for each in given:
            if each.move != move and isinstance(each.series, tuple):
                each.value, problem = math.nan, f"most rows of this time have move {move:g}"
                error = self.table.error(each.row, self._move_column, problem)
                self.passed.note(RowFault.OTHER_MOVE, each.row, error)

    def _merge(self, earlier: LongReading, later: LongReading, last_wins: bool) -> LongReading:
        """Of two readings of one tag in one snapshot, keep the later unless it has no value."""
        differ = abs(earlier.value - later.value) > 0
        was_late = self.passed.is_live and earlier.time != later.time
        if differ and not (last_wins or was_late):
            problem = (
                f"this tag has another value at this time in row {earlier.row}; export the times "
                "with their seconds and their UTC offset, so that the two can be told apart"
            )
            error = self.table.error(later.row, self._tag_column, problem)
            self.passed.note_or_refuse(RowFault.REPEATED, later.row, error)
            return earlier
        if was_late and not last_wins:
            return earlier if math.isnan(later.value) else later
        if self._first_merged is None or (differ and not self._differing):
            self._first_merged = earlier, later
        self._merged, self._differing = self._merged + 1, self._differing + differ
        return earlier if math.isnan(later.value) else later

    def notices(self) -> list[str]:
        notices = super().notices()
        if self._unused:
            notices.append(f"These columns are not used: {listed(map(repr, self._unused), 5)}.")
        if self._first_merged:
            earlier, later = self._first_merged
            example = f"{self.name_of(later.series)} in rows {earlier.row} and {later.row}"
            notices.append(
                f"Readings were overwritten and not tested ({self._merged:,} in all), since "
                f"--interval puts several of one tag in one snapshot, such as {example}. The "
                "last one counts. To test them all, give a shorter interval, or none."
                if self._differing
                else f"Readings that repeat a tag in one snapshot, with the same value or with "
                f"none, were merged ({self._merged:,} in all), such as {example}."
            )
        return notices
