"""Times that are bare numbers. Their unit is inferred from their size and their spacing."""

import math
import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from statistics import median_low

from gridmtd.formats.tables.time_stamps import Stamp, local_stamp, not_a_time
from gridmtd.formats.tables.time_zones import DAY, EPOCH

NUMBER = re.compile(r"-?\d+([.,]\d*)?([eE][-+]?\d{1,3})?", re.ASCII)
UNSET_BEFORE = 365 * DAY  # a clock that was never set shows 1970, or an earlier epoch
_LARGEST = 1e100  # so that no sum or quotient of times overflows
_LONGEST_STEP = 32 * DAY  # a unit under which readings are further apart is the wrong one
_LOSS_WEIGHT = 2  # a step shorter than the interval loses snapshots, so its misfit counts double
_SAME_STEP = 0.05  # the relative jitter within which a time step equals the interval
_DAY_SLACK = 0.5  # seconds: a day number with five decimals may fall this short of the hour


def _as_float(text: str) -> float:
    return float(text.replace(",", "."))


@dataclass(frozen=True)
class TimeUnit:
    """A way to write a time as a number: Unix seconds = (number − `at_1970`) × `seconds`.

    Numbers from `low` to `high` are plausible times of this century.
    """

    name: str
    low: float = -math.inf
    high: float = math.inf
    seconds: float = 1.0
    at_1970: float | None = None  # None for a number that is no date
    digits: int = 0  # of a date that is written as yyyymmddhhmmss, or as part of that

    @property
    def slack(self) -> float:
        return _DAY_SLACK if self.seconds == DAY else 0.0

    def stamp(self, text: str) -> Stamp:
        if not abs(number := _as_float(text)) < _LARGEST:
            raise not_a_time(text)
        if self.digits and number:
            return local_stamp(self._calendar(text, number))
        if self.at_1970 is None:
            return Stamp(number, dated=False)
        seconds = (number - self.at_1970) * self.seconds
        if self.seconds == DAY:  # spreadsheets hold local time
            return local_stamp(seconds + self.slack)._replace(seconds=seconds)
        return Stamp(seconds)

    def _calendar(self, text: str, number: float) -> float:
        whole, _, part = (f"{number:f}" if "e" in text.lower() else text).partition(".")
        try:
            if len(whole) != self.digits:
                raise ValueError
            full = whole.ljust(14, "0")
            month, day, hour, minute, second = (int(full[at : at + 2]) for at in range(4, 14, 2))
            if hour > 24 or minute > 59 or second > 60:
                raise ValueError
            days = (datetime(int(full[:4]), month, day) - EPOCH).days
        except ValueError:
            raise not_a_time(text) from None
        return days * DAY + (hour * 60 + minute) * 60 + second + float(f"0.{full[14:]}{part}")


PLAIN_SECONDS = TimeUnit("seconds")
COUNTER = TimeUnit("a count of the snapshots")
_AS_INTERVAL = TimeUnit("being in the same unit as --interval")
_SPREADSHEET = TimeUnit("a spreadsheet's day numbers", 32_874, 73_051, DAY, 25_569)
_UNITS = (
    *(
        TimeUnit("yyyymmddhhmmssfff"[:n], 1.99 * 10 ** (n - 1), 2.1 * 10 ** (n - 1), 1, 0, n)
        for n in (12, 14, 17)
    ),
    _SPREADSHEET,
    TimeUnit("MATLAB's day numbers", 726_834, 767_011, DAY, 719_529),
    TimeUnit("Julian days", 2_447_892, 2_488_070, DAY, 2_440_587.5),
    TimeUnit("Unix seconds", 7e8, 5e9, 1, 0),
    TimeUnit("Unix milliseconds", 7e11, 5e12, 1e-3, 0),
    TimeUnit("Unix microseconds", 7e14, 5e15, 1e-6, 0),
    TimeUnit("Unix nanoseconds", 7e17, 5e18, 1e-9, 0),
    TimeUnit("Windows file times", 1.22e17, 1.58e17, 1e-7, 116_444_736e9),
    TimeUnit(".NET ticks", 6.27e17, 6.63e17, 1e-7, 621_355_968e9),
)
# These could as well be a counter or Unix seconds, so they are tried only if an interval is given.
_SHORT_DATES = (
    TimeUnit("yyyymmddhh", 1.99e9, 2.1e9, 1, 0, 10),
    TimeUnit("yyyymmdd", 1.99e7, 2.1e7, 1, 0, 8),
)


