"""The hour that local time repeats when daylight saving time ends.

Its first and second pass have the same timestamps, so the order of the rows tells them apart.
"""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from operator import attrgetter
from typing import TypeVar

from gridmtd.formats.tables.time_zones import HOUR
from gridmtd.formats.tables.times import LEAST_CLOCK_CHANGE

# If a larger share of time steps go the wrong way, the table is shuffled and its order is no guide.
_MOST_STEPS_AGAINST = 0.1
# A tag with this many repeated times that no clock change explains has a coarse clock, or
# duplicate rows. Its repeats are then no evidence of a second pass.
_ROUTINE_REPEATS = 2


@dataclass(eq=False, slots=True)
class TimedRow:
    """A row with a time. `series` is its tag in a long table. A `TimeParser` gives the rest."""

    row: int
    time: str
    series: Hashable = field(default=None, kw_only=True)
    seconds: float = field(default=math.nan, kw_only=True)
    hour: float = field(default=math.nan, kw_only=True)
    ambiguous: bool = field(default=False, kw_only=True)

    def is_copy_of(self, other: "TimedRow") -> bool:
        """Whether this row duplicates another that has the same tag and time."""
        return False


T = TypeVar("T", bound=TimedRow)


class RepeatedHours:
    """Puts rows in order, and adds an hour to their seconds from each second pass on.

    A tag's times are the same if they are less than `tolerance` apart. `found` has a time from
    each second pass.
    """

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self.found: list[str] = []
        self._last: dict[Hashable, float] = {}
        self._unexplained = Counter[Hashable]()

    def in_stream(self, rows: Iterable[T]) -> Iterator[T]:
        """Order rows whose times never fall. Once a time repeats, rows wait for the hour's end."""
        latest: dict[Hashable, T] = {}  # of each tag, in this hour
        held: list[T] = []
        hour, offset = math.nan, 0.0
        for row in rows:
            if latest and not (row.ambiguous and row.hour == hour):
                if held:
                    yield from self._split_passes(list(latest.values()), held)
                    offset += HOUR
                latest, held = {}, []
            row.seconds += offset
            if held and held[-1].seconds == held[0].seconds < row.seconds:
                rows_so_far = [*latest.values(), *held]
                if len(_without_duplicates(rows_so_far)) < len(rows_so_far):
                    yield from held
                    latest, held = latest | {each.series: each for each in held}, []
            self._count_repeat(row)
            if row.ambiguous:
                hour, before = row.hour, latest.get(row.series)
                if held or (before and self._repeats(before, row)):
                    held.append(row)
                    continue
                latest[row.series] = row
            yield row
        if held:
            yield from self._split_passes(list(latest.values()), held)

    def _split_passes(self, earlier: list[T], held: list[T]) -> list[T]:
        """Add an hour to the held rows that belong to the second pass, and sort the held rows."""
        earlier.sort(key=attrgetter("row"))
        second = self._second_pass(earlier + held, ordered=True).intersection(held)
        for row in second:
            row.seconds += HOUR
        if second:
            self.found.append(held[0].time)
        return sorted(held, key=attrgetter("seconds"))

    def in_any_order(self, rows: list[T]) -> list[T]:
        """Order rows that come newest first, by tag, by the text of their times, or shuffled."""
        forwards, backwards = _count_steps(rows)
        if backwards > forwards:
            rows.reverse()
        ordered = min(forwards, backwards) <= _MOST_STEPS_AGAINST * max(forwards, backwards)
        hours = defaultdict(list)
        for row in rows:
            self._count_repeat(row)
            if row.ambiguous:
                hours[row.hour].append(row)
        repeated = []
        for hour in sorted(hours):
            if second := self._second_pass(hours[hour], ordered):
                repeated.append(hour)
                self.found.append(min(second, key=attrgetter("seconds")).time)
                for row in second:
                    row.seconds += HOUR
        for row in rows if repeated else ():
            row.seconds += HOUR * bisect_left(repeated, row.hour)
        return sorted(rows, key=attrgetter("seconds"))

    def _count_repeat(self, row: TimedRow) -> None:
        if not row.ambiguous and self._last.get(row.series) == row.seconds:
            self._unexplained[row.series] += 1
        self._last[row.series] = row.seconds

    def _repeats(self, one: TimedRow, other: TimedRow) -> bool:
        """Whether a tag's time has come again, in a way that shows a second pass."""
        close = abs(one.seconds - other.seconds) <= self._tolerance
        return close and self._unexplained[one.series] < _ROUTINE_REPEATS

    def _second_pass(self, rows: list[T], ordered: bool) -> set[T]:
        """The rows that came after the clocks went back, given one hour's rows oldest first."""
        rows = _without_duplicates(rows)
        for (series, _), count in Counter((row.series, row.seconds) for row in rows).items():
            self._unexplained[series] += max(count - 2, 0)
        if not ordered:
            rows = sorted(rows, key=attrgetter("seconds"))
        elif cut := self._first_break(rows):  # whole snapshots, where a tag may miss a pass
            first, second = rows[:cut], rows[cut:]
            shared = {row.series for row in first} & {row.series for row in second}
            if shared and not self._first_break(second):
                return set(second)
        latest: dict[Hashable, T] = {}
        gone_back, later = set[Hashable](), set[T]()
        for row in rows:
            before = latest.get(row.series)
            if before and before.seconds - row.seconds >= LEAST_CLOCK_CHANGE:
                gone_back.add(row.series)
            if row.series in gone_back or (before and self._repeats(before, row)):
                later.add(row)
            else:
                latest[row.series] = row
        return later

    def _first_break(self, rows: Sequence[TimedRow]) -> int:
        """Where time first steps back or a tag's time comes again; 0 if nowhere."""
        latest: dict[Hashable, TimedRow] = {}
        for index, row in enumerate(rows):
            before = latest.get(row.series)
            back = rows[index - 1].seconds - row.seconds if index else 0
            if back >= LEAST_CLOCK_CHANGE or (before and self._repeats(before, row)):
                return index
            latest[row.series] = row
        return 0


def _without_duplicates(rows: list[T]) -> list[T]:
    """Drop readings that were merely sent twice: exact duplicates, in under half of the tags."""
    firsts: dict[tuple[Hashable, float], T] = {}
    copied = set[Hashable]()
    for row in rows:
        if (first := firsts.setdefault((row.series, row.seconds), row)) is not row:
            if not row.is_copy_of(first):
                return rows
            copied.add(row.series)
    return list(firsts.values()) if 2 * len(copied) < len({s for s, _ in firsts}) else rows


def _count_steps(rows: Sequence[TimedRow]) -> tuple[int, int]:
    """How often a tag's time goes forwards and backwards, outside any hour that may repeat."""
    by_series = defaultdict(list)
    for row in rows:
        by_series[row.series].append(row)
    steps = Counter(
        (one.ambiguous and one.hour == other.hour, other.seconds > one.seconds)
        for own in by_series.values()
        for one, other in pairwise(own)
        if one.seconds != other.seconds
    )
    if steps[False, True] or steps[False, False]:
        return steps[False, True], steps[False, False]
    forwards, backwards = steps[True, True], steps[True, False]
    against = max(min(forwards, backwards) - len(by_series), 0)  # the change itself is one for each
    return (forwards, against) if forwards >= backwards else (against, backwards)
