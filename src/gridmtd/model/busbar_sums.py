"""Which injection meters add up to that of a node, where closed switches join several busbars."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Self

import numpy as np

from gridmtd.arrays import Flags
from gridmtd.errors import listed
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity, Terminal
from gridmtd.model.readings import MeterPoints


@dataclass(frozen=True, eq=False)
class BusbarSums:
    """Meters go by their index in the `given` points.

    The model has no flow through a closed switch, so only a node's sum can be used. That needs a
    meter on each busbar with a load or a generator. One on the first busbar alone is taken to read
    the sum already.
    """

    grid: Grid
    given: MeterPoints
    sums: list[list[int]]
    unused: list[int]  # since a term of their sum is not metered
    alone: list[int]  # that are taken as sums, though another busbar has a load or a generator

    @classmethod
    def of(cls, grid: Grid, points: MeterPoints) -> Self:
        network, feeds, found = grid.network, _feeds(grid), cls(grid, points, [], [], [])
        for node, columns in _injections_on_joined_busbars(grid, points):
            own = points.row[columns]
            is_whole = np.isin(np.flatnonzero(feeds & (network.node_of_row == node)), own).all()
            if own.tolist() == [network.bus_row[node]]:
                found.alone.extend(columns * (not is_whole))
            elif is_whole:
                found.sums.append(columns)
            else:
                found.unused.extend(columns)
        return found

    @property
    def kept(self) -> Flags:
        """The meters that remain. The first of each sum stands for it."""
        dropped = [*self.unused, *(column for each in self.sums for column in each[1:])]
        return ~np.isin(np.arange(len(self.given)), dropped)

    @property
    def points(self) -> MeterPoints:
        """With one injection for each node, under the name of its first busbar."""
        given, network, kept = self.given, self.grid.network, self.kept
        row, sigma = given.row.copy(), given.sigma.copy()
        tags = [given.tag(column) or "" for column in range(len(given))]
        scale, offset = np.full(len(given), given.scale), np.full(len(given), given.offset)
        for columns in self.sums:
            first = columns[0]
            row[first] = network.bus_row[network.node_of_row[row[first]]]
            sigma[first] = np.linalg.norm(sigma[columns])
            scale[first], offset[first] = scale[columns].sum(), offset[columns].sum()
            if any(tags[each] for each in columns):
                tags[first] = " + ".join(tags[c] or given.name(self.grid, c) for c in columns)
        own_tags = tuple(tags[column] for column in np.flatnonzero(kept).tolist())
        return MeterPoints(
            given.quantity[kept],
            given.terminal[kept],
            row[kept],
            sigma[kept],
            own_tags,
            scale[kept],
            offset[kept],
        )

    @property
    def notices(self) -> list[str]:
        def labels(columns: list[int]) -> list[str]:
            return [self.given.label(self.grid, each) for each in columns]

        sums = [" + ".join(labels(each)) for each in self.sums if each[1:]]
        notices = [
            f"Closed switches join busbars, so these are tested as sums, each under the name of "
            f"its node's first busbar: {listed(sums, 5)}."
        ] * bool(sums)
        if self.unused:
            notices.append(
                f"Readings of {listed(labels(self.unused), 5)} are not used: a closed switch joins "
                "each to a busbar whose injection is not given. Give that too."
            )
        if self.alone:
            notices.append(
                f"Each of {listed(labels(self.alone), 5)} is taken as the sum for all the busbars "
                "that closed switches join to it. If it reads one busbar alone, give the others' "
                "too."
            )
        return notices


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
