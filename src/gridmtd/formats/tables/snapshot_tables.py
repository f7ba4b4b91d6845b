"""Readings from a file, a data frame or a live stream, as batches of snapshots."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import TYPE_CHECKING, TextIO, cast

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.errors import InputError, listed
from gridmtd.formats.tables.chronology import Chronology, RowTimes
from gridmtd.formats.tables.headings import long_columns
from gridmtd.formats.tables.layouts import TableSnapshot, header_score
from gridmtd.formats.tables.long_layout import LongLayout
from gridmtd.formats.tables.reader import Row, Table, live_table, open_table
from gridmtd.formats.tables.setting_signals import SettingSignal
from gridmtd.formats.tables.setting_values import SettingValues
from gridmtd.formats.tables.sheets import TableSource, is_frame
from gridmtd.formats.tables.tags import Tags
from gridmtd.formats.tables.wide_layout import WideLayout
from gridmtd.formats.text import decode_like_a_file
from gridmtd.model.grid import Grid
from gridmtd.model.readings import Batch, MeterPoints, Noise, Point, StatedSettings

if TYPE_CHECKING:
    from pandas import DataFrame

_BATCH_CELLS, _LEAST_BATCH = 250_000, 16
_INTERVALS = (1e-9, 1e9)  # seconds: no clock is finer, and no table is longer
_WANTED = (
    "meter names such as bus:4, from:7 or to:7, tags from --meters, or columns headed time, tag "
    "and value"
)


@dataclass(frozen=True)
class ReadingRules:
    """Options for reading a table of readings."""

    tags: Tags
    noise: Noise
    moves: int  # how many the plan has; 0 without one
    move: int | None  # the move in force until the readings name one; None if they must name it
    in_order: bool  # whether even a wide data frame or stream must be in time order
    interval: float = 0.0  # in seconds, to which a long table's times are rounded

    def __post_init__(self) -> None:
        if self.interval and not _INTERVALS[0] <= self.interval <= _INTERVALS[1]:
            raise InputError(
                f"the interval is {self.interval:g} seconds, and no readings are that far apart; "
                "give the seconds between snapshots, such as 60 or 0.02"
            )


@contextmanager
def open_readings(
    grid: Grid, source: "TableSource | TextIO", rules: ReadingRules
) -> Iterator["TableReadings"]:
    score = partial(header_score, rules.tags)
    if hasattr(source, "readline"):
        if (stream := cast(TextIO, source)) is sys.stdin:
            decode_like_a_file(stream)
        lines = iter(stream.readline, "")
        yield TableReadings(grid, live_table("the input", lines, score, _WANTED), rules, None)
        return
    reopen = partial(open_table, source, score, _WANTED)
    with reopen() as table:
        frame = cast("DataFrame", source) if is_frame(source) else None
        yield TableReadings(grid, table, rules, reopen, frame)


class TableReadings:
    """The snapshots of a wide or a long table, in batches.

    A file or a data frame comes with `reopen`, for a first pass that finds its tags and its time
    order. It is held in memory only if it is out of order. A live stream has no `reopen`: it must
    be in time order, and each of its batches is one snapshot.
    """

    def __init__(
        self,
        grid: Grid,
        table: Table,
        rules: ReadingRules,
        reopen: Callable[[], AbstractContextManager[Table]] | None,
        frame: "DataFrame | None" = None,
    ) -> None:
        self._grid, self._rules, self._reopen = grid, rules, reopen
        layout: LongLayout | WideLayout
        is_long = long_columns(table.headings)
        layout = LongLayout(table, rules.tags) if is_long else WideLayout(table, rules.tags)
        self._layout, self._chronology = layout, cast(Chronology | None, None)
        self._notices: list[str] = []
        self._snapshot_count = self._reading_count = 0
        layout.learn_from_first()
        if isinstance(layout, LongLayout):
            snapshots = self._long_snapshots(layout)
        else:
            snapshots = self._wide_snapshots(layout, frame)
        self._meters = meters = list(layout.meters)
        if not meters:
            raise InputError(
                f"{table.label} has no readings of the meters; check the names and tags"
            )
        points = [cast(Point, each.signal) for each in meters]
        defaults = rules.noise.of(grid, points).tolist()
        sigmas = [each.sigma or default for each, default in zip(meters, defaults, strict=True)]
        self.points = MeterPoints.of(points, np.array(sigmas), (each.tag for each in meters))
        self._ever_read, self._read_with_most = np.zeros((2, len(meters)), dtype=bool)
        self._scales = np.array([each.scale for each in meters])
        self._offsets = np.array([each.offset for each in meters])
        self._settings = SettingValues(grid, layout.table, layout.settings)
        self.status_rows = np.array(
            [s for s in layout.discretes if isinstance(s, int)], dtype=np.int64
        )
        if rules.move is None and "move" not in layout.discretes:
            raise InputError(
                f"this schedule has moves 1 to {rules.moves}; choose one with --move, or give the "
                "readings a move column"
            )
        self._snapshots = self._forward_filled(snapshots)
        self.first = self._next_batch()
        if self.first is None:
            raise InputError(f"{table.label} has no readings of the meters; add them")
        if reopen:
            self._settings.refuse_mostly_implausible()

    @property
    def gives_shunts(self) -> bool:
        return any(each.kind == "shunt" for each in self._layout.settings)

    def __iter__(self) -> Iterator[Batch]:
        return chain([self.first] if self.first else [], iter(self._next_batch, None))

    def add_notices(self, *notices: str) -> None:
        self._notices += notices

    @property
    def notices(self) -> list[str]:
        layout = self._layout
        notices = self._notices + self._settings.notices() + layout.notices()
        notices += self._chronology.notices() if self._chronology else []
        if late := [each.name for each in layout.meters[len(self._meters) :]]:
            notices.append(
                f"Readings of {listed(late, 5)} began late, and need --meters to be used."
            )
        return notices + self._sparse_notices()

    def _sparse_notices(self) -> list[str]:
        """Notices for a long table whose tags' times do not line up into full snapshots."""
        unaligned = np.flatnonzero(self._ever_read & ~self._read_with_most).tolist()
        if unaligned and self._read_with_most.any():
            names = listed((self._meters[each].label for each in unaligned), 5)
            return [
                f"Readings of {names} never share a time with most of the others, so they are not "
                "tested against them. Check their clocks, or give --interval if they are a little "
                "off."
            ]
        if 2 * self._reading_count < self._snapshot_count * len(self._meters):
            return [
                "Most tags have no value at most times. If their times differ a little, give "
                "--interval."
            ]
        return []

    def _all_rows(self) -> Iterator[Row]:
        assert self._reopen
        with self._reopen() as table:
            yield from self._layout.learn_from_all(
                row for row in table if row.number > self._layout.last_header_row
            )

    def _wide_snapshots(
        self, layout: WideLayout, frame: "DataFrame | None"
    ) -> Iterable[TableSnapshot]:
        table = layout.table
        if self._rules.interval:
            self._notices.append(
                "Each row of a wide table is a snapshot, so --interval is not used."
            )
        from_frame = layout.frame_snapshots(frame) if frame is not None else None
        snapshots = layout.snapshots() if from_frame is None else from_frame
        # A program pairs a frame's rows with their verdicts by position, so a frame is sorted only
        # if `in_order` asks for it, or if a status or a move must be carried forward in time.
        to_sort = self._reopen is not None and (frame is None or layout.has_empty_discretes())
        if not (layout.time_columns and (self._rules.in_order or to_sort)):
            return snapshots

        def times(rows: Iterable[Row]) -> RowTimes:
            return ((row.number, layout.time(row), None) for row in rows)

        self._chronology = Chronology(table, layout.time_columns[0], times(table.ahead))
        if from_frame is not None:
            self._chronology.scan(lambda: ((each.row, each.time, None) for each in from_frame))
        elif self._reopen:
            self._chronology.scan(lambda: times(self._all_rows()))
        return self._chronology.ordered(snapshots)

    def _long_snapshots(self, layout: LongLayout) -> Iterable[TableSnapshot]:
        table, expected = layout.table, self._rules.tags.listed
        if not self._reopen:
            for each in expected or ():
                layout.expect(each)
        sample = layout.times(table.ahead)
        self._chronology = chronology = Chronology(
            table, layout.time_columns[0], sample, self._rules.interval, layout.name_of
        )
        if self._reopen:
            chronology.scan(lambda: layout.times(self._all_rows()))
        readings = iter(chronology.ordered(layout.readings()))
        opening, keys = [], set()
        if not (self._reopen or expected):
            # With no meters table, a stream's meters are those in its first two snapshots.
            for reading in readings:
                opening.append(reading)
                keys.add(chronology.snapshot_key(reading))
                if len(keys) > 2:
                    break
        return layout.snapshots(
            chain(opening, readings),
            list(layout.meters),
            chronology.snapshot_key,
            bool(chronology.interval),
        )

    def _next_batch(self) -> Batch | None:
        """None at the end of the table."""
        size = max(_BATCH_CELLS // len(self._meters), _LEAST_BATCH) if self._reopen else 1
        if not (snapshots := list(islice(self._snapshots, size))):
            return None
        rows, times, unscaled, statuses, moves, settings = map(list, zip(*snapshots, strict=True))
        with np.errstate(over="ignore"):
            values = np.array(unscaled) * self._scales + self._offsets
        values = self._layout.value_reader.without_overflows(values)
        if isinstance(self._layout, LongLayout):
            self._tally(~np.isnan(values))
        return Batch(rows, times, values, np.array(statuses), np.array(moves), np.array(settings))

    def _tally(self, read: Flags) -> None:
        """Count readings for `_sparse_notices`. `read` is snapshots by meters."""
        counts = read.sum(axis=1)
        self._snapshot_count += len(read)
        self._reading_count += int(counts.sum())
        self._ever_read |= read.any(axis=0)
        self._read_with_most |= read[2 * counts > read.shape[1]].any(axis=0)

    def _forward_filled(
        self, snapshots: Iterable[TableSnapshot]
    ) -> Iterator[tuple[int, str, Floats, Flags, int, StatedSettings]]:
        """Each snapshot's row, time, values, branch statuses, move and settings.

        A status, a move or a setting that a snapshot does not give keeps its last value.
        """
        status, move = self._grid.branches.in_service[self.status_rows], self._rules.move
        places = {row: place for place, row in enumerate(self.status_rows.tolist())}
        for snapshot in snapshots:
            status = status.copy() if snapshot.discretes and places else status
            for signal, (value, row) in snapshot.discretes.items():
                if math.isnan(value):
                    continue
                if signal == "move":
                    move = self._checked_move(value, row)
                elif isinstance(signal, SettingSignal):
                    self._settings.read(signal, value, row)
                elif signal in places:
                    status[places[signal]] = value
                else:
                    problem = "this status begins late in the stream; list it in --meters"
                    raise self._layout.table.error(row, None, problem)
            if snapshot.has_readings:
                if move is None:
                    problem = "no move is given yet; give it here, or the first one with --move"
                    raise self._layout.table.error(snapshot.row, None, problem)
                yield (
                    snapshot.row,
                    snapshot.time,
                    snapshot.values,
                    status,
                    move,
                    self._settings.stated,
                )

    def _checked_move(self, value: float, row: int) -> int:
        if value.is_integer() and 1 <= value <= self._rules.moves:
            return int(value)
        has = {0: "no --plan is given", 1: "the plan has one move"}
        lack = has.get(self._rules.moves, f"the schedule has moves 1 to {self._rules.moves}")
        problem = f"the move is {value:g}, but {lack}; give the schedule that was in force"
        raise self._layout.table.error(row, None, problem)
