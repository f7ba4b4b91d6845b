"""A recursive descent parser. Anything outside the subset is refused, never skipped."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from gridmtd.formats.grids.matlab.scanner import MatlabError, Scanner, without_block_comments

MAX_NESTING = 50
_MAX_TRANSPOSES = 2  # of one value, since each deepens the tree

_LEVELS = ("||", "&&", "|", "&", "== ~= != < <= > >=", ":", "+ -", "* / .* ./")
_PRECEDENCE = {symbol: level for level, group in enumerate(_LEVELS) for symbol in group.split()}
_SEPARATORS = (";", ",", "\n")
_BLOCK_ENDS = ("end", "endif", "endfunction", "else", "elseif", "")


class Node(NamedTuple):
    """A statement or an expression. `kind` names the method of the evaluator that runs it."""

    kind: str
    position: int
    value: Any = None
    parts: tuple["Node", ...] = ()


def parse(text: str) -> tuple[list[str], tuple[Node, ...]]:
    """The names that the file's function returns, and its statements."""
    return _Parser(without_block_comments(text)).program()


class _Parser(Scanner):
    _depth = 0

    def program(self) -> tuple[list[str], tuple[Node, ...]]:
        self._skip_separators()
        outputs = self._header() if self._take("function") else []
        statements = self._block()
        if outputs and (self._take("end") or self._take("endfunction")):
            self._skip_separators()
        if self.token.kind != "eof":
            raise self._unexpected()
        return outputs, statements

    def _header(self) -> list[str]:
        outputs = self._names("]") if self._take("[") else [self._name()]
        self._expect("=")
        self._name()
        while self._take("-") or self._take("."):  # a function named after its file
            self.advance()
        if self._take("("):
            self._names(")")
        return outputs

    def _block(self) -> tuple[Node, ...]:
        statements = []
        self._skip_separators()
        while self.token.text not in _BLOCK_ENDS:
            statements.append(self._statement())
            if self.token.text not in (*_SEPARATORS, ""):
                raise self._unexpected()
            self._skip_separators()
        return tuple(statements)

    def _statement(self) -> Node:
        start = self.token.start
        if self._take("if"):
            return self._conditional(start)
        if self._take("return"):
            return Node("stop", start)
        if self._take("define_constants"):
            if self._take("("):
                self._expect(")")
            return Node("define_constants", start)
        if self._take("["):
            names = self._names("]")
            self._expect("=")
            source = self._name()
            if self._take("("):
                self._expect(")")
            return Node("unpack", start, (names, source))
        if self.token.kind == "name":
            target = self._reference(in_table=False)
            if self._take("="):
                return Node("assign", start, None, (target, self._expression()))
        if self.token.kind == "eof":
            raise self._unexpected()
        line = self.text[start : start + 60].split("\n")[0].strip()
        raise MatlabError(
            start, f"unknown statement {line!r}; remove it, or save the case again with savecase"
        )

    def _conditional(self, start: int) -> Node:
        """The parts are a condition and its block, for each arm in turn."""
        parts: list[Node] = []
        with self._nested():
            while not parts or self._take("elseif"):
                parts += [self._expression(), Node("block", start, None, self._block())]
            if self._take("else"):
                always = Node("constant", start, np.ones((1, 1)))
                parts += [always, Node("block", start, None, self._block())]
        if not self._take("endif"):
            self._expect("end")
        return Node("conditional", start, None, tuple(parts))

    def _expression(self, level: int = 0, in_table: bool = False) -> Node:
        """Precedence climbing. A run of operators of one level is one node, not a deep tree."""
        left = self._unary(in_table)
        while (found := self._operator_level(in_table)) >= level:
            symbols, operands = [], [left]
            while self._operator_level(in_table) == found:
                symbols.append(self.advance().text)
                with self._nested():
                    operands.append(self._expression(found + 1, in_table))
            kind = "span" if symbols[0] == ":" else "chain"
            left = Node(kind, left.position, symbols, tuple(operands))
        return left

    def _operator_level(self, in_table: bool) -> int:
        token = self.token
        signs_next_cell = (
            in_table
            and token.spaced
            and token.text in ("+", "-")
            and self.text[token.end : token.end + 1] not in " \t"
            and not self.text.startswith("...", token.end)
        )
        return -1 if signs_next_cell else _PRECEDENCE.get(token.text, -1)

    def _unary(self, in_table: bool, exponent: bool = False) -> Node:
        start = self.token.start
        if self.token.text in ("-", "+", "~", "!"):
            symbol = self.advance().text
            with self._nested():
                return Node("unary", start, symbol, (self._unary(in_table, exponent),))
        operand = self._primary(in_table)
        if exponent:
            return operand
        for _ in range(_MAX_TRANSPOSES + 1):  # powers and transposes go from left to right
            symbols, operands = [], [operand]
            while self.token.text in ("^", ".^"):
                symbols.append(self.advance().text)
                operands.append(self._unary(in_table, exponent=True))
            if symbols:
                operand = Node("chain", start, symbols, tuple(operands))
            if not (self._take("'") or self._take(".'")):
                return operand
            operand = Node("transpose", start, None, (operand,))
        raise MatlabError(start, f"more than the limit of {_MAX_TRANSPOSES} transposes in a row")

    def _primary(self, in_table: bool) -> Node:
        token = self.token
        if token.kind == "number":
            number = float(self.advance().text.lower().replace("d", "e"))
            return Node("constant", token.start, np.array([[number]]))
        if token.kind == "text":
            quote = self.advance().text[0]
            return Node("constant", token.start, token.text[1:-1].replace(quote * 2, quote))
        if token.kind == "name":
            return self._reference(in_table)
        with self._nested():
            if self._take("("):
                inner = self._expression()
                self._expect(")")
                return inner
            if token.text == "[":
                table = self.plain_table()
                return self._table("]") if table is None else Node("constant", token.start, table)
            if token.text == "{":
                names = self.plain_names()
                return self._table("}") if names is None else Node("constant", token.start, names)
        raise self._unexpected()

    def _reference(self, in_table: bool) -> Node:
        """A dotted name, then perhaps arguments: `mpc.bus(:, PD)` or `sqrt(2)`."""
        start, path = self.token.start, [self._name()]
        while self._take("."):
            path.append(self._name())
        if self.token.text != "(" or (in_table and self.token.spaced):
            return Node("variable", start, ".".join(path))
        self.advance()
        arguments: list[Node] = []
        with self._nested():
            while not arguments or self._take(","):
                arguments.append(Node("all", start) if self._take(":") else self._expression())
        self._expect(")")
        return Node("call", start, ".".join(path), tuple(arguments))

    def _table(self, closing: str) -> Node:
        start, rows = self.advance().start, []
        while not self._take(closing):
            if self._take(";") or self._take("\n"):
                continue
            if self.token.kind == "eof":
                raise MatlabError(start, "this table is never closed; the file is cut short")
            row_start = self.token.start
            plain = self.plain_row() if closing == "]" else None
            cells = [] if plain is None else [Node("constant", row_start, plain)]
            while self.token.text not in (";", "\n", closing, ""):
                cells.append(self._expression(in_table=True))
                ended = self.token.spaced or self.token.text in (";", "\n", closing, "")
                if not (self._take(",") or ended):
                    raise self._unexpected()
            rows.append(Node("row", row_start, None, tuple(cells)))
        return Node("table" if closing == "]" else "cells", start, None, tuple(rows))

    def _names(self, closing: str) -> list[str]:
        names = []
        while not self._take(closing):
            names.append("~" if self._take("~") else self._name())
            self._take(",")
        return names

    def _name(self) -> str:
        if self.token.kind != "name":
            raise self._unexpected()
        return self.advance().text

    def _take(self, text: str) -> bool:
        if found := self.token.text == text:
            self.advance()
        return found

    def _expect(self, text: str) -> None:
        if not self._take(text):
            raise self._unexpected(f", where {text!r} is needed")

    def _skip_separators(self) -> None:
        while self.token.text in _SEPARATORS:
            self.advance()

    def _unexpected(self, detail: str = "") -> MatlabError:
        if self.token.kind == "eof":
            return MatlabError(self.token.start, "the file ends in mid-statement; it is cut short")
        return MatlabError(self.token.start, f"unexpected {self.token.text[:30]!r}{detail}")

    @contextmanager
    def _nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise MatlabError(self.token.start, f"nesting past the limit of {MAX_NESTING} levels")
        yield
        self._depth -= 1
