"""Tokens, one at a time, with shortcuts over tables that hold nothing but plain cells."""

import io
import re
from typing import NamedTuple

import numpy as np

from gridmtd.arrays import Floats

MAX_TOKENS = 2_000_000  # outside plain rows, which do not count

_GAP = re.compile(r"(?:[ \t\f\xa0]++|[%#][^\n]*+|\.\.\.[^\n]*+\n?)*+")
_TOKEN = re.compile(
    r"(?P<number>(?:\d++(?:\.(?!\.\.|[*/^'])\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?(?!\w))"
    r"|(?P<name>[A-Za-z]\w*+)"
    r"|(?P<symbol>\.[*/^']|[=~!<>]=|&&|\|\||[-+*/^=<>~!&|:,;.()\[\]{}'\n])",
    re.ASCII,
)
_TEXT = re.compile(r"'(?:[^'\n]++|'')*+'|\"(?:[^\"\n\\]++|\"\")*+\"")
_BLOCK_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)
_COMMENT = re.compile(r"%[^\n]*")
_EMPTY_CELL = re.compile(r"[,;\n][ \t]*+,")
_PLAIN_TABLE = re.compile(r"(?:[-+0-9.eE \t\n;,]++|[Ii]nf|%[^\n]*+)*+\]")
_PLAIN_ROW = re.compile(r"(?:[-+0-9.eE \t,]++|[Ii]nf)++(?=[;\n\]%])")
_PLAIN_NAMES = re.compile(r"(?:\s*+'[^'\n%]*+'[ \t]*+;?[ \t]*+\n)++\s*+\}")


class MatlabError(Exception):
    """An error at an offset in the text."""

    def __init__(self, position: int, problem: str) -> None:
        super().__init__(problem)
        self.position = position


class Token(NamedTuple):
    kind: str  # number, name, text, symbol or eof
    text: str
    start: int
    end: int
    spaced: bool  # whether white space comes before it


def without_block_comments(text: str) -> str:
    """Blank out `%{ ... %}` blocks, which nest, and keep every offset and line number."""
    if "%{" not in text and "#{" not in text:
        return text
    pieces, depth, kept, opened = [], 0, 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{":
            opened = opened if depth else mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if not depth:
                pieces += [text[kept:opened], re.sub(r"[^\n]", " ", text[opened : mark.end()])]
                kept = mark.end()
    if depth:
        raise MatlabError(opened, "this %{ comment is never closed; is the file cut short?")
    return "".join(pieces) + text[kept:]


class Scanner:
    """`token` is the next token to be used."""

    def __init__(self, text: str) -> None:
        self.text = text
        self._count = 0
        self.token = Token("symbol", "\n", 0, 0, False)
        self.advance()

    def advance(self) -> Token:
        """Use up the next token, and return it."""
        used = self.token
        self.token = self._read(used.end, used)
        return used

    def _read(self, position: int, previous: Token) -> Token:
        self._count += previous.text not in (";", "\n")
        if self._count > MAX_TOKENS:
            raise MatlabError(position, f"more than the limit of {MAX_TOKENS:,} tokens of code")
        gap = _GAP.match(self.text, position)
        start = gap.end() if gap else position
        spaced = start > position
        if start == len(self.text):
            return Token("eof", "", start, start, spaced)
        first = self.text[start]
        after_value = previous.kind != "symbol" or previous.text in (")", "]", "}", "'", ".'")
        if first == '"' or (first == "'" and (spaced or not after_value)):
            if not (quoted := _TEXT.match(self.text, start)):
                raise MatlabError(start, "this text has no closing quote")
            return Token("text", quoted[0], start, quoted.end(), spaced)
        if not (found := _TOKEN.match(self.text, start)):
            word = self.text[start : start + 20].split("\n")[0]
            raise MatlabError(start, f"cannot read {word!r}")
        return Token(str(found.lastgroup), found[0], start, found.end(), spaced)

    def _resume(self, position: int, after: str = ";") -> None:
        """Go on as if past the symbol `after`, which tells a transpose from the start of a text."""
        self.token = self._read(position, Token("symbol", after, position, position, False))

    def plain_table(self) -> Floats | None:
        """At `[`: the whole table, if it is a rectangle of plain numbers."""
        found = _PLAIN_TABLE.match(self.text, self.token.end)
        if not found:
            return None
        body = _COMMENT.sub("", found[0][:-1]) if "%" in found[0] else found[0][:-1]
        if not body.strip(" \t\n;,") or ("," in body and _EMPTY_CELL.search("\n" + body)):
            return None
        try:
            table = np.loadtxt(io.StringIO(body.replace(";", "\n").replace(",", " ")), ndmin=2)
        except ValueError:
            return None
        self._resume(found.end(), "]")
        return table

    def plain_row(self) -> Floats | None:
        """At the start of a row: the row, if it is all plain numbers."""
        found = _PLAIN_ROW.match(self.text, self.token.start)
        if not found or _EMPTY_CELL.search("\n" + found[0]):
            return None
        try:
            row = np.array([[float(cell) for cell in found[0].replace(",", " ").split()]])
        except ValueError:
            return None
        self._resume(found.end())
        return row

    def plain_names(self) -> tuple[str, ...] | None:
        """At `{`: the whole list, if it has one plain name on each line."""
        found = _PLAIN_NAMES.match(self.text, self.token.end)
        if not found:
            return None
        self._resume(found.end(), "}")
        return tuple(found[0].split("'")[1::2])
