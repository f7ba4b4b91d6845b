"""The rows of an .xlsx workbook, as a stream."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

from gridmtd.errors import InputError
from gridmtd.formats.tables.cells import Rows, Sheet, as_cell

_FILLED_CELL = re.compile(rb"<(?:\w+:)?c(?=[\s>])(?:[^>]*?\sr=[\"']([A-Z]+))?[^>]*(?<!/)>(?!</)")
_FORMULA_RESULT = re.compile(rb"(?:</f>|<f[^>]*/>)<v>([^<]*)</v>")


def workbook_sheets(path: Path, stream: BinaryIO) -> list[Sheet]:
    from openpyxl import load_workbook

    with _reading_workbook(path):
        values, formulas = (
            load_workbook(stream, read_only=True, data_only=only) for only in (True, False)
        )
        columns, uncalculated = _inspect_xml(stream)
    rows = partial(_workbook_rows, path, columns, uncalculated)
    return [
        Sheet(partial(rows, sheet, formulas[sheet.title]), title=sheet.title)
        for sheet in values.worksheets
        if sheet.sheet_state == "visible"
    ]


def _inspect_xml(stream: BinaryIO) -> tuple[int | None, bool]:
    """The last filled column, and whether the formulas were never calculated, from the raw XML.

    A sheet may be formatted far beyond that column, which is None if cells lack their addresses.
    A program that writes formulas and does not calculate them stores 0 as every result.
    """
    from openpyxl.utils import column_index_from_string

    letters, results, placed = {b"A"}, set(), True
    with zipfile.ZipFile(stream) as book:
        for name in book.namelist():
            if "worksheets/" in name and name.endswith(".xml"):
                with book.open(name) as sheet:
                    text = b""
                    while part := sheet.read(2**22):
                        text = text[-4096:] + part
                        filled = _FILLED_CELL.findall(text)
                        letters |= {each for each in filled if each}
                        placed &= all(filled)
                        results |= set(_FORMULA_RESULT.findall(text)[:100])
        deferred = any(
            b"fullCalcOnLoad=" in book.read(n)
            for n in book.namelist()
            if n.endswith("workbook.xml")
        )
    last = max(column_index_from_string(each.decode()) for each in letters)
    return last if placed else None, deferred and results == {b"0"}


@contextmanager
def _reading_workbook(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which play no part
            yield
    except Exception as error:  # a damaged workbook fails in many ways
        raise InputError(f"{path} is not a readable .xlsx ({error}); save it again") from None


def _workbook_rows(
    path: Path, columns: int | None, uncalculated: bool, values: Any, formulas: Any
) -> Rows:
    values.reset_dimensions()  # some writers declare a size that is too small
    formulas.reset_dimensions()
    rows = enumerate(
        zip(values.iter_rows(max_col=columns), formulas.iter_rows(max_col=columns), strict=True),
        start=1,
    )
    while True:
        with _reading_workbook(path):
            batch = list(islice(rows, 64))
        if not batch:
            return
        for number, (cells, typed) in batch:
            for cell, source in zip(cells, typed, strict=True):
                unsaved = cell.value is None and cell.data_type != "str"
                if source.data_type == "f" and (unsaved or uncalculated):
                    raise InputError(
                        f"{path}, cell {source.coordinate}: the formula has no saved value; "
                        "open the workbook in a spreadsheet program and save it"
                    )
            yield number, [as_cell(cell.value) for cell in cells]
