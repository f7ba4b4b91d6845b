"""Reading MATPOWER's case format: `.m` and `.mat` files, and PYPOWER's dictionaries."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.errors import InputError, listed
from gridmtd.formats.grids.matlab.evaluator import run
from gridmtd.formats.grids.matlab.scanner import MatlabError
from gridmtd.formats.grids.matpower_fields import omissions_of
from gridmtd.formats.grids.records import line_error
from gridmtd.formats.text import opened, read_text
from gridmtd.model.elements import (
    Branches,
    Buses,
    DcLines,
    Generators,
    PiecewiseCost,
    PolynomialCost,
)
from gridmtd.model.grid import Grid

# Our name for each of the format's columns, in its order.
BUS_COLUMNS = (
    "id kind load_mw load_mvar shunt_mw shunt_mvar area vm_pu va_deg base_kv zone vmax_pu vmin_pu"
)
GEN_COLUMNS = "bus p_mw q_mvar qmax_mvar qmin_mvar vm_pu base_mva in_service pmax_mw pmin_mw"
BRANCH_COLUMNS = (
    "from_bus to_bus r_pu x_pu charging_pu rating_mva rating_b_mva rating_c_mva tap shift_deg "
    "in_service angmin_deg angmax_deg"
)
DCLINE_COLUMNS = "from_bus to_bus in_service from_mw to_mw from_mvar to_mvar from_vm_pu to_vm_pu"
# The columns of `branch_shunts`, in which our own export says what it has moved to the buses.
TERMINAL_COLUMNS = "from_g_pu from_b_pu to_g_pu to_b_pu"

_SHUNT_DIGITS = 11  # of a bus's MW and Mvar, once the terminal shunts are taken out again


def read_m(path: Path) -> Grid:
    """Read a `.m` file."""
    return parse_m(read_text(path), path.stem)


def parse_m(text: str, name: str) -> Grid:
    """Evaluate the text of a `.m` file."""
    try:
        case = run(text)
    except MatlabError as error:
        line = text.count("\n", 0, error.position) + 1
        raise line_error(line, _with_remedy(str(error), text)) from None
    return from_case(case, name)


def _with_remedy(problem: str, text: str) -> str:
    cause, _, remedy = problem.partition("; ")
    if not re.search(r"\bbus\s*=", text):
        return f"{cause}, and no bus table is set; is it cut short, or not a MATPOWER case?"
    return problem if remedy else f"{problem}; correct it, or save the case again with savecase"


def read_mat(path: Path) -> Grid:
    """Read a `.mat` file that holds one case, as a struct or as separate variables."""
    from scipy.io import loadmat

    with opened(path) as stream:
        if stream.read(10) == b"MATLAB 7.3":
            raise InputError(
                "MAT-files of version 7.3 cannot be read; "
                "save it again with save('case.mat', 'mpc', '-v7')"
            )
        try:
            content = loadmat(path, simplify_cells=True)
        except Exception as error:  # a damaged file fails in many ways
            raise InputError(f"not a readable MAT-file ({error}); save it again with -v7") from None
    cases = [v for v in (content, *content.values()) if isinstance(v, dict) and "bus" in v]
    if len(cases) != 1:
        variables = listed((key for key in content if not key.startswith("__")), 5)
        raise InputError(
            f"the file holds {len(cases)} cases among its variables ({variables}); save one "
            "struct with baseMVA, bus, gen and branch"
        )
    return from_case(cases[0], path.stem)


def from_case(case: Mapping[str, Any], name: str) -> Grid:
    """Build a grid from the fields of a case: baseMVA, bus, gen, branch, and others if present."""
    if missing := [key for key in ("baseMVA", "bus", "gen", "branch") if key not in case]:
        raise InputError(
            f"the case has no {' or '.join(missing)}; is it cut short, or not a MATPOWER case?"
        )
    if "bus3p" in case and not np.size(case["bus"]):
        raise InputError(
            "all of its buses are three-phase (bus3p), and gridmtd models balanced grids; give "
            "a single-phase equivalent"
        )
    base = _table(case, "baseMVA", 1)
    if base.size != 1:
        raise InputError("baseMVA must be one number")
    bus, gen = _columns(case, "bus", BUS_COLUMNS, 13), _columns(case, "gen", GEN_COLUMNS, 10)
    branch = _columns(case, "branch", BRANCH_COLUMNS, 11)
    if _is_version_1(case):  # which keeps flows where version 2 has angle limits
        branch = {key: column for key, column in branch.items() if not key.startswith("ang")}
    if "branch_joins" in case:  # our own export gives closed switches a token reactance
        joins = _flags(case, "branch_joins", len(branch["x_pu"]))
        branch["x_pu"] = np.where(joins, 0, branch["x_pu"])
    for key in ("movable", "transformer"):
        if f"branch_{key}" in case:
            branch[key] = _flags(case, f"branch_{key}", len(branch["x_pu"]))
    if "branch_shunts" in case:
        _restore_terminals(case, bus, branch, float(base.item()))
    names = {key: _names(case, f"branch_{key}", len(branch["x_pu"])) for key in ("name", "circuit")}
    return Grid(
        name,
        float(base.item()),
        Buses(**bus, name=_names(case, "bus_name", len(bus["id"]))),
        Branches(**branch, name=names["name"], circuit=names["circuit"]),
        Generators(**gen, cost=_costs(_table(case, "gencost", 4), len(gen["bus"]))),
        _dc_lines(case),
        tuple(omissions_of(case).notices()),
    )


def _is_version_1(case: Mapping[str, Any]) -> bool:
    """Whether a case is of version 1. If it does not say, the widths of its tables tell.

    A solved case of version 1 has 15 or 17 branch columns, and under 21 generator columns.
    """
    if np.size(version := case.get("version", ())) == 1:
        return str(np.ravel(version)[0]).strip() in ("1", "1.0")
    width: int = _table(case, "branch", 11).shape[1]
    return width == 15 or (width == 17 and _table(case, "gen", 10).shape[1] < 21)


def _restore_terminals(
    case: Mapping[str, Any], bus: dict[str, Any], branch: dict[str, Any], base_mva: float
) -> None:
    """Move the shunts in `branch_shunts` back from the buses, where our export put them."""
    shunts = _columns(case, "branch_shunts", TERMINAL_COLUMNS, 4)
    if len(shunts["to_b_pu"]) != len(branch["x_pu"]):
        raise InputError("branch_shunts needs one row for each branch; correct it")
    branch |= shunts
    for key, moved in terminals_at_buses(bus["id"], branch, base_mva).items():
        bus[key] = np.where(moved, np.round(bus[key] - moved, _SHUNT_DIGITS), bus[key])


def terminals_at_buses(ids: Any, branch: Mapping[str, Any], base_mva: float) -> dict[str, Floats]:
    """The branches' terminal shunts, as the two shunt columns of the buses."""
    totals = {"shunt_mw": np.zeros(len(ids)), "shunt_mvar": np.zeros(len(ids))}
    rows = {number: row for row, number in enumerate(ids.tolist())}
    for end in ("from", "to"):
        for part, total in zip("gb", totals.values(), strict=True):
            for number, pu in zip(branch[f"{end}_bus"], branch[f"{end}_{part}_pu"], strict=True):
                if pu and number in rows:
                    total[rows[number]] += pu * base_mva
    return totals


