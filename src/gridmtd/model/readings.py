"""Snapshots of meter readings, and of the state of the grid when they were taken."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity, Terminal, format_meter
from gridmtd.model.meters import Meters, per_unit
from gridmtd.model.units import tagged

Point = tuple[Quantity, Terminal, int]  # as `parse_meter` gives it


@dataclass(frozen=True)
class Noise:
    """σ for the meters that have none of their own. A current's is `mw` in per unit."""

    mw: float
    pu: float
    deg: float

    def of(self, grid: Grid, points: Iterable[Point]) -> Floats:
        quantity, terminal, row = np.array(list(points), dtype=np.int64).reshape(-1, 3).T
        sigma = np.array([self.mw, self.mw, self.pu, self.deg, self.mw])[quantity]
        current = np.flatnonzero(quantity == Quantity.CURRENT)
        ends = np.array([grid.branches.from_bus, grid.branches.to_bus])
        bus_row = grid.bus_rows(ends[terminal[current] - 1, row[current]])
        sigma[current] *= per_unit(grid, quantity[current], bus_row) / grid.base_mva
        return sigma


@dataclass(frozen=True, eq=False)
class MeterPoints:
    """Meters by the rows of their buses and branches, so that they outlast a change of topology."""

    quantity: Ints
    terminal: Ints
    row: Ints
    sigma: Floats
    tags: tuple[str, ...] = ()  # the user's own names, with '' for none; or empty
    # A meter whose cells in the table all hold one number reads that times `scale`, plus `offset`.
    scale: Floats | float = 1.0
    offset: Floats | float = 0.0

    @classmethod
    def of(cls, points: Iterable[Point], sigma: Floats, tags: Iterable[str] = ()) -> Self:
        quantity, terminal, row = np.array(list(points), dtype=np.int64).reshape(-1, 3).T
        return cls(quantity, terminal, row, sigma, tuple(tags))

    @classmethod
    def of_meters(cls, meters: Meters) -> Self:
        network = meters.grid.network
        terminal = np.repeat(list(Terminal), [network.nodes, network.lines, network.lines])
        row = np.r_[network.bus_row, network.branch - 1, network.branch - 1]
        return cls(meters.quantity, terminal[meters.place], row[meters.place], meters.sigma_mw)

    def __len__(self) -> int:
        return len(self.row)

    def name(self, grid: Grid, index: int) -> str:
        point = self.quantity[index], self.terminal[index], self.row[index]
        return format_meter(grid, *map(int, point))

    def tag(self, index: int) -> str | None:
        return (self.tags[index] or None) if self.tags else None

    def label(self, grid: Grid, index: int) -> str:
        """How a text names a meter: with the user's tag, if it has one."""
        return tagged(self.name(grid, index), self.tag(index))

    def slots(self, grid: Grid) -> Ints:
        """Each meter's slot; -1 where its bus or branch is not part of the live network."""
        network, at_bus = grid.network, self.terminal == Terminal.BUS
        line = np.full(len(grid.branches), -1)
        line[network.branch - 1] = np.arange(network.lines)
        index = np.empty(len(self), dtype=np.int64)
        index[at_bus] = network.node_of_row[self.row[at_bus]]
        index[~at_bus] = line[self.row[~at_bus]]
        first = np.array([0, network.nodes, network.nodes + network.lines])[self.terminal]
        return np.where(index < 0, -1, self.quantity * network.terminals + first + index)


@dataclass(frozen=True)
class StatedSettings:
    """The settings that the readings give, where they differ from the case file's.

    Each is the 0-based row of a branch or a bus, and its value.
    """

    taps: tuple[tuple[int, float], ...] = ()  # as in MATPOWER's TAP
    shifts_deg: tuple[tuple[int, float], ...] = ()  # as in SHIFT
    shunts_mvar: tuple[tuple[int, float], ...] = ()  # at 1 pu, as in BS
    switched: frozenset[int] = frozenset()  # by statuses that began too late for `status_rows`


FILE_SETTINGS = StatedSettings()


@dataclass(frozen=True)
class SettingTrack:
    """What is known of one tap, shift or shunt, whose readings may jitter."""

    value: float  # that is in force
    last: float  # reading
    mean: float  # of the `count` readings since the last step
    count: int = 1
    change: float = 0.0  # the latest difference between two readings, other than 0
    jitter: float = 0.0  # the mean size of a reversal


