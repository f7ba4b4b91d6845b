"""What a saved file keeps of its grid, so that it is never used on another."""

import math
from collections.abc import Mapping
from typing import Any

from gridmtd.errors import InputError
from gridmtd.model.grid import Grid

_OTHER_GRID = "plan again for this grid, or give the ratios as a branch,ratio table"
_TOKEN_PU = 1e-3  # release 1.1.0 kept so small a reactance on a closed PowerWorld switch


def grid_signature(grid: Grid) -> dict[str, Any]:
    table = grid.branches
    columns = ("from_bus", "to_bus", "x_pu")
    return {"name": grid.name, **{key: getattr(table, key).tolist() for key in columns}}


def check_ends(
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
        check_ends(grid, branch, from_bus, to_bus, kind, remedy)
        here = grid.branches.x_pu[branch - 1]
        is_switch = not here and not grid.branches.movable[branch - 1]
        if not math.isclose(x_pu, here, rel_tol=1e-6, abs_tol=_TOKEN_PU * is_switch):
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
