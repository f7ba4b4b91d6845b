"""Amounts as people write them: 90000, 400,000, $90k or 1.2M EUR; 17 MW or 10%."""

import math
import re
import unicodedata
from contextlib import suppress
from decimal import Decimal
from numbers import Real

from gridmtd.errors import InputError
from gridmtd.formats.tables.numbers import parse_number, without_thousands_comma
from gridmtd.planning.purchases.goal import FalseFlowLimit

_AMOUNT = re.compile(r"(?P<before>\D*?)\s*(?P<digits>\d[\d.,' ’\xa0\u202f]*?)\s*(?P<after>\D*)")
_SCALE = re.compile(r"([kKM])(?![A-Za-z])\s*")
_SCALES = {"k": 10**3, "K": 10**3, "M": 10**6}
_CODES = {"€": "EUR", "£": "GBP", "₹": "INR", "US$": "USD"}
_NO_CURRENCIES = ("MIO", "MRD", "MLN", "BLN", "MIL", "TSD")  # which are millions and the like


def amounts_of(**given: float | str | None) -> list[float | None]:
    """Each sum of money as a number. Those that name a currency must name the same one."""
    parsed = [_amount(name.replace("_", " "), value) for name, value in given.items()]
    currencies = {_CODES.get(currency, currency) for _, currency in parsed if currency}
    if any(each.endswith("D") for each in currencies):  # USD, CAD and others all go by $
        currencies.discard("$")
    if len(currencies) > 1:
        raise InputError(f"the sums are in {' and '.join(sorted(currencies))}; use one currency")
    return [amount for amount, _ in parsed]


def false_flow_limit_of(value: float | str) -> FalseFlowLimit:
    """A number of MW, or text that may end in MW or %."""
    amount, text = math.nan, value.strip() if isinstance(value, str) else ""
    with suppress(ValueError, OverflowError):
        if isinstance(value, Real) and not isinstance(value, bool):
            amount = float(value)
        elif digits := re.sub(r"(?i)\s*(MW|%)$", "", text):
            amount = parse_number(without_thousands_comma(digits), ".")
    if not 0 < amount < math.inf:
        raise InputError(
            f"cannot use --max-false-flow {value}; give MW above 0, such as 20, or a share of each "
            "branch's rating, such as 10%"
        )
    return FalseFlowLimit(amount, text.endswith("%"))


def _amount(name: str, value: float | str | None) -> tuple[float | None, str]:
    if not isinstance(value, str):
        return value, ""
    with suppress(ValueError):
        return float(value), ""
    parts = _AMOUNT.fullmatch(value.strip())
    scale = parts and _SCALE.match(parts["after"])
    currency = parts["before"] + parts["after"][scale.end() if scale else 0 :] if parts else "?"
    if not parts or not _is_currency(currency):
        raise InputError(f"cannot read the {name} {value!r}; write a sum such as 400,000 or $90k")
    digits = parts["digits"] if scale else without_thousands_comma(parts["digits"])
    try:
        number = parse_number(digits, "." if scale else "")
    except ValueError as error:
        raise InputError(f"the {name}: {error}") from None
    return float(Decimal(repr(number)) * (_SCALES[scale[1]] if scale else 1)), currency


def _is_currency(text: str) -> bool:
    """Whether it is nothing, a sign such as € or US$, or a code of three capitals."""
    is_sign = bool(re.fullmatch(r"[A-Z]{0,2}.", text)) and unicodedata.category(text[-1]) == "Sc"
    is_code = bool(re.fullmatch("[A-Z]{3}", text)) and text not in _NO_CURRENCIES
    return not text or is_sign or is_code
