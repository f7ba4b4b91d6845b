"""Readings from a file, a data frame or a live stream, as batches of snapshots."""

import io
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from typing import TYPE_CHECKING, NamedTuple, TextIO, cast

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.errors import InputError, listed
from gridmtd.formats.tables.chronology import Chronology, RowTimes
from gridmtd.formats.tables.headings import long_columns
from gridmtd.formats.tables.held_values import HeldValues
from gridmtd.formats.tables.in_force import InForce
from gridmtd.formats.tables.layouts import TableSnapshot, header_score
from gridmtd.formats.tables.long_layout import LongLayout
from gridmtd.formats.tables.numeric_times import COUNTER
from gridmtd.formats.tables.overlap import TIMES_CARRIED, Overlap, digest_of
from gridmtd.formats.tables.passed_rows import PassedRows
from gridmtd.formats.tables.reader import Row, Table, live_table, open_table
from gridmtd.formats.tables.repeated_rows import without_repeats
from gridmtd.formats.tables.row_screen import screened_rows
from gridmtd.formats.tables.sheets import TableSource, is_frame
from gridmtd.formats.tables.sparse_readings import SparseReadings
from gridmtd.formats.tables.tags import Listing, Tags
from gridmtd.formats.tables.wide_layout import WideLayout
from gridmtd.formats.text import decode_like_a_file
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity, Terminal, format_meter
from gridmtd.model.readings import Batch, CarryOver, MeterPoints, Noise, Point, StatedSettings

if TYPE_CHECKING:
    from pandas import DataFrame

_BATCH_CELLS, _LEAST_BATCH = 250_000, 16
_INTERVALS = (1e-9, 1e9)  # seconds: no clock is finer, and no table is longer
_LONGEST_LINE = 2**25  # characters, so that a stream with no line ends cannot fill the memory
_NOTHING_HELD = np.zeros(0)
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
    hold: float = 0.0  # the seconds for which a meter that is not listed keeps its last value
    carried: CarryOver | None = None  # from an earlier part of the same readings

    def __post_init__(self) -> None:
        if not self.hold >= 0:
            raise InputError(
                f"the hold is {self.hold:g}; give the seconds for which a value stays good"
            )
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
    passed = PassedRows(is_live=hasattr(source, "readline"))
    screen = partial(screened_rows, rules.tags, passed)
    if passed.is_live:
        if (stream := cast(TextIO, source)) is sys.stdin:
            decode_like_a_file(stream)
        longest = [_LONGEST_LINE] if isinstance(stream, io.TextIOWrapper) else []
        lines = iter(partial(stream.readline, *longest), "")
        table = live_table("the input", lines, score, _WANTED, screen)
        yield TableReadings(grid, table, rules, passed, None)
        return
    whole = cast(TableSource, source)

    def reopen() -> AbstractContextManager[Table]:
        uncounted = partial(screened_rows, rules.tags, PassedRows(is_live=False))
        return open_table(whole, score, _WANTED, uncounted)

    with open_table(whole, score, _WANTED, screen) as table:
        frame = cast("DataFrame", source) if is_frame(source) else None
        yield TableReadings(grid, table, rules, passed, reopen, frame)


