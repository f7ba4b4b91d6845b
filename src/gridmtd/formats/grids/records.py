"""Parsing that the text formats share: numbers, JSON, and records with named fields."""

import json
import math
from typing import Any

from gridmtd.errors import InputError


def line_error(line: int, problem: str) -> InputError:
    """An error at a line of the file."""
    return InputError(f"line {line}: {problem}", "line", [line])


def finite_number(text: str) -> float | None:
    """The number in a text, or None if it holds no finite number."""
    try:
        return number if math.isfinite(number := float(text)) else None
    except ValueError:
        return None


def json_document(text: str) -> Any:
    try:
        return json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON ({error}); correct it, or get a whole copy") from None


class TextRecord(dict[str, str]):
    """The text of each field of a record, by the field's name. Errors name the record's line."""

    _number_remedy = "give a number"

    def __init__(self, line: int) -> None:
        self.line = line

    def text(self, key: str) -> str:
        return self.get(key, "")

    def number(self, key: str, default: float = 0) -> float:
        """A field's finite value, or `default` if the field is blank or absent."""
        if not (text := self.get(key)):
            return float(default)
        if (number := finite_number(text)) is None:
            return self._not_finite(key)
        return number

    def _not_finite(self, key: str) -> float:
        """Refuse the field. A format that allows infinite limits overrides this."""
        raise self.error(f"{key} cannot be {self[key][:30]!r}; {self._number_remedy}")

    def integer(self, key: str) -> int:
        if not (number := self.number(key)).is_integer():
            raise self.error(f"{key} cannot be {number:g}; give a whole number")
        return int(number)

    def complex_of(self, real: str, imaginary: str) -> complex:
        return complex(self.number(real), self.number(imaginary))

    def error(self, problem: str) -> InputError:
        return line_error(self.line, problem)
