"""Lists of buses: typed in, passed from Python, or kept in a file."""

import re
from collections.abc import Iterable, Iterator
from numbers import Number
from typing import Any, TypeAlias, cast

from gridmtd.errors import InputError
from gridmtd.formats.tables.cells import Cell
from gridmtd.formats.tables.lists import names_table
from gridmtd.formats.tables.reader import NoHeaderError, column_key, headerless_cells, open_table
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.model.grid import Grid

BusList: TypeAlias = "TableSource | int | Iterable[int]"

_HEADING = re.compile(r"(critical_)?bus(es)?(_?(i|id|no|nr|num|number))?")
_DASH = re.compile(r"\s*[-–]\s*")


def read_nodes(grid: Grid, buses: BusList) -> list[int]:
    """The nodes for `2,3,7-9`, numbers, a table with a column `bus`, or a plain list in a file."""
    if names_table(buses):
        nodes = list(_from_file(grid, cast(Any, buses)))
    else:
        is_one = isinstance(buses, str | Number) or not isinstance(buses, Iterable)
        items: Iterable[object] = [buses] if is_one else cast(Any, buses)
        nodes = [node for item in items for node in nodes_in(grid, str(item))]
    if not nodes:
        raise InputError("the list of buses is empty; write one such as 2,3,7-9")
    return list(dict.fromkeys(nodes))


def _from_file(grid: Grid, source: TableSource) -> Iterator[int]:
    def columns(cells: Iterable[Cell]) -> list[int]:
        return [at for at, cell in enumerate(cells) if _HEADING.fullmatch(column_key(cell))]

    try:
        with open_table(source, lambda cells: len(cells) * bool(columns(cells)), "bus") as table:
            column, *others = columns(table.headings)
            if others:
                raise table.header.error(others[0], "two columns name buses; keep one")
            for row in table:
                number = row.whole(column_key(table.headings[column]))
                with row.blaming(column):
                    yield grid.bus_index(number)
    except NoHeaderError:
        for number, cell in headerless_cells(source):
            try:
                yield from nodes_in(grid, cell)
            except InputError as error:
                raise InputError(
                    f"{source}, row {number}: {error}. With no 'bus' header, every cell is a bus"
                ) from None


def nodes_in(grid: Grid, text: str) -> list[int]:
    """The nodes for text such as `2,3,7-9`. A range skips inner buses that are out of service."""
    live, numbers = grid.buses.id[grid.network.node_of_row >= 0], []
    for item in re.findall(r"[^,;\s]+", _DASH.sub("-", text)):
        ends = [end.removesuffix(".0") for end in item.split("-")]
        if len(ends) > 2 or not all(end.isdecimal() and len(end) < 17 for end in ends):
            raise InputError(f"cannot read bus {item!r}; write a list such as 2,3,7-9")
        first, last = int(ends[0]), int(ends[-1])
        if first > last:
            raise InputError(f"the range {item} runs backwards; write {last}-{first}")
        within = live[(first < live) & (live < last)].tolist() if first < last else []
        numbers += [first, *within, last]
    return list(map(grid.bus_index, numbers))
