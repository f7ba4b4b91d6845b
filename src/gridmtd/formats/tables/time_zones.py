"""The zone that is written in a time, and the hours that local clocks repeat in autumn."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from functools import cache, lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

HOUR, DAY = 3600, 86400
EPOCH = datetime(1970, 1, 1)

# Hours east of UTC. Where two regions share a name, what matters is the hour between its winter
# and summer forms: IST follows GMT in Ireland, and IDT follows IST in Israel.
_NAMES = {
    -10: "HST",
    -9: "AKST HDT",
    -8: "PST AKDT",
    -7: "MST PDT",
    -6: "CST MDT",
    -5: "EST CDT",
    -4: "AST EDT CLT",
    -3.5: "NST",
    -3: "ADT CLST BRT",
    -2.5: "NDT",
    -2: "BRST",
    0: "Z UT UTC GMT WET WEZ",
    1: "CET MEZ MET WEST WESZ BST IST",
    2: "CEST MESZ MEST EET OEZ SAST IDT",
    3: "EEST OESZ MSK",
    8: "AWST SGT HKT",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
_OFFSETS = {name: hours * HOUR for hours, names in _NAMES.items() for name in names.split()}
_REGION = re.compile(r"\[?\b[A-Z][a-z]+/[A-Z][A-Za-z_/-]+\]?|\([A-Za-z. ]+ [A-Za-z]+\)")
_NAME = re.compile(r"\(?(?<![A-Za-z])([A-Za-z]{1,5})(?![A-Za-z])\)?")
_OFFSET = re.compile(
    r"(?:\(?(?:GMT|UTC?)\s*|(?P<clock>:\d\d(?:[.,]\d+)?(?:\s*[AP]M)?)\s*)"
    r"(?P<sign>[-+])\s*(?P<hours>\d\d?)(?::?(?P<minutes>\d\d)|(?P<part>\.\d+))?\)?(?![\d./-])",
    re.IGNORECASE,
)
# One place for each rule by which clocks go back, now or lately.
_PLACES = (
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "Europe/Chisinau", "Atlantic/Azores"),
    *("America/New_York", "America/Mexico_City", "America/Havana", "America/Santiago"),
    *("America/Sao_Paulo", "America/Asuncion", "Australia/Sydney", "Pacific/Auckland"),
    *("Africa/Cairo", "Africa/Casablanca", "Asia/Jerusalem", "Asia/Beirut", "Asia/Tehran"),
)
_NIGHT = (23, 0, 1, 2, 3)  # the hours that any of them repeats


def split_zone(text: str) -> tuple[str, float | None]:
    """A time without its zone, and the zone's seconds east of UTC; None for local time.

    `GMT+2` is two hours east, as people write it, and not west, as POSIX has it.
    """
    text, offset = _REGION.sub("", text.replace("−", "-")), None
    if found := _OFFSET.search(text):
        hours = int(found["hours"]) + int(found["minutes"] or 0) / 60 + float(found["part"] or 0)
        offset = hours * HOUR * (-1 if found["sign"] == "-" else 1)
        text = f"{text[: found.start()]}{found['clock'] or ''} {text[found.end() :]}"
    for word in _NAME.finditer(text):
        name = word[1].upper()
        if name in _OFFSETS or re.fullmatch(r"[A-Z]{1,3}DT", name):
            text = f"{text[: word.start()]} {text[word.end() :]}"
            return text.strip(), _OFFSETS.get(name, HOUR) if offset is None else offset
    return text.strip(), offset


@lru_cache(maxsize=256)
def may_repeat(hour: int) -> bool:
    """Whether clocks somewhere went through this local hour twice. It is counted from 1970."""
    if hour % 24 not in _NIGHT or not 0 < hour < 200 * 365 * 24:
        return False
    middle = EPOCH + timedelta(hours=hour + 0.5)
    later = middle.replace(fold=1)
    return any(
        (zone.utcoffset(middle) or timedelta()) > (zone.utcoffset(later) or timedelta())
        for zone in _zones()
    )


@cache
def _zones() -> list[ZoneInfo]:
    zones = []
    for place in _PLACES:
        with suppress(ZoneInfoNotFoundError):
            zones.append(ZoneInfo(place))
    return zones
