"""Writing a grid in MATPOWER's case format."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.formats.atomic import write_text
from gridmtd.formats.grids.matpower import (
    BRANCH_COLUMNS,
    BUS_COLUMNS,
    DCLINE_COLUMNS,
    GEN_COLUMNS,
    TERMINAL_COLUMNS,
    terminals_at_buses,
)
from gridmtd.model.elements import REFERENCE, PiecewiseCost, PolynomialCost
from gridmtd.model.grid import Grid

_SWITCH_PU = 1e-7


def to_case(grid: Grid) -> dict[str, Any]:
    """The grid as the fields of a version 2 case, which is also PYPOWER's dictionary."""

    def stacked(table: object, names: str, width: int) -> Floats:
        columns = np.column_stack([getattr(table, name) for name in names.split()]).astype(float)
        return np.pad(columns, ((0, 0), (0, width - columns.shape[1])))

    case: dict[str, Any] = {
        "version": "2",
        "baseMVA": grid.base_mva,
        "bus": stacked(grid.buses, BUS_COLUMNS, 13),
        "gen": stacked(grid.generators, GEN_COLUMNS, 21),
        "branch": stacked(grid.branches, BRANCH_COLUMNS, 13),
    }
    _move_terminals(grid, case)
    if grid.has_costs:
        rows = [_cost_row(cost) for cost in grid.generators.cost]
        width = max(map(len, rows))
        case["gencost"] = np.array([row + [0.0] * (width - len(row)) for row in rows])
    if len(lines := grid.dc_lines):
        table = case["dcline"] = stacked(lines, DCLINE_COLUMNS, 17)
        table[:, 11:15] = (-np.inf, np.inf, -np.inf, np.inf)
        if not (holds := table[:, 7:9] > 0).all():
            _fix_reactive_power(grid, table, holds)
            case["dcline_holds"] = holds.astype(float)
        table[:, 9] = table[:, 10] = lines.from_mw
        table[:, 15] = lines.from_mw - lines.to_mw
    if grid.branches.transformer.any():
        case["branch_transformer"] = grid.branches.transformer.astype(float)[:, None]
    if not grid.branches.movable.all():
        case["branch_movable"] = grid.branches.movable.astype(float)[:, None]
    names = {"bus_name": grid.buses.name, "branch_name": grid.branches.name}
    names["branch_circuit"] = grid.branches.circuit
    return case | {key: value for key, value in names.items() if value}


def _move_terminals(grid: Grid, case: dict[str, Any]) -> None:
    """Add live branches' terminal shunts to their buses, since MATPOWER has no such columns."""
    table = grid.branches
    live = (
        table.in_service & (grid.nodes_of(table.from_bus) >= 0) & (grid.nodes_of(table.to_bus) >= 0)
    )
    shunts = {key: getattr(table, key) * live for key in TERMINAL_COLUMNS.split()}
    if any(column.any() for column in shunts.values()):
        ends = {"from_bus": table.from_bus, "to_bus": table.to_bus}
        moved = terminals_at_buses(grid.buses.id, ends | shunts, grid.base_mva)
        case["bus"][:, 4:6] += np.column_stack([moved["shunt_mw"], moved["shunt_mvar"]])
        case["branch_shunts"] = np.column_stack(list(shunts.values()))


def _fix_reactive_power(grid: Grid, table: Floats, holds: Flags) -> None:
    """Model converters of fixed Q, which MATPOWER lacks: Qmin = Qmax = Q, at the saved voltage."""
    saved = dict(zip(grid.buses.id.tolist(), grid.buses.vm_pu.tolist(), strict=True))
    for row, end in np.argwhere(~holds):
        table[row, 7 + end] = saved[table[row, end]] or 1
        table[row, 11 + 2 * end : 13 + 2 * end] = table[row, 5 + end]


def _cost_row(cost: PolynomialCost | PiecewiseCost | None) -> list[float]:
    if isinstance(cost, PiecewiseCost):
        return [1, 0, 0, len(cost.points), *(value for point in cost.points for value in point)]
    coefficients = cost.coefficients if cost else ()
    padded = (0.0,) * (2 - len(coefficients)) + coefficients
    return [2, 0, 0, len(padded), *padded]


def write_m(grid: Grid, path: str | os.PathLike[str]) -> None:
    """Write a `.m` file in which every number reads back exactly."""
    function = re.sub(r"\W", "_", Path(path).stem, flags=re.ASCII)
    lines = [f"function mpc = {function if function[:1].isalpha() else 'case' + function}"]
    case = to_case(grid)
    lines += [f"% {remark}" for remark in _make_solvable(grid, case)]
    for key, value in case.items():
        if isinstance(value, np.ndarray):
            rows = ("\t".join(map(_number, row)) for row in value.tolist())
            lines += [f"mpc.{key} = [", *(f"\t{row};" for row in rows), "];"]
        elif isinstance(value, tuple):
            lines += [f"mpc.{key} = {{", *(f"\t{_quoted(name)};" for name in value), "};"]
        else:
            lines.append(f"mpc.{key} = {_quoted(value) if key == 'version' else _number(value)};")
    write_text(path, "\n".join(lines) + "\n", private=grid.is_secret)


def _make_solvable(grid: Grid, case: dict[str, Any]) -> list[str]:
    """Change what MATPOWER cannot solve, and say what was changed."""
    remarks, network = [], grid.network
    references = network.bus_row[network.reference]
    if (case["bus"][references, 1] != REFERENCE).any():
        case["bus"][references, 1] = REFERENCE
        remarks.append("Each island has been given a reference bus.")
    if (joins := grid.branches.x_pu == 0).any():
        case["branch"][joins, 3], case["branch_joins"] = _SWITCH_PU, joins.astype(float)[:, None]
        remarks.append(
            f"Branches marked in branch_joins have no reactance; {_SWITCH_PU} stands in."
        )
    if "branch_shunts" in case:
        remarks.append("GS and BS include branch_shunts, which belong to the branches' terminals.")
    if "dcline_holds" in case:
        remarks.append("A converter with 0 in dcline_holds has a fixed Q: use pf.enforce_q_lims.")
    if not grid.buses.id.all():
        number = grid.buses.id.max() + 1
        for key, width in (("bus", 1), ("gen", 1), ("branch", 2), ("dcline", 2)):
            if key in case:
                ids = case[key][:, :width]
                ids[ids == 0] = number
        remarks.append(f"Bus 0 is numbered {number} here.")
    return remarks


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0").replace("inf", "Inf")


def _quoted(text: str) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return "'" + printable.replace("'", "''") + "'"
