"""What the wide and the long layout of readings share: times, names, flags and statuses."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import cast

from gridmtd.arrays import Flags, Floats
from gridmtd.errors import InputError, listed
from gridmtd.formats.tables.cells import Cell
from gridmtd.formats.tables.headings import long_columns, time_columns, unaccented_key
from gridmtd.formats.tables.historian_cells import ValueReader
from gridmtd.formats.tables.meter_units import Conversions
from gridmtd.formats.tables.numeric_times import date_and_clock
from gridmtd.formats.tables.passed_rows import PassedRows
from gridmtd.formats.tables.quality_codes import DETAIL_HEADING, QualityCodes
from gridmtd.formats.tables.reader import Row, Table
from gridmtd.formats.tables.repeated_hour import TimedRow
from gridmtd.formats.tables.setting_signals import SettingSignal
from gridmtd.formats.tables.statuses import Statuses, status_word
from gridmtd.formats.tables.tags import Listing, Signal, Tags, is_signal_name
from gridmtd.model.meter_names import Terminal
from gridmtd.model.readings import Point

_LEARNT_AT_ONCE = 5000  # cells
_MOST_UNKNOWN_NAMES, _LONGEST_NAME = (
    1000,
    200,
)  # that are kept for the notices, which bounds the memory
_MOST_STATUS_CELLS = 1_000_000  # distinct status cells that are kept, which bounds the memory


def header_score(tags: Tags, cells: list[Cell]) -> int:
    if long_columns(cells):
        return len(cells)
    return sum(isinstance(cell, str) and tags.knows(cell) for cell in cells)


@dataclass(eq=False, slots=True)
class TableSnapshot(TimedRow):
    """One snapshot as the table gives it, before scaling.

    `values` has the analog readings, one for each meter. `discretes` has the branch statuses, the
    settings and the move number, each as its value and its row. `unlisted` marks the meters that
    the table says nothing of, as against those that it gives as bad; it is None for all the blanks.
    """

    values: Floats
    discretes: dict[Signal, tuple[float, int]] = field(default_factory=dict)
    has_readings: bool = True
    unlisted: Flags | None = None


class Layout:
    """The signals of a table of readings, and the conventions of its quality and status codes.

    `register` sorts each heading or tag into `meters`, `discretes` (branch statuses, settings and
    the move number) or `unknown_names`. The conventions are inferred before any row is interpreted.
    """

    def __init__(self, table: Table, tags: Tags, passed: PassedRows) -> None:
        self.table, self._tags, self.passed = table, tags, passed
        self.value_reader, self._setting_reader = ValueReader(), ValueReader()
        self.meters: list[Listing] = []
        self.row_factors: dict[Signal, float] = {}  # for the unit in a meter's first long row
        self.discretes: list[Signal] = []
        self.settings: dict[SettingSignal, Listing] = {}
        self.unknown_names: dict[str, None] = {}
        self._names: dict[Signal, str] = {}  # as the table has them
        self._expected: set[Signal] = set()
        self._stated_codes = {cast(int, e.signal): e.codes for e in tags.listed or () if e.codes}
        self.statuses = Statuses(self._stated_codes, cast(dict[int, str], self._names))
        self._status_cells: set[tuple[int, Cell, tuple[tuple[QualityCodes, Cell], ...]]] = set()
        self._conversions = Conversions(tags.grid)
        self._keys = ["" if tags.knows(each) else unaccented_key(each) for each in table.headings]
        self.time_columns = time_columns(self._keys)
        if not self.time_columns and table.headings[0] == "":  # an index that pandas or R wrote
            self.time_columns = [0]
        # The columns that flag a whole row; and those that flag one signal, in a wide table.
        self._row_quality: dict[int, QualityCodes] = {}
        self._column_quality: dict[int, tuple[Signal, QualityCodes]] = {}
        self.last_header_row = table.header.number

    def _set_row_quality(self, columns: list[int]) -> None:
        """Let these columns flag whole rows. AVEVA's QualityDetail counts only if it is alone."""
        plain = [i for i in columns if not DETAIL_HEADING.fullmatch(self._keys[i])]
        for index in plain or columns:
            self._row_quality[index] = QualityCodes(self.table.headings[index], self._keys[index])

    @cached_property
    def _flag_columns(self) -> dict[QualityCodes, list[int]]:
        columns = {codes: [index] for index, codes in self._row_quality.items()}
        for index, (_, codes) in self._column_quality.items():
            columns.setdefault(codes, []).append(index)
        return columns

    def _read_ahead(self, snapshots: int) -> None:
        """Buffer rows until they hold this many whole snapshots, or the table ends."""
        list(islice(self.table.peek_rows(), snapshots))

    def _learn(self, rows: Sequence[Row]) -> None:
        """Collect the quality and status codes in these rows, to infer their conventions from."""
        for codes, columns in self._flag_columns.items():
            codes.observe(row.cells[i] for row in rows for i in columns if i < len(row.cells))
        for branch, row, column in self._statuses_in(rows):
            own = self._signal_quality.get(branch, {}) | self._row_quality
            flags = tuple((codes, row.cell(index)) for index, codes in own.items())
            if len(self._status_cells) < _MOST_STATUS_CELLS:
                self._status_cells.add((branch, row.cell(column), flags))

    def _infer_status_codes(self) -> None:
        """Infer the status conventions from the collected statuses whose quality is good."""
        for branch, cell, flags in self._status_cells:
            if all(codes.verdict(flag) for codes, flag in flags):
                self.statuses.observe(branch, cell)

    def _statuses_in(self, rows: Sequence[Row]) -> Iterable[tuple[int, Row, int]]:
        """The branch, row and column of the statuses in some rows. Repeats may be left out."""
        raise NotImplementedError

    @cached_property
    def _signal_quality(self) -> dict[Signal, dict[int, QualityCodes]]:
        own: dict[Signal, dict[int, QualityCodes]] = {}
        for index, (signal, codes) in self._column_quality.items():
            own.setdefault(signal, {})[index] = codes
        return own

    def learn_from_all(self, rows: Iterator[Row]) -> Iterator[Row]:
        """Yield all the rows of the table, and infer the codes from them on the way."""
        while some := list(islice(rows, _LEARNT_AT_ONCE // len(self._keys) + 1)):
            self._learn(some)
            yield from some
        for codes in self._flag_columns:
            codes.seen_all = True
        self._infer_status_codes()

    def learn_from_first(self) -> None:
        """Infer the quality and status codes from the first snapshot, or a few if in doubt."""
        snapshots = learnt = 0
        while snapshots < max((codes.snapshots_wanted for codes in self._flag_columns), default=1):
            snapshots += 1
            self._read_ahead(snapshots)
            self._learn(list(self.table.ahead)[learnt:])
            learnt = len(self.table.ahead)
        self._infer_status_codes()

    def time(self, row: Row) -> str:
        if len(self.time_columns) == 1:
            return row.text(self.time_columns[0])
        parts = [row.text(column) for column in self.time_columns]
        return date_and_clock(*parts) if parts else ""

    def register(self, name: str) -> Signal | None:
        """Record a heading or a tag, and return its signal; None if the name is unknown."""
        if (listing := self._tags.find(name)) is None:
            if len(self.unknown_names) < _MOST_UNKNOWN_NAMES:
                self.unknown_names[name[:_LONGEST_NAME]] = None
            return None
        if self._names.setdefault(listing.signal, name) != name:
            raise InputError(f"this is the same meter as {self._names[listing.signal]!r}; keep one")
        self.expect(listing)
        return listing.signal

    def expect(self, listing: Listing) -> None:
        """Add a meter or a discrete signal, whether or not the table has named it yet."""
        if listing.signal not in self._expected:
            self._expected.add(listing.signal)
            if isinstance(listing.signal, tuple):
                self.meters.append(listing)
            else:
                self.discretes.append(listing.signal)
            if isinstance(listing.signal, SettingSignal):
                self.settings[listing.signal] = listing

    def notices(self) -> list[str]:
        corroborated = not all(codes.is_guess for codes in self._row_quality.values())
        notices = self.value_reader.notices()
        notices += [each for codes in self._flag_columns for each in codes.notices(corroborated)]
        notices += self.statuses.notices() + self._conversions.notices()
        if unlisted := [name for name in self.unknown_names if is_signal_name(name)]:
            notices.append(
                f"Readings of {listed(unlisted)} are not used: the meters list lacks them."
            )
        if others := [repr(name) for name in self.unknown_names if not is_signal_name(name)]:
            at_least = ", at least" * (len(self.unknown_names) >= _MOST_UNKNOWN_NAMES)
            notices.append(f"Passed over, as not ours: {listed(others, 5)}{at_least}.")
        absent = [each.label for each in self.meters if each.signal not in self._names]
        if absent and self._tags.listed:
            notices.append(
                f"The meters list has {listed(absent, 5)}, but no readings of them came. They "
                "count as meters that are out."
            )
        return notices

    def _factor(self, listing: Listing, *units: str) -> float:
        if isinstance(listing.signal, SettingSignal):
            listing.signal.refuse_units(listing.name, listing.unit, *units)
            point = listing.signal.quantity, Terminal.BUS, listing.signal.row
        else:
            point = cast(Point, listing.signal)
        return self._conversions.factor(listing.label, point, listing.scale, listing.unit, *units)

    def _is_good(self, row: Row) -> bool:
        return all(
            self.value_reader.is_good(codes, row.cell(i)) for i, codes in self._row_quality.items()
        )

    def _value(self, signal: Signal, row: Row, column: int) -> float:
        if isinstance(signal, int):
            return self.statuses.read(signal, row, column)
        if isinstance(signal, SettingSignal):  # infinite for text, which is then implausible
            if signal.kind == "shunt" and (is_in := status_word(row.cell(column))) is not None:
                has_scale = self.settings[signal].scale != 1
                return is_in if has_scale else is_in * signal.in_file(self._tags.grid)
            value = self._setting_reader.value(row, column)
            return math.inf if math.isnan(value) and row.cell(column) != "" else value
        value = self.value_reader.value(row, column)
        if signal == "move" and math.isnan(value) and any(map(str.isdigit, row.text(column))):
            return math.inf if self.passed.is_live else value  # it may be a garbled new number
        return value
