"""The times of successive rows as seconds. They only set the order, and are shown as written."""

import math
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from copy import deepcopy
from typing import Any

from gridmtd.formats.tables.numeric_times import NUMBER, PLAIN_SECONDS, UNSET_BEFORE, TimeUnit
from gridmtd.formats.tables.time_stamps import (
    DateOrder,
    Stamp,
    has_ambiguous_date,
    not_a_time,
    parse_stamp,
)
from gridmtd.formats.tables.time_zones import DAY, HOUR

# A smaller step back in time is a reading that came late, and not the clocks going back.
LEAST_CLOCK_CHANGE = HOUR / 3
# No table leaps back so far, unless a meter's clock was never set.
UNSET_LEAP = 15 * 365 * DAY
# The longest first step that may cross midnight, while the rows' direction is not yet known.
_FIRST_STEP_OVER_MIDNIGHT = 6 * HOUR
# A longer step back over midnight in a live stream is rather a step forwards within the day.
_LATEST_OVER_MIDNIGHT = 2 * HOUR


class TimeParser:
    """Converts the times of successive rows to seconds. Raises `ValueError` for other text.

    It counts midnights where there is no date. With `follow_dst`, it adds an hour when local time
    steps back as daylight saving time ends. `order` is a `DateOrder`; with None, each date is read
    in the order that takes time forward least. A row's `series` is its tag, in a long table.

    The result is NaN for a clock that was never set: one that shows 1970 when the previous time,
    which is at first `reference`, is recent.
    """

    def __init__(
        self,
        order: int | None,
        unit: TimeUnit = PLAIN_SECONDS,
        reference: float = -math.inf,
        follow_dst: bool = True,
        is_live: bool = False,
    ) -> None:
        self.orders: list[int] = [*DateOrder] if order is None else [order]
        self.order_forced = False  # whether the likelier order of dates made time run backwards
        self.hour = 0.0  # in which the latest time lies
        self.ambiguous = self.dated = False  # as in its `Stamp`
        self.went_back: list[str] = []  # the first time after each change of the clocks
        self._unit, self._reference, self._follow_dst = unit, reference, follow_dst
        self._text: str | None = None
        self._now = self._wall = self._first = math.nan
        self._offset, self._repeated_hour = 0.0, math.nan
        self._by_order: dict[int, float] = {}
        self._shift = 0.0  # which keeps time continuous when the order of dates changes
        self._days = _MidnightCounter(is_live)
        self._known: set[Hashable] = set()
        self._series: Hashable = None
        self._in_run = False  # whether the last two rows had one tag

    def __call__(self, text: str, series: Hashable = None) -> float:
        if text != self._text:
            self._now, self._text = self._parse_next(text, series not in self._known), text
        self._known.add(series)
        self._in_run, self._series = series == self._series, series
        return self._now

    def _parse_next(self, text: str, new_tag: bool) -> float:
        stamps = self._stamps(text)
        stamp = next(iter(stamps.values()))
        if stamp.seconds < UNSET_BEFORE and self._reference - stamp.seconds > UNSET_LEAP:
            self.ambiguous = False
            return math.nan
        if len(self.orders) > 1 and has_ambiguous_date(text):
            stamp = self._choose_date_order(stamps)
        wall, self.dated = stamp.seconds + self._shift, stamp.dated
        if stamp.dated:
            self._reference = stamp.seconds
        elif stamp.clock_only:
            wall = self._days.place(wall, starts_again=new_tag and self._in_run)
        hour = (wall + self._unit.slack) // HOUR
        stepped_back = hour == self.hour and self._wall - wall >= LEAST_CLOCK_CHANGE
        next_tag = new_tag and self._first // HOUR == hour  # of a table that is sorted by tag
        if (
            self._follow_dst
            and stepped_back
            and stamp.ambiguous
            and self.ambiguous
            and not next_tag
        ):
            self._offset, self._repeated_hour = self._offset + HOUR, hour
            self.went_back.append(text)
        self._first = wall if math.isnan(self._first) else self._first
        self._wall, self.hour = wall, hour
        self.ambiguous = stamp.ambiguous and hour != self._repeated_hour
        return wall + self._offset

    def _stamps(self, text: str) -> dict[int, Stamp]:
        """The time under each order of day and month that can read it."""
        if NUMBER.fullmatch(text):
            return {self.orders[0]: self._unit.stamp(text)}
        if len(self.orders) == 1 or not has_ambiguous_date(text):
            return {self.orders[0]: parse_stamp(text, self.orders[0])}
        stamps = {}
        for order in self.orders:
            with suppress(ValueError):
                stamps[order] = parse_stamp(text, order)
        if not stamps:
            raise not_a_time(text)
        return stamps

    def _choose_date_order(self, stamps: dict[int, Stamp]) -> Stamp:
        """Choose the date order with the smallest time step, and drop those that run backwards."""
        last, before = self._by_order, self.orders[0]
        self._by_order = {order: stamp.seconds for order, stamp in stamps.items()}
        steps = {order: now - last.get(order, now) for order, now in self._by_order.items()}
        likeliest = sorted(steps, key=lambda order: abs(steps[order]))
        if abs(steps.get(DateOrder.YEAR, 0)) > abs(steps[likeliest[0]]) + DAY:
            likeliest.remove(DateOrder.YEAR)  # or it would excuse any step back in the others
        self.orders = [order for order in likeliest if steps[order] >= -HOUR] or likeliest
        self.order_forced |= self.orders[0] != likeliest[0]
        if last:
            self._shift += round(last[before] - last[self.orders[0]])
        return stamps[self.orders[0]]