class TableReadings:
    """The snapshots of a wide or a long table, in batches.

    A file or a data frame comes with `reopen`, for a first pass that finds its tags and its time
    order. It is held in memory only if it is out of order. A live stream has no `reopen`: its
    late rows are passed over, and each of its batches is one snapshot.
    """

    def __init__(
        self,
        grid: Grid,
        table: Table,
        rules: ReadingRules,
        passed: PassedRows,
        reopen: Callable[[], AbstractContextManager[Table]] | None,
        frame: "DataFrame | None" = None,
    ) -> None:
        self._grid, self._rules, self._passed, self._reopen = grid, rules, passed, reopen
        is_long = long_columns(table.headings)
        layout: LongLayout | WideLayout
        if is_long:
            layout = LongLayout(table, rules.tags, passed, has_plan=bool(rules.moves))
        else:
            layout = WideLayout(table, rules.tags, passed)
        self._layout, self._chronology = layout, cast(Chronology | None, None)
        self._notices: list[str] = []
        self._carried = carried = rules.carried if rules.carried and rules.carried.meters else None
        for branch, code in carried.status_codes if carried else ():
            layout.statuses.observe(branch, code)
        layout.learn_from_first()
        if isinstance(layout, LongLayout):
            self._meters, snapshots = self._long_snapshots(layout)
        else:
            self._meters, snapshots = list(layout.meters), self._wide_snapshots(layout, frame)
        if not self._meters:
            raise InputError(
                f"{table.label} has no readings of the meters; check the names and tags"
            )
        self._set_points()
        self._sparse, self._hold = SparseReadings([each.label for each in self._meters]), None
        if rules.hold and self._chronology:
            self._hold = HeldValues(rules.hold, len(self._meters), carried)
        elif rules.hold:
            self._notices.append("The readings have no times, so --hold is not used.")
        self._in_force = InForce(grid, layout, rules.moves, rules.move, carried, passed)
        self.status_rows = np.array(self._in_force.status_rows, dtype=np.int64)
        if self._in_force.move is None and "move" not in layout.discretes:
            raise InputError(
                f"this schedule has moves 1 to {rules.moves}; choose one with --move, or give the "
                "readings a move column"
            )
        self._overlap = None
        if carried and (chronology := self._chronology):
            self._overlap = Overlap(carried, chronology.unit, chronology.interval, bool(is_long))
            snapshots = self._overlap.new(snapshots)
        self._latest = replace(
            carried or CarryOver(),
            meters=tuple(map(_numbers, self._meters)),
            status_rows=self._in_force.status_rows,
        )
        self._snapshots = self._with_what_is_in_force(snapshots)
        self._ahead: list[_StatedSnapshot] = []
        self.first = self._next_batch()
        if self.first is None and not carried:
            passed.raise_first_error()
            raise InputError(f"{table.label} has no readings of the meters; add them")
        if reopen:
            self._in_force.settings.refuse_mostly_implausible()

    def _set_points(self) -> None:
        """The meters go in the order of any earlier part, and then in the table's."""
        earlier = {
            each: at for at, each in enumerate(self._carried.meters if self._carried else ())
        }
        places = [earlier.get(_numbers(each), len(earlier)) for each in self._meters]
        self._columns = np.argsort(places, kind="stable")
        self._meters = meters = [self._meters[each] for each in self._columns.tolist()]
        points = [cast(Point, each.signal) for each in meters]
        defaults = self._rules.noise.of(self._grid, points).tolist()
        sigmas = [each.sigma or default for each, default in zip(meters, defaults, strict=True)]
        self.points = MeterPoints.of(points, np.array(sigmas), (each.tag for each in meters))
        self._scales, self._offsets = np.array([(m.scale, m.offset) for m in meters]).T

    @property
    def carried(self) -> CarryOver:
        """After the last snapshot, and any statuses, moves and settings that have followed it."""
        force = self._in_force
        return replace(
            self._latest,
            switched=force.switched,
            move=force.named_move,
            settings=force.settings.tracks,
        )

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
        notices = self._passed.notices() + self._notices
        notices += self._in_force.settings.notices() + layout.notices()
        notices += self._chronology.notices() if self._chronology else []
        notices += self._overlap.notices() if self._overlap else []
        used = {each.signal for each in self._meters}
        if late := [each.label for each in layout.meters if each.signal not in used]:
            need = "a new state file" if self._carried else "--meters"
            notices.append(f"Readings of {listed(late, 5)} began late, and need {need} to be used.")
        notices += self._hold.notices() if self._hold else []
        is_long, rules = isinstance(layout, LongLayout), self._rules
        return notices + self._sparse.notices(is_long, rules.interval, rules.hold)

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
        holds = bool(self._rules.hold)
        snapshots: Iterable[TableSnapshot] = (
            layout.snapshots(holds) if from_frame is None else from_frame
        )
        # A program pairs a frame's rows with their verdicts by position, so a frame is sorted only
        # if `in_order` asks for it, or if a status or a move must be carried forward in time.
        to_sort = self._reopen is not None and (frame is None or layout.has_empty_discretes())
        if layout.time_columns and (frame is None or self._rules.in_order):
            snapshots = without_repeats(snapshots, table, self._passed)
        if not (layout.time_columns and (self._rules.in_order or holds or to_sort)):
            return snapshots

        def times(rows: Iterable[Row]) -> RowTimes:
            return ((row.number, layout.time(row), None) for row in rows)

        self._chronology = Chronology(
            table, layout.time_columns[0], times(table.ahead), self._passed
        )
        if from_frame is not None:
            self._chronology.scan(lambda: ((each.row, each.time, None) for each in from_frame))
        elif self._reopen:
            self._chronology.scan(lambda: times(self._all_rows()))
        ordered = self._chronology.ordered(snapshots, holds)
        if isinstance(ordered, list) and (frame is None or self._rules.in_order):
            return without_repeats(ordered, table, self._passed)  # which were far apart
        return ordered

    def _long_snapshots(self, layout: LongLayout) -> tuple[list[Listing], Iterable[TableSnapshot]]:
        """The meters, which are those of any earlier part; and the snapshots."""
        table, tags = layout.table, self._rules.tags
        earlier = self._earlier_meters()
        if not self._reopen:
            for each in tags.listed or ():
                layout.expect(each)
        sample = layout.times(table.ahead)
        self._chronology = chronology = Chronology(
            table,
            layout.time_columns[0],
            sample,
            self._passed,
            self._rules.interval,
            layout.name_of,
        )
        if self._reopen:
            chronology.scan(lambda: layout.times(self._all_rows()))
        readings = iter(chronology.ordered(layout.readings(), bool(self._rules.hold)))
        opening, keys = [], set()
        if not (self._reopen or tags.listed or earlier):
            # With no meters table, a stream's meters are those in its first two snapshots.
            for reading in readings:
                opening.append(reading)
                keys.add(chronology.snapshot_key(reading))
                if len(keys) > 2:
                    break
        meters = earlier or list(layout.meters)
        return meters, layout.snapshots(
            chain(opening, readings),
            meters,
            chronology.snapshot_key,
            chronology.interval,
            bool(self._rules.hold),
        )

    def _earlier_meters(self) -> list[Listing]:
        listings = {each.signal: each for each in self._rules.tags.listed or ()}
        numbers = self._carried.meters if self._carried else ()
        points = [(Quantity(quantity), Terminal(end), row) for quantity, end, row in numbers]
        return [listings.get(p) or Listing(format_meter(self._grid, *p), p) for p in points]

    def _with_what_is_in_force(
        self, snapshots: Iterable[TableSnapshot]
    ) -> Iterator["_StatedSnapshot"]:
        force, hold, first = self._in_force, self._hold, self._latest
        times, held = first.times, np.zeros(len(self._meters), dtype=bool)
        for snapshot in snapshots:
            is_testable, values = force.take(snapshot), snapshot.values
            if hold and (snapshot.has_readings or not np.isnan(values).all()):
                values, held = self._with_held_values(hold, snapshot)
            if is_testable:
                self._passed.snapshots += 1
                times = (*times[1 - TIMES_CARRIED :], snapshot.time)
                carried = CarryOver(
                    first.meters,
                    first.status_rows,
                    self._layout.statuses.shown,
                    force.switched,
                    force.named_move,
                    force.settings.tracks,
                    times,
                    digest_of(snapshot),
                    hold.values if hold else _NOTHING_HELD,
                    hold.ages if hold else _NOTHING_HELD,
                )
                yield _StatedSnapshot(
                    snapshot, values, force.in_service, force.move, force.stated, held, carried
                )

    def _with_held_values(self, hold: HeldValues, snapshot: TableSnapshot) -> tuple[Floats, Flags]:
        assert self._chronology
        unit = self._rules.interval if self._chronology.unit == COUNTER else 1.0
        if self._overlap and not hold.has_begun:
            hold.wait(unit * self._overlap.seconds_until(snapshot.time))
        unlisted = np.isnan(snapshot.values) if snapshot.unlisted is None else snapshot.unlisted
        values, now = self._scaled(snapshot.values), unit * snapshot.seconds
        return hold.filled(values, unlisted[self._columns], now, self._in_force.move)

    def _scaled(self, values: Floats) -> Floats:
        """A table's values in the order and the units of the meters."""
        with np.errstate(over="ignore"):
            scaled = values.take(self._columns, axis=-1) * self._scales + self._offsets
        return self._layout.value_reader.without_overflows(scaled)

    def _next_batch(self) -> Batch | None:
        """None at the end of the table. A file is read one snapshot ahead, to know its last."""
        size = max(_BATCH_CELLS // len(self._meters), _LEAST_BATCH) if self._reopen else 1
        wanted = size + bool(self._reopen) - len(self._ahead)
        if not (some := self._ahead + list(islice(self._snapshots, wanted))):
            return None
        self._ahead = some[size:]
        snapshots, *columns = zip(*some[:size], strict=True)
        values, in_service, moves, settings, held, carried = map(np.array, columns)
        values = values if self._hold else self._scaled(values)
        self._sparse.note(~np.isnan(values) & ~held, np.array([s.seconds for s in snapshots]))
        self._latest = carried[-1]
        if self._reopen and not self._ahead:
            carried[-1] = self.carried
        rows, times = [each.row for each in snapshots], [each.time for each in snapshots]
        return Batch(rows, times, values, in_service, moves, settings, held, carried)


class _StatedSnapshot(NamedTuple):
    snapshot: TableSnapshot
    values: Floats  # as the table has them, unless some may be held; those are scaled already
    in_service: Flags
    move: int | None
    settings: StatedSettings
    held: Flags
    carried: CarryOver


def _numbers(meter: Listing) -> tuple[int, int, int]:
    quantity, terminal, row = cast(Point, meter.signal)
    return int(quantity), int(terminal), row
