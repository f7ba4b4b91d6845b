"""What the layouts of readings share, and the wide one, with a column for each meter."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import islice
from typing import cast

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.errors import InputError, listed
from gridmtd.formats.tables.cells import Cell
from gridmtd.formats.tables.headings import long_columns, plain_key, time_columns
from gridmtd.formats.tables.historian_cells import Cells
from gridmtd.formats.tables.meter_units import Conversions, is_unit
from gridmtd.formats.tables.numeric_times import NUMBER, date_and_clock
from gridmtd.formats.tables.quality_codes import DETAIL_HEADING, QUALITY_HEADING, QualityCodes
from gridmtd.formats.tables.reader import Row, Table, column_key, is_remark
from gridmtd.formats.tables.repeated_hour import Timed
from gridmtd.formats.tables.statuses import Statuses
from gridmtd.formats.tables.tags import Listing, Signal, Tags, is_signal_name
from gridmtd.model.readings import Point

_LEARNT_AT_ONCE = 5000  # cells
_MOST_STATUS_CELLS = 1_000_000  # that differ, so that memory stays flat whatever they hold
VALUE_KEYS = ("value", "val", "reading")
_OWN_QUALITY = re.compile(
    r"(.+?)[\s._:/(\[-]+((?:opc ?)?quality|qual|q|validity|flags?|status(?: ?code)?)[)\]]?",
    re.IGNORECASE,
)
_COPY_NUMBER = re.compile(r"_\d+$")  # which pandas gives a heading that is there again


def header_score(tags: Tags, cells: list[Cell]) -> int:
    if long_columns(cells):
        return len(cells)
    return sum(isinstance(cell, str) and tags.knows(cell) for cell in cells)


@dataclass(eq=False, slots=True)
class Moment(Timed):
    """One snapshot as the file has it. `others` are statuses and the move, with their rows."""

    values: Floats
    others: dict[Signal, tuple[float, int]] = field(default_factory=dict)
    has_readings: bool = True


class Layout:
    """`meters` and `others` are known once `take` has seen every name. `foreign` are the rest."""

    def __init__(self, table: Table, tags: Tags) -> None:
        self.table, self._tags = table, tags
        self.meters: list[Listing] = []
        self.others: list[Signal] = []
        self.foreign: dict[str, None] = {}
        self._names: dict[Signal, str] = {}  # as the table has them
        self._listings: dict[Signal, Listing] = {}
        stated = {cast(int, each.signal): each.codes for each in tags.listed or () if each.codes}
        self.has_stated_codes = bool(stated)
        self._statuses = Statuses(stated, cast(dict[int, str], self._names))
        self._status_cells: set[tuple[int, Cell, tuple[tuple[QualityCodes, Cell], ...]]] = set()
        self._conversions = Conversions(tags.grid)
        self._ours = ours = [tags.knows(heading) for heading in table.headings]
        keys = ["" if own else plain_key(h) for h, own in zip(table.headings, ours, strict=True)]
        self._keys = keys
        self.time_columns = time_columns(keys)
        if not self.time_columns and table.headings[0] == "":  # an index that pandas or R wrote
            self.time_columns = [0]
        # The columns that flag a whole row; and those that flag one signal, in a wide table.
        self._quality: dict[int, QualityCodes] = {}
        self._flags: dict[int, tuple[Signal, QualityCodes]] = {}

    def _flag_rows_by(self, columns: list[int]) -> None:
        """AVEVA's QualityDetail only explains the other columns, where there are any."""
        plain = [i for i in columns if not DETAIL_HEADING.fullmatch(self._keys[i])]
        for index in plain or columns:
            self._quality[index] = QualityCodes(self.table.headings[index], self._keys[index])

    @cached_property
    def _flag_columns(self) -> dict[QualityCodes, list[int]]:
        columns = {codes: [index] for index, codes in self._quality.items()}
        for index, (_, codes) in self._flags.items():
            columns.setdefault(codes, []).append(index)
        return columns

    def read_ahead(self, snapshots: int) -> None:
        """Wait until the table's first rows hold this many whole snapshots, or it ends."""
        list(islice(self.table.coming_rows(), snapshots))

    def learn(self, rows: Sequence[Row]) -> None:
        """See how these rows write their codes, before any is judged."""
        for codes, columns in self._flag_columns.items():
            codes.note(row.cells[i] for row in rows for i in columns if i < len(row.cells))
        for branch, row, column in self._statuses_in(rows):
            own = self._own_codes.get(branch, {}) | self._quality
            flags = tuple((codes, row.cell(index)) for index, codes in own.items())
            if len(self._status_cells) < _MOST_STATUS_CELLS:
                self._status_cells.add((branch, row.cell(column), flags))

    def settle(self) -> None:
        """Take in the statuses that were learnt, but for those whose quality is bad."""
        for branch, cell, flags in self._status_cells:
            if all(codes.verdict(flag) for codes, flag in flags):
                self._statuses.note(branch, cell)

    def _statuses_in(self, rows: Sequence[Row]) -> Iterable[tuple[int, Row, int]]:
        """The branch, row and column of the statuses in some rows. Repeats may be left out."""
        raise NotImplementedError

    @cached_property
    def _own_codes(self) -> dict[Signal, dict[int, QualityCodes]]:
        own: dict[Signal, dict[int, QualityCodes]] = {}
        for index, (signal, codes) in self._flags.items():
            own.setdefault(signal, {})[index] = codes
        return own

    def learning(self, rows: Iterator[Row]) -> Iterator[Row]:
        """Likewise for all the rows of the table, as they pass."""
        while some := list(islice(rows, _LEARNT_AT_ONCE // len(self._keys) + 1)):
            self.learn(some)
            yield from some
        for codes in self._flag_columns:
            codes.seen_all = True
        self.settle()

    @property
    def quality_in_doubt(self) -> bool:
        return any(codes.is_guess for codes in self._flag_columns)

    @property
    def has_times(self) -> bool:
        return bool(self.time_columns)

    def time(self, row: Row) -> str:
        if len(self.time_columns) == 1:
            return row.text(self.time_columns[0])
        parts = [row.text(column) for column in self.time_columns]
        return date_and_clock(*parts) if parts else ""

    def take(self, name: str) -> Signal | None:
        """Note a heading or a tag. Returns its listing's signal, or None if it is foreign."""
        if (listing := self._tags.find(name)) is None:
            if len(self.foreign) < 100_000:
                self.foreign[name] = None
            return None
        if self._names.setdefault(listing.signal, name) != name:
            raise InputError(f"this is the same meter as {self._names[listing.signal]!r}; keep one")
        self.expect(listing)
        return listing.signal

    def expect(self, listing: Listing) -> None:
        """Make room for a meter or a status, whether or not the table has named it yet."""
        if listing.signal not in self._listings:
            self._listings[listing.signal] = listing
            if isinstance(listing.signal, tuple):
                self.meters.append(listing)
            else:
                self.others.append(listing.signal)

    def notices(self) -> list[str]:
        corroborated = not all(codes.is_guess for codes in self._quality.values())
        notices = [each for codes in self._flag_columns for each in codes.notices(corroborated)]
        notices += self._statuses.notices() + self._conversions.notices()
        if unlisted := [name for name in self.foreign if is_signal_name(name)]:
            notices.append(
                f"Readings of {listed(unlisted)} are not used: the meters list lacks them."
            )
        if foreign := [repr(name) for name in self.foreign if not is_signal_name(name)]:
            notices.append(f"Passed over, as not ours: {listed(foreign, 5)}.")
        if absent := [each.name for each in self.meters if each.signal not in self._names]:
            notices.append(
                f"The meters list has {listed(absent, 5)}, but no readings of them came. They "
                "count as meters that are out."
            )
        return notices

    def _factor(self, listing: Listing, *units: str) -> float:
        point = cast(Point, listing.signal)
        return self._conversions.factor(listing.name, point, listing.scale, listing.unit, *units)

    def _is_good(self, cells: Cells, row: Row) -> bool:
        good = True
        for index, codes in self._quality.items():
            good = good and cells.is_good(codes, row.cell(index))
        return good

    def _whole(self, row: Row, last: int) -> Row:
        if self.table.is_text and len(row.cells) <= last:
            problem = (
                "the row ends early; is the file cut short? A meter that is out has an empty cell"
            )
            raise self.table.error(row.number, len(row.cells), problem)
        return row

    def _other(self, cells: Cells, signal: Signal, row: Row, column: int) -> tuple[float, int]:
        if isinstance(signal, int):
            return self._statuses.read(signal, row, column), row.number
        return cells.value(row, column), row.number


class WideLayout(Layout):
    def __init__(self, table: Table, tags: Tags) -> None:
        super().__init__(table, tags)
        self._refuse_long()
        self.columns: list[int] = []
        self.other_columns: dict[Signal, int] = {}
        self._places: dict[Signal, int] = {}  # of each meter, among the columns that are meters
        flags, quality = self._own_flags(), self._quality_columns()
        taken = {*self.time_columns, *quality, *flags}
        signals: dict[int, Signal] = {}
        for index, heading in enumerate(table.headings):
            if index in taken or (not self._ours[index] and is_remark(column_key(heading))):
                continue
            with self._blaming_heading(index):
                if (signal := self.take(heading)) in self._places or signal in self.other_columns:
                    raise InputError("this meter has two columns; keep one")
            if isinstance(signal, tuple):
                self._places[signal] = len(self.columns)
                self.columns.append(index)
            elif signal is not None:
                self.other_columns[signal] = index
            if signal is not None:
                signals[index] = signal
        self._attach(flags, quality, signals)
        more_header: list[Row] = []
        while table.ahead and self._continues_header(row := table.first_rows()[0], more_header):
            more_header.append(row)
            table.drop_first_row()
        for place, (each, column) in enumerate(zip(self.meters, self.columns, strict=True)):
            with self._blaming_heading(column):
                factor = self._factor(each, *(row.text(column) for row in more_header))
            self.meters[place] = replace(each, scale=each.scale * factor)

    def _refuse_long(self) -> None:
        """A long table with unknown headings leaves its first reading to pass for the header."""
        first = self.table.first_rows()[0]
        for index, is_ours in enumerate(self._ours):
            if is_ours and sum(self._ours) == 1 and self._tags.knows(first.text(index)):
                problem = (
                    f"column {index + 1} holds meters' names, as in a table with a row for each "
                    "reading, but no header above it has a time, a tag and a value that gridmtd "
                    "knows; head those columns time, tag and value"
                )
                raise self.table.error(first.number, None, problem)

    def _blaming_heading(self, index: int) -> AbstractContextManager[None]:
        return Row(self.table, self.table.header_row, []).blaming(index)

    def _own_flags(self) -> dict[int, tuple[str, str]]:
        """The columns such as 'bus:1 quality', each with the name and the word after it."""
        flags = {}
        for index, heading in enumerate(self.table.headings):
            own = None if heading[-1:].isdigit() else _OWN_QUALITY.fullmatch(heading)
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

    def _attach(
        self, flags: dict[int, tuple[str, str]], quality: dict[int, str], signals: dict[int, Signal]
    ) -> None:
        """A heading such as Quality flags its row or, if it recurs, the column on its left."""
        codes = cache(lambda word: QualityCodes(word, column_key(word)))
        for index, (name, word) in flags.items():
            with suppress(InputError):  # which a column of that meter itself would raise
                if listing := self._tags.find(name):
                    self._flags[index] = listing.signal, codes(word.casefold())
        copies = Counter(quality.values())
        self._flag_rows_by([index for index, key in quality.items() if copies[key] == 1])
        for index, key in quality.items():
            left = index - 1
            while left in quality:
                left -= 1
            if copies[key] > 1 and left in signals:
                self._flags[index] = signals[left], codes(key)

    @property
    def has_flags(self) -> bool:
        return bool(self._flag_columns)

    def _statuses_in(self, rows: Sequence[Row]) -> Iterable[tuple[int, Row, int]]:
        for signal, column in self.other_columns.items():
            if isinstance(signal, int):
                flagged = self._quality or signal in self._own_codes
                some = rows if flagged else {row.cell(column): row for row in rows}.values()
                yield from ((signal, row, column) for row in some)

    def has_gaps_in_state(self) -> bool:
        """Whether the first rows leave a status or the move to be as it last was."""
        columns = self.other_columns.values()
        return any(row.cell(i) == "" for row in self.table.first_rows() for i in columns)

    def _continues_header(self, row: Row, above: list[Row]) -> bool:
        """Whether a row has units, or else has neither a time nor a number."""
        texts = [row.text(column) for column in self.columns]
        if any(map(NUMBER.fullmatch, texts)) or not any(texts):
            return False
        timeless = self.has_times and not any(map(str.isdigit, self.time(row)))
        next_to_header = row.number == self.table.header_row + len(above) + 1
        return any(map(is_unit, texts)) or (timeless and next_to_header)

    def _flagged_bad(self, cells: Cells, row: Row) -> list[Signal]:
        bad: list[Signal] = []
        for codes, columns in self._flag_columns.items():
            if columns[0] in self._flags:
                flags = list(map(row.cell, columns))
                for flag, count in Counter(flags).items():
                    if not cells.is_good(codes, flag, count):
                        bad += (self._flags[i][0] for i in columns if row.cell(i) == flag)
        return bad

    def moments(self, rows: Iterable[Row], cells: Cells) -> Iterator[Moment]:
        last = max([*self.columns, *self.other_columns.values()], default=0)
        for row in rows:
            self._whole(row, last)
            values = cells.values(row, self.columns) if self.columns else np.zeros(0)
            if bad := self._flagged_bad(cells, row):
                values[[self._places[each] for each in bad if each in self._places]] = np.nan
            if self._is_good(cells, row):
                columns = self.other_columns.items()
                others = {s: self._other(cells, s, row, i) for s, i in columns if s not in bad}
            else:
                values[:], others = np.nan, {}
            yield Moment(row.number, self.time(row), values, others)
