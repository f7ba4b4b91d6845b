"""Which columns of a table of readings hold the time, the tag and the value."""

import re
import unicodedata
from collections.abc import Sequence

from gridmtd.formats.tables.cells import Cell
from gridmtd.formats.tables.meter_units import split_unit
from gridmtd.formats.tables.reader import column_key

_DATE = r"date|datum|fecha"
_TIME_OF_DAY = r"time|zeit|uhrzeit|heure|hora|ora|tijd"
_TIMESTAMP = (
    r"date_?time|t(ime)?_?stamp|ts|utc|zeitstempel|zeitpunkt|horodatage|tijdstip|marca_de_tiempo"
)
_TIME = re.compile(
    r"(?P<before>(local|utc|sample|event|source|server)_?)?"
    rf"({_TIMESTAMP}|(?P<date>{_DATE})|(?P<clock>{_TIME_OF_DAY}))(?P<after>_.*)?"
)
_ENGLISH = re.compile(r"(local|utc|sample|event)?_?(date|time|ts|utc)")  # how a heading starts
_FORMAT_SUFFIX = re.compile(
    r"|_(utc|gmt|local|.*(yy|jj).*|hh_.*)"
)  # after 'Date' or 'Time', in brackets
_NOT_TIME = re.compile(r"_(zone|quality|offset)$")
# Each in the order of preference.
TAG_KEYS = (
    *("tag", "tagname", "tag_name", "point", "pointname", "point_name", "signal", "meter", "name"),
    *("tagpath", "tag_path", "tag_id", "point_id", "item", "itemid", "item_id", "nodeid"),
    *("node_id", "variable", "messstelle", "messpunkt", "datenpunkt", "signalname", "etiqueta"),
)
VALUE_KEYS = ("value", "val", "reading", "wert", "messwert", "valeur", "valor", "valore", "waarde")
UNIT_KEYS = (
    *("unit", "units", "uom", "engunits", "eng_units", "engineeringunits", "engineering_units"),
    *("unitsabbreviation", "unit_of_measure", "einheit", "unite", "unidad", "unita", "eenheid"),
)
_NARROWEST_LONG, _WIDEST_LONG = 3, 40  # columns


def unaccented_key(heading: Cell) -> str:
    """As `column_key`, without accents."""
    letters = unicodedata.normalize("NFKD", str(heading))
    return column_key("".join(each for each in letters if not unicodedata.combining(each)))


def time_columns(keys: Sequence[str]) -> list[int]:
    """The timestamp column, or the date column and the time-of-day column; empty if none."""
    matches = ((index, _TIME.fullmatch(key)) for index, key in enumerate(keys))
    times = {index: match for index, match in matches if match and not _NOT_TIME.search(match[0])}
    parts = {
        i: match for i, match in times.items() if _FORMAT_SUFFIX.fullmatch(match["after"] or "")
    }
    pairs = [
        (date, clock)
        for date in parts
        for clock in parts
        if parts[date]["date"] and parts[clock]["clock"]
        if parts[date]["before"] == parts[clock]["before"]
    ]
    pairs.sort(key=lambda pair: len(keys[pair[0]] + keys[pair[1]]))  # the plainest first
    # A server stamps a reading when it arrives, and so each one a little differently.
    ranked = sorted(
        times, key=lambda i: (keys[i].startswith("server"), not _ENGLISH.match(keys[i]))
    )
    whole = [pair for pair in pairs if [keys[i] for i in pair] == ["date", "time"]]
    whole += [pair for pair in pairs if ranked[0] in pair]
    return list(whole[0]) if whole else ranked[:1]


def first_of(wanted: Sequence[str], keys: Sequence[str]) -> int | None:
    return next((keys.index(key) for key in wanted if key in keys), None)


def long_columns(headings: Sequence[Cell]) -> tuple[int, int] | None:
    """The columns of the tag and the value, if these are the headings of a long table."""
    if len(headings) < _NARROWEST_LONG:  # such as a whole row, split at the wrong delimiter
        return None
    keys = list(map(unaccented_key, headings[:_WIDEST_LONG]))
    tag, value = first_of(TAG_KEYS, keys), first_of(VALUE_KEYS, keys)
    if tag is not None and value is None:
        bare = [unaccented_key(split_unit(str(each))[0]) for each in headings[:_WIDEST_LONG]]
        value = first_of(VALUE_KEYS, bare)
    return None if tag is None or value is None or not time_columns(keys) else (tag, value)
