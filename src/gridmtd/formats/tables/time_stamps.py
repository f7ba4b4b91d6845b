"""Parses one timestamp: a date and a time of day in either order, or a time of day alone."""

import math
import re
import warnings
from contextlib import suppress
from datetime import UTC, datetime
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from gridmtd.formats.tables.time_zones import DAY, EPOCH, HOUR, may_repeat, split_zone

_LONGEST = 100  # characters, which allows for a zone's name in full
_AMBIGUOUS_DATE = re.compile(
    r"(?<![\d:./])(?:(?<!\d-)|(?<=:\d\d-))(\d\d?)([./-]|\. )(\d\d?)\2(\d{4}|\d\d)(?![\d:])"
)
_CLOCK_ONLY = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s*([AP]M)?", re.IGNORECASE)
_DOTTED_CLOCK = re.compile(r"(?<=\d{4} )(\d\d?)\.(\d\d)(?:\.(\d\d))?(?![\d:])")
_END_OF_DAY = re.compile(r"(?<![\d:+])24(?=:00(:00([.,]0+)?)?(?![\d:.,]))")


class DateOrder(IntEnum):
    """What stands first in a date such as 01/02/26. As a flag, it is whether the day does."""

    MONTH = 0
    DAY = 1
    YEAR = 2


class Stamp(NamedTuple):
    """A time in seconds: from 1970 if it is `dated`, and from midnight if it is `clock_only`."""

    seconds: float
    dated: bool = True
    clock_only: bool = False
    ambiguous: bool = False  # it is local time, in an hour that the clocks may have repeated


def not_a_time(text: str) -> ValueError:
    return ValueError(f"{text[:_LONGEST]!r} is not a time; write it as 2026-01-31 17:00:00")


def local_stamp(seconds: float) -> Stamp:
    return Stamp(seconds, ambiguous=may_repeat(int(seconds // HOUR)))


def iso_seconds(text: str) -> float:
    """A date and time in ISO 8601, which is far quicker to read than any other; or else NaN."""
    if ":" in text:
        with suppress(ValueError):
            time = datetime.fromisoformat(text)
            return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
    return math.nan


def has_ambiguous_date(text: str) -> bool:
    """Whether a time has a date such as 01/02/2026, whose parts may be in several orders."""
    return bool(_AMBIGUOUS_DATE.search(text))


@lru_cache(maxsize=4096)
def parse_stamp(text: str, order: int) -> Stamp:
    """Parse a timestamp, given a `DateOrder`. Raises `ValueError` if the text is not a time."""
    stamp, local = _parse(text, order)
    if local and not stamp.ambiguous and has_ambiguous_date(text):
        with suppress(ValueError):  # a table of one night does not show the order of its date
            return stamp._replace(ambiguous=_parse(text, not order)[0].ambiguous)
    return stamp


def _parse(text: str, order: int) -> tuple[Stamp, bool]:
    """The timestamp, and whether it is a date in local time, with no UTC offset."""
    offset, days, clock_only = None, 0, False
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        if len(text) > _LONGEST:
            raise not_a_time(text) from None
        bare, offset = split_zone(text)
        bare = _DOTTED_CLOCK.sub(lambda clock: ":".join(clock.groups("00")), bare)
        bare, days = _END_OF_DAY.subn("00", bare, count=1)
        clock_only = bool(_CLOCK_ONLY.fullmatch(bare))
        try:
            moment = _parse_datetime(bare, order)
        except (ValueError, ArithmeticError):
            raise not_a_time(text) from None
    if (own := moment.utcoffset()) is not None:
        offset, moment = own.total_seconds(), moment.replace(tzinfo=None)
    seconds = (moment - EPOCH).total_seconds() + days * DAY - (offset or 0)
    if offset is None and not clock_only:
        return local_stamp(seconds), True
    return Stamp(seconds, dated=not clock_only, clock_only=clock_only), False


def _parse_datetime(text: str, order: int) -> datetime:
    if date := _AMBIGUOUS_DATE.search(text):
        parts = date[1], date[3], date[4]
        day, month, digits = (parts[index] for index in ((1, 0, 2), (0, 1, 2), (2, 1, 0))[order])
        year = int(digits)
        if len(digits) == 1:
            raise ValueError
        if len(digits) == 2:
            year += 2000 if year < 69 else 1900  # as POSIX has it
        clock = f"{text[: date.start()]} {text[date.end() :].lstrip('T-_')}".strip(" ,-")
        text = f"{datetime(year, int(month), int(day)).date()} {clock}".strip()
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    if not re.search(r"\d[:./ -]\w", text):
        raise ValueError
    from dateutil import parser

    with warnings.catch_warnings(action="ignore"):
        return parser.parse(text, default=EPOCH, tzinfos=lambda _, offset: offset)
