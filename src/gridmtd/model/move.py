"""A move: the ratio by which each device multiplies its branch's susceptance."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.errors import InputError
from gridmtd.model.candidate import Candidate
from gridmtd.model.grid import Grid
from gridmtd.model.network import Network


class Move(Mapping[int, float]):
    """An immutable mapping from branch row to ratio, in row order.

    A ratio multiplies the branch's susceptance. A device whose ratio is 1 is installed and idle.

    Parameters
    ----------
    ratios : dict, optional
        Branch rows from 1, and positive ratios. By default there is no move.
    is_secret : bool, default False
        Whether whatever is made from it must be saved for its owner alone, as for a schedule's.

    Raises
    ------
    InputError
        If a row or a ratio is out of range.

    Examples
    --------
    >>> dict(gridmtd.Move({7: 0.8, 2: 1.2}))
    {2: 1.2, 7: 0.8}
    """

    def __init__(
        self, ratios: Mapping[int, float] | None = None, *, is_secret: bool = False
    ) -> None:
        checked = {}
        for branch, ratio in (ratios or {}).items():
            try:
                row, value = float(branch), float(ratio)
            except (TypeError, ValueError, OverflowError):
                row = value = math.nan
            if not (row.is_integer() and row >= 1 and math.isfinite(value) and value > 0):
                raise InputError(
                    f"branch {branch} has ratio {ratio}; a move takes branch rows from 1 up, and "
                    "positive ratios, where 1 is no change",
                    "branch",
                    [str(branch)],
                )
            checked[int(row)] = value
        position = {row: index for index, row in enumerate(sorted(checked))}
        self._hold(position, np.array([checked[row] for row in position]), is_secret)

    def _hold(self, position: dict[int, int], ratios: Floats, is_secret: bool) -> Self:
        """`position` has each branch row's index in `ratios`. A schedule's moves share one."""
        self._position, self._ratios, self._is_secret = position, ratios, is_secret
        self._hash: int | None = None
        return self

    @classmethod
    def of_table(
        cls, branches: Sequence[int], rows: Sequence[Any] | Floats, *, is_secret: bool = False
    ) -> list[Self]:
        """A move for each row of ratios on `branches`. They share one array."""
        with suppress(TypeError, ValueError, OverflowError):
            shared = cls(dict.fromkeys(branches, 1.0))._position
            table = np.asarray(rows, dtype=float)
            is_whole = table.shape == (len(rows), len(branches)) and len(shared) == len(branches)
            if is_whole and (np.isfinite(table) & (table > 0)).all():
                table = table.take(np.argsort(np.array(branches, dtype=float)), axis=1)
                return [cls.__new__(cls)._hold(shared, row, is_secret) for row in table]
        # Made one by one, the move at fault names its branch.
        return [cls(dict(zip(branches, row, strict=True)), is_secret=is_secret) for row in rows]

    @property
    def is_secret(self) -> bool:
        return self._is_secret

    @classmethod
    def of_lines(cls, grid: Grid, lines: Ints, ratios: Floats, *, is_secret: bool = False) -> Self:
        """The move with devices on `lines`, given a ratio for every line of the network."""
        branches = grid.network.branch[lines].tolist()
        return cls(dict(zip(branches, ratios[lines].tolist(), strict=True)), is_secret=is_secret)

    def lines(self, grid: Grid) -> Ints:
        """The lines that have a device."""
        network = grid.network
        with suppress(IndexError, OverflowError):
            lines = np.searchsorted(network.branch, rows := np.fromiter(self, np.int64))
            if (network.branch[lines] == rows).all() and network.movable[lines].all():
                return lines
        # Looked up one by one, the branch at fault says why it can take no device.
        return np.array([grid.device_line(branch) for branch in self], dtype=np.int64)

    def line_ratios(self, grid: Grid) -> Floats:
        """A ratio for every line of the network: 1 where there is no device."""
        ratios = np.ones(grid.network.lines)
        ratios[self.lines(grid)] = self._ratios
        return ratios

    def ratios_on(self, network: Network) -> Floats:
        """The same on a switched network, where a device on a branch that is out plays no part."""
        rows = np.fromiter(self, np.int64)
        by_branch = np.ones(max(network.branch.max(initial=0), rows.max(initial=0)) + 1)
        by_branch[rows] = self._ratios
        return by_branch[network.branch]

    def records(self, grid: Grid, limits: Iterable[Candidate] = ()) -> list[dict[str, Any]]:
        """The `devices` list of every result and saved file, with the limits that are known."""
        own = {c.branch: {k: v for k, v in vars(c).items() if v is not None} for c in limits}
        return [
            grid.branch_record(branch) | {"ratio": ratio} | own.get(branch, {})
            for branch, ratio in zip(self, self._ratios.tolist(), strict=True)
        ]

    def applied_to(self, grid: Grid) -> Grid:
        """The grid with each device's reactance divided by its ratio."""
        x_pu = grid.branches.x_pu.copy()
        x_pu[grid.network.branch - 1] /= self.line_ratios(grid)
        branches = replace(grid.branches, x_pu=x_pu)
        return replace(grid, branches=branches, is_secret=grid.is_secret or self.is_secret)

    def __getitem__(self, branch: int) -> float:
        return self._ratios.item(self._position[branch])

    def __iter__(self) -> Iterator[int]:
        return iter(self._position)

    def __len__(self) -> int:
        return len(self._ratios)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Move):  # which is much quicker than a mapping's comparison
            return self._position == other._position and bool((self._ratios == other._ratios).all())
        return super().__eq__(other)

    def __hash__(self) -> int:
        """Of numbers alone, so that it is the same in every process."""
        if self._hash is None:
            self._hash = hash(tuple(zip(self, self._ratios.tolist(), strict=True)))
        return self._hash

    def __repr__(self) -> str:
        if self.is_secret:
            return f"<Move: {len(self)} devices, secret; dict() gives the ratios>"
        return f"Move({dict(self)})" if len(self) <= 8 else f"<Move: {len(self)} devices>"


def ratio_table(moves: Sequence[Move], branches: Iterable[int]) -> Floats:
    """Moves by `branches`, for moves that all have the same devices. It undoes `Move.of_table`."""
    columns = [moves[0]._position[branch] for branch in branches]
    return np.array([each._ratios for each in moves]).take(columns, axis=1)
