"""Takes rows of the wrong shape out of delimited readings, before anything is learnt of them."""

import re
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import cast

from gridmtd.errors import InputError
from gridmtd.formats.tables.cells import Cell, UnendedLine
from gridmtd.formats.tables.headings import long_columns, time_columns, unaccented_key
from gridmtd.formats.tables.numbers import is_number
from gridmtd.formats.tables.passed_rows import PassedRows, RowFault
from gridmtd.formats.tables.reader import Row, Table, cell_text, column_key, is_remark
from gridmtd.formats.tables.tags import Listing, Tags

_USUAL_AFTER = 10  # rows, which then show what a whole row looks like
_ENOUGH_DECIMALS = 4  # so that to lose the rest would not matter
_MOST_TAGS = 10_000  # whose last cells are kept
# A file with more faulty rows than both of these has a fault of its form, which the user must mend.
_FEW_FAULTS, _FAULTY_SHARE = 3, 0.1
_DIGIT = re.compile(r"\d")
_DECIMALS = re.compile(r"[-+]?\d*[.,](\d*)")
_PADDED = re.compile(r"[-+]?\d*[.,]\d+0")
_ENDS_EARLY = "the row ends early; is it cut short? A meter that is out has an empty cell"


def screened_rows(
    tags: Tags, passed: PassedRows, table: Table, rows: Iterator[Row]
) -> Iterator[Row]:
    return _RowScreen(tags, passed, table).whole_rows(rows) if table.is_text else rows