@dataclass(frozen=True, eq=False)
class CarryOver:
    """What a reader needs to go on after a snapshot, in another file or stream.

    Branches and buses go by their 0-based rows.
    """

    meters: tuple[tuple[int, int, int], ...] = ()  # the quantity, terminal and row of each
    status_rows: tuple[int, ...] = ()
    status_codes: tuple[tuple[int, float], ...] = ()  # that branches have shown
    switched: frozenset[int] = frozenset()  # the branches whose status is not the file's
    move: int | None = None  # that the readings named last; 0 if that was unknown
    settings: Mapping[tuple[str, int], SettingTrack] = field(default_factory=dict)
    times: tuple[str, ...] = ()  # of the latest few snapshots, as they were written
    digest: int = 0  # of the latest
    held_values: Floats = field(default_factory=lambda: np.zeros(0))  # by meter, under `--hold`
    held_ages: Floats = field(default_factory=lambda: np.zeros(0))  # in seconds


@dataclass(frozen=True, eq=False)
class Batch:
    """Some snapshots. `values` is snapshots by meters, with NaN where a meter is out.

    `settings` has the `StatedSettings` of each snapshot, which by default are the file's. `held` is
    snapshots by meters, and marks each value that was kept from an earlier time and not read anew.
    `carried` has the `CarryOver` just after each snapshot. `seconds` are the times as numbers, or
    NaN. `telemetry` has the `TelemetryFindings` of each snapshot if those are known, or else None.
    `lacks_move` marks those whose move is not known. They cannot be tested, and their number in
    `moves` only stands in.
    """

    rows: list[int]  # in the file
    times: list[str]
    values: Floats
    in_service: Flags  # snapshots by the branches that have a status
    moves: Ints  # the number of the move in force
    settings: NDArray[np.object_] = field(default_factory=lambda: np.zeros(0, dtype=object))
    held: Flags = field(default_factory=lambda: np.zeros(0, dtype=bool))
    carried: NDArray[np.object_] = field(default_factory=lambda: np.zeros(0, dtype=object))
    seconds: Floats = field(default_factory=lambda: np.zeros(0))
    telemetry: NDArray[np.object_] = field(default_factory=lambda: np.zeros(0, dtype=object))
    lacks_move: Flags = field(default_factory=lambda: np.zeros(0, dtype=bool))

    def __post_init__(self) -> None:
        if not self.lacks_move.size:
            object.__setattr__(self, "lacks_move", np.zeros(len(self.rows), dtype=bool))
        if not self.seconds.size:
            object.__setattr__(self, "seconds", np.full(len(self.rows), np.nan))
        if not self.telemetry.size:
            object.__setattr__(self, "telemetry", np.full(len(self.rows), None))
        if not self.settings.size:
            object.__setattr__(self, "settings", np.array([FILE_SETTINGS] * len(self.rows)))
        if not self.carried.size:
            object.__setattr__(self, "carried", np.array([CarryOver()] * len(self.rows)))
        if not self.held.size:
            object.__setattr__(self, "held", np.zeros(self.values.shape, dtype=bool))

    def __getitem__(self, places: slice) -> "Batch":
        return Batch(*(column[places] for column in vars(self).values()))

    def followed_by(self, later: "Batch") -> "Batch":
        rows, times, *arrays = zip(vars(self).values(), vars(later).values(), strict=True)
        return Batch(rows[0] + rows[1], times[0] + times[1], *map(np.concatenate, arrays))

    def at(self, places: Sequence[int]) -> "Batch":
        """Some of the snapshots, in any order."""
        rows, times, *arrays = vars(self).values()
        at = list(places)
        return Batch([rows[i] for i in at], [times[i] for i in at], *(a[at] for a in arrays))

    def configuration_keys(self) -> list[tuple[int, bytes, StatedSettings]]:
        """For each snapshot, a key that is equal where the move, statuses and settings are."""
        statuses = (each.tobytes() for each in self.in_service)
        return list(zip(self.moves.tolist(), statuses, self.settings, strict=True))


class Readings(Protocol):
    """A stream of batches, to be read once. `notices` is whole when it ends."""

    points: MeterPoints
    status_rows: Ints  # 0-based, of the branches that have a status

    @property
    def notices(self) -> list[str]: ...

    def __iter__(self) -> Iterator[Batch]: ...
