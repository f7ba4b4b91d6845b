"""The cells of a historian's export: values that may be missing or flagged as bad."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.errors import listed
from gridmtd.formats.tables.cells import Cell
from gridmtd.formats.tables.numbers import AmbiguousNumberError, parse_number
from gridmtd.formats.tables.quality_codes import QualityCodes
from gridmtd.formats.tables.reader import Row, cell_text

OVERFLOW = 1e9  # no meter reads as much, so it is a sentinel or a register that ran over
_KINDS_KEPT = 50  # of text in place of a number, for the notice


class ValueReader:
    """Reads meter values, and counts the bad ones that it treats as missing measurements."""

    def __init__(self) -> None:
        self._missing = Counter[str]()

    def is_good(self, codes: QualityCodes, quality: Cell, count: int = 1) -> bool:
        if not (good := codes.is_good(quality, count)):
            self._count(f"quality {cell_text(quality)}", count)
        return good

    def value(self, row: Row, column: int) -> float:
        """The number in a cell, or NaN. An ambiguous number, such as 1,100, is an error."""
        if (cell := row.cell(column)) == "":
            return math.nan
        try:
            return parse_number(cell, row.table.mark)
        except AmbiguousNumberError as error:
            if row.table.find_mark():
                return self.value(row, column)
            raise row.error(column, error) from None
        except ValueError:
            self._count(cell_text(cell))
            return math.nan

    def values(self, row: Row, columns: Sequence[int]) -> Floats:
        if row.table.mark == "." and len(row.cells) > columns[-1]:  # the usual case, and quick
            cells = row.cells
            try:
                return np.array([cells[i] if cells[i] != "" else "nan" for i in columns], float)
            except ValueError:
                pass
        return np.array([self.value(row, column) for column in columns])

    def without_overflows(self, values: Floats) -> Floats:
        if (over := abs(values) >= OVERFLOW).any():
            self._count("overflow", int(over.sum()))
        return np.where(over, np.nan, values)

    def _count(self, text: str, times: int = 1) -> None:
        kind = text[:30]
        self._missing[
            kind if kind in self._missing or len(self._missing) < _KINDS_KEPT else "other"
        ] += times

    def notices(self) -> list[str]:
        kinds = listed((f"{text!r} ({count:,})" for text, count in self._missing.most_common()), 5)
        return [f"These count as a meter that is out: {kinds}."] if self._missing else []
