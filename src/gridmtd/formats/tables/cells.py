"""The raw cells of any table."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date, time
from numbers import Real
from typing import TypeAlias

Cell: TypeAlias = str | float  # '' where it is empty
Rows: TypeAlias = Iterator[tuple[int, list[Cell]]]  # each with its number, as an editor shows it


class UnendedLine(list[Cell]):
    """The cells of a last line that has no line end, and so may be half written."""


@dataclass(frozen=True)
class Sheet:
    """A candidate table: one sheet of a workbook, or a text file split at one delimiter."""

    rows: Callable[[], Rows]
    title: str = ""
    delimiter: str = ""


def as_cell(value: object) -> Cell:
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else str(value).strip()
