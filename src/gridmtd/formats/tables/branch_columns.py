"""How a row of any table says which branch it is about: by row, by name, or by its buses."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches

from gridmtd.errors import InputError, listed
from gridmtd.formats.tables.cells import Cell
from gridmtd.formats.tables.reader import Row, Table, column_key, is_remark, open_table
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.model.grid import Grid

_HEADINGS = {
    "branch": r"branch|branch_(no|number|row)",
    "from_bus": r"from|f_?bus|from_?bus(_?(no|num|number))?|bus_?from|from_(no|num|number)",
    "to_bus": r"to|t_?bus|to_?bus(_?(no|num|number))?|bus_?to|to_(no|num|number)",
    "circuit": r"(line_?)?(circuit|ckt|cct)(_?(id|no))?",
    "name": r"((line|branch|element)_?)?name|(line|branch|element)_?id|line|element",
}
_PRICE = re.compile("price_[a-z]{3}")  # with its currency, as in 'Price (EUR)'
_MISSPELT = 0.85  # difflib's similarity from which a heading counts as a misspelt known column


def branch_id_columns(headings: Sequence[Cell]) -> dict[str, int]:
    """The index of each column that can identify a branch, by its key in `_HEADINGS`."""
    found: dict[str, int] = {}
    for index, key in enumerate(map(column_key, headings)):
        for own, pattern in _HEADINGS.items():
            if re.fullmatch(pattern, key):
                found.setdefault(own, index)
    return found


@contextmanager
def open_branch_table(
    source: TableSource, required: Sequence[str], optional: Sequence[str]
) -> Iterator[Table]:
    """Open a table with a row for each branch. Unknown columns are ignored."""
    known = [*required, *optional]

    def score(cells: list[Cell]) -> int:
        keys, ids = set(map(column_key, cells)), branch_id_columns(cells).keys()
        names_branches = ids & {"branch", "name"} or ids >= {"from_bus", "to_bus"}
        return len(ids) + len(keys & set(known)) if names_branches and keys >= set(required) else 0

    wanted = "the columns " + ", ".join([*required, "branch (or from_bus and to_bus, or name)"])
    with open_table(source, score, wanted) as table:
        check_headings(table, [*known, *{"branch"} & table.columns.keys()])
        table.columns |= branch_id_columns(table.headings)
        priced = [key for key in table.columns if _PRICE.fullmatch(key)]
        if "price" in known and "price" not in table.columns and len(priced) == 1:
            table.columns["price"] = table.columns[priced[0]]
        yield table


def check_headings(table: Table, known: Sequence[str]) -> None:
    """Refuse a known column that is repeated or misspelt, which would otherwise go unread."""
    absent = [key for key in known if key not in table.columns]
    for index, key in enumerate(map(column_key, table.headings)):
        if key in known:
            table.refuse_duplicate_column(index)
        elif close := get_close_matches(key, absent, 1, _MISSPELT):
            raise table.header.error(index, f"unknown column; did you mean {close[0]}?")


def unused_column_notices(table: Table, known: Iterable[str]) -> list[str]:
    """A notice of the columns that were not read."""
    used = {table.columns.get(key) for key in (*known, *_HEADINGS)}
    others = [
        repr(heading)
        for index, heading in enumerate(table.headings)
        if index not in used and not is_remark(column_key(heading))
    ]
    notice = f"Columns of {table.label} that are passed over: {listed(others, 5)}."
    return [notice] if others else []


def row_branch(grid: Grid, row: Row) -> int:
    """The number of the branch that a row names. Any buses in the row must be its end buses."""
    ends = [row.whole(end) for end in ("from_bus", "to_bus") if row.cell(end) != ""]
    name = row.text("name")
    if row.text("branch"):
        with row.blaming("branch"):
            branch = grid.branch_number(_branch_cell(grid, row))
    elif name and (len(ends) < 2 or grid.branches.name.count(name) == 1):
        with row.blaming("name"):
            branch = grid.branch_number(name)
    elif len(ends) < 2:
        raise row.error("branch", "the cell is empty; give a branch, its name, or both its buses")
    else:
        with row.blaming("from_bus"):
            return grid.branch_between(ends[0], ends[1], row.text("circuit"))
    record = grid.branch_record(branch)
    if not set(ends) <= {record["from_bus"], record["to_bus"]}:
        problem = f"{grid.branch_label(branch)} has other end buses in {grid.name}"
        raise row.error(None, f"{problem}; is the table for another grid?")
    return branch


def branch_rows(grid: Grid, rows: Iterable[Row]) -> Iterator[tuple[int, Row]]:
    """Each row with its branch number. A branch may appear only once."""
    seen: dict[int, int] = {}
    for row in rows:
        branch = row_branch(grid, row)
        row.refuse_duplicate("branch", f"branch {branch}", branch, seen)
        if grid.is_live(branch):
            with row.blaming("branch"):
                grid.device_line(branch)  # raises if the branch cannot take a device
        yield branch, row


def _branch_cell(grid: Grid, row: Row) -> int | str:
    text = row.text("branch")
    if (
        text.isdecimal()
        and len(text) < 16
        and grid.branches.name[int(text) - 1 : int(text)] == (row.text("name"),)
    ):
        return int(text)  # a row with its name beside it, as we export them
    if re.fullmatch(r"[1-9]\d{0,2}[.,]000", text) and len(grid.branches) >= 1000:
        raise InputError(f"{text!r} is ambiguous; write it with no decimals or thousands mark")
    return re.sub(r"^(\d+),0+$", r"\1", text)
