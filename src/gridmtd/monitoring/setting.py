"""What stays the same for a whole file of readings, and what can change with each snapshot."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.detection.detector import AlarmRule
from gridmtd.model.corrections import Corrections
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.elements import ISOLATED
from gridmtd.model.grid import Grid
from gridmtd.model.move import Move
from gridmtd.model.readings import MeterPoints


@dataclass(frozen=True)
class Situation:
    """The grid at one moment. Branches go by their 0-based rows."""

    move: int  # its number
    switched: frozenset[int] = frozenset()  # the branches whose status is not the case's
    stuck: tuple[tuple[int, float], ...] = ()  # devices that are at another ratio than the move's
    unread: frozenset[int] = frozenset()  # meters, by their index in the readings

    def switching(self, row: int) -> "Situation":
        return replace(self, switched=self.switched ^ {row})

    def sticking(self, row: int, ratio: float) -> "Situation":
        return replace(self, stuck=(*self.stuck, (row, ratio)))


@dataclass(frozen=True, eq=False)
class Setting:
    """`moves` are by number, from 1. `grid` is as the file has it, and so as an attacker does."""

    grid: Grid
    points: MeterPoints
    moves: Mapping[int, Move]
    known: Move
    alarm: AlarmRule
    ac: bool
    errors: DataErrors
    zero_injection: bool = False
    corrections: Corrections | None = None

    @cached_property
    def gains(self) -> Floats:
        return np.exp(self.corrections.gains if self.corrections else np.zeros(len(self.points)))

    def ratios(self, move: Move) -> Floats:
        """By branch row. A device on a branch that is out plays no part."""
        ratios = np.ones(len(self.grid.branches))
        ratios[np.array(list(move), dtype=np.int64) - 1] = list(move.values())
        return ratios

    def in_force(self, situation: Situation) -> Floats:
        ratios = self.ratios(self.moves[situation.move])
        for row, ratio in situation.stuck:
            ratios[row] = ratio
        return ratios

    def switched_grid(self, switched: frozenset[int]) -> Grid:
        """Buses that the switching cuts off from every generator are dead, and left out."""
        if not switched:
            return self.grid
        status = self.grid.branches.in_service.copy()
        status[list(switched)] ^= True
        grid = replace(self.grid, branches=replace(self.grid.branches, in_service=status))
        cut_off = _is_fed(self.grid) & ~_is_fed(grid)
        if not cut_off.any():
            return grid
        kind = np.where(cut_off, ISOLATED, grid.buses.kind)
        return replace(grid, buses=replace(grid.buses, kind=kind))


def _is_fed(grid: Grid) -> Flags:
    """For each bus row, whether its island has a generator."""
    network = grid.network
    fed = np.isin(network.island, network.island[network.generator_index])
    return np.asarray(np.r_[fed, False][network.node_of_row])
