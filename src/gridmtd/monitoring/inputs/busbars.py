"""Injection meters on busbars that closed switches join into one node of the model."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from gridmtd.arrays import Flags
from gridmtd.errors import InputError, listed
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity, Terminal
from gridmtd.model.readings import Batch, MeterPoints, Readings


class SummedBusbars:
    """Readings in which each node has one injection, under the name of its first busbar.

    The model has no flow through a closed switch, so only the sum can be tested. That needs a
    reading from each busbar with a load or a generator. A meter on the first busbar alone is taken
    to read the sum already.
    """

    def __init__(self, grid: Grid, readings: Readings) -> None:
        self._readings, self.status_rows = readings, readings.status_rows
        points, network, feeds = readings.points, grid.network, _feeds(grid)
        self._kept = np.ones(len(points), dtype=bool)
        self._sums: list[list[int]] = []
        row, sigma, unused, alone = points.row.copy(), points.sigma.copy(), [], []
        for node, columns in _injections_on_joined_busbars(grid, points):
            first, own = network.bus_row[node], points.row[columns]
            is_whole = np.isin(np.flatnonzero(feeds & (network.node_of_row == node)), own).all()
            if own.tolist() == [first]:
                alone += columns * (not is_whole)
            elif is_whole:
                self._sums.append(columns)
                self._kept[columns[1:]] = False
                row[columns[0]], sigma[columns[0]] = first, np.linalg.norm(sigma[columns])
            else:
                unused += columns
                self._kept[columns] = False

        def names(columns: list[int]) -> str:
            return listed((points.label(grid, each) for each in columns), 5)

        sums = [" + ".join(points.label(grid, c) for c in each) for each in self._sums if each[1:]]
        self._notices = [
            f"Closed switches join busbars, so these are tested as sums, each under the name of "
            f"its node's first busbar: {listed(sums, 5)}."
        ] * bool(sums)
        if unused:
            self._notices.append(
                f"Readings of {names(unused)} are not used: a closed switch joins each to a busbar "
                "whose injection is not given. Give that too."
            )
        if alone:
            self._notices.append(
                f"Each of {names(alone)} is taken as the sum for all the busbars that closed "
                "switches join to it. If it reads one busbar alone, give the others' too."
            )
        if not self._kept.any():
            raise InputError(f"no reading can be used. {self._notices[0]}")
        kept = self._kept
        tags = [points.tag(column) or "" for column in range(len(points))]
        for columns in self._sums:
            if any(tags[each] for each in columns):
                tags[columns[0]] = " + ".join(tags[c] or points.name(grid, c) for c in columns)
        self.points = MeterPoints(
            points.quantity[kept],
            points.terminal[kept],
            row[kept],
            sigma[kept],
            tuple(compress(tags, kept)),
        )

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


def _injections_on_joined_busbars(grid: Grid, points: MeterPoints) -> list[tuple[int, list[int]]]:
    """A node of several busbars with its MW meters, or with its MVAr meters, for each there is."""
    node_of_row, found = grid.network.node_of_row, defaultdict(list)
    joined = (np.bincount(node_of_row + 1)[node_of_row + 1] > 1) & (node_of_row >= 0)
    injections = np.flatnonzero(
        (points.terminal == Terminal.BUS) & (points.quantity <= Quantity.MVAR)
    )
    for column in injections[joined[points.row[injections]]].tolist():
        found[int(node_of_row[points.row[column]]), int(points.quantity[column])].append(column)
    return [(node, columns) for (node, _), columns in found.items()]


def _feeds(grid: Grid) -> Flags:
    """For each bus row, whether it has a load, a generator or a DC line, even one that is off."""
    buses, links = grid.buses, grid.dc_lines
    has_unit = np.isin(buses.id, np.r_[grid.generators.bus, links.from_bus, links.to_bus])
    return np.asarray(has_unit | (buses.load_mw != 0) | (buses.load_mvar != 0))
