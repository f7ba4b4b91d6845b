"""The units of readings. This imports nothing heavy, since the command's text needs it."""

from collections.abc import Mapping
from typing import Any

UNITS = ("MW", "MVAr", "pu", "deg", "A")  # in the order of `Quantity`


def error_text(suspect: Mapping[str, Any]) -> str:
    """'+3.1 MVAr', from the record of a suspect meter."""
    errors = ((suspect.get(f"error_{unit.lower()}"), unit) for unit in UNITS)
    error, unit = next((error, unit) for error, unit in errors if error is not None)
    return f"{error:{'+,.0f' if abs(error) >= 100 else '+.3g'}} {unit}"
