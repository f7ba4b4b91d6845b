"""Which of the readings' meters are protected, and notices of those that were not read."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from gridmtd.arrays import Floats, Ints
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


@dataclass(eq=False)
class BlankProtectedMeters:
    """Takes note of each snapshot's readings, and then gives notices."""

    columns: Ints  # of the protected meters that the model uses
    blanks: Ints  # how often each was blank
    snapshots: int = 0
    with_blanks: int = 0

    @classmethod
    def of(cls, points: MeterPoints, protection: Protection, ac: bool) -> Self:
        columns = np.array(protection.columns, dtype=np.int64)
        columns = columns[ac | (points.quantity[columns] == Quantity.MW)]
        return cls(columns, np.zeros_like(columns))

    def note(self, values: Floats, wild: Collection[int]) -> None:
        """The `wild` meters were read, and then taken out."""
        if self.columns.size:
            blank = np.isnan(values[self.columns])
            if wild:
                blank &= ~np.isin(self.columns, list(wild))
            self.blanks += blank
            self.snapshots += 1
            self.with_blanks += bool(blank.any())

    def notices(self, grid: Grid, points: MeterPoints, protection: Protection) -> list[str]:
        notices = [
            f"The readings lack the protected meter {listed(protection.absent, 5)}, so less can be "
            "vouched for than was planned. Add it to the readings."
        ] * bool(protection.absent)
        if self.with_blanks:
            order = np.argsort(-self.blanks, kind="stable")[: np.count_nonzero(self.blanks)]
            counts = (f"{points.label(grid, self.columns[i])} ({self.blanks[i]:,})" for i in order)
            notices.append(
                f"A protected meter is blank in {self.with_blanks:,} of {self.snapshots:,} "
                f"snapshots, and vouches for nothing then: {listed(counts, 5)}. Find out why, "
                "since an attacker who cannot alter a meter may silence it."
            )
        return notices
