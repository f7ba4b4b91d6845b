"""Lists of branches and meters: typed in, passed from Python, or kept in a table."""

import os
import re
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from numbers import Number
from typing import Any, TypeAlias, cast

import numpy as np

from gridmtd.errors import InputError, listed
from gridmtd.formats.tables.branch_columns import (
    branch_rows,
    open_branch_table,
    unused_column_notices,
)
from gridmtd.formats.tables.reader import NoHeaderError, headerless_cells
from gridmtd.formats.tables.sheets import TableSource, is_table
from gridmtd.formats.tables.tags import Listing, read_listings, signal_of
from gridmtd.model.busbar_sums import BusbarSums
from gridmtd.model.candidate import Candidate
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity
from gridmtd.model.meters import Meters, meter_slot
from gridmtd.model.readings import MeterPoints

BranchList: TypeAlias = "TableSource | int | Candidate | Iterable[int | str | Candidate]"
MeterList: TypeAlias = "Meters | TableSource | Iterable[str]"

DEVICE_COLUMNS = ("min_ratio", "max_ratio", "step", "step_x_pu", "price")
_OF_SAVED_PLANS = ("ratio", "made_under", "secret", "checksum")
_RANGE = re.compile(r"(\d{1,12})\s*[-–]\s*(\d{1,12})")
_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".xls")


def read_candidates(grid: Grid, source: BranchList, notices: list[str]) -> list[Candidate]:
    """Branches from `1,3,7-9`, a sequence, a mask, a plain list in a file, or a table."""
    if names_table(source):
        try:
            return _candidate_table(grid, cast(Any, source), notices)
        except NoHeaderError:
            return _candidate_list(grid, cast(Any, source), notices)
    if isinstance(source, Number | Candidate):
        source = [cast(int, source)]
    items: list[Any] = (
        _split(grid, source) if isinstance(source, str) else list(cast(Iterable[Any], source))
    )
    if any(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != len(grid.branches):
            raise InputError(f"a mask needs a value for each of the {len(grid.branches)} branches")
        items = (np.flatnonzero(items) + 1).tolist()
    notices += _ambiguous_range_notices(grid, items)
    found: dict[int, Candidate] = {}
    for item in items:
        own = item if isinstance(item, Candidate) else None
        for branch in _branches(grid, own.branch if own else item):
            found[branch] = replace(own, branch=branch) if own else Candidate(branch)
    return list(found.values())


def names_table(source: object) -> bool:
    if isinstance(source, str):
        return os.path.isfile(source) or source.lower().endswith(_TABLE_ENDINGS)  # noqa: PTH113
    return is_table(source)


def _split(grid: Grid, text: str) -> list[str]:
    return [text] if text in grid.branches.name else [p for p in text.split(",") if p.strip()]


def _ambiguous_range_notices(grid: Grid, items: Iterable[object]) -> list[str]:
    """A notice if every range of branch numbers, such as 1-2, could mean a branch's end buses."""
    spans = [_RANGE.fullmatch(item.strip()) for item in items if isinstance(item, str)]
    ranges = [span for span in spans if span and span[0] not in grid.branches.name]
    if not ranges:
        return []
    ends = zip(grid.branches.from_bus.tolist(), grid.branches.to_bus.tolist(), strict=True)
    joined = set(map(frozenset, ends))
    if not all(frozenset(map(int, span.groups())) in joined for span in ranges):
        return []
    first = ranges[0][0]
    return [
        f"{listed((span[0] for span in ranges), 4)}: taken as rows from one number to the other. "
        f"For the branch between two buses, write buses:{first}, or add its circuit: {first}-1."
    ]


def _branches(grid: Grid, item: int | str) -> list[int]:
    """The branch numbers for a number, name or range. Each must be able to take a device."""
    items: Iterable[int | str] = [item]
    span = _RANGE.fullmatch(item.strip()) if isinstance(item, str) else None
    if span and span[0] not in grid.branches.name:
        first, last = map(int, span.groups())
        if first > last:
            raise InputError(
                f"the range {item} runs backwards; write {last}-{first}, or buses:{item}"
            )
        items = map(str, range(first, last + 1))
    return [int(grid.network.branch[grid.device_line(each)]) for each in items]


def _candidate_list(grid: Grid, source: TableSource, notices: list[str]) -> list[Candidate]:
    branches: list[int] = []
    cells = list(headerless_cells(source))
    notices += _ambiguous_range_notices(grid, [cell for _, cell in cells])
    for number, cell in cells:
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


def _candidate_table(grid: Grid, source: TableSource, notices: list[str]) -> list[Candidate]:
    candidates, out = list[Candidate](), list[Candidate]()
    with open_branch_table(source, [], DEVICE_COLUMNS) as table:
        notices += unused_column_notices(table, [*DEVICE_COLUMNS, *_OF_SAVED_PLANS])
        for branch, row in branch_rows(grid, table):
            limits = {column: row.optional(column) for column in DEVICE_COLUMNS}
            with row.blaming(None):
                (candidates if grid.is_live(branch) else out).append(Candidate(branch, **limits))
    notices += out_of_service(grid, [each.branch for each in out])
    return candidates


def out_of_service(grid: Grid, branches: list[int]) -> list[str]:
    labels = listed(map(grid.branch_label, branches), 5)
    return [f"Out of service, so a device there plays no part: {labels}."] if branches else []


def meter_listings(grid: Grid, source: MeterList) -> list[Listing]:
    """The meters that `source` names, with the noise, tags and scales that it gives."""
    if isinstance(source, Meters):
        named = zip(source.names, source.sigma_mw.tolist(), strict=True)
        return [Listing(name, signal_of(grid, name), sigma=sigma) for name, sigma in named]
    if names_table(source):
        return read_listings(grid, cast(Any, source))
    if isinstance(source, str) and ":" not in source:
        raise InputError(f"no meters file {source!r}; check the path")
    names = source.split(",") if isinstance(source, str) else list(cast(Any, source))
    return [Listing(str(name), signal_of(grid, str(name))) for name in names]


def busbar_sums(grid: Grid, source: "MeterList | None", sigma_mw: float) -> BusbarSums | None:
    """Of the MW meters that `source` names; None unless several of them add up to one injection."""
    is_joined = np.count_nonzero(grid.network.node_of_row >= 0) > grid.network.nodes
    is_all = source is None or (isinstance(source, str) and source == "all")
    if not is_joined or is_all or isinstance(source, Meters):
        return None
    signals = ((each.signal, each.sigma) for each in meter_listings(grid, cast(MeterList, source)))
    in_mw = [(s, sigma) for s, sigma in signals if isinstance(s, tuple) and s[0] == Quantity.MW]
    sigmas = np.array([sigma or sigma_mw for _, sigma in in_mw])
    sums = BusbarSums.of(grid, MeterPoints.of((point for point, _ in in_mw), sigmas))
    return sums if any(len(each) > 1 for each in sums.sums) else None


def read_meters(grid: Grid, source: "MeterList | None", sigma_mw: float) -> Meters:
    """The MW meters that `source` names, or all of them. `sigma_mw` is the default σ."""
    if source is None or (isinstance(source, str) and source == "all" and not names_table(source)):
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
