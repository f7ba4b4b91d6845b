"""Keeps a live stream in time order, by passing over the rows that are late or far ahead."""

import math
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from statistics import median_low
from typing import Generic

from gridmtd.formats.tables.passed_rows import PassedRows, RowFault
from gridmtd.formats.tables.reader import Table
from gridmtd.formats.tables.repeated_hour import T, TimedRow
from gridmtd.formats.tables.time_zones import DAY

_STEPS_KEPT = 9  # whose median is the usual step
LEAP = 3.5  # usual steps, beyond which a time must be borne out by the next
_TIMES_TO_GO_BACK = 3  # that rise, within a leap, and so show that the leap was wrong
_STEPS_TO_WAIT = 20  # for late rows to catch up, which is better than to test any out of order
_TIMES_TO_RESET = 1000  # late times that rise, after which the clock must have been set back
_MOST_WAITING = 100_000  # rows
_BACKWARDS = "time runs backwards here; sort the stream, or give it as a file"


class LiveOrder(Generic[T]):
    """Rows with one `key` are of one time. In a long table, a row's `series` is its signal.

    A row that leaps ahead waits for the next time. If that follows it, there was a gap; if it
    follows the rows before, the leap was a wrong stamp. Should a wrong leap be believed even so,
    the stream goes back once a few rows have shown the true time.
    """

    def __init__(self, table: Table, key: Callable[[TimedRow], float], passed: PassedRows) -> None:
        self._table, self._key, self._passed = table, key, passed
        self._now = self._seconds = -math.inf  # the latest key, and its time
        self._time, self._times = "", 0
        self._steps = deque[float](maxlen=_STEPS_KEPT)
        self._reach = float(DAY)  # the longest step that is no leap
        self._leaps = deque[tuple[float, float]](maxlen=_STEPS_KEPT)  # the keys on either side
        self._latest: dict[Hashable, float] = {}  # each series' key
        self._ahead: list[T] = []
        self._ahead_keys: dict[Hashable, float] = {}
        self._behind: list[T] = []  # late rows within a leap
        self._late_key, self._late_times = math.inf, 0  # of a run of late rows whose times rise
        self._first_late = self._behind_times = 0

    def ordered(self, rows: Iterable[T]) -> Iterator[T]:
        for row in rows:
            yield from self._take(row)
        yield from self._give_up_behind()
        while self._ahead:  # nothing will bear these out, or contradict them
            is_far = min(row.seconds for row in self._ahead) - self._seconds > DAY
            is_stray = is_far and 2 * len(self._ahead_keys) <= len(self._latest)
            yield from self._give_up_ahead() if is_stray else self._believe_ahead()
        if self._first_late and self._times == 1:
            raise self._table.error(self._first_late, None, _BACKWARDS)

    def _take(self, row: T) -> Iterator[T]:
        if (key := self._key(row)) < self._now:
            yield from self._take_late(row, key)
            return
        if self._late_times:
            yield from self._give_up_behind()
            self._late_key, self._late_times = math.inf, 0
        if key > self._now:
            if self._times and row.seconds - self._seconds > self._reach:
                self._ahead.append(row)
                has_gone_on = self._ahead_keys.setdefault(row.series, key) != key
                if has_gone_on or len(self._ahead) > _MOST_WAITING:
                    yield from self._believe_ahead()
                return
            yield from self._give_up_ahead()
            self._advance(row)
        self._latest[row.series] = key
        yield row

    def _advance(self, row: T) -> None:
        key, step = self._key(row), row.seconds - self._seconds
        if self._times and (step > self._reach or not self._steps):
            self._leaps.append((self._now, key))
        if 0 < step < math.inf:
            self._steps.append(step)
            self._reach = LEAP * median_low(self._steps)
        self._now, self._seconds, self._time = key, row.seconds, row.time
        self._times += 1

    def _believe_ahead(self) -> Iterator[T]:
        rows, self._ahead, self._ahead_keys = self._ahead, [], {}
        self._advance(min(rows, key=self._key))
        for row in rows:
            yield from self._take(row)

    def _give_up_ahead(self) -> Iterator[T]:
        rows, self._ahead, self._ahead_keys = self._ahead, [], {}
        for row in rows:
            problem = f"its time, {row.time!r}, is far ahead of {self._time!r} and the rows after"
            yield from self._pass_over(row, RowFault.AHEAD, problem)

    def _take_late(self, row: T, key: float) -> Iterator[T]:
        if key < self._late_key:
            yield from self._give_up_behind()
            self._late_times = 0
        is_new = key != self._late_key
        self._late_key, self._late_times = key, self._late_times + is_new
        self._behind.append(row)
        is_in_leap = self._is_in_leap(row, key) and len(self._behind) < _MOST_WAITING
        times = self._behind_times = 1 if len(self._behind) == 1 else self._behind_times + is_new
        step = (row.seconds - self._behind[0].seconds) / max(times - 1, 1)
        is_far = self._seconds - row.seconds > _STEPS_TO_WAIT * step
        if self._late_times >= _TIMES_TO_RESET or (
            is_in_leap and is_far and times >= _TIMES_TO_GO_BACK
        ):
            yield from self._go_back()
        elif not (is_in_leap and is_far):
            yield from self._give_up_behind()

    def _is_in_leap(self, row: T, key: float) -> bool:
        """The stream's first times may have been a leap too."""
        is_opening = self._times <= _STEPS_KEPT and self._seconds - row.seconds > DAY
        return self._times == 1 or is_opening or any(a < key < b for a, b in self._leaps)

    def _go_back(self) -> Iterator[T]:
        rows, self._behind = self._behind, []
        self._passed.remark(
            "clock",
            rows[0].row,
            f"Time went back from {self._time!r} to {rows[0].time!r} in row {rows[0].row}, "
            "and went on from there. The later time is taken to have been wrong",
        )
        yield from self._give_up_ahead()
        self._advance(rows[0])
        self._leaps.clear()
        self._latest = dict.fromkeys(self._latest, -math.inf)
        for row in rows:
            yield from self._take(row)

    def _give_up_behind(self) -> Iterator[T]:
        rows, self._behind = self._behind, []
        for row in rows:
            self._first_late = self._first_late or row.row
            problem = f"its time, {row.time!r}, is before {self._time!r}, which came earlier"
            yield from self._pass_over(row, RowFault.LATE, problem)

    def _pass_over(self, row: T, fault: RowFault, problem: str) -> Iterator[T]:
        """But a long table's newest status, move or setting counts from now: it may not recur."""
        is_discrete = row.series is not None and not isinstance(row.series, tuple)
        if is_discrete and self._key(row) > self._latest.get(row.series, -math.inf):
            self._latest[row.series] = min(self._key(row), self._now)
            row.seconds = self._seconds
            text = f"A status, move or setting counts from when it came, since in row {row.row} "
            self._passed.remark("discrete", row.row, text + problem)
            yield row
        else:
            self._passed.note(fault, row.row, self._table.error(row.row, None, problem))
