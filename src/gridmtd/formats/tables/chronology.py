"""Sorts the rows of a table of readings by time, with a notice of each assumption made."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress

from gridmtd.errors import listed
from gridmtd.formats.tables.live_order import LiveOrder
from gridmtd.formats.tables.numeric_times import (
    COUNTER,
    NUMBER,
    UNSET_BEFORE,
    infer_time_unit,
    median_step,
)
from gridmtd.formats.tables.passed_rows import PassedRows, RowFault
from gridmtd.formats.tables.reader import Table
from gridmtd.formats.tables.repeated_hour import RepeatedHours, T, TimedRow
from gridmtd.formats.tables.time_stamps import DateOrder, iso_seconds
from gridmtd.formats.tables.times import LEAST_CLOCK_CHANGE, UNSET_LEAP, TimeOrder, TimeParser

RowTimes = Iterable[tuple[int, str, Hashable]]  # each row's number, time and tag
_STRAY_TIMES = 10  # bad ones on end, after which a wide stream is read without its times
_SAMPLED = 12  # this many tags, and this many times of each, are enough for a median time step


class Chronology:
    """Converts the times of one table to seconds, and puts its rows in time order.

    `sample` has the times of the first rows. Times are rounded to `interval` seconds, unless it is
    0. `name_of` gives a tag's name in a long table. It is None for a wide table, where a row with
    a bad time is kept. Call `scan` first for a file; a stream is only kept in order.
    """

    def __init__(
        self,
        table: Table,
        column: int,
        sample: RowTimes,
        passed: PassedRows,
        interval: float = 0.0,
        name_of: Callable[[Hashable], str] | None = None,
    ) -> None:
        self._table, self._column, self._name_of = table, column, name_of
        self._passed = passed
        times = _subsample([(series, text) for _, text, series in sample])
        self.unit = infer_time_unit(times, interval)
        self.interval = 0.0 if self.unit == COUNTER else interval
        self._notices: list[str] = []
        self._is_iso = not any(math.isnan(iso_seconds(text)) for _, text in times)
        self._is_numeric = any(NUMBER.fullmatch(text) for _, text in times)
        if interval and self._is_numeric:
            effect = "" if self.interval else ", so --interval is not used"
            self._notices.append(
                f"The times are numbers, and are taken as {self.unit.name}{effect}."
            )
        seconds, self._reference, self._dated = [], -math.inf, False
        for series, text in times:
            with suppress(ValueError):
                parser = TimeParser(None, self.unit)
                seconds.append((series, now := parser(text)))
                if parser.dated:
                    self._reference, self._dated = max(self._reference, now), True
        # Times that round alike are the same time, unless a tag is read more often than that.
        once_each = (median_step(seconds) or math.inf) > self.interval / 2
        self._hours = RepeatedHours(min(self.interval / 2, LEAST_CLOCK_CHANGE) if once_each else 0)
        self._order: TimeOrder | None = None
        self._parser = self._new_parser(None)
        self._unset: dict[Hashable, TimedRow] = {}  # each tag's first row from a clock never set
        self._unset_count = 0
        self._bad_time: tuple[int, str] | None = None

    def scan(self, times: Callable[[], RowTimes]) -> None:
        """Read all the times of a file, to find the date format and whether the rows are sorted."""
        order = TimeOrder(times(), self._new_parser)
        opens_in_1970 = self._dated and self._reference < UNSET_BEFORE
        if opens_in_1970 and order.latest - self._reference > UNSET_LEAP:
            self._reference = order.latest  # the file opens with a meter whose clock was never set
            order = TimeOrder(times(), self._new_parser)
        self._order, self._bad_time = order, order.bad_time
        self._parser = self._new_parser(order.date_order, follow_dst=order.ascending)

    def _new_parser(self, date_order: int | None, follow_dst: bool = True) -> TimeParser:
        return TimeParser(date_order, self.unit, self._reference, follow_dst, self._passed.is_live)

    def ordered(self, rows: Iterable[T], needs_seconds: bool = False) -> Iterable[T]:
        """The rows, oldest first. Only those of a file that is out of order are held in memory.

        Unless it `needs_seconds`, a wide table that is in order is left to `iso_seconds` if that
        can read its times.
        """
        if needs_seconds and self._is_numeric and not self._notices:
            self._notices.append(f"The times are numbers, and are taken as {self.unit.name}.")
        keep_order = self._bad_time or (self._order and self._order.needs_no_sorting)
        if keep_order and self._name_of is None:
            is_parsed = needs_seconds or not (self._bad_time or self._is_iso)
            return self._with_seconds(rows) if is_parsed else rows
        if self._order is None:
            order = LiveOrder[T](self._table, self.snapshot_key, self._passed)
            return order.ordered(self._hours.in_stream(self._with_seconds(rows)))
        if self._order.ascending:
            return self._hours.in_stream(self._with_seconds(rows))
        return self._hours.in_any_order(list(self._with_seconds(rows)))

    def snapshot_key(self, row: TimedRow) -> float:
        """The row's time, rounded to whole intervals. Rows with equal keys form one snapshot."""
        return math.floor(row.seconds / self.interval + 0.5) if self.interval else row.seconds

    def _with_seconds(self, rows: Iterable[T]) -> Iterator[T]:
        """Set each row's seconds. Given a bad time, a wide table's row takes the previous one.

        But among good times in a stream, a bad one is a sign of a garbled row.
        """
        parser, last, bad = self._parser, -math.inf, 0
        for row in rows:
            try:
                now = parser(row.time, row.series)
            except ValueError as error:
                bad += 1
                is_stray = self._passed.is_live and last > -math.inf and bad <= _STRAY_TIMES
                if self._name_of or (is_stray and row.time):
                    fault = self._table.error(row.row, self._column, error)
                    self._passed.note_or_refuse(RowFault.GARBLED, row.row, fault)
                    continue
                self._bad_time = self._bad_time or (row.row, str(error))
                row.seconds, row.hour = last, parser.hour
                yield row
                continue
            if math.isnan(now):
                self._unset.setdefault(row.series, row)
                self._unset_count += 1
                if self._name_of:
                    continue
            else:
                last, bad = now, 0
            row.seconds, row.hour, row.ambiguous = last, parser.hour, parser.ambiguous
            yield row

    def notices(self) -> list[str]:
        notices = [*self._notices]
        if self._bad_time:
            row, problem = self._bad_time
            notices.append(f"The rows are taken in the file's order, since in row {row} {problem}.")
        if self._parser.order_forced or (self._order and self._order.guessed):
            first = DateOrder(self._parser.orders[0]).name.lower()
            notices.append(
                f"The dates could be read either way, and are taken with the {first} first. If "
                "that is wrong, write them as 2026-01-31."
            )
        if repeated := [*self._parser.went_back, *self._hours.found]:
            notices.append(
                f"The hour of {listed(repeated, 3)} comes twice, as it does when the clocks go "
                "back. Both passes are kept, and the order of the rows tells them apart."
            )
        if self._unset:
            notices.append(self._unset_notice())
        return notices

    def _unset_notice(self) -> str:
        first = next(iter(self._unset.values()))
        cause = f"a clock that was never set, such as {first.time!r} in row {first.row}"
        if self._name_of is None:
            return (
                f"Snapshots with the time of {cause}, stay where they are among the rows "
                f"({self._unset_count:,} in all)."
            )
        return (
            f"Readings of {listed(map(self._name_of, self._unset), 5)} are not used where they "
            f"have the time of {cause} ({self._unset_count:,} in all). Correct their times."
        )


def _subsample(times: Sequence[tuple[Hashable, str]]) -> list[tuple[Hashable, str]]:
    """The first few times of the first few tags."""
    by_series: dict[Hashable, list[str]] = {}
    for series, text in times:
        by_series.setdefault(series, []).append(text)
    return [(s, text) for s, own in list(by_series.items())[:_SAMPLED] for text in own[:_SAMPLED]]
