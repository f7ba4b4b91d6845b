"""The wide layout of readings, with a row for each snapshot and a column for each meter."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from gridmtd.errors import InputError
from gridmtd.formats.tables.cells import as_cell
from gridmtd.formats.tables.layouts import Layout, TableSnapshot
from gridmtd.formats.tables.meter_units import is_unit, unit_after_tag
from gridmtd.formats.tables.numbers import is_number
from gridmtd.formats.tables.numeric_times import date_and_clock
from gridmtd.formats.tables.passed_rows import PassedRows, RowFault
from gridmtd.formats.tables.quality_codes import QUALITY_HEADING, QualityCodes
from gridmtd.formats.tables.reader import Row, Table, cell_text, column_key, is_remark
from gridmtd.formats.tables.tags import Listing, Signal, Tags, tag_key

if TYPE_CHECKING:
    from pandas import DataFrame

_NAMED_QUALITY = re.compile(
    r"(.+?)[\s._:/(\[-]+((?:opc ?)?quality|qual|q|validity|flags?|status(?: ?code)?)[)\]]?",
    re.IGNORECASE,
)
_COPY_NUMBER = re.compile(r"_\d+$")  # which pandas gives a heading that is there again


class WideLayout(Layout):
    def __init__(self, table: Table, tags: Tags, passed: PassedRows) -> None:
        super().__init__(table, tags, passed)
        self._refuse_long_table()
        self.columns: list[int] = []
        self.discrete_columns: dict[Signal, int] = {}
        self._places: dict[Signal, int] = {}  # of each meter, among the columns that are meters
        flags, quality = self._named_quality_columns(), self._quality_columns()
        taken = {*self.time_columns, *quality, *flags, *self._shadowed_columns()}
        signals: dict[int, Signal] = {}
        for index, heading in enumerate(table.headings):
            if index in taken or (is_remark(column_key(heading)) and not tags.knows(heading)):
                continue
            with table.header.blaming(index):
                signal = self.register(heading)
                if signal in self._places or signal in self.discrete_columns:
                    raise InputError("this meter has two columns; keep one")
            if signal is None:
                continue
            signals[index] = signal
            if isinstance(signal, tuple):
                self._places[signal] = len(self.columns)
                self.columns.append(index)
            else:
                self.discrete_columns[signal] = index
        self._assign_quality_columns(flags, quality, signals)
        more_header: list[Row] = []
        while table.ahead and self._continues_header(row := table.ahead[0]):
            more_header.append(row)
            self.last_header_row = row.number
            table.drop_first_row()

        def converted(each: Listing, column: int) -> Listing:
            with table.header.blaming(column):
                factor = self._factor(each, *(row.text(column) for row in more_header))
            return replace(each, scale=each.scale * factor)

        self.meters = list(map(converted, self.meters, self.columns))
        for setting, each in self.settings.items():
            self.settings[setting] = converted(each, self.discrete_columns[setting])

    def _refuse_long_table(self) -> None:
        """Refuse a long table with unknown headings, whose first reading looks like a header."""
        first = self.table.ahead[0]
        known = [i for i, heading in enumerate(self.table.headings) if self._tags.knows(heading)]
        if len(known) == 1 and self._tags.knows(first.text(known[0])):
            problem = (
                f"column {known[0] + 1} holds meters' names, as in a table with a row for each "
                "reading, but no header above it has a time, a tag and a value that gridmtd "
                "knows; head those columns time, tag and value"
            )
            raise first.error(None, problem)

    def _shadowed_columns(self) -> list[int]:
        """Columns such as 'Mill (MW)' that are ignored, since the tag 'Mill' has its own column."""
        headings, tags = self.table.headings, self._tags
        present = {tag_key(each) for each in headings if tags.is_tag(each)}
        found = [
            index
            for index, heading in enumerate(headings)
            if present
            and not tags.is_tag(heading)
            and tag_key(unit_after_tag(heading)[0]) in present
        ]
        self.unknown_names.update(dict.fromkeys(headings[index] for index in found))
        return found

    def _named_quality_columns(self) -> dict[int, tuple[str, str]]:
        """The columns such as 'bus:1 quality', each with the name and the word after it."""
        flags = {}
        for index, heading in enumerate(self.table.headings):
            own = None if heading[-1:].isdigit() else _NAMED_QUALITY.fullmatch(heading)
            if own and self._tags.knows(own[1]) and not self._tags.is_tag(heading):
                is_branch_name = own[2].casefold() == "q" and self._tags.names_branch(heading)
                if not is_branch_name:
                    flags[index] = own[1], own[2]
        return flags

    def _quality_columns(self) -> dict[int, str]:
        keys = {index: _COPY_NUMBER.sub("", key) for index, key in enumerate(self._keys) if key}
        return {
            index: key
            for index, key in keys.items()
            if QUALITY_HEADING.fullmatch(key) and key != "q" and key in self._keys
        }

    def _assign_quality_columns(
        self, flags: dict[int, tuple[str, str]], quality: dict[int, str], signals: dict[int, Signal]
    ) -> None:
        """Decide which readings each quality column applies to.

        A heading such as Quality flags the whole row or, if it recurs, the column on its left. If
        one precedes the first signal and none follows the last, each flags the column on its right.
        """
        codes = cache(lambda word: QualityCodes(word, column_key(word)))
        for index, (name, word) in flags.items():
            with suppress(InputError):  # which a column of that meter itself would raise
                if listing := self._tags.find(name):
                    self._column_quality[index] = listing.signal, codes(word.casefold())
        copies = Counter(quality.values())
        self._set_row_quality([index for index, key in quality.items() if copies[key] == 1])
        recurring = {index: key for index, key in quality.items() if copies[key] > 1}
        if recurring and signals:
            step = 1 if min(recurring) < min(signals) and max(recurring) < max(signals) else -1
            for index, key in recurring.items():
                beside = index + step
                while beside in quality:
                    beside += step
                if beside in signals:
                    self._column_quality[index] = signals[beside], codes(key)

    def _statuses_in(self, rows: Sequence[Row]) -> Iterable[tuple[int, Row, int]]:
        for signal, column in self.discrete_columns.items():
            if isinstance(signal, int):
                flagged = self._row_quality or signal in self._signal_quality
                some = rows if flagged else {row.cell(column): row for row in rows}.values()
                yield from ((signal, row, column) for row in some)

    def has_empty_discretes(self) -> bool:
        """Whether the first rows have an empty status, setting or move, which repeats the last."""
        columns = self.discrete_columns.values()
        return any(row.cell(i) == "" for row in self.table.ahead for i in columns)

    def _continues_header(self, row: Row) -> bool:
        """Whether a row has units, or else has neither a time nor a number."""
        texts = [row.text(column) for column in self.columns]
        if any(map(is_number, texts)) or not any(texts):
            return False
        timeless = bool(self.time_columns) and not any(map(str.isdigit, self.time(row)))
        next_to_header = row.number == self.last_header_row + 1
        return any(map(is_unit, texts)) or (timeless and next_to_header)

    def _flagged_bad(self, row: Row) -> list[Signal]:
        bad: list[Signal] = []
        for codes, columns in self._flag_columns.items():
            if columns[0] in self._column_quality:
                flags = list(map(row.cell, columns))
                for flag, count in Counter(flags).items():
                    if not self.value_reader.is_good(codes, flag, count):
                        bad += (self._column_quality[i][0] for i in columns if row.cell(i) == flag)
        return bad

    def snapshots(self, marks_unlisted: bool) -> Iterator[TableSnapshot]:
        for row in self.table:
            try:
                yield self._snapshot(row, marks_unlisted)
            except InputError as error:
                self.passed.note_or_refuse(RowFault.GARBLED, row.number, error)

    def _snapshot(self, row: Row, marks_unlisted: bool) -> TableSnapshot:
        values = self.value_reader.values(row, self.columns) if self.columns else np.zeros(0)
        bad, is_good = self._flagged_bad(row), self._is_good(row)
        if out := [self._places[each] for each in bad if each in self._places]:
            values[out] = np.nan
        snapshot = TableSnapshot(row.number, self.time(row), values)
        if marks_unlisted:
            snapshot.unlisted = np.array([is_good and row.cell(i) == "" for i in self.columns])
            snapshot.unlisted[out] = False
        if is_good:
            for signal, column in self.discrete_columns.items():
                if signal not in bad:
                    snapshot.discretes[signal] = self._value(signal, row, column), row.number
        else:
            values[:] = np.nan
        return snapshot

    def frame_snapshots(self, frame: "DataFrame") -> list[TableSnapshot] | None:
        """A fast path that converts whole columns of a data frame of plain numbers.

        Returns None for a frame that must be read cell by cell.
        """
        same_header = list(map(str, frame.columns)) == self.table.headings
        if not same_header or self._flag_columns or self._stated_codes:
            return None
        dtypes = frame.dtypes.iloc[[*self.columns, *self.discrete_columns.values()]]
        if not all(isinstance(dtype, np.dtype) and dtype.kind in "fiu" for dtype in dtypes):
            return None
        values = frame.iloc[:, self.columns].to_numpy(float)
        discretes = frame.iloc[:, list(self.discrete_columns.values())].to_numpy(float)
        statuses = discretes[:, [isinstance(signal, int) for signal in self.discrete_columns]]
        if not (np.isin(statuses, (0, 1)) | np.isnan(statuses)).all():
            return None
        parts = [map(cell_text, map(as_cell, frame.iloc[:, i])) for i in self.time_columns]
        times = map(date_and_clock, *parts) if parts else [""] * len(frame)
        rows = zip(times, values, discretes.tolist(), strict=True)
        snapshots = []
        for row, (time, analog, discrete) in enumerate(rows, start=2):
            given = {s: (v, row) for s, v in zip(self.discrete_columns, discrete, strict=True)}
            snapshots.append(TableSnapshot(row, time, analog, given))
        return snapshots
