"""What the layouts of readings share, and the wide one, with a column for each meter."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.errors import InputError, listed
from gridmtd.formats.tables.cells import Cell
from gridmtd.formats.tables.historian_cells import Cells
from gridmtd.formats.tables.reader import Row, Table, column_key, is_remark
from gridmtd.formats.tables.repeated_hour import Timed
from gridmtd.formats.tables.tags import Listing, Signal, Tags, is_signal_name, tag_key

_TIME = re.compile(
    r"(local_?|utc_?|sample_?|event_?)?(date_?time|time_?stamp|time|date|ts|utc)(_.*)?"
)
TAG_KEYS = (
    "tag",
    "tagname",
    "tag_name",
    "point",
    "pointname",
    "point_name",
    "signal",
    "meter",
    "name",
)
_WIDEST_LONG = 40  # columns
VALUE_KEYS = ("value", "val", "reading")
_QUALITY = re.compile(r"(opc_?)?(quality|qual|status|flags?|good|is_?good|questionable)")
_OWN_QUALITY = re.compile(r"(.+?)[\s._:/(\[-]+(quality|qual|flag|status)[)\]]?", re.IGNORECASE)


def header_score(tags: Tags, cells: list[Cell]) -> int:
    if is_long(cells):
        return len(cells)
    return sum(isinstance(cell, str) and tags.knows(cell) for cell in cells)


def is_long(headings: Sequence[Cell]) -> bool:
    keys = list(map(column_key, headings[:_WIDEST_LONG]))
    return bool(
        {*keys} & {*TAG_KEYS} and {*keys} & {*VALUE_KEYS} and any(map(_TIME.fullmatch, keys))
    )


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
        self._ours = ours = [tags.knows(heading) for heading in table.headings]
        keys = ["" if own else column_key(h) for h, own in zip(table.headings, ours, strict=True)]
        times = [i for i, key in enumerate(keys) if _TIME.fullmatch(key)]
        dates = [i for i in times if keys[i] == "date"]
        clocks = [i for i in times if keys[i] == "time"]
        self.time_columns = dates[:1] + clocks[:1] if dates and clocks else times[:1]
        if not times and table.headings[0] == "":  # an index that pandas or R wrote
            self.time_columns = [0]
        self._quality = {
            index: key == "questionable"
            for index, key in enumerate(keys)
            if _QUALITY.fullmatch(key)
        }
        self._flagged = list(self._quality)

    def cells(self) -> Cells:
        columns = [index for index in self._flagged if not self._quality.get(index)]
        return Cells(row[i] for _, row in self.table.ahead for i in columns if i < len(row))

    @property
    def has_times(self) -> bool:
        return bool(self.time_columns)

    def time(self, row: Row) -> str:
        if len(self.time_columns) == 1:
            return row.text(self.time_columns[0])
        parts = [row.text(column) for column in self.time_columns]
        if len(parts) > 1:  # a workbook's date comes with a midnight
            parts[0] = parts[0].removesuffix("T00:00:00")
        return " ".join(parts).strip()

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
        notices = []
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

    def _is_good(self, cells: Cells, row: Row) -> bool:
        return all(cells.is_good(row.cell(i), inverted) for i, inverted in self._quality.items())

    def _whole(self, row: Row, last: int) -> Row:
        if self.table.is_text and len(row.cells) <= last:
            problem = (
                "the row ends early; is the file cut short? A meter that is out has an empty cell"
            )
            raise self.table.error(row.number, len(row.cells), problem)
        return row

    @staticmethod
    def _other(cells: Cells, signal: Signal, row: Row, column: int) -> tuple[float, int]:
        value = cells.value(row, column) if signal == "move" else cells.status(row, column)
        return value, row.number


class WideLayout(Layout):
    def __init__(self, table: Table, tags: Tags) -> None:
        super().__init__(table, tags)
        self.columns: list[int] = []
        self.other_columns: dict[Signal, int] = {}
        flags, places, taken = {}, {}, {*self.time_columns, *self._quality}
        for index, heading in enumerate(table.headings):
            own = None if heading[-1:].isdigit() else _OWN_QUALITY.fullmatch(heading)
            if own and tags.knows(own[1]) and not tags.is_tag(heading):
                flags[index] = tag_key(own[1])
            elif self._ours[index] or not (index in taken or is_remark(column_key(heading))):
                try:
                    if tag_key(heading) in places:
                        raise InputError("this meter has two columns; keep one")
                    signal = self.take(heading)
                except InputError as error:
                    raise table.error(table.header_row, index, error) from None
                if isinstance(signal, tuple):
                    places[tag_key(heading)] = len(self.columns)
                    self.columns.append(index)
                elif signal is not None:
                    self.other_columns[signal] = index
        self._flags = {index: places[name] for index, name in flags.items() if name in places}
        self._flagged += self._flags

    @property
    def has_flags(self) -> bool:
        return bool(self._flagged)

    def _gives_units(self, row: Row, values: Floats) -> bool:
        """Whether this is a second row of the header, with neither a time nor a number."""
        return (
            row.number == self.table.header_row + 1
            and self.has_times
            and not any(map(str.isdigit, self.time(row)))
            and bool(np.isnan(values).all())
            and any(map(row.text, self.columns))
        )

    def moments(self, rows: Iterable[Row], cells: Cells) -> Iterator[Moment]:
        last = max([*self.columns, *self.other_columns.values()], default=0)
        for row in rows:
            self._whole(row, last)
            values = cells.values(row, self.columns) if self.columns else np.zeros(0)
            if self._gives_units(row, values):
                continue
            values[[at for i, at in self._flags.items() if not cells.is_good(row.cell(i))]] = np.nan
            others = {s: self._other(cells, s, row, i) for s, i in self.other_columns.items()}
            if not self._is_good(cells, row):
                values[:], others = np.nan, {}
            yield Moment(row.number, self.time(row), values, others)
