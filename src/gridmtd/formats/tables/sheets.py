"""The raw rows of a delimited text file, a workbook or a data frame, as a stream."""

import csv
import io
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, time
from functools import partial
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, TypeAlias, cast

import numpy as np

from gridmtd.errors import InputError
from gridmtd.formats.text import encoding_of, opened

if TYPE_CHECKING:
    from pandas import DataFrame

TableSource: TypeAlias = "str | os.PathLike[str] | DataFrame"
Cell: TypeAlias = str | float  # '' where it is empty
Rows: TypeAlias = Iterator[tuple[int, list[Cell]]]  # each with its number, as an editor shows it

DELIMITERS = ",;\t|"
_FRAME_CELLS = 100_000
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


@dataclass(frozen=True)
class Sheet:
    """One way to see a source: a sheet of a workbook, or text split at one delimiter."""

    rows: Callable[[], Rows]
    title: str = ""
    delimiter: str = ""


def is_frame(source: object) -> bool:
    return hasattr(source, "itertuples")


def is_table(source: object) -> bool:
    return isinstance(source, str | os.PathLike) or is_frame(source)


@contextmanager
def open_sheets(source: TableSource) -> Iterator[list[Sheet]]:
    """Every way to see a source. The file's content, not its name, says what it is."""
    if not isinstance(source, str | os.PathLike):
        yield [Sheet(partial(_frame_rows, source))]
        return
    path = Path(source)
    with opened(path, any_size=True) as stream:
        signature = stream.read(4)
        stream.seek(0)
        if signature == b"\xd0\xcf\x11\xe0":
            raise InputError(f"{path} is an old or encrypted Excel file; save it as .xlsx or CSV")
        if signature == b"PK\x03\x04":
            yield _workbook_sheets(path, stream)
        else:
            with io.TextIOWrapper(stream, encoding_of(stream), "replace", newline="") as text:
                declared = _SEPARATOR_LINE.fullmatch(text.readline(20))
                delimiters = declared[1] if declared else DELIMITERS
                yield [Sheet(partial(_text_rows, path, text, d), delimiter=d) for d in delimiters]


def _text_rows(path: Path, text: io.TextIOWrapper, delimiter: str) -> Rows:
    text.seek(0)
    yield from split_rows(str(path), text, delimiter)


def split_rows(path: str, text: Iterable[str], delimiter: str) -> Rows:
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(
                c.count(delimiter) > c.count("\n") > 0 for c in cells
            ):
                raise csv.Error("a quotation mark is not closed on its line")
            cells = list(map(str.strip, cells))
            if not "".join(cells).isprintable():
                cells = [cell.strip("\ufeff\u200b\x1a") for cell in cells]
            yield line, cast(list[Cell], cells)
            line = reader.line_num + 1
    except (csv.Error, UnicodeError) as error:
        raise InputError(f"{path}, row {line}: {error}; save it again as CSV") from None


def _workbook_sheets(path: Path, stream: BinaryIO) -> list[Sheet]:
    from openpyxl import load_workbook

    with _reading_workbook(path):
        values, formulas = (
            load_workbook(stream, read_only=True, data_only=only) for only in (True, False)
        )
    return [
        Sheet(partial(_workbook_rows, path, sheet, formulas[sheet.title]), title=sheet.title)
        for sheet in values.worksheets
        if sheet.sheet_state == "visible"
    ]


@contextmanager
def _reading_workbook(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which play no part
            yield
    except Exception as error:  # a damaged workbook fails in many ways
        raise InputError(f"{path} is not a readable .xlsx ({error}); save it again") from None


def _workbook_rows(path: Path, values: Any, formulas: Any) -> Rows:
    values.reset_dimensions()  # some writers declare a size that is too small
    formulas.reset_dimensions()
    rows = enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), start=1)
    while True:
        with _reading_workbook(path):
            batch = list(islice(rows, 64))
        if not batch:
            return
        for number, (cells, typed) in batch:
            for cell, source in zip(cells, typed, strict=True):
                if cell.value is None and source.data_type == "f" and cell.data_type != "str":
                    raise InputError(
                        f"{path}, cell {source.coordinate}: the formula has no saved value; "
                        "open the workbook in a spreadsheet program and save it"
                    )
            yield number, [as_cell(cell.value) for cell in cells]


def _frame_rows(frame: "DataFrame") -> Rows:
    if frame.index.name is not None and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    yield 1, [str(name) for name in frame.columns]
    start, size = 0, 1  # in growing parts, since a row or two may be all that is wanted
    while len(part := frame.iloc[start : start + size]):
        rows = np.where(part.isna(), "", part.to_numpy(dtype=object)).tolist()
        for number, values in enumerate(rows, start=start + 2):
            yield number, [value if type(value) is float else as_cell(value) for value in values]
        start, size = start + size, min(4 * size, _FRAME_CELLS // (frame.shape[1] + 1) + 1)


def as_cell(value: object) -> Cell:
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else str(value).strip()
