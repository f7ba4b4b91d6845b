"""Which of the readings' meters are protected, and notices of those that were not read."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.errors import listed
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity, Terminal, format_meter
from gridmtd.model.readings import MeterPoints, Point


@dataclass(frozen=True)
class Protection:
    """The meters that an attacker cannot alter. `columns` are their indices in the readings."""

    columns: tuple[int, ...] = ()
    names: tuple[str, ...] = ()  # as they were given
    absent: tuple[str, ...] = ()  # of those that the readings lack

    @classmethod
    def of(cls, grid: Grid, points: MeterPoints, given: Iterable[Point]) -> Self:
        """A protected MW meter covers the MVAr meter at the same place, if there is one."""
        read = zip(
            *(each.tolist() for each in (points.quantity, points.terminal, points.row)), strict=True
        )
        column_of = {point: column for column, point in enumerate(read)}
        names = {point: format_meter(grid, *point) for point in (_on_node(grid, p) for p in given)}
        covered = [(Quantity.MVAR, *point[1:]) for point in names if point[0] == Quantity.MW]
        return cls(
            tuple(sorted({column_of[point] for point in (*names, *covered) if point in column_of})),
            tuple(names.values()),
            tuple(name for point, name in names.items() if point not in column_of),
        )


def _on_node(grid: Grid, point: Point) -> Point:
    """Joined busbars have one injection, which goes by the first of them."""
    (quantity, terminal, row), network = point, grid.network
    if terminal == Terminal.BUS and quantity <= Quantity.MVAR and network.node_of_row[row] >= 0:
        return quantity, terminal, int(network.bus_row[network.node_of_row[row]])
    return point


class BlankProtectedMeters:
    """Takes note of each snapshot's readings, and then gives notices."""

    def __init__(self, grid: Grid, points: MeterPoints, protection: Protection, ac: bool) -> None:
        self._grid, self._points, self._absent = grid, points, protection.absent
        columns = np.array(protection.columns, dtype=np.int64)
        self._columns = columns[ac | (points.quantity[columns] == Quantity.MW)]
        self._blanks = np.zeros(len(self._columns), dtype=np.int64)
        self._snapshots = self._with_blanks = 0

    def note(self, values: Floats, wild: Collection[int]) -> None:
        """The `wild` meters were read, and then taken out."""
        if self._columns.size:
            blank = np.isnan(values[self._columns])
            if wild:
                blank &= ~np.isin(self._columns, list(wild))
            self._blanks += blank
            self._snapshots += 1
            self._with_blanks += bool(blank.any())

    def notices(self) -> list[str]:
        notices = [
            f"The readings lack the protected meter {listed(self._absent, 5)}, so less can be "
            "vouched for than was planned. Add it to the readings."
        ] * bool(self._absent)
        if self._with_blanks:
            order = np.argsort(-self._blanks, kind="stable")[: np.count_nonzero(self._blanks)]
            counts = (
                f"{self._points.label(self._grid, self._columns[i])} ({self._blanks[i]:,})"
                for i in order
            )
            notices.append(
                f"A protected meter is blank in {self._with_blanks:,} of {self._snapshots:,} "
                f"snapshots, and vouches for nothing then: {listed(counts, 5)}. Find out why, "
                "since an attacker who cannot alter a meter may silence it."
            )
        return notices