def date_and_clock(date: str, clock: str = "") -> str:
    """One time from two columns. A spreadsheet's day number and its part of a day are added."""
    if clock and NUMBER.fullmatch(date) and NUMBER.fullmatch(clock):
        day, part = _as_float(date), _as_float(clock)
        if _SPREADSHEET.low <= day <= _SPREADSHEET.high and 0 <= part <= 1:
            return repr(day + part)
    if clock in ("1 day, 0:00:00", "1900-01-01T00:00:00"):  # as a workbook holds it
        clock = "24:00"
    return f"{date.removesuffix('T00:00:00')} {clock}".strip() if clock else date


def median_step(times: Sequence[tuple[Hashable, float]]) -> float | None:
    """The median time from a reading to the next of its own tag; None if no tag has two times."""
    last: dict[Hashable, float] = {}
    steps = []
    for series, seconds in times:
        if step := abs(seconds - last.get(series, seconds)):
            steps.append(step)
        last[series] = seconds
    return median_low(steps) if steps else None


def infer_time_unit(sample: Sequence[tuple[Hashable, str]], interval: float) -> TimeUnit:
    """Infer the unit of the numeric times in a sample of (tag, time) pairs.

    The size of a number may leave a choice: 46083.4 is a day in 2026, or a second after noon. The
    unit is then the one under which a tag's readings are most nearly `interval` apart.
    """
    numbers = [(series, text) for series, text in sample if NUMBER.fullmatch(text)]
    steps: dict[TimeUnit, float | None] = {}
    for unit in (*_UNITS, *(_SHORT_DATES if interval else ())):
        with suppress(ValueError):
            step = _step_in_unit(unit, numbers)
            if step is None or step <= _LONGEST_STEP:
                steps[unit] = step
    plain = [(series, _as_float(text)) for series, text in numbers]
    step, whole = median_step(plain), all(number.is_integer() for _, number in plain)
    if all(unit.seconds == DAY or unit in _SHORT_DATES for unit in steps):
        if step and whole and not interval:  # as days, the smaller ones would pass for 1970
            return PLAIN_SECONDS
        if step == 1 and interval > 1 and whole:
            steps[COUNTER] = interval
        steps[PLAIN_SECONDS] = step
    elif step and math.isclose(step, interval, rel_tol=_SAME_STEP):
        steps[_AS_INTERVAL] = step
    if not interval:
        return next(iter(steps))
    misfits = {unit: math.log((step or interval) / interval) for unit, step in steps.items()}
    return min(misfits, key=lambda unit: max(misfits[unit], -_LOSS_WEIGHT * misfits[unit]))


def _step_in_unit(unit: TimeUnit, numbers: Sequence[tuple[Hashable, str]]) -> float | None:
    """The median time step in seconds, if the numbers are in this unit.

    Raises `ValueError` if a number is outside the unit's range, unless its clock was never set.
    """
    times, unset = [], set()
    for series, text in numbers:
        if unit.low <= _as_float(text) <= unit.high:
            times.append((series, unit.stamp(text).seconds))
        elif unit.stamp(text).seconds < UNSET_BEFORE:
            unset.add(series)
        else:
            raise ValueError
    step = median_step(times)
    if step is None and unset >= {series for series, _ in times}:  # a count that starts at 0
        raise ValueError
    return step
