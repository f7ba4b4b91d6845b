"""Numbers as people type them in a flag: 5%, 0,05, 10,000 or 1e4."""

from collections.abc import Callable
from decimal import Decimal

import typer

from gridmtd.api.documentation import Parameter
from gridmtd.formats.tables.numbers import parse_number, without_thousands_comma

_LARGEST_EXACT = 2**53  # of the whole numbers that a float holds


def parser_for(parameter: Parameter) -> Callable[[str], float] | None:
    """The function that reads a flag's text as a number, or None if it takes no number."""
    by_kind: dict[object, Callable[[str], float]] = {int: _whole, float: _number}
    parse = _BY_METAVAR.get(parameter.metavar) or by_kind.get(parameter.kind)
    if parse is None:
        return None

    def parser(text: str) -> float:
        if not isinstance(text, str):  # a default
            return text
        try:
            return parse(text.strip())
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None

    return parser


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return parse_number(text, ".")


def _whole(text: str) -> int:
    try:
        return int(without_thousands_comma(text))
    except ValueError:
        number = parse_number(text, "")
    if not (number.is_integer() and abs(number) <= _LARGEST_EXACT):
        raise ValueError(f"{text!r} is not a whole number of up to 15 digits")
    return int(number)


def _percent(text: str) -> float:
    return _number(text.removesuffix("%").rstrip())


def _share(text: str) -> float:
    return float(Decimal(repr(_percent(text))) / 100) if text.endswith("%") else _number(text)


_BY_METAVAR: dict[str, Callable[[str], float]] = {"PERCENT": _percent, "SHARE": _share}
