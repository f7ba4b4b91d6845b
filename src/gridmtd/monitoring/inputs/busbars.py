"""Injection meters on busbars that closed switches join into one node of the model."""

from collections.abc import Iterator
from dataclasses import replace

from gridmtd.errors import InputError
from gridmtd.model.busbar_sums import BusbarSums
from gridmtd.model.grid import Grid
from gridmtd.model.readings import Batch, Readings


class SummedBusbars:
    """Readings in which each node has one injection, as `BusbarSums` has them."""

    def __init__(self, grid: Grid, readings: Readings) -> None:
        self._readings, self.status_rows = readings, readings.status_rows
        sums = BusbarSums.of(grid, readings.points)
        self._kept, self._sums, self._notices = sums.kept, sums.sums, sums.notices
        if not self._kept.any():
            raise InputError(f"no reading can be used. {self._notices[0]}")
        self.points = sums.points

    @property
    def notices(self) -> list[str]:
        return [*self._notices, *self._readings.notices]

    def __iter__(self) -> Iterator[Batch]:
        return map(self.summed, self._readings)

    def summed(self, batch: Batch) -> Batch:
        """A sum is blank wherever one of its terms is."""
        if self._kept.all():
            return batch
        values, held = batch.values.copy(), batch.held.copy()
        for columns in self._sums:
            values[:, columns[0]] = values[:, columns].sum(axis=1)
            held[:, columns[0]] = held[:, columns].all(axis=1)
        return replace(batch, values=values[:, self._kept], held=held[:, self._kept])
