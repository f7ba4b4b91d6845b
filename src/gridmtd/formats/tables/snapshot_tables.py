"""Readings from a file, a data frame or a live stream, as batches of snapshots."""

import io
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, TextIO, cast

from gridmtd.errors import InputError
from gridmtd.formats.tables.chronology import Chronology, RowTimes
from gridmtd.formats.tables.headings import long_columns
from gridmtd.formats.tables.layouts import TableSnapshot, header_score
from gridmtd.formats.tables.long_layout import LongLayout
from gridmtd.formats.tables.passed_rows import PassedRows
from gridmtd.formats.tables.reader import Row, Table, live_table, open_table
from gridmtd.formats.tables.reading_rules import ReadingRules
from gridmtd.formats.tables.repeated_rows import without_repeats
from gridmtd.formats.tables.row_screen import screened_rows
from gridmtd.formats.tables.sheets import TableSource, is_frame
from gridmtd.formats.tables.snapshot_batches import SnapshotBatches
from gridmtd.formats.tables.tags import Listing
from gridmtd.formats.tables.wide_layout import WideLayout
from gridmtd.formats.text import decode_like_a_file
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity, Terminal, format_meter
from gridmtd.model.readings import Batch

if TYPE_CHECKING:
    from pandas import DataFrame

_LONGEST_LINE = 2**25  # characters, so that a stream with no line ends cannot fill the memory
_WANTED = (
    "meter names such as bus:4, from:7 or to:7, tags from --meters, or columns headed time, tag "
    "and value"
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
        carried = rules.carried
        for branch, code in carried.status_codes if carried else ():
            layout.statuses.observe(branch, code)
        layout.learn_from_first()
        if isinstance(layout, LongLayout):
            meters, snapshots = self._long_snapshots(layout)
        else:
            meters, snapshots = list(layout.meters), self._wide_snapshots(layout, frame)
        if not meters:
            raise InputError(
                f"{table.label} has no readings of the meters; check the names and tags"
            )
        self._batches = batches = SnapshotBatches(
            layout, meters, snapshots, rules, self._chronology
        )
        self.points, self.status_rows = batches.points, batches.status_rows
        self.first = self._batches.next()
        if self.first is None and not carried:
            passed.raise_first_error()
            raise InputError(f"{table.label} has no readings of the meters; add them")
        if reopen:
            batches.in_force.settings.refuse_mostly_implausible()

    @property
    def gives_shunts(self) -> bool:
        return any(each.kind == "shunt" for each in self._layout.settings)

    def __iter__(self) -> Iterator[Batch]:
        return chain([self.first] if self.first else [], iter(self._batches.next, None))

    @property
    def names_moves(self) -> bool:
        return "move" in self._layout.discretes

    def add_notices(self, *notices: str) -> None:
        self._notices += notices

    @property
    def notices(self) -> list[str]:
        notices = self._passed.notices() + self._notices + self._layout.notices()
        notices += self._chronology.notices() if self._chronology else []
        return notices + self._batches.notices()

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
        numbers = self._rules.carried.meters if self._rules.carried else ()
        points = [(Quantity(quantity), Terminal(end), row) for quantity, end, row in numbers]
        return [listings.get(p) or Listing(format_meter(self._grid, *p), p) for p in points]