class _MidnightCounter:
    """Gives a day to each time that has no date, by counting the midnights that the rows cross.

    A live stream runs forwards, whatever a late row shows.
    """

    def __init__(self, is_live: bool) -> None:
        self._is_live = is_live
        self._last = self._first = math.nan
        self._low, self._high = math.inf, -math.inf
        self._directions: set[bool] = set()  # of the steps so far; True is forwards

    def place(self, clock: float, starts_again: bool) -> float:
        if math.isnan(self._last):
            now = self._first = clock
        elif starts_again:  # with the next tag, so within the span of the tags before it
            days = [clock, clock + DAY, clock - DAY]
            within = [t for t in days if self._low - HOUR <= t <= self._high + HOUR]
            now = min(within or [clock], key=lambda time: abs(time - self._first))
        else:
            now = self._next(clock + self._last // DAY * DAY)
        self._last, self._low, self._high = now, min(self._low, now), max(self._high, now)
        return now

    def _next(self, same_day: float) -> float:
        step = same_day - self._last
        if abs(step) > DAY / 2:
            over_midnight = step - math.copysign(DAY, step)
            longest = DAY if self._directions else _FIRST_STEP_OVER_MIDNIGHT
            in_step = self._directions <= {over_midnight > 0} and abs(over_midnight) <= longest
            is_late = self._is_live and -_LATEST_OVER_MIDNIGHT < over_midnight < 0
            if (
                in_step
                or is_late
                or (len(self._directions) < 2 and abs(over_midnight) < LEAST_CLOCK_CHANGE)
            ):
                same_day, step = same_day - math.copysign(DAY, step), over_midnight
        if abs(step) >= LEAST_CLOCK_CHANGE or (step and not self._directions):
            self._directions.add(step > 0 or self._is_live)
        return same_day


class TimeOrder:
    """Scans all the times of a file for their `date_order`, and whether they are `ascending`.

    Each time comes with its row and, in a long table, then its tag. Where a date such as 01/02/2026
    is valid in several orders, the one that keeps the rows sorted is taken, or else the one that
    spans less time. That is `guessed` if the rows must be sorted by it, or if it spans more.
    The year comes first only where that spans least.
    """

    def __init__(
        self, times: Iterable[tuple[Any, ...]], parser: Callable[[int], TimeParser] = TimeParser
    ) -> None:
        trials, forked, last = [_DateOrderTrial(parser(DateOrder.MONTH))], False, ""
        self.bad_time: tuple[int, str] | None = None  # a row that holds no time, and why
        for time in times:
            text, series = time[1], time[2:]
            if not forked and text != last and has_ambiguous_date(text):
                trials, forked = [deepcopy(trials[0]) for _ in DateOrder], True
                for each, order in zip(trials, DateOrder, strict=True):
                    each.parser.orders = [order]
            last = text
            for each in trials:
                try:
                    each.add(text, series)
                except ValueError as error:
                    if len(trials) == 1:
                        self.bad_time = self.bad_time or (time[0], str(error))
                    else:
                        trials = [other for other in trials if other is not each]
        shortest = min(trials, key=lambda each: each.span)
        trials = [p for p in trials if p is shortest or p.parser.orders != [DateOrder.YEAR]]
        best = min(trials, key=lambda each: each.disorder)
        self.date_order, self.ascending = best.parser.orders[0], not best.fell
        differ = len({each.span for each in trials}) > 1
        self.guessed = differ and (best.fell or best is not shortest)
        self.latest = best.high
        # Whether the rows can be used as they come, with no need to parse their times again.
        self.needs_no_sorting = self.ascending and not best.has_doubtful_time


class _DateOrderTrial:
    """The span and the direction of a file's times, under one date order."""

    def __init__(self, parser: TimeParser) -> None:
        self.parser, self._last = parser, math.nan
        self.low, self.high = math.inf, -math.inf
        self._rose = self.fell = False
        self.has_doubtful_time = False  # from an unset clock, or in an hour that may repeat

    def add(self, text: str, series: Hashable) -> None:
        now = self.parser(text, series)
        self.has_doubtful_time |= math.isnan(now) or self.parser.ambiguous
        if now != self._last and not math.isnan(now):
            self._rose, self.fell = self._rose or now > self._last, self.fell or now < self._last
            self._last, self.low, self.high = now, min(self.low, now), max(self.high, now)

    @property
    def span(self) -> float:
        return round(self.high - self.low, 3)

    @property
    def disorder(self) -> tuple[bool, float]:
        return self._rose and self.fell, self.span
