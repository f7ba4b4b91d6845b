"""Plan and schedule files, and tables of ratios. The layout is in docs/formats.md."""

import json
import math
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

from gridmtd.errors import InputError
from gridmtd.formats.tables.branch_columns import branch_rows, open_branch_table
from gridmtd.formats.tables.lists import DEVICE_COLUMNS, out_of_service
from gridmtd.formats.tables.reader import Row
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.formats.text import read_text
from gridmtd.model.candidate import Candidate
from gridmtd.model.grid import Grid
from gridmtd.model.move import Move
from gridmtd.model.result import FORMAT_VERSION

_OTHER_GRID = "plan again for this grid, or give the ratios as a branch,ratio table"


@dataclass(frozen=True)
class SavedMove:
    """A move, with what its source says that each device can do.

    `move` lacks the devices on branches that are now out of service, which `whole` has too.
    """

    move: Move
    limits: tuple[Candidate, ...]
    whole: Move
    notices: tuple[str, ...]

    @classmethod
    def of(cls, grid: Grid, whole: Move, limits: Iterable[Candidate] = ()) -> Self:
        out = [branch for branch in whole if not grid.is_live(grid.branch_number(branch))]
        move = Move({k: ratio for k, ratio in whole.items() if k not in out}) if out else whole
        move.lines(grid)
        limits = tuple(each for each in limits if each.branch in move)
        return cls(move, limits, whole, tuple(out_of_service(grid, out)))


def grid_signature(grid: Grid) -> dict[str, Any]:
    """What a saved file keeps of its grid, so that it is never used on another."""
    table = grid.branches
    columns = ("from_bus", "to_bus", "x_pu")
    return {"name": grid.name, **{key: getattr(table, key).tolist() for key in columns}}


def read_move(grid: Grid, source: TableSource, number: int | None = None) -> SavedMove:
    """Read a plan file, move `number` (from 1) of a schedule file, or a table of ratios."""
    with json_file(source) as document:
        if document is not None:
            return from_document(grid, document, number)
    return _from_table(grid, _table_rows(source), number)


def read_moves(grid: Grid, source: TableSource) -> list[SavedMove]:
    """Every move of such a file."""
    with json_file(source) as document:
        if document is not None:
            return moves_of_document(grid, document)
    rows, by_move = _table_rows(source), defaultdict(list)
    if "move" not in rows[0].table.columns:
        return [_from_table(grid, rows, None)]
    for row in rows:
        by_move[row.whole("move")].append(row)
    if sorted(by_move) != list(range(1, len(by_move) + 1)):
        raise InputError(f"{rows[0].table.label}: number the moves from 1, with none left out")
    return [_from_table(grid, by_move[number], number) for number in sorted(by_move)]


def moves_of_document(grid: Grid, document: Mapping[str, Any]) -> list[SavedMove]:
    moves = document.get("moves")
    if not (isinstance(moves, list) and moves):
        return [from_document(grid, document, None)]
    unsigned = {key: value for key, value in document.items() if key != "grid"}  # checked once
    return [from_document(grid, unsigned if n else document, n + 1) for n in range(len(moves))]


@contextmanager
def json_file(source: object) -> Iterator[Any]:
    """What a JSON file holds, or None for any other source. Errors within get the file's name."""
    text = read_text(Path(source)) if isinstance(source, str | os.PathLike) else ""
    if not text.lstrip().startswith("{"):
        yield None
        return
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{source} is damaged or cut short: {str(error).partition(';')[0]}"
        ) from None
    try:
        yield document
    except InputError as error:
        raise InputError(f"{source}: {error}", error.element, error.ids) from None


