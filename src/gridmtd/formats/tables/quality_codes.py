"""Whether a quality flag says that its reading is good.

A word has one meaning, but a number does not: 0 is bad in OPC DA, and good in OPC UA, PI, AVEVA,
IEC 61850, IEC 60870-5 and ICCP. So a column's convention is inferred from its heading and codes.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple

from gridmtd.errors import listed
from gridmtd.formats.tables.cells import Cell
from gridmtd.formats.tables.reader import cell_text

_TRUE_IS_GOOD = re.compile(r"(is_?)?(good|valid|ok)")
_TRUE_IS_BAD = re.compile(r"(is_?)?(questionable|bad|invalid|suspect)")
_OPC_DA_HEADING = re.compile(r"opc_?(h?da_?)?qual(ity)?(_?code)?")
_OPC_UA_HEADING = re.compile(r"(opc_?)?(ua_?)?status_?code|(opc_?)?ua_?(quality|status)")
DETAIL_HEADING = re.compile(r"quality_?detail")
_SURE_HEADING = re.compile(
    r"(opc_?|data_?|value_?|iccp_?)?(quality|qual|validity)(_?(code|flags?|text))?"
    r"|(opc_?|iccp_?)?(status|flags?)|qds|qualitat|qualite|qualita|calidad|qualidade|kwaliteit|"
    + "|".join(
        each.pattern
        for each in (_TRUE_IS_GOOD, _TRUE_IS_BAD, _OPC_DA_HEADING, _OPC_UA_HEADING, DETAIL_HEADING)
    )
)
# The further headings here may hold something other than flags: Q is reactive power too.
QUALITY_HEADING = re.compile(
    rf"{_SURE_HEADING.pattern}|q|(opc_?|data_?|value_?|iccp_?)?(status|flags?)(_?(code|flags?|text))?"
)

_WORD_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|[\W\d_]+")
_HEX = re.compile(r"0x[\da-f]+", re.IGNORECASE)
_UNSET_FLAG = re.compile(r"(?!value)\b[a-z_]+\s*[=:]\s*(false|0)\b", re.IGNORECASE)
_FALSE = re.compile(r"false|f|no|n|falsch|nein|faux")
_GOOD = re.compile(
    r"g|ok|valid|normal|telemetered|gut|gültig|bon|valide|bueno|true|t|yes|y|wahr|ja"
)
_NEUTRAL = re.compile(
    r"ih|opc|ua|q|quality|validity|status|codes?|name|source|process|value|calculated"
)
_BAD = re.compile(
    r"(?<!not )(?<!no )"
    r"\b(bad\w*|invalid|uncertain|questionable|suspect|doubtful|held|stale|fail\w*|test|overflow|"
    r"(operator ?)?blocked|inaccurate|inconsistent|oscillatory|out ?of ?range|(old|no) ?data|"
    r"not ?(valid|topical))\b"
)
_INTEGER = re.compile(r"0x[\da-f]{1,8}\b|-?\d+(?:[.,]0*)?(?![\d.,])", re.ASCII)
_BITS = re.compile(r"(?:0b)?([01]{8}|[01]{13}|[01]{16})")
_OPC_GOOD = range(192, 220)  # in the low byte; the rest is the vendor's, or OPC HDA's
_AVEVA_INITIAL = 133  # a good value that was carried to the start of the query
_AVEVA_DETAIL_GOOD = (44, 150, 151, 252)
_UA_SEVERITY = 2**30  # the two bits from here up are 00 for a good value
_IEC_INVALID = 128  # a code that OPC DA never uses
_FLAG_BIT = 64  # the usual codes of a bad value, such as 128 or 0xC000, are multiples of it
# Snapshots that a stream reads before it guesses. An OPCQuality column of zeros is either good
# OPC UA data or a dead OPC DA feed, so it is given longer to show another code.
_WAIT, _WAIT_FOR_OPC = 2, 5
_MOST_KINDS = 1000  # of flag in one column, so that memory stays flat


class _Code(NamedTuple):
    number: int
    is_bit_field: bool  # whether it is written as one, such as 0x00000000 or thirteen bits


class _Convention(NamedTuple):
    is_good: Callable[[int], bool]
    guess: str = ""  # what is assumed, where the codes could mean something else


_NO_FLAGS = _Convention(lambda _: True, "is not what this column holds")


def _opc_da_good(code: int) -> bool:
    return 0 <= code < _UA_SEVERITY and code & 0xFF in _OPC_GOOD


def _opc_ua_good(code: int) -> bool:
    details_in_use = code & 0x400  # without which the ten bits below it are 0
    return 0 <= code < _UA_SEVERITY and bool(details_in_use or not code & 0x3FF)


def _zero_good(code: int) -> bool:
    return code in (0, _AVEVA_INITIAL)


def _words(text: str) -> list[str]:
    words = _WORD_BREAK.sub(" ", _UNSET_FLAG.sub("", _HEX.sub("", text))).casefold().split()
    return [word for word in words if not _NEUTRAL.fullmatch(word)]


def _names_a_fault(cell: Cell) -> bool:
    return bool(_BAD.search(" ".join(_words(cell_text(cell)))))


@lru_cache(maxsize=_MOST_KINDS)
def _parse_flag(cell: Cell) -> bool | _Code:
    """True for a good flag, False for a bad one, or a code that depends on the convention."""
    if not (text := cell_text(cell)):
        return True
    if bits := _BITS.fullmatch(re.sub(r"[\s'\[\]]", "", text)):
        return _Code(int(bits[1], 2), len(bits[1]) > 8)
    if words := _words(text):
        good = words[0].startswith("good") or all(map(_GOOD.fullmatch, words))
        return good and not _names_a_fault(cell)
    wrapped = re.fullmatch(r"status_?code\((?:value=)?(.*)\)", text.casefold())
    if not (number := _INTEGER.fullmatch(wrapped[1] if wrapped else text.casefold())):
        return False
    if number[0].startswith("0x"):
        return _Code(int(number[0], 16), bool(wrapped) or len(number[0]) == len("0x00000000"))
    return _Code(int(re.split(r"[.,]", number[0])[0][:20]), bool(wrapped))


def _look_like_flags(cells: Counter[Cell]) -> bool:
    """Whether a column with a doubtful heading holds quality flags.

    It does if it has a bit field, a word for good, mostly OPC's good codes, or nothing but 1,
    multiples of `_FLAG_BIT` and words for faults.
    """
    opc, plain = 0, True
    for cell, count in cells.items():
        if isinstance(code := _parse_flag(cell), _Code):
            if code.is_bit_field:
                return True
            opc += count * (code.number in _OPC_GOOD)
            plain &= code.number == 1 or code.number % _FLAG_BIT == 0
        elif cell != "":
            if code:
                return True
            plain &= _names_a_fault(cell)
    return plain or 2 * opc > cells.total()


class QualityCodes:
    """Interprets the quality flags under one heading.

    The convention is inferred from the flags given to `observe`, and revised as a stream goes on.
    """

    def __init__(self, heading: str, key: str) -> None:
        self._heading, self._key = heading, key
        self._seen_ahead, self._seen_later = (
            Counter[Cell](),
            Counter[Cell](),
        )  # in advance, and while judging
        self._judged = Counter[tuple[Cell, bool]]()
        self._verdicts: dict[Cell, bool] = {}
        self._convention: _Convention | None = None
        self.seen_all = False  # whether `observe` was given the whole table

    def observe(self, cells: Iterable[Cell]) -> None:
        if len(self._seen_ahead) < _MOST_KINDS:
            self._seen_ahead.update(cells)
            self._convention, self._verdicts = None, {}

    @property
    def is_guess(self) -> bool:
        return bool(self._current_convention().guess)

    @property
    def snapshots_wanted(self) -> int:
        """How many snapshots to observe before the first flag is interpreted."""
        if not self.is_guess:
            return 1
        only_0 = all(_parse_flag(cell) == (0, False) for cell in self._seen_ahead)
        return _WAIT_FOR_OPC if only_0 and _OPC_DA_HEADING.fullmatch(self._key) else _WAIT

    def verdict(self, cell: Cell) -> bool:
        """Whether a flag is good, by what is known so far."""
        meaning = _parse_flag(cell)
        if _TRUE_IS_BAD.fullmatch(self._key):
            text = cell_text(cell).casefold()
            return meaning == (0, False) or not text or bool(_FALSE.fullmatch(text))
        if self._current_convention() is _NO_FLAGS:
            return not _names_a_fault(cell)
        return (
            meaning
            if isinstance(meaning, bool)
            else self._current_convention().is_good(meaning.number)
        )

    def is_good(self, cell: Cell, count: int = 1) -> bool:
        """As `verdict`, but also record that `count` readings had this flag."""
        if not self.seen_all and len(self._seen_later) < _MOST_KINDS:
            new = cell not in self._seen_later
            self._seen_later[cell] += count
            if new or (not self._verdicts.get(cell, True) and self.is_guess):
                self._convention, self._verdicts = None, {}  # the commonest may be another now
        if (good := self._verdicts.get(cell)) is None:
            good = self.verdict(cell)
            if len(self._verdicts) >= _MOST_KINDS:
                return good
            self._verdicts[cell] = good
        self._judged[cell, good] += count
        return good

    def _current_convention(self) -> _Convention:
        if self._convention is None:
            self._convention = self._infer_convention()
        return self._convention

    def _infer_convention(self) -> _Convention:
        codes, bit_fields = Counter[int](), False
        cells = self._seen_ahead | self._seen_later
        if not (_SURE_HEADING.fullmatch(self._key) or _look_like_flags(cells)):
            return _NO_FLAGS
        for cell, count in cells.items():
            if isinstance(code := _parse_flag(cell), _Code):
                codes[code.number] += count
                bit_fields |= code.is_bit_field
        opc = sum(count for code, count in codes.items() if _opc_da_good(code))
        if _TRUE_IS_GOOD.fullmatch(self._key) or _TRUE_IS_BAD.fullmatch(self._key):
            return _Convention(lambda code: code in (1, -1) or _opc_da_good(code))
        if DETAIL_HEADING.fullmatch(self._key):
            return _Convention(lambda code: code in _OPC_GOOD or code in _AVEVA_DETAIL_GOOD)
        named_da = _OPC_DA_HEADING.fullmatch(self._key)
        if opc and not named_da and codes[0] > opc:  # in IEC 60870-5, 192 is invalid and stale
            is_stray = not any(codes[code] for code in _OPC_GOOD)  # good only by its low byte
            if codes[_IEC_INVALID] or self._key == "qds" or is_stray:
                return _Convention(_zero_good, "0 is taken as good, being the commonest")
            return _Convention(_opc_da_good, "0 is taken as bad, since OPC's 192 is there too")
        if opc or (named_da and named_da[1]):
            return _Convention(_opc_da_good)
        by_1 = _Convention(lambda code: code == 1, "1 is taken as good, being the commonest")
        if 2 * codes[1] > codes.total() and not (bit_fields or codes[_AVEVA_INITIAL]):
            return by_1
        beyond_16_bits = any(code >= 2**16 or code <= -_UA_SEVERITY for code in codes)
        if beyond_16_bits or (_OPC_UA_HEADING.fullmatch(self._key) and not codes[1]):
            return _Convention(_opc_ua_good)
        if bit_fields or codes[_AVEVA_INITIAL]:
            return _Convention(_zero_good)
        if codes[100] > codes[0] and not codes[1]:  # a percentage
            return _Convention(lambda code: code == 100)
        if named_da and codes.total() > codes[0] and not codes[1]:
            guess = "0 is taken as bad, as in OPC DA" if codes[0] else ""
            return _Convention(_opc_da_good, guess)
        if codes[1] > codes[0]:
            return by_1
        return _Convention(_zero_good, "0 is taken as good, being the commonest" * bool(codes[0]))

    def notices(self, corroborated: bool) -> list[str]:
        """A guess needs no notice if it rejected no reading and another column corroborates it."""
        self._convention, notices = None, []
        rejected_any = any(not good for _, good in self._judged)
        if self._current_convention() is _NO_FLAGS:
            notices.append(
                f"The column {self._heading!r} shows no flag that gridmtd knows as good, so only "
                "a word such as Bad counts in it. If it does hold flags, head it quality."
            )
        elif (guess := self._current_convention().guess) and (rejected_any or not corroborated):
            notices.append(
                f"Quality {guess}. If that is wrong, head the column {self._heading!r} as "
                "is_bad where 0 is good, as is_good where 1 is, or as OPC DA quality where 192 "
                "is."
            )
        if wrong := [
            f"{cell_text(cell)!r} as {'good' if good else 'bad'} ({count:,})"
            for (cell, good), count in self._judged.items()
            if good != self.verdict(cell)
        ]:
            notices.append(
                f"Later rows showed that the first ones were misread in the column "
                f"{self._heading!r}, which took quality {listed(wrong, 5)}. Do not rely on the "
                "first verdicts. A heading such as OPC DA quality, is_good or is_bad settles the "
                "codes from the first row."
            )
        return notices
