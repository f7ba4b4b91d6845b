"""Rows of a wide table that were sent twice."""

from collections.abc import Iterable, Iterator

from gridmtd.formats.tables.layouts import TableSnapshot
from gridmtd.formats.tables.passed_rows import PassedRows, RowFault
from gridmtd.formats.tables.reader import Table

_ROWS_KEPT = 1000
_FROZEN_AFTER = 10  # copies of one row on end. The rest are kept, to be found as a frozen feed


def without_repeats(
    snapshots: Iterable[TableSnapshot], table: Table, passed: PassedRows
) -> Iterator[TableSnapshot]:
    """A row is a repeat if a recent one had the same time and the same cells.

    Unless the readings stand still while the time moves, as exact ones may when the clocks go back.
    """
    recent: dict[int, int] = {}  # the row of each hash
    last, last_cells, copies = 0, 0, 0
    for snapshot in snapshots:
        discretes = tuple(repr(value) for value, _ in snapshot.discretes.values())
        cells = hash((snapshot.values.tobytes(), discretes))
        key = hash((snapshot.time, cells))
        stands_still, last_cells = cells == last_cells and key != last, cells
        last, copies = key, copies + 1 if key == last else 0
        first = recent.setdefault(key, snapshot.row)
        if len(recent) > _ROWS_KEPT:
            del recent[next(iter(recent))]
        if first == snapshot.row or not snapshot.time or stands_still or copies > _FROZEN_AFTER:
            yield snapshot
        else:
            error = table.error(snapshot.row, None, f"it repeats row {first}")
            passed.note(RowFault.REPEATED, snapshot.row, error)