def _dc_lines(case: Mapping[str, Any]) -> DcLines:
    """The DC lines. Where losses are given, the power delivered is PF − (LOSS0 + LOSS1·PF)."""
    lines, table = DcLines(**_columns(case, "dcline", DCLINE_COLUMNS, 7)), _table(case, "dcline", 7)
    if "dcline_holds" in case:  # our own export marks the ends whose reactive power is fixed
        if (holds := _table(case, "dcline_holds", 2)).shape != (len(table), 2):
            raise InputError("dcline_holds needs two entries for each DC line; correct it")
        from_vm, to_vm = lines.from_vm_pu * (holds[:, 0] > 0), lines.to_vm_pu * (holds[:, 1] > 0)
        lines = replace(lines, from_vm_pu=from_vm, to_vm_pu=to_vm)
    if table.shape[1] < 17:
        return lines
    return replace(lines, to_mw=lines.from_mw * (1 - table[:, 16]) - table[:, 15])


def _table(case: Mapping[str, Any], key: str, least_columns: int) -> Floats:
    try:
        table = np.atleast_2d(np.asarray(case.get(key, ()), dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"{key} must be a rectangular table of numbers") from None
    if not table.size:
        return np.zeros((0, least_columns))
    if table.ndim != 2 or table.shape[1] < least_columns:
        raise InputError(f"{key} has {table.shape[-1]} columns, and needs {least_columns} or more")
    return table


def _flags(case: Mapping[str, Any], key: str, count: int) -> Flags:
    if len(values := _table(case, key, 1).ravel()) != count:
        raise InputError(f"{key} has {len(values)} entries for {count} branches; correct it")
    return values > 0


def _columns(case: Mapping[str, Any], key: str, names: str, least: int) -> dict[str, Any]:
    return dict(zip(names.split(), _table(case, key, least).T, strict=False))


def _names(case: Mapping[str, Any], key: str, count: int) -> tuple[str, ...]:
    """A field's list of names, or none if its length does not match its table."""
    names = case.get(key, ())
    usable = np.iterable(names) and not isinstance(names, str) and len(list(names)) == count
    return tuple(map(str, names)) if usable and all(isinstance(n, str) for n in names) else ()


def _costs(table: Floats, generators: int) -> tuple[PolynomialCost | PiecewiseCost, ...]:
    if len(table) not in (0, generators, 2 * generators):
        raise InputError(f"gencost has {len(table)} rows for {generators} generators")
    costs: list[PolynomialCost | PiecewiseCost] = []
    for number, (model, _, _, count, *data) in enumerate(table[:generators].tolist(), start=1):
        try:
            costs.append(cost_of(model, count, data))
        except InputError as error:
            raise InputError(f"gencost row {number}: {error}", "generator", [number]) from None
    return tuple(costs)


def cost_of(model: float, count: float, data: list[float]) -> PolynomialCost | PiecewiseCost:
    """The cost curve of a `gencost` row, from its MODEL, its NCOST and the numbers after them."""
    needed = count * (2 if model == 1 else 1)
    if model not in (1, 2) or not count.is_integer() or not 0 <= needed <= len(data):
        raise InputError("MODEL must be 1 or 2, and NCOST must fit the row")
    data = data[: int(needed)]
    return _piecewise(data) if model == 1 else PolynomialCost(tuple(data))


def _piecewise(data: list[float]) -> PolynomialCost | PiecewiseCost:
    """A piecewise linear cost. One point, perhaps repeated, is a fixed output at constant cost."""
    points = tuple(point for point, _ in groupby(zip(data[::2], data[1::2], strict=True)))
    return PiecewiseCost(points) if len(points) > 1 else PolynomialCost(tuple(data[1:2]))