class _RowScreen:
    def __init__(self, tags: Tags, passed: PassedRows, table: Table) -> None:
        self._tags, self._passed, self._table = tags, passed, table
        self._headings = set(table.headings) - {""}
        self._long = long_columns(table.headings)
        columns = range(len(table.headings) - 1, -1, -1)
        used = (index for index in columns if self._is_signal(table.headings[index]))
        self._needed = 1 + (max(self._long) if self._long else next(used, 0))  # cells
        named = (index for index in columns if not is_remark(column_key(table.headings[index])))
        self._usual = 1 + next(named, 0)  # the fewest cells that a row has had, without remarks
        self._order: list[int] | None = None  # each column's place under a later header, or -1
        self._later_width = self._count = 0
        self._last_cells = defaultdict[Cell, deque[Cell]](partial(deque, maxlen=_USUAL_AFTER))

    def _is_signal(self, heading: str) -> bool:
        with suppress(InputError):  # as for 'bus:1 quality'
            return self._tags.find(heading) is not None
        return False

    @cached_property
    def _has_times(self) -> bool:
        return bool(time_columns(list(map(unaccented_key, self._table.headings))))

    @property
    def _ends_with_meter(self) -> bool:
        last = self._table.headings[-1]
        if self._long or self._order or not self._is_signal(last):
            return False
        return isinstance(cast(Listing, self._tags.find(last)).signal, tuple)

    def whole_rows(self, rows: Iterator[Row]) -> Iterator[Row]:
        passed = self._passed
        for row in rows:
            if fault := self._fault(row):
                passed.note(fault[0], row.number, fault[1])
            else:
                yield row
        is_many = passed.faulty > max(_FEW_FAULTS, _FAULTY_SHARE * self._count)
        if not self._count or (is_many and not passed.is_live):
            passed.raise_first_error()

    def _fault(self, row: Row) -> tuple[RowFault, InputError] | None:
        """Also puts the row's cells in the order of the first header."""
        cells = row.cells
        if (cells[0] in self._headings or cells[-1] in self._headings) and self._is_header(row):
            return RowFault.HEADER, row.error(None, self._follow_header(row))
        if self._order and (fault := self._rearrange(row, self._order)):
            return fault
        if error := self._table.stray_cell(row):
            return RowFault.LONG, error
        if not any(_DIGIT.search(str(cell)) for cell in cells):
            if not self._count and not self._long and len(cells) > 1:
                return None  # it may continue the header, as a row of units does
            if self._has_times and not self._long:
                return RowFault.GARBLED, row.error(None, "it has neither a time nor a number")
        if self._passed.is_live and (error := self._table.summary(row)):
            return RowFault.GARBLED, error
        is_unended = isinstance(cells, UnendedLine)
        is_strict = is_unended or (not self._long and self._count >= _USUAL_AFTER)
        if len(row.cells) < max(self._needed, self._usual if is_strict and self._count else 0):
            return RowFault.SHORT, row.error(len(row.cells), _ENDS_EARLY)
        tag = row.cells[self._long[0]] if self._long else ""
        if is_unended and (error := self._cut_cell(row, cells[-1], self._last_cells[tag])):
            return RowFault.SHORT, error
        if tag in self._last_cells or len(self._last_cells) < _MOST_TAGS:
            self._last_cells[tag].append(cells[-1])
        self._count, self._usual = self._count + 1, min(self._usual, len(row.cells))
        return None

    def _is_header(self, row: Row) -> bool:
        texts = [cell_text(cell) for cell in row.cells if cell != ""]
        known = sum(text in self._headings for text in texts)
        is_same = set(texts) == self._headings  # which may be numbers
        return is_same or (2 * known > len(texts) and not any(map(is_number, texts)))

    def _follow_header(self, row: Row) -> str:
        """Read later rows by this header, since a restarted export may have other columns."""
        headings, first = list(map(cell_text, row.cells)), self._table.headings
        if headings == first:
            self._order = None
            return "it is the header again"
        places = {heading: place for place, heading in enumerate(headings) if heading}
        if len(self._headings) < sum(map(bool, first)) or len(places) < sum(map(bool, headings)):
            if headings[-len(first) + 1 :] == first[1:] or headings == first[: len(headings)]:
                return "it is the header again, in part"
            problem = "this header differs from the first, and one has a heading twice; split them"
            raise row.error(None, problem)
        if headings[0] == first[0] == "":  # the index of a data frame
            places[""] = 0
        self._order = [places.get(h, -1) if h or not at else -1 for at, h in enumerate(first)]
        self._later_width = len(headings)
        self._last_cells.clear()
        if differ := len(places.keys() - {""} ^ self._headings):
            self._passed.remark(
                "columns",
                row.number,
                f"The header in row {row.number} adds or lacks columns ({differ:,}). Those "
                "that it adds are not used, and those that it lacks count as blank",
            )
        return "it is another header, which the rows after it are read by"

    def _rearrange(self, row: Row, order: list[int]) -> tuple[RowFault, InputError] | None:
        cells = row.cells
        if len(cells) <= max(order):
            return RowFault.SHORT, row.error(None, _ENDS_EARLY)
        if any(cell != "" for cell in cells[self._later_width :]):
            return RowFault.LONG, row.error(None, "it has more cells than its header")
        row.cells = [cells[place] if place >= 0 else "" for place in order]
        return None

    def _cut_cell(self, row: Row, cell: Cell, earlier: Sequence[Cell]) -> InputError | None:
        """For a last line with no line end, which a file that was typed often has too."""
        if cell == "" and self._ends_with_meter:  # which is out, whether or not it was cut off
            return None
        if not (lost := _characters_lost(str(cell), texts := list(map(str, earlier)))):
            return None
        # A writer that leaves out zeros at the end gives one number in ten a decimal less.
        is_padded = any(map(_PADDED.fullmatch, [*texts, *map(str, row.cells[:-1])]))
        may_be_whole = lost == 1 and not is_padded and _DECIMALS.fullmatch(str(cell))
        problem = f"the last line has no end, and its last cell, {cell!r}, looks cut short"
        if (self._passed.is_live or len(earlier) >= _USUAL_AFTER) and not may_be_whole:
            return row.error(None, problem)
        text = f"In row {row.number} {problem}. If it is, do not rely on that snapshot"
        self._passed.remark("cut", row.number, text)
        return None


def _characters_lost(text: str, earlier: list[str]) -> int:
    """At least, if a cell has fewer decimals than any before it or is the start of the last."""
    if not earlier or text in earlier:
        return 0
    if all(fractions := list(map(_DECIMALS.fullmatch, earlier))):
        fewest = min(_ENOUGH_DECIMALS, *(len(each[1]) for each in fractions if each))
        if own := _DECIMALS.fullmatch(text):
            return max(fewest - len(own[1]), 0)
        return fewest + 1 if text.lstrip("-+").isdecimal() or text in "-+" else 0
    last = earlier[-1]
    following = str(int(last) + 1) if last.isdecimal() and len(last) < 20 else last
    lengths = [len(each) for each in (last, following) if each.startswith(text)]
    lengths += [min(map(len, earlier))] * (":" in last)  # a time
    return max([len(text), *lengths]) - len(text)
