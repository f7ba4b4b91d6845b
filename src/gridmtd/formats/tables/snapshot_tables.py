"""Readings from a file, a data frame or a live stream, as batches of snapshots."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, TextIO, cast

import numpy as np

from gridmtd.errors import InputError, listed
from gridmtd.formats.tables.cells import as_cell
from gridmtd.formats.tables.layouts import Layout, LongLayout, Moment, WideLayout, header_score
from gridmtd.formats.tables.reader import Row, Table, cell_text, live_table, open_table
from gridmtd.formats.tables.sheets import TableSource, is_frame
from gridmtd.formats.tables.tags import Tags, is_signal_name
from gridmtd.formats.tables.times import Clock, TimeOrder, is_day_first
from gridmtd.model.grid import Grid
from gridmtd.model.readings import Batch, MeterPoints, Noise, Point

if TYPE_CHECKING:
    from pandas import DataFrame

_BATCH_CELLS, _LEAST_BATCH = 250_000, 16
_WANTED = (
    "meter names such as bus:4, from:7 or to:7, tags from --meters, or a time, a tag and a value"
)


@dataclass(frozen=True)
class ReadingRules:
    """How to take a table. `move` holds until the readings name one; None if they must."""

    tags: Tags
    noise: Noise
    moves: int  # how many the plan has; 0 without one
    move: int | None
    in_order: bool  # whether a wide table must be put in time order
    interval: float = 0.0  # in seconds, to which a long table's times are rounded


@contextmanager
def open_readings(
    grid: Grid, source: "TableSource | TextIO", rules: ReadingRules
) -> Iterator["TableReadings"]:
    score = partial(header_score, rules.tags)
    if hasattr(source, "readline"):
        lines = iter(cast(TextIO, source).readline, "")
        yield TableReadings(grid, live_table("the input", lines, score, _WANTED), rules, None)
        return
    reopen = partial(open_table, source, score, _WANTED)
    with reopen() as table:
        yield TableReadings(
            grid, table, rules, reopen, cast(Any, source) if is_frame(source) else None
        )


class TableReadings:
    """Without `reopen` the table is live: it must be in time order, and comes a snapshot at a time.

    Otherwise a first pass finds the tags and the order of time, where they are needed. Only a
    table that is out of order is held in memory.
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
        self._layout = layout = Layout.of(table, rules.tags)
        self._cells, self._notices = layout.cells(), list[str]()
        self._count = self._read = 0
        if isinstance(layout, LongLayout):
            moments = self._long(layout)
        else:
            assert isinstance(layout, WideLayout)
            moments = self._wide(layout, frame)
        self._meters = meters = list(layout.meters)
        if not meters:
            raise InputError(
                f"{table.label} has no readings of the meters; check the names and tags"
            )
        points = [cast(Point, each.signal) for each in meters]
        usual = rules.noise.of(grid, points).tolist()
        self.points = MeterPoints.of(
            points,
            np.array([each.sigma or sigma for each, sigma in zip(meters, usual, strict=True)]),
        )
        self._scales = np.array([each.scale for each in meters])
        self.status_rows = np.array(
            [s for s in layout.others if isinstance(s, int)], dtype=np.int64
        )
        if rules.move is None and "move" not in layout.others:
            raise InputError(
                f"this schedule has moves 1 to {rules.moves}; choose one with --move, or give the "
                "readings a move column"
            )
        self._batches = self._batched(moments)
        self.first = next(self._batches, None)
        if self.first is None:
            raise InputError(f"{table.label} has no readings of the meters; add them")

    def __iter__(self) -> Iterator[Batch]:
        return chain([self.first] if self.first else [], self._batches)

    def add_notices(self, *notices: str) -> None:
        self._notices += notices

    @property
    def notices(self) -> list[str]:
        layout, notices = self._layout, [*self._notices, *self._cells.notices()]
        unlisted = [name for name in layout.foreign if is_signal_name(name)]
        if unlisted:
            notices.append(
                f"Readings of {listed(unlisted)} are not used: the meters list lacks them."
            )
        if foreign := [repr(name) for name in layout.foreign if not is_signal_name(name)]:
            notices.append(f"Passed over, as not ours: {listed(foreign, 5)}.")
        if late := [each.name for each in layout.meters[len(self._meters) :]]:
            notices.append(
                f"Readings of {listed(late, 5)} began late, and need --meters to be used."
            )
        if isinstance(layout, LongLayout) and 2 * self._read < self._count * len(self._meters):
            notices.append(
                "Most tags have no value at most times. If their times differ a little, give "
                "--interval."
            )
        return notices

    def _order(self, note: Callable[[Row], object] = lambda _: True) -> TimeOrder:
        assert self._reopen
        with self._reopen() as table:
            rows = (row for row in table if note(row) is not None)
            return TimeOrder((row.number, self._layout.time(row)) for row in rows)

    def _wide(self, layout: WideLayout, frame: "DataFrame | None") -> Iterable[Moment]:
        quick = _frame_moments(layout, frame) if frame is not None else None
        moments = layout.moments(layout.table, self._cells) if quick is None else quick
        if not (self._rules.in_order and layout.has_times):
            return moments
        if self._reopen is None:
            return self._rising(moments)
        order = self._order() if quick is None else TimeOrder((m.row, m.time) for m in quick)
        if order.fault:
            row, problem = order.fault
            self._notices.append(
                f"The rows are taken in the file's order, since in row {row} {problem}."
            )
        elif not order.rising:
            clock = Clock(order.day_first)
            return sorted(moments, key=lambda moment: clock(moment.time))
        return moments

    def _long(self, layout: LongLayout) -> Iterable[Moment]:
        table, interval = layout.table, self._rules.interval
        if self._reopen is not None:
            order = self._order(layout.note)
            entries = layout.entries(table, self._cells, Clock(order.day_first), interval)
            in_order = entries if order.rising else sorted(entries, key=lambda entry: entry.seconds)
            return layout.moments(in_order, list(layout.meters), last_wins=bool(interval))
        for each in self._rules.tags.listed or ():
            layout.note_tag(each.tag or each.name)
        clock = Clock(is_day_first(layout.time(Row(table, *table.ahead[0]))))
        entries, opening, times = layout.entries(table, self._cells, clock, interval), [], set()
        for entry in entries:  # the tags are those of the table, or else of the first two times
            opening.append(entry)
            times.add(entry.seconds)
            if len(times) > 2 or (self._rules.tags.listed and len(times) > 1):
                break
        return self._rising(
            layout.moments(chain(opening, entries), list(layout.meters), bool(interval))
        )

    def _rising(self, moments: Iterable[Moment]) -> Iterator[Moment]:
        """Time may not run backwards under both readings of a date such as 01/02/2026."""
        clocks, last = [Clock(False), Clock(True)], [-math.inf, -math.inf]
        for moment in moments:
            backwards = []
            for index, clock in enumerate(clocks):
                with suppress(ValueError):
                    now = clock(moment.time)
                    backwards.append(now < last[index])
                    last[index] = now
            if backwards and all(backwards):
                problem = "time runs backwards here; sort the stream, or give it as a file"
                raise self._layout.table.error(moment.row, None, problem)
            yield moment

    def _batched(self, moments: Iterable[Moment]) -> Iterator[Batch]:
        size = max(_BATCH_CELLS // len(self._meters), _LEAST_BATCH) if self._reopen else 1
        states = self._with_state(moments)
        while some := list(islice(states, size)):
            taken, statuses, moves = zip(*some, strict=True)
            with np.errstate(over="ignore"):
                values = self._cells.without_overflows(
                    np.array([m.values for m in taken]) * self._scales
                )
            self._count += len(values)
            self._read += int(np.count_nonzero(~np.isnan(values)))
            rows, times = [m.row for m in taken], [m.time for m in taken]
            yield Batch(rows, times, values, np.array(statuses), np.array(moves))

    def _with_state(self, moments: Iterable[Moment]) -> Iterator[tuple[Moment, Any, int]]:
        """A status or a move that is not given is as it last was."""
        status, move = self._grid.branches.in_service[self.status_rows], self._rules.move
        places = {row: place for place, row in enumerate(self.status_rows.tolist())}
        for moment in moments:
            status = status.copy() if moment.others else status
            for signal, (value, row) in moment.others.items():
                if math.isnan(value):
                    continue
                if signal == "move":
                    move = self._checked_move(value, row)
                elif signal in places:
                    status[places[signal]] = value
                else:
                    problem = "this status begins late in the stream; list it in --meters"
                    raise self._layout.table.error(row, None, problem)
            if moment.has_readings:
                if move is None:
                    problem = "no move is given yet; give it here, or the first one with --move"
                    raise self._layout.table.error(moment.row, None, problem)
                yield moment, status, move

    def _checked_move(self, value: float, row: int) -> int:
        if value.is_integer() and 1 <= value <= self._rules.moves:
            return int(value)
        has = {0: "no --plan is given", 1: "the plan has one move"}
        lack = has.get(self._rules.moves, f"the schedule has moves 1 to {self._rules.moves}")
        problem = f"the move is {value:g}, but {lack}; give the schedule that was in force"
        raise self._layout.table.error(row, None, problem)


def _frame_moments(layout: WideLayout, frame: "DataFrame") -> list[Moment] | None:
    """A frame of plain numbers needs no look at each cell. None for any other."""
    if list(map(str, frame.columns)) != layout.table.headings or layout.has_flags:
        return None
    columns = [*layout.columns, *layout.other_columns.values()]
    if not all(isinstance(t, np.dtype) and t.kind in "fiu" for t in frame.dtypes.iloc[columns]):
        return None
    values = frame.iloc[:, layout.columns].to_numpy(float)
    others = frame.iloc[:, list(layout.other_columns.values())].to_numpy(float)
    statuses = others[:, [signal != "move" for signal in layout.other_columns]]
    if not (np.isin(statuses, (0, 1)) | np.isnan(statuses)).all():
        return None
    times = [map(cell_text, map(as_cell, frame.iloc[:, column])) for column in layout.time_columns]
    texts = map(" ".join, zip(*times, strict=True)) if times else [""] * len(frame)
    return [
        Moment(
            row, time, own, {s: (v, row) for s, v in zip(layout.other_columns, rest, strict=True)}
        )
        for row, (time, own, rest) in enumerate(zip(texts, values, others.tolist(), strict=True), 2)
    ]
