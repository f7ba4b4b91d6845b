"""The network configuration: all that can change from one snapshot to the next."""

from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.model.corrections import Corrections
from gridmtd.model.elements import ISOLATED
from gridmtd.model.grid import Grid
from gridmtd.model.move import Move
from gridmtd.model.network import Network
from gridmtd.power.bus_splits import BusSplit, split_grid

Changes: TypeAlias = tuple[tuple[int, float], ...]  # a 0-based row of a table, and its new value

_NO_MOVE = Move()


@dataclass(frozen=True)
class Configuration:
    """How the grid differs from its file. Branches and buses go by their 0-based rows.

    `switched`, `splits` and `missing` decide the sparsity pattern of the measurement equations. All
    the rest changes only their values. A move that is given by line is for the lines that these
    statuses leave live. Only a configuration with a `Move` can be compared or used as a key.
    """

    move: Move | Floats = _NO_MOVE  # the user's form, or a ratio for each line
    move_number: int = 0  # in its schedule
    stuck: Changes = ()  # devices that are at another ratio than the move's
    taps: Changes = ()  # as in MATPOWER's TAP
    shifts_deg: Changes = ()  # as in SHIFT
    shunts_mvar: Changes = ()  # at 1 pu, as in BS
    resistance_drift: float = 0.0  # the logarithm of a factor on every line's r, as heat gives
    corrections: Corrections | None = None
    switched: frozenset[int] = frozenset()  # the branches whose status is not the file's
    missing: frozenset[int] = frozenset()  # meters that are not read, by their index in the model
    splits: tuple[BusSplit, ...] = ()  # in order

    @property
    def without_move(self) -> Self:
        return replace(self, move=_NO_MOVE, move_number=0, stuck=())

    @property
    def wiring(self) -> tuple[frozenset[int], tuple[BusSplit, ...]]:
        """What decides the live network, and so the entries of a state."""
        return self.switched, self.splits

    def switching(self, row: int) -> Self:
        return replace(self, switched=self.switched ^ {row})

    def splitting(self, split: BusSplit) -> Self:
        return replace(self, splits=tuple(sorted((*self.splits, split))))

    def sticking(self, row: int, ratio: float) -> Self:
        return replace(self, stuck=(*self.stuck, (row, ratio)))

    def lacking(self, meters: frozenset[int]) -> Self:
        return replace(self, missing=self.missing | meters)

    def line_ratios(self, network: Network) -> Floats:
        ratios = self.move.ratios_on(network) if isinstance(self.move, Move) else self.move
        for row, ratio in self.stuck:
            ratios = np.where(network.branch == row + 1, ratio, ratios)
        return ratios

    def switched_grid(self, grid: Grid) -> Grid:
        """The grid with these statuses, and a node for each second busbar of a split bus."""
        return split_grid(self._with_statuses(grid), self.splits)

    def _with_statuses(self, grid: Grid) -> Grid:
        """Buses that they cut off from every generator are dead."""
        if not self.switched:
            return grid
        status = grid.branches.in_service.copy()
        status[list(self.switched)] ^= True
        switched = replace(grid, branches=replace(grid.branches, in_service=status))
        if not (cut_off := _is_energised(grid) & ~_is_energised(switched)).any():
            return switched
        kind = np.where(cut_off, ISOLATED, grid.buses.kind)
        return replace(switched, buses=replace(grid.buses, kind=kind))

    def network_of(self, grid: Grid) -> Network:
        """The live network of a grid that has these statuses, with these values and no move."""
        if not (self.taps or self.shifts_deg or self.corrections):
            return grid.network
        table, rows = grid.branches, grid.network.branch - 1
        tap = changed(table.tap, self.taps)[rows]
        return replace(
            grid.network,
            x_pu=self.branch_data(grid)[0, rows],
            tap=np.where(tap == 0, 1.0, tap),
            shift_rad=np.radians(changed(table.shift_deg, self.shifts_deg)[rows]),
        )

    def branch_data(self, grid: Grid) -> Floats:
        """The corrected x, r and charging in per unit: 3 by branch rows."""
        data = np.array([grid.branches.x_pu, grid.branches.r_pu, grid.branches.charging_pu])
        if self.resistance_drift:
            data[1, ~grid.may_have_taps] *= np.exp(self.resistance_drift)
        return data * np.exp(self.corrections.branches) if self.corrections else data


AS_IN_FILE = Configuration()


def changed(column: Floats, changes: Changes) -> Floats:
    """A copy of a table's column with some rows changed."""
    column = column.copy()
    for row, value in changes:
        column[row] = value
    return column


def _is_energised(grid: Grid) -> Flags:
    """For each bus row, whether its island has a generator."""
    network = grid.network
    fed = np.isin(network.island, network.island[network.generator_index])
    return np.asarray(np.r_[fed, False][network.node_of_row])