def from_document(grid: Grid, document: Mapping[str, Any], number: int | None) -> SavedMove:
    """The move in a parsed plan or schedule file."""
    version = document.get("format_version")
    if version is None:
        raise InputError("not a plan or schedule: it has no format_version")
    if type(version) not in (int, float) or not (version >= 1 and version % 1 == 0):
        raise InputError(f"its format_version is {version!r}; it must be a whole number from 1")
    if "corrections" in document:
        raise InputError("this is a calibration, not a plan; give it with --calibration")
    if version > FORMAT_VERSION:
        raise InputError(f"format version {version} is newer than this gridmtd; upgrade gridmtd")
    try:
        moves = document.get("moves")
        check_move_number(number, None if moves is None else len(moves))
        devices = (moves[(number or 1) - 1] if moves else document)["devices"]
        for device in devices:
            if "from_bus" in device:
                _check_ends(grid, device["branch"], device["from_bus"], device["to_bus"])
        if "grid" in document:
            check_signature(grid, document["grid"])
        move = Move({device["branch"]: device["ratio"] for device in devices})
        if len(move) != len(devices):
            branches = sorted(device["branch"] for device in devices)
            twice = next(b for b, after in pairwise(branches) if b == after)
            raise InputError(f"branch {twice} is listed twice; keep one", "branch", [twice])
        limits = tuple(
            Candidate(device["branch"], **{key: device.get(key) for key in DEVICE_COLUMNS})
            for device in devices
        )
    except InputError:
        raise
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise InputError(f"the file is damaged ({error!r}); write it again") from None
    return SavedMove.of(grid, move, limits)


def check_move_number(number: int | None, moves: int | None) -> None:
    """`moves` is how many a schedule has, or None for a single plan."""
    if moves is None and number is not None:
        raise InputError("a move number is for a schedule, and this is a single plan")
    if moves is not None and not 1 <= (int(moves == 1) if number is None else number) <= moves:
        raise InputError(f"this schedule has moves 1 to {moves}; choose one with --move")


def _check_ends(
    grid: Grid,
    branch: int,
    from_bus: int,
    to_bus: int,
    kind: str = "plan",
    remedy: str = _OTHER_GRID,
) -> None:
    table = grid.branches
    exists = 1 <= branch <= len(table)
    ends = (table.from_bus[branch - 1], table.to_bus[branch - 1]) if exists else None
    if ends != (from_bus, to_bus):
        here = f"joins {ends[0]}-{ends[1]} in" if ends else "is not in"
        raise InputError(
            f"branch {branch} joins buses {from_bus}-{to_bus} in the {kind}, but {here} "
            f"{grid.name}; {remedy}",
            "branch",
            [branch],
        )


def check_signature(
    grid: Grid, saved: Mapping[str, Any], kind: str = "plan", remedy: str = _OTHER_GRID
) -> None:
    """Refuse a `kind` of file that was saved for another grid, by the first row that differs."""
    rows = zip(saved["from_bus"], saved["to_bus"], saved["x_pu"], strict=True)
    for branch, (from_bus, to_bus, x_pu) in enumerate(rows, start=1):
        _check_ends(grid, branch, from_bus, to_bus, kind, remedy)
        if not math.isclose(x_pu, here := grid.branches.x_pu[branch - 1], rel_tol=1e-6):
            raise InputError(
                f"{grid.branch_label(branch)} has reactance {x_pu:g} in the {kind}, but {here:g} "
                f"in {grid.name}; {remedy}",
                "branch",
                [branch],
            )
    if (extra := len(saved["x_pu"]) + 1) <= len(grid.branches):
        raise InputError(
            f"{grid.branch_label(extra)} is not in the {kind}'s grid; {remedy}", "branch", [extra]
        )


def _table_rows(source: TableSource) -> list[Row]:
    with open_branch_table(source, ["ratio"], [*DEVICE_COLUMNS, "move"]) as table:
        return list(table)


def _from_table(grid: Grid, rows: list[Row], number: int | None) -> SavedMove:
    ratios, limits, table = {}, [], rows[0].table
    if "move" in table.columns:
        check_move_number(number, max((row.whole("move") for row in rows), default=0))
        rows = [row for row in rows if row.whole("move") == (number or 1)]
    else:
        check_move_number(number, None)
    for branch, row in branch_rows(grid, rows):
        ratios[branch] = row.required("ratio")
        with row.blaming("ratio"):
            Move({branch: ratios[branch]})
        own = {column: row.optional(column) for column in DEVICE_COLUMNS}
        with row.blaming(None):
            limits.append(Candidate(branch, **own))
    return SavedMove.of(grid, Move(ratios), limits)
