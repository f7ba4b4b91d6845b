"""Plan and schedule files, and tables of ratios. The layout is in docs/formats.md."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

from gridmtd.errors import InputError
from gridmtd.formats.tables.lists import LIMIT_COLUMNS, branch_rows
from gridmtd.formats.tables.reader import open_columns
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.formats.text import read_text
from gridmtd.model.candidate import Candidate
from gridmtd.model.grid import Grid
from gridmtd.model.move import Move
from gridmtd.model.result import FORMAT_VERSION

_OTHER_GRID = "plan again for this grid, or give the ratios as a branch,ratio table"


@dataclass(frozen=True)
class SavedMove:
    """A move, with what its source says that each device can do."""

    move: Move
    limits: tuple[Candidate, ...] = ()


def grid_signature(grid: Grid) -> dict[str, Any]:
    """What a saved file keeps of its grid, so that it is never used on another."""
    table = grid.branches
    columns = ("from_bus", "to_bus", "x_pu")
    return {"name": grid.name, **{key: getattr(table, key).tolist() for key in columns}}


def read_move(grid: Grid, source: TableSource, number: int | None = None) -> SavedMove:
    """Read a plan file, move `number` (from 1) of a schedule file, or a table of ratios."""
    if isinstance(source, str | os.PathLike):
        text = read_text(Path(source))
        if text.lstrip().startswith("{"):
            try:
                return from_document(grid, json.loads(text), number)
            except (json.JSONDecodeError, RecursionError) as error:
                raise InputError(f"{source} is damaged or cut short: {error}") from None
            except InputError as error:
                raise InputError(f"{source}: {error}", error.element, error.ids) from None
    return _from_table(grid, source, number)


def from_document(grid: Grid, document: Mapping[str, Any], number: int | None) -> SavedMove:
    """The move in a parsed plan or schedule file."""
    version = document.get("format_version")
    if type(version) is not int or version < 1:
        raise InputError("not a plan or schedule: it has no format_version")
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
            _check_signature(grid, document["grid"])
        move = Move({device["branch"]: device["ratio"] for device in devices})
        if len(move) != len(devices):
            branches = sorted(device["branch"] for device in devices)
            twice = next(b for b, after in pairwise(branches) if b == after)
            raise InputError(f"branch {twice} is listed twice; keep one", "branch", [twice])
        limits = tuple(
            Candidate(device["branch"], **{key: device.get(key) for key in LIMIT_COLUMNS})
            for device in devices
        )
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"the file is damaged ({error!r}); write it again") from None
    move.lines(grid)
    return SavedMove(move, limits)


def check_move_number(number: int | None, moves: int | None) -> None:
    """`moves` is how many a schedule has, or None for a single plan."""
    if moves is None and number is not None:
        raise InputError("a move number is for a schedule, and this is a single plan")
    if moves is not None and not 1 <= (int(moves == 1) if number is None else number) <= moves:
        raise InputError(f"this schedule has moves 1 to {moves}; choose one with --move")


def _check_ends(grid: Grid, branch: int, from_bus: int, to_bus: int) -> None:
    table = grid.branches
    exists = 1 <= branch <= len(table)
    ends = (table.from_bus[branch - 1], table.to_bus[branch - 1]) if exists else None
    if ends != (from_bus, to_bus):
        here = f"joins {ends[0]}-{ends[1]} in" if ends else "is not in"
        raise InputError(
            f"branch {branch} joins buses {from_bus}-{to_bus} in the plan, but {here} "
            f"{grid.name}; {_OTHER_GRID}",
            "branch",
            [branch],
        )


def _check_signature(grid: Grid, saved: Mapping[str, Any]) -> None:
    rows = zip(saved["from_bus"], saved["to_bus"], saved["x_pu"], strict=True)
    for branch, (from_bus, to_bus, x_pu) in enumerate(rows, start=1):
        _check_ends(grid, branch, from_bus, to_bus)
        if not math.isclose(x_pu, here := grid.branches.x_pu[branch - 1], rel_tol=1e-6):
            raise InputError(
                f"{grid.branch_label(branch)} has reactance {x_pu:g} in the plan, but {here:g} in "
                f"{grid.name}; {_OTHER_GRID}",
                "branch",
                [branch],
            )
    if (extra := len(saved["x_pu"]) + 1) <= len(grid.branches):
        raise InputError(
            f"{grid.branch_label(extra)} is not in the plan's grid; {_OTHER_GRID}",
            "branch",
            [extra],
        )


def _from_table(grid: Grid, source: TableSource, number: int | None) -> SavedMove:
    ratios, limits = {}, []
    known = [*LIMIT_COLUMNS, "from_bus", "to_bus", "move"]
    with open_columns(source, ["branch", "ratio"], known, any_other=True) as table:
        rows = list(table)
    if "move" in table.columns:
        check_move_number(number, max((row.whole("move") for row in rows), default=0))
        rows = [row for row in rows if row.whole("move") == (number or 1)]
    else:
        check_move_number(number, None)
    for branch, row in branch_rows(grid, rows):
        ratios[branch] = row.required("ratio")
        with row.blaming("ratio"):
            Move({branch: ratios[branch]})
        own = {column: row.optional(column) for column in LIMIT_COLUMNS}
        with row.blaming(None):
            limits.append(Candidate(branch, **own))
    return SavedMove(Move(ratios), tuple(limits))
