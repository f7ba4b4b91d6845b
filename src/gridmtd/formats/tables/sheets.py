"""The raw rows of a delimited text file, a workbook or a data frame, as a stream."""

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from gridmtd.errors import InputError
from gridmtd.formats.tables.cells import Cell, Rows, Sheet, UnendedLine, as_cell
from gridmtd.formats.tables.workbooks import workbook_sheets
from gridmtd.formats.text import encoding_of, opened

if TYPE_CHECKING:
    from pandas import DataFrame

TableSource: TypeAlias = "str | os.PathLike[str] | DataFrame"


DELIMITERS = ",;\t|"
_FRAME_CELLS = 100_000
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


def is_frame(source: object) -> bool:
    return hasattr(source, "itertuples")


def is_table(source: object) -> bool:
    return isinstance(source, str | os.PathLike) or is_frame(source)


@contextmanager
def open_sheets(source: TableSource) -> Iterator[list[Sheet]]:
    """The candidate tables in a source. A file's format is detected from its content."""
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
            yield workbook_sheets(path, stream)
        else:
            with io.TextIOWrapper(stream, encoding_of(stream), "replace", newline="") as text:
                declared = _SEPARATOR_LINE.fullmatch(text.readline(20))
                delimiters = declared[1] if declared else DELIMITERS
                yield [Sheet(partial(_text_rows, path, text, d), delimiter=d) for d in delimiters]


def _text_rows(path: Path, text: io.TextIOWrapper, delimiter: str) -> Rows:
    text.seek(0)
    yield from split_rows(str(path), text, delimiter)


def split_rows(path: str, text: Iterable[str], delimiter: str) -> Rows:
    line, is_ended = 1, True

    def lines() -> Iterator[str]:
        nonlocal is_ended
        for each in text:
            is_ended = each.endswith(("\n", "\r"))
            yield each

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if reader.line_num > line and any(
                c.count(delimiter) > c.count("\n") > 0 for c in cells
            ):
                raise csv.Error("a quotation mark is not closed on its line")
            yield line, _trimmed(cells, is_ended)
            line = reader.line_num + 1
    except (csv.Error, UnicodeError) as error:
        raise InputError(f"{path}, row {line}: {error}; save it again as CSV") from None


def _trimmed(cells: list[str], is_ended: bool) -> list[Cell]:
    cells = list(map(str.strip, cells))
    if not "".join(cells).isprintable():
        cells = [cell.strip("\ufeff\u200b\x1a") for cell in cells]
    return cast(list[Cell], cells) if is_ended else UnendedLine(cells)


def live_rows(label: str, lines: Iterator[str], delimiter: str, header_row: int) -> Rows:
    """From the header on. Each later line is split alone, so a stray quote cannot spoil the next.

    A line that cannot be split is one cell.
    """
    _, header = next(split_rows(label, lines, delimiter))
    yield header_row, header
    first = header_row + 1 + sum(str(cell).count("\n") for cell in header)
    for number, line in enumerate(lines, start=first):
        if '"' not in line:  # the usual case, and quick
            yield number, _trimmed(line.split(delimiter), line.endswith(("\n", "\r")))
            continue
        try:
            yield number, next(split_rows(label, [line], delimiter))[1]
        except InputError:
            yield number, [line]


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
