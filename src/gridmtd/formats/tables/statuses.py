"""The statuses of branches: single points, where 1 is closed, and double points, where 2 is."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from gridmtd.errors import listed
from gridmtd.formats.tables.cells import Cell
from gridmtd.formats.tables.numbers import parse_number
from gridmtd.formats.tables.reader import Row, cell_text

State: TypeAlias = float | str  # a number, or a word in lower case

_WORDS = dict.fromkeys(("closed", "close", "on", "in", "in service", "true"), 1.0)
_WORDS |= dict.fromkeys(("open", "off", "out", "out of service", "false", "tripped"), 0.0)
_TWO_BITS = {10.0: 2.0, 11.0: 3.0}  # a double point, written as its two contacts
_USUAL_OPEN: dict[State, State] = {2.0: 1.0, 1.0: 0.0, 0.0: 1.0}  # by the code for closed


class StatusCodes(NamedTuple):
    closed: State
    open: State


_SINGLE, _DOUBLE = StatusCodes(1.0, 0.0), StatusCodes(2.0, 1.0)


@lru_cache(maxsize=256)
def _state(cell: Cell) -> State:
    with suppress(ValueError):
        number = parse_number(cell, "," if "," in str(cell) else ".")  # 1.000 is no thousand here
        return _TWO_BITS.get(number, number)
    return cell_text(cell).casefold()


def status_word(cell: Cell) -> float | None:
    """1 for a word such as 'closed' or 'on', 0 for its opposite, and else None."""
    return _WORDS.get(cell.casefold()) if isinstance(cell, str) else None


def stated_codes(row: Row) -> StatusCodes | None:
    """What a row of the meters table gives under `closed` and `open`."""
    closed, opened = _state(row.cell("closed")), _state(row.cell("open"))
    if closed == opened == "":
        return None
    opened = _USUAL_OPEN.get(closed, "") if opened == "" else opened
    if "" in (closed, opened) or closed == opened:
        problem = "give one code under closed and another under open, such as 2 and 1"
        raise row.error("closed", problem)
    return StatusCodes(closed, opened)


class Statuses:
    """Reads branch statuses, and infers which are double points. A branch is its 0-based row.

    One that shows 2 or 3 is a double point, and otherwise one that shows 0 is a single point. One
    that only ever shows 1 is taken to be like most of the others.
    """

    def __init__(self, stated: Mapping[int, StatusCodes], names: Mapping[int, str]) -> None:
        self._stated, self._names = stated, names
        self._shown: dict[int, set[State]] = {}
        self._listed: tuple[tuple[int, float], ...] | None = None
        self._double: set[int] = set()
        self._read_as: set[tuple[int, State, bool]] = set()  # whether each code was closed
        self._unknown = Counter[int]()

    def observe(self, branch: int, cell: Cell) -> None:
        if (state := _state(cell)) in (0, 1, 2, 3) and branch not in self._stated:
            self._shown.setdefault(branch, set()).add(state)
            self._listed = None
            if state in (2, 3):
                self._double.add(branch)

    @property
    def shown(self) -> tuple[tuple[int, float], ...]:
        """Each branch with each of the codes from 0 to 3 that it has shown."""
        if self._listed is None:
            pairs = ((branch, float(c)) for branch, codes in self._shown.items() for c in codes)
            self._listed = tuple(sorted(pairs))
        return self._listed

    def _codes(self, branch: int) -> StatusCodes:
        if branch in self._stated or not self._double:
            return self._stated.get(branch, _SINGLE)
        like_most = self._shown.get(branch) == {1} and 2 * len(self._double) >= len(self._shown)
        return _DOUBLE if like_most or branch in self._double else _SINGLE

    def read(self, branch: int, row: Row, column: int) -> float:
        """1 for in and 0 for out, or NaN where it is not known."""
        if (cell := row.cell(column)) == "":
            return math.nan
        if (state := _state(cell)) not in self._shown.get(branch, ()):
            self.observe(branch, cell)
        codes = self._codes(branch)
        if state in codes:
            self._read_as.add((branch, state, state == codes.closed))
            return float(state == codes.closed)
        if isinstance(state, str) and state in _WORDS:
            return _WORDS[state]
        if isinstance(state, str) or state in (0, 3) or branch in self._stated:
            self._unknown[branch] += 1
            return math.nan
        problem = (
            f"the status is {cell_text(cell)}; write 1 for in, and 0 for out, or give its codes "
            "under closed and open in the meters table"
        )
        raise row.error(column, problem)

    def notices(self) -> list[str]:
        def named(branches: Iterable[int]) -> str:
            return listed((self._names.get(b, f"status:{b + 1}") for b in sorted(branches)), 5)

        notices, remedy = [], "give the code under closed in the meters table"
        if self._double:
            notices.append(
                f"Read as double points, where 2 is closed and 1 is open: "
                f"{named(self._double)}. If that is wrong, {remedy}."
            )
            if unsure := [branch for branch, shown in self._shown.items() if shown == {1}]:
                taken = "open" if self._codes(unsure[0]) == _DOUBLE else "closed"
                notices.append(
                    f"The status of {named(unsure)} is always 1, which could be open or closed, "
                    f"and is taken as {taken}. To be sure, {remedy}."
                )
        misread = {
            branch
            for branch, state, closed in self._read_as
            if state != (self._codes(branch).closed if closed else self._codes(branch).open)
        }
        if misread:
            notices.append(
                f"Later rows showed that the codes were misread at first in {named(misread)}. Do "
                f"not rely on the verdicts before them; {remedy}."
            )
        if self._unknown:
            notices.append(
                f"Where {named(self._unknown)} is in transit, faulty or unreadable "
                f"({self._unknown.total():,} in all), the branch is taken to be as it last was."
            )
        return notices
