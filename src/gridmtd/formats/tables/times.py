"""Times as historians write them. They are only put in order, and shown as written."""

import re
import warnings
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import lru_cache

_HOUR, _DAY = 3600, 86400
_EITHER_ORDER = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2\d{2,4}\b")
_CLOCK_ONLY = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s*([AP]M)?", re.IGNORECASE)
_EPOCH = datetime(1970, 1, 1)
# A zone's name matters only where one file has both its winter and its summer form.
_SUMMER = re.compile(r"[A-Z]{1,3}DT|[CEW]EST|MESZ|BST")


class Clock:
    """Turns the times of successive rows into seconds. Raises `ValueError` for what is no time.

    It allows for midnight where there is no date, and for the hour that local time repeats.
    """

    def __init__(self, day_first: bool) -> None:
        self._day_first, self._text = day_first, ""
        self._last, self._offset, self._rising = -float("inf"), 0.0, False

    def __call__(self, text: str) -> float:
        if text != self._text or not text:
            now, local = _seconds(text, self._day_first)
            back = self._last - now
            if _CLOCK_ONLY.fullmatch(text) and back > _DAY / 2 and self._rising:
                self._offset += _DAY * (now < _HOUR)
            elif local and self._rising and _HOUR / 2 <= back <= _HOUR and _clocks_change(now):
                self._offset += _HOUR
            elif back > 0:
                self._offset = 0  # the file starts again, with its next tag
            self._text, self._last, self._rising = text, now, back < 0
        return self._last + self._offset


def _clocks_change(seconds: float) -> bool:
    moment = datetime.fromtimestamp(seconds, UTC)
    return moment.weekday() == 6 and 1 <= moment.hour <= 3 and moment.month in (4, 10, 11)


@lru_cache(maxsize=4096)
def _seconds(text: str, day_first: bool) -> tuple[float, bool]:
    """And whether that is local time. A plain number is a count, or a time in some unit."""
    if re.fullmatch(r"-?\d+([.,]\d*)?([eE][-+]?\d{1,2})?", text):
        return float(text.replace(",", ".")), False
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = _parsed(text, day_first)
    if moment.tzinfo is not None:
        return (moment - _EPOCH.replace(tzinfo=UTC)).total_seconds(), False
    return (moment - _EPOCH).total_seconds(), True


def _parsed(text: str, day_first: bool) -> datetime:
    from dateutil import parser

    either = _EITHER_ORDER.match(text)
    try:
        if len(text) > 60 or not re.search(r"\d[:./ -]\w", text):
            raise ValueError
        if either and int(either[3 if day_first else 1]) > 12:
            raise ValueError
        with warnings.catch_warnings(action="ignore"):
            return parser.parse(
                text,
                default=_EPOCH,
                dayfirst=day_first and bool(either),
                tzinfos=_zone,
            )
    except (ValueError, ArithmeticError):
        raise ValueError(f"{text!r} is not a time; write it as 2026-01-31 17:00:00") from None


def _zone(name: str | None, offset: int | None) -> int | None:
    if offset is not None or not name:
        return offset
    return _HOUR if _SUMMER.fullmatch(name) else 0


def is_day_first(text: str) -> bool:
    """The likelier reading of one date, for where no other can be seen yet."""
    either = _EITHER_ORDER.match(text)
    return bool(either and (int(either[1]) > 12 or (either[2] == "." and int(either[3]) <= 12)))


class TimeOrder:
    """From a pass over all the times: whether days come `day_first`, and the rows are `rising`.

    Where both readings of a date such as 01/02/2026 are valid, the one that keeps the rows in order
    is taken, or else the one that spans less time.
    """

    def __init__(self, times: Iterable[tuple[int, str]]) -> None:
        readings = {order: _Pass(order) for order in (False, True)}
        self.fault: tuple[int, str] | None = None  # a row that holds no time, and why
        for row, text in times:
            for order, reading in list(readings.items()):
                try:
                    reading.add(text)
                except ValueError as error:
                    if len(readings) == 1:
                        self.fault = self.fault or (row, str(error))
                    else:
                        del readings[order]
        self.day_first = min(readings, key=lambda order: readings[order].disorder)
        self.rising = not readings[self.day_first].fell


class _Pass:
    def __init__(self, day_first: bool) -> None:
        self._clock, self._last = Clock(day_first), float("nan")
        self._low, self._high = float("inf"), -float("inf")
        self._rose = self.fell = False

    def add(self, text: str) -> None:
        now = self._clock(text)
        self._rose, self.fell = self._rose or now > self._last, self.fell or now < self._last
        self._last, self._low, self._high = now, min(self._low, now), max(self._high, now)

    @property
    def disorder(self) -> tuple[bool, float]:
        return self._rose and self.fell, self._high - self._low
