"""Writing tables as CSV, TSV and xlsx, in which users' text stays text."""

import csv
import io
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gridmtd.errors import InputError
from gridmtd.formats.atomic import atomic_file
from gridmtd.formats.tables.reader import FORMULA_STARTS
from gridmtd.model.result import AddRows, Records, columns_of

TABLE_ENDINGS = (".csv", ".tsv", ".xlsx")
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384


def write_tables(
    path: str | os.PathLike[str], tables: Mapping[str, Records], *, private: bool = False
) -> None:
    """Write a sheet for each table, or the first table alone as delimited text."""
    with _writer(Path(path), private) as start_table:
        for title, records in list(tables.items())[: None if _is_workbook(path) else 1]:
            columns = columns_of(records)
            add = start_table(title)
            add([columns])
            add([record.get(column) for column in columns] for record in records)


@contextmanager
def row_writer(path: str | os.PathLike[str], title: str, *, private: bool) -> Iterator[AddRows]:
    """Write one table a few rows at a time. The file appears when the block ends."""
    with _writer(Path(path), private) as start_table:
        yield start_table(title)


def _is_workbook(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() == ".xlsx"


@contextmanager
def _writer(path: Path, private: bool) -> Iterator[Callable[[str], AddRows]]:
    with atomic_file(path, private=private) as stream:
        if _is_workbook(path):
            from openpyxl import Workbook

            book = Workbook(write_only=True)
            try:
                yield lambda title: _SheetWriter(book.create_sheet(title))
            finally:
                book.save(stream)  # which also removes the sheets' temporary files
        else:
            text = io.TextIOWrapper(stream, "utf-8", newline="")
            writer = csv.writer(text, delimiter="\t" if path.suffix.lower() == ".tsv" else ",")
            try:
                yield lambda _: lambda rows: writer.writerows(map(_text_cell, r) for r in rows)
            finally:
                text.detach()


def _flat(value: object) -> object:
    return " ".join(map(str, value)) if isinstance(value, list | tuple) else value


def _text_cell(value: object) -> object:
    value = _flat(value)
    return f"'{value}" if isinstance(value, str) and value.startswith(FORMULA_STARTS) else value


class _SheetWriter:
    def __init__(self, sheet: Any) -> None:
        self._sheet, self._rows = sheet, 0

    def __call__(self, rows: Iterable[Sequence[object]]) -> None:
        from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

        def typed(value: object) -> object:
            if not isinstance(value, str):
                return value
            cell = WriteOnlyCell(self._sheet, ILLEGAL_CHARACTERS_RE.sub(" ", value))
            cell.data_type = "s"  # never a formula
            return cell

        for row in rows:
            self._rows += 1
            if self._rows > _SHEET_ROWS or len(row) > _SHEET_COLUMNS:
                raise InputError("the table is too large for a worksheet; write it as .csv")
            self._sheet.append([typed(_flat(value)) for value in row])
