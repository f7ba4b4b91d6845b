"""Lists of branches and meters: typed in, passed from Python, or kept in a table."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, TypeAlias, cast

import numpy as np

from gridmtd.errors import InputError
from gridmtd.formats.tables.reader import NoHeaderError, Row, headless_cells, open_columns
from gridmtd.formats.tables.sheets import TableSource, is_table
from gridmtd.formats.tables.tags import Listing, read_listings, signal_of
from gridmtd.model.candidate import Candidate
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity
from gridmtd.model.meters import Meters, meter_slot

BranchList: TypeAlias = "TableSource | Iterable[int | str | Candidate]"
MeterList: TypeAlias = "Meters | TableSource | Iterable[str]"

LIMIT_COLUMNS = ("min_ratio", "max_ratio", "step", "step_x_pu")
_RANGE = re.compile(r"(\d{1,12})\s*[-–]\s*(\d{1,12})")
_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".xls")


def read_candidates(grid: Grid, source: BranchList) -> list[Candidate]:
    """Branches from `1,3,7-9`, a sequence, a plain list in a file, or a table with limits."""
    if _names_table(source):
        try:
            return _candidate_table(grid, cast(Any, source))
        except NoHeaderError:
            return _candidate_list(grid, cast(Any, source))
    items = _split(grid, source) if isinstance(source, str) else cast(Iterable[Any], source)
    found: dict[int, Candidate] = {}
    for item in items:
        own = item if isinstance(item, Candidate) else None
        for branch in _branches(grid, own.branch if own else item):
            found[branch] = replace(own, branch=branch) if own else Candidate(branch)
    return list(found.values())


def _names_table(source: object) -> bool:
    if isinstance(source, str):
        return os.path.isfile(source) or source.lower().endswith(_TABLE_ENDINGS)  # noqa: PTH113
    return is_table(source)


def _split(grid: Grid, text: str) -> list[str]:
    return [text] if text in grid.branches.name else [p for p in text.split(",") if p.strip()]


def _branches(grid: Grid, item: int | str) -> list[int]:
    """The rows that one item stands for. Each must be able to take a device."""
    items: Iterable[int | str] = [item]
    span = _RANGE.fullmatch(item.strip()) if isinstance(item, str) else None
    if span and span[0] not in grid.branches.name:
        first, last = map(int, span.groups())
        if first > last:
            raise InputError(f"the range {item} runs backwards; write {last}-{first}")
        items = map(str, range(first, last + 1))
    return [int(grid.network.branch[grid.device_line(each)]) for each in items]


def _candidate_list(grid: Grid, source: TableSource) -> list[Candidate]:
    branches: list[int] = []
    for number, cell in headless_cells(source):
        try:
            words = cell.split() if re.fullmatch(r"[\d\s]+", cell) else [cell]
            branches += [branch for word in words for branch in _branches(grid, word)]
        except InputError as error:
            raise InputError(
                f"{source}, row {number}: {error}. With no 'branch' header, every cell is a branch"
            ) from None
    if not branches:
        raise InputError(f"{source} lists no branches")
    return [Candidate(branch) for branch in dict.fromkeys(branches)]


def _candidate_table(grid: Grid, source: TableSource) -> list[Candidate]:
    candidates = []
    with open_columns(source, ["branch"], [*LIMIT_COLUMNS, "from_bus", "to_bus", "ratio"]) as table:
        for branch, row in branch_rows(grid, table):
            limits = {column: row.optional(column) for column in LIMIT_COLUMNS}
            with row.blaming(None):
                candidates.append(Candidate(branch, **limits))
    return candidates


def branch_rows(grid: Grid, rows: Iterable[Row]) -> Iterator[tuple[int, Row]]:
    """Each row with the branch that it puts a device on, checked against any end buses given."""
    seen: dict[int, int] = {}
    for row in rows:
        with row.blaming("branch"):
            branch = int(grid.network.branch[grid.device_line(branch_cell(grid, row))])
            if seen.setdefault(branch, row.number) != row.number:
                raise InputError(f"branch {branch} is also in row {seen[branch]}; keep one")
        record = grid.branch_record(branch)
        given = {row.whole(end) for end in ("from_bus", "to_bus") if row.cell(end) != ""}
        if not given <= {record["from_bus"], record["to_bus"]}:
            problem = f"{grid.branch_label(branch)} has other end buses in {grid.name}"
            raise row.table.error(row.number, None, f"{problem}; is the table for another grid?")
        yield branch, row


def branch_cell(grid: Grid, row: Row) -> int | str:
    """A branch's name or number, as a table has it."""
    if not (text := row.text("branch")):
        raise InputError("the cell is empty; give a branch")
    if text.isdecimal() and grid.branches.name[int(text) - 1 : int(text)] == (row.text("name"),):
        return int(text)  # a row with its name beside it, as we export them
    if re.fullmatch(r"[1-9]\d{0,2}[.,]000", text) and len(grid.branches) >= 1000:
        raise InputError(f"{text!r} is ambiguous; write it with no decimals or thousands mark")
    return re.sub(r"^(\d+),0+$", r"\1", text)


def meter_listings(grid: Grid, source: MeterList) -> list[Listing]:
    """The meters that `source` names, with the noise, tags and scales that it gives."""
    if isinstance(source, Meters):
        named = zip(source.names, source.sigma_mw.tolist(), strict=True)
        return [Listing(name, signal_of(grid, name), sigma=sigma) for name, sigma in named]
    if _names_table(source):
        return read_listings(grid, cast(Any, source))
    if isinstance(source, str) and ":" not in source:
        raise InputError(f"no meters file {source!r}; check the path")
    names = source.split(",") if isinstance(source, str) else list(cast(Any, source))
    return [Listing(str(name), signal_of(grid, str(name))) for name in names]


def read_meters(grid: Grid, source: "MeterList | None", sigma_mw: float) -> Meters:
    """The MW meters that `source` names, or all of them. `sigma_mw` serves where none is given."""
    if source is None:
        return Meters.full(grid, sigma_mw)
    if isinstance(source, Meters) and source.grid is grid:
        return source.active_power()
    slots, sigmas = [], []
    for each in meter_listings(grid, source):
        if isinstance(each.signal, tuple) and each.signal[0] == Quantity.MW:
            with each.row.blaming("meter") if each.row else nullcontext():
                slots.append(meter_slot(grid, each.name))
            sigmas.append(each.sigma or sigma_mw)
    return Meters(grid, np.array(slots, dtype=np.int64), np.array(sigmas))
