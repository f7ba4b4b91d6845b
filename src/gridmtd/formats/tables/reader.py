"""The one reader behind every table that users give us: finds the header, and names faults."""

import os
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Any, TypeAlias

from gridmtd.errors import InputError, listed
from gridmtd.formats.tables.cells import Cell, Rows, Sheet
from gridmtd.formats.tables.numbers import is_ambiguous, parse_number, shows_decimal_mark
from gridmtd.formats.tables.sheets import (
    DELIMITERS,
    TableSource,
    live_rows,
    open_sheets,
    split_rows,
)

_HEADER_WITHIN = 100  # rows
_LOOK_AHEAD = 50_000  # cells from which the decimal mark is inferred
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|average|mean):?", re.IGNORECASE)
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SURE_AFTER = 10  # rows of a live stream, if they have shown a mark; another is then a garbled cell

Screen: TypeAlias = Callable[["Table", Iterator["Row"]], Iterator["Row"]]


class NoHeaderError(InputError):
    """No row of the file is the header that was looked for."""


def column_key(heading: Cell) -> str:
    """A heading in normal form, so that 'Sigma (MW)' and 'sigma_mw' are one column."""
    return re.sub(r"[\W_]+", "_", str(heading).casefold()).strip("_")


def cell_text(cell: Cell) -> str:
    """A cell as text, without the apostrophe that keeps a name from being taken for a formula."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return cell[1:] if cell[:1] == "'" and cell[1:].startswith(FORMULA_STARTS) else cell


class Table:
    """A header, and the rows below it as a stream. Empty rows are skipped.

    The decimal `mark` is inferred from the first `_LOOK_AHEAD` cells, which a file buffers in
    `ahead`. A `live` stream buffers one row, and revises the mark as further rows arrive. A
    `screen` takes rows out before any of that.
    """

    def __init__(
        self,
        label: str,
        sheet: Sheet,
        header_row: int,
        live: bool = False,
        screen: Screen | None = None,
    ) -> None:
        self.label = f"{label}, sheet {sheet.title!r}" if sheet.title else label
        self.is_text = bool(sheet.delimiter)
        rows: Iterator[Row] = (
            Row(self, number, cells) for number, cells in _data_rows(sheet.rows())
        )
        self.header = next(row for row in rows if row.number == header_row)
        self.headings = list(map(cell_text, self.header.cells))
        self._unnamed = [index for index, heading in enumerate(self.headings) if not heading]
        rows = screen(self, rows) if screen else rows
        self._is_live, self._learnt = live, 0
        self._marks: set[str] = set()
        self.mark = "," if sheet.delimiter == ";" else "."  # '' where the cells differ
        # The row and cell of the first ambiguous number that a live stream has read by this mark.
        self._relied_on: tuple[int, Cell] | None = None
        self._rows_to_learn = _LOOK_AHEAD // len(self.headings) + 1
        self._rest = chain(map(self._learn_mark, islice(rows, self._rows_to_learn)), rows)
        self.ahead = deque(islice(self._rest, 1 if live else self._rows_to_learn))
        if not live:
            self._rows_to_learn = 0  # the mark is final, even if the file had fewer rows
        if not self.ahead:
            raise InputError(f"{self.label} has a header and no rows; add them")
        self.columns: dict[str, int] = {}
        for index, heading in enumerate(self.headings):
            self.columns.setdefault(column_key(heading), index)

    def _learn_mark(self, row: "Row") -> "Row":
        self._rows_to_learn, self._learnt = self._rows_to_learn - 1, self._learnt + 1
        if self._is_live and self._marks and (self._relied_on or self._learnt > _SURE_AFTER):
            return row
        self._marks |= {m for m in {".", ","} - self._marks if shows_decimal_mark(row.cells, m)}
        mark = self.mark if not self._marks else min(self._marks) if len(self._marks) == 1 else ""
        if mark != self.mark and self._relied_on:
            number, cell = self._relied_on
            problem = (
                f"this row marks decimals differently, so {cell!r} in row {number} may have meant "
                "thousands; write all numbers with one decimal mark, and no mark for thousands"
            )
            raise row.error(None, problem)
        self.mark = mark
        return row

    def find_mark(self) -> bool:
        """Read ahead until a row shows the decimal mark. True only if this call found it."""
        unknown = not self._marks
        while self._rows_to_learn and not self._marks and (row := next(self._rest, None)):
            self.ahead.append(row)
        return unknown and bool(self._marks)

    def peek_rows(self) -> Iterator["Row"]:
        """The rows in `ahead`, and then further rows, which are added to it and not consumed."""
        yield from list(self.ahead)
        for row in self._rest:
            self.ahead.append(row)
            yield row

    def drop_first_row(self) -> None:
        """Discard a row that continues the header, such as a row of units."""
        self.ahead.popleft()
        self.ahead.extend(islice(self._rest, 0 if self.ahead else 1))

    def __iter__(self) -> Iterator["Row"]:
        while row := self.ahead.popleft() if self.ahead else next(self._rest, None):
            if error := self.stray_cell(row) or self.summary(row):
                raise error
            if self._rows_to_learn and self.mark and not self._relied_on:
                by_mark = (c for c in row.cells if is_ambiguous(c) and self.mark in cell_text(c))
                self._relied_on = next(((row.number, cell) for cell in by_mark), None)
            yield row

    def stray_cell(self, row: "Row") -> InputError | None:
        """The error for a row that has a value under no heading."""
        cells = row.cells
        for index in (*self._unnamed, *range(len(self.headings), len(cells))):
            if 0 < index < len(cells) and cells[index] != "":
                return row.error(
                    index,
                    f"{row.text(index)!r} has no heading above it; if commas mark decimals here, "
                    "separate the columns with semicolons",
                )
        return None

    def summary(self, row: "Row") -> InputError | None:
        """The error for a row of totals."""
        if isinstance(first := row.cells[0], str) and _SUMMARY.fullmatch(first):
            return row.error(0, f"{first!r} is a summary, not data; remove the row")
        return None

    def refuse_duplicate_column(self, index: int) -> None:
        if self.columns[column_key(self.headings[index])] != index:
            raise self.header.error(index, "this column is there twice; keep one")

    def error(self, row: int, column: int | None, problem: object) -> InputError:
        """An error at a row, and at a column if there is one to blame."""
        place = f"{self.label}, row {row}"
        if column is not None:
            heading = self.headings[column] if column < len(self.headings) else ""
            place += f", column {column + 1}" + (f" ({heading})" if heading else "")
        about = (problem.element, problem.ids) if isinstance(problem, InputError) else ("", ())
        return InputError(f"{place}: {problem}", *about)


@dataclass(slots=True)
class Row:
    table: Table
    number: int
    cells: list[Cell]

    def cell(self, column: str | int) -> Cell:
        index = self.table.columns.get(column) if isinstance(column, str) else column
        return "" if index is None or index >= len(self.cells) else self.cells[index]

    def text(self, column: str | int) -> str:
        return cell_text(self.cell(column))

    def optional(self, column: str | int) -> float | None:
        """The number in a cell; None where the cell is empty or the column is absent."""
        return None if self.cell(column) == "" else self.required(column)

    def required(self, column: str | int) -> float:
        return self._number(column, self.table.mark)

    def whole(self, column: str) -> int:
        if not (number := self._number(column, mark="")).is_integer():
            raise self.error(column, f"{number} is not a whole number")
        return int(number)

    def _number(self, column: str | int, mark: str) -> float:
        if (cell := self.cell(column)) == "":
            raise self.error(column, "the cell is empty; give it a number")
        with self.blaming(column):
            return parse_number(cell, mark)

    def refuse_duplicate(
        self, column: str | None, what: str, key: Any, first_rows: dict[Any, int]
    ) -> None:
        """Record this row under `key` in `first_rows`, and raise if an earlier row is there."""
        if first_rows.setdefault(key, self.number) != self.number:
            raise self.error(column, f"{what} is also in row {first_rows[key]}; keep one")

    def error(self, column: str | int | None, problem: object) -> InputError:
        index = self.table.columns.get(column) if isinstance(column, str) else column
        return self.table.error(self.number, index, problem)

    @contextmanager
    def blaming(self, column: str | int | None) -> Iterator[None]:
        """Turn a `ValueError` in the block into an error that names this row and the column."""
        try:
            yield
        except ValueError as error:
            raise self.error(column, error) from None


@contextmanager
def open_table(
    source: TableSource,
    header_score: Callable[[list[Cell]], int],
    wanted: str,
    screen: Screen | None = None,
) -> Iterator[Table]:
    """Open a table whose header is the first row with the top score, which must be above 0."""
    label = os.fspath(source) if isinstance(source, str | os.PathLike) else "the data frame"
    with open_sheets(source) as sheets:
        found, faults = [], []
        for sheet in sheets:
            try:
                if (best := _best_header(sheet, header_score))[0] > 0:
                    found.append((*best, sheet))
            except InputError as fault:
                if sheet.title:
                    raise
                faults.append(fault)  # text that is split at the wrong delimiter can fail too
        if not found:
            raise (faults or [NoHeaderError(f"{label}: no header row with {wanted}; add one")])[0]
        if len(titles := [sheet.title for _, _, sheet in found if sheet.title]) > 1:
            raise InputError(f"{label}: sheets {listed(titles)} each have {wanted}; keep one")
        _, row, sheet = max(found, key=lambda entry: entry[0])
        yield Table(label, sheet, row, screen=screen)


def live_table(
    label: str,
    lines: Iterator[str],
    header_score: Callable[[list[Cell]], int],
    wanted: str,
    screen: Screen,
) -> Table:
    """Open a table that arrives a line at a time. Its header is the first row to score above 0."""
    for number, line in enumerate(islice(lines, _HEADER_WITHIN), start=1):
        scores = {
            d: header_score(next(split_rows(label, [line], d), (0, []))[1]) for d in DELIMITERS
        }
        if max(scores.values()) > 0:
            delimiter = max(scores, key=scores.__getitem__)
            rows = partial(live_rows, label, chain([line], lines), delimiter, number)
            return Table(label, Sheet(rows, delimiter=delimiter), number, live=True, screen=screen)
    raise NoHeaderError(f"{label}: no header row with {wanted}; add one")


@contextmanager
def open_columns(
    source: TableSource,
    required: Sequence[str],
    optional: Sequence[str] = (),
    any_other: bool = False,
) -> Iterator[Table]:
    """Open a table with known columns. Unless `any_other`, a misspelt column is an error."""
    known = [*required, *optional]

    def score(cells: list[Cell]) -> int:
        keys = set(map(column_key, cells))
        return len(keys.intersection(known)) if keys.issuperset(required) else 0

    wanted = f"the column{'s' * (len(required) > 1)} {', '.join(required)}"
    with open_table(
        source, score, wanted if required else f"any of {', '.join(optional)}"
    ) as table:
        for index, key in enumerate(map(column_key, table.headings)):
            if key in known:
                table.refuse_duplicate_column(index)
            elif not (any_other or is_remark(key)):
                raise table.header.error(
                    index,
                    f"unknown column; use {', '.join(known)}, "
                    "and head any remarks with name, note or comment",
                )
        yield table


def is_remark(key: str) -> bool:
    """Whether a column holds notes for people, and so is ignored."""
    return key.startswith(("note", "comment", "remark", "description")) or key in ("", "name")


def headerless_cells(source: TableSource) -> Iterator[tuple[int, str]]:
    """Every cell of a plain list, with its row number."""
    with open_sheets(source) as sheets:
        sheet = max(sheets, key=lambda each: max((len(c) for _, c in each.rows()), default=0))
        for number, cells in _data_rows(sheet.rows()):
            yield from ((number, cell_text(cell)) for cell in cells if cell != "")


def _data_rows(rows: Rows) -> Rows:
    for number, cells in rows:
        first = next((cell for cell in cells if cell != ""), None)
        if first is not None and not str(first).startswith("# "):
            yield number, cells


def _best_header(sheet: Sheet, header_score: Callable[[list[Cell]], int]) -> tuple[int, int]:
    """The score and the number of the row that is most like the header."""
    best = (0, 0)
    for number, cells in islice(_data_rows(sheet.rows()), _HEADER_WITHIN):
        if (score := header_score(cells)) > best[0]:
            best = (score, number)
        if best[0] and len(cells) > 100 and (best[1] != number or 2 * score > len(cells)):
            break  # a wide table's rows are slow to score
    return best
