"""A bus that has split in two, at a coupler that the grid's file does not have."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from gridmtd.arrays import Flags, Ints
from gridmtd.model.elements import PQ
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity
from gridmtd.model.network import Network

_SHARED = ("load_mw", "load_mvar")  # half and half, which serves only for an initial guess


@dataclass(frozen=True, order=True)
class BusSplit:
    """Rows count from 0. The first busbar is the one that has the bus's first voltage meter."""

    row: int  # of the bus
    branches: tuple[int, ...]  # those that end at its second busbar, in order


def split_grid(grid: Grid, splits: Iterable[BusSplit]) -> Grid:
    """The grid with a further node for each second busbar, after the file's own.

    In its network both nodes have the `bus_row` and the `bus_id` of the file's bus, so that results
    name that. A split that would leave an island is left out: no loop runs through its coupler, so
    the angle across it cannot be estimated.
    """
    rows, file_row = len(grid.buses), np.arange(len(grid.buses))
    for split in splits:
        if grid.network.node_of_row[split.row] >= 0:
            other = _with_second_busbar(grid, split)
            if other.network.islands == grid.network.islands:
                grid, file_row = other, np.r_[file_row, split.row]
    if len(file_row) > rows:  # so the grid is a new one
        bus_row = file_row[grid.network.bus_row]
        network = replace(grid.network, bus_row=bus_row, bus_id=grid.buses.id[bus_row])
        object.__setattr__(grid, "network", network)
    return grid


def split_nodes(network: Network) -> Flags:
    """The nodes that are one of the two busbars of a split bus."""
    return np.asarray(np.bincount(network.bus_row)[network.bus_row] > 1)


def on_either_busbar(network: Network, slots: Ints) -> Ints:
    """Among meters in some slots, those of voltage or angle whose busbar is not known.

    One meter of each split bus says which busbar is the first, and any other may be on either. An
    island keeps one PMU, since that alone only sets the reference.
    """
    quantity, node = np.divmod(slots, network.terminals)
    direct = np.flatnonzero((quantity == Quantity.VOLTAGE) | (quantity == Quantity.ANGLE))
    direct = direct[np.argsort(quantity[direct], kind="stable")]
    is_known = ~split_nodes(network)[node[direct]]
    is_known[np.unique(node[direct], return_index=True)[1]] = True
    island, is_pmu = network.island[node[direct]], quantity[direct] == Quantity.ANGLE
    alone = np.flatnonzero(is_pmu & ~np.isin(island, island[is_pmu & is_known]))
    is_known[alone[np.unique(island[alone], return_index=True)[1]]] = True
    return direct[~is_known]


def _with_second_busbar(grid: Grid, split: BusSplit) -> Grid:
    buses, table, new_id = grid.buses, grid.branches, grid.buses.id.max() + 1
    columns: dict[str, Any] = {
        each.name: np.r_[values, values[split.row]]
        for each in fields(buses)
        if isinstance(values := getattr(buses, each.name), np.ndarray)
    }
    for name in _SHARED:
        columns[name][[split.row, -1]] /= 2
    for name, value in (("id", new_id), ("kind", PQ), ("shunt_mw", 0), ("shunt_mvar", 0)):
        columns[name][-1] = value
    names = (*buses.name, *buses.name[split.row : split.row + 1])
    moves, node = (
        np.isin(np.arange(len(table)), split.branches),
        grid.network.node_of_row[split.row],
    )
    one, other = (
        np.where(moves & (grid.nodes_of(end) == node), new_id, end)
        for end in (table.from_bus, table.to_bus)
    )
    return replace(
        grid,
        buses=replace(buses, name=names, **columns),
        branches=replace(table, from_bus=one, to_bus=other),
    )
