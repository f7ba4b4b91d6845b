"""Numbers as people and spreadsheets write them, without ever guessing."""

import math
import re
from collections.abc import Iterable

_PLAIN = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)  # a decimal, or thousands?
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_SPELLINGS = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " "})


class AmbiguousNumberError(ValueError):
    """In a number such as 1,100, the mark could separate decimals or thousands."""


def shows_decimal_mark(cells: Iterable[object], mark: str) -> bool:
    """Whether any cell is a number in which `mark` can only be the decimal mark."""
    return any(
        isinstance(cell, str) and mark in cell and _PLAIN.fullmatch(cell) and not is_ambiguous(cell)
        for cell in cells
    )


def is_number(text: str) -> bool:
    text = text.translate(_SPELLINGS)
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def is_ambiguous(cell: object) -> bool:
    """Whether a cell is a number such as 1.100, where the mark may be for thousands."""
    return isinstance(cell, str) and bool(_AMBIGUOUS.fullmatch(cell))


def without_thousands_comma(text: str) -> str:
    """'400,000' as '400000', for a count or a sum of money, which never has three decimals."""
    ambiguous = _AMBIGUOUS.fullmatch(text)
    return text.replace(",", "") if ambiguous and text[0].isdigit() else text


def parse_number(cell: str | float, mark: str) -> float:
    """A finite number. Raises `ValueError`, with the reason, for anything else."""
    if isinstance(cell, str):
        text = cell.translate(_SPELLINGS)
        if (ambiguous := _AMBIGUOUS.fullmatch(text)) and ambiguous[1] != mark:
            raise AmbiguousNumberError(
                f"{cell!r} is ambiguous, since {ambiguous[1]!r} may mark decimals or thousands; "
                f"write {text.replace(ambiguous[1], '')} or {text}0"
            )
        if not _PLAIN.fullmatch(text):
            if not (grouped := _GROUPED.fullmatch(text)):
                raise ValueError(f"{cell!r} is not a number")
            text = text.replace(grouped[1], "")
        number = float(text.replace(",", "."))
    else:
        number = cell
    if not math.isfinite(number):
        raise ValueError(f"{cell!r} is not a finite number")
    return number
