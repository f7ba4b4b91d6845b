"""Puts the rows of one table in the order of the clock, and says what that took."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial

from gridmtd.errors import listed
from gridmtd.formats.tables.numeric_times import (
    COUNTER,
    NUMBER,
    UNSET_BEFORE,
    typical_step,
    unit_of,
)
from gridmtd.formats.tables.reader import Table
from gridmtd.formats.tables.repeated_hour import RepeatedHours, T, Timed
from gridmtd.formats.tables.time_stamps import DateOrder
from gridmtd.formats.tables.times import LEAST_CLOCK_CHANGE, UNSET_LEAP, Clock, TimeOrder

RowTimes = Iterable[tuple[int, str, Hashable]]  # each row's number, time and tag
_SAMPLED = 12  # tags, and times of each, which is enough for a median step


class Chronology:
    """`sample` has the times of the first rows. `interval` is 0 where times are not rounded.

    A file gets a `survey` first. Without one, the rows are a stream, and must come in order.
    Where each row is a whole snapshot, `name_of` is None, and no row is lost for its time.
    """

    def __init__(
        self,
        table: Table,
        column: int,
        sample: RowTimes,
        interval: float = 0.0,
        name_of: Callable[[Hashable], str] | None = None,
    ) -> None:
        self._table, self._column, self._name_of = table, column, name_of
        times = _thinned([(series, text) for _, text, series in sample])
        self._unit = unit_of(times, interval)
        self.interval = 0.0 if self._unit == COUNTER else interval
        self._notices: list[str] = []
        if interval and any(NUMBER.fullmatch(text) for _, text in times):
            effect = "" if self.interval else ", so --interval is not used"
            self._notices.append(
                f"The times are numbers, and are taken as {self._unit.name}{effect}."
            )
        seconds, self._near, self._dated = [], -math.inf, False
        for series, text in times:
            with suppress(ValueError):
                clock = Clock(None, self._unit)
                seconds.append((series, now := clock(text)))
                if clock.dated:
                    self._near, self._dated = max(self._near, now), True
        # Times that round alike are the same time, unless a tag is read more often than that.
        once_each = (typical_step(seconds) or math.inf) > self.interval / 2
        self._hours = RepeatedHours(min(self.interval / 2, LEAST_CLOCK_CHANGE) * once_each)
        self._order: TimeOrder | None = None
        self._clock = Clock(None, self._unit, self._near)
        self._unset: dict[Hashable, Timed] = {}  # the first such row of each tag
        self._unset_count = 0
        self._fault: tuple[int, str] | None = None

    def survey(self, times: Callable[[], RowTimes]) -> None:
        """Pass over all the times of a file, to find their order."""
        order = TimeOrder(times(), partial(Clock, unit=self._unit, near=self._near))
        if self._dated and self._near < UNSET_BEFORE and order.latest - self._near > UNSET_LEAP:
            self._near = order.latest  # the file opens with a meter whose clock was never set
            order = TimeOrder(times(), partial(Clock, unit=self._unit, near=self._near))
        self._order, self._fault = order, order.fault
        self._clock = Clock(order.day_first, self._unit, self._near, unfold=order.rising)

    def ordered(self, rows: Iterable[T]) -> Iterable[T]:
        """The rows, oldest first. Only those of a file that is out of order are held in memory."""
        keep_order = self._fault or (self._order and self._order.needs_no_sorting)
        if keep_order and self._name_of is None:
            return rows
        if self._order is None:
            return self._never_falling(self._hours.in_stream(self._stamped(rows)))
        if self._order.rising:
            return self._hours.in_stream(self._stamped(rows))
        return self._hours.in_any_order(list(self._stamped(rows)))

    def slot(self, row: Timed) -> float:
        """What the rows of one snapshot share."""
        return math.floor(row.seconds / self.interval + 0.5) if self.interval else row.seconds

    def _stamped(self, rows: Iterable[T]) -> Iterator[T]:
        clock, last = self._clock, -math.inf
        for row in rows:
            try:
                now = clock(row.time, row.series)
            except ValueError as error:
                if self._name_of:
                    raise self._table.error(row.row, self._column, error) from None
                self._fault = self._fault or (row.row, str(error))
                row.seconds, row.hour = last, clock.hour
                yield row
                continue
            if math.isnan(now):
                self._unset.setdefault(row.series, row)
                self._unset_count += 1
                if self._name_of:
                    continue
            else:
                last = now
            row.seconds, row.hour, row.ambiguous = last, clock.hour, clock.ambiguous
            yield row

    def _never_falling(self, rows: Iterable[T]) -> Iterator[T]:
        last = -math.inf
        for row in rows:
            if (slot := self.slot(row)) < last:
                problem = "time runs backwards here; sort the stream, or give it as a file"
                raise self._table.error(row.row, None, problem)
            last = slot
            yield row

    def notices(self) -> list[str]:
        notices = [*self._notices]
        if self._fault:
            row, problem = self._fault
            notices.append(f"The rows are taken in the file's order, since in row {row} {problem}.")
        if self._clock.order_forced or (self._order and self._order.guessed):
            first = DateOrder(self._clock.orders[0]).name.lower()
            notices.append(
                f"The dates could be read either way, and are taken with the {first} first. If "
                "that is wrong, write them as 2026-01-31."
            )
        if repeated := [*self._clock.went_back, *self._hours.found]:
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


def _thinned(times: Sequence[tuple[Hashable, str]]) -> list[tuple[Hashable, str]]:
    """The first few times of the first few tags."""
    by_series: dict[Hashable, list[str]] = {}
    for series, text in times:
        by_series.setdefault(series, []).append(text)
    return [(s, text) for s, own in list(by_series.items())[:_SAMPLED] for text in own[:_SAMPLED]]
