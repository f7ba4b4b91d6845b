"""The lines of a RAW file, cut into fields."""

import re

from gridmtd.errors import InputError
from gridmtd.formats.grids.psse.raw_records import QUOTED, number_in
from gridmtd.formats.grids.records import line_error

_FIELD = (
    r"""\s*+(/|@!|[!#]\s|$)|\s*+(?:(['"])(.*?)\2(?=END|$)|([^\s,/'"][^\s,/]*+)|(?=,))\s*+,?"""
    r"|\s*+(.)"
)
# A quote closes only before a separator, so that a name may hold an apostrophe. Where they do not
# pair up, as in 'JONES' MILL', a blank is no separator after a quote.
_FIELDS = [re.compile(_FIELD.replace("END", end)) for end in (r"[\s,/]", r"\s*+(?:[,/]|$)")]
# How a record or an end mark starts: with text in quotes, a 0, or a number with no word after it.
_RECORD = re.compile(r"""\s*+(['"]|0\b|-?\d++\s*+(,|/|$)|-?\d++\s++[-+.\d'"])""")


class RawLines:
    """A cursor over the lines of a file. `number` is that of the last line that was taken."""

    def __init__(self, lines: list[str], number: int = 0) -> None:
        self._lines, self.number = lines, number
        self.finished = False  # at Q, or at the end of the text
        self.closed = False  # by Q

    def text(self) -> str | None:
        """The next line that is not a `@!` comment."""
        while self.number < len(self._lines):
            self.number += 1
            if not (line := self._lines[self.number - 1]).lstrip().startswith("@!"):
                return line
        return None

    def start(self) -> list[str] | None:
        """The first line of the next record, or None at the end of a section."""
        while not self.finished:
            if (line := self.text()) is None:
                self.finished = True
            elif _is_q(line):
                self.finished = self.closed = True
            elif fields := self.fields(line):
                return None if _is_end_mark(fields) else fields
        return None

    def peek(self) -> list[str]:
        """What `start` would return, without moving on. It is empty at the end of a section."""
        before = self.number, self.finished, self.closed
        fields = self.start()
        self.number, self.finished, self.closed = before
        return fields or []

    @property
    def last(self) -> str:
        return self._lines[self.number - 1]

    def skip_remarks(self) -> None:
        """Go to the end if all that is left is words, such as a tool's last message."""
        for at in range(self.number, len(self._lines)):
            if _is_q(self._lines[at]):
                break
            if _RECORD.match(self._lines[at]):
                return
        self.finished = self.closed = True

    def more(self) -> list[str]:
        """A further line of a record. An empty one leaves every field at its default."""
        while (line := self.text()) is not None:
            if not line.lstrip().startswith("/"):
                return self.fields(line)
        raise InputError("the file is cut short in the middle of a record; get a whole copy")

    def fields(self, line: str) -> list[str]:
        """Commas or blanks part the fields, and a slash, `@!`, `! ` or `# ` starts a comment."""
        for pattern in _FIELDS[:: -1 if line.count("'") % 2 else 1]:
            if (fields := _split_fields(line, pattern)) is not None:
                return fields
        raise line_error(self.number, "a quote is never closed; close it")


def _split_fields(line: str, pattern: re.Pattern[str]) -> list[str] | None:
    fields = []
    for found in pattern.finditer(line):
        end, quote, quoted, bare, stray = found.groups()
        if stray:
            return None
        if end is not None:
            break
        fields.append(QUOTED + quoted if quote else bare or "")
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _is_q(line: str) -> bool:
    return line.partition("/")[0].strip().upper() == "Q"


def _is_end_mark(fields: list[str]) -> bool:
    """Whether a line ends a section: a 0 alone or before words. Zone or area 0 is a record."""
    words = len(fields) == 1 or fields[1][:1].isalpha()
    return words and number_in(fields[0]) == 0
