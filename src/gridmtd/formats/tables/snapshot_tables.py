"""Snapshots of meter readings: one row each, streamed in batches."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.errors import InputError
from gridmtd.formats.tables.reader import Row, Table, column_key, is_remark, open_table
from gridmtd.formats.tables.sheets import Cell, TableSource
from gridmtd.model.grid import Grid
from gridmtd.model.meters import meter_slot
from gridmtd.model.readings import Batch

_METER = re.compile(r"(bus|from|to)\s*:", re.IGNORECASE)
_BATCH_CELLS = 250_000


class Readings:
    """`slot` has the meter of each column of values; iterating gives the batches."""

    def __init__(self, grid: Grid, table: Table) -> None:
        self._table = table
        columns: dict[int, int] = {}
        for index, heading in enumerate(table.headings):
            if column_key(heading) == "time" or is_remark(column_key(heading)):
                continue
            with Row(table, table.header_row, []).blaming(index):
                if columns.setdefault(meter_slot(grid, heading), index) != index:
                    raise InputError("this meter has two columns; keep one")
        self.slot: Ints = np.array(list(columns), dtype=np.int64)
        self._columns = list(columns.values())

    def __iter__(self) -> Iterator[Batch]:
        rows = iter(self._table)
        while batch := list(islice(rows, _BATCH_CELLS // len(self._columns) + 1)):
            values = np.array([self._values(row) for row in batch])
            yield Batch([row.number for row in batch], [row.text("time") for row in batch], values)

    def _values(self, row: Row) -> Floats:
        table = self._table
        if table.is_text and len(row.cells) <= self._columns[-1]:
            raise table.error(
                row.number,
                len(row.cells),
                "the row ends early; is the file cut short? A meter that is out has an empty cell",
            )
        if table.mark == ".":  # the usual case: nothing but plain decimals
            try:
                cells = [row.cells[index] for index in self._columns]
                values = np.array(cells, dtype=float)
                if np.isfinite(values).all():
                    return values
            except (ValueError, IndexError):
                pass
        return np.array([row.optional(index) for index in self._columns], dtype=float)


@contextmanager
def open_readings(grid: Grid, source: TableSource) -> Iterator[Readings]:
    """Open a table with a column for each meter."""

    def score(cells: list[Cell]) -> int:
        return sum(isinstance(cell, str) and bool(_METER.match(cell)) for cell in cells)

    with open_table(source, score, "meter names such as bus:4, from:7 or to:7") as table:
        yield Readings(grid, table)
