"""Meters and their units in words. This imports nothing heavy, since the command needs it."""

from collections.abc import Mapping, Sequence
from typing import Any

UNITS = ("MW", "MVAr", "pu", "deg", "A")  # in the order of `Quantity`


def tagged(name: str, tag: str | None) -> str:
    """'MILL.P [from:7]', or 'from:7' where the user has no tag. A tag is kept to one line."""
    return f"{' '.join(tag.split())} [{name}]" if tag and tag != name else name


def meter_label(suspect: Mapping[str, Any]) -> str:
    """As `tagged`, from the record of a meter."""
    return tagged(suspect["meter"], suspect.get("tag"))


def error_text(suspect: Mapping[str, Any]) -> str:
    """'+3.1 MVAr', from the record of a suspect meter."""
    errors = ((suspect.get(f"error_{unit.lower()}"), unit) for unit in UNITS)
    error, unit = next((error, unit) for error, unit in errors if error is not None)
    return f"{error:{'+,.0f' if abs(error) >= 100 else '+.3g'}} {unit}"


def tags_of(suspects: Sequence[Mapping[str, Any]]) -> list[str]:
    """For a column beside the meters' names. It is empty if none of them has a tag."""
    has_tags = any("tag" in each for each in suspects)
    return [each.get("tag", each["meter"]) for each in suspects] if has_tags else []
