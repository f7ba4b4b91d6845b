"""The first rows of a later part of some readings, which an earlier part has had already."""

import logging
import math
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gridmtd.formats.tables.layouts import TableSnapshot
from gridmtd.formats.tables.live_order import LEAP
from gridmtd.formats.tables.numeric_times import NUMBER, UNSET_BEFORE, TimeUnit
from gridmtd.formats.tables.time_stamps import DateOrder, Stamp, has_ambiguous_date, parse_stamp
from gridmtd.formats.tables.time_zones import DAY, HOUR
from gridmtd.model.readings import CarryOver

TIMES_CARRIED = 5  # so that a few wrong ones at the end of a part can be told from the rest


def digest_of(snapshot: TableSnapshot) -> int:
    """A checksum of the time and the readings, whatever the order of the meters."""
    values = np.sort(snapshot.values[~np.isnan(snapshot.values)])
    return zlib.crc32(values.tobytes(), zlib.crc32(snapshot.time.encode(errors="replace")))


class _Step(NamedTuple):
    seconds: float
    is_dated: bool
    is_in_doubt: bool  # both times are in an hour that the clocks may have repeated


class Overlap:
    """Passes over the snapshots that are no later than the last one of the earlier part.

    Only times with dates can tell. Where rows share a time, as on the night that the clocks go
    back, those up to a copy of that last snapshot were seen, and all are new if there is none.
    """

    def __init__(
        self, carried: CarryOver, unit: TimeUnit, interval: float, is_long: bool, is_live: bool
    ) -> None:
        self._carried, self._unit, self._interval, self._is_long = carried, unit, interval, is_long
        readable = [each for each in carried.times if self._step(each, each)]
        times = [each for each in readable if not self._is_unset(each)] or readable
        self._times = [
            time
            for place, time in enumerate(times)
            if not any(self._is_before(later, time) for later in times[place:])
        ]
        steps = [
            (a, b, step.seconds) for a, b in pairwise(self._times) if (step := self._step(a, b))
        ]
        usual = min((seconds for *_, seconds in steps if seconds > 0), default=DAY)
        # Nothing within these was seen, and the time at the end of one may be wrong.
        self._leaps = [(a, b) for a, b, seconds in steps if seconds > min(LEAP * usual, DAY)]
        self._shares_times = any(seconds == 0 for *_, seconds in steps)
        self._count, self._last_row, self._is_live = 0, 0, is_live
        self._has_met = False  # the earlier part's last snapshot

    def new(self, snapshots: Iterable[TableSnapshot]) -> Iterator[TableSnapshot]:
        rest, waiting = iter(snapshots), list[TableSnapshot]()
        for snapshot in rest if self._times else ():
            step = self._step(self._times[-1], snapshot.time)
            if step is None and self._count and not (waiting or self._has_met):
                self._pass_over([snapshot])
                continue
            if step is None or not step.is_dated or self._is_in_leap(snapshot.time):
                waiting.append(snapshot)
                break
            if not self._has_met and digest_of(snapshot) == self._carried.digest:
                self._pass_over([*waiting, snapshot])
                waiting, self._has_met = [], True
            elif step.is_in_doubt or (step.seconds == 0 and self._shares_times):
                waiting.append(snapshot)
                if self._has_met:
                    break
            elif step.seconds > 0:
                waiting.append(snapshot)
                break
            elif step.seconds == 0 and self._is_long:  # the rest of one that was cut in two
                self._pass_over([snapshot])
                snapshot.has_readings = False
                yield snapshot
            else:
                self._pass_over([snapshot])
        yield from waiting
        yield from rest

    def seconds_until(self, time: str) -> float:
        """From the earlier part's last snapshot to the first new one; infinite if not known."""
        if not (self._times and (step := self._step(self._times[-1], time))):
            return math.inf
        if step.is_in_doubt and step.seconds <= 0:
            return step.seconds + HOUR
        return max(step.seconds, 0.0)

    def _pass_over(self, snapshots: list[TableSnapshot]) -> None:
        if self._is_live and not self._last_row:
            logging.getLogger("gridmtd").warning(
                "Rows are passed over until after %r, where the state file ends", self._times[-1]
            )
        self._count += sum(each.has_readings for each in snapshots)
        self._last_row = snapshots[-1].row

    def _is_in_leap(self, time: str) -> bool:
        return any(self._is_before(a, time) and self._is_before(time, b) for a, b in self._leaps)

    def _is_before(self, earlier: str, later: str) -> bool:
        return (step := self._step(earlier, later)) is not None and step.seconds > 0

    def _is_unset(self, time: str) -> bool:
        stamps = self._stamps(time).values()
        return any(each.dated and each.seconds < UNSET_BEFORE for each in stamps)

    def _stamps(self, time: str) -> dict[int, Stamp]:
        """Under each order of day and month that can read it."""
        stamps = {}
        for order in DateOrder:
            with suppress(ValueError):
                own = order if has_ambiguous_date(time) else DateOrder.MONTH
                is_number = NUMBER.fullmatch(time)
                stamps[int(order)] = self._unit.stamp(time) if is_number else parse_stamp(time, own)
        return stamps

    def _step(self, earlier: str, later: str) -> _Step | None:
        """Under the order of day and month that brings them nearest. None if one is no time."""
        starts, ends = self._stamps(earlier), self._stamps(later)
        if not (pairs := [(starts[order], ends[order]) for order in starts if order in ends]):
            return None
        start, end = min(pairs, key=lambda pair: abs(pair[1].seconds - pair[0].seconds))
        seconds = self._rounded(end.seconds) - self._rounded(start.seconds)
        if start.clock_only:
            seconds = (seconds + DAY / 2) % DAY - DAY / 2
        is_in_doubt = start.ambiguous and end.ambiguous and abs(seconds) < HOUR
        return _Step(seconds, start.dated and end.dated, is_in_doubt)

    def _rounded(self, seconds: float) -> float:
        interval = self._interval
        return math.floor(seconds / interval + 0.5) * interval if interval else seconds

    def notices(self) -> list[str]:
        if not self._count:
            return []
        passed = f"are passed over ({self._count:,} in all, as far as row {self._last_row})"
        if self._has_met:
            return [f"Snapshots that the state file has had already {passed}."]
        return [
            f"Snapshots up to {self._times[-1]!r}, where the state file ends, {passed}. Its last "
            "snapshot is not among them, so they may never have been tested. If they are new, as "
            "an earlier day's would be, give them a state file of their own."
        ]
