"""The records of a PSLF `.epc` file, for the fields that `powerio` leaves out."""

import math
import re
from typing import NamedTuple

from gridmtd.errors import InputError

_HEADING = re.compile(r"([a-z][a-z ]{0,40}?) data\b", re.IGNORECASE)
_TOKEN = re.compile(r'"[^"]*+"|:|[^\s":]++')
_PROSE = ("title", "comments", "solution parameters")  # each runs on to a line of "!"


class EpcRecord(NamedTuple):
    """`keys` come before the colon, and `values` after it, over all the record's lines."""

    line: int
    keys: list[str]
    values: list[str]

    def key(self, index: int) -> str:
        return self.keys[index] if index < len(self.keys) else ""

    def bus(self, index: int) -> int:
        return int(self._number(self.key(index), 0))

    def value(self, index: int, default: float = 0) -> float:
        return self._number(self.values[index] if index < len(self.values) else "", default)

    def _number(self, text: str, default: float) -> float:
        try:
            if math.isfinite(number := float(text or default)):
                return number
        except ValueError:
            pass
        raise self.fault(f"{text[:30]!r} stands where a number is needed; correct it")

    def fault(self, problem: str) -> InputError:
        return InputError(f"line {self.line}: {problem}", "line", [self.line])


def epc_sections(text: str) -> dict[str, list[EpcRecord]]:
    """The records under each heading, such as 'bus' for 'bus data'."""
    sections: dict[str, list[EpcRecord]] = {}
    records: list[EpcRecord] = []
    tokens: list[str] = []
    prose, first = False, 0
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        if prose or line.lower() in _PROSE:
            prose = line != "!"
        elif line.lower() == "end":
            return sections
        elif not tokens and (heading := _HEADING.match(line)):
            records = sections.setdefault(heading[1].lower(), [])
        elif line and not line.startswith(("#", "!")):
            first = first if tokens else number
            tokens += _TOKEN.findall(line.removesuffix("/"))
            if not line.endswith("/"):
                colon = tokens.index(":") if ":" in tokens else len(tokens)
                fields = [token.strip('"').strip() for token in tokens]
                records.append(EpcRecord(first, fields[:colon], fields[colon + 1 :]))
                tokens = []
    raise InputError(
        "the file is cut short, or not a PSLF case: no line says 'end'; get a whole copy"
    )
